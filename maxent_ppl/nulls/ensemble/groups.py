"""What the ensemble keeps of a network's weights: scales, zeros, signs and ranges."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from maxent_ppl.networks.interface import Role
from maxent_ppl.networks.reading.reader import Reading
from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Shape, Unchecked

from . import remarks
from .applied import Applied
from .signs import Mask, SignSplit, along, dale_signs, default_split, one_sign, sign_pattern

FIXED = -1
_UNUSED = ", unused"
_SPLITS = ("array", "rows", "columns")
_SHORTEST_LINE = 4  # of zeros that counts as architecture; clamping leaves shorter ones by chance


Range = tuple[ArrayLike | None, ArrayLike | None]  # the lowest and the highest value
EachWeight = Float[np.ndarray, " weights"]
EachGroup = Float[np.ndarray, " groups"]
Limits = Float[np.ndarray, "2 *weights"]


class Overrides(NamedTuple):
    """What the user says that the draws should keep. `sample_ensemble` describes each field."""

    groups: Mapping[str, ArrayLike] | None = None
    signs: Mapping[str, ArrayLike] | None = None
    zeros: Mapping[str, ArrayLike] | None = None
    frozen: Collection[str] | Mapping[str, ArrayLike] | None = None
    bounds: Mapping[str, Range] | None = None


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the weights into groups, each of which keeps its scale in every draw.

    Attributes:
        weights: The network's own arrays, by name.
        labels: For each weight, the number of its group, or `FIXED` if it never changes.
        signs: For each weight, the sign that it keeps, or 0.
        names: What each group is called.
        bounds: For some arrays, each weight's lowest and highest value, (2, *shape).
        remarks: For each array, its role and the grounds for what it keeps; see `remarks`.
        initial: The arrays before training, if each group's overlap with them is held.
        hidden: With `initial`, the same as `unused`, whose groups may have become fixed.
    """

    weights: Mapping[str, np.ndarray]
    labels: Mapping[str, np.ndarray]
    signs: Mapping[str, np.ndarray]
    names: tuple[str, ...]
    bounds: Mapping[str, np.ndarray] | None = None
    remarks: Mapping[str, Mapping[str, str]] | None = None
    initial: Mapping[str, np.ndarray] | None = None
    hidden: Mapping[str, Mask] | None = None

    def free(self, arrays: Mapping[str, ArrayLike]) -> Shaped[np.ndarray, " weights"]:
        """The entries that belong to a group, as one vector."""
        return np.concatenate([np.asarray(arrays[n])[at != FIXED] for n, at in self.labels.items()])

    def filled(self, free: EachWeight) -> dict[str, np.ndarray]:
        """The inverse of `free`, with the network's own values elsewhere."""
        arrays, start = {}, 0
        for name, labels in self.labels.items():
            arrays[name], moving = np.array(self.weights[name]), labels != FIXED
            arrays[name][moving] = free[start : (start := start + moving.sum())]
        return arrays

    @property
    def sizes(self) -> Int[np.ndarray, " groups"]:
        """The number of weights in each group."""
        return np.bincount(self.free(self.labels))

    @property
    def scales(self) -> EachGroup:
        """Each group's root mean square, about its `centres`."""
        return self.root_mean_squares(self.free(self.weights) - self.centres)

    def root_mean_squares(self, free: EachWeight) -> EachGroup:
        """Each group's root mean square of these values, one for each free weight."""
        return np.sqrt(np.bincount(self.free(self.labels), free.astype(float) ** 2) / self.sizes)

    @property
    def anchored(self) -> Mask:
        """For each group, whether it has initial weights that are not all 0."""
        if self.initial is None:
            return np.zeros(len(self.names), bool)
        return self.root_mean_squares(self.free(self.initial)) > 0

    @property
    def limits(self) -> Limits:
        """The lowest and the highest value that each free weight may take."""
        return np.array(
            [
                self.free(
                    {
                        name: (self.bounds or {}).get(name, _unbounded(at.shape))[end]
                        for name, at in self.labels.items()
                    }
                )
                for end in (0, 1)
            ]
        )

    @property
    def centres(self) -> EachWeight | float:
        """For each free weight, the value about which its group's scale is held.

        In an `anchored` group that is c θ₀, the projection of the weights on their initial values.
        Elsewhere it is the value nearest to 0 that the bounds allow.
        """
        nearest = np.clip(0.0, *self.limits) if self.bounds else 0.0
        if self.initial is None:
            return nearest
        labels, initial = self.free(self.labels), self.free(self.initial).astype(float)
        squares = np.where(self.anchored, np.bincount(labels, initial**2), 1)
        shares = np.bincount(labels, initial * self.free(self.weights)) / squares
        return np.where(self.anchored[labels], shares[labels] * initial, nearest)

    @property
    def unused(self) -> dict[str, Mask]:
        """By array, a mask of the weights that the network's code hides, if it hides any."""
        if self.hidden is not None:
            return dict(self.hidden)
        numbers = [number for number, name in enumerate(self.names) if name.endswith(_UNUSED)]
        parts = {name: np.isin(at, numbers) for name, at in self.labels.items()}
        return {name: part for name, part in parts.items() if part.any()}

    def table(self) -> pd.DataFrame:
        """A row for each group, and for each array's zeros and frozen weights."""
        labels, signs, limits = self.free(self.labels), self.free(self.signs), self.limits
        scales, rows = self.root_mean_squares(self.free(self.weights)), []
        said = {name: (self.remarks or {}).get(name, {}) for name in self.labels}
        for name, at in self.labels.items():
            for number in np.unique(at[at != FIXED]):
                members = labels == number
                kept = set(np.unique(signs[members]))
                words = {0: "either", 1: "positive", -1: "negative"}
                sign = words[kept.pop()] if len(kept) == 1 else "each its own"
                group, span = self.names[number], _span(*limits[:, members])
                grounds = [said[name].get(topic) for topic in ("signs", "range", "freed")]
                grounds = [remarks.MASKED] if group.endswith(_UNUSED) else grounds
                row = group, self.sizes[number], scales[number], sign, span
                rows.append((*row, said[name].get("role", ""), "; ".join(filter(None, grounds))))
        for name, at in self.labels.items():
            fixed = self.weights[name][at == FIXED].astype(float)
            for label, values in (("zeros", fixed[fixed == 0]), ("frozen", fixed[fixed != 0])):
                if values.size:
                    row = f"{name}, {label}", values.size, np.sqrt(np.mean(values**2)), "fixed", ""
                    rows.append((*row, said[name].get("role", ""), said[name].get(label, "")))
        columns = ["group", "weights", "root_mean_square", "sign", "range", "role", "grounds"]
        table = pd.DataFrame(rows, columns=columns).set_index("group")
        if self.initial is not None:
            held = {"overlap": self._overlaps(self.initial), "change": self.scales}
            for place, (column, values) in enumerate(held.items(), start=2):
                known = pd.Series(values, self.names).where(self.anchored)
                table.insert(place, column, known.reindex(table.index))
        return table

    def _overlaps(self, initial: Mapping[str, np.ndarray]) -> EachGroup:
        """The cosine of the angle between each group's weights and their initial values."""
        own, before = self.free(self.weights).astype(float), self.free(initial)
        lengths = self.root_mean_squares(own) * self.root_mean_squares(before)
        products = np.bincount(self.free(self.labels), own * before) / self.sizes
        return products / np.where(lengths > 0, lengths, np.nan)

    @property
    def notes(self) -> list[str]:
        """What was assumed, and how to say otherwise."""
        return remarks.notes(self.remarks or {})


