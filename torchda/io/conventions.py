"""The attributes that the CF conventions ask of the NetCDF files that are written."""

from datetime import UTC, datetime

import xarray as xr

CONVENTIONS = "CF-1.11"


def conforming(dataset: xr.Dataset, title: str) -> xr.Dataset:
    """With what it lacks of them. A variable's name is its description, unless it has one."""
    dataset = dataset.copy()
    dataset.attrs = {"Conventions": CONVENTIONS, "title": title, "history": "Made by torchda"} | dataset.attrs
    for name, variable in dataset.variables.items():
        if not variable.attrs.keys() & {"long_name", "standard_name"}:
            variable.attrs["long_name"] = str(name).replace("_", " ")
        if variable.dtype.kind == "M":
            variable.attrs = {"standard_name": "time", "units_metadata": "leap_seconds: none"} | variable.attrs
        if name in dataset.dims and variable.dtype.kind == "f":
            variable.encoding["_FillValue"] = None
    return dataset


def history(earlier: object, done: str) -> str:
    """The attribute with one more line."""
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: torchda {done}"
    return f"{earlier}\n{line}" if earlier else line
