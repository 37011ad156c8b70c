"""Evaluates a right-hand side for members that each stand at a time of their own."""

from contextlib import suppress

import torch
from torch import Tensor

from torchda.solve.system import Field, System


class OwnTimes:
    """Gives float64 rates of states (rows, copies, members), where a member's copies share its time and parameters."""

    def __init__(self, system: System, field: Field) -> None:
        self.system, self.field, self.parameters = system, field, field.parameters.double()
        self.timeless = system.rhs is not None and not system.rhs.reads_time and not any(field.interval.slopes)
        self.widths: Tensor | None = None  # (rows, all members), once jumps are spread over ramps.
        self._vectorises = True

    def __call__(self, members: Tensor, times: Tensor, states: Tensor) -> Tensor:
        parameters = self.parameters[:, members].unsqueeze(1).expand(-1, states.shape[1], -1)
        if self.widths is not None and self.system.ramps is not None:
            shared = times.new_tensor(self.field.interval.shared)
            return self.system.ramps(times, states, self.widths[:, members], parameters, shared)
        if self.timeless:
            return self._at(times[0], states.flatten(1), parameters.flatten(1)).unflatten(1, states.shape[1:])
        if self._vectorises:
            with suppress(RuntimeError, TypeError):
                return torch.vmap(self._at, in_dims=(0, 2, 2), out_dims=2)(times, states, parameters)
            self._vectorises = False  # It wants the time as a number, as `if t < 1` does.
        distinct, which = times.unique(return_inverse=True)
        rates = torch.empty_like(states)
        for index, time in enumerate(distinct):
            own = which == index
            found = self._at(time, states[..., own].flatten(1), parameters[..., own].flatten(1))
            rates[..., own] = found.unflatten(1, (states.shape[1], -1))
        return rates

    def widen(self, members: Tensor, widths: Tensor) -> None:
        """From here on, these members' jumps are spread over at least these widths (rows, members)."""
        if self.widths is None:
            self.widths = widths.new_zeros((len(widths), self.parameters.shape[1]))
        self.widths[:, members] = torch.maximum(self.widths[:, members], widths)

    def _at(self, time: Tensor, states: Tensor, parameters: Tensor) -> Tensor:
        return self.field.rates(time, states, parameters, self.field.inputs_at(time))
