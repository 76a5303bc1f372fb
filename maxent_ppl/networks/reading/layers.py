"""Group the neurons that `flow` found into layers and gates.

A neuron is identified by the first of its units. Neurons that are driven by one product lie in the
same layer. So do populations that drive each other in a loop, and populations at the same depth
from the inputs.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy.sparse.csgraph import connected_components

from ..connectivity import CANDIDATE, INPUTS, OUTPUTS
from .flow import MIXED, EntryStage, Flow, Ints, Partition, Product, stages_of, units_of

NOWHERE = -3
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth")


@dataclass
class HiddenLayer:
    """A layer's neurons and the names of its gates. A layer without gates has one empty name."""

    neurons: Ints
    gates: tuple[str, ...] = ("",)


class Layers:
    """Where each unit belongs. Each array attribute has one entry per unit.

    Attributes:
        neuron: The unit that stands for its neuron.
        sources: For each product that could be followed, the neuron that each column reads, or -1.
        relay: Whether it only passes one product's result on to another, as κ does at low rank.
        layer: The number of its layer, or `INPUTS`, `OUTPUTS` or `NOWHERE`.
        place: The index of its neuron in that layer.
        gate: The index of its gate in that layer.
        outputs: The neurons that the outputs show, in order.
    """

    def __init__(self, flow: Flow) -> None:
        self.flow, self.products = flow, list(flow.products.values())
        self.neuron = _first_of_each(flow.neurons.labels)
        count = len(self.neuron)
        self.producer = np.full(count, -1)
        for product in self.products:
            self.producer[product.units] = product.number
        read = {product: self._sources(product) for product in self.products}
        self.sources = {product: found for product, found in read.items() if found is not None}
        shown = flow.output_units[flow.output_units >= 0]
        self.outputs = _unique_in_order(self.neuron[shown])

        ended = np.isin(
            np.arange(count), [u for end in flow.ends.values() for u in np.unique(end.labels)]
        )
        is_read = np.isin(np.arange(count), np.concatenate([[], *self.sources.values()]))
        self.relay = ~ended & is_read & (self.producer >= 0)
        if not self._hidden().any():  # a linear network, whose layers would all be passed over
            made = [p.number for p in self.products if p.matrix.weights]
            self.relay &= ~np.isin(self.producer, made)
        hidden = self._hidden()

        self.layer, self.place = np.full(count, NOWHERE), np.zeros(count, int)
        self.gate = np.zeros(count, int)
        self._assign(self.outputs, OUTPUTS)
        self._assign(np.arange(flow.inputs), INPUTS)
        self.layers = [HiddenLayer(self._ordered(neurons)) for neurons in self._grouped(hidden)]
        for number, layer in enumerate(self.layers):
            self._assign(layer.neurons, number)
        for number, layer in enumerate(self.layers):
            layer.gates = self._gates(number)

    def reached(self, product: Product, after: tuple[int, ...] = ()) -> Ints:
        """Return the neurons and inputs that a product reads, looking through any relays."""
        sources = self.sources.get(product, np.zeros(0, int))
        sources = sources[sources >= 0]
        relayed = np.unique(self.producer[sources[self.relay[sources]]])
        after = *after, product.number
        further = [self.reached(self.products[n], after) for n in relayed if n not in after]
        return np.concatenate([sources[~self.relay[sources]], *further])

    def _sources(self, product: Product) -> Ints | None:
        """Return the neuron that each column reads, or None unless they match one to one."""
        last = product.applications[-1].tags
        if (last == MIXED).any():
            return None
        found = [
            np.where(use.tags > MIXED, self.neuron[units_of(use.tags)], -1)
            for use in product.applications
        ]
        sources, every = found[-1].max(0), np.concatenate(found)
        # The first step may differ, where the state is still a constant or a copy of the inputs.
        usual = (every == sources).sum(0) > ((every != sources) & (every >= 0)).sum(0)
        named = sources[sources >= 0]
        return sources if usual.all() and len(set(named)) == len(named) else None

    def _hidden(self) -> Bool[np.ndarray, " units"]:
        """Mask the units of hidden neurons. Outputs count as hidden if they drive each other."""
        shown = np.isin(self.neuron, self.outputs)
        loops = any(
            (shown & ~self.relay)[product.units].any() and shown[self.reached(product)].any()
            for product in self.products
            if product.feeds_itself
        )
        return (self.producer >= 0) & ~self.relay & (loops | ~shown)

    def _assign(self, neurons: Ints, layer: int) -> None:
        places = np.full(len(self.neuron), -1)
        places[neurons] = np.arange(len(neurons))
        inside = places[self.neuron] >= 0
        self.layer[inside], self.place[inside] = layer, places[self.neuron][inside]

    def _grouped(self, hidden: Bool[np.ndarray, " units"]) -> list[Ints]:
        """Return the neurons of each layer."""
        together = Partition(len(hidden))
        together.join(np.flatnonzero(hidden), self.neuron[hidden])
        targets = {p: p.units[hidden[p.units]] for p in self.products if hidden[p.units].any()}
        for units in targets.values():
            together.join(units, units[:1].repeat(len(units)))
        firsts, population = np.unique(_first_of_each(together.labels)[hidden], return_inverse=True)
        of_unit = np.full(len(hidden), -1)
        of_unit[hidden] = population
        drives, loops = np.zeros((2, len(firsts), len(firsts)), bool)
        for product, units in targets.items():
            senders = of_unit[self.reached(product)]
            drives[of_unit[units[0]], senders[senders >= 0]] = True
            loops[of_unit[units[0]], senders[senders >= 0]] |= product.feeds_itself
        if not len(firsts):
            return []
        loop = _first_of_each(connected_components(loops, connection="strong")[1])
        depth = np.zeros(len(firsts), int)
        for first in np.unique(loop):  # in the order in which the inputs reach them
            earlier = drives[loop == first].any(0) & (loop < first)
            depth[loop == first] = depth[earlier].max(initial=-1) + 1
        neurons = self.neuron[hidden]
        return [np.unique(neurons[depth[population] == level]) for level in np.unique(depth)]

    def _ordered(self, neurons: Ints) -> Ints:
        """Sort the neurons as the model's own state has them, if some product reads them all."""
        for sources in self.sources.values():
            if (inside := np.isin(sources, neurons)).sum() == len(neurons):
                return sources[inside]
        return neurons

    def _gates(self, number: int) -> tuple[str, ...]:
        """Find a layer's gates. It has some if one source reaches a neuron by separate sums."""
        units = np.flatnonzero(self.layer == number)
        sums = _first_of_each(self.flow.gates.labels)[units]
        pairs, inverse = np.unique([self.neuron[units], sums], axis=1, return_inverse=True)
        ranks = np.arange(pairs.shape[1]) - np.searchsorted(pairs[0], pairs[0])
        self.gate[units] = ranks[inverse.ravel()]
        reaching: dict[int, set[int]] = defaultdict(set)
        for product in self.products:
            own = product.units[self.layer[product.units] == number]
            for source in np.unique(self.layer[self.reached(product)]):
                reaching[source] |= set(self.gate[own].tolist())
        if all(len(gates) < 2 for gates in reaching.values()):
            self.gate[units] = 0
            return ("",)
        return self._gate_names(number, int(ranks.max()) + 1)

    def _gate_names(self, number: int, count: int) -> tuple[str, ...]:
        """Name the gates of a GRU or an LSTM by what they multiply, and number any others."""

        def gates_in(tags: Ints, *stages: EntryStage) -> Ints:
            """Return each entry's gate, or -1 if it belongs to another layer or stage."""
            units = units_of(tags)
            wanted = (units >= 0) & (self.layer[units] == number) & np.isin(stages_of(tags), stages)
            return np.where(wanted, self.gate[units], -1)

        bounded: dict[int, bool] = {}
        pairs, scale_drives = set(), set()
        for nodes in self.flow.modulations:
            tags = np.broadcast_arrays(*(self.flow.tags[node] for node in nodes))
            for node, own, other in zip(nodes, tags, tags[::-1], strict=True):
                gates = gates_in(own, EntryStage.ACTIVE)
                for gate in np.unique(gates[gates >= 0]).tolist():
                    values = np.broadcast_to(self.flow.value(node), own.shape)[gates == gate]
                    bounded[gate] = (
                        bounded.get(gate, True) and 0 <= values.min() <= values.max() <= 1
                    )
                    partners = other[gates == gate]
                    pairs |= {(gate, x) for x in np.unique(gates_in(partners, EntryStage.ACTIVE))}
                    if (gates_in(partners, EntryStage.FRESH, EntryStage.SUMMED) >= 0).any():
                        scale_drives.add(gate)
        read = {
            gate
            for product in self.products
            for gate in np.unique(
                gates_in(product.applications[-1].tags, EntryStage.GATED)
            ).tolist()
        }
        names = dict(
            enumerate([*_ORDINALS, *map(str, range(len(_ORDINALS) + 1, count + 1))][:count])
        )
        factors = {gate for gate in range(count) if bounded.get(gate)}
        if len(factors) != count - 1:
            return tuple(names.values())
        [candidate] = names.keys() - factors
        admitting = {gate for gate in factors if (gate, candidate) in pairs}
        known = {
            2: {"update": factors},
            3: {"reset": factors & (read | scale_drives), "update": factors - read - scale_drives},
            4: {"input": admitting, "output": factors & read, "forget": factors - admitting - read},
        }.get(count, {})
        if all(len(found) == 1 for found in known.values()):
            names |= {found.pop(): name for name, found in known.items()}
        return tuple((names | {candidate: CANDIDATE}).values())


def _first_of_each(labels: Ints) -> Ints:
    """Return, for each entry, the position of the first entry with the same label."""
    _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return firsts[inverse]


def _unique_in_order(values: Ints) -> Ints:
    """Return the distinct values in order of first appearance."""
    return values[np.unique(_first_of_each(values))]
