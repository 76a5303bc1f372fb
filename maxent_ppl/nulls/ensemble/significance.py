"""Whether a network stands out from the draws, in any of several statistics.

If the network is a draw, a reversible chain through it is stationary. The network is then as likely
to be the most extreme as any other state of a window that is placed at random around it, however
poorly the chain mixes (Besag and Clifford's serial test). The p-value is the larger of that rank
and the plain rank among the draws, so it is valid, and never claims more than the draws show.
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
    """One for each statistic, corrected for all. The least of them is the test across them.

    Args:
        values: (states, statistics), into which `draws`, (chains, draws), and `window` point.
    """
    among_draws = _ranks(observed, values[draws.ravel()])
    if len(window):
        return np.maximum(among_draws, _ranks(observed, values[window]))
    effective = statistic(az.ess, values[draws], method="bulk")
    mixed = draws.size >= _ENOUGH_DRAWS and not (effective < _ENOUGH_DRAWS).any()
    return among_draws if mixed else np.full_like(among_draws, np.nan)


def robust_scale(values: NDArray[Any]) -> NDArray[Any]:
    """A standard deviation along the first axis, which a few stray values do not move."""
    typical = 1.4826 * np.median(np.abs(values - np.median(values, 0)), 0)
    return np.where(typical > 0, typical, values.std(0))


def _ranks(observed: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
    """The network is treated like the others throughout, which keeps them exchangeable."""
    pooled = np.vstack([observed, others])
    scale = robust_scale(pooled)
    middle = np.median(pooled, 0)
    distances = np.abs(pooled - middle) / np.where(scale > 0, scale, 1)
    distances[:, np.ptp(pooled, 0) <= _ROUNDING * np.abs(middle)] = 0
    return (distances.max(1, initial=0)[:, None] >= distances[0]).mean(0)
