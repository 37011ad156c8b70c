"""Opens a source as a grid. A file goes by its content, and not by its suffix."""

import gzip
import io
import os
import zlib
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchda.errors import InputError
from torchda.io.tables.datasets import from_netcdf, from_xarray
from torchda.io.tables.grid import Arrays, Grid
from torchda.io.tables.layout import fold, header_names, is_time_name
from torchda.io.tables.options import FILE_BYTES, Request, check_file, check_shape, check_unpacked
from torchda.io.tables.text import DelimitedText
from torchda.io.tables.workbook import XLS_SIGNATURE, Sheet


def open_grid(source: object, request: Request, notes: list[str]) -> Grid:
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_pandas(source, f"the {type(source).__name__}", request)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return from_xarray(source, f"the {type(source).__name__}", request, notes)
    if isinstance(source, Mapping):
        return _from_pandas(_frame_of(source), "the dictionary", request)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A table must be a path, a dictionary of columns, or a pandas or xarray object, not "
            f"{type(source).__name__}. For an array or a list of rows, give pandas.DataFrame(rows, columns=names)."
        )
    path = Path(os.path.expanduser(source))  # noqa: PTH111  Path.expanduser fails on names such as ~$book.xlsx
    data = _content(path)
    if data.startswith((b"%PDF-", b"CDF\x05")):
        raise InputError(f"{path.name} is a PDF or CDF-5 file. Save the table as CSV, xlsx or NetCDF-4.")
    if data.startswith((b"PK\x03\x04", XLS_SIGNATURE)):
        return Sheet(data, path.name, request)
    if data.startswith(b"PAR1\x15"):  # without the last byte, it could be a heading
        return _from_pandas(_read_parquet(data, path.name), path.name, request)
    if data.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
        return from_netcdf(data, path.name, request, notes)
    return DelimitedText(data, path.name, request, notes)


def _from_pandas(data: Any, source: str, request: Request) -> Arrays:
    if isinstance(data, pd.Series):
        data = data.to_frame(request.columns[0] if data.name is None else data.name)
    header, arrays = header_names([str(name) for name in data.columns]), [series for _, series in data.items()]
    for level, name in enumerate(data.index.names):
        index = data.index.get_level_values(level)
        name = _name_for(index, header, request) if name is None else str(name)
        if name is not None and name not in header:
            header.append(name)
            arrays.append(index)
    return Arrays(source, header, arrays, np.arange(len(data)))


def _name_for(index: Any, header: list[str], request: Request) -> str | None:
    """An unnamed index stands in for a time column that is absent, unless it may just number the rows."""
    if "index" in (request.time, request.group):
        return "index"
    if index.dtype.kind in "iu":
        return None
    if request.time:
        return None if fold(request.time) in map(fold, header) or index.dtype.kind not in "fmM" else request.time
    return None if any(is_time_name(name) and name not in request.not_times for name in header) else "time"


def _frame_of(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Cells pair up by position. pandas would repeat a lone value in every row, and align Series by their index."""
    series = {}
    for name, given in columns.items():
        cells = given.detach().cpu().numpy() if isinstance(given, torch.Tensor) else given
        listed = pd.api.types.is_list_like(cells, allow_sets=False) and not isinstance(cells, Mapping)
        if not listed or getattr(cells, "ndim", 1) != 1:
            raise InputError(
                f"Column '{name}' of the dictionary must be a list or a flat array, with a value for each row. "
                "An array's components are columns of their own, such as 'x[0]' and 'x[1]'."
            )
        series[name] = pd.Series(cells).reset_index(drop=True)
    for (name, own), (other, following) in pairwise(series.items()):
        if len(own) != len(following):
            raise InputError(
                f"Column '{name}' of the dictionary has {len(own)} value(s), but '{other}' has {len(following)}. "
                "Write None where one is missing."
            )
    return pd.DataFrame(series)


def _content(path: Path) -> bytes:
    """The file's bytes, unpacked if it is compressed with gzip."""
    try:
        if not path.is_file():
            problem = "is not an ordinary file" if path.exists() else "does not exist"
            raise InputError(f"The table {path.absolute()} {problem}.")
        check_file(path.name, path.stat().st_size)
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(FILE_BYTES + 1)
            check_file(f"{path.name}, as far as it was unpacked,", len(data))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path.name} cannot be unpacked with gzip ({error}). It may be damaged.") from error
    except OSError as error:
        raise InputError(f"The table {path} cannot be read: {error.strerror}.") from error
    return data


def _read_parquet(data: bytes, source: str) -> pd.DataFrame:
    try:
        from pyarrow import ArrowException, BufferReader, parquet
    except ImportError:
        raise InputError(f"{source} is a Parquet file, which needs pyarrow: pip install pyarrow") from None
    try:
        file = parquet.ParquetFile(BufferReader(data))
        about = file.metadata
        check_shape(source, about.num_rows, about.num_columns)
        check_unpacked(source, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        return file.read().to_pandas()
    except InputError:
        raise
    except (ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read as Parquet; it may be damaged ({error}).") from error
