import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchda.errors import InputError


def dated(*cells):
    return "date;x\n" + "".join(f"{cell};1\n" for cell in cells)


@pytest.mark.parametrize(
    ("cell", "options", "expected"),
    [
        ("1978-1-2", {}, "1978-01-02"),
        ("1978年1月22日", {}, "1978-01-22"),
        ("Sunday, January 22nd, 1978", {}, "1978-01-22"),
        ("5 Sept 1978 12:05 a.m.", {}, "1978-09-05T00:05"),
        ("22-Jan-78", {}, "1978-01-22"),
        ("03-Jan-05", {"date_order": "mdy"}, "2005-01-03"),
        ("1978-02", {}, "1978-02-01"),
        ("1978-01-22 24:00", {}, "1978-01-23"),
        ("1978-01-22T06:00:01,25", {}, "1978-01-22T06:00:01.25"),
        ("19780122", {}, "1978-01-22"),
        ("19780122T063000", {}, "1978-01-22T06:30"),
        ("03/03/1978", {}, "1978-03-03"),
        ("03/04/1978", {"date_order": "dmy"}, "1978-04-03"),
        ("03/04/1978", {"date_order": "mdy"}, "1978-03-04"),
        ("03/04/05", {"date_order": "ymd"}, "2003-04-05"),
        ("1978 032", {"time_format": "%Y %j"}, "1978-02-01"),
        ("36526,25", {"time_format": "excel"}, "2000-01-01T06:00"),
    ],
)
def test_spellings(read, cell, options, expected):
    table = read(dated(cell), **options)
    assert table.times.dtype == "datetime64[us]"
    assert table.times == [np.datetime64(expected)]
    assert table.timezone is None


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1900", "1901"], {}, [1900, 1901]),
        (["1700000000"], {}, [1.7e9]),
        (["19780122"], {"time_format": "number"}, [19780122]),
    ],
)
def test_numbers_stay_numbers(read, cells, options, expected):
    times = read(dated(*cells), **options).times
    assert times.dtype == np.float64
    assert times.tolist() == expected


@pytest.mark.parametrize(
    ("cells", "option", "zone"),
    [
        (["2024-01-01T12:00Z", "2024-07-01 12:00 UTC"], None, "UTC"),
        (["2024-01-01 08:30-03:30", "2024-07-01 08:30 -0330"], None, "-03:30"),
        (["2024-01-01 13:00+01:00", "2024-07-01 14:00+02"], None, "UTC"),
        (["2024-01-01 13:00", "2024-07-01 14:00"], "Europe/Berlin", "Europe/Berlin"),
        (["2024-01-01 13:00", "2024-07-01 12:00Z"], "+01:00", "+01:00"),
    ],
)
def test_zones(read, cells, option, zone):
    table = read(dated(*cells), timezone=option)
    assert_array_equal(table.times, np.array(["2024-01-01T12", "2024-07-01T12"], dtype="datetime64[us]"))
    assert table.timezone == zone


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["03/04/1978", "04/04/1978"], {}, "line 2.*date_order=dmy or date_order=mdy"),
        (["31.01.24"], {}, "date_order=dmy or date_order=ymd"),
        (["13/04/1978", "14/04/1978", "04/15/1978"], {}, "line 4.*not a valid date in the order dmy"),
        (["13/04/1978"], {"date_order": "mdy"}, "not a valid date in the order mdy"),
        (["1900-02-28", "1900-02-29"], {}, "line 3.*not a valid date"),
        (["19780131", "19780132"], {}, "line 3.*not a valid date"),
        (["1978-01-22 13:00 PM"], {}, "not a valid date"),
        (["1978-01-22", "1978-01-23", "1978"], {}, "line 4.*time_format"),
        (["1978-01-22 10:00 CST"], {}, "'CST' is an unknown or ambiguous time zone. Set timezone"),
        (["today"], {}, "not a time"),
        (["45000"], {}, "time_format=excel or time_format=number"),
        (["1978-01-22"], {"time_format": "%d.%m.%Y"}, "line 2.*does not fit time_format"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "line 3.*set timezone"),
        (["2024-03-31 02:30"], {"timezone": "Europe/Berlin"}, "line 2.*does not exist in Europe/Berlin"),
        (["2024-10-27 02:30"], {"timezone": "Europe/Berlin"}, "line 2.*occurs twice in Europe/Berlin"),
    ],
)
def test_faults(read, cells, options, message):
    with pytest.raises(InputError, match=message):
        read(dated(*cells), **options)


def test_numbers_that_could_be_spreadsheet_dates_are_reported(read):
    assert "time_format=excel" in str(read("time,x\n45000,1\n").report)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("22.01.1978;6:30", {}, "1978-01-22T06:30"),
        ("1/22/1978;6:30:15 PM", {}, "1978-01-22T18:30:15"),
        ("1978-01-22 00:00:00;24:00", {}, "1978-01-23"),
        ("1978-01-22;6", {}, "1978-01-22T06"),
        ("19780122;0630", {}, "1978-01-22T06:30"),
        ("020178;0005", {"time_format": "%d%m%y %H%M"}, "1978-01-02T00:05"),
        ("1978-07-22;06:30", {"timezone": "America/New_York"}, "1978-07-22T10:30"),
    ],
)
@pytest.mark.parametrize("rows", [1, 1200])
def test_a_date_and_a_clock(read, cells, options, expected, rows):
    table = read("day;at;x\n" + f"{cells};1\n" * rows, time=["day", "at"], **options)
    assert_array_equal(table.times, [np.datetime64(expected)] * rows)
    assert (table.report.time_column, table.report.ignored) == ("day + at", ())


def test_date_and_time_are_joined_unless_one_is_named(read):
    content = "Time,Date,what,level\nh,d,,\n07:00,2024-01-01,x,2\n06:00,2024-01-01,x,1\n"
    table = read(content)
    assert_array_equal(table.times, np.array(["2024-01-01T06", "2024-01-01T07"], dtype="datetime64[us]"))
    assert table.values["x"].tolist() == [1, 2]
    assert_array_equal(read(content, time="date", value_column="level").times, [np.datetime64("2024-01-01")] * 2)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("2024-01-02,", {}, "line 3, column 'at'.*Give the row its clock time"),
        (",06:00", {}, "line 3, column 'day'.*not a time"),
        ("2024-01-02,25:00", {}, r"line 3, column 'day \+ at': '2024-01-02 25:00' is not a valid date"),
        ("2024-01-02 05:00,06:00", {}, "line 3.*not a date"),
        ("2024-01-02,06:00", {"time_format": "excel"}, "in one column"),
        ("2024-01-02,06:00", {"time": ["day", "hour"]}, "no column 'hour'"),
        ("2024-01-02,06:00", {"time": ["day", "day"]}, "a date and a clock"),
        ("2024-01-02,06:00", {"time": ["day", "at", "x"]}, "a date and a clock"),
    ],
)
def test_faults_of_a_date_and_a_clock(read, cells, options, message):
    with pytest.raises(InputError, match=message):
        read(f"day,at,x\n2024-01-01,06:00,1\n{cells},2\n", **{"time": ["day", "at"], **options})
