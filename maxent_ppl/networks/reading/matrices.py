"""The connectivity between layers, as a function of the stored arrays."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.types import AnyArray

from ..base import NamedArrays
from ..connectivity import CANDIDATE, INPUTS, OUTPUTS, key_of
from .flow import Flow, Ints, Product, Scaled
from .graph import Node, Values, ancestors, evaluate
from .layers import NOWHERE, Layers

Builder = Callable[[Values], AnyArray]
FactorBuilder = Callable[[Values], tuple[AnyArray, AnyArray]]
# A function that gives m and n, and whether the matrix is exactly m nᵀ / N.
Factors = tuple[FactorBuilder, bool]
_RELATIVE_TOLERANCE = 1e-4  # single precision can explain a difference of this size


@dataclass(eq=False)
class Gain:
    """One factor for each row, or for each column, of a product.

    Its value is `constant` times the entries that `parts` pick from their nodes. The labels of each
    part say which rows or columns those entries multiply.
    """

    constant: Floats
    parts: list[Scaled] = field(default_factory=list)

    def __call__(self, values: Values) -> AnyArray:
        gain: AnyArray = self.constant.astype(np.float32)
        for node, positions, places, _ in self.parts:
            assert node is not None
            picked = evaluate([node], values)[0].ravel()[positions]
            gain = jnp.asarray(gain, picked.dtype).at[places].multiply(picked)
        return gain

    def at(self, flow: Flow) -> Floats:
        """Evaluate the gain at the weights that were used for the reading."""
        gain = self.constant.copy()
        for node, positions, places, _ in self.parts:
            assert node is not None
            gain[places] *= flow.value(node).ravel()[positions]
        return gain

    @property
    def weights(self) -> frozenset[str]:
        return frozenset().union(*(part.gain.weights for part in self.parts if part.gain))


def usual_gain(flow: Flow, records: Sequence[Scaled], first: int, count: int) -> Gain | None:
    """Return the gain that most entries have, for each of `count` labels starting at `first`.

    The first step may have another gain, because its state is still a constant. If no value has a
    majority, the gain changes with time, and the result is None.
    """
    gain, rows = Gain(np.ones(count)), []
    for number, record in enumerate(records):
        if (own := (record.labels >= first) & (record.labels < first + count)).any():
            positions = record.positions[own]
            value = 1 if record.gain is None else flow.value(record.gain).ravel()[positions]
            columns = record.labels[own] - first, record.sign * value, number, positions
            rows.append(np.array(np.broadcast_arrays(*columns), float))
    if not rows:
        return gain
    table = np.hstack(rows)
    table = table[:, np.lexsort(table[2::-1])]
    places, starts, counts = np.unique(table[0].astype(int), return_index=True, return_counts=True)
    _, median, numbers, positions = table[:, starts + counts // 2]
    agreeing = np.isclose(table[1], median.repeat(counts), rtol=_RELATIVE_TOLERANCE, atol=0)
    if (2 * np.add.reduceat(agreeing.astype(int), starts) <= counts).any():
        return None
    for number in np.unique(numbers):
        record, own = records[int(number)], numbers == number
        gain.constant[places[own]] = record.sign
        if record.gain is not None:
            gain.parts.append(Scaled(record.gain, positions[own].astype(int), places[own]))
    return gain


class Link(NamedTuple):
    """A block of one product's matrix."""

    product: Product
    rows: Ints
    columns: Ints


class LinkPath(NamedTuple):
    """Blocks whose product connects two layers, listed from the receiver to the sender."""

    links: tuple[Link, ...]
    senders: Ints  # the neuron that each of the last block's columns reads, by index in its layer


class Place(NamedTuple):
    """Where a matrix lies in the network.

    Attributes:
        kind: As in `Role`.
        layer: The hidden layer that it drives, or for output weights the one that they read.
    """

    kind: str
    layer: int = 0
    gate: str = ""


