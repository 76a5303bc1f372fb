"""Read MATLAB's files, and present Octave's in the same form, without axes of length 1."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np

from maxent_ppl.support import limits
from maxent_ppl.support.errors import warn

from . import octave
from .flatten import Nested, UnreadableEntry
from .hdf5 import datasets

_MATLAB_HEADER = 128  # bytes
_MATLAB_MATRIX, _MATLAB_COMPRESSED = 14, 15  # the tags of a variable, and of a zlib stream
_SPARSE, _UINT8, _LOGICAL = 5, 9, 0x200  # two classes and a flag
_DENSE_PARTS = 4  # flags, shape, name and values
_MATLAB_BOOKKEEPING = ("__header__", "__version__", "__globals__", "__function_workspace__")


def read_matlab(path: Path) -> dict[str, Nested]:
    import h5py

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        contents = _version_7_3(path) if h5py.is_hdf5(path) else _version_5(path)
    for note in sorted({str(w.message) for w in caught if issubclass(w.category, UserWarning)}):
        warn(f"Part of {path} may be left out: {note}")
    return {name: contents[name] for name in sorted(contents) if name not in _MATLAB_BOOKKEEPING}


def _version_7_3(path: Path) -> dict[str, Nested]:
    import h5py
    from pymatreader import read_mat

    with h5py.File(path, "r") as file:
        found = datasets(file, path).items()
        logical = [
            name
            for name, data in found
            if getattr(data, "attrs", {}).get("MATLAB_class") == b"logical"
        ]
    contents = read_mat(path)
    for *parents, name in (name.split("/") for name in logical if not name.startswith("#")):
        fields = reduce(getitem, parents, contents)
        fields[name] = np.asarray(fields[name], bool)
    return contents


def _version_5(path: Path) -> dict[str, Nested]:
    from scipy.io import loadmat

    limits.require_file_size(_unpacked_matlab_bytes(path), path)
    data = _repaired(path.read_bytes())
    # MATLAB stores whole doubles as small integers. SciPy can restore their class, but only by
    # dropping imaginary parts, so a file with any is read both ways.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        typed = loadmat(io.BytesIO(data), squeeze_me=True, mat_dtype=True)
    stored = loadmat(io.BytesIO(data), squeeze_me=True) if caught else typed
    return {
        name: _nested(typed[name], stored[name])
        for name in typed
        if name not in _MATLAB_BOOKKEEPING
    }


def _nested(typed: Nested, stored: Nested) -> Nested:
    """Convert structs to dicts and cells to lists, given both readings of one value."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(typed, MatlabFunction | MatlabOpaque):
        return UnreadableEntry("a MATLAB object, string or function; save numbers and char arrays")
    if isinstance(typed, np.ndarray) and typed.dtype.names:
        return {field: _nested(typed[field], stored[field]) for field in typed.dtype.names}
    if isinstance(typed, np.ndarray) and typed.dtype == object:
        return list(map(_nested, typed, stored)) if typed.ndim else _nested(typed[()], stored[()])
    return stored if np.iscomplexobj(stored) else typed


def _repaired(data: bytes) -> bytes:
    """Relabel Octave's sparse logical matrices, which it marks as dense arrays of bytes."""
    header, view = data[:_MATLAB_HEADER], memoryview(data)
    if b"Octave" not in header:
        return data
    tag, variables = struct.Struct("<II" if header.endswith(b"IM") else ">II"), []

    def relabel(element: memoryview) -> None:
        if tag.unpack_from(element)[0] != _MATLAB_MATRIX:
            return
        parts = list(_elements(element[tag.size :], tag))
        if len(parts) > _DENSE_PARTS:
            flags, entries = tag.unpack_from(parts[0], tag.size)
            if flags & _LOGICAL and flags & 0xFF == _UINT8:
                tag.pack_into(parts[0], tag.size, flags - _UINT8 + _SPARSE, entries)
        for part in parts:
            relabel(part)

    for element in _elements(view[_MATLAB_HEADER:], tag):
        variable = bytearray(element)
        if compressed := tag.unpack_from(element)[0] == _MATLAB_COMPRESSED:
            packed = element[tag.size :]
            _, size = tag.unpack(zlib.decompressobj().decompress(packed, tag.size))
            variable = bytearray(zlib.decompressobj().decompress(packed, tag.size + size))
        relabel(memoryview(variable))
        if compressed:  # it stays in a stream of its own, since Octave can overstate its length
            stream = zlib.compress(variable, 0)
            variable = bytearray(tag.pack(_MATLAB_COMPRESSED, len(stream)) + stream)
        variables.append(variable)
    return b"".join([header, *variables])


def _elements(data: memoryview, tag: struct.Struct) -> Iterator[memoryview]:
    """Yield each data element with its tag. Small ones fit in the tag; others pad to 8 bytes."""
    while len(data) >= tag.size:
        kind, size = tag.unpack_from(data)
        padding = 0 if kind == _MATLAB_COMPRESSED else -size % 8
        end = tag.size + (0 if kind >> 16 else size + padding)
        yield data[:end]
        data = data[end:]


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


def read_octave(path: Path) -> dict[str, Nested]:
    variables, is_table = octave.read_octave(path)
    return {"table": variables.popitem()[1]} if is_table else _squeezed(variables)


def _squeezed(value: Nested) -> Nested:
    if isinstance(value, dict):
        return {name: _squeezed(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_squeezed(item) for item in value]
    return value if isinstance(value, UnreadableEntry) else np.squeeze(value)


def saved_shape(path: Path, container: str, name: str) -> tuple[int, ...]:
    """Return the stored shape of a variable or a field, with its axes of length 1, or ()."""
    import h5py
    from scipy.io import loadmat

    variable, *fields = name.split(".")
    if container == "MATLAB" and h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return getattr(file.get(name.replace(".", "/")), "shape", ())[::-1]
    if container == "Octave":
        value = octave.read_octave(path)[0].get(variable)
    else:
        value = loadmat(io.BytesIO(_repaired(path.read_bytes())), variable_names=[variable]).get(
            variable
        )
    for field in fields:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            value = dict(zip(value.dtype.names, value.item(), strict=True))
        value = value.get(field) if isinstance(value, dict) else None
    return getattr(value, "shape", ())
