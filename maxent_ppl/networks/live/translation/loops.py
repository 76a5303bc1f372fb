"""Find the loops in a graph: stretches of operations that repeat with the same wiring.

The graph is of a run at full length, and a loop is accepted only where every one of its steps has
been compared. A model that does something else at some steps gets several loops, with the odd
steps left unrolled between them.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .graph import TorchNode

_MIN_STEPS = 3
_MIN_STEPS_WITHOUT_STATE = 5  # or a cell's four gates would pass for a loop
_MAX_DELAY = 64  # steps for which a loop may carry a value
_MAX_SKIPPED_STEPS = 3  # irregular steps that may precede a loop in a repeating stretch

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Local:
    """An operand that was computed earlier in the same step, at this position."""

    position: int


@dataclass(frozen=True)
class Carried:
    """An operand from this position of an earlier step. The first steps take `initial` instead."""

    position: int
    initial: tuple[TorchNode, ...]


@dataclass(frozen=True)
class Shared:
    """An operand from before the loop that is the same in every step."""

    node: TorchNode


@dataclass(frozen=True)
class PerStep:
    """An operand from before the loop, of which each step has its own."""

    nodes: tuple[TorchNode, ...]


Source = Local | Carried | Shared | PerStep


@dataclass(frozen=True, eq=False)
class Loop:
    """Steps that differ only in their operands.

    Attributes:
        nodes: The nodes of all the steps, in order.
        sources: For each node of one step, where each of its operands comes from.
    """

    nodes: Sequence[TorchNode]
    sources: Sequence[tuple[Source, ...]]

    @property
    def period(self) -> int:
        return len(self.sources)

    @property
    def steps(self) -> int:
        return len(self.nodes) // self.period

    @property
    def carries(self) -> bool:
        """Whether a step depends on an earlier one."""
        return any(isinstance(source, Carried) for sources in self.sources for source in sources)


def rolled(nodes: Sequence[TorchNode]) -> list[TorchNode | Loop]:
    """Return the nodes in order, with a `Loop` in place of each stretch that repeats."""
    finder = _Finder(nodes)
    loops, waiting = {}, [(0, len(nodes))]
    while waiting:
        start, stop = waiting.pop()
        if found := finder.best(start, stop):
            loops[found.start] = finder.loop(found)
            waiting += [(start, found.start), (found.start + found.period * found.steps, stop)]
    stages: list[TorchNode | Loop] = []
    index = 0
    while index < len(nodes):
        stages.append(loops.get(index, nodes[index]))
        index += len(loops[index].nodes) if index in loops else 1
    return stages


class _Stretch(NamedTuple):
    start: int
    period: int
    steps: int

    @property
    def saving(self) -> int:
        """How many fewer operations are left to compile if it is rolled."""
        return self.period * (self.steps - 1)


class _Finder:
    def __init__(self, nodes: Sequence[TorchNode]) -> None:
        self.nodes = nodes
        self.index = {node: index for index, node in enumerate(nodes)}
        kinds: dict[Hashable, int] = {}
        self.kinds = np.array([kinds.setdefault(_kind(node), len(kinds)) for node in nodes], int)
        # All operands in one array: a computed node by its index, and any other by a negative one.
        operands = [operand for node in nodes for operand in node.operands]
        leaves = dict.fromkeys(operand for operand in operands if operand not in self.index)
        numbers = self.index | {leaf: -1 - index for index, leaf in enumerate(leaves)}
        self.operands = np.array([numbers[operand] for operand in operands], int)
        self.offsets = np.cumsum([0, *(len(node.operands) for node in nodes)])

    def best(self, start: int, stop: int) -> _Stretch | None:
        """Find the loop between these indices that saves the most operations."""
        best = None
        repeats = sorted(self._repeats(start, stop), key=lambda repeat: -repeat[0].saving)
        for repeat, spare in repeats:
            if best and repeat.saving <= best.saving:
                break
            for stretch in self._candidates(repeat, spare):
                if not best or stretch.saving > best.saving:
                    best = stretch
                if stretch.saving == repeat.saving:
                    break
        return best

    def _repeats(self, start: int, stop: int) -> Iterator[tuple[_Stretch, int]]:
        """Yield each stretch whose kinds of operation repeat, and how many nodes remain."""
        kinds = self.kinds[start:stop]
        order = np.argsort(kinds, kind="stable")
        gaps: Counter[int] = Counter()
        for apart in (1, 2):  # some operation occurs only once or twice in a step
            alike = kinds[order[apart:]] == kinds[order[:-apart]]
            gaps.update((order[apart:] - order[:-apart])[alike].tolist())
        for period in sorted(gap for gap, count in gaps.items() if count >= _MIN_STEPS - 1):
            same = np.concatenate([[False], kinds[period:] == kinds[:-period], [False]])
            runs = np.flatnonzero(np.diff(same)).reshape(-1, 2)
            for first, last in runs[runs[:, 1] - runs[:, 0] >= (_MIN_STEPS - 1) * period]:
                steps, spare = divmod(int(last - first) + period, period)
                yield _Stretch(start + int(first), period, steps), spare

    def _candidates(self, repeat: _Stretch, spare: int) -> Iterator[_Stretch]:
        """Yield the loops within a repeat, beginning with those that end where it ends."""
        for shift in dict.fromkeys((spare, 0)):
            done = failures = 0
            while repeat.steps - done >= _MIN_STEPS and failures <= _MAX_SKIPPED_STEPS:
                start = repeat.start + shift + done * repeat.period
                steps = self._regular_steps(_Stretch(start, repeat.period, repeat.steps - done))
                if steps:
                    yield _Stretch(start, repeat.period, steps)
                done, failures = done + (steps or 1), 0 if steps else failures + 1

    def _regular_steps(self, stretch: _Stretch) -> int:
        """Count the stretch's first steps that are wired alike. Return 0 if there are too few."""
        start, period, steps = stretch
        table = self.operands[self.offsets[start] : self.offsets[start + period * steps]]
        first = [x for node in self.nodes[start : start + period] for x in node.operands]
        fewest = _MIN_STEPS_WITHOUT_STATE
        for operand, column in zip(first, table.reshape(steps, -1).T, strict=True):
            inside = column >= start
            delay = int(inside.argmax()) if inside.any() else len(column)
            if delay < len(column) and delay <= _MAX_DELAY and column[delay] < start + period:
                regular = column[delay] + period * np.arange(len(column) - delay)
                steps = min(steps, delay + _leading(column[delay:] == regular))
                fewest = _MIN_STEPS if delay else fewest
            elif operand.is_fixed:
                steps = min(steps, delay)
            elif column[0] == column[1]:
                steps = min(steps, _leading(column == column[0]))
            else:  # a copy of one array for each of many steps would waste memory
                steps = min(steps, delay, 1 + _leading(column[1:] != column[:-1]))
        return steps if steps >= fewest else 0

    def loop(self, stretch: _Stretch) -> Loop:
        start, period, steps = stretch
        nodes = self.nodes[start : start + period * steps]

        def source(operands: tuple[TorchNode, ...]) -> Source:
            for delay, operand in enumerate(operands):
                if (position := self.index.get(operand, -1) - start) >= 0:
                    return Carried(position, operands[:delay]) if delay else Local(position)
            return Shared(operands[0]) if len(set(operands)) == 1 else PerStep(operands)

        by_position = ([node.operands for node in nodes[p::period]] for p in range(period))
        return Loop(nodes, [tuple(map(source, zip(*x, strict=True))) for x in by_position])


def _kind(node: TorchNode) -> Hashable:
    """Return everything that the nodes at one position of a loop's steps must have in common."""
    operands = tuple(
        (x.shape, x.dtype, x.value if x.operation == "weight" else x.operation == "number")
        for x in node.operands
    )
    return node.operation, node.shape, node.dtype, node.arguments, node.options, node.part, operands


def _leading(flags: NDArray[np.bool_]) -> int:
    """Count the true flags before the first false one."""
    return len(flags) if flags.all() else int(flags.argmin())
