"""`read_target`: a task from a file that holds its target matrix."""

from pathlib import Path

import numpy as np

from .. import checks
from ..errors import InputError
from ..storage.atomic import PathLike
from ..task import Task
from .arrays import container_of, existing, read_arrays
from .saved import load_saved
from .selection import listing
from .tables import Table, counts_up, read_table

_LABEL_NAMES = {"c", "context", "contexts", "ctx", "id", "index", "row", "#", "unnamed: 0"}


def read_target(
    path: PathLike, *, header_line: int | None = None, row_labels: bool | None = None
) -> Task:
    """The task whose target is in a file: one row a context, one column an input.

    Args:
        path: A text table, a nested list in JSON, a saved `Task`, or any file that `read_arrays`
            reads and that holds one array, or one named ``target``.
        header_line: As in `read_arrays`.
        row_labels: For a table that leaves it unclear, whether the first column labels the rows.
    """
    source = existing(path)
    if container_of(source) == "table":
        return Task(_table_matrix(read_table(source, header_line), row_labels))
    if row_labels is not None:
        raise InputError(f"{source} is not a text table, so row_labels does not apply. Omit it.")
    saved = load_saved(source, (Task,), "a task")
    return _only_array(source, header_line) if saved is None else saved


def _only_array(path: Path, header_line: int | None) -> Task:
    arrays = read_arrays(path, header_line=header_line)
    names = [name for name in arrays if len(arrays) == 1 or name.casefold() == "target"]
    if len(names) != 1:
        raise InputError(
            f"{path} must hold one rectangular matrix of numbers, or one named 'target', but it "
            f"holds:\n{listing(arrays)}\nSave the target alone, with rows of equal length."
        )
    name = f"Array {names[0]!r} of {path}"
    return Task(checks.array(arrays[names[0]], name, contexts=None, inputs=None))


def _table_matrix(table: Table, row_labels: bool | None) -> np.ndarray:
    if row_labels is None:
        row_labels = _first_column_labels_rows(table)
    inputs = []
    for index, column in enumerate(table.columns):
        if index == 0:
            if row_labels:
                continue
        elif column.name.casefold() in _LABEL_NAMES - {"c"} or _holds_notes(table, index):
            continue
        for row, value in enumerate(column.values):
            if value is None or not np.isfinite(value):
                raise InputError(
                    f"{table.path} has {table.describe_cell(row, index)}, where the target needs "
                    "a finite number. Write one there, such as 0 or -1.5."
                )
        inputs.append(column.values)
    if not inputs:
        raise InputError(f"{table.path} has labels but no column of numbers. Add one an input.")
    return np.array(inputs).T


def _holds_notes(table: Table, index: int) -> bool:
    """Whether a column is all words, and not numbers written in a way that was not understood."""
    column = table.columns[index]
    words = all(cell[0].isalpha() for cell in column.cells if cell)
    return (
        bool(column.name or index == 0) and words and not (column.is_numeric or column.has_numbers)
    )


def _first_column_labels_rows(table: Table) -> bool:
    first, rows = table.columns[0], len(table.lines)
    others_named = any(column.name for column in table.columns[1:])
    if first.name.casefold() in _LABEL_NAMES or (others_named and not first.name):
        return True
    if _holds_notes(table, 0):
        return True
    # Two rows that begin with 0 and 1 are common in a target; a square one after them is a sign.
    if counts_up(first.cells) and (rows > 2 or (rows, len(table.columns)) == (2, 3)):
        raise InputError(
            f"The first column of {table.path} counts {', '.join(first.cells[:3])}, so it could "
            "be row labels or an input. If it is labels, delete it, name it 'context' or give "
            f"row_labels=True; if an input, write {first.cells[0]}.0 or give row_labels=False."
        )
    return False
