"""The extended Kalman filter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.filters.context import Context
from torchda.filters.gaussian.base import GaussianFilter
from torchda.filters.jumps import unknown_in_a_jump
from torchda.forecast.flows import Flow, SampledFlow
from torchda.forecast.series.lifting import linearised
from torchda.forecast.taylor import TaylorFlow
from torchda.polynomials.taylor import taylor_algebra

STEP = 0.05  # In standard deviations. A simulator's output is often too coarse for the usual tiny step.
JUMP_STEP = 1.0  # A fixed step of the solver, or a map, may not notice a jump that moves by less.


@dataclass(frozen=True)
class Differences:
    """Central differences along each row of the covariance's root."""

    step: float

    def values(self, coefficients: Tensor) -> Tensor:
        mean, steps = coefficients[:, :1], self.step * coefficients[:, 1:]
        return torch.cat([mean, mean + steps, mean - steps], 1)

    def fit(self, values: Tensor) -> Tensor:
        ahead, behind = values[:, 1:].chunk(2, 1)
        return torch.cat([values[:, :1], (ahead - behind) / (2 * self.step)], 1)


@dataclass(frozen=True, kw_only=True)
class EKF(GaussianFilter):
    """Linearises at the mean, by first-order Taylor arithmetic or else by torch's automatic differentiation.

    A function without derivatives, a simulator, and a jump that depends on an unknown are linearised by differences.
    """

    def make_flow(self, context: Context) -> Flow:
        if context.model.simulator is not None or unknown_in_a_jump(context):
            differences = Differences(JUMP_STEP if context.model.simulator is None else STEP)
            return SampledFlow(context.plan, differences, context.runs * (2 * context.model.size + 1))
        algebra = taylor_algebra(context.model.size, 1)
        return TaylorFlow(context.plan, context.sensors, algebra, algebra, linearised, context.runs)
