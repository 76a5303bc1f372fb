"""Which ways of learning end at maximum entropy."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from maxent_ppl.analysis.learning.cases import CASES, Case
from maxent_ppl.analysis.learning.study import FULL
from maxent_ppl.analysis.learning.ways import ADAM, DESCENT, POSTERIOR, WAYS
from maxent_ppl.analysis.learning.work import Z
from maxent_ppl.nulls.ensemble.verdict import BEYOND, SHORT, SIGNIFICANT
from maxent_ppl.support.types import Forwarded

from ..plots.style import BLACK, BLUE, GREEN, GREY, ORANGE, VERMILLION, label_of
from . import layout
from .layout import DrawnFigure
from .studies import Studies

_MARKS = {BEYOND: "B", SHORT: "S"}
_LARGEST_Z = 8.0  # of the colour scale
_KINDS: dict[str, tuple[str, dict[str, Forwarded]]] = {
    "trained": ("Trained", {"color": VERMILLION, "marker": "o"}),
    "ensemble": ("Ensemble", {"color": BLUE, "marker": "s"}),
    "no task": ("No task", {"color": GREY, "marker": "^"}),
    "non-linear": ("Non-linear, infinite width", {"color": GREEN, "linestyle": "--"}),
    "paper": ("The paper's model", {"color": ORANGE, "linestyle": ":"}),
}
_SPECIALISATION = {"corr_I1_I2": label_of("corr_I1_I2"), "selectivity": "Selectivity"}
_LADDERS = {"flip-flop": "Bits", "selection": "Contexts"}


def verdicts(studies: Studies) -> DrawnFigure:
    """Which networks depart from an ensemble that holds their start, and in which statistics."""
    table, cases = studies.learning(verdicts_only=True), FULL.verdict_cases
    figure, (shares, statistics) = layout.page([len(cases)] * 2, [1.5, 6.0])
    for above, below, case in zip(shares, statistics, cases, strict=True):
        _draw_departures(above, own := _of_case(table, "test", case), case)
        image = _draw_statistics(below, own, case)
    marks = ", ".join(f"{mark}: {verdict}" for verdict, mark in _MARKS.items())
    label = f"Mean z of the network against its ensemble. Departure of most networks ({marks})"
    below.figure.colorbar(image, ax=below, label=label, extend="both", shrink=0.7, aspect=40)
    layout.letter(shares, "AA", indent=70)
    layout.letter(statistics, "BB", indent=70)
    return DrawnFigure(figure, table.assign(panel="A-B"))


def ways(studies: Studies) -> DrawnFigure:
    """The whole study: the verdicts in brief, and the questions of prediction, width and cost."""
    table, cases = studies.learning(), FULL.verdict_cases
    figure, (tests, middle, *ladders) = layout.page([len(cases), 3, 3, 3], [1.5, 1.7, 1.4, 1.4])
    for ax, case in zip(tests, cases, strict=True):
        _draw_departures(ax, _of_case(table, "test", case), case)
    _draw_predictions(middle[0], table)
    for ax, name in zip(middle[1:], _SPECIALISATION, strict=True):
        _draw_widths(ax, table.query("question == 'width'"), name)
    for row, (task, label) in zip(ladders, _LADDERS.items(), strict=True):
        _draw_ladder(
            row, table[(table["question"] == "difficulty") & (table["task"] == task)], label
        )
    layout.letter(tests, "AA", indent=70)
    for row, letters in zip((middle, *ladders), ("BCC", "DDD", "EEE"), strict=True):
        layout.letter(row, letters)
    keys = [layout.key(label, **style) for label, style in _KINDS.values()]
    layout.legend(figure, keys)
    panels = {"test": "A", "prediction": "B", "width": "C", "difficulty": "D-E"}
    return DrawnFigure(figure, table.assign(panel=table["question"].map(panels)))


def _of_case(table: pd.DataFrame, question: str, case: Case) -> pd.DataFrame:
    own = (table["task"] == case.task) & (table["size"] == case.size)
    return table[own & (table["question"] == question)]


def _rows(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    return table[table["measure"] == measure]


def _by_way(table: pd.DataFrame, measure: str) -> pd.Series:
    return _rows(table, measure).set_index("way")["value"].reindex(WAYS).astype(float)


def _draw_departures(ax: Axes, table: pd.DataFrame, case: Case) -> None:
    """Bars are the share of networks that depart. A star marks a way with a run that was not ok."""
    departs, size, ok = (_by_way(table, name) for name in ("departs", "departure", "ok"))
    places = np.arange(len(WAYS))
    ax.barh(places, departs, color=[GREY if way == POSTERIOR else VERMILLION for way in WAYS])
    for place, way in enumerate(WAYS):
        if not np.isnan(size[way]):
            ax.text(1.05, place, f"{size[way]:.1f}{'*' if ok[way] < 1 else ''}", va="center")
    ax.axvline(SIGNIFICANT, color=BLACK, linewidth=0.6, linestyle="--")
    ax.set(xlim=(0, 1.2), ylim=(len(WAYS) - 0.4, -0.6), xticks=[0, 0.5, 1])
    ax.set_yticks(places, list(WAYS))
    ax.set(title=case.label.capitalize(), xlabel="Share that departs; root mean square z")


def _draw_statistics(ax: Axes, table: pd.DataFrame, case: Case) -> AxesImage:
    """Each statistic's mean z by way, marked where most of the networks depart in the same way."""
    names = [name.removeprefix(Z) for name in table["measure"].unique() if name.startswith(Z)]
    z = np.reshape([_by_way(table, Z + name) for name in names], (len(names), len(WAYS)))
    shown = z if names else np.full((1, len(WAYS)), np.nan)  # every job failed
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-_LARGEST_Z, vmax=_LARGEST_Z, aspect="auto")
    for row, name in enumerate(names):
        for verdict, mark in _MARKS.items():
            for column in np.flatnonzero(_by_way(table, f"{verdict} in {name}") > 0.5).tolist():
                colour = "white" if abs(z[row, column]) > _LARGEST_Z / 2 else BLACK
                ax.text(column, row, mark, color=colour, ha="center", va="center_baseline")
    ax.set_yticks(range(len(names)), [name.replace("_weights", "") for name in names], size=6)
    ax.set_xticks(range(len(WAYS)), list(WAYS), rotation=45, ha="right", rotation_mode="anchor")
    ax.set_title(case.label.capitalize())
    return image


