"""What the sensors would read along drawn courses, with and without noise, and how likely each measured value is."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.devices import repeatable
from torchda.infer.likelihood.base import Record
from torchda.infer.likelihood.paths import Span
from torchda.infer.likelihood.table import Table
from torchda.observations.observations import Observations
from torchda.observations.sensors import SensorSet
from torchda.randomness import Stream, generator, next_seed, normal, seeded
from torchda.run.fitted import Fitted, Smoother
from torchda.run.twin import add_noise


class Read(NamedTuple):
    """Without noise."""

    readings: Tensor  # (draws, rows, columns)
    arguments: Tensor | None  # (draws, rows, arguments): those of the noise laws that vary.

    @classmethod
    def along(
        cls, course: Tensor, sensors: SensorSet, times: np.ndarray, inputs: np.ndarray, table: Observations
    ) -> "Read":
        """For draws (draws, rows, variables) at a table's rows, which have these times and inputs (rows, inputs)."""
        functions = [*sensors.functions.values(), *sensors.arguments.functions.values()]
        varies = sensors.moving or any(own.reads_time or own.reads & {*own.inputs} for own in functions)
        readings, arguments = [], []
        for row, values in enumerate(course.split(1, 1) if varies else [course]):
            tracks = {name: track[row] for name, track in table.tracks.items()}
            moment = float(times[row]), inputs[row].tolist()
            readings.append(sensors.measure(values, *moment, stencils := sensors.stencils(tracks)))
            for name, track in tracks.items():
                nowhere = (track[:, 0].isnan() | stencils[name].far).to(values.device)
                readings[-1][..., sensors.places[name]].masked_fill_(nowhere, math.nan)
            if sensors.unusable is not None:
                readings[-1] = readings[-1].masked_fill(sensors.unusable.to(values.device), math.nan)
            if (own := sensors.arguments.at(values, *moment)) is not None:
                arguments.append(own)
        return cls(torch.cat(readings, 1), torch.cat(arguments, 1) if arguments else None)

    def with_noise(self, sensors: SensorSet, table: Observations, rng: Generator) -> Tensor:
        """On the CPU. It is NaN where a standard deviation should come from the table, which has none."""
        readings, arguments = (
            self.readings.cpu(),
            None if self.arguments is None else self.arguments.cpu().flatten(0, 1),
        )
        unknown = ~readings.isfinite()
        if arguments is not None:  # A law may refuse to draw from what is not finite.
            failed = ~arguments.isfinite().all(1, keepdim=True)
            unknown, arguments = unknown | failed.unflatten(0, readings.shape[:2]), arguments.masked_fill(failed, 1.0)
        noisy = readings.masked_fill(unknown, 0.0).contiguous()
        add_noise(noisy.flatten(0, 1), sensors, rng, arguments)
        if table.std is not None:
            noisy += table.std * normal(noisy.shape, noisy, rng)
        for name, place in sensors.places.items():
            if sensors.sensors[name].std_column is not None:
                unknown[..., place] |= table.std is None or ((table.std == 0) & table.values[0].isnan())[:, place]
        return noisy.masked_fill_(unknown, math.nan)


class Replicas(NamedTuple):
    """Of one group's fitted rows. Both are (draws, rows, columns), and NaN where nothing was measured."""

    measurements: Tensor  # Censored at the limits that the measured ones have.
    log_densities: Tensor  # Values with correlated noise have one together, in the place of the first.


def replicas_of(fitted: Fitted, run: int) -> Iterator[Replicas]:
    """For each group. Raises `Unknowable` for a fit that does not give the states at its rows."""
    given = fitted.observations
    assert given is not None
    context = fitted.context(given.sensors, given.inputs, len(given.times))
    smoother, sensors = Smoother(fitted, context), context.sensors
    with context.plan:
        for number, (group, table) in enumerate(zip(fitted.groups, given.by_group(), strict=True)):
            schedule, rng = fitted.schedule(table, group), generator(0, Stream.PREDICTION, run, group=1 + number)
            with torch.inference_mode(), repeatable(fitted.device):
                course = smoother.courses(number, schedule, seeded(next_seed(rng), context.device))
                read = Read.along(course, sensors, schedule.times, schedule.rows.levels[1:], table)
                record = Record.of(schedule.rows, context)
                densities = _log_densities(read, Table(context, [record], [Span(0, 0, len(record))]))
                noisy, values = read.with_noise(sensors, table, rng), table.values[0]
                if table.censored is not None:
                    noisy = values.where(table.censored[0] * (noisy - values) > 0, noisy)
                replicas = Replicas(noisy.masked_fill(values.isnan(), math.nan), densities)
            yield replicas


def _log_densities(read: Read, table: Table) -> Tensor:
    measurement, parts = table.measurement, []
    noise = replace(table.noise, arguments=None if read.arguments is None else read.arguments.transpose(0, 1))
    for name, density, volume in measurement.log_densities(
        measurement.comparable(read.readings.transpose(0, 1)), noise
    ):
        used = measurement.used[..., table.sensors.places[name]]
        if table.sensors.sensors[name].law.correlation is not None:
            density = (density.where(used, 0.0).sum(-1) - 0.5 * volume).unsqueeze(-1).expand_as(density)
            used = used & (used.cumsum(-1) == 1)
        parts.append(density.nan_to_num(-math.inf, math.inf, -math.inf).where(used, math.nan))
    return torch.cat(parts, -1).transpose(0, 1).cpu()
