"""The keys of ``network.connectivity(trials)``, and the roles of a network's arrays."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from maxent_ppl.support.checks import Floats

INPUTS, OUTPUTS = -1, -2  # these stand in for a layer's number
CANDIDATE = "candidate"
_FACTORS = {"left": "m", "right": "n"}


class Role(NamedTuple):
    """What one array of weights does in its network.

    Attributes:
        kind: ``"input"``, ``"recurrent"``, ``"output"``, ``"hidden"`` for a matrix between two
            hidden layers, ``"left"`` and ``"right"`` for the factors m and n, ``"bias"``,
            ``"state"``, ``"elementwise"`` for what scales each neuron's state, as time constants
            do, or ``"other"``.
        neuron_axis: The axis that runs over the layer's neurons. In a recurrent or hidden matrix,
            these are the receiving neurons. None if there is no such axis, as in the output biases.
        gates: The names of equal blocks that are stacked along that axis.
        layer: The hidden layer, counted from 0. Output weights belong to the layer that they read.
        by_column: Whether each column has its own scale. A column holds one weight of every neuron.
    """

    kind: str
    neuron_axis: int | None = 0
    gates: tuple[str, ...] = ()
    layer: int = 0
    by_column: bool = False


SYNAPTIC = ("input", "hidden", "recurrent", "left", "right", "output")
KINDS = (*SYNAPTIC, "bias", "state", "elementwise", "other")


def key_of(kind: str, layer: int = 0, gate: str = "", source: int | None = None) -> str:
    """Return a matrix's key. Give `source` for a matrix that skips a layer or feeds back.

    >>> key_of("hidden", 1, "reset"), key_of("output", source=INPUTS), key_of("left")
    ('layer 2: input, reset gate', 'output from the inputs', 'm')
    """
    key = "input" if kind == "hidden" else _FACTORS.get(kind, kind)
    if layer and kind != "output":
        key = f"layer {layer + 1}: {key}"
    if source is not None:
        ends = {INPUTS: "the inputs", OUTPUTS: "the outputs"}
        key += f" from {ends.get(source, f'layer {source + 1}')}"
    return key if gate in ("", CANDIDATE) else f"{key}, {gate} gate"


def role_of(key: str, last_layer: int = 0) -> Role:
    """Return the role of the matrix that a user gave under this key.

    >>> role_of("layer 2: recurrent, reset gate")[:4]
    ('recurrent', 0, (), 1)
    """
    found = re.match(r"(?:layer (\d+): )?(input|recurrent|output|m|n)(?:$|,| from)", key)
    if found is None:
        return Role("other")
    layer, kind = int(found[1] or 1) - 1, {"m": "left", "n": "right"}.get(found[2], found[2])
    if kind == "output":
        return Role(kind, neuron_axis=1, layer=last_layer, by_column=True)
    kind = "hidden" if kind == "input" and layer else kind
    return Role(kind, layer=layer, by_column=kind not in ("recurrent", "hidden"))


def stored_connectivity(
    arrays: Mapping[str, Floats], roles: Mapping[str, Role]
) -> dict[str, Floats]:
    """Return the stored arrays that hold synapses, arranged with row i onto neuron i."""
    parts: dict[str, list[Floats]] = {}
    for name, role in roles.items():
        if role.kind not in SYNAPTIC or role.neuron_axis is None or not np.ndim(arrays[name]):
            continue
        matrix = np.moveaxis(np.array(arrays[name], float), role.neuron_axis, 0)
        gates = role.gates or ("",)
        blocks = np.split(matrix.reshape(len(matrix), -1), len(gates))
        for gate, block in zip(gates, blocks, strict=True):
            parts.setdefault(key_of(role.kind, role.layer, gate), []).append(block)
    # Several arrays of input or output weights are taken to serve consecutive channels.
    joined = {
        key: np.hstack(blocks)
        for key, blocks in parts.items()
        if len(blocks) == 1 or (len(set(map(len, blocks))) == 1 and "recurrent" not in key)
    }
    return with_recurrent({k: x.T if k == "output" else x for k, x in joined.items()})


def with_recurrent(matrices: dict[str, Floats]) -> dict[str, Floats]:
    """Add the recurrent matrix m nᵀ / N, if only its factors were given."""
    m, n = matrices.get("m"), matrices.get("n")
    if m is None or n is None or m.shape != n.shape or "recurrent" in matrices:
        return matrices
    return {"recurrent": m @ (n.T / len(n))} | matrices
