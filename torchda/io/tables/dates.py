"""Reads dates, clocks and zones in their usual spellings, and refuses those that could mean two things."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from torchda.io.tables.grid import Column
from torchda.io.tables.numerals import clean
from torchda.io.tables.options import is_timezone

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
