"""Rough costs in seconds on one core. They come from counts and never from a clock, so a choice by them repeats."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchda.assimilation.schedule import Schedule
from torchda.assimilation.truths import Course
from torchda.filters.base import AnyFilter
from torchda.filters.context import Context
from torchda.forecast.process_noise import KICKS_PER_STEP
from torchda.forecast.propagator import Propagator
from torchda.kernels.loops import generate
from torchda.kernels.program import Untraceable
from torchda.kernels.trace import trace
from torchda.models.functions import right_hand_side
from torchda.models.moving import moving_places
from torchda.randomness import Stream, generator, normal
from torchda.sampling.choice import Choice, Likelihoods

# Seconds, as measured on the benchmark machine.
COMPILED_OPERATION, TORCH_ELEMENT, TORCH_CALL = 2e-10, 2e-9, 5e-6
SOLVER_CALL, ROUND, ROW, NETWORK_FIT = 1e-4, 1.5e-3, 1e-3, 0.05
VALUE = 2e-8  # Of judging one member by one measured value.
SWEEPS_PER_UNKNOWN = 12  # Runs of each of the sampler's members; from 6 to 25 on the benchmark problems.
CALLS_PER_SWEEP = 2.5  # Half of the islands go at a time, and often through part of the record.
GUESSED_OPERATIONS, GUESSED_PARTICLES = 30, 128  # For each state of a model that cannot be traced; before a trial.
PROBES, PROBED_INTERVALS, NUDGE = 32, 256, 1e-7


class Costs:
    """Of a model that is no simulator, from a few draws of the prior that are run through the longest group's rows."""

    def __init__(self, context: Context, schedules: Sequence[Schedule]) -> None:
        self.context, self.model, self.schedules = context, context.model, schedules
        self.rows = sum(schedule.measured_rows for schedule in schedules)

    @cached_property
    def propagator(self) -> Propagator:
        return Propagator(self.context.plan, 2 * PROBES)

    def of_filter(self, filter: AnyFilter, passes: int) -> float:
        members = self.context.runs * (getattr(filter, "members", None) or 2 * self.model.size + 1)
        training = NETWORK_FIT if hasattr(filter, "training") else 0.0
        return passes * (self.of_sweep(members, noisy=self.model.noisy) + self.rows * (ROW + training))

    def of_sweep(self, members: int, noisy: bool = False, calls: float = 1.0) -> float:
        """Of running members through the record, in so many calls."""
        integrator, (steps, _) = self.context.plan.integrator, self._probed
        solves: float = self.rows
        if noisy:  # The solver stops for each kick.
            grids = (integrator.steps(np.diff(own.times, prepend=own.start)).sum() for own in self.schedules)
            steps = solves = max(KICKS_PER_STEP * steps * integrator.adaptive, float(sum(grids)))
        evaluations = steps * (1 if integrator.kind.discrete else 7 if integrator.adaptive else 4)
        operations, work = self._size
        if self.propagator.fused:
            moving = evaluations * members * work * COMPILED_OPERATION
        else:
            moving = evaluations * (members * work * TORCH_ELEMENT + calls * (10 + operations) * TORCH_CALL)
        judging = (solves if noisy else self.rows) * members * (len(self.context.sensors.columns) + 1) * VALUE
        return moving + judging + calls * solves * SOLVER_CALL

    def of_sampler(self, likelihoods: Likelihoods) -> float:
        """Of one run."""
        choice, members = likelihoods.fixed or Choice("particle", GUESSED_PARTICLES), likelihoods.members
        if choice.likelihood == "kalman":
            size = len(moving_places(self.model)) + len(self.context.sensors.columns)
            sweep = self.rows * (ROW + members * (20 + size**3 / 10) * VALUE)
        else:
            sweep = self.of_sweep(members * max(1, choice.inner_members), self.model.noisy, CALLS_PER_SWEEP)
        return self.sweeps(choice) * (sweep + CALLS_PER_SWEEP * ROUND * len(self.schedules))

    def sweeps(self, choice: Choice | None) -> float:
        """How often each of the sampler's members runs through the record."""
        inside = moving_places(self.model) if choice and choice.likelihood in ("kalman", "ensemble") else []
        drawn = [v for v in self.model.variables.values() if isinstance(v.prior, Distribution)]
        shared = sum(v.size for v in drawn if v.place.start in self.model.shared)
        own = sum(v.size for v in drawn if v.place.start not in [*self.model.shared, *inside])
        # Groups move side by side, but tempering takes more stages, and in each round the shared and own take turns.
        groups = 1 if len(self.schedules) == 1 else 2 * len(self.schedules) ** 0.5
        return SWEEPS_PER_UNKNOWN * max(1, shared + own) * groups

    @property
    def amplification(self) -> float:
        """How much a typical draw's small error grows, relative to the spread of the draws. Chaos makes it large."""
        return self._probed[1]

    @cached_property
    def _size(self) -> tuple[float, float]:
        """The right-hand side's operations on arrays, and on numbers."""
        plan, states = self.context.plan, self.model.state_size
        with suppress(Untraceable):
            code = generate(trace(right_hand_side(self.model, plan.start, plan.inputs)))
            return code.operations, code.work + 8 * states
        return GUESSED_OPERATIONS, (GUESSED_OPERATIONS + 8) * states

    @cached_property
    def _probed(self) -> tuple[float, float]:
        """The steps through all groups' rows, and the `amplification`."""
        longest, integrator = max(self.schedules, key=len), self.context.plan.integrator
        intervals = Course.of(longest).intervals[: longest.measured_rows]
        values, steps, growth = self._nudged_pairs(), 0.0, torch.zeros(PROBES, dtype=torch.float64, device="cpu")
        for interval in intervals[:PROBED_INTERVALS]:
            solver, times = self.propagator.solvers.suiting(values), integrator.grid(interval.start, interval.end)
            values = solver.ensemble(values, self.model.state_size, None, times, interval)[0]
            steps += solver.accepted_steps() if integrator.adaptive else len(times) - 1
            plain, nudged = values[0, :, : self.model.state_size].cpu().chunk(2)
            spread = plain.nanquantile(0.9, 0) - plain.nanquantile(0.1, 0) + 1e-3 * plain.abs().nanmedian(0).values
            growth = growth.maximum(((nudged - plain).abs() / spread).nan_to_num(0, 0, 0).amax(1) / NUDGE)
        share = min(len(intervals), PROBED_INTERVALS) / max(1, len(intervals)) * longest.measured_rows / self.rows
        return steps / share if share else 0.0, float(growth.median())

    def _nudged_pairs(self) -> Tensor:
        rng = generator(0, Stream.PROBE)
        draws = self.model.sample(PROBES, rng).detach()
        nudged = draws * (1 + NUDGE * normal(draws.shape, draws, rng))
        return torch.cat([draws, nudged])[None].to(self.context.device)


def spoken(seconds: float) -> str:
    """A rough duration."""
    for unit, length in (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"about {round(seconds / length):,} {unit}"
    return f"about {math.ceil(seconds)} s"
