"""Sizes beyond which a table is refused before memory is spent on it."""

from torchda.errors import InputError

FILE_BYTES = 2**30
UNPACKED_BYTES = 2**31
ROWS = 20_000_000
CELLS = 100_000_000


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
