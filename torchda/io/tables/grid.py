"""What every kind of source hands to the reader: a header, and columns of raw cells on request."""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from torchda.errors import InputError
from torchda.io.tables.options import check_shape, is_timezone

HEAD_ROWS = 1000  # how far down a header is looked for, and how many rows serve as a sample
SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")

_SHORT = reprlib.Repr()
_SHORT.maxstring = 60


def quote(cell: object) -> str:
    """A cell as messages show it: cut short, with control characters escaped."""
    return _SHORT.repr(str(cell).strip())


def note_lines(notes: list[str], what: str, lines: Sequence[int]) -> None:
    if len(lines):
        more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
        notes.append(f"{what} {', '.join(map(str, lines[:5]))}{more}.")


@dataclass(frozen=True)
class Column:
    name: str
    cells: np.ndarray  # numbers, datetime64 or objects
    prefix: str  # such as "flu.csv, line"
    lines: np.ndarray  # the number that follows the prefix, for each cell
    timezone: str | None = None  # set if the cells are UTC instants that came with a zone
    epoch: np.datetime64 = SPREADSHEET_EPOCH  # day 0, if the cells count days as a spreadsheet does

    def take(self, rows: np.ndarray | slice) -> "Column":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def error(self, row: int | np.integer, problem: str) -> InputError:
        place = f"{self.prefix} {self.lines[row]}, column {self.name!r}"
        return InputError(f"{place}: {quote(self.cells[row])} {problem}")

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raises the error of the first bad cell, if there is one."""
        if bad.any():
            raise self.error(bad.argmax(), problem)


@dataclass(frozen=True)
class Selection:
    """The positions of the columns to read."""

    time: int
    numbers: tuple[int, ...]
    label: int | None = None  # in long layout, the column that names what each row measures
    clock: int | None = None  # the time of day, where `time` holds only the date
    group: int | None = None
    spare: tuple[int, ...] = ()  # to be looked at as they are written; unless also wanted, they may hold anything
    deviations: tuple[tuple[str, int], ...] = ()  # in long layout, the columns with a standard deviation on each line

    @cached_property
    def wanted(self) -> set[int]:
        return {i for i in (self.time, *self.numbers, self.label, self.clock, self.group) if i is not None}

    @cached_property
    def positions(self) -> list[int]:
        return sorted(self.wanted.union(self.spare))

    @property
    def hash_starts_comment(self) -> bool:
        """Whether the first column is of a kind in which `#12` cannot be a label."""
        return 0 in (self.time, *self.numbers, self.label, self.clock)


class Grid(Protocol):
    source: str
    header: list[str]
    header_place: str
    separator: str | None = None

    def sample(self, position: int) -> Sequence[Any]:
        """The first cells of a column."""

    def read(self, selection: Selection, notes: list[str]) -> dict[int, Column]:
        """The selected columns by position; anything that the user should know is added to `notes`."""


class Arrays(Grid):
    """Columns that are in memory. `places` say in messages where each row is."""

    def __init__(self, source: str, header: list[str], arrays: Sequence[Any], places: np.ndarray) -> None:
        self.source = self.header_place = source
        self.header, self._arrays, self._places = header, arrays, places

    def sample(self, position: int) -> list[Any]:
        return list(pd.Series(self._arrays[position]).array[:HEAD_ROWS])

    def read(self, selection: Selection, notes: list[str]) -> dict[int, Column]:
        check_shape(self.source, len(self._places), len(selection.positions))
        return {position: self._column(position) for position in selection.positions}

    def _column(self, position: int) -> Column:
        series, timezone = pd.Series(self._arrays[position]), None
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            timezone = str(series.dt.tz) if is_timezone(str(series.dt.tz)) else "UTC"
            series = series.dt.tz_convert(None)
        cells = series.to_numpy(None if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiuM" else object)
        return Column(self.header[position], cells, f"{self.source}, position", self._places, timezone)
