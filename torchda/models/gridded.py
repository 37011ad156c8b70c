"""Reads members from xarray objects and NetCDF files, and tells from CF's attributes and usual names where they lie."""

import glob
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchda.errors import InputError, described, require_choice

EARTH = 6371.0  # In kilometres.
UNWRITTEN = 9.969e36  # NetCDF's own fill value begins so. It needs no attribute.
PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
MOST_LISTED = 2**14
ANGLES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
KEPT_ATTRIBUTES = ("standard_name", "long_name", "units", "positive", "axis")
# For each kind of coordinate: its standard names, and the patterns of its units and of its usual names.
KINDS = {
    "lon": ("longitude", r"degrees?_?e(ast)?", r"(.*_|[xtu])?lon(g|gitude)?s?(_.*)?|glam[tuvf]|geolon.*"),
    "lat": ("latitude", r"degrees?_?n(orth)?", r"(.*_|[xtu])?lat(itude)?s?(_.*)?|gphi[tuvf]|geolat.*"),
    "time": ("time|forecast_reference_time", r".* since .*", r"t|(.*_)?times?(_.*)?|xtime|date"),
    "member": (
        "realization",
        r"",
        r"(ens(emble)?_?)?(members?|mem)(_id)?|reali[sz]ations?|ens(emble)?|number|samples?",
    ),
    "level": (
        "depth|height|altitude|air_pressure|model_level_number",
        r"h?pa|[dm]bar|millibars?",
        r"depth.*|z(_?[tlw])?|p?lev(el)?s?|height|alt(itude)?|pres(sure)?(_level)?|st_ocean|nav_lev|s_rho",
    ),
}


@dataclass(frozen=True)
class Gridded:
    """What the data say of a field besides its numbers."""

    example: xr.DataArray  # The first member, with the coordinates that all share.
    positions: dict[str, np.ndarray]  # Each has the field's axes, and broadcasts to its shape.
    sphere: float | None
    labels: list[Any] | None = None  # Of the members.
    files: tuple[Path, ...] = ()  # If each member has its own.

    def description(self, positions: np.ndarray) -> dict[str, Any]:
        """As plain data. A large coordinate names its column among the model's positions (*shape, dimensions)."""
        coordinates = {}
        for name, own in self.example.coords.variables.items():
            entry = {"axes": list(map(str, own.dims)), "attrs": _kept(own.attrs), "dtype": own.dtype.str}
            if own.ndim <= 1 and own.size <= MOST_LISTED and own.dtype.kind in "iufU":
                coordinates[str(name)] = entry | {"values": own.values.tolist()}
            elif own.dtype.kind in "iuf":
                spread = own.set_dims(self.example.dims).values[..., None]
                same = ((positions == spread) | np.isnan(spread)).reshape(-1, positions.shape[-1]).all(0)
                coordinates |= {str(name): entry | {"column": int(same.argmax())}} if same.any() else {}
        for column, (kind, attrs) in enumerate(ANGLES.items() if self.sphere else ()):
            named = kind in self.example.coords or kind in _kinds(self.example).values()
            if not named and np.array_equal(positions[..., column], self.positions[kind]):  # Of a rotated pole.
                coordinates[kind] = {"axes": self.example.dims, "attrs": attrs, "dtype": "<f8", "column": column}
        return {
            "variable": None if self.example.name is None else str(self.example.name),
            "axes": list(map(str, self.example.dims)),
            "attrs": _kept(self.example.attrs),
            "coordinates": coordinates,
            "labels": self.labels,
            "files": list(map(str, self.files)),
        }


def _kept(attrs: Mapping[Any, Any]) -> dict[str, str]:
    return {key: str(attrs[key]) for key in KEPT_ATTRIBUTES if key in attrs}


