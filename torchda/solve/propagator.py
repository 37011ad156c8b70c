"""Forecasts an ensemble over an interval, with process noise, by the solver that suits the job."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from torch import Generator, Tensor

from torchda.models.functions import noise_levels, right_hand_side
from torchda.solve.choice import Solvers
from torchda.solve.integrator import Interval, Path, Plan
from torchda.solve.portion import EVERY_MEMBER, Portion
from torchda.solve.process_noise import ProcessNoise
from torchda.solve.system import System

# From members, their weights and a grid, to the members at its end and the states' mean and spread on the way.
Move = Callable[[Tensor, Tensor | None, np.ndarray, Interval], tuple[Tensor, Tensor, Tensor]]


class Propagator:
    """`members` is the number of members in all runs together, which decides which kernel pays."""

    def __init__(self, plan: Plan, members: int = 1, portion: Portion = EVERY_MEMBER) -> None:
        self.model, self.integrator, self.portion = plan.model, plan.integrator, portion
        self.simulation = plan.simulation
        if self.simulation is None:
            system = System.of_members(right_hand_side(plan.model, plan.start, plan.inputs))
        else:
            system = System(self.simulation)
        varying = noise_levels(plan.model, plan.start, plan.inputs) if plan.model.varying_noise else None
        self.solvers = Solvers(plan, system, members)
        self.noise = ProcessNoise(self.model, self.integrator, self.solvers.system, varying, portion)
        self.kernel, self.reason = self.solvers.kernel, self.solvers.reason
        self.fused, self.compile_seconds = self.kernel is not None, self.solvers.compile_seconds
        plan.require_kernel(self)

    @property
    def keeps_runs_apart(self) -> bool:
        """Whether a run's forecast is the same whichever others are in its batch."""
        shared = self.model.noisy or (self.kernel or self.solvers.stepper).shares_steps
        return not ((self.integrator.adaptive and shared) or (self.model.continuous and self.model.varying_noise))

    def solver(self, values: Tensor) -> Move:
        """What moves these members, without process noise."""
        solver, states = self.solvers.suiting(values), self.model.state_size
        return lambda values, weights, times, interval: solver.ensemble(values, states, weights, times, interval)

    def __call__(
        self, values: Tensor, interval: Interval, rng: Generator | Sequence[Generator], weights: Tensor | None = None
    ) -> tuple[Tensor, Path]:
        """Moves (runs, members, variables) to the interval's end. Members of weight zero stay out of the path.

        With a generator for each run, a run's process noise does not depend on the rest of the batch.
        """
        times = self.integrator.grid(interval.start, interval.end)
        solver = self.solvers.suiting(values)
        if self.simulation is not None:
            self.simulation.seeds_from = rng
        if self.model.noisy:
            values, mean, std = self.noise(solver, values, weights, times, interval, rng)
        else:
            values, mean, std = solver.ensemble(values, self.model.state_size, weights, times, interval)
            mean, std = self.portion.pooled(mean, std, weights)
        return values, Path(times[1:], mean, std)

    def members(self, values: Tensor, interval: Interval) -> Iterator[Tensor]:
        """Every member's states (runs, steps, members, states) after each step without noise, some steps at a time."""
        times, states = self.integrator.grid(interval.start, interval.end), self.model.state_size
        rows = values.flatten(0, 1).T.contiguous().tensor_split([states])
        for solved in self.solvers.suiting(values).pieces(rows[0], rows[1], times, interval):
            yield solved.unflatten(2, values.shape[:2]).permute(2, 0, 3, 1)
