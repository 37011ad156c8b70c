"""Where a model's variables lie in space, and how distances between them are measured."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError, as_numbers, require_choice, require_number
from torchda.models.layout import Layout, Variable

TURN, POLE = 360.0, 90.0
BEYOND_POLE = POLE * (1 + 1e-6)  # A latitude in single precision may pass the pole by less.
SPHERICAL_NAMES = {"lon": "lon", "long": "lon", "longitude": "lon", "lat": "lat", "latitude": "lat"}
SPACING_SAMPLES = 16
FEWEST_IN_A_FIELD = 8  # A shorter vector may have the shape of a field by chance.
FROM_SURFACE = ("depth", "z", "height", "alt")  # How the names of such axes begin.
HORIZONTAL, VERTICAL = "horizontal", "vertical"  # On a sphere: longitude with latitude, and all other dimensions.

# One for all directions, one for each dimension, or by their names. None is no limit in that direction.
Lengths = float | Sequence[float | None] | Mapping[str, float | None] | Sequence[tuple[str, float | None]]


@dataclass(frozen=True)
class Geometry:
    """A flat space, or a sphere on which the dimensions are longitude and latitude in degrees, then any heights."""

    periods: tuple[float | None, ...]  # For each dimension.
    radius: float | None = None
    names: tuple[str, ...] | None = None

    def labels(self, indexed: bool) -> list[str]:
        """Its names, or usual ones. Positions that are `indexed` count as in an image, so the last axis is x."""
        if self.names is not None:
            return list(self.names)
        names = plain_names(len(self.periods))
        if self.radius is not None:
            return ["lon", "lat", *names[2:]]
        return names[::-1] if indexed else names

    def wrapped(self, positions: np.ndarray) -> np.ndarray:
        """Positions (..., dimensions), each coordinate within its first period."""
        positions = positions.copy()
        for axis, period in enumerate(self.periods):
            if period is not None:  # Twice, because a tiny negative coordinate first wraps to the period itself.
                positions[..., axis] = positions[..., axis] % period % period
        return positions

    def cartesian(self, positions: Tensor) -> Tensor:
        """Points (..., dimensions + 1) in the space around a sphere. Flat positions stay as they are."""
        if self.radius is None:
            return positions
        lon, lat = positions[..., :2].deg2rad().unbind(-1)
        surface = self.radius * torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1)
        return torch.cat([surface, positions[..., 2:]], -1)

    def searchable(self, positions: np.ndarray) -> np.ndarray:
        """Positions (count, dimensions) as a `tree` takes them."""
        return self.wrapped(positions) if self.radius is None else self.cartesian(torch.from_numpy(positions)).numpy()

    def tree(self, positions: np.ndarray) -> Any:
        """A `KDTree` of them that wraps around, and on a sphere measures chords."""
        from scipy.spatial import KDTree

        wraps = self.radius is None and any(self.periods)
        # A box of size zero leaves that dimension open.
        return KDTree(self.searchable(positions), boxsize=[period or 0.0 for period in self.periods] if wraps else None)

    def arcs(self, offsets: Tensor) -> Tensor:
        """On a sphere, the distances between points whose `cartesian` coordinates differ by `offsets`."""
        assert self.radius is not None
        along = 2 * self.radius * (offsets[..., :3].norm(dim=-1) / (2 * self.radius)).clamp_max(1).asin()
        return along.hypot(offsets[..., 3:].norm(dim=-1)) if offsets.shape[-1] > 3 else along

    def distances(self, positions: Tensor, others: Tensor) -> Tensor:
        """Between positions (..., dimensions), the shorter way round a ring and along the surface of a sphere."""
        offsets = self.cartesian(positions) - self.cartesian(others)
        if self.radius is not None:
            return self.arcs(offsets)
        for axis, period in enumerate(self.periods):
            if period is not None:
                offsets[..., axis] = (offsets[..., axis] + period / 2) % period - period / 2
        return offsets.norm(dim=-1)

    def between(self, positions: Tensor, others: Tensor) -> Tensor:
        """The `distances` (count, others) of all pairs, by a matrix product. Their squares are right to rounding."""
        if not len(others) or (self.radius is None and any(self.periods)):
            return self.distances(positions.unsqueeze(1), others)
        first, second = self.cartesian(positions), self.cartesian(others)
        first, second = first - second[:1], second - second[:1]
        if self.radius is None:
            return torch.cdist(first, second)
        halves = torch.cdist(first[:, :3], second[:, :3]).div_(2 * self.radius).clamp_max_(1)
        along = halves.asin_().mul_(2 * self.radius)
        return along.hypot(torch.cdist(first[:, 3:], second[:, 3:])) if first.shape[1] > 3 else along

    def lengths(self, label: str, given: Lengths) -> tuple[float, ...]:
        """One for each dimension, with infinity for no limit."""
        given, count, spherical = fixed_lengths(label, given), len(self.periods), self.radius is not None
        if isinstance(given, Real):
            return (float(given),) * count
        if isinstance(given[0], tuple):
            given = self._by_dimension(label, dict(given))
        elif spherical and len(given) == count - 1:
            given = (given[0], *given)
        if len(given) != count:
            raise InputError(f"{label} has {len(given)} lengths, and the positions have {count} dimension(s).")
        if spherical and (given[0] != given[1] or given[0] is None):
            raise InputError(f"On a sphere, {label} needs one length for longitude and latitude, which is along it.")
        return tuple(math.inf if length is None else float(length) for length in given)

    def _by_dimension(self, label: str, given: Mapping[str, Any]) -> tuple[Any, ...]:
        names = [[plain_name(name)] for name in self.names or ()] or [[] for _ in self.periods]
        for axis, own in enumerate(names if self.radius is not None else ()):
            own.append(HORIZONTAL if axis < 2 else VERTICAL)
        if not all(names):
            raise InputError(f"{label} names directions, and the positions name none. Give a list, in their order.")
        given = {plain_name(name): length for name, length in given.items()}
        for name in given:
            require_choice(f"direction in {label}:", name, list(dict.fromkeys(n for own in names for n in own)))
        for own in names:
            if not given.keys() & own:
                raise InputError(f"{label} lacks a length for {' or '.join(own)}. None (null) sets no limit.")
        return tuple(next(given[name] for name in own if name in given) for own in names)

    def chords(self, positions: Tensor, others: Tensor) -> Tensor:
        """Offsets (..., components) whose length goes straight through a ring or a sphere."""
        offsets = self.cartesian(positions) - self.cartesian(others)
        for axis, period in enumerate(self.periods if self.radius is None else ()):
            if period is not None:
                offsets[..., axis] = torch.sin(math.pi * offsets[..., axis] / period) * period / math.pi
        return offsets


def fixed_lengths(label: str, given: Any) -> Any:
    """`Lengths`, checked and fit to be hashed: a number, a tuple of them, or one of names with their numbers."""
    given = given.tolist() if isinstance(given, np.ndarray | Tensor) else given
    if isinstance(given, Sequence) and given and all(isinstance(own, tuple) and len(own) == 2 for own in given):
        given = dict(given)
    if isinstance(given, str) or not isinstance(given, Mapping | Sequence):
        require_number(label, given, 0, above=True)
        return given
    limits = [own for own in (given.values() if isinstance(given, Mapping) else given) if own is not None]
    for length in limits or [None]:
        require_number(label, length, 0, above=True)
    return tuple(sorted((str(name), own) for name, own in given.items()) if isinstance(given, Mapping) else given)


def plain_names(count: int) -> list[str]:
    return ["xyz"[number] if number < 3 else f"x{number}" for number in range(count)]


def plain_name(name: str) -> str:
    """The same for `Longitude` and `lon`."""
    return SPHERICAL_NAMES.get(name.lower(), name.lower())


def space_of(layout: Layout, positions: Mapping[str, Any], period: Any, radius: Any) -> tuple[Tensor, Geometry]:
    """The positions (variables, dimensions), with NaN for what has no place, and their geometry."""
    if not isinstance(positions, Mapping):
        raise InputError(f"positions is a dictionary by the name of a state or a parameter, not {positions!r}.")
    nowhere = {layout.variable("positions", name).name for name, own in positions.items() if own is None}
    positions = {name: own for name, own in positions.items() if own is not None}
    names = _axis_names(positions, spherical=radius is not None)
    given = _on_all_axes(layout, positions, names)
    placed = {name: own for name, own in (given or _indices(layout)).items() if name not in nowhere}
    table = _table(layout, placed)
    _place_alike(layout, table, list(placed), nowhere)
    if names is not None and len(names) != table.shape[1]:
        raise InputError(f"All positions need the same dimensions, and the named axes are only {', '.join(names)}.")
    if radius is None:
        return table, Geometry(_periods(period, table.shape[1]), None, names)
    require_number("sphere, which is the radius,", radius, 0, above=True)
    if period is not None:
        raise InputError("On a sphere the longitude wraps around by itself. Leave period out.")
    if not given or table.shape[1] < 2:
        raise InputError("A model on a sphere needs positions: a longitude and a latitude in degrees for each place.")
    if (beyond := table[:, 1].abs() > BEYOND_POLE).any():
        place = int(beyond.nonzero()[0])
        raise InputError(
            f"'{layout.names[place]}' has the latitude {float(table[place, 1]):g}, beyond a pole. Positions on a "
            "sphere are (longitude, latitude) in degrees."
        )
    heights = table.shape[1] - 2
    return table, Geometry(
        (TURN, None, *[None] * heights), float(radius), names or (None if heights else ("lon", "lat"))
    )


def grid_spacing(positions: Tensor, geometry: Geometry) -> float | None:
    """The typical distance between neighbours among positions (variables, dimensions), if there are any."""
    points = geometry.cartesian(positions[~positions.isnan().any(1)])
    if not len(points):
        return None
    if geometry.radius is None:
        sample, least = points[:: math.ceil(len(points) / SPACING_SAMPLES)], 0.0
    else:  # A stride could keep to one latitude, and the nodes at a pole differ by rounding.
        chosen = np.random.default_rng(0).integers(len(points), size=SPACING_SAMPLES)
        sample, least = points[torch.from_numpy(chosen)], 1e-7 * geometry.radius
    distances = ((point - points).norm(dim=-1) for point in sample)
    spacing = float(torch.stack([own.where(own > least, math.inf).min() for own in distances]).median())
    return spacing if math.isfinite(spacing) else None


def _axis_names(positions: Mapping[str, Any], spherical: bool) -> tuple[str, ...] | None:
    """In the order of the first grid that names the most axes; on a sphere, longitude and latitude come first."""
    names = max((tuple(map(str, own)) for own in positions.values() if isinstance(own, Mapping)), key=len, default=None)
    if names is None or not spherical:
        return names
    angles = [name for angle in ("lon", "lat") for name in names if plain_name(name) == angle]
    if list(map(plain_name, angles)) != ["lon", "lat"]:
        raise InputError(f"On a sphere, a grid needs axes named lon and lat, and these are {', '.join(names)}.")
    return (*angles, *(name for name in names if name not in angles))


def _on_all_axes(layout: Layout, positions: Mapping[str, Any], names: Sequence[str] | None) -> dict[str, Tensor]:
    """A grid that lacks an axis lies at the one number that it gives for it, or else at the others' surface."""
    found, levels = dict[str, Tensor](), dict[str, dict[str, Any]]()
    for name, own in positions.items():
        variable, kept = layout.variable("positions", name), names
        if isinstance(own, Mapping) and names and set(map(str, own)) <= set(names):
            levels[name] = {str(axis): level for axis, level in own.items() if isinstance(level, Real)}
            own = {axis: along for axis, along in own.items() if str(axis) not in levels[name]}
            kept = [axis for axis in names if axis in map(str, own)]
            levels[name] = {axis: levels[name].get(axis) for axis in names if axis not in kept}
        found[name] = _coordinates(variable, own, kept)
    axes = {name: [axis for axis in names or () if axis not in lacking] for name, lacking in levels.items()}
    columns = {name: dict(zip(own, found[name].unbind(-1), strict=True)) for name, own in axes.items()}
    for name, lacking in levels.items():
        own = dict(columns[name])
        for axis, level in lacking.items():
            if level is None:
                level = _surface(name, axis, [other[axis].flatten() for other in columns.values() if axis in other])
            require_number(f"'{axis}' in the positions of '{name}'", level)
            own[axis] = torch.full_like(found[name][..., 0], level)
        found[name] = torch.stack([own[axis] for axis in names or ()], -1)
    return found


