"""Integrates coefficient matrices, by torchdiffeq or the kernel."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchda.solve.choice import Solvers
from torchda.solve.compiled.series import SeriesKernel
from torchda.solve.integrator import Interval, Plan
from torchda.solve.kernels.tape import Player
from torchda.solve.system import System


def as_rows(coefficients: Tensor, states: int) -> list[Tensor]:
    """(batch, terms, variables) as the states' and the parameters' rows."""
    return list(coefficients.permute(2, 1, 0).flatten(0, 1).contiguous().tensor_split([states * coefficients.shape[1]]))


def from_rows(rows: Tensor, terms: int) -> Tensor:
    """(..., variables · terms, batch) to (batch, ..., terms, variables)."""
    return rows.unflatten(-2, (-1, terms)).movedim(-1, 0).mT


class SeriesSolver:
    """`batch` is the number of expansions in each planned forecast. `reason` says why the rates are no plain tape."""

    def __init__(self, plan: Plan, system: System, batch: float, reason: str = "") -> None:
        self.plan, self.terms = plan, system.terms
        self.solvers, rates = Solvers(plan, system, math.ceil(batch)), system.rates
        self.fused, self.reason = self.solvers.kernel is not None, self.solvers.reason
        self.compile_seconds = self.solvers.compile_seconds
        if self.fused or plan.no_kernel() or not plan.model.continuous:
            return
        if not isinstance(rates, Player):
            self.reason = reason
        elif rates.tape.functions:
            self.reason = f"the right-hand side is not polynomial: it uses {', '.join(rates.tape.functions)}"
        else:
            # The steps stay in torch, and call the kernel for the rates.
            kernel = SeriesKernel(rates)
            self.solvers = Solvers(plan, replace(system, rates=kernel, derive=None), math.ceil(batch))
            self.fused, self.reason = True, "the right-hand side is polynomial"
            self.compile_seconds = kernel.compile_seconds

    def pieces(self, coefficients: Tensor, interval: Interval) -> Iterator[Tensor]:
        """From (batch, terms, variables), the states (batch, steps, terms, states) after each step, some at a time."""
        states, parameters = as_rows(coefficients, self.plan.model.state_size)
        times = self.plan.integrator.grid(interval.start, interval.end)
        for solved in self.solvers.suiting(coefficients).pieces(states, parameters, times, interval):
            yield from_rows(solved, self.terms)

    def joined(self, piece: Tensor, coefficients: Tensor) -> Tensor:
        """A piece's last states, beside the parameters."""
        return torch.cat([piece[:, -1], coefficients[..., self.plan.model.state_size :]], -1)
