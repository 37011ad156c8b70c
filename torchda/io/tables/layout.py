"""Finds the header among titles and comments, and in it the columns that the user asks for, in wide or long layout."""

import difflib
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

from torchda.errors import InputError
from torchda.io.tables.grid import Grid, Selection, quote
from torchda.io.tables.numerals import SPREADSHEET_ERROR, looks_measured, looks_numeric
from torchda.io.tables.options import Request

_TIME_WORDS = r"t|times?|dates?|date_?time|time_?stamp|years?|months?|weeks?|days?|hours?|minutes?|seconds?"
_TIME = re.compile(rf"(?:{_TIME_WORDS})(?:_?\(.*\)|_?\[\D*\]|_utc)?")
_COMPONENT = re.compile(r"(.*?)\[(\d{1,9}(?:,\d{1,9})*)\]")
_SPACED_INDEX = re.compile(r"_?\[_?\d+(?:_?,_?\d+)*_?\]")
LOOK_AHEAD = 5  # the rows under a header in which data are looked for
_MOST_CELLS = 200_000  # that are searched for a header
_NAME_WORDS = frozenset({"name", "variable", "sensor", "parameter", "quantity", "series", "channel", "tag"})
_VALUE_WORDS = frozenset({"value", "values", "reading", "measurement", "observation", "result"})


def fold(name: str) -> str:
    """The form in which names are compared."""
    visible = re.sub("[\ufeff\u200b\x00]", "", unicodedata.normalize("NFKC", name))
    folded = re.sub(r"[\s_]+", "_", visible.strip()).casefold()
    return _SPACED_INDEX.sub(lambda index: index[0].replace("_", ""), folded) if "[" in folded else folded


def stem(name: str) -> str:
    """The folded name without a component's index: `x` for `X[3]` or `X[3,1]`."""
    folded = fold(name)
    match = _COMPONENT.fullmatch(folded)
    return match[1] if match else folded


def is_among(name: str, wanted: Collection[str]) -> bool:
    """Whether the name is a wanted one, or a component of one."""
    return name in wanted or name.rpartition("[")[0] in wanted


def component_name(name: str, index: Iterable[int]) -> str:
    return f"{name}[{','.join(map(str, index))}]"


def is_time_name(name: str) -> bool:
    return _TIME.fullmatch(fold(name)) is not None


class Absent(InputError):
    """A column, or a name in a long table, that was asked for is not there."""


