"""Psychometric curves of a recurrent network."""

from itertools import cycle
from statistics import NormalDist

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.support import checks
from maxent_ppl.support.seeds import Seed
from maxent_ppl.tasks.decision import DecisionTask

from .style import GREY, SERIES_COLOURS, AxesArray, AxesLike, axes_for


def plot_psychometric(
    rnn: RankOneRNN,
    task: DecisionTask | None = None,
    trials: int = 1000,
    seed: Seed = 0,
    *,
    axes: AxesLike = None,
) -> AxesArray:
    """Plot the fraction of positive choices against each stimulus's mean, one panel per context.

    Stimuli that the context should ignore are dashed. Bars are 95% Wilson intervals.

    Returns:
        The axes, (contexts,).
    """
    checks.instance(rnn, "rnn", RankOneRNN, "read_network or maxent_rnn")
    panels = None if axes is None else axes_for(axes, 1, rnn.contexts)[0]
    table = rnn.psychometric(task, trials, seed)
    if panels is None:  # made last, so that bad input leaves no empty figure
        panels = axes_for(None, 1, rnn.contexts)[0]
    return draw_curves(table, panels)


def draw_curves(table: pd.DataFrame, panels: AxesArray) -> AxesArray:
    """Draw a network's `psychometric` table, for as many contexts as there are panels."""
    for context, ax in enumerate(panels):
        ax.axhline(0.5, color=GREY, linewidth=0.5)
        curves = table[table["context"] == context].groupby("input")
        for (index, curve), colour, marker in zip(curves, cycle(SERIES_COLOURS), cycle("osD^v")):
            fraction, cued = curve["positive"].to_numpy(), curve["cued"].all()
            ends = _wilson_interval(fraction, curve["trials"].to_numpy())
            ax.errorbar(
                curve["mean"],
                fraction,
                np.abs(ends - fraction),
                color=colour,
                marker=marker,
                markersize=4,
                linestyle="-" if cued else "--",
                elinewidth=0.8,
                label=f"Stimulus {index + 1}" + (" (cued)" if cued else ""),
            )
        ax.set(title=f"Context {context + 1}", xlabel="Stimulus mean", ylim=(-0.04, 1.04))
        if len(curves):
            ax.legend(frameon=False, fontsize="small", handlelength=1.5)
    panels[0].set_ylabel("Fraction of positive choices")
    return panels


def _wilson_interval(
    fraction: Float[np.ndarray, " points"], trials: Int[np.ndarray, " points"]
) -> Float[np.ndarray, "2 points"]:
    """Return the lower and the upper ends of Wilson's 95% score interval.

    See Wilson (1927), "Probable inference, the law of succession, and statistical inference", JASA
    22. SciPy has it too, but importing that takes longer than the whole plot.
    """
    pull = NormalDist().inv_cdf(0.975) ** 2 / trials
    half = np.sqrt(pull * fraction * (1 - fraction) + pull**2 / 4)
    return (fraction + pull / 2 + np.array([-half, half])) / (1 + pull)
