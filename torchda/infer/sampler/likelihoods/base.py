"""What the sampler asks of a likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchda.core.context import Context
from torchda.infer.sampler.record import Record
from torchda.models.layout import Computed, Variable
from torchda.models.model import Model
from torchda.models.moving import moving_variables
from torchda.observations.measurement import Measurement, Noise
from torchda.solve.propagator import Propagator

VALUES_AT_ONCE = 2**22


class Likelihood(ABC):
    """Members are (count, variables) at a record's start, on the run's device.

    `batch` is the number of columns in a typical forecast, which decides which kernel pays.
    """

    random = False  # Whether the same member gets another value each time.

    def __init__(self, context: Context, batch: int) -> None:
        self.context, self.model, self.batch = context, context.model, batch
        self._propagators: dict[float, Propagator] = {}

    @property
    def left_out(self) -> list[Variable]:
        """The variables whose start it estimates itself."""
        return []

    @property
    def mostly_in_kernels(self) -> bool:
        """Whether the calls so far have left torch only small operations."""
        return False

    @abstractmethod
    def __call__(self, members: Tensor, record: Record, rows: int, rng: Generator) -> Tensor:
        """The log-density (count, rows) of each of the first rows, given those before.

        It is NaN where the member failed, and −∞ where it only makes the measurement impossible.
        """

    @abstractmethod
    def courses(self, members: Tensor, record: Record, rng: Generator) -> Tensor:
        """For each member, a draw (count, rows, variables) of the course at the rows, given all of them."""

    def failing(self, members: Tensor, record: Record, rng: Generator) -> float:
        """The largest share of their inner filters' members that fails at one row."""
        return 0.0

    def propagator(self, record: Record) -> Propagator:
        """Counters' periods count from a group's start, so each start has its own."""
        start = record.start if self.model.counters else self.context.plan.start
        if start not in self._propagators:
            self._propagators[start] = Propagator(replace(self.context.plan, start=start), self.batch)
        return self._propagators[start]

    @property
    def compile_seconds(self) -> float:
        return sum(propagator.compile_seconds for propagator in self._propagators.values())


def uncertain_starts(model: Model) -> list[Variable]:
    """The moving variables whose start an inner filter may estimate: those from which no other start is computed."""
    read = set[str]().union(*(state.prior.reads for state in model.states if isinstance(state.prior, Computed)))
    return [own for own in moving_variables(model) if isinstance(own.prior, Distribution) and own.name not in read]


def in_parts(members: Tensor, values_each: int) -> Iterator[Tensor]:
    """As many members at a time as keep the work's tensors small."""
    yield from members.split(max(1, VALUES_AT_ONCE // values_each))


def fixed_noise(measurement: Measurement) -> Noise:
    """All that `Measurement.log_likelihood` takes from a `Noise` and that is the same for every member."""
    variance = torch.zeros_like(measurement.values)
    for place, law in measurement.sensors.laws:
        if law.gaussian and not law.varying and (own := law.variance(measurement.values[..., place])) is not None:
            variance[..., place] = own
    return Noise(0.0, variance if measurement.std is None else variance + measurement.std.square(), ())


def log_density(measurement: Measurement, noise: Noise, values: Tensor) -> Tensor:
    """Of the measurement under members (runs, members, variables): (runs, members), and NaN for one that failed."""
    predicted, arguments = measurement.predict(values), measurement.noise_arguments(values)
    density = measurement.log_likelihood(predicted, replace(noise, arguments=arguments))
    taint = 0 * (values.sum(-1) + predicted.sum(-1))  # 0 · ∞ is NaN.
    return density.nan_to_num(math.nan, -math.inf, -math.inf) + taint