class Names:
    """The names in a header, or in the name column of a long table."""

    def __init__(self, names: Sequence[str], place: str, kind: str = "column") -> None:
        self.names, self.place, self.kind = names, place, kind
        self._positions: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(names):
            self._positions[fold(name)].append(position)
        self._indices: dict[str, list[tuple[int, ...]]] = defaultdict(list)
        for match in filter(None, map(_COMPONENT.fullmatch, self._positions)):
            self._indices[match[1]].append(tuple(map(int, match[2].split(","))))

    def find(self, name: str) -> int | None:
        found = self._positions.get(fold(name), [])
        found = [position for position in found if self.names[position] == name] or found
        if len(found) > 1 and name.endswith("]"):  # `S [0]` is nearer to `S[0]` than `s [0]` is
            found = [i for i in found if re.sub(r"[ _]", "", self.names[i]) == re.sub(r"[ _]", "", name)] or found
        if len(found) > 1:
            raise InputError(
                f"{self.place}: {quote(name)} matches {len(found)} {self.kind}s, {self.listed(found)}. Rename one."
            )
        return found[0] if found else None

    def require(self, name: str, advice: str = "") -> int:
        position = self.find(name)
        if position is None:
            raise self.absent(name, advice)
        return position

    def expand(self, name: str) -> dict[str, int]:
        """The position of `name`, or else those of `name[0]`, ... or `name[0,0]`, ...; empty if there are none."""
        position = self.find(name)
        if position is not None:
            return {name: position}
        indices = self._indices.get(fold(name))
        if not indices:
            return {}
        indices = [index for index in indices if len(index) == 1] or indices
        indices.sort(key=len)
        if len(indices[0]) != len(indices[-1]):
            fewest, most = component_name(name, indices[0]), component_name(name, indices[-1])
            raise InputError(
                f"{self.place}: {quote(fewest)} and {quote(most)} differ in their number of indices. Rename one."
            )
        # An axis longer than the number of names has a gap, which is met before its end.
        axes = [range(min(max(axis), len(indices)) + 1) for axis in zip(*indices, strict=True)]
        components = (component_name(name, index) for index in itertools.product(*axes))
        return {component: self.require(component) for component in components}

    def select(self, wanted: Sequence[str], advice: str = "") -> dict[str, int]:
        positions: dict[str, int] = {}
        for name in wanted:
            found = self.expand(name)
            if not found:
                raise self.absent(name, advice)
            positions |= found
        owners: dict[int, str] = {}
        for name, position in positions.items():
            if owners.setdefault(position, name) != name:
                raise InputError(
                    f"{self.place}: {quote(owners[position])} and {quote(name)} both match "
                    f"{quote(self.names[position])}. Each needs a {self.kind} of its own."
                )
        return positions

    def time_candidates(self, wanted: Sequence[str]) -> list[int]:
        taken = {self.find(other) for other in wanted}
        return [i for i, candidate in enumerate(self.names) if i not in taken and is_time_name(candidate)]

    def time(self, name: str | None, wanted: Sequence[str]) -> int:
        if name is not None:
            return self.require(name, " The time option names the column of times.")
        found = self.time_candidates(wanted)
        if len(found) == 1:
            return found[0]
        problem = "several columns could hold the times" if found else "no column has a usual name for times"
        choices = self.listed(found or range(len(self.names)))
        other = "" if found else " For a track whose reports share one time, it may be that number."
        raise InputError(
            f"{self.place}: {problem}. Set time to one of {choices}, or to a list of two: [date, clock].{other}"
        )

    def absent(self, name: str, advice: str = "") -> InputError:
        close = difflib.get_close_matches(fold(name), self._positions, n=1, cutoff=0.4)
        closest = f" The closest is {self.listed(self._positions[close[0]][:1])}." if close else ""
        found = self.listed(range(len(self.names))) or "none"
        if not name.isascii():
            advice += " If its letters were misread, set encoding, such as encoding=cp1250 or encoding=gbk."
        return Absent(f"{self.place}: there is no {self.kind} {quote(name)}. Found {found}.{closest}{advice}")

    def listed(self, positions: Iterable[int]) -> str:
        names = [self.names[position] for position in positions]
        return ", ".join(map(quote, names[:30])) + (", ..." if len(names) > 30 else "")


class Header(NamedTuple):
    """A row that may be the header. The fields that speak for it come first, in order of weight."""

    complete: bool  # it names everything that was asked for
    words: bool  # it has several cells and no number
    hits: int
    fits: bool  # a row of data as wide as it follows
    uncommented: bool
    row: Sequence[Any]
    place: Any


def find_header(rows: Iterable[tuple[Sequence[Any], Iterable[Sequence[Any]], Any]], request: Request) -> Header:
    """The likeliest of the rows, each of which comes with those that follow it and with its place."""
    candidates, cells = [], 0
    wanted = [fold(name) for name in request.columns]
    is_numbered = any(map(looks_numeric, request.columns))
    long_words = {fold(name) for name in (request.options.name_column, request.options.value_column) if name}
    for row, following, place in rows:
        names = header_names(row)
        words = [name for name in names if not looks_numeric(name)]
        present = {form(name) for name in (names if is_numbered else words) for form in (fold, stem)}
        has_time = fold(request.time) in present if request.time else any(map(is_time_name, words))
        hits = sum(name in present for name in wanted)
        is_long = len(names) > 2 and bool(present & (long_words or _VALUE_WORDS)) and hits >= len(request.beside)
        fits = len(row) > 1 and any(len(below) == len(row) and any(map(looks_measured, below)) for below in following)
        uncommented = not (row and str(row[0]).lstrip().startswith("#"))
        if has_time and (hits == len(wanted) or is_long):
            candidates.append(Header(True, True, 0, fits, uncommented, row, place))
        else:
            is_text = len(names) > 1 and not any(map(looks_measured, names))
            candidates.append(Header(False, is_text, hits + has_time, fits, uncommented, row, place))
        cells += len(row)
        if (candidates[-1].complete and fits and uncommented) or cells > max(_MOST_CELLS, 5 * len(row)):
            break
    return max(candidates, key=lambda header: header[:-2])


def header_names(row: Sequence[Any]) -> list[str]:
    """A row's cells as column names; an empty one is called after its position."""
    names = ["" if cell is None else str(cell).strip() for cell in row]
    if names:
        names[0] = names[0].lstrip("#% ")
    return [name or f"column {position}" for position, name in enumerate(names, 1)]


