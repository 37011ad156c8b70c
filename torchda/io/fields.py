"""Gives the arrays among a dataset's variables their shapes and coordinates back."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from torchda.errors import InputError, require_choice
from torchda.io.text import tags
from torchda.models.geometry import plain_names

ROUNDING = 1e-9  # Of a coordinate's extent. What changes less along an axis is constant along it.


@dataclass(frozen=True)
class Grid:
    """A field's axes, and its coordinates on them."""

    axes: tuple[str, ...]
    coordinates: dict[str, xr.Variable]  # Those that say where a component lies, and no mere counts along an axis.
    columns: dict[str, int]  # Each one's place along the dataset's `dimension`. Empty if the field has no positions.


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

    @cached_property
    def grid(self) -> Grid:
        if "variable_position" in self.dataset:
            positions = self.dataset.variables["variable_position"].values[self.columns[0]]
            if np.isfinite(positions).all():
                names = [self._unused(name) for name in self.dataset["dimension"].to_numpy().tolist()]
                return _placed(positions.reshape(*self.shape, -1), names)
        axes = tuple(plain_names(len(self.shape))[::-1])
        return Grid(axes, {axis: xr.Variable(axis, np.arange(n)) for axis, n in zip(axes, self.shape, strict=True)}, {})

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
        counts = {axis: np.arange(n) for axis, n in [*sizes.items(), *zip(self.grid.axes, self.shape, strict=True)]}
        return xr.Dataset(coords={**counts, **others, **self.grid.coordinates})

    def shaped(self) -> xr.Dataset:
        """Without groups, its arrays are views of the dataset's."""
        axes, shape = (("group",), (self.groups,)) if self.groups else ((), ())
        arrays = {}
        for name, array, start in self.quantities():
            chosen = self.columns - start if self.groups else slice(self.first - start, self.first - start + self.size)
            values = array.values[..., chosen].reshape(*array.shape[:-1], *shape, *self.shape)
            arrays[name] = (*array.dims[:-1], *axes, *self.grid.axes), values
        return self.coordinates().assign(arrays)


def fields_in(dataset: xr.Dataset) -> list[Field]:
    listed = json.loads(dataset.attrs.get("fields", "{}"))
    found = {name: (own["first"], tuple(own["shape"])) for name, own in listed.items()}
    plain = tags([re.sub(r"\W", "_", name) for name in found])
    return [Field(dataset, name, tag, *found[name]) for name, tag in zip(found, plain, strict=True)]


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
