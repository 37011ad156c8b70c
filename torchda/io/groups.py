"""One dataset from those of a record's groups, in which each group's own variables carry its name."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

from torchda.core.handover import revised
from torchda.io.dataset import SUMMED_DIAGNOSTICS
from torchda.io.places import shapes_of
from torchda.io.verification import AXES
from torchda.models.model import Model
from torchda.randomness import Stream, generator

TRAJECTORIES = 12  # The groups whose paths between rows are kept. They are there to be plotted.
ALIKE = {"run", "sensor", *AXES}  # In all groups.
TIMED = {"time": "time", "past_time": "past_time", "step": "step_time"}  # By axis, its coordinate.


def joined_groups(parts: Mapping[str, xr.Dataset], model: Model, joint: bool) -> xr.Dataset:
    """A state is NaN at the times of other groups. A parameter has its final estimate at every time.

    Args:
        joint: Whether the groups' samples already belong together, one by one.
    """
    datasets, last = list(parts.values()), list(parts.values())[-1]
    columns = columns_of(model, len(parts))
    names = np.empty(columns.max() + 1, object)
    for group, own in zip(parts, columns, strict=True):
        names[own] = model.names_in(group)
    states = len(parts) * model.state_size
    coordinates: dict[str, Any] = {
        "variable": names.astype(str),
        "state": names[:states].astype(str),
        "is_state": ("variable", np.arange(len(names)) < states),
        "is_shared": ("variable", np.isin(np.arange(len(names)), columns[0][model.shared])),
        "group": list(parts),
        "start": min(part["start"].to_numpy() for part in datasets),
        **{str(name): own.variable for name, own in last.coords.items() if own.dims and set(own.dims) <= ALIKE},
    }
    # Scores are running totals, so the last group's cover all.
    data: dict[str, Any] = {
        str(name): array.variable for name, array in last.items() if set(array.dims) <= {"run", "rank", *AXES}
    }
    for axis, coordinate in TIMED.items():
        holders = [part for part in (datasets[:TRAJECTORIES] if axis == "step" else datasets) if coordinate in part]
        if holders:
            times = np.unique(np.concatenate([part[coordinate].to_numpy() for part in holders]))
            coordinates[coordinate] = (axis, times)
            data |= _over_time(datasets[:TRAJECTORIES] if axis == "step" else datasets, axis, times, columns, states)
    coordinates["model_time"] = ("time", _model_times(datasets, coordinates["time"][1]))
    order = np.argsort(row_times := np.concatenate([part["row_time"].to_numpy() for part in datasets]), kind="stable")
    coordinates["row_time"] = ("row", row_times[order])
    coordinates["row_group"] = ("row", np.repeat(list(parts), [part.sizes["row"] for part in datasets])[order])
    data |= _over_rows(datasets, order)
    for name in ("prior_mean", "prior_std"):
        table = np.empty((last.sizes["run"], len(names)))
        for part, own in reversed(list(zip(datasets, columns, strict=True))):  # Only the first has the shared prior.
            table[:, own] = part[name].to_numpy()
        data[name] = (("run", "variable"), table)
    data["posterior_samples"] = (("run", "sample", "variable"), _posterior(datasets, model, columns, joint))
    if "variable_position" in last:
        positions = np.empty((len(names), last.sizes["dimension"]))
        positions[columns] = last["variable_position"].to_numpy()
        data["variable_position"] = (("variable", "dimension"), positions)
        data["sensor_position"], coordinates["dimension"] = last["sensor_position"].variable, last["dimension"].variable
    joined = xr.Dataset(data, coordinates, last.attrs | shapes_of(model, columns[0]))
    _set_parameters(joined, last, columns[-1][model.shared], model.shared)
    return joined


def columns_of(model: Model, groups: int) -> np.ndarray:
    """Where each group's variables (groups, variables) lie: all states, the shared parameters, and then the own."""
    own = np.setdiff1d(np.arange(model.state_size, model.size), model.shared)
    columns, states = np.empty((groups, model.size), int), groups * model.state_size
    columns[:, : model.state_size] = np.arange(states).reshape(groups, -1)
    columns[:, model.shared] = states + np.arange(len(model.shared))
    columns[:, own] = states + len(model.shared) + np.arange(len(own) * groups).reshape(len(own), groups).T
    return columns


