"""Keras 3 models. They run in a stateless scope, which overrides their variables' values."""

import copy
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from types import FunctionType
from typing import TYPE_CHECKING

import jax
import keras
import numpy as np
from keras.src.backend.common import global_state

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.tensors import seeded_globals, without_tensors
from maxent_ppl.support.types import (
    AnyArray,
    Forwarded,
    FrameworkArray,
    JsonValue,
    PyTree,
    Unchecked,
    UserModel,
)

from ..base import NamedArrays
from ..custom import as_weights
from ..stacked import GATES, KERAS_GRU
from .host import OF_WEIGHTS_AND_INPUTS, HostModel, Pullback
from .jax_models import JaxModel
from .model import Call, Model, Shapes, warn_of_dropout
from .standard_layers import StandardLayer
from .steps import Stepper, find_step, signature_of, unlike

if TYPE_CHECKING:
    from .torch_models import TorchModel

_FUNCTION_ATTRIBUTES = ("activation", "recurrent_activation", "function")
_SETTING_TYPES = (int, float, str, np.generic, np.ndarray)
_HELPER_TYPES = (
    keras.regularizers.Regularizer,
    keras.constraints.Constraint,
    keras.initializers.Initializer,
)
_GATES = {
    keras.layers.Dense: (),
    keras.layers.SimpleRNNCell: (),
    keras.layers.GRUCell: KERAS_GRU,
    keras.layers.LSTMCell: GATES["lstm"],
}
_UNSEEDED = "global_seed_generator"  # where each thread keeps the generator for seed=None
_lock = threading.RLock()  # held while the user's model runs


