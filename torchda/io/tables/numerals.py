"""Turns cells into numbers, of which some may be censored, and works out the decimal mark."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchda.errors import InputError
from torchda.io.tables.grid import Column

MISSING = ("", ".", "NA", "N/A", "n.a.", "NaN", "-NaN", "NaT", "NULL", "None", "<NA>", "#N/A", "#NA", "#NV", "missing")
SPREADSHEET_ERROR = re.compile(r"#(?:N/?A|NV|NAME\?|[A-Z/0]+!|#{3,})")

OTHER_MARK = {".": ",", ",": "."}
MARK_NAME = {".": "point", ",": "comma"}
_MISSING = frozenset(marker.casefold() for marker in MISSING)
_SIGN = re.compile(r"(?:(?P<below><=?|=<|[≤≦⩽﹤])|>=?|=>|[≥≧⩾﹥])\s*")
# Unicode normalisation would do this too, but it also turns 10² into 102.
_TO_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)} | str.maketrans("−–’\xa0\u202f\u2009\u3000", "--'    ")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in OTHER_MARK.items()
}
# What laboratories write for a value beyond a limit, once all but the letters are taken out.
_LIMIT_WORDS = re.compile(
    r"(?:below|under|above|over|[abu])?(?:[lu]?lo[dq]|m?[dqr]l|lq|lld|(?:detection|quantification)limit|limit|range)"
    r"|n[dq]|(?:not|non|un)(?:detect|quantifi)[a-z]*|below(?:detection|limitof[a-z]+)|trace|tntc"
)
_ONLY_MEASUREMENTS = "Only a sensor's measurements may be censored, so this cell needs a plain number."


class Values(NamedTuple):
    numbers: np.ndarray  # float64: NaN for a missing cell, and the limit for a censored one
    sides: np.ndarray  # int8: -1 for a cell below its limit, +1 for one above it, ∓2 if it may equal it, else 0


def clean(text: str) -> str:
    return (text if text.isascii() else text.translate(_TO_ASCII)).strip(" \t\n\r\x00\x1a\ufeff\u200b")


def is_missing(cell: Any) -> bool:
    return clean(cell).casefold() in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def looks_numeric(cell: Any) -> bool:
    if isinstance(cell, str):
        text = clean(cell)
        return any(pattern.fullmatch(text) for pattern in _NUMBER.values())
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool) and not is_missing(cell)


def split_sign(text: str) -> tuple[int, str]:
    """The side of a censored cell and the rest of it: (-1, "2") for `< 2`. Any other cell has the side 0.

    A side is doubled if the limit itself is allowed, as in `≤2`, which matters for counts.
    """
    text = clean(text)
    sign = _SIGN.match(text)
    if not sign:
        return 0, text
    inclusive = sign[0].strip() not in ("<", ">", "﹤", "﹥")
    return (-1 if sign["below"] else 1) * (2 if inclusive else 1), text[sign.end() :]


def looks_measured(cell: Any) -> bool:
    """Whether the cell is a number, censored or not."""
    return looks_numeric(split_sign(cell)[1] if isinstance(cell, str) else cell)


def find_decimal(
    columns: Sequence[Column], separator: str | None, notes: list[str], missing: Sequence[str | float] = ()
) -> str | None:
    """The decimal mark that the cells prove, or None if they prove none and a point is safe.

    `1,234` is read as a fraction if another cell has a decimal comma, and as a thousand and more only if another
    cell, such as `1,234.5`, shows that the table groups its digits.
    """
    columns = [column for column in columns if column.cells.dtype == object]
    text = "".join(clean("".join(cell for cell in column.cells if isinstance(cell, str))) for column in columns)
    present = [mark for mark in ".," if mark in text]
    votes: Counter[str] = Counter()
    doubts: dict[str, tuple[Column, int]] = {}
    grouped = False
    markers = _markers(missing)
    for column in columns if present else ():
        for row, cell in enumerate(column.cells):
            text = clean(cell) if isinstance(cell, str) else ""
            if len(text) < 2 or ("." not in text and "," not in text):
                continue
            if text.casefold() not in markers:
                _, text = split_sign(text)
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 2:
                doubts.setdefault("," if "," in text else ".", (column, row))
            elif marks == present:
                return marks[0]
            elif marks:
                votes[marks[0]] += 1
                grouped |= OTHER_MARK[marks[0]] in text
    proved = votes.most_common(1)[0][0] if votes else None
    for mark, (column, row) in doubts.items():
        if mark == proved or grouped:
            continue
        if mark == "," or proved or separator == ";":
            raise column.error(
                row,
                f"is ambiguous: the {MARK_NAME[mark]} may mark decimals or thousands. "
                "Set decimal=point or decimal=comma.",
            )
        if separator != "," and "," not in doubts:
            notes.append(f"Read the point in {clean(column.cells[row])} as decimal; if it is not, set decimal=comma.")
    return proved


def to_numbers(column: Column, decimal: str, missing: Sequence[str | float] = ()) -> np.ndarray:
    """The cells as float64, with NaN for those that are missing and infinity for those that are no plain number."""
    markers = _markers(missing)
    if column.cells.dtype.kind in "fiu":
        values = column.cells.astype(np.float64)
    elif (plain := _plain_numbers(column.cells, decimal, markers)) is not None:
        values = plain
    else:
        cells = pd.Series(column.cells).astype(object) if column.cells.dtype.kind in "mM" else column.cells
        values = np.array([to_number(cell, decimal, markers) for cell in cells.tolist()], dtype=np.float64)
    for marker in missing:
        number = to_number(marker, ".")
        if math.isfinite(number):
            # A marker stored in single precision is not equal to the same marker in double precision.
            stored = column.cells.dtype.type(number) if column.cells.dtype == np.float32 else number
            values[values == stored] = np.nan
    return values


def _markers(missing: Sequence[str | float]) -> frozenset[str]:
    return _MISSING | {clean(marker).casefold() for marker in missing if isinstance(marker, str)}


def _plain_numbers(cells: np.ndarray, decimal: str, markers: frozenset[str]) -> np.ndarray | None:
    """A short cut for text so plain that `float` accepts just what `to_number` does."""
    if pd.api.types.infer_dtype(cells, skipna=False) != "string":
        return None
    texts = cells.tolist()
    if not re.fullmatch(rf"[0-9eE+\- {decimal}]*", "".join(texts)):
        return None
    try:
        return np.array([math.nan if text in markers else float(text.replace(",", ".")) for text in texts])
    except ValueError:
        return None


def to_number(cell: Any, decimal: str, markers: frozenset[str] = _MISSING) -> float:
    """The cell's value; NaN if it is missing, and infinity if it is no number."""
    if isinstance(cell, str):
        text = clean(cell)
        if text.casefold() in markers:
            return math.nan
        match = _NUMBER[decimal].fullmatch(text)
        if not match:
            return math.inf
        return float((text.replace(match[1], "") if match[1] else text).replace(",", "."))
    if is_missing(cell):
        return math.nan
    try:
        return float(cell) if looks_numeric(cell) else math.inf
    except OverflowError:
        return math.inf


