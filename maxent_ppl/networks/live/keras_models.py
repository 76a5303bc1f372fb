"""Keras 3 models. They run in a stateless scope, which lends other values to their variables."""

import pickle
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import jax
import keras
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.tensors import seeded_globals, without_tensors

from ..custom import as_weights
from .host import HostModel, Pullback
from .model import Call, Model, Shapes, accepted, main_output

_FUNCTIONS = ("activation", "recurrent_activation", "function")  # that a layer may hold
_SETTINGS = (int, float, str, np.generic, np.ndarray)


class _KerasModel(Model):
    """The weights are the trainable variables, or all of them if the whole model is frozen.

    Keras can copy only a model that it can save. So the user's is run, with copied values.
    """

    def __init__(self, model: Any, call: Call | None) -> None:
        super().__init__()
        if not model.built:
            raise InputError("The Keras model has no weights yet. Call it once first.")
        self.name, self._model, self._call = type(model).__name__, model, call
        self._frozen: _Frozen | None = None
        self._inputs: tuple[int, ...] | None = None  # a shape that it has run
        self._values: dict[str, Any] = {}  # in the order of model.weights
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

    def rebuilt(self, weights: Mapping[str, Floats]) -> Any:
        model = self._freeze().thawed()
        model.set_weights(list((self._values | dict(weights)).values()))
        return model

    def shapes(self) -> Shapes:
        return {name: values.shape for name, values in self._values.items()}

    def _outputs(self, weights: Mapping[str, Any], inputs: Any, seeds: Any) -> Any:
        """`seeds(count)` gives a state for each of the model's generators."""
        self._inputs = tuple(inputs.shape)
        model, values = self._model, (self._values | dict(weights)).values()
        generators = [x for x in model.variables if x.name == "seed_generator_state"]
        lent = [*zip(model.weights, values, strict=True)]
        with keras.StatelessScope([*lent, *zip(generators, seeds(len(generators)), strict=True)]):
            if self._call is not None:
                return main_output(self._call(model, inputs))
            return main_output(model(inputs, **accepted(model.call, {"training": False})))

    def _freeze(self) -> "_Frozen":
        """Keras rebuilds a model from its configuration, so a copy is first run beside it."""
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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": self._freeze()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _model=state["_model"].thawed())


class _OnJax(_KerasModel):
    def __call__(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        weights, inputs = self._narrowed(weights, inputs)
        return self._outputs(weights, inputs, lambda n: jax.random.bits(key, (n, 2), np.uint32))


class _OnHost(_KerasModel, HostModel):
    def _on_host(self, leaves: list[Any], seed: int) -> Any:
        """The outputs, from tensors for the weights and then for the inputs."""
        rng, weights = np.random.default_rng(seed), dict(zip(self.weights, leaves, strict=False))
        return self._outputs(weights, leaves[-1], lambda n: rng.integers(2**30, size=(n, 2)))

    def _arrays(self, weights: Mapping[str, Floats], inputs: Floats) -> list[Floats]:
        arrays = [np.array(weights[name], own.dtype) for name, own in self.weights.items()]
        return [*arrays, np.array(inputs, np.result_type(*arrays))]


class _OnTorch(_OnHost):
    def forward(
        self, weights: Mapping[str, Floats], inputs: Floats, seed: int, gradients: int
    ) -> tuple[Floats, Pullback]:
        import torch

        from .torch_models import pullback

        with torch.inference_mode(False), torch.set_grad_enabled(bool(gradients)):
            tensors = [torch.tensor(x) for x in self._arrays(weights, inputs)]
            leaves = [x.requires_grad_() for x in tensors[: len(weights) + (gradients == 2)]]
            outputs = self._on_host(tensors, seed)
        return without_tensors(outputs), pullback(outputs, leaves, gradients, seed)


class _OnTensorFlow(_OnHost):
    def forward(
        self, weights: Mapping[str, Floats], inputs: Floats, seed: int, gradients: int
    ) -> tuple[Floats, Pullback]:
        import tensorflow as tf

        tensors = [tf.constant(x) for x in self._arrays(weights, inputs)]
        leaves = tensors[: len(weights) + (gradients == 2)] if gradients else []
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(leaves)
            outputs = self._on_host(tensors, seed)

        def backward(cotangent: Floats) -> list[Floats]:
            found = tape.gradient(outputs, leaves, tf.cast(cotangent, outputs.dtype), "zero")
            return [tf.convert_to_tensor(gradient).numpy() for gradient in found]

        return outputs.numpy(), backward


_BACKENDS = {"jax": _OnJax, "torch": _OnTorch, "tensorflow": _OnTensorFlow}


def keras_model(model: Any, call: Call | None) -> Model:
    if (backend := keras.backend.backend()) not in _BACKENDS:
        raise InputError(
            f"Keras's {backend} backend has no gradients. Import it with KERAS_BACKEND=jax."
        )
    return _BACKENDS[backend](model, call)


class _Frozen:
    """A model as Keras pickles it, with the user's code and settings, which that may leave out."""

    def __init__(self, model: Any) -> None:
        self.code: dict[str, Any] = {}
        self.settings = []
        for layer in model._flatten_layers():
            found: list[Any] = [type(layer), *(getattr(layer, name, None) for name in _FUNCTIONS)]
            self.code |= {x.__name__: x for x in found if _is_users(x)}
            public = {name: x for name, x in vars(layer).items() if not name.startswith("_")}
            plain = {name: x for name, x in public.items() if isinstance(x, _SETTINGS)}
            self.settings.append(plain if _is_users(type(layer)) else {})
        with _copying():
            self.pickled = pickle.dumps(model)

    def thawed(self) -> Any:
        # Building layers draws seeds, for weights that are then replaced.
        with _copying(), keras.saving.custom_object_scope(self.code), seeded_globals(0):
            model = pickle.loads(self.pickled)
            for layer, settings in zip(model._flatten_layers(), self.settings, strict=True):
                vars(layer).update(settings)
        return model


def _is_users(code: Any) -> bool:
    named = isinstance(code, type | FunctionType) and code.__name__.isidentifier()
    return named and code.__module__.partition(".")[0] != "keras"


@contextmanager
def _copying() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of a file that the user never asked for
            yield
    except Exception as error:
        raise InputError(
            f"Keras cannot copy this model: {str(error).strip()[:300]}\nGive its layers get_config "
            "and build, as for saving it. It can be run and scored without them."
        ) from error
