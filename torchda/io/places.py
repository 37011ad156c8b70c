"""What a dataset records of space: where its variables and sensors lie, and the shapes of its arrays."""

import json
import math
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from torchda.errors import InputError, as_numbers
from torchda.models.model import Model
from torchda.observations.sensors import SensorSet
from torchda.run.schedule import Schedule

NAMES = ("variable_position", "sensor_position", "measured_position", "dimension", "fields")


def with_places(dataset: xr.Dataset, sensors: SensorSet, schedule: Schedule, rows: np.ndarray) -> xr.Dataset:
    """`rows` are those of the schedule that the dataset holds."""
    model = sensors.model
    dataset = dataset.assign_attrs(shapes_of(model, np.arange(model.size)))
    if model.positions.isnan().all():
        return dataset
    places: dict[str, Any] = {
        "variable_position": (("variable", "dimension"), model.positions.detach().numpy().copy()),
        "sensor_position": (("sensor", "dimension"), _fixed_positions(sensors)),
    }
    if tracks := schedule.observations.tracks:
        table = np.full((len(rows), len(sensors.columns), model.positions.shape[1]), math.nan)
        for name, track in tracks.items():
            table[:, sensors.places[name]] = track.numpy()[rows]
        places["measured_position"] = (("row", "sensor", "dimension"), table)
    space: dict[str, Any] = {"periods": json.dumps(model.geometry.periods)}
    if model.geometry.radius is not None:
        space["sphere"] = model.geometry.radius
    return dataset.assign(places).assign_coords(dimension=_dimension_names(model)).assign_attrs(space)


def shapes_of(model: Model, columns: np.ndarray) -> dict[str, str]:
    """The attribute that lists the arrays. `columns` says where each of the model's variables lies in the dataset."""
    arrays = {
        name: {"first": int(columns[variable.place.start]), "shape": variable.shape}
        for name, variable in model.variables.items()
        if variable.shape
    }
    return {"fields": json.dumps(arrays)} if arrays else {}


def plain_names(count: int) -> list[str]:
    return ["xyz"[number] if number < 3 else f"x{number}" for number in range(count)]


def _dimension_names(model: Model) -> list[str]:
    if model.geometry.names is not None:
        return list(model.geometry.names)
    names = plain_names(model.positions.shape[1])
    if model.geometry.radius is not None:
        return ["lon", "lat", *names[2:]]
    return names[::-1] if model.indexed else names  # Indices count as in an image, so the last axis is x.


def _fixed_positions(sensors: SensorSet) -> np.ndarray:
    """(columns, dimensions). Only a localised filter needs them, so here what is missing or unusable is NaN."""
    variables = np.array(sensors.variables)
    table = sensors.model.positions.detach().numpy()[variables]
    table[variables < 0] = math.nan
    for name, sensor in sensors.sensors.items():
        rows = table[sensors.places[name]]
        if sensor.position is not None:
            with suppress(InputError, ValueError):
                rows[:] = as_numbers("position", sensor.position).detach().numpy().reshape(rows.shape)
    return table
