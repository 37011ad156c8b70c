"""What a filter is: how to start, forecast and update a belief."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import torch
from torch import Generator, Tensor

from torchda.beliefs.belief import Belief
from torchda.errors import InputError
from torchda.forecast.integrator import Forecaster, Interval, Path, Plan
from torchda.models.model import Model
from torchda.observations.measurement import Measurement, Noise
from torchda.observations.sensors import SensorSet

B = TypeVar("B", bound=Belief)


@dataclass
class Context:
    """What the time loop lends a filter, and where the filter leaves its remarks on the current row."""

    plan: Plan
    sensors: SensorSet
    rng: Generator
    seed: int
    ids: range  # The runs' numbers.
    dtype: torch.dtype
    realisations: int = 0  # The most in a row, if rows hold realisations.
    propagate: Any = None  # The filter's own `forecaster`.
    interval: Interval = Interval(0.0, 0.0)  # From the last row to the current one.
    notes: dict[str, Tensor] = field(default_factory=dict)  # (runs,) each; recorded under their names.
    curves: dict[str, tuple[list[int], Tensor]] = field(default_factory=dict)  # Training steps, and (runs, steps).
    concerns: dict[str, Tensor] = field(default_factory=dict)  # A warning, and (runs,) for which runs it holds.
    past: list[tuple[float, Belief]] = field(default_factory=list)  # Estimates of times since the last row, in order.
    cache: dict[str, Any] = field(default_factory=dict)  # What follows from model and sensors alone.

    @property
    def model(self) -> Model:
        return self.plan.model

    @property
    def device(self) -> torch.device:
        return self.plan.device

    @property
    def runs(self) -> int:
        return len(self.ids)

    def empty(self) -> Tensor:
        """Stands for the run's device and dtype."""
        return torch.empty(0, dtype=self.dtype, device=self.device)


@dataclass(frozen=True)
class Prediction:
    """What a belief expects the sensors to read before noise, over their columns, and the noise on top of it."""

    belief: Any
    noise: Noise


class Filter(ABC, Generic[B]):
    """Filters are frozen dataclasses of settings. Whatever changes during a run lives in the belief."""

    def for_data(self, realisations: bool) -> "Filter[Any]":
        """The filter to run on measurements of one trajectory, or of many realisations."""
        if realisations:
            raise InputError(
                f"{type(self).__name__} follows one trajectory, and these are many realisations. Use gpc_particle."
            )
        return self

    def prepare(self) -> None:
        """Imports what only this filter needs, before the run's clock starts."""

    def check(self, context: Context) -> None:
        """Refuses a problem that this filter cannot solve, before any work is done."""

    @abstractmethod
    def forecaster(self, context: Context) -> Forecaster:
        """What moves this filter's beliefs through time. It is made once, and lent back as `context.propagate`."""

    @abstractmethod
    def start(self, context: Context) -> B: ...

    @abstractmethod
    def forecast(self, belief: B, interval: Interval, context: Context) -> tuple[B, Path | None]:
        """Called once for each row, also when the interval is empty."""

    @abstractmethod
    def predict(self, belief: B, measurement: Measurement, context: Context) -> tuple[B, Prediction]:
        """Also returns the belief, which may have to be repaired where a sensor's function is undefined."""

    @abstractmethod
    def update(self, belief: B, prediction: Prediction, measurement: Measurement, context: Context) -> B: ...

    @property
    def smoothing_lag(self) -> int:
        """How many earlier rows a smoother still revises."""
        return 0

    def smoothed(self, belief: B, back: int, context: Context) -> Belief:
        """The current estimate for the row that lies `back` rows before the latest."""
        raise NotImplementedError

    @property
    def smooths_record(self) -> bool:
        """Whether each row leaves a `link`, over which a `backward` pass goes at the end."""
        return False

    def link(self, belief: B) -> Tensor:
        raise NotImplementedError

    def backward(self, links: Tensor, belief: B) -> Iterator[Belief]:
        """From the links (runs, rows, ...) and the last analysis, each row's smoothed estimate, the last one first."""
        raise NotImplementedError

    @property
    def rehearsals(self) -> int:
        """How many unrecorded passes over the whole record come before the recorded one."""
        return 0

    def restart(self, belief: B, context: Context) -> B:
        """After a rehearsal, the belief at the start from which the next pass sets out."""
        raise NotImplementedError
