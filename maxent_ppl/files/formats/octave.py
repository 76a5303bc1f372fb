"""Octave's own text format, which its `save` writes by default, whatever the suffix."""

import math
import re
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from maxent_ppl.support.errors import InputError

from .budget import Budget
from .text import decode, preview

_VARIABLE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] (\w+): *(\d+) *\n", re.MULTILINE)
_NOTE = re.compile(r"^[#%].*", re.MULTILINE)
_NUMERIC = re.compile(
    r"(null_|sparse |float |u?int\d+ )?(complex |bool )?(scalar|matrix|diagonal matrix)|bool"
)


class _Block(NamedTuple):
    """A variable, field or cell. The blocks of its parts follow it."""

    name: str
    kind: str
    body: str


def is_octave(head: bytes) -> bool:
    return bool(_VARIABLE.search(re.sub(r"\r\n?", "\n", preview(head))))


def read_octave(path: Path) -> tuple[dict[str, Any], bool]:
    """The variables, each with the two or more axes that it has in Octave.

    Also whether the file is no more than a table of numbers with notes above it.
    """
    blocks = _blocks(path)
    return _fields(deque(blocks), Budget(path)), _is_table(blocks)


def is_one_matrix(path: Path) -> bool:
    return _is_table(_blocks(path))


def _is_table(blocks: list[_Block]) -> bool:
    return len(blocks) == 1 and blocks[0].kind == "matrix" and "ndims:" not in blocks[0].body


def _fields(blocks: deque[_Block], budget: Budget, count: int | None = None) -> dict[str, Any]:
    """The next `count` values by name, or all that are left."""
    fields: dict[str, Any] = {}
    while blocks if count is None else len(fields) < count:
        if (name := blocks[0].name) in fields:
            raise InputError(
                f"{budget.source} has two variables named {name!r}. Save it without -append."
            )
        fields[name] = _value(blocks, budget)
    return fields


def _blocks(path: Path) -> list[_Block]:
    _, *parts = _VARIABLE.split(re.sub(r"\r\n?", "\n", decode(path).content))
    return [
        _Block(parts[i].strip(), parts[i + 1].strip(), parts[i + 2])
        for i in range(0, len(parts), 3)
    ]


def _value(blocks: deque[_Block], budget: Budget) -> Any:
    name, kind, body = blocks.popleft()
    if kind.endswith("string"):
        lines = [part.rstrip("\n") for part in _KEYWORD.split(body)[6::3]]
        return lines[0] if len(lines) == 1 else np.array(lines, str)
    sizes = {keyword: int(size) for keyword, size in _KEYWORD.findall(body)}
    words = _NOTE.sub("", body).split()
    axes = sizes.get("ndims", 0)
    shape = tuple(map(int, words[:axes])) or (sizes.get("rows", 1), sizes.get("columns", 1))
    with budget.nested():
        if kind == "cell":
            cells = [_value(blocks, budget) for _ in range(math.prod(shape))]
            return cells[0] if len(cells) == 1 else cells
        if kind in ("scalar struct", "struct"):
            return _fields(blocks, budget, sizes["length"])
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
        rows, columns, entries = values.reshape(sizes["nnz"], 3).T
        matrix = np.zeros(shape, values.dtype)
        matrix[rows.real.astype(int) - 1, columns.real.astype(int) - 1] = entries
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