class _KerasModel(Model):
    """A Keras model. Its weights are the trainable variables, or all if the model is frozen.

    Keras can copy only a model that it can save. So the user's own model is run, with copies of its
    values.
    """

    # Pickles from earlier releases lack these fields, so they fall back on these defaults.
    # Variables are identified by position in model.weights, since a saved ensemble may rename them.
    _constrained: Sequence[int] = ()  # the variables that satisfy their own constraint
    _norms: Mapping[int, float] = {}  # the spectral norms that the model holds fixed

    def __init__(self, model: UserModel, call: Call | None) -> None:
        super().__init__()
        if not model.built:
            raise InputError("The Keras model has no weights yet. Call it once first.")
        self.name, self._model, self._call = type(model).__name__, model, call
        self._frozen: _Frozen | None = None
        self._inputs: tuple[int, ...] | None = None  # a shape that it has run
        self._values: dict[str, FrameworkArray] = {}  # in the order of model.weights
        for variable in model.weights:
            name = variable.path.removeprefix(f"{model.name}/").replace("/", ".")
            while name in self._values:  # paths need not be unique
                name = f"_{name}"
            self._values[name] = np.asarray(without_tensors(variable.value)).copy()
        named = dict(zip(self._values, model.weights, strict=True))
        trained = [name for name, variable in named.items() if variable.trainable]
        self.weights = {
            name: as_weights(self._values[name], name)
            for name in trained or named
            if trained or ("float" in named[name].dtype and "moving_" not in name)
        }
        self.signature = None if call else signature_of(model, "call")
        self._find_constraints(named)

    def rebuilt(self, weights: NamedArrays) -> UserModel:
        model = self._freeze().thawed()
        values = self._constrained_values(weights).values()
        model.set_weights([np.asarray(without_tensors(x)) for x in values])
        return model

    def check_rebuilding(self) -> None:
        try:
            self._freeze()
        except InputError as error:
            warn(f"No new weights can be handed back as a Keras model. {error}")

    def shapes(self) -> Shapes:
        return {name: values.shape for name, values in self._values.items()}

    def standard_layers(self) -> list[StandardLayer]:
        names = dict(zip(map(id, self._model.weights), self._values, strict=True))
        found = []
        for layer in self._model._flatten_layers():
            if type(layer) in _GATES and id(layer.kernel) in names:
                kernel, recurrent, bias = (
                    names.get(id(getattr(layer, part, None)))
                    for part in ("kernel", "recurrent_kernel", "bias")
                )
                biases = {bias: self._values[bias].ndim - 1} if bias else {}
                sizes, gates = (layer.kernel.shape[0], layer.units), _GATES[type(layer)]
                found.append(StandardLayer(str(kernel), recurrent, biases, *sizes, 1, gates))
        return sorted(found, key=lambda layer: list(self._values).index(layer.incoming))

    def _find_constraints(self, variables: Mapping[str, UserModel]) -> None:
        """Find the constraints that Keras applies in training, which new weights must obey."""
        constrained = [name for name in self.weights if variables[name].constraint is not None]
        for name in constrained:
            own = self._values[name]
            projected = variables[name].constraint(keras.ops.convert_to_tensor(own))
            if np.allclose(without_tensors(projected), own, rtol=1e-4, atol=1e-6):
                self._constrained = [*self._constrained, list(variables).index(name)]
            else:
                warn(
                    f"{name} does not obey its own constraint, which Keras applies in training, so "
                    "new weights will not either. Train the model, or assign it weights that do."
                )
        layers = self._model._flatten_layers()
        kernels = {
            id(x.kernel) for x in layers if isinstance(x, keras.layers.SpectralNormalization)
        }
        self._norms = {
            list(variables).index(name): float(np.linalg.norm(own.reshape(-1, own.shape[-1]), 2))
            for name, own in self.weights.items()
            if id(variables[name]) in kernels
        }

    def _constrained_values(self, weights: NamedArrays) -> dict[str, FrameworkArray]:
        """Return the values of all the model's variables, with its constraints applied."""
        values = self._values | dict(weights)
        names, variables = list(self._values), self._model.weights
        for index in self._constrained:
            raw = keras.ops.convert_to_tensor(values[names[index]])
            values[names[index]] = variables[index].constraint(raw)
        for index, norm in self._norms.items():
            kernel = keras.ops.convert_to_tensor(values[names[index]])
            matrix = keras.ops.reshape(kernel, (-1, kernel.shape[-1]))
            values[names[index]] = kernel * (norm / keras.ops.svd(matrix, compute_uv=False)[0])
        return values

    @contextmanager
    def _using_weights(
        self, weights: NamedArrays, seeds: Callable[[int], AnyArray]
    ) -> Iterator[None]:
        """Give the model these weights inside the block. ``seeds(count)`` seeds its generators."""
        model, values = self._model, self._constrained_values(weights).values()
        generators = [x for x in model.variables if x.name == "seed_generator_state"]
        overrides = [*zip(model.weights, values, strict=True)]
        overrides += zip(generators, seeds(len(generators)), strict=True)
        with _lock, _attributes_restored(model), keras.StatelessScope(overrides):
            yield

    def _outputs(self, inputs: FrameworkArray) -> FrameworkArray:
        """Return the outputs of a model that takes whole trials. Call it in `_using_weights`."""
        self._inputs = tuple(inputs.shape)
        if self._call is not None:
            return self._main_output(self._call(self._model, inputs))
        return self._main_output(self._method("__call__", inputs))

    def _method(self, name: str, *arguments: Forwarded) -> PyTree:
        options = {"training": False} if name == "__call__" else {}
        return getattr(self._model, name)(*arguments, **options)

    @contextmanager
    def _watching_dropout(self) -> Iterator[None]:
        """Warn if a layer with dropout is called in training mode inside the block."""
        modes = []

        def watched(
            call: Callable[..., Forwarded], *arguments: Forwarded, **options: Forwarded
        ) -> Forwarded:
            modes.append(options.get("training"))
            return call(*arguments, **options)

        with _lock, _attributes_restored(self._model):
            for layer in self._model._flatten_layers():
                if layer.built and _has_dropout(layer):
                    vars(layer)["call"] = wraps(layer.call)(partial(watched, layer.call))
            yield
        if any(modes):
            warn_of_dropout("call its layers without training=True")

    def _freeze(self) -> "_Frozen":
        """Serialise the model, and check that a copy rebuilt from that gives the same outputs."""
        if self._frozen is not None:
            return self._frozen
        frozen = _Frozen(self._model)
        if self._inputs is not None:
            other = object.__new__(type(self))
            vars(other).update(vars(self), _model=frozen.thawed())
            given = self.weights, np.random.default_rng(0).random(self._inputs)
            with _copying():
                own, others = (model(*given, jax.random.key(0)) for model in (self, other))
                if not np.allclose(own, others, rtol=1e-4, atol=1e-6, equal_nan=True):
                    raise ValueError("its copy gives other outputs.")
            self._frozen = frozen
        return frozen

    def __getstate__(self) -> dict[str, Unchecked]:
        return vars(self) | {"_model": self._freeze()}

    def __setstate__(self, state: dict[str, Unchecked]) -> None:
        vars(self).update(state, _model=state["_model"].thawed())


