"""Record tensors that share memory and are written in place as values that never change.

A view is recorded only when it is read, since a view that is only written to needs no node.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from .graph import Argument, Shape, TorchGraph, TorchNode, Untranslatable

_MAX_STATE_PARTS = 4  # a longer axis is assumed to run over steps, and not over parts of a state


class ViewStep(NamedTuple):
    """One operation on the way from a buffer to a view of it, and the shape that it gives."""

    operation: str
    shape: Shape
    arguments: tuple[Argument, ...] = ()


@dataclass(eq=False)
class Buffer:
    """The present contents of one tensor's memory.

    Attributes:
        node: Its value, apart from any `rows` written since. None while `parts` holds the value.
        rows: What has been written at single indices of `axis`, as by ``out[:, t] = y``. A row
            is read back as it was written, so a loop need not carry the whole array.
        parts: What was concatenated along `axis`. They are joined only when they are read, so
            that ``out = cat([out, y])`` in a loop becomes one concatenation after it.
    """

    shape: Shape
    dtype: np.dtype
    node: TorchNode | None = None
    axis: int = 0
    rows: dict[int, TorchNode] = field(default_factory=dict)
    parts: list[TorchNode] = field(default_factory=list)

    @property
    def varies(self) -> bool:
        nodes = self.node, *self.rows.values(), *self.parts
        return any(node is not None and node.varies for node in nodes)

    def whole(self, graph: TorchGraph) -> TorchNode:
        if self.node is None:
            self.node = graph.add("cat", self.shape, self.dtype, self.parts, self.axis)
        if self.rows and 2 * len(self.rows) > self.shape[self.axis]:
            rows = [self.row(graph, index) for index in range(self.shape[self.axis])]
            self.node = graph.add("stack", self.shape, self.dtype, rows, self.axis)
        else:
            for index, row in self.rows.items():
                step = ViewStep("select", row.shape, (self.axis, graph.number(index)))
                self.node = _overwritten(graph, self.node, (step,), row)
        self.rows, self.parts = {}, []
        return self.node

    def row(self, graph: TorchGraph, index: int) -> TorchNode:
        if index in self.rows:
            return self.rows[index]
        shape = self.shape[: self.axis] + self.shape[self.axis + 1 :]
        for part in self.parts if self.node is None else [self.node]:
            if index < part.shape[self.axis]:
                break
            index -= part.shape[self.axis]
        row = _viewed(graph, part, ViewStep("select", shape, (self.axis, graph.number(index))))
        return (
            row if row.dtype == self.dtype else graph.add("expand", shape, self.dtype, row, shape)
        )


@dataclass(eq=False)
class View:
    """The part of a buffer that a tensor shows. No gradient passes through a `detached` view."""

    buffer: Buffer
    steps: tuple[ViewStep, ...] = ()
    detached: bool = False
    _taken: tuple[TorchNode, int] | None = (
        None  # the buffer's value and the time, when it was taken
    )
    _node: TorchNode | None = None

    @classmethod
    def of(cls, node: TorchNode) -> Self:
        """Return a view of the whole of a new buffer."""
        return cls(Buffer(node.shape, node.dtype, node))

    @property
    def shape(self) -> Shape:
        return self.steps[-1].shape if self.steps else self.buffer.shape

    def then(self, operation: str, shape: Shape, *arguments: Argument) -> "View":
        """Return a view of this view, leaving out steps that change nothing."""
        if operation == "reshape" and self.steps and self.steps[-1].operation == "reshape":
            return View(self.buffer, self.steps[:-1], self.detached).then(operation, shape)
        if operation in ("reshape", "expand", "narrow") and shape == self.shape:
            return self
        return View(
            self.buffer, (*self.steps, ViewStep(operation, shape, arguments)), self.detached
        )

    def taken_now(self, graph: TorchGraph) -> "View":
        """Return the same view, with its nodes ordered here and not where it is first read.

        A view of the initial state would otherwise make a loop's first step unlike the others.
        """
        value = None if self.buffer.rows else self.buffer.node
        taken = None if value is None else (value, next(graph.clock))
        return View(self.buffer, self.steps, self.detached, taken)

    def read(self, graph: TorchGraph) -> TorchNode:
        if self._taken is None or self.buffer.rows or self.buffer.node is not self._taken[0]:
            return self._recorded(graph)
        if self._node is None:
            self._node = node = self._recorded(graph)
            while node is not self.buffer.node and node.operands:
                graph.times[node], node = self._taken[1], node.operands[0]
        return self._node

    def _recorded(self, graph: TorchGraph) -> TorchNode:
        in_pieces = self.buffer.rows or self.buffer.node is None
        if in_pieces and (index := self._row_index()) is not None:
            node, steps = self.buffer.row(graph, index), self.steps[1:]
        else:
            node, steps = self.buffer.whole(graph), self.steps
        for step in steps:
            node = _viewed(graph, node, step)
        if self.detached and node.varies:
            return graph.add("detach", node.shape, node.dtype, node)
        return node

    def write(self, graph: TorchGraph, new: TorchNode) -> None:
        buffer = self.buffer
        if self.detached:  # the values change, and the gradient goes where it went before
            old = View(buffer, self.steps).read(graph)
            new = graph.add("with_values", new.shape, new.dtype, old, new)
        if not self.steps:
            buffer.node, buffer.rows, buffer.parts = new, {}, []
        elif self.steps[0].operation == "select":
            if not buffer.rows or self._row_index() is None:
                buffer.whole(graph)
            buffer.axis, index = self.steps[0].arguments[0], self.steps[0].arguments[1].value
            if self.steps[1:]:
                new = _overwritten(graph, buffer.row(graph, index), self.steps[1:], new)
            buffer.rows[index] = new
        else:
            buffer.node = _overwritten(graph, buffer.whole(graph), self.steps, new)

    def _row_index(self) -> int | None:
        """Return the row of the buffer that contains the view, if there is one."""
        if self.steps and self.steps[0].operation == "select":
            axis, index = self.steps[0].arguments
            return index.value if axis == self.buffer.axis else None
        return None


def _viewed(graph: TorchGraph, node: TorchNode, step: ViewStep) -> TorchNode:
    blank = node.operation == "constant" and node.value.ndim == 0
    if blank and step.operation == "select" and node.shape[step.arguments[0]] > _MAX_STATE_PARTS:
        # The first row of a history that is yet to be written: later steps need no selection.
        return graph.constant(np.broadcast_to(node.value, step.shape))
    sized = step.operation in ("reshape", "expand")
    arguments = (step.shape,) if sized else step.arguments
    return graph.add(step.operation, step.shape, node.dtype, node, *arguments)


def _overwritten(
    graph: TorchGraph, old: TorchNode, steps: tuple[ViewStep, ...], new: TorchNode
) -> TorchNode:
    """Return `old`, with `new` written into the part that the steps select."""
    step = steps[0]
    if steps[1:]:
        new = _overwritten(graph, _viewed(graph, old, step), steps[1:], new)
    match step.operation:
        case "reshape":
            return graph.add("reshape", old.shape, old.dtype, new, old.shape)
        case "permute":
            inverse = np.argsort(step.arguments[0]).tolist()
            return graph.add("permute", old.shape, old.dtype, new, inverse)
        case "select" | "narrow":
            return graph.add("overwrite", old.shape, old.dtype, old, new, *step.arguments[:2])
        case "take":
            return graph.add("put", old.shape, old.dtype, old, *step.arguments, new)
    raise Untranslatable("it writes in place into an expanded tensor")
