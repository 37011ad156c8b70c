"""What a way of stepping has to provide."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.solve.interval import Interval
from torchda.solve.solver import NoKernel, Solver, grids
from torchda.solve.system import Field, System

if TYPE_CHECKING:
    from torchda.solve.integrator import Integrator, Plan


class Stepper(Solver):
    """Moves a batch through time, in torch. A subclass writes `advance`, and then serves every filter.

    Args:
        system: The equations.
        integrator: The settings, such as `rtol`.
    """

    adaptive: ClassVar[bool] = False  # Whether it chooses its own steps. If not, it needs `integrator.step`.
    takes_stiff: ClassVar[bool] = False  # Whether its adaptive steps may be far longer than the fastest decay.
    finds_stops: ClassVar[bool] = False  # Whether it keeps to breakpoints itself. If not, they are put into `times`.
    discrete: ClassVar[bool] = False  # Whether the steps are the model's own, so that none can be shortened.
    takes_covariance: ClassVar[bool] = True  # Whether it suits the equation of the process noise's covariance.

    def __init__(self, system: System, integrator: "Integrator") -> None:
        self.system, self.integrator = system, integrator

    @abstractmethod
    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterable[Tensor]:
        """From the states (rows, batch) at `times[0]`, yields those at each later time, or returns them stacked.

        What happens in between is the stepper's own affair. A column that fails comes out as NaN, and must not spoil
        the others. `states` must not be written into.
        """

    def kernel(self, plan: "Plan", batch: int) -> tuple[Solver, str]:
        """The compiled twin that suits the plan's forecasts of so many columns, and why. Or raises `NoKernel`."""
        raise NoKernel(f"{self.integrator.name} has no kernel")

    def gpu_kernel(self, device: torch.device) -> Solver:
        """The twin in Triton. Or raises `NoKernel`."""
        raise NoKernel(f"{self.integrator.name} has no kernel on {device}")

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        field = self.system.field(parameters, interval)
        for grid in grids(times, states):
            solved = self.within_bounds(field, states, grid)
            states = solved[-1]
            yield solved

    def within_bounds(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        """As `advance`, and stacked. A fixed step may end well beyond a bound, and the next must start on it."""
        holding, parts = self.system.holding, []
        if holding is None or self.discrete:
            return self._stacked(self.advance(field, states, times), (len(times) - 1, *states.shape))
        for grid in [times] if self.adaptive else map(np.array, pairwise(times)):
            solved = self._stacked(self.advance(field, states, grid), (len(grid) - 1, *states.shape))
            parts.append(holding.clip(solved, axis=1))
            states = parts[-1][-1]
        return torch.cat(parts)

    def _stacked(self, steps: Iterable[Tensor], shape: tuple[int, ...]) -> Tensor:
        if not isinstance(steps, Tensor):
            listed = list(steps) if isinstance(steps, Iterable) else []
            steps = torch.stack(listed) if listed else torch.empty(0, device="cpu")
        if steps.shape != shape:
            raise InputError(
                f"{type(self).__name__}.advance gave the shape {tuple(steps.shape)} in all, not {shape}. It must yield "
                "the states once for each time after the first."
            )
        return steps
