"""The paper's closed forms for the input-selection task. They do not use the solver.

The forms for a large number of contexts K are approximations. They are evaluated wherever they are
finite, even at variances for which no distribution exists.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError, NoSolutionError
from maxent_ppl.tasks.task import input_selection

from .arguments import checked_variances

GAIN_VARIANCE = {"binary": 1 / 4, "continuous": 1 / 12}


class Multipliers(NamedTuple):
    """The Lagrange multipliers for input selection.

    Attributes:
        alpha: The multiplier of E[w²].
        beta: The multiplier of each E[I_a²].
        s: The eigenvalue of γ on differences between contexts.
        t: The eigenvalue of γ on the mean over contexts.
    """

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
    """Compute the exact multipliers for two contexts and binary gains.

    They follow from the paper's single equation c = f(s / t), where c = E[w²] E[I²]. Give either
    `variance`, or both `output_variance` and `input_variance`.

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
    """Evaluate f(r) and t(r) at r = s / t = 3 - distance.

    At large variances r is very near 3, so the distance is passed to keep its precision.
    """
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
    """Approximate the multipliers for many contexts by the paper's saddle point.

    The result keeps the saddle point's full dependence on K, and not only its leading order.
    """
    K = checks.count(contexts, "contexts", minimum=2)
    output, inputs = _variances(variance, output_variance, input_variance)
    gain_variance, c = GAIN_VARIANCE[checks.choice(gains, "gains", GAIN_VARIANCE)], output * inputs
    denominator = K**2 * (c * gain_variance - 1) / 4 + K / 2 - (gain_variance + 1 / 4)
    if denominator <= 0:
        raise InputError(
            f"The saddle point has no positive solution at variance {math.sqrt(c):g}. "
            f"Use a variance above {gain_variance**-0.5:.4g}."
        )
    t = K * gain_variance / denominator
    alpha = (K * (c * K * t / 4 - 1) + 1) / (2 * output)
    return Multipliers(alpha, output * K * t / 8, (K - 1) * t / (4 * gain_variance), t)


def large_k_covariance(
    D: ArrayLike,
    variance: float | None = None,
    gains: str = "binary",
    *,
    output_variance: float | None = None,
    input_variance: float | None = None,
) -> Float[np.ndarray, "weights weights"]:
    """The covariance of w and the first few input weights, given their own gains D, as K → ∞.

    It holds on average over the other gains, and not for each whole pattern of gains. Let v be the
    variance of a gain, and k_a = (D_a - ½) / v. Then Σ_wa = k_a, and
    Σ_ab = (σ_I² - 1 / (v σ_w²)) δ_ab + k_a k_b / σ_w².

    >>> large_k_covariance([1, 0], variance=4.0)
    array([[ 4.,  2., -2.],
           [ 2.,  4., -1.],
           [-2., -1.,  4.]])
    """
    output, inputs = _variances(variance, output_variance, input_variance)
    gain_variance = GAIN_VARIANCE[checks.choice(gains, "gains", GAIN_VARIANCE)]
    own = checks.unit_interval(checks.array(D, "D", inputs=None), "D")
    loading = np.append(output, (own - 1 / 2) / gain_variance)
    noise = np.append(0.0, np.full(len(own), inputs - 1 / (gain_variance * output)))
    return np.outer(loading, loading) / output + np.diag(noise)


def _variances(
    variance: float | None, output_variance: float | None, input_variance: float | None
) -> tuple[float, float]:
    output, inputs = checked_variances(
        input_selection(1), variance, output_variance, input_variance
    )
    return output, float(inputs[0])
