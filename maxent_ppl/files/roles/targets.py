"""`read_target`, which reads a task from a file that holds its target matrix."""

import math
import re
from pathlib import Path

import numpy as np

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.tasks.task import Task

from ..formats.arrays import container_of, existing, read_arrays
from ..formats.matlab import saved_shape
from ..formats.tables import LABEL_NAMES, TextTable, are_labels, counts_up, read_table
from ..formats.text import decimal_mark
from ..storage.atomic import PathLike
from .saved import load_saved
from .selection import listing


def read_target(
    path: PathLike, *, header_line: int | None = None, row_labels: bool | None = None
) -> Task:
    """Read a `Task` from a file with its target matrix: a row per context, a column per input.

    The columns must be in the network's order, because their names are not matched. A header, and
    any column of words, is taken as labels. So is a first column that counts 0, 1, 2 or 1, 2, 3, if
    the header leaves it unnamed or calls it ``context`` or ``index``. If the first column is
    ambiguous, the error asks for `row_labels`.

    Args:
        path: A text table, a nested list in JSON, a saved `Task`, or any file that `read_arrays`
            reads and that holds one array, or one named ``target``.
        header_line: As in `read_arrays`.
        row_labels: For a table that leaves it unclear, whether the first column labels the rows.
    """
    source = existing(path)
    container = container_of(source, prefer_table=(header_line, row_labels) != (None, None))
    if container == "table":
        return Task(_table_matrix(read_table(source, header_line), row_labels))
    if row_labels is not None:
        raise InputError(f"{source} is not a text table, so row_labels does not apply. Omit it.")
    saved = load_saved(source, (Task,), "a task")
    return _only_array(source, container, header_line) if saved is None else saved


def _only_array(path: Path, container: str, header_line: int | None) -> Task:
    arrays = read_arrays(path, header_line=header_line)
    names = [name for name in arrays if name.casefold() == "target"]
    if not names:
        # Links give one array several names, and NumPy's files may hold settings beside it.
        plain = [name for name in arrays if "." not in name and container in (".npz", "folder")]
        names = list({id(arrays[name]): name for name in plain or arrays}.values())
    if len(names) != 1:
        raise InputError(
            f"{path} must hold one rectangular matrix of numbers, or one named 'target', but it "
            f"holds:\n{listing(arrays)}\nSave the target alone, with rows of equal length."
        )
    target = arrays[names[0]]
    if target.ndim < 2 and container in ("MATLAB", "Octave"):
        shape = saved_shape(path, container, names[0])
        target = target.reshape(shape) if math.prod(shape) == target.size else target
    return Task(checks.array(target, f"Array {names[0]!r} of {path}", contexts=None, inputs=None))


def _table_matrix(table: TextTable, row_labels: bool | None) -> np.ndarray:
    if row_labels is None:
        row_labels = _first_column_labels_rows(table)
    inputs = []
    for index, column in enumerate(table.columns):
        if _holds_labels(table, index) if index else row_labels:
            continue
        for row, value in enumerate(column.values):
            if value is None or not np.isfinite(value):
                raise InputError(
                    f"{table.path} has {table.describe_cell(row, index)}, where the target needs "
                    "a finite number. Write one there, such as 0 or -1.5."
                )
        inputs.append(column)
    if not inputs:
        raise InputError(f"{table.path} has labels but no column of numbers. Add the inputs.")
    names = [column.name for column in inputs]
    numbered = [re.fullmatch(r"\D*(\d{1,9})", name) for name in names]
    order = [int(found[1]) for found in numbered if found]
    if all(numbered) and order != sorted(order):
        warn(f"Inputs are taken in the order of the columns of {table.path}: {names}.")
    return np.array([column.values for column in inputs]).T


def _holds_labels(table: TextTable, index: int) -> bool:
    """Whether a column clearly holds labels, and not numbers that failed to parse."""
    column = table.columns[index]
    if column.name.casefold() in LABEL_NAMES and table.header and not table.header.comment:
        return counts_up(column.cells) or not column.has_numbers
    words = all(cell[0].isalpha() for cell in column.cells if cell) and not column.has_numbers
    return words and not column.is_numeric and bool(column.name or index == 0)


def _first_column_labels_rows(table: TextTable) -> bool:
    first, rows = table.columns[0], len(table.lines)
    unnamed = not first.name and any(column.name for column in table.columns)
    if _holds_labels(table, 0) or (unnamed and are_labels(first.cells)):
        return True
    # Two rows that begin with 0 and 1 are common in a target, so they need a second sign.
    others = table.columns[1:]
    stands_out = len(others) > 1 and all(decimal_mark(c) for other in others for c in other.cells)
    counts = counts_up(first.cells) and (
        rows > 2 or (rows == 2 and (len(others) == 2 or stands_out))
    )
    if counts or unnamed or first.name.casefold() in LABEL_NAMES:
        raise InputError(
            f"The first column of {table.path} ({', '.join(first.cells[:3])}) could be row labels "
            "or an input. If it is labels, delete it or give row_labels=True. If it is an input, "
            "give row_labels=False, or write it with decimal points under a name such as u1."
        )
    return False
