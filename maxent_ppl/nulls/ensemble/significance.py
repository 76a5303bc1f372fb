"""Whether a network stands out from the draws, in any of several statistics.

If the network is a draw, an exact, reversible chain through it is stationary. The network is then
as likely to be the most extreme as any other state of a window that is placed at random around it,
however poorly the chain mixes (Besag and Clifford, 1989, "Generalized Monte Carlo significance
tests"). Without such a chain, the p-value is the network's rank among the draws, allowing for the
errors of their means.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .convergence import Convergence, EachStatistic, Values

WINDOW = 100  # states beside the network


class StatisticTest(NamedTuple):
    """One statistic of the network, beside its value in each draw.

    Attributes:
        p_value: Two-sided, by the distance from the median. NaN if the test is not exact and the
            chains hold fewer than 20 effective draws of the statistic.
    """

    observed: float
    null: NDArray[Any]
    p_value: float


def p_values(
    observed: EachStatistic,
    draws: Values,
    window: Float[np.ndarray, "states statistics"],
    convergence: Convergence,
    least_effective: float | None = None,
) -> EachStatistic:
    """A step-down adjusted p-value for each statistic. The least of them is the test across all.

    Each tests its statistic together with all those in which the network departs less. Without a
    window, statistics that have not mixed are left out, and get NaN. With
    `least_effective`, that many effective draws count as enough.
    """
    distances = _distances(observed, draws.reshape(draws.shape[0] * draws.shape[1], -1))
    tested = convergence.mixed if least_effective is None else convergence.ess >= least_effective
    tested = tested | bool(len(window))
    if not len(window):
        # A true draw differs from these draws' mean by that mean's error too.
        with np.errstate(invalid="ignore", divide="ignore"):
            distances[0] /= np.sqrt(1 + np.nan_to_num(convergence.error / convergence.sd) ** 2)
    order = np.flatnonzero(tested)[np.argsort(distances[0, tested])]
    if len(window):
        distances = _distances(observed, window)
    found = np.full(len(observed), np.nan)
    found[order] = np.maximum.accumulate(_ranks(distances[:, order])[::-1])[::-1]
    return found


def robust_scale(values: NDArray[Any]) -> NDArray[Any]:
    """A standard deviation along the first axis, which a few stray values do not move."""
    typical = 1.4826 * np.median(np.abs(values - np.median(values, 0)), 0)
    return np.where(typical > 0, typical, values.std(0))


def _distances(observed: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
    """The network, in row 0, is treated like the others, which keeps them exchangeable."""
    pooled = np.vstack([observed, others])
    pooled = pooled - np.median(pooled, 0)
    scale = robust_scale(pooled)
    return np.abs(pooled) / np.where(scale > 0, scale, 1)


def _ranks(distances: NDArray[Any]) -> NDArray[Any]:
    """Row 0's, in the first statistic, the first two, and so on.

    Fourth powers notice one large departure about as well as the maximum does. They also add up
    many small ones, which is what tells a network from its neighbours in a slow chain.
    """
    totals = np.cumsum(distances**4, 1)
    # A refused move leaves a copy of the network in float32, which must count as a tie.
    return (totals >= (1 - 1e-3) * totals[0]).mean(0)
