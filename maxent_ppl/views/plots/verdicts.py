"""Statistics with their verdicts: no task, the ensemble, the network and the controls."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from maxent_ppl.nulls.ensemble.statistic_test import StatisticTest
from maxent_ppl.nulls.ensemble.verdict import (
    BEYOND,
    DEPARTURES,
    FORCED,
    GENERIC,
    MEANINGS,
    SHORT,
    UNRESOLVED,
)
from maxent_ppl.support.types import Forwarded

from .style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILLION, axes_for
from .text import names_as_text

AxesLike = Axes | Sequence[Axes] | np.ndarray | None

VERDICT_COLOURS = {
    BEYOND: VERMILLION,
    SHORT: ORANGE,
    FORCED: BLUE,
    GENERIC: BLACK,
    UNRESOLVED: GREY,
}
_CONTROLS = {"shuffled": ("x", PURPLE), "initial": ("D", GREEN)}
_BAND = 2.0  # standard deviations on either side of a mean
_LOGARITHMIC_FROM = 50.0  # the ratio of no task's value, or the network's, to the ensemble's
_MARGIN = 0.18  # beside each row's scale, for its numbers
_BINS = 24
_CURVE_HEIGHT = 3.0  # inches
_ROUNDING = 1e-5  # relative
_SHORTEST_CURVE = 4  # entries of an array


@dataclass(frozen=True)
class _Scale:
    """Maps one statistic's values from `low` and `high` to 0 and 1."""

    low: float
    high: float
    logarithmic: bool

    @classmethod
    def of(cls, row: pd.Series, draws: np.ndarray) -> Self:
        draws = draws if row["sd"] else np.array([row["mean"]])  # they differ only by rounding
        main = row[["no_task", "mean", "observed"]].dropna().to_numpy(float)
        shown = np.r_[main, draws.min(), draws.max(), _band(row["no_task"], row["no_task_sd"])]
        shown = shown[np.isfinite(shown)]
        controls = row.reindex(list(_CONTROLS)).dropna().to_numpy(float)
        if min(main.min(), draws.min()) > 0 and main.max() > _LOGARITHMIC_FROM * row["mean"]:
            shown = np.r_[shown, controls[np.isfinite(controls)]]
            return cls(shown[shown > 0].min(), shown.max(), logarithmic=True)
        # A control far away must not squeeze the rest into a corner.
        width = np.ptp(shown) or abs(shown[0]) or 1.0
        near = (controls >= shown.min() - width) & (controls <= shown.max() + width)
        shown = np.r_[shown, controls[near]]
        pad = 0 if np.ptp(shown) > _ROUNDING * width else width / 2
        return cls(shown.min() - pad, shown.max() + pad, logarithmic=False)

    def __call__(self, values: float | np.ndarray) -> np.ndarray:
        points = np.r_[self.low, self.high, np.clip(values, self.low, self.high)]
        low, high, *rest = np.log(points) if self.logarithmic else points
        return (np.array(rest) - low) / (high - low)

    def ends(self) -> list[str]:
        """With enough digits to tell them apart."""
        size_over_width = max(abs(self.low), abs(self.high)) / (self.high - self.low)
        digits = max(math.ceil(math.log10(size_over_width)), 0) + 2
        low, high = (f"{float(f'{end:.{digits}g}'):.7g}" for end in (self.low, self.high))
        return [low, f"{high} (log)" if self.logarithmic else high]


def rows_size(count: int) -> tuple[float, float]:
    """The size in inches of a figure with this many rows."""
    return 9.0, 0.9 + 0.27 * count


