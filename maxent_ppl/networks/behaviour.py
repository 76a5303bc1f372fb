"""Fingerprint a network's code by what it computes, since a saved file cannot hold the code."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.types import AnyArray, Ints, PyTree
from maxent_ppl.tasks.trials import Trials

from .base import Function
from .interface import AnyNetwork
from .leaves import named_leaves, with_leaves

WeightFunctions = Mapping[str, Callable[[PyTree], ArrayLike]]

_BATCH_SIZE = 32  # trials that are run at once
_MAX_TRIALS = 1024  # the most trials that are run at the network's own weights
_PROJECTIONS = 3  # random directions onto which each trial's values are projected
# Besides the network's own weights, the code is run at ``a × weights + b × noise`` for each pair
# (a, b), where the noise has the size of the weights. Small weights are included because a chaotic
# network is reproducible only there.
_MIXTURES = ((1.0, 0.3), (0.0, 1.0), (0.0, 0.3))
_ZERO_ARRAY_SCALE = 0.1  # the size of the noise for an array of zeros, as biases often are
_JITTER = 1e-6  # a relative change of the weights that acts like another machine's rounding
_JITTER_MARGIN = 10
_RELATIVE_TOLERANCE = 1e-5


class Behaviour(NamedTuple):
    """Numbers computed by some code, each with a tolerance for rounding error."""

    values: Floats
    tolerances: Floats

    def agrees_with(self, other: "Behaviour", slack: float = 1.0) -> bool:
        """Whether both could come from the same code. `slack` multiplies the tolerances."""
        if self.values.shape != other.values.shape:
            return False
        allowed = slack * np.maximum(self.tolerances, other.tolerances)
        return bool((np.abs(self.values - other.values) <= allowed).all())


def output_behaviour(network: AnyNetwork, trials: Trials) -> Behaviour:
    """Measure the outputs at the network's own weights and at others, with fixed noise."""
    return _measured(network.functions_for(trials)[0], network.weights, trials.inputs)


def whole_behaviour(network: AnyNetwork, trials: Trials) -> Behaviour:
    """Measure the outputs as `output_behaviour` does, and also their gradient and the rates."""
    function, activity = network.functions_for(trials)
    weights, inputs = network.weights, trials.inputs
    parts = [_measured(function, weights, inputs)]
    few = inputs[_representative_rows(inputs, _BATCH_SIZE)]
    parts.append(_measured(partial(_gradient, function), weights, few))
    if activity is not None:
        parts.append(_measured(activity, weights, few))
    return joined(parts)


def function_behaviour(functions: WeightFunctions, weights: PyTree) -> Behaviour:
    """Measure the values of functions of the weights, in the order of their names."""

    def evaluated(function: Callable[[PyTree], ArrayLike], weights: PyTree) -> Floats:
        return np.asarray(function(jax.tree.map(jnp.asarray, weights)), float).reshape(1, -1)

    return joined(
        [
            part
            for name in sorted(functions)
            for part in _measure_at_each_point(partial(evaluated, functions[name]), weights)
        ]
    )


def joined(parts: list[Behaviour]) -> Behaviour:
    return Behaviour(*np.hstack([np.zeros((2, 0)), *map(np.array, parts)]))


def _measured(function: Function, weights: PyTree, inputs: Floats) -> Behaviour:
    dtype = max(named_leaves(weights).values(), key=np.size).dtype
    compiled, key = jax.jit(function), seeds.jax_key(0, "behaviour")

    def run(rows: Ints, weights: PyTree) -> Floats:
        with jax.enable_x64(bool(dtype == np.float64)):
            values = compiled(unshared(weights), inputs[rows].astype(dtype), key)
        return np.asarray(values, float).reshape(len(values), -1)

    first, many = (
        _representative_rows(inputs, _BATCH_SIZE),
        _representative_rows(inputs, _MAX_TRIALS),
    )
    parts = list(_measure_at_each_point(partial(run, first), weights))
    if len(many) > len(first):  # batches of one shape need no further compilation
        batches = np.resize(many, (-(-len(many) // len(first)), len(first)))
        parts += [_measure_at(partial(run, rows), weights) for rows in batches]
    return joined(parts)


def _gradient(function: Function, weights: PyTree, inputs: AnyArray, key: AnyArray) -> jax.Array:
    """Return the gradient of a random projection of the outputs, as one row.

    This is the only measurement that can detect a surrogate gradient.
    """

    def total(weights: PyTree) -> jax.Array:
        outputs = function(weights, inputs, key)
        return jnp.sum(outputs * _directions(outputs.size)[:, 0].reshape(outputs.shape))

    leaves = jax.tree.leaves(jax.grad(total)(weights))
    return jnp.concatenate([leaf.ravel() for leaf in leaves])[None]


def _representative_rows(inputs: Floats, count: int) -> Ints:
    """Pick up to `count` evenly spaced trials, including those with the most extreme inputs."""
    if len(inputs) <= count:
        return np.arange(len(inputs))
    extremes = np.array([inputs.argmin(), inputs.argmax()]) // inputs[0].size
    return np.append(np.linspace(0, len(inputs) - 1, count - len(extremes)).astype(int), extremes)


def _measure_at_each_point(run: Callable[[PyTree], Floats], weights: PyTree) -> Iterator[Behaviour]:
    yield _measure_at(run, weights)
    for index, (own, noise) in enumerate(_MIXTURES):
        with suppress(_RefusedWeights):
            yield _measure_at(partial(_run_or_refuse, run), _perturbed(weights, own, noise, index))


class _RefusedWeights(Exception):
    """The user's code failed at weights that it never meets, such as a negative variance."""


def _run_or_refuse(run: Callable[[PyTree], Floats], weights: PyTree) -> Floats:
    try:
        return run(weights)
    except Exception as error:
        if limits.ran_out_of_memory(error):
            raise
        raise _RefusedWeights from error


def _measure_at(run: Callable[[PyTree], Floats], weights: PyTree) -> Behaviour:
    """Project each row of values, with a tolerance set by its size and sensitivity to rounding."""
    jittered = _perturbed(weights, 1.0, _JITTER, len(_MIXTURES))
    values, moved = (np.nan_to_num(run(one), posinf=0, neginf=0) for one in (weights, jittered))
    tolerances = _RELATIVE_TOLERANCE * _rms(values) + _JITTER_MARGIN * _rms(moved - values)
    projected = values @ _directions(values.shape[1])
    return Behaviour(projected.ravel(), np.repeat(tolerances, _PROJECTIONS))


def _perturbed(weights: PyTree, own: float, noise: float, index: int) -> PyTree:
    rng, mixed = seeds.generator(0, "behaviour weights", index), {}
    # Arrays are ordered by value, because Keras gives each instance of a model new names.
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
