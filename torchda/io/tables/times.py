"""Turns the time column into numbers or dates, and dates with a zone into UTC.

Dates, clocks and zones are read in their usual spellings, and those that could mean two things are refused.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any
from zoneinfo import ZoneInfo

import cftime
import numpy as np
import pandas as pd

from torchda.errors import InputError
from torchda.io.tables.grid import SPREADSHEET_EPOCH, Column, Grid, Selection
from torchda.io.tables.groups import read_labels
from torchda.io.tables.layout import fold
from torchda.io.tables.numerals import clean, is_missing, looks_measured, parse_values
from torchda.io.tables.options import Request, TableFormat, is_timezone
from torchda.observations.clock import SECONDS

_ZONE_HEADING = re.compile(r"(?:.*_)?(?:tz|time_?zone|(?:utc|gmt)_?offset)(?:_?(?:cd|code|name|offset|\(.*\)))?")
_TWO_FIELDS = re.compile(r"(-?)(\d+):([0-5]\d(\.\d+)?)")
_DURATION = re.compile(
    r"-?(?:\d+ days?,? \+?)?\d+:[0-5]\d(?::[0-5]\d)?(?:\.\d+)?"
    r"|-?(?:\d+(?:\.\d+)? ?(?:days?|d|hours?|hr|h|minutes?|min|seconds?|sec|s|ms) ?)+"
)
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
_FIELD = r"(?:\d++(?:st|nd|rd|th)?|[a-z]{3,9}+)"
_DAY_CLOCK_ZONE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +)?(\d{{8}}|{_FIELD}(?:[-/., 年月]*+{_FIELD}){{1,2}})[.日]?"
    r"(?:(?:[t_:]|,? +)(\d[\d:.,]*+(?: *[ap]\.?m\b\.?)?))? *+([a-z+-][\w/+:-]*)?",
    re.IGNORECASE | re.ASCII,
)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:end]: f"m{number}" for number, name in enumerate(_MONTHS.split(), 1) for end in range(3, 10)}
# With a space between the fields, and a month's name as its number after an m.
_DAYS = ["%Y %m %d", "%d m%m %Y", "m%m %d %Y", "m%m %d %y", "%Y m%m %d", "%Y %m", "%m %Y", "m%m %Y"]
_DAYS_BY_ORDER = {
    "dmy": ["%d %m %Y", "%d %m %y", "%d m%m %y"],
    "mdy": ["%m %d %Y", "%m %d %y", "%d m%m %y"],
    "ymd": ["%y %m %d", "%y m%m %d"],
}
_CLOCKS = ["%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%H"]
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-]?)(0?\d|1[0-4])(?::?([0-5]\d)|\.0)?")
# The places whose abbreviations are understood without the timezone option.
_PLACES = (
    "America/New_York America/Chicago America/Denver America/Los_Angeles America/Anchorage Pacific/Honolulu "
    "Europe/London Europe/Lisbon Europe/Berlin Europe/Athens Asia/Tokyo Australia/Sydney Pacific/Auckland"
)
_ADVICE = "Correct it, or describe the spelling with time_format, such as time_format=%d/%m/%Y."


def find_zones(grid: Grid, selection: Selection) -> int | None:
    """The column that gives each row's time zone, by its heading or by what it holds."""
    if re.search("utc|gmt", fold(grid.header[selection.time])):
        return None
    wanted = selection.wanted
    for position in [position for position in range(len(grid.header)) if position not in wanted][:50]:
        cells = {str(cell).strip() for cell in grid.sample(position)[2:20] if not is_missing(cell)}  # below any units
        if _ZONE_HEADING.fullmatch(fold(grid.header[position])) or (cells and all(map(is_zone, cells))):
            return position
    return None


def varying_zones(column: Column) -> Column | None:
    """The column as text, unless it has one zone throughout, which changes no interval."""
    names, codes = read_labels(column.cells)
    return replace(column, cells=np.append(names, "")[codes]) if len(names) > 1 else None


