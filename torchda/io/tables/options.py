"""What the caller asks for, the options that settle what a table leaves open, and the sizes that are refused."""

import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields

import pandas as pd

from torchda.errors import InputError, require_choice, require_integer

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
# Beyond these, a table is refused before memory is spent on it.
FILE_BYTES = 2**30
UNPACKED_BYTES = 2**31
ROWS = 20_000_000
CELLS = 100_000_000


@dataclass(frozen=True)
class TableFormat:
    """How a table is written. Whatever is left as None is worked out from the table."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    sheet: str | int | None = None
    missing: tuple[str | float, ...] | None = None  # if empty, no number is suspected of being a code
    name_column: str | None = None
    value_column: str | None = None
    where: Mapping[str, tuple[str | float, ...]] | None = None  # by column, the values of the rows that are read

    def __post_init__(self) -> None:
        for own in fields(self):
            value = getattr(self, own.name)
            is_text = own.name not in ("sheet", "missing", "where")
            if is_text and not (value is None or (isinstance(value, str) and value)):
                raise InputError(f"{own.name} must be text that is not empty, not {value!r}.")
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.separator is not None:
            object.__setattr__(self, "separator", _separator(self.separator))
        if self.decimal is not None:
            require_choice("decimal", self.decimal, _DECIMALS)
            object.__setattr__(self, "decimal", _DECIMALS[self.decimal])
        if self.date_order is not None:
            require_choice("date_order", self.date_order, ["dmy", "mdy", "ymd"])
        if self.time_format not in (None, "number", "excel", "h:mm", "m:ss") and not self.time_pattern:
            raise InputError(
                f"time_format must be a pattern such as %d/%m/%Y, or number, excel, h:mm or m:ss, not "
                f"{self.time_format!r}."
            )
        if self.timezone is not None and not is_timezone(self.timezone):
            raise InputError(f"Unknown timezone '{self.timezone}'. Write it like Europe/Berlin, UTC or +01:00.")
        if self.sheet is not None and not isinstance(self.sheet, str):
            require_integer("sheet", self.sheet, 1)
        if self.missing is not None:
            object.__setattr__(self, "missing", _markers("missing", self.missing))
        if self.where is not None:
            if not isinstance(self.where, Mapping) or not all(isinstance(name, str) for name in self.where):
                raise InputError(f"where must be a dictionary by column, such as {{'dvid': 1}}, not {self.where!r}.")
            where = {name: _markers(f"where['{name}']", given) for name, given in self.where.items()}
            object.__setattr__(self, "where", where)

    @property
    def time_pattern(self) -> str | None:
        """`time_format`, if it is a strftime pattern."""
        return self.time_format if self.time_format and "%" in self.time_format else None


@dataclass(frozen=True)
class Request:
    """The arguments of `read_table`."""

    columns: tuple[str, ...]
    time: str | None
    clock: str | None
    group: str | None
    censorable: Collection[str]
    tracks: Mapping[str, Sequence[str]]
    inputs: Collection[str]
    doses: Collection[str]
    time_unit: str
    options: TableFormat
    sudden: Collection[str] = ()
    deviations: tuple[tuple[str, str], ...] = ()  # Names of values, each with that of its standard deviations.
    labels: Mapping[str, str | None] = field(default_factory=dict)  # For names of values, the column that names each.

    @property
    def beside(self) -> list[str]:
        """The columns that stand beside a moving sensor's values, also in a long table."""
        return list(dict.fromkeys(column for columns in self.tracks.values() for column in columns))

    @property
    def not_times(self) -> tuple[str, ...]:
        """The names that are spoken for, even if they are usual names for times."""
        return (*self.columns, self.group) if self.group else self.columns


def is_timezone(name: str) -> bool:
    try:
        pd.Timestamp("2000-01-15", tz=name)
    except (KeyError, ValueError, TypeError, OSError):
        return False
    return True


def _check_encoding(name: str) -> None:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding '{name}'. Write it like utf-8, cp1252 or shift_jis.") from None


def _separator(given: str) -> str:
    separator = _SEPARATORS.get(given, given)
    if len(separator) != 1 or not separator.isascii() or separator.isalnum() or separator in '"\r\n.+-':
        raise InputError(f"separator must be comma, semicolon, tab, space or one sign such as |, not {given!r}.")
    return separator


def _markers(label: str, given: str | float | Iterable[str | float]) -> tuple[str | float, ...]:
    markers = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if any(isinstance(marker, bool) or not isinstance(marker, str | numbers.Real) for marker in markers):
        raise InputError(f"{label} must be a number, a text or a list of them, not {given!r}.")
    return markers


def check_file(source: str, size: int) -> None:
    _check(source, size, FILE_BYTES, "bytes")


def check_unpacked(source: str, size: int) -> None:
    _check(source, size, UNPACKED_BYTES, "bytes once unpacked")


def check_shape(source: str, rows: int, columns: int) -> None:
    _check(source, rows, ROWS, "rows")
    _check(source, rows * columns, CELLS, "cells to read")


def _check(source: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(f"{source} has {size:,} {unit}; the limit is {limit:,}. Split or thin the table.")
