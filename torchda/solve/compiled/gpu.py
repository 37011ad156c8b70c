"""Runs a model's own Triton kernels: one launch takes every member through a forecast, and one more sums it up."""

import copy
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from types import ModuleType
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import moments
from torchda.devices import sent_indices, sent_numbers
from torchda.errors import AssimilationWarning, described
from torchda.models.calling import in_double
from torchda.rare import happens
from torchda.solve.compiled.gpu_adaptive import SETTINGS, ExplicitSteps, StiffSteps
from torchda.solve.compiled.gpu_steps import EqualSteps, Steps
from torchda.solve.compiled.interpreted import control_settings
from torchda.solve.integrator import Integrator
from torchda.solve.interval import Interval, margin_of
from torchda.solve.kernels import gpu_code
from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.operations import Evaluation
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources import methods
from torchda.solve.kernels.sources.methods import VECTOR_SHARE
from torchda.solve.solver import BULK, UNFAITHFUL, NoKernel, Solver, grids, most_attempts, out_of_steps
from torchda.solve.steppers.dormand_prince import PATIENCE, Auto
from torchda.solve.system import Field, System

MOST_ROWS = 64  # All of a member is in one thread. Beyond this, next to nothing of it stays in registers.
MOST_WORK = 30_000  # A kernel's operations. Beyond this, compiling takes minutes.
TRIAL_CHANGE, TRIAL_SPAN = 0.01, 0.01  # The most by which a state changes in the trial, as a share, and its time.
TRIAL_RTOL = 1e-10
ROUNDINGS = 10  # No finer rtol is asked for, as in torch.


class Kernel:
    """What is kept of written `Steps`. A copy loads their module anew."""

    def __init__(self, code: Steps) -> None:
        self.source, self.numbers, self.stiff = code.source, code.numbers, isinstance(code, StiffSteps)
        self.dtype: torch.dtype = getattr(torch, code.real)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "module"}

    @cached_property
    def module(self) -> ModuleType:
        return gpu_code.load(self.source)


