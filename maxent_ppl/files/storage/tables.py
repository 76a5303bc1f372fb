"""Tables as netCDF groups: one variable per column."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from maxent_ppl.support.results import tree_of


def table_to_tree(table: pd.DataFrame) -> xr.DataTree:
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
