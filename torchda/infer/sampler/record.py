"""One group's measurements, ready to be gone through many times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchda.observations.measurement import Measurement
from torchda.solve.interval import Interval


@dataclass(frozen=True, eq=False)
class Record:
    """For each row of one run, the interval that leads to it and what was measured there, which may be nothing."""

    intervals: Sequence[Interval]
    measurements: Sequence[Measurement]

    def __len__(self) -> int:
        return len(self.intervals)

    @property
    def start(self) -> float:
        return self.intervals[0].start


def repeated(measurement: Measurement, runs: int) -> Measurement:
    """One run's measurement for each of many."""
    values, used = (tensor.expand(runs, -1, -1) for tensor in (measurement.values, measurement.used))
    return replace(measurement, values=values, used=used)


def side_by_side(rows: Sequence[Measurement]) -> Measurement:
    """One measurement that has these rows as its runs. It has the first one's time and inputs."""
    sides = [torch.zeros_like(row.values) if row.censored is None else row.censored for row in rows]
    levels = [row.std for row in rows if row.std is not None]
    return replace(
        rows[0],
        values=torch.cat([row.values for row in rows]),
        used=torch.cat([row.used for row in rows]),
        complete=all(row.complete for row in rows),
        std=torch.stack(levels).unsqueeze(1) if levels else None,
        censored=torch.cat(sides) if any(row.censored is not None for row in rows) else None,
    )
