"""Explicit steps for the members that they suit, and stiff ones for the others."""

import math
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchda.solve.compiled.adaptive import AdaptiveKernel
from torchda.solve.compiled.gpu_adaptive import GpuAuto
from torchda.solve.kernels.sources.methods import STIFF_STEP
from torchda.solve.solver import BULK, TRACED, Solver, out_of_steps
from torchda.solve.steppers.dormand_prince import Dopri5, GuardedField, Stall
from torchda.solve.steppers.rosenbrock import Rosenbrock
from torchda.solve.system import Field, System

if TYPE_CHECKING:
    from torchda.solve.integrator import Integrator, Plan

MOST_SHARED_STOPS = 64  # With more, members switch at times of their own, and shared steps would stop at them all.
WINDOW = 30  # Attempts between two looks at the progress.
PATIENCE = 200  # With fewer steps to go, starting again with stiff ones would not pay.
STIFF_SPAN = 100.0  # A member whose fastest mode is this many times as fast as the interval leaves with the stiffest.
MOST_RETRIED_ROWS = 500  # Beyond, dense Jacobians are too dear to spend on a member that has probably blown up.
JUMPY = 1 / 3  # A share of rejected steps that only jumps bring about.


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

    def __init__(self, system: System, integrator: "Integrator") -> None:
        super().__init__(system, integrator)
        self.stiff = Rosenbrock(system, integrator)
        self._set_aside: list[Tensor] = []

    def kernel(self, plan: "Plan", batch: int) -> tuple[Solver, str]:
        return AdaptiveKernel(self.system, self.integrator, always_stiff=False), TRACED

    def gpu_kernel(self, device: torch.device) -> Solver:
        return GpuAuto(self, device, PATIENCE)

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
