"""Roles for a model whose computation cannot be read, from the types of its standard layers."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ..connectivity import Role


class StandardLayer(NamedTuple):
    """A framework's own dense or recurrent layer, with the names of its arrays.

    Attributes:
        axis: That of its matrices which runs over the receiving neurons.
    """

    incoming: str
    recurrent: str | None
    biases: dict[str, int]  # with the axis of each that runs over the neurons
    inputs: int
    neurons: int
    axis: int
    gates: tuple[str, ...] = ()


def standard_roles(layers: Sequence[StandardLayer]) -> dict[str, Role]:
    """Only a recurrent layer's own matrix is certain. The rest assumes that they run in order.

    >>> first, last = StandardLayer("a", None, {}, 3, 8, 0), StandardLayer("b", None, {}, 8, 2, 0)
    >>> {name: role.kind for name, role in standard_roles([first, last]).items()}
    {'a': 'input', 'b': 'output'}
    """
    in_order = all(first.neurons == second.inputs for first, second in pairwise(layers))
    # With no recurrent layer, a square dense one may be a recurrence that was written by hand.
    if not any(layer.recurrent for layer in layers):
        in_order &= all(layer.inputs != layer.neurons for layer in layers)
    roles = {}
    for index, layer in enumerate(layers if in_order else [x for x in layers if x.recurrent]):
        if index == len(layers) - 1 and not layer.recurrent:
            read = max(index - 1, 0)
            roles[layer.incoming] = Role("output", 1 - layer.axis, (), read, True)
            return roles | dict.fromkeys(layer.biases, Role("bias", None, (), read))
        if in_order:
            kind = "hidden" if index else "input"
            roles[layer.incoming] = Role(kind, layer.axis, layer.gates, index, not index)
        if layer.recurrent:
            roles[layer.recurrent] = Role("recurrent", layer.axis, layer.gates, index)
        for name, axis in layer.biases.items():
            roles[name] = Role("bias", axis, layer.gates, index)
    return roles