class _OnJax(_KerasModel, JaxModel):
    def prepare(self, inputs: Floats) -> None:
        self._find_step(inputs, self._model)
        with self._watching_dropout():
            jax.eval_shape(lambda: self._own_outputs(inputs))

    def _whole(self, weights: NamedArrays, inputs: jax.Array, key: jax.Array) -> jax.Array:
        with self._using_weights(weights, partial(_generator_states, key)):
            return self._outputs(inputs)

    def _apply(
        self, weights: NamedArrays, key: jax.Array, method: str, *arguments: Forwarded
    ) -> PyTree:
        with self._using_weights(weights, partial(_generator_states, key)):
            return self._method(method, *arguments)


def _generator_states(key: jax.Array, count: int) -> jax.Array:
    return jax.random.bits(key, (count, 2), np.uint32)


class _OnHost(_KerasModel, HostModel):
    def prepare(self, inputs: Floats) -> None:
        def run(inputs: Floats) -> AnyArray:
            return self(self.weights, inputs, np.zeros(2, np.uint32))

        signature = self.signature if inputs.ndim == 3 else None
        if signature and not (signature.optional and self._has_memory(inputs, run)):
            shapes = self.shapes()
            now = self._arrays(self.weights, np.zeros((unlike(shapes)[0], inputs.shape[-1])))[-1]
            with seeded_globals(0), self._seeded_with_weights(self.weights, 0):
                given = keras.ops.convert_to_tensor(now)
                self.step = find_step(self._stepper(given), signature, given, shapes, self._model)
        with seeded_globals(0), self._watching_dropout():
            run(inputs)

    def _on_host(self, leaves: list[FrameworkArray], seed: int) -> FrameworkArray:
        """Return the outputs, given one tensor for each weight and a last one for the inputs."""
        inputs, axis = leaves[-1], int(not self.time_first)
        with self._seeded_with_weights(dict(zip(self.weights, leaves, strict=False)), seed):
            if self.step is None or len(inputs.shape) != 3:
                return self._outputs(inputs)
            results = self.step.unrolled(
                self._stepper(inputs), keras.ops.unstack(inputs, axis=axis)
            )
            return keras.ops.stack([self._main_output(result) for result in results], axis)

    def _stepper(self, inputs: FrameworkArray) -> Stepper:
        return Stepper(self._method, partial(keras.ops.zeros, dtype=inputs.dtype))

    @contextmanager
    def _seeded_with_weights(self, weights: NamedArrays, seed: int) -> Iterator[None]:
        rng, users = np.random.default_rng(seed), global_state.get_global_attribute(_UNSEEDED)
        own = keras.random.SeedGenerator(int(rng.integers(2**30)), name="unseeded")
        global_state.set_global_attribute(_UNSEEDED, own)
        try:
            with self._using_weights(weights, lambda count: rng.integers(2**30, size=(count, 2))):
                yield
        finally:
            global_state.set_global_attribute(_UNSEEDED, users)

    def _arrays(self, weights: Mapping[str, Floats], inputs: Floats) -> list[Floats]:
        arrays = [np.array(weights[name], own.dtype) for name, own in self.weights.items()]
        return [*arrays, np.array(inputs, np.result_type(*arrays))]


