"""Writes an ensemble as one NetCDF file for each member: into copies of the files that it came from, or new ones."""

import os
import shutil
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr

from torchda.errors import AssimilationWarning, InputError, StorageError, described
from torchda.io.conventions import CONVENTIONS, conforming, history
from torchda.io.fields import descriptions_in, members_in, plain_tags, variable_names
from torchda.keeping import replacing, set_aside
from torchda.models.gridded import ANGLES, kind_of

PACKING = ("scale_factor", "add_offset", "_Unsigned")
LIMITS = ("valid_range", "valid_min", "valid_max", "actual_range")  # The analysis need not keep to the forecast's.
FILLS = ("_FillValue", "missing_value")


class Source(NamedTuple):
    """The files of one field, and its variable in them."""

    files: Sequence[Path]
    variable: str


def write_members(dataset: xr.Dataset, folder: Path) -> list[Path]:
    """Each sound run's last members, in a subfolder of its own if there are several runs."""
    descriptions = descriptions_in(dataset)
    members = {name: members_in(dataset, name) for name in variable_names(dataset)}
    count, runs = dataset.sizes["sample"], dataset["run"].to_numpy()[~dataset["failed"].to_numpy()].tolist()
    if not runs:
        raise InputError("Every run failed, so there are no members. summary()['failures'] gives the causes.")
    given = {n: Source([*map(Path, own["files"])], own["variable"]) for n, own in descriptions.items() if own["files"]}
    copied = {name: own for name, own in given.items() if len(own.files) == count and "group" not in members[name].dims}
    for name in list(given.keys() - copied.keys())[:1]:
        message = (
            f"The members of '{name}' are not those of its {len(given[name].files)} files, one by one, so they are "
            "written to new files. For copies of those, give the filter as many members, and no groups."
        )
        warnings.warn(message, AssimilationWarning, stacklevel=3)
    names = _names_in(folder, [file for source in copied.values() for file in source.files])
    others = dict(zip(rest := [name for name in members if name not in copied], plain_tags(rest), strict=True))
    stem = "others" if copied else "member"
    new = [Path(f"{stem}_{number:03d}.nc") for number in range(count if others else 0)]
    places = {run: Path(f"run_{run}" if dataset.sizes["run"] > 1 else "") for run in runs}
    targets = [place / name for place in places.values() for name in (*names.values(), *new)]
    if len(set(targets)) < len(targets):
        raise InputError(f"The member files have names such as {new[0]}, which other variables need. Rename them.")
    require_apart([folder / name for name in targets], [file for source in given.values() for file in source.files])
    with ExitStack() as stack:
        for run, place in places.items():
            fields: dict[Path, dict[str, xr.DataArray]] = defaultdict(dict)
            for name, source in copied.items():
                for file, member in zip(source.files, members[name].sel(run=run), strict=True):
                    if fields[file].setdefault(source.variable, member) is not member:
                        raise InputError(f"Two fields come from '{source.variable}' in {file}, which can hold one.")
            for file, own in fields.items():
                _rewrite(file, stack.enter_context(replacing(folder / place / names[file])), own)
            for number, file in enumerate(new):
                arrays = {tag: members[own].sel(run=run, drop=True)[number] for own, tag in others.items()}
                _write_new(arrays, number, stack.enter_context(replacing(folder / place / file)))
        set_aside(folder, targets)
    return [folder / name for name in targets]


def _names_in(folder: Path, files: Sequence[Path]) -> dict[Path, Path]:
    """Each file's own name, with as many of its folders as tell them apart, as in `mem01/restart.nc`."""
    if len({file.name for file in files}) == len(set(files)):
        return {file: Path(file.name) for file in files}
    return {file: file.relative_to(os.path.commonpath(files)) for file in files}


