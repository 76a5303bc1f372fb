"""Equinox modules, which are usually written for one example."""

import copy
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import AnyArray, Forwarded, PyTree, UserModel

from ..base import NamedArrays
from ..custom import as_weights, is_float
from ..leaves import named_leaves, with_leaves
from ..probes import differ
from .jax_models import JaxModel, evaluated, singular_vectors
from .model import Call, accepted, evaluation_flags, like
from .steps import signature_of, unlike

Keyed = Callable[[jax.Array, jax.Array], jax.Array]  # of the inputs and a key

# What a module may be written for, by the number of axes to map it over; the likeliest is first.
_WRITTEN_FOR = {1: "one trial", 0: "a batch", 2: "one step"}
_CALLS = {1: "jax.vmap(model)", 0: "model", 2: "jax.vmap(jax.vmap(model))"}


class EquinoxModel(JaxModel):
    """An Equinox module. Its weights are its floating-point arrays, except for named masks."""

    def __init__(self, module: UserModel, state: PyTree, call: Call | None) -> None:
        self.name, self._call = type(module).__name__, call
        self.signature = None if call or state is not None else signature_of(module)
        # The arrays are copied, since a training step that donates them would delete ours too.
        copied = jax.tree.map(lambda x: x.copy() if eqx.is_array(x) else x, (module, state))
        self._module, self._state = eqx.nn.inference_mode(copied[0]), copied[1]
        for layer in _layers(self._module):
            vars(layer).update(evaluation_flags(layer))
        self._module = _replaced(self._module, eqx.nn.SpectralNorm, _ExactSpectralNorm)
        self.weights = {
            name: as_weights(leaf, name)
            for name, leaf in named_leaves(self._module).items()
            if eqx.is_array(leaf) and is_float(leaf) and not _is_fixed(name, leaf)
        }

    def prepare(self, inputs: Floats) -> None:
        self._find_step(inputs, self._module)
        if self.step is None and len(mappings := self._fitting_mappings(inputs)) > 1:
            self._require_one_mapping(mappings, inputs)
        if any(isinstance(layer, eqx.nn.Dropout) for layer in _layers(self._module)):
            other = copy.copy(self)
            other._module = _replaced(self._module, eqx.nn.Dropout, lambda _: eqx.nn.Dropout(0.0))
            self._warn_if_dropout_is_on(other, inputs)

    def rebuilt(self, weights: NamedArrays) -> UserModel:
        own = named_leaves(self._module)
        return with_leaves(self._module, own | {n: like(own[n], weights[n]) for n in self.weights})

    def _whole(self, weights: NamedArrays, inputs: jax.Array, key: jax.Array) -> jax.Array:
        axes = next(iter(self._fitting_mappings(inputs)), 1)
        return _mapped(partial(self._once, weights), axes)(inputs, key)

    def _once(self, weights: NamedArrays, inputs: jax.Array, key: jax.Array) -> jax.Array:
        module = self.rebuilt(weights)
        if self._call is not None:
            options = accepted(self._call, {"key": key})
            return self._main_output(self._call(module, inputs, **options))
        # A state can be used only once, and mapping over it makes another.
        state = [] if self._state is None else [jax.tree.map(lambda x: x, self._state)]
        return self._main_output(_evaluated(module, key, inputs, *state))

    def _apply(
        self, weights: NamedArrays, key: jax.Array, method: str, *arguments: Forwarded
    ) -> PyTree:
        module = self.rebuilt(weights)
        if method != "__call__":
            return getattr(module, method)(*arguments)
        assert self.signature is not None
        count = len(arguments[-1 if self.signature.state_first else 0])
        # The module's own initial state is for one trial, so it is repeated.
        rows = jax.tree.map(lambda x: jnp.tile(x, (count, 1)) if x.ndim == 1 else x, arguments)
        return jax.vmap(partial(_evaluated, module))(jax.random.split(key, count), *rows)

    def _fitting_mappings(self, inputs: AnyArray) -> list[int]:
        """List the numbers of axes over which mapping the module gives one row per trial."""
        if self._call is not None or (self.time_first and inputs.ndim == 3):
            return [0]
        # A wrong mapping may run if two sizes happen to agree, so other sizes are tried first.
        sizes = unlike({**self.shapes(), "inputs": inputs.shape[1:]}, 2)
        shapes = [(*sizes[: inputs.ndim - 1], inputs.shape[-1]), (sizes[0], *inputs.shape[1:])]
        for shape in (*shapes, inputs.shape):
            possible = (axes for axes in _WRITTEN_FOR if axes < inputs.ndim)
            if fitting := [axes for axes in possible if _fits(_mapped(self._own, axes), shape)]:
                return fitting
        return []

    def _own(self, inputs: AnyArray, key: jax.Array) -> jax.Array:
        return self._once(*self._in_own_precision(self.weights, inputs), key)

    def _require_one_mapping(self, mappings: list[int], inputs: Floats) -> None:
        """Refuse a module if two mappings give different outputs and neither can be ruled out."""

        def outputs(axes: int, *batches: Floats, seed: int = 0) -> list[Floats]:
            function = _mapped(self._own, axes)
            return evaluated(
                lambda *all: [function(x, jax.random.key(seed)) for x in all], *batches
            )

        other_trial, later_steps = inputs.copy(), inputs.copy()
        other_trial[1] += 1
        later_steps[:, -1] += 1
        rival = None
        if mappings[:2] == [1, 0]:
            # One trial gets the same noise from a key, whether or not it is in a batch of one.
            batch, changed, *alone = outputs(0, inputs, other_trial, inputs[0], inputs[:1])
            if not differ(batch[::2], changed[::2]) and _clearly_differ(alone[0], alone[1][0]):
                rival = 0
        if rival is None and mappings[0] == 1 and 2 in mappings:
            (whole, changed), (apart,) = outputs(1, inputs, later_steps), outputs(2, inputs)
            # Only a module that is written for a trial has a memory and never looks ahead.
            if whole.shape == apart.shape and differ(whole[:, :-1], changed[:, :-1]):
                rival = 2 if _clearly_differ(whole, apart) else None
        if rival is not None:
            calls = [f"call=lambda model, inputs: {_CALLS[axes]}(inputs)" for axes in (1, rival)]
            raise InputError(
                f"The module runs as if written for one trial and as if for {_WRITTEN_FOR[rival]}, "
                f"with different outputs. Say which it is: give as_network {calls[0]} for one "
                f"trial, or {calls[1]} for {_WRITTEN_FOR[rival]}. A function that has an argument "
                "named key is given one."
            )


