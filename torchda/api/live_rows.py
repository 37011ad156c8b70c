"""The row that a live step's dictionary of values stands for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.core.rows import Rows, delayed_doses, driven
from torchda.errors import InputError, require_choice
from torchda.io.reading import arrange
from torchda.observations.sensors import SensorSet
from torchda.observations.tracks import positions_of, room_of
from torchda.run.cycle import Cycle


class Entry(NamedTuple):
    """NaN marks what was not given."""

    values: Tensor  # (1, columns), as are `std` and `censored`.
    inputs: Sequence[float]
    std: Tensor | None
    censored: Tensor | None
    tracks: Mapping[str, Tensor]


def row_of(given: Mapping[str, Any], cycle: Cycle, end: float, label: str, withheld: bool = False) -> Rows:
    """The one row that takes the cycle to the time `end`. `label` is that time as it was given.

    It has the values of the sensors that are assimilated, or else of those that are `withheld`.
    """
    sensors = cycle.context.sensors
    if cycle.setup.withheld and hasattr(given, "items"):
        sensors, others = (sensors, cycle.withheld_context.sensors)[:: -1 if withheld else 1]
        foreign = _keys(others) - _keys(sensors) - cycle.setup.inputs.keys()
        given = {key: value for key, value in given.items() if key not in foreign}
    inputs, times = cycle.setup.inputs, np.array([cycle.time, end])
    entry = _entry(given, sensors, list(inputs), label)
    levels, slopes = driven(times, cycle.inputs, np.array([entry.inputs], float), inputs, cycle.clock)
    measured = ~np.isnan(entry.values.numpy()).all(1)
    censored = None if entry.censored is None else entry.censored[None]
    tracks = {name: track[None] for name, track in entry.tracks.items()}
    delayed = cycle.pending + delayed_doses(times, levels, inputs)
    tables = entry.values[None], entry.std, censored, None, tracks
    return Rows(times, levels, slopes, measured, *tables, delayed, begins=not cycle.rows)


def names_of(given: Mapping[str, Any], sensors: SensorSet, row: Rows) -> dict[str, np.ndarray]:
    """For the moving sensors whose reports a step names, that text (1, count)."""
    names = {}
    for name in sensors.moving:
        sensor, measured = (
            sensors.sensors[name],
            np.flatnonzero(~row.values[0, 0, sensors.places[name]].isnan().numpy()),
        )
        if sensor.names is not None and len(measured) and (texts := _listed(given.get(sensor.names))):
            count = len(_listed(given.get(sensor.track_columns[0])))
            if len(texts) not in (1, count):
                raise InputError(f"Sensor '{name}' has {count} report(s). Give as many in '{sensor.names}', or one.")
            names[name] = np.full((1, row.tracks[name].shape[1]), "", object)
            names[name][0, :count] = ["" if text is None else str(text) for text in texts]
    return names


def _keys(sensors: SensorSet) -> set[str]:
    """All under which a step may give these sensors something."""
    keys = {*sensors.columns, *sensors.sensors}
    for name, own in sensors.sensors.items():
        keys |= {*(own.columns or ()), *own.track_columns, *filter(None, [own.names])}
        if own.std_column is not None:
            count = sensors.places[name].stop - sensors.places[name].start
            keys |= {own.std_column, *(f"{own.std_column}[{index}]" for index in range(count))}
    return keys


def _entry(given: Mapping[str, Any], sensors: SensorSet, inputs: Sequence[str], label: str) -> Entry:
    if (plain := _plain_entry(given, sensors, inputs)) is not None:
        return plain
    columns = {name: sensors.columns[place] for name, place in sensors.places.items()}
    vectors = dict(columns)
    for name, sensor in sensors.sensors.items():
        if sensor.std_column is not None:
            vectors[sensor.std_column] = [f"{sensor.std_column}[{index}]" for index in range(len(columns[name]))]
    cells = dict.fromkeys([*inputs, *(column for names in vectors.values() for column in names)], np.full(1, math.nan))
    if not hasattr(given, "items"):
        raise InputError(f"The values must be a dictionary by column, such as {{'{sensors.columns[0]}': 1.5}}.")
    given, tracks = _without_tracks(given, sensors, label) if sensors.moving else (given, {})
    sides: dict[str, np.ndarray] = {}
    for name, value in given.items():
        if name not in cells:
            require_choice("column", name, [*vectors, *inputs])
        names = [name] if name in cells else vectors[name]
        try:
            numbers, own_sides = (np.broadcast_to(part, len(names)) for part in _parsed(value))
        except (TypeError, ValueError):
            raise InputError(f"Column '{name}' takes {len(names)} number(s), not {value!r}.") from None
        if name in inputs and np.isinf(numbers).any():
            raise InputError(f"Input '{name}' must be finite.")
        if own_sides.any():
            if names[0] not in sensors.columns:
                raise InputError(f"Only a sensor's measurements may be censored, and '{name}' is {value!r}.")
            sides |= zip(names, own_sides.reshape(-1, 1), strict=True)
        cells |= zip(names, numbers.reshape(-1, 1), strict=True)
    values, std, censored = arrange(
        sensors.sensors, columns, cells, sides, lambda _, column: f"At time {label}, column '{column}'"
    )
    return Entry(values, [cells[column][0] for column in inputs], std, censored, tracks)


def _without_tracks(
    given: Mapping[str, Any], sensors: SensorSet, label: str
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Takes the moving sensors' positions out, and pads those and what else they were given to their counts."""
    moving = {name: sensors.sensors[name] for name in sensors.moving}
    if stray := [key for key in given if str(key).rpartition("[")[0] in moving]:
        raise InputError(f"'{stray[0]}' is part of a sensor that moves. Give all its values as one list.")
    taken = {key for own in moving.values() for key in [*(own.columns or ()), *own.track_columns, own.std_column]}
    taken |= {own.names for own in moving.values()}
    taken -= {own.std_column for name, own in sensors.sensors.items() if name not in moving}
    rest, tracks = {key: value for key, value in given.items() if key not in taken}, {}
    for name, sensor in moving.items():
        column = sensor.columns[0] if sensor.columns and sensor.columns[0] in given else name
        values = _listed(given.get(column))
        padding = [math.nan] * (room_of(name, sensor, len(values)) - len(values))
        rest[name] = values + padding
        tracks[name] = _track(given, name, column, sensor.track_columns, padding, label)
        if values and sensor.std_column is not None and sensor.std_column in given:
            levels = _listed(given[sensor.std_column])
            rest[sensor.std_column] = (levels * len(values) if len(levels) == 1 else levels) + padding
    return rest, tracks


