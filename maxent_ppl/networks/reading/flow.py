"""Track where each entry of each value comes from, to find the neurons that products link.

A *unit* is one input channel, or one row of a product's matrix. Every entry that depends on the
inputs carries a *tag*, which records its unit and its `EntryStage`. Tags pass through reshaping and
slicing just as the entries do, so no particular layout has to be recognised. Units that meet in an
elementwise operation belong to the same neuron. If they meet in a sum, they also belong to the same
gate.

Each value also has a *gain*: a node for the product of the factors applied to it since it was last
summed or passed through a non-linearity. This is why ``(r * signs) @ W.T / N`` gives the same
matrix as ``r @ (W * signs / N).T``.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from maxent_ppl.support.types import AnyArray, Bools

from .graph import Graph, Node, Shape, Values, evaluate

Ints = NDArray[np.int64]
_Array = TypeVar("_Array", np.ndarray, jax.Array, AnyArray)


class EntryStage(IntEnum):
    """What has happened to an entry since the product that made its unit."""

    FRESH = 0  # at most scaled and shifted
    SUMMED = 1  # added to other drives, or to the state
    ACTIVE = 2  # passed through a non-linearity
    GATED = 3  # a gate, times the state
    STATE = 4  # any other combination


_STAGES = 8
# A tag is (unit + 1) × _STAGES + stage, or else one of these.
CONSTANT, MIXED = 0, 1  # independent of the inputs; an unknown mixture of several neurons

_ARITHMETIC = {"add", "add_any", "sub", "neg", "mul", "div"}
_ELEMENTWISE = _ARITHMETIC | {
    *("abs", "sign", "floor", "ceil", "round", "rem", "max", "min", "clamp", "select_n", "pow"),
    *("integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p"),
    *("tanh", "logistic", "erf", "erfc", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "asinh", "acosh", "atanh", "is_finite", "eq", "ne", "ge", "gt", "le", "lt"),
    *("and", "or", "xor", "not"),
}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod"}
_UNCHANGED = {"copy", "convert_element_type", "stop_gradient", "reduce_precision", "name"}
# The operations that only move entries, each with the slice of its operands that it moves.
_DATA_MOVES = {
    **dict.fromkeys(["transpose", "reshape", "squeeze", "broadcast_in_dim", "slice"], slice(None)),
    **dict.fromkeys(["rev", "split", "concatenate", "pad", "tile", "stack"], slice(None)),
    **dict.fromkeys(["unstack", "step", "steps"], slice(None)),
    **dict.fromkeys(["dynamic_slice", "gather"], slice(1)),
    **dict.fromkeys(["scatter", "scatter-add"], slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}


def units_of(tags: Ints) -> Ints:
    """Return each tag's unit, or -1 if it has none."""
    return tags // _STAGES - 1


def stages_of(tags: Ints) -> Ints:
    return tags % _STAGES


def _at_stage(tags: Ints, stage: int | Ints) -> Ints:
    return np.where(tags > MIXED, tags - stages_of(tags) + stage, tags)


def _fresh(tags: Ints) -> Bools:
    return (tags > MIXED) & (stages_of(tags) == EntryStage.FRESH)


class Scaled(NamedTuple):
    """Some entries of a value, with the gain that has been applied to them.

    Attributes:
        gain: A node of the value's shape, or None for 1.
        positions: The entries' indices in the flattened value.
        labels: For each entry, its unit, or its column of a product's matrix.
        sign: -1 if the value is subtracted.
    """

    gain: Node | None
    positions: Ints
    labels: Ints
    sign: int = 1


class Application(NamedTuple):
    """One use of a product. `tags` holds the tags of its operand, (samples, columns)."""

    result: Node
    operand: Node
    tags: Ints
    scaled: Scaled


@dataclass(eq=False)
class Product:
    """A matrix that depends only on the weights, with every use that the model makes of it.

    Attributes:
        number: Its index among the products, in the order in which the inputs reach them.
        rows, columns: The axes of `matrix` that run over its outputs and its inputs. The matrix is
            constant along any other axis.
        units: The unit of each row.
        feeds_itself: Whether one use depends on an earlier one.
    """

    number: int
    matrix: Node
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    units: Ints
    applications: list[Application] = field(default_factory=list)
    feeds_itself: bool = False

    def laid_out(self, value: _Array) -> _Array:
        """Reshape a value of `matrix` to (rows, columns)."""
        others: list[int] = [
            axis for axis in range(value.ndim) if axis not in self.rows + self.columns
        ]
        ordered = value.transpose([*others, *self.rows, *self.columns])
        return ordered[(0,) * len(others)].reshape(len(self.units), -1)


