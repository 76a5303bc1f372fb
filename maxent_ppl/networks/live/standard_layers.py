"""Roles for a model whose computation cannot be read, from the types of its standard layers."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ..connectivity import Role


class StandardLayer(NamedTuple):
    """A framework's own dense or recurrent layer, with the names of its arrays.

    Attributes:
        axis: The axis of its matrices that runs over the receiving neurons.
    """

    incoming: str
    recurrent: str | None
    biases: dict[str, int]  # with the axis of each that runs over the neurons
    inputs: int
    neurons: int
    axis: int
    gates: tuple[str, ...] = ()


def standard_roles(layers: Sequence[StandardLayer]) -> dict[str, Role]:
    """Assign roles to the layers' arrays, assuming that the layers run in this order.

    If the layers' sizes contradict that order, only the arrays of recurrent layers get roles.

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
            roles[layer.incoming] = Role(
                "output", neuron_axis=1 - layer.axis, layer=read, by_column=True
            )
            return roles | dict.fromkeys(layer.biases, Role("bias", neuron_axis=None, layer=read))
        if in_order:
            kind = "hidden" if index else "input"
            roles[layer.incoming] = Role(
                kind, neuron_axis=layer.axis, gates=layer.gates, layer=index, by_column=not index
            )
        if layer.recurrent:
            roles[layer.recurrent] = Role(
                "recurrent", neuron_axis=layer.axis, gates=layer.gates, layer=index
            )
        for name, axis in layer.biases.items():
            roles[name] = Role("bias", neuron_axis=axis, gates=layer.gates, layer=index)
    return roles
