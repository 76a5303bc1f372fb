"""Convert the ways in which labs store trials to rectangular arrays with the trials first."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from maxent_ppl.support import checks
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Shape, Unchecked

from .choices import Integers

_TIME_FIRST_HINT = "If the steps come first, give time_first=True."
_MAX_INSPECTED = 256  # trials and steps that `looks_swapped` examines
_MIN_INSPECTED = 8  # with fewer trials or steps, it cannot tell the axes apart
# Thresholds on `_roughness`, which is near 0 for a slow signal and near 1 for white noise.
_SLOW, _FAIRLY_SLOW, _NOISY = 0.5, 0.6, 0.75


class Layout(NamedTuple):
    """The layout of the given inputs, which determines how targets, labels and masks are read.

    Attributes:
        shape: The shape of the inputs once they are arranged with the trials first.
        lengths: The number of steps in each trial, or None if no trial is padded.
        time_first: Whether the given arrays have their axis of steps first.
    """

    shape: Shape
    lengths: Int[np.ndarray, " trials"] | None
    time_first: bool

    def targets(self, values: Unchecked) -> Float[np.ndarray, "trials *steps outputs"]:
        """Arrange the targets with the trials first, and NaN wherever nothing is scored."""
        y, time_first = self._read(values, "targets")
        given = y.shape
        one_per_step = (time_first and given == self.shape[1::-1]) or is_ragged(values)
        if y.ndim == 1 or (y.ndim == 2 and one_per_step):
            y = y[..., None]
        y = y.swapaxes(0, 1) if time_first and y.ndim == 3 else y
        self._require_fit(y, "targets", given, ", outputs")
        return self.unpadded(y)

    def labels(self, values: Unchecked) -> Float[np.ndarray, "trials *steps 1"]:
        """Arrange the labels like `targets`, as a single output that holds the class."""
        y, time_first = self._read(values, "labels")
        given = y.shape
        y = y[..., 0] if y.ndim == 3 and given[-1] == 1 else y
        y = y[:, 0] if y.shape == (self.shape[0], 1) else y
        y = (y.T if time_first else y)[..., None]
        self._require_fit(y, "labels", given, "")
        if len(odd := y[~np.isnan(y) & (np.isinf(y) | (y != np.round(y)))]):
            raise InputError(
                f"labels must be whole numbers, but one is {odd[0]:g}. Give the index of each "
                "class, or pass other values as targets."
            )
        return self.unpadded(np.where(y < 0, np.nan, y))

    def mask(self, values: Unchecked, targets: tuple[int, ...]) -> Floats:
        """Broadcast the mask to the shape `targets`.

        If there is one target per trial and the mask selects steps, the result has an axis of steps
        too.
        """
        mask, time_first = self._read(values, "mask")
        mask = checks.finite(np.where(np.isnan(mask), 0, mask), "mask")
        if (mask < 0).any():
            raise InputError(
                "mask has negative values. Give 0 where nothing is scored, and a weight elsewhere."
            )
        if len(targets) == 2 and (found := _broadcast_mask(mask, targets)) is not None:
            return found
        if len(self.shape) == 3:
            first = self.shape[1::-1] if time_first else self.shape[:2]
            if (found := _broadcast_mask(mask, (*first, targets[-1]))) is not None:
                return found.swapaxes(0, 1) if time_first else found
        raise InputError(
            f"mask has shape {mask.shape}, which fits neither what is scored, {targets}, nor some "
            "of its axes. Give a weight for each target, each step or each trial."
        )

    def unpadded(self, targets: Floats) -> Floats:
        """Return the targets with NaN after the end of each trial."""
        if self.lengths is None or targets.ndim == 2:
            return targets
        return np.where(unpadded_steps(self.lengths, self.shape[1])[..., None], targets, np.nan)

    def _read(self, values: Unchecked, name: str) -> tuple[Floats, bool]:
        """Return the values as one array, and whether its axis of steps, if any, comes first."""
        if not is_ragged(values):
            return checks.real(values, name), self.time_first
        stacked, lengths = _stacked(values, name)
        if self.lengths is None or not np.array_equal(lengths, self.lengths):
            raise InputError(
                f"The trials in {name} differ in length from those in inputs. Give a value for "
                "every step of each trial, or one for each trial."
            )
        return pad_steps(stacked, self.shape[1]), False

    def _require_fit(self, y: Floats, name: str, given: tuple[int, ...], last: str) -> None:
        if y.shape[:-1] not in (self.shape[:1], self.shape[:-1]) or not y.size:
            first = self.shape[1::-1] if self.time_first else self.shape[:2]
            steps = f" or ({first[0]}, {first[1]}{last})" if len(self.shape) == 3 else ""
            order = f"Put the trials first in both. {_TIME_FIRST_HINT}"
            raise InputError(
                f"{name} has shape {given}, but inputs with {self.shape[0]} trials call for "
                f"({self.shape[0]}{last or ','}){steps}. "
                + ("With time_first, put the steps first in both." if self.time_first else order)
            )


def arrange(inputs: Unchecked, lengths: Unchecked, *, time_first: bool) -> tuple[Floats, Layout]:
    """Return a copy of the inputs, with the trials first and padded with zeros, and its layout."""
    if is_ragged(inputs):
        # A ragged list can only be a list of trials.
        u, time_first = _stacked(inputs, "inputs")[0], False
        u = u[..., None] if u.ndim == 2 else u
    else:
        u = checks.real(inputs, "inputs")
    if u.ndim > 3:
        raise InputError(
            f"inputs has shape {u.shape}, but must be (trials, steps, inputs) or (trials, inputs). "
            "Flatten each image. A model that needs their shape can restore it, as in "
            f"as_network(model, call=lambda model, x: model(x.reshape{(-1, *u.shape[1:])}))."
        )
    if u.ndim < 2 or not u.size:
        raise InputError(
            f"inputs has shape {u.shape}, but must be a non-empty array of shape (trials, "
            "steps, inputs), or (trials, inputs) for a feed-forward network."
        )
    if u.ndim == 2:
        if time_first or lengths is not None:
            raise InputError(
                f"inputs has shape {u.shape}, with no steps for time_first or lengths to refer "
                "to. For one input at each step, add a last axis: inputs[..., None]."
            )
        return checks.finite(u, "inputs").copy(), Layout(u.shape, None, False)
    u = u.swapaxes(0, 1) if time_first else u
    steps = u.shape[1]
    if lengths is None:
        lengths = steps - np.isnan(u[:, ::-1]).all(2).argmin(1)
    lengths = checks.array(np.ravel(checks.real(lengths, "lengths")), "lengths", trials=len(u))
    if not np.isin(lengths, np.arange(1, steps + 1)).all():
        raise InputError(
            f"lengths must be whole numbers of steps from 1 to {steps}, but run from "
            f"{lengths.min():g} to {lengths.max():g}. Check their unit."
        )
    u = np.ascontiguousarray(np.where(unpadded_steps(lengths, steps)[..., None], u, 0))
    if np.isnan(u).any():
        trial, step, _ = np.argwhere(np.isnan(u))[0]
        raise InputError(
            f"inputs has NaN at step {step} of trial {trial}. NaN may only pad the end of a "
            f"trial, in all its inputs at once: repair or remove the rest. {_TIME_FIRST_HINT}"
        )
    return checks.finite(u, "inputs"), Layout(u.shape, unless_full(lengths, steps), time_first)


def unless_full(lengths: np.ndarray, steps: int) -> Int[np.ndarray, " trials"] | None:
    """Return the lengths as integers, or None if every trial fills all the steps."""
    return checks.read_only(lengths.astype(np.int64)) if (lengths < steps).any() else None


def pad_steps(values: Floats, steps: int) -> Floats:
    """Pad the second axis with NaN, up to the length `steps`."""
    widths = [(0, steps - n if axis == 1 else 0) for axis, n in enumerate(values.shape)]
    return np.pad(values, widths, constant_values=np.nan)


def looks_swapped(inputs: Floats, targets: Floats | None) -> bool:
    """Whether the axes of trials and steps seem to be swapped.

    They do if some signal changes slowly from trial to trial, and none does from step to step.
    """
    if inputs.ndim == 2 or min(inputs.shape[:2]) < _MIN_INSPECTED:
        return False
    signals = inputs[:_MAX_INSPECTED, :_MAX_INSPECTED]
    if targets is not None:
        wanted = np.nan_to_num(targets[:_MAX_INSPECTED, :_MAX_INSPECTED])
        # The axes cannot be swapped if each trial has one target, or a constant one.
        if targets.ndim == 2 or not np.ptp(wanted, axis=1).any():
            return False
        signals = np.concatenate([signals, wanted], axis=-1)
    across_trials, across_steps = _roughness(signals, 0), _roughness(signals, 1)
    slow = (across_trials < _SLOW) & (across_steps > _NOISY)
    if targets is not None and len(wanted[0, 0]) > 1:
        # If all trials share their timing, an output such as fixation is the same in every trial.
        # With swapped axes, it then looks constant over the steps.
        timed = np.isnan(across_steps) & (across_trials > 0)
        slow[inputs.shape[-1] :] |= timed[inputs.shape[-1] :] & (across_steps > _NOISY).any()
    return bool(slow.any() and not (across_steps < _FAIRLY_SLOW).any())


def _roughness(signals: Floats, axis: int) -> Floats:
    """Return 1 minus each signal's lag-1 autocorrelation along an axis; NaN for a constant."""
    with np.errstate(all="ignore"):
        jumps = np.mean(np.diff(signals, axis=axis) ** 2, axis=(0, 1))
        return np.where(jumps > 0, jumps / (2 * signals.var(axis, ddof=1).mean(0)), np.nan)


