"""A lower bound on KL(network's neurons ‖ fit), by Donsker and Varadhan's inequality.

For any function T, the divergence is at least E_network[T] - log E_fit[exp T]. Each neuron is
scored by a critic that never saw it, as in cross-validation.

References:
    Donsker and Varadhan (1983). Asymptotic evaluation of certain Markov process expectations for
    large time. IV. Communications on Pure and Applied Mathematics 36, 183-212.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from maxent_ppl.nulls.nonlinear.solver.blocks import singles

from .critic import Classes, train_critic
from .reference import Neurons, tilt_toward, tilted

FOLDS = 5
_MAX_NAMED_STATISTICS = 12
# T is clipped. Otherwise one unusual neuron of the network could sway the mean of T, and one rare
# neuron of the fit that was never drawn could sway the mean of exp T.
_CRITIC_RANGE = -2.5, 6.0
_MAX_INPUT = 8  # standard deviations
_NORMAL_QUANTILE = 1.96  # for a 95% interval


class LowerBound(NamedTuple):
    """The bound in nats a neuron, and its 95% interval. None of them is below 0."""

    value: float
    lower: float
    upper: float


def extra_information(own: Neurons, drawn: Neurons, rng: np.random.Generator) -> LowerBound:
    """Estimate the bound from the network's `own` neurons and those `drawn` from the fit.

    T is the sum of a linear function of the few named statistics that stand out, and a classifier
    for the rest. The linear part needs far fewer neurons to find a simple departure.
    """
    observed, expected, count = own.statistics, drawn.statistics, len(drawn.importance)
    centre, spread = singles(drawn.importance / count) @ expected, expected.std(0) + 1e-12
    observed, expected = (observed - centre) / spread, (expected - centre) / spread
    training, validation, testing = np.split(np.arange(count), [count // 2, count * 5 // 8])
    own_points, points = _inputs(own), _inputs(drawn)
    importance = drawn.importance[testing] / drawn.importance[testing].sum()
    folds, scores = np.array_split(np.arange(len(observed)), FOLDS), []
    influence = np.zeros(len(testing))
    for index, fold in enumerate(folds):
        others = folds[index + 1 :] + folds[:index]
        seen = observed[np.concatenate(others)]
        chosen = _standing_out(seen)
        tilt = tilt_toward(
            seen[:, chosen], expected[training][:, chosen], drawn.importance[training]
        )
        named = expected[:, chosen] @ tilt
        offset = math.log(
            np.average(np.exp(named[training], dtype=float), None, drawn.importance[training])
        )
        rest = tilted(drawn.importance, named := named - offset)
        critic = train_critic(
            Classes(
                own_points[np.concatenate(others[1:])], _resampled(points, training, rest, 4, rng)
            ),
            Classes(own_points[others[0]], _resampled(points, validation, rest, 1, rng)),
            rng,
        )
        values = _clipped(observed[fold][:, chosen] @ tilt - offset + critic(own_points[fold]))
        ratios = np.exp(_clipped(named[testing] + critic(points[testing])))
        # As if one more neuron of the fit had been drawn, where T is highest.
        mean = importance @ ratios + max(math.exp(values.max()) - importance @ ratios, 0) / len(
            testing
        )
        scores.append(values - math.log(mean))
        influence += importance * (ratios - importance @ ratios) / mean / FOLDS
    values = np.concatenate(scores).astype(float)
    # Folds train each other's critics, which can at most double the variance of their mean.
    error = math.sqrt(2 * values.var() / len(values) + np.sum(influence**2))
    return LowerBound(
        *(
            max(float(values.mean()) + z * error, 0.0)
            for z in (0, -_NORMAL_QUANTILE, _NORMAL_QUANTILE)
        )
    )


def _clipped(values: Float[np.ndarray, " neurons"]) -> Float[np.ndarray, " neurons"]:
    return values.astype(float).clip(*_CRITIC_RANGE)


def _standing_out(
    statistics: Float[np.ndarray, "neurons statistics"],
) -> Int[np.ndarray, " chosen"]:
    """The columns whose z-score exceeds the largest that chance gives among so many columns."""
    z = np.abs(statistics.mean(0)) * math.sqrt(len(statistics))
    largest = np.argsort(-z)[:_MAX_NAMED_STATISTICS]
    return largest[z[largest] > math.sqrt(2 * math.log(len(z))) + 1]


def _resampled(
    points: Float[np.ndarray, "neurons features"],
    rows: Int[np.ndarray, " rows"],
    importance: Float[np.ndarray, " neurons"],
    times: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "resampled features"]:
    return points[rng.choice(rows, times * len(rows), p=importance[rows] / importance[rows].sum())]


def _inputs(neurons: Neurons) -> Float[np.ndarray, "neurons features"]:
    """The critic sees each value and its magnitude, roughly standardised for a normal variable."""
    values = np.hstack([neurons.weights, neurons.residuals]).clip(-_MAX_INPUT, _MAX_INPUT)
    return np.hstack([values, 1.5 * np.abs(values) - 1.2])
