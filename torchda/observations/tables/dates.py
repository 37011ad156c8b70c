"""Reads dates in their usual spellings.

Cells are grouped by shape, which is the text with each digit replaced by 0. A shape is matched once, and its fields
are then cut from all its cells at once, so a million dates cost a handful of matches.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchda.observations.tables.grid import Column
from torchda.observations.tables.numerals import clean

NO_OFFSET = 10**6  # in place of the minutes east of UTC, for a time written without a zone

_MONTHS = "january february march april may june july august september october november december"
_UNITS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +)?"
_ZONE = r" *(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
_SECOND = r"(?P<second>00)(?:[.,](?P<fraction>0{1,12}))?"
_CLOCK = (
    rf"(?:(?:[t_]|,? +)(?P<hour>00?)(?=:| *[ap]|$)(?::(?P<minute>00)(?::{_SECOND})?)?"
    rf" *(?:(?P<half>[ap])\.?m\.?)?{_ZONE})?"
)
_DATES = [
    r"(?P<year>0000)[-/.年] ?(?P<month>00?)[-/.月] ?(?P<day>00?)[.日]?",
    r"(?P<first>00?)[-/.] ?(?P<middle>00?)[-/.] ?(?P<last>0000|00)",
    rf"{_DAY}[-/. ]*{_NAME}[-/., ]*(?P<year>0000)",
    rf"(?P<first>00?)[-/. ]*{_NAME}[-/., ]*(?P<last>00)",
    rf"{_NAME}[-/. ]*{_DAY}[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/. ]{_NAME}[-/. ]{_DAY}",
]
_SPELLINGS = [
    *(re.compile(_WEEKDAY + date + _CLOCK) for date in _DATES),
    re.compile(r"(?P<year>0000)[-/](?P<month>00)"),
    re.compile(r"(?P<month>00?)[-/](?P<year>0000)"),
    re.compile(rf"{_NAME}[-/., ]+(?P<year>0000)"),
    re.compile(rf"(?P<year>0000)(?P<month>00)(?P<day>00)[t _](?P<hour>00):?(?P<minute>00)(?::?{_SECOND})?{_ZONE}"),
]
_TO_SHAPE = str.maketrans("123456789", "0" * 9)
_ADVICE = "Correct it, or describe the spelling with time_format, such as time_format=%d/%m/%Y."

Fields = Mapping[str, np.ndarray]


def parse_dates(column: Column, date_order: str | None, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The clock times as datetime64[us], and the offset from UTC in minutes that each cell states."""
    fields = _cut_fields(column)
    is_open = fields["open"] > 0
    orders = [date_order] if date_order else ["dmy", "mdy", "ymd"] if is_open.any() else ["ymd"]
    readings = {order: compose(_in_order(fields, order)) for order in orders}
    failures = {order: np.isnat(times) for order, times in readings.items()}
    best = min(orders, key=lambda order: failures[order].sum())
    if failures[best].any():
        row = failures[best].argmax()
        raise column.error(row, f"is not a valid date{f' in the order {best}' if is_open[row] else ''}. {_ADVICE}")
    possible = [order for order in orders if not failures[order].any()]
    for order in possible[1:]:
        differs = readings[order] != readings[best]
        if differs.any():
            choices = " or ".join(f"date_order={order}" for order in possible)
            raise column.error(differs.argmax(), f"is ambiguous, and no other date settles its order. Set {choices}.")
    if is_open.any() and not date_order:
        notes.append(f"Read the dates in the order {best}, which their days and months settle.")
    if fields["short_year"].any():
        notes.append("Read two-digit years as 1969 to 2068.")
    return readings[best], np.where(fields["zoned"], fields["offset"], NO_OFFSET)


def compose(fields: Fields) -> np.ndarray:
    """datetime64[us] from year, month, day, hour, minute, second and microsecond; NaT where they make no date."""
    year, month, day, hour, minute, second, microsecond = (fields[name] for name in _UNITS)
    in_range = (year >= 1) & (month >= 1) & (month <= 12)
    first_year = int(year.min())
    starts = np.arange((first_year - 1970) * 12, (int(year.max()) - 1969) * 12 + 1).astype("datetime64[M]")
    days = starts.astype("datetime64[D]").astype(np.int64)
    index = np.where(in_range, (year - first_year) * 12 + month - 1, 0)
    seconds = hour * 3600 + minute * 60 + second
    micro = seconds.astype(np.int64) * 10**6 + microsecond
    valid = in_range & (day >= 1) & (day <= np.diff(days)[index]) & (minute < 60) & (second < 60)
    times = ((days[index] + day - 1) * (86400 * 10**6) + micro).view("datetime64[us]")
    times[~valid | (micro > 86400 * 10**6)] = np.datetime64("NaT", "us")  # 24:00 is the end of the day
    return times