def _unbounded(shape: Shape) -> Limits:
    return np.multiply.outer([-np.inf, np.inf], np.ones(shape))


def _span(low: np.ndarray, high: np.ndarray) -> str:
    if (low != low[0]).any() or (high != high[0]).any():
        return "each its own"
    if np.isinf(low[0]):
        return "any" if np.isinf(high[0]) else f"at most {high[0]:.3g}"
    return f"at least {low[0]:.3g}" if np.isinf(high[0]) else f"{low[0]:.3g} to {high[0]:.3g}"


def find_groups(
    weights: Mapping[str, ArrayLike],
    roles: Mapping[str, Role],
    overrides: Overrides,
    unused: Mapping[str, Mask] | None = None,
    *,
    reading: Reading | None = None,
    acting: Mapping[str, Mask] | None = None,
) -> Groups:
    """SignSplit the weights into groups, and find the zeros, signs and bounds that each keeps.

    Integer arrays never change, nor does a group of one weight, whose scale fixes it.

    Args:
        unused: Weights that do not affect the outputs. They form groups of their own, since the
            others could otherwise take scale from them.
        reading: What the model's computation shows, if the network is a user's own code.
        acting: Weights that are in none of its matrices, and yet change the outputs.
    """
    arrays = {name: np.asarray(values) for name, values in weights.items()}
    given = {option: _by_name(x, option, arrays) for option, x in overrides._asdict().items()}
    applied = Applied(reading, arrays)
    hidden = {name: applied.masked(name) | (unused or {}).get(name, False) for name in arrays}
    hidden |= {name: hidden[name] & ~part for name, part in (acting or {}).items()}
    senders = applied.senders + dale_signs({n: x * ~hidden[n] for n, x in arrays.items()}, roles)
    labels, signs, bounds, said = {}, {}, {}, {}
    names: list[str] = []
    for name, array in arrays.items():
        own = {option: chosen[name] for option, chosen in given.items() if name in chosen}
        role = roles.get(name, Role("other", None))
        kept = _Kept(name, array, role, own, np.asarray(hidden[name]))
        kept.find(applied, senders)
        labels[name] = np.full(array.shape, FIXED)
        for words, part in kept.parts:
            labels[name][part] = len(names)
            names.append(name + words)
        signs[name] = kept.signs
        said[name] = kept.remarks | {"role": remarks.role(name, array, role, reading)}
        if np.isfinite(kept.bounds).any():
            bounds[name] = kept.bounds
    if not names:
        raise InputError(
            "No weight is free to change: all are zero, frozen or integers. Freeze fewer, or give "
            "a network whose floating-point weights have been initialised."
        )
    return Groups(arrays, labels, signs, tuple(names), bounds, said)