def _surface(name: str, axis: str, others: Sequence[Tensor]) -> float:
    """A depth or a height counts from the surface. Of other levels, such as pressures, the first is taken for it."""
    if not others or plain_name(axis) in ("lon", "lat"):
        raise InputError(f"positions of '{name}' lack the axis {axis}. Give its coordinates, or one number.")
    levels = torch.cat(list(others))
    return float(levels[levels.abs().argmin() if axis.lower().startswith(FROM_SURFACE) else 0])


def _coordinates(variable: Variable, given: Any, names: Sequence[str] | None) -> Tensor:
    label = f"positions of '{variable.name}'"
    if not isinstance(given, Mapping):
        return as_numbers(label, given)
    assert names is not None
    whole = variable.shape and all(getattr(own, "ndim", 0) == len(variable.shape) for own in given.values())
    if whole and max(len(variable.shape), len(given)) > 1:  # Each has all the field's axes, as on a curvilinear grid.
        return _broadcast(label, given, names, variable.shape)
    if len(given) != len(variable.shape) or not given:
        raise InputError(f"{label} name {len(given)} axes, and its shape is {variable.shape}. Name each, in order.")
    if set(map(str, given)) != set(names):
        raise InputError(f"{label} name the axes {', '.join(map(str, given))}. All grids need {', '.join(names)}.")
    axes = [
        _axis(f"Axis '{name}' in the {label}", own, length)
        for (name, own), length in zip(given.items(), variable.shape, strict=True)
    ]
    grids = dict(zip(map(str, given), torch.meshgrid(*axes, indexing="ij"), strict=True))
    return torch.stack([grids[name] for name in names], -1)


