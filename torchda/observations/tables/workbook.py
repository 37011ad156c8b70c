"""Sheets of xlsx workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchda.errors import InputError, require_choice
from torchda.observations.tables import limits
from torchda.observations.tables.grid import HEAD_ROWS, Column, Selection
from torchda.observations.tables.header import LOOK_AHEAD, Score, header_names, is_comment, note_lines, score_header
from torchda.observations.tables.layout import Request
from torchda.observations.tables.names import fold


class Sheet:
    separator: str | None = None

    def __init__(self, path: Path, request: Request) -> None:
        self._path = path
        with _open(path, data_only=True) as book:
            heads = {sheet.title: _head(sheet) for sheet in _candidates(book, request.options.sheet)}
        found = {title: _find_header(head, request) for title, head in heads.items() if any(head)}
        if not found:
            raise InputError(f"{path.name} is empty, or has no header in its first {HEAD_ROWS} rows.")
        complete = [title for title, (score, _) in found.items() if score.complete]
        if len(complete) > 1:
            raise InputError(f"{path.name}: several sheets have the columns. Set sheet to one of {complete}.")
        self._title = max(found, key=lambda title: found[title][0])
        index = found[self._title][1]
        self.source = f"{path.name}, sheet {self._title!r}"
        self.header = header_names(heads[self._title][index])
        self.header_place = f"{self.source}, row {index + 1}"
        self._first_row, self._sample = index + 2, heads[self._title][index + 1 :]

    def sample(self, position: int) -> list[Any]:
        return [row[position] for row in self._sample if position < len(row)]

    def read(self, selection: Selection, notes: list[str]) -> dict[int, Column]:
        cells: dict[int, list[Any]] = {position: [] for position in selection.positions}
        numbers, skipped, blanks = [], [], set()
        for number, row in self._rows(max(cells) + 1, data_only=True):
            first = row[0].value
            is_marked = isinstance(first, str) and first.lstrip().startswith("#")
            if is_marked and is_comment([cell.value for cell in row], len(row), 0 in cells):
                skipped.append(number)
                continue
            numbers.append(number)
            for position, column in cells.items():
                column.append(row[position].value)
                if row[position].value is None and row[position].data_type == "n":
                    blanks.add((number, position))
        self._refuse_uncalculated(blanks)
        note_lines(notes, "Skipped a comment on row", skipped)
        lines = np.array(numbers, dtype=np.int64)
        return {
            position: Column(self.header[position], np.array(column, dtype=object), f"{self.source}, row", lines)
            for position, column in cells.items()
        }

    def _rows(self, width: int, data_only: bool) -> Iterator[tuple[int, Any]]:
        with _open(self._path, data_only) as book:
            sheet = book[self._title]
            sheet.reset_dimensions()
            for count, row in enumerate(sheet.iter_rows(min_row=self._first_row, max_col=width)):
                limits.check_shape(self.source, count + 1, width)
                yield self._first_row + count, row

    def _refuse_uncalculated(self, blanks: set[tuple[int, int]]) -> None:
        """A formula that no spreadsheet program has calculated yet looks just like an empty cell."""
        if not blanks:
            return
        for number, row in self._rows(max(position for _, position in blanks) + 1, data_only=False):
            for position, cell in enumerate(row):
                if cell.data_type == "f" and (number, position) in blanks:
                    raise InputError(
                        f"{self.source}, row {number}, column {self.header[position]!r}: the formula has no stored "
                        "result. Open the workbook in a spreadsheet program and save it."
                    )


@contextmanager
def _open(path: Path, data_only: bool) -> Iterator[Any]:
    import openpyxl  # slow to import, and most tables are text

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it drops
            with zipfile.ZipFile(file) as archive:
                limits.check_unpacked(path.name, sum(entry.file_size for entry in archive.infolist()))
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)) as book:
                yield book
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or cell layer, each with its own types
        raise InputError(
            f"{path.name} cannot be read as an xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error


def _candidates(book: Any, wanted: str | int | None) -> list[Any]:
    sheets = book.worksheets
    if wanted is None:
        return sheets
    named = [sheet for sheet in sheets if fold(sheet.title) == fold(str(wanted))]
    if not named and isinstance(wanted, int) and wanted <= len(sheets):
        return [sheets[wanted - 1]]
    if len(named) != 1:
        require_choice("sheet", str(wanted), [sheet.title for sheet in sheets])
        return [book[str(wanted)]]
    return named


def _head(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    rows = [list(row) for row in islice(sheet.iter_rows(values_only=True), HEAD_ROWS)]
    for row in rows:
        while row and row[-1] is None:
            row.pop()
    return rows


def _find_header(rows: list[list[Any]], request: Request) -> tuple[Score, int]:
    candidates = []
    for index, row in enumerate(rows):
        if row:
            # A sheet does not store the empty cells at the end of a row, so widths say nothing.
            following = ((below + [None] * len(row))[: len(row)] for below in rows[index + 1 : index + 1 + LOOK_AHEAD])
            candidates.append((score_header(row, following, request), index))
            if candidates[-1][0].certain:
                break
    return max(candidates, key=lambda candidate: candidate[0])
