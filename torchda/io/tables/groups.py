"""Reads a column of labels, such as subjects, and finds the ignored columns that could have been one."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchda.errors import InputError
from torchda.io.tables.grid import Column, Grid, Selection, quote
from torchda.io.tables.layout import Names, fold
from torchda.io.tables.numerals import SPREADSHEET_ERROR, is_missing, looks_measured
from torchda.io.tables.options import Request

UNLABELLED = -1

_MOST_COLUMNS = 50  # that are read a second time
_MOST_FRACTIONS = 200  # different ones among the first cells of a column
_LEAST_LABELLED = 0.9  # of the rows
_LEAST_RECURRING = 0.7  # of the rows have a label that also occurs at another time
_MOST_CLASHES = 0.2  # of the repeats may have the same label too
_MOST_WORDS = 4  # in a typical label; more make a remark

_LABEL_HEADING = re.compile(
    r"(?:.*_)?(?:id|u?subj(?:ect)?|patient|participant|individual|animal|specimen|batch|lot|group|rep(?:licate)?|run"
    r"|trial|experiment|site|station|plot|well)_?(?:id|no\.?|nr\.?|number)?"
)
_PLATFORM_HEADING = re.compile(
    r"(?:station|stn|platform|site|buoy|ship|float|drifter|wmo|call_?sign|report)_?(?:id|name|code|no\.?|number)?|id|name"
)
_REMARK_HEADING = re.compile(r"(?:.*_)?(?:remark|comment|note|flag)s?")


class Labels(NamedTuple):
    names: np.ndarray  # the distinct labels as str, in order
    codes: np.ndarray  # for each row, the position of its label in `names`, or UNLABELLED


def read_labels(cells: np.ndarray) -> Labels:
    distinct: Sequence[Any] | np.ndarray
    try:
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:  # a DataFrame's cells may be lists
        codes, distinct = np.arange(len(cells)), cells
    texts = np.array([_label(cell) or None for cell in distinct], dtype=object)
    merged, names = pd.factorize(texts, sort=True)
    return Labels(names, merged[codes])


def _label(cell: Any) -> str:
    """Empty if the cell holds no label. Text is never taken for a number or a marker, so `01` and `NA` stay."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        text = unicodedata.normalize("NFC", cell).strip().strip("\x00\x1a\ufeff\u200b").strip()
        return "" if SPREADSHEET_ERROR.fullmatch(text) else text
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime | np.datetime64):
        return pd.Timestamp(cell).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool) and float(cell).is_integer():
        return str(int(cell))  # type: ignore[arg-type]
    return str(cell)


def find_naming(header: Names, request: Request, selection: Selection) -> dict[str, int]:
    """For each name in `request.labels`, the column that names its reports, if there is one."""
    free = (position for position in range(len(header.names)) if position not in selection.wanted)
    usual = next((position for position in free if _PLATFORM_HEADING.fullmatch(fold(header.names[position]))), None)
    advice = " A sensor's names are a column of the table."
    found = {name: usual if own is None else header.require(own, advice) for name, own in request.labels.items()}
    return {name: position for name, position in found.items() if position is not None}


def has_only(grid: Grid, request: Request) -> bool:
    """Whether each column is asked for, or names the reports, so that none could hold times."""
    asked = {"value", *map(fold, filter(None, (*request.columns, *request.labels.values(), request.group)))}
    return all(name in asked or _PLATFORM_HEADING.fullmatch(name) for name in map(fold, grid.header))


def labels_on(column: Column, lines: np.ndarray) -> np.ndarray:
    """The text on these lines, which is empty where there is none."""
    names, codes = read_labels(column.cells)
    by_line = dict(zip(column.lines.tolist(), np.append(names, "")[codes], strict=True))
    return np.array([by_line.get(line, "") for line in lines.tolist()], object)


def note_groups(heading: str, labels: np.ndarray, notes: list[str]) -> None:
    notes.append(f"Groups in {heading!r}: {len(labels):,}.")
    spellings: dict[str, str] = {}
    for label in labels:
        if (other := spellings.setdefault(fold(label).lstrip("#"), label)) != label:
            notes.append(f"Read {quote(other)} and {quote(label)} as two groups; if they are one, spell them alike.")
            return


def find_separating(
    grid: Grid, selection: Selection, lines: np.ndarray, times: np.ndarray, names: np.ndarray
) -> tuple[str, ...]:
    """The ignored columns that tell apart the rows at one time. `names` number what each row measures."""
    moments = pd.factorize(times)[0]
    slots = pd.factorize(moments + len(moments) * names)[0]  # rows that share a slot repeat each other
    ignored = sorted(set(range(len(grid.header))) - selection.wanted)
    likeliest = sorted(ignored, key=lambda i: not _LABEL_HEADING.fullmatch(fold(grid.header[i])))[:_MOST_COLUMNS]
    spare = sorted(i for i in likeliest if _may_be_labels(fold(grid.header[i]), grid.sample(i)))
    try:
        cells = grid.read(replace(selection, spare=(*selection.spare, *spare)), []) if spare else {}
    except InputError:  # too many cells; columns that were not asked for must not stop the reading
        return ()
    labels: list[str] = []
    fractions: list[str] = []  # beside a column of subjects, these are their weights or doses
    for heading, column in (
        (grid.header[i], read_labels(cells[i].cells[np.isin(cells[i].lines, lines)])) for i in spare
    ):
        is_numeric = all(looks_measured(name) or is_missing(name) for name in column.names)
        is_whole = all(name.isdecimal() for name in column.names)
        if not _separates(column, moments, slots):
            continue
        if _LABEL_HEADING.fullmatch(fold(heading)) or not is_numeric:
            labels.append(heading)
        elif _laid_out_as_labels(column, slots, is_whole):
            (labels if is_whole else fractions).append(heading)
    return tuple(labels or fractions)


def _may_be_labels(heading: str, sample: Sequence[Any]) -> bool:
    """Remarks are not, and a great many different fractions are measurements."""
    texts = {str(cell).strip().removesuffix(".0") for cell in sample}
    if _REMARK_HEADING.fullmatch(heading) or np.median([len(text.split()) for text in texts] or [0]) > _MOST_WORDS:
        return False
    return sum(looks_measured(text) and not text.isdecimal() for text in texts) <= _MOST_FRACTIONS


def _separates(column: Labels, moments: np.ndarray, slots: np.ndarray) -> bool:
    """Whether the labels recur at several times, and hardly ever twice in one slot."""
    labelled = column.codes != UNLABELLED
    if labelled.mean() < _LEAST_LABELLED:
        return False
    codes, moments, slots, count = column.codes[labelled], moments[labelled], slots[labelled], len(column.names)
    times_per_label = np.bincount(pd.unique(moments * count + codes) % count, minlength=count)
    if (times_per_label[codes] > 1).mean() < _LEAST_RECURRING:
        return False
    repeats = len(slots) - len(pd.unique(slots))
    clashes = len(slots) - len(pd.unique(slots * count + codes))
    return repeats > 0 and clashes <= _MOST_CLASHES * repeats


def _laid_out_as_labels(column: Labels, slots: np.ndarray, is_whole: bool) -> bool:
    """Whether numbers stand in blocks of rows, or the fullest time has about a place for each, unlike readings."""
    sizes, blocks = np.bincount(slots), np.count_nonzero(np.diff(column.codes[column.codes != UNLABELLED])) + 1
    fills = (sizes[slots] > 1).mean() >= 0.5 and len(column.names) <= (1 + is_whole) * sizes.max()
    return bool(fills or (is_whole and blocks == len(column.names)))
