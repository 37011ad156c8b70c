"""xarray objects and NetCDF files, with those conventions for gaps and dates that xarray leaves to its caller."""

import io
import math
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchda.errors import InputError
from torchda.io.tables.grid import Arrays
from torchda.io.tables.layout import Names, component_name, fold, stem
from torchda.io.tables.options import Request, check_shape, check_unpacked
from torchda.io.tables.times import fixed_offset

# What a cell that was never written holds, by its type. Bytes have no such value, as they need all 256.
_UNWRITTEN: dict[str, float]
_UNWRITTEN = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_UNWRITTEN |= dict.fromkeys(["f4", "f8"], 9.969209968386869e36)
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
# xarray takes a zone without a sign for the origin's clock, and cftime ignores it.
_ZONE_OF_ORIGIN = re.compile(r"(.*?(?::\d[\d.]*|(?= *[ZUG])))((?: *(?:Z|UTC|GMT)| +\d| *[+-])[\d:+-]*) *")


def from_netcdf(data: bytes, source: str, request: Request, notes: list[str]) -> Arrays:
    import h5py  # slow to import, and most tables are text

    engine = "scipy" if data.startswith(b"CDF") else "h5netcdf"
    try:
        if engine == "h5netcdf":
            sizes: list[int] = []
            with h5py.File(io.BytesIO(data), "r") as file:
                file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
            check_unpacked(source, sum(sizes))
        with xr.open_dataset(io.BytesIO(data), engine=engine, decode_times=False, decode_timedelta=False) as dataset:
            return from_xarray(dataset, source, request, notes)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError) as error:
        raise InputError(f"{source} cannot be read as NetCDF; it may be damaged ({error}).") from error


def from_xarray(data: xr.Dataset | xr.DataArray, source: str, request: Request, notes: list[str]) -> Arrays:
    """The variables that run along the time axis, as columns. A dimension of groups multiplies the rows."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=request.columns[0] if data.name is None else data.name)
    variables = {str(name): variable for name, variable in data.variables.items() if variable.ndim}
    group = request.group and _add_labels(variables, data, source, request.group)
    time = list(variables)[Names(list(variables), source, "variable").time(request.time, request.not_times)]
    # The dimensions that the rows run through: that of the times and, if they have their own, that of the groups.
    across = dict(variables[group].sizes) if group and variables[group].dims != variables[time].dims else {}
    along = {dim: size for dim, size in variables[time].sizes.items() if dim not in across}
    if len(along) != 1:
        raise InputError(f"{source}: the times in {time!r} must have one dimension, not {variables[time].dims}.")
    (axis,), sizes = along, along | across
    rows = math.prod(sizes.values())
    asked = {*map(stem, request.columns), fold(request.options.value_column or "")}
    wanted = {name: variable for name, variable in variables.items() if fold(name) in asked and name != group}
    if across and wanted and not any(across.keys() <= set(variable.dims) for variable in wanted.values()):
        raise InputError(
            f"{source}: none of the wanted variables runs over both of {tuple(sizes)}, so all groups would be the "
            "same. Set group to one of their dimensions, or to a variable of labels along one."
        )
    columns: dict[str, Any] = {}
    for name, variable in variables.items():
        if name in wanted and axis not in variable.dims:
            raise InputError(f"{source}: {name!r} has the dimensions {variable.dims}, but needs {axis!r} of the times.")
        if name in wanted and not across.keys() <= set(variable.dims):
            notes.append(f"{name!r} has no dimension of groups, so every group gets the same values.")
        extra = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        if name in wanted or name == group or (axis in variable.dims and not extra):
            shape = [size for size in extra.values() if size > 1 or len(extra) == 1]
            check_shape(source, max(rows, 100), len(columns) + math.prod(shape))  # a short column costs too
            cells = xr.Variable(variable.dims, _with_gaps(name, variable, notes if name in wanted else []))
            by_row = cells.set_dims(sizes | extra).values.reshape(rows, math.prod(shape))
            names = [component_name(name, index) for index in np.ndindex(*shape)] if shape else [name]
            columns |= zip(names, by_row.T, strict=True)
        elif axis in variable.dims:
            columns[name] = np.broadcast_to(np.nan, rows)  # only to be listed as ignored
    if " since " in str(variables[time].attrs.get("units")) and request.options.time_format != "number":
        columns[time] = _to_dates(columns[time], variables[time].attrs, f"{source}: the times in {time!r}")
    places = pd.MultiIndex.from_product(map(range, sizes.values())).to_numpy() if across else np.arange(rows)
    return Arrays(source, list(columns), list(columns.values()), places)


def _add_labels(variables: dict[str, xr.Variable], data: xr.Dataset, source: str, group: str) -> str:
    """The name of the variable of labels. A dimension without a coordinate gets one, of its positions."""
    names = Names(list(dict.fromkeys([*variables, *map(str, data.sizes)])), source, "variable")
    name = names.names[names.require(group, " The group option names a dimension or a variable of labels.")]
    if name not in variables:
        check_shape(source, data.sizes[name], 1)
        variables[name] = xr.Variable([name], np.arange(data.sizes[name]))
    if variables[name].ndim != 1:
        raise InputError(f"{source}: the labels in {name!r} need one dimension. Set group to that of the groups.")
    return name


def _with_gaps(name: str, variable: xr.Variable, notes: list[str]) -> np.ndarray:
    """The variable's cells, with NaN for those that were never written or lie outside its valid range."""
    variable = variable.compute()
    if variable.dtype.kind not in "fiu":
        return np.char.decode(variable.values, errors="replace") if variable.dtype.kind == "S" else variable.values
    if variable.attrs.keys() & {"_FillValue", "missing_value", *_PACKING}:  # opened with mask_and_scale=False
        variable = _decoded(variable)
    cells, stored, attributes = variable.values, variable.encoding.get("dtype"), variable.attrs
    gaps, invalid = cells == _UNWRITTEN["f8"], np.zeros(cells.shape, dtype=bool)
    unwritten = stored is not None and _UNWRITTEN.get(np.dtype(stored).str[1:])
    if unwritten and variable.encoding.get("_FillValue") is None:
        gaps |= cells == _unpacked(np.array([unwritten], stored), variable)
    try:
        low, high = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
        invalid |= (_beyond(low, -1, variable) | _beyond(high, 1, variable)) & ~gaps
    except (TypeError, ValueError):
        notes.append(f"Ignored the valid range of {name!r}, which is not given as a lowest and a highest number.")
    if invalid.any():
        # Arithmetic keeps the attributes and drops the encoding, so then the range may be that of other units.
        fate = "Kept, as they are not straight from a file" if stored is None else "Read as missing"
        notes.append(f"Values outside the valid range of {name!r}: {invalid.sum():,}. {fate}.")
    gaps |= invalid & (stored is not None)
    return np.where(gaps, np.nan, cells) if gaps.any() else cells


