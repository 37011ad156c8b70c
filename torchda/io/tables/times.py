"""Turns the time column into numbers or dates, and dates with a zone into UTC."""

import re
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

import cftime
import numpy as np
import pandas as pd

from torchda.errors import InputError
from torchda.io.tables.dates import is_zone, parse_dates, read_clocks, read_days, to_utc
from torchda.io.tables.grid import SPREADSHEET_EPOCH, Column, Grid, Selection
from torchda.io.tables.groups import read_labels
from torchda.io.tables.names import fold
from torchda.io.tables.numerals import clean, is_missing, looks_measured, parse_values
from torchda.io.tables.options import Request, TableFormat
from torchda.observations.clock import SECONDS

_ZONE_HEADING = re.compile(r"(?:.*_)?(?:tz|time_?zone|(?:utc|gmt)_?offset)(?:_?(?:cd|code|name|offset|\(.*\)))?")
_TWO_FIELDS = re.compile(r"(-?)(\d+):([0-5]\d(\.\d+)?)")
_DURATION = re.compile(
    r"-?(?:\d+ days?,? \+?)?\d+:[0-5]\d(?::[0-5]\d)?(?:\.\d+)?"
    r"|-?(?:\d+(?:\.\d+)? ?(?:days?|d|hours?|hr|h|minutes?|min|seconds?|sec|s|ms) ?)+"
)
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}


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
    seconds = 86_400 * _DAYS_A_YEAR.get(first.calendar, 365.25) if unit == "years" else SECONDS[unit]
    return np.array([(moment - first).total_seconds() for moment in column.cells]) / seconds
