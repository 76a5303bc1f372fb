"""Find, by trial and error, how to loop a model that computes one step, ``model(input, state)``."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import jax
import numpy as np

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import FrameworkArray, PyTree, Shape, Unchecked, UserModel

Shapes = Mapping[str, Shape]

# Patterns for the name of an argument that holds the state.
_SURELY_STATE = r".*(state|hid|carry|mem|prev|rate).*|(h|hx|hc|r)_?(t|0|old|tm1)?"
_MAYBE_STATE = rf"{_SURELY_STATE}|[cxvsz]_?(t|0|old|tm1)?"  # if it follows the input
_INITIAL_STATE_NAME = re.compile(
    r"_?((get_|default_)?(init|initial|initiali[sz]e|zero|start)_?(hidden|state|carry|[hxr])"
    r"(_?state)?s?|(hidden|state|carry|[hxrcv])_?(0|init|initial))",
    re.IGNORECASE,
)
_OPTION_NAMES = ("key", "rng", "rngs", "train", "training", "deterministic", "inference")
_WRITE_THE_LOOP = (
    "Write the loop over the steps yourself, and give it as as_network(model, call=loop), where "
    "loop(model, inputs) returns the outputs of every step."
)


class Stepper(NamedTuple):
    """A model with its weights in place, ready to run one step of a batch in its framework.

    Attributes:
        apply: ``apply(name, *arguments)`` gives the result of the model's method of that name.
        zeros: Makes the framework's array of a given shape, in the model's precision.
    """

    apply: Callable[..., PyTree]
    zeros: Callable[[tuple[int, ...]], FrameworkArray]

    @classmethod
    def of(cls, model: UserModel, zeros: Callable[[tuple[int, ...]], FrameworkArray]) -> "Stepper":
        return cls(lambda name, *arguments: getattr(model, name)(*arguments), zeros)


class Signature(NamedTuple):
    """Whether a model takes its state first, in how many arguments, and whether it is optional."""

    state_first: bool
    parts: int
    optional: bool


def signature_of(model: UserModel, method: str = "__call__") -> Signature | None:
    """Find which arguments of the method hold the state, by their names; None if none does."""
    function: Unchecked = inspect.getattr_static(type(model), method, None)
    try:
        _, *given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # compiled code has no signature
        return None
    given = [p for p in given if p.kind <= p.POSITIONAL_OR_KEYWORD and p.name not in _OPTION_NAMES]
    required = [p.name for p in given if p.default is p.empty]
    if len(required) == 2 and re.fullmatch(_SURELY_STATE, required[0]):
        return Signature(state_first=True, parts=1, optional=False)
    states = required[1:] or [p.name for p in given[1:2] if p.default is None]
    if states and all(re.fullmatch(_MAYBE_STATE, name) for name in states):
        return Signature(state_first=False, parts=len(states), optional=len(required) < 2)
    return None


@dataclass(frozen=True)
class Start:
    """How to get the initial state: from a method of the model, as zeros, or as None.

    Attributes:
        method: The name of the model's method that gives it, if there is one.
        takes: That method's argument: ``"trials"`` for their number, ``"inputs"``, ``"shape"`` for
            the shape of the inputs, or ``"nothing"``.
        widths: Without a method, the width of each array of zeros. With no widths, the state is
            None.
    """

    method: str = ""
    takes: str = "nothing"
    widths: tuple[int, ...] = ()

    def state(self, model: Stepper, inputs: FrameworkArray) -> PyTree:
        if self.method:
            arguments = {"trials": [len(inputs)], "inputs": [inputs], "shape": [inputs.shape]}
            return model.apply(self.method, *arguments.get(self.takes, []))
        parts = tuple(model.zeros((len(inputs), width)) for width in self.widths)
        return parts[0] if len(parts) == 1 else parts or None


@dataclass(frozen=True)
class Step:
    """How a model is run along a trial.

    Attributes:
        state: The indices of the new state in the tuple that the model returns, or None if the
            whole result is the state.
    """

    signature: Signature
    start: Start
    state: tuple[int, ...] | None

    def advance(
        self, model: Stepper, state: PyTree, inputs: FrameworkArray
    ) -> tuple[PyTree, PyTree]:
        """Run one step, and return the new state and whatever else the model returns."""
        parts = state if self.signature.parts > 1 else [state]
        arguments = (*parts, inputs) if self.signature.state_first else (inputs, *parts)
        result = model.apply("__call__", *arguments)
        if self.state is None:
            return result, jax.tree.leaves(result)[0]
        if not isinstance(result, tuple | list):
            raise TypeError("The model returns one array, not its output and its state.")
        new = tuple(result[index] for index in self.state)
        rest = tuple(part for index, part in enumerate(result) if index not in self.state)
        return new[0] if len(new) == 1 else new, rest

    def unrolled(self, model: Stepper, steps: Sequence[FrameworkArray]) -> Iterator[PyTree]:
        """Run the model over the steps, and yield what it returns besides its state."""
        state = self.start.state(model, steps[0])
        for inputs in steps:
            state, result = self.advance(model, state, inputs)
            yield result


def find_step(
    model: Stepper, signature: Signature, inputs: FrameworkArray, shapes: Shapes, owner: UserModel
) -> Step | None:
    """Find how to feed the model's state back into it. Return None if no way works.

    Args:
        inputs: The inputs of one step, for a number of trials that occurs in none of the `shapes`.
        shapes: The shapes of the weights. Their sizes are the possible widths of the state.
        owner: The user's module, which may say how a trial starts.

    Raises:
        InputError: If the start is unclear, or if two ways fit and give different outputs.
    """
    sizes = {size for shape in shapes.values() for size in shape}
    named = [name for name in sorted({*dir(owner), *shapes}) if _INITIAL_STATE_NAME.fullmatch(name)]
    methods = [name for name in named if inspect.isfunction(getattr(type(owner), name, None))]
    kinds = ("trials", "nothing", "inputs", "shape")
    own = [Start(name, takes) for name, takes in product(methods, kinds)]
    counts = (1, 2) if signature.parts == 1 else (signature.parts,)
    zeros = [Start(widths=(size,) * count) for count, size in product(counts, sorted(sizes))]
    for start in (*own, Start(), *zeros):
        if not (found := dict(_working_steps(model, signature, start, inputs))):
            continue
        used = _names_in_code(type(owner))
        arrays = [name for name in named if name in shapes or _is_array(getattr(owner, name, 0))]
        unused = methods or [name for name in arrays if name not in used]
        if unused and not start.method:
            raise InputError(
                f"The model takes one step, and has {unused[0]!r}, but it is not clear how a trial "
                f"starts from that. {_WRITE_THE_LOOP}"
            )
        if len(found) > 1 and not all(found.values()):
            raise InputError(
                "The model takes one step, and more than one of its results could be the state. "
                + _WRITE_THE_LOOP
            )
        return next(iter(found))
    return None


def _working_steps(
    model: Stepper, signature: Signature, start: Start, inputs: FrameworkArray
) -> Iterator[tuple[Step, bool]]:
    """Yield each way that runs with one state per trial, and whether its output is the state."""
    for indices in ((1,), (0,), (2,), (1, 2), None):
        step = Step(signature, start, indices)
        try:
            first = start.state(model, inputs)
            second, _ = step.advance(model, first, inputs)
            third, rest = step.advance(model, second, inputs)
            outputs = jax.tree.leaves(rest)[0]
            shapes = _shapes(second)
        except InputError:
            raise
        except Exception:  # whatever the user's code makes of a wrong state
            continue
        steady = shapes == _shapes(third) and (not start.widths or shapes == _shapes(first))
        batched = all(len(inputs) in shape for shape in shapes)
        if shapes and steady and batched and np.shape(outputs)[:1] == (len(inputs),):
            yield step, any(outputs is part for part in jax.tree.leaves(third))


def _shapes(state: PyTree) -> list[tuple[int, ...]]:
    return [tuple(np.shape(part)) for part in jax.tree.leaves(state)]


def _is_array(value: Unchecked) -> bool:
    return hasattr(value, "shape") and not inspect.isroutine(value)


def _names_in_code(kind: type) -> set[str]:
    """Return the attribute names that a class's methods use, apart from its constructors."""
    building = ("__init__", "reset_parameters", "setup", "build")
    members = inspect.getmembers_static(kind, inspect.isfunction)
    codes = (inspect.unwrap(code).__code__ for name, code in members if name not in building)
    return {name for code in codes for name in (*code.co_names, *map(str, code.co_consts))}


def unlike(shapes: Shapes, count: int = 1) -> list[int]:
    """Return `count` small sizes, for trials or steps, that occur in none of these shapes.

    >>> unlike({"W": (5, 2), "b": (7,)}, 2)
    [6, 8]
    """
    sizes = {size for shape in shapes.values() for size in shape}
    return [n for n in range(5, 5 + count + len(sizes)) if n not in sizes][:count]