class WeightUse(NamedTuple):
    """An elementwise operation that combines a function of the weights with activity or noise."""

    node: Node
    weighted: Node
    units: Ints


class Partition:
    """A partition of the units into classes, which can be merged but never split."""

    def __init__(self, count: int = 0) -> None:
        self.labels = np.arange(count)

    def grow(self, count: int) -> None:
        self.labels = np.append(self.labels, len(self.labels) + np.arange(count))

    def join(self, first: Ints, second: Ints) -> None:
        first, second = self.labels[first], self.labels[second]
        if (apart := first != second).any():
            edges = np.ones(apart.sum()), (first[apart], second[apart])
            graph = coo_array(edges, shape=(len(self.labels),) * 2)
            self.labels = connected_components(graph, directed=False)[1][self.labels]


class Flow:
    """The result of propagating tags and gains through a graph.

    Args:
        values: The values of the weights, which must be generic and not, say, all equal. The values
            of other static nodes are added as they are needed.

    Attributes:
        neurons, gates: Partitions of the units by neuron, and by gate within a neuron.
        ends: The fresh entries at the points where they are summed or transformed.
        read_out: The fresh entries among the outputs.
        leaks: The other entries at the points where they are summed, if they have a gain.
        modulations: The pairs of driven values that are multiplied entry by entry.
        noisy: The units to which noise is added.
    """

    def __init__(self, graph: Graph, values: Values) -> None:
        self.graph, self.values = graph, values
        self.inputs = graph.inputs.shape[-1]
        self.neurons, self.gates = Partition(self.inputs), Partition(self.inputs)
        self.products: dict[Hashable, Product] = {}
        self.ends: dict[Node, Scaled] = {}
        self.leaks: list[Scaled] = []
        self.modulations: list[tuple[Node, Node]] = []
        self.uses: list[WeightUse] = []
        self.noisy: set[int] = set()
        self.gains: dict[Node, Node | None] = {}
        channels = (np.arange(self.inputs) + 1) * _STAGES
        self.tags = {graph.inputs: np.broadcast_to(channels, graph.inputs.shape)}
        self._upstream: dict[Node, int] = defaultdict(int)  # a bit for each product
        self._readers = Counter(
            operand
            for node in graph.nodes
            if self._is_elementwise(node)
            for operand in node.operands
        )
        self._not_only_summed = {
            operand
            for node in graph.nodes
            if node.name not in ("add", "sub") or not all(x.driven for x in node.operands)
            for operand in node.operands
        }
        for node in graph.nodes:
            if node.driven and node is not graph.inputs:
                self._visit(node)
            if not node.static and self._is_elementwise(node):
                self._record_weight_uses(node)
        tags = self.tags.get(graph.output, np.zeros(graph.output.shape, int))
        self.output_units = units_of(tags)
        self.read_out = self._scaled(graph.output, _fresh(tags))

    def value(self, node: Node) -> np.ndarray:
        return np.asarray(evaluate([node], self.values)[0])

    def rows_of(self, node: Node, product: Product) -> Ints:
        """Return, for each entry of a product's result, the row of the matrix that made it."""
        return units_of(self.tags[node]) - product.units[0]

    def _visit(self, node: Node) -> None:
        for operand in node.operands:
            self._upstream[node] |= self._upstream[operand]
        if node.name in _UNCHANGED:
            [operand] = node.operands
            tags, self.gains[node] = self.tags[operand], self.gains.get(operand)
        elif self._only_moves(node):
            tags = self._moved(node)
        elif node.name == "dot_general":
            tags = self._dot(node)
        elif node.name in _REDUCTIONS:
            tags = self._reduced(node)
        elif node.name in _ELEMENTWISE:
            tags = self._elementwise(node)
        else:
            tags = self._unknown(node)
        self.tags[node] = np.broadcast_to(tags, node.shape)
        # After a value is used twice, a later factor may belong to an activation function such as x
        # erfc(-x / √2), so the gain ends here.
        if self._readers[node] > 1 and (fresh := _fresh(self.tags[node])).any():
            self.tags[node] = self._end_gain(node)
            if self.gains.get(node) is not None and fresh[self.tags[node] > MIXED].all():
                self.gains[node] = None

    def _only_moves(self, node: Node) -> bool:
        if node.name not in _DATA_MOVES:
            return False
        moved = range(len(node.operands))[_DATA_MOVES[node.name]]
        return all(x.static for index, x in enumerate(node.operands) if index not in moved)

    def _is_elementwise(self, node: Node) -> bool:
        return node.name in _ELEMENTWISE and not self._only_moves(node)

    def _tags(self, node: Node) -> Ints:
        return self.tags.get(node, np.broadcast_to(CONSTANT, node.shape))

    def _scaled(self, node: Node, where: Bools, sign: int = 1) -> Scaled:
        labels = units_of(self._tags(node)[where])
        return Scaled(self.gains.get(node), np.flatnonzero(where), labels, sign)

    def _end_gain(self, node: Node, sign: int = 1) -> Ints:
        """Record that a value's gain ends here, and return its tags."""
        tags = self._tags(node)
        if (fresh := _fresh(tags)).any():
            self.ends[node] = self._scaled(node, fresh, sign)
        return tags + fresh

    def _unknown(self, node: Node) -> Ints:
        for operand in node.operands:
            self._end_gain(operand)
        return np.array(MIXED)

    def _moved(self, node: Node) -> Ints:
        moved = range(len(node.operands))[_DATA_MOVES[node.name]]

        def move(arrays: Sequence[np.ndarray]) -> Ints:
            if (found := _moved_in_numpy(node, arrays)) is not None:
                return found
            given = {i: np.asarray(x, np.float32) for i, x in zip(moved, arrays, strict=True)}
            operands = [
                given[i] if i in given else self.value(x) for i, x in enumerate(node.operands)
            ]
            return np.nan_to_num(np.asarray(node.compute(*operands))).astype(int)

        operands = [node.operands[index] for index in moved]
        if node.name == "scatter-add":
            counts = move([np.zeros(node.shape), np.ones(operands[1].shape)])
            if counts.max() > 1:
                return self._unknown(node)
        if any(self.gains.get(operand) is not None for operand in operands):
            gains = [
                self._gain(x, node.dtype) if i in moved else x for i, x in enumerate(node.operands)
            ]
            identity = node.name, _identity(node)
            self.gains[node] = self.graph.add(
                "gain", identity, node.compute, gains, node.shape, node.dtype
            )
        return move([self._tags(operand) for operand in operands])

    def _gain(self, node: Node, dtype: np.dtype) -> Node:
        """Return a node for a value's gain, in the value's shape. It is 0 for a constant value."""
        gain = self.gains.get(node)
        if gain is not None and gain.dtype == dtype:
            return gain
        if gain is None:
            return self.graph.constant(np.full(node.shape, node.driven, dtype))
        return self.graph.add("gain", dtype, lambda x: x.astype(dtype), [gain], node.shape, dtype)

    def _elementwise(self, node: Node) -> Ints:
        driven = [operand for operand in node.operands if operand.driven]
        if len(driven) == 1 and node.name in _ARITHMETIC:
            others = [operand for operand in node.operands if not operand.driven]
            shifts = node.name not in ("mul", "div")
            divides_by_it = node.name == "div" and node.operands[1].driven
            if shifts or (others[0].static and not divides_by_it):
                return self._affine(node, driven[0], others)
        sums = node.name in ("add", "add_any", "sub")
        tags = []
        for index, operand in enumerate(node.operands):
            if operand.driven:
                sign = -1 if node.name == "sub" and index else 1
                if sums and self.gains.get(operand) is not None:
                    earlier = (self.tags[operand] > MIXED) & ~_fresh(self.tags[operand])
                    self.leaks.append(self._scaled(operand, earlier))
                tags.append(np.broadcast_to(self._end_gain(operand, sign), node.shape))
        if node.name == "mul" and len(driven) == 2:
            self.modulations.append((driven[0], driven[1]))
        result = tags[0]
        for other in tags[1:]:
            result = self._combined(result, other, "add" if sums else node.name)
        if sums or node.name == "mul":
            return result
        return _at_stage(
            result,
            np.where(stages_of(result) < EntryStage.GATED, EntryStage.ACTIVE, EntryStage.STATE),
        )

    def _affine(self, node: Node, operand: Node, others: list[Node]) -> Ints:
        """Return the tags of a driven value after it is scaled or shifted by an undriven one."""
        tags, gain = self.tags[operand], self.gains.get(operand)
        if node.name in ("mul", "div"):
            [factor] = others
            if (
                node.name == "mul"
                and (spread := self._outer_product(node, operand, factor)) is not None
            ):
                return spread
            # A number that scales every rate alike is part of the activation, unless it is a leak.
            if gain is None and not factor.weights and not _fresh(tags).any():
                value = self.value(factor)
                if np.ptp(value) == 0 and node in self._not_only_summed:
                    return tags
            scale = jnp.multiply if node.name == "mul" else jnp.divide
            both = self._gain(operand, node.dtype), factor
            self.gains[node] = self.graph.add("gain", scale, scale, both, node.shape, node.dtype)
            return tags
        if others and others[0].random:
            self.noisy.update(np.unique(units_of(tags)).tolist())
        negated = node.name == "neg" or (node.name == "sub" and node.operands[1] is operand)
        if negated or (gain is not None and operand.shape != node.shape):
            shape, sign = node.shape, -1 if negated else 1
            gain = self.graph.add(
                "gain",
                sign,
                lambda x: jnp.broadcast_to(sign * x, shape),
                [self._gain(operand, node.dtype)],
                shape,
                node.dtype,
            )
        self.gains[node] = gain
        return tags

    def _combined(self, first: Ints, second: Ints, operation: str) -> Ints:
        """Return the tags that result from combining two values elementwise."""
        a, b = units_of(first), units_of(second)
        both = (a >= self.inputs) & (b >= self.inputs)
        # What is broadcast over many neurons, such as their mean, belongs to none of them.
        counts = [len(np.unique(self.neurons.labels[units[both]])) for units in (a, b)]
        if min(counts) == 1 < max(counts):
            return first if counts[0] > counts[1] else second
        self.neurons.join(a[both], b[both])
        linear = [stages_of(tags) <= EntryStage.SUMMED for tags in (first, second)]
        if operation == "add":
            summed = both & linear[0] & linear[1]
            self.gates.join(a[summed], b[summed])
        same = self.gates.labels[a] == self.gates.labels[b]
        active = [stages_of(tags) == EntryStage.ACTIVE for tags in (first, second)]
        stated = [stages_of(tags) > EntryStage.ACTIVE for tags in (first, second)]
        gates = operation == "mul"
        conditions_and_tags = [
            (same & ~stated[0] & ~stated[1] & gates, _at_stage(first, EntryStage.ACTIVE)),
            (linear[0], first),
            (linear[1], second),
            (same & active[0] & active[1], first),
            (active[0] & stated[1] & gates, _at_stage(first, EntryStage.GATED)),
            (active[1] & stated[0] & gates, _at_stage(second, EntryStage.GATED)),
        ]
        conditions, choices = zip(*conditions_and_tags, strict=True)
        joint = np.select(conditions, choices, _at_stage(first, EntryStage.STATE))
        # Elsewhere, a neuron's tag takes precedence over an input's, and an input's over none.
        two_inputs = (a != b) & (a >= 0) & (b >= 0) & (np.maximum(a, b) < self.inputs)
        return np.where(both, joint, np.where(two_inputs, MIXED, np.maximum(first, second)))

    def _record_weight_uses(self, node: Node) -> None:
        units = np.unique(units_of(self._tags(node)))
        for operand in node.operands:
            others = [other for other in node.operands if other is not operand]
            if operand.weights and not operand.driven and not all(x.static for x in others):
                self.uses.append(WeightUse(node, operand, units[units >= 0]))

    def _dot(self, node: Node) -> Ints:
        sides = [side for side, operand in enumerate(node.operands) if operand.static]
        if not sides:
            return self._unknown(node)
        [side] = sides
        matrix, operand = node.operands[side], node.operands[1 - side]
        summed, batch = node.params["dimension_numbers"]
        if batch[side] and set(self._varying_axes(matrix)) & set(batch[side]):
            return self._unknown(node)
        rows = [a for a in range(len(matrix.shape)) if a not in (*summed[side], *batch[side])]
        start = len(batch[side]) if side == 0 else len(node.shape) - len(rows)
        return self._record_product(
            node,
            operand,
            matrix,
            rows=dict(zip(range(start, start + len(rows)), rows, strict=True)),
            columns=dict(zip(summed[1 - side], summed[side], strict=True)),
            gain=self.gains.get(operand),
        )

    def _outer_product(self, node: Node, operand: Node, factor: Node) -> Ints | None:
        """Return the tags of a one-column product such as ``kappa[:, None] * m``, or None."""
        units = np.unique(units_of(self.tags[operand]))
        if len(units) > 1 or units[0] < 0 or not factor.weights or factor.size == 1:
            return None
        if len(axes := self._varying_axes(factor)) != 1:
            return None
        rows = {axes[0]: axes[0]}
        return self._record_product(
            node, operand, factor, rows=rows, columns={}, gain=self.gains.get(operand)
        )

    def _reduced(self, node: Node) -> Ints:
        [operand], axes = node.operands, tuple(node.params["axes"])
        tags, gain = self.tags[operand], self.gains.get(operand)
        neurons = np.where(tags > MIXED, self.neurons.labels[units_of(tags)], -1)
        if ((neurons == neurons.max(axes, keepdims=True)) | (tags == CONSTANT)).all():
            return self._end_gain(operand).max(axes)  # over steps, as in pooling
        if node.name != "reduce_sum" or gain is None or not gain.weights:
            return self._unknown(node)
        # A product that is written out, as in (n * r).sum(-1).
        kept = [axis for axis in range(len(operand.shape)) if axis not in axes]
        rows = {kept.index(axis): axis for axis in self._varying_axes(gain) if axis in kept}
        return self._record_product(
            node, operand, gain, rows=rows, columns={axis: axis for axis in axes}, gain=None
        )

    def _varying_axes(self, node: Node) -> list[int]:
        value = self.value(node)
        return [axis for axis in range(value.ndim) if np.ptp(value, axis).any()]

    def _record_product(
        self,
        node: Node,
        operand: Node,
        matrix: Node,
        *,
        rows: dict[int, int],
        columns: dict[int, int],
        gain: Node | None,
    ) -> Ints:
        """Record one use of a matrix, and return the tags of its result.

        `rows` maps axes of the result to axes of `matrix`, and `columns` does so for the operand.
        """
        identity = matrix, tuple(rows.values()), tuple(columns.values())
        sizes = [matrix.shape[axis] for axis in rows.values()]
        if identity not in self.products:
            count = int(np.prod(sizes))
            units = len(self.neurons.labels) + np.arange(count)
            self.products[identity] = Product(len(self.products), *identity, units)
            self.neurons.grow(count)
            self.gates.grow(count)
        product = self.products[identity]
        product.feeds_itself |= bool(self._upstream[node] >> product.number & 1)
        self._upstream[node] |= 1 << product.number
        positions = as_samples(np.arange(operand.size).reshape(operand.shape), tuple(columns))
        tags = self.tags[operand].ravel()[positions]
        driven = tags > MIXED
        scaled = Scaled(gain, positions[driven], np.nonzero(driven)[1])
        product.applications.append(Application(node, operand, tags, scaled))
        shape = [node.shape[axis] if axis in rows else 1 for axis in range(len(node.shape))]
        return ((product.units + 1) * _STAGES).reshape(shape)


