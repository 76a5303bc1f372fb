"""MATLAB's files, and Octave's in the same form: axes of length 1 are removed."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from maxent_ppl.support import limits
from maxent_ppl.support.errors import warn

from . import octave
from .hdf5 import datasets

_MATLAB_HEADER = 128  # bytes
_MATLAB_COMPRESSED = 15  # the tag of a zlib stream
_MATLAB_BOOKKEEPING = ("__header__", "__version__", "__globals__", "__function_workspace__")


def read_matlab(path: Path) -> dict[str, Any]:
    import h5py
    from pymatreader import read_mat

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            datasets(file, path)
    else:
        limits.require_file_size(_unpacked_matlab_bytes(path), path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        contents = read_mat(path)
    for note in sorted({str(w.message) for w in caught if issubclass(w.category, UserWarning)}):
        warn(f"Part of {path} may be left out: {note}")
    return {name: contents[name] for name in sorted(contents) if name not in _MATLAB_BOOKKEEPING}


def _unpacked_matlab_bytes(path: Path) -> int:
    """Add up the sizes that a v5 file's variables declare, unpacking only their first bytes."""
    total, end = 0, path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_MATLAB_HEADER).endswith(b"IM") else ">II")
        while file.tell() < end:
            kind, size = tag.unpack(file.read(tag.size))
            following = file.tell() + size
            if following > end:
                raise EOFError(f"its last variable lacks {following - end:,} bytes")
            if kind == _MATLAB_COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
            total += size
            file.seek(following)
    return total


def read_octave(path: Path) -> dict[str, Any]:
    variables, is_table = octave.read_octave(path)
    return {"table": variables.popitem()[1]} if is_table else _squeezed(variables)


def _squeezed(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _squeezed(item) for name, item in value.items()}
    return [_squeezed(item) for item in value] if isinstance(value, list) else np.squeeze(value)


def saved_shape(path: Path, container: str, name: str) -> tuple[int, ...]:
    """The shape of a variable or a struct's field, with its axes of length 1; else ()."""
    import h5py
    from scipy.io import loadmat

    variable, *fields = name.split(".")
    if container == "MATLAB" and h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return getattr(file.get(name.replace(".", "/")), "shape", ())[::-1]
    if container == "Octave":
        value = octave.read_octave(path)[0].get(variable)
    else:
        value = loadmat(path, variable_names=[variable]).get(variable)
    for field in fields:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            value = dict(zip(value.dtype.names, value.item(), strict=True))
        value = value.get(field) if isinstance(value, dict) else None
    return getattr(value, "shape", ())
