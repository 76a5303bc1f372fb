"""A lower bound on KL(network's neurons ‖ fit), by Donsker and Varadhan's inequality.

For any function T, the divergence is at least E_network[T] - log E_fit[exp T]. Each neuron is
scored by a critic that never saw it.
"""

import math
from typing import NamedTuple

import numpy as np

from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles
from maxent_ppl.support.checks import Floats

from .critic import Classes, train_critic
from .reference import Neurons, tilt_toward, tilted

FOLDS = 5
_MOST_NAMED = 12
_LIMITS = -2.5, 6.0


class Extra(NamedTuple):
    """The bound in nats a neuron, and its 95% interval. None of them is below 0."""

    value: float
    lower: float
    upper: float


def extra_information(own: Neurons, drawn: Neurons, rng: np.random.Generator) -> Extra:
    """T has two parts: a few named statistics that stand out, and a classifier for the rest.

    The first needs far fewer neurons to find a simple departure.
    """
    observed, expected, count = own.statistics, drawn.statistics, len(drawn.shares)
    centre, spread = singles(drawn.shares / count) @ expected, expected.std(0) + 1e-12
    observed, expected = (observed - centre) / spread, (expected - centre) / spread
    training, validation, testing = np.split(np.arange(count), [count // 2, count * 5 // 8])
    own_points, points = _inputs(own), _inputs(drawn)
    shares = drawn.shares[testing] / drawn.shares[testing].sum()
    folds, scores = np.array_split(np.arange(len(observed)), FOLDS), []
    influence = np.zeros(len(testing))
    for index, fold in enumerate(folds):
        others = folds[index + 1 :] + folds[:index]
        seen = observed[np.concatenate(others)]
        chosen = _standing_out(seen)
        tilt = tilt_toward(seen[:, chosen], expected[training][:, chosen], drawn.shares[training])
        named = expected[:, chosen] @ tilt
        offset = math.log(
            np.average(np.exp(named[training], dtype=float), None, drawn.shares[training])
        )
        rest = tilted(drawn.shares, named := named - offset)
        critic = train_critic(
            Classes(
                own_points[np.concatenate(others[1:])], _resampled(points, training, rest, 4, rng)
            ),
            Classes(own_points[others[0]], _resampled(points, validation, rest, 1, rng)),
            rng,
        )
        values = _limited(observed[fold][:, chosen] @ tilt - offset + critic(own_points[fold]))
        ratios = np.exp(_limited(named[testing] + critic(points[testing])))
        # As if one more neuron of the fit had been drawn, where T is highest.
        mean = shares @ ratios + max(math.exp(values.max()) - shares @ ratios, 0) / len(testing)
        scores.append(values - math.log(mean))
        influence += shares * (ratios - shares @ ratios) / mean / FOLDS
    values = np.concatenate(scores).astype(float)
    # Folds train each other's critics, which can at most double the variance of their mean.
    error = math.sqrt(2 * values.var() / len(values) + np.sum(influence**2))
    return Extra(*(max(float(values.mean()) + z * error, 0.0) for z in (0, -1.96, 1.96)))


def _limited(values: Singles) -> Floats:
    """Below, one odd neuron would sway the mean of T; above, one unseen one that of exp T."""
    return values.astype(float).clip(*_LIMITS)


def _standing_out(statistics: Singles) -> np.ndarray:
    """The columns whose means are further from 0 than the largest of so many is by chance."""
    z = np.abs(statistics.mean(0)) * math.sqrt(len(statistics))
    largest = np.argsort(-z)[:_MOST_NAMED]
    return largest[z[largest] > math.sqrt(2 * math.log(len(z))) + 1]


def _resampled(
    points: Singles, rows: np.ndarray, shares: Floats, times: int, rng: np.random.Generator
) -> Singles:
    return points[rng.choice(rows, times * len(rows), p=shares[rows] / shares[rows].sum())]


def _inputs(neurons: Neurons) -> Singles:
    values = np.hstack([neurons.weights, neurons.surprises]).clip(-8, 8)
    return np.hstack([values, 1.5 * np.abs(values) - 1.2])
