"""xlsx, xls and ods workbooks, each read by its own library.

pandas and calamine read all three, but turn an error such as #DIV/0! into an empty cell. The libraries are slow to
import, and most tables are text, so each is imported when it is needed.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from torchda.errors import InputError, require_choice
from torchda.io.tables.grid import HEAD_ROWS, Column, Grid, Selection, note_lines
from torchda.io.tables.layout import LOOK_AHEAD, Header, find_header, fold, header_names, is_comment
from torchda.io.tables.options import Request, check_shape, check_unpacked

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

# By title, what goes through a sheet from its first row; and the workbook's day 0. An empty cell is None.
Book = tuple[dict[str, Callable[[], Iterator[list[Any]]]], datetime]


class Uncalculated(str):
    """A formula that no spreadsheet program has calculated yet, which would otherwise pass for an empty cell."""


class Sheet(Grid):
    def __init__(self, data: bytes, source: str, request: Request) -> None:
        with _reading(source):
            sheets, epoch = _open_xls(data) if data.startswith(XLS_SIGNATURE) else _open_zip(data, source)
            heads = {title: _head(sheets[title]()) for title in _candidates(list(sheets), request.options.sheet)}
        found = {title: _header(head, request) for title, head in heads.items() if any(head)}
        if not found:
            raise InputError(f"{source} is empty, or has no header in its first {HEAD_ROWS} rows.")
        complete = [title for title, header in found.items() if header.complete]
        if len(complete) > 1:
            raise InputError(f"{source}: several sheets have the columns. Set sheet to one of {complete}.")
        title = max(found, key=lambda title: found[title][:-2])
        self.source, self._header_row = f"{source}, sheet {title!r}", found[title].place
        self.header, self.header_place = header_names(found[title].row), f"{self.source}, row {self._header_row}"
        self._rows, self._sample, self._epoch = sheets[title], heads[title][self._header_row :], np.datetime64(epoch)

    def sample(self, position: int) -> list[Any]:
        return [row[position] for row in self._sample if position < len(row)]

    def read(self, selection: Selection, notes: list[str]) -> dict[int, Column]:
        cells: dict[int, list[Any]] = {position: [] for position in selection.positions}
        width, numbers, skipped = max(cells) + 1, [], []
        with _reading(self.source):
            for number, row in islice(enumerate(self._rows(), 1), self._header_row, None):
                check_shape(self.source, number - self._header_row, width)
                row = _resized(row, width)
                if str(row[0]).lstrip().startswith("#") and is_comment(row, width, selection.hash_starts_comment):
                    skipped.append(number)
                    continue
                numbers.append(number)
                for position, column in cells.items():
                    column.append(row[position])
        note_lines(notes, "Skipped a comment on row", skipped)
        as_column = partial(Column, prefix=f"{self.source}, row", lines=np.array(numbers, np.int64), epoch=self._epoch)
        columns = {i: as_column(self.header[i], np.array(column, dtype=object)) for i, column in cells.items()}
        for position in sorted(selection.wanted):
            columns[position].refuse(
                np.array([isinstance(cell, Uncalculated) for cell in cells[position]]),
                "is a formula with no stored result. Open the workbook in a spreadsheet program and save it.",
            )
        return columns


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it drops
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or cell layer, each with its own types
        raise InputError(
            f"{source} cannot be read as an .xlsx, .xls or .ods workbook ({error}). It may be damaged, or have a "
            "password. Save it as xlsx or CSV."
        ) from error


def _candidates(titles: list[str], wanted: str | int | None) -> list[str]:
    if wanted is None:
        return titles
    named = [title for title in titles if fold(title) == fold(str(wanted))]
    if not named and isinstance(wanted, int) and wanted <= len(titles):
        return [titles[wanted - 1]]
    if len(named) != 1:
        require_choice("sheet", str(wanted), titles)
        return [str(wanted)]
    return named


def _head(every: Iterator[list[Any]]) -> list[list[Any]]:
    rows = [[None if isinstance(cell, Uncalculated) else cell for cell in row] for row in islice(every, HEAD_ROWS)]
    for row in rows:
        while row and row[-1] is None:
            row.pop()
    return rows


def _resized(row: list[Any], width: int) -> list[Any]:
    """A sheet does not store the empty cells at the end of a row, so widths say nothing."""
    return row[:width] + [None] * (width - len(row))


def _header(rows: list[list[Any]], request: Request) -> Header:
    def below(number: int) -> Iterator[list[Any]]:
        return (_resized(row, len(rows[number - 1])) for row in rows[number : number + LOOK_AHEAD])

    return find_header(((row, below(number), number) for number, row in enumerate(rows, 1) if row), request)


def _moment(days: float, shown_as: str, epoch: datetime) -> Any:
    """A count of days as a date or, if it is small and its format shows no day, as a length of time."""
    from openpyxl.utils.datetime import from_excel

    letters = re.sub(r'"[^"]*"|\[[^]]{3,}]|\\.', "", shown_as.lower())
    is_length = days < 10_000 and bool(re.search("[hs]", letters)) and not re.search("[dy]", letters)
    try:
        return timedelta(milliseconds=round(days * 86_400_000)) if is_length else from_excel(days, epoch)
    except OverflowError:
        return "#VALUE!"


def _open_zip(data: bytes, source: str) -> Book:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked(source, sum(entry.file_size for entry in archive.infolist()))
        return _open_ods(data, source) if "content.xml" in archive.namelist() else _open_xlsx(data)


def _open_xlsx(data: bytes) -> Book:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL
    from openpyxl.utils.datetime import to_excel

    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    book = load(io.BytesIO(data), data_only=True)

    def cells(sheet: Any) -> Iterator[Any]:
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
        return sheet.iter_rows()

    def formulas(title: str) -> Iterator[Any]:
        yield from enumerate(cells(load(io.BytesIO(data))[title]))

    def value(cell: Any) -> Any:
        if isinstance(cell.value, datetime) and cell.value.year < 1940:  # perhaps over 24 hours, shown as h:mm
            return _moment(to_excel(cell.value, book.epoch), cell.number_format, book.epoch)
        return cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        written = formulas(sheet.title)  # a second pass, which goes only as far as some blank cell needs it
        for index, row in enumerate(cells(sheet)):
            values = list(map(value, row))
            if any(cell is not EMPTY_CELL and cell.value is None and cell.data_type == "n" for cell in row):
                twins = next(twins for at, twins in written if at == index)
                for position, twin in enumerate(twins):
                    if twin.data_type == "f" and values[position] is None and row[position].data_type == "n":
                        values[position] = Uncalculated(twin.value)
            yield values

    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}, book.epoch


def _open_xls(data: bytes) -> Book:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, ragged_rows=True, formatting_info=True, logfile=io.StringIO())
    epoch = datetime(1904, 1, 1) if book.datemode else datetime(1899, 12, 30)

    def value(cell: Any) -> Any:
        match cell.ctype:
            case xlrd.XL_CELL_DATE:
                shown_as = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
                return _moment(cell.value, shown_as or "", epoch)
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_NUMBER if cell.value.is_integer():
                return int(cell.value)  # as a heading or a label, 7 is not 7.0
        return None if cell.value == "" else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}, epoch


def _open_ods(data: bytes, source: str) -> Book:
    import odfdo

    def value(cell: Any) -> Any:
        if cell.type == "time":
            return pd.Timedelta(cell.get_attribute("office:time-value"))  # odfdo reads 3.5 seconds as 35
        if cell.type is None and cell.formula and not cell.children:
            return Uncalculated(cell.formula)
        if cell.value is None or cell.value == "":  # an error has only the text that is shown
            return "".join(paragraph.inner_text for paragraph in cell.get_elements("text:p")) or None
        return cell.value

    def rows(table: Any) -> Iterator[list[Any]]:
        table.rstrip(aggressive=True)  # a sheet is stored with its million empty rows
        check_shape(source, table.height, table.width)  # a few bytes can repeat a row or a cell without end
        return (list(map(value, row.traverse())) for row in table.traverse())

    body = odfdo.Document(io.BytesIO(data)).body
    epoch = next(iter(body.xpath("table:calculation-settings/table:null-date/@table:date-value")), "1899-12-30")
    return {str(table.name): partial(rows, table) for table in body.tables}, datetime.fromisoformat(str(epoch))
