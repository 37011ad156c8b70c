"""Predicts the cells of a table that hold no value. It takes no part in the run, and has its own random numbers."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchda.core.belief import Belief
from torchda.core.context import Context
from torchda.devices import repeatable
from torchda.infer.sampler.draws import Following, predictive
from torchda.observations.measurement import Measurement
from torchda.randomness import Stream, generator
from torchda.run.cycle import Cycle
from torchda.run.schedule import Schedule

NO_FLOOR = -600.0  # A logarithm whose prediction is never raised to it.


class Unmeasured:
    """`rows` flags those with an empty cell of a sensor that stays in place."""

    def __init__(self, schedule: Schedule, cycle: Cycle) -> None:
        self.schedule, self.cycle, self.sensors = schedule, cycle, cycle.context.sensors
        self.table = schedule.rows
        self.fixed = torch.ones(len(self.sensors.columns), dtype=torch.bool, device="cpu")
        for name in self.sensors.moving:
            self.fixed[self.sensors.places[name]] = False
        self.fixed &= ~self.sensors.far({})
        self.rows = np.zeros(len(schedule), bool)
        if not (cycle.setup.realisations or cycle.setup.distributed):
            empty = (schedule.observations.values[0].isnan() & self.fixed).any(1)
            self.rows[: schedule.measured_rows] = empty.numpy()
        functions = [*self.sensors.functions.values(), *self.sensors.arguments.functions.values()]
        self._timed = any(own.reads_time or own.reads & {*own.inputs} for own in functions)

    def of_stretch(self, rows: np.ndarray, bare: dict[str, Tensor]) -> dict[str, Tensor]:
        """From what the rows' forecasts hold (runs, rows, ...), the predictions (runs, rows, columns)."""
        found = []
        for part in np.split(np.arange(len(rows)), len(rows) if self._timed else 1):
            belief = self.cycle.belief.holding(
                {name: own[:, part[0] : part[-1] + 1].flatten(0, 1) for name, own in bare.items()}
            )
            predicted = self.of_row(int(rows[part[0]]), belief)
            found.append({name: own.unflatten(0, (-1, len(part))) for name, own in predicted.items()})
        return {name: torch.cat([own[name] for own in found], 1) for name in found[0]}

    def of_row(self, row: int, forecast: Belief) -> dict[str, Tensor]:
        """The `centre` and `spread` (runs, columns), or the sampler's predictive `value` (runs, 3, columns)."""
        values = forecast.moments[0].new_zeros(len(forecast.moments[0]), 1, len(self.fixed))
        for place in self.sensors.logarithmic:
            values[..., place] = NO_FLOOR
        used, time = self.fixed.to(values.device).expand_as(values), float(self.schedule.times[row])
        inputs = self.table.levels[1 + row].tolist()
        stencils = self.sensors.stencils(self.table.tracks_at(row))
        measurement = Measurement(self.sensors, time, inputs, values, used, bool(self.fixed.all()), stencils=stencils)
        context = replace(self.cycle.context, rng=generator(self.cycle.setup.seed, Stream.PROBE, row, values.device))
        with repeatable(values.device):
            return self._predicted(forecast, measurement, context)

    def _predicted(self, forecast: Belief, measurement: Measurement, context: Context) -> dict[str, Tensor]:
        sampled, used = isinstance(self.cycle.filter, Following), measurement.used
        try:
            prediction = self.cycle.filter.predict(forecast, measurement, context)
        except Exception:  # A sensor's function need not be defined where nothing was measured.
            unknown = torch.full_like(measurement.values, torch.nan)
            return {"value": unknown.repeat(1, 3, 1)} if sampled else dict.fromkeys(("centre", "spread"), unknown[:, 0])
        if sampled:
            return {"value": predictive(prediction, measurement, context)}
        moments = prediction.noise.added_to(*prediction.readings.moments)
        return {name: own.where(used[:, 0], torch.nan) for name, own in zip(("centre", "spread"), moments, strict=True)}