class _Kept:
    """Works out what one array keeps. `own` holds the overrides for that array, by option."""

    def __init__(
        self, name: str, array: np.ndarray, role: Role, own: Mapping[str, Unchecked], hidden: Mask
    ) -> None:
        self.name, self.array, self.role, self.own, self.hidden = name, array, role, own, hidden
        self.parts: list[tuple[str, Mask]] = []
        self.signs = np.zeros(array.shape, np.int8)
        self.bounds = _unbounded(array.shape)
        self.remarks: dict[str, str] = {}

    def find(self, applied: Applied, senders: list[np.ndarray]) -> None:
        array, used = self.array, self.array * ~self.hidden
        parts, pattern = self._split(applied, senders)
        moves = ~self._mask("frozen", False) & (array.dtype.kind not in "iub")
        moves &= self._bounded(moves)
        signed = applied.sets_signs(self.name) or np.any(pattern)
        moves &= ~self._kept_zeros(parts, moves, may_be_clamped=bool(signed))
        offsets = array - np.clip(0, *self.bounds)
        for words, part in parts:
            if (part := part & moves).sum() < 2 or not offsets[part].any():
                continue
            self.parts.append((words, part))
            if "signs" in self.own:
                part = part & self._mask("signs", False)
                self.signs[part] = np.sign(array[part])
            elif pattern is not None and used[part].any() and np.any(pattern * part):
                self.signs[part] = np.broadcast_to(pattern, array.shape)[part]
            elif one_sign(array[part], 0):
                self.signs[part] = np.sign(array[part].sum())
        if applied.sets_signs(self.name):
            self.remarks["signs"] = remarks.SIGNS_SET
        if np.isfinite(self.bounds).any():  # a reflection at one bound must not cross the other
            low, high = self.bounds
            low = np.where(self.signs > 0, np.maximum(low, 0), low)
            self.bounds = np.array([low, np.where(self.signs < 0, np.minimum(high, 0), high)])

    def _mask(self, option: str, default: bool) -> Mask:
        return _spread(self.own.get(option, default), option, self.name, self.array, "b")

    def _split(self, applied: Applied, senders: list[np.ndarray]) -> SignSplit:
        signed = bool(self._mask("signs", True).any())
        split = applied.stored_split(self.name, self.role, signed=signed)
        if split is None:
            pattern = (
                sign_pattern(self.array * ~self.hidden, self.role, senders) if signed else None
            )
            split = default_split(self.array, self.role, pattern)
        if "groups" in self.own:
            return SignSplit(_chosen_parts(self.own["groups"], self.name, self.array), split.signs)
        parts = [(words, part & ~self.hidden) for words, part in split.parts]
        return SignSplit([*parts, (_UNUSED, self.hidden)], split.signs)

    def _bounded(self, moves: Mask) -> bool:
        """Set the bounds, and say whether they leave the array room to change."""
        values = self.array[(self.array != 0) & moves]
        if "bounds" in self.own:
            self.bounds = _checked_bounds(self.own["bounds"], self.name, self.array)
            self.remarks["range"] = remarks.GIVEN_RANGE
            kept_zeros = (self.array == 0) & self._mask("zeros", True)
            _require_within(self.bounds, self.array, moves & ~kept_zeros, self.name)
        elif self.role.kind == "elementwise" and values.size:
            if np.ptp(np.abs(values)) == 0:
                self.remarks["frozen"] = remarks.NO_RANGE
                return False
            values = self.array[moves & ((self.array != 0) | ~self._mask("zeros", True))]
            self.bounds = np.multiply.outer([values.min(), values.max()], np.ones(self.array.shape))
            self.remarks["range"] = remarks.OWN_RANGE
        return True

    def _kept_zeros(
        self, parts: list[tuple[str, Mask]], moves: Mask, *, may_be_clamped: bool
    ) -> Mask:
        zeros = self.array == 0
        if "zeros" in self.own:
            self.remarks["zeros"] = remarks.GIVEN_ZEROS
            return zeros & self._mask("zeros", True)
        scattered = zeros & moves & ~self.hidden & ~_regular(zeros | self.hidden, parts)
        # A mask in the computation is the architecture, so other zeros are left from clamping.
        if scattered.any() and may_be_clamped and self.hidden.any() and "bounds" not in self.own:
            self.remarks["freed"] = remarks.CLAMPED
            zeros, scattered = zeros & ~scattered, np.False_
        if scattered.any():
            self.remarks["zeros"] = remarks.ASSUMED if may_be_clamped else remarks.PRUNED
        elif zeros.any():
            self.remarks["zeros"] = (
                remarks.REGULAR if (zeros & ~self.hidden).any() else remarks.MASKED
            )
        return zeros