class _OnTorch(_OnHost):
    """A Keras model on the PyTorch backend.

    A wrapped PyTorch module ignores the stateless scope, so a copy with new parameters replaces it
    during a run.
    """

    # Each wrapped module, with the positions of its weights among the Keras model's.
    _wrapped: Sequence[tuple["TorchModel", dict[str, int]]] = ()

    def __init__(self, model: UserModel, call: Call | None) -> None:
        from .torch_models import TorchModel

        super().__init__(model, call)
        variables = enumerate(zip(self._values, model.weights, strict=True))
        positions = {id(x.value): index for index, (name, x) in variables if name in self.weights}
        self._wrapped = []
        for layer in _wrappers(model):
            named = layer.module.named_parameters()
            free = {own: positions[id(x)] for own, x in named if id(x) in positions}
            self._wrapped.append((TorchModel(layer.module, None), free))

    def forward(
        self, weights: Mapping[str, Floats], inputs: Floats, seed: int, gradients: int
    ) -> tuple[Floats, Pullback]:
        import torch

        from .torch_models import pullback, running

        with running(gradients=bool(gradients)), _lock, ExitStack() as stack:
            arrays = self._arrays(weights, inputs)
            tensors = dict(zip([*self.weights, None], map(torch.tensor, arrays), strict=True))
            for layer, module, parameters in self._stand_ins(self._model, weights):
                stack.callback(layer._modules.__setitem__, "module", layer.module)
                layer._modules["module"] = module
                module.train = lambda mode=True: None  # the wrapper trains unless told not to
                tensors |= parameters
            given = list(tensors.values())
            leaves = [
                x.requires_grad_()
                for x in given[: len(weights) + (gradients == OF_WEIGHTS_AND_INPUTS)]
            ]
            outputs = self._on_host(given, seed)
        return without_tensors(outputs), pullback(outputs, leaves, gradients, seed)

    def rebuilt(self, weights: NamedArrays) -> UserModel:
        model = super().rebuilt(weights)
        for layer, module, _ in self._stand_ins(model, weights):
            layer.module.load_state_dict(module.state_dict())
        return model

    def _stand_ins(
        self, model: UserModel, weights: NamedArrays
    ) -> Iterator[tuple[UserModel, UserModel, dict[str | None, FrameworkArray]]]:
        """Yield each wrapper, a copy of its module with these weights, and its parameters."""
        for layer, (wrapped, positions) in zip(_wrappers(model), self._wrapped, strict=False):
            names = {own: list(self._values)[index] for own, index in positions.items()}
            own = wrapped.weights | {own: weights[name] for own, name in names.items()}
            module, parameters = wrapped._loaded(own, trainable=True)
            pairs = zip(wrapped.weights, parameters, strict=True)
            yield layer, module, {names[own]: x for own, x in pairs if own in names}


def _wrappers(model: UserModel) -> list[UserModel]:
    return [x for x in model._flatten_layers() if isinstance(x, keras.layers.TorchModuleWrapper)]


class _OnTensorFlow(_OnHost):
    def forward(
        self, weights: Mapping[str, Floats], inputs: Floats, seed: int, gradients: int
    ) -> tuple[Floats, Pullback]:
        import tensorflow as tf

        tensors = [tf.constant(x) for x in self._arrays(weights, inputs)]
        leaves = tensors[: len(weights) + (gradients == OF_WEIGHTS_AND_INPUTS)] if gradients else []
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(leaves)
            outputs = self._on_host(tensors, seed)

        def backward(cotangent: Floats) -> list[Floats]:
            found = tape.gradient(outputs, leaves, tf.cast(cotangent, outputs.dtype), "zero")
            return [tf.convert_to_tensor(gradient).numpy() for gradient in found]

        return outputs.numpy(), backward


_BACKENDS = {"jax": _OnJax, "torch": _OnTorch, "tensorflow": _OnTensorFlow}


def keras_model(model: UserModel, call: Call | None) -> Model:
    if (backend := keras.backend.backend()) not in _BACKENDS:
        raise InputError(
            f"Keras's {backend} backend has no gradients. Import it with KERAS_BACKEND=jax."
        )
    return _BACKENDS[backend](model, call)