def _over_time(
    parts: list[xr.Dataset], axis: str, times: np.ndarray, columns: np.ndarray, states: int
) -> dict[str, tuple[Any, np.ndarray]]:
    data: dict[str, tuple[Any, np.ndarray]] = {}
    for part, own in zip(parts, columns, strict=False):
        for name, array in part.data_vars.variables.items():
            if axis not in array.dims:
                continue
            if name not in data:
                width = states if array.dims[-1] == "state" else columns.max() + 1
                data[str(name)] = array.dims, np.full((*array.shape[:-2], len(times), width), math.nan)
            rows = np.searchsorted(times, part.variables[TIMED[axis]].values)
            data[str(name)][1][..., rows[:, None], own[: array.shape[-1]]] = array.values
    return data


def _model_times(parts: list[xr.Dataset], times: np.ndarray) -> np.ndarray:
    """Where groups have clocks of their own, each time as the first group that has it counts."""
    model_times = np.empty(len(times))
    for part in reversed(parts):
        model_times[np.searchsorted(times, part.variables["time"].values)] = part.variables["model_time"].values
    return model_times


def _over_rows(parts: list[xr.Dataset], order: np.ndarray) -> dict[str, tuple[Any, np.ndarray]]:
    found = {name: array for part in parts for name, array in part.data_vars.variables.items() if "row" in array.dims}
    data = {}
    for name, example in found.items():
        fill = 0.0 if name in SUMMED_DIAGNOSTICS else math.nan  # For what some groups never gave.
        pieces = [
            part.variables[name].values if name in part else np.full([part.sizes[axis] for axis in example.dims], fill)
            for part in parts
        ]
        axis = example.dims.index("row")
        data[str(name)] = example.dims, np.concatenate(pieces, axis).take(order, axis)
    return data


def _posterior(parts: list[xr.Dataset], model: Model, columns: np.ndarray, joint: bool) -> np.ndarray:
    """Each group's variables at its own last time, given all groups."""
    latest, rng = torch.from_numpy(parts[-1]["posterior_samples"].to_numpy()), generator(0, Stream.PROBE)
    samples = latest.new_empty((*latest.shape[:2], columns.max() + 1))
    for part, own in zip(parts[:-1], columns, strict=False):
        earlier = torch.from_numpy(part["posterior_samples"].to_numpy())
        if not joint:
            # Shuffled, because expansions have their samples at the same points, which would tie the groups together.
            order = torch.randperm(latest.shape[1], generator=rng, device="cpu")
            earlier = revised(model, earlier if model.given else earlier[:, order], latest)  # Given ones keep theirs.
        samples[..., own] = earlier
    samples[..., columns[-1]] = latest
    return samples.numpy()


def _set_parameters(joined: xr.Dataset, last: xr.Dataset, shared_columns: np.ndarray, shared: list[int]) -> None:
    """Estimates on the way would depend on the order of the groups, which means nothing."""
    parameters = np.flatnonzero(~joined["is_state"].to_numpy())
    samples = joined["posterior_samples"].to_numpy()
    lower, upper = np.quantile(samples, [0.05, 0.95], axis=1)
    finals = {"mean": samples.mean(1), "std": samples.std(1, ddof=1), "lower": lower, "upper": upper}
    for quantity, final in finals.items():
        if last.sizes["time"]:
            final[:, shared_columns] = last[f"analysis_{quantity}"].to_numpy()[:, -1, shared]
        for track in ("forecast", "analysis", "smoothed", "past"):
            if f"{track}_{quantity}" in joined:
                joined[f"{track}_{quantity}"].values[..., parameters] = final[:, None, parameters]
    if "truth" in joined:
        truth = joined["truth"].values
        truth[..., parameters] = np.fmax.reduce(truth[..., parameters], 1, keepdims=True, initial=math.nan)


def one_group(dataset: xr.Dataset, index: int) -> xr.Dataset:
    """A group's states at its own times, as the dataset of a record without groups has them."""
    group, size = str(dataset["group"].values[index]), dataset.sizes["state"] // dataset.sizes["group"]
    states = slice(index * size, (index + 1) * size)
    part = dataset.isel(variable=states, state=states, row=dataset["row_group"].values == group)
    part = part.isel(time=part["analysis_mean"].notnull().any([d for d in part["analysis_mean"].dims if d != "time"]))
    if "trajectory_mean" in part:
        part = part.isel(step=part["trajectory_mean"].notnull().any("state"))
    return part.assign_coords(measures=("sensor", [f"{name}[{group}]" for name in part["measures"].values]))


def own_names(dataset: xr.Dataset) -> list[str]:
    """Of the parameters that the groups do not share."""
    return dataset["variable"].to_numpy()[~(dataset["is_state"] | dataset["is_shared"]).to_numpy()].tolist()
