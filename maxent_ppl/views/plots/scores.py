"""Plot the scores of a network and its baselines."""

import numpy as np
import pandas as pd

from .style import BLACK, BLUE, GREY, ORANGE, AxesArray, AxesLike, axes_for, label_of

COLOURS = {
    "original": BLACK,
    "core": BLACK,
    "surrogate": BLUE,
    "unpinned surrogate": BLUE,
    "pinned Gaussian": ORANGE,
    "Gaussian control": ORANGE,
}


def draw_scores(table: pd.DataFrame, chance: float, axes: AxesLike) -> AxesArray:
    """Draw one row of dots for each kind of network in a table of scores."""
    (ax,) = row = axes_for(axes, panel=(6.5, 2.8))[0]
    measure, labels = str(table.columns[2]), []
    for position, kind in enumerate(sorted(set(table["network"]), key=list(COLOURS).index)):
        own = table[table["network"] == kind]
        heights = position + np.linspace(-0.3, 0.3, len(own) + 2)[1:-1]
        ax.plot(own[measure], heights, "o", color=COLOURS[kind], markersize=5, clip_on=False)
        labels.append(kind[0].upper() + kind[1:])
        if "move" in own and len(moves := own["move"].dropna()):
            spread = f" ± {moves.std():.2f}" if len(moves) > 1 else ""
            labels[-1] += f" (moved {moves.mean():.2f}{spread})"
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel=label_of(measure), ylim=(len(labels) - 0.5, -0.5))
    ax.grid(axis="y", color="#eeeeee")
    ax.axvline(chance, color=GREY, linewidth=0.8, linestyle="--")
    ax.annotate(" chance", (chance, -0.2), color=GREY)
    if measure != "accuracy":
        errors = table[measure]
        ax.set_xscale("symlog", linthresh=1e-4)  # the original's error may be 0
        ax.set_xlim(0, 4 * max(errors[np.isfinite(errors)].max(), chance))
    return row
