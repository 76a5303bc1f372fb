"""What each framework's file gives: a user's model as a function of named arrays."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn

from .standard_layers import StandardLayer
from .steps import Signature, Step

Call = Callable[..., Any]  # of a model and its inputs
Shapes = dict[str, tuple[int, ...]]

_OUTPUT_KEYS = {"output", "outputs", "out", "logits", "y", "prediction", "predictions"}
_EVALUATION = {
    **dict.fromkeys(["train", "training", "is_train", "is_training", "train_mode"], False),
    **dict.fromkeys(["deterministic", "inference", "use_running_average"], True),
}


class Returned(NamedTuple):
    """An array in the tuple that a model returns, after the first."""

    position: int
    width: int
    like_first: bool


class Translating(Protocol):
    """What finds a model's translation to JAX; `torch_translator.Translator` describes it."""

    @property
    def refused(self) -> bool: ...

    def function(self, shape: tuple[int, ...]) -> Callable[..., Any] | None: ...

    def note(self, inputs: Floats) -> str: ...

    def problem(self, draws: Sequence[Mapping[str, Floats]], inputs: Floats) -> str | None: ...


class Model:
    """A private copy of a user's model, in evaluation mode.

    Attributes:
        name: Of the user's class.
        weights: What could be trained, by dotted names.
        time_first: Whether it takes the steps first, as far as the model itself says.
        signature: Where it takes a state, if it does.
        step: How it is run along a trial, once it has been found to be a model of one step.
        also_returned: What its last call gave beside the outputs.
        translator: Of a model that JAX cannot trace, if it may be translated.
    """

    name: str
    weights: dict[str, Floats]
    time_first = False
    signature: Signature | None = None
    step: Step | None = None
    also_returned: tuple[Returned, ...] = ()
    translator: Translating | None = None

    def __call__(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        """The outputs, as the model lays them out. JAX can trace and differentiate this."""
        raise NotImplementedError

    def prepare(self, inputs: Floats) -> None:
        """Find how to run it on inputs like these, and check what only its framework can.

        It is called before the first run on inputs with this number of axes. JAX may be tracing.
        """

    def rebuilt(self, weights: Mapping[str, Floats]) -> Any:
        """A new model of the user's class."""
        raise NotImplementedError

    def check_rebuilding(self) -> None:
        """Warn now if `rebuilt` is going to fail."""

    def shapes(self) -> Shapes:
        """Of the parameters, frozen ones too, among which the number of inputs is sought."""
        return {name: array.shape for name, array in self.weights.items()}

    def standard_layers(self) -> list[StandardLayer]:
        """In the order of their definition. Only a model that is called back needs them."""
        return []

    def calling(self, call: Call) -> Self:
        """The same model, with the result of ``call(model, inputs)`` in place of its outputs."""
        other = copy.copy(self)
        vars(other).update(_call=call, signature=None, step=None, also_returned=())
        return other

    def up_to(self, readout: str) -> "Model | None":
        """A model whose outputs are what the layer with these weights reads, if one can be made."""
        return None

    def _main_output(self, result: Any) -> Any:
        """`main_output`, with a note of the other arrays that might have been meant."""
        outputs = main_output(result)
        if isinstance(result, tuple | list):
            self.also_returned = tuple(
                Returned(index, x.shape[-1], tuple(x.shape) == tuple(outputs.shape))
                for index, x in enumerate(result)
                if index and x is not outputs and len(getattr(x, "shape", ()))
            )
        return outputs

    def _remembers(self, inputs: Any, run: Callable[[Any], Any]) -> bool:
        """Whether `run` takes whole trials, as a model of one step may seem to by broadcasting."""
        changed = np.asarray(inputs).copy()
        np.moveaxis(changed, int(not self.time_first), 0)[0] += 1
        try:
            first, second = np.asarray(run(inputs)), np.asarray(run(changed))
        except Exception:  # whatever the user's code makes of a wrong shape
            return False
        if first.shape[:2] != changed.shape[:2]:
            return True
        return bool(np.moveaxis(first != second, int(not self.time_first), 0)[1:].any())

    def _narrowed(self, weights: Mapping[str, Any], inputs: Any) -> tuple[dict[str, Any], Any]:
        """JAX arrays in the model's own precision: a recurrent state must keep its type."""
        own = {name: jax.dtypes.canonicalize_dtype(x.dtype) for name, x in self.weights.items()}
        widest = jnp.result_type(*own.values())
        return {n: jnp.asarray(weights[n], own[n]) for n in own}, jnp.asarray(inputs, widest)


def main_output(result: Any) -> Any:
    """The first of a tuple, and of a dict the entry that is named as an output."""
    if isinstance(result, Mapping):
        names = [name for name in result if len(result) == 1 or name in _OUTPUT_KEYS]
        if len(names) != 1:
            raise InputError(
                f"The model gives a dict of {list(result)}. Say which is the output, as in "
                "as_network(model, call=lambda model, inputs: model(inputs)[name])."
            )
        return main_output(result[names[0]])
    # A list of arrays that are all alike may well be the steps.
    steps = isinstance(result, list) and len({getattr(x, "shape", None) for x in result}) == 1
    if isinstance(result, tuple | list) and result and not (steps and len(result) > 1):
        return main_output(result[0])
    if not hasattr(result, "shape"):
        raise InputError(
            f"The model gives a {type(result).__name__}, not an array. Pick or make one, as in "
            "as_network(model, call=lambda model, inputs: stack(model(inputs)))."
        )
    return result


def accepted(function: Any, options: Mapping[str, Any] = _EVALUATION) -> dict[str, Any]:
    """Those options that the function names; by default, the usual ways to ask for evaluation."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in names}


def required(function: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those options for which the function has no default."""
    given = inspect.signature(function).parameters.values()
    return {p.name: options[p.name] for p in given if p.name in options and p.default is p.empty}


def evaluation_flags(layer: Any) -> dict[str, bool]:
    """What its attributes with the usual names, such as ``train``, are in evaluation mode."""
    return {name: x for name, x in _EVALUATION.items() if isinstance(vars(layer).get(name), bool)}


def warn_of_dropout(remedy: str = "let it follow an argument or a field named training") -> None:
    warn(
        "The model's dropout stays on in evaluation mode, so it is treated as the model's own "
        f"noise. To turn it off, {remedy}."
    )


def like(own: Any, values: Any) -> Any:
    """A JAX array of these values, in the type of one of the model's own."""
    return jnp.asarray(values, jax.dtypes.canonicalize_dtype(own.dtype))
