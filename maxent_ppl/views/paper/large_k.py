"""Figures of the large-K solution against the exact one."""

import numpy as np
import pandas as pd
from matplotlib.patches import Patch
from scipy.optimize import brentq

from maxent_ppl.nulls.linear.closed_forms import GAIN_VARIANCE, Multipliers, large_k_multipliers
from maxent_ppl.nulls.linear.solve import min_variance, solve
from maxent_ppl.tasks.task import input_selection

from ..plots.style import BLACK, GREY, SKY, VERMILLION, Style
from . import layout
from .layout import DrawnFigure

_SYMBOLS = (r"$\alpha$", r"$\beta$", "$s$", "$t$")
_EXACT = {"color": VERMILLION, "marker": "o", "markersize": 2.5, "linestyle": ""}
_NO_DENSITY: Style = {"color": SKY, "alpha": 0.25, "linewidth": 0}
_INFEASIBLE: Style = {"color": GREY, "alpha": 0.3, "linewidth": 0}


def multipliers() -> DrawnFigure:
    figure, rows = layout.page([4, 4], [1.6, 1.6])
    tables = []
    for row, panel, gains, scale in zip(rows, "AB", GAIN_VARIANCE, (3, 20), strict=True):
        table = pd.DataFrame(_multipliers_at(K, scale, gains) for K in range(2, 31))
        tables.append(table.assign(panel=panel))
        unsolved = table.loc[table["alpha"].isna(), "contexts"]
        for ax, name, symbol in zip(row, Multipliers._fields, _SYMBOLS, strict=True):
            ax.plot(table["contexts"], table[f"large_k_{name}"], color=BLACK)
            ax.plot(table["contexts"], table[name], **_EXACT)
            if len(unsolved):
                ax.axvspan(unsolved.min() - 0.5, unsolved.max() + 1, **_NO_DENSITY)
            ax.set(xlabel="Contexts $K$", ylabel=symbol, xlim=(0, 31), xticks=[2, 10, 20, 30])
            ax.locator_params(axis="y", nbins=4)
        row[0].set_title(rf"{gains.capitalize()} gains, $\sigma^2$ = {scale}", loc="left")
        layout.letter(row, panel)
    keys = [layout.key("Exact", **_EXACT), layout.key("Large-$K$ solution")]
    layout.legend(figure, [*keys, Patch(label="Highest entropy not attained", **_NO_DENSITY)])
    return DrawnFigure(figure, pd.concat(tables))


def _multipliers_at(contexts: int, scale: float, gains: str) -> dict[str, str | float]:
    task = input_selection(contexts)
    maxent = solve(task, scale, gains) if scale > min_variance(task, gains) else None
    exact = (maxent.alpha, maxent.beta[0], maxent.s, maxent.t) if maxent else [np.nan] * 4
    large_k = large_k_multipliers(contexts, scale, gains)._asdict()
    return {
        "gains": gains,
        "contexts": contexts,
        "weight_scale": scale,
        **dict(zip(Multipliers._fields, exact, strict=True)),
        **{f"large_k_{name}": value for name, value in large_k.items()},
    }


def phase_diagram() -> DrawnFigure:
    figure, (row,) = layout.page([2], [2.7])
    contexts = np.unique(np.geomspace(2, 100, 45).round().astype(int)).tolist()
    paper: dict[str, tuple[str, Style]] = {
        "paper_t_zero": ("Paper: $t$ = 0", {"color": GREY, "linewidth": 2.5}),
        "paper_Q_one": ("Paper: max $Q$ = 1", {"color": BLACK, "linestyle": "--"}),
        "paper_limit": (f"Paper: {layout.LARGE_K_LABEL}", layout.LARGE_K),
    }
    tables = []
    for ax, panel, gains in zip(row, "AB", GAIN_VARIANCE, strict=True):
        table = pd.DataFrame(_bounds_at(K, gains) for K in contexts)
        tables.append(table.assign(panel=panel))
        ax.fill_between(contexts, 1, table["exact_feasible"], **_INFEASIBLE)
        ax.fill_between(contexts, table["exact_feasible"], table["exact"], **_NO_DENSITY)
        for name, (_, style) in paper.items():
            ax.plot(contexts, table[name], **style)
        ax.plot(contexts, table["exact"], **_EXACT)
        ax.set(title=f"{gains.capitalize()} gains", ylabel=r"$c = \sigma_w^2\sigma_I^2$")
        ax.set(yscale="linear" if gains == "binary" else "log")
        ax.set_ylim(1, 4.6 if gains == "binary" else None)
        layout.log_axis(ax, "Contexts $K$", (2, 5, 10, 20, 50, 100))
        layout.note(ax, "A solution exists")
    layout.letter(row, "AB")
    keys = [layout.key(label, **style) for label, style in paper.values()]
    regions = [Patch(label="Not attained", **_NO_DENSITY), Patch(label="Infeasible", **_INFEASIBLE)]
    layout.legend(figure, [*keys, layout.key("Exact bound", **_EXACT), *regions])
    return DrawnFigure(figure, pd.concat(tables))


def _bounds_at(K: int, gains: str) -> dict[str, str | float]:
    """Return the bounds on c. The paper's are where its saddle point has t = 0, α = 0 and Q = 1."""
    spread = GAIN_VARIANCE[gains]
    pole = (1 - 2 / K + (4 * spread + 1) / K**2) / spread  # t changes sign through infinity

    def excess(c: float) -> float:
        alpha, beta, s, t = large_k_multipliers(K, c**0.5, gains)
        return K * (s**2 + t**2) / (16 * alpha * beta) - 1  # Q - 1 at x = y = 1/2

    task = input_selection(K)
    return {
        "gains": gains,
        "contexts": K,
        "paper_t_zero": pole,
        "paper_alpha_zero": -(K - 1) * pole,  # below zero, and so off the plot
        "paper_Q_one": pole if gains == "binary" else brentq(excess, 1.001 * pole, 100 * K),
        "paper_limit": 4 if gains == "binary" else 24 * K,
        "exact_feasible": min_variance(task) ** 2,
        "exact": min_variance(task, gains) ** 2,
    }
