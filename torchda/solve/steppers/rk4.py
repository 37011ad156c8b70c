"""Equal steps of Kutta's 3/8 rule, by torchdiffeq."""

import copy
import math
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint
from torchdiffeq._impl import fixed_grid

from torchda.models.functions import MemberFunction
from torchda.solve.compiled.gpu import GpuRK4
from torchda.solve.compiled.interpreted import InterpretedRK4
from torchda.solve.compiled.rk4 import RK4Kernel
from torchda.solve.compiled.series import SeriesKernel
from torchda.solve.interval import Interval
from torchda.solve.kernels.digest import digest
from torchda.solve.kernels.loops import Code, generate
from torchda.solve.kernels.memo import remembered
from torchda.solve.kernels.program import Program, Untraceable
from torchda.solve.kernels.tape import Player
from torchda.solve.kernels.trace import trace
from torchda.solve.kernels.unrolled import unrolled
from torchda.solve.solver import TRACED, UNFAITHFUL, NoKernel, Solver
from torchda.solve.steppers.base import Stepper
from torchda.solve.system import Field

if TYPE_CHECKING:
    from torchda.solve.integrator import Plan

TRIAL_STEP = 1e-4
# The members of a large model take their steps a few at a time, so that the arrays stay in the processor's cache.
LARGE_STATE, CACHED_VALUES = 2**12, 2**17
MOST_INTERPRETED = 300_000  # Operations for one member. Lowering more to bytecode takes longer than compiling loops.


class RK4(Stepper):
    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        (rows, batch), grid = states.shape, torch.from_numpy(times)
        if not states.is_cpu or rows < LARGE_STATE or self.system.terms > 1 or batch == 1:
            return self._steps(field, states, grid)
        groups = torch.arange(batch, device="cpu").split(max(1, CACHED_VALUES // rows))
        return torch.cat([self._steps(field.of(some), states[:, some], grid) for some in groups], 2)

    def _steps(self, field: Field, states: Tensor, grid: Tensor) -> Tensor:
        if states.is_cpu and states.dtype == torch.float64:
            return odeint(field, states, grid, method="rk4")[1:]
        return timed_by_host(field, states, grid)[1:]

    def kernel(self, plan: "Plan", batch: int) -> tuple[Solver, str]:
        """A long run gets a kernel of the model's own. A short one shares the interpreting kernel with all models."""
        rates = self.system.rates if self.system.holding is None else None  # Only the interpreting kernel holds states.
        if isinstance(rates, Player) and not rates.tape.functions:
            return SeriesKernel(rates), "the right-hand side is polynomial"
        if isinstance(rates, MemberFunction):
            with suppress(Untraceable):
                program = trace(rates)
                code = generate(program)
                if self._repays(code, rates.model.state_size, plan, batch):
                    return self._own_kernel(program, code, rates), f"{TRACED}, and the run repays a kernel of its own"
        if plan.makes_data and self.integrator.fused is not True:
            raise NoKernel("simulating the data does not repay a kernel")
        return InterpretedRK4(self.system, self.integrator), TRACED

    def gpu_kernel(self, device: torch.device) -> Solver:
        return GpuRK4(self, device)

    def _repays(self, code: Code, states: int, plan: "Plan", batch: int) -> bool:
        """By estimates in seconds, which count on a model being run twice and compiled once."""
        in_torch = plan.steps * (3e-4 + 5e-6 * code.operations + 4e-9 * batch * (code.work + 4 * states))
        forced = self.integrator.fused is True or (code.work > MOST_INTERPRETED and not plan.makes_data)
        return forced or 2 * in_torch >= 2.0 + 0.01 * code.operations

    def _own_kernel(self, program: Program, code: Code, rhs: MemberFunction) -> Solver:
        def confirmed() -> RK4Kernel:
            kernel = RK4Kernel(unrolled(program, code, rhs.model.size, rhs.model.state_size), rhs.model.state_size)
            if not self._agrees(kernel, rhs):
                raise NoKernel(UNFAITHFUL)
            return kernel

        kept = remembered(rhs.model, RK4Kernel, digest(program), confirmed)
        kernel, kept.compile_seconds = copy.copy(kept), 0.0  # Only the first run has spent them.
        return kernel

    def _agrees(self, kernel: Solver, rhs: MemberFunction) -> bool:
        """Whether one short step from the trial members changes them as torchdiffeq's does."""
        inputs, times = (1.0,) * len(rhs.inputs), np.array([rhs.time, rhs.time + TRIAL_STEP])
        arguments = rhs.trial[None], rhs.model.state_size, None, times, Interval(rhs.time, math.nan, inputs, inputs)
        expected = self.ensemble(*arguments)[0]
        slack = 1e-6 * (expected - rhs.trial).abs() + 1e-13 * expected.abs()
        return not ((kernel.ensemble(*arguments)[0] - expected).abs() > slack).any()


def timed_by_host(field: Field, states: Tensor, grid: Tensor) -> Tensor:
    """`odeint` would round the time to the states' dtype, and wait for a GPU at four comparisons in every step."""

    def rates(t: Tensor, states: Tensor, perturb: object = None) -> Tensor:
        return field(t if states.is_cpu else float(t), states)

    vars(rates)["callback_step"] = lambda *_: None
    return fixed_grid.RK4(rates, states, atol=None).integrate(grid)
