"""Hashes that identify a result, and change exactly when something that determines it does."""

import dataclasses
import io
import json
from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from maxent_ppl.files.storage.atomic import PathLike, checked_folder, write_files
from maxent_ppl.files.storage.kinds import class_of, kind_of
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.support.tensors import without_tensors
from maxent_ppl.support.types import JsonValue, PyTree
from maxent_ppl.tasks.trials import Trials

from .job import digest

if TYPE_CHECKING:
    from maxent_ppl.networks.behaviour import Behaviour

_TRIAL_FIELDS = ("inputs", "targets", "labels", "mask", "lengths", "answers", "fixation")
_PROVENANCE = ("source", "file", "seed")  # settings that only say where something came from


def fingerprint(
    network: AnyNetwork,
    trials: Trials,
    options: object = None,
    *,
    functions: Mapping[str, Callable[[PyTree], PyTree]] | None = None,
    out: PathLike | None = None,
) -> str:
    """Hash a network, its trials and the options of an analysis into 16 hexadecimal digits.

    Arrays, roles and options are hashed bit for bit. The user's code cannot be hashed, so it is
    identified by what it computes: its outputs, their gradient and its activity, at the network's
    weights and at three other sets of weights.

    Args:
        options: Anything else that determines the result, in a form that `content_digest` takes.
        functions: Named functions of the weights that also determine the result.
        out: The folder of the results. What the user's code computed is recorded there, so that the
            code keeps its fingerprint in a process or on a machine that rounds differently.
    """
    functions = functions or {}
    described = {name: getattr(trials, name) for name in _TRIAL_FIELDS}
    exact = [described, _without_provenance(trials.settings), options, sorted(functions)]
    kind = kind_of(network)
    built_in = kind is not None and type(network) is class_of(kind)
    if built_in:
        tree = network.to_datatree()  # type: ignore[attr-defined]
        for node in tree.subtree:
            attrs = {name: value for name, value in node.attrs.items() if name != "settings"}
            exact += [node.path, attrs, {name: a.values for name, a in node.data_vars.items()}]
        exact += [kind, _without_provenance(network.settings)]
        if not functions:
            return content_digest(exact)

    from maxent_ppl.networks import behaviour  # only these need JAX
    from maxent_ppl.networks.live.fixed_arrays import fixed_arrays

    measured = [behaviour.function_behaviour(functions, network.weights)]
    if not built_in:
        measured.append(behaviour.whole_behaviour(network, trials))
        fixed = fixed_arrays(network, attributes=False)
        exact += [named_leaves(network.weights), fixed, network.roles()]
    name = content_digest(exact)
    folder = None if out is None else checked_folder(out) / "fingerprints"
    return digest([name, _matching_digest(behaviour.joined(measured), name, folder)])


def content_digest(content: object) -> str:
    """Hash arrays, numbers and text, nested in any mappings, sets, sequences and dataclasses.

    >>> content_digest({"a": np.arange(2), "b": {"x", "y"}}) == content_digest(
    ...     {"b": {"y", "x"}, "a": np.arange(2)}
    ... )
    True
    """
    return digest(_as_json(content))


def _as_json(content: object) -> JsonValue:
    """The same content in values that JSON can hold, with a digest for each array."""
    if content is None or isinstance(content, str | bool | int | float):
        return content
    if dataclasses.is_dataclass(content):
        content = {f.name: getattr(content, f.name) for f in dataclasses.fields(content)}
    if isinstance(content, Mapping):
        return {str(name): _as_json(value) for name, value in content.items()}
    if isinstance(content, Set):
        return sorted(map(_as_json, content), key=json.dumps)
    if isinstance(content, list | tuple):
        return [_as_json(value) for value in content]
    array = np.asarray(without_tensors(content))
    if array.dtype == object and not isinstance(content, np.ndarray):
        raise TypeError(f"A {type(content).__name__} cannot be part of a fingerprint.")
    if array.ndim == 0 or array.dtype == object:
        return _as_json(array.tolist())
    if array.dtype.kind == "f":  # NaN and 0 each have several patterns of bits
        array = np.where(np.isnan(array), np.nan, array + 0)
    return [array.dtype.str, array.shape, digest(array.tobytes())]


def _without_provenance(settings: Mapping[str, JsonValue]) -> dict[str, JsonValue]:
    return {name: value for name, value in settings.items() if name not in _PROVENANCE}


def _matching_digest(measured: "Behaviour", name: str, folder: Path | None) -> str:
    """The digest of these measurements, or of recorded ones that differ only by rounding."""
    own = content_digest(measured.values)
    if folder is None or (path := folder / f"{name}-{own}.npy").exists():
        return own
    for earlier in sorted(folder.glob(f"{name}-*.npy")):
        with suppress(OSError, ValueError, TypeError, EOFError):  # a damaged record matches nothing
            if measured.agrees_with(type(measured)(*np.load(earlier))):
                return earlier.stem.removeprefix(f"{name}-")
    np.save(file := io.BytesIO(), np.array(measured))
    write_files({path: file.getbuffer()})
    return own
