"""Whether a network stands out from the draws: over all statistics, and in each of them.

If the network is a draw, an exact, reversible chain through it is stationary. The network is then
as likely to be the most extreme as any other state of a window that is placed at random around it,
however poorly the chain mixes (Besag and Clifford, 1989, "Generalized Monte Carlo significance
tests", Biometrika 76). Without such a chain, the network is ranked among the draws, allowing for
the errors of their means.
"""

import numpy as np
from jaxtyping import Bool, Float

from .convergence import Convergence, EachStatistic, Values

WINDOW = 100  # states beside the network
_TIE = 1e-3  # relative; a refused move leaves a copy of the network in float32
_MAD_TO_SD = 1.4826

Rows = Float[np.ndarray, "networks statistics"]


def overall_p_value(
    observed: EachStatistic,
    draws: Values,
    window: Rows,
    convergence: Convergence,
    *,
    mixed: Bool[np.ndarray, " statistics"],
) -> float:
    """The p-value of one test across all statistics, of the hypothesis that the network is a draw.

    It is the network's rank in the sum of fourth powers of its distances from the median. Those
    notice one large departure about as well as the maximum does. They also add up many small ones,
    which is what tells a network from its neighbours in a slow chain.

    Without a window, only the `mixed` statistics count. The result is NaN if there are none.
    """
    if len(window):
        distances = _distances(observed, window)
    else:
        distances = _distances(observed, pooled(draws))
        # A true draw differs from these draws' mean by that mean's error too.
        with np.errstate(invalid="ignore", divide="ignore"):
            distances[0] /= np.sqrt(1 + np.nan_to_num(convergence.error / convergence.sd) ** 2)
        distances = distances[:, mixed]
    if not distances.size:
        return np.nan
    totals = np.sum(distances**4, 1)
    return float(np.mean(totals >= (1 - _TIE) * totals[0]))


def step_down_p_values(observed: EachStatistic, draws: Rows, error: EachStatistic) -> EachStatistic:
    """A p-value for each statistic, adjusted for their number by the step-down max-T method.

    A statistic's p-value is the share of networks whose largest |z|, over that statistic and all in
    which the network departs less, reaches the network's. So a larger |z| never gets a larger
    p-value, and the statistics may be skewed or correlated (Westfall and Young, 1993,
    "Resampling-Based Multiple Testing", Wiley).

    Args:
        error: That of each mean. It widens the standard deviation in the network's z.
    """
    if not len(observed):
        return np.empty(0)
    observed, draws = observed - draws[0], draws - draws[0]  # equal values then have no rounding
    count, deviations = len(draws), draws - draws.mean(0)
    squares = np.sum(deviations**2, 0)
    spread = np.hypot(np.sqrt(squares / (count - 1)), error)
    own = np.abs(standardised(observed - draws.mean(0), spread))
    # Each draw is set against the others, since the network has no part in the mean either.
    from_others = deviations * count / (count - 1)
    variance_of_others = np.maximum(squares - deviations * from_others, 0) / (count - 2)
    others = np.abs(standardised(from_others, np.sqrt(variance_of_others)))

    order = np.argsort(own)
    largest_so_far = np.maximum.accumulate(others[:, order], axis=1)
    shares = (1 + np.sum(largest_so_far >= (1 - _TIE) * own[order], 0)) / (1 + count)
    adjusted = np.empty(len(own))
    adjusted[order] = np.maximum.accumulate(shares[::-1])[::-1]
    return adjusted


def holm(p_values: EachStatistic) -> EachStatistic:
    """P-values adjusted for their number. NaN stays NaN, and is not counted.

    The method is that of Holm (1979), "A simple sequentially rejective multiple test procedure",
    Scandinavian Journal of Statistics 6.

    >>> holm(np.array([0.04, np.nan, 0.01, 0.03])).round(2).tolist()
    [0.06, nan, 0.03, 0.06]
    """
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def standardised(difference: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Their ratio, where no difference is 0 on any scale, and any other is infinite on none."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(difference == 0, 0.0, difference / scale)


def robust_scale(values: np.ndarray) -> np.ndarray:
    """A standard deviation along the first axis, which a few stray values do not move."""
    typical = _MAD_TO_SD * np.median(np.abs(values - np.median(values, 0)), 0)
    return np.where(typical > 0, typical, values.std(0))


def pooled(values: Values) -> Rows:
    """The draws of all the chains, one after another."""
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])


def _distances(observed: EachStatistic, others: Rows) -> Rows:
    """The network, in row 0, is treated like the others, which keeps them exchangeable.

    A statistic that is nearly always the same has a tiny robust scale. Without a floor, its few
    other values would outweigh any departure of the network.
    """
    together = np.vstack([observed, others])
    together = together - np.median(together, 0)
    scale = np.maximum(robust_scale(together), together.std(0))
    return np.abs(together) / np.where(scale > 0, scale, 1)
