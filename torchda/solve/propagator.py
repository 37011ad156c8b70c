"""Chooses the stepper and the kernel that suit a run, and forecasts an ensemble with them, with process noise."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.graphs import Replays
from torchda.models.functions import MemberFunction, noise_levels
from torchda.solve.compiled.gpu import GpuAuto, GpuDopri5, GpuKernel, GpuRK4, GpuRosenbrock
from torchda.solve.compiled.gpu_random import GpuRandomMap
from torchda.solve.compiled.gradients import Differentiated
from torchda.solve.compiled.interpreted import AdaptiveKernel, InterpretedRK4
from torchda.solve.compiled.random_map import RandomMapKernel
from torchda.solve.compiled.rk4 import SeriesKernel, own_kernel
from torchda.solve.delays import Arriving, OwnClocks
from torchda.solve.integrator import Interval, Path, Plan
from torchda.solve.jumps import Jumping, Stopping
from torchda.solve.kernels.loops import Code, generate
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.tape import Player
from torchda.solve.kernels.trace import trace
from torchda.solve.portion import EVERY_MEMBER, Portion
from torchda.solve.process_noise import ProcessNoise
from torchda.solve.random_map import Keyed, RandomMap, keys_for
from torchda.solve.restarts import Restart, Restarting
from torchda.solve.solver import NoKernel, Solver, Stepper
from torchda.solve.steppers.dormand_prince import Auto, Dopri5, Dopri5UnlessStiff
from torchda.solve.steppers.fixed import RK4, Map, Simulated
from torchda.solve.steppers.rosenbrock import Rosenbrock
from torchda.solve.system import System

TRACED = "the right-hand side can be traced"
MOST_INTERPRETED = 300_000  # Operations for one member. Lowering more to bytecode takes longer than compiling loops.
PLAIN_CALLS = 8  # Of a right-hand side on a GPU, before it is worth capturing.
ON_GPU: dict[type[Stepper], type[GpuKernel]] = {
    RK4: GpuRK4,
    Dopri5: GpuDopri5,
    Dopri5UnlessStiff: GpuDopri5,
    Auto: GpuAuto,
    Rosenbrock: GpuRosenbrock,
    RandomMap: GpuRandomMap,
}
NO_EQUATIONS: dict[type[Stepper], str] = {Map: "the model is a map", Simulated: "the model is a simulator"}

# From members, their weights and a grid, to the members at its end and the states' mean and spread on the way.
Move = Callable[[Tensor, Tensor | None, np.ndarray, Interval], tuple[Tensor, Tensor, Tensor]]


class Solvers:
    """The stepper for a system, and its compiled twin where the run can have one.

    The choice depends on the plan alone and never on the cache, so a command solves alike every time.
    `batch` is the number of columns in each planned forecast. `reason` explains the choice.
    """

    def __init__(self, plan: Plan, system: System, batch: int) -> None:
        fixed_steps = plan.model.continuous and not plan.integrator.adaptive
        if fixed_steps and system.holding is not None and system.keeps_inside():
            system = replace(system, holds=False)  # The fastest kernels hold nothing.
        steady = isinstance(system.rates, MemberFunction) and system.rates.steady
        steady = steady and not plan.model.draws  # A draw's search asks the device when it has ended.
        if steady and plan.device.type != "cpu" and plan.integrator.fused is not False:
            system = replace(system, replays=Replays(PLAIN_CALLS))
        self.plan, self.system, self.batch = plan, system, batch
        self._choose()
        self.compile_seconds = self.kernel.compile_seconds if self.kernel else 0.0

    def suiting(self, values: Tensor) -> Solver:
        """The solver for one forecast of these values."""
        return self._differentiable if values.requires_grad else self.kernel or self.stepper

    @cached_property
    def _differentiable(self) -> Solver:
        differentiated = Differentiated.of(self.twin)
        return self.stepper if differentiated is None else self._wrapped(differentiated)

    def _choose(self) -> None:
        plan, stepper = self.plan, self.plan.integrator.stepper(self.system)
        self.twin: Solver | None = None  # The kernel, without what breaks its forecasts.
        try:
            self.twin, self.reason = self._twin_of(stepper)
        except NoKernel as cause:
            self.reason = str(cause)
        self._finds_stops, self._clocks = stepper.finds_stops, None
        if plan.own_delays:
            self._clocks = OwnClocks(plan, lambda own: Solvers(own, System.of_members(own.rhs), self.batch).suiting)
        self.restarted = Restart(plan, self.system, lambda own, system: Solvers(own, system, self.batch).suiting)
        self.stepper, self.kernel = self._wrapped(stepper), self.twin and self._wrapped(self.twin)

    def _wrapped(self, solver: Solver) -> Solver:
        """With the model's delays, breakpoints, jumps and restarts."""
        plan = self.plan
        if self._clocks is not None:
            solver = Arriving(solver, self._clocks)
        if len(breakpoints := plan.model.breakpoints) and (plan.own_delays or not self._finds_stops):
            solver = Stopping(solver, breakpoints)
        if plan.jumps:
            solver = Jumping(solver, plan, self.system.terms)
        return Restarting(solver, self.restarted) if plan.restarts else solver

    def _twin_of(self, stepper: Stepper) -> tuple[Solver, str]:
        """The compiled twin that suits the plan's forecasts, and why. Or raises `NoKernel`."""
        plan, kind = self.plan, type(stepper)
        if plan.device.type != "cpu" and plan.integrator.fused is not False:
            if kind not in ON_GPU:
                raise NoKernel(f"{plan.integrator.name} has no kernel on {plan.device}")
            return ON_GPU[kind](self.system, plan.integrator, plan.device), f"{TRACED}, and runs in Triton"
        if refusal := plan.no_kernel():
            raise NoKernel(refusal)
        if isinstance(stepper, RandomMap):
            if plan.makes_data and plan.integrator.fused is not True:
                raise NoKernel("simulating the data does not repay a kernel")
            return RandomMapKernel(stepper, plan.steps * self.batch), "the map can be traced"
        if kind is RK4:
            return self._twin_of_rk4(stepper)
        if kind in (Auto, Rosenbrock):
            return AdaptiveKernel(self.system, plan.integrator, always_stiff=kind is Rosenbrock), TRACED
        raise NoKernel(NO_EQUATIONS.get(kind, f"{plan.integrator.name} has no kernel"))

    def _twin_of_rk4(self, stepper: Stepper) -> tuple[Solver, str]:
        """A long run gets a kernel of the model's own. A short one shares the interpreting kernel with all models."""
        plan = self.plan
        rates = self.system.rates if self.system.holding is None else None  # Only the interpreting kernel holds states.
        if isinstance(rates, Player) and not rates.tape.functions:
            return SeriesKernel(rates), "the right-hand side is polynomial"
        if isinstance(rates, MemberFunction):
            with suppress(Untraceable):
                program = trace(rates)
                code = generate(program)
                if self._repays(code):
                    return own_kernel(
                        program, code, rates, stepper
                    ), f"{TRACED}, and the run repays a kernel of its own"
        if plan.makes_data and plan.integrator.fused is not True:
            raise NoKernel("simulating the data does not repay a kernel")
        return InterpretedRK4(self.system, plan.integrator), TRACED

    def _repays(self, code: Code) -> bool:
        """By estimates in seconds, which count on a model being run twice and compiled once."""
        plan, work = self.plan, self.batch * (code.work + 4 * self.plan.model.state_size)
        in_torch = plan.steps * (3e-4 + 5e-6 * code.operations + 4e-9 * work)
        forced = plan.integrator.fused is True or (code.work > MOST_INTERPRETED and not plan.makes_data)
        return forced or 2 * in_torch >= 2.0 + 0.01 * code.operations