class Matrices:
    """Computes the connectivity matrices from the stored arrays. JAX can trace it.

    Call it with the arrays by name, and the keys of the matrices that are wanted.

    Attributes:
        places: Where each matrix lies, by its key.
        before, after: The gains of each product's columns, and of its rows.
        factored: The keys of the matrices that are exactly the product of their factors m and n.
    """

    def __init__(self, layers: Layers) -> None:
        self.layers, self.flow = layers, (flow := layers.flow)
        self.before: dict[Product, Gain] = {}
        self.after: dict[Product, Gain] = {}
        ends = [*flow.ends.values(), flow.read_out]
        for product, sources in layers.sources.items():
            uses = [use.scaled for use in product.applications]
            before = usual_gain(flow, uses, 0, len(sources))
            after = usual_gain(flow, ends, product.units[0], len(product.units))
            if before and after:
                self.before[product], self.after[product] = (
                    before,
                    self._without_step_size(product, after),
                )
        self.places: dict[str, Place] = {}
        self.factored: set[str] = set()
        self._builders: dict[str, Builder] = {}
        for (target, gate, source), paths in self._connections().items():
            self._register(target, gate, source, paths)
        if "output" not in self.places:
            self._register_identity_readout()

    def __call__(self, arrays: NamedArrays, keys: Iterable[str]) -> dict[str, AnyArray]:
        values = self.flow.graph.given(arrays)
        with jax.default_matmul_precision("highest"):
            return {key: self._builders[key](values) for key in keys}

    def _without_step_size(self, product: Product, gain: Gain) -> Gain:
        """Remove the step size a from a drive's gain. The leak, a or 1 - a, identifies it."""
        layers, value = self.layers, gain.at(self.flow)
        if (layers.layer[product.units] < 0).any() or (np.abs(value) == 1).all():
            return gain
        for leak in self.flow.leaks:
            assert leak.gain is not None
            leaks = np.full(len(layers.neuron), np.nan)
            leaks[layers.neuron[leak.labels]] = self.flow.value(leak.gain).ravel()[leak.positions]
            own = leaks[layers.neuron[product.units]]
            steps = np.abs(own), np.where(own > 0, 1 - own, np.nan)
            if any(
                np.allclose(np.abs(value), step, rtol=_RELATIVE_TOLERANCE, atol=0) for step in steps
            ):
                return Gain(np.sign(value))
        return gain

    def _connections(self) -> dict[tuple[int, int, int], list[LinkPath]]:
        """Return the paths between layers, by receiving layer, gate and sending layer."""
        layers, found = self.layers, defaultdict(list)
        incomplete = set()
        for product in layers.products:
            ends = np.array([layers.layer[product.units], layers.gate[product.units]])
            for target, gate in np.unique(ends[:, ends[0] != NOWHERE], axis=1).T.tolist():
                rows = np.flatnonzero((ends[0] == target) & (ends[1] == gate))
                for source, path in self._paths(product, rows):
                    if path is None:
                        incomplete.add((target, product.feeds_itself and target != OUTPUTS))
                    else:
                        found[target, gate, source].append(path)
        # A matrix that lacks a term would be wrong, and is better left out.
        return {
            (target, gate, source): paths
            for (target, gate, source), paths in found.items()
            if (target, target == source) not in incomplete
        }

    def _paths(
        self, product: Product, rows: Ints, after: tuple[Product, ...] = ()
    ) -> Iterator[tuple[int, LinkPath | None]]:
        """Yield each sending layer with its path, or with None if that cannot be followed."""
        if product not in self.before or product in after:
            yield NOWHERE, None
            return
        layers, sources = self.layers, self.layers.sources[product]
        relayed = (sources >= 0) & layers.relay[sources]
        direct = (sources >= 0) & ~relayed
        for source in np.unique(layers.layer[sources[direct]]).tolist():
            columns = np.flatnonzero(direct & (layers.layer[sources] == source))
            yield source, LinkPath((Link(product, rows, columns),), layers.place[sources[columns]])
        for number in np.unique(layers.producer[sources[relayed]]):
            earlier = layers.products[number]
            columns = np.flatnonzero(relayed & (layers.producer[sources] == number))
            for source, path in self._paths(
                earlier, sources[columns] - earlier.units[0], (*after, product)
            ):
                link = Link(product, rows, columns)
                yield source, path and LinkPath((link, *path.links), path.senders)

    def _size(self, layer: int) -> int:
        ends = {INPUTS: self.flow.inputs, OUTPUTS: len(self.layers.outputs)}
        return ends[layer] if layer < 0 else len(self.layers.layers[layer].neurons)

    def _register(self, target: int, gate: int, source: int, paths: list[LinkPath]) -> None:
        hidden = self.layers.layers
        if target == OUTPUTS:
            place, usual = Place("output", max(source, 0)), len(hidden) - 1
        else:
            kind = "recurrent" if source == target else "input" if source == INPUTS else "hidden"
            place = Place(kind, target, hidden[target].gates[gate])
            usual = target if source == target else target - 1
        # Where no gate is known to be the candidate, the first takes the plain key.
        plain = target >= 0 and not gate and CANDIDATE not in hidden[target].gates
        named = place._replace(gate="") if plain else place
        key = key_of(*named, source=None if source == usual else source)
        shape = self._size(target), self._size(source)

        def whole(values: Values) -> jax.Array:
            terms = []
            for path in paths:
                block = self._sent(path.links, path.senders, shape[1], values)
                terms.append(self._received(path.links[0], block, shape[0], values))
            return sum(terms[1:], terms[0])

        self.places[key], self._builders[key] = place, whole
        if place.kind == "recurrent" and (found := self._factors(paths, shape[0], whole)):
            for index, kind in enumerate(("left", "right")):
                factor = key_of(*named._replace(kind=kind))
                self.places[factor] = place._replace(kind=kind)
                self._builders[factor] = partial(_one_factor, found[0], index)
            if found[1]:
                self.factored.add(key)

    def _register_identity_readout(self) -> None:
        """If the outputs are some of the neurons, register rows of the identity as the readout."""
        layers, last = self.layers, len(self.layers.layers) - 1
        unscaled = self.flow.gains.get(self.flow.graph.output) is None
        if last >= 0 and unscaled and (layers.layer[layers.outputs] == last).all():
            shown, size = layers.place[layers.outputs], self._size(last)
            self.places["output"] = Place("other", last)
            self._builders["output"] = lambda _: jnp.eye(size)[shown]

    def _block(self, link: Link, values: Values) -> jax.Array:
        matrix = link.product.laid_out(jnp.asarray(evaluate([link.product.matrix], values)[0]))
        matrix = matrix * self.before[link.product](values)
        return _take(_take(matrix, link.rows, 0), link.columns, 1)

    def _sent(self, links: Sequence[Link], senders: Ints, size: int, values: Values) -> jax.Array:
        """Multiply these blocks, giving one column for every neuron of the sending layer."""
        blocks = [self._block(link, values) for link in links]
        return _scatter_rows(reduce(jnp.matmul, blocks).T, senders, size).T

    def _received(self, link: Link, block: jax.Array, size: int, values: Values) -> jax.Array:
        """Apply the rows' gains to a block, giving one row for every receiving neuron."""
        gain = _take(self.after[link.product](values), link.rows, 0)
        return _scatter_rows(
            gain[:, None] * block, self.layers.place[link.product.units[link.rows]], size
        )

    def _factors(self, paths: list[LinkPath], size: int, whole: Builder) -> Factors | None:
        """Find the low-rank factors m and n of a recurrent matrix, if it has any."""
        thin = [p for p in paths if len(p.links) > 1 and len(p.links[0].columns) < size]
        if not thin:
            matrices = [path.links[0].product.matrix for path in paths]
            candidates = (self._built_factors(node, size, whole) for node in ancestors(matrices))
            return next(filter(None, candidates), None)

        # Numbers such as 1 / N go with n, so that m is as the model has it.
        gains = self.before, self.after
        scales = [
            math.prod(_common_scale(side[path.links[0].product].at(self.flow)) for side in gains)
            for path in thin
        ]

        def of_paths(values: Values) -> tuple[jax.Array, jax.Array]:
            left, right = [], []
            for ((first, *rest), senders), scale in zip(thin, scales, strict=True):
                left.append(self._received(first, self._block(first, values), size, values) / scale)
                right.append(self._sent(rest, senders, size, values).T * (scale * size))
            return jnp.hstack(left), jnp.hstack(right)

        return of_paths, len(thin) == len(paths)

    def _built_factors(self, node: Node, size: int, whole: Builder) -> Factors | None:
        """Like `_factors`, for a node that forms m nᵀ before the model applies it."""
        thin = all(x.weights and x.size % size == 0 and x.size < size**2 for x in node.operands)
        if node.name not in ("dot_general", "mul") or not thin or node.size != size**2:
            return None

        def rest(values: Values) -> AnyArray:
            arrays = {array: values[array] for array in self.flow.graph.arrays.values()}
            return whole(arrays | {node: jnp.zeros(node.shape, node.dtype)})

        def factors(pair: Sequence[Node], values: Values) -> tuple[AnyArray, AnyArray]:
            m, n = (
                x.reshape(size, -1) if len(x) == size else x.reshape(-1, size).T
                for x in evaluate(pair, values)
            )
            overlap = jnp.sum(m * ((whole(values) - rest(values)) @ n))
            return m, n * (size * overlap / jnp.sum((m.T @ m) * (n.T @ n)))

        others = np.asarray(rest(self.flow.values))
        term = np.asarray(whole(self.flow.values)) - others
        for pair in (node.operands, node.operands[::-1]) if _same_size(node.operands) else ():
            m, n = map(np.asarray, factors(pair, self.flow.values))
            if np.allclose(
                m @ n.T / size, term, rtol=0, atol=_RELATIVE_TOLERANCE * np.abs(term).max()
            ):
                return partial(factors, pair), not others.any()
        return None


def _one_factor(factors: FactorBuilder, index: int, values: Values) -> AnyArray:
    return factors(values)[index]


def _same_size(nodes: Sequence[Node]) -> bool:
    return len({node.size for node in nodes}) == 1


def _common_scale(gain: Floats) -> float:
    """Return the absolute value that all the entries share, or 1 if they differ."""
    sizes = np.abs(gain)
    return (
        float(sizes[0])
        if sizes[0] and np.allclose(sizes, sizes[0], rtol=_RELATIVE_TOLERANCE, atol=0)
        else 1.0
    )


def _take(array: AnyArray, indices: Ints, axis: int) -> jax.Array:
    start = int(indices[0])
    if np.array_equal(indices, start + np.arange(len(indices))):
        return jax.lax.slice_in_dim(jnp.asarray(array), start, start + len(indices), axis=axis)
    return jnp.take(array, indices, axis)


def _scatter_rows(rows: jax.Array, places: Ints, size: int) -> jax.Array:
    """Place these rows in a matrix of `size` rows that is otherwise 0."""
    if np.array_equal(places, np.arange(size)):
        return rows
    return jnp.zeros((size, rows.shape[1]), rows.dtype).at[places].add(rows)