def join_clock(dates: Column, clocks: Column, options: TableFormat) -> Column:
    """A column of dates and one of clock times as one column of text."""
    if options.time_format and not options.time_pattern:
        raise InputError(f"time_format={options.time_format} needs the times in one column. Set time to its name.")
    if dates.timezone:
        raise dates.error(0, "has a time zone, so it is more than a date. Remove the zone, and set timezone.")
    problem = "is not a time of day. Give the row its clock time, or remove it."
    clocks.refuse(np.array([is_missing(clock) for clock in clocks.cells]), problem)
    midnight = re.compile(r"[ T]0?0:00(?::00)?$")  # which spreadsheets and pandas add to a date
    pairs = zip(pd.Series(dates.cells), pd.Series(clocks.cells), strict=True)
    texts = [f"{midnight.sub('', _text(date))} {_text(clock)}" for date, clock in pairs]
    return replace(dates, name=f"{dates.name} + {clocks.name}", cells=np.array(texts, dtype=object))


def _text(cell: Any) -> str:
    """A typed cell in the spelling of ISO 8601."""
    if isinstance(cell, timedelta) and timedelta() <= cell <= timedelta(days=1):
        return "24:00:00" if cell.days else str((datetime.min + timedelta(seconds=cell.total_seconds())).time())
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else clean(str(cell))


def holds_numbers(column: Column, options: TableFormat) -> bool:
    """Whether the times are written as numbers. The majority decides, so that a bad cell is blamed itself."""
    if options.time_format not in (None, "number", "excel") or column.cells.dtype.kind == "M":
        return False
    if options.time_format or column.cells.dtype.kind in "fiu":
        return True
    sample = list(islice((cell for cell in column.cells if not is_missing(cell)), 100))
    return 2 * sum(map(looks_measured, sample)) >= len(sample)


def parse_times(
    column: Column, zones: Column | None, series: np.ndarray, decimal: str, request: Request, notes: list[str]
) -> tuple[np.ndarray, str | None]:
    """The times, and the zone of a date that names none. Times may start again where the number in `series` changes."""
    options, first = request.options, column.cells[0]
    written = np.full(len(column.cells), "", dtype=object)
    if column.cells.dtype.kind == "M":
        times = pd.DatetimeIndex(column.cells).round("us").as_unit("us").to_numpy()
        if column.timezone:
            return times, options.timezone or column.timezone
    elif isinstance(first, cftime.datetime) and not ("Gregorian" in type(first).__name__ and first.year > 1582):
        return _in_own_calendar(column, request.time_unit, notes), None
    elif options.time_pattern:
        times, written = _by_pattern(column, options.time_pattern)
    elif holds_numbers(column, options):
        times = _from_numbers(column, parse_values(column, decimal).numbers, options, notes)
        if times.dtype.kind == "f":
            return times, options.timezone
    elif options.time_format or isinstance(first, time | timedelta) or _DURATION.fullmatch(_duration_text(first)):
        return _elapsed(column, series, request, notes), None
    else:
        times, written = parse_dates(column, options.date_order, notes)
    if zones is not None and not written.any() and (times != times.astype("datetime64[D]")).any():
        notes.append(f"Took each row's time zone from {zones.name!r}.")
        return to_utc(column, times, zones, options.timezone)
    return to_utc(column, times, replace(column, cells=written), options.timezone)


