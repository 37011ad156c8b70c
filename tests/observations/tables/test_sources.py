"""Workbooks, NetCDF, Parquet and gzip files, and pandas and xarray objects."""

import gzip
import sys
import zipfile
from datetime import date, datetime, time
from xml.sax.saxutils import escape

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
import xarray as xr
import xlwt
from numpy.testing import assert_array_equal

from torchda.errors import InputError
from torchda.io.tables import options, read_table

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


def old_workbook(path, dates_1904=False, **sheets):
    book = xlwt.Workbook()
    book.dates_1904 = dates_1904
    book.add_sheet("Sheet")  # as openpyxl starts
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for index, row in enumerate(rows):
            for position, cell in enumerate(row):
                if cell in ("#N/A", "#DIV/0!"):
                    sheet.row(index).set_cell_error(position, cell.replace("#N/A", "#N/A!"))
                else:
                    style = "yyyy-mm-dd hh:mm" if isinstance(cell, date | time) else "general"
                    sheet.write(index, position, cell, xlwt.easyxf(num_format_str=style))
    book.save(path)
    return path


def ods_cell(cell):
    """As LibreOffice writes it."""
    match cell:
        case None:
            return "<table:table-cell/>"
        case str() if cell.startswith("="):
            return f'<table:table-cell table:formula="of:{cell}"/>'
        case str():
            stored = '"string" office:string-value=""' if cell.startswith("#") else '"string"'
        case date():
            stored = f'"date" office:date-value="{cell.isoformat()}"'
        case time():
            stored = f'"time" office:time-value="PT{cell:%HH%MM%S.%fS}"'
        case _:
            stored = f'"float" office:value="{cell}"'
    shown = escape(cell) if isinstance(cell, str) else "rounded"
    return f"<table:table-cell office:value-type={stored}><text:p>{shown}</text:p></table:table-cell>"


def open_document(path, **sheets):
    blank = '<table:table-cell table:number-columns-repeated="16000"/>'
    tables = ""
    for title, rows in {"Sheet": [], **sheets}.items():
        tables += f'<table:table table:name="{title}"><table:table-column table:number-columns-repeated="16384"/>'
        tables += "".join(f"<table:table-row>{''.join(map(ods_cell, row))}{blank}</table:table-row>" for row in rows)
        tables += f'<table:table-row table:number-rows-repeated="1048000">{blank}</table:table-row></table:table>'
    spaces = [f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")]
    body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", f"<office:document-content {' '.join(spaces)}>{body}</office:document-content>")
    return path


def zipped(path):
    path.write_bytes(gzip.compress(path.read_bytes()))
    return path


def saved(path, save, **options):
    save(path, **options)
    return path


each_workbook = pytest.mark.parametrize("write", [workbook, old_workbook, open_document])
SHEETS = {
    "notes": [["Read me"]],
    "data": [
        ["Title"],
        [],
        [None, "Time", "X"],
        [None, TIMES[0].item(), "0,1"],
        [],
        [1, "2024-03-02", "#N/A"],
        [2, TIMES[2].item().date(), -3],
    ],
}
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
    "xlsx": lambda path: workbook(path, **SHEETS),
    "xls": lambda path: old_workbook(path, **SHEETS),
    "xls from 1904": lambda path: old_workbook(path, dates_1904=True, **SHEETS),
    "ods": lambda path: open_document(path, **SHEETS),
    "parquet": lambda path: saved(path, FRAME.to_parquet),
    "parquet with an index": lambda path: saved(path, FRAME.set_index("time").to_parquet),
    "gzip of text": lambda path: zipped(saved(path, FRAME.to_csv)),
    "gzip of netcdf": lambda path: zipped(SOURCES["netcdf 3"](path)),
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
        (FRAME.assign(time=[TIMES[0], TIMES[1], pd.NaT]), "position 2, column 'time'"),
        (DATASET.assign(x=("z", [1.0, 2.0])), "but needs 'time'"),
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


@each_workbook
def test_choice_of_sheet(tmp_path, write):
    path = write(tmp_path / "book.xlsx", north=[["t", "x"], [0, 1]], south=[["t", "x"], [0, 2]])
    with pytest.raises(InputError, match="Set sheet"):
        read_table(path, ["x"])
    with pytest.raises(InputError, match="Did you mean 'south'"):
        read_table(path, ["x"], sheet="sout")
    assert read_table(path, ["x"], sheet="South").values["x"] == [2]
    assert read_table(path, ["x"], sheet=2).values["x"] == [1]  # after the empty sheet of a new workbook


@pytest.mark.parametrize(
    ("write", "cell", "message"),
    [
        *((write, "#DIV/0!", "not a finite number") for write in (workbook, old_workbook, open_document)),
        *((write, "=1+1", "no stored result") for write in (workbook, open_document)),
    ],
)
def test_bad_cell_in_a_sheet(tmp_path, write, cell, message):
    path = write(tmp_path / "book.xlsx", data=[["x", "t"], [1, 0], [], [cell, 1]])
    with pytest.raises(InputError, match=f"sheet 'data', row 4, column 'x'.*{message}"):
        read_table(path, ["x"])


@pytest.mark.parametrize("name", ["xlsx", "ods", "parquet", "netcdf 4"])
def test_unpacked_size_is_limited(tmp_path, monkeypatch, name):
    monkeypatch.setattr(options, "UNPACKED_BYTES", 40)
    with pytest.raises(InputError, match="once unpacked"):
        read_table(SOURCES[name](tmp_path / "table.dat"), ["x"])


def test_gzip_is_limited_by_what_it_holds(tmp_path, monkeypatch):
    (tmp_path / "table.gz").write_bytes(gzip.compress(b"t,x\n" + b"1,2\n" * 1000))
    monkeypatch.setattr(options, "FILE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked.*the limit is 1,000"):
        read_table(tmp_path / "table.gz", ["x"])


@pytest.mark.parametrize("name", ["xls", "ods", "parquet", "gzip of text"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, capfd, name):
    path = SOURCES[name](tmp_path / "table.dat")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 4])
    with pytest.raises(InputError, match="table.dat cannot be .* damaged"):
        read_table(path, ["x"])
    assert capfd.readouterr() == ("", "")


