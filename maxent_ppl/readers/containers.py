"""Binary containers. Each reader returns the file's contents, nested as they were saved."""

import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, warn
from ..support import limits
from .budget import Budget
from .pickles import unpickle

_MATLAB_HEADER = 128  # bytes
_MATLAB_COMPRESSED = 15  # the tag of a zlib stream
_MATLAB_BOOKKEEPING = ("__header__", "__version__", "__globals__", "__function_workspace__")
_SAFETENSORS_FLOATS = {
    "BF16": "bfloat16",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E5M2": "float8_e5m2",
}
_SAFETENSORS_KINDS = {"F": "f", "I": "i", "U": "u", "C": "c"}


@contextmanager
def reading(what: Path | str, container: str) -> Iterator[None]:
    """Turn the many ways in which libraries fail on a damaged file into one `InputError`."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"There is no permission to read {what}. Check its owner.") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{what} is truncated or damaged: it cannot be read as a {container} file ({cause}). "
            "Save or copy it again."
        ) from None


def read_npy(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        contents = _npy(file, str(path), Budget(path))
    return contents if isinstance(contents, dict) else {path.stem: contents}


def read_npz(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        arrays, budget = {}, Budget(path)
        for name in _npy_names([name for name in archive.namelist() if name[-1] != "/"], path):
            with archive.open(name) as file:
                arrays[name[:-4]] = _npy(file, f"Array {name[:-4]!r} of {path}", budget)
    return arrays


def read_folder(path: Path) -> dict[str, Any]:
    names = _npy_names(sorted(entry.name for entry in path.iterdir()), path)
    limits.require_file_size(sum((path / name).stat().st_size for name in names), path)
    arrays, budget = {}, Budget(path)
    for name in names:
        with (path / name).open("rb") as file:
            arrays[name[:-4]] = _npy(file, str(path / name), budget)
    return arrays


def _npy_names(names: list[str], path: Path) -> list[str]:
    visible = [name for name in names if not Path(name).name.startswith(".")]
    wanted = [name for name in visible if name.lower().endswith(".npy")]
    if not wanted:
        raise InputError(f"{path} holds no .npy files. Give the path of the weights' own file.")
    if len({name[:-4] for name in wanted}) < len(wanted):
        raise InputError(f"{path} holds two .npy files of the same name. Rename one.")
    if others := sorted(set(visible) - set(wanted)):
        warn(f"Only the .npy files in {path} were read, not {', '.join(map(repr, others))}.")
    return wanted


def _npy(file: IO[bytes], what: str, budget: Budget) -> Any:
    """The array; for an array of Python objects, what its pickle holds."""
    with reading(what, ".npy"):
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            if "Object arrays" not in str(error):
                raise
        return unpickle(file.read(), budget)  # NumPy stopped just after the header


def read_safetensors(path: Path) -> dict[str, Any]:
    # The library's NumPy loader has no bfloat16, so take the raw bytes.
    from safetensors import deserialize

    tensors = dict(deserialize(path.read_bytes()))
    return {name: _safetensor(name, **tensors[name]) for name in sorted(tensors)}


def _safetensor(name: str, dtype: str, shape: list[int], data: bytes) -> np.ndarray:
    if dtype in _SAFETENSORS_FLOATS:
        import ml_dtypes

        narrow = np.frombuffer(data, getattr(ml_dtypes, _SAFETENSORS_FLOATS[dtype]))
        return narrow.astype(np.float32).reshape(shape)
    if dtype == "BOOL":
        return np.frombuffer(data, bool).reshape(shape)
    if dtype[1:] not in ("8", "16", "32", "64"):
        raise InputError(f"Array {name!r} has the type {dtype}. Save it as float32.")
    layout = f"<{_SAFETENSORS_KINDS[dtype[0]]}{int(dtype[1:]) // 8}"
    return np.frombuffer(data, layout).reshape(shape)


def read_matlab(path: Path) -> dict[str, Any]:
    import h5py
    from pymatreader import read_mat

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            _datasets(file, path)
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


def read_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    with h5py.File(path, "r") as file:
        contents = {}
        for name, data in _datasets(file, path).items():
            is_text = h5py.check_string_dtype(data.dtype)
            contents[name] = np.array(data.asstr()[()], str) if is_text else data[()]
    return contents


def _datasets(file: Any, path: Path) -> dict[str, Any]:
    """The datasets of an open HDF5 file, unread, if they are within the size limit."""
    items: dict[str, Any] = {}
    file.visititems(items.__setitem__)
    datasets = {name: item for name, item in items.items() if hasattr(item, "nbytes")}
    limits.require_file_size(sum(data.nbytes for data in datasets.values()), path)
    return datasets