@dataclass(frozen=True, eq=False)
class _Original:
    """A matrix divided by its spectral norm. It is wrapped so as not to count as a weight."""

    matrix: Floats


class _ExactSpectralNorm(eqx.nn.SpectralNorm):  # type: ignore[type-arg]
    """Gives new weights the original's spectral norm, without a state that was fitted to them."""

    original: _Original = eqx.field(static=True)

    def __init__(self, layer: UserModel) -> None:
        for name in (
            "layer",
            "weight_name",
            "uv_index",
            "num_power_iterations",
            "eps",
            "inference",
        ):
            setattr(self, name, getattr(layer, name))
        matrix = np.asarray(self._matrix(), float)
        self.original = _Original(matrix / np.linalg.norm(matrix, 2))

    def _matrix(self) -> jax.Array:
        weight = getattr(self.layer, self.weight_name)
        return weight.reshape(len(weight), -1)

    def __call__(
        self,
        x: PyTree,
        state: PyTree,
        *,
        key: jax.Array | None = None,
        inference: bool | None = None,
    ) -> PyTree:
        own = u, v = state.get(self.uv_index)
        left, right = singular_vectors(self._matrix())
        converged = u @ like(u, self.original.matrix) @ v
        state = state.set(self.uv_index, (converged * left, right))
        outputs, state = super().__call__(x, state, inference=True)
        return outputs, state.set(self.uv_index, own)


def _evaluated(module: UserModel, key: jax.Array, *arguments: Forwarded) -> PyTree:
    call = type(module).__call__
    return module(*arguments, **accepted(call), **accepted(call, {"key": key}))


def _layers(module: UserModel) -> Iterator[eqx.Module]:
    """Yield the module, and all the modules inside it."""
    yield module
    for x in jax.tree.leaves(module, lambda x: x is not module and isinstance(x, eqx.Module)):
        if isinstance(x, eqx.Module):
            yield from _layers(x)


def _replaced(module: UserModel, kind: type, new: Callable[[UserModel], UserModel]) -> UserModel:
    def is_kind(x: PyTree) -> bool:
        return type(x) is kind

    return jax.tree.map(lambda x: new(x) if is_kind(x) else x, module, is_leaf=is_kind)


def _is_fixed(name: str, leaf: jax.Array) -> bool:
    named = re.search("mask|sign|dale", name.rpartition(".")[2], re.IGNORECASE)
    return bool(named and np.isin(leaf, (-1, 0, 1)).all())


def _mapped(function: Keyed, axes: int) -> Keyed:
    """Map the function over that many leading axes, with a separate key for each entry."""
    if not axes:
        return function
    inner = jax.vmap(_mapped(function, axes - 1))
    return lambda inputs, key: inner(inputs, jax.random.split(key, len(inputs)))


def _fits(function: Keyed, shape: tuple[int, ...]) -> bool:
    try:
        outputs = jax.eval_shape(lambda: function(jnp.zeros(shape), jax.random.key(0)))
    except Exception:  # whatever the user's code makes of a wrong shape
        return False
    return outputs.shape[:1] == shape[:1]


def _clearly_differ(first: Floats, second: Floats) -> bool:
    return first.shape != second.shape or differ(first, second, tolerance=1e-3)
