"""Whether a network stands out from the draws, in any of several statistics.

If the network is a draw, a reversible chain through it is stationary. The network is then as likely
to be the most extreme as any other state of a window that is placed at random around it, however
poorly the chain mixes (Besag and Clifford's serial test). Without such a chain, the p-value is the
network's rank among the draws.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.inference.mixing import statistic

_ROUNDING = 1e-5  # a statistic that the ensemble holds fixed still varies this much in float32
_ENOUGH_DRAWS = 20  # effective ones, for a test that has no window


class StatisticTest(NamedTuple):
    """One statistic of the network, beside its value in each draw.

    Attributes:
        p_value: Two-sided, by the distance from the median. NaN if the test is not exact and the
            chains mixed too little for it.
    """

    observed: float
    null: NDArray[Any]
    p_value: float


def window_around(stages: int, rng: np.random.Generator) -> NDArray[Any]:
    """Indices into two chains of this many states, laid end to end: the first ones of each."""
    forward = rng.integers(stages + 1)
    return np.r_[np.arange(forward), stages + np.arange(stages - forward)]


def p_values(
    observed: NDArray[Any], values: NDArray[Any], draws: NDArray[Any], window: NDArray[Any]
) -> NDArray[Any]:
    """For each statistic, that of it together with all in which the network departs less.

    The least of them is thus the test across all.

    Args:
        values: (states, statistics), into which `draws`, (chains, draws), and `window` point.
    """
    among_draws = _distances(observed, values[draws.ravel()])
    order = np.argsort(among_draws[0])
    if len(window):
        found = _ranks(_distances(observed, values[window])[:, order])
    else:
        found = _ranks(among_draws[:, order])
        effective = statistic(az.ess, values[draws], method="bulk")
        if draws.size < _ENOUGH_DRAWS or (effective < _ENOUGH_DRAWS).any():
            found = np.full_like(found, np.nan)
    return np.maximum.accumulate(found[::-1])[::-1][np.argsort(order)]


def robust_scale(values: NDArray[Any]) -> NDArray[Any]:
    """A standard deviation along the first axis, which a few stray values do not move."""
    typical = 1.4826 * np.median(np.abs(values - np.median(values, 0)), 0)
    return np.where(typical > 0, typical, values.std(0))


def _distances(observed: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
    """The network, in row 0, is treated like the others, which keeps them exchangeable."""
    pooled = np.vstack([observed, others])
    scale, middle = robust_scale(pooled), np.median(pooled, 0)
    distances = np.abs(pooled - middle) / np.where(scale > 0, scale, 1)
    distances[:, np.ptp(pooled, 0) <= _ROUNDING * np.abs(middle)] = 0
    return distances


def _ranks(distances: NDArray[Any]) -> NDArray[Any]:
    """Row 0's, in the first statistic, the first two, and so on.

    Fourth powers notice one large departure about as well as the maximum does. They also add up
    many small ones, which is what tells a network from its neighbours in a slow chain.
    """
    totals = np.cumsum(distances**4, 1)
    # A refused move leaves a copy of the network in float32, which must count as a tie.
    return (totals >= (1 - 1e-3) * totals[0]).mean(0)
