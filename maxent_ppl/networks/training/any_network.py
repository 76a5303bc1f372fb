"""Training any network on its trials, with an Optax optimiser."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.tasks.trials import Trials

from ..leaves import named_leaves
from ..live.wrap import as_network
from ..network import Network
from ..objective import Arrays, Objective, floating
from .result import TrainedNetwork
from .run import DIVERGED, divergence

_LONGEST_STRETCH = 1024
_STRETCH_SECONDS = 0.2  # between looks at Ctrl-C
_ADAM_RATE = 0.02  # of an array's initial scale


class Progress(NamedTuple):
    """The weights after `step` steps, with their loss and its gradient."""

    arrays: Arrays
    state: Any
    step: Any
    loss: Any
    gradient: Arrays


def train_network(
    model: Any,
    trials: Trials | None,
    seed: int,
    steps: int,
    tolerance: float,
    learning_rate: float | None,
    optimizer: Any,
    callback: Callable[[float], Any] | None,
    progress: bool,
) -> Any:
    """`train` describes the arguments."""
    if checks.scalar(tolerance, "tolerance") != 0:
        tolerance = checks.positive(tolerance, "tolerance")
    network = as_network(model)
    trials = network.default_trials(trials, seed)
    if isinstance(network, TrainedNetwork):  # its record would be of another training
        w, I, H = network.output_weights, network.input_weights, network.context_weights
        network = Network(w, I, context_weights=H, activation=network.activation)
    trials.loss(outputs := network.run(trials, seed))  # these name what does not fit
    silence = trials.loss(np.zeros_like(outputs))
    objective, goal = Objective.of(network, trials), np.float32(tolerance * silence)
    arrays = floating(named_leaves(objective.own))
    key = seeds.jax_key(seed, "training noise")

    with jax.enable_x64(False), progress_bar(steps, "Training", " steps", progress) as bar:
        rule, state = _prepared(arrays, learning_rate, optimizer)
        now = Progress(arrays, state, np.int32(0), *_first_gradient(objective, arrays, key))
        _require_gradient(now)
        ceiling, length, losses = DIVERGED * max(float(now.loss), silence), 1, [float(now.loss)]
        while True:
            if not np.max(losses) < ceiling:
                raise divergence(int(now.step), learning_rate, optimizer)
            if callback:
                for loss in losses:
                    callback(loss)
            if now.step == steps or now.loss < goal:
                break
            started, before = time.monotonic(), int(now.step)
            now, stretch = _advance(rule, objective, now, key, min(before + length, steps), goal)
            losses = np.asarray(stretch)[: int(now.step) - before].tolist()
            quick = time.monotonic() - started < _STRETCH_SECONDS
            length = min(4 * length, _LONGEST_STRETCH) if quick else length
            bar.set_postfix(loss=f"{losses[-1]:.2g}", refresh=False)
            bar.update(len(losses))
    if tolerance and not now.loss < goal:
        warn(
            f"Training stopped short: after {steps:,} steps the loss is {now.loss / silence:.2g} "
            f"of that of no output, not below {tolerance:g}. Raise steps or tolerance, or change "
            "the learning rate."
        )
    moved = _moved(network.weights, arrays, now.arrays)
    trained = network.with_weights(named_leaves(network.weights) | moved)
    return trained if model is network else trained.as_given()


def _moved(weights: Any, start: Arrays, end: Arrays) -> Arrays:
    """A float64 weight that the optimiser left alone keeps all its digits."""
    own = named_leaves(weights)
    return {n: np.where(start[n] == np.asarray(a), own[n], np.asarray(a)) for n, a in end.items()}


class Rates(NamedTuple):
    """The state of our own optimisers holds their rates, so that those are not compiled in."""

    rates: Arrays
    inner: Any


def _with_rates(direction: optax.GradientTransformation) -> optax.GradientTransformation:
    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Any, Rates]:
        steps, inner = direction.update(gradient, state.inner)
        return jax.tree.map(lambda a, b: -a * b, steps, state.rates), Rates(state.rates, inner)

    return optax.GradientTransformation(direction.init, update)


_DESCENT, _ADAM = _with_rates(optax.identity()), _with_rates(optax.scale_by_adam())


def _prepared(arrays: Arrays, learning_rate: float | None, optimizer: Any) -> tuple[Any, Any]:
    """The optimiser and its first state."""
    if optimizer is not None:
        return optimizer, optimizer.init(arrays)
    if learning_rate is not None:
        rates = dict.fromkeys(arrays, np.float32(learning_rate))
        return _DESCENT, Rates(rates, _DESCENT.init(arrays))
    scales = {name: float(np.sqrt(np.mean(array**2))) for name, array in arrays.items()}
    least = min(filter(None, scales.values()), default=1.0)
    rates = {name: np.float32(_ADAM_RATE * (scale or least)) for name, scale in scales.items()}
    return _ADAM, Rates(rates, _ADAM.init(arrays))


def _with_fresh_noise(objective: Objective, key: jax.Array, step: Any) -> Objective:
    keys = jax.random.bits(jax.random.fold_in(key, step), objective.keys.shape, jnp.uint32)
    return replace(objective, keys=keys)


@jax.jit
def _first_gradient(objective: Objective, arrays: Arrays, key: jax.Array) -> tuple[Any, Arrays]:
    return _with_fresh_noise(objective, key, 0).loss_and_gradient(arrays)


def _require_gradient(start: Progress) -> None:
    slopes = np.concatenate([np.ravel(slope) for slope in start.gradient.values()])
    if not (np.isfinite(start.loss) and np.isfinite(slopes).all()):
        raise InputError(
            "The network's loss or its gradient is not finite before the first step. Check the "
            "scale of the weights and the inputs."
        )
    if start.loss and not slopes.any():
        raise InputError(
            "The network has no gradient. Start from random weights, and replace steps, argmax "
            "and detached tensors by smooth functions."
        )


@partial(jax.jit, static_argnums=0)
def _advance(
    optimizer: Any, objective: Objective, start: Progress, key: jax.Array, stop: Any, goal: Any
) -> tuple[Progress, jax.Array]:
    """Steps until `stop` or the `goal`, and the loss after each."""
    update = optax.with_extra_args_support(optimizer).update

    def step(carried: tuple[Progress, jax.Array]) -> tuple[Progress, jax.Array]:
        now, losses = carried
        searched = _with_fresh_noise(objective, key, now.step).loss  # for line searches
        extra = {"value": now.loss, "grad": now.gradient, "value_fn": searched}
        updates, state = update(now.gradient, now.state, now.arrays, **extra)
        arrays = optax.apply_updates(now.arrays, updates)
        loss, gradient = _with_fresh_noise(objective, key, now.step + 1).loss_and_gradient(arrays)
        losses = losses.at[now.step - start.step].set(loss)
        return Progress(arrays, state, now.step + 1, loss, gradient), losses

    def unfinished(carried: tuple[Progress, jax.Array]) -> jax.Array:
        return (carried[0].step < stop) & (carried[0].loss >= goal)

    return jax.lax.while_loop(unfinished, step, (start, jnp.zeros(_LONGEST_STRETCH, jnp.float32)))
