"""What the time loop needs from any way of holding uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, fields, replace
from typing import Any, Self

from torch import Tensor


@dataclass(frozen=True)
class Marginals:
    """Each variable's distribution, and how it compares with the truth if there is one: all (runs, variables)."""

    lower: Tensor  # The 5% quantile.
    upper: Tensor  # The 95% quantile.
    crps: Tensor | None = None
    rank: Tensor | None = None  # The probability of a value below the truth.


@dataclass(frozen=True)
class Belief(ABC):
    """A distribution of the model's variables for each run, with whatever else its filter carries from row to row.

    It is a frozen record. Each field that holds a tensor has a leading axis of runs, and goes into checkpoints.
    """

    @property
    @abstractmethod
    def moments(self) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation: (runs, variables)."""

    @abstractmethod
    def marginals(self, truth: Tensor | None = None) -> Marginals:
        """Each variable's 90% interval, and its scores against the truth (runs, variables) if that is given."""

    @abstractmethod
    def samples(self, limit: int) -> Tensor:
        """At most `limit` equally likely values, found without random draws: (runs, samples, variables)."""

    def samples_of(self, variables: slice, limit: int) -> Tensor:
        """The `samples` of some variables."""
        return self.samples(limit)[..., variables]

    def of_runs(self, runs: Tensor) -> Self:
        """The belief in which each run is a copy of the one that `runs` names for it."""
        return self.holding({name: tensor[runs] for name, tensor in self.tensors().items()})

    def continuing(self, earlier: "Belief") -> Self:
        """With what the `earlier` belief carried for a part of its filter, which the filter's own steps may drop."""
        return self

    def holding_last(self, count: int, forecast: Self) -> Self:
        """With its last variables, which have no spread, exactly as they are in the forecast."""
        return self

    def tensors(self) -> dict[str, Tensor]:
        """All that a checkpoint must keep, by the names that it has there."""
        held = {_stored_name(field): getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in held.items() if isinstance(value, Tensor)}

    @abstractmethod
    def bare(self) -> dict[str, Tensor]:
        """Those of the tensors that the marginals depend on. With none, the marginals are found at once."""

    def holding(self, tensors: Mapping[str, Tensor]) -> Self:
        """This belief with some or all of its `tensors()` replaced."""
        changes: dict[str, Any] = {f.name: tensors[name] for f in fields(self) if (name := _stored_name(f)) in tensors}
        return replace(self, **changes)

    def restored(self, tensors: Mapping[str, Tensor]) -> Self:
        """The belief of this kind that a checkpoint kept. An optional tensor that it lacks had not been set yet."""
        unset = {}
        for field in fields(self):
            if isinstance(getattr(self, field.name), Tensor) and _stored_name(field) not in tensors:
                if field.default is MISSING:
                    raise KeyError(_stored_name(field))
                unset[field.name] = field.default
        return replace(self.holding(tensors), **unset)

    def details(self, truth: Tensor | None) -> dict[str, Tensor]:
        """What else to record of an analysis, given samples (points, states) of a truth that is a distribution."""
        return {}

    def labels(self) -> dict[str, list[str]]:
        """The names along the axes of the details."""
        return {}

    @property
    def rank_levels(self) -> int | None:
        """How many values a rank can take, if it is discrete."""
        return None


def _stored_name(field: Field[Any]) -> str:
    return field.metadata.get("stored_as") or field.name
