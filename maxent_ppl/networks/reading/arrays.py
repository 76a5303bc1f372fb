"""Find the role of each stored array, and the connection that each of its entries makes.

Both are found by experiment: some entries are changed, and the matrices are computed again.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.types import Bools

from ..connectivity import KINDS, OUTPUTS, SYNAPTIC, Role
from .flow import Ints, WeightUse
from .graph import Node, ancestors
from .layers import Layers
from .matrices import Place

Arrays = Mapping[str, Floats]
_MIN_CHANGE = 1e-3  # a smaller relative change is put down to rounding
_MAX_STATE_USES = 2  # an array is an initial state if it enters this rarely, before the loop ends


class Entries(NamedTuple):
    """Which entry of one stored array lies behind each entry of one matrix.

    Attributes:
        positions: Indices into the flattened array, or -1 where there is none, as under a mask.
        directions: The sign of the connection when the stored entry is positive. It is 0 if the
            connection's sign does not follow the entry's, as under ``abs``, ``relu`` or
            ``softplus``.
    """

    positions: Ints
    directions: NDArray[np.int8]


class Experiments:
    """Finds which stored arrays make which matrices, by changing the signs of their entries.

    Args:
        matrices: Computes the matrices from any arrays, with neurons along each first axis.
        arrays: Weights without special values, such as zeros.

    Attributes:
        keys: For each array that holds synapses, the matrices that it makes.
        entries: By array and by key, where each connection comes from one entry of the array.
    """

    def __init__(
        self, matrices: Callable[[Arrays], Arrays], arrays: Arrays, candidates: Iterable[str]
    ) -> None:
        self._matrices, self.arrays = matrices, arrays
        self.keys: dict[str, list[str]] = {}
        self.entries: dict[str, dict[str, Entries]] = {}
        for name in sorted(candidates):
            self._examine(name)

    def _with(self, name: str, flipped: bool | Bools) -> Arrays:
        """Compute the matrices when one array is positive except in its `flipped` entries."""
        array = self.arrays[name]
        sizes = np.abs(array).max() * seeds.generator(0, "entries").uniform(0.5, 1, array.shape)
        probe = np.where(flipped, -sizes / 2, sizes).astype(array.dtype)
        return self._matrices({**self.arrays, name: probe})

    def _examine(self, name: str) -> None:
        array = self.arrays[name]
        positive, negative = self._with(name, False), self._with(name, True)

        def changes(found: Arrays, key: str) -> NDArray[np.bool_]:
            return ~np.isclose(found[key], positive[key], rtol=_MIN_CHANGE, atol=0)

        # A vector holds synapses only if it makes one column; otherwise it is a gain.
        changed = {key: changes(negative, key) for key in positive}
        keys = [key for key, where in changed.items() if where.any()]
        if array.squeeze().ndim < 2:
            keys = [
                k for k in keys if changed[k].any(0).sum() == 1 and changed[k].sum() <= array.size
            ]
        if not keys:
            return
        self.keys[name] = keys
        # Each experiment reads one bit of the position, and its complement checks it.
        index = np.arange(array.size).reshape(array.shape)
        positions = {key: np.where(changed[key], 0, -1) for key in keys}
        for bit in range((array.size - 1).bit_length()):
            ones, zeros = (self._with(name, index >> bit & 1 == value) for value in (1, 0))
            for key, found in positions.items():
                one, zero = changes(ones, key), changes(zeros, key)
                if (one & zero).any() or ((one | zero) != (found >= 0)).any():
                    return
                found[one] += 1 << bit
        if max(found.max() for found in positions.values()) < array.size:
            self.entries[name] = {
                key: Entries(
                    found,
                    (np.sign(positive[key]) * (positive[key] * negative[key] < 0)).astype(np.int8),
                )
                for key, found in positions.items()
            }

    def neuron_axis(self, name: str, key: str) -> int | None:
        """Find the axis of an array that runs over the neurons of a matrix."""
        array = self.arrays[name]
        positive, shares = self._with(name, False)[key], {}
        for axis in np.argsort(array.shape, kind="stable")[::-1].tolist():
            if name in self.entries:  # a line that makes connections of this matrix
                line = np.unravel_index(self.entries[name][key].positions.max(), array.shape)[axis]
            else:
                line = array.shape[axis] - 1
            change = self._with(name, np.indices(array.shape)[axis] == line)[key] - positive
            energy = np.nansum(change**2, 1)
            shares[axis] = round(energy.max() / (energy.sum() or np.inf), 2)
        return max(shares, key=shares.__getitem__, default=None)

    def gates(self, name: str, axis: int, places: Mapping[str, Place]) -> tuple[str, ...]:
        """Return, in order, the gates whose equal blocks are stacked along that axis."""
        shape = self.arrays[name].shape
        blocks: dict[int, str] = {}
        count = len({places[key].gate for key in self.keys[name]})
        if count < 2 or name not in self.entries or shape[axis] % count:
            return ()
        for key, (positions, _) in self.entries[name].items():
            lines = np.unravel_index(positions[positions >= 0], shape)[axis]
            blocks |= dict.fromkeys(np.unique(lines * count // shape[axis]), places[key].gate)
        gates = tuple(gate for _, gate in sorted(blocks.items()))
        return gates if len(set(gates)) == count == len(gates) else ()


def synaptic_roles(experiments: Experiments, places: Mapping[str, Place]) -> dict[str, Role]:
    roles = {}
    for name, keys in experiments.keys.items():
        key = min(keys, key=lambda key: _rank(key, keys, places))
        kind, layer, _ = places[key]
        axis = experiments.neuron_axis(name, key)
        gates = () if axis is None else experiments.gates(name, axis, places)
        by_column = kind not in ("recurrent", "hidden") and experiments.arrays[name].ndim == 2
        roles[name] = Role(kind, neuron_axis=axis, gates=gates, layer=layer, by_column=by_column)
    # Sort the arrays in the order in which the inputs pass through them.
    order = sorted(roles, key=lambda name: (roles[name].layer, KINDS.index(roles[name].kind)))
    return {name: roles[name] for name in order}


def _rank(key: str, keys: list[str], places: Mapping[str, Place]) -> int:
    """Rank one of the matrices that an array makes. The lowest gives the array its role.

    A factor of the recurrent matrix is named as a factor, unless it is also the readout.
    """
    is_factor = any(places[other].kind in ("left", "right") for other in keys)
    first = ("output", "left", "right") if is_factor else ("recurrent",)
    return (*first, "output", *KINDS).index(places[key].kind)


def other_roles(layers: Layers, synaptic: Mapping[str, Role], arrays: Arrays) -> dict[str, Role]:
    """Find the roles of biases, initial states and arrays that scale the activity elementwise."""
    flow = layers.flow
    looping = [product for product in layers.products if product.feeds_itself]
    before_the_end = set(ancestors(product.applications[-1].operand for product in looping))
    samples: dict[tuple[Node, str], float] = defaultdict(float)
    for node, weighted, units in flow.uses:
        samples[weighted, node.name] += node.size / (len(units) or (*node.shape[-1:], 1)[0])

    divisors = set()  # these include the terms of a divisor's sum, such as a leak conductance
    for node in reversed(flow.graph.nodes):
        if node.name == "div" and node.operands[0].driven:
            divisors.add(node.operands[1])
        if node.name == "add" and node in divisors:
            divisors.update(node.operands)

    def kind_of(use: WeightUse) -> str:
        seldom = (
            samples[use.weighted, use.node.name] <= _MAX_STATE_USES * flow.graph.inputs.shape[0]
        )
        if seldom and use.node in before_the_end:
            return "state"
        scales = use.node.name in ("mul", "div", "pow") or use.weighted in divisors
        return "elementwise" if scales and not use.weighted.random else "bias"

    in_products = frozenset().union(*(product.matrix.weights for product in layers.products))
    roles = {}
    for name, array in arrays.items():
        uses = [use for use in flow.uses if name in use.weighted.weights]
        kinds = [kind_of(use) for use in uses]
        if name in synaptic or (name in in_products and array.squeeze().ndim > 1):
            continue  # the latter is a matrix that could not be followed
        kind = next((kind for kind in ("elementwise", "bias", "state") if kind in kinds), None)
        if kind is None or (kind == "state" and name in in_products):
            continue
        units = np.concatenate([use.units for use in uses if kind_of(use) == kind])
        layer = int(layers.layer[units].max(initial=OUTPUTS))
        if layer < 0:
            last = max(len(layers.layers) - 1, 0)
            roles[name] = Role(
                kind, neuron_axis=None, layer=last if OUTPUTS in layers.layer[units] else 0
            )
            continue
        orders = [r.gates for r in synaptic.values() if r.layer == layer and r.kind in SYNAPTIC]
        neurons = len(np.unique(layers.neuron[units]))
        gates = next((x for x in orders if array.shape[-1:] == (len(x) * neurons,)), ())
        along = [axis for axis, n in enumerate(array.shape) if n == neurons * (len(gates) or 1)]
        roles[name] = Role(kind, neuron_axis=along[-1] if along else None, gates=gates, layer=layer)
    return roles
