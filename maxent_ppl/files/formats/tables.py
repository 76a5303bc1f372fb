"""Read text tables: find the header, and work out what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError, warn

from .text import (
    SAMPLED_LINES,
    Row,
    decimal_mark,
    decode,
    number,
    split_rows,
    warn_of_guessed_names,
)

LABEL_NAMES = {"context", "contexts", "ctx", "id", "index", "neuron", "row", "#", "unnamed: 0"}
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average|median|std|sd", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Column(NamedTuple):
    name: str  # empty if the header gives none
    cells: list[str]
    values: list[float | None]  # None for text

    @property
    def is_numeric(self) -> bool:
        return None not in self.values

    @property
    def has_numbers(self) -> bool:
        return any(value is not None and not np.isnan(value) for value in self.values)


class TextTable(NamedTuple):
    path: Path
    lines: list[int]
    columns: list[Column]
    header: Row | None

    def describe_cell(self, row: int, index: int) -> str:
        column = self.columns[index]
        where = f"line {self.lines[row]}, column {column.name or index + 1!r}"
        return f"{column.cells[row][:40]!r} on {where}"

    def arrays(self) -> dict[str, np.ndarray]:
        """Return one array per column or, without a header, one matrix and any text columns."""
        arrays = {}
        if not self.header:
            arrays["table"] = np.array([column.values for column in self.columns], float).T
        for index, column in enumerate(self.columns):
            if column.has_numbers and not column.is_numeric:
                cell = self.describe_cell(column.values.index(None), index)
                warn(f"{self.path} has {cell}, which is not a number: that column is read as text.")
            name = column.name or (f"column{index}" if index or not self.header else "index")
            if name in arrays:
                raise InputError(f"{self.path} has two columns named {name!r}. Rename one.")
            if not column.is_numeric:
                arrays[name] = np.array(column.cells)
            elif self.header:
                arrays[name] = np.array(column.values)
        return arrays


def read_table(path: Path, header_line: int | None) -> TextTable:
    text = decode(path)
    rows = split_rows(text.content, path)
    if header_line is None:
        header, body = _find_header(rows, path)
    else:
        header, body = _given_header(rows, checks.count(header_line, "header_line", minimum=0))
    body = _without_comments(body, path)
    if not body:
        raise InputError(f"{path} has no rows of numbers. Check that it was saved in full.")
    names = _column_names(header, body, path)
    warn_of_guessed_names(text, names, path)
    _warn_of_blocks(rows, body, path)
    columns = []
    for index, name in enumerate(names):
        cells = [row.cells[index] for row in body]
        if name or any(cells):
            columns.append(Column(name, cells, [number(cell) for cell in cells]))
    table = TextTable(path, [row.line for row in body], columns, header)
    _require_one_decimal_mark(table)
    _refuse_summary_row(table, body[-1])
    return table


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells read 0, 1, 2, ... or 1, 2, 3, ..., as labels do."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def are_labels(cells: Sequence[str]) -> bool:
    return counts_up(cells) or all(number(cell) is None for cell in cells)


def _numbers_in(row: Row) -> int:
    return sum(number(cell) is not None for cell in row.cells if cell)


def _usual_width(rows: list[Row]) -> int:
    return Counter(row.width for row in rows).most_common(1)[0][0]


def _given_header(rows: list[Row], line: int) -> tuple[Row | None, list[Row]]:
    header = next((row for row in rows if row.line == line), None)
    if line and header is None:
        raise InputError(f"header_line is {line}, but that line is empty or past the file's end.")
    return header, [row for row in rows if row.line > line]


def _find_header(rows: list[Row], path: Path) -> tuple[Row | None, list[Row]]:
    """Return the header, if any, and every row below it. Only titles and notes are skipped."""
    sample = [row for row in rows if not row.comment and _numbers_in(row)][-SAMPLED_LINES:]
    if not sample:
        return None, []
    most = max(map(_numbers_in, sample))
    data = (row for row in rows if not row.comment and 2 * _numbers_in(row) > most)
    start = rows.index(first := next(data))
    width = _usual_width([row for row in sample if row.line >= first.line])
    above, body = rows[:start], rows[start:]
    headers = [row for row in above if _could_name(row, width, len(first.cells))]
    if headers:
        header = headers[-1]
        rival = headers[-2] if len(headers) > 1 else None
        if rival and rival.line == header.line - 1 and not rival.comment:
            raise InputError(
                f"Either {rival} or {header} could be the header of {path}. Delete the one that "
                "does not name the columns, or give header_line if it is the lower one."
            )
        return header, [row for row in rows if row.line > header.line]
    if doubtful := [row for row in above if not row.comment and (row.width > 1 or _damaged(row))]:
        raise InputError(
            f"In {path}, {doubtful[-1]} is neither a header for {width} columns nor a full row of "
            "numbers. Complete it, start it with # if it is a note, or give header_line."
        )
    if _heads_labels(first, body[1:]):
        return first, body[1:]
    numbered = first.cells[0] == "0" and counts_up(first.cells[:width]) and len(body) > 1
    # [[0, 1], [1, 0]] is a plausible matrix.
    if numbered and [row.cells[:width] for row in body[1:]] != [["1", "0"]]:
        raise InputError(
            f"In {path}, {first} could be column numbers or data. If it is a header, delete it "
            f"or give header_line={first.line}; if it is data, write 0.0 or give header_line=0."
        )
    return None, body


def _damaged(row: Row) -> bool:
    """Whether a lone cell starts like a number, and so may be a damaged row, not a title."""
    return bool(re.match(r"[-+−]?[\d.]", row.cells[0]))


def _could_name(row: Row, width: int, cells: int) -> bool:
    """Whether a row is all words, with one for each column except perhaps the row labels."""
    named = sum(map(bool, row.cells))
    if _numbers_in(row):
        return False
    if named == 1 and width > 1:  # a title, unless it stands beside an empty corner
        return width == 2 and not row.cells[0]
    return width - 1 <= named <= max(cells, 2 * width - 2)


def _heads_labels(first: Row, rest: list[Row]) -> bool:
    """Whether a row of numbers is a header, as when pandas writes a matrix with its index."""
    corner, *names = first.cells[: first.width]
    if corner:
        return corner.casefold() in LABEL_NAMES and all(row.cells[0] != corner for row in rest)
    return len(rest) > 1 and counts_up(names) and are_labels([row.cells[0] for row in rest])


def _without_comments(rows: list[Row], path: Path) -> list[Row]:
    if lines := [str(row.line) for row in rows if row.comment and 2 * _numbers_in(row) > row.width]:
        warn(f"Rows of {path} that start with # or % were left out: line {', '.join(lines[:20])}.")
    return [row for row in rows if not row.comment]


def _warn_of_blocks(rows: list[Row], body: list[Row], path: Path) -> None:
    """Warn if the file may hold several matrices, each under its own comment line."""
    data = {row.line for row in body}
    headings = [
        above
        for above, row in pairwise(rows)
        if above.comment and row.line in data and 2 * _numbers_in(above) <= above.width
    ]
    if len(headings) > 1 and headings[0].line < body[0].line:
        warn(
            f"{path} was read as one table, but {headings[1]} may begin another. If it does, save "
            "each in a file of its own."
        )


def _column_names(header: Row | None, body: list[Row], path: Path) -> list[str]:
    """Return each column's name, or an empty string, after checking the length of every row."""
    width = _usual_width(body)
    names = header.cells if header else [""] * width
    if header and header.comment and header.width > width:
        names = [""] * width
    if len(names) == width - 1 and are_labels([row.cells[0] for row in body]):
        names = ["", *names]  # R leaves the row labels out of the header
    names = names[: max(width, Row(0, names, comment=False).width)]
    for row in body:
        if not row.width <= len(names) <= len(row.cells):
            raise InputError(
                f"In {path}, {row} has {row.width} cells, but the table has {len(names)} columns. "
                "Repair that row. The file may be truncated, or use its separator inside cells; "
                "a first line such as sep=; names the separator."
            )
    return names


def _require_one_decimal_mark(table: TextTable) -> None:
    examples: dict[str, tuple[int, int]] = {}
    could_be_thousands = True
    for index, column in enumerate(table.columns):
        for row, cell in enumerate(column.cells if column.is_numeric else ()):
            if mark := decimal_mark(cell):
                examples.setdefault(mark, (row, index))
                could_be_thousands = could_be_thousands and bool(_THOUSANDS.fullmatch(cell))
    if len(examples) == 2 or (examples and could_be_thousands):
        cells = " and ".join(table.describe_cell(*place) for place in examples.values())
        raise InputError(
            f"{table.path} has {cells}, so a comma could mark decimals or thousands. Save it with "
            "decimal points and no thousands separators."
        )


def _refuse_summary_row(table: TextTable, last: Row) -> None:
    for column in table.columns:
        if _SUMMARY.fullmatch(column.cells[-1]) and column.cells.count(column.cells[-1]) == 1:
            raise InputError(
                f"In {table.path}, {last} looks like a summary of the rows above. Delete it, or "
                "give it another label if it is data."
            )
