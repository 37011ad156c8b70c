"""The estimates as a table, for results that are small enough for one."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchda.io.text import spreadsheet_safe

CSV_VARIABLES, CSV_LINES = 100, 1_000_000
TABLE, NOTE = "estimates.csv", "estimates.txt"


def write_estimates(dataset: xr.Dataset, path_for: Callable[[str], Path]) -> None:
    """The table, or a note on why there is none."""
    if reason := why_no_table(dataset):
        path_for(NOTE).write_text(reason + "\n", encoding="utf-8")
    else:
        _table(dataset).to_csv(path_for(TABLE), index=False)


def why_no_table(dataset: xr.Dataset) -> str | None:
    variables = dataset.sizes["variable"]
    lines = dataset.sizes["run"] * dataset.sizes["time"] * variables
    if variables <= CSV_VARIABLES and lines <= CSV_LINES:
        return None
    return (
        f"{TABLE} is left out: it would have {lines:,} lines for {variables:,} variables, and takes at most "
        f"{CSV_LINES:,} lines and {CSV_VARIABLES} variables. The estimates are in results.nc: open it with load_result "
        "or xarray."
    )


def _table(dataset: xr.Dataset) -> pd.DataFrame:
    axes = ("run", "time", "variable")
    table = dataset[[name for name, array in dataset.data_vars.items() if array.dims == axes]]
    names = np.array([spreadsheet_safe(name) for name in table["variable"].to_numpy()])
    return table.reset_coords(drop=True).assign_coords(variable=names).to_dataframe(axes).reset_index()
