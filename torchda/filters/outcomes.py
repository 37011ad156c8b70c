"""What a filter's steps return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, Self, TypeVar

from torch import Tensor

from torchda.beliefs.belief import Belief
from torchda.forecast.integrator import Path
from torchda.observations.measurement import Measurement, Noise


class HasMoments(Protocol):
    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation."""


B = TypeVar("B", bound=Belief, covariant=True)
R = TypeVar("R", bound=HasMoments, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Report:
    """Both hold tensors of shape (runs,).

    Args:
        diagnostics: Numbers that are recorded under their names, in the result and in TensorBoard.
        warnings: For each message, the runs for which it holds. The user is told once.
    """

    diagnostics: Mapping[str, Tensor] = field(default_factory=dict)
    warnings: Mapping[str, Tensor] = field(default_factory=dict)

    def including(self, *others: "Report") -> Self:
        """With what other steps of the same row reported. A diagnostic that several give is a count, and adds up."""
        reports: list[Report] = [other for other in others if other.diagnostics or other.warnings]
        if not reports:
            return self
        diagnostics, warnings = dict[str, Tensor](), dict[str, Tensor]()
        reports.append(self)
        for report in reports:
            for name, value in report.diagnostics.items():
                diagnostics[name] = diagnostics[name] + value if name in diagnostics else value
            for message, holds in report.warnings.items():
                warnings[message] = warnings[message] | holds if message in warnings else holds
        return replace(self, diagnostics=diagnostics, warnings=warnings)


@dataclass(frozen=True)
class Forecast(Report, Generic[B]):
    """The belief at the end of an interval.

    Args:
        belief: The forecast.
        path: The states' mean and spread on the way, if time has passed.
    """

    belief: B
    path: Path | None = None


@dataclass(frozen=True)
class Prediction(Report, Generic[B, R]):
    """What a forecast expects the sensors to read.

    Args:
        belief: The forecast, repaired where a sensor's function is undefined for it.
        readings: What they would read without noise.
        noise: The noise on top of that.
    """

    belief: B
    readings: R
    noise: Noise


@dataclass(frozen=True)
class Curve:
    """A loss (runs, steps) after each of these numbers of training steps."""

    steps: Sequence[int]
    losses: Tensor


@dataclass(frozen=True)
class Analysis(Report, Generic[B]):
    """The belief after a measurement.

    Args:
        belief: The analysis.
        curves: A network's losses by name, for TensorBoard.
        past: Estimates for times since the last row, in order.
        predictive: The mean, 5% and 95% quantile (runs, 3, columns) of the posterior predictive of this measurement.
    """

    belief: B
    curves: Mapping[str, Curve] = field(default_factory=dict, kw_only=True)
    past: Sequence[tuple[float, Belief]] = field(default=(), kw_only=True)
    predictive: Tensor | None = field(default=None, kw_only=True)


def where_measured(measurement: Measurement, updated: Tensor, otherwise: Tensor) -> Tensor:
    """The `updated` values (runs, count, variables), except in runs whose values are all missing or rejected."""
    return updated if measurement.complete else updated.where(measurement.used.any(-1, keepdim=True), otherwise)
