"""Lays a true field that the user supplies out on a run's times and variables."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import torch
import xarray as xr

from torchda.errors import InputError, as_numbers, described, require_choice
from torchda.io.tables.times import in_own_calendar
from torchda.limits import require_memory
from torchda.models.geometry import plain_name
from torchda.models.gridded import field_in, kind_of, space_in
from torchda.models.layout import Variable
from torchda.models.model import Model
from torchda.observations.observations import Truth
from torchda.run.schedule import Schedule

NEAR = 0.01  # Of the usual spacing: a time or a coordinate that is off by less was only rounded.
TIME_NAMES = ("year", "month", "day", "hour", "minute", "second", "step", "date")  # For a first axis of numbers.
SINGLE = 1e-6  # The relative rounding of a coordinate in single precision, with room to spare.


def supplied_truth(given: Any, model: Model, schedule: Schedule) -> Truth:
    """From an array, xarray object or NetCDF file, or a dictionary of them by variable. NaN is where it is unknown."""
    times = np.unique(schedule.times)
    require_memory(8.0 * len(times) * model.size, "The truth", "Verify a shorter record, or withhold sensors instead.")
    values, weights = np.full((len(times), model.size), math.nan), np.ones(model.size)
    with ExitStack() as files:
        for name, array in _arrays(given, model, files).items():
            variable = model.variable("truth", name)
            slots, table = _table(array, variable, model, schedule)
            values[slots, variable.place] = np.where(np.isfinite(table), table, math.nan)
            weights[variable.place] = _areas(variable, model)
            if np.isnan(values[:, variable.place]).all():
                raise InputError(f"The truth of '{name}' has no value at any of the run's times and places.")
    return Truth(times, torch.from_numpy(values)[None], model, weights=torch.from_numpy(weights))


def _arrays(given: Any, model: Model, files: ExitStack) -> dict[str, Any]:
    """By variable."""
    given = _opened(given, files)
    if isinstance(given, xr.Dataset):
        if found := {name: _one_array(given, name) for name in model.variables if name in given.data_vars}:
            return found
    elif isinstance(given, Mapping) and given and "file" not in given.keys() - model.variables.keys():
        return {name: _one_array(_opened(own, files), name) for name, own in given.items()}
    elif isinstance(given, xr.DataArray) and given.name in model.variables:
        return {str(given.name): given}
    if len(model.states) > 1:
        first = model.states[0].name
        raise InputError(
            f"The truth names none of the model's states. Give it by name, as in truth={{'{first}': ...}}."
        )
    return {model.states[0].name: _one_array(given, model.states[0].name)}


def _opened(given: Any, files: ExitStack) -> Any:
    """What a path stands for, or a dictionary with the keys `file` and `variable`."""
    if isinstance(given, dict) and given.keys() in ({"file"}, {"file", "variable"}):
        dataset = _opened(given["file"], files)
        if "variable" in given:
            require_choice(f"variable in {given['file']}:", given["variable"], map(str, dataset.data_vars))
        return _one_array(dataset, given["variable"]) if "variable" in given else dataset
    if not isinstance(given, str | Path):
        return given
    try:
        return files.enter_context(xr.open_dataset(Path(given).expanduser().absolute(), decode_timedelta=False))
    except (OSError, ValueError) as error:
        raise InputError(f"The truth {given} cannot be read as NetCDF: {described(error)}") from error


def _one_array(given: Any, name: str) -> Any:
    """Of a dataset: the variable of that name, or else the only one that is no mere bounds or projection."""
    if not isinstance(given, xr.Dataset):
        return given
    most = max((own.ndim for own in given.data_vars.values()), default=0)
    bounds = {own.attrs.get("bounds") for own in given.variables.values()}
    fields = [key for key, own in given.data_vars.items() if own.ndim == most and key not in bounds]
    if name not in given and len(fields) != 1:
        raise InputError(
            f"The truth has no variable '{name}', but {', '.join(map(str, given.data_vars)) or 'none'}. Choose one, as "
            f"in truth={{'{name}': {{'file': PATH, 'variable': NAME}}}}."
        )
    array = given[name if name in given else fields[0]]
    # Files often leave longitudes, latitudes and the projection out of the attribute `coordinates`.
    fewer = {key: own for key, own in given.data_vars.variables.items() if set(own.dims) < set(array.dims)}
    placing = [key for key, own in fewer.items() if kind_of(key, own) in ("lon", "lat") or not own.ndim]
    return array.assign_coords({key: fewer[key] for key in placing})


def _table(array: Any, variable: Variable, model: Model, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """The places among the run's distinct times, and the values (those, components) there."""
    label, group = f"The truth of '{variable.name}'", schedule.observations.group
    if not isinstance(array, xr.DataArray):
        array = array.detach().cpu() if isinstance(array, torch.Tensor) else array
        try:
            array = xr.DataArray(np.ma.filled(np.ma.asarray(array, float), math.nan))
        except (TypeError, ValueError):
            raise InputError(f"{label} must be an array, an xarray object or a NetCDF file, not {array!r}.") from None
    if group is not None:
        labels = array["group"].to_numpy().astype(str).tolist() if "group" in array.indexes else []
        if group not in labels:
            raise InputError(f"{label} lacks group {group}. Give it an axis called group, with each group's name.")
        array = array.isel(group=labels.index(group), drop=True)
    slots, array = _at_times(array, variable, model, schedule, label)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{label} must hold numbers, not {array.dtype}.")
    return slots, _at_places(array, variable, model, label)


