"""Runs a model's own Triton kernel: one launch takes every member through a forecast, and one more sums it up."""

import copy
import math
import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import moments
from torchda.devices import sent_numbers
from torchda.errors import described
from torchda.models.calling import in_double
from torchda.solve.interval import Interval, margin_of
from torchda.solve.kernels import gpu_launch
from torchda.solve.kernels.cache import text_of
from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.gpu_code import Function, lowered, work_of
from torchda.solve.kernels.graph import Evaluation
from torchda.solve.kernels.holding import clipped
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources.methods import VECTOR_SHARE
from torchda.solve.solver import UNFAITHFUL, NoKernel, Solver, grids
from torchda.solve.system import System

if TYPE_CHECKING:
    from torchda.solve.steppers.base import Stepper

MOST_ROWS = 64  # All of a member is in one thread. Beyond this, next to nothing of it stays in registers.
MOST_WORK = 2000  # Beyond this, compiling takes minutes.
TRIAL_CHANGE, TRIAL_SPAN = 0.01, 0.01  # The most by which a state changes in the trial, as a share, and its time.
TRIAL_RTOL = 1e-10


class GpuKernel(Solver):
    """The twin of `stepper` on a device. It computes in float64, whatever the dtype of the members."""

    text: ClassVar[str]  # The file in `kernels/sources` that takes the steps.
    rounding: ClassVar[float]  # By what share of a state it may differ from torchdiffeq in the trial.

    def __init__(self, stepper: "Stepper", device: torch.device) -> None:
        if refusal := gpu_launch.no_triton(device):
            raise NoKernel(refusal)
        self.stepper, self.system, self.integrator = stepper, stepper.system, stepper.integrator
        try:
            self.equations = _small_equations(self.system)
            if work_of(self.equations.rates) > MOST_WORK and self.integrator.fused is not True:
                raise NoKernel("Triton would take minutes to compile so long a right-hand side")
            self.code = lowered(self.equations, self.functions())
        except Untraceable as cause:
            raise NoKernel(f"the right-hand side cannot be traced ({cause})") from None
        if not self.system.agrees_with(self._traced_rates):
            raise NoKernel(UNFAITHFUL)
        began = time.perf_counter()
        try:
            self.solve = gpu_launch.load(text_of("gpu", self.text) + self.code.source, "solve")
            self.moments = gpu_launch.load(text_of("gpu_moments"), "moments")
            agrees = self._agrees(device)
        except Exception as error:  # Triton's compiler, its launcher and the driver have no base of errors in common.
            raise NoKernel(f"the Triton kernel failed to compile or run ({described(_root_of(error))})") from None
        if not agrees:
            raise NoKernel("the Triton kernel differs from torchdiffeq on this device")
        self.compile_seconds = time.perf_counter() - began

    def functions(self) -> list[Function]:
        """What the text expects to be generated."""
        equations, states, holding = self.equations, self.equations.states, self.system.holding
        return [
            Function("rates", {"time": equations.time, "states": states}, equations.rates),
            Function("clipped", {"states": states}, states if holding is None else clipped(states, holding.ends)),
        ]

    @abstractmethod
    def move(self, values: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        """Moves contiguous float64 (members, variables) in place. Gives the (steps, states, members) at `times[1:]`."""

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        values = _own_copy(torch.cat([states, parameters]).T)
        for grid in grids(times, states):
            yield self.move(values, grid, interval).to(states.dtype)

    def ensemble(
        self, values: Tensor, state_size: int, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        moved, shares = _own_copy(values), None if weights is None else weights.double().contiguous()
        parts = [
            self._summed(self.move(moved.flatten(0, 1), grid, interval), shares, len(values))
            for grid in grids(times, moved[..., :state_size])
        ]
        mean, std = (parts[0] if len(parts) == 1 else torch.cat(parts, 2)).to(values.dtype)
        return moved.to(values.dtype), mean, std

    def launch(
        self, values: Tensor, times: np.ndarray, interval: Interval, numbers: np.ndarray, *arguments: Tensor | int
    ) -> Tensor:
        """As `move`. The kernel gets these `numbers` at the end of its table, and the `arguments` after its own."""
        members, steps = len(values), len(times) - 1
        table = sent_numbers(np.concatenate([interval.shared, self.code.numbers, times, numbers]), values)
        trajectory = values.new_empty((steps, len(self.equations.states), members))
        programs, given = math.ceil(members / gpu_launch.BLOCK), (values, table, trajectory, members, steps)
        gpu_launch.launch(self.solve, programs, *given, *arguments, **gpu_launch.STEPPING)
        return trajectory

    def _summed(self, trajectory: Tensor, weights: Tensor | None, runs: int) -> Tensor:
        """The mean and the spread (2, runs, steps, states)."""
        steps, states, columns = trajectory.shape
        found, weighted = trajectory.new_empty((2, runs, steps, states)), weights is not None
        given = trajectory, trajectory if weights is None else weights, found, runs, columns // runs, int(weighted)
        gpu_launch.launch(self.moments, steps * states * runs, *given, **gpu_launch.SUMMING)
        return found

    def _traced_rates(self, states: Tensor, parameters: Tensor, interval: Interval) -> Tensor:
        leaves, rates = self.equations.leaves, self.equations.rates
        given = [*in_double([interval.start, *interval.shared], states), *states, *parameters]
        return torch.stack(Evaluation(rates)(dict(zip(leaves, given, strict=True)), states[0]))

    def _agrees(self, device: torch.device) -> bool:
        """Whether a short forecast of the trial members is torchdiffeq's on the CPU, and its statistics torch's."""
        states, parameters, times, interval = self._trial()
        strict = copy.copy(self)
        strict.integrator = replace(self.integrator, rtol=TRIAL_RTOL, atol=None, max_step=None, max_steps=10_000)
        strict.stepper = strict.integrator.stepper(self.system)
        with torch.no_grad():
            expected = torch.cat(list(strict.stepper.pieces(states, parameters, times, interval)))
            solved = strict.move(_own_copy(torch.cat([states, parameters]).T).to(device), times, interval)
        found, sound = solved.cpu(), expected.nan_to_num(0, 0, 0)
        change = (expected - states).nan_to_num(0, 0, 0).abs().amax((0, 2), keepdim=True)
        slack = 1e-5 * change + self.rounding * (sound.abs() + VECTOR_SHARE * sound.abs().amax())
        if ((found - expected).abs() > slack).any() or (found.isnan() != expected.isnan()).any():
            return False
        weights = torch.arange(1.0, 1 + found.shape[2], dtype=found.dtype, device="cpu").softmax(0)[None]
        summed = self._summed(solved[:1, :1], weights.to(device), 1).cpu().flatten()
        wanted = torch.cat(moments(found[:1, :1].mT, weights)).flatten()
        return not ((summed - wanted).abs() > 1e-9 * wanted.abs().amax()).any()

    def _trial(self) -> tuple[Tensor, Tensor, np.ndarray, Interval]:
        """States, parameters, and a forecast in which they change so little that neither chaos nor stiffness tells."""
        states, parameters, interval = self.system.trial()
        start = interval.start
        with torch.no_grad():
            rates = self.system.field(parameters, interval)(start, states)
        sizes = states.abs().amax(1).clamp_min(VECTOR_SHARE * states.abs().amax())
        speed = float((rates.abs().amax(1) / sizes).nan_to_num(0, 0, 0).amax())
        span = max(TRIAL_CHANGE / max(speed, TRIAL_CHANGE / TRIAL_SPAN), 1e4 * margin_of(np.array([start])))
        return states, parameters, start + span * np.array([0.0, 0.5, 1.0]), replace(interval, end=start + span)


class GpuRK4(GpuKernel):
    text, rounding = "gpu_rk4", 1e-12

    def move(self, values: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        return self.launch(values, times, interval, times[:0])


def _small_equations(system: System) -> Equations:
    def require(count: int, most: int, what: str) -> None:
        if count > most:
            raise NoKernel(f"the model is too large for Triton: it has {count:,} {what}, where {most:,} fit")

    if system.rhs is not None and system.derive is not None:  # Deriving a large model's equations takes seconds.
        require(system.rhs.model.state_size * system.terms, MOST_ROWS, "equations")
    equations = system.equations
    require(len(equations.states), MOST_ROWS, "equations")
    require(len(equations.parameters), MOST_ROWS, "unknown parameters")
    return equations


def _own_copy(values: Tensor) -> Tensor:
    return values.new_empty(values.shape, dtype=torch.float64).copy_(values)


def _root_of(error: Exception) -> Exception:
    """Triton wraps an error once for each function that it passes through."""
    return _root_of(error.__cause__) if isinstance(error.__cause__, Exception) else error
