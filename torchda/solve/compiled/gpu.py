"""Runs a model's own Triton kernel: one launch takes every member through a forecast, and one more sums it up."""

import copy
import math
import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import moments
from torchda.devices import sent_indices, sent_numbers
from torchda.errors import described
from torchda.models.calling import in_double
from torchda.rare import happens
from torchda.solve.compiled.interpreted import control_settings
from torchda.solve.holding import clipped
from torchda.solve.integrator import Integrator
from torchda.solve.interval import Interval, margin_of
from torchda.solve.kernels import gpu_code
from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.gpu_code import Function, lowered, work_of
from torchda.solve.kernels.graph import Varies
from torchda.solve.kernels.operations import Evaluation
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources import methods
from torchda.solve.kernels.sources.methods import VECTOR_SHARE
from torchda.solve.kernels.switches import until_switch
from torchda.solve.solver import BULK, UNFAITHFUL, NoKernel, Solver, grids, most_attempts, out_of_steps
from torchda.solve.steppers.dormand_prince import PATIENCE, Auto
from torchda.solve.system import Field, System

MOST_ROWS = 64  # All of a member is in one thread. Beyond this, next to nothing of it stays in registers.
MOST_WORK = 2000  # Beyond this, compiling takes minutes.
TRIAL_CHANGE, TRIAL_SPAN = 0.01, 0.01  # The most by which a state changes in the trial, as a share, and its time.
TRIAL_RTOL = 1e-10


class GpuKernel(Solver):
    """The twin of a stepper on a device. It computes in float64, whatever the dtype of the members."""

    entry: ClassVar[str]  # The function in `kernels/sources/gpu*` that takes the steps.
    rounding: ClassVar[float]  # By what share of a state it may differ from torchdiffeq in the trial.

    def __init__(self, system: System, integrator: Integrator, device: torch.device) -> None:
        if refusal := gpu_code.no_triton(device):
            raise NoKernel(refusal)
        self.system, self.integrator, self.stepper = system, integrator, integrator.stepper(system)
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
            kernels = gpu_code.load(self.code)
            self.solve, self.moments = getattr(kernels, self.entry), kernels.moments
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
        programs, given = math.ceil(members / gpu_code.BLOCK), (values, table, trajectory, members, steps)
        gpu_code.launch(self.solve, programs, *given, *arguments, **gpu_code.STEPPING)
        return trajectory

    def _summed(self, trajectory: Tensor, weights: Tensor | None, runs: int) -> Tensor:
        """The mean and the spread (2, runs, steps, states)."""
        steps, states, columns = trajectory.shape
        found, weighted = trajectory.new_empty((2, runs, steps, states)), weights is not None
        given = trajectory, trajectory if weights is None else weights, found, runs, columns // runs, int(weighted)
        gpu_code.launch(self.moments, steps * states * runs, *given, **gpu_code.SUMMING)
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
    entry, rounding = "equal_steps", 1e-12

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


class GpuDopri5(GpuKernel):
    """Adaptive explicit steps, each member's own. Torch takes over the members that those do not get through."""

    entry, rounding = "adaptive_steps", 1e-7
    patience = math.inf  # A stiff member is handed over if it has more steps than this to go.
    _steps: np.ndarray | Tensor = np.zeros(1, int)

    def member_steps(self) -> np.ndarray:
        return self._steps.cpu().numpy() if isinstance(self._steps, Tensor) else self._steps

    def functions(self) -> list[Function]:
        equations, graph = self.equations, self.equations.graph
        states, horizon = equations.states, graph.leaf(Varies.RAMP)
        traits = [[*map(graph.constant, own)] for own in self.system.traits(len(states)).T.tolist()]
        groups = [states[first:end] for first, end in pairwise(self.system.groups(len(states)))]
        tops = [reduce(partial(graph.apply, "maximum"), group) for group in groups]
        return [
            *super().functions(),
            Function("until_switch", {"time": equations.time, "horizon": horizon}, until_switch(equations, horizon)),
            Function("tops", {"sizes": states}, [top for top, group in zip(tops, groups, strict=True) for _ in group]),
            Function("scales", {}, traits[methods.SCALE]),
            Function("jitters", {}, traits[methods.JITTER]),
            Function("regrowing", {}, traits[methods.REGROWS]),
        ]

    def move(self, values: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        given, stops = self.integrator, np.append(self.system.breakpoints(times), times[-1])
        settings = control_settings(given)[: 1 + methods.HANDS_OVER]
        settings[methods.MAX_STEPS] = most_attempts(given, self.system, times)
        settings[methods.MARGIN], settings[methods.HANDS_OVER] = margin_of(times), self.patience
        report = values.new_empty((2, len(values)), dtype=torch.int32)
        trajectory = self.launch(values, times, interval, np.append(settings, stops), len(stops), report)
        self._steps = report[1]
        if not happens(report[0] != methods.DONE):
            return trajectory
        status, self._steps = report.cpu().numpy()
        unresolved = status == methods.UNRESOLVED
        unfinished = (status != methods.DONE) & (status != methods.BLOWN_UP) & ~unresolved
        # A state that is far smaller than was guessed is rare, so the second try is left to torch.
        for chosen, solve in (unresolved, self.stepper.within_bounds), (unfinished, partial(self.unfinished, status)):
            if chosen.any():
                members, count = sent_indices(np.flatnonzero(chosen), values), trajectory.shape[1]
                states, parameters = values[members].T.contiguous().tensor_split([count])
                solved = solve(self.system.field(parameters, interval), states, times)
                trajectory[..., members], values[members, :count] = solved, solved[-1].T
        return trajectory

    def unfinished(self, status: np.ndarray, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        """The trajectory of the members that the kernel left, from their start. `status` is that of all members.

        Here they have used up their steps. As in torch, that is an error if most have.
        """
        if 2 * states.shape[1] > len(status):
            raise out_of_steps(self.integrator, times, stiff_solver=False)
        return states.new_full((len(times) - 1, *states.shape), math.nan)


class GpuAuto(GpuDopri5):
    """Members that are stiff, blow up or use up their steps start again with the stiff steps of torch."""

    stepper: Auto
    patience = PATIENCE

    def unfinished(self, status: np.ndarray, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        solved, exhausted = self.stepper.stiff.solved(field, states, times)
        if exhausted and not (status == methods.DONE).any() and solved[-1, 0].isnan().all():
            raise out_of_steps(self.integrator, times, stiff_solver=True)
        if states.shape[1] > (1 - BULK) * len(status):
            self._steps = np.maximum(self.member_steps(), self.stepper.stiff.accepted_steps())
        return solved
