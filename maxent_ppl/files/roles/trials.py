"""`read_trials`, which builds `Trials` from anything that `read_arrays` reads."""

import re

import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.types import Forwarded
from maxent_ppl.tasks.trials import Trials

from ..formats.arrays import Arrays, ArraySource
from .saved import OpenedSource, open_source
from .selection import listing, names_like, select

# What labs call the arrays that would change the scoring, by the option that takes them.
_ALIASES = {
    "mask": r"mask|valid|scored|(loss|cost|sample|trial|class)_?weight|^weights?$",
    "labels": r"label",
    "lengths": r"length|(^|_|seq)lens?$|n_?steps",
}


def read_trials(
    path: ArraySource,
    *,
    inputs: str | None = None,
    targets: str | None = None,
    mask: str | None = None,
    labels: str | None = None,
    lengths: str | None = None,
    time_first: bool | None = None,
    header_line: int | None = None,
) -> Trials:
    """Read trials from anything that `read_arrays` reads, or from a file written by `save`.

    Each array is selected as in `read_network`. By default it is the array that has the option's
    name, and ``""`` selects none. `labels` are looked for only if there are no `targets`. If the
    file has a flag named ``time_first``, ``time_major`` or ``batch_first``, it sets the order of
    the axes.

    A warning names any array that was not read but could change the scoring. That is an array whose
    name suggests a mask, weights, labels or lengths, or one that has a 0 or a 1 for every step.

    Args:
        inputs: Several arrays, such as ``"stimuli,cues"``, are joined along the last axis. It may
            also name a list, or a cell array, with one array for each trial.
        targets, mask, labels, lengths, time_first: As in `Trials`.
        header_line: As in `read_arrays`.

    >>> read_trials({"u": [0.5, -1.0], "cue": [1, 1], "targets": [1, -1]}, inputs="u,cue")
    Trials(trials=2, inputs=2, measure='accuracy')
    """
    given = {
        "inputs": inputs,
        "targets": targets,
        "mask": mask,
        "labels": labels,
        "lengths": lengths,
    }
    source = open_source(path, (Trials,), "trials", header_line)
    if source.saved is not None:
        if any(option is not None for option in (*given.values(), time_first, header_line)):
            raise InputError(
                f"{source.label} holds saved trials, which need no options. Omit them."
            )
        return source.saved
    chosen = _chosen(source, given)
    if time_first is None:
        time_first = _stated_order(source.arrays)

    def build(roles: dict[str, str]) -> Trials:
        arrays: dict[str, Forwarded] = {
            role: _read(source.arrays, role, roles[role]) for role in roles
        }
        settings = {"file": source.name, "targets": targets, **roles}
        return Trials(**arrays, time_first=time_first, settings=settings)

    try:
        trials = build(chosen)
    except InputError as error:
        if found := [role for role in ("mask", "lengths") if role in chosen and not given[role]]:
            try:  # an array of that name may belong to something else in the file
                trials = build({role: chosen[role] for role in chosen if role not in found})
            except InputError:
                raise error from None
            warn(
                f"{source.label} was read without its {' and '.join(found)}. {error} To leave "
                f"an array out on purpose, give {found[0]}='' (--trial-{found[0]} '')."
            )
            return trials
        raise
    if trials.targets is not None:
        _warn_of_unread(source, chosen, given, trials)
    return trials


def _chosen(source: OpenedSource, given: dict[str, str | None]) -> dict[str, str]:
    """Return the selection for each role that is to be read."""
    arrays, chosen = source.arrays, dict(given)
    wholes = _with_lists_collapsed(arrays)

    def default(role: str) -> None:
        if chosen[role] is None and len(names := names_like(wholes, role)) == 1:
            chosen[role] = names[0]

    default("inputs")
    if not chosen["labels"]:
        default("targets")
    if chosen["targets"] is None:
        default("labels")
    if chosen["targets"] or chosen["labels"]:
        default("mask")
    default("lengths")
    answered = chosen["targets"] is not None or bool(chosen["labels"])
    if chosen["inputs"] is None and len(wholes) == 1 and not any(chosen.values()):
        chosen["inputs"] = next(iter(wholes))
    # Targets under another name must not be dropped without a word.
    if not chosen["inputs"] or (not answered and len(wholes) > 1):
        role, also = ("targets", ", or labels='...'") if chosen["inputs"] else ("inputs", "")
        raise InputError(
            f"{source.label} has no array named {role!r}. Pick one with {role}='...' "
            f"(--trial-{role}){also}. It holds:\n{listing(arrays)}"
        )
    return {role: selection for role, selection in chosen.items() if selection not in (None, "")}


def _with_lists_collapsed(arrays: Arrays) -> Arrays:
    """Return the arrays, with each list of trials represented by its name and first array."""
    wholes: Arrays = {}
    for name, values in arrays.items():
        stem = re.sub(r"\.\d+$", "", name)
        wholes.setdefault(stem if f"{stem}.0" in arrays else name, values)
    return wholes


def _stated_order(arrays: Arrays) -> bool | None:
    """Whether the steps come first, if the file says."""
    for name, meaning in (("time_first", True), ("time_major", True), ("batch_first", False)):
        if name in arrays and arrays[name].size == 1 and arrays[name].dtype.kind in "biuf":
            return bool(arrays[name].item()) == meaning
    return None


def _read(arrays: Arrays, role: str, selection: str) -> Floats | list[Floats]:
    option = f"--trial-{role}"
    if isinstance(selection, str) and selection not in arrays and f"{selection}.0" in arrays:
        names = [name for name in arrays if re.fullmatch(rf"{re.escape(selection)}\.\d+", name)]
        names.sort(key=lambda name: int(name.rpartition(".")[2]))
        return [select({n: arrays[n]}, n, option, gaps=True)[0].values for n in names]
    parts = [part.values for part in select(arrays, selection, option, gaps=True)]
    if len(parts) == 1 and role != "inputs":
        return parts[0]
    axes = max(2, *(part.ndim for part in parts))
    try:
        return np.concatenate([a[..., None] if a.ndim < axes else a for a in parts], axis=-1)
    except ValueError:
        shapes = " and ".join(str(part.shape) for part in parts)
        raise InputError(
            f"{option} {selection!r}: arrays of shapes {shapes} cannot be joined. Pick ones that "
            "differ only in their last axis."
        ) from None


def _warn_of_unread(
    source: OpenedSource, chosen: dict[str, str], given: dict[str, str | None], trials: Trials
) -> None:
    """Warn of arrays that were not read, but by name or by form could change what is scored."""
    used, steps = " ".join(chosen.values()).lower(), sorted(trials.inputs.shape[:2])
    for name, values in _with_lists_collapsed(source.arrays).items():
        if re.search(rf"(?<![\w.]){re.escape(name.lower())}(?!\w)", used):
            continue
        if values.dtype.kind not in "biuf" or values.size < 2:
            continue
        roles = [role for role, alias in _ALIASES.items() if re.search(alias, name.lower())]
        each_step = trials.inputs.ndim == 3 and sorted(values.shape[:2]) == steps
        if each_step and values.min() == 0 and values.max() == 1 and len(np.unique(values)) == 2:
            roles.append("mask")
        if (
            roles
            and given[role := roles[0]] is None
            and not (role == "labels" and given["targets"])
        ):
            warn(
                f"{source.label} also holds {name!r}, of shape {values.shape}, which was not read. "
                f"If it gives the trials' {role}, pass {role}={name!r} (--trial-{role}); if not, "
                f"{role}=''."
            )
