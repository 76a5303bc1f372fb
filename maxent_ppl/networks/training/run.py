"""Training the paper's network: when to enlarge the training set, and when to stop."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from tqdm import tqdm

from maxent_ppl.support import seeds

from . import optimizers
from .loop import DIVERGENCE_FACTOR, TrainState, divergence_error, take_steps
from .loss import BLOCK, TrainingSet, Weights, loss, loss_and_gradient
from .stimuli import fresh_error, in_blocks, spread_stimuli, target_power

INITIAL_STIMULI, MAX_STIMULI = 64, 16_384  # sizes of the training set
VALIDATION_STIMULI, TEST_STIMULI = 512, 4096  # drawn afresh each time
_VALIDATION_INTERVAL = 20  # steps
# An easy task meets the tolerance before its couplings have settled. So a run may stop within its
# first steps only if it meets a stricter one.
_EARLY_STEPS, _EARLY_STRICTNESS = 200, 10
_STOPPING_MARGIN = 5  # standard errors by which the error must be below the tolerance
_ACTIVATIONS_PER_CALL = 3e8  # Ctrl-C takes effect only between compiled calls


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TaskLoss:
    """The relative squared error on a training set, in the form that `take_steps` takes."""

    activation: str = field(metadata={"static": True})
    batch: TrainingSet

    def value(self, weights: Weights, step: Int[Array, ""]) -> Float[Array, ""]:
        return loss(self.activation, weights, self.batch)

    def value_and_gradient(
        self, weights: Weights, step: Int[Array, ""]
    ) -> tuple[Float[Array, ""], Weights]:
        return loss_and_gradient(self.activation, weights, self.batch)


def initial_weights(
    target: Float[np.ndarray, "contexts inputs"], neurons: int, variance: float, seed: int
) -> Weights:
    rng = seeds.generator(seed, "initial weights")
    shapes = (neurons,), (target.shape[1], neurons), (len(target), neurons)
    draws = [rng.normal(0, variance**0.5, shape).astype(np.float32) for shape in shapes]
    return Weights(*jax.device_put(draws))


class TaskTrainer:
    """Trains the paper's network, and doubles its training set whenever it overfits.

    Attributes:
        weights: The best weights among the steps between the last two validations.
        loss_curve: The training loss from the start up to those weights.
        stimuli, capacity: The present size of the training set, and the size to which it may grow.
    """

    def __init__(
        self,
        target: Float[np.ndarray, "contexts inputs"],
        weights: Weights,
        *,
        activation: str,
        seed: int,
        stimuli: int | None,
    ) -> None:
        self.weights, self.loss_curve = weights, list[float]()
        self.stimuli, self.capacity = stimuli or INITIAL_STIMULI, stimuli or MAX_STIMULI
        self._target, self._activation = target, activation
        rng = seeds.generator(seed, "training stimuli")
        pool = in_blocks(spread_stimuli(self.capacity, target.shape[1], rng))
        # A copy: JAX may hold a float64 conversion of the task's own array, and would reuse it.
        single = target.astype(np.float32)
        self._batch = TrainingSet(*jax.device_put((pool, 0, single, target_power(target))))
        self._fresh = seeds.generator(seed, "fresh stimuli")

    def error(self, count: int, margin: float = 0) -> float:
        """The error on `count` fresh stimuli, plus `margin` standard errors."""
        error, noise = fresh_error(self._activation, self.weights, self._target, count, self._fresh)
        return error + margin * noise

    def train(
        self,
        *,
        steps: int,
        tolerance: float,
        learning_rate: float | None,
        optimizer: optax.GradientTransformation | None,
        callback: Callable[[float], object] | None,
        bar: tqdm,
    ) -> None:
        """Train until the tolerance is met or the steps run out."""
        rule, optimizer_state = self._initialised(learning_rate, optimizer)
        state, losses = TrainState.initial(self.weights, optimizer_state), list[float]()
        while True:
            remaining = steps + 1 - len(losses)  # the loss after the last step counts too
            length = _VALIDATION_INTERVAL if remaining >= 2 * _VALIDATION_INTERVAL else remaining
            state, latest = self._advance(rule, state.without_best(), length, bar)
            losses += latest
            if not np.max(latest) < DIVERGENCE_FACTOR * max(losses[0], 1):
                taken = min(len(losses), steps)
                raise divergence_error(taken, learning_rate=learning_rate, optimizer=optimizer)
            self.weights, reported = state.checkpoint.weights, len(self.loss_curve)
            self.loss_curve = losses[: len(losses) - length + int(np.argmin(latest)) + 1]
            if callback:
                for value in self.loss_curve[reported:]:
                    callback(value)

            goal = tolerance / _EARLY_STRICTNESS if len(losses) < _EARLY_STEPS else tolerance
            error, training_loss = self.error(VALIDATION_STIMULI), self.loss_curve[-1]
            if length == remaining:
                return
            if error < goal and self.error(TEST_STIMULI, _STOPPING_MARGIN) < goal:
                return
            if error > 2 * training_loss and error - training_loss > goal / 2:
                self.stimuli = min(2 * self.stimuli, self.capacity)
            bar.set_postfix(error=f"{error:.2g}", stimuli=self.stimuli, refresh=False)

    def _initialised(
        self, learning_rate: float | None, optimizer: optax.GradientTransformation | None
    ) -> optimizers.Initialised:
        if optimizer is not None:
            return optimizer, optimizer.init(self.weights)
        if learning_rate is not None:
            return optimizers.gradient_descent(self.weights, learning_rate)
        return optimizers.barzilai_borwein(self.weights, self._batch.power)

    def _advance(
        self, optimizer: optax.GradientTransformation, state: TrainState, steps: int, bar: tqdm
    ) -> tuple[TrainState, list[float]]:
        """Take these steps on the present training set, in calls short enough to interrupt."""
        task_loss = TaskLoss(self._activation, self._batch._replace(blocks=self.stimuli // BLOCK))
        per_call = int(_ACTIVATIONS_PER_CALL / (self.stimuli * self.weights.H.size)) + 1
        losses: list[float] = []
        while len(losses) < steps:
            count = min(per_call, steps - len(losses))
            state, latest = take_steps(optimizer, task_loss, state, count, keep="best")
            losses += latest
            bar.update(len(latest))
        return state, losses