def require_apart(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuses to write where an input lies, also by way of a link."""
    taken = {file.resolve() for file in inputs}
    for target in targets:
        if target.resolve() in taken:
            raise InputError(
                f"{target} is one of the members that were read, and is never replaced. Use another folder."
            )


def require_elsewhere(folder: Path, files: Sequence[Path]) -> None:
    """As `write_members` will, but before the work is done."""
    require_apart((folder / name for name in _names_in(folder, files).values()), files)


def _rewrite(source: Path, target: Path, fields: Mapping[str, xr.DataArray]) -> None:
    """A copy with these variables replaced. They become float64, which neither rounds nor overflows a packed range."""
    changed = {}
    try:
        with xr.open_dataset(source, decode_cf=False) as stored:
            notes = {"history": history(stored.attrs.get("history"), f"replaced {', '.join(fields)} by the analysis")}
            notes |= {} if "Conventions" in stored.attrs else {"Conventions": CONVENTIONS}
            for name, member in fields.items():
                old = stored.variables[name]
                new = member.variable.set_dims(old.sizes).transpose(*old.dims).values
                changed[name] = np.where(np.isnan(new), old.values, new)  # Masked cells stay as they were.
    except (OSError, KeyError, ValueError) as error:
        raise StorageError(f"{source} is gone or has changed since it was read: {described(error)}") from error
    shutil.copyfile(source, target)
    (_in_hdf5 if h5py.is_hdf5(source) else _in_classic)(target, changed, notes)


def _unpacked(attrs: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in attrs.items() if key not in (*PACKING, *LIMITS)}
    return kept | {key: np.asarray(kept[key], np.float64) for key in FILLS if key in kept}


def _in_hdf5(path: Path, changed: Mapping[str, np.ndarray], notes: Mapping[str, str]) -> None:
    with h5py.File(path, "r+") as file:
        for name, values in changed.items():
            old = file[name]
            attrs = _unpacked({key: value for key, value in old.attrs.items() if key != "DIMENSION_LIST"})
            scales = [(axis, scale) for axis, dimension in enumerate(old.dims) for scale in dimension.values()]
            kept = ("chunks", "maxshape", "compression", "compression_opts", "shuffle") if old.chunks else ()
            layout = {key: getattr(old, key) for key in kept}
            for axis, scale in scales:
                old.dims[axis].detach_scale(scale)
            del file[name], old
            fill = attrs["_FillValue"].item() if "_FillValue" in attrs else None
            new = file.create_dataset(name, data=values, fillvalue=fill, track_order=True, **layout)
            new.attrs.update(attrs)
            for axis, scale in scales:
                new.dims[axis].attach_scale(scale)
        for key, text in notes.items():
            file.attrs[key] = np.bytes_(text.encode()) if text.isascii() else text


def _in_classic(path: Path, changed: Mapping[str, np.ndarray], notes: Mapping[str, str]) -> None:
    """SciPy reads a NetCDF-3 file whole, and writes it anew."""
    from scipy.io import netcdf_file, netcdf_variable

    with xr.open_dataset(path, decode_cf=False) as stored:
        attrs = {name: own.attrs for name, own in stored.variables.items()}
    with netcdf_file(path, "a", mmap=False) as file:
        for name, old in file.variables.items():
            if name in changed or not old.dimensions:
                values = changed[name].astype(">f8") if name in changed else old.data
                own = _unpacked(attrs[name]) if name in changed else attrs[name]
                own = {key: value.encode() if isinstance(value, str) else value for key, value in own.items()}
                # It would put a variable of no length behind the records, where other readers refuse it.
                shape = tuple(file.dimensions[axis] for axis in old.dimensions) or (1,)
                code = "d" if name in changed else old.typecode()
                file.variables[name] = netcdf_variable(values, code, values.itemsize, shape, old.dimensions, own)
        for key, text in notes.items():
            setattr(file, key, text.encode())


def _write_new(arrays: Mapping[str, xr.DataArray], number: int, path: Path) -> None:
    dataset = xr.Dataset(coords={"realization": ((), number, {"standard_name": "realization", "units": "1"})})
    for tag, array in arrays.items():
        array = array.drop_vars("member", errors="ignore")
        names, taken = {*array.dims, *array.coords}, {*dataset.dims, *dataset.coords}
        if any(not array[name].variable.equals(dataset[name].variable) for name in names & taken):  # Another grid.
            array = array.rename({name: f"{name}_{tag}" for name in names - {"time"}})
        dataset[f"{tag}_" if tag in names | taken else tag] = array.assign_attrs(
            {"long_name": array.name} | array.attrs
        )
    dataset = conforming(dataset, f"Member {number} of an analysis")
    for name, own in dataset.coords.variables.items():
        if (kind := kind_of(name, own)) in ANGLES and str(own.attrs.get("units", "degree")).startswith("deg"):
            own.attrs.update(ANGLES[kind])
    dataset.to_netcdf(path, engine="h5netcdf")
