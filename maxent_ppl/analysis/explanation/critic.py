"""A small classifier whose logit estimates log(the network's density / the fit's density)."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from maxent_ppl.networks.training.loop import TrainState, take_steps
from maxent_ppl.support.types import AnyArray, PyTree

_HIDDEN_UNITS = 48
_BATCH_SIZE = 128  # points of each class
_VALIDATION_INTERVAL = 10  # steps
_PATIENCE = 12  # validations without improvement, after which training stops
_MAX_STEPS = 1200
_AVERAGING_RATE = 0.1  # of the weights' exponential moving average, which is what is validated


class Critic(NamedTuple):
    """A perceptron with two hidden ReLU layers. It computes in NumPy or JAX, like its arrays."""

    matrices: list[Float[AnyArray, "inputs outputs"]]
    biases: list[Float[AnyArray, " outputs"]]

    def __call__(self, points: PyTree) -> PyTree:
        """The logit of each row of `points`."""
        for matrix, bias in zip(self.matrices[:-1], self.biases[:-1], strict=True):
            points = points @ matrix + bias
            points = points * (points > 0)
        return (points @ self.matrices[-1] + self.biases[-1])[:, 0]


class Classes(NamedTuple):
    """The points that the critic must tell apart: the network's neurons and the fit's."""

    network: Float[np.ndarray, "network_neurons features"]
    fit: Float[np.ndarray, "fit_neurons features"]


class _LogisticLoss(NamedTuple):
    """In each minibatch, the network's neurons come first and then as many of the fit's."""

    minibatches: Float[np.ndarray, "steps points features"]

    def value(self, critic: Critic, step: Int[Array, ""]) -> Float[Array, ""]:
        logits = critic(self.minibatches[step % len(self.minibatches)])
        return optax.sigmoid_binary_cross_entropy(logits, np.repeat([1, 0], _BATCH_SIZE)).mean()

    def value_and_gradient(
        self, critic: Critic, step: Int[Array, ""]
    ) -> tuple[Float[Array, ""], Critic]:
        return jax.value_and_grad(self.value)(critic, step)


def _update_average(updates: PyTree, average: PyTree, params: PyTree = None) -> PyTree:
    latest = optax.apply_updates(params, updates)
    return updates, optax.incremental_update(latest, average, _AVERAGING_RATE)


_OPTIMIZER = optax.named_chain(
    ("adam", optax.adamw(learning_rate=5e-3, b2=0.99, weight_decay=0.05)),
    ("average", optax.GradientTransformation(lambda weights: weights, _update_average)),
)


def train_critic(training: Classes, validation: Classes, rng: np.random.Generator) -> Critic:
    """Minimise the logistic loss by AdamW, and return the critic that did best on `validation`."""
    best = _initial_critic(training.network.shape[1], rng)
    best_loss, waited = _validation_loss(best, validation), 0
    with jax.enable_x64(False):
        state: PyTree = jax.device_put(TrainState.initial(best, _OPTIMIZER.init(best)))
        for _ in range(_MAX_STEPS // _VALIDATION_INTERVAL):
            minibatches = np.stack([_minibatch(training, rng) for _ in range(_VALIDATION_INTERVAL)])
            state, _ = take_steps(_OPTIMIZER, _LogisticLoss(minibatches), state, len(minibatches))
            critic = jax.device_get(state.optimizer_state["average"])
            if (loss := _validation_loss(critic, validation)) < best_loss:
                best, best_loss, waited = critic, loss, 0
            elif (waited := waited + 1) == _PATIENCE:
                break
    return best


def _initial_critic(features: int, rng: np.random.Generator) -> Critic:
    """Its last layer is 0, so that it starts by finding no difference between the classes."""
    shapes = list(itertools.pairwise((features, _HIDDEN_UNITS, _HIDDEN_UNITS, 1)))
    matrices = [rng.standard_normal(shape) / np.sqrt(shape[0]) for shape in shapes]
    matrices[-1][:] = 0
    biases = [np.zeros(outputs, np.float32) for _, outputs in shapes]
    return Critic([matrix.astype(np.float32) for matrix in matrices], [*biases])


def _minibatch(classes: Classes, rng: np.random.Generator) -> Float[np.ndarray, "points features"]:
    return np.vstack([points[rng.integers(len(points), size=_BATCH_SIZE)] for points in classes])


def _validation_loss(critic: Critic, classes: Classes) -> float:
    network, fit = critic(classes.network), critic(classes.fit)
    return float(np.logaddexp(0, -network).mean() + np.logaddexp(0, fit).mean())
