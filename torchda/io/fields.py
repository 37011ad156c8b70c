"""Gives the arrays among a dataset's variables their shapes and coordinates back."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from torchda.errors import InputError, require_choice
from torchda.io.conventions import conforming
from torchda.io.text import tags
from torchda.models.geometry import plain_names
from torchda.models.gridded import ANGLES

IN_ITS_UNITS = r"(mean|std|lower|upper|truth|samples|quantiles|coefficients)$"
ROUNDING = 1e-9  # Of a coordinate's extent. What changes less along an axis is constant along it.


@dataclass(frozen=True)
class Grid:
    """A field's axes, and its coordinates on them."""

    axes: tuple[str, ...]
    coordinates: dict[str, xr.Variable]  # Those that say where a component lies, and no mere counts along an axis.
    columns: dict[str, int]  # Each one's place along the dataset's `dimension`. Empty if the field has no positions.
    attrs: Mapping[str, str] = field(default_factory=dict)  # The field's own, such as its units.


def grid_at(positions: np.ndarray, names: Sequence[str], spherical: bool) -> Grid:
    """From positions (*shape, dimensions), which are NaN if it has none, and the names of the dimensions."""
    if positions.ndim > 1 and np.isfinite(positions).all():
        grid = _placed(positions, names)
        for name, attrs in zip(names, ANGLES.values() if spherical else (), strict=False):
            grid.coordinates[name].attrs.update(attrs)
        return grid
    shape = positions.shape[:-1]
    axes = tuple(plain_names(len(shape))[::-1])
    return Grid(axes, {axis: xr.Variable(axis, np.arange(n)) for axis, n in zip(axes, shape, strict=True)}, {})


def described_grid(description: Mapping[str, Any], positions: np.ndarray, unused: Callable[[str], str] = str) -> Grid:
    """That of the data which a field's members came from. See `Gridded.description`."""
    axes, coordinates = tuple(map(unused, description["axes"])), {}
    for name, own in description["coordinates"].items():
        along = list(map(unused, own["axes"]))
        if "values" in own:
            values = own["values"]
        else:
            whole = xr.Variable(axes, positions[..., own["column"]])
            values = whole.isel({axis: 0 for axis in axes if axis not in along}).transpose(*along).values
        coordinates[unused(name)] = xr.Variable(along, np.array(values, own["dtype"]), own["attrs"])
    return Grid(axes, coordinates, {}, description["attrs"])


def on_grid(values: np.ndarray, name: str, grid: Grid, description: Mapping[str, Any], **leading: Any) -> xr.DataArray:
    """Members (runs, members, ..., *shape), with the coordinates of their `leading` axes or of their time."""
    if len(labels := description.get("labels") or ()) == values.shape[1]:
        leading["member"] = labels
    axes = ("run", "member", *(["group"] if "group" in leading else []), *grid.axes)
    return xr.DataArray(values, leading | grid.coordinates, axes, name, grid.attrs)


