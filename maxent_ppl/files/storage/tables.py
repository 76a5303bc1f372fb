"""Store the plain fields of a result in a tree: its numbers, sentences and tables."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from maxent_ppl.support.results import Settings, tree_of
from maxent_ppl.support.types import Forwarded, JsonValue

from .kinds import Loaded


@dataclass(frozen=True, kw_only=True)
class StoredFields:
    """The names of a result's plain fields, by the way that a file holds them.

    The result's ``settings`` are always stored. A field that an older file lacks is not read, and
    so keeps its default.

    Attributes:
        numbers: Scalars, stored as variables.
        strings: Stored as attributes, unless they are empty.
        sentences: Tuples of strings, stored as JSON attributes.
        tables: Data frames, stored as groups, unless they are None.
    """

    numbers: tuple[str, ...] = ()
    strings: tuple[str, ...] = ()
    sentences: tuple[str, ...] = ()
    tables: tuple[str, ...] = ()

    def to_tree(
        self,
        result: Loaded,
        *,
        variables: Mapping[str, Forwarded] | None = None,
        attrs: Mapping[str, JsonValue] | None = None,
        children: Mapping[str, xr.DataTree] | None = None,
    ) -> xr.DataTree:
        """Return a tree with these fields of `result`, and whatever else the caller stores."""
        numbers = {name: getattr(result, name) for name in self.numbers}
        texts = {name: getattr(result, name) or None for name in self.strings}
        texts |= {name: json.dumps(getattr(result, name)) for name in self.sentences}
        tables = {name: getattr(result, name) for name in self.tables}
        groups = {name: table_to_tree(table) for name, table in tables.items() if table is not None}
        return tree_of(
            {**numbers, **(variables or {})},
            {**texts, **(attrs or {}), "settings": result.settings.json},
            {**(children or {}), **groups},
        )

    def from_tree(self, tree: xr.DataTree) -> dict[str, Forwarded]:
        """Return the fields that `to_tree` stored, as keyword arguments for the result's class."""
        attrs, groups = tree.attrs, tree.children
        return {
            **{name: tree[name].item() for name in self.numbers if name in tree},
            **{name: attrs[name] for name in self.strings if name in attrs},
            **{name: tuple(json.loads(attrs[name])) for name in self.sentences if name in attrs},
            **{name: table_from_tree(groups[name]) for name in self.tables if name in groups},
            "settings": Settings.of(tree),
        }


def table_to_tree(table: pd.DataFrame) -> xr.DataTree:
    """Convert a table to a group with one variable for each column."""
    index = [name for name in table.index.names if name is not None]
    columns = {
        name: (
            "row",
            np.array(values.tolist(), str) if values.dtype.kind in "OT" else values.values,
        )
        for name, values in (table.reset_index() if index else table).items()
    }
    return tree_of(columns, {"index": json.dumps(index)})


def table_from_tree(tree: xr.DataTree) -> pd.DataFrame:
    table = pd.DataFrame({name: column.values for name, column in tree.data_vars.items()})
    index = json.loads(tree.attrs["index"])
    return table.set_index(index) if index else table
