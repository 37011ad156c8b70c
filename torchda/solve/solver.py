"""The one question that everything which moves members through time answers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import moments
from torchda.errors import TorchdaError
from torchda.solve.interval import Interval

if TYPE_CHECKING:
    from torchda.solve.integrator import Integrator

STORED_VALUES = 2**23  # A long trajectory is handed over in pieces of this size.
BULK = 0.9  # The share of members whose needs count, so that a wild few do not set the pace for all.
TRACED = "the right-hand side can be traced"
UNFAITHFUL = "the traced right-hand side differs from the function itself"


class NoKernel(Exception):
    """Says why a forecast takes the plain path."""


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
    stride = max(1, STORED_VALUES // states.numel())
    return (times[first : first + stride + 1] for first in range(0, len(times) - 1, stride))


def out_of_steps(integrator: "Integrator", times: np.ndarray, stiff_solver: bool) -> TorchdaError:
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
