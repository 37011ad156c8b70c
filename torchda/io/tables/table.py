"""A table once read, and the account of how it was read."""

from dataclasses import dataclass, field

import numpy as np

from torchda.io.tables.rows import Rows


@dataclass(frozen=True)
class TableReport:
    source: str
    rows: int
    first: float | str  # a number, or a date in ISO 8601
    last: float | str
    time_column: str
    used: tuple[str, ...]
    ignored: tuple[str, ...]
    missing: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        rows = f"{self.rows:,} row{'' if self.rows == 1 else 's'}"
        lines = [
            f"Read {rows} from {self.source}, with {self.time_column!r} from {self.first} to {self.last}.",
            f"Used: {_listed(self.used)}. Ignored: {_listed(self.ignored)}. Missing values: {self.missing:,}.",
        ]
        return "\n".join([*lines, *self.notes])


@dataclass(frozen=True, eq=False)
class Table:
    """Measurements sorted by time.

    `times` is float64 or datetime64[us], in UTC if `timezone` is set. `values` maps each wanted name to a float64
    array with NaN where nothing was measured, and the limit where a cell is censored. Rows at one time are ordered by
    their group.
    """

    times: np.ndarray
    timezone: str | None
    values: dict[str, np.ndarray]
    report: TableReport
    _prefix: str = field(repr=False)
    _origins: dict[str, tuple[str, np.ndarray]] = field(repr=False)  # name -> its heading in the source, its lines
    # Only for the names that have a censored cell: int8, with -1 for "<2", -2 for "≤2", +1 for ">100", and so on.
    censored: dict[str, np.ndarray] = field(default_factory=dict)
    groups: np.ndarray | None = None  # each row's group, as str
    separating: tuple[str, ...] = ()  # without groups, the ignored columns that tell apart the rows at one time

    def locate(self, row: int, column: str) -> str:
        """Where a value is written in the source, such as "flu.csv, line 12, column 'in_bed'"."""
        heading, lines = self._origins[column]
        return f"{self._prefix} {lines[row]}, column {heading!r}"


def make_report(
    source: str, time: str, group: str | None, rows: Rows, zone: str | None, ignored: list[str], notes: list[str]
) -> TableReport:
    gaps = {name: int(np.isnan(values).sum()) for name, values in rows.values.items()}
    empty = [name for name, count in gaps.items() if count == len(rows.times)]
    if empty:
        notes.append(f"No values at all in {', '.join(map(repr, empty[:10]))}.")
    if rows.sides:
        sides = np.concatenate(list(rows.sides.values()))
        below, above = int((sides < 0).sum()), int((sides > 0).sum())
        notes.append(f"Censored cells: {below + above:,} ({below:,} below a limit, {above:,} above).")
    if repeats := rows.count_repeats():
        earlier = "an earlier one of their group" if group else "an earlier one"
        notes.append(f"Rows at the same time as {earlier}: {repeats:,}. All are kept.")
    ends = rows.times[[0, -1]]
    if ends.dtype.kind == "f":
        first, last = ends.tolist()
    else:
        texts = [text.removesuffix(".000000") for text in np.datetime_as_string(ends).tolist()]
        first, last = (f"{text}Z" if zone else text.removesuffix("T00:00:00") for text in texts)
    used, missing = (*rows.values, group) if group else tuple(rows.values), sum(gaps.values())
    return TableReport(source, len(rows.times), first, last, time, used, tuple(ignored), missing, tuple(notes))


def _listed(names: tuple[str, ...]) -> str:
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:10])
    return (shown or "none") + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")
