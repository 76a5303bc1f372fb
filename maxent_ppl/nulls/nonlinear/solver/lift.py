"""More particles in the tails than the density would put there, and weights that undo it.

A function is often cheapest to compute with a few very large neurons: one in a thousand can carry
much of it. Unweighted particles would meet too few of them to set their number.
"""

from typing import NamedTuple

import numpy as np

from maxent_ppl.support.types import Floats

from .blocks import Singles, singles

_SHELLS = 32
_WIDTH = 0.2  # of a shell, in log |x|²
_SHARE = 0.015  # of the particles, wanted in each shell
_HIGHEST = 14.0  # nats
_STEEPEST = 4.0  # nats, from one shell to the next
_JUMPABLE = 8  # incoming weights, up to which the mixture can carry particles into the tails


class Lift(NamedTuple):
    """Particles follow p(x) exp(h), where h ≥ 0 is `heights` interpolated over log |x|²."""

    heights: Floats = np.zeros(_SHELLS)

    def at(self, x: Singles) -> tuple[Singles, Singles]:
        """h, and its gradient divided by x."""
        squares = np.einsum("ib,ib->i", x, x) + 1e-20
        shell, part = _shells(squares, x.shape[1])
        heights, rises = singles(self.heights), singles(np.append(np.diff(self.heights), 0))
        rise = rises[shell]
        return heights[shell] + part * rise, (part > 0) * rise * (2 / _WIDTH) / squares

    def refitted(self, x: Singles, weights: Floats, radius: float) -> "Lift":
        """The heights that fill the shells, for particles with these normalised weights."""
        shell, part = _shells(np.einsum("ib,ib->i", x, x) + 1e-20, x.shape[1])
        lifted = weights * np.exp(self.at(x)[0])
        filled = np.bincount(shell, lifted * (1 - part), _SHELLS + 1)
        filled += np.bincount(shell + 1, lifted * part, _SHELLS + 1)
        change = np.log(_SHARE / (filled[:-1] + 1e-300)).clip(max=2)
        heights = (self.heights + change).clip(0, _HIGHEST)
        heights[0] = 0
        # Beyond that they must walk there, and until they have, a lift h hides the tails by e^h.
        steepest = _STEEPEST * min(_JUMPABLE / x.shape[1], 1) ** 2
        for index in range(1, _SHELLS):
            inside = x.shape[1] * np.exp(index * _WIDTH) < radius**2
            limit = heights[index - 1] + inside * steepest
            heights[index] = min(heights[index], limit) if inside else limit
        return Lift(heights)


def _shells(squares: Singles, size: int) -> tuple[np.ndarray, Singles]:
    """The knot below each particle, and how far it is toward the next. The first is at E|x|²."""
    position = (np.log(squares / size) / _WIDTH).clip(0, _SHELLS - 1)
    below = np.floor(position)
    return below.astype(np.intp), position - below
