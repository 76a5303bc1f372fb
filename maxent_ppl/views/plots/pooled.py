"""The plot of what several networks show together."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from maxent_ppl.nulls.ensemble.pooling.result import Pooled
from maxent_ppl.nulls.ensemble.verdict import MEANINGS

from .style import BLACK, BLUE, GREY, axes_for
from .text import names_as_text
from .verdicts import VERDICT_COLOURS, AxesLike, draw_rows, rows_size

_BAND = 2.0  # standard deviations, within which the scale of z is linear
_FARTHEST = 100.0  # larger values of z, infinite ones too, are drawn there
_TICKS = [-100, -10, -2, 0, 2, 10, 100]
_WIDTHS = (2.0, 1.0)


def pooled_size(pooled: Pooled) -> tuple[float, float]:
    """The figure's size in inches."""
    width, height = rows_size(len(pooled.statistics))
    return width + 2.5, height + 0.5


@names_as_text
def plot_pooled(pooled: Pooled, *, axes: AxesLike = None) -> np.ndarray:
    """The verdicts of `pool`, with a row for each statistic, in two panels.

    The first has the means over the networks, on the statistic's own scale. The second has each
    network's distance from its own ensemble.
    """
    width, height = pooled_size(pooled)
    left, right = row = axes_for(axes, 1, 2, (width / 2, height))[0]
    if (grid := left.get_gridspec()) is not None and grid.ncols == len(_WIDTHS):
        grid.set_width_ratios(_WIDTHS)
    table = pooled.statistics
    table = table.sort_values("verdict", key=lambda x: x.map(list(MEANINGS).index), kind="stable")
    band = table["mean"].to_numpy() + _BAND * np.outer([-1, 1], table["sd"])
    draw_rows(left, table, band, by_verdict=True)
    _draw_networks(right, table, pooled.by_network)
    right.set_ylim(left.get_ylim())
    return row


def _draw_networks(ax: Axes, table: pd.DataFrame, by_network: pd.DataFrame) -> None:
    ax.axvspan(-_BAND, _BAND, color=BLUE, alpha=0.12, lw=0)
    ax.axvline(0, color=BLUE, lw=0.6)
    heights = pd.Series(-np.arange(len(table)), table.index)
    ax.hlines(heights, -_FARTHEST, _FARTHEST, color=GREY, lw=0.3)
    for mixed, label, face in ((True, "network", BLACK), (False, "not mixed", "none")):
        z = by_network.loc[by_network["mixed"] == mixed, "z"].clip(-_FARTHEST, _FARTHEST)
        if len(z):
            at = heights.reindex(z.index.get_level_values("statistic"))
            ax.plot(
                z.to_numpy(),
                at.to_numpy(),
                "o",
                color=BLACK,
                mfc=face,
                ms=3,
                mew=0.5,
                alpha=0.6,
                label=label,
            )
    colours = table["verdict"].map(VERDICT_COLOURS).tolist()
    ax.scatter(
        table["z"].clip(-_FARTHEST, _FARTHEST),
        heights,
        s=130,
        c=colours,
        marker="|",
        lw=2,
        zorder=3,
    )
    ax.plot([], [], "|", color=BLACK, ms=10, mew=2, label="mean")
    ax.set_xscale("symlog", linthresh=_BAND)
    ax.set_xticks(_TICKS, [f"{tick}".replace("-", "\N{MINUS SIGN}") for tick in _TICKS], fontsize=8)
    ax.set(yticks=[], xlim=(-1.3 * _FARTHEST, 1.3 * _FARTHEST))
    ax.set_xlabel("z against its own ensemble", fontsize=9)
    ax.spines["left"].set_visible(False)
    ax.legend(
        frameon=False,
        ncols=3,
        fontsize=8,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        handletextpad=0.2,
        columnspacing=1,
    )
