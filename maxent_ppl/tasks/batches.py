"""Draw batches from the user's task generator, and gather them into the arguments of `Trials`."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.tensors import is_instance, without_tensors
from maxent_ppl.support.types import Forwarded, Options, Unchecked

from . import environments, layouts
from .environments import TrialSource
from .seeding import seeded_source

# One part of a batch, such as its targets: one array, or an array for each trial.
_Part: TypeAlias = np.ndarray | list[np.ndarray]

_PART_NAMES = ("inputs", "targets", "mask", "labels", "lengths")
_ACCEPTED_FORMS = (
    "A batch is (inputs, targets), (inputs, targets, mask), or a dict with inputs and any of "
    "targets, labels, mask and lengths. Wrap the source in a function that gives one of these."
)
_PEAK_COPIES = 3  # copies of the trials that exist at once while they are concatenated
# A source that exceeds its stated length by this many trials is taken to be endless.
_MAX_EXTRA_TRIALS = 2048


class _Batch(NamedTuple):
    inputs: Float[np.ndarray, "trials *steps inputs"]
    layout: layouts.Layout
    rest: dict[str, _Part]  # the targets, labels and mask, as the source gave them


def gather(
    source: TrialSource,
    count: int | None,
    *,
    seed: "seeds.Seed | None",
    time_first: bool | None = None,
    labels: bool | None = None,
    max_bytes: float | None = None,
) -> dict[str, Forwarded]:
    """Return the arguments of `Trials` for the next `count` trials of the source.

    Args:
        max_bytes: If given, stop without an error once the trials take about this many bytes, or
            when the source ends.
    """
    if count is not None:
        count = checks.count(count, "count")
    elif not isinstance(source, Sized):
        raise _may_never_end(source)
    environment = environments.is_environment(source)
    neurogym = environment or environments.is_dataset(source)
    if environment:  # Gymnasium's wrappers warn when asked for an attribute that they lack
        time_first, name = False, type(source).__name__
    else:
        name = getattr(source, "__name__", type(source).__name__)
        if time_first is None and hasattr(source, "batch_first"):
            time_first = not source.batch_first
    settings = {"source": name, "seed": None if seed is None else seeds.as_int(seed)}
    if neurogym:
        environments.require_supervised(source)
    with seeded_source(source, seed) as seeded:
        batches = _take_batches(seeded, count, time_first=bool(time_first), max_bytes=max_bytes)
        declared = environments.declared_labels(seeded) if neurogym else {}
    if len(batches) > 1 and all(np.array_equal(b.inputs, batches[0].inputs) for b in batches[1:]):
        warn(
            "Every batch has the same inputs, so trials that are held out would not be new. Check "
            "that the source does not reset its seed, or draw one batch."
        )
    if labels is None:
        labels = bool(declared) or _are_labels(batches)
    arranged = [_arranged(batch, labels=labels) for batch in batches]
    del batches
    if len({frozenset(parts) for parts in arranged}) > 1:
        raise InputError(f"The batches do not all have the same parts. {_ACCEPTED_FORMS}")
    arguments: Options = {
        name: _concatenated([parts[name] for parts in arranged], name)[:count]
        for name in arranged[0]
    }
    if labels and neurogym:
        arguments |= declared
        settings["fixation"] = "declared" if "fixation" in declared else "guessed"
    return arguments | {"time_first": None if time_first is None else False, "settings": settings}


def is_torch_dataset(source: TrialSource) -> bool:
    return is_instance(source, "torch.utils.data", "Dataset")


def _may_never_end(source: TrialSource) -> InputError:
    return InputError(f"A {type(source).__name__} may never end. Say how many trials to draw.")


def _batches(source: TrialSource, count: int | None) -> Iterator[Unchecked]:
    if is_torch_dataset(source):
        raise InputError("A PyTorch Dataset gives single trials. Wrap it in a DataLoader.")
    if count and environments.is_environment(source):
        yield from environments.environment_batches(source, count)
    elif environments.is_dataset(source):
        yield from environments.dataset_batches(source)
    elif hasattr(source, "get_trial_batch"):  # PsychRNN, whose tasks may count their batches
        yield from getattr(
            source, "batch_generator", lambda: _call_repeatedly(source.get_trial_batch)
        )()
    elif isinstance(source, Iterable) and not isinstance(source, str | Mapping | np.ndarray):
        yield from source
    elif inspect.isgeneratorfunction(source):
        yield from source()
    elif callable(source):
        yield from _call_repeatedly(source)
    else:
        raise InputError(
            f"Cannot draw trials from a {type(source).__name__}. Give a NeuroGym dataset or "
            "environment, a PsychRNN task, a DataLoader, or a function that gives batches."
        )


def _call_repeatedly(function: Callable[[], Unchecked]) -> Iterator[Unchecked]:
    try:
        inspect.signature(function).bind()
    except TypeError as error:
        raise InputError(
            f"The source is called with no arguments, and is {error}. Give one such as "
            "lambda: make_batch(100)."
        ) from None
    while True:
        yield function()


def _take_batches(
    source: TrialSource, count: int | None, *, time_first: bool, max_bytes: float | None
) -> list[_Batch]:
    taken: list[_Batch] = []
    promised = _number_of_batches(source) if count is None else math.inf
    total, uncounted, trial_bytes, checked_bytes = 0, 0, 0.0, 0.0
    for batch in _batches(source, count):
        if uncounted > _MAX_EXTRA_TRIALS:
            raise _may_never_end(source)
        parts = _named_parts(batch)
        inputs, layout = layouts.arrange(
            parts.pop("inputs"), parts.pop("lengths", None), time_first=time_first
        )
        taken.append(_Batch(inputs, layout, {name: _copy(part) for name, part in parts.items()}))
        total += len(inputs)
        uncounted += len(inputs) if len(taken) > promised else 0
        trial_bytes = max(trial_bytes, _bytes_per_trial(taken[-1]))  # all are padded to the longest
        if (size := total * trial_bytes) > 2 * checked_bytes:
            checked_bytes = size
            limits.require_memory(_PEAK_COPIES * size, f"Drawing {total:,} trials", "Draw fewer.")
        if (count is not None and total >= count) or (max_bytes is not None and size >= max_bytes):
            return taken
    if not taken or (count is not None and max_bytes is None):
        raise InputError(
            f"The source ended after {total:,} trials. Draw no more than it has: repeats would "
            "pass for new trials when some are held out."
        )
    return taken


def _number_of_batches(source: TrialSource) -> int:
    """Return the source's length, or 0 if it has none, like a DataLoader that streams its data."""
    try:
        return len(source)
    except TypeError:
        return 0


