"""The interface that each framework implements: the user's model as a function of named arrays."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.types import AnyArray, Forwarded, FrameworkArray, Unchecked, UserModel

from ..base import Function, NamedArrays
from .standard_layers import StandardLayer
from .steps import Signature, Step

#: The user's ``call(model, inputs)``, written in the model's own framework.
Call: TypeAlias = Callable[..., FrameworkArray]
#: The user's ``connectivity(model)``, which gives the recurrent matrix or a dict of matrices.
ModelConnectivity: TypeAlias = Callable[[UserModel], FrameworkArray]
_T = TypeVar("_T")
Shapes = dict[str, tuple[int, ...]]

_OUTPUT_KEYS = {"output", "outputs", "out", "logits", "y", "prediction", "predictions"}
_EVALUATION_FLAGS = {
    **dict.fromkeys(["train", "training", "is_train", "is_training", "train_mode"], False),
    **dict.fromkeys(["deterministic", "inference", "use_running_average"], True),
}


class Returned(NamedTuple):
    """One of the further arrays in the tuple that a model returns.

    Attributes:
        position: Its index in the tuple.
        width: The size of its last axis.
        like_first: Whether it has the same shape as the outputs.
    """

    position: int
    width: int
    like_first: bool


class Translating(Protocol):
    """Finds a model's translation to JAX. `torch_translator.Translator` documents it."""

    @property
    def refused(self) -> bool: ...

    def function(self, shape: tuple[int, ...]) -> Function | None: ...

    def note(self, inputs: Floats) -> str: ...

    def problem(self, draws: Sequence[Mapping[str, Floats]], inputs: Floats) -> str | None: ...


class Model:
    """A private copy of a user's model, in evaluation mode.

    Attributes:
        name: The name of the user's class.
        weights: The arrays that could be trained, by dotted names.
        time_first: Whether it takes the steps on its first axis.
        signature: Which of its arguments hold a state, or None if it takes none.
        step: How to loop it over a trial, once it is known to compute a single step.
        also_returned: The arrays that its last call returned besides the outputs.
        translator: For a model that JAX cannot trace, its translator, or None if it may not be
            translated.
    """

    name: str
    weights: dict[str, Floats]
    time_first = False
    signature: Signature | None = None
    step: Step | None = None
    also_returned: tuple[Returned, ...] = ()
    translator: Translating | None = None

    def __call__(self, weights: NamedArrays, inputs: AnyArray, key: AnyArray) -> AnyArray:
        """Return the outputs, in the model's own order of axes. JAX can differentiate this."""
        raise NotImplementedError

    def prepare(self, inputs: Floats) -> None:
        """Work out how to run the model on such inputs, and do the framework's own checks.

        It is called before the first run on inputs with this number of axes, possibly while JAX is
        tracing.
        """

    def rebuilt(self, weights: NamedArrays) -> UserModel:
        """Return a new model of the user's class, with these weights."""
        raise NotImplementedError

    def check_rebuilding(self) -> None:
        """Warn now if `rebuilt` is going to fail."""

    def shapes(self) -> Shapes:
        """Return the shapes of all parameters, frozen or not, which hint at the input size."""
        return {name: array.shape for name, array in self.weights.items()}

    def standard_layers(self) -> list[StandardLayer]:
        """List the standard layers in order of definition. Only untraceable models need this."""
        return []

    def calling(self, call: Call) -> Self:
        """Return the same model, with ``call(model, inputs)`` as its outputs."""
        other = copy.copy(self)
        vars(other).update(_call=call, signature=None, step=None, also_returned=())
        return other

    def up_to(self, readout: str) -> "Model | None":
        """Return a model that outputs the input of the layer with these weights, if possible."""
        return None

    def _main_output(self, result: Unchecked) -> FrameworkArray:
        """Call `main_output`, and record the other arrays that might have been meant."""
        outputs = main_output(result)
        if isinstance(result, tuple | list):
            self.also_returned = tuple(
                Returned(index, x.shape[-1], tuple(x.shape) == tuple(outputs.shape))
                for index, x in enumerate(result)
                if index and x is not outputs and len(getattr(x, "shape", ()))
            )
        return outputs

    def _has_memory(
        self, inputs: FrameworkArray, run: Callable[[FrameworkArray], FrameworkArray]
    ) -> bool:
        """Whether the first step's input affects the later outputs of `run`.

        A model of one step may accept whole trials by broadcasting, but it then has no memory.
        """
        changed = np.asarray(inputs).copy()
        np.moveaxis(changed, int(not self.time_first), 0)[0] += 1
        try:
            first, second = np.asarray(run(inputs)), np.asarray(run(changed))
        except Exception:  # whatever the user's code makes of a wrong shape
            return False
        if first.shape[:2] != changed.shape[:2]:
            return True
        return bool(np.moveaxis(first != second, int(not self.time_first), 0)[1:].any())

    def _in_own_precision(
        self, weights: NamedArrays, inputs: AnyArray
    ) -> tuple[dict[str, jax.Array], jax.Array]:
        """Cast the arguments to the model's precision, since a scan's state must keep its dtype."""
        own = {name: jax.dtypes.canonicalize_dtype(x.dtype) for name, x in self.weights.items()}
        widest = jnp.result_type(*own.values())
        return {n: jnp.asarray(weights[n], own[n]) for n in own}, jnp.asarray(inputs, widest)


def main_output(result: Unchecked) -> FrameworkArray:
    """Pick the outputs from a result: a tuple's first item, or a dict's aptly named entry."""
    if isinstance(result, Mapping):
        names = [name for name in result if len(result) == 1 or name in _OUTPUT_KEYS]
        if len(names) != 1:
            raise InputError(
                f"The model gives a dict of {list(result)}. Say which is the output, as in "
                "as_network(model, call=lambda model, inputs: model(inputs)[name])."
            )
        return main_output(result[names[0]])
    # A list of equally shaped arrays may hold one array per step, so its first is not taken.
    steps = isinstance(result, list) and len({getattr(x, "shape", None) for x in result}) == 1
    if isinstance(result, tuple | list) and result and not (steps and len(result) > 1):
        return main_output(result[0])
    if not hasattr(result, "shape"):
        raise InputError(
            f"The model gives a {type(result).__name__}, not an array. Pick or make one, as in "
            "as_network(model, call=lambda model, inputs: stack(model(inputs)))."
        )
    return result


def accepted(
    function: Callable[..., Forwarded], options: Mapping[str, Forwarded] = _EVALUATION_FLAGS
) -> dict[str, Forwarded]:
    """Keep the options that the function has parameters for; by default, evaluation flags."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in names}


def required(function: Callable[..., Forwarded], options: Mapping[str, _T]) -> dict[str, _T]:
    """Keep the options for which the function has a parameter with no default."""
    given = inspect.signature(function).parameters.values()
    return {p.name: options[p.name] for p in given if p.name in options and p.default is p.empty}


def evaluation_flags(layer: UserModel) -> dict[str, bool]:
    """Return the evaluation-mode values of the layer's flags, such as ``train``."""
    return {
        name: x for name, x in _EVALUATION_FLAGS.items() if isinstance(vars(layer).get(name), bool)
    }


def warn_of_dropout(remedy: str = "let it follow an argument or a field named training") -> None:
    warn(
        "The model's dropout stays on in evaluation mode, so it is treated as the model's own "
        f"noise. To turn it off, {remedy}."
    )


def like(own: AnyArray, values: AnyArray) -> jax.Array:
    """Convert values to a JAX array with the dtype of one of the model's own arrays."""
    return jnp.asarray(values, jax.dtypes.canonicalize_dtype(own.dtype))
