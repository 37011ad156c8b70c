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
NOT_FINITE = Failure("it returned a value that is not finite", "")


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
        self.batched = model.simulator.batched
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
        members = torch.cat([states, parameters]).T.cpu().double().numpy()
        sound, moved = np.isfinite(members).all(1), np.full((len(members), len(states)), np.nan)
        parts = [(own[sound[own]], seed) for own, seed in self._parts(len(members)) if sound[own].any()]
        calls = [self._call(start, end, members[own], known, seed) for own, seed in parts]
        for (own, _), result in zip(parts, self._runner.run(calls), strict=True):
            self.runs += len(own)
            if not isinstance(result, Failure):
                ends = [len(own) * state.place.stop for state in model.states[:-1]]
                moved[own] = np.hstack([values.reshape(len(own), -1) for values in np.split(result, ends)])
                if (masked := model.masked) is not None:
                    moved[np.ix_(own, masked[: len(states)].numpy())] = 0.0
            for index in own[~np.isfinite(moved[own]).all(1)]:
                self._keep(start, end, members[index], result if isinstance(result, Failure) else NOT_FINITE)
                moved[index] = np.nan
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

    def _parts(self, count: int) -> list[tuple[np.ndarray, int | None]]:
        """The members of each call, and its seed. A batch is divided only among runs with generators of their own."""
        rngs = [self.seeds_from] if isinstance(self.seeds_from, Generator) else self.seeds_from
        calls = count if not self.batched else len(rngs) if self.random else 1
        seeds: list[Any] = [None] * calls
        if self.random:
            draws = (torch.randint(SEEDS, (calls // len(rngs),), generator=rng, device=rng.device) for rng in rngs)
            seeds = [seed for drawn in draws for seed in drawn.tolist()]
        return list(zip(np.arange(count).reshape(calls, -1), seeds, strict=True))

    def _call(self, start: float, end: float, members: np.ndarray, known: dict[str, Any], seed: int | None) -> Call:
        """For members (count, variables), of which only a batched simulator gets more than one."""
        values = split([*self.model.variables.values()], members.T if self.batched else members[0])
        own = {name: np.moveaxis(each, -1, 0).copy() if self.batched else _plain(each) for name, each in values.items()}
        for name, samples in self.model.masking.items():
            own[name] = samples.shown(torch.from_numpy(np.asarray(own[name]))).numpy()
        states = {state.name: own.pop(state.name) for state in self.model.states}
        return Call(start, end, states, known | own, seed)

    def _keep(self, start: float, end: float, member: np.ndarray, failure: Failure) -> None:
        self.failures += 1
        if len(self.errors) < KEPT_ERRORS:
            values = split(self.model.parameters, member[self.model.state_size :])
            parameters = {name: own.tolist() for name, own in values.items()}
            self.errors.append(
                SimulatorError(start=start, end=end, parameters=parameters, cause=failure.cause, output=failure.output)
            )


def _plain(value: np.ndarray) -> float | np.ndarray:
    return value if value.ndim else float(value)