def test_parquet_without_pyarrow_names_the_install_command(tmp_path, monkeypatch):
    path = SOURCES["parquet"](tmp_path / "table.dat")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="pip install pyarrow"):
        read_table(path, ["x"])


def test_a_formula_in_a_column_that_is_not_read_does_no_harm(tmp_path):
    path = workbook(tmp_path / "book.xlsx", data=[["y", "t", "x"], ["=1+1", 0, 5], [1, 1, None], ["=2", 2, 7]])
    assert_array_equal(read_table(path, ["x"]).values["x"], [5, np.nan, 7])


@each_workbook
def test_a_date_and_a_clock_in_a_sheet(tmp_path, write):
    moments = [datetime(2024, 3, 1), datetime(2024, 3, 1, 6, 30, 3), datetime(2024, 3, 2, 23, 59, 59)]
    path = write(tmp_path / "book", data=[["Date", "Time", "x"], *([m.date(), m.time(), 1] for m in moments)])
    assert read_table(path, ["x"]).times.tolist() == moments


def test_a_clock_in_ods_keeps_its_fraction(tmp_path):
    path = open_document(tmp_path / "book", data=[["date", "time", "x"], [date(2024, 3, 1), time(1, 2, 3, 500000), 1]])
    assert read_table(path, ["x"]).times.tolist() == [datetime(2024, 3, 1, 1, 2, 3, 500000)]


def test_a_date_and_a_clock_in_objects():
    days = pd.DatetimeIndex(TIMES).normalize()
    frame = pd.DataFrame({"day": days, "clock": TIMES - days, "x": VALUES})
    for source in frame, frame.set_index("day"), frame.to_xarray():
        assert_array_equal(read_table(source, ["x"], time=["day", "clock"]).times, TIMES)
    with pytest.raises(InputError, match="has a time zone"):
        read_table(frame.assign(day=days.tz_localize("Asia/Tokyo")), ["x"], time=["day", "clock"])


@pytest.mark.parametrize(
    "values",
    [[0.1, None, -3], np.array(VALUES), torch.tensor(VALUES, dtype=torch.float64), pd.Series(VALUES, index=[7, 1, 0])],
)
def test_a_dictionary_pairs_its_columns_by_position(values):
    table = read_table({"time": TIMES, "x": values}, ["x"])
    assert_array_equal(table.times, TIMES)
    assert_array_equal(table.values["x"], VALUES)


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"t": [1, 2], "x": [1.0]}, "'t' of the dictionary has 2 value.*'x' has 1"),
        ({"t": [1, 2], "x": 1.0}, "'x' of the dictionary must be a list"),
        ({"t": [1, 2], "x": {1.0, 2.0}}, "'x' of the dictionary must be a list"),
        ({"t": [1, 2], "x": np.ones((2, 2))}, "columns of their own"),
        ({"t": [1, 2], "x": [[1, 2], [3, 4]]}, "column 'x'"),
        ({"t": [1, 2], "x": [1, "k.A."]}, "the dictionary.*observations.missing"),
        ({}, "the dictionary"),
    ],
)
def test_a_dictionary_that_is_no_table_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read_table(columns, ["x"])