def _track(
    given: Mapping[str, Any], name: str, column: str, axes: Sequence[str], padding: list[float], label: str
) -> Tensor:
    """The positions (count, dimensions) of the values under `column`."""

    def numbers(key: str) -> np.ndarray:
        cells = _listed(given.get(key)) + padding
        try:
            return _parsed(cells)[0] if key == column else np.array(cells, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"Column '{key}' takes a list of numbers, not {given[key]!r}.") from None

    values = numbers(column)
    cells = {axis: values if np.isnan(values).all() else numbers(axis) for axis in axes} | {column: values}
    for axis in axes:
        if len(cells[axis]) != len(values):
            count = len(values) - len(padding)
            raise InputError(f"At time {label}, '{column}' has {count} value(s). Give as many in '{axis}'.")
    columns = {axis: [axis] for axis in axes}
    return positions_of(name, [column], columns, cells, lambda _, key: f"At time {label}, column '{key}'")[:, 0]


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if isinstance(value, Tensor) else value
    return [] if value is None else np.array(value, object).reshape(-1).tolist()


def _plain_entry(given: Mapping[str, Any], sensors: SensorSet, inputs: Sequence[str]) -> Entry | None:
    """The common case, in which nothing can be wrong: a finite float for each of some columns that take any number."""
    cells = dict.fromkeys([*sensors.columns, *inputs], math.nan)
    if sensors.moving or not (isinstance(given, dict) and given.keys() <= cells.keys()):
        return None
    if not all(isinstance(value, float) and math.isfinite(value) for value in given.values()):
        return None
    if any(own.std_column is not None or own.law.logarithmic or own.law.counts for own in sensors.sensors.values()):
        return None
    cells |= given
    values = [cells[column] for column in sensors.columns]
    return Entry(torch.from_numpy(np.array([values])), [cells[column] for column in inputs], None, None, {})


def _parsed(value: Any) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, and the sides of those that are censored."""
    value = value.tolist() if isinstance(value, Tensor) else value
    try:
        return np.array(value, np.float64).reshape(-1), np.zeros(1, np.int8)
    except ValueError:
        from torchda.io.tables import censored_cell

        cells = [(isinstance(cell, str) and censored_cell(cell)) or (cell, 0) for cell in np.array(value, object).flat]
        numbers, sides = zip(*cells, strict=True)
        return np.array(numbers, np.float64), np.array(sides, np.int8)