def draw_rows(
    ax: Axes, table: pd.DataFrame, draws: Float[np.ndarray, "draws statistics"], *, by_verdict: bool
) -> None:
    """One row for each statistic of a table of verdicts, each on a scale of its own."""
    order = np.arange(len(table))
    if by_verdict:
        order = np.argsort([list(MEANINGS).index(one) for one in table["verdict"]], kind="stable")
    table, draws = table.iloc[order], draws[:, order]
    for place, (_, row) in enumerate(table.iterrows()):
        _draw_row(ax, row, draws[:, place], -place)
        if by_verdict and place and row["verdict"] != table["verdict"].iloc[place - 1]:
            ax.axhline(0.5 - place, color=GREY, lw=0.6)
    labels = [name if mixed else f"{name} (not mixed)" for name, mixed in table["mixed"].items()]
    ax.set_yticks(-np.arange(len(table)), labels, fontsize=8)
    for label, mixed in zip(ax.get_yticklabels(), table["mixed"], strict=True):
        label.set_color(BLACK if mixed else GREY)
    ax.set(xticks=[], xlim=(-_MARGIN, 1 + 2.2 * _MARGIN), ylim=(0.4 - max(len(table), 1), 0.6))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    _legend(ax)


def _draw_row(ax: Axes, row: pd.Series, draws: np.ndarray, height: float) -> None:
    scale = _Scale.of(row, draws)
    ax.plot([0, 1], [height] * 2, color=GREY, lw=0.4)
    for x, text, side in zip((-0.02, 1.02), scale.ends(), ("right", "left"), strict=True):
        ax.text(x, height, text, ha=side, va="center", fontsize=7, color=BLACK)
    colour, weight = (
        VERDICT_COLOURS[row["verdict"]],
        "bold" if row["verdict"] in DEPARTURES else None,
    )
    ax.text(
        1.04 + _MARGIN, height, row["verdict"], va="center", fontsize=8, color=colour, weight=weight
    )
    bands = (
        ("no task", "no_task", "no_task_sd", GREY, 0.14),
        ("ensemble", "mean", "sd", BLUE, -0.14),
    )
    for label, mean, sd, colour, offset in bands:
        ends = scale(_band(row[mean], row[sd]))
        style: dict[str, Forwarded] = {
            "color": colour,
            "lw": 4.5,
            "alpha": 0.55,
            "solid_capstyle": "butt",
        }
        ax.plot(ends, [height + offset] * 2, label=label, **style)
        ax.plot(scale(row[mean]), height + offset, "|", color=colour, ms=6, mew=1.5)
    for name, (marker, colour) in _CONTROLS.items():
        if pd.notna(value := row.get(name)):
            style = {"color": colour, "ms": 4.5, "mfc": "none", "ls": ""}
            if scale.low <= value <= scale.high:
                ax.plot(scale(value), height, marker=marker, label=name, **style)
            else:
                ax.plot(scale(value), height, marker="<" if value < scale.low else ">", **style)
                ax.plot([], [], marker=marker, label=name, **style)
    ax.plot(scale(row["observed"]), height, "o", color=VERMILLION, ms=5.5, label="network")


def _band(mean: float, sd: float) -> np.ndarray:
    return mean + _BAND * sd * np.array([-1, 1])


