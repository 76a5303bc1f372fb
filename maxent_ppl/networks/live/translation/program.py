"""A graph as a JAX function, with a `lax.scan` for each of its loops."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxent_ppl.support.types import AnyArray, PyTree

from ...base import NamedArrays
from ...functions.noise import normal_steps, uniform_steps
from .graph import Argument, Shape, TorchGraph, TorchNode, Untranslatable, filled
from .loops import Carried, Local, Loop, PerStep, Shared, Source, rolled
from .operations import ELEMENTWISE, OPERATIONS

_NOISE = {"randn": normal_steps, "rand": uniform_steps}
_REARRANGING = ("reshape", "permute", "expand", "detach")
# A step whose values are this many times the size of its state, as with a value for each synapse,
# is computed again in the backward pass. That is faster than keeping them, and fits in memory.
_CHECKPOINT_RATIO = 200


class _LoopPosition(NamedTuple):
    """Where in a loop a node was computed."""

    loop: Loop
    step: int
    position: int


class Program:
    """``program(weights, inputs, key)`` evaluates the graph, for inputs of the traced shape.

    Attributes:
        stages: The nodes and loops that the output depends on, in order.
        positions: For each loop, the positions within a step that the output depends on.
        needed: The nodes whose values are used outside their own loop, or that are in no loop.

    Raises:
        Untranslatable: If the output depends on an operation that has no translation.
    """

    def __init__(self, graph: TorchGraph) -> None:
        self.output, self.draws = graph.output, graph.draws
        self.stages: list[TorchNode | Loop] = []
        self.positions: dict[Loop, list[int]] = {}
        self.needed = {graph.output}
        for stage in reversed(rolled(graph.nodes)):
            if isinstance(stage, Loop):
                self._keep_loop(stage)
            elif stage in self.needed:
                self.stages.append(stage)
                self.needed.update(stage.operands)
        self.stages.reverse()
        if unknown := {node.operation for node in self.compiled_nodes} - {*OPERATIONS, *_NOISE}:
            raise Untranslatable(f"it uses {', '.join(sorted(unknown))}, which has no translation")

    def __call__(self, weights: NamedArrays, inputs: AnyArray, key: Array) -> Array:
        return _Evaluation(self, weights, inputs, key).run()

    def noise(self, key: Array) -> dict[tuple[str, Shape], Array]:
        """Return the noise of a run with this key: the draws of each kind and shape, in order."""
        arrays = {}
        for kind, shape in dict.fromkeys(self.draws):
            words, noise = _NOISE[kind](key, len(self.draws), shape)
            own = [number for number, draw in enumerate(self.draws) if draw == (kind, shape)]
            arrays[kind, shape] = jax.vmap(noise)(_rows(words, own))
        return arrays

    @property
    def compiled_nodes(self) -> list[TorchNode]:
        """The nodes outside the loops, and those of each loop's first step."""
        return [
            node
            for stage in self.stages
            for node in (
                [stage.nodes[p] for p in self.positions[stage]]
                if isinstance(stage, Loop)
                else [stage]
            )
        ]

    @property
    def size(self) -> int:
        """How many operations there are to compile, apart from those that only rearrange."""
        return sum(node.operation not in _REARRANGING for node in self.compiled_nodes)

    @cached_property
    def structure(self) -> str:
        """A hash of its operations and loops that ignores all sizes and values."""
        loops = [(loop.steps, len(positions)) for loop, positions in self.positions.items()]
        operations = [node.operation for node in self.compiled_nodes]
        return hashlib.blake2b(repr((loops, operations)).encode()).hexdigest()

    def _keep_loop(self, loop: Loop) -> None:
        waiting = [i % loop.period for i, node in enumerate(loop.nodes) if node in self.needed]
        kept: set[int] = set()
        while waiting:
            if (position := waiting.pop()) not in kept:
                kept.add(position)
                for source in loop.sources[position]:
                    if isinstance(source, Local | Carried):
                        waiting.append(source.position)
                    self.needed.update(_outer_nodes(source))
        if kept:
            self.stages.append(loop)
            self.positions[loop] = sorted(kept)


def _outer_nodes(source: Source) -> Iterable[TorchNode]:
    match source:
        case Shared(node):
            return (node,)
        case PerStep(nodes) | Carried(_, nodes):
            return nodes
    return ()


