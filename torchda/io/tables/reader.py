"""The steps from a source to a table, and the account of how it was read."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import cftime
import numpy as np

from torchda.errors import InputError, require_choice, require_number
from torchda.io.tables.codes import refuse_codes, refuse_unknown_doses
from torchda.io.tables.events import Events, chosen_rows, find_events
from torchda.io.tables.grid import Grid
from torchda.io.tables.groups import find_naming, find_separating, has_only, labels_on, note_groups, read_labels
from torchda.io.tables.layout import Names, is_among, select_columns
from torchda.io.tables.numerals import Values, find_decimal, parse_values
from torchda.io.tables.options import Request, TableFormat
from torchda.io.tables.rows import Quantities, Rows, labelled_rows, timed_rows
from torchda.io.tables.sources import open_grid
from torchda.io.tables.times import find_zones, holds_numbers, join_clock, parse_times, varying_zones
from torchda.observations.clock import unit_named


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
    # In a long table with a column of standard deviations: for a name, where `values` has those beside its own.
    deviations: dict[str, str] = field(default_factory=dict)
    origin: cftime.datetime | None = None  # From which the times count, if they were dates of a model's own calendar.
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # For some names, the text that names each value.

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


def read_table(
    source: Any,
    columns: Sequence[str],
    *,
    time: str | Sequence[str] | float | None = None,
    group: str | None = None,
    censorable: Collection[str] = (),
    tracks: Mapping[str, Sequence[str]] | None = None,
    inputs: Collection[str] = (),
    doses: Collection[str] = (),
    sudden: Collection[str] = (),
    deviations: Iterable[tuple[str, str]] = (),
    labels: Mapping[str, str | None] | None = None,
    time_unit: str = "days",
    **options: Any,
) -> Table:
    """Reads the times and the wanted `columns` of a file, or of a pandas or xarray object.

    `time` names the column of times, or those of a date and a clock; with `tracks` it may be the one time of all lines.
    `group` names a column of labels. The names in
    `censorable`, and their components, may have cells such as `<2`. `tracks` gives, for the name of a moving sensor's
    values, those of `columns` that belong to each value. `inputs` are those that drive the model, `doses` among them.
    Those that are `sudden` may show in a measurement at their own time. `deviations` pairs a name with that of its
    standard deviations, which may be a column of a long table. `labels` gives, for a name, the column of text that
    names each of its values, or None for any with a usual heading.
    Elapsed times come out in `time_unit`. `options` are the fields of `TableFormat`.
    A table that is ambiguous or has a bad cell raises an `InputError` that says where, and what settles it.
    """
    if not (names := tuple(dict.fromkeys(_names(columns)))) and columns != []:
        raise InputError(f"columns must be a list of names, not {columns!r}.")
    only_time = None
    if isinstance(time, Real) and tracks:
        require_number("time", time)
        time, only_time = next(iter(tracks.values()))[0], float(time)
    times = _names([time] if isinstance(time, str) else time)
    if time is not None and (len(times) not in (1, 2) or len(set(times)) < len(times)):
        raise InputError(f"time must be the name of a column, or those of a date and a clock, not {time!r}.")
    if group is not None and not _names([group]):
        raise InputError(f"group must be the name of one column, not {group!r}.")
    for option in options:
        require_choice("table option", option, [field.name for field in fields(TableFormat)])
    date, clock, *_ = *times, None, None
    unit, form = unit_named(time_unit), TableFormat(**options)
    request = Request(names, date, clock, group, set(censorable), tracks or {}, inputs, doses, unit, form, sudden)
    request, notes = replace(request, deviations=tuple(deviations), labels=labels or {}), list[str]()
    grid = open_grid(source, request, notes)
    if tracks and time is None and has_only(grid, request):
        request, only_time = replace(request, time=request.beside[0]), 0.0
    return _read_grid(grid, request, notes, only_time)


def _names(given: object) -> list[str]:
    """Empty unless it is a list of names."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    return names if all(isinstance(name, str) and name.strip() for name in names) else []


