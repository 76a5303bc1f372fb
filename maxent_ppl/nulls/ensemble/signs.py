"""The signs that weights keep, and the parts into which signs, gates and columns split an array."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.networks.connectivity import SYNAPTIC, Role

_BEYOND_CHANCE = 16  # signs that agree, each of which had one chance in two
_BESIDE_DALE = 4  # as many suffice where the recurrent matrix obeys Dale's law

Mask = NDArray[np.bool_]
Parts = Iterator[tuple[str, Mask]]


class SignSplit(NamedTuple):
    """An array's parts, each with the words that name it, and its rule of signs if it has one."""

    parts: list[tuple[str, Mask]]
    signs: np.ndarray | None


def one_sign(array: np.ndarray, axis: int | None, enough: int = _BEYOND_CHANCE) -> bool:
    """Whether every line along `axis` has one sign, and so many agree that it is no accident."""
    positive, negative = (array > 0).sum(axis), (array < 0).sum(axis)
    agreeing = np.maximum(positive + negative - 1, 0).sum()
    return bool(not np.minimum(positive, negative).any() and agreeing >= enough)


def _line_signs(array: np.ndarray, role: Role) -> np.ndarray | None:
    """The sign of each column or of each row, if they have one."""
    if array.ndim == 2:
        for axis in (1, 0) if role.neuron_axis == 1 else (0, 1):
            if one_sign(array, axis):
                return np.where((array < 0).any(axis, keepdims=True), -1, 1)
    return None


def dale_signs(arrays: Mapping[str, np.ndarray], roles: Mapping[str, Role]) -> list[np.ndarray]:
    """The neurons' signs, for each square matrix that obeys Dale's law."""
    found = (
        _line_signs(array, roles.get(name, Role("other")))
        for name, array in arrays.items()
        if array.ndim == 2 and len(array) == array.shape[1]
    )
    return [signs.ravel() for signs in found if signs is not None and np.ptp(signs)]


def sign_pattern(array: np.ndarray, role: Role, senders: list[np.ndarray]) -> np.ndarray | None:
    """Signs for the whole array, in a shape that broadcasts to it; None if it has no rule."""
    if one_sign(array, None):
        return np.sign(array.sum())
    if (signs := _line_signs(array, role)) is not None:
        return signs
    # A small array shows no rule by itself, but may follow the populations that it connects.
    synapses = role.kind in SYNAPTIC or (role.kind == "other" and array.ndim == 2)
    enough = _BESIDE_DALE - 1 if senders and synapses else _BEYOND_CHANCE
    for signs in senders:
        for axis in np.flatnonzero(np.array(array.shape) == len(signs)):
            pattern = along(signs, axis, array.ndim)
            if (array * pattern >= 0).all() and one_sign(array * pattern, None, enough):
                return pattern
    return np.sign(array.sum()) if one_sign(array, None, enough) else None


def along(values: np.ndarray, axis: int | np.integer, ndim: int) -> np.ndarray:
    """A vector, shaped so that it broadcasts along one axis of an array with `ndim` axes."""
    return values.reshape([-1 if other == axis else 1 for other in range(ndim)])


def default_split(array: np.ndarray, role: Role, pattern: np.ndarray | None) -> SignSplit:
    """SignSplit an array by gate, by column and by the neurons' signs, wherever each applies."""
    splits: list[dict[str, Mask]] = []
    if role.gates and role.neuron_axis is not None:
        gates = np.repeat(role.gates, array.shape[role.neuron_axis] // len(role.gates))
        gates = along(gates, role.neuron_axis, array.ndim)
        splits.append({f", {gate} gate": gates == gate for gate in role.gates})
    if role.by_column and array.ndim == 2 and (count := array.shape[1 - (role.neuron_axis or 0)]):
        columns = along(np.arange(count), 1 - (role.neuron_axis or 0), 2)
        if count > 1:
            splits.append({f" {column + 1}": columns == column for column in range(count)})
    if pattern is not None and np.ptp(pattern):
        splits.append({", from E": pattern > 0, ", from I": pattern < 0})
        if array.shape == (pattern.size,) * 2:
            splits.append({" to E": pattern.T > 0, " to I": pattern.T < 0})
    return SignSplit(list(_crossed(splits, "", np.ones(array.shape, bool))), pattern)


def _crossed(splits: list[dict[str, Mask]], words: str, within: Mask) -> Parts:
    if not splits:
        yield words, within
        return
    for more, part in splits[0].items():
        yield from _crossed(splits[1:], words + more, within & part)
