"""Decode text as people save it, with its various encodings, separators and number formats."""

import codecs
import csv
import io
import json
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.types import JsonValue

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_AROUND_JSON = re.compile(r"^\s*(```|//).*", re.MULTILINE)  # a code fence or a comment
_SEPARATORS = "\t;,"  # the comma last: beside the others it is a decimal mark
_BYTES_PER_CHARACTER = 12  # of memory, once each cell is a Python string
_MISSING = re.compile(r"|n/?a|null|none|<na>|#[a-z/0]+[!?]?", re.IGNORECASE)
SAMPLED_LINES = 50  # at the end of a table, from which its layout is inferred
_TRUTH = {"true": 1.0, "false": 0.0}
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|\d{1,3}([. ]\d{3})+),\d+(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED_POINT = re.compile(r"[+-]?\d{1,3}([, ]\d{3})+\.\d+")


class Text(NamedTuple):
    content: str
    guessed: bool  # whether a legacy code page had to be assumed


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool

    @property
    def width(self) -> int:
        """The number of cells, without empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    def __str__(self) -> str:
        return f"line {self.line} ({', '.join(self.cells[: self.width])[:60]!r})"


def _encoding(head: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(marks):
            return encoding
    even, odd = head[:64:2], head[1:64:2]
    if any(even) != any(odd) and odd:
        return "utf-16-le" if any(even) else "utf-16-be"
    return "utf-8-sig"


def is_text(head: bytes) -> bool:
    """Whether the bytes look like text, which may hold a stray control character but not many."""
    controls = len(_CONTROL.findall(preview(head)))
    return not head.startswith(b"\x80") and controls <= 1 + len(head) // 100


def is_json(head: bytes) -> bool:
    content = _AROUND_JSON.sub("", preview(head))
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*([-\d\[\]{"]|null|NaN|true|false))', content))


def preview(head: bytes) -> str:
    return head.decode(_encoding(head), "replace")


def decode(path: Path) -> Text:
    size = _BYTES_PER_CHARACTER * path.stat().st_size
    limits.require_memory(size, f"Reading {path} as text", "Save it as .npz.")
    data = path.read_bytes()
    encoding = _encoding(data)
    try:
        return Text(data.decode(encoding), guessed=False)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(
                f"{path} is truncated or damaged: it is not valid {encoding}. Save it again."
            ) from None
        # Digits and separators are the same in every legacy code page.
        return Text(data.decode("cp1252", "replace"), guessed=True)


def read_json(path: Path) -> JsonValue:
    text = decode(path)
    names: list[str] = []
    repeated: list[str] = []

    def entries(pairs: list[tuple[str, JsonValue]]) -> dict[str, JsonValue]:
        counts = Counter(name for name, _ in pairs)
        names.extend(counts)
        repeated.extend(name for name, count in counts.items() if count > 1)
        return dict(pairs)

    try:
        contents = json.loads(_AROUND_JSON.sub("", text.content), object_pairs_hook=entries)
    except json.JSONDecodeError as error:
        # In Shift JIS, Big5 and GBK, the second byte of a character can be a backslash.
        if text.guessed:
            raise InputError(
                f"{path} is in a legacy encoding, but JSON must be in Unicode. Save it as UTF-8. "
                f"Read as Windows-1252, it is not valid ({error})."
            ) from None
        raise InputError(f"{path} is truncated or not valid JSON ({error}). Repair it.") from None
    warn_of_guessed_names(text, names, path)
    if repeated:
        warn(f"{path} has several entries named {repeated[0]!r}; only the last was read.")
    return _with_numbers(contents)


def warn_of_guessed_names(text: Text, names: list[str], path: Path) -> None:
    if text.guessed and not "".join(names).isascii():
        warn(f"{path} is not in Unicode; its names were read as Windows-1252. Save it as UTF-8.")


def _with_numbers(value: JsonValue) -> JsonValue:
    """Convert nulls and quoted numbers inside lists, just as a table's cells are converted."""
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    if any(item is None or isinstance(item, str) for item in value):
        cells = [number(str(item)) for item in value]
        if None not in cells and "," not in "".join(map(str, value)):
            return cells
    return [_with_numbers(item) for item in value]


def split_rows(content: str, path: Path) -> list[Row]:
    """Split text into its non-empty rows, with their cells trimmed."""
    lines = [line.rstrip("\n\x1a") for line in io.StringIO(content, newline=None)]
    lines = ["" if line.startswith("```") else line for line in lines]
    if lines and (declared := re.match(r'"?sep=([^"\w])', lines[0], re.IGNORECASE)):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator(lines)
    comments = set()
    for index, line in enumerate(lines):
        if found := re.match(rf"\s*[#%](?![A-Z/0]+[!?]|N/A|{re.escape(separator)}(?<! )) *", line):
            comments.add(index + 1)
            line = line[found.end() :]
            line = line.replace('"', "") if line.count('"') % 2 else line
        lines[index] = (" ".join(line.split()) if separator == " " else line) + "\n"
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows, start = [], 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(start, cells, start in comments))
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {start} of {path} cannot be split into cells ({error}). Check its quotes."
        ) from None
    return rows


def _separator(lines: list[str]) -> str:
    """Return the first separator that most of the last lines have outside quotes, or a space."""
    filled = [line for line in lines if line.strip() and line.lstrip()[0] not in "#%"]
    sample = [re.sub(r'"[^"]*"', "_", line).strip(" ") for line in filled[-SAMPLED_LINES:]]
    sample = [re.sub(r"([,;])\t+|\t+(?=[,;])", r"\1", line) for line in sample]  # only padding
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in sample) > len(sample):
            return separator
    return " "


def number(cell: str) -> float | None:
    """Return the value of a cell: NaN if it is missing, and None if it is text.

    >>> number("−1,5"), number("1,234.5"), number("n/a"), number("1,2,3")
    (-1.5, 1234.5, nan, None)
    """
    if not cell.isascii():
        cell = re.sub("[−–]", "-", cell)
        cell = "".join(c if c.isdigit() else unicodedata.normalize("NFKC", c) for c in cell)
    if "," in cell or " " in cell:
        if _DECIMAL_COMMA.fullmatch(cell):
            cell = re.sub("[. ]", "", cell).replace(",", ".")
        elif _GROUPED_POINT.fullmatch(cell):
            cell = re.sub("[, ]", "", cell)
    try:
        return None if "_" in cell else float(cell)  # float would read the label 1_2 as 12
    except ValueError:
        return float("nan") if _MISSING.fullmatch(cell) else _TRUTH.get(cell.lower())


def decimal_mark(cell: str) -> str:
    """Return the decimal mark of a numeric cell, or an empty string if it has none."""
    point, comma = cell.rfind("."), cell.rfind(",")
    return "" if point == comma else "." if point > comma else ","
