"""The positions of moving sensors, row by row.

A twin experiment draws them. A table has one on each line, and its lines are gathered into rows of many measurements.
"""

import math
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.utils.rnn import pad_sequence

from torchda.errors import AssimilationWarning, InputError, as_numbers, described
from torchda.limits import require_memory
from torchda.models.layout import component_names
from torchda.observations.clock import SECONDS
from torchda.observations.observations import Observations
from torchda.observations.sensors import Sensor
from torchda.randomness import Stream, generator

BEYOND_RUNS = 2**32  # All runs share a track, so its generator has a number that no run has.
MANY_ROWS = 100  # With one measurement in each, they suggest that a window was forgotten.


def drawn_track(
    name: str, sensor: Sensor, groups: list[tuple[np.ndarray, np.ndarray]], seed: int, dimensions: int
) -> Tensor:
    """(rows, count, dimensions), padded with NaN. `groups` has each group's rows and times."""
    found: dict[int, Tensor] = {}
    for number, (rows, times) in enumerate(groups):
        rng = generator(seed, Stream.MEASUREMENTS, BEYOND_RUNS + zlib.crc32(name.encode()), group=number)
        found |= {row: _positions(name, sensor, float(t), rng, dimensions) for row, t in zip(rows, times, strict=True)}
    widths = {own.shape[1] for own in found.values() if len(own)} or {dimensions}
    if len(widths) > 1:
        raise InputError(
            f"The track of sensor '{name}' gives positions of {' and of '.join(map(str, widths))} dimensions."
        )
    track = pad_sequence(
        [found[row].reshape(-1, *widths) for row in range(len(found))], batch_first=True, padding_value=math.nan
    )
    if not track.shape[1]:
        raise InputError(f"The track of sensor '{name}' gives no position at any time.")
    return torch.nn.functional.pad(
        track, (0, 0, 0, room_of(name, sensor, track.shape[1]) - track.shape[1]), value=math.nan
    )


def room_of(name: str, sensor: Sensor, most: int) -> int:
    """The number of columns for a moving sensor that has `most` measurements in some row."""
    if sensor.count is not None and most > sensor.count:
        raise InputError(f"Sensor '{name}' has {most} measurements in one row, and count={sensor.count}. Raise count.")
    return sensor.count or max(most, 1)


def with_counts(sensors: Mapping[str, Sensor], tracks: Mapping[str, Tensor]) -> dict[str, Sensor]:
    """The sensors, with a column for each place in the rows of their tracks."""
    return {
        name: replace(own, count=tracks[name].shape[1]) if own.track is not None and name in tracks else own
        for name, own in sensors.items()
    }


def _positions(name: str, sensor: Sensor, time: float, rng: Generator, dimensions: int) -> Tensor:
    label = f"The track of sensor '{name}' at time {time:.10g}"
    if not callable(sensor.track):
        raise InputError(
            f"Sensor '{name}' takes its positions from the columns of a table, and this twin experiment has none. Make "
            "its track a function (t, rng), or simulate at the rows of a table."
        )
    try:
        given = sensor.track(time, rng)
    except Exception as error:
        raise InputError(f"{label} failed, called as track(t, rng): {described(error)}") from error
    positions = as_numbers(label, given).detach().clone()
    if not positions.numel() or (positions.ndim < 2 and dimensions in (1, len(positions.flatten()))):
        return positions.reshape(-1, dimensions)
    if positions.ndim != 2 or positions.shape[1] > dimensions:
        raise InputError(f"{label} needs the shape (count, {dimensions}), not {tuple(positions.shape)}.")
    return positions


