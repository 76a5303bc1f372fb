"""What the ensemble keeps of a network's weights: each group's scale, its zeros and its signs."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxent_ppl.networks.interface import Role
from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError

FIXED = -1
_BEYOND_CHANCE = 16  # signs that agree, each of which had one chance in two
_UNUSED = ", unused"
_SPLITS = ("array", "rows", "columns")

Parts = Iterator[tuple[str, NDArray[np.bool_]]]


class Overrides(NamedTuple):
    """The arguments of `sample_ensemble` of these names."""

    groups: Mapping[str, Any] | None = None
    signs: Mapping[str, Any] | None = None
    zeros: Mapping[str, Any] | None = None
    frozen: Collection[str] | Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the weights.

    Attributes:
        weights: The network's own arrays, by name.
        labels: For each weight, the number of its group, or `FIXED` if it never changes.
        signs: For each weight, the sign that it keeps, or 0.
        names: What each group is called.
    """

    weights: Mapping[str, NDArray[Any]]
    labels: Mapping[str, NDArray[Any]]
    signs: Mapping[str, NDArray[Any]]
    names: tuple[str, ...]

    def free(self, arrays: Mapping[str, Any]) -> NDArray[Any]:
        """The entries that belong to a group, as one vector."""
        return np.concatenate([np.asarray(arrays[n])[at != FIXED] for n, at in self.labels.items()])

    def filled(self, free: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """The inverse of `free`, with the network's own values elsewhere."""
        arrays, start = {}, 0
        for name, labels in self.labels.items():
            arrays[name], moving = np.array(self.weights[name]), labels != FIXED
            arrays[name][moving] = free[start : (start := start + moving.sum())]
        return arrays

    @property
    def sizes(self) -> NDArray[Any]:
        return np.bincount(self.free(self.labels))

    @property
    def scales(self) -> NDArray[Any]:
        """Each group's root mean square."""
        squares = self.free(self.weights).astype(float) ** 2
        return np.sqrt(np.bincount(self.free(self.labels), squares) / self.sizes)

    @property
    def unused(self) -> dict[str, NDArray[np.bool_]]:
        """For arrays of which the network's code hides a part, that part."""
        numbers = [number for number, name in enumerate(self.names) if name.endswith(_UNUSED)]
        parts = {name: np.isin(at, numbers) for name, at in self.labels.items()}
        return {name: part for name, part in parts.items() if part.any()}

    def table(self) -> pd.DataFrame:
        """A row for each group, and for each array's zeros and frozen weights."""
        labels, signs = self.free(self.labels), self.free(self.signs)
        rows = []
        for number, row in enumerate(zip(self.names, self.sizes, self.scales, strict=True)):
            kept = set(np.unique(signs[labels == number]))
            words = {0: "either", 1: "positive", -1: "negative"}
            rows.append((*row, words[kept.pop()] if len(kept) == 1 else "each its own"))
        for name, at in self.labels.items():
            fixed = self.weights[name][at == FIXED].astype(float)
            for label, values in (("zeros", fixed[fixed == 0]), ("frozen", fixed[fixed != 0])):
                if values.size:
                    scale = np.sqrt(np.mean(values**2))
                    rows.append((f"{name}, {label}", values.size, scale, "fixed"))
        columns = ["group", "weights", "root_mean_square", "sign"]
        return pd.DataFrame(rows, columns=columns).set_index("group")


def find_groups(
    weights: Mapping[str, Any],
    roles: Mapping[str, Role],
    overrides: Overrides,
    unused: Mapping[str, Any] | None = None,
) -> Groups:
    """Integer arrays never change, nor does a group of one weight, whose scale fixes it.

    Weights that are `unused` form groups apart, or the others could trade their scale with them.
    """
    arrays = {name: np.asarray(values) for name, values in weights.items()}
    groups, signs, zeros, frozen = (
        _by_name(given, option, arrays) for option, given in overrides._asdict().items()
    )
    hidden = {name: np.asarray((unused or {}).get(name, False)) for name in arrays}
    used = {name: array * ~hidden[name] for name, array in arrays.items()}
    senders = _dale_signs(used, roles)
    labels, kept = {}, {}
    names: list[str] = []
    for name, array in arrays.items():
        role = roles.get(name, Role("other", None))
        moves = ~_mask(frozen.get(name, False), "frozen", name, array)
        moves &= (array != 0) | ~_mask(zeros.get(name, True), "zeros", name, array)
        moves &= array.dtype.kind not in "iub"
        pattern = _sign_pattern(used[name], role, senders)
        if name in signs and not _mask(signs[name], "signs", name, array).any():
            pattern = None
        if name in groups:
            parts = _chosen_parts(groups[name], name, array)
        else:
            parts = _default_parts(array, role, pattern, hidden[name])
        labels[name], kept[name] = np.full(array.shape, FIXED), np.zeros(array.shape, np.int8)
        for words, part in parts:
            if (part := part & moves).sum() < 2 or not array[part].any():
                continue
            labels[name][part] = len(names)
            names.append(name + words)
            if name in signs:
                part = part & _mask(signs[name], "signs", name, array)
                kept[name][part] = np.sign(array[part])
            elif pattern is not None and used[name][part].any():
                kept[name][part] = np.broadcast_to(pattern, array.shape)[part]
            elif _one_sign(array[part], 0):
                kept[name][part] = np.sign(array[part].sum())
    if not names:
        raise InputError(
            "No weight is free to change: all are zero, frozen or integers. Freeze fewer, or give "
            "a network whose floating-point weights have been initialised."
        )
    return Groups(arrays, labels, kept, tuple(names))


def _by_name(given: Any, option: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    if option == "frozen" and isinstance(given, Collection) and not isinstance(given, Mapping):
        given = dict.fromkeys([given] if isinstance(given, str) else given, True)
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict by the names {list(arrays)}, not {given!r}.")
    if unknown := [name for name in given if name not in arrays]:
        raise InputError(f"{option} names {unknown}, but the network's arrays are {list(arrays)}.")
    return dict(given)


def _spread(value: Any, option: str, name: str, array: NDArray[Any], kinds: str) -> NDArray[Any]:
    """An override, with one entry for each weight."""
    try:
        if (values := np.asarray(value)).dtype.kind in kinds:
            return np.broadcast_to(values, array.shape)
    except ValueError:
        pass
    wanted = "True, False or Booleans" if kinds == "b" else f"one of {_SPLITS}, or integers"
    raise InputError(f"{option}[{name!r}] must be {wanted} that broadcast to {array.shape}.")


def _mask(value: Any, option: str, name: str, array: NDArray[Any]) -> NDArray[np.bool_]:
    return _spread(value, option, name, array, "b")


def _one_sign(array: NDArray[Any], axis: int | None) -> bool:
    """Whether every line along `axis` has one sign, and so many agree that it is no accident."""
    positive, negative = (array > 0).sum(axis), (array < 0).sum(axis)
    agreeing = np.maximum(positive + negative - 1, 0).sum()
    return bool(not np.minimum(positive, negative).any() and agreeing >= _BEYOND_CHANCE)


def _line_signs(array: NDArray[Any], role: Role) -> NDArray[Any] | None:
    """The sign of each column or of each row, if they have one."""
    if array.ndim == 2:
        for axis in (1, 0) if role.neuron_axis == 1 else (0, 1):
            if _one_sign(array, axis):
                return np.where((array < 0).any(axis, keepdims=True), -1, 1)
    return None


def _dale_signs(arrays: Mapping[str, Any], roles: Mapping[str, Role]) -> list[NDArray[Any]]:
    """The neurons' signs, for each square matrix that obeys Dale's law."""
    found = (
        _line_signs(array, roles.get(name, Role("other")))
        for name, array in arrays.items()
        if array.ndim == 2 and len(array) == array.shape[1]
    )
    return [signs.ravel() for signs in found if signs is not None and np.ptp(signs)]


def _sign_pattern(
    array: NDArray[Any], role: Role, senders: list[NDArray[Any]]
) -> NDArray[Any] | None:
    """Signs for the whole array, in a shape that broadcasts to it; None if it has no rule."""
    if _one_sign(array, None):
        return np.sign(array.sum())
    if (signs := _line_signs(array, role)) is not None:
        return signs
    # A readout with one output obeys Dale's law only by agreeing with the recurrent matrix.
    for signs in senders:
        for axis in np.flatnonzero(np.array(array.shape) == len(signs)):
            pattern = _along(signs, axis, array.ndim)
            if (array * pattern >= 0).all() and _one_sign(array * pattern, None):
                return pattern
    return None


def _along(values: NDArray[Any], axis: Any, ndim: int) -> NDArray[Any]:
    return values.reshape([-1 if other == axis else 1 for other in range(ndim)])


def _default_parts(
    array: NDArray[Any], role: Role, pattern: NDArray[Any] | None, hidden: NDArray[np.bool_]
) -> Parts:
    splits: list[dict[str, Any]] = []
    if role.gates and role.neuron_axis is not None:
        gates = np.repeat(role.gates, array.shape[role.neuron_axis] // len(role.gates))
        gates = _along(gates, role.neuron_axis, array.ndim)
        splits.append({f", {gate} gate": gates == gate for gate in role.gates})
    if role.by_column and array.ndim == 2 and (count := array.shape[1 - (role.neuron_axis or 0)]):
        columns = _along(np.arange(count), 1 - (role.neuron_axis or 0), 2)
        if count > 1:
            splits.append({f" {column + 1}": columns == column for column in range(count)})
    if pattern is not None and np.ptp(pattern):
        splits.append({", from E": pattern > 0, ", from I": pattern < 0})
        if array.shape == (pattern.size,) * 2:
            splits.append({" to E": pattern.T > 0, " to I": pattern.T < 0})
    yield from _crossed(splits, "", np.ones(array.shape, bool) & ~hidden)
    yield _UNUSED, np.broadcast_to(hidden, array.shape)


def _crossed(splits: list[dict[str, Any]], words: str, within: NDArray[np.bool_]) -> Parts:
    if not splits:
        yield words, within
        return
    for more, part in splits[0].items():
        yield from _crossed(splits[1:], words + more, within & part)


def _chosen_parts(choice: Any, name: str, array: NDArray[Any]) -> Parts:
    if isinstance(choice, str):
        if checks.choice(choice, f"groups[{name!r}]", _SPLITS) == "array" or not array.ndim:
            return _crossed([], "", np.ones(array.shape, bool))
        axis = 0 if choice == "rows" else array.ndim - 1
        choice = _along(1 + np.arange(array.shape[axis]), axis, array.ndim)
    labels = _spread(choice, "groups", name, array, "iub")
    return ((f" {label}", labels == label) for label in np.unique(labels))
