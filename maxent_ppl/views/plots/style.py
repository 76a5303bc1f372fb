"""The palette and the axes that all plots share.

The palette is safe for colour-blind readers. It is that of Okabe and Ito (2008), "Color universal
design".
"""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Forwarded

#: An array of Matplotlib axes, as `plt.subplots` returns.
AxesArray: TypeAlias = NDArray[np.object_]
#: The axes that a caller may give to a plot. None makes a new figure.
AxesLike: TypeAlias = Axes | Sequence[Axes] | AxesArray | None
#: Keyword arguments for a Matplotlib artist.
Style: TypeAlias = dict[str, Forwarded]


BLUE, ORANGE, GREEN, VERMILLION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY, BLACK = "#56B4E9", "#CC79A7", "#8C8C8C", "#222222"

POPULATION_COLOURS = {
    "(0,0)": GREY,
    "(0,1)": ORANGE,
    "(1,0)": BLUE,
    "(1,1)": GREEN,
    "(0)": PURPLE,
    "(1)": SKY,
}
SERIES_COLOURS = (BLACK, VERMILLION, SKY, PURPLE)  # for what is not a population


def axes_for(
    axes: AxesLike,
    rows: int = 1,
    columns: int = 1,
    panel: tuple[float, float] = (3.2, 3.0),
) -> AxesArray:
    """Return the caller's axes as an array (rows, columns), or new ones of `panel` inches each."""
    if axes is None:
        import matplotlib.pyplot as plt

        size = panel[0] * columns, panel[1] * rows
        axes = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    grid = np.array(axes, dtype=object)
    if grid.size != rows * columns or not all(isinstance(ax, Axes) for ax in grid.flat):
        raise InputError(f"This plot needs {rows} × {columns} matplotlib axes, not {grid.shape}.")
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return grid.reshape(rows, columns)


def label_of(name: str) -> str:
    """Typeset the name of a weight, or of a column of a table of populations.

    >>> label_of("corr_w_I1")
    'Corr($w$, $I_{1}$)'
    """
    kind, *weights = name.split("_")
    if kind in ("corr", "selectivity"):
        return f"{kind.capitalize()}({', '.join(map(label_of, weights))})"
    if match := re.fullmatch(r"([ID])(\d+)", name):
        return f"${match[1]}_{{{match[2]}}}$"
    return "$w$" if name == "w" else name.replace("_", " ").capitalize()