def unpadded_steps(
    lengths: Int[np.ndarray, " trials"], steps: int
) -> Bool[np.ndarray, "trials steps"]:
    """Return a Boolean mask that is True up to the end of each trial."""
    return np.arange(steps) < lengths[:, None]


def is_ragged(values: Unchecked) -> bool:
    """Whether these are trials of different lengths, in a list or in an array of objects."""
    cells = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    try:
        return (cells or isinstance(values, list | tuple)) and len(set(map(len, values))) > 1
    except TypeError:
        return False


def _stacked(trials: Unchecked, name: str) -> tuple[Floats, Integers]:
    """Pad trials of different lengths with NaN, and return them with their lengths."""
    parts = [checks.real(trial, f"Trial {i} of {name}") for i, trial in enumerate(trials)]
    lengths = np.array([len(part) for part in parts])
    for index, part in enumerate(parts):
        if part.shape[1:] != parts[0].shape[1:] or not part.size:
            raise InputError(
                f"In {name}, trial 0 has shape {parts[0].shape} and trial {index} {part.shape}. "
                "Each needs at least one step, and only the first axis, the steps, may differ."
            )
    return np.concatenate([pad_steps(part[None], lengths.max()) for part in parts]), lengths


def _broadcast_mask(mask: Floats, shape: tuple[int, ...]) -> Floats | None:
    """Repeat the mask along the axes of `shape` that it lacks. Return None if it does not fit."""
    if mask.ndim == len(shape) == 3 and shape[-1] == 1 and (mask == mask[..., :1]).all():
        mask = mask[..., :1]  # each label's weight was repeated for every class
    fits = [
        axes
        for axes in combinations(range(len(shape)), mask.ndim)
        if all(n in (1, shape[axis]) for n, axis in zip(mask.shape, axes, strict=True))
    ]
    if len(fits) > 1 and mask.size > 1 and mask.ndim == 1:
        raise InputError(
            f"mask has {mask.size} values, which could lie along several axes of {shape}. Give it "
            "as many axes, with length 1 where it does not vary."
        )
    if not fits:
        return None
    missing = [axis for axis in range(len(shape)) if axis not in fits[0]]
    return np.broadcast_to(np.expand_dims(mask, missing), shape)
