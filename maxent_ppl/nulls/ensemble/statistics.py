"""Built-in statistics. None depends on the order of the neurons, or on flipping one's sign.

Each is free of units. Those that are skewed among random networks are given as logarithms.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.networks.interface import Role

from .groups import FIXED, Groups

Named = Iterator[tuple[str, Any]]
_FEW = 8  # weights, below which an array's shape says nothing


def roles_of(
    arrays: Mapping[str, Any], known: Mapping[str, Role], inputs: int, outputs: int, recurrent: bool
) -> dict[str, Role]:
    """Where the network does not say, shapes suggest which statistics suit a matrix.

    A wrong guess picks a less telling statistic, and the test stays valid.
    """
    roles = dict(known)
    for name, array in arrays.items():
        if name in roles or array.ndim != 2:
            continue
        if recurrent and array.shape[0] == array.shape[1]:
            roles[name] = Role("recurrent")
        elif inputs != outputs and (inputs in array.shape) != (outputs in array.shape):
            kind, size = ("input", inputs) if inputs in array.shape else ("output", outputs)
            roles[name] = Role(kind, 1 - array.shape.index(size))
    return roles


def blocks_of(arrays: Mapping[str, Any], roles: Mapping[str, Role]) -> dict[str, tuple[Any, Role]]:
    """Each array, or each gate's part of it, with the neurons along the first axis."""
    blocks = {}
    for name, array in arrays.items():
        role = roles.get(name, Role("other"))
        if array.ndim and role.neuron_axis:
            array = np.moveaxis(array, role.neuron_axis, 0)
        if not role.gates:
            blocks[name] = array, role
            continue
        for gate, part in zip(role.gates, np.split(array, len(role.gates)), strict=True):
            blocks[f"{name}, {gate} gate"] = part, role
    return blocks


class WeightStatistics:
    """The statistics that suit an architecture, as a function of its weights."""

    def __init__(self, groups: Groups, roles: Mapping[str, Role]) -> None:
        self.unused = groups.unused
        scales, labels = groups.scales, groups.labels
        units = {
            name: np.where((at == FIXED) | self.unused.get(name, False), np.inf, scales[at])
            for name, at in labels.items()
        }
        self.roles, self.units = roles, blocks_of(units, roles)

    def __call__(self, arrays: Mapping[str, Any]) -> dict[str, float]:
        used = {
            n: np.where(self.unused.get(n, False), 0.0, a).astype(float) for n, a in arrays.items()
        }
        blocks = blocks_of(used, self.roles)
        found: dict[str, Any] = {}
        with np.errstate(all="ignore"):
            for name, (block, role) in blocks.items():
                units = self.units[name][0]
                if np.isfinite(units).sum() >= _FEW:
                    own = _of_block(block, block / units, np.isfinite(units), role)
                    found |= {f"{name}: {label}": value for label, value in own}
            for layer in sorted({role.layer for _, role in blocks.values()}):
                prefix = f"layer {layer + 1}: " * any(role.layer for _, role in blocks.values())
                found |= {prefix + label: value for label, value in _of_layer(blocks, layer)}
        return {name: float(value) for name, value in found.items()}


def _of_block(block: Any, standard: Any, free: Any, role: Role) -> Named:
    """`standard` is each weight over its group's scale, and 0 where it is not `free`."""
    squares = standard[free] ** 2
    yield "tails", np.log(np.mean(squares**2) / np.mean(squares) ** 2 / 3)
    if block.ndim < 2 or min(len(block), block[0].size) < 2:
        return
    matrix = standard.reshape(len(block), -1)
    small = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    powers = np.maximum(np.linalg.eigvalsh(small @ small.T)[::-1], 0)
    yield "top singular value", np.sqrt(powers[0] / powers.mean())
    if len(powers) > 2:
        yield "effective rank", powers.sum() ** 2 / np.sum(powers**2)
    if len(matrix) >= _FEW:
        yield "spread of neurons' strengths", _spread(np.sum(matrix**2, 1))
    if role.kind == "recurrent" and block.shape == (len(block),) * 2:
        yield from _of_recurrent(block, matrix, free)