def _beyond(bound: Any, sign: int, variable: xr.Variable) -> np.ndarray:
    """Which cells lie above the bound, or below it if `sign` is negative."""
    cells, bound = variable.values, np.ravel(np.nan if bound is None else bound)
    stored = np.dtype(variable.encoding.get("dtype", cells.dtype))
    # A bound counts in the stored units, but a fractional type for packed whole numbers can only mean the real ones.
    if bound.dtype.kind in "iu" or bound.dtype.kind == stored.kind:
        narrowed = bound.astype(stored)
        bound = _unpacked(narrowed if stored.kind == "f" or narrowed == bound else bound, variable)
        sign *= np.sign(variable.encoding.get("scale_factor", 1))
    elif cells.dtype.kind == "f":
        bound = bound.astype(cells.dtype)
    return cells > bound if sign > 0 else cells < bound


def _unpacked(stored: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """What stored numbers stand for, rounded exactly as the variable's own cells were."""
    packing = {key: variable.encoding[key] for key in _PACKING if key in variable.encoding}
    return _decoded(xr.Variable("row", stored, packing)).values


def _decoded(variable: xr.Variable) -> xr.Variable:
    return xr.decode_cf(xr.Dataset({"cells": variable}), decode_times=False, decode_timedelta=False)["cells"].variable


def _to_dates(counts: np.ndarray, attributes: dict[str, Any], what: str) -> Any:
    """Dates from the counts of a unit such as "days since 1978-01-01"; cftime's, if the calendar is a model's own."""
    if counts.dtype.kind not in "fiu":
        return counts
    known, units = np.isfinite(counts), attributes["units"]
    zoned = _ZONE_OF_ORIGIN.fullmatch(units)
    meaning = {"units": zoned[1] if zoned else units, "calendar": attributes.get("calendar", "standard")}
    # Nanoseconds reach back only to 1677. An origin before the Gregorian calendar makes xarray turn to cftime.
    coder = xr.coders.CFDatetimeCoder(time_unit="us")
    try:
        with warnings.catch_warnings(action="ignore"):  # about resolutions and calendars
            decoded = coder.decode(xr.Variable("row", counts[known], meaning)).values
        dates = pd.Series(decoded, np.flatnonzero(known)).reindex(range(len(counts)))
        if zoned and decoded.dtype.kind == "M":
            return dates.dt.tz_localize(fixed_offset(zoned[2].strip()) or zoned[2]).dt.tz_convert("UTC")
    except (ValueError, OverflowError, LookupError):
        raise InputError(f"{what} ({units}) are no dates. Set time_format=number to read them as numbers.") from None
    return dates
