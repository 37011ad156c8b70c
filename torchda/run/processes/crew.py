"""The leader's hold on the other processes, and what they do meanwhile."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch

from torchda.core.context import Context
from torchda.devices import repeatable
from torchda.errors import TorchdaError, described
from torchda.models.model import Model
from torchda.run.processes.lifeline import Lifeline
from torchda.run.processes.orders import receive, send
from torchda.run.processes.shard import Shard
from torchda.run.processes.team import Team

P = ParamSpec("P")
T = TypeVar("T")


class Crew:
    """`in_step` is false while an order is carried out. After a failure there, no other order can follow."""

    def __init__(self, team: Team, lifeline: Lifeline) -> None:
        self.team, self.lifeline, self.shard, self.in_step = team, lifeline, Shard(team), True
        self._failure = ""

    def brief(self, device: str, make_model: Callable[[], Model]) -> None:
        """Each process takes its device, and the others make their own model while the leader goes on."""
        self.call(_take_device, device)
        self._send(_make_model, make_model)

    def open(self, context: Context) -> None:
        """Gives each process a context like the leader's."""
        self.shard.model = context.model
        self._send(Shard.follow, context.plan, context.sensors.sensors, context.seed, context.ids, context.dtype)
        self.shard.context = context

    def call(self, step: Callable[Concatenate[Shard, P], T], *arguments: P.args, **named: P.kwargs) -> T:
        """Has every process do a step on its shard, and gives the leader's result."""
        self._send(step, *arguments, **named)
        with self._carrying_out():
            return step(self.shard, *arguments, **named)

    def serve(self) -> None:
        """What every process but the leader does, until it is dismissed."""
        while (order := receive(self.team, self.shard.known)) is not None:
            step, arguments, named = order
            with torch.inference_mode(step is not _make_model), repeatable(self.team.device):
                step(self.shard, *arguments, **named)

    def dismiss(self) -> None:
        send(self.team, None, {})

    def _send(self, step: Callable[..., Any], *arguments: object, **named: object) -> None:
        with self._carrying_out():
            send(self.team, (step, arguments, named), self.shard.known)

    @contextmanager
    def _carrying_out(self) -> Iterator[None]:
        if not self.in_step:  # As when a study that lacks memory tries again with fewer runs at once.
            raise TorchdaError(
                "The processes cannot go on after a failed step. If it lacked memory, lower runs_at_once or "
                f"filter.members, or add processes. Its error was: {self._failure}"
            )
        self.in_step = False
        try:
            yield
        except Exception as error:
            self._failure = described(error)
            raise
        self.in_step = True


def _take_device(shard: Shard, kind: str) -> None:
    shard.team.take_device(kind)


def _make_model(shard: Shard, make_model: Callable[[], Model]) -> None:
    shard.model = make_model()
