"""Tables as loggers, agencies and pharmacometric programs write them."""

from datetime import date, timedelta

import cftime
import numpy as np
import openpyxl
import pytest
import xarray as xr
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import torchda as da

DOSE = {"AMT": da.Input(adds_to="gut")}


@pytest.fixture
def read(tmp_path):
    def call(text, column="y", **options):
        (path := tmp_path / "table.txt").write_text(text)
        return da.read_observations(path, {column: da.Sensor("y", 0.1)}, **options)

    return call


def values(observations):
    return observations.values[0, :, 0].numpy()


def hours(observations):
    return ((observations.times - observations.times[0]) / np.timedelta64(1, "h")).tolist()


@pytest.mark.parametrize("empty", ["0", "."])
def test_doses_and_lost_samples_of_an_event_table_are_no_measurements(read, empty):
    text = (
        f"ID,TIME,AMT,DV,EVID,MDV\n1,0,100,0,1,1\n1,1,{empty},7.5,0,0\n1,2,{empty},{empty},0,1\n1,4,{empty},3.1,0,0\n"
    )
    observations = read(text, "DV", inputs=DOSE, group="ID")
    np.testing.assert_array_equal(values(observations), [np.nan, 7.5, np.nan, 3.1])
    assert np.nansum(observations.input_values) == 100


def test_a_sentinel_is_refused_until_it_is_named(read):
    text = "t,y\n1,12.5\n2,-9999\n3,19.8\n4,15\n"
    with pytest.raises(da.InputError, match="line 3.*missing=-9999"):
        read(text)
    np.testing.assert_array_equal(values(read(text, missing=-9999)), [12.5, np.nan, 19.8, 15])
    with pytest.raises(da.InputError, match="missing=-999"):
        read("t,y,air\n1,1,14\n2,2,-999\n3,3,16\n", inputs={"air": "linear"})


def test_a_measured_999_among_its_like_is_data(read):
    assert values(read("t,y\n1,1003\n2,999\n3,998\n")).tolist() == [1003, 999, 998]


@pytest.mark.parametrize("cell", ["missing", "#N/A"])
def test_an_unknown_dose_is_refused(read, cell):
    with pytest.raises(da.InputError, match="line 4.*dose as unknown"):
        read(f"t,AMT,y\n0,100,\n1,,7.5\n12,{cell},\n13,,8\n", inputs=DOSE)


def test_the_report_counts_the_filled_cells_of_a_held_input(read):
    report = read("t,rate,y\n0,100,\n1,,7.5\n2,,8\n3,,8\n", inputs={"rate": "hold"}).report
    assert "Filled 3 empty cells of the input 'rate'" in str(report)


def rdb(*rows):
    head = "# A river\n#\nagency_cd\tsite_no\tdatetime\ty\ty_cd\ttz_cd\n5s\t15s\t20d\t14n\t10s\t6s\n"
    return head + "".join(
        f"USGS\t0100\t2023-11-05 {clock}\t{row}\tP\t{zone}\n" for row, (clock, zone) in enumerate(rows)
    )


def test_the_line_of_types_in_an_rdb_file_is_skipped(read):
    assert hours(read(rdb(("10:00", "EST"), ("10:30", "EST")))) == [0, 0.5]


def test_a_column_of_zones_orders_the_hour_that_comes_twice(read):
    summer = [(clock, "EDT") for clock in ("00:00", "00:30", "01:00", "01:30")]
    observations = read(rdb(*summer, *((clock, "EST") for clock in ("01:00", "01:30", "02:00"))))
    assert hours(observations) == [0, 0.5, 1, 1.5, 2, 2.5, 3] and values(observations).tolist() == list(range(7))


def test_elapsed_times_run_past_a_day(read, tmp_path):
    lengths = np.arange(0, 49, 12) + 15 / 3600
    text = "time,y\n" + "".join(f"{int(length)}:00:15,1\n" for length in lengths)
    assert read(text, time_unit="hours").times == pytest.approx(lengths)
    old, new = xlwt.Workbook(), openpyxl.Workbook()
    sheet = old.add_sheet("log")
    sheet.write(0, 0, "time"), sheet.write(0, 1, "y"), new.active.append(["time", "y"])
    for row, length in enumerate(lengths.tolist(), 1):
        sheet.write(row, 0, length / 24, xlwt.easyxf(num_format_str="[h]:mm")), sheet.write(row, 1, 1)
        new.active.append([timedelta(hours=length), 1])
    for book, name in ((old, "log.xls"), (new, "log.xlsx")):
        book.save(tmp_path / name)
        found = da.read_observations(tmp_path / name, {"y": da.Sensor("y", 0.1)}, time_unit="hours")
        assert found.times == pytest.approx(lengths)


def test_a_zone_without_a_sign_is_read_as_cftime_reads_it(tmp_path):
    units = "hours since 2000-01-01 06:00:00 0:00"
    xr.Dataset({"y": ("time", [1.0, 2.0])}, {"time": ("time", [0, 1], {"units": units})}).to_netcdf(tmp_path / "a.nc")
    first = da.read_observations(tmp_path / "a.nc", {"y": da.Sensor("y", 0.1)}).times[0]
    assert first == np.datetime64(cftime.num2pydate(0, units)) == np.datetime64("2000-01-01T06")


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_days_of_another_calendar_are_one_day_apart(calendar):
    days = xr.date_range("2000-02-26", periods=7, calendar=calendar, use_cftime=True)
    times = da.read_observations(
        xr.Dataset({"y": ("time", np.ones(7))}, {"time": days}), {"y": da.Sensor("y", 0.1)}
    ).times
    assert np.diff(times).tolist() == [1.0] * 6


def test_a_workbook_counts_days_from_its_own_epoch(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in (["date", "y"], [(date(2024, 3, 1) - date(1904, 1, 1)).days, 1.0]):
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    found = da.read_observations(tmp_path / "mac.xlsx", {"y": da.Sensor("y", 0.1)}, time_format="excel")
    assert found.times[0] == np.datetime64("2024-03-01")