def _read_grid(grid: Grid, request: Request, notes: list[str], only_time: float | None) -> Table:
    """If all lines are at an `only_time`, a column of positions stands in for that of the times."""
    form = request.options
    selection, own = select_columns(grid, request)
    zone = find_zones(grid, selection)
    flags = find_events(grid.header, {position for name, position in own.items() if name not in request.inputs})
    doses = [own.get(name, selection.numbers[0]) for name in request.doses]
    header, advice = Names(grid.header, grid.header_place), " The where option names columns."
    chosen = {header.require(name, advice): wanted for name, wanted in (form.where or {}).items()}
    naming = find_naming(header, request, selection)
    spare = (*flags.values(), *doses, *chosen, *naming.values(), *([] if zone is None else [zone]))
    selection = replace(selection, spare=spare)
    cells = timed_rows(grid.read(selection, notes), selection, notes)
    if not len(cells[selection.time].cells):
        raise InputError(f"{grid.header_place}: there are no rows of data under the header.")
    if chosen:
        inputs = {own[name]: name in request.doses for name in request.inputs if name in own}
        cells = chosen_rows(cells, chosen, inputs, flags, selection, notes)
    stamps = cells[selection.time]
    if only_time is not None:
        stamps = replace(stamps, name="time", cells=np.full(len(stamps.cells), only_time))
        notes.append(f"All lines are taken to be at time {only_time:g}.")
    if selection.clock is not None:
        stamps = join_clock(stamps, cells[selection.clock], form)
    quantities = Quantities(cells, selection, own, request, grid.source)
    if selection.label is not None:
        names, common = grid.header[selection.label], grid.header[selection.numbers[0]]
        notes.append(f"Long layout: names in {names!r}, values in {common!r}.")
    labels = None if selection.group is None else read_labels(cells[selection.group].cells)
    group_of = np.zeros_like(quantities.name_of) if labels is None else labels.codes

    evidence = [*quantities.columns.values(), *([stamps] if holds_numbers(stamps, form) else [])]
    decimal = form.decimal or find_decimal(evidence, grid.separator, notes, form.missing or ()) or "."
    zones = None if zone is None else varying_zones(cells[zone])
    series = group_of * (len(quantities.members) + 1) + quantities.name_of
    times, timezone = parse_times(stamps, zones, series, decimal, request, notes)
    source = Rows(times, stamps.lines, None if labels is None else labels.codes)
    events = Events(flags, cells, selection, decimal, source, request) if flags else None
    values = {name: _values(name, quantities, events, decimal, request, notes) for name in quantities.columns}
    if events is None:
        rows = quantities.arrange(source, values)
    else:
        rows = quantities.arrange(replace(source, times=events.times(notes)), values)
        rows = events.completed(rows, grid.source, notes)

    groups, separating = None, tuple[str, ...]()
    if labels is not None and selection.group is not None:
        rows = labelled_rows(rows, cells[selection.group])
        groups = labels.names[rows.groups]
        note_groups(grid.header[selection.group], labels.names, notes)
    elif rows.count_repeats() and not request.tracks:
        wanted = quantities.name_of >= 0
        separating = find_separating(grid, selection, stamps.lines[wanted], times[wanted], quantities.name_of[wanted])

    used = {*selection.wanted, *chosen, *map(flags.get, events.honoured if events else ()), zone if zones else None}
    used |= {*naming.values()}
    ignored = [name for position, name in enumerate(grid.header) if position not in used] + quantities.other_names
    report = make_report(grid.source, stamps.name, request.group, rows, timezone, ignored, notes)
    origins = {name: (own.name, rows.value_lines.get(name, rows.lines)) for name, own in quantities.columns.items()}
    texts = {
        name: labels_on(cells[position], lines)
        for wanted, position in naming.items()
        for name, (_, lines) in origins.items()
        if is_among(name, [wanted])
    }
    more = rows.sides, groups, separating, quantities.deviations
    origin = stamps.cells.min() if times.dtype.kind == "f" and isinstance(stamps.cells[0], cftime.datetime) else None
    return Table(rows.times, timezone, rows.values, report, stamps.prefix, origins, *more, origin=origin, labels=texts)


def _values(
    name: str, quantities: Quantities, events: Events | None, decimal: str, request: Request, notes: list[str]
) -> Values:
    column, rows = quantities.columns[name], quantities.members.get(name, slice(None))
    missing, censorable = request.options.missing, is_among(name, request.censorable)
    if events and name not in request.inputs:
        column = events.measurements(column, rows, notes)
    values = parse_values(column, decimal, missing or (), censorable)
    if missing != ():
        refuse_codes(column, values.numbers)
    if name in request.doses:
        refuse_unknown_doses(column, values.numbers, missing or ())
        if events:
            events.take_doses(name, values.numbers, rows)
    elif events and censorable:
        events.take_measurements(values, rows)
    return values