def _broadcast(label: str, given: Mapping[str, Any], names: Sequence[str], shape: tuple[int, ...]) -> Tensor:
    if set(map(str, given)) != set(names):
        raise InputError(f"{label} name the axes {', '.join(map(str, given))}. All grids need {', '.join(names)}.")
    try:
        return torch.stack([as_numbers(label, np.array(given[name])).expand(shape) for name in names], -1)
    except RuntimeError:
        raise InputError(f"{label} need the shape {shape}, or a length of 1 along some of its axes.") from None


def _axis(label: str, given: Any, length: int) -> Tensor:
    if isinstance(given, Mapping):
        if "step" not in given or not given.keys() <= {"start", "step"}:
            raise InputError(f"{label} takes its coordinates, or a start and a step, not {given!r}.")
        for key, value in given.items():
            require_number(f"{label}: its {key}", value)
        given = given.get("start", 0.0) + given["step"] * np.arange(length)
    # A reversed array has negative strides, and one from xarray is no sequence.
    axis = as_numbers(
        label, np.array(given) if hasattr(given, "__array__") and not isinstance(given, Tensor) else given
    )
    if axis.shape != (length,):
        raise InputError(f"{label} needs {length} coordinates, not {axis.numel()}. Name the axes in the array's order.")
    if len(axis.unique()) < length:
        raise InputError(f"{label} repeats a coordinate.")
    return axis