@dataclass(frozen=True, eq=False)
class Field:
    """A state or an estimated parameter that is an array."""

    dataset: xr.Dataset
    name: str
    tag: str  # For its figure and its part of results.nc.
    first: int  # Where its first component lies along `variable`.
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_state(self) -> bool:
        return self.first < self.dataset.sizes["state"]

    @property
    def groups(self) -> int:
        """How many have one of their own, or 0."""
        return self.dataset.sizes["group"] if "group" in self.dataset.dims and not self._shared else 0

    @property
    def _shared(self) -> bool:
        return bool(self.dataset.variables["is_shared"].values[self.first])

    @cached_property
    def columns(self) -> np.ndarray:
        """Where the components lie along `variable`: (groups or 1, size)."""
        groups, components = np.arange(self.groups or 1)[:, None], np.arange(self.size)
        if self.is_state:
            return self.first + groups * (self.dataset.sizes["state"] // len(groups)) + components
        return self.first + groups + components * len(groups)

    @property
    def _positions(self) -> np.ndarray:
        if "variable_position" not in self.dataset:
            return np.full((*self.shape, 1), math.nan)
        return self.dataset.variables["variable_position"].values[self.columns[0]].reshape(*self.shape, -1)

    @cached_property
    def grid(self) -> Grid:
        """In the model's own dimensions."""
        names = self.dataset["dimension"].to_numpy().tolist() if "dimension" in self.dataset.coords else []
        return grid_at(self._positions, list(map(self._unused, names)), "sphere" in self.dataset.attrs)

    @cached_property
    def given_grid(self) -> Grid:
        """As the data had it, if its prior came with coordinates."""
        description = descriptions_in(self.dataset).get(self.name)
        return self.grid if description is None else described_grid(description, self._positions, self._unused)

    def attrs_of(self, quantity: str) -> dict[str, str]:
        units = self.given_grid.attrs.get("units") if re.search(IN_ITS_UNITS, quantity) else None
        return {"long_name": f"{quantity.replace('_', ' ')} of {self.name}"} | ({"units": units} if units else {})

    def _unused(self, name: str) -> str:
        """A user may have called an axis `row` or `time`. A slash would make a path of it in the file."""
        name = name.replace("/", "_")
        return f"{name}_" if name in self.dataset.variables or name in self.dataset.dims else name

    def quantities(self) -> Iterator[tuple[str, xr.Variable, int]]:
        """The dataset's arrays that hold it, each with the place along `variable` at which its last axis begins."""
        starts = {"variable": 0} | ({"state": 0} if self.is_state else {"parameter": self.dataset.sizes["state"]})
        for name, array in self.dataset.data_vars.variables.items():
            if array.dims and array.dims[-1] in starts:
                yield str(name), array, starts[str(array.dims[-1])]

    def coordinates(self) -> xr.Dataset:
        """Of all its quantities. An axis without a coordinate gets its indices."""
        sizes = {axis: array.sizes[axis] for _, array, _ in self.quantities() for axis in array.dims[:-1]}
        sizes |= {"group": self.groups} if self.groups else {}
        others = {name: own for name, own in self.dataset.coords.variables.items() if set(own.dims) <= set(sizes)}
        counts = {
            axis: np.arange(n) for axis, n in [*sizes.items(), *zip(self.given_grid.axes, self.shape, strict=True)]
        }
        coordinates = xr.Dataset(coords={**counts, **others, **self.given_grid.coordinates})
        return conforming(coordinates, f"Estimates of {self.name}")

    def shaped(self) -> xr.Dataset:
        """Without groups, its arrays are views of the dataset's."""
        axes, shape = (("group",), (self.groups,)) if self.groups else ((), ())
        arrays = {}
        for name, array, start in self.quantities():
            chosen = self.columns - start if self.groups else slice(self.first - start, self.first - start + self.size)
            values = array.values[..., chosen].reshape(*array.shape[:-1], *shape, *self.shape)
            arrays[name] = (*array.dims[:-1], *axes, *self.given_grid.axes), values, self.attrs_of(name)
        return self.coordinates().assign(arrays)


def fields_in(dataset: xr.Dataset) -> list[Field]:
    listed = json.loads(dataset.attrs.get("fields", "{}"))
    found = {name: (own["first"], tuple(own["shape"])) for name, own in listed.items()}
    return [Field(dataset, name, tag, *found[name]) for name, tag in zip(found, plain_tags(found), strict=True)]


def plain_tags(names: Iterable[str]) -> list[str]:
    return tags([re.sub(r"\W", "_", name) for name in names])


def descriptions_in(dataset: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Of the variables whose members came from xarray or from files."""
    return json.loads(dataset.attrs.get("grids", "{}"))


def _every_variable(dataset: xr.Dataset) -> dict[str, Field]:
    """The scalars too, as fields without axes."""
    found, taken = {own.name: own for own in fields_in(dataset)}, np.zeros(dataset.sizes["variable"], bool)
    for own in found.values():
        taken[own.columns] = True
    for first in np.flatnonzero(~taken).tolist():
        if not taken[first]:
            own, name = Field(dataset, "", "", first, ()), str(dataset.variables["variable"].values[first])
            name = name.removesuffix(f"[{dataset['group'].values[0]}]") if own.groups else name
            found[name], taken[own.columns] = Field(dataset, name, "", first, ()), True
    return found


def variable_names(dataset: xr.Dataset) -> list[str]:
    """Of the states and the estimated parameters."""
    return list(_every_variable(dataset))


def members_in(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """One of those at the last time: (run, member, ...). Without groups it is a view of the dataset's array."""
    require_choice("state or estimated parameter", name, variables := _every_variable(dataset))
    if (kept := dataset.sizes["sample"]) < (count := dataset.attrs.get("members", 0)):
        raise InputError(
            f"The result had room for only {kept:,} of the {count:,} members, as posterior_samples. Use fewer runs, or "
            "take them all from an Assimilator, which can load the run's checkpoint."
        )
    own, samples = variables[name], dataset.variables["posterior_samples"].values
    values = samples[..., own.columns if own.groups else slice(own.first, own.first + own.size)]
    leading = {"run": dataset["run"].values} | ({"group": dataset["group"].values} if own.groups else {})
    leading |= {"time": dataset["time"].values[-1]} if dataset.sizes["time"] and "group" not in dataset.coords else {}
    values = values.reshape(*values.shape[:-1], *own.shape)
    return on_grid(values, name, own.given_grid, descriptions_in(dataset).get(name, {}), **leading)


def field_named(dataset: xr.Dataset, name: str) -> Field:
    fields = {field.name: field for field in fields_in(dataset)}
    if name not in fields and (not fields or (dataset["variable"].to_numpy() == name).any()):
        raise InputError(
            f"'{name}' is no array among the states and estimated parameters. Take a single variable with "
            "to_xarray().sel(variable=...)."
        )
    require_choice("field", name, fields)
    return fields[name]


def _placed(positions: np.ndarray, names: Sequence[str]) -> Grid:
    """From positions (*shape, dimensions). A coordinate that alone tells an axis's places apart gives it its name."""
    tables = dict(zip(names, np.moveaxis(positions, -1, 0), strict=True))
    along = {name: _varying_axes(table) for name, table in tables.items()}
    for name, table in tables.items():
        tables[name] = table[tuple(slice(None) if axis in along[name] else 0 for axis in range(table.ndim))]
    axes = []
    for axis, length in enumerate(positions.shape[:-1]):
        own = [name for name in names if along[name] == [axis]]
        if len(own) == 1 and len(np.unique(tables[own[0]])) == length:
            axes.append(own[0])
        else:
            axes.append("point" if positions.ndim == 2 else f"axis_{axis}")
    coordinates = {name: xr.Variable([axes[axis] for axis in along[name]], tables[name]) for name in names}
    return Grid(tuple(axes), coordinates, {name: column for column, name in enumerate(names)})


def _varying_axes(table: np.ndarray) -> list[int]:
    return [axis for axis in range(table.ndim) if np.ptp(table, axis).max() > ROUNDING * np.ptp(table)]
