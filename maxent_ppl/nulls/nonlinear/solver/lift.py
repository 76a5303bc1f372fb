"""Oversamples the tails of the density, as in umbrella sampling.

A function is often cheapest to compute with a few very large neurons: one in a thousand can carry
much of it. Ordinary samples would contain too few of them to estimate their number. So the log
density is *lifted* at large |x|, and importance weights undo the lift.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.types import Floats

from .blocks import Singles, singles

_SHELLS = 32
_WIDTH = 0.2  # of a shell, in log |x|²
_SHARE = 0.015  # the fraction of the particles that is wanted in each shell
_MAX_HEIGHT = 14.0  # nats
_MAX_RISE = 4.0  # nats, from one shell to the next
_JUMPABLE = 8  # with up to this many incoming weights, jumps can carry particles into the tails


class Lift(NamedTuple):
    """A bias h ≥ 0, so that particles follow p(x) exp(h). It is piecewise linear in log |x|².

    Attributes:
        heights: The value of h at each of a series of concentric shells.
    """

    heights: Float[np.ndarray, " shells"] = np.zeros(_SHELLS)

    def at(self, x: Singles) -> tuple[Singles, Singles]:
        """Compute h, and the factor by which its gradient is a multiple of x."""
        squares = np.einsum("ib,ib->i", x, x) + 1e-20
        shell, part = _shells(squares, x.shape[1])
        heights, rises = singles(self.heights), singles(np.append(np.diff(self.heights), 0))
        rise = rises[shell]
        return heights[shell] + part * rise, (part > 0) * rise * (2 / _WIDTH) / squares

    def refitted(self, x: Singles, weights: Floats, radius: float) -> "Lift":
        """Adjust the heights so as to fill the shells, given particles and their `weights`."""
        shell, part = _shells(np.einsum("ib,ib->i", x, x) + 1e-20, x.shape[1])
        lifted = weights * np.exp(self.at(x)[0])
        filled = np.bincount(shell, lifted * (1 - part), _SHELLS + 1)
        filled += np.bincount(shell + 1, lifted * part, _SHELLS + 1)
        change = np.log(_SHARE / (filled[:-1] + 1e-300)).clip(max=2)
        heights = (self.heights + change).clip(0, _MAX_HEIGHT)
        heights[0] = 0
        # In more dimensions, particles reach the tails only by small steps. Until they have, a lift
        # h makes the tails look e^h times too light, so the heights must rise more gently.
        steepest = _MAX_RISE * min(_JUMPABLE / x.shape[1], 1) ** 2
        for index in range(1, _SHELLS):
            inside = x.shape[1] * np.exp(index * _WIDTH) < radius**2
            limit = heights[index - 1] + inside * steepest
            heights[index] = min(heights[index], limit) if inside else limit
        return Lift(heights)


def _shells(squares: Singles, size: int) -> tuple[np.ndarray, Singles]:
    """Find the shell inside each particle, and how far the particle is toward the next.

    The first shell is at the Gaussian's mean of |x|².
    """
    position = (np.log(squares / size) / _WIDTH).clip(0, _SHELLS - 1)
    below = np.floor(position)
    return below.astype(np.intp), position - below