def _spread(values: NDArray[Any]) -> Any:
    return np.log(np.mean(values**2) / np.mean(values) ** 2)


def _correlation(first: NDArray[Any], second: NDArray[Any]) -> Any:
    first, second = first - first.mean(), second - second.mean()
    return first @ second / np.sqrt((first @ first) * (second @ second))


def _of_recurrent(J: NDArray[Any], standard: NDArray[Any], free: NDArray[Any]) -> Named:
    eigenvalues = np.linalg.eigvals(J) / np.sqrt(np.sum(J**2) / len(J))
    yield "spectral radius", np.abs(eigenvalues).max()
    yield "largest real eigenvalue", eigenvalues.real.max()
    yield "normality", np.mean(np.abs(eigenvalues) ** 2)
    if np.diag(free).any():
        yield "self-connections", np.diag(standard)[np.diag(free)].mean()
    if (pairs := np.triu(free & free.T, 1)).sum() >= _FEW:
        yield "reciprocity", np.mean((standard * standard.T)[pairs])
    yield "strength in with strength out", _correlation(np.sum(J**2, 0), np.sum(J**2, 1))


def _of_layer(blocks: Mapping[str, tuple[Any, Role]], layer: int) -> Named:
    """How the matrices that meet at one layer's neurons line up."""

    def last(*kinds: str, layer: int = layer) -> Any:
        """By name, whatever the order of the weights: a `Network`'s inputs, and not its cues."""
        found = [
            (name, block.reshape(len(block), -1))
            for name, (block, role) in sorted(blocks.items())
            if role.kind in kinds and role.layer == layer and block.ndim and block.any()
        ]
        # Of a gated cell, the candidate is what writes to the state.
        found = [one for one in found if "candidate" in one[0]] or found
        return found[-1][1] if found else None

    into, out, J = last("input", "hidden"), last("output"), last("recurrent")
    if out is None and (onward := last("hidden", "input", layer=layer + 1)) is not None:
        out = onward.T
    m, n = last("left"), last("right")
    pairs = {"inputs with outputs": (into, out), "m with n": (m, n)}
    pairs |= {"inputs with n": (into, n), "m with outputs": (m, out)}
    for label, (first, second) in pairs.items():
        if first is not None and second is not None and len(first) == len(second) >= _FEW:
            sizes = np.sum(first**2, 1), np.sum(second**2, 1)
            overlap = np.sum((first.T @ second) ** 2) / sizes[0].sum() / sizes[1].sum()
            yield f"alignment of {label}", np.sqrt(overlap)
            yield f"strengths of {label}", _correlation(*sizes)
    if m is not None and n is not None and m.shape == n.shape:
        yield "m nᵀ: spectral radius", np.abs(np.linalg.eigvals(n.T @ m / len(m))).max()
    if J is not None:
        for label, vectors, matrix in (("inputs", into, J), ("outputs", out, J.T)):
            if vectors is not None and len(vectors) == matrix.shape[1]:
                gain = len(J) * np.sum((matrix @ vectors) ** 2) / np.sum(J**2) / np.sum(vectors**2)
                yield f"recurrent gain along the {label}", np.sqrt(gain)


def activity_statistics(rates: NDArray[Any], inputs: NDArray[Any]) -> dict[str, float]:
    """Of rates, (samples, neurons), beside the inputs that have been shown, (samples, inputs)."""
    with np.errstate(all="ignore"):
        rates = np.asarray(rates, float)
        rates = rates - rates.mean(0)
        variances = np.sum(rates**2, 0)
        small = rates if len(rates) <= rates.shape[1] else rates.T
        found = {
            "dimension": variances.sum() ** 2 / np.sum((small @ small.T) ** 2),
            "spread of neurons' variances": _spread(variances),
        }
        inputs = inputs - inputs.mean(0)
        if (varying := inputs.any(0)).sum() > 1:
            inputs = inputs[:, varying] / np.linalg.norm(inputs[:, varying], axis=0)
            tuning = (rates.T @ inputs) ** 2
            found["selectivity"] = tuning.max(1).sum() / tuning.sum()
    return {f"activity: {name}": float(value) for name, value in found.items()}
