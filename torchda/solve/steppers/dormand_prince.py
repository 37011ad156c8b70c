"""Adaptive steps of Dormand and Prince, by torchdiffeq. All members share each step."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from torchda.solve.compiled.gpu_adaptive import GpuDopri5
from torchda.solve.interval import margin_of
from torchda.solve.kernels.sources.methods import STRICT_STEPS
from torchda.solve.solver import Solver, out_of_steps
from torchda.solve.steppers.base import Stepper
from torchda.solve.steppers.scales import typical
from torchda.solve.steppers.tolerance import SharedSteps, Tolerance
from torchda.solve.stops import Stops
from torchda.solve.system import Field

RUNAWAY_GROWTH = 1e4
SLIVER = 100  # Margins between two stops, below which torchdiffeq's steps would round to nothing.


class GuardedField:
    """Keeps one member from ruining an adaptive solve, in which all members share each step.

    The error norm is the worst member's, so that a large ensemble hides nobody's error. A member that drives the
    step towards zero is frozen, and comes out as NaN. The solver holds the states in float64, because torchdiffeq
    rounds the time to their dtype; the right-hand side gets them in their own.
    """

    def __init__(self, field: Field, states: Tensor, span: float, max_steps: int) -> None:
        self.field, self.span, self.max_steps, self.dtype = field, span, max_steps, states.dtype
        self.frozen = ~states.isfinite().all(0)
        self.any_frozen = bool(self.frozen.any())
        self.errors = torch.zeros_like(states[0])
        self.start = states.masked_fill(self.frozen, 0.0).double()
        self.magnitude = self.start.abs().amax(1, keepdim=True)
        self.attempts = self.accepted = 0
        self.calls: list[tuple[Tensor, Tensor]] = []  # The states and the rates of the last two.
        self.strict: SharedSteps | None = None

    def __call__(self, t: Tensor, states: Tensor) -> Tensor:
        rates = self.rates(t, states)
        self.calls = [*self.calls[-1:], (states.detach(), rates.detach())]
        return rates

    def rates(self, t: Tensor, states: Tensor) -> Tensor:
        rates = self.field(t, states.to(self.dtype)).double()
        return rates.masked_fill(self.frozen, 0.0) if self.any_frozen else rates

    def norm(self, scaled: Tensor) -> Tensor:
        if self.strict is not None and self.attempts <= STRICT_STEPS * self.max_steps:
            scaled = scaled * self.strict.tightening(self.calls[-1][0])
        errors = scaled.abs().amax(0).nan_to_num(1e6, 1e6)
        self.errors = errors.masked_fill(self.frozen, 0.0) if self.any_frozen else errors
        return self.errors.amax()

    def callback_accept_step(self, t: Tensor, states: Tensor, step: Tensor) -> None:
        self.accepted += 1
        if self.strict is not None:
            self.strict.arrive(*self.calls[-1])

    def callback_step(self, t: Tensor, states: Tensor, step: Tensor) -> None:
        self.attempts += 1
        if self.strict is not None:
            if self.attempts == 1:
                self.strict.arrive(*self.calls[-1])
            self.strict.attempt(self.rates, t, step, self.attempts)
        if self.attempts > self.max_steps or step < 1e-5 * self.span:
            runaway = ((states.abs() > RUNAWAY_GROWTH * self.magnitude) & (self.magnitude > 0)).any(0)
            stuck = self.attempts > self.max_steps or step < max(1e-13 * self.span, 8 * math.ulp(float(t)))
            culprits = (self.errors >= 0.1 * self.errors.amax()) & ~self.frozen & (runaway | stuck)
            if culprits.any():
                raise Stall(float(t), states, culprits, self.attempts > self.max_steps, runaway=not stuck)


@dataclass
class Stall(Exception):
    """Where a solve stood when some members held it up, by using up its steps or by driving them towards zero."""

    time: float
    states: Tensor
    culprits: Tensor
    exhausted: bool
    runaway: bool = False


class Dopri5(Stepper):
    adaptive = finds_stops = True
    tableau: ClassVar[str] = "dopri5"  # As torchdiffeq calls it.
    guard: ClassVar[type[GuardedField]] = GuardedField

    @cached_property
    def stops(self) -> Stops:
        return Stops(self.system, scans=self.integrator.max_step is None)

    @cached_property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.system)

    def gpu_kernel(self, device: torch.device) -> Solver:
        return GpuDopri5(self, device) if self.tableau == "dopri5" else super().gpu_kernel(device)

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        self._accepted = 0
        if not self.stops.possible(field, times):
            return self._solved(field, states, times)
        begin, margin, left, pieces = float(times[0]), margin_of(times), times[1:], []
        for stop in self.stops.shared(field, times):
            # The solver keeps clear of both stops, so that a switch there has one side only.
            inner, inside = left[left < stop - margin], field.within(begin + margin, stop - margin)
            if stop - begin > SLIVER * margin:
                solved = self._solved(inside, states, np.array([begin, *inner, stop]))
            else:
                solved = torch.stack([states + (time - begin) * inside(begin, states) for time in (*inner, stop)])
            reached = int((left <= stop + margin).sum())
            pieces += [solved[:-1], solved[-1:].expand(reached - len(inner), -1, -1)]
            begin, states, left = stop, solved[-1], left[reached:]
        return torch.cat(pieces)

    def stalled(self, stall: Stall, exhaustions: int, times: np.ndarray) -> None:
        """Unless this raises, the culprits come out as NaN."""
        if exhaustions > 1 or (stall.exhausted and stall.culprits.double().mean() > 0.5):
            raise out_of_steps(self.integrator, times, stiff_solver=False) from None

    def _solved(self, field: Field, states: Tensor, outputs: np.ndarray) -> Tensor:
        settings, start, end = self.integrator, float(outputs[0]), float(outputs[-1])
        grid = torch.from_numpy(outputs).to(states.device)
        guarded = self.guard(field, states, end - start, settings.allowed_steps(outputs))
        rtol = max(settings.rtol, 10 * torch.finfo(states.dtype).eps)
        change = guarded(grid[0], guarded.start).detach().nan_to_num(0, 0, 0) * (end - start)
        guarded.magnitude = torch.where(guarded.magnitude > 0, guarded.magnitude, change.abs().amax(1, keepdim=True))
        atol = settings.atol or 1e-3 * rtol * typical(guarded.start.detach(), change, self.system.terms)

        def solve(initial: Tensor, times: Tensor) -> Tensor:
            # A stop at the end keeps the solver from evaluating the model beyond it.
            options = {"norm": guarded.norm, "step_t": times[-1:], "first_step": (end - start) / 10}
            options["max_step"] = settings.max_step or math.inf
            return odeint(guarded, initial, times, rtol=rtol, atol=atol, method=self.tableau, options=options)

        initial, times, exhaustions, search = guarded.start, grid, 0, False
        newborn: Tensor | float = math.inf
        while True:
            if isinstance(atol, Tensor):
                sizes = self.tolerance.started(initial, change.abs(), newborn)
                guarded.strict = SharedSteps(self.tolerance, sizes, atol, rtol, outputs, states.dtype)
            try:
                solved = solve(initial, times)
                if not search and guarded.strict is not None:
                    least = guarded.strict.sizes.least_unresolved(guarded.frozen)
                    if least.isfinite().any():
                        newborn, search = least.minimum(sizes.newborn), True
                if not search:
                    self._accepted += guarded.accepted
                    solved = solved[1:].to(states.dtype)
                    return solved.masked_fill(guarded.frozen, math.nan) if guarded.any_frozen else solved
                initial, times, search, guarded.attempts = guarded.start, grid, False, 0
            except Stall as stall:
                exhaustions += stall.exhausted
                self.stalled(stall, exhaustions, outputs)
                # Go on from here to find the other culprits, then solve the whole grid once without them.
                guarded.frozen, guarded.any_frozen, guarded.attempts = guarded.frozen | stall.culprits, True, 0
                initial, times, search = stall.states, grid.new_tensor([stall.time, end]), True


class Dopri8(Dopri5):
    tableau = "dopri8"
