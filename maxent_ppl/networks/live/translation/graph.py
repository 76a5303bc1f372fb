"""A recorded computation: a list of operations, none of which changes an earlier value."""

import hashlib
import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Shape = tuple[int, ...]
Number = bool | int | float

OPERAND = ...  # stands among a node's arguments for the next of its operands


class Untranslatable(Exception):
    """The message completes "The model is not translated, because ..."."""


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    """One value of the computation. Nodes are compared by identity.

    Attributes:
        operation: A key of `operations.OPERATIONS`. A value that is not computed is one of
            ``"weight"``, ``"inputs"``, ``"constant"`` and ``"number"``.
        operands: The values that it is computed from.
        arguments, options: What the operation is called with, by position and by name, with
            `OPERAND` in place of each operand.
        varies: Whether it depends on the weights, the inputs or noise.
        value: The name of a weight, the array of a constant, or a Python number.
        part: Which of the operation's results it is, if there are several.
    """

    operation: str
    shape: Shape
    dtype: np.dtype
    operands: tuple["Node", ...] = field(default=(), repr=False)
    arguments: tuple[Any, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()
    varies: bool = False
    value: Any = None
    part: int | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether its `value` was known when it was recorded."""
        return self.operation in ("constant", "number")


class Graph:
    """The computed `nodes`, in the order in which the model computed them.

    Attributes:
        times: Each node's place in that order, as read from `clock`.
        draws: The kind and the shape of each array of noise that it draws.
        output: The node that the model returned.
    """

    output: Node

    def __init__(self) -> None:
        self.times: dict[Node, int] = {}
        self.clock = itertools.count()
        self.draws: list[tuple[str, Shape]] = []
        self._fixed: dict[Any, Node] = {}

    @property
    def nodes(self) -> list[Node]:
        return sorted(self.times, key=self.times.__getitem__)

    def add(
        self,
        operation: str,
        shape: Shape,
        dtype: np.dtype,
        *arguments: Any,
        options: dict[str, Any] | None = None,
        part: int | None = None,
    ) -> Node:
        """Append a node. Any nodes among its arguments and options become its operands."""
        operands: list[Node] = []

        def template(argument: Any) -> Any:
            if isinstance(argument, Node):
                operands.append(argument)
                return OPERAND
            return tuple(map(template, argument)) if type(argument) in (list, tuple) else argument

        by_position, by_name = template(arguments), template(tuple((options or {}).items()))
        varies = operation in ("randn", "rand") or any(operand.varies for operand in operands)
        node = Node(
            operation, shape, dtype, tuple(operands), by_position, by_name, varies, part=part
        )
        self.times[node] = next(self.clock)
        return node

    def noise(self, operation: str, shape: Shape, dtype: np.dtype) -> Node:
        """The next draw of ``"randn"`` or ``"rand"``, whose operand is its number in the run."""
        self.draws.append((operation, shape))
        return self.add(operation, shape, dtype, self.number(len(self.draws) - 1))

    def number(self, value: Number) -> Node:
        """A number as an operand, so that it may differ between the steps of a loop."""
        key = type(value), repr(value)
        if key not in self._fixed:
            self._fixed[key] = Node("number", (), np.dtype(type(value)), value=value)
        return self._fixed[key]

    def constant(self, array: np.ndarray) -> Node:
        """Equal arrays share a node. One whose entries are all alike keeps only the first."""
        alike = array.size > 1 and bool((array == array.flat[0]).all())
        value = np.array(array.flat[0] if alike else array, order="C")
        key = array.shape, array.dtype, hashlib.blake2b(value.tobytes()).digest()
        if key not in self._fixed:
            self._fixed[key] = Node("constant", array.shape, array.dtype, value=value)
        return self._fixed[key]


def filled(template: Any, operands: Any) -> Any:
    """A node's arguments or options, with each `OPERAND` replaced by the iterator's next value."""
    if template is OPERAND:
        return next(operands)
    if isinstance(template, tuple):
        return tuple(filled(item, operands) for item in template)
    return template
