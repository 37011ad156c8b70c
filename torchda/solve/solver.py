"""What moves members through time: any `Solver`, and the `Stepper` that does it in torch."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import moments
from torchda.devices import sent_indices
from torchda.errors import InputError, TorchdaError
from torchda.solve.interval import Interval
from torchda.solve.system import Field, System

STORED_VALUES, STORED_ON_GPU = 2**23, 2**25  # A long trajectory is handed over in pieces of this size.
BULK = 0.9  # The share of members whose needs count, so that a wild few do not set the pace for all.
UNFAITHFUL = "the traced right-hand side differs from the function itself"


class NoKernel(Exception):
    """Says why a forecast takes the plain path."""


class StepSettings(Protocol):
    """What a solver reads of an `Integrator`."""

    @property
    def name(self) -> str: ...

    @property
    def step(self) -> float | None: ...

    @property
    def rtol(self) -> float: ...

    @property
    def atol(self) -> float | None: ...

    @property
    def max_steps(self) -> int: ...

    @property
    def max_step(self) -> float | None: ...

    def allowed_steps(self, times: np.ndarray) -> int: ...


class Solver(ABC):
    """A stepper in torch, or its compiled twin."""

    compile_seconds = 0.0
    shares_steps = True  # If it is adaptive: whether a member's result depends on the others in its batch.
    _accepted = 0

    def accepted_steps(self) -> int:
        """How many adaptive steps the bulk of the members took in the last solve."""
        return bulk_of(self.member_steps())

    def member_steps(self) -> np.ndarray:
        """Each member's count of them, or one count for all."""
        return np.array([self._accepted])

    @abstractmethod
    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        """From states and parameters (rows, batch), the states (steps, rows, batch) at `times[1:]`, some at a time."""

    def last(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        """As `pieces`, but only the states (rows, batch) at the end."""
        return deque(self.pieces(states, parameters, times, interval), maxlen=1)[0][-1]

    def after_steps(
        self, states: Tensor, parameters: Tensor, times: np.ndarray, steps: np.ndarray, interval: Interval
    ) -> Tensor:
        """As `pieces`, but only the states at `times[steps]`, whose order must not fall."""
        found, first = [], 0
        for piece in chain([states[None]], self.pieces(states, parameters, times, interval)):
            if len(wanted := steps[(steps >= first) & (steps < first + len(piece))] - first):
                found.append(piece.index_select(0, sent_indices(wanted, piece)))
            first += len(piece)
        return torch.cat(found)

    def ensemble(
        self, values: Tensor, state_size: int, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Moves (runs, members, variables) along `times`; also gives the states' mean and spread after each step."""
        runs, members, _ = values.shape
        states, parameters = values.flatten(0, 1).T.contiguous().tensor_split([state_size])
        statistics = []
        for solved in self.pieces(states, parameters, times, interval):
            path = solved.detach().reshape(-1, runs, members).permute(1, 2, 0)
            if weights is not None:
                path = torch.where(weights.unsqueeze(-1) > 0, path, 0.0)
            statistics.append(torch.stack(moments(path, weights)).unflatten(-1, (len(solved), -1)))
        mean, std = torch.cat(statistics, 2)
        return torch.cat([solved[-1], parameters]).T.reshape(values.shape).contiguous(), mean, std


def bulk_of(counts: np.ndarray) -> int:
    return int(np.quantile(counts, BULK, method="higher"))


def grids(times: np.ndarray, states: Tensor) -> Iterator[np.ndarray]:
    """The times of each piece, of which the first is the last of the piece before."""
    stride = max(1, (STORED_VALUES if states.is_cpu else STORED_ON_GPU) // states.numel())
    return (times[first : first + stride + 1] for first in range(0, len(times) - 1, stride))


def most_attempts(integrator: StepSettings, system: System, times: np.ndarray) -> int:
    """Of a member that takes its own steps. Each time and each breakpoint may cost it one more."""
    return integrator.allowed_steps(times) + len(times) + len(system.breakpoints(times))


def out_of_steps(integrator: StepSettings, times: np.ndarray, stiff_solver: bool) -> TorchdaError:
    cause = (
        "The model may oscillate fast or jump often."
        if stiff_solver
        else "The model may be stiff, which integrator=auto is made for."
    )
    return TorchdaError(
        f"The {integrator.name} integrator needed over {integrator.max_steps} steps from time {times[0]:g} to "
        f"{times[-1]:g}. Check that `start` is the time at which the prior holds, and that the model's rates are in "
        f"the time unit of the measurements. {cause} If it does need that many steps, raise integrator.max_steps."
    )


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

    def __init__(self, system: System, integrator: StepSettings) -> None:
        self.system, self.integrator = system, integrator

    @abstractmethod
    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterable[Tensor]:
        """From the states (rows, batch) at `times[0]`, yields those at each later time, or returns them stacked.

        What happens in between is the stepper's own affair. A column that fails comes out as NaN, and must not spoil
        the others. `states` must not be written into.
        """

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
