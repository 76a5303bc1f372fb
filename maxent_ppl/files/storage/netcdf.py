"""`save` and `load`: every result is one netCDF file. docs/file-format.md describes it."""

import json
import sys
from contextlib import nullcontext
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from maxent_ppl import __version__
from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError, outside_cause

from .atomic import PathLike, as_path, require_writable, write_files
from .kinds import KINDS, class_of, kind_of

FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "jax", "numpyro", "arviz", "xarray")
_HEADER = "maxent_ppl"


def save(result: Any, path: PathLike) -> Path:
    """Write any result of this package to a netCDF file, atomically, and return its path."""
    target = require_writable(path)
    write_files({target: encode(result)})
    return target


def load(path: PathLike) -> Any:
    """Read a result written by `save`. The file is closed on return."""
    source = as_path(path)
    if not source.is_file():
        raise InputError(f"There is no file at {source}. Check the path.")
    try:
        _require_room(source)
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
        return _restore(tree, source)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        if problem := outside_cause(error):
            raise InputError(f"{source} {problem}") from None
        raise InputError(
            f"{source} is damaged or was not written by maxent_ppl.save ({error}). "
            "For a network from elsewhere, use read_arrays."
        ) from None


def is_saved_result(path: Path) -> bool:
    """Whether `save` wrote this file."""
    try:
        with h5py.File(path, "r") as file:
            return f"{_HEADER}_format" in file.attrs
    except OSError:
        return False


def encode(result: Any) -> memoryview:
    """The bytes of a result's file. They are built in memory: HDF5 can crash on a full disk."""
    tree = tagged(result)
    limits.require_memory(2 * tree.nbytes, "Saving this result", "Save a smaller one.")
    if tree.nbytes > limits.MAX_FILE_BYTES:
        raise InputError(
            f"The result holds {tree.nbytes / 2**30:.1f} GiB, past the limit of "
            f"{limits.MAX_FILE_BYTES // 2**30} GiB for one file. Save it in parts."
        )
    versions = {"maxent-ppl": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
    tree.attrs |= {f"{_HEADER}_format": FORMAT_VERSION, f"{_HEADER}_versions": json.dumps(versions)}
    dask = sys.modules.get("dask")
    try:
        # Under a default Dask client, xarray would ask the cluster for a lock on this buffer.
        with dask.config.set(scheduler="synchronous") if dask else nullcontext():
            return tree.to_netcdf(engine="h5netcdf")
    except (TypeError, ValueError) as error:
        raise InputError(f"netCDF cannot hold part of this result; remove it: {error}") from None


def tagged(result: Any) -> xr.DataTree:
    """A result's tree with its kind: a whole file, or a part that may be one of several kinds."""
    if isinstance(result, xr.DataTree):
        kind, tree = "datatree", result.copy()
    elif isinstance(result, xr.Dataset):
        kind, tree = "dataset", xr.DataTree(result.copy())
    elif registered := kind_of(result):
        kind, tree = registered, result.to_datatree()
    else:
        if hasattr(result, "to_datatree"):
            result.to_datatree()  # it may know why it cannot be saved
        raise InputError(
            f"Cannot save a {type(result).__name__}. Pass a result of this package, then the path."
        )
    tree.attrs = {**tree.attrs, f"{_HEADER}_kind": kind}
    return tree


def untagged(tree: xr.DataTree) -> Any:
    return class_of(tree.attrs[f"{_HEADER}_kind"]).from_datatree(tree)


def _restore(tree: xr.DataTree, source: Path) -> Any:
    if f"{_HEADER}_format" not in tree.attrs:
        raise ValueError("it has no format version")
    version, kind = (tree.attrs.pop(f"{_HEADER}_{field}") for field in ("format", "kind"))
    del tree.attrs[f"{_HEADER}_versions"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade maxent-ppl."
        )
    if kind == "datatree":
        return tree
    if kind == "dataset":
        return tree.to_dataset()
    if kind not in KINDS:
        raise InputError(f"{source} holds a {kind!r}, which is newer. Upgrade maxent-ppl.")
    return class_of(kind).from_datatree(tree)


def _require_room(source: Path) -> None:
    sizes: list[int] = []
    with h5py.File(source, "r") as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    limits.require_file_size(sum(sizes), source)
