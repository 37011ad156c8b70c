"""Laws of counts."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Gamma

from torchda.errors import InputError
from torchda.models.sampling import OwnGenerator
from torchda.noise.base import NoiseLaw, by_scipy, like

LARGEST_RATE = 1e15  # torch's Poisson sampler overflows soon after.


class Counts(NoiseLaw):
    counts = censorable = True

    @abstractmethod
    def tails(self, count: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """The probabilities of at most this count, and of more."""

    def log_tail(self, limit: Tensor, side: Tensor, predicted: Tensor) -> Tensor:
        """The limit lies between two counts."""
        below, above = self.tails(limit.floor().clamp_min(0), predicted)
        return torch.where(side < 0, below, above.where(limit > 0, 1.0)).log()


def _positive(values: Tensor) -> Tensor:
    return values.clamp_min(torch.finfo(values.dtype).tiny)


class Poisson(Counts):
    """A count whose expected value is the prediction."""

    def sample(self, predicted: Tensor, rng: Generator) -> Tensor:
        return torch.poisson(predicted.nan_to_num().clamp(0, LARGEST_RATE), generator=rng)

    def variance(self, predicted: Tensor) -> Tensor:
        return predicted.clamp_min(0)

    def log_density(self, measured: Tensor, predicted: Tensor) -> Tensor:
        rate = _positive(predicted)
        return measured * rate.log() - rate - torch.lgamma(measured + 1)

    def tails(self, count: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
        rate = _positive(predicted)
        return torch.special.gammaincc(count + 1, rate), torch.special.gammainc(count + 1, rate)


class NegativeBinomial(Counts):
    """A count whose expected value μ is the prediction, and whose variance is μ + μ² / dispersion.

    Args:
        dispersion: Above zero. The larger it is, the nearer the law is to Poisson's.
    """

    def __init__(self, dispersion: Any) -> None:
        self.dispersion = self._number("dispersion", "The dispersion of counts", dispersion, 0, above=True)

    def sample(self, predicted: Tensor, rng: Generator) -> Tensor:
        shape = like(predicted, self.dispersion).expand_as(predicted).contiguous()
        law = Gamma(shape, shape, validate_args=False)
        with OwnGenerator(lambda device: rng):
            factor = law.sample()
        return Poisson().sample(predicted * factor, rng)

    def variance(self, predicted: Tensor) -> Tensor:
        mean = predicted.clamp_min(0)
        return mean + mean.square() / self.dispersion

    def log_density(self, measured: Tensor, predicted: Tensor) -> Tensor:
        # In double precision, because the log-gammas of a large dispersion all but cancel.
        count, mean, shape = measured.double(), _positive(predicted).double(), like(predicted, self.dispersion).double()
        ways = torch.lgamma(count + shape) - torch.lgamma(shape) - torch.lgamma(count + 1)
        return (ways + count * (mean.log() - (mean + shape).log()) - shape * torch.log1p(mean / shape)).to(predicted)

    def tails(self, count: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
        mean, shape = _positive(predicted), like(predicted, self.dispersion)
        below = by_scipy("betainc", shape, count + 1, shape / (shape + mean))
        return below, by_scipy("betainc", count + 1, shape, mean / (shape + mean))


class Binomial(Counts):
    """A number of successes. The sensor measures the probability of each.

    The filters get the expected count as their prediction, which is `trials` times that.

    Args:
        trials: A whole number, or one for each component.
    """

    def __init__(self, trials: Any) -> None:
        self.trials = self._levels("trials", "The number of trials", trials)
        if not self.varying and (self.trials % 1).any():
            raise InputError(f"The number of trials must be whole, not {trials!r}.")

    def _chances(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        trials = like(predicted, self.trials).expand_as(predicted)
        return trials, (predicted / trials).nan_to_num().clamp(0, 1)

    def sample(self, predicted: Tensor, rng: Generator) -> Tensor:
        trials, chance = self._chances(predicted)
        return torch.binomial(trials.round(), chance, generator=rng)

    def variance(self, predicted: Tensor) -> Tensor:
        trials, chance = self._chances(predicted)
        return trials * chance * (1 - chance)

    def log_density(self, measured: Tensor, predicted: Tensor) -> Tensor:
        trials, chance = (part.double() for part in self._chances(predicted))
        count, failures = measured.double(), trials - measured
        ways = torch.lgamma(trials + 1) - torch.lgamma(count + 1) - torch.lgamma(failures + 1)
        density = ways + count * _positive(chance).log() + failures * _positive(1 - chance).log()
        return density.where(failures >= 0, -torch.inf).to(predicted)

    def tails(self, count: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
        trials, chance = self._chances(predicted)
        more_possible = count < trials
        below = by_scipy("betainc", trials - count, count + 1, 1 - chance).where(more_possible, 1.0)
        return below, by_scipy("betainc", count + 1, trials - count, chance).where(more_possible, 0.0)
