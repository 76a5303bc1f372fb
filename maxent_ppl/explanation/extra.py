"""A lower bound on KL(network's neurons ‖ fit), by Donsker and Varadhan's inequality.

For any function T, the divergence is at least E_network[T] - log E_fit[exp T]. Each neuron is
scored by a critic that never saw it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..nonlinear.blocks import Singles
from .critic import trained_critic
from .reference import Neurons

FOLDS = 5


class Extra(NamedTuple):
    """The bound in nats a neuron, and its 95% interval. None of them is below 0."""

    value: float
    lower: float
    upper: float


def extra_information(own: Neurons, drawn: Neurons, rng: np.random.Generator) -> Extra:
    weights, points = drawn.shares, _inputs(drawn)
    training, validation, testing = np.split(
        np.arange(len(points)), [len(points) // 2, len(points) * 5 // 8]
    )

    def resampled(rows: np.ndarray, count: int) -> Singles:
        return points[rng.choice(rows, count, p=weights[rows] / weights[rows].sum())]

    fit_training, fit_validation = (
        resampled(training, 4 * len(training)),
        resampled(validation, 2048),
    )
    folds, shares = np.array_split(_inputs(own), FOLDS), weights[testing] / weights[testing].sum()
    scores, influence = [], np.zeros(len(testing))
    for index, fold in enumerate(folds):
        watched, *others = folds[index + 1 :] + folds[:index]
        critic = trained_critic((np.vstack(others), fit_training), (watched, fit_validation), rng)
        ratios = np.exp(critic(points[testing]), dtype=float)
        # As if one more neuron of the fit had been drawn, where the critic is highest.
        mean = shares @ ratios + math.expm1(max(critic(fold).max(), 0)) / len(testing)
        scores.append(critic(fold) - math.log(mean))
        influence += shares * (ratios - shares @ ratios) / mean / FOLDS
    values = np.concatenate(scores).astype(float)
    # Folds train each other's critics, which can at most double the variance of their mean.
    error = math.sqrt(2 * values.var() / len(values) + np.sum(influence**2))
    return Extra(*(max(float(values.mean()) + z * error, 0.0) for z in (0, -1.96, 1.96)))


def _inputs(neurons: Neurons) -> Singles:
    values = np.hstack([neurons.weights, neurons.surprises]).clip(-8, 8)
    return np.hstack([values, 1.5 * np.abs(values) - 1.2])
