"""Adaptive steps in the kernel: explicit ones first, and stiff ones for the members that those do not suit."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from torchda.solve.compiled.interpreted import Interpreted, Job, Lowered, lowered
from torchda.solve.interval import Interval
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources import methods
from torchda.solve.kernels.switches import jumps_with_states
from torchda.solve.solver import NoKernel, out_of_steps
from torchda.solve.system import System

if TYPE_CHECKING:
    from torchda.solve.integrator import Integrator


class AdaptiveKernel(Interpreted):
    def __init__(self, system: System, integrator: "Integrator", always_stiff: bool) -> None:
        super().__init__(system, integrator)
        self.always_stiff, self.jumps = always_stiff, jumps_with_states(system.free_equations)
        self._report = np.zeros((1, 2), np.int64)
        if always_stiff and self.stiff is None:
            raise NoKernel("its Jacobian is too large to derive")

    @cached_property
    def stiff(self) -> Lowered | None:
        """The Jacobian is derived when a member first needs it."""
        try:
            return lowered(self.system, stiff=True)
        except Untraceable:
            return None

    def member_steps(self) -> np.ndarray:
        return self._report[:, 1]

    def trajectory(self, values: np.ndarray, times: np.ndarray, interval: Interval) -> tuple[np.ndarray, np.ndarray]:
        job = self._job(values, times, interval)
        status, left = job.report[:, 0], np.arange(len(values))
        if not np.isfinite(values).all():
            status[:], left = methods.BLOWN_UP, np.flatnonzero(np.isfinite(values).all(1))
        if not self.always_stiff:
            job.settings[methods.HANDS_OVER] = True
            self._finish(methods.EXPLICIT, self.plain, job, left)
            left = left[status[left] != methods.DONE]
            job.settings[methods.HANDS_OVER] = False
        if len(left) and self.stiff is None:
            self._finish(methods.EXPLICIT, self.plain, job, left)
        elif len(left) and self.stiff is not None:
            # An interpolant of long stiff steps would be poor for the fast states, so each output is a stop.
            self._finish(methods.STIFF, self.stiff, replace(job, stops=np.union1d(job.stops, job.times[1:])), left)
        if (failed := status != methods.DONE).any():
            job.trajectory[..., failed] = math.nan
        return job.trajectory, job.report

    def _finish(self, method: int, program: Lowered, job: Job, members: np.ndarray) -> None:
        while len(members):
            self.run(method, program, job, members)
            members = members[job.report[members, 0] == methods.PUT_OFF]

    def review(self, report: np.ndarray, times: np.ndarray) -> None:
        status, self._report = report[:, 0], report
        if not (status == methods.DONE).any() and (status == methods.EXHAUSTED).any():
            raise out_of_steps(self.integrator, times, stiff_solver=self.stiff is not None)

    def _job(self, values: np.ndarray, times: np.ndarray, interval: Interval) -> Job:
        job, breakpoints = self.job(values, times, interval), self.system.breakpoints(times)
        job.settings[methods.JUMPS] = self.jumps
        job.settings[methods.MAX_STEPS] = self.integrator.allowed_steps(times) + len(times) + len(breakpoints)
        return replace(job, stops=np.append(breakpoints, times[-1])) if len(breakpoints) else job
