"""Writes a result's files, and puts them into a folder without losing any that are there."""

import io
import json
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from torchda.io.fields import Field
from torchda.io.text import spreadsheet_safe
from torchda.keeping import OPTIMUM_TABLES, replacing, set_aside

SUMMARY, RESULTS, SCORES = "summary.json", "results.nc", "scores.csv"
ASIDE = "set_aside.csv"
_FIGURE = re.compile(
    r"(states|states_detail|parameters|past|posterior|pairs|predictive|tracks|rank_histogram|consistency|coefficients"
    r"|densities|field_.+|departures_.+|measurement_ranks|leads)\.png"
)
CSV_VARIABLES, CSV_LINES = 100, 1_000_000
TABLE, NOTE = "estimates.csv", "estimates.txt"
OF_OPTIMUM = [*OPTIMUM_TABLES, *(f"plots/{name}.png" for name in ("starts", "fit", "profiles"))]
LARGE = 2**16
MOST_VIEWS = 32  # A network that is estimated may have hundreds of arrays, and each view takes its time.


@contextmanager
def saving(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yields the path to write for each name. Only when all are written do they take their places, the first last."""
    with ExitStack() as stack:
        written: list[str] = []

        def path_for(name: str) -> Path:
            written.append(name)
            return stack.enter_context(replacing(folder / name))

        yield path_for
        earlier = _files_of_result(folder)
        for name in _superseded(folder, earlier):
            (folder / name).unlink()
        set_aside(folder, dict.fromkeys([*earlier, *written]))


def _files_of_result(folder: Path) -> list[str]:
    if (folder / OF_OPTIMUM[0]).is_file() and (folder / SUMMARY).is_file():
        return [name for name in (SUMMARY, *OF_OPTIMUM) if (folder / name).is_file()]
    if not (folder / RESULTS).is_file():
        return []
    figures = [f"plots/{path.name}" for path in sorted(folder.glob("plots/*")) if _FIGURE.fullmatch(path.name)]
    return [name for name in (RESULTS, SUMMARY, TABLE, NOTE, SCORES, ASIDE, *figures) if (folder / name).is_file()]


def _superseded(folder: Path, names: list[str]) -> list[str]:
    """Those that a stopped run wrote beside its checkpoint, which holds it all, unless they were changed since."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if json.loads((folder / SUMMARY).read_bytes())["complete"] is False and (folder / "checkpoint.npz").exists():
            saved = (folder / SUMMARY).stat().st_mtime_ns
            return [name for name in names if (folder / name).stat().st_mtime_ns <= saved]
    return []


def write_estimates(dataset: xr.Dataset, path_for: Callable[[str], Path]) -> None:
    """The table, or a note on why there is none."""
    if reason := why_no_table(dataset):
        path_for(NOTE).write_text(reason + "\n", encoding="utf-8")
    else:
        _table(dataset).to_csv(path_for(TABLE), index=False)


def why_no_table(dataset: xr.Dataset) -> str | None:
    variables = dataset.sizes["variable"]
    lines = dataset.sizes["run"] * dataset.sizes["time"] * variables
    if variables <= CSV_VARIABLES and lines <= CSV_LINES:
        return None
    return (
        f"{TABLE} is left out: it would have {lines:,} lines for {variables:,} variables, and takes at most "
        f"{CSV_LINES:,} lines and {CSV_VARIABLES} variables. The estimates are in results.nc: open it with load_result "
        "or xarray."
    )


def _table(dataset: xr.Dataset) -> pd.DataFrame:
    axes = ("run", "time", "variable")
    table = dataset[[name for name, array in dataset.data_vars.items() if array.dims == axes]]
    names = np.array([spreadsheet_safe(name) for name in table["variable"].to_numpy()])
    return table.reset_coords(drop=True).assign_coords(variable=names).to_dataframe(axes).reset_index()


def write_netcdf(dataset: xr.Dataset, path: Path, fields: Sequence[Field] = ()) -> None:
    """Straight to disk, so that a large result is not held twice, and with a shaped view of each field."""
    with replacing(path) as temporary, temporary.open("wb+", buffering=0) as disk:
        file = UnfailingFile(disk)
        dataset.to_netcdf(file, engine="h5netcdf", encoding=_packed(dataset))
        for field in sorted(fields, key=lambda own: -own.size)[:MOST_VIEWS]:
            _add_view(file, field)
        if file.error is not None:
            raise file.error


def _packed(dataset: xr.Dataset) -> dict[Hashable, dict[str, Any]]:
    """Where groups have times of their own, most entries over time are NaN or repeat a parameter's estimate."""
    sparse = [name for name, array in dataset.items() if "group" in dataset.coords and array.size > LARGE]
    return {name: {"zlib": True, "complevel": 1} for name in sparse}


def _add_view(file: "UnfailingFile", field: Field) -> None:
    """A netCDF group whose variables are HDF5 virtual datasets: they point to the numbers that the file already has."""
    path, coordinates = f"fields/{field.tag}", field.coordinates()
    coordinates.to_netcdf(file, "a", group=path, engine="h5netcdf")
    # A view keeps the order of the numbers. In a parameter, those of the groups alternate.
    own, size, blocks, stride = field.given_grid.axes, field.size, 1, field.size
    if field.groups and field.is_state:
        own, blocks, stride = ("group", *own), field.groups, field.dataset.sizes["state"] // field.groups
    elif field.groups:
        own, size, stride = (*own, "group"), size * field.groups, size * field.groups
    with h5py.File(file, "r+") as stored:
        group = stored[path]
        for name, array, start in field.quantities():
            axes, leading = (*array.dims[:-1], *own), array.shape[:-1]
            if not array.size:
                continue
            source, ones = h5py.h5s.create_simple(array.shape), (1,) * len(leading)
            corner = (*[0] * len(leading), field.first - start)
            source.select_hyperslab(corner, (*ones, blocks), (*leading, stride), (*leading, size))
            space = h5py.h5s.create_simple(tuple(coordinates.sizes[axis] for axis in axes))
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_virtual(space, b".", f"/{name}".encode(), source)  # The dot is this file, under any name.
            view = h5py.Dataset(h5py.h5d.create(group.id, name.encode(), stored[name].id.get_type(), space, layout))
            listed = " ".join(
                str(key)
                for key, own in coordinates.coords.items()
                if key not in own.dims and set(own.dims) <= set(axes)
            )
            view.attrs.update(field.attrs_of(name) | ({"coordinates": listed} if listed else {}))
            for dimension, axis in zip(view.dims, axes, strict=True):
                dimension.attach_scale(group[axis] if group[axis].is_scale else stored[axis])  # Axes are inherited.


class UnfailingFile(io.RawIOBase):
    """HDF5 does not survive a failed write. After one, this file goes on in memory, and keeps the error for later."""

    def __init__(self, disk: io.FileIO) -> None:
        self._file: io.FileIO | io.BytesIO = disk
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer) or 0

    def write(self, buffer: Any) -> int:
        left = whole = memoryview(buffer).cast("B")
        while len(left):  # The system may take only a part.
            try:
                left = left[self._file.write(left) :]
            except OSError as error:
                self._move_to_memory(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._move_to_memory(error)
            return self._file.truncate(size)

    def _move_to_memory(self, error: OSError) -> None:
        place = self._file.tell()
        self._file.seek(0)
        self._file, self.error = io.BytesIO(self._file.read()), error
        self._file.seek(place)