def as_samples(values: _Array, axes: Shape) -> _Array:
    """Reshape values to (samples, columns), where `axes` run over the columns."""
    others: list[int] = [axis for axis in range(values.ndim) if axis not in axes]
    width = int(np.prod([values.shape[axis] for axis in axes]))
    return values.transpose([*others, *axes]).reshape(-1, width)


def _identity(node: Node) -> Hashable:
    """Return what distinguishes an operation from others of its name, apart from its operands."""
    return node.index if node.name == "step" else repr(node.params)


def _moved_in_numpy(node: Node, arrays: Sequence[Ints]) -> Ints | None:
    """Do the commonest data moves in NumPy, which avoids a compilation. Return None for others."""
    params, first = node.params, arrays[0]
    match node.name:
        case "step" | "steps":
            return np.asarray(node.compute(*map(np.asarray, arrays)))
        case "transpose":
            return first.transpose(params["permutation"])
        case "reshape" | "squeeze" if node.name == "squeeze" or params["dimensions"] is None:
            return first.reshape(node.shape)
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
            return first.reshape([sizes.get(axis, 1) for axis in range(len(node.shape))])
        case "concatenate":
            return np.concatenate(arrays, params["dimension"])
        case "split":
            ends = np.cumsum(params["sizes"])
            return np.split(first, ends[:-1], params["axis"])[params["part"]]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            return first[
                tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            ]
    return None
