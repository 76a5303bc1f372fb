"""A recorded computation: a list of operations, none of which changes an earlier value."""

import hashlib
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from maxent_ppl.support.types import Forwarded
from maxent_ppl.support.types import Shape as Shape

#: An argument of an ATen operation: a tensor or its node, a number, an option, or a list of those.
Argument: TypeAlias = Forwarded
Number = bool | int | float

OPERAND = ...  # stands among a node's arguments for the next of its operands


class Untranslatable(Exception):
    """The message completes "The model is not translated, because ..."."""


@dataclass(frozen=True, eq=False, slots=True)
class TorchNode:
    """One value of the computation. Nodes are compared by identity.

    Attributes:
        operation: A key of `operations.OPERATIONS`. A value that is not computed is one of
            ``"weight"``, ``"inputs"``, ``"constant"`` and ``"number"``.
        operands: The values that it is computed from.
        arguments, options: What the operation is called with, by position and by name, with
            `OPERAND` in place of each operand.
        varies: Whether it depends on the weights, the inputs or noise.
        value: The name of a weight, the array of a constant, or a Python number.
        part: Its index among the operation's results, if there are several.
    """

    operation: str
    shape: Shape
    dtype: np.dtype
    operands: tuple["TorchNode", ...] = field(default=(), repr=False)
    arguments: tuple[Argument, ...] = ()
    options: tuple[tuple[str, Argument], ...] = ()
    varies: bool = False
    value: Argument = None
    part: int | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether its `value` was known when it was recorded."""
        return self.operation in ("constant", "number")


class TorchGraph:
    """The computed `nodes` of one run, in the order in which the model computed them.

    Attributes:
        times: Each node's position in that order, as read from `clock`.
        draws: The kind and the shape of each array of noise that it draws.
        output: The node that the model returned.
    """

    output: TorchNode

    def __init__(self) -> None:
        self.times: dict[TorchNode, int] = {}
        self.clock = itertools.count()
        self.draws: list[tuple[str, Shape]] = []
        self._fixed: dict[Hashable, TorchNode] = {}

    @property
    def nodes(self) -> list[TorchNode]:
        return sorted(self.times, key=self.times.__getitem__)

    def add(
        self,
        operation: str,
        shape: Shape,
        dtype: np.dtype,
        *arguments: Argument,
        options: dict[str, Argument] | None = None,
        part: int | None = None,
    ) -> TorchNode:
        """Append a node. Any nodes among its arguments and options become its operands."""
        operands: list[TorchNode] = []

        def template(argument: Argument) -> Argument:
            if isinstance(argument, TorchNode):
                operands.append(argument)
                return OPERAND
            return tuple(map(template, argument)) if type(argument) in (list, tuple) else argument

        by_position, by_name = template(arguments), template(tuple((options or {}).items()))
        varies = operation in ("randn", "rand") or any(operand.varies for operand in operands)
        node = TorchNode(
            operation,
            shape,
            dtype,
            operands=tuple(operands),
            arguments=by_position,
            options=by_name,
            varies=varies,
            part=part,
        )
        self.times[node] = next(self.clock)
        return node

    def noise(self, operation: str, shape: Shape, dtype: np.dtype) -> TorchNode:
        """Append a draw of ``"randn"`` or ``"rand"``. Its operand is its index in the run."""
        self.draws.append((operation, shape))
        return self.add(operation, shape, dtype, self.number(len(self.draws) - 1))

    def number(self, value: Number) -> TorchNode:
        """Return a node for a number, so that the number may differ between the steps of a loop."""
        key = type(value).__name__, repr(value)
        if key not in self._fixed:
            self._fixed[key] = TorchNode("number", (), np.dtype(type(value)), value=value)
        return self._fixed[key]

    def constant(self, array: np.ndarray) -> TorchNode:
        """Return a node for an array. Equal arrays share one. A uniform array keeps one entry."""
        alike = array.size > 1 and bool((array == array.flat[0]).all())
        value = np.array(array.flat[0] if alike else array, order="C")
        key = array.shape, array.dtype, hashlib.blake2b(value.tobytes()).digest()
        if key not in self._fixed:
            self._fixed[key] = TorchNode("constant", array.shape, array.dtype, value=value)
        return self._fixed[key]


def filled(template: Argument, operands: Iterator[Argument]) -> Argument:
    """Replace each `OPERAND` in a node's arguments or options with the iterator's next value."""
    if template is OPERAND:
        return next(operands)
    if isinstance(template, tuple):
        return tuple(filled(item, operands) for item in template)
    return template
