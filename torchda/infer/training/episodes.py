"""Twin experiments that a filter is trained and validated on, simulated as it goes."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.filter import Forecast, WithForecast
from torchda.core.repair import stand_ins
from torchda.core.rows import Row
from torchda.core.step import State, step
from torchda.errors import TorchdaError
from torchda.filters.ensemble import EnsembleFilter, prior_members
from torchda.infer.training.gradients import forecast_with_gradients
from torchda.observations.measurement import Measurement
from torchda.randomness import Stream, generator, uniform
from torchda.solve.integrator import Interval

TRUNCATION = 6  # Cycles that a gradient goes back through. On a chaotic model a longer way adds mostly noise.


class AllLost(TorchdaError):
    """No run of an episode is left."""


@dataclass(frozen=True)
class Scene:
    """What all episodes have in common. `missing` is the mean share of values that are left out."""

    context: Context
    interval: float
    cycles: int
    missing: float
    seed: int


@dataclass(frozen=True)
class Outcome:
    """One cycle's analysis and truth on the update scale: (runs, members, variables) and (runs, 1, variables)."""

    members: Tensor
    truth: Tensor
    innovation: Tensor  # (runs, columns), standardised; NaN where nothing was measured
    lost: Tensor  # (runs,): those that blew up in this cycle, and are now copies of another


class Episode:
    """A batch of runs from the prior. Its number alone decides its truths and measurements, whatever the filter.

    Every second one is measured already at the start, as a table usually is.
    """

    def __init__(self, filter: EnsembleFilter[Any], scene: Scene, number: int) -> None:
        # No run's seed is as long as these, so no run shares a draw with training.
        seed, device = generator(scene.seed, Stream.TRAINING, number).initial_seed(), scene.context.device
        self.context = replace(scene.context, seed=seed, rng=generator(seed, Stream.FILTER, device=device))
        self.filter, self.scene, self.rng = filter, scene, generator(seed, Stream.TRUTH, device=device)
        self.truth, members = prior_members(1 + filter.members, self.context).tensor_split([1], 1)
        self.state = State(filter.start(self.context).moved(members.contiguous()), self.context.rng)
        self.stepped = WithForecast(filter, self._forecast)
        self.time, self.rows, self.first_row = self.context.plan.start, 0, number % 2
        # Most runs miss little and some miss much, with the given mean.
        power = 1 / scene.missing - 1 if scene.missing else math.inf
        self.missing = uniform((self.context.runs, 1, 1), self.truth, self.rng) ** power

    def advance(self) -> Outcome:
        interval = Interval(self.time, self.context.plan.start + (self.first_row + self.rows) * self.scene.interval)
        self.time, self.rows = interval.end, self.rows + 1
        if interval.end > interval.start:
            self.truth = self.filter.propagator(self.context)(self.truth, interval, self.rng)[0]
        lost = ~self.truth.square().sum((1, 2)).isfinite()
        self._replace(lost)
        self.state, info = step(self.stepped, self.context, self.state, Row(interval, self._measurement()))
        for runs in info.lost.values():
            self._replace(runs)
            lost = lost | runs
        assert info.innovation is not None
        together = self.context.model.to_update_scale(torch.cat([self.belief.values, self.truth], 1))
        return Outcome(together[:, :-1], together[:, -1:].detach(), info.innovation.detach(), lost)

    @property
    def belief(self) -> Ensemble:
        return cast(Ensemble, self.state.belief)

    def cut_gradients(self) -> None:
        detached = {name: tensor.detach() for name, tensor in self.belief.tensors().items()}
        self.state = self.state._replace(belief=self.belief.holding(detached))

    def _forecast(self, belief: Ensemble, interval: Interval, context: Context) -> Forecast[Ensemble]:
        if interval.end == interval.start:
            return Forecast(belief)
        return Forecast(forecast_with_gradients(self.filter, belief, interval, context))

    def _measurement(self) -> Measurement:
        """Half of what is missing goes as whole rows."""
        sensors = self.context.sensors
        readings = sensors.to_noise_scale(sensors.measure(self.truth, self.time))
        everything = Measurement(sensors, self.time, (), readings, torch.ones_like(readings, dtype=torch.bool), True)
        values = everything.simulate(readings, self.rng, everything.noise_arguments(self.truth))
        draws = uniform((len(values), 1, 1 + values.shape[-1]), values, self.rng) >= self.missing / 2
        used = draws[..., :1] & draws[..., 1:] & values.isfinite()
        return Measurement(sensors, self.time, (), values.where(used, 0.0), used, False)

    def _replace(self, lost: Tensor) -> None:
        """A run whose truth or members are not finite becomes a copy of a sound one, to keep NaN from gradients."""
        if lost.all():
            raise AllLost(
                f"Every simulated run blew up by time {self.time:g}. Narrow the priors, add bounds, shorten "
                "integrator.step, or train on fewer cycles."
            )
        if lost.any():
            source = stand_ins(~lost)
            self.state, self.truth = self.state._replace(belief=self.belief.of_runs(source)), self.truth[source]
