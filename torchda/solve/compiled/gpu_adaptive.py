"""Adaptive explicit steps in Triton, each member's own. Torch takes over the members that those do not get through."""

import math
from functools import partial, reduce
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent_indices
from torchda.solve.compiled.gpu import GpuKernel
from torchda.solve.compiled.interpreted import control_settings
from torchda.solve.interval import Interval, margin_of
from torchda.solve.kernels.gpu_code import Function
from torchda.solve.kernels.graph import Scalar, Varies
from torchda.solve.kernels.sources import methods
from torchda.solve.kernels.switches import until_switch
from torchda.solve.solver import BULK, out_of_steps
from torchda.solve.system import Field

if TYPE_CHECKING:
    from torchda.solve.steppers.auto import Auto


class GpuDopri5(GpuKernel):
    """The host waits once in a forecast, to read how the members fared."""

    text, rounding = "gpu_adaptive", 1e-7
    patience = math.inf  # A stiff member is handed over if it has more steps than this to go.
    _steps = np.zeros(1, int)

    def member_steps(self) -> np.ndarray:
        return self._steps

    def functions(self) -> list[Function]:
        equations, graph = self.equations, self.equations.graph
        horizon, rtol = graph.leaf(Varies.RAMP), graph.leaf(Varies.RAMP)
        states, traits = equations.states, self.system.traits(len(equations.states)).T.tolist()
        reach, peaks = ([graph.leaf(Varies.STATE) for _ in states] for _ in range(2))
        tolerances, births = self._at_the_start(reach, rtol, traits[methods.SCALE])
        jittered = [state * (1 + jitter) for state, jitter in zip(states, traits[methods.JITTER], strict=True)]
        return [
            *super().functions(),
            Function("until_switch", {"time": equations.time, "horizon": horizon}, until_switch(equations, horizon)),
            Function("tolerances", {"states": states, "reach": reach, "rtol": rtol}, tolerances),
            Function("births", {"states": states, "reach": reach}, births),
            Function("tops", {"sizes": states}, self._tops(states)),
            Function("jittered", {"states": states}, jittered),
            Function("mattering", {"top": states, "peak": peaks}, _mattering(states, peaks, traits[methods.REGROWS])),
        ]

    def move(self, values: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        given, stops = self.integrator, np.append(self.system.breakpoints(times), times[-1])
        settings = control_settings(given)[: 1 + methods.HANDS_OVER]
        settings[methods.MAX_STEPS] = given.allowed_steps(times) + len(times) + len(stops)
        settings[methods.MARGIN], settings[methods.HANDS_OVER] = margin_of(times), self.patience
        report = values.new_empty((2, len(values)), dtype=torch.int32)
        trajectory = self.launch(values, times, interval, np.append(settings, stops), len(stops), report)
        status, accepted = report.cpu().numpy()
        self._steps = accepted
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

    def _tops(self, sizes: list[Scalar]) -> list[Scalar]:
        groups = (sizes[first:end] for first, end in pairwise(self.system.groups(len(sizes))))
        return [top for group in groups for top in [reduce(_larger, group)] * len(group)]

    def _at_the_start(
        self, reach: list[Scalar], rtol: Scalar, scales: list[float]
    ) -> tuple[list[Scalar], list[Scalar]]:
        """`Tolerance.coarsest`, and the sizes for leaving zero of `Tolerance.started`, on scalars."""
        sizes = [state.apply("abs") for state in self.equations.states]
        tops, zero = self._tops(sizes), self.equations.graph.zero
        own = [_larger(size, methods.VECTOR_SHARE * top) for size, top in zip(sizes, tops, strict=True)]
        least = reduce(_smaller, [size.apply("where", size, math.inf) for size in own])
        least = least.apply("lt", math.inf).apply("where", least, 1.0)
        shares = [size / scale for size, scale in zip(own, scales, strict=True) if scale > 0]
        activity, magnitudes, found = _smaller(reduce(_larger, shares, zero), 1.0), [], []
        for size, reached, scale in zip(own, reach, scales, strict=True):
            borrowed = _smaller(least, reached.apply("where", reached, math.inf))
            magnitudes.append(magnitude := _larger(size.apply("where", size, borrowed), methods.TINIEST))
            found.append(_larger(methods.ABSOLUTE_SHARE * rtol * magnitude, methods.NOISE_SHARE * scale * activity))
        birth = methods.BIRTH_SHARE * reduce(_smaller, magnitudes)
        return found, [top.apply("where", 0.0, birth) for top in tops]


class GpuAuto(GpuDopri5):
    """Members that are stiff, blow up or use up their steps start again with the stiff steps of torch."""

    stepper: "Auto"

    def __init__(self, stepper: "Auto", device: torch.device, patience: float) -> None:
        self.patience = patience
        super().__init__(stepper, device)

    def unfinished(self, status: np.ndarray, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        solved, exhausted = self.stepper.stiff.solved(field, states, times)
        if exhausted and not (status == methods.DONE).any() and solved[-1, 0].isnan().all():
            raise out_of_steps(self.integrator, times, stiff_solver=True)
        if states.shape[1] > (1 - BULK) * len(status):
            self._steps = np.maximum(self._steps, self.stepper.stiff.accepted_steps())
        return solved


def _mattering(tops: list[Scalar], peaks: list[Scalar], regrows: list[float]) -> list[Scalar]:
    graph = tops[0].graph
    deep = [top.apply("lt", methods.TROUGH * peak) for top, peak, own in zip(tops, peaks, regrows, strict=True) if own]
    in_trough = graph.total(deep)
    return [graph.constant(1.0) if own else in_trough for own in regrows]


def _larger(a: Scalar, b: Scalar | float) -> Scalar:
    return a.apply("maximum", b)


def _smaller(a: Scalar, b: Scalar | float) -> Scalar:
    return a.apply("minimum", b)
