"""Equinox modules, which are usually written for one example."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..custom import as_weights, is_float
from ..leaves import named_leaves, with_leaves
from .model import Call, Model, accepted, like, main_output


class EquinoxModel(Model):
    """The weights are the floating-point arrays, but for masks that are named as such."""

    def __init__(self, module: Any, state: Any, call: Call | None) -> None:
        self.name, self._call = type(module).__name__, call
        # Copies: a training step that donates its arguments would delete the user's arrays.
        copied = jax.tree.map(lambda x: x.copy() if eqx.is_array(x) else x, (module, state))
        self._module, self._state = eqx.nn.inference_mode(copied[0]), copied[1]
        self.weights = {
            name: as_weights(leaf, name)
            for name, leaf in named_leaves(self._module).items()
            if eqx.is_array(leaf) and is_float(leaf) and not _is_fixed(name, leaf)
        }

    def __call__(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        weights, inputs = self._narrowed(weights, inputs)
        whole: Callable[..., Any] = partial(self._once, self.rebuilt(weights))
        if self._call is not None or (self.time_first and inputs.ndim == 3):
            return whole(inputs, key)
        ways = [_mapped(whole), whole, _mapped(_mapped(whole))][: inputs.ndim]
        # A wrong way may run if two sizes happen to agree, so they are first tried with others.
        taken = {n for array in (*weights.values(), inputs) for n in array.shape[-2:]}
        sizes = [n for n in range(5, 8 + len(taken)) if n not in taken][: inputs.ndim - 1]
        odd = jax.ShapeDtypeStruct((*sizes, inputs.shape[-1]), inputs.dtype)
        fitting = (way for shaped in (odd, inputs) for way in ways if _fits(way, shaped, key))
        return next(fitting, ways[0])(inputs, key)

    def rebuilt(self, weights: Mapping[str, Any]) -> Any:
        own = named_leaves(self._module)
        return with_leaves(self._module, own | {n: like(own[n], weights[n]) for n in self.weights})

    def _once(self, module: Any, inputs: Any, key: Any) -> Any:
        if self._call is not None:
            return main_output(self._call(module, inputs, **accepted(self._call, {"key": key})))
        options = accepted(type(module).__call__, {"key": key, "inference": True})
        # A state can be used only once, and mapping over it makes another.
        state = [] if self._state is None else [jax.tree.map(lambda x: x, self._state)]
        return main_output(module(inputs, *state, **options))


def _is_fixed(name: str, leaf: Any) -> bool:
    named = re.search("mask|sign|dale", name.rpartition(".")[2], re.IGNORECASE)
    return bool(named and np.isin(leaf, (-1, 0, 1)).all())


def _mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda inputs, key: jax.vmap(function)(inputs, jax.random.split(key, len(inputs)))


def _fits(function: Callable[..., Any], inputs: Any, key: Any) -> bool:
    try:
        return jax.eval_shape(function, inputs, key).shape[:1] == inputs.shape[:1]
    except Exception:  # whatever the user's code makes of a wrong shape
        return False