def is_comment(row: Sequence[Any], width: int, hash_starts_comment: bool) -> bool:
    """Whether a row that starts with `#` is a comment, and not data such as `#N/A` or a label `#12`."""
    first = str(row[0]).strip()
    if len(row) > 1 and SPREADSHEET_ERROR.fullmatch(first):
        return False
    return hash_starts_comment or first.startswith("# ") or len(row) != width


def select_columns(grid: Grid, request: Request) -> tuple[Selection, dict[str, int]]:
    """The columns to read and the position of each wanted name that has a column of its own."""
    names = Names(grid.header, grid.header_place)
    group = names.require(request.group, " The group option names a column of labels.") if request.group else None
    if group is not None and request.time is None and names.time_candidates(request.columns) == [group]:
        raise _shared_group(names, group)
    time, clock = _time_columns(grid, names, request)
    beside = request.beside + [name for name in request.inputs if names.find(name) is not None]
    deviations = {column: found for _, column in request.deviations if (found := names.find(column)) is not None}
    named = [name for name in request.columns if name not in (*beside, *deviations)] or request.columns
    label = None
    is_long = request.options.name_column or request.options.value_column or not any(map(names.expand, named))
    if is_long and named:
        positions = names.select(beside, " A sensor's track, and its noise, name columns of the table.")
        others = (*positions.values(), *deviations.values())
        label, value = _long_columns(grid, names, (time, clock, group, *others), named, request)
        numbers = (value, *others)
        positions = positions if label is not None else {named[0]: value} | positions
    else:
        positions = names.select(request.columns)
        numbers = tuple(positions.values())
    for name, position in positions.items():
        if position == time and name not in (request.time, grid.header[time]):
            raise InputError(f"{names.place}: {quote(name)} matches only the time column {quote(grid.header[time])}.")
    if group is not None and group in (time, clock, label, *numbers):
        raise _shared_group(names, group)
    return Selection(time, numbers, label, clock, group, deviations=tuple(deviations.items())), positions


def _shared_group(names: Names, group: int) -> InputError:
    return InputError(
        f"{names.place}: {names.listed([group])} cannot be the group, as it is also read for its times, names or "
        "values. Set group to another column, or to a copy of this one."
    )


def _time_columns(grid: Grid, names: Names, request: Request) -> tuple[int, int | None]:
    """The column of times or dates, and that of the time of day if it stands apart."""
    if request.time is None:
        found = {fold(grid.header[position]): position for position in names.time_candidates(request.not_times)}
        cells = grid.sample(found["time"]) if found.keys() == {"date", "time"} else []
        if any(isinstance(cell, timedelta) or re.match(r"\s*\d\d?:\d\d", str(cell)) for cell in cells):
            return names.require("date"), names.require("time")
    time = names.time(request.time, request.not_times)
    return time, None if request.clock is None else names.require(request.clock, " It is named as the clock in time.")


def _long_columns(
    grid: Grid, names: Names, taken: Sequence[int | None], named: Sequence[str], request: Request
) -> tuple[int | None, int]:
    """The columns of names and of values. A moving sensor that has the table to itself needs no names."""
    options = request.options
    others = [position for position in range(len(grid.header)) if position not in taken]
    values = [position for position in others if fold(grid.header[position]) in _VALUE_WORDS]
    if options.value_column:
        values = [names.require(options.value_column)]
    if options.name_column:
        labels = [names.require(options.name_column)]
    else:
        stems = set(map(stem, named))
        labels = [i for i in others[:100] if any(stem(str(cell)) in stems for cell in grid.sample(i))]
        if not labels and values:
            labels = [position for position in others if fold(grid.header[position]) in _NAME_WORDS]
    if not labels and request.tracks and len(named) == len(values) == 1 and values[0] not in taken:
        return None, values[0]
    if not labels:
        raise names.absent(named[0], " If names run down a column, set name_column and value_column.")
    if len(labels) > 1:
        raise InputError(f"{names.place}: set name_column to one of {names.listed(labels)}; each could hold the names.")
    values = [position for position in values or others if position not in (*taken, labels[0])]
    if len(values) != 1:
        raise InputError(
            f"{names.place}: the names are in column {names.listed(labels)}, but it is not clear where their values "
            f"are. Set value_column to another of {names.listed(others)}."
        )
    return labels[0], values[0]
