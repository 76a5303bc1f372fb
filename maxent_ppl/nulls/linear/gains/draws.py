"""Exact draws of gains.

Binary gains are drawn from a table of patterns, or for a symmetric target as a count and then a
random subset. Continuous gains are drawn by rejection. Uniform proposals would stall as the
smallest gap closes; the acceptance of `draw_by_rejection` does not depend on it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support.types import Floats

from .vertices import bits, patterns

WIDE_GAP = 0.25  # uniform proposals are then accepted at least half the time
_CACHED_PATTERNS = 2**12
_SLICES = 2**13


class PatternTable:
    """Binary gains, drawn from the gaps of all their patterns."""

    def __init__(self, gaps: Floats) -> None:
        self.gaps = gaps
        total = np.cumsum(gaps**-0.5)
        self.cumulative = total / total[-1]

    @cached_property
    def _guide(self) -> NDArray[np.intp]:
        """The first pattern in each of many equal slices of probability."""
        return np.searchsorted(self.cumulative, np.arange(_SLICES) / _SLICES, side="right")

    def draw(self, rng: np.random.Generator, out: Floats) -> Floats:
        uniform = rng.random(len(out))
        index = self._guide[(uniform * _SLICES).astype(np.intp)]
        later = np.flatnonzero(self.cumulative[index] <= uniform)  # only these need a search
        index[later] = np.searchsorted(self.cumulative, uniform[later], side="right")
        if len(self.gaps) <= _CACHED_PATTERNS:
            patterns(out.shape[1]).take(index, axis=0, out=out, mode="clip")
        else:
            out[:] = bits(index, out.shape[1])
        return self.gaps[index]


def draw_by_rejection(
    rng: np.random.Generator,
    out: Floats,
    gap_of: Callable[[Floats], Floats],
    smallest_gap: float,
    curvature: Floats,
) -> Floats:
    """Fill `out` with continuous gains, at a rate that survives a vanishing gap.

    With `curvature` the diagonal of GᵀG and e_c the distance from D_c to the nearer of 0 and 1,
    gap(D) ≥ smallest_gap + Σ_c curvature_c e_c / 2. By the weighted AM-GM inequality that is at
    least floor · Π_c (2 e_c)^share_c, whose inverse root is a product of power laws.
    """
    terms = np.append(smallest_gap, curvature / 4 * (smallest_gap < WIDE_GAP))
    shares = terms * np.append(1.0, np.full(len(curvature), 0.4))  # 2e is typically 0.4
    shares /= shares.sum()
    used = shares > 0
    floor = np.prod((terms[used] / shares[used]) ** shares[used])
    gaps, filled, rate = np.empty(len(out)), 0, 0.8
    while (missing := len(out) - filled) > 0:
        size = min(int(missing / rate) + 8, len(out) + 8)
        D, bound = _propose(rng, size, shares[1:])
        gap = gap_of(D)
        accepted = np.flatnonzero(rng.random(size) ** 2 * gap < floor * bound)
        rate = (len(accepted) + 1) / (size + 1)
        accepted = accepted[:missing]
        rows = slice(filled, filled + len(accepted))
        out[rows], gaps[rows] = D.T.take(accepted, axis=1).T, gap[accepted]
        filled += len(accepted)
    return gaps


def _propose(rng: np.random.Generator, size: int, shares: Floats) -> tuple[Floats, Floats | float]:
    """Gains with density ∝ Π (2 e_c)^(-share_c / 2), and Π (2 e_c)^share_c for each."""
    uniform = rng.random((len(shares), size)).T  # by columns: sums over contexts are then fast
    if not shares.any():
        return uniform, 1.0
    uniform -= 0.5 - 2.0**-54  # never exactly 0
    log_twice_e = np.log(2 * np.abs(uniform)) / (1 - shares / 2)
    return (uniform < 0) + np.copysign(np.exp(log_twice_e) / 2, uniform), np.exp(
        log_twice_e @ shares
    )
