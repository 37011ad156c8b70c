"""Cells that look like data and are not: an event table's placeholders, codes such as -9999, and unknown doses."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchda.io.tables.grid import Column, Selection
from torchda.io.tables.groups import read_labels
from torchda.io.tables.layout import fold
from torchda.io.tables.numerals import Values, clean, parse_values, to_numbers

_NINES = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(2, 10) for decimals in range(4)]
_OTHERS = [888, 6999, 7777, 7999, 8888, 9998, 32767, 32768, 65535, 2**31, 1e20, 1e30, 1e31, 1e34, 1e35, 1e37, 1e38]
_CODES = np.array([*_NINES, *_OTHERS, 9.96921e36, 9.9e37, 9.91e37, 3.4028235e38])

_INFUSION = "makes the dose an infusion. Give its rate as a held input, with 0 on a row where it ends."
_DOSING = dict.fromkeys(["rate", "dur", "tinf"], _INFUSION)
_DOSING |= dict.fromkeys(["addl", "ss"], "stands for further doses. Write each on a row of its own.")
_KINDS = ("dvid", "ytype", "cmt")
_HEADINGS = {"evid", "mdv", "amt", "cens", "blq", "bql", *_DOSING, *_KINDS}
_RENAME = "If the column means something else, rename it."


def refuse_codes(column: Column, numbers: np.ndarray) -> None:
    """Refuses a customary code for a missing value where it lies far from the column's other values."""
    for value in float(np.fmin.reduce(numbers, initial=0.0)), float(np.fmax.reduce(numbers, initial=0.0)):
        if abs(value) < _CODES[0] or not (abs(abs(value) / _CODES - 1) < 1e-7).any():
            continue
        found = numbers == value
        others = numbers[~(found | np.isnan(numbers))]
        others = others[~np.isin(abs(others), _CODES[_CODES > 888])]
        low, high = (others.min(), others.max()) if len(others) else (0.0, 0.0)
        if value < 0:
            is_far = low > value / 2 or 0 < high - low < low - value
        else:  # a true peak is far more often positive, but it seldom recurs to the last digit
            is_far = 0 < max(high, -low) < min(value / (2 if found.sum() > 1 else 5), 1e10)
        if is_far:
            raise column.error(
                found.argmax(),
                f"lies far from the column's other values, and looks like a code for a missing one. Add it to missing, "
                f"as in missing={repr(value).removesuffix('.0')}. If the table has no such codes, set missing=[].",
            )


def refuse_unknown_doses(column: Column, numbers: np.ndarray, missing: Sequence[str | float]) -> None:
    """A marker means "no dose" only where it is the column's usual way of saying so, as NA is in a table from R."""
    spellings = np.full(len(numbers), "0", dtype=object)
    for row in np.flatnonzero(np.isnan(numbers)):
        cell = column.cells[row]
        is_empty = not isinstance(cell, str) and cell not in missing
        spellings[row] = "" if is_empty else clean(str(cell)).casefold()
    counts = Counter(spellings[~(abs(numbers) > 0)])
    unusual = {"missing", "#n/a", "#na", "#nv"} - {str(marker).casefold() for marker in missing}
    unusual |= {text for text, count in counts.items() if 2 * count <= counts.total() or "" in counts} - {"", ".", "0"}
    column.refuse(
        np.isin(spellings, list(unusual)),
        "marks a dose as unknown, and what follows it cannot be modelled. Give the amount, or 0 if there was none.",
    )


def find_events(header: Sequence[str], measured: Collection[int]) -> dict[str, int]:
    """The positions of the columns that have a fixed meaning in an event table, as NONMEM reads it, if this is one."""
    found = {fold(name): i for i, name in enumerate(header) if fold(name) in _HEADINGS and i not in measured}
    return found if found.keys() & {"evid", "mdv", "amt"} else {}


class Events:
    """What an event table says of its rows. A column that the model reads itself is the model's business."""

    def __init__(
        self, flags: Mapping[str, int], cells: dict[int, Column], selection: Selection, decimal: str, groups: np.ndarray
    ) -> None:
        self._columns = columns = {word: cells[position] for word, position in flags.items()}
        self._unread = {word for word, position in flags.items() if position not in selection.wanted}
        self._decimal = decimal
        self._flags = {word: np.zeros(len(groups)) for word in _HEADINGS}
        for word, column in columns.items():
            self._flags[word] = np.nan_to_num(to_numbers(column, decimal), posinf=0.0)
        for word in columns.keys() & {"evid", "mdv"}:
            flags = np.nan_to_num(parse_values(columns[word], decimal).numbers)
            is_odd = (word == "mdv") & ~np.isin(flags, (0, 1, 100, 101)) | flags.all()
            columns[word].refuse(is_odd, f"is no flag of an event table, in which 0 marks a measurement. {_RENAME}")
        is_later = np.append(False, groups[1:] == groups[:-1])
        self._refuse("evid", np.isin(self._flags["evid"], (3, 4)) & is_later, "resets the system. Start a new group.")

    def _refuse(self, word: str, bad: np.ndarray, problem: str, rows: np.ndarray | slice = slice(None)) -> None:
        if word in self._unread:
            self._columns[word].take(rows).refuse(bad, f"{problem} {_RENAME}")

    def _refuse_mixed(self, word: str, used: np.ndarray, rows: np.ndarray | slice, problem: str) -> None:
        if word in self._unread and used.any():
            kinds = read_labels(self._columns[word].cells[rows]).codes
            self._refuse(word, used & (kinds != kinds[used][0]), problem, rows)

    def measurements(self, column: Column, rows: np.ndarray | slice, notes: list[str]) -> Column:
        """The column, which stands on these rows, with NaN in those that are no measurement."""
        skipped = (self._flags["evid"][rows] != 0) | (self._flags["mdv"][rows] != 0)
        if not self._columns.keys() & {"evid", "mdv"}:
            skipped = self._flags["amt"][rows] != 0
            skipped &= not (abs(to_numbers(column.take(skipped), self._decimal)) > 0).any()  # else they are troughs
        if count := (~np.isnan(to_numbers(column.take(skipped), self._decimal))).sum():
            notes.append(f"Cells of {column.name!r} on rows that are no measurement, and so left out: {count:,}.")
        return replace(column, cells=np.where(skipped, np.nan, column.cells))

    def check_measurements(self, values: Values, rows: np.ndarray | slice) -> None:
        """Also censors the values that CENS marks."""
        measured = ~np.isnan(values.numbers)
        marked = measured & (self._flags["cens"][rows] != 0) & ("cens" in self._unread)
        values.sides[marked] = -np.sign(self._flags["cens"][rows][marked])
        for word in "blq", "bql":
            plain = measured & (values.sides == 0) & (self._flags[word][rows] != 0)
            self._refuse(word, plain, "marks a value as below a limit. Write the limit in its place, as in <2.", rows)
        for word in _KINDS:
            advice = f"Set name_column={word} and value_column, and name each sensor after its number."
            self._refuse_mixed(word, measured, rows, f"marks another quantity than the rows above. {advice}")

    def check_doses(self, numbers: np.ndarray, rows: np.ndarray | slice) -> None:
        given = abs(numbers) > 0
        for word, problem in _DOSING.items():
            self._refuse(word, given & (self._flags[word][rows] != 0), problem, rows)
        self._refuse_mixed("cmt", given, rows, "sends a dose elsewhere than those above. Give each place its column.")
