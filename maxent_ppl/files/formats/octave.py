"""Read Octave's own formats: the text that its `save` writes by default, and its HDF5."""

import math
import re
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from maxent_ppl.support.errors import InputError

from .budget import Budget
from .flatten import Nested, UnreadableEntry
from .hdf5 import datasets
from .text import decode, preview

if TYPE_CHECKING:
    import h5py

_VARIABLE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] (\w+): *(\d+) *\n", re.MULTILINE)
_NOTE = re.compile(r"^[#%].*", re.MULTILINE)
_NUMERIC = re.compile(
    r"(null_|sparse |float |u?int\d+ )?(complex |bool )?(scalar|matrix|diagonal matrix)|bool"
)


class _TextEntry(NamedTuple):
    """A variable, field or cell. The entries of its parts follow it in the file."""

    name: str
    kind: str
    body: str


def is_octave(head: bytes) -> bool:
    return bool(_VARIABLE.search(re.sub(r"\r\n?", "\n", preview(head))))


def read_octave(path: Path) -> tuple[dict[str, Nested], bool]:
    """Return the variables, and whether the file is just a table of numbers with notes above.

    Each variable keeps the two or more axes that it has in Octave.
    """
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            datasets(file, path)  # which bounds their size
            return _members(file, Budget(path)), False
    entries = _text_entries(path)
    return _fields(deque(entries), Budget(path)), _is_table(entries)


def is_one_matrix(path: Path) -> bool:
    return _is_table(_text_entries(path))


def _is_table(entries: list[_TextEntry]) -> bool:
    return len(entries) == 1 and entries[0].kind == "matrix" and "ndims:" not in entries[0].body


def _fields(
    entries: deque[_TextEntry], budget: Budget, count: int | None = None
) -> dict[str, Nested]:
    """Read the next `count` values, or all that remain, and return them by name."""
    fields: dict[str, Nested] = {}
    while entries if count is None else len(fields) < count:
        if (name := entries[0].name) in fields:
            raise InputError(
                f"{budget.source} has two variables named {name!r}. Save it without -append."
            )
        fields[name] = _value(entries, budget)
    return fields


def _text_entries(path: Path) -> list[_TextEntry]:
    _, *parts = _VARIABLE.split(re.sub(r"\r\n?", "\n", decode(path).content))
    return [
        _TextEntry(parts[i].strip(), parts[i + 1].strip(), parts[i + 2])
        for i in range(0, len(parts), 3)
    ]


def _value(entries: deque[_TextEntry], budget: Budget) -> Nested:
    name, kind, body = entries.popleft()
    if kind.endswith("string"):
        lines = [part.rstrip("\n") for part in _KEYWORD.split(body)[6::3]]
        return lines[0] if len(lines) == 1 else np.array(lines, str)
    sizes = {keyword: int(size) for keyword, size in _KEYWORD.findall(body)}
    words = _NOTE.sub("", body).split()
    axes = sizes.get("ndims", 0)
    shape = tuple(map(int, words[:axes])) or (sizes.get("rows", 1), sizes.get("columns", 1))
    with budget.nested():
        if kind == "cell":
            cells = [_value(entries, budget) for _ in range(math.prod(shape))]
            return cells[0] if len(cells) == 1 else cells
        if kind in ("scalar struct", "struct"):
            return _fields(entries, budget, sizes["length"])
    if kind in ("range", "double_range"):
        return _range(*map(float, words[:3]), budget=budget)
    if not _NUMERIC.fullmatch(kind):
        # Its parts would be taken for variables, and there is no telling where they end.
        raise InputError(
            f"{budget.source} holds {name!r}, an Octave {kind}, which cannot be read. Save only "
            "the matrices, or save with -v7."
        )
    budget.allocate(8 * math.prod(shape))
    values = np.array([_number(word) for word in words[axes:]])
    if kind.startswith("sparse"):
        rows, columns, nonzero = values.reshape(sizes["nnz"], 3).T
        matrix = np.zeros(shape, values.dtype)
        matrix[rows.real.astype(int) - 1, columns.real.astype(int) - 1] = nonzero
        return matrix
    if "diagonal" in kind:
        matrix = np.zeros(shape, values.dtype)
        np.fill_diagonal(matrix, values.reshape(min(shape)))
        return matrix
    return values.reshape(shape, order="F" if axes else "C")


def _range(start: float, limit: float, step: float, *, budget: Budget) -> np.ndarray:
    # With a step of 0, the limit is the count.
    count = max(math.floor((limit - start) / step * (1 + 1e-14)) + 1 if step else int(limit), 0)
    budget.allocate(8 * count)
    return start + step * np.arange(count)[None]


def _number(word: str) -> float | complex:
    if word.startswith("("):
        real, imaginary = word.strip("()").split(",")
        return complex(_number(real), _number(imaginary))
    return math.nan if word == "NA" else float(word)


def wrote_hdf5(path: Path) -> bool:
    """Whether everything in this HDF5 file bears Octave's mark."""
    import h5py

    # The reader of HDF5 reports what is wrong with a damaged file.
    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as file:
        return len(file) > 0 and all("OCTAVE_NEW_FORMAT" in file[name].attrs for name in file)
    return False


def _members(group: "h5py.Group", budget: Budget) -> dict[str, Nested]:
    with budget.nested():
        return {name: _stored(group[name], budget) for name in group}


def _stored(variable: "h5py.Group", budget: Budget) -> Nested:
    """Read an HDF5 variable: a group of a type and a value, whose axes are in reverse order."""
    kind, value = variable["type"][()].decode(), variable["value"]
    if "OCTAVE_EMPTY_MATRIX" in variable.attrs:
        return np.empty(0)
    if kind.endswith("struct"):
        return _members(value, budget)
    if kind == "cell":
        names = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
        cells = list(_members({name: value[name] for name in names}, budget).values())
        return cells[0] if len(cells) == 1 else cells
    if kind.endswith("string"):
        lines = [row.tobytes().decode(errors="replace") for row in np.atleast_2d(value[()].T)]
        return lines[0] if len(lines) == 1 else np.array(lines, str)
    if kind in ("range", "double_range"):
        return _range(*value[()].item(), budget=budget)
    if not _NUMERIC.fullmatch(kind):
        return UnreadableEntry(f"an Octave {kind}")
    values = np.asarray(value["data"] if kind.startswith("sparse") else value).T
    values = values["real"] + 1j * values["imag"] if "complex" in kind else values
    values = values.astype(bool) if "bool" in kind else values
    if not kind.startswith("sparse"):
        return np.atleast_2d(values)
    shape = int(value["nr"][()]), int(value["nc"][()])
    budget.allocate(values.itemsize * math.prod(shape))
    rows, starts = value["ridx"][()].ravel(), value["cidx"][()].ravel()
    matrix = np.zeros(shape, values.dtype)
    matrix[rows, np.searchsorted(starts, np.arange(len(rows)), "right") - 1] = values.ravel()
    return matrix
