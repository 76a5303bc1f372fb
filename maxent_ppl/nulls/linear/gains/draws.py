"""Exact draws of gains.

Binary gains are drawn from a table of all patterns. For a symmetric target with many contexts, the
number of ones is drawn, and then a random subset of that size. Continuous gains are drawn by
rejection. Uniform proposals would almost never be accepted as the smallest gap nears 0, so
`draw_by_rejection` uses an envelope whose acceptance rate does not depend on it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from maxent_ppl.support.types import Floats

from .vertices import bits, patterns

WIDE_GAP = 0.25  # if every gap is wider, uniform proposals are accepted at least half the time
TYPICAL_DISTANCE = 0.4  # of a gain from the nearer of 0 and 1, doubled; it tunes the envelope
_CACHED_PATTERNS = 2**12
_SLICES = 2**13


class PatternTable:
    """Draws binary gains by inverting the cumulative distribution over all their patterns."""

    def __init__(self, gaps: Float[np.ndarray, " patterns"]) -> None:
        self.gaps = gaps
        total = np.cumsum(gaps**-0.5)
        self.cumulative = total / total[-1]

    @cached_property
    def _guide(self) -> NDArray[np.intp]:
        """A guide table: the first pattern in each of many equal slices of probability."""
        return np.searchsorted(self.cumulative, np.arange(_SLICES) / _SLICES, side="right")

    def draw(
        self, rng: np.random.Generator, out: Float[np.ndarray, "neurons contexts"]
    ) -> Float[np.ndarray, " neurons"]:
        """Fill `out` with draws, and return their gaps."""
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
    out: Float[np.ndarray, "neurons contexts"],
    gap_of: Callable[[Floats], Floats],
    smallest_gap: float,
    curvature: Float[np.ndarray, " contexts"],
) -> Float[np.ndarray, " neurons"]:
    """Fill `out` with continuous gains by rejection sampling, and return their gaps.

    Let `curvature` be the diagonal of GᵀG, and e_c the distance from D_c to the nearer of 0 and 1.
    Then gap(D) ≥ smallest_gap + Σ_c curvature_c e_c / 2. By the weighted inequality of arithmetic
    and geometric means, that is at least floor · Π_c (2 e_c)^share_c. The inverse square root of
    this bound is the envelope. It is a product of power laws, which are easy to draw from.
    """
    terms = np.append(smallest_gap, curvature / 4 * (smallest_gap < WIDE_GAP))
    shares = terms * np.append(1.0, np.full(len(curvature), TYPICAL_DISTANCE))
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
    """Draw gains with density ∝ Π (2 e_c)^(-share_c / 2). Also returns each Π (2 e_c)^share_c."""
    uniform = rng.random((len(shares), size)).T  # by columns: sums over contexts are then fast
    if not shares.any():
        return uniform, 1.0
    uniform -= 0.5 - 2.0**-54  # never exactly 0
    log_twice_e = np.log(2 * np.abs(uniform)) / (1 - shares / 2)
    D = (uniform < 0) + np.copysign(np.exp(log_twice_e) / 2, uniform)
    return D, np.exp(log_twice_e @ shares)
