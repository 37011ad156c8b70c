"""Lays a field's components out as the cells of a line or of a map."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from torchda.io.fields import Field
from torchda.models.geometry import plain_name

MOST_CELLS, MOST_CURVED_CELLS, PIXELS = 512, 160, 240  # Along one axis.
NEIGHBOURS, REACH = 12, 0.75  # A scattered point colours what lies within this share of the way to that neighbour.
WOUND = 1.25  # Periods.
SLAB = 0.2  # The share of a cloud in three dimensions that makes a slice.
ACROSS = {"x": 0, "lon": 0, "y": 1, "lat": 1}  # These come first on a map. Of other names, the later ones do.


@dataclass
class Canvas:
    names: list[str]  # Of one coordinate, or of the horizontal and the vertical one.
    edges: list[np.ndarray]  # Of the cells, in each of those. On a curved grid they are tables of corners.
    components: np.ndarray  # The one that each cell shows, or -1: (cells,) or (vertical, horizontal).
    notes: list[str] = field(default_factory=list)  # What was left out.
    slices: dict[str, tuple[float, float]] = field(default_factory=dict)  # The range shown of other coordinates.


def canvas_of(field: Field) -> Canvas:
    grid = field.grid
    coordinates = {name: _gathered(own, period_of(field, name)) for name, own in grid.coordinates.items()}
    places = xr.DataArray(np.arange(field.size).reshape(field.shape), dims=grid.axes).assign_coords(coordinates)
    names = [name for name, own in reversed(grid.coordinates.items()) if own.size > 1]
    names.sort(key=lambda name: ACROSS.get(plain_name(name), len(ACROSS)))
    if not names:  # All its components lie in one place.
        return _straight(xr.DataArray(np.arange(field.size), {"component": np.arange(field.size)}), ["component"])
    shown, notes, slices = names[:2], [], {}
    spanned = {axis for name in shown for axis in grid.coordinates[name].dims}
    for axis in [axis for axis in grid.axes if axis not in spanned]:
        levels, middle = places[axis].to_numpy(), places.sizes[axis] // 2
        if len(levels) > 1:
            notes.append(f"at {axis} = {levels[middle]:g}")
            slices[axis] = tuple(sorted(edges_around(levels)[middle : middle + 2]))
        places = places.isel({axis: middle})
    if set(shown) == set(places.dims):
        canvas = _straight(places, shown)
    elif len(shown) == 1:
        canvas = _line(places, shown[0])
    elif places.ndim == 2:
        canvas = _curved(places, shown, periods := [period_of(field, name) for name in shown])
        # A grid that winds round a pole, as an ocean's tripolar one does, cannot be unrolled.
        if any(period and np.ptp(own) > WOUND * period for own, period in zip(canvas.edges, periods, strict=True)):
            canvas = _scattered(places, shown, [])
    else:
        canvas = _scattered(places, shown, names[2:])
    canvas.notes, canvas.slices = notes + canvas.notes, slices | canvas.slices
    return canvas


def period_of(field: Field, name: str) -> float | None:
    columns = field.grid.columns
    return json.loads(field.dataset.attrs["periods"])[columns[name]] if name in columns else None


def edges_around(centres: np.ndarray, axis: int = 0) -> np.ndarray:
    """Halfway between neighbours, and as far beyond the ends."""
    centres = np.moveaxis(centres, axis, 0).astype(float)
    if len(centres) == 1:
        return np.moveaxis(np.concatenate([centres - 0.5, centres + 0.5]), 0, axis)
    inner = (centres[1:] + centres[:-1]) / 2
    return np.moveaxis(np.concatenate([2 * centres[:1] - inner[:1], inner, 2 * centres[-1:] - inner[-1:]]), 0, axis)


def _gathered(coordinate: xr.Variable, period: float | None) -> xr.Variable:
    """A region across the seam, such as from 170° to −170°, is moved into one piece."""
    if period is None or len(levels := np.unique(coordinate)) < 2:
        return coordinate
    widest, outside = np.diff(levels).argmax(), period - (levels[-1] - levels[0])
    if outside < 0 or levels[widest + 1] - levels[widest] < max(2 * outside, period / 4):
        return coordinate
    return xr.Variable(coordinate.dims, coordinate.values + period * (coordinate.values <= levels[widest]))


def _thinned(places: xr.DataArray, most: int) -> tuple[xr.DataArray, list[str]]:
    strides = {axis: math.ceil(size / most) for axis, size in places.sizes.items()}
    kept = places.isel({axis: slice(None, None, stride) for axis, stride in strides.items()})
    return kept, [f"{kept.size:,} of {places.size:,} points"] if kept.size < places.size else []


def _straight(places: xr.DataArray, names: list[str]) -> Canvas:
    places, notes = _thinned(places.sortby(names).transpose(*names[::-1]), MOST_CELLS)
    return Canvas(names, [edges_around(places[name].to_numpy()) for name in names], places.to_numpy(), notes)


def _line(places: xr.DataArray, name: str) -> Canvas:
    """A line that is folded into several axes, or on which components share places."""
    positions, first = np.unique(_spread(places, name), return_index=True)
    canvas = _straight(xr.DataArray(places.to_numpy().ravel()[first], {name: positions}), [name])
    if len(first) < places.size:
        canvas.notes.insert(0, "the first component in each place")
    return canvas


def _curved(places: xr.DataArray, names: list[str], periods: list[float | None]) -> Canvas:
    places, notes = _thinned(places, MOST_CURVED_CELLS)
    corners = []
    for name, period in zip(names, periods, strict=True):
        table = _spread(places, name)
        for axis in (0, 1):  # A cell across the seam would otherwise be drawn over the whole map.
            table = edges_around(table if period is None else np.unwrap(table, period=period, axis=axis), axis)
        corners.append(table)
    return Canvas(names, corners, places.to_numpy(), notes)


def _scattered(places: xr.DataArray, names: list[str], others: list[str]) -> Canvas:
    """Each pixel shows the nearest point, if that is near. Triangles would also fill bays and holes."""
    chosen, slices = np.arange(places.size), dict[str, Any]()
    for name in others:
        levels = _spread(places, name).ravel()[chosen]
        distances = abs(levels - np.quantile(levels, 0.5, method="nearest"))
        layered = len(np.unique(levels)) ** 2 <= len(levels)
        near = distances <= (0 if layered else np.quantile(distances, SLAB, method="higher"))
        chosen, slices[name] = chosen[near], (levels[near].min(), levels[near].max())
    notes = [f"at {name} = {low:.3g}" + (f" to {high:.3g}" * bool(high > low)) for name, (low, high) in slices.items()]
    points = np.stack([_spread(places, name).ravel()[chosen] for name in names], -1)
    low, extent = points.min(0), np.where(np.ptp(points, 0) > 0, np.ptp(points, 0), 1.0)
    scale = extent.max() if has_one_unit(*extent) else extent
    edges = [np.linspace(-0.03, 1.03, PIXELS + 1) * width + start for start, width in zip(low, extent, strict=True)]
    pixels = np.stack(np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges)), -1)
    distinct, first = np.unique(points / scale, axis=0, return_index=True)
    tree = KDTree(distinct)
    distances, nearest = tree.query(pixels / scale)
    used, which = np.unique(nearest, return_inverse=True)
    reach = REACH * tree.query(distinct[used], [min(NEIGHBOURS + 1, len(distinct))])[0][:, 0]
    near = distances <= np.maximum(reach, 1 / PIXELS)[which.reshape(nearest.shape)]
    return Canvas(names, edges, np.where(near, places.to_numpy().ravel()[chosen[first[nearest]]], -1), notes, slices)


def has_one_unit(width: float, height: float) -> bool:
    """Whether a map can be drawn to scale. A section of 1,000 km by 100 m cannot."""
    return 1 / 8 <= height / width <= 8


def _spread(places: xr.DataArray, name: str) -> np.ndarray:
    """A coordinate at each of the places."""
    return places[name].variable.set_dims(places.sizes).transpose(*places.dims).to_numpy()