class _Evaluation:
    def __init__(
        self, program: Program, weights: NamedArrays, inputs: AnyArray, key: Array
    ) -> None:
        self.program, self.weights, self.inputs, self.key = program, weights, inputs, key
        self.values: dict[TorchNode, Argument] = {}
        self.places: dict[TorchNode, _LoopPosition] = {}
        self.histories: dict[tuple[Loop, int], Array] = {}  # of a position, with the steps first
        self.noises: dict[tuple[str, Shape], tuple[Array, Callable[[Array], Array]]] = {}

    def run(self) -> Array:
        for stage in self.program.stages:
            if isinstance(stage, Loop):
                self._run_loop(stage)
            elif stage.operation in _NOISE:
                words, noise = self._noise(stage)
                self.values[stage] = _cast(noise(words[stage.operands[0].value]), stage)
            elif stage.operation in ("stack", "cat") and self._joins_steps(stage):
                self.values[stage] = _cast(self._joined(stage), stage)
            else:
                self.values[stage] = _applied(stage, [self._value(x) for x in stage.operands])
        return self._value(self.program.output)

    def _value(self, node: TorchNode) -> Argument:
        if node.operation == "number":
            return node.value
        if node not in self.values:
            value: AnyArray
            if node in self.places:
                loop, step, position = self.places[node]
                value = lax.index_in_dim(self.histories[loop, position], step, keepdims=False)
            elif node.operation == "constant":
                value = jnp.broadcast_to(node.value.astype(_dtype(node)), node.shape)
            else:
                value = self.inputs if node.operation == "inputs" else self.weights[node.value]
            self.values[node] = _cast(value, node)
        return self.values[node]

    def _noise(self, node: TorchNode) -> tuple[Array, Callable[[Array], Array]]:
        kind = node.operation, node.shape
        if kind not in self.noises:
            count = len(self.program.draws)
            self.noises[kind] = _NOISE[node.operation](self.key, count, node.shape)
        return self.noises[kind]

    def _joins_steps(self, node: TorchNode) -> bool:
        alike = len({(x.shape, x.dtype) for x in node.operands}) == 1
        return alike and any(x in self.places for x in node.operands)

    def _joined(self, node: TorchNode) -> Array:
        """Stack or concatenate a loop's results directly from the scan's stacked outputs."""
        axis = node.arguments[1] if node.arguments[1:] else 0
        stacked = jnp.moveaxis(self._stacked(node.operands), 0, axis)
        return stacked.reshape(node.shape)

    def _stacked(self, nodes: Sequence[TorchNode]) -> Array:
        """Stack the values of equally shaped nodes along a new first axis."""
        if all(node.operation == "number" for node in nodes):
            return jnp.asarray(np.array([node.value for node in nodes]))
        if all(node.operation == "constant" for node in nodes):
            arrays = [np.broadcast_to(node.value, node.shape) for node in nodes]
            return jnp.asarray(np.stack(arrays).astype(_dtype(nodes[0])))
        # The steps that are taken from each history, or from a lone node.
        steps: dict[TorchNode | tuple[Loop, int], list[int]] = {}
        picks = []
        for node in nodes:
            place = self.places.get(node)
            origin, step = ((place.loop, place.position), place.step) if place else (node, 0)
            steps.setdefault(origin, []).append(step)
            picks.append((origin, step))
        blocks, offsets, count = [], {}, 0
        for origin, taken in steps.items():
            whole = (
                self._value(origin)[None]
                if isinstance(origin, TorchNode)
                else self.histories[origin]
            )
            blocks.append(whole[min(taken) : max(taken) + 1])
            offsets[origin], count = count - min(taken), count + len(blocks[-1])
        return _rows(jnp.concatenate(blocks), [offsets[origin] + step for origin, step in picks])

    def _run_loop(self, loop: Loop) -> None:
        body = _Body(loop)
        for position in self.program.positions[loop]:
            self._prepare(body, position)
        used: dict[int, list[int]] = {}  # the steps whose values are used after the loop
        for index, node in enumerate(loop.nodes):
            if node in self.program.needed:
                step, position = divmod(index, loop.period)
                if Local(position) in body.shared:
                    self.values[node] = body.shared[Local(position)]
                else:
                    used.setdefault(position, []).append(step)
        last_only = [p for p, steps in used.items() if steps == [loop.steps - 1]]
        stacked = [position for position in used if position not in last_only]
        finals, histories = body.run(last_only, stacked)
        for position, final in zip(last_only, finals, strict=True):
            self.values[loop.nodes[position - loop.period]] = final
        for position, history in zip(stacked, histories, strict=True):
            self.histories[loop, position] = history
            for step in used[position]:
                self.places[loop.nodes[step * loop.period + position]] = _LoopPosition(
                    loop, step, position
                )

    def _prepare(self, body: "_Body", position: int) -> None:
        """Before the loop, compute all that this position of a step takes from outside it."""
        node, sources = body.loop.nodes[position], body.loop.sources[position]
        for source in sources:
            if isinstance(source, Shared):
                body.shared[source] = self._value(source.node)
        if node.operation in _NOISE:
            words, noise = self._noise(node)
            draws = [number.value for number in _outer_nodes(sources[0])]
            body.per_step[sources[0]] = _rows(words, draws)
            body.computed[position] = lambda word: _cast(noise(word), node)
        elif all(source in body.shared for source in sources):
            body.shared[Local(position)] = _applied(node, [body.shared[x] for x in sources])
        elif node.operation == "select" and sources[0] in body.shared:
            # Indexing within a step would make the gradient add up a whole array at each one.
            whole = jnp.moveaxis(body.shared[sources[0]], node.arguments[1], 0)
            indices = [number.value for number in _outer_nodes(sources[1])]
            body.per_step[Local(position)] = _rows(whole, indices)
        else:
            body.computed[position] = lambda *operands: _applied(node, operands)
            for source in sources:
                if isinstance(source, PerStep) and source not in body.per_step:
                    body.per_step[source] = self._stacked(source.nodes)
                elif isinstance(source, Carried):
                    body.initial[source] = [self._value(first) for first in source.initial]


