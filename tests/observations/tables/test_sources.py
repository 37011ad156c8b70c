"""Workbooks, NetCDF files, and pandas and xarray objects."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from torchda.errors import InputError
from torchda.observations.tables import limits, read_table

TIMES = np.array(["2024-03-01T06:30", "2024-03-02", "2024-03-13"], dtype="datetime64[us]")
VALUES = [0.1, np.nan, -3.0]
FRAME = pd.DataFrame({"time": TIMES, "x": VALUES, "junk": ["a", None, "1,234"]})
DATASET = xr.Dataset({"x": ("time", VALUES), "depth": ("z", [1, 2])}, {"time": TIMES})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def saved(path, save, **options):
    save(path, **options)
    return path


SOURCES = {
    "frame": lambda path: FRAME,
    "frame with nullable values": lambda path: FRAME.convert_dtypes(),
    "frame of text": lambda path: FRAME.astype(str),
    "frame of objects": lambda path: FRAME.astype(object)[::-1],
    "index": lambda path: FRAME.set_index("time"),
    "unnamed series": lambda path: pd.Series(VALUES, TIMES),
    "long frame": lambda path: FRAME.melt("time").set_index(["time", "variable"]),
    "dataset": lambda path: DATASET,
    "unnamed array": lambda path: DATASET["x"].rename(None),
    "grid point": lambda path: DATASET.expand_dims(["lat", "lon"]),
    "netcdf 4": lambda path: saved(path, DATASET.to_netcdf, engine="h5netcdf", encoding={"x": {"_FillValue": -9}}),
    "netcdf 3": lambda path: saved(path, DATASET.to_netcdf, engine="scipy"),
    "xlsx": lambda path: workbook(
        path,
        notes=[["Read me"]],
        data=[
            ["Title"],
            [],
            [None, "Time", "X"],
            [None, TIMES[0].item(), "0,1"],
            [],
            [1, "2024-03-02", "#N/A"],
            [2, TIMES[2].item().date(), -3],
        ],
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_table(tmp_path, name):
    table = read_table(SOURCES[name](tmp_path / "table.dat"), ["x"])
    assert_array_equal(table.times, TIMES, strict=True)
    assert_array_equal(table.values["x"], VALUES)
    assert table.timezone is None


def test_a_frame_keeps_its_zone_and_is_left_unchanged():
    frame = pd.DataFrame({"x": [-9.0, 1, 2]}, pd.DatetimeIndex(TIMES).tz_localize("Asia/Tokyo"))
    table = read_table(frame, ["x"], missing=-9)
    assert_array_equal(table.times, TIMES - np.timedelta64(9, "h"))
    assert table.timezone == "Asia/Tokyo"
    assert np.isnan(table.values["x"][0]) and frame["x"].iloc[0] == -9


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pd.DataFrame({"x": [1, 2]}), "Set time"),
        (FRAME.assign(x=[1, np.inf, 2]), "position 1, column 'x'"),
        (FRAME.assign(x=TIMES), "not a finite number"),
        (FRAME.assign(x=[True, False, True]), "not a finite number"),
        (FRAME.assign(time=TIMES - TIMES[0]), "duration"),
        (FRAME.assign(time=[TIMES[0], TIMES[1], pd.NaT]), "position 2, column 'time'"),
        (DATASET.expand_dims(lat=2, lon=2), "at most one more"),
    ],
)
def test_faulty_objects(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source, ["x"])


def test_an_extra_dimension_gives_components():
    table = read_table(xr.DataArray([[1, 2, 3], [4, 5, 6]], {"t": [0, 1, 2]}, ["site", "t"], "X"), ["x"])
    assert {name: values.tolist() for name, values in table.values.items()} == {"x[0]": [1, 2, 3], "x[1]": [4, 5, 6]}


def test_netcdf_time_units(tmp_path):
    def file(**attributes):
        dataset = xr.Dataset({"x": ("time", [1])}, {"time": ("time", [1.5], attributes)})
        return saved(tmp_path / "table.nc", dataset.to_netcdf, engine="scipy")

    table = read_table(file(units="hours since 2024-01-01 00:00 +01:00"), ["x"], timezone="Asia/Tokyo")
    assert table.times == [np.datetime64("2024-01-01T00:30")]
    path = file(units="days since 2024-01-01", calendar="360_day")
    with pytest.raises(InputError, match="time_format=number"):
        read_table(path, ["x"])
    assert read_table(path, ["x"], time_format="number").times == [1.5]


def test_choice_of_sheet(tmp_path):
    path = workbook(tmp_path / "book.xlsx", north=[["t", "x"], [0, 1]], south=[["t", "x"], [0, 2]])
    with pytest.raises(InputError, match="Set sheet"):
        read_table(path, ["x"])
    with pytest.raises(InputError, match="Did you mean 'south'"):
        read_table(path, ["x"], sheet="sout")
    assert read_table(path, ["x"], sheet="South").values["x"] == [2]
    assert read_table(path, ["x"], sheet=2).values["x"] == [1]  # after the empty sheet of a new workbook


@pytest.mark.parametrize(("cell", "message"), [("#DIV/0!", "not a finite number"), ("=1+1", "no stored result")])
def test_bad_cell_in_a_sheet(tmp_path, cell, message):
    path = workbook(tmp_path / "book.xlsx", data=[["x", "t"], [1, 0], [], [cell, 1]])
    with pytest.raises(InputError, match=f"sheet 'data', row 4, column 'x'.*{message}"):
        read_table(path, ["x"])


@pytest.mark.parametrize("name", ["xlsx", "netcdf 4"])
def test_unpacked_size_is_limited(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 40)
    with pytest.raises(InputError, match="once unpacked"):
        read_table(SOURCES[name](tmp_path / "table.dat"), ["x"])