def gathered(
    lines: Observations,
    columns: Mapping[str, Sequence[str]],
    positions: Mapping[str, Tensor],
    labels: Mapping[str, np.ndarray],
    window: float | None,
) -> Observations:
    """From observations with a row for each line, in which each sensor has these `columns`.

    Args:
        positions: For each moving sensor, those of its values: (lines, its columns, dimensions).
        labels: For some of them, the names of those values: (lines, its columns).
    """
    ends = np.cumsum([len(own) for own in columns.values()]).tolist()
    places = {name: slice(end - len(own), end) for (name, own), end in zip(columns.items(), ends, strict=True)}
    measured = ~lines.values[0].isnan().numpy()
    fixed = {name: measured[:, place].any(1) for name, place in places.items() if name not in positions}
    tracked = np.any([measured[:, places[name]].any(1) for name in positions], 0)
    rows = _rows(lines, np.any([_sets_input(lines), *fixed.values()], 0), tracked, window)
    for name, holds in fixed.items():
        _warn_of_copies(name, lines, places[name], holds & tracked)

    slots = {name: _slots(name, lines, own.numpy(), rows.of_line) for name, own in positions.items()}
    width = sum(slots[name].count if name in slots else len(own) for name, own in columns.items())
    require_memory(64.0 * len(rows.times) * width, f"{len(rows.times)} rows of {width} values", "Give a wider window.")

    def laid_out(table: Tensor, fill: float) -> Tensor:
        """(lines, columns) to (rows, columns)."""
        parts = [
            slots[name].filled(table[:, place], len(rows.times), fill)
            if name in slots
            else rows.kept(table[:, place], fill)
            for name, place in places.items()
        ]
        return torch.cat(parts, 1)

    tracks = {name: slots[name].filled(own, len(rows.times), math.nan) for name, own in positions.items()}
    names = [component_names(name, (slots[name].count,)) if name in slots else own for name, own in columns.items()]
    inputs = None if lines.input_values is None else rows.kept(torch.from_numpy(lines.input_values), math.nan).numpy()
    return replace(
        lines,
        sensors=with_counts(lines.sensors, tracks),
        times=rows.times,
        columns=[column for own in names for column in own],
        values=laid_out(lines.values[0], math.nan)[None],
        std=None if lines.std is None else laid_out(lines.std, 0.0),
        censored=None if lines.censored is None else laid_out(lines.censored[0], 0)[None],
        input_values=inputs,
        groups=None if lines.groups is None else lines.groups[rows.source],
        tracks=tracks,
        names={name: slots[name].named(own, len(rows.times)) for name, own in labels.items()},
        report=replace(lines.report, notes=(*lines.report.notes, *_notes(slots, window))),
    )


def at_one_time(observations: Observations) -> Observations:
    """With all the rows of a table at the last one's time, and so its tracks' reports in one row."""
    given, times = observations, observations.times
    if not given.tracks or given.report is None or times[0] == times[-1]:
        return given
    owned = list(zip(given.owners(), given.columns, strict=True))
    columns = {name: [column for owner, column in owned if owner == name] for name in given.sensors}
    sensors = {name: own if own.track is None else replace(own, count=None) for name, own in given.sensors.items()}
    lines = replace(given, sensors=sensors, times=np.full_like(times, times[-1]))
    report = replace(given.report, notes=(*given.report.notes, "The model has no function, so all are taken at once."))
    return replace(gathered(lines, columns, given.tracks, given.names, None), report=report)


def positions_of(
    name: str,
    values: Sequence[str],
    axes: Mapping[str, Sequence[str]],
    cells: Mapping[str, np.ndarray],
    locate: Callable[[int, str], str],
) -> Tensor:
    """(lines, values, dimensions), NaN beside a missing value. An axis has a column for each value, or just one."""
    positions = np.empty((len(cells[values[0]]), len(values), len(axes)))
    for dimension, (axis, own) in enumerate(axes.items()):
        if len(own) not in (1, len(values)):
            raise InputError(f"Sensor '{name}' has {len(values)} value(s) on each line, and '{axis}' has {len(own)}.")
        for index, value in enumerate(values):
            column, missing = own[index % len(own)], np.isnan(cells[value])
            for line in np.flatnonzero(~missing & ~np.isfinite(cells[column]))[:1]:
                raise InputError(
                    f"{locate(line, column)}: '{value}' has a value here, so it needs a finite position. Give one, or "
                    "leave the value out."
                )
            positions[:, index, dimension] = np.where(missing, math.nan, cells[column])
    return torch.from_numpy(positions)


class _Rows(NamedTuple):
    times: np.ndarray  # (rows,)
    source: np.ndarray  # (rows,): a line of the row's group
    own: np.ndarray  # (rows,): whether the row is that line itself, with its fixed sensors and inputs
    of_line: np.ndarray  # (lines,): the row that takes the line's moving measurements

    def kept(self, table: Tensor, fill: float) -> Tensor:
        """(lines, columns) to (rows, columns), for what does not move."""
        return table[torch.from_numpy(self.source)].masked_fill(torch.from_numpy(~self.own)[:, None], fill)


class _Slots(NamedTuple):
    """Where each measurement of a moving sensor comes from, and where it goes."""

    line: np.ndarray
    component: np.ndarray
    row: np.ndarray
    column: np.ndarray
    count: int  # type: ignore[assignment]

    def filled(self, table: Tensor, rows: int, fill: float) -> Tensor:
        """(lines, components, ...) to (rows, count, ...)."""
        laid_out = table.new_full((rows, self.count, *table.shape[2:]), fill)
        laid_out.numpy()[self.row, self.column] = table.numpy()[self.line, self.component]
        return laid_out

    def named(self, labels: np.ndarray, rows: int) -> np.ndarray:
        laid_out = np.full((rows, self.count), "", object)
        laid_out[self.row, self.column] = labels[self.line, self.component]
        return laid_out


