"""What a run tells its filter."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TypeVar, cast

import torch
from torch import Generator, Tensor

from torchda.core.handover import Handover
from torchda.models.functions import MemberFunction, noise_levels, right_hand_side
from torchda.models.model import Model
from torchda.observations.sensors import SensorSet
from torchda.solve.diffusion import Diffusion, SteppedDiffusion
from torchda.solve.integrator import Forecaster, Interval, Plan

T = TypeVar("T")


class TrainingPath:
    """What a run's summary says of its training."""

    name: str  # `fused` or `torch`
    reason: str
    compile_seconds = 0.0


class _OwnForecasts:
    fused, reason, compile_seconds = False, "the filter makes its own forecasts", 0.0


@dataclass(frozen=True)
class Context:
    """A filter reads it and draws from `rng`. What the filter finds, it returns.

    Args:
        plan: The model, the integrator, and the forecasts that the run will ask for.
        sensors: Bound to the model, side by side in one vector of columns.
        rng: The generator for all of the filter's draws.
        seed: The study's.
        ids: The runs' numbers.
        dtype: Of the beliefs.
        realisations: The most in a row, if rows hold realisations.
        interval: From the last row to the current one.
        grouped: Whether the record has several groups, for each of which the filter is started.
        handover: What the groups before this one have taught.
    """

    plan: Plan
    sensors: SensorSet
    rng: Generator
    seed: int
    ids: range
    dtype: torch.dtype
    realisations: int = 0
    interval: Interval = Interval(0.0, 0.0)
    grouped: bool = False
    handover: Handover | None = None
    _made: dict[Hashable, object] = field(default_factory=dict, repr=False)

    @property
    def model(self) -> Model:
        """The model that is estimated."""
        return self.plan.model

    @property
    def device(self) -> torch.device:
        """Where the beliefs lie."""
        return self.plan.device

    @property
    def runs(self) -> int:
        """How many runs are in the batch, along the first axis of every tensor."""
        return len(self.ids)

    def empty(self) -> Tensor:
        """Stands for the run's device and dtype."""
        return torch.empty(0, dtype=self.dtype, device=self.device)

    def for_row(self, interval: Interval, rng: Generator) -> "Context":
        """As `dataclasses.replace` would give it, in a fifth of the time."""
        context = object.__new__(Context)
        vars(context).update(vars(self), interval=interval, rng=rng)
        return context

    def once(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(self, *arguments)`, computed once for the whole run: for what follows from model and sensors alone."""
        key = make, arguments
        if key not in self._made:
            self._made[key] = make(self, *arguments)
        return cast(T, self._made[key])

    def forget_forecasters(self) -> None:
        """All that moves beliefs through time is made anew at its next use, from the functions as they are then."""
        for key, made in list(self._made.items()):
            if isinstance(made, Forecaster | Diffusion | SteppedDiffusion):
                del self._made[key]

    @property
    def forecaster(self) -> Forecaster:
        """What the filter made to move its beliefs through time."""
        return next((made for made in self._made.values() if isinstance(made, Forecaster)), _OwnForecasts())

    @property
    def training(self) -> TrainingPath | None:
        """What the filter made to train its networks, if it has any."""
        return next((made for made in self._made.values() if isinstance(made, TrainingPath)), None)


def user_functions(context: Context) -> dict[str, MemberFunction]:
    """All that the user wrote for one member, by the names that stored files give them."""
    model, sensors, given = context.model, context.sensors, (context.plan.start, context.plan.inputs)
    functions = {} if model.simulator else {"rhs": right_hand_side(model, *given)}
    functions |= {"process_noise": noise_levels(model, *given)} if model.varying_noise else {}
    functions |= {f"sensor.{name}": own for name, own in sensors.functions.items()}
    return functions | {f"noise.{name}.{part}": own for (name, part), own in sensors.arguments.functions.items()}