def _draw_predictions(ax: Axes, table: pd.DataFrame) -> None:
    styles = {"task": _KINDS["ensemble"][1], "no task": _KINDS["no task"][1]}
    for place, case in enumerate(CASES):
        own = _of_case(table, "prediction", case)
        for kind, style in styles.items():
            rows = _rows(own, f"miss, {kind}")
            shifts = rows["way"].map({DESCENT: -0.13, ADAM: 0.13}).astype(float)
            _points(ax, place + shifts, rows, linestyle="", **style)
    ax.set_xticks(range(len(CASES)), ["$K$ = 2", "$K$ = 10", "Flip-flop", "Decision"])
    ax.set(xlim=(-0.5, len(CASES) - 0.5), ylim=(0, None), xlabel="Descent (left) and Adam (right)")
    ax.set_title("Miss of the trained statistics")


def _points(ax: Axes, x: pd.Series, rows: pd.DataFrame, **style: Forwarded) -> None:
    values, errors = (rows[name].to_numpy(float) for name in ("value", "error"))
    ax.errorbar(x.to_numpy(float), values, errors, elinewidth=0.7, **style)


def _draw_widths(ax: Axes, table: pd.DataFrame, name: str) -> None:
    for kind, (_, style) in _KINDS.items():
        rows = _rows(table, f"{name}, {kind}")
        if "marker" in style:
            _points(ax, rows["neurons"], rows, **style)
        elif len(rows):
            ax.axhline(rows["value"].iloc[-1], **style)
    layout.log_axis(ax, "Neurons", (64, 256, 1024))
    ax.set_title(f"{_SPECIALISATION[name]} of specialised neurons")


def _draw_ladder(row: np.ndarray, table: pd.DataFrame, label: str) -> None:
    nats = _rows(table, "information")
    _points(row[0], nats["size"], nats, **_KINDS["ensemble"][1])
    for ax, name in zip(row[1:], ("activity", "relative"), strict=True):
        for kind in ("no task", "trained", "ensemble"):
            rows = _rows(table, f"{name}, {kind}")
            _points(ax, rows["size"], rows, **_KINDS[kind][1])
    titles = (
        "Information (nats)",
        "Angle between activities (°)",
        "Relative distance between weights",
    )
    for ax, title in zip(row, titles, strict=True):
        ax.set(title=title, xlabel=label, xticks=nats["size"].to_numpy(float))
