"""Plots of a `Comparison`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from maxent_ppl.analysis.comparison.result import Comparison
from maxent_ppl.support.errors import InputError

from .scores import draw_scores
from .style import BLACK, POPULATION_COLOURS, AxesArray, AxesLike, axes_for, label_of
from .weights import population_legend

_PANELS = 4


def identity_statistics(comparison: Comparison) -> list[str]:
    """Choose the paper's panels, three correlations and a selectivity, if the task has them."""
    names = list(dict.fromkeys(comparison.table["statistic"]))
    correlations = [name for name in names if name.startswith("corr_")]
    others = [name for name in names if name.startswith("selectivity_")] + ["fraction"]
    return (correlations[: _PANELS - 1] + others)[:_PANELS]


def plot_identity(
    comparisons: Comparison | Sequence[Comparison],
    statistics: Sequence[str] | None = None,
    *,
    axes: AxesLike = None,
    legend: bool = True,
) -> AxesArray:
    """Plot observed against predicted values, with 95% intervals and one panel per statistic.

    Several comparisons, for example at different weight scales, are drawn on the same panels.
    """
    listed = comparisons if isinstance(comparisons, Sequence) else [comparisons]
    if not listed or not all(isinstance(comparison, Comparison) for comparison in listed):
        raise InputError("plot_identity needs the result of compare, or a list of them.")
    table = pd.concat(comparison.table for comparison in listed)
    statistics = identity_statistics(listed[0]) if statistics is None else statistics
    if unknown := set(statistics) - set(table["statistic"]):
        raise InputError(f"No statistic {unknown}. Choose from {sorted(set(table['statistic']))}.")
    row = axes_for(axes, columns=len(statistics), panel=(2.8, 2.8))[0]
    for ax, name in zip(row, statistics, strict=True):
        rows = table[table["statistic"] == name]
        for population, points in rows.groupby("population"):
            colour = POPULATION_COLOURS[population]
            ax.vlines(points["predicted"], points["lower"], points["upper"], color=colour)
            ax.plot(points["predicted"], points["observed"], "o", color=colour, markersize=5)
        values = rows[["predicted", "observed", "lower", "upper"]].to_numpy()
        low, high = (end(values[np.isfinite(values)], initial=0) for end in (np.min, np.max))
        margin = max(0.08 * (high - low), 0.01)
        ends = low - margin, high + margin
        ax.plot(ends, ends, color=BLACK, linewidth=0.8, linestyle="--", zorder=0)
        ax.set(xlim=ends, ylim=ends, xlabel="MaxEnt prediction", box_aspect=1)
        ax.set_title(label_of(name), fontsize="medium")
        ax.locator_params(nbins=4)
    row[0].set_ylabel("Observed")
    if legend:
        population_legend(row[-1], listed[0].grouping)
    return row


def plot_performance(comparison: Comparison, *, axes: AxesLike = None) -> AxesArray:
    """Plot the task performance of the original, each surrogate and each Gaussian control."""
    if (table := comparison.performance) is None:
        raise InputError("This comparison has no performance. Compare one network with its task.")
    return draw_scores(table, 0.5 if "accuracy" in table else 1.0, axes)
