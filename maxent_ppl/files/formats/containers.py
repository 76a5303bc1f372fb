"""Read NumPy's files and other simple formats. Each reader returns the nested contents."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError, outside_cause, warn

from .budget import Budget
from .flatten import Nested, UnreadableEntry
from .pickles import unpickle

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
    except Exception as error:
        if problem := outside_cause(error):
            raise InputError(f"{what} {problem}") from None
        if isinstance(error, PermissionError):
            raise InputError(f"There is no permission to read {what}. Check its owner.") from None
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{what} is truncated or damaged: it cannot be read as a {container} file ({cause}). "
            "Save or copy it again."
        ) from None


def read_npy(path: Path) -> dict[str, Nested]:
    with path.open("rb") as file:
        contents = _npy(file, str(path), Budget(path))
    return contents if isinstance(contents, dict) else {path.stem: contents}


def read_npz(path: Path) -> dict[str, Nested]:
    with zipfile.ZipFile(path) as archive:
        arrays, budget = {}, Budget(path)
        for name in _npy_names([name for name in archive.namelist() if name[-1] != "/"], path):
            with archive.open(name) as file:
                arrays[name[:-4]] = _npy(file, f"Array {name[:-4]!r} of {path}", budget)
    return arrays


def read_folder(path: Path) -> dict[str, Nested]:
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


def _npy(file: IO[bytes], what: str, budget: Budget) -> Nested:
    """Read one array. For an array of Python objects, read its pickle as data."""
    with reading(what, ".npy"):
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            if "Object arrays" not in str(error):
                raise
        pickled = file.read()  # NumPy stopped just after the header
    try:
        with reading(what, ".npy"):
            return unpickle(pickled, budget)
    except InputError as error:
        return UnreadableEntry(str(error).rstrip("."))  # the arrays beside it are still good


def read_safetensors(path: Path) -> dict[str, Nested]:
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


def read_matrix_market(path: Path) -> Nested:
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(path)
    limits.require_file_size(8 * max(rows * columns, entries), path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of which sparse class it returns
        return mmread(path)
