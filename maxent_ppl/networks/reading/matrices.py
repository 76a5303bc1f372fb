"""The connectivity between layers, as a function of the stored arrays."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats

from ..connectivity import CANDIDATE, INPUTS, OUTPUTS, key_of
from .flow import Flow, Ints, Product, Scaled
from .graph import Node, ancestors, evaluate
from .layers import NOWHERE, Layers

Values = dict[Node, Any]
Builder = Callable[[Values], Any]
Factors = tuple[Callable[[Values], tuple[Any, Any]], bool]
_CLOSE = 1e-4  # a relative difference that single precision explains


@dataclass(eq=False)
class Gain:
    """One factor for each row, or for each column, of a product.

    It is `constant` times the entries that `parts` pick from their nodes. Their labels are places.
    """

    constant: Floats
    parts: list[Scaled] = field(default_factory=list)

    def __call__(self, values: Values) -> Any:
        gain: Any = self.constant.astype(np.float32)
        for node, positions, places, _ in self.parts:
            assert node is not None
            picked = evaluate([node], values)[0].ravel()[positions]
            gain = jnp.asarray(gain, picked.dtype).at[places].multiply(picked)
        return gain

    def at(self, flow: Flow) -> Floats:
        """Its value at the weights of the reading."""
        gain = self.constant.copy()
        for node, positions, places, _ in self.parts:
            assert node is not None
            gain[places] *= flow.value(node).ravel()[positions]
        return gain

    @property
    def weights(self) -> frozenset[str]:
        return frozenset().union(*(part.gain.weights for part in self.parts if part.gain))


def usual_gain(flow: Flow, records: Sequence[Scaled], first: int, count: int) -> Gain | None:
    """The gain that most entries have, for each of `count` labels from `first` on.

    The first step's may differ, since a state that is still constant ends no gain. But if no value
    has a majority, the gain changes with time, and the result is None.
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
    agreeing = np.isclose(table[1], median.repeat(counts), rtol=_CLOSE, atol=0)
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