class _Body:
    """One step of a loop.

    Attributes:
        shared: The values that are the same in every step, such as transformed weights.
        per_step: Those that were known before the loop, with the steps first.
        initial: For each carried value, what the first steps take in its place.
        computed: For each other position in order, its value as a function of its operands.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.shared: dict[Source, Argument] = {}
        self.per_step: dict[Source, Array] = {}
        self.initial: dict[Carried, list[Array]] = {}
        self.computed: dict[int, Callable[..., Array]] = {}

    def run(self, last_only: list[int], stacked: list[int]) -> tuple[list[Array], list[Array]]:
        """Return the final values at the positions `last_only`, and all the steps at `stacked`."""
        carried, rows = list(self.initial), list(self.per_step.values())
        if not carried:
            wanted = last_only + stacked
            histories = jax.vmap(lambda row: _at(self._step([], row), wanted))(rows)
            return [x[-1] for x in histories[: len(last_only)]], histories[len(last_only) :]
        positions = [source.position for source in carried]
        extra = [position for position in last_only if position not in positions]

        def step(state: PyTree, row: list[Array]) -> tuple[PyTree, list[Array]]:
            values = self._step([queue[0] for queue in state[0]], row)
            pairs = zip(state[0], _at(values, positions), strict=True)
            queues = [[*queue[1:], new] for queue, new in pairs]
            return (queues, _at(values, extra)), _at(values, stacked)

        blanks = [jnp.zeros(self.loop.nodes[p].shape, _dtype(self.loop.nodes[p])) for p in extra]
        first = list(self.initial.values()), blanks
        if self._size(self.computed) > _CHECKPOINT_RATIO * self._size(positions):
            step = jax.checkpoint(step, prevent_cse=False)
        (queues, ends), histories = lax.scan(step, first, rows, length=self.loop.steps)
        finals = dict(zip(positions + extra, [queue[-1] for queue in queues] + ends, strict=True))
        return [finals[position] for position in last_only], histories

    def _size(self, positions: Iterable[int]) -> int:
        return sum(math.prod(self.loop.nodes[position].shape) for position in positions)

    def _step(self, carried: list[Array], row: list[Array]) -> dict[Source, Argument]:
        values = self.shared | dict(
            zip([*self.initial, *self.per_step], carried + row, strict=True)
        )
        for position, compute in self.computed.items():
            values[Local(position)] = compute(*(values[x] for x in self.loop.sources[position]))
        return values


def _at(values: Mapping[Source, Array], positions: Sequence[int]) -> list[Array]:
    return [values[Local(position)] for position in positions]


def _rows(array: Array, indices: Sequence[int]) -> Array:
    """Return ``array[indices]``, using a slice if the indices are consecutive."""
    low, high = min(indices), max(indices)
    if list(indices) == list(range(low, high + 1)):
        return array[low : high + 1]
    if list(indices) == list(range(high, low - 1, -1)):
        return jnp.flip(array[low : high + 1], 0)
    return array[np.array(indices)]


def _applied(node: TorchNode, operands: Sequence[Argument]) -> Array:
    if node.operation in ELEMENTWISE:
        operands = [x if isinstance(x, int | float) else _cast(x, node) for x in operands]
    arguments, options = filled((node.arguments, node.options), iter(operands))
    try:
        results = OPERATIONS[node.operation](*arguments, **dict(options))
        result: Argument = results if node.part is None else results[node.part]
        if jnp.shape(result) != node.shape:
            raise ValueError(f"It gives the shape {jnp.shape(result)}, not {node.shape}.")
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        message = f"it uses {node.operation} in a way that has no translation"
        raise Untranslatable(message) from error
    return _cast(result, node)


def _dtype(node: TorchNode) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(node.dtype)


def _cast(value: Argument, node: TorchNode) -> Array:
    return jnp.asarray(value, _dtype(node))
