"""One run of training: when to enlarge the training set, and when to stop."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import ConvergenceError

from .descent import Stretch, prepare
from .loss import BLOCK, Batch, Weights
from .stimuli import fresh_error, in_blocks, spread_stimuli, target_power

FIRST_STIMULI, MAX_STIMULI = 64, 16_384
GLANCE, TEST = 512, 4096  # fresh stimuli, to follow progress and to judge the result
_STRETCH = 20  # steps between glances
_AMBITIOUS_STEPS = 200  # an easy task meets the tolerance before its couplings have settled
_MARGIN = 5  # standard errors by which to beat the tolerance
_WORK_AT_ONCE = 3e8  # activations between looks at Ctrl-C
DIVERGED = 1e6  # times the first loss


def initial_weights(target: Floats, neurons: int, variance: float, seed: int) -> Weights:
    rng = seeds.generator(seed, "initial weights")
    shapes = (neurons,), (target.shape[1], neurons), (len(target), neurons)
    draws = [rng.normal(0, variance**0.5, shape).astype(np.float32) for shape in shapes]
    return Weights(*jax.device_put(draws))


class Run:
    """Training, as it goes.

    Attributes:
        weights: The best weights of the latest stretch of steps.
        loss_curve: The training loss from the start up to those weights.
        stimuli: The present size of the training set.
    """

    def __init__(
        self, target: Floats, weights: Weights, activation: str, seed: int, stimuli: int | None
    ) -> None:
        self.weights, self.loss_curve = weights, list[float]()
        self.stimuli, self.capacity = stimuli or FIRST_STIMULI, stimuli or MAX_STIMULI
        self._target, self._activation = target, activation
        rng = seeds.generator(seed, "training stimuli")
        pool = in_blocks(spread_stimuli(self.capacity, target.shape[1], rng))
        # A copy: JAX may hold a float64 conversion of the task's own array, and would reuse it.
        single = target.astype(np.float32)
        self._batch = Batch(*jax.device_put((pool, 0, single, target_power(target))))
        self._fresh = seeds.generator(seed, "fresh stimuli")

    def error(self, count: int, margin: float = 0) -> float:
        """The error on `count` fresh stimuli, plus `margin` standard errors."""
        error, noise = fresh_error(self._activation, self.weights, self._target, count, self._fresh)
        return error + margin * noise

    def descend(
        self,
        steps: int,
        tolerance: float,
        learning_rate: float | None,
        optimizer: Any,
        bar: tqdm,
        callback: Callable[[float], Any] | None = None,
    ) -> None:
        """Train until the tolerance is met or the steps run out."""
        advance, state = prepare(self.weights, learning_rate, optimizer)
        weights, losses = self.weights, list[float]()
        while True:
            left = steps + 1 - len(losses)  # the loss after the last step counts too
            length = _STRETCH if left >= 2 * _STRETCH else left
            stretch = Stretch.starting(weights, state)
            batch = self._batch._replace(blocks=self.stimuli // BLOCK)
            at_once = int(_WORK_AT_ONCE / (self.stimuli * weights.H.size)) + 1
            for start in range(0, length, at_once):
                stop = min(start + at_once, length)
                stretch = advance(self._activation, stretch, batch, start, stop)
                losses += np.asarray(stretch.losses)[start:stop].tolist()
                bar.update(stop - start)
            if not np.max(losses[-length:]) < DIVERGED * max(losses[0], 1):
                raise divergence(min(len(losses), steps), learning_rate, optimizer)
            weights, state, self.weights = stretch.weights, stretch.state, stretch.best
            reported = len(self.loss_curve)
            self.loss_curve = losses[: len(losses) - length + int(np.argmin(losses[-length:])) + 1]
            if callback:
                for value in self.loss_curve[reported:]:
                    callback(value)

            goal = tolerance / 10 if len(losses) < _AMBITIOUS_STEPS else tolerance
            error, loss = self.error(GLANCE), self.loss_curve[-1]
            if length == left or (error < goal and self.error(TEST, _MARGIN) < goal):
                return
            if error > 2 * loss and error - loss > goal / 2:
                self.stimuli = min(2 * self.stimuli, self.capacity)
            bar.set_postfix(error=f"{error:.2g}", stimuli=self.stimuli, refresh=False)


def divergence(steps: int, learning_rate: float | None, optimizer: Any) -> ConvergenceError:
    if optimizer is not None:
        remedy = "Lower the optimizer's learning rate."
    elif learning_rate is not None:
        remedy = "Lower learning_rate, or leave it out so that the steps size themselves."
    else:
        remedy = "Give a small learning_rate, or bring the targets and the weights nearer 1."
    return ConvergenceError(f"Training diverged within {steps:,} steps. {remedy}")
