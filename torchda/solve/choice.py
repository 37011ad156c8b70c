"""Sets up the stepper for a system, and its compiled twin where the run can have one."""

from dataclasses import replace

from torch import Tensor

from torchda.solve.integrator import Plan
from torchda.solve.jumps import Jumping
from torchda.solve.solver import TRACED, NoKernel, Solver
from torchda.solve.steppers.base import Stepper
from torchda.solve.stops import Stopping
from torchda.solve.system import System


class Solvers:
    """The choice depends on the plan alone and never on the cache, so a command takes the same path every time.

    `batch` is the number of columns in each planned forecast. `reason` explains the choice.
    """

    def __init__(self, plan: Plan, system: System, batch: int) -> None:
        fixed_steps = plan.model.continuous and not plan.integrator.adaptive
        if fixed_steps and system.holding is not None and system.keeps_inside():
            system = replace(system, holds=False)  # The fastest kernels hold nothing.
        self.plan, self.system, self.batch = plan, system, batch
        self._choose()
        self.compile_seconds = self.kernel.compile_seconds if self.kernel else 0.0

    def suiting(self, values: Tensor) -> Solver:
        """The solver for one forecast of these values. Gradients flow through torch alone."""
        return self.kernel if self.kernel and not values.requires_grad else self.stepper

    def _choose(self) -> None:
        plan, stepper = self.plan, self.plan.integrator.stepper(self.system)
        self.stepper: Solver = stepper
        self.kernel: Solver | None = None
        try:
            self.kernel, self.reason = self._twin_of(stepper)
        except NoKernel as cause:
            self.reason = str(cause)
        if len(breakpoints := plan.model.breakpoints) and not stepper.finds_stops:
            self.stepper = Stopping(self.stepper, breakpoints)
            self.kernel = self.kernel and Stopping(self.kernel, breakpoints)
        if plan.jumps:
            self.stepper = Jumping(self.stepper, plan, self.system.terms)
            self.kernel = self.kernel and Jumping(self.kernel, plan, self.system.terms)

    def _twin_of(self, stepper: Stepper) -> tuple[Solver, str]:
        plan = self.plan
        if plan.device.type != "cpu" and plan.integrator.fused is not False:
            return stepper.gpu_kernel(plan.device), f"{TRACED}, and runs in Triton"
        if refusal := plan.no_kernel():
            raise NoKernel(refusal)
        return stepper.kernel(plan, self.batch)
