"""Delimited text. The csv module splits it, or pandas if it is long and regular."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import chardet
import numpy as np
import pandas as pd

from torchda.errors import InputError
from torchda.io.tables.grid import HEAD_ROWS, Column, Grid, Selection, note_lines
from torchda.io.tables.layout import LOOK_AHEAD, find_header, header_names, is_comment
from torchda.io.tables.numerals import MISSING, find_decimal, looks_measured, looks_numeric
from torchda.io.tables.options import Request, check_shape
from torchda.io.tables.times import holds_numbers

# A table has too few letters to tell more code pages apart: with others allowed, `°C` passes for Chinese or Thai.
_ENCODINGS = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252 latin-1"
_ESCAPE = "\uffff"  # no text holds it
_INDEX = re.compile(r"\[[\d, ]+\]")
_DIGIT = re.compile(r"\d")
# Before 3.1 the default parser of pandas can be off in the last digit; from 3.1 it is exact and the option deprecated.
_EXACT = {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}


class DelimitedText(Grid):
    separator: str

    def __init__(self, data: bytes, source: str, request: Request, notes: list[str]) -> None:
        self.source, self._options = source, request.options
        data = _decode(data, source, request.options.encoding, notes).encode(errors="replace")
        head = list(islice(io.BytesIO(data), HEAD_ROWS))
        lines = [line.decode().rstrip("\n") for line in head]
        if not any(line.strip() for line in lines):
            raise InputError(f"{source} is empty, or has no header in its first {HEAD_ROWS} lines.")
        declared = re.fullmatch(r'"?sep=([,;\t| :])"?[,;\t]*', lines[0], re.IGNORECASE)
        separators = request.options.separator or (declared[1] if declared else ",;\t| ")
        header = find_header(_ways_to_split(lines, separators), request)
        index, self.separator = header.place
        self.header, self.header_place = header_names(header.row), f"{source}, line {index + 1}"
        self._named = max((i for i, cell in enumerate(header.row, 1) if cell.strip()), default=0)
        self._body, self._first_line = data[sum(map(len, head[: index + 1])) :].rstrip(b"\n") + b"\n", index + 2
        self._sample = [_split(line, self.separator, len(self.header)) for line in lines[index + 1 :]]

    def sample(self, position: int) -> list[str]:
        return [row[position] for row in self._sample if position < len(row)]

    def read(self, selection: Selection, notes: list[str]) -> dict[int, Column]:
        count = self._body.count(b"\n")
        check_shape(self.source, count, len(selection.positions))
        return (count > HEAD_ROWS and self._read_regular(selection, count)) or self._read_rows(selection, notes)

    def _column(self, position: int, cells: np.ndarray, lines: np.ndarray) -> Column:
        return Column(self.header[position], cells, f"{self.source}, line", lines)

    def _read_rows(self, selection: Selection, notes: list[str], limit: int | None = None) -> dict[int, Column]:
        """All rows of data must have the same width, or a value could be in the wrong column."""
        cells: dict[int, list[str]] = {position: [] for position in selection.positions}
        numbers, width = [], None
        comments: list[int] = []
        for number, row in islice(self._records(selection.hash_starts_comment, comments, notes), limit):
            if not (text := "".join(row).strip()):
                continue
            fits = len(row) >= self._named and not "".join(row[len(self.header) :]).strip()
            if fits and width in (None, len(row)):
                width = len(row) if width or _DIGIT.search(text) else None
                numbers.append(number)
                for position, column in cells.items():
                    column.append(row[position] if position < len(row) else "")
            elif not _DIGIT.search(text):
                comments.append(number)
            else:
                expected = f"the rows above have {width}" if fits else f"the header has {len(self.header)}"
                raise InputError(
                    f"{self.source}, line {number}: the row has {len(row)} cells but {expected}, so values could be "
                    "in the wrong column. Give every row all its cells, put quotes round a cell that holds the "
                    f"separator {self.separator!r}, or start the line with # if it is a remark."
                )
        note_lines(notes, "Skipped a comment on line", comments)
        lines = np.array(numbers, dtype=np.int64)
        return {i: self._column(i, np.array(column, dtype=object), lines) for i, column in cells.items()}

    def _records(
        self, hash_starts_comment: bool, comments: list[int], notes: list[str]
    ) -> Iterator[tuple[int, list[str]]]:
        """The number of the line on which each row starts, and its cells. Adds to the numbers of the `comments`."""
        width, start, kept = len(self.header), self._first_line, []

        def uncommented() -> Iterator[str]:  # before they are split, as a comment may hold a stray quotation mark
            for number, line in enumerate(map(bytes.decode, io.BytesIO(self._body)), self._first_line):
                if number == start and line.lstrip().startswith("#"):
                    row = _split(line, self.separator, width)
                    if is_comment(row, max(self._named, min(len(row), width)), hash_starts_comment):
                        comments.append(number)
                        line = ""
                    else:
                        kept.append(number)
                yield line

        reader = _reader(uncommented(), self.separator)
        try:
            for row in reader:
                following = self._first_line + reader.line_num
                swallowed = [part for cell in row for part in cell.split("\n")[1:]] if following > start + 1 else []
                for cells in (_split(part, self.separator, width) for part in swallowed):
                    if len(cells) >= self._named and any(map(looks_measured, cells)):
                        raise csv.Error
                yield start, _join_signs(row, self.separator, width) if len(row) > width else row
                start = following
        except csv.Error:
            raise InputError(
                f"{self.source}, line {start}: a quotation mark opens a cell that swallows the rows below it, or a "
                f"cell has over {csv.field_size_limit():,} characters. Close or remove the mark, or shorten the cell."
            ) from None
        note_lines(notes, "Read as data, though it starts with #: line", kept)

    def _read_regular(self, selection: Selection, count: int) -> dict[int, Column] | None:
        """The columns of `_read_rows`, with numbers already parsed; None wherever they could differ."""
        if not _is_regular(self._body, self.separator, len(self.header), count):
            return None
        sample, missing = self._read_rows(selection, [], HEAD_ROWS), self._options.missing or ()
        numeric = set(selection.numbers).difference(selection.spare)
        if selection.clock is None and holds_numbers(sample[selection.time], self._options):
            numeric.add(selection.time)
        markers = [*MISSING, *map(str.lower, MISSING)]
        listed = [marker for marker in missing if isinstance(marker, str) and not looks_numeric(marker)]
        has_words = not all(any(map(looks_numeric, sample[i].cells)) for i in numeric)
        if has_words and re.search(b"(?i)true|false", self._body):
            return None  # pandas would read a column of these words as ones and zeros
        try:
            decimal = self._options.decimal or find_decimal([sample[i] for i in numeric], self.separator, [], missing)
            if decimal == self.separator or (not decimal and self.separator != "," and b"." in self._body):
                return None
            frame = pd.read_csv(
                io.BytesIO(self._body),
                sep=self.separator,
                decimal=decimal or ".",
                header=None,
                usecols=list(sample),
                dtype={i: np.float64 if i in numeric else object for i in sample},
                keep_default_na=False,
                na_values={i: markers if i == selection.time else markers + listed for i in numeric},
                skipinitialspace=self.separator != " ",
                **_EXACT,
            )
        except ValueError:  # some cell needs a closer look
            return None
        lines = np.arange(count) + self._first_line
        return {i: self._column(i, frame[i].to_numpy(), lines) for i in sample} if len(frame) == count else None


def _decode(data: bytes, source: str, given: str | None, notes: list[str]) -> str:
    encoding = given or chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS.split())["encoding"]
    if not given and encoding and not encoding.lower().startswith(("utf", "ascii")):
        notes.append(f"The file is not UTF-8 and was read as {encoding}; if names look wrong, set encoding.")
    try:
        return io.TextIOWrapper(io.BytesIO(data), encoding or "utf-8").read().lstrip("\ufeff").rstrip("\x00\x1a")
    except UnicodeError:
        raise InputError(
            f"{source} is not a text in {encoding or 'UTF-8'}, nor a spreadsheet, Parquet or NetCDF file. It is "
            "damaged, or encoding must name another."
        ) from None


def _reader(lines: Iterable[str], separator: str) -> Any:
    """A space as the separator stands for any run of blanks. The commas and spaces of `x[0, 1]` separate nothing."""

    def escaped(index: re.Match[str]) -> str:
        return index[0].replace(separator, _ESCAPE + separator)

    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines = (_INDEX.sub(escaped, line) if "[" in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, escapechar=_ESCAPE, skipinitialspace=True)


def _split(line: str, separator: str, width: int | None = None) -> list[str]:
    try:
        cells = next(_reader([line], separator))
    except csv.Error:
        return [line]
    return _join_signs(cells, separator, width) if width and len(cells) > width else cells


def _join_signs(cells: list[str], separator: str, width: int) -> list[str]:
    """Between blanks, `< 2` is one cell if that brings the row down to `width` cells."""
    joined = re.sub(f"(?<=[<>=≤≥＜＞]){_ESCAPE}", " ", _ESCAPE.join(cells)).split(_ESCAPE)
    return joined if separator == " " and len(joined) == width else cells


def _ways_to_split(lines: list[str], separators: str) -> Iterator[tuple[list[str], Iterator[list[str]], object]]:
    """Each line as a header under each separator that it holds, as `find_header` takes them."""
    for index, line in enumerate(lines):
        for separator in [sign for sign in separators if sign in line] or separators[0] if line.strip() else "":
            cells = _split(re.sub(r"^\s*([#%])[#%]* *(?=\S)", r"\1", line), separator)
            below = (_split(row, separator, len(cells)) for row in lines[index + 1 : index + 1 + LOOK_AHEAD])
            yield cells, below, (index, separator)


def _is_regular(body: bytes, separator: str, width: int, count: int) -> bool:
    """Whether each line is one row of `width` cells, and none a comment: pandas pads short rows, and tells no lines."""
    if b"#" in body and re.search(rb"(?m)^\s*#(?!N/A)", body):
        return False
    if separator == " " and (body.startswith(b" ") or any(gap in body for gap in (b"\t", b"  ", b"\n ", b" \n"))):
        return False
    content = bytes(set(range(256)) - set(f'{separator}\n"\x00'.encode()))
    outline = body.translate(None, content).replace(b'""', b"")
    if b'"' in outline:  # some quoted cell holds a separator
        quoted = rf'"(?<![^{re.escape(separator)}\n]")[^"\n]*(?:""[^"\n]*)*"'
        outline = re.sub(quoted.encode(), b"", body).translate(None, content)
    return len(outline) == width * count and outline == (separator * (width - 1) + "\n").encode() * count
