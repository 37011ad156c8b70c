"""Runs a `Simulator` on a batch of members, and keeps count of its runs and its errors."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.errors import InputError
from torchda.models.model import Model
from torchda.models.named import split
from torchda.simulators import Call, Failure, Runner

KEPT_ERRORS = 20
SEEDS = 2**31  # What every language's generator takes.


class SimulatorError(TypedDict):
    start: float
    end: float
    parameters: dict[str, Any]  # The estimated ones.
    cause: str
    output: str


class Simulation:
    """Its workers start with the first call, and stay until `close`."""

    def __init__(self, model: Model, inputs: Sequence[str]) -> None:
        assert model.simulator is not None
        self.model, self.inputs, self.random = model, inputs, model.simulator.random
        self.runs, self.failures, self.errors = 0, 0, list[SimulatorError]()
        self.seeds_from: Generator | Sequence[Generator] = ()  # One for all members, or one for each run's.
        self._runner = Runner(model.simulator)

    def __call__(self, span: Tensor, states: Tensor, parameters: Tensor, inputs: Tensor) -> Tensor:
        """From the states (rows, batch) at `span[0]`, those at `span[1]`. A member that fails comes out as NaN."""
        if states.requires_grad or parameters.requires_grad:
            raise InputError("No gradient flows through a Simulator. Use torch.no_grad(), or write the model in torch.")
        model, (start, end) = self.model, span.tolist()
        known = {name: _plain(value.detach().numpy()) for name, value in model.constants.items()}
        known |= zip(self.inputs, inputs.tolist(), strict=True)
        members, seeds = torch.cat([states, parameters]).T.cpu().double().numpy(), self._seeds(states.shape[1])
        sound, calls = np.flatnonzero(np.isfinite(members).all(1)).tolist(), []
        for index in sound:
            own = {name: _plain(value) for name, value in split([*model.variables.values()], members[index]).items()}
            own_states = {state.name: own.pop(state.name) for state in model.states}
            calls.append(Call(start, end, own_states, known | own, seeds[index]))
        moved = np.full((len(members), len(states)), np.nan)
        for index, call, result in zip(sound, calls, self._runner.run(calls), strict=True):
            self.runs += 1
            if isinstance(result, Failure):
                self._keep(call, result)
            else:
                moved[index] = result
        if calls and self.failures == self.runs:
            first = self.errors[0]
            message = f"The simulator failed for every member from time {start:g} to {end:g}: {first['cause']}"
            raise InputError(f"{message}\n{first['output']}".strip())
        return torch.from_numpy(moved.T).to(states)

    def close(self) -> None:
        self._runner.close()

    def state(self) -> dict[str, Any]:
        return {"runs": self.runs, "failures": self.failures, "errors": self.errors}

    def restore(self, state: dict[str, Any]) -> None:
        self.runs, self.failures, self.errors = state["runs"], state["failures"], state["errors"]

    def _seeds(self, count: int) -> Sequence[int | None]:
        if not self.random:
            return [None] * count
        rngs = [self.seeds_from] if isinstance(self.seeds_from, Generator) else self.seeds_from
        draws = (torch.randint(SEEDS, (count // len(rngs),), generator=rng, device=rng.device) for rng in rngs)
        return [seed for drawn in draws for seed in drawn.tolist()]

    def _keep(self, call: Call, failure: Failure) -> None:
        self.failures += 1
        if len(self.errors) < KEPT_ERRORS:
            parameters = {own.name: np.asarray(call.parameters[own.name]).tolist() for own in self.model.parameters}
            self.errors.append(
                SimulatorError(
                    start=call.start, end=call.end, parameters=parameters, cause=failure.cause, output=failure.output
                )
            )


def _plain(value: np.ndarray) -> float | np.ndarray:
    return value if value.ndim else float(value)