class Propagator:
    """`members` is the number of members in all runs together, which decides which kernel pays."""

    def __init__(self, plan: Plan, members: int = 1, portion: Portion = EVERY_MEMBER) -> None:
        self.model, self.integrator, self.portion = plan.model, plan.integrator, portion
        self.simulation, self._own_delays = plan.simulation, bool(plan.own_delays)
        system = System.of_members(plan.rhs) if self.simulation is None else System(self.simulation)
        varying = noise_levels(plan.model, plan.start, plan.inputs) if plan.model.varying_noise else None
        self.solvers = Solvers(plan, system, members)
        self.noise = ProcessNoise(self.model, self.integrator, self.solvers.system, varying, portion)
        self.kernel = self.solvers.kernel
        self.fused, self.compile_seconds = self.kernel is not None, self.solvers.compile_seconds
        plan.require_kernel(self)

    @property
    def reason(self) -> str:
        replays, reason = self.solvers.system.replays, self.solvers.reason
        if replays is not None and replays.reason:
            return f"{reason}; the function is no CUDA graph, because {replays.reason}"
        return f"{reason}; the function is replayed as a CUDA graph" if replays else reason

    @property
    def keeps_runs_apart(self) -> bool:
        """Whether a run's forecast is the same whichever others are in its batch."""
        shared = self.model.noisy or self._own_delays or (self.kernel or self.solvers.stepper).shares_steps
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
        if self.model.draws:
            solver = Keyed(solver, keys_for(values, len(times), rng, self.portion))
        if self.model.noisy and not interval.only_settles:
            if interval.steady:  # The steady state would wipe the first kick out.
                values, interval = self(values, interval.settling(), rng, weights)[0], replace(interval, steady=False)
            values, mean, std = self.noise(solver, values, weights, times, interval, rng)
        else:
            values, mean, std = solver.ensemble(values, self.model.state_size, weights, times, interval)
            mean, std = self.portion.pooled(mean, std, weights)
        return values, Path(times[1:], mean, std)

    def drawn(self, values: Tensor, interval: Interval, rng: Generator) -> Tensor:
        """The same members for a random map without process noise, and no time is spent on their path."""
        times = self.integrator.grid(interval.start, interval.end)
        solver = Keyed(self.solvers.suiting(values), keys_for(values, len(times), rng, self.portion))
        states, parameters = values.flatten(0, 1).T.tensor_split([self.model.state_size])
        states = solver.last(states, parameters, times, interval)
        # Each variable stays in one piece of memory, as the sensors and the next forecast want it.
        return (torch.cat([states, parameters]) if len(parameters) else states).T.unflatten(0, values.shape[:2])

    def members(self, values: Tensor, interval: Interval) -> Iterator[Tensor]:
        """Every member's states (runs, steps, members, states) after each step without noise, some steps at a time."""
        times, states = self.integrator.grid(interval.start, interval.end), self.model.state_size
        rows = values.flatten(0, 1).T.contiguous().tensor_split([states])
        for solved in self.solvers.suiting(values).pieces(rows[0], rows[1], times, interval):
            yield solved.unflatten(2, values.shape[:2]).permute(2, 0, 3, 1)
