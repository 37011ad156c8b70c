"""What the time loop needs from any way of holding uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from torch import Tensor


@dataclass(frozen=True)
class Marginals:
    """Each variable's distribution, and how it compares with the truth if there is one: all (runs, variables)."""

    lower: Tensor  # The 5% quantile.
    upper: Tensor  # The 95% quantile.
    crps: Tensor | None = None
    rank: Tensor | None = None  # The probability of a value below the truth.


class Belief(ABC):
    """A distribution of the model's variables for each run. Beliefs are never changed in place."""

    @property
    @abstractmethod
    def moments(self) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation: (runs, variables)."""

    @abstractmethod
    def marginals(self, truth: Tensor | None = None) -> Marginals: ...

    @abstractmethod
    def samples(self, limit: int) -> Tensor:
        """At most `limit` equally likely values, found without random draws: (runs, samples, variables)."""

    @abstractmethod
    def tensors(self) -> dict[str, Tensor]:
        """All that the belief holds. Every tensor has a leading runs axis."""

    def bare(self) -> dict[str, Tensor]:
        """Those of the tensors that the marginals depend on."""
        return self.tensors()

    @abstractmethod
    def holding(self, tensors: Mapping[str, Tensor]) -> Self:
        """The belief of this kind whose `tensors()` or `bare()` these are."""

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
