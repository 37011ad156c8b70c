"""Adaptive steps of Dormand and Prince, by torchdiffeq. All members share each step.

`Auto` hands the members that those do not suit to stiff steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from torchda.solve.interval import margin_of
from torchda.solve.kernels.sources import methods
from torchda.solve.kernels.sources.methods import STIFF_STEP, STRICT_STEPS
from torchda.solve.solver import BULK, StepSettings, out_of_steps
from torchda.solve.steppers.rosenbrock import Rosenbrock
from torchda.solve.steppers.tolerance import Adaptive, Sizes, Tolerance, typical
from torchda.solve.system import Field, System

FINEST_SHARED_STEP = 1e-9  # Of the interval. torchdiffeq's time cannot close in on a jump much further.

RUNAWAY_GROWTH = 1e4
SLIVER = 100  # Margins between two stops, below which torchdiffeq's steps would round to nothing.

MOST_SHARED_STOPS = 64  # With more, members switch at times of their own, and shared steps would stop at them all.
WINDOW = 30  # Attempts between two looks at the progress.
PATIENCE = 200  # With fewer steps to go, starting again with stiff ones would not pay.
STIFF_SPAN = 100.0  # A member whose fastest mode is this many times as fast as the interval leaves with the stiffest.
MOST_RETRIED_ROWS = 500  # Beyond, dense Jacobians are too dear to spend on a member that has probably blown up.
JUMPY = 1 / 3  # A share of rejected steps that only jumps bring about.


class SharedSteps:
    """Applies a `Tolerance` to torchdiffeq's steps over `times`, which know only the fixed `atol`."""

    def __init__(
        self, tolerance: Tolerance, sizes: Sizes, atol: Tensor, rtol: float, times: np.ndarray, dtype: torch.dtype
    ) -> None:
        self.tolerance, self.sizes, self.atol, self.rtol = tolerance, sizes, atol, rtol
        self.times, self.span, self.single = times, float(times[-1] - times[0]), dtype != torch.float64

    def arrive(self, states: Tensor, rates: Tensor) -> None:
        """At the start, or at the end of a step that is kept."""
        self.states, self.rates, self.sizes = states, rates, self.tolerance.followed(self.sizes, states)

    def attempt(self, field: Callable[[Tensor, Tensor], Tensor], t: Tensor, step: Tensor, number: int) -> None:
        self.step = step.detach()
        if number % methods.NOISE_CHECK == methods.NOISE_CHECK // 2:
            later = (t + methods.NOISE_DELAY * margin_of(self.times)).clamp_max(self.times[-1])
            self.sizes.noise = self.tolerance.noise(lambda at: field(later, at), self.states, self.rates, self.single)

    def tightening(self, new: Tensor) -> Tensor:
        """By what factor each error of the attempt weighs more than torchdiffeq has it."""
        own = self.tolerance.allowed(self.sizes, self.states, new, self.rates, self.step, self.span, self.rtol)
        if self.single:  # The right-hand side sees no smaller number in full.
            own = own + torch.finfo(torch.float32).tiny
        relative = self.rtol * torch.maximum(self.states.abs(), new.abs())
        factor = (self.atol + relative) / (torch.minimum(self.atol, own) + relative)
        return factor.where(self.step > FINEST_SHARED_STEP * self.span, 1.0)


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


class Dopri5(Adaptive):
    tableau: ClassVar[str] = "dopri5"  # As torchdiffeq calls it.
    guard: ClassVar[type[GuardedField]] = GuardedField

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


class WatchedField(GuardedField):
    """Also stalls for the members that hold all others back."""

    def __init__(self, field: Field, states: Tensor, span: float, max_steps: int) -> None:
        super().__init__(field, states, span, max_steps)
        self.checkpoint = -math.inf, 0

    def patience(self) -> int:
        return PATIENCE

    def callback_step(self, t: Tensor, states: Tensor, step: Tensor) -> None:
        super().callback_step(t, states, step)
        if self.attempts % WINDOW != 1:
            return
        (then, accepted), self.checkpoint = self.checkpoint, (float(t), self.accepted)
        if self.attempts == 1 or (float(t) - then) * self.patience() > WINDOW * self.span:
            return
        # A step's last two stages are at the same time, so their difference is a power iteration on the Jacobian.
        (before, early), (after, late) = self.calls
        weight = 1 / (after.abs() + 1e-9 * self.magnitude).clamp_min(1e-150)
        speed = (((late - early) * weight).norm(dim=0) / ((after - before) * weight).norm(dim=0)).nan_to_num(0, 0)
        if speed.amax() * (float(t) - then) > STIFF_STEP * WINDOW / 2 and speed.amax() * self.span > STIFF_SPAN:
            raise Stall(float(t), states, speed * self.span > STIFF_SPAN, exhausted=True)
        if self.accepted - accepted < (1 - JUMPY) * WINDOW and self.attempts > 2 * WINDOW:
            raise Stall(float(t), states, ~self.frozen, exhausted=True)


class ForbearingField(WatchedField):
    def patience(self) -> int:
        return 2 * self.max_steps


class Dopri5UnlessStiff(Dopri5):
    """Takes the steps of `dopri5`, but gives up as soon as it is plain that they will run out."""

    guard = ForbearingField


class Auto(Dopri5):
    """In the kernel each member takes its own steps. In torch the explicit ones are torchdiffeq's, and shared."""

    takes_stiff = True
    guard = WatchedField

    def __init__(self, system: System, integrator: StepSettings) -> None:
        super().__init__(system, integrator)
        self.stiff = Rosenbrock(system, integrator)
        self._set_aside: list[Tensor] = []

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        if self._stops_often(field, states, times):
            solved = self.stiff.advance(field, states, times)
            self._accepted = self.stiff.accepted_steps()
            return solved
        self._set_aside = []
        solved = super().advance(field, states, times)
        if not self._set_aside:
            return solved
        members = torch.stack(self._set_aside).any(0).nonzero()[:, 0]
        rest, exhausted = self.stiff.solved(field.of(members), states[:, members], times)
        solved = solved.index_copy(2, members, rest)
        if exhausted and solved[-1, 0].isnan().all():
            raise out_of_steps(self.integrator, times, stiff_solver=True)
        if len(members) > (1 - BULK) * states.shape[1]:
            self._accepted = max(self._accepted, self.stiff.accepted_steps())
        return solved

    def _stops_often(self, field: Field, states: Tensor, times: np.ndarray) -> bool:
        """Whether members had better take their own stiff steps, as each has stops of its own."""
        if states.shape[1] == 1 or len(states) > MOST_RETRIED_ROWS or not self.stops.possible(field, times):
            return False
        most = MOST_SHARED_STOPS + len(self.stops.known(field, times))
        return any(islice(self.stops.shared(field, times), most, None))

    def stalled(self, stall: Stall, exhaustions: int, times: np.ndarray) -> None:
        # A stiff state that starts near zero can look like one that runs away, so the stiff method has the last word.
        if not stall.runaway or len(stall.states) <= MOST_RETRIED_ROWS:
            self._set_aside.append(stall.culprits)
