"""Steps that treat the linear part of a right-hand side implicitly, for stiff models such as diffusion."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchda.limits import require_memory
from torchda.models.calling import in_double
from torchda.solve.solver import Stepper
from torchda.solve.steppers.tolerance import typical
from torchda.solve.system import Field

PROBED_VALUES = 2**22

Rates = Callable[[Tensor, Tensor], Tensor]  # Of states and parameters.


def responses(rates: Rates, probes: Tensor, parameters: Tensor) -> Tensor:
    """The Jacobian at states of zero times the probes (rows, count), as (batch, rows, count), by differences."""
    parts, count = [], probes.shape[1]
    for group in parameters.split(max(1, PROBED_VALUES // probes.numel()), 1):
        states, repeated = probes.repeat(1, group.shape[1]), group.repeat_interleave(count, 1)
        change = (rates(states, repeated) - rates(-states, repeated)).unflatten(1, (-1, count))
        parts.append(change.transpose(0, 1) / 2)
    return torch.cat(parts)


def linear_part(rates: Rates, scale: Tensor, parameters: Tensor) -> Tensor:
    """The Jacobian (batch, rows, rows) at states of zero, for each column of the parameters.

    Central differences of the size `scale` (rows, 1) are exact up to quadratic terms. Elsewhere an error does no harm:
    the steps keep their order with any matrix, which only decides what is stable.
    """
    rows, batch = len(scale), parameters.shape[1]
    advice = "Use fewer members or terms, a coarser grid, or an explicit integrator."
    require_memory(24.0 * batch * rows**2, f"{batch} implicit system(s) of {rows:,} unknowns", advice, scale.device)
    return (responses(rates, torch.diag(scale[:, 0]), parameters) / scale[:, 0]).nan_to_num(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Factors:
    """The LU factors of I − θ h L, and what they hold for."""

    lu: Tensor
    pivots: Tensor
    step: float
    key: tuple[float, float, torch.dtype]
    parameters: Tensor

    def hold_for(self, key: tuple[float, float, torch.dtype], step: float, parameters: Tensor) -> bool:
        """The key alone cannot tell apart steps that are shorter than its rounding, as femtoseconds are."""
        same_step = math.isclose(step, self.step, rel_tol=1e-6)
        return key == self.key and same_step and torch.equal(parameters, self.parameters)

    def solve(self, right: Tensor) -> Tensor:
        if len(self.lu) == 1:
            return torch.linalg.lu_solve(self.lu, self.pivots, right[None])[0]
        return torch.linalg.lu_solve(self.lu, self.pivots, right.T.unsqueeze(-1))[..., 0].T


class LinearlyImplicit(Stepper):
    """With L the linear part, a step of length h solves with I − θ h L, which is factorised once."""

    theta: ClassVar[float]
    _kept: Factors | None = None

    @abstractmethod
    def change(self, field: Field, states: Tensor, now: float, then: float, factors: Factors) -> Tensor: ...

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterator[Tensor]:
        factors = self._factors(field, states, float(times[1] - times[0]))
        for now, then in pairwise(times):
            if not math.isclose(then - now, factors.step, rel_tol=1e-6, abs_tol=2 * math.ulp(then)):  # At a breakpoint.
                factors = self._factors(field, states, float(then - now))
            states = states + self.change(field, states, now, then, factors)
            yield states

    def _factors(self, field: Field, states: Tensor, step: float) -> Factors:
        """They are kept while they hold, as they do through the single steps between kicks of process noise."""
        key, parameters = (field.interval.start, round(step, 14), states.dtype), field.parameters.detach()
        if (parameters == parameters[:, :1]).all():
            parameters = parameters[:, :1]
        if self._kept is None or not self._kept.hold_for(key, step, parameters):
            start, finite = in_double(field.interval.start, states), states.detach().nan_to_num(0, 0, 0)
            scale = 1e-3 * typical(finite, torch.zeros_like(finite[:, :1]), self.system.terms)
            unheld = self.system.rates
            linear = linear_part(lambda x, p: unheld(start, x, p, field.inputs), scale, parameters).detach()
            identity = torch.eye(len(states), dtype=linear.dtype, device=linear.device)
            lu, pivots, _ = torch.linalg.lu_factor_ex(identity - linear * (self.theta * step))
            self._kept = Factors(lu, pivots, step, key, parameters)
        return self._kept


class SemiImplicit(LinearlyImplicit):
    """Backward Euler on L and forward Euler on the rest, of order one."""

    theta = 1.0

    def change(self, field: Field, states: Tensor, now: float, then: float, factors: Factors) -> Tensor:
        return factors.solve(factors.step * field(now, states))


class CrankNicolson(LinearlyImplicit):
    """The trapezoidal rule on L and Heun's method on the rest, of order two."""

    theta = 0.5

    def change(self, field: Field, states: Tensor, now: float, then: float, factors: Factors) -> Tensor:
        rates = field(now, states)
        predicted = factors.solve(factors.step * rates)
        # h/2 · L · predicted, which the corrector takes off, is predicted − h · rates.
        return factors.solve(factors.step * (1.5 * rates + 0.5 * field(then, states + predicted)) - predicted)
