"""`read_trials`."""

from typing import Any

import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.trials import Trials

from ..formats.arrays import Arrays
from ..storage.atomic import PathLike
from .saved import open_source
from .selection import listing, names_like, select


def read_trials(
    path: PathLike | Any,
    *,
    inputs: str | None = None,
    targets: str | None = None,
    header_line: int | None = None,
) -> Trials:
    """The trials in anything that `read_arrays` reads, or in a file written by `save`.

    Args:
        inputs: The array of inputs, picked as in `read_network`; by default the one named
            ``inputs``. Several, such as ``"stimuli,cues"``, are joined along the last axis.
        targets: Likewise, with NaN where nothing is scored. ``""`` reads no targets.
        header_line: As in `read_arrays`.

    >>> read_trials({"u": [0.5, -1.0], "cue": [1, 1], "targets": [1, -1]}, inputs="u,cue")
    Trials(trials=2, inputs=2, measure='accuracy')
    """
    source = open_source(path, (Trials,), "trials", header_line)
    if source.saved is not None:
        if (inputs, targets, header_line) != (None, None, None):
            raise InputError(
                f"{source.label} holds saved trials, which need no options. Omit them."
            )
        return source.saved
    arrays, chosen = source.arrays, {"inputs": inputs, "targets": targets}
    for role, selection in chosen.items():
        if selection is None and len(names := names_like(arrays, role)) == 1:
            chosen[role] = names[0]
    inputs, targets = chosen.values()
    if inputs is None and len(arrays) == 1 and not targets:
        inputs = next(iter(arrays))
    # Targets under another name must not be dropped without a word.
    if inputs is None or (targets is None and len(arrays) > 1):
        role = "inputs" if inputs is None else "targets"
        raise InputError(
            f"{source.label} has no array named {role!r}. Pick one with {role}='...' "
            f"(--trial-{role}). It holds:\n{listing(arrays)}"
        )
    u = _joined(arrays, inputs, "--trial-inputs")
    y = None if targets in (None, "") else _joined(arrays, targets, "--trial-targets", gaps=True)
    return Trials(u, y, settings={"file": source.name, "inputs": inputs, "targets": targets})


def _joined(arrays: Arrays, selection: Any, option: str, *, gaps: bool = False) -> Floats:
    parts = [part.values for part in select(arrays, selection, option, gaps=gaps)]
    axes = max(2, *(part.ndim for part in parts))
    try:
        return np.concatenate([a[..., None] if a.ndim < axes else a for a in parts], axis=-1)
    except ValueError:
        shapes = " and ".join(str(part.shape) for part in parts)
        raise InputError(
            f"{option} {selection!r}: arrays of shapes {shapes} cannot be joined. Pick ones that "
            "differ only in their last axis."
        ) from None