class _Frozen:
    """A pickled Keras model, with the user's code and settings, which the pickle may omit."""

    # Each layer's regularisers and the like, by attribute.
    helpers: Sequence[dict[str, UserModel]] = ()

    def __init__(self, model: UserModel) -> None:
        self.code: dict[str, Unchecked] = {}
        self.settings, self.helpers = [], []
        for layer in model._flatten_layers():
            found: list[Unchecked] = [
                type(layer),
                *(getattr(layer, name, None) for name in _FUNCTION_ATTRIBUTES),
            ]
            helpers = {name: x for name, x in vars(layer).items() if _is_helper(name, x)}
            self.helpers.append(helpers)
            found += helpers.values()
            self.code |= {x.__name__: x for x in found if _is_user_defined(x)}
            public = {name: x for name, x in vars(layer).items() if not name.startswith("_")}
            plain = {name: x for name, x in public.items() if isinstance(x, _SETTING_TYPES)}
            self.settings.append(plain if _is_user_defined(type(layer)) else {})
        with _copying():
            self.pickled = pickle.dumps(model)

    def thawed(self) -> UserModel:
        # Building layers draws seeds, for weights that are then replaced.
        helpers = [x for own in self.helpers for x in own.values() if isinstance(x, _HELPER_TYPES)]
        code = self.code | {
            keras.saving.get_registered_name(type(x)): _Originals(type(x), helpers) for x in helpers
        }
        with _copying(), keras.saving.custom_object_scope(code), seeded_globals(0):
            model = pickle.loads(self.pickled)
            for layer, settings in zip(model._flatten_layers(), self.settings, strict=True):
                vars(layer).update(settings)
            for layer, own in zip(model._flatten_layers(), self.helpers, strict=False):
                right = {id(vars(layer).get(name, own)): x for name, x in own.items()}
                for holder in (layer, *layer.weights):
                    wrong = {n: right[id(x)] for n, x in vars(holder).items() if id(x) in right}
                    vars(holder).update(wrong)
        return model


class _Originals:
    """Stands in for a user's class whose `get_config` may omit arguments that it needs."""

    def __init__(self, kind: type, helpers: Sequence[UserModel]) -> None:
        self.originals: list[UserModel] = [x for x in helpers if type(x) is kind]

    def from_config(self, config: dict[str, JsonValue]) -> Unchecked:
        matching = (x for x in self.originals if repr(x.get_config()) == repr(config))
        return copy.copy(next(matching, self.originals[0]))


def _has_dropout(layer: UserModel) -> bool:
    if isinstance(layer, keras.layers.RNN):
        return any(getattr(layer.cell, rate, 0) for rate in ("dropout", "recurrent_dropout"))
    return "Dropout" in type(layer).__name__ and bool(getattr(layer, "rate", 0))


def _is_helper(name: str, value: Unchecked) -> bool:
    """Whether it is a regulariser, a constraint or an initialiser that the user wrote."""
    if isinstance(value, _HELPER_TYPES):
        return _is_user_defined(type(value))
    return name.endswith(("regularizer", "constraint", "initializer")) and _is_user_defined(value)


@contextmanager
def _attributes_restored(model: UserModel) -> Iterator[None]:
    """Undo whatever a call stores in the layers' public attributes, such as its last activity."""

    def public(layer: UserModel) -> dict[str, Unchecked]:
        return {name: x for name, x in vars(layer).items() if not name.startswith("_")}

    saved = [(layer, public(layer)) for layer in model._flatten_layers() if layer.built]
    held = (x for _, own in saved for x in own.values())
    contents = [
        (x, list(x) if isinstance(x, list) else dict(x)) for x in held if isinstance(x, list | dict)
    ]
    try:
        yield
    finally:
        for layer, own in saved:
            for name in public(layer).keys() - own.keys():
                del vars(layer)[name]
            vars(layer).update(own)
        for holder, items in contents:  # by the built-in methods, which Keras does not track
            if isinstance(holder, list):
                list.__setitem__(holder, slice(None), items)
            else:
                dict.clear(holder)
                dict.update(holder, items)


def _is_user_defined(code: Unchecked) -> bool:
    named = isinstance(code, type | FunctionType) and code.__name__.isidentifier()
    return named and code.__module__.partition(".")[0] != "keras"


@contextmanager
def _copying() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # they concern a temporary file
            yield
    except Exception as error:
        raise InputError(
            f"Keras cannot copy this model: {str(error).strip()[:300]}\nGive its layers get_config "
            "and build, and its regularisers and constraints get_config, as for saving it. It can "
            "be run and scored without them."
        ) from error
