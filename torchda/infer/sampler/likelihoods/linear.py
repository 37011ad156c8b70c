"""Tells whether a noisy model is linear and Gaussian once its parameters are given, and finds its matrices."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import identity_like
from torchda.core.context import Context
from torchda.infer.sampler.record import Record
from torchda.models.functions import MemberFunction, noise_levels, right_hand_side
from torchda.models.moving import moving_places, moving_variables
from torchda.randomness import Stream, generator, normal
from torchda.solve.interval import Interval
from torchda.solve.kernels.equations import affine, equations_of
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.trace import trace
from torchda.solve.propagator import Propagator

PROBES = 64
REACH = 6  # The probes' sizes span so many decades on each side of one, so that a clamp or a switch shows.
USUAL_REACH = 10.0  # As many more probes have so many times the size of the prior's draws, for a state far from one.
SMALL_STEP = 2.0**-12  # Of the fastest relaxation time, over which the trapezoidal rule gives the noise to 1e-8.


def why_not_linear(context: Context, records: Sequence[Record]) -> str | None:
    """What keeps the Kalman filter from being exact, if anything does."""
    model, sensors, places = context.model, context.sensors, moving_places(context.model)
    rows = [row for record in records for row in record.measurements]
    if model.simulator is not None:
        return "a simulator does not show its equations"
    if model.lower[places].isfinite().any() or model.upper[places].isfinite().any():
        return "a state has bounds"
    if any(not law.gaussian or law.logarithmic for _, law in sensors.laws):
        return "a sensor's noise is not normal"
    if any(row.censored is not None for row in rows):
        return "some values are censored"
    if any(period is not None for period in model.counters.values()):
        return "a counter goes back to zero between rows"
    given = model, context.plan.start, context.plan.inputs
    levels = [*sensors.arguments.functions.values(), *([noise_levels(*given)] if model.varying_noise else [])]
    moving = {variable.name for variable in moving_variables(model)}
    if any(function.reads & moving for function in levels):
        return "a noise level depends on the state"
    rng = generator(0, Stream.PROBE)
    ends = model.sample(2 * PROBES, rng).detach().repeat(2, 1, 1)
    sizes = torch.logspace(-REACH, REACH, PROBES, dtype=torch.float64, device="cpu").unsqueeze(1)
    sizes = torch.cat([sizes.expand(-1, len(places)), USUAL_REACH * ends[0, PROBES:, places].abs()])
    ends[..., places] = sizes * normal(ends[..., places].shape, ends, rng)
    probes = torch.cat([ends, ends[:1].lerp(ends[1:], 0.25)])
    occasions = [(own, [(row.time, tuple(row.inputs)) for row in rows]) for own in sensors.functions.values()]
    for function, moments in [(right_hand_side(*given), _steps(context, records)), *occasions]:
        varies = function.reads_time or function.reads & set(context.plan.inputs)
        results = (function.at(probes, *moment) for moment in dict.fromkeys(moments if varies else moments[:1]))
        if not (_affine_as_traced(function, places) and all(_on_a_line(*own) for own in results)):
            return f"{function.label[0].lower()}{function.label[1:]} is not linear in the states"
    return None


def _on_a_line(first: Tensor, second: Tensor, between: Tensor) -> bool:
    return bool(((first.lerp(second, 0.25) - between).abs() <= 1e-9 * (first.abs() + second.abs())).all())


def _affine_as_traced(function: MemberFunction, places: Sequence[int]) -> bool:
    """A trace also shows a term that acts only between the probes. Without one, the probes alone decide."""
    try:
        equations = equations_of(trace(function, detached=True), function)
    except Untraceable:
        return True
    variables = equations.states + equations.parameters
    return affine(equations.rates, {variables[place] for place in places})


def _steps(context: Context, records: Sequence[Record]) -> list[tuple[float, tuple[float, ...]]]:
    """The time and the inputs at the beginning of each of the integrator's steps."""
    intervals = [own for record in records for own in record.intervals if own.end > own.start]
    grids = (context.plan.integrator.grid(own.start, own.end)[:-1].tolist() for own in intervals)
    return [(time, own.between(time, time).inputs) for own, grid in zip(intervals, grids, strict=True) for time in grid]