class Path(NamedTuple):
    """Blocks whose product connects two layers, from the receiving end to the sending one."""

    links: tuple[Link, ...]
    senders: Ints  # the places, in their layer, of the last block's columns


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
    """Call it with the arrays by name, and the keys that are wanted. JAX can trace it.

    Attributes:
        places: By key.
        before, after: The gains of each product's columns, and of its rows.
        factored: The keys of the matrices that are the product of their m and n, and no more.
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
                self.before[product], self.after[product] = before, self._less_step(product, after)
        self.places: dict[str, Place] = {}
        self.factored: set[str] = set()
        self._builders: dict[str, Callable[..., Any]] = {}
        for (target, gate, source), paths in self._connections().items():
            self._register(target, gate, source, paths)
        if "output" not in self.places:
            self._register_shown()

    def __call__(self, arrays: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
        values = self.flow.graph.given(arrays)
        with jax.default_matmul_precision("highest"):
            return {key: self._builders[key](values) for key in keys}

    def _less_step(self, product: Product, gain: Gain) -> Gain:
        """A factor that a drive shares with the leak, a or 1 - a, is the step size."""
        layers, value = self.layers, gain.at(self.flow)
        if (layers.layer[product.units] < 0).any() or (np.abs(value) == 1).all():
            return gain
        for leak in self.flow.leaks:
            assert leak.gain is not None
            leaks = np.full(len(layers.neuron), np.nan)
            leaks[layers.neuron[leak.labels]] = self.flow.value(leak.gain).ravel()[leak.positions]
            own = leaks[layers.neuron[product.units]]
            steps = np.abs(own), np.where(own > 0, 1 - own, np.nan)
            if any(np.allclose(np.abs(value), step, rtol=_CLOSE, atol=0) for step in steps):
                return Gain(np.sign(value))
        return gain

    def _connections(self) -> dict[tuple[int, int, int], list[Path]]:
        """By the receiving layer, its gate and the sending layer."""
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
    ) -> Iterator[tuple[int, Path | None]]:
        """Each sending layer with its path, which is None if it could not be followed."""
        if product not in self.before or product in after:
            yield NOWHERE, None
            return
        layers, sources = self.layers, self.layers.sources[product]
        relayed = (sources >= 0) & layers.relay[sources]
        direct = (sources >= 0) & ~relayed
        for source in np.unique(layers.layer[sources[direct]]).tolist():
            columns = np.flatnonzero(direct & (layers.layer[sources] == source))
            yield source, Path((Link(product, rows, columns),), layers.place[sources[columns]])
        for number in np.unique(layers.producer[sources[relayed]]):
            earlier = layers.products[number]
            columns = np.flatnonzero(relayed & (layers.producer[sources] == number))
            for source, path in self._paths(
                earlier, sources[columns] - earlier.units[0], (*after, product)
            ):
                link = Link(product, rows, columns)
                yield source, path and Path((link, *path.links), path.senders)

    def _size(self, layer: int) -> int:
        ends = {INPUTS: self.flow.inputs, OUTPUTS: len(self.layers.outputs)}
        return ends[layer] if layer < 0 else len(self.layers.layers[layer].neurons)

    def _register(self, target: int, gate: int, source: int, paths: list[Path]) -> None:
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

        def whole(values: Values) -> Any:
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
                self._builders[factor] = lambda values, index=index: found[0](values)[index]
            if found[1]:
                self.factored.add(key)

    def _register_shown(self) -> None:
        """Outputs that are the neurons themselves are read out by a part of the identity."""
        layers, last = self.layers, len(self.layers.layers) - 1
        unscaled = self.flow.gains.get(self.flow.graph.output) is None
        if last >= 0 and unscaled and (layers.layer[layers.outputs] == last).all():
            shown, size = layers.place[layers.outputs], self._size(last)
            self.places["output"] = Place("other", last)
            self._builders["output"] = lambda _: jnp.eye(size)[shown]

    def _block(self, link: Link, values: Values) -> Any:
        matrix = link.product.laid_out(jnp.asarray(evaluate([link.product.matrix], values)[0]))
        matrix = matrix * self.before[link.product](values)
        return _taken(_taken(matrix, link.rows, 0), link.columns, 1)

    def _sent(self, links: Sequence[Link], senders: Ints, size: int, values: Values) -> Any:
        """The product of these blocks, with a column for every neuron of the sending layer."""
        blocks = [self._block(link, values) for link in links]
        return _placed(reduce(jnp.matmul, blocks).T, senders, size).T

    def _received(self, link: Link, block: Any, size: int, values: Values) -> Any:
        """With the gain of its rows, and a row for every neuron of the receiving layer."""
        gain = _taken(self.after[link.product](values), link.rows, 0)
        return _placed(
            gain[:, None] * block, self.layers.place[link.product.units[link.rows]], size
        )

    def _factors(self, paths: list[Path], size: int, whole: Builder) -> Factors | None:
        """A function for m and n, and whether the matrix is m nᵀ / N and no more."""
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

        def of_paths(values: Values) -> tuple[Any, Any]:
            left, right = [], []
            for ((first, *rest), senders), scale in zip(thin, scales, strict=True):
                left.append(self._received(first, self._block(first, values), size, values) / scale)
                right.append(self._sent(rest, senders, size, values).T * (scale * size))
            return jnp.hstack(left), jnp.hstack(right)

        return of_paths, len(thin) == len(paths)

    def _built_factors(self, node: Node, size: int, whole: Builder) -> Factors | None:
        """As `_factors`, if this node multiplies m and n out before the model applies them."""
        thin = all(x.weights and x.size % size == 0 and x.size < size**2 for x in node.operands)
        if node.name not in ("dot_general", "mul") or not thin or node.size != size**2:
            return None

        def rest(values: Values) -> Any:
            arrays = {array: values[array] for array in self.flow.graph.arrays.values()}
            return whole(arrays | {node: jnp.zeros(node.shape, node.dtype)})

        def factors(pair: Sequence[Node], values: Values) -> tuple[Any, Any]:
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
            if np.allclose(m @ n.T / size, term, rtol=0, atol=_CLOSE * np.abs(term).max()):
                return partial(factors, pair), not others.any()
        return None


def _same_size(nodes: Sequence[Node]) -> bool:
    return len({node.size for node in nodes}) == 1


def _common_scale(gain: Floats) -> float:
    """The size that all its entries have, or else 1."""
    sizes = np.abs(gain)
    return (
        float(sizes[0]) if sizes[0] and np.allclose(sizes, sizes[0], rtol=_CLOSE, atol=0) else 1.0
    )


def _taken(array: Any, indices: Ints, axis: int) -> Any:
    start = int(indices[0])
    if np.array_equal(indices, start + np.arange(len(indices))):
        return jax.lax.slice_in_dim(jnp.asarray(array), start, start + len(indices), axis=axis)
    return jnp.take(array, indices, axis)


def _placed(rows: Any, places: Ints, size: int) -> Any:
    """These rows among `size`, of which the others are 0."""
    if np.array_equal(places, np.arange(size)):
        return rows
    return jnp.zeros((size, rows.shape[1]), rows.dtype).at[places].add(rows)