def _bytes_per_trial(batch: _Batch) -> float:
    """Estimate a trial's size in `Trials`, which stores float64 and also keeps labels one-hot."""
    numbers = batch.inputs[0].size
    for name, part in batch.rest.items():
        values = max(part, key=len)[None] if isinstance(part, list) else part
        size = values.size / (1 if isinstance(part, list) else len(batch.inputs))
        labelled = name != "mask" and values.dtype.kind in "iu" and values.ndim < 3
        numbers += size * (2 + max(int(values.max(initial=1)), 1) if labelled else 1)
    return 8 * numbers


def _named_parts(batch: Unchecked) -> dict[str, Unchecked]:
    if isinstance(batch, Mapping):
        if "inputs" not in batch or not batch.keys() <= set(_PART_NAMES):
            raise InputError(f"The source gave a dict of {list(batch)}. {_ACCEPTED_FORMS}")
        parts = dict(batch)
    elif hasattr(batch, "loss_terms"):  # Trials
        parts = {name: getattr(batch, name) for name in _PART_NAMES}
        parts["targets"] = batch.targets if batch.labels is None else None
    elif isinstance(batch, tuple | list) and 1 <= len(batch) <= 4:
        # PsychRNN adds its trial parameters as a fourth part. A third part with one number per
        # trial is ambiguous: it could hold lengths or weights.
        for place, part in enumerate(batch[2:], 3):
            values = _copy(part)
            numeric = isinstance(values, list) or values.dtype != object
            if (place == 4 and numeric) or (
                place == 3 and numeric and _is_one_number_per_trial(values)
            ):
                raise InputError(
                    f"It is not clear what part {place} of a batch is. {_ACCEPTED_FORMS}"
                )
        parts = dict(zip(_PART_NAMES[:3], batch, strict=False))
    else:
        raise InputError(f"The source gave a {type(batch).__name__}. {_ACCEPTED_FORMS}")
    return {name: part for name, part in parts.items() if part is not None}


def _is_one_number_per_trial(values: _Part) -> bool:
    return not isinstance(values, list) and values.ndim == 1 and values.max() > 1


def _copy(values: Unchecked) -> _Part:
    """Copy a part of a batch and keep its dtype, since NeuroGym reuses its arrays."""
    values = without_tensors(values)
    if layouts.is_ragged(values):
        return [np.array(trial, subok=True) for trial in values]
    return np.array(values, subok=True)


def _are_labels(batches: list[_Batch]) -> bool:
    """Whether the targets look like class labels: integers, not just ±1, with no output axis."""
    values = []
    for _, layout, rest in batches:
        y = rest.get("targets", np.zeros(0))
        if isinstance(y, list):
            y = np.concatenate(y)
            plain = y.ndim == 1
        else:
            first = layout.shape[1::-1] if layout.time_first else layout.shape[:-1]
            plain = y.shape in (layout.shape[:1], first)
        if not plain or y.dtype.kind not in "iu":
            return False
        values.append(y.ravel())
    return set(np.unique(np.concatenate(values))) != {-1, 1}


def _arranged(batch: _Batch, *, labels: bool) -> dict[str, np.ndarray]:
    inputs, layout, rest = batch
    parts = {"inputs": inputs}
    if inputs.ndim == 3:
        full = np.full(len(inputs), inputs.shape[1])
        parts["lengths"] = full if layout.lengths is None else layout.lengths
    for name in rest.keys() & {"targets", "labels"}:
        role = "labels" if labels else name
        parts[role] = y = getattr(layout, role)(rest[name])
        if "mask" in rest:
            parts["mask"] = layout.mask(rest["mask"], y.shape)
    return parts


def _concatenated(parts: list[Floats], name: str) -> Floats:
    if all(part.ndim == 3 for part in parts):
        steps = max(part.shape[1] for part in parts)
        parts = [layouts.pad_steps(part, steps) for part in parts]
    if len(shapes := {part.shape[1:] for part in parts}) > 1:
        raise InputError(
            f"From batch to batch, a trial's {name} have the shapes {sorted(shapes)}. Only the "
            "number of steps may differ. If the steps come first, give time_first=True."
        )
    return np.concatenate(parts)