def _from_numbers(column: Column, numbers: np.ndarray, options: TableFormat, notes: list[str]) -> np.ndarray:
    """The numbers, or the dates that they stand for."""
    if options.time_format == "number":
        return numbers
    if options.time_format == "excel":
        least = 61 if column.epoch == SPREADSHEET_EPOCH else 0  # spreadsheets count a 29 February 1900 that never was
        outside = (numbers < least) | (numbers > 2_957_003)
        column.refuse(outside, "is not a spreadsheet date between March 1900 and the year 9995.")
        return column.epoch + np.round(numbers * 86_400_000).astype("timedelta64[ms]")
    low, high = numbers.min(), numbers.max()
    if fold(column.name).startswith(("date", "timestamp")) and low >= 10_000 and high <= 80_000:
        raise column.error(0, "may be a spreadsheet's count of days. Set time_format=excel or time_format=number.")
    if low >= 25_000 and high <= 60_000:
        notes.append("Read the times as plain numbers; if they are a spreadsheet's dates, set time_format=excel.")
    for scale in 1, 100, 10**4, 10**6:
        # Ten digits are also the seconds since 1970 of the years 2027 to 2039, but those seldom all pass as dates.
        if low >= 1800_00_00 * scale and high < 2200_00_00 * scale and not (numbers % 1).any():
            days, clocks = np.divmod(numbers.astype(np.int64) * (10**6 // scale), 10**6)
            dates = read_days(days) + read_clocks(np.char.zfill(clocks.astype("U6"), 6))
            invalid = np.isnat(dates)
            if not invalid.any():
                notes.append(f"Read times such as {numbers[0]:.0f} as dates; if they are not, set time_format=number.")
                return dates
            if invalid.mean() < 0.2 or (fold(column.name) == "date" and scale == 1):
                column.refuse(invalid, "is not a valid date. Correct it, or set time_format=number.")
    return numbers


def _by_pattern(column: Column, pattern: str) -> tuple[np.ndarray, np.ndarray]:
    if "%Z" in pattern:
        raise InputError("time_format cannot use %Z, as zone abbreviations are ambiguous. Use %z, or set timezone.")
    moments = []
    for row, cell in enumerate(column.cells.tolist()):
        try:
            moments.append(cell if isinstance(cell, datetime) else datetime.strptime(_text(cell), pattern))
        except Exception as error:  # a pattern that repeats a field fails in the regular-expression engine
            raise column.error(row, f"does not fit time_format={pattern}. Correct one or the other.") from error
    zones = np.array([f"{moment:%z}" if moment.tzinfo else "" for moment in moments], dtype=object)
    return np.array([moment.replace(tzinfo=None) for moment in moments], dtype="datetime64[us]"), zones


def _duration_text(cell: Any) -> str:
    return re.sub(r"(?<=\d),(?=\d)", ".", clean(str(cell)).lower())


def _elapsed(column: Column, series: np.ndarray, request: Request, notes: list[str]) -> np.ndarray:
    """Lengths of time, such as `36:00:15` or `90 min`, in the model's unit."""
    form, heading = request.options.time_format, fold(column.name)
    if form is None and re.search(r"(?<![a-z:])(?:m+:ss|min)", heading) and not re.search(r"\bh|_h", heading):
        form = "m:ss"
    elif form is None and (re.search(r"h+:m|hour", heading) or SECONDS[request.time_unit] >= 3600):
        form = "h:mm"

    def length(row: int, cell: Any) -> Any:
        if isinstance(cell, timedelta):
            return cell
        if not _DURATION.fullmatch(text := _duration_text(cell)):
            return None
        if not (pair := _TWO_FIELDS.fullmatch(text)):
            return re.sub(r"d\b|d(?=\d)", "days", text)
        if form is None and not pair[4]:
            raise column.error(row, "may be hours and minutes, or minutes and seconds. Set time_format=h:mm or m:ss.")
        return pair.expand(r"\1\2min \3s" if pair[4] or form == "m:ss" else r"\1\2h \3min")

    lengths = pd.to_timedelta([length(row, cell) for row, cell in enumerate(column.cells)], errors="coerce")
    column.refuse(lengths.isna(), "is not a length of time such as 36:00:15, as the first row's is. Correct it.")
    seconds = (lengths / pd.Timedelta(seconds=1)).to_numpy()
    steps = np.where(series[1:] == series[:-1], np.diff(seconds), 0)
    if seconds.min() >= 0 and seconds.max() < 86_400 and (steps > 0).any():
        column.refuse(
            np.append(False, steps < -3600),
            "lies before the time above it, so this may be a clock that has passed midnight. Add the dates, as in "
            "time=[date, clock]; if these are elapsed times, sort the rows, or set group.",
        )
    read_as = f" ({form})" if _TWO_FIELDS.fullmatch(_duration_text(column.cells[0])) and form else ""
    notes.append(f"Read the times as elapsed time{read_as}, in {request.time_unit}; time_unit sets another unit.")
    return seconds / SECONDS[request.time_unit]


def _in_own_calendar(column: Column, unit: str, notes: list[str]) -> np.ndarray:
    """A climate model's dates, which no ordinary date can stand for, as the time since the first."""
    first = column.cells.min()
    notes.append(f"The times count {unit} from {first} in the calendar {first.calendar}.")
    return in_own_calendar(column.cells, first, unit)


def in_own_calendar(moments: np.ndarray, origin: cftime.datetime, unit: str) -> np.ndarray:
    seconds = 86_400 * _DAYS_A_YEAR.get(origin.calendar, 365.25) if unit == "years" else SECONDS[unit]
    return np.array([(moment - origin).total_seconds() for moment in moments]) / seconds


def parse_dates(column: Column, date_order: str | None, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """What the clock showed, as datetime64[us], and the text of each cell's zone."""
    texts = column.cells.tolist()
    first = re.fullmatch(r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+(Z|[+-][\d:]+)?)?", str(texts[0]))
    with suppress(ValueError, TypeError):  # ISO 8601 in one layout and zone, which pandas reads far faster
        if first and set(map(len, texts)) == {len(texts[0])}:
            times = pd.to_datetime(column.cells, format="ISO8601", cache=False).tz_localize(None).as_unit("us")
            return times.to_numpy(), np.full(len(texts), first[1] or "", dtype=object)
    matches = (_DAY_CLOCK_ZONE.fullmatch(clean(str(text))) for text in texts)
    days, clocks, zones = np.array([match.groups("") if match else ("",) * 3 for match in matches], dtype=object).T
    column.refuse(days == "", f"is not a date in a known spelling. {_ADVICE}")
    times = _settled_days(column, days, date_order, notes) + read_clocks(clocks)
    column.refuse(np.isnat(times), f"is not a valid date and time of day. {_ADVICE}")
    return times, zones


def _settled_days(column: Column, texts: np.ndarray, date_order: str | None, notes: list[str]) -> np.ndarray:
    """The days in the one order of day, month and year that fits them all."""
    is_open = np.isnat(read_days(texts))
    orders = [date_order] if date_order else list(_DAYS_BY_ORDER)
    readings = {order: read_days(texts, _DAYS_BY_ORDER[order]) for order in orders}
    best = min(orders, key=lambda order: np.isnat(readings[order]).sum())
    in_order = f" in the order {best}" if is_open.mean() > 0.5 else ""
    column.refuse(np.isnat(readings[best]), f"is not a valid date{in_order}. {_ADVICE}")
    possible = [order for order in orders if not np.isnat(readings[order]).any()]
    choices = " or ".join(f"date_order={order}" for order in possible)
    for order in possible:
        problem = f"is ambiguous, and no other date settles its order. Set {choices}."
        column.refuse(readings[order] != readings[best], problem)
    if is_open.any() and not date_order:
        notes.append(f"Read the dates in the order {best}, which their days and months settle.")
    if not all(re.search(r"\d{4}", text) for text in pd.unique(texts)):
        notes.append("Read two-digit years as 1969 to 2068.")
    return readings[best]


def read_days(texts: np.ndarray, more_formats: Iterable[str] = ()) -> np.ndarray:
    def plain(text: str) -> str:
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$|(?<=\d)(?:st|nd|rd|th)", r"\1 \2 \3", text.lower())
        return " ".join(_MONTH_NUMBERS.get(field, field) for field in re.findall(r"\d+|[a-z]+", text))

    return _in_any_format(texts, plain, [*_DAYS, *more_formats])


def read_clocks(texts: np.ndarray) -> np.ndarray:
    """The time since midnight. 24:00 is the end of the day."""

    def plain(text: str) -> str:
        text = re.sub(r"^(\d\d)(\d\d)(\d\d)?\b", lambda run: ":".join(filter(None, run.groups())), text or "0")
        hour, rest, half = re.findall(r"(\d+)([\d:.]*) *([ap]?)", text.lower().replace(",", "."))[0]
        if half:
            hour = int(hour) % 12 + 12 * (half == "p") if int(hour) <= 12 else 99
        return "2 0" if hour == "24" and not rest.strip(":.0") else f"1 {hour}{rest}"

    return _in_any_format(texts, plain, [f"%d {clock}" for clock in _CLOCKS]) - np.datetime64("1900-01-01")


def _in_any_format(texts: np.ndarray, plain: Callable[[str], str], formats: list[str]) -> np.ndarray:
    """Each text, made `plain`, by the first format that fits it; else NaT. Days and clocks recur, and are read once."""
    codes, distinct = pd.factorize(texts)
    distinct = np.array([plain(str(text)) for text in distinct], dtype=object)
    times = np.full(len(distinct), np.datetime64("NaT", "us"))
    for form in formats:
        left = np.isnat(times)
        times[left] = pd.to_datetime(distinct[left], format=form, errors="coerce").to_numpy()
    return times[codes]


def is_zone(text: str) -> bool:
    """Whether the text can only be a time zone."""
    is_named = text.isupper() and any(text in _abbreviations(place, 2020) for place in _PLACES.split())
    return is_named or bool(re.fullmatch(r"(?:UTC|GMT)[\d:+-]*|[+-]\d\d:\d\d", text))


def fixed_offset(text: str) -> str | None:
    """A zone such as `Z`, `-0330` or `UTC+1`, as pandas names it."""
    match = _OFFSET.fullmatch("0" if text.upper() in ("Z", "UTC", "GMT") else text.upper())
    offset = match and f"{match[1] or '+'}{match[2]:0>2}:{match[3] or '00'}"
    return "UTC" if offset in ("+00:00", "-00:00") else offset


def _abbreviations(place: str, year: int) -> dict[str, str | None]:
    """What the place's winter and summer time are called, and their offsets."""
    moments = (datetime(year, month, 15, tzinfo=ZoneInfo(place)) for month in (1, 7))
    return {f"{moment:%Z}": fixed_offset(f"{moment:%z}") for moment in moments}


def to_utc(column: Column, clock: np.ndarray, zones: Column, timezone: str | None) -> tuple[np.ndarray, str | None]:
    """The times, which stay as they are if nothing gives a zone; and the zone of a date that names none."""
    codes, texts = pd.factorize(zones.cells)
    if timezone is None and not any(texts):
        return clock, None
    meanings = {text: text if "/" in text and is_timezone(text) else fixed_offset(text) for text in texts}
    meanings[""], home = timezone, timezone
    if unknown := {text for text in texts if text and not meanings[text]}:
        year = min(max(pd.Timestamp(clock[0]).year, 1980), 2100)
        places = [timezone] if timezone and "/" in timezone else [] if unknown == {"CST"} else _PLACES.split()
        for place in [place for place in places if unknown <= _abbreviations(place, year).keys()][:1]:
            meanings, home = meanings | _abbreviations(place, year), timezone or place
    times = np.empty_like(clock)
    for code, text in enumerate(texts):
        rows = codes == code
        if zone := meanings[text]:
            times[rows] = _localise(column.take(rows), clock[rows], zone)
        elif text:
            advice = "Set timezone to the place, such as America/Chicago, or write offsets such as -06:00."
            zones.refuse(rows, f"is an unknown or ambiguous time zone. {advice}")
        else:
            column.refuse(rows, "has no time zone, but other times have one. Add it, or set timezone.")
    offsets = {meanings[text] for text in texts}
    return times, home or (offsets.pop() if len(offsets) == 1 else "UTC")


def _localise(column: Column, clock: np.ndarray, zone: str) -> np.ndarray:
    index = pd.DatetimeIndex(clock)
    local = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if local.hasnans:
        advice = "Write its offset after it, such as +01:00; if the clock ignores daylight saving, set timezone to its"
        skipped = index.tz_localize(zone, ambiguous=np.ones(len(index), bool), nonexistent="NaT").isna()
        column.refuse(skipped, f"does not exist in {zone}: the clocks went forward then. {advice} fixed offset.")
        column.refuse(local.isna(), f"occurs twice in {zone}: the clocks went back then. {advice} fixed offset.")
    return local.tz_convert(None).to_numpy()
