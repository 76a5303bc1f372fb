"""A small classifier whose logit estimates log(network's density / fit's density).

It is written in NumPy because it trains in less time than JAX would take to start and compile.
"""

import itertools

import numpy as np

from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles

_WIDTH = 48
_BATCH = 128  # of each class
_RATE = 5e-3
_DECAY = 0.05
_CHECK_EVERY = 10
_PATIENCE = 12  # checks
_MOST_STEPS = 1200


class Critic:
    """Two hidden ReLU layers. The last layer starts at 0, which stands for no difference."""

    def __init__(self, layers: list[Singles]) -> None:
        self._layers = layers  # matrices and biases in turn

    def __call__(self, points: Singles) -> Singles:
        return _activities(self._layers, points)[-1][:, 0]


def trained_critic(
    training: tuple[Singles, Singles], validation: tuple[Singles, Singles], rng: np.random.Generator
) -> Critic:
    """Adam on the logistic loss, kept at its best on `validation`. Pairs are (network, fit)."""
    layers = []
    for before, after in itertools.pairwise((training[0].shape[1], _WIDTH, _WIDTH, 1)):
        matrix = rng.standard_normal((before, after)) * (after > 1) / np.sqrt(before)
        layers += [singles(matrix), np.zeros(after, np.float32)]
    first, second = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    labels = singles(np.repeat([1, 0], _BATCH))[:, None]
    smooth, best, least, waited = layers, Critic(layers), _loss(Critic(layers), validation), 0
    for step in range(1, _MOST_STEPS + 1):
        batch = np.vstack([part[rng.integers(len(part), size=_BATCH)] for part in training])
        gradients = _gradients(layers, batch, labels)
        first = [0.9 * old + 0.1 * new for old, new in zip(first, gradients, strict=True)]
        second = [0.99 * old + 0.01 * new**2 for old, new in zip(second, gradients, strict=True)]
        rate = _RATE * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        layers = [
            (1 - _RATE * _DECAY) * layer - rate * mean / (np.sqrt(square) + 1e-8)
            for layer, mean, square in zip(layers, first, second, strict=True)
        ]
        smooth = [0.9 * old + 0.1 * new for old, new in zip(smooth, layers, strict=True)]
        if step % _CHECK_EVERY == 0:
            if (loss := _loss(Critic(smooth), validation)) < least:
                best, least, waited = Critic(smooth), loss, 0
            elif (waited := waited + 1) == _PATIENCE:
                break
    return best


def _activities(layers: list[Singles], points: Singles) -> list[Singles]:
    activities = [points]
    for index in range(0, len(layers), 2):
        drive = activities[-1] @ layers[index] + layers[index + 1]
        activities.append(drive if index == len(layers) - 2 else drive * (drive > 0))
    return activities


def _gradients(layers: list[Singles], points: Singles, labels: Singles) -> list[Singles]:
    *activities, logits = _activities(layers, points)
    error = ((1 + np.tanh(logits / 2)) / 2 - labels) / len(points)
    gradients: list[Singles] = []
    for matrix, activity in zip(layers[-2::-2], activities[::-1], strict=True):
        gradients = [activity.T @ error, error.sum(0), *gradients]
        error = np.dot(error, matrix.T) * (activity > 0)
    return gradients


def _loss(critic: Critic, pair: tuple[Singles, Singles]) -> float:
    return float(np.logaddexp(0, -critic(pair[0])).mean() + np.logaddexp(0, critic(pair[1])).mean())
