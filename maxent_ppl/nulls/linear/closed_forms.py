"""The paper's closed forms for input selection, independent of the solver.

The large-K forms are approximations. They are evaluated wherever they are finite, also at
variances for which no distribution exists.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError, NoSolutionError
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import input_selection

from .arguments import checked_variances

GAIN_VARIANCE = {"binary": 1 / 4, "continuous": 1 / 12}


class Multipliers(NamedTuple):
    alpha: float
    beta: float
    s: float
    t: float


def two_contexts(
    variance: float | None = None,
    *,
    output_variance: float | None = None,
    input_variance: float | None = None,
) -> Multipliers:
    """The exact multipliers for K = 2 and binary gains, from the single equation c = f(s / t).

    >>> round(two_contexts(2.0).alpha, 8)
    0.74045069
    """
    from scipy.optimize import brentq

    output, inputs = _variances(variance, output_variance, input_variance)
    c, smallest = output * inputs, 1 + math.sqrt(3) / 2
    nearest_bound = (3 - math.sqrt(3)) * (1 - 1e-12)
    if c <= _single_equation(nearest_bound)[0]:
        raise NoSolutionError(
            f"The constraints are infeasible. Use a variance above {math.sqrt(smallest):.7g}.",
            "infeasible",
            math.sqrt(smallest),
        )

    def mismatch(log_distance: float) -> float:
        return math.log(_single_equation(math.exp(log_distance))[0] / c)

    distance = math.exp(brentq(mismatch, -300, math.log(nearest_bound), xtol=1e-15))
    t = _single_equation(distance)[1]
    s = (3 - distance) * t
    return Multipliers((s + t + 1) / (2 * output), (s + t + 2) / (4 * inputs), s, t)


def _single_equation(distance: float) -> tuple[float, float]:
    """f(r) and t(r) at r = 3 - distance; large variances need that distance to full precision."""
    r = 3 - distance
    G_minus_1 = math.expm1(2 / 3 * math.log1p(-distance / 2))
    Q2 = G_minus_1 / (G_minus_1 - (r * r - 3) / 4)
    Q1 = (r * r + 1) / 4 * Q2
    Z = 1 + 2 / math.sqrt(1 - Q1) + 1 / math.sqrt(1 - Q2)
    t = r * Q2 / (2 * Z * (1 - Q1) ** 1.5)
    return Q2 * (r + 1 + 1 / t) * (r + 1 + 2 / t) / 4, t


def large_k_multipliers(
    contexts: int,
    variance: float | None = None,
    gains: str = "binary",
    *,
    output_variance: float | None = None,
    input_variance: float | None = None,
) -> Multipliers:
    """The saddle-point multipliers, with their full dependence on K."""
    K = checks.count(contexts, "contexts", minimum=2)
    output, inputs = _variances(variance, output_variance, input_variance)
    spread, c = GAIN_VARIANCE[checks.choice(gains, "gains", GAIN_VARIANCE)], output * inputs
    denominator = K**2 * (c * spread - 1) / 4 + K / 2 - (spread + 1 / 4)
    if denominator <= 0:
        raise InputError(
            f"The saddle point has no positive solution at variance {math.sqrt(c):g}. "
            f"Use a variance above {spread**-0.5:.4g}."
        )
    t = K * spread / denominator
    alpha = (K * (c * K * t / 4 - 1) + 1) / (2 * output)
    return Multipliers(alpha, output * K * t / 8, (K - 1) * t / (4 * spread), t)


def large_k_covariance(
    D: ArrayLike,
    variance: float | None = None,
    gains: str = "binary",
    *,
    output_variance: float | None = None,
    input_variance: float | None = None,
) -> Floats:
    """The covariance of w and the first few inputs given their own gains D, as K → ∞.

    It holds on average over the other gains, not for each whole pattern. With gains of variance
    v and k_a = (D_a - ½) / v: Σ_wa = k_a and Σ_ab = (σ_I² - 1 / (v σ_w²)) δ_ab + k_a k_b / σ_w².

    >>> large_k_covariance([1, 0], variance=4.0)
    array([[ 4.,  2., -2.],
           [ 2.,  4., -1.],
           [-2., -1.,  4.]])
    """
    output, inputs = _variances(variance, output_variance, input_variance)
    spread = GAIN_VARIANCE[checks.choice(gains, "gains", GAIN_VARIANCE)]
    own = checks.unit_interval(checks.array(D, "D", inputs=None), "D")
    loading = np.append(output, (own - 1 / 2) / spread)
    noise = np.append(0.0, np.full(len(own), inputs - 1 / (spread * output)))
    return np.outer(loading, loading) / output + np.diag(noise)


def _variances(
    variance: float | None, output_variance: float | None, input_variance: float | None
) -> tuple[float, float]:
    output, inputs = checked_variances(
        input_selection(1), variance, output_variance, input_variance
    )
    return output, float(inputs[0])