def _at_times(
    array: xr.DataArray, variable: Variable, model: Model, schedule: Schedule, label: str
) -> tuple[np.ndarray, xr.DataArray]:
    """The array with the times that the run has too as its first axis, and their places among the run's."""
    times, measured = np.unique(schedule.times), int(schedule.slots[schedule.measured_rows - 1]) + 1
    # One analysis of reports without a date has no time that the truth's could be compared with.
    undated = len(times) == 1 and schedule.clock.origin is None and schedule.observations.origin is None
    if (name := _time_coordinate(array)) is not None and undated and array[name].size == 1:
        return np.arange(1), array.squeeze(array[name].dims).expand_dims("_time")
    if name is None:
        if array.size == variable.size and (measured == 1 or variable.place.start >= model.state_size):
            return np.arange(measured), array.expand_dims(_time=1)
        array = array.transpose("time", ...) if "time" in array.dims else array
        if not array.ndim or len(array) not in (measured, len(times)):
            raise InputError(
                f"{label} has no times, so it needs one entry for each of the run's {measured}, as its first axis. Its "
                f"shape is {array.shape}. Or give an xarray DataArray with a coordinate called time."
            )
        return np.arange(len(array)), array
    stamps = array[name].to_numpy().reshape(-1)
    array = array.transpose(*array[name].dims, ...) if array[name].ndim else array.expand_dims("_time")
    own = _model_times(stamps, schedule, label)
    gaps = np.concatenate([np.diff(times), np.diff(np.unique(own))])
    found = _nearest(
        own[:, None], times[:, None], [NEAR * gaps.min() if len(gaps) else 1e-9 * max(1, abs(times[0]))], [None]
    )
    if len(np.unique(own)) < len(own):
        raise InputError(f"{label} has a time twice. Keep one field for each time.")
    if (found < 0).all():
        raise InputError(
            f"{label} has the times {stamps[0]} to {stamps[-1]}, and none of them is one of the run's, which go from "
            f"{schedule.clock.label(times[0])} to {schedule.clock.label(times[-1])}. Give it the same times, by "
            "assign_coords or interp."
        )
    return np.flatnonzero(found >= 0), array[found[found >= 0]]


def _time_coordinate(array: xr.DataArray) -> str | None:
    """An axis comes before other coordinates, such as the time at which a forecast began."""
    names = [str(name) for name, own in array.coords.variables.items() if own.ndim < 2 and kind_of(name, own) == "time"]
    if not names and array.ndim and (first := str(array.dims[0])).lower().removesuffix("s") in TIME_NAMES:
        return first if first in array.coords else None
    return min(names, key=lambda name: (not array[name].ndim, name not in array.dims, name != "time"), default=None)


def _model_times(stamps: np.ndarray, schedule: Schedule, label: str) -> np.ndarray:
    given, first = schedule.observations, stamps[0] if len(stamps) else None
    if isinstance(first, cftime.datetime):
        if given.origin is not None and given.origin.calendar == first.calendar:
            return in_own_calendar(stamps, given.origin, given.time_unit)
    elif stamps.dtype.kind in "fiu":
        return as_numbers(f"{label}: its times", stamps.astype(float)).numpy()
    elif stamps.dtype.kind == "M" and schedule.clock.origin is not None:
        return schedule.clock.times(stamps.astype("datetime64[us]"))
    raise InputError(
        f"{label} has times such as {first!r}, which cannot be compared with the measurements', such as "
        f"{schedule.clock.label(schedule.times[0])}. Give both the same kind, as by assign_coords(time=...)."
    )


