"""Twin experiments that a filter is trained and validated on, with gradients through their forecasts."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, stand_ins
from torchda.core.filter import Forecast, WithForecast
from torchda.core.rows import Row
from torchda.core.step import State, step
from torchda.errors import TorchdaError
from torchda.filters.ensemble import E, EnsembleFilter, prior_members
from torchda.observations.measurement import Measurement
from torchda.randomness import Stream, generator, uniform
from torchda.solve.integrator import Interval
from torchda.solve.propagator import Propagator

MOST_DIFFERENCED = 128  # Variables. Beyond, a Jacobian takes more time and memory than autograd.
EACH_MEMBER_UP_TO = 12  # Variables. Beyond, all members take the Jacobian at their mean.
MOST_GAIN = 0.7  # Below one, so that a later cycle counts for less. That trains a little faster than one does.
STEP = 1e-2  # Of a variable's spread: far above an adaptive solver's error, and far below the model's curvature.


def forecast_with_gradients(filter: EnsembleFilter[E], belief: E, interval: Interval, context: Context) -> E:
    """The filter's own forecast. Its gradient is by differences where a compiled kernel makes them cheap.

    The differences leave process noise out.
    """
    if not belief.values.requires_grad:
        return filter.forecast(belief, interval, context).belief
    propagator, start = filter.propagator(context), belief.values.clone()
    if propagator.fused and context.model.size <= MOST_DIFFERENCED:
        forecast = filter.forecast(belief.moved(start.detach()), interval, context).belief
        jacobian = jacobians(propagator, start.detach(), interval)
        change = (start - start.detach()).unflatten(1, (jacobian.shape[1], -1)) @ jacobian  # Zero, with the gradient.
        forecast = forecast.moved(forecast.values + change.flatten(1, 2))
    else:
        forecast = filter.forecast(belief.moved(start), interval, context).belief
    _limit_gain(start, forecast.values)
    return forecast


def _limit_gain(start: Tensor, end: Tensor) -> None:
    """Keeps each run's gradient, in units of its ensemble's spread, from growing on its way back from `end`.

    Through a forecast that is nearly linear it does not grow. Where chaos has folded the ensemble it grows without
    bound and points anywhere, and training would diverge.
    """
    before, after = (values.detach().std(1, keepdim=True) for values in (start, end))
    allowed: list[Tensor] = []

    def size(gradient: Tensor, spread: Tensor) -> Tensor:
        return (gradient * spread).nan_to_num(0.0, 0.0, 0.0).norm(dim=(1, 2), keepdim=True)

    def limited(gradient: Tensor) -> Tensor:
        share = (MOST_GAIN * allowed.pop() / size(gradient, before)).nan_to_num(1.0).clamp_max(1.0)
        return share * gradient.nan_to_num(0.0, 0.0, 0.0)  # A member that blew up must not spoil the others'.

    end.register_hook(lambda gradient: allowed.append(size(gradient, after)))
    start.register_hook(limited)


def jacobians(propagator: Propagator, members: Tensor, interval: Interval) -> Tensor:
    """From members (runs, members, variables) to (runs, members or 1, variables before, variables after)."""
    mean, spread = (moment.unsqueeze(1) for moment in Ensemble(members).moments)
    points, size = members if members.shape[-1] <= EACH_MEMBER_UP_TO else mean, members.shape[-1]
    steps = (STEP * spread).maximum(torch.finfo(members.dtype).eps ** 0.5 * mean.abs())
    steps = steps.where(points + steps <= propagator.model.upper.to(steps), -steps)
    starts = points.unsqueeze(2) + torch.nn.functional.pad(torch.diag_embed(steps), (0, 0, 1, 0))
    times = propagator.integrator.grid(interval.start, interval.end)
    ends = propagator.solver(starts)(starts.flatten(1, 2), None, times, interval)[0].unflatten(1, (-1, 1 + size))
    return ((ends[:, :, 1:] - ends[:, :, :1]) / steps.unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)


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
