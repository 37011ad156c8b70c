"""The rows that a training simulates: at regular times, or those of a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.context import Context
from torchda.core.rows import Rows
from torchda.errors import InputError
from torchda.filters.learned.weights import irregular
from torchda.observations.observations import Observations
from torchda.observations.sensors import Sensor
from torchda.observations.tracks import drawn_track

CYCLES, MISSING, MOST_MISSING = 200, 0.03, 0.5


class Table(Protocol):
    """One group's rows of a record."""

    @property
    def start(self) -> float: ...

    @property
    def times(self) -> np.ndarray: ...

    @property
    def rows(self) -> Rows: ...

    @property
    def observations(self) -> Observations: ...

    def __len__(self) -> int: ...


@dataclass(frozen=True)
class Timetable:
    """When simulated records are measured, and how much of them is left out.

    Args:
        interval: The usual time between rows.
        regular: Whether all rows are whole intervals apart.
        missing: The mean share of values that are left out, beyond the gaps of the `tables`.
        tables: For each group, the rows to follow. With none, they are one interval apart from the `start`.
    """

    start: float
    interval: float
    cycles: int = CYCLES
    missing: float = MISSING
    regular: bool = True
    tables: Sequence[Table] = ()

    @classmethod
    def like(cls, record: Observations, tables: Sequence[Table]) -> "Timetable":
        """Of the record's values it uses only which are missing."""
        gaps = np.concatenate([np.diff(own.times) for own in tables])
        gaps = gaps if len(gaps) else np.array([own.times[0] - own.start for own in tables])
        if not gaps.max() > 0:
            raise InputError("nn_learned needs a record with rows at several times. Use nn_transport or letkf.")
        interval = float(np.median(gaps[gaps <= 1.5 * gaps.min()]))
        regular = interval > 0 and not len(irregular(gaps, interval))
        first, sensors = tables[0], tables[0].observations.sensors.values()
        from_columns = any(own.std_column or own.track_columns for own in sensors)
        if from_columns or record.inputs or record.groups is not None or not regular:
            interval = interval if regular else float(np.median(gaps[gaps > 0]))
            return cls(first.start, interval, min(sum(map(len, tables)), CYCLES), MISSING, regular, tables)
        rows = 1 + round((first.times[-1] - first.times[0]) / interval)
        present = float((~first.observations.values.isnan()).double().mean()) * len(first) / rows
        return cls(first.start, interval, min(rows, CYCLES), min(max(1 - present, MISSING), MOST_MISSING))

    def tracks(self, sensors: Mapping[str, Sensor], times: np.ndarray, seed: int, dimensions: int) -> dict[str, Tensor]:
        """Drawn for these times: (rows, count, dimensions). A row that is fuller than a sensor's count is cut."""
        tracks = {}
        for name, sensor in sensors.items():
            if sensor.track is not None:
                track = drawn_track(
                    name, replace(sensor, count=None), [(np.arange(len(times)), times)], seed, dimensions
                )
                tracks[name] = pad(track, (0, 0, 0, (sensor.count or track.shape[1]) - track.shape[1]), value=math.nan)
        return tracks

    def times(self, first: int) -> np.ndarray:
        """Of regular rows, the first of which lies so many intervals after the start."""
        return self.start + (first + np.arange(self.cycles)) * self.interval


@dataclass(frozen=True)
class Scene:
    """What all episodes have in common."""

    context: Context
    timetable: Timetable
    seed: int
    _contexts: dict[float, Context] = field(default_factory=dict)  # By the time at which a group starts.

    def groups(self, number: int, seed: int) -> Iterator[tuple[Context, Rows]]:
        """An episode's. Each begins with another of a table's groups.

        Every second one at regular times is measured already at the start, as a table usually is.
        """
        timetable, context = self.timetable, self.context
        for turn in range(len(timetable.tables)):
            table = timetable.tables[(number + turn) % len(timetable.tables)]
            if table.start not in self._contexts:
                self._contexts[table.start] = context.starting_at(table.start)
            yield self._contexts[table.start], table.rows
        if not timetable.tables:
            times, sensors = timetable.times(number % 2), context.sensors
            tracks = timetable.tracks(sensors.sensors, times, seed, context.model.positions.shape[1])
            values = torch.ones((1, 1, len(sensors.columns)), dtype=torch.float64, device="cpu").expand(
                1, len(times), -1
            )
            values = values.clone() if tracks else values
            for name, track in tracks.items():
                values[..., sensors.places[name]].masked_fill_(track[..., 0].isnan(), math.nan)
            drive, measured = (np.empty((1 + len(times), 0)), np.empty((len(times), 0))), np.ones(len(times), bool)
            yield context, Rows(np.append(timetable.start, times), *drive, measured, values, tracks=tracks, begins=True)
