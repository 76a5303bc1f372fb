"""The page layout and the panels that the figures share. Panels draw from the saved tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, NullFormatter, StrMethodFormatter

from maxent_ppl.analysis.comparison.result import slope
from maxent_ppl.analysis.sweeps.work import GROUPING
from maxent_ppl.networks.network import Network
from maxent_ppl.support.types import Forwarded

from ..plots.style import BLACK, POPULATION_COLOURS, AxesArray, Style, axes_for, label_of
from ..plots.weights import plot_weights

WIDTH = 7.2  # inches: two columns of a journal
STYLE: dict[Forwarded, Forwarded] = {
    "font.size": 7,
    "axes.titlesize": 7,
    "axes.linewidth": 0.6,
    "axes.labelpad": 2,
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "savefig.dpi": 300,
    **{f"{axis}tick.major.{name}": 2 for axis in "xy" for name in ("size", "pad")},
    **{f"{axis}tick.minor.size": 1 for axis in "xy"},
}
STATISTICS: list[str] = ["fraction", "corr_w_I1", "corr_w_I2", "corr_I1_I2", "selectivity_I1"]
WEIGHT_SCALE, REALISED_SCALE = r"Weight scale $\sigma^2$", r"Weight scale $\sigma_w\sigma_I$"
LARGE_K: Style = {"color": BLACK, "linestyle": ":", "linewidth": 1.0}
LARGE_K_LABEL = r"$K\to\infty$"


class DrawnFigure(NamedTuple):
    """A figure, the numbers in its panels, and the neurons in its scatter plots."""

    figure: Figure
    numbers: pd.DataFrame
    neurons: pd.DataFrame | None = None


def page(columns: Sequence[int], heights: Sequence[float]) -> tuple[Figure, list[AxesArray]]:
    """Make a figure with rows of axes, given each row's number of columns and height in inches."""
    figure = Figure((WIDTH, sum(heights) + 0.25), layout="constrained")
    strips = figure.subfigures(len(columns), squeeze=False, height_ratios=heights, hspace=0.04)[
        :, 0
    ]
    return figure, [
        axes_for(strip.subplots(1, count), columns=count)[0]
        for strip, count in zip(strips, columns, strict=True)
    ]


def letter(row: Sequence[Axes] | AxesArray, letters: str, indent: float = 24) -> None:
    """Label the panels, given one letter per axes. A run of the same letter is one panel."""
    for ax, this, previous in zip(row, letters, f" {letters}", strict=False):
        if this != previous:
            place: Style = {"xycoords": "axes fraction", "textcoords": "offset points"}
            ax.annotate(this, (0, 1), (-indent, 6), size=9, weight="bold", **place)


def key(label: str, **style: Forwarded) -> Line2D:
    """Return a legend entry with this label and style."""
    return Line2D([], [], label=label, **{"color": BLACK, **style})


def population_line(label: str) -> Style:
    """Return a population's line style. Those with D1 = 1 are dashed, since curves coincide."""
    dashes = (0, (3, 1.5)) if label.startswith("(1") else "-"
    return {"color": POPULATION_COLOURS[label], "linestyle": dashes}


def population_keys(lines: bool = False) -> list[Line2D]:
    names = [f"$(D_1, D_2)$ = {GROUPING.labels[0]}", *GROUPING.labels[1:]]
    look = {"linewidth": 1.8} if lines else {"marker": "s", "markersize": 5, "linestyle": ""}
    return [
        key(name, **population_line(label) | look)
        for name, label in zip(names, GROUPING.labels, strict=True)
    ]


def legend(figure: Figure, keys: Sequence[Artist]) -> None:
    spacing = {"columnspacing": 1.2, "handletextpad": 0.4, "handlelength": 1.8}
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), **spacing)


def log_axis(ax: Axes, label: str, ticks: Sequence[float]) -> None:
    """Make the x axis logarithmic, with plain numbers, and wide enough for all the ticks."""
    ax.update_datalim([(tick, 0) for tick in ticks], updatey=False)
    ax.set(xscale="log", xlabel=label)
    ax.autoscale(axis="x")
    ax.xaxis.set_major_locator(FixedLocator(ticks))
    ax.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())


def statistic_axes(row: AxesArray, label: str, ticks: Sequence[float] = (2, 5, 10, 20)) -> None:
    """Label the five axes of `STATISTICS`, once they have been drawn on."""
    for ax, name in zip(row, STATISTICS, strict=True):
        log_axis(ax, label, ticks)
        ax.set_title(label_of(name))
        ax.locator_params(axis="y", nbins=5)


def population_curves(row: AxesArray, table: pd.DataFrame, **style: Forwarded) -> None:
    """Plot each of `STATISTICS` against the weight scale, with any error bars in the table."""
    for population, points in table.groupby("population"):
        own = population_line(population) | style
        for ax, name in zip(row, STATISTICS, strict=True):
            errors = points.get(f"{name}_sd")
            ax.errorbar(points["weight_scale"], points[name], errors, elinewidth=0.7, **own)


def identity(ax: Axes, table: pd.DataFrame, name: str, **style: Forwarded) -> float:
    """Plot observed against predicted values of one statistic, and return the slope."""
    dots(ax, table, name, **style)
    diagonal(ax)
    return slope(table[f"predicted_{name}"].to_numpy(), table[name].to_numpy())


def dots(ax: Axes, table: pd.DataFrame, name: str, **style: Forwarded) -> None:
    for population, points in table.groupby("population"):
        own = {"color": POPULATION_COLOURS[population], "marker": "o", "linestyle": "", **style}
        ax.plot(points[f"predicted_{name}"], points[name], **own)


def diagonal(ax: Axes) -> None:
    """Give both axes the same range, and draw the line of equality."""
    ax.autoscale()
    ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    middle = sum(ends) / 2
    ax.axline((middle, middle), slope=1, color=BLACK, linewidth=0.6, linestyle="--", zorder=0)
    ax.set(xlim=ends, ylim=ends, xlabel="Maximum entropy", box_aspect=1)
    ax.locator_params(nbins=4)


def note(ax: Axes, text: str) -> None:
    ax.annotate(text, (0.05, 0.97), xycoords="axes fraction", va="top")


def scatter_row(row: AxesArray, networks: Mapping[str, Network | None]) -> pd.DataFrame:
    """Plot two networks, keyed by title, as panels A and B. Return the neurons as a table."""
    tables = [pd.DataFrame(columns=["panel", "w", "I1", "I2", "D1", "D2"])]
    for panel, axes, (title, network) in zip(
        "AB", row.reshape(2, 3), networks.items(), strict=True
    ):
        axes[1].set_title(title if network else f"{title}: no network")
        if network:
            plot_weights(network, axes=axes, legend=False)
            weights = [network.output_weights, *network.input_weights.T[:2], *network.gains.T[:2]]
            tables.append(pd.DataFrame(dict(zip(tables[0], [panel, *weights], strict=True))))
            square(axes, 1.03 * np.abs(weights[:3]).max())
        for ax in axes:
            for dots in ax.collections:
                dots.set_sizes([1.2])
    letter(row, "AAABBB")
    return pd.concat(tables[1:] or tables)


def square(axes: AxesArray, reach: float) -> None:
    """Give every axis the same range, so that any tilt or stretch comes from the weights."""
    for ax in axes:
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
        ax.locator_params(nbins=4, steps=[1, 2, 4, 5, 10])