def _table(layout: Layout, given: Mapping[str, Tensor]) -> Tensor:
    dimensions = max((_dimensions(layout.variables[name], own) for name, own in given.items()), default=1)
    table = torch.full((layout.size, dimensions), math.nan, dtype=torch.float64, device="cpu")
    for name, value in given.items():
        variable = layout.variables[name]
        if value.numel() != variable.size * dimensions:
            raise InputError(f"positions of '{name}' need the shape ({variable.size}, {dimensions}).")
        table[variable.place] = value.reshape(variable.size, dimensions)
    return table


def _place_alike(layout: Layout, table: Tensor, placed: Sequence[str], nowhere: Collection[str]) -> None:
    """Gives an array without positions those of the fields of its shape, if they agree."""
    for variable in layout.variables.values():
        is_field = variable.size >= (2 if variable.place.start < layout.state_size else FEWEST_IN_A_FIELD)
        alike = [table[own.place] for own in map(layout.variables.__getitem__, placed) if own.shape == variable.shape]
        free = variable.name not in placed and variable.name not in nowhere
        if is_field and free and alike and all(torch.equal(alike[0], own) for own in alike):
            table[variable.place] = alike[0]


def _periods(period: Any, dimensions: int) -> tuple[float | None, ...]:
    periods = list(period) if isinstance(period, list | tuple | np.ndarray) else [period] * dimensions
    if len(periods) != dimensions:
        raise InputError(
            f"period has {len(periods)} entries, and the positions have {dimensions} dimension(s). Give one for each, "
            "with None (null in YAML) where an axis does not wrap around."
        )
    for length in periods:
        if length is not None:
            require_number("period", length, 0, above=True)
    return tuple(None if length is None else float(length) for length in periods)


def _indices(layout: Layout) -> dict[str, Tensor]:
    """For the states with the most axes. Where a vector would lie beside a grid cannot be told."""
    axes = max(len(state.shape) for state in layout.states)
    grids = {state.name: np.indices(state.shape) for state in layout.states if 0 < len(state.shape) == axes}
    return {name: torch.from_numpy(grid).movedim(0, -1).double() for name, grid in grids.items()}


def _dimensions(variable: Variable, positions: Tensor) -> int:
    return positions.shape[-1] if positions.ndim > 1 and positions.shape != variable.shape else 1
