"""Flax modules, in both the linen and the NNX interface."""

import copy
import dataclasses
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress

import jax
import jax.numpy as jnp
from flax import linen, nnx
from flax.errors import InvalidRngError
from flax.traverse_util import flatten_dict, unflatten_dict

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.types import AnyArray, Forwarded, PyTree, UserModel

from ..base import NamedArrays
from ..custom import as_weights
from ..leaves import named_leaves, with_leaves
from .jax_models import JaxModel, singular_vectors
from .model import Call, accepted, evaluation_flags, like, required, warn_of_dropout
from .steps import signature_of


class LinenModel(JaxModel):
    """A Flax linen module. Its weights are the collection ``params``.

    A rebuilt module is bound to its variables.
    """

    _streams: frozenset[str] = frozenset()  # the names of the random streams that it uses

    def __init__(self, module: UserModel, variables: PyTree, call: Call | None) -> None:
        if module.scope is not None:
            module, bound = module.unbind()
            variables = bound if variables is None else variables
        if not isinstance(variables, Mapping):
            raise InputError(
                "A Flax linen module holds no weights. Give its variables too, as in "
                "as_network(module, variables)."
            )
        variables = jax.tree.map(copy.copy, variables)
        self.name, self._call = type(module).__name__, call or _evaluated
        self._module = _for_evaluation(module, {})
        self.signature = None if call else signature_of(module)
        self._variables = dict(variables) if "params" in variables else {"params": variables}
        named = named_leaves(self._variables["params"])
        self.weights = {name: as_weights(leaf, name) for name, leaf in named.items()}

    def prepare(self, inputs: Floats) -> None:
        asked: dict[str, bool] = {}  # whether each stream reached every layer that asked for it
        dropouts = []

        def listen(
            method: Callable[..., PyTree], args: Forwarded, kwargs: Forwarded, context: UserModel
        ) -> PyTree:
            scope, layer = context.module.scope, context.module

            def make_rng(name: str = "params") -> jax.Array:
                asked[name] = asked.get(name, True) and scope.has_rng(name)
                dropouts.append(isinstance(layer, linen.Dropout) or name == "dropout")
                return type(scope).make_rng(scope, name)

            if scope is not None:
                scope.make_rng = make_rng
            return method(*args, **kwargs)

        # Flax would take a missing stream from "params", which a scan does not split by step.
        while True:
            asked.clear()
            with suppress(InvalidRngError), linen.intercept_methods(listen):
                self._find_step(inputs, self._module)
                jax.eval_shape(lambda: self._own_outputs(inputs))
            if asked.keys() <= self._streams:
                break
            self._streams |= frozenset(asked)
        if any(dropouts):
            warn_of_dropout()
        elif missing := [name for name, reached in asked.items() if not reached]:
            warn(
                f"The stream {missing[0]!r} does not reach the layer that draws from it, so its "
                "noise may be the same at every step. Give nn.scan or nn.RNN the option "
                f"split_rngs={{'params': False, {missing[0]!r}: True}}."
            )

    def rebuilt(self, weights: NamedArrays) -> UserModel:
        return self._module.bind(self._variables_with(weights), rngs=self._rngs(jax.random.key(0)))

    def _whole(self, weights: NamedArrays, inputs: jax.Array, key: jax.Array) -> jax.Array:
        def method(module: UserModel) -> PyTree:
            return self._call(module, inputs, **required(self._call, {"key": key}))

        return self._main_output(self._run(weights, key, method))

    def _apply(
        self, weights: NamedArrays, key: jax.Array, method: str, *arguments: Forwarded
    ) -> PyTree:
        if method == "__call__":
            return self._run(weights, key, lambda module: _evaluated(module, *arguments, key=key))
        given = (key, *arguments) if method == "initialize_carry" else arguments
        return self._run(weights, key, lambda module: getattr(module, method)(*given))

    def _run(
        self, weights: NamedArrays, key: jax.Array, method: Callable[[UserModel], PyTree]
    ) -> PyTree:
        return self._module.apply(
            self._variables_with(weights), rngs=self._rngs(key), method=method
        )

    def _rngs(self, key: jax.Array) -> dict[str, jax.Array]:
        names = sorted(self._streams | {"params"})
        return {name: jax.random.fold_in(key, zlib.crc32(name.encode()) // 2) for name in names}

    def _variables_with(self, weights: NamedArrays) -> dict[str, PyTree]:
        own = self._variables["params"]
        params = jax.tree.map(like, own, with_leaves(own, weights))
        variables = self._variables | {"params": params}
        for collection, values in self._variables.items():
            flat = flatten_dict(values) if isinstance(values, Mapping) else {}
            if vectors := {path: u for path, u in flat.items() if str(path[-1]).endswith("/u")}:
                new = {path: self._spectral_vector(weights, path, u) for path, u in vectors.items()}
                variables[collection] = unflatten_dict(flat | new)
        return jax.tree.map(jnp.asarray, variables)

    def _spectral_vector(
        self, weights: NamedArrays, path: tuple[str, ...], own: jax.Array
    ) -> jax.Array:
        """Update the power iteration's vector that a `SpectralNorm` stores at `path`.

        The vector is named after the normalised layer, which belongs to the `SpectralNorm` or to a
        module around it.
        """
        layer = path[-1].split("/")[:-1]
        for depth in reversed(range(len(path))):
            if (name := ".".join([*path[:depth], *layer])) in self.weights:
                return _power_vector(weights[name], self.weights[name], own)
        warn(
            f"The weights whose spectral norm {'/'.join(path)!r} tracks cannot be found, so new "
            "ones will not keep that norm. Build the layer in the module that normalises it."
        )
        return own


class NnxModel(JaxModel):
    """A Flax NNX module. Its weights are the variables of the type ``nnx.Param``."""

    def __init__(self, module: UserModel, call: Call | None) -> None:
        self.name, self._call = type(module).__name__, call or _evaluated
        self.signature = None if call else signature_of(module)
        self._module = nnx.clone(module)
        self._module.eval()
        for layer in _members(self._module, nnx.Module).values():
            for name, value in evaluation_flags(layer).items():
                setattr(layer, name, value)
        self.weights = {
            name: as_weights(variable[...], name)
            for name, variable in _members(self._module, nnx.Param).items()
        }

    def prepare(self, inputs: Floats) -> None:
        self._find_step(inputs, self._module)
        if _members(self._module, nnx.Dropout):
            other = copy.copy(self)
            other._module = nnx.clone(self._module)
            for layer in _members(other._module, nnx.Dropout).values():
                layer.rate = 0.0
            self._warn_if_dropout_is_on(other, inputs)

    def rebuilt(self, weights: NamedArrays) -> UserModel:
        module = nnx.clone(self._module)
        parameters = _members(module, nnx.Param)
        for name, variable in parameters.items():
            variable.set_value(like(variable[...], weights[name]))
        names = {id(variable): name for name, variable in parameters.items()}
        for layer in _members(module, getattr(nnx, "SpectralNorm", ())).values():
            for path, variable in nnx.iter_graph(layer.layer_instance):
                if (u := layer.batch_stats.get((*path, "u"))) is not None:
                    own = self.weights[names[id(variable)]]
                    u.set_value(_power_vector(variable[...], own, u[...]))
        return module

    def _whole(self, weights: NamedArrays, inputs: jax.Array, key: jax.Array) -> jax.Array:
        options = required(self._call, {"key": key})
        return self._main_output(self._call(self._seeded(weights, key), inputs, **options))

    def _apply(
        self, weights: NamedArrays, key: jax.Array, method: str, *arguments: Forwarded
    ) -> PyTree:
        module = self._seeded(weights, key)
        if method == "__call__":
            return _evaluated(module, *arguments, key=key)
        function = getattr(module, method)
        return function(*arguments, **accepted(function, {"rngs": nnx.Rngs(key)}))

    def _seeded(self, weights: NamedArrays, key: jax.Array) -> UserModel:
        module = self.rebuilt(weights)
        for index, stream in enumerate(_members(module, nnx.RngKey).values()):
            stream.set_value(jax.random.split(jax.random.fold_in(key, index), stream.shape))
        return module


def _members(module: UserModel, kind: type | tuple[type, ...]) -> dict[str, UserModel]:
    """Return a module's layers or variables of one kind by dotted name, each only once."""
    found = nnx.iter_graph(module)
    once = {id(x): (path, x) for path, x in reversed(list(found)) if isinstance(x, kind)}
    return {".".join(map(str, path)): x for path, x in reversed(once.values())}


def _evaluated(module: UserModel, *arguments: Forwarded, key: jax.Array) -> PyTree:
    """Call the module in evaluation mode, passing a key only if it requires one."""
    call = type(module).__call__
    options = {
        name: nnx.Rngs(value) if name == "rngs" else value
        for name, value in required(call, dict.fromkeys(("key", "rng", "rngs"), key)).items()
    }
    return module(*arguments, **accepted(call), **options)


def _for_evaluation(value: UserModel, done: dict[int, UserModel]) -> UserModel:
    """Switch off fields such as ``train`` in a linen module, and in the modules inside it."""
    if type(value) in (list, tuple):
        items = [_for_evaluation(item, done) for item in value]
        return (
            value if all(a is b for a, b in zip(items, value, strict=True)) else type(value)(items)
        )
    if not isinstance(value, linen.Module):
        return value
    if id(value) not in done:  # a module that is used twice must stay one
        own = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        new = {name: _for_evaluation(x, done) for name, x in own.items() if name != "parent"}
        changed = {
            n: x for n, x in (new | evaluation_flags(value)).items() if x is not own.get(n, x)
        }
        done[id(value)] = value.clone(**changed) if changed else value
    return done[id(value)]


def _power_vector(kernel: AnyArray, own_kernel: Floats, own: jax.Array) -> jax.Array:
    """Return the vector to which a spectral norm's power iteration converges for a new kernel.

    Flax itself updates that vector only during training.
    """
    kernel = like(own_kernel, kernel)
    _, right = singular_vectors(kernel.reshape(-1, kernel.shape[-1]))
    return jnp.where((kernel == own_kernel).all(), own, like(own, right[None]))
