"""What a dataset records of space: where its variables and sensors lie, and the shapes of its arrays."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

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
        "sensor_position": (("sensor", "dimension"), sensors.known_positions()),
    }
    if tracks := schedule.observations.tracks:
        table = np.full((len(rows), len(sensors.columns), model.positions.shape[1]), math.nan)
        for name, track in tracks.items():
            table[:, sensors.places[name]] = sensors.moving[name].placed(track).numpy()[rows]
        places["measured_position"] = (("row", "sensor", "dimension"), table)
    space: dict[str, Any] = {"periods": json.dumps(model.geometry.periods)}
    if model.geometry.radius is not None:
        space["sphere"] = model.geometry.radius
    return dataset.assign(places).assign_coords(dimension=model.geometry.labels(model.indexed)).assign_attrs(space)


def shapes_of(model: Model, columns: np.ndarray) -> dict[str, str]:
    """The attribute that lists the arrays. `columns` says where each of the model's variables lies in the dataset."""
    arrays = {
        name: {"first": int(columns[variable.place.start]), "shape": variable.shape}
        for name, variable in model.variables.items()
        if variable.shape
    }
    return {"fields": json.dumps(arrays)} if arrays else {}


def descriptions_of(model: Model) -> dict[str, dict[str, Any]]:
    """Of the variables whose members came from xarray or from files."""
    return {
        name: own.grid.description(model.positions[model.variables[name].place].numpy().reshape(*own.event_shape, -1))
        for name, own in model.given.items()
        if own.grid is not None
    }


def with_given(dataset: xr.Dataset, model: Model, columns: np.ndarray) -> xr.Dataset:
    """With what the data of its `Samples` say of themselves, and with NaN in their masked cells, in place.

    `columns` says where each group's variables (groups, variables) lie in the dataset.
    """
    if descriptions := descriptions_of(model):
        dataset = dataset.assign_attrs(grids=json.dumps(descriptions))
    if (cells := model.masked) is None:
        return dataset
    masked, states = np.zeros(dataset.sizes["variable"], bool), dataset.sizes["state"]
    masked[columns] = cells.numpy()
    along = {"variable": masked, "state": masked[:states], "parameter": masked[states:]}
    for array in dataset.data_vars.variables.values():
        if array.dims and array.dims[-1] in along and array.dtype.kind == "f":
            array.values[..., along[str(array.dims[-1])]] = math.nan
    return dataset.assign_coords(masked=("variable", masked))
