"""The options that settle what a table leaves open."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from torchda.errors import InputError, require_choice, require_integer

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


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
    missing: tuple[str | float, ...] = ()
    name_column: str | None = None
    value_column: str | None = None

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "TableFormat":
        for name in options:
            require_choice("table option", name, [field.name for field in fields(cls)])
        return cls(**options)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name not in ("sheet", "missing") and not (value is None or (isinstance(value, str) and value)):
                raise InputError(f"{field.name} must be text that is not empty, not {value!r}.")
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.separator is not None:
            object.__setattr__(self, "separator", _separator(self.separator))
        if self.decimal is not None:
            require_choice("decimal", self.decimal, _DECIMALS)
            object.__setattr__(self, "decimal", _DECIMALS[self.decimal])
        if self.date_order is not None:
            require_choice("date_order", self.date_order, ["dmy", "mdy", "ymd"])
        if self.time_format not in (None, "number", "excel") and not self.time_pattern:
            raise InputError(
                f"time_format must be a pattern such as %d/%m/%Y, or number, or excel, not {self.time_format!r}."
            )
        if self.timezone is not None and not is_timezone(self.timezone):
            raise InputError(f"Unknown timezone '{self.timezone}'. Write it like Europe/Berlin, UTC or +01:00.")
        if self.sheet is not None and not isinstance(self.sheet, str):
            require_integer("sheet", self.sheet, 1)
        object.__setattr__(self, "missing", _markers(self.missing))

    @property
    def time_pattern(self) -> str | None:
        """`time_format`, if it is a strftime pattern."""
        return self.time_format if self.time_format and "%" in self.time_format else None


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


def _markers(given: Any) -> tuple[str | float, ...]:
    if given is None:
        return ()
    markers = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if any(isinstance(marker, bool) or not isinstance(marker, str | numbers.Real) for marker in markers):
        raise InputError(f"missing must be a number, a text or a list of them, not {given!r}.")
    return markers
