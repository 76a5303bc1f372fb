"""Values as text, the same in the terminal, the report and exported tables."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_LISTED = 12


def cell(value: Any, digits: int = 4) -> str:
    """A short form of any value; a dash for one that is missing.

    >>> cell(3141.59), cell([0.123456, float("nan")])
    ('3,142', '[0.1235, –]')
    """
    if isinstance(value, np.ndarray | list | tuple):
        more = ", …" * (len(value) > _LISTED)
        return f"[{', '.join(cell(item, digits) for item in value[:_LISTED])}{more}]"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {cell(item, digits)}" for name, item in value.items())
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return (
            f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0:.{digits}g}"
        )
    return str(value)


def listing(names: Collection[str], most: int = 4) -> str:
    more = len(names) - most
    return ", ".join(list(names)[:most]) + (f" and {more} more" if more > 0 else "")


def one_if_equal(values: np.ndarray) -> Any:
    return float(values[0]) if values.min() == values.max() else values


def csv_bytes(table: "pd.DataFrame") -> bytes:
    """CSV at full precision. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    return table.map(inert).rename(columns=inert).to_csv(index=False).encode(errors="replace")
