"""The roles of the standard layers' arrays, from the names that the frameworks give them.

A model's code is not read, so layers are put in order by their sizes. Roles choose statistics and
groups of weights; they never change what a model computes.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise, permutations

from ..base import Role
from ..stacked import GATES, KERAS_GRU
from .model import Shapes

_FLAX_GATE = r"(?:[rznifgo]|f_)?"
# What an array does in its layer, and the axis of the receiving neurons. The first match counts,
# and its groups name the layer.
_PATTERNS = (
    (r"(.*)weight_ih(_l\d+)?(?:_orig)?", "incoming", 0),
    (r"(.*)weight_hh(_l\d+)?(?:_orig)?", "recurrent", 0),
    (r"(.*)bias_[ih]h(_l\d+)?(?:_orig)?", "bias", -1),
    (r"(.*\.|)recurrent_kernel", "recurrent", 1),
    (r"(.*\.|)kernel", "incoming", 1),
    (r"(.*\.|)weight(?:_orig)?", "incoming", 0),
    (r"(.*\.|)bias(?:_n|_orig)?", "bias", -1),
)
# A cell of Flax is made of dense layers, one for each gate or for all.
_FLAX_CELL = (
    (rf"(.*\.|)(?:i{_FLAX_GATE}|dense_i)\.kernel", "incoming", 1),
    (rf"(.*\.|)(?:h{_FLAX_GATE}|dense_h)\.kernel", "recurrent", 1),
    (rf"(.*\.|)(?:[ih]{_FLAX_GATE}|dense_[ih])\.bias", "bias", -1),
)
_NAMED_RECURRENT = re.compile(r"(^|[._])(w?_?rec(urrent)?|a?h2a?h|w?hh|j)([._]|$)", re.IGNORECASE)
_MOST_ORDERED = 7  # layers whose every order is tried


@dataclass
class _Layer:
    arrays: dict[str, tuple[str, int]] = field(default_factory=dict)  # the part and the axis
    inputs: int | None = None
    neurons: int = 0
    recurrent: bool = False


def find_roles(shapes: Shapes) -> dict[str, Role]:
    """The roles of the arrays that are recognised.

    >>> roles = find_roles({"out.weight": (2, 8), "in.weight": (8, 3), "in.bias": (8,)})
    >>> {name: role.kind for name, role in roles.items()}
    {'in.weight': 'input', 'in.bias': 'bias', 'out.weight': 'output'}
    """
    layers = _layers(shapes)
    known = {name for layer in layers for name in layer.arrays}
    all_known = all(len(shape) < 2 or name in known for name, shape in shapes.items())
    chain = _chain(layers) if all_known else None
    roles = {}
    for index, layer in enumerate(chain or [layer for layer in layers if layer.recurrent]):
        readout = chain is not None and layer is chain[-1] and not layer.recurrent
        for name, (part, axis) in layer.arrays.items():
            blocks = shapes[name][axis] // layer.neurons
            gates = {3: GATES["gru"], 4: GATES["lstm"]}.get(blocks, ())
            if blocks == 3 and any(n.endswith("recurrent_kernel") for n in layer.arrays):
                gates = KERAS_GRU
            if readout:
                role = Role("output", 1 - axis, (), max(index - 1, 0), True)
                roles[name] = role if part == "incoming" else Role("bias", None, (), role.layer)
            elif part != "incoming":
                roles[name] = Role(part, axis, gates, index)
            elif chain:
                roles[name] = Role("hidden" if index else "input", axis, gates, index, not index)
    return roles


def _layers(shapes: Shapes) -> list[_Layer]:
    layers: dict[str, _Layer] = {}
    cells = {found[1] for name in shapes if (found := re.fullmatch(_FLAX_CELL[1][0], name))}
    for name, shape in shapes.items():
        in_cell = re.sub(r"\w+\.\w+$", "", name) in cells
        for pattern, part, axis in _FLAX_CELL * in_cell + _PATTERNS:
            if (found := re.fullmatch(pattern, name)) and (part == "bias" or len(shape) == 2):
                layer = layers.setdefault("".join(found.groups("")), _Layer())
                if part == "incoming" and shape[0] == shape[1] and _NAMED_RECURRENT.search(name):
                    part = part if in_cell or re.search("_ih|cell", name) else "recurrent"
                layer.arrays[name] = part, axis % max(len(shape), 1)
                if part == "recurrent":
                    layer.neurons, layer.recurrent = shape[1 - axis], True
                elif part == "incoming":
                    layer.inputs, layer.neurons = shape[1 - axis], layer.neurons or shape[axis]
                break
    matrices = [layer for layer in layers.values() if layer.neurons]
    # A recurrence that was written by hand has its input weights in a dense layer of their own.
    for bare in [layer for layer in matrices if layer.inputs is None]:
        feeding = [x for x in matrices if x.neurons == bare.neurons and not x.recurrent]
        if len(feeding) == 1:
            bare.arrays |= feeding[0].arrays
            bare.inputs = feeding[0].inputs
            matrices.remove(feeding[0])
    return matrices


def _chain(layers: list[_Layer]) -> tuple[_Layer, ...] | None:
    """The layers in an order in which their sizes fit: one that ends in a readout, if any does."""
    orders = permutations(layers) if len(layers) <= _MOST_ORDERED else [tuple(layers)]
    fitting = (o for o in orders if o and all(a.neurons == b.inputs for a, b in pairwise(o)))
    return min(fitting, key=lambda order: order[-1].recurrent, default=None)
