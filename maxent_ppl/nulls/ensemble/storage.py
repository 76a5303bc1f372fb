"""An `Ensemble` as a tree. docs/file-format.md lists its parts."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np
import xarray as xr

from maxent_ppl.files.storage.kinds import kind_of
from maxent_ppl.files.storage.netcdf import tagged, untagged
from maxent_ppl.files.storage.tables import StoredFields
from maxent_ppl.support.results import tree_of
from maxent_ppl.support.types import Forwarded
from maxent_ppl.tasks.trials import Trials

from . import earlier
from .groups import Groups
from .potential import Statistics
from .record import CodeRecord
from .restore import Saved

_NUMBERS = ("level", "multiplier", "information", "information_error")
_STORED = StoredFields(
    sentences=("problems", "notes"), tables=("curve", "performance", "statistics")
)
_AXES = {
    "states": ("state", "free_weight"),
    "draws": ("chain_number", "draw_number"),
    "window": ("window_state",),
    "springs": ("centre_and_width", "matched"),
}
_PER_ARRAY = ("weights", "labels", "signs")


class Stored(Saved, Protocol):
    """The parts of an `Ensemble` that are read here by name, beside those in the lists above."""

    @property
    def fit(self) -> xr.DataTree: ...
    @property
    def _match(self) -> Statistics: ...
    @property
    def _no_task(self) -> np.ndarray | None: ...
    @property
    def _p_value(self) -> float | None: ...
    @property
    def _record(self) -> CodeRecord: ...


def to_tree(ensemble: Stored) -> xr.DataTree:
    variables: dict[str, Forwarded] = {
        name: (axes, getattr(ensemble, f"_{name}")) for name, axes in _AXES.items()
    }
    variables["held_out"] = ("all_trials",), ensemble.held_out.astype(np.int8)
    if ensemble._no_task is not None:
        variables["no_task"] = ("no_task_chain", "no_task_draw"), ensemble._no_task
        variables["p_value"] = (), ensemble._p_value
    attrs = {name: getattr(ensemble, name) for name in _NUMBERS}
    attrs["groups"] = json.dumps(ensemble._groups.names)
    children = {name: _arrays_to_tree(getattr(ensemble._groups, name)) for name in _PER_ARRAY}
    children |= {"trials": ensemble.trials.to_datatree(), "fit": ensemble.fit.copy()}
    children["bounds"] = _arrays_to_tree(ensemble._groups.bounds or {})
    if ensemble._groups.initial is not None:
        children["initial"] = _arrays_to_tree(ensemble._groups.initial)
        hidden = {name: part.astype(np.int8) for name, part in ensemble._groups.unused.items()}
        children["hidden"] = _arrays_to_tree(hidden)
    attrs["remarks"] = json.dumps(ensemble._groups.remarks or {})
    children["outputs"] = _arrays_to_tree(ensemble.outputs)
    if kind_of(ensemble.network):
        children["network"] = tagged(ensemble.network)
    record = ensemble._record.completed(ensemble.network, ensemble.trials, ensemble._match)
    if recorded := record.to_arrays():
        children["code"] = _arrays_to_tree(recorded)
    tree = _STORED.to_tree(ensemble, variables=variables, attrs=attrs, children=children)
    # Loading adds that note, so an earlier file is saved again with the notes that it had.
    notes = json.loads(tree.attrs["notes"])
    tree.attrs["notes"] = json.dumps([note for note in notes if note != earlier.NOTE])
    return tree


def fields_from_tree(tree: xr.DataTree) -> dict[str, Forwarded]:
    def part(name: str) -> xr.DataTree:
        return tree.children[name].copy(inherit=False)

    fields: dict[str, Forwarded] = {name: float(tree.attrs[name]) for name in _NUMBERS}
    fields |= _STORED.from_tree(tree)
    fields |= {f"_{name}": tree[name].values for name in _AXES}
    if "no_task" in tree:
        fields |= {"_no_task": tree["no_task"].values, "_p_value": tree["p_value"].item()}
    weights, labels, signs = (_arrays_from_tree(part(name)) for name in _PER_ARRAY)
    if "code" in tree.children:
        fields["_record"] = CodeRecord.from_arrays(_arrays_from_tree(part("code")))
    names, remarks = (json.loads(tree.attrs.get(name, "{}")) for name in ("groups", "remarks"))
    bounds = _arrays_from_tree(part("bounds")) if "bounds" in tree.children else {}
    groups = Groups(weights, labels, signs, tuple(names), bounds, remarks)
    if "initial" in tree.children:
        hidden = {name: x.astype(bool) for name, x in _arrays_from_tree(part("hidden")).items()}
        groups = replace(groups, initial=_arrays_from_tree(part("initial")), hidden=hidden)
    return fields | {
        "fit": part("fit"),
        "network": untagged(part("network")) if "network" in tree.children else None,
        "trials": Trials.from_datatree(part("trials")),
        "held_out": np.asarray(tree["held_out"], bool),
        "_groups": groups,
        "outputs": _arrays_from_tree(part("outputs")),
    }


def _arrays_to_tree(arrays: Mapping[str, np.ndarray]) -> xr.DataTree:
    """Store the arrays under numbers, since netCDF allows fewer names than a model does."""
    variables, described = {}, []
    for index, (name, array) in enumerate(arrays.items()):
        narrow = array.dtype.kind in "fV" and array.dtype.itemsize < 4
        axes = [f"array{index}_axis{axis}" for axis in range(array.ndim)]
        variables[f"array{index}"] = axes, array.astype(np.float32) if narrow else array
        described.append(name)
    return tree_of(variables, {"names": json.dumps(described)})


def _arrays_from_tree(tree: xr.DataTree) -> dict[str, np.ndarray]:
    names = json.loads(tree.attrs["names"])
    return {name: np.asarray(tree[f"array{index}"]) for index, name in enumerate(names)}
