"""Training any network on its trials."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.types import PyTree, UserModel
from maxent_ppl.tasks.trials import Trials

from ..leaves import named_leaves
from ..live.wrap import as_network
from ..network import Network
from ..objective import Arrays, Objective, floating
from . import optimizers
from .loop import (
    DIVERGENCE_FACTOR,
    MAX_STEPS_PER_CALL,
    Checkpoint,
    TrainState,
    divergence_error,
    take_steps,
)
from .result import TrainedNetwork

# Ctrl-C takes effect only between compiled calls. A call grows by this factor while it is quick.
_QUICK_CALL_SECONDS, _CALL_GROWTH = 0.2, 4


class _NoisyLoss(NamedTuple):
    """The loss on all the trials, with the network's own noise drawn afresh at each step."""

    objective: Objective
    key: PRNGKeyArray

    def value(self, weights: Arrays, step: Int[Array, ""]) -> Float[Array, ""]:
        return self._at(step).loss(weights)

    def value_and_gradient(
        self, weights: Arrays, step: Int[Array, ""]
    ) -> tuple[Float[Array, ""], Arrays]:
        return self._at(step).loss_and_gradient(weights)

    def _at(self, step: Int[Array, ""]) -> Objective:
        key = jax.random.fold_in(self.key, step)
        keys = jax.random.bits(key, self.objective.keys.shape, jnp.uint32)
        return replace(self.objective, keys=keys)


def train_on_trials(
    model: UserModel,
    trials: Trials | None,
    *,
    seed: int,
    steps: int,
    tolerance: float,
    learning_rate: float | None,
    optimizer: optax.GradientTransformation | None,
    callback: Callable[[float], object] | None,
    progress: bool,
) -> UserModel:
    """A trained copy of the model. `train` describes the arguments."""
    if checks.scalar(tolerance, "tolerance") != 0:
        tolerance = checks.positive(tolerance, "tolerance")
    network = as_network(model)
    trials = network.default_trials(trials, seed)
    if isinstance(network, TrainedNetwork):  # its record would be of another training
        w, I, H = network.output_weights, network.input_weights, network.context_weights
        network = Network(w, I, context_weights=H, activation=network.activation)
    trials.loss(outputs := network.run(trials, seed))  # these raise if the shapes do not match
    silent_loss = trials.loss(np.zeros_like(outputs))
    goal = float(np.float32(tolerance * silent_loss))
    loss = _NoisyLoss(Objective.of(network, trials), seeds.jax_key(seed, "training noise"))
    initial = floating(named_leaves(loss.objective.own))

    with jax.enable_x64(False), progress_bar(steps, "Training", " steps", progress) as bar:
        rule, optimizer_state = _initialised(initial, learning_rate, optimizer)
        state = jax.device_put(TrainState.initial(initial, optimizer_state))
        state, losses = take_steps(rule, loss, state, 1, target_loss=goal)
        _require_gradient(state.checkpoint)
        ceiling, per_call = DIVERGENCE_FACTOR * max(losses[0], silent_loss), 1
        while True:
            taken = int(state.step) - 1  # to reach the last weights whose loss is known
            if not np.max(losses) < ceiling:
                raise divergence_error(taken, learning_rate=learning_rate, optimizer=optimizer)
            if callback:
                for value in losses:
                    callback(value)
            if taken == steps or losses[-1] < goal:
                break
            started, count = time.monotonic(), min(per_call, steps - taken)
            state, losses = take_steps(rule, loss, state, count, target_loss=goal)
            if time.monotonic() - started < _QUICK_CALL_SECONDS:
                per_call = min(_CALL_GROWTH * per_call, MAX_STEPS_PER_CALL)
            bar.set_postfix(loss=f"{losses[-1]:.2g}", refresh=False)
            bar.update(len(losses))
    if tolerance and not losses[-1] < goal:
        warn(
            f"Training stopped short: after {steps:,} steps the loss is "
            f"{state.checkpoint.loss / silent_loss:.2g} of that of no output, not below "
            f"{tolerance:g}. Raise steps or tolerance, or change the learning rate."
        )
    updated = _updated(network.weights, initial, state.checkpoint.weights)
    trained = network.with_weights(named_leaves(network.weights) | updated)
    return trained if model is network else trained.as_given()


def _initialised(
    weights: Arrays, learning_rate: float | None, optimizer: optax.GradientTransformation | None
) -> optimizers.Initialised:
    if optimizer is not None:
        return optimizer, optimizer.init(weights)
    if learning_rate is not None:
        return optimizers.gradient_descent(weights, learning_rate)
    return optimizers.scaled_adam(weights)


def _updated(weights: PyTree, start: Arrays, end: Arrays) -> Arrays:
    """The trained arrays. A float64 weight that the optimiser left alone keeps all its digits."""
    own = named_leaves(weights)
    return {n: np.where(start[n] == np.asarray(a), own[n], np.asarray(a)) for n, a in end.items()}


def _require_gradient(start: Checkpoint) -> None:
    gradient = np.concatenate([np.ravel(part) for part in start.gradient.values()])
    if not (np.isfinite(start.loss) and np.isfinite(gradient).all()):
        raise InputError(
            "The network's loss or its gradient is not finite before the first step. Check the "
            "scale of the weights and the inputs."
        )
    if start.loss and not gradient.any():
        raise InputError(
            "The network has no gradient. Start from random weights, and replace steps, argmax "
            "and detached tensors by smooth functions."
        )