def kind_of(name: Hashable, coordinate: xr.Variable | None) -> str | None:
    """One of `KINDS`. Attributes count before the name."""
    attrs = {} if coordinate is None else coordinate.attrs
    if coordinate is not None and (coordinate.dtype.kind == "M" or hasattr(_first(coordinate), "calendar")):
        return "time"
    standard, units = (str(attrs.get(key, "")).lower() for key in ("standard_name", "units"))
    if standard.startswith(("grid_l", "projection_")):
        return None
    for column, text in enumerate([standard, units]):
        for kind, patterns in KINDS.items():
            if text and re.fullmatch(patterns[column], text):
                return kind
    if "positive" in attrs or attrs.get("axis") in ("Z", "T"):
        return "time" if attrs.get("axis") == "T" else "level"
    return next((kind for kind, patterns in KINDS.items() if re.fullmatch(patterns[2], str(name).lower())), None)


def _first(coordinate: xr.Variable) -> Any:
    return coordinate.values.flat[0] if coordinate.dtype == object and coordinate.size else None


def _kinds(array: xr.DataArray) -> dict[Hashable, str | None]:
    return {name: kind_of(name, array.coords.variables.get(name)) for name in (*array.dims, *array.coords)}


def is_gridded(given: Any) -> bool:
    """Whether `read_members` takes it."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    return isinstance(first, str | os.PathLike | xr.DataArray | xr.Dataset)


def files_of(given: str | os.PathLike[str]) -> list[Path]:
    """Those that a path or a pattern names, with `m2.nc` before `m10.nc`."""
    path = Path(given).expanduser()
    if not (found := [str(path)] if path.is_file() else glob.glob(str(path), recursive=True)):  # noqa: PTH207
        raise InputError(f"No member file matches {given}.")
    numbered = sorted(
        found, key=lambda text: [int(own) if own.isdecimal() else own for own in re.split(r"(\d+)", text)]
    )
    return list(map(Path, numbered))


def read_members(given: Any, variable: str | None, dim: str | None) -> tuple[np.ndarray, Gridded]:
    """The members (count, *shape) with NaN for what is missing, from one source that has them all or one for each."""
    sources = list(given) if isinstance(given, list | tuple) else [given]
    sources = [each for own in sources for each in (files_of(own) if isinstance(own, str | os.PathLike) else [own])]
    if len(sources) == 1:
        array, mapping = field_in(sources[0], variable)
        axis = _member_axis(array, dim)
        labelled = axis in array.coords and _kinds(array)[axis] == "member" and array[axis].dtype.kind in "iufU"
        array, labels = array.transpose(axis, ...), array[axis].values.tolist() if labelled else None
        if not array.sizes[axis]:
            raise InputError(f"The axis '{axis}' holds no members.")
        example = _one_member(array.drop_vars([n for n in array.coords if axis in array[n].dims])[0], "The members")
        return array.to_numpy().reshape(len(array), *example.shape), Gridded(
            example, *space_in(example, mapping), labels
        )
    if dim is not None:
        raise InputError(f"dim='{dim}' is for one array or file that holds all members. Leave it out.")
    files = tuple(own.resolve() for own in sources if isinstance(own, Path))
    if len(set(files)) < len(files):
        raise InputError(f"{max(files, key=files.count)} is listed twice. Give each member once.")
    names = [str(own) if isinstance(own, Path) else f"Member {number}" for number, own in enumerate(sources)]
    array, mapping = field_in(sources[0], variable)
    example = _one_member(array, names[0])
    members = np.empty((len(sources), *example.shape), np.result_type(example.dtype, np.float32))
    for number, (source, name) in enumerate(zip(sources, names, strict=True)):
        member = _one_member(field_in(source, variable)[0], name) if number else example
        members = members.astype(np.result_type(members, member.dtype), copy=False)
        members[number] = _aligned(member, example, f"{name} differs from {names[0].replace('Member', 'member')}")
    return members, Gridded(example, *space_in(example, mapping), files=files if len(files) == len(sources) else ())


def field_in(source: Any, variable: str | None) -> tuple[xr.DataArray, Mapping[str, Any]]:
    """The decoded field with all its coordinates, and the attributes of its grid mapping."""
    if isinstance(source, Path):
        try:  # Times stay numbers, so that no calendar is in the way.
            with xr.open_dataset(source, decode_times=False, decode_timedelta=False) as dataset:
                array, mapping = field_in(dataset, variable)
                return array.load(), mapping
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot read {source} as NetCDF: {described(error)}") from error
    if isinstance(source, xr.Dataset):
        require_choice("variable", name := variable or _only_field(source), map(str, source.data_vars))
        array = source[name]
        # Models often leave their longitudes and latitudes out of the attribute `coordinates`.
        lacking = {"lon", "lat"} - {kind for key, kind in _kinds(array).items() if key in array.coords}
        for key, own in source.data_vars.variables.items():
            if key != name and set(own.dims) <= set(array.dims) and kind_of(key, own) in lacking:
                array = array.assign_coords({key: own})
    elif isinstance(source, xr.DataArray):
        array = source
    else:
        raise InputError(f"Members must all be files, all xarray objects, or all arrays, and one is {type(source)}.")
    mapped = (source.variables if isinstance(source, xr.Dataset) else array.coords).get(
        array.attrs.get("grid_mapping", array.encoding.get("grid_mapping"))
    )
    if PACKING & array.attrs.keys():
        decoded = xr.decode_cf(xr.Dataset({"field": array.variable}), decode_times=False, decode_timedelta=False)
        array = xr.DataArray(decoded["field"].variable, array.coords, name=array.name)
    if array.dtype.kind == "f" and (unwritten := (array >= UNWRITTEN) & np.isfinite(array)).any():
        array = array.where(~unwritten)
    return array, {} if mapped is None else mapped.attrs


def _only_field(dataset: xr.Dataset) -> str:
    edges = {own.attrs.get(key) for own in dataset.variables.values() for key in ("bounds", "climatology")}
    arrays = {name: own for name, own in dataset.data_vars.variables.items() if own.ndim and name not in edges}
    fields = [str(name) for name, own in arrays.items() if kind_of(name, own) not in ("lon", "lat")]
    if len(fields) != 1:
        listed, example = ", ".join(fields) or "none", [*fields, "T"][0]
        raise InputError(f"The fields are {listed}. Name the one that is meant, as in variable='{example}'.")
    return fields[0]


def _member_axis(array: xr.DataArray, dim: str | None) -> Hashable:
    if dim is not None:
        require_choice("dim", dim, map(str, array.dims))
        return dim
    kinds, long = _kinds(array), [axis for axis in array.dims if array.sizes[axis] > 1]
    candidates = [axis for axis in array.dims if kinds[axis] == "member"]
    candidates += [axis for axis in long if kinds[axis] == "time"]
    if candidates:
        return candidates[0]
    spatial = {axis for name in array.coords if kinds[name] in ("lon", "lat", "level") for axis in array[name].dims}
    first = next((axis for axis in array.dims if kinds[axis] != "time"), None)
    if first is None or first in spatial or kinds[first] or first in ("x", "y"):
        raise InputError(
            f"None of the axes {array.dims} seems to count members. Name that one with dim=, or give a file or an "
            "array for each member."
        )
    return first


def _one_member(array: xr.DataArray, label: str) -> xr.DataArray:
    """Without its axes of time and members, and their coordinates."""
    kinds = _kinds(array)
    counting = [axis for axis in array.dims if kinds[axis] in ("time", "member")]
    for axis in counting:
        if array.sizes[axis] != 1:
            raise InputError(
                f"{label}: '{axis}' has {array.sizes[axis]} entries, and a member holds one state. Choose one, as in "
                f"xarray's isel({axis}=-1), and give the arrays."
            )
    array = array.squeeze(counting)
    stale = [name for name, own in array.coords.items() if not own.ndim and kinds[name] not in ("lon", "lat", "level")]
    return array.drop_vars(stale)


def _aligned(member: xr.DataArray, example: xr.DataArray, differs: str) -> np.ndarray:
    if dict(member.sizes) != dict(example.sizes):
        raise InputError(f"{differs}: its axes are {dict(member.sizes)}, not {dict(example.sizes)}.")
    if (units := member.attrs.get("units")) != example.attrs.get("units"):
        raise InputError(f"{differs}: its units are {units!r}, not {example.attrs.get('units')!r}. Convert it.")
    for name, own in example.coords.variables.items():
        if own.ndim and own.dtype.kind in "iuf" and name in member.coords:
            other = member.coords.variables[name]
            if set(other.dims) != set(own.dims) or not np.allclose(other.transpose(*own.dims), own, 1e-6, 0, True):
                raise InputError(f"{differs} in the coordinate '{name}'. All members need one grid, in one order.")
    return member.transpose(*example.dims).to_numpy()


def space_in(example: xr.DataArray, mapping: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], float | None]:
    """The `positions` and `sphere` of `Gridded`."""
    kinds = _kinds(example)
    numeric = {name: own for name, own in example.coords.variables.items() if own.dtype.kind in "iuf"}

    def spread(own: xr.Variable) -> np.ndarray:
        return np.array(own.set_dims(example.dims), float)

    def find(kind: str, candidates: Sequence[Hashable]) -> Hashable | None:
        return next((name for name in candidates if kinds[name] == kind), None)

    by_size = sorted(numeric, key=lambda name: -numeric[name].ndim)
    sources = {kind: name for kind in ("lon", "lat") if (name := find(kind, by_size)) is not None}
    rotated = [
        n for a in ("longitude", "latitude") for n in numeric if numeric[n].attrs.get("standard_name") == f"grid_{a}"
    ]
    if len(sources) == 2 and any(numeric[name].ndim for name in sources.values()):
        positions = {kind: spread(numeric[name]) for kind, name in sources.items()}
        for kind, name in sources.items():
            if str(numeric[name].attrs.get("units")).startswith("rad"):
                positions[kind] = np.rad2deg(positions[kind])
    elif len(rotated) == 2 and "grid_north_pole_latitude" in mapping:
        positions = _unrotated(spread(numeric[rotated[0]]), spread(numeric[rotated[1]]), mapping)
    else:
        sources = _flat_axes(example, numeric)
        counted = [axis for axis in example.dims if all(axis not in numeric[name].dims for name in sources.values())]
        positions = {key: spread(numeric[name]) for key, name in sources.items()}
        positions |= {
            str(axis): spread(example[axis].variable.copy(data=np.arange(example.sizes[axis]))) for axis in counted
        }
        return positions if sources else {}, None
    level = find(
        "level", sorted((name for name in numeric if numeric[name].size > 1), key=lambda n: n not in example.dims)
    )
    if level is not None:
        positions[str(level)] = spread(numeric[level])
    # Files state the Earth's radius in many roundings, and an array loses it, so only another planet's counts.
    radius = float(mapping.get("earth_radius", mapping.get("semi_major_axis", 1e3 * EARTH))) / 1e3
    return positions, EARTH if abs(radius / EARTH - 1) < 0.01 else radius


def _flat_axes(example: xr.DataArray, numeric: Mapping[Hashable, xr.Variable]) -> dict[str, Hashable]:
    """In the order of the array. Staggered grids agree by the attribute `axis`."""
    found = {}
    for axis in example.dims:
        along = [name for name, own in numeric.items() if axis in own.dims]
        marked = [n for n in along if str(numeric[n].attrs.get("axis", n)).lower() in ("x", "y", "z")]
        for name in marked or [name for name in along if name == axis]:
            found[str(numeric[name].attrs.get("axis", name)).lower() if marked else str(name)] = name
    return found


def _unrotated(lon: np.ndarray, lat: np.ndarray, mapping: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The true longitudes and latitudes of a grid with a rotated pole."""
    lon, lat = np.deg2rad(lon - mapping.get("north_pole_grid_longitude", 0.0)), np.deg2rad(lat)
    pole = np.deg2rad(float(mapping["grid_north_pole_latitude"]))
    x, y, z = np.broadcast_arrays(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
    x, z = x * np.sin(pole) - z * np.cos(pole), x * np.cos(pole) + z * np.sin(pole)
    turned = np.rad2deg(np.arctan2(y, x)) + float(mapping["grid_north_pole_longitude"])
    return {"lon": turned % 360 - 180, "lat": np.rad2deg(np.arcsin(z.clip(-1, 1)))}


def holds_variable(files: Any, name: str) -> bool:
    """Whether the first of these files, or of those that they match, has it."""
    first = files[0] if isinstance(files, list) else files
    with suppress(OSError, ValueError), xr.open_dataset(files_of(first)[0], decode_cf=False) as dataset:
        return name in dataset
    return False