def _regular(zeros: Mask, parts: list[tuple[str, Mask]]) -> Mask:
    """The zeros that fill a whole part, row, column or diagonal, as clamping would not."""
    found = np.zeros(zeros.shape, bool)
    for _, part in parts:
        found |= part & zeros[part].all()
    if zeros.ndim == 2:
        for axis in np.flatnonzero(np.array(zeros.shape) >= _SHORTEST_LINE).tolist():
            found |= zeros.all(axis, keepdims=True)
        if len(zeros) == zeros.shape[1] and zeros.diagonal().all():
            found |= np.eye(len(zeros), dtype=bool)
    return found


def _checked_bounds(given: Unchecked, name: str, array: np.ndarray) -> Limits:
    try:
        ends = zip(given, (-np.inf, np.inf), strict=True)
        low, high = (np.asarray(no if end is None else end, float) for end, no in ends)
        if (low < high).all():
            return np.array([np.broadcast_to(end, array.shape) for end in (low, high)])
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"bounds[{name!r}] must be (lowest, highest), with lowest < highest. Each is None, a "
        f"number, or numbers that broadcast to {array.shape}."
    )


def _require_within(bounds: np.ndarray, array: np.ndarray, moves: Mask, name: str) -> None:
    low, high = bounds.astype(array.dtype)  # a weight that was clamped has the rounded bound
    if (outside := moves & ((array < low) | (array > high))).any():
        raise InputError(
            f"{outside.sum()} of the network's own {name} lie outside bounds[{name!r}]: they run "
            f"from {array[moves].min():.4g} to {array[moves].max():.4g}. Widen the bounds, which "
            "are of the array as it is stored."
        )


def _by_name(
    given: Unchecked, option: str, arrays: Mapping[str, np.ndarray]
) -> dict[str, Unchecked]:
    if option == "frozen" and isinstance(given, Collection) and not isinstance(given, Mapping):
        given = dict.fromkeys([given] if isinstance(given, str) else given, True)
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict by the names {list(arrays)}, not {given!r}.")
    if unknown := [name for name in given if name not in arrays]:
        raise InputError(f"{option} names {unknown}, but the network's arrays are {list(arrays)}.")
    return dict(given)


def _spread(value: Unchecked, option: str, name: str, array: np.ndarray, kinds: str) -> np.ndarray:
    """An override, broadcast to one entry for each weight. `kinds` are its allowed dtypes."""
    try:
        if (values := np.asarray(value)).dtype.kind in kinds:
            return np.broadcast_to(values, array.shape)
    except ValueError:
        pass
    wanted = "True, False or Booleans" if kinds == "b" else f"one of {_SPLITS}, or integers"
    raise InputError(f"{option}[{name!r}] must be {wanted} that broadcast to {array.shape}.")


def _chosen_parts(choice: Unchecked, name: str, array: np.ndarray) -> list[tuple[str, Mask]]:
    if isinstance(choice, str):
        if checks.choice(choice, f"groups[{name!r}]", _SPLITS) == "array" or not array.ndim:
            return [("", np.ones(array.shape, bool))]
        axis = 0 if choice == "rows" else array.ndim - 1
        choice = along(1 + np.arange(array.shape[axis]), axis, array.ndim)
    labels = _spread(choice, "groups", name, array, "iub")
    return [(f" {label}", labels == label) for label in np.unique(labels)]