class GpuKernel(Solver):
    """The twin of a stepper on a device. Each of its kernels is held against the stepper before it is first used."""

    method: ClassVar[type[Steps]]
    rounding: ClassVar[float]  # By what share of a state it may differ from the stepper in the trial.

    def __init__(self, system: System, integrator: Integrator, device: torch.device) -> None:
        if refusal := gpu_code.no_triton(device):
            raise NoKernel(refusal)
        self.system, self.integrator, self.stepper, self.device = system, integrator, integrator.stepper(system), device
        self.equations = self.traced()
        began = time.perf_counter()
        self.kernels: dict[tuple[type[Steps], torch.dtype], Kernel | None] = {}
        self.kernels[self.method, torch.float64] = self.double = self._checked(self.method, torch.float64)
        self.compile_seconds = time.perf_counter() - began

    def traced(self) -> Equations:
        """The equations, if they are few enough and give what the function does."""
        system = self.system
        if system.rhs is not None and system.derive is not None:  # Deriving a large model's equations takes seconds.
            _require_few(system.rhs.model.state_size * system.terms, "equations")
        try:
            equations = small(system.equations)
        except Untraceable as cause:
            raise NoKernel(f"the right-hand side cannot be traced ({cause})") from None
        if not system.agrees_with(partial(_traced_rates, equations)):
            raise NoKernel(UNFAITHFUL)
        return equations

    def further(self, method: type[Steps], dtype: torch.dtype, instead: str) -> Kernel | None:
        """A kernel that is compiled when it is first needed. If it cannot be had, a warning says what is done."""
        if (method, dtype) not in self.kernels:
            try:
                self.kernels[method, dtype] = self._checked(method, dtype)
            except NoKernel as cause:
                self.kernels[method, dtype] = None
                warnings.warn(f"{instead}, because {cause}.", AssimilationWarning, stacklevel=2)
        return self.kernels[method, dtype]

    def written(self, method: type[Steps], dtype: torch.dtype) -> Steps:
        """Stiff steps are in float64 for any members, as in torch, since their matrices are ill-conditioned."""
        real = gpu_code.SINGLE if dtype == torch.float32 and method is not StiffSteps else gpu_code.DOUBLE
        try:
            return method(self.system, real, math.inf if self.integrator.fused is True else MOST_WORK)
        except (gpu_code.TooLong, Untraceable):
            raise NoKernel("Triton would take minutes to compile so long a right-hand side") from None

    def move(self, kernel: Kernel, values: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        """Moves contiguous (members, variables) in place. Gives the (steps, states, members) at `times[1:]`."""
        trajectory = values.new_empty((len(times) - 1, len(self.equations.states), len(values)))
        self.launch(kernel, values, times, interval, trajectory)
        return trajectory

    def launch(self, kernel: Kernel, values: Tensor, times: np.ndarray, interval: Interval, trajectory: Tensor) -> None:
        launch_steps(kernel, values, times, interval, trajectory, times[:0])

    def handed_over(self, kernel: Kernel) -> Tensor | list[int]:
        """The members that this kernel, which was the last to be launched, has left to another."""
        return []

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        kernel, values = self._kernel_and_copy(torch.cat([states, parameters]).T)
        for grid in grids(times, states):
            yield self.move(kernel, values, grid, interval).to(states.dtype)

    def ensemble(
        self, values: Tensor, state_size: int, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        kernel, moved = self._kernel_and_copy(values)
        shares = None if weights is None else weights.to(moved.dtype).contiguous()
        parts = [
            _summed(kernel, self.move(kernel, moved.flatten(0, 1), grid, interval), shares, len(values))
            for grid in grids(times, moved[..., :state_size])
        ]
        mean, std = (parts[0] if len(parts) == 1 else torch.cat(parts, 2)).to(values.dtype)
        return moved.to(values.dtype), mean, std

    def _kernel_and_copy(self, values: Tensor) -> tuple[Kernel, Tensor]:
        kernel = self.further(self.method, values.dtype, "The forecasts are computed in float64")
        dtype = values.dtype if kernel else torch.float64
        return kernel or self.double, values.new_empty(values.shape, dtype=dtype).copy_(values)

    def _checked(self, method: type[Steps], dtype: torch.dtype) -> Kernel:
        kernel = Kernel(self.written(method, dtype))
        try:
            agrees = self._agrees(kernel, dtype)
        except torch.cuda.OutOfMemoryError:
            raise
        except Exception as error:  # Triton's compiler, its launcher and the driver have no base of errors in common.
            raise NoKernel(f"the Triton kernel failed to compile or run ({_cause_of(error)})") from None
        if not agrees:
            raise NoKernel("the Triton kernel differs from torchdiffeq on this device")
        return kernel

    def _agrees(self, kernel: Kernel, dtype: torch.dtype) -> bool:
        """Whether a short forecast of the trial members is the stepper's on the CPU, and its statistics torch's."""
        states, parameters, times, interval = self.trial()
        states, parameters, finest = states.to(dtype).double(), parameters.to(dtype).double(), _finest(dtype)
        strict = copy.copy(self)
        strict.integrator = replace(self.integrator, rtol=TRIAL_RTOL, atol=None, max_step=None, max_steps=10_000)
        with torch.no_grad():
            stepper = strict.integrator.stepper(self.system)
            expected = torch.cat(list(stepper.pieces(states, parameters, times, interval)))
        values = torch.cat([states, parameters]).T.contiguous().to(self.device, dtype)
        solved = values.new_full(expected.shape, math.nan)
        strict.launch(kernel, values, times, interval, solved)
        found, left, sound = solved.cpu().double(), strict.handed_over(kernel), expected.nan_to_num(0, 0, 0)
        weights = torch.arange(1.0, 1 + found.shape[2], dtype=found.dtype, device="cpu").softmax(0)[None]
        summed = _summed(kernel, solved[:1, :1], weights.to(solved), 1).cpu().flatten()
        wanted = torch.cat(moments(found[:1, :1].mT, weights)).flatten()
        if ((summed - wanted).abs() > max(1e-9, finest) * wanted.abs().amax()).any():
            return False
        found = found.clone()
        found[..., left] = expected[..., left]
        change = (expected - states).nan_to_num(0, 0, 0).abs().amax((0, 2), keepdim=True)
        size = sound.abs() + VECTOR_SHARE * sound.abs().amax()
        slack = (1e-5 + 100 * finest) * change + (self.rounding + finest) * size
        return not (((found - expected).abs() > slack).any() or (found.isnan() != expected.isnan()).any())

    def trial(self) -> tuple[Tensor, Tensor, np.ndarray, Interval]:
        """States, parameters, and a forecast in which they change so little that neither chaos nor stiffness tells."""
        states, parameters, interval = self.system.trial()
        start = interval.start
        with torch.no_grad():
            rates = self.system.field(parameters, interval)(start, states)
        sizes = states.abs().amax(1).clamp_min(VECTOR_SHARE * states.abs().amax())
        speed = float((rates.abs().amax(1) / sizes).nan_to_num(0, 0, 0).amax())
        span = max(TRIAL_CHANGE / max(speed, TRIAL_CHANGE / TRIAL_SPAN), 1e4 * margin_of(np.array([start])))
        return states, parameters, start + span * np.array([0.0, 0.5, 1.0]), replace(interval, end=start + span)


def launch_steps(
    kernel: Kernel,
    values: Tensor,
    times: np.ndarray,
    interval: Interval,
    trajectory: Tensor,
    numbers: np.ndarray,
    *arguments: Tensor | int,
) -> None:
    """The kernel gets these `numbers` at the end of its table, and the `arguments` after those that all have."""
    table = np.concatenate([interval.shared, kernel.numbers, times, numbers])
    given = values, sent_numbers(table, values.new_empty(0, dtype=torch.float64)), trajectory, len(values)
    programs = math.ceil(len(values) / gpu_code.BLOCK)
    gpu_code.launch(kernel.module.steps, programs, *given, len(times) - 1, *arguments, **gpu_code.STEPPING)


def _summed(kernel: Kernel, trajectory: Tensor, weights: Tensor | None, runs: int) -> Tensor:
    """The mean and the spread (2, runs, steps, states)."""
    steps, states, columns = trajectory.shape
    found, weighted = trajectory.new_empty((2, runs, steps, states)), weights is not None
    given = trajectory, trajectory if weights is None else weights, found, runs, columns // runs, int(weighted)
    options = gpu_code.SUMMING_FEW if columns // runs <= gpu_code.FEW_MEMBERS else gpu_code.SUMMING_MANY
    gpu_code.launch(kernel.module.moments, steps * states * runs, *given, **options)
    return found


def _finest(dtype: torch.dtype) -> float:
    return ROUNDINGS * torch.finfo(dtype).eps


def small(equations: Equations) -> Equations:
    _require_few(len(equations.states), "equations")
    _require_few(len(equations.parameters), "unknown parameters")
    return equations


def _require_few(count: int, what: str) -> None:
    if count > MOST_ROWS:
        raise NoKernel(f"the model is too large for Triton: it has {count:,} {what}, where {MOST_ROWS:,} fit")


def _traced_rates(equations: Equations, states: Tensor, parameters: Tensor, interval: Interval) -> Tensor:
    given = [*in_double([interval.start, *interval.shared], states), *states, *parameters]
    return torch.stack(Evaluation(equations.rates)(dict(zip(equations.leaves, given, strict=True)), states[0]))


def _cause_of(error: Exception) -> str:
    """Triton wraps an error once for each function that it passes through, or keeps only its text."""
    if isinstance(error.__cause__, Exception):
        return _cause_of(error.__cause__)
    return getattr(error, "error_message", None) or described(error)


class GpuRK4(GpuKernel):
    method, rounding = EqualSteps, 1e-12


class GpuDopri5(GpuKernel):
    """Adaptive explicit steps, each member's own."""

    method: ClassVar[type[Steps]] = ExplicitSteps
    rounding = 1e-7
    _report = torch.zeros((2, 1), dtype=torch.int32, device="cpu")  # Of the last launch: the status, and the steps.

    @property
    def patience(self) -> float:
        """A stiff member is handed over if it has more steps than this to go."""
        return math.inf

    def member_steps(self) -> np.ndarray:
        return self._report[1].cpu().numpy()

    def launch(
        self,
        kernel: Kernel,
        values: Tensor,
        times: np.ndarray,
        interval: Interval,
        trajectory: Tensor,
        report: Tensor | None = None,
    ) -> None:
        """With the `report` of an earlier launch, stiff steps move only the members that this left."""
        stiff, stops = kernel.stiff, self.system.breakpoints(times)
        # An interpolant of long stiff steps would be poor for the fast states, so each output is a stop.
        stops = np.append(stops, times[1:-1]) if stiff else stops
        settings = control_settings(self.integrator)[:SETTINGS]
        settings[methods.RTOL] = max(settings[methods.RTOL], _finest(kernel.dtype))
        settings[methods.MAX_STEPS] = most_attempts(self.integrator, self.system, times)
        settings[methods.MARGIN], settings[methods.HANDS_OVER] = margin_of(times), math.inf if stiff else self.patience
        if report is None:  # Only stiff steps read it.
            report = (values.new_zeros if stiff else values.new_empty)((2, len(values)), dtype=torch.int32)
        self._report = report
        launch_steps(kernel, values, times, interval, trajectory, np.append(settings, stops), len(stops), self._report)

    def left(self) -> Tensor:
        """Which members are neither through nor blown up."""
        status = self._report[0].cpu()
        return (status == methods.EXHAUSTED) | (status == methods.HANDED_OVER)

    def move(self, kernel: Kernel, values: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        trajectory = super().move(kernel, values, times, interval)
        if not self.finished(values, times, interval, trajectory):
            self._report = self._report.cpu()
            unresolved, unfinished = self._report[0].numpy() == methods.UNRESOLVED, self.left().numpy()
            # A state that is far smaller than was guessed is rare, so the second try is left to torch.
            for chosen, solve in (unresolved, self.stepper.within_bounds), (unfinished, self.unfinished):
                if chosen.any():
                    members, count = sent_indices(np.flatnonzero(chosen), values), trajectory.shape[1]
                    states, parameters = values[members].T.contiguous().tensor_split([count])
                    solved = solve(self.system.field(parameters, interval), states, times)
                    trajectory[..., members], values[members, :count] = solved, solved[-1].T
        return trajectory

    def finished(self, values: Tensor, times: np.ndarray, interval: Interval, trajectory: Tensor) -> bool:
        """Whether the kernels get all members through, after the first has been launched."""
        return not happens(self._report[0] != methods.DONE)

    def unfinished(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        """The trajectory of the members that the kernels left, from their start.

        Here they have used up their steps. As in torch, that is an error if most have.
        """
        if 2 * states.shape[1] > self._report.shape[1]:
            raise out_of_steps(self.integrator, times, stiff_solver=False)
        return states.new_full((len(times) - 1, *states.shape), math.nan)


class GpuRosenbrock(GpuDopri5):
    """Stiff steps, each member's own."""

    method: ClassVar[type[Steps]] = StiffSteps

    def unfinished(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        if not (self._report[0] == methods.DONE).any():
            raise out_of_steps(self.integrator, times, stiff_solver=True)
        return states.new_full((len(times) - 1, *states.shape), math.nan)


class GpuAuto(GpuRosenbrock):
    """Members that are stiff, blow up or use up their explicit steps start again with stiff ones."""

    stepper: Auto
    method = ExplicitSteps

    @cached_property
    def patience(self) -> float:
        try:
            self.written(StiffSteps, torch.float64)
        except NoKernel:
            return PATIENCE  # The stiff steps of torch are slow.
        return methods.STIFF_STEPS_LEFT

    def handed_over(self, kernel: Kernel) -> Tensor | list[int]:
        return [] if kernel.stiff else self.left()

    def finished(self, values: Tensor, times: np.ndarray, interval: Interval, trajectory: Tensor) -> bool:
        """Once a member has needed stiff steps, they follow unasked. They cost next to nothing if none does."""
        if (StiffSteps, values.dtype) not in self.kernels:
            if super().finished(values, times, interval, trajectory):
                return True
            if not self.left().any():
                return False
        if stiff := self.further(StiffSteps, values.dtype, "Stiff members are solved in torch, which is slow"):
            self.launch(stiff, values, times, interval, trajectory, self._report)
        return super().finished(values, times, interval, trajectory)

    def unfinished(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        if self.kernels[StiffSteps, states.dtype]:
            return super().unfinished(field, states, times)
        solved, exhausted = self.stepper.stiff.solved(field, states, times)
        if exhausted and solved[-1, 0].isnan().all():
            return super().unfinished(field, states, times)
        if states.shape[1] > (1 - BULK) * self._report.shape[1]:
            self._report[1].clamp_min_(self.stepper.stiff.accepted_steps())
        return solved
