"""Formats values as text, in the same way for the terminal, reports and exported tables."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from .types import Floats

if TYPE_CHECKING:
    import pandas as pd

_MAX_ITEMS_SHOWN = 12


def cell(value: object, digits: int = 4) -> str:
    """Format any value briefly, as for a cell of a table. A missing value becomes a dash.

    >>> cell(3141.59), cell([0.123456, float("nan")])
    ('3,142', '[0.1235, –]')
    """
    if isinstance(value, np.ndarray | list | tuple):
        more = ", …" if len(value) > _MAX_ITEMS_SHOWN else ""
        return f"[{', '.join(cell(item, digits) for item in value[:_MAX_ITEMS_SHOWN])}{more}]"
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
    """Join the first `most` names with commas, and say how many more there are."""
    more = len(names) - most
    return ", ".join(list(names)[:most]) + (f" and {more} more" if more > 0 else "")


def one_if_equal(values: Floats) -> float | Floats:
    """Return a single number if all the values are equal, and otherwise the array."""
    return float(values[0]) if values.min() == values.max() else values


def csv_bytes(table: "pd.DataFrame") -> bytes:
    """Encode a table as CSV at full precision.

    Text that a spreadsheet would run as a formula is prefixed with an apostrophe.
    """

    def escaped(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    return table.map(escaped).rename(columns=escaped).to_csv(index=False).encode(errors="replace")