def censored_cell(text: str) -> tuple[float, int] | None:
    """The limit and the side of a cell such as "<2.5", which gives (2.5, -1); None if it is no such cell.

    A comma may be the decimal mark. "<1,234" gives None, as no other cell says what its comma means.
    """
    side, rest = split_sign(text)
    limits = [limit for mark in ".," if math.isfinite(limit := to_number(rest, mark))]
    if not side or not limits or ("," in rest and len(limits) > 1):
        return None
    return limits[0] + 0.0, side


def parse_values(column: Column, decimal: str, missing: Sequence[str | float] = (), censorable: bool = False) -> Values:
    numbers = to_numbers(column, decimal, missing)
    sides = np.zeros(len(numbers), dtype=np.int8)
    for row in np.flatnonzero(np.isinf(numbers)):
        side, rest = split_sign(str(column.cells[row]))
        limit = to_number(rest, decimal) if side else math.inf
        if not (math.isfinite(limit) and censorable):
            raise _bad_cell(column, row, decimal, censorable)
        numbers[row], sides[row] = limit, side
    numbers += 0.0  # -0.0 becomes 0.0, so that rows that compare equal are identical
    return Values(numbers, sides)


def _bad_cell(column: Column, row: int | np.integer, decimal: str, censorable: bool) -> InputError:
    text = clean(str(column.cells[row]))
    side, rest = split_sign(text)
    if side and math.isfinite(to_number(rest, decimal)):
        return column.error(row, f"is censored. {_ONLY_MEASUREMENTS}")
    if math.isfinite(to_number(rest, OTHER_MARK[decimal])):
        return column.error(row, f"does not use the table's decimal {MARK_NAME[decimal]}. Correct it, or set decimal.")
    if side or _LIMIT_WORDS.fullmatch(re.sub("[^a-z]", "", text.casefold())):
        problem = "does not give its limit as a plain number. Write the limit, as in <2 or >100."
        return column.error(row, problem if censorable else f"{problem} {_ONLY_MEASUREMENTS}")
    option = "the missing option (observations.missing in a config)"
    return column.error(row, f"is not a finite number. Correct it, or list it in {option}.")