class Linearised:
    """Affine functions of the moving variables `x`, for each of these members (count, variables).

    A function is `offset + x @ slopes`, with offset (count, 1, outputs) and slopes (count, moving, outputs).
    """

    def __init__(self, members: Tensor, sizes: Tensor, propagator: Propagator, rhs: MemberFunction) -> None:
        self.propagator, self.rhs, self.model = propagator, rhs, propagator.model
        self.places, self.sizes = moving_places(self.model), sizes.to(members).unsqueeze(1)
        self.corners = members.unsqueeze(1).repeat(1, 1 + len(sizes), 1)
        self.corners[..., self.places] = torch.cat([0 * self.sizes.T, torch.diag(self.sizes[:, 0])])
        levels = propagator.noise.varying
        self._timeless = not (rhs.reads_time or (levels and levels.reads_time) or len(self.model.breakpoints))
        self._latest: tuple[object, tuple[Tensor, Tensor, Tensor]] | None = None

    def of(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        values = function(self.corners).double()
        return values[:, :1], (values[:, 1:] - values[:, :1]) / self.sizes

    def transition(self, interval: Interval) -> tuple[Tensor, Tensor, Tensor]:
        """The offset and slopes of the forecast, and the covariance of the noise that it adds."""
        steady = self._timeless and not any(interval.slopes)
        key = (f"{interval.end - interval.start:.10g}", interval.inputs) if steady else interval
        if self._latest is None or self._latest[0] != key:
            times = self.propagator.integrator.grid(interval.start, interval.end).tolist()
            if steady and self.model.continuous:
                times = [interval.start, interval.end]
            elif (bursts := self.propagator.noise.bursts) is not None:
                times = bursts.refined(np.array(times), self.corners[:, :1], interval).tolist()
            offset, slopes, noise = self._step(interval.between(*times[:2]))
            for start, end in pairwise(times[1:]):
                shift, turn, added = self._step(interval.between(start, end))
                offset, slopes, noise = shift + offset @ turn, slopes @ turn, turn.mT @ noise @ turn + added
            self._latest = key, (offset, slopes, noise)
        return self._latest[1]

    def _step(self, step: Interval) -> tuple[Tensor, Tensor, Tensor]:
        times, move = self.propagator.integrator.grid(step.start, step.end), self.propagator.solver(self.corners)
        offset, slopes = self.of(lambda corners: move(corners, None, times, step)[0][..., self.places])
        time = (step.start + step.end) / 2 if self.model.continuous else step.start
        levels = self.propagator.noise.levels(self.corners[:, :1], time, step).expand_as(self.corners[:, :1])
        noise = torch.diag_embed(levels[:, 0, self.places].double().square())
        if self.model.continuous:
            rates = self.of(lambda corners: self.rhs.at(corners, time, step.between(time, time).inputs))[1]
            rates = torch.nn.functional.pad(rates, (0, len(self.places) - self.model.state_size))
            noise = _accumulated(rates, noise, step.end - step.start)
        return offset, slopes, noise


def _accumulated(rates: Tensor, noise: Tensor, span: float) -> Tensor:
    """∫ exp(t·rates)ᵀ noise exp(t·rates) dt, by doubling a tiny step, which is stable for any stiffness."""
    fastest = float(rates.abs().sum(1).nan_to_num(0, 0, 0).amax()) * span
    doublings = math.ceil(math.log2(max(fastest / SMALL_STEP, 1.0)))
    step, identity = span / 2.0**doublings, identity_like(rates)
    change = step * rates @ (identity + step / 2 * rates)  # Apart from the identity, which would round it away.
    total = step / 2 * (noise + (identity + change).mT @ noise @ (identity + change))
    for _ in range(doublings):
        total = total + (identity + change).mT @ total @ (identity + change)
        change = 2 * change + change @ change
    return total
