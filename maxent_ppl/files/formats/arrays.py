"""`read_arrays`, which recognises a file's format from its content, and flattens it to arrays."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import UserModel

from ..storage.atomic import PathLike, as_path
from . import containers, foreign, hdf5, keras, matlab, octave, pickles, text
from .flatten import Arrays as Arrays
from .flatten import Contents, flatten, is_data_frame, is_module
from .tables import read_table

#: A path, or arrays in memory: a mapping, a DataFrame, a PyTorch module or a Keras model.
ArraySource: TypeAlias = PathLike | UserModel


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
    "Keras": keras.read_archive,
    "Matrix Market": containers.read_matrix_market,
    "JSON": text.read_json,
}


def read_arrays(path: ArraySource, *, header_line: int | None = None) -> Arrays:
    """Read every array in a file, and return them by name. No code in the file is run.

    These are the formats, each with the way in which its arrays are named:

    - ``.npz``, a folder of ``.npy``, safetensors: as saved. A saved dictionary is read as a pickle.
    - One ``.npy``, Matrix Market: the file's name without its suffix.
    - PyTorch checkpoints and whole models, pickles: dotted, as in ``model.fc1.weight``. They need
      no PyTorch, no GPU and none of the model's classes. Nothing that a pickle names is imported or
      called: an object gives its stored attributes.
    - MATLAB v5 to v7.3, Octave text and HDF5: dotted for structs, as in ``net.wi``; ``table`` for
      Octave text with one matrix. Arrays are oriented as MATLAB shows them, and doubles stay
      doubles. Axes of length 1 are removed, except from a target.
    - HDF5, netCDF, Keras ``.h5`` and ``.keras``: paths, as in ``layer/kernel``. Links are followed,
      ``scale_factor`` and ``add_offset`` are applied, and fill values become NaN.
    - JSON: dotted.
    - CSV, TSV, text split by spaces, with one row per neuron: one array for each column of the
      header. With no header there is one matrix, ``table``. Pick columns as in ``table[:, 1:3]``.

    An entry that is neither numbers nor text is left out with a warning. Sparse arrays become
    dense; quantised and bfloat16 ones become float32.

    R's data files, TensorFlow's checkpoints, spreadsheets, Parquet, pickled pandas tables and
    joblib's format are not read. The error names the format and a way to convert it.

    Args:
        path: The file or folder. Its content, and not its suffix, decides how it is read. It may
            also be a mapping, a pandas DataFrame, a `torch.nn.Module` or a Keras model, whose
            arrays are copied.
        header_line: The line of a table that names the columns, counted from 1, or 0 if there is
            none. It is needed only if the table leaves that unclear.

    Notes:
        A text table may have a byte-order mark, UTF-16 or a legacy code page, semicolons, decimal
        commas, an index column, blank rows, a title, and notes that start with ``#`` or ``%``. None
        of those changes the numbers that are read. In ``1.234``, the point is always a decimal
        point. Other cases are handled as follows:

        - An empty cell, ``n/a`` or ``#DIV/0!`` is NaN, and an error if a role uses it.
        - A word among numbers gives a warning with the line, and makes the column text.
        - A row of the wrong length is an error with the line. Repair it, or name the separator in a
          first line such as ``sep=;``.
        - Two lines that could be the header, or a first line ``0,1,2``, are an error. Give
          `header_line`.
        - Both ``1,5`` and ``1.5``, or only numbers like ``1,234``, are an error with the cells.
          Save with decimal points.
        - A last row labelled ``Total`` or ``Mean`` is an error. Delete or relabel it.
        - Several blocks of rows, each under a ``#`` heading, are read as one table, with a warning.
          Give each its own file.
        - Accented names in a legacy code page are read as Windows-1252, with a warning. Save as
          UTF-8.
    """
    return dict(read_contents(path, header_line))


def read_contents(path: ArraySource, header_line: int | None = None) -> Contents:
    """Like `read_arrays`, but also keep what the source says about the arrays' model."""
    if is_in_memory(path):
        return _copied(path, header_line)
    source = existing(path)
    container = container_of(source, prefer_table=header_line is not None)
    if container == "table":
        return Contents(read_table(source, header_line).arrays())
    _refuse_header_line(source, header_line)
    with containers.reading(source, container):
        nested = _READERS[container](source)
        contents = flatten(nested, source, root="" if isinstance(nested, Mapping) else source.stem)
        contents.keras = keras.stored_model(source, container)
    return contents


def is_in_memory(source: ArraySource) -> bool:
    """Whether `read_arrays` takes this as the arrays themselves, and not as a path."""
    return (
        isinstance(source, Mapping)
        or is_data_frame(source)
        or is_module(source)
        or keras.is_model(source)
    )


def _copied(live: UserModel, header_line: int | None) -> Contents:
    source = f"This {type(live).__name__}"
    _refuse_header_line(source, header_line)
    if keras.is_model(live):
        contents = flatten(keras.live_weights(live), source)
        contents.keras = keras.live_model(live)
    else:
        contents = flatten(live, source)
    contents.update(_copies(contents))
    return contents


def _refuse_header_line(source: Path | str, header_line: int | None) -> None:
    if header_line is not None:
        raise InputError(f"{source} is not a text table, so header_line does not apply. Omit it.")


def existing(path: PathLike) -> Path:
    source = as_path(path)
    foreign.refuse_tensorflow(source)
    if not (os.path.isfile(source) or os.path.isdir(source)):  # noqa: PTH112, PTH113 (Path's can raise)
        raise InputError(f"There is no file or folder at {source}. Check the path.")
    return source


def container_of(path: Path, *, prefer_table: bool = False) -> str:
    """Return the file's format: ``"table"``, or a key of `_READERS`.

    A single matrix saved by Octave can be read either way, and `prefer_table` decides.
    """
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
        return "Octave" if octave.wrote_hdf5(path) else "HDF5"
    if head.startswith((b"CDF\1", b"CDF\2")):
        return "netCDF"
    if head[4:9] == b"\0\0\0\0{":
        return "safetensors"
    if pickles.is_pickle(head):
        return "pickle"
    foreign.refuse_foreign(path, head)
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
        raise InputError(f"{path} {foreign.SPREADSHEET}")
    if keras.WEIGHTS in names:
        return "Keras"
    return "PyTorch" if any(name.endswith("/data.pkl") for name in names) else ".npz"


def _copies(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Copy the arrays, keeping any that share memory shared, since that reveals tied weights."""
    made: dict[str, np.ndarray] = {}
    copies = {}
    for name, array in arrays.items():
        if (place := repr(array.__array_interface__)) not in made:
            made[place] = array.copy()
            made.setdefault(repr(array.T.__array_interface__), made[place].T)
        copies[name] = made[place]
    return copies
