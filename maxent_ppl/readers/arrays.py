"""`read_arrays`: tell a file's container by its content, and flatten it to named arrays."""

import math
import numbers
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, warn
from ..storage.atomic import PathLike, as_path
from ..support import limits
from . import containers, pytorch, text
from .tables import read_table

Arrays: TypeAlias = dict[str, np.ndarray]

_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")
_SPREADSHEET = "is a spreadsheet. Save the sheet as CSV."
_READERS = {
    "folder": containers.read_folder,
    ".npy": lambda path: {path.stem: containers.read_npy(path)},
    ".npz": containers.read_npz,
    "PyTorch": pytorch.read_pytorch,
    "safetensors": containers.read_safetensors,
    "MATLAB": containers.read_matlab,
    "HDF5": containers.read_hdf5,
    "JSON": text.read_json,
}


def read_arrays(path: PathLike, *, header_line: int | None = None) -> Arrays:
    """Every array in a file, by name. No code in the file is run.

    It reads .npy, .npz, a folder of .npy, PyTorch, safetensors, MATLAB, HDF5, JSON and text
    tables. Nested entries get dotted names, such as ``model.wi``. A table gives one array for each
    column or, if it has no header, one matrix named ``table``.

    Args:
        path: The file or folder. Its content decides how it is read, not its suffix.
        header_line: For a table that leaves it unclear, the line that names the columns, counted
            from 1; 0 if there is none.
    """
    source = existing(path)
    container = container_of(source)
    if container == "table":
        return read_table(source, header_line).arrays()
    if header_line is not None:
        raise InputError(f"{source} is not a text table, so header_line does not apply. Omit it.")
    with containers.reading(source, container):
        contents = _READERS[container](source)
        root = "" if isinstance(contents, Mapping) else source.stem
        arrays = _as_arrays(list(_leaves(root, contents)), source)
    if not arrays:
        raise InputError(f"{source} holds no arrays. Check that it is the right file.")
    return arrays


def existing(path: PathLike) -> Path:
    source = as_path(path)
    if not (os.path.isfile(source) or os.path.isdir(source)):  # noqa: PTH112, PTH113 (Path's can raise)
        raise InputError(f"There is no file or folder at {source}. Check the path.")
    return source


def container_of(path: Path) -> str:
    """``"table"``, or a key of `_READERS`."""
    if path.is_dir():
        return "folder"
    with containers.reading(path, "data"), path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError(f"{path} is empty. Save or copy it again.")
    limits.require_file_size(path.stat().st_size, path)
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_container(path)
    if head.startswith(b"\x80") and pytorch.LEGACY_MAGIC in head[:32]:
        return "PyTorch"
    if head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return "MATLAB"
    if head.startswith(b"\x89HDF"):
        return "HDF5"
    if head[4:9] == b"\0\0\0\0{":
        return "safetensors"
    if text.is_text(head):
        return "JSON" if text.is_json(head) else "table"
    raise InputError(f"{path} {_why_unreadable(head)}")


def _zip_container(path: Path) -> str:
    with containers.reading(path, "zip, .npz or PyTorch"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        limits.require_file_size(sum(entry.file_size for entry in archive.infolist()), path)
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise InputError(f"{path} {_SPREADSHEET}")
    return "PyTorch" if any(name.endswith("/data.pkl") for name in names) else ".npz"


def _why_unreadable(head: bytes) -> str:
    if head.startswith(_COMPRESSED):
        return "is compressed. Unpack it first."
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return _SPREADSHEET
    if head.startswith(b"\x80"):
        return "is a pickle, and loading one can run code. Save its arrays with numpy.savez."
    return (
        "is truncated, or in none of the formats that can be read: .npy, .npz, PyTorch, "
        "safetensors, MATLAB v5 to v7.3, HDF5, JSON, CSV and TSV. Save it as one of them."
    )


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The entries of nested dictionaries, records and lists, under dotted names."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, list | tuple):
        value = np.array(value) if _shape_of_plain(value) else dict(enumerate(value))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(f"{name}.{key}" if name else str(key), item)
    elif value is not None:
        yield name, value


def _shape_of_plain(value: Any) -> tuple[int, ...] | None:
    """The shape of a rectangular nested list of numbers; None for anything else."""
    if isinstance(value, numbers.Number):
        return ()
    if not isinstance(value, list | tuple):
        return None
    shapes = {_shape_of_plain(item) for item in value}
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(value), *inner)


def _as_arrays(leaves: list[tuple[str, Any]], path: Path) -> Arrays:
    # Sparse and expanded arrays are far larger than their share of the file.
    limits.require_file_size(sum(_dense_bytes(value) for _, value in leaves), path)
    arrays: Arrays = {}
    others = []
    for name, value in leaves:
        if name in arrays:
            raise InputError(f"{path} has two entries that are both named {name!r}. Rename one.")
        if pytorch.is_tensor(value):
            value = pytorch.to_numpy(value)
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "O":
            others.append(repr(name))
        else:
            arrays[name] = array
    if others:
        warn(f"Left out of {path}, being neither numbers nor text: {', '.join(others)}.")
    return arrays


def _dense_bytes(value: Any) -> int:
    return math.prod(value.shape) * value.dtype.itemsize if hasattr(value, "shape") else 0