def _at_places(array: xr.DataArray, variable: Variable, model: Model, label: str) -> np.ndarray:
    """From (times, ...) to (times, components): by coordinates if both have them, and otherwise in order."""
    positions, names = model.positions[variable.place].numpy(), model.geometry.names or ()
    array, mapping = field_in(array, None)
    space = array[0]
    known = {plain_name(str(name)): own for name, own in space.coords.variables.items()}
    for name, table in space_in(space, mapping)[0].items():
        # An axis without a coordinate is counted, which says where it lies only if the model counts it too.
        counts = name in names and np.array_equal(np.unique(positions[:, names.index(name)]), table.ravel())
        if counts or name in space.coords or name not in space.dims:
            known[plain_name(name)] = xr.Variable(space.dims, table).squeeze()
    placed = [axis for axis in range(len(names)) if np.isfinite(positions[:, axis]).all()]
    varying = [axis for axis in placed if np.ptp(positions[:, axis]) > 0]
    axes = [
        axis
        for axis in placed
        if (own := known.get(plain_name(names[axis]))) is not None and (axis in varying or own.size > 1)
    ]
    if not axes:
        if space.squeeze().shape != tuple(length for length in variable.shape if length > 1):
            raise InputError(
                f"{label} has the shape {space.shape} at each time, and needs {variable.shape}"
                + (f", or the coordinates {', '.join(names)}." if varying else ".")
            )
        return array.to_numpy().reshape(len(array), -1)
    coordinates = [known[plain_name(names[axis])] for axis in axes]
    for axis in set(varying) - set(axes):
        raise InputError(f"{label} has no coordinate '{names[axis]}'. Give it one, or give a plain array.")
    for extra in set(space.squeeze().dims).difference(*(own.dims for own in coordinates)):
        raise InputError(f"{label} has the axis '{extra}', which '{variable.name}' lacks. Choose one entry along it.")
    points = np.stack([own.set_dims(space.sizes).transpose(*space.dims).to_numpy().ravel() for own in coordinates], -1)
    wanted = positions[:, axes]
    spacings = [np.median(np.diff(levels)) if len(levels := np.unique(own)) > 1 else 0.0 for own in wanted.T]
    reach = np.maximum(NEAR * np.array(spacings), SINGLE * abs(wanted).max(0).clip(SINGLE))
    found = _nearest(points.astype(float), wanted, reach, [model.geometry.periods[axis] for axis in axes])
    if (found < 0).all():
        raise InputError(
            f"{label} has no cell at any of the model's positions, such as {wanted[0].tolist()} in "
            f"{', '.join(names[axis] for axis in axes)}. Interpolate it to the model's grid first, as by interp."
        )
    return np.where(found < 0, math.nan, array.to_numpy().reshape(len(array), -1)[:, found])


def _nearest(points: np.ndarray, wanted: np.ndarray, reach: Any, periods: list[float | None]) -> np.ndarray:
    """For each of the `wanted` (count, dimensions), which point lies within `reach` in every dimension, or −1."""
    from scipy.spatial import KDTree

    box, sound = np.array([period or 0.0 for period in periods]) / reach, np.flatnonzero(np.isfinite(points).all(1))

    def scaled(table: np.ndarray) -> np.ndarray:
        table, turn = table / reach, np.where(box > 0, box, 1.0)
        return np.where(box > 0, table % turn % turn, table)

    tree = KDTree(scaled(points[sound]), boxsize=box if box.any() else None)
    return np.append(sound, -1)[tree.query(scaled(wanted), p=math.inf, distance_upper_bound=1.0)[1]]


def _areas(variable: Variable, model: Model) -> np.ndarray:
    """Of the components on a sphere, with a mean of one. Scattered ones, and those in a flat space, count alike."""
    positions = model.positions[variable.place]
    if model.sphere is None or positions[:, :2].isnan().any():
        return np.ones(variable.size)
    lon, lat = np.moveaxis(np.radians(positions[:, :2].numpy()).reshape(*variable.shape, 2), -1, 0)
    axes = [axis for axis in range(lon.ndim) if np.ptp(lon, axis).any() or np.ptp(lat, axis).any()]
    if len(axes) != 2:
        return np.ones(variable.size)
    # A cell is the parallelogram of the steps to its neighbours along the grid's two axes.
    east = [np.gradient(np.unwrap(lon, axis=axis), axis=axis) for axis in axes]
    north = [np.gradient(lat, axis=axis) for axis in axes]
    areas = (abs(east[0] * north[1] - east[1] * north[0]) * np.cos(lat).clip(0)).ravel()
    return areas / areas.mean() if areas.any() else np.ones(variable.size)
