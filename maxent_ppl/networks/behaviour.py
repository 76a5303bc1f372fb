"""What a network's code does, as a few numbers that stand in for the code itself."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.conversions import unshared
from maxent_ppl.tasks.trials import Trials

from .base import Function
from .interface import AnyNetwork
from .leaves import named_leaves, with_leaves

WeightFunctions = Mapping[str, Callable[[Any], Any]]

_BATCH = 32  # trials that are run at once
_MOST_TRIALS = 1024  # that are run at the network's own weights
_PROJECTIONS = 3  # random directions onto which each trial's values are projected
# Each pair multiplies the own weights and noise of their size. Small weights are among them since
# a chaotic network is repeatable only there.
_MIXTURES = ((1.0, 0.3), (0.0, 1.0), (0.0, 0.3))
_ZERO_ARRAY_SCALE = 0.1  # of the noise for an array that is all 0, as biases often are
_JITTER = 1e-6  # a relative change of the weights that acts like another machine's rounding
_JITTER_MARGIN = 10
_RELATIVE_TOLERANCE = 1e-5


class Behaviour(NamedTuple):
    """Measurements of some code, each with the amount by which rounding may move it."""

    values: Floats
    tolerances: Floats

    def agrees_with(self, other: "Behaviour", slack: float = 1.0) -> bool:
        """Whether both could come from the same code. `slack` multiplies the tolerances."""
        if self.values.shape != other.values.shape:
            return False
        allowed = slack * np.maximum(self.tolerances, other.tolerances)
        return bool((np.abs(self.values - other.values) <= allowed).all())


def output_behaviour(network: AnyNetwork, trials: Trials) -> Behaviour:
    """The outputs at the network's own weights and at others, under one fixed draw of its noise."""
    return _measured(network.functions_for(trials)[0], network.weights, trials.inputs)


def whole_behaviour(network: AnyNetwork, trials: Trials) -> Behaviour:
    """The outputs as in `output_behaviour`, and also their gradient and the neurons' activity."""
    function, activity = network.functions_for(trials)
    weights, inputs = network.weights, trials.inputs
    parts = [_measured(function, weights, inputs)]
    few = inputs[_rows(inputs, _BATCH)]
    parts.append(_measured(partial(_gradient, function), weights, few))
    if activity is not None:
        parts.append(_measured(activity, weights, few))
    return joined(parts)


def function_behaviour(functions: WeightFunctions, weights: Any) -> Behaviour:
    """The values of functions of the weights, in the order of their names."""

    def evaluated(function: Callable[[Any], Any], weights: Any) -> Floats:
        return np.asarray(function(jax.tree.map(jnp.asarray, weights)), float).reshape(1, -1)

    return joined(
        [
            part
            for name in sorted(functions)
            for part in _at_each_point(partial(evaluated, functions[name]), weights)
        ]
    )


def joined(parts: list[Behaviour]) -> Behaviour:
    return Behaviour(*np.hstack([np.zeros((2, 0)), *map(np.array, parts)]))


def _measured(function: Function, weights: Any, inputs: Floats) -> Behaviour:
    dtype = max(named_leaves(weights).values(), key=np.size).dtype
    compiled, key = jax.jit(function), seeds.jax_key(0, "behaviour")

    def run(rows: Any, weights: Any) -> Floats:
        with jax.enable_x64(bool(dtype == np.float64)):
            values = compiled(unshared(weights), inputs[rows].astype(dtype), key)
        return np.asarray(values, float).reshape(len(values), -1)

    first, many = _rows(inputs, _BATCH), _rows(inputs, _MOST_TRIALS)
    parts = list(_at_each_point(partial(run, first), weights))
    if len(many) > len(first):  # in batches of one shape, so that nothing is compiled again
        batches = np.resize(many, (-(-len(many) // len(first)), len(first)))
        parts += [_at(partial(run, rows), weights) for rows in batches]
    return joined(parts)


def _gradient(function: Function, weights: Any, inputs: Any, key: Any) -> Any:
    """That of a random sum of the outputs, as one row. A surrogate gradient shows only here."""

    def total(weights: Any) -> Any:
        outputs = function(weights, inputs, key)
        return jnp.sum(outputs * _directions(outputs.size)[:, 0].reshape(outputs.shape))

    leaves = jax.tree.leaves(jax.grad(total)(weights))
    return jnp.concatenate([leaf.ravel() for leaf in leaves])[None]


def _rows(inputs: Floats, count: int) -> Any:
    """At most `count` trials from all over, with those that have the most extreme inputs."""
    if len(inputs) <= count:
        return np.arange(len(inputs))
    extremes = np.array([inputs.argmin(), inputs.argmax()]) // inputs[0].size
    return np.append(np.linspace(0, len(inputs) - 1, count - len(extremes)).astype(int), extremes)


def _at_each_point(run: Callable[[Any], Floats], weights: Any) -> Iterator[Behaviour]:
    yield _at(run, weights)
    for index, (own, noise) in enumerate(_MIXTURES):
        with suppress(_FailsThere):
            yield _at(partial(_tried, run), _mixed(weights, own, noise, index))


class _FailsThere(Exception):
    """Code may well refuse weights that it never meets, such as a negative variance."""


def _tried(run: Callable[[Any], Floats], weights: Any) -> Floats:
    try:
        return run(weights)
    except Exception as error:
        if limits.ran_out_of_memory(error):
            raise
        raise _FailsThere from error


def _at(run: Callable[[Any], Floats], weights: Any) -> Behaviour:
    """Each row of values gets a tolerance from its size, and from its response to rounding."""
    jittered = _mixed(weights, 1.0, _JITTER, len(_MIXTURES))
    values, moved = (np.nan_to_num(run(one), posinf=0, neginf=0) for one in (weights, jittered))
    tolerances = _RELATIVE_TOLERANCE * _rms(values) + _JITTER_MARGIN * _rms(moved - values)
    projected = values @ _directions(values.shape[1])
    return Behaviour(projected.ravel(), np.repeat(tolerances, _PROJECTIONS))


def _mixed(weights: Any, own: float, noise: float, index: int) -> Any:
    rng, mixed = seeds.generator(0, "behaviour weights", index), {}
    # Arrays are taken in the order of their values, since Keras names each instance's anew.
    for name, array in sorted(named_leaves(weights).items(), key=lambda item: item[1].tobytes()):
        scale = np.sqrt(np.mean(np.square(array, dtype=float))) if array.any() else None
        change = noise * (scale or _ZERO_ARRAY_SCALE) * rng.standard_normal(array.shape)
        mixed[name] = np.asarray(own * array + change, array.dtype)
    return with_leaves(weights, mixed)


def _directions(size: int) -> Floats:
    directions = seeds.generator(0, "behaviour directions").standard_normal((size, _PROJECTIONS))
    return (directions / np.linalg.norm(directions, axis=0)).astype(np.float32)


def _rms(rows: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.sqrt(np.mean(rows**2, axis=1))