def _rows(lines: Observations, stays: np.ndarray, tracked: np.ndarray, window: float | None) -> _Rows:
    """A line that `stays` is a row as in any table. The tracks' values join the first row at their time and group."""
    staying, joining = np.flatnonzero(stays), np.flatnonzero(tracked | ~stays)
    source = np.concatenate([staying, joining])
    times = np.concatenate([lines.times[staying], _centres(lines, window)[joining]])
    groups = _group_numbers(lines)[source]
    order = np.lexsort([groups, times])
    source, times, groups, own = source[order], times[order], groups[order], order < len(staying)
    first = np.append(True, (times[1:] != times[:-1]) | (groups[1:] != groups[:-1]))
    is_row = first | own
    first_row = np.maximum.accumulate(np.where(first, is_row.cumsum() - 1, 0))
    of_line = np.zeros(len(stays), int)
    of_line[source[~own]] = first_row[~own]
    return _Rows(times[is_row], source[is_row], own[is_row], of_line)


def _centres(lines: Observations, window: float | None) -> np.ndarray:
    """The nearest multiple of the window; for dates, counted from the midnight in UTC before the first."""
    times = lines.times
    if window is None:
        return times
    if times.dtype.kind != "M":
        return window * np.floor(times / window + 0.5)
    midnight, tick = times[0].astype("datetime64[D]"), np.timedelta64(1, "us")
    length = max(1.0, window * SECONDS[lines.time_unit] * 1e6)
    return midnight + np.round(length * np.floor((times - midnight) / tick / length + 0.5)).astype(np.int64) * tick


def _slots(name: str, lines: Observations, positions: np.ndarray, of_line: np.ndarray) -> _Slots:
    """A row's measurements are in the order of their positions."""
    line, component = np.isfinite(positions[..., 0]).nonzero()
    order = np.lexsort([*positions[line, component].T[::-1], of_line[line]])
    line, component, row = line[order], component[order], of_line[line[order]]
    column = np.arange(len(row)) - np.searchsorted(row, row)
    return _Slots(line, component, row, column, room_of(name, lines.sensors[name], int(column.max(initial=0)) + 1))


def _group_numbers(lines: Observations) -> np.ndarray:
    if lines.groups is None:
        return np.zeros(len(lines.times), int)
    return np.unique(lines.groups.astype(str), return_inverse=True)[1]


def _repeats(lines: Observations, table: np.ndarray) -> np.ndarray:
    """Which lines have the time, the group and the entries (lines, columns) of the one before."""
    same = (table[1:] == table[:-1]) | (np.isnan(table[1:]) & np.isnan(table[:-1]))
    return np.append(False, same.all(1) & (lines.times[1:] == lines.times[:-1]) & (np.diff(_group_numbers(lines)) == 0))


def _sets_input(lines: Observations) -> np.ndarray:
    """Which lines give a dose, or a level that the line before at their time has not given."""
    if lines.input_values is None:
        return np.zeros(len(lines.times), bool)
    given, doses = ~np.isnan(lines.input_values), [own.adds_to is not None for own in lines.inputs.values()]
    dosed = (np.nan_to_num(lines.input_values[:, doses]) != 0).any(1)
    return dosed | (given.any(1) & ~_repeats(lines, lines.input_values))


def _warn_of_copies(name: str, lines: Observations, place: slice, beside_track: np.ndarray) -> None:
    beside_track = beside_track & _repeats(lines, np.zeros((len(beside_track), 0)))
    if beside_track.any() and _repeats(lines, lines.values[0, :, place].numpy())[beside_track].all():
        warnings.warn(
            f"Sensor '{name}' has the same value on all lines of a time, and each counts as a measurement of its own. "
            "If they are copies of one, keep it on one line and leave the others empty.",
            AssimilationWarning,
            stacklevel=4,
        )


def _notes(slots: Mapping[str, _Slots], window: float | None) -> list[str]:
    notes = []
    for name, own in slots.items():
        rows, most = len(np.unique(own.row)), int(own.column.max(initial=-1)) + 1
        notes.append(f"Sensor {name!r} moves: {len(own.row):,} value(s) in {rows:,} row(s), at most {most:,} in one.")
        if window is None and most == 1 and rows > MANY_ROWS:
            notes.append("Each has a time and an update of its own. The option window gathers them into fewer rows.")
    return notes
