"""What a law of measurement noise has to provide."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchda.devices import read_together, sent
from torchda.errors import InputError, as_numbers, require_number
from torchda.models.captured import Captured


@dataclass(frozen=True)
class Varying:
    """A law's argument that differs between members or rows."""

    source: str | Callable[[Any, Any, Any], Any]  # A name in `p`, or a function `(t, x, p)`.
    least: float = 0.0


class NoiseLaw(ABC):
    """How a measurement scatters around the value that the model predicts, (..., the sensor's components)."""

    logarithmic = False  # The law acts on the logarithms of predictions and measurements.
    gaussian = False  # Its variance and correlation say all about it, the density included.
    counts = False  # Its measurements are whole numbers, and never negative.
    censorable = False  # It has a `log_tail`.
    correlation: Tensor | None = None
    period: float | None = None  # After which its measurements wrap around.
    size: int | None = None  # The number of components, where the law fixes it.
    varying: Mapping[str, Varying] = {}  # By attribute. These are NaN until they are `given`.

    @abstractmethod
    def sample(self, predicted: Tensor, rng: Generator) -> Tensor:
        """One simulated measurement for each prediction."""

    def variance(self, predicted: Tensor) -> Tensor | None:
        """The variance around the prediction, broadcastable to it. None has its moments found by simulation."""
        return None

    def log_density(self, measured: Tensor, predicted: Tensor) -> Tensor | None:
        """The log-density of each component, or None if the law has none."""
        return None

    def log_tail(self, limit: Tensor, side: Tensor, predicted: Tensor) -> Tensor:
        """The log-probability of a measurement below the limit where `side` is negative, and above it elsewhere."""
        raise InputError(f"{type(self).__name__} noise takes no censored values.")

    def given(self, arguments: Mapping[str, Tensor]) -> Self:
        """The law with each member's own values (..., 1 or components) for its varying arguments."""
        law = copy.copy(self)
        vars(law).update(arguments)
        return law

    def _varies(self, attribute: str, value: Any, least: float = 0.0) -> bool:
        if varies := isinstance(value, str) or callable(value):
            self.varying = {**self.varying, attribute: Varying(value, least)}
        return varies

    def _levels(self, attribute: str, label: str, value: Any) -> Tensor:
        """An argument that is one number, or one for each component."""
        if self._varies(attribute, value):
            return torch.tensor(math.nan, dtype=torch.float64, device="cpu")
        levels = as_numbers(label, value)
        if levels.ndim > 1 or (levels < 0).any():
            raise InputError(
                f"{label} must be zero or positive (one number, or one for each component), not {value!r}."
            )
        self.size = len(levels) if levels.ndim else None
        return levels

    def _number(self, attribute: str, label: str, value: Any, least: float, above: bool = False) -> float | Tensor:
        if self._varies(attribute, value, least):
            return math.nan
        require_number(label, value, least, above=above)
        return value

    def __repr__(self) -> str:
        arguments = {name: value for name, value in vars(self).items() if name != "varying" and not callable(value)}
        for name, varying in self.varying.items():
            arguments[name] = getattr(varying.source, "__name__", repr(varying.source))
        shown = (value.tolist() if isinstance(value, Tensor) else value for value in arguments.values())
        return f"{type(self).__name__}({', '.join(map(str, shown))})"


def like(predicted: Tensor, argument: float | Tensor) -> Tensor:
    return sent(argument, predicted) if isinstance(argument, Tensor) else predicted.new_full((), argument)


def by_scipy(name: str, *arguments: Tensor) -> Tensor:
    """A function of `scipy.special` that torch lacks."""
    from scipy import special

    values = getattr(special, name)(*read_together([argument.double() for argument in arguments]))
    return sent(torch.as_tensor(values, device="cpu"), arguments[-1])


class Sampled(NoiseLaw):
    """Any law that you can simulate.

    Args:
        sample: `(predicted, generator) -> measured`, of the same shape. Draw from the given `torch.Generator`.
        log_density: `(measured, predicted) -> log-density` of each component. The filters that weigh by the
            likelihood need it: `particle`, `lnetf`, `rhf` and `smc`.
    """

    def __init__(
        self,
        sample: Callable[[Tensor, Generator], Tensor],
        log_density: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        if not callable(sample) or not (log_density is None or callable(log_density)):
            raise InputError("Sampled noise takes a function (predicted, generator) and, optionally, a log-density.")
        self._sample, self._log_density = sample, log_density

    def sample(self, predicted: Tensor, rng: Generator) -> Tensor:
        advice = "Draw from the generator that it is handed, as in torch.randn(predicted.shape, generator=generator)."
        captured = Captured("The function of a Sampled noise", [self._sample], advice)
        measured = captured.without_own_draws(lambda: self._sample(predicted.clone(), rng))
        if not isinstance(measured, Tensor) or measured.shape != predicted.shape:
            raise InputError("A noise function must return a tensor with the shape of the predictions it is given.")
        return measured.to(predicted)

    def log_density(self, measured: Tensor, predicted: Tensor) -> Tensor | None:
        return None if self._log_density is None else self._log_density(measured.clone(), predicted.clone())
