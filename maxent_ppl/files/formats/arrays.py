"""`read_arrays`: tell a file's container by its content, and flatten it to named arrays."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError

from ..storage.atomic import PathLike, as_path
from . import containers, hdf5, matlab, octave, pickles, text
from .flatten import Arrays as Arrays
from .flatten import flatten, is_data_frame, is_module
from .tables import read_table

_SPREADSHEET = "is a spreadsheet. Save the sheet as CSV."
_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")
_NOT_READ: dict[tuple[bytes, ...], str] = {
    _COMPRESSED: "is compressed. Unpack it first.",
    (b"\xd0\xcf\x11\xe0",): _SPREADSHEET,
    (b"Octave-1-",): "is in Octave's binary format. Save it with -v7 or -text.",
    (b"CDF\5",): "is in netCDF's CDF-5 format. Convert it with nccopy -k nc4.",
    (b"PAR1\x15", b"ARROW1\0"): "is a Parquet or Arrow table. Open it with pandas, and pass that.",
    (b"version https://git-lfs",): "is only a Git LFS pointer. Fetch the file with git lfs pull.",
}
_READERS = {
    "folder": containers.read_folder,
    ".npy": containers.read_npy,
    ".npz": containers.read_npz,
    "PyTorch": pickles.read_pytorch,
    "pickle": pickles.read_pickle,
    "safetensors": containers.read_safetensors,
    "MATLAB": matlab.read_matlab,
    "Octave": matlab.read_octave,
    "HDF5": hdf5.read_hdf5,
    "netCDF": hdf5.read_classic_netcdf,
    "Keras": hdf5.read_keras,
    "Matrix Market": containers.read_matrix_market,
    "JSON": text.read_json,
}


def read_arrays(path: PathLike | Any, *, header_line: int | None = None) -> Arrays:
    """Every array in a file, by name. No code in the file is run.

    It reads .npy, .npz, a folder of .npy, PyTorch checkpoints and whole models, pickles,
    safetensors, MATLAB, Octave, HDF5, netCDF, Keras, Matrix Market, JSON and text tables. Nested
    entries get dotted names, such as ``model.wi``. A table gives one array for each column or, if
    it has no header, one matrix named ``table``.

    Args:
        path: The file or folder. Its content decides how it is read, not its suffix. Or a mapping,
            a pandas DataFrame or a `torch.nn.Module`, whose arrays are copied.
        header_line: For a table that leaves it unclear, the line that names the columns, counted
            from 1; 0 if there is none.
    """
    if is_in_memory(path):
        return _copied(path, header_line)
    source = existing(path)
    container = container_of(source, prefer_table=header_line is not None)
    if container == "table":
        return read_table(source, header_line).arrays()
    _refuse_header_line(source, header_line)
    with containers.reading(source, container):
        contents = _READERS[container](source)
        return flatten(contents, source, root="" if isinstance(contents, Mapping) else source.stem)


def is_in_memory(source: Any) -> bool:
    """Whether `read_arrays` takes this as the arrays themselves, and not as a path."""
    return isinstance(source, Mapping) or is_data_frame(source) or is_module(source)


def _copied(contents: Any, header_line: int | None) -> Arrays:
    source = f"This {type(contents).__name__}"
    _refuse_header_line(source, header_line)
    return {name: array.copy() for name, array in flatten(contents, source).items()}


def _refuse_header_line(source: Path | str, header_line: int | None) -> None:
    if header_line is not None:
        raise InputError(f"{source} is not a text table, so header_line does not apply. Omit it.")


def existing(path: PathLike) -> Path:
    source = as_path(path)
    if not (os.path.isfile(source) or os.path.isdir(source)):  # noqa: PTH112, PTH113 (Path's can raise)
        raise InputError(f"There is no file or folder at {source}. Check the path.")
    return source


def container_of(path: Path, *, prefer_table: bool = False) -> str:
    """``"table"``, or a key of `_READERS`. One matrix saved by Octave can be read as either."""
    if path.is_dir():
        return "folder"
    with containers.reading(path, "data"), path.open("rb") as file:
        head, is_hdf5 = file.read(1024), hdf5.has_signature(file)
    if not head:
        raise InputError(f"{path} is empty. Save or copy it again.")
    limits.require_file_size(path.stat().st_size, path)
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_container(path)
    if pickles.is_legacy_pytorch(head):
        return "PyTorch"
    if head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return "MATLAB"
    if is_hdf5 or head.startswith(b"\x89HDF"):
        return "HDF5"
    if head.startswith((b"CDF\1", b"CDF\2")):
        return "netCDF"
    if head[4:9] == b"\0\0\0\0{":
        return "safetensors"
    if pickles.is_pickle(head):
        return "pickle"
    for starts, problem in _NOT_READ.items():
        if head.startswith(starts):
            raise InputError(f"{path} {problem}")
    if not text.is_text(head):
        raise InputError(
            f"{path} is truncated, or in none of the formats that can be read: .npy, .npz, "
            "PyTorch, pickle, safetensors, MATLAB v5 to v7.3, Octave text, HDF5, netCDF, Keras, "
            "Matrix Market, JSON, CSV and TSV. Save it as one of them."
        )
    if head.startswith(b"%%MatrixMarket"):
        return "Matrix Market"
    if octave.is_octave(head) and not (prefer_table and octave.is_one_matrix(path)):
        return "Octave"
    return "JSON" if text.is_json(head) else "table"


def _zip_container(path: Path) -> str:
    with containers.reading(path, "zip, .npz or PyTorch"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        limits.require_file_size(sum(entry.file_size for entry in archive.infolist()), path)
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise InputError(f"{path} {_SPREADSHEET}")
    if hdf5.KERAS_WEIGHTS in names:
        return "Keras"
    return "PyTorch" if any(name.endswith("/data.pkl") for name in names) else ".npz"
