"""Flax modules, of both its interfaces."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError

from ..custom import as_weights
from ..leaves import named_leaves, with_leaves
from .model import Call, Model, accepted, like, main_output


class LinenModel(Model):
    """The weights are the collection ``params``. A rebuilt module is bound to its variables."""

    def __init__(self, module: Any, variables: Any, call: Call | None) -> None:
        if module.scope is not None:
            module, bound = module.unbind()
            variables = bound if variables is None else variables
        if not isinstance(variables, Mapping):
            raise InputError(
                "A Flax linen module holds no weights. Give its variables too, as in "
                "as_network(module, variables)."
            )
        variables = jax.tree.map(copy.copy, variables)
        self.name, self._module, self._call = type(module).__name__, module, call or _evaluated
        self._variables = dict(variables) if "params" in variables else {"params": variables}
        named = named_leaves(self._variables["params"])
        self.weights = {name: as_weights(leaf, name) for name, leaf in named.items()}

    def __call__(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        weights, inputs = self._narrowed(weights, inputs)
        # Flax takes any stream of noise that it is not given from this one.
        options = {"rngs": {"params": key}, "method": lambda module, x: self._call(module, x)}
        return main_output(self._module.apply(self._with(weights), inputs, **options))

    def rebuilt(self, weights: Mapping[str, Floats]) -> Any:
        return self._module.bind(self._with(weights), rngs={"params": jax.random.key(0)})

    def _with(self, weights: Mapping[str, Any]) -> dict[str, Any]:
        own = self._variables["params"]
        params = jax.tree.map(like, own, with_leaves(own, weights))
        return jax.tree.map(jnp.asarray, self._variables | {"params": params})


class NnxModel(Model):
    """The weights are the variables of the type ``nnx.Param``."""

    def __init__(self, module: Any, call: Call | None) -> None:
        self.name, self._call = type(module).__name__, call or _evaluated
        self._module = nnx.clone(module)
        self._module.eval()
        self.weights = {
            name: as_weights(variable[...], name)
            for name, variable in _variables(self._module, nnx.Param).items()
        }

    def __call__(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        weights, inputs = self._narrowed(weights, inputs)
        module = self.rebuilt(weights)
        for index, stream in enumerate(_variables(module, nnx.RngKey).values()):
            stream.set_value(jax.random.split(jax.random.fold_in(key, index), stream.shape))
        return main_output(self._call(module, inputs))

    def rebuilt(self, weights: Mapping[str, Any]) -> Any:
        module = nnx.clone(self._module)
        for name, variable in _variables(module, nnx.Param).items():
            variable.set_value(like(variable[...], weights[name]))
        return module


def _variables(module: Any, kind: type) -> dict[str, Any]:
    """A module's own variables of one kind, each once."""
    found = nnx.iter_graph(module)
    once = {id(x): (path, x) for path, x in reversed(list(found)) if isinstance(x, kind)}
    return {".".join(map(str, path)): x for path, x in reversed(once.values())}


def _evaluated(module: Any, inputs: Any) -> Any:
    return module(inputs, **accepted(type(module).__call__))