def _legend(ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    if once := dict(zip(labels, handles, strict=True)):
        place: dict[str, Forwarded] = {"loc": "lower right", "bbox_to_anchor": (1, 1)}
        ax.legend(
            list(once.values()),
            list(once),
            frameon=False,
            ncols=min(len(once), 5),
            fontsize=8,
            **place,
        )


@names_as_text
def plot_test(test: StatisticTest, *, axes: AxesLike = None) -> np.ndarray:
    """A statistic of your own, from `Ensemble.test`: no task, the ensemble and the network.

    A number is shown over histograms, and an array as a curve along its flattened entries. A dict
    gets one panel for each long array, and one for all its other entries.
    """
    table = test.statistics
    if len(table) == 1:
        [ax] = column = axes_for(axes, panel=(6, 3))[0]
        null, no_task = (_columns(values)[0] for values in (test.null, test.no_task))
        _draw_histograms(ax, table.iloc[0], null.ravel(), no_task.ravel())
        return column
    nulls = _columns(test.null)
    sizes = [values.shape[1] for values in nulls]
    parts = np.split(np.arange(len(table)), np.cumsum(sizes)[:-1])
    curves = [rows for rows in parts if len(rows) >= _SHORTEST_CURVE]
    rest = [row for rows in parts if len(rows) < _SHORTEST_CURVE for row in rows]
    size = (7.5, max(rows_size(len(rest))[1], _CURVE_HEIGHT if curves else 0))
    column = axes_for(axes, len(curves) + bool(rest), 1, size)[:, 0]
    if axes is None and curves and rest:
        heights = [_CURVE_HEIGHT] * len(curves) + [rows_size(len(rest))[1] / 2]
        column[0].get_gridspec().set_height_ratios(heights)
        column[0].figure.set_figheight(sum(heights) + 1)
    for ax, rows in zip(column, curves, strict=False):
        _draw_curve(ax, table.iloc[rows])
    if rest:
        draw_rows(column[-1], table.iloc[rest], np.hstack(nulls)[:, rest], by_verdict=False)
    return column


def _columns(values: np.ndarray | Mapping[object, np.ndarray]) -> list[np.ndarray]:
    """For each part of a statistic, its values with a row for each network."""
    parts = values.values() if isinstance(values, Mapping) else [values]
    return [part.reshape(len(part), -1) for part in parts]


def _draw_histograms(ax: Axes, row: pd.Series, null: np.ndarray, no_task: np.ndarray) -> None:
    scale = _Scale.of(row, null)
    edges = (np.geomspace if scale.logarithmic else np.linspace)(scale.low, scale.high, _BINS + 1)
    for label, values, colour in (("no task", no_task, GREY), ("ensemble", null, BLUE)):
        if len(values := values[np.isfinite(values)]):
            shares = np.full(len(values), 1 / len(values))
            shown = values.clip(scale.low, scale.high)
            ax.hist(shown, edges.tolist(), weights=shares, color=colour, alpha=0.55, label=label)
    ax.axvline(row["observed"], color=VERMILLION, lw=2, label="network")
    for name, (_, colour) in _CONTROLS.items():
        if pd.notna(value := row.get(name)):
            label = name if scale.low <= value <= scale.high else f"{name}, at {value:.3g}"
            ax.axvline(np.clip(value, scale.low, scale.high), color=colour, ls="--", label=label)
    ax.set(xlabel=f"{row.name}: {row['verdict']}", ylabel="Share of networks")
    ax.set_xscale("log" if scale.logarithmic else "linear")
    _legend(ax)


def _draw_curve(ax: Axes, table: pd.DataFrame) -> None:
    entries = np.arange(len(table))
    for label, mean, sd, colour in (
        ("no task", "no_task", "no_task_sd", GREY),
        ("ensemble", "mean", "sd", BLUE),
    ):
        reach = _BAND * table[sd]
        ax.fill_between(
            entries, table[mean] - reach, table[mean] + reach, color=colour, alpha=0.3, lw=0
        )
        ax.plot(entries, table[mean], color=colour, label=label)
    for name, (_, colour) in _CONTROLS.items():
        if name in table:
            ax.plot(entries, table[name], "--", color=colour, lw=1, label=name)
    ax.plot(entries, table["observed"], ".-", color=VERMILLION, lw=1, label="network")
    ax.set(xlabel="Entry", ylabel=table.index[0].rpartition("[")[0])
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _legend(ax)
    # The verdicts run along a strip below the curves.
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.08 * (high - low), high)
    strip = [
        ax.plot(
            entries[chosen],
            np.full(chosen.sum(), low - 0.04 * (high - low)),
            "s",
            color=colour,
            ms=4,
        )[0]
        for verdict, colour in VERDICT_COLOURS.items()
        if (chosen := (table["verdict"] == verdict).to_numpy()).any()
    ]
    if (curves := ax.get_legend()) is not None:
        ax.add_artist(curves).set_clip_on(False)
    found = [verdict for verdict in VERDICT_COLOURS if (table["verdict"] == verdict).any()]
    ax.legend(strip, found, frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(1, 0))