def _in_order(fields: Fields, order: str) -> Fields:
    """The fields with year, month and day filled in for the dates whose spelling leaves their order open."""
    is_open = fields["open"] > 0
    if not is_open.any() and not fields["short_year"].any():
        return fields
    parts = dict(zip(order, (fields["first"], fields["middle"], fields["last"]), strict=True))
    year, month, day = (np.where(is_open, parts[name[0]], fields[name]) for name in ("year", "month", "day"))
    year = np.where(fields["short_year"], year + np.where(year < 69, 2000, 1900), year)
    if order == "ymd":
        month = np.where(is_open & (fields["short_year"] == 0), 0, month)
    elif order == "mdy":  # a month's name in the middle is the month, whatever the order
        month, day = np.where(fields["named"], day, month), np.where(fields["named"], month, day)
    return {**fields, "year": year, "month": month, "day": day}


def _cut_fields(column: Column) -> Fields:
    count = len(column.cells)
    text = _joined(column.cells)
    characters = np.frombuffer(text.encode("ascii", errors="replace"), dtype=np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(characters == ord("\n")) + 1])
    outline = text.translate(_TO_SHAPE) + "\n"
    first = outline[: outline.index("\n") + 1]
    groups: dict[Any, Any] = {first: np.arange(count)}
    if len(first) * count != len(outline) or outline != first * count:
        shapes = pd.Series(outline.split("\n")[:-1], dtype=object)
        groups = shapes.groupby(shapes, sort=False).indices
    fields: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(count, dtype=np.int32))
    for shape, rows in sorted(groups.items(), key=lambda group: group[1][0]):
        found = _read_shape(shape, characters, starts[rows])
        if found is None:
            raise column.error(rows[0], f"is not a date in a known spelling. {_ADVICE}")
        for name, value in found.items():
            fields[name][rows if len(rows) < count else slice(None)] = value
    for name in _UNITS:
        fields.setdefault(name, np.zeros(count, dtype=np.int32))
    return fields


def _joined(cells: np.ndarray) -> str:
    """The cells as lines of text."""
    texts = cells.tolist()
    if pd.api.types.infer_dtype(cells, skipna=False) == "string":
        text = "\n".join(texts)
        if text.isascii() and text.count("\n") == len(texts) - 1:
            return text
    return "\n".join(clean(str(cell)).replace("\n", " ").replace("İ", "?") for cell in texts)


def _read_shape(shape: str, characters: np.ndarray, starts: np.ndarray) -> dict[str, np.ndarray | int] | None:
    """The fields of the cells that begin at `starts` and share a shape; None if it is not that of a date."""
    text = clean(shape).lower()
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None) if len(text) < 80 else None
    if match is None:
        return None
    indent = shape.lower().index(text)
    parts = {name: part for name, part in match.groupdict().items() if part}
    found: dict[str, np.ndarray | int] = {"day": 1}
    for name, part in parts.items():
        if part[0] == "0":
            value = np.zeros(len(starts), dtype=np.int32)
            for place in range(min(len(part), 6)):
                value = value * 10 + (characters[indent + match.start(name) + place :][starts] - ord("0"))
            found[name] = value
    if "name" in parts:
        months = [number for number, month in enumerate(_MONTHS.split(), 1) if month.startswith(parts["name"])]
        if not months:
            return None
        found |= {"middle": months[0], "named": 1} if "first" in parts else {"month": months[0]}
    if "fraction" in parts:
        found["microsecond"] = found.pop("fraction") * 10 ** max(6 - len(parts["fraction"]), 0)
    if "half" in parts:
        hour = found["hour"]
        found["hour"] = np.where(np.greater(hour, 12), 99, hour % 12 + 12 * (parts["half"] == "p"))
    if "zone" in parts:
        hours, minutes = found.pop("zone_hour", 0), found.pop("zone_minute", 0)
        found |= {"zoned": 1, "offset": (hours * 60 + minutes) * (-1 if parts.get("sign") == "-" else 1)}
        found["hour"] = np.where(np.greater(hours, 14) | np.greater(minutes, 59), 99, found["hour"])
    if "first" in parts:
        found["open"] = 1
    if len(parts.get("year") or parts["last"]) == 2:
        found["short_year"] = 1
    return found
