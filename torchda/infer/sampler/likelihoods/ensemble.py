"""An approximate likelihood, by an ensemble Kalman filter for each member (Drovandi and others, 2022)."""

import math
from functools import partial

import torch
from torch import Generator, Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, take
from torchda.core.gain import increments
from torchda.core.repair import blown_up, donors
from torchda.core.whitening import Whitened
from torchda.filters.kalman import gaussian_log_density
from torchda.infer.sampler.likelihoods.base import Likelihood, in_parts, uncertain_starts
from torchda.infer.sampler.likelihoods.compiled import CompiledEnsemble
from torchda.infer.sampler.record import Record, repeated
from torchda.models.layout import Variable
from torchda.models.moving import moving_places
from torchda.observations.densities import as_gaussian
from torchda.observations.measurement import Measurement
from torchda.randomness import next_seed, normal, seeded
from torchda.solve.propagator import Propagator

LAG = 10  # Rows that an update still revises. Further back, a small ensemble's correlations are mostly noise.


class InnerEnsemble(Likelihood):
    random = True

    def __init__(self, context: Context, members: int, inner: int, draws_starts: bool = True) -> None:
        super().__init__(context, members * inner)
        self.inner, self.places, self.draws_starts = inner, moving_places(self.model), draws_starts
        self._compiled: dict[Propagator, CompiledEnsemble] = {}

    @property
    def left_out(self) -> list[Variable]:
        return uncertain_starts(self.model) if self.draws_starts else []

    def __call__(self, members: Tensor, record: Record, rows: int, rng: Generator) -> Tensor:
        parts = in_parts(members, 4 * self.inner * self.model.size)
        return torch.cat([self._densities(self._started(part, rng), record, rows, rng) for part in parts])

    def courses(self, members: Tensor, record: Record, rng: Generator) -> Tensor:
        """One member of each ensemble, as a fixed-lag smoother leaves it."""
        courses = members.unsqueeze(1).repeat(1, len(record), 1)
        for part in in_parts(courses, LAG * self.inner * self.model.size):
            window = self._started(part[:, 0], rng).unsqueeze(2)
            for row in range(len(record)):
                window, _ = self._advanced(window, record, row, rng, LAG)
                part[:, row + 1 - window.shape[2] : row + 1] = window[:, 0]
        return courses

    @property
    def compile_seconds(self) -> float:
        return super().compile_seconds + sum(compiled.compile_seconds for compiled in self._compiled.values())

    def _densities(self, values: Tensor, record: Record, rows: int, rng: Generator) -> Tensor:
        """From the ensembles (count, inner, variables), by the compiled cycle for all the rows that it will do."""
        if (propagator := self.propagator(record)) not in self._compiled:
            self._compiled[propagator] = CompiledEnsemble(self.context, propagator, self.inner)
        compiled, densities, done = self._compiled[propagator], [], 0
        while done < rows:
            plain = partial(self._row, record=record, row=done)
            values, density = compiled.along(values, record, range(done, rows), rng, plain) or plain(values, rng)
            densities.append(density)
            done += density.shape[1]
        return torch.cat(densities, 1)

    def _row(self, values: Tensor, rng: Generator, *, record: Record, row: int) -> tuple[Tensor, Tensor]:
        """The analysis, and the density (count, 1)."""
        window, density = self._advanced(values.unsqueeze(2), record, row, rng, lag=0)
        return window[:, :, -1], density.unsqueeze(1)

    def _advanced(self, window: Tensor, record: Record, row: int, rng: Generator, lag: int) -> tuple[Tensor, Tensor]:
        """The analysis (count, inner, 1 + lag, variables) with the rows before it, and the density."""
        values, interval, kept = window[:, :, -1], record.intervals[row], min(row, lag)
        if interval.end > interval.start:
            values = self.propagator(record)(values, interval, rng)[0]
        window = torch.cat([window[:, :, window.shape[2] - kept :], values.unsqueeze(2)], 2)
        window, density = self._updated(window, repeated(record.measurements[row], len(values)), rng)
        return window, density.nan_to_num(math.nan, -math.inf, -math.inf)

    def _started(self, members: Tensor, rng: Generator) -> Tensor:
        values = members.unsqueeze(1).repeat(1, self.inner, 1)
        on_cpu = seeded(next_seed(rng), "cpu")
        for variable in self.left_out:
            draws = self.model.sample_of(variable, len(members) * self.inner, on_cpu)
            values[..., variable.place] += draws.to(values).unflatten(0, values.shape[:2])
        return self.model.bounds.reflect(values)

    def _updated(self, window: Tensor, measurement: Measurement, rng: Generator) -> tuple[Tensor, Tensor]:
        values = window[:, :, -1]
        density = torch.zeros_like(values[:, 0, 0])
        if (bad := blown_up(torch.cat([values, measurement.predict(values)], -1))) is not None:
            window, density = take(window, donors(bad)), (~bad).to(values).mean(1).log()
            values = window[:, :, -1]
        readings, arguments = Ensemble(measurement.predict(values)), measurement.noise_arguments(values)
        noise = measurement.noise(readings.values, rng, None, arguments)
        if measurement.censored is not None:
            measurement, correction = as_gaussian(measurement, *readings.moments, noise)
            readings, density = Ensemble(measurement.predict(values)), density + correction
            noise = measurement.noise(readings.values, rng, None, arguments)

        mean, scale = readings.moments[0].unsqueeze(1), (self.inner - 1) ** 0.5
        whitened = Whitened.of_coefficients(torch.cat([mean, (readings.values - mean) / scale], 1), measurement, noise)
        innovation, root = whitened.innovation, whitened.anomalies
        density = density + _log_density(whitened, mean)

        perturbation, moving = normal(root.shape, root, rng), window[..., self.places].flatten(2)
        innovations = innovation - scale * root + perturbation - perturbation.mean(1, keepdim=True)
        moving = moving + increments(moving - moving.mean(1, keepdim=True), scale * root, innovations)
        window = window.clone()
        window[..., self.places] = moving.unflatten(2, (window.shape[2], -1))
        return self.model.clip(window), density


def _log_density(whitened: Whitened, mean: Tensor) -> Tensor:
    """Of the measurement (count,), whose predictions have this mean (count, 1, columns)."""
    measurement = whitened.measurement
    density = gaussian_log_density(whitened, torch.cat([-whitened.innovation, whitened.anomalies], 1))
    if all(law.counts for _, law in measurement.sensors.laws):
        density = density.clamp_max(0.0)  # A narrow normal law would make a count of zero more than certain.
    # An update passes over a prediction that has no spread, but a value that contradicts it is impossible.
    contradicted = measurement.used & (whitened.scale == 0) & ~mean.isclose(measurement.values)
    return density.masked_fill(contradicted.any(2).squeeze(1), -math.inf)
