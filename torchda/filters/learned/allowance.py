"""What the learned filter allows for when its innovations are larger than in training: more noise, or a wrong model.

Noise is new in each row, and an error of the forecast lasts. So the product of two successive innovations tells the
causes apart (Mehra, 1970). Inflation alone would take noise for an error of the model, and follow it ever more closely.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.algebra import spread_of
from torchda.filters.inflation import LARGEST_SQUARE
from torchda.observations.sensors import SensorSet

NOISE_RATE = 0.15  # The part of the way to what one row suggests, if that row has many values.
DOUBT = 4.0  # In values. A sensor with so many goes half as far.
SPREAD_RATE, MOST_SPREAD = 0.05, 3.0  # It is slower, because its effect adds up from row to row.
SLIGHT_NOISE, SLIGHT_SPREAD = 0.2, 0.03  # Less than both is given up, once the innovations are as in training.


class Allowance(NamedTuple):
    extra_noise: Tensor  # (runs, sensors): the logarithm of a factor on each one's noise variance
    extra_spread: Tensor  # (runs, 1): that of a factor on the forecast's variance
    last_innovation: Tensor  # (runs, columns), standardised with both; NaN where it is of no use

    @classmethod
    def none(cls, runs: int, sensors: SensorSet, like: Tensor) -> "Allowance":
        unknown = like.new_full((runs, len(sensors.columns)), math.nan)
        return cls(like.new_zeros(runs, len(sensors.places)), like.new_zeros(runs, 1), unknown)

    @property
    def matters(self) -> Tensor:
        """(runs,)"""
        return (self.extra_noise > SLIGHT_NOISE).any(1) | (self.extra_spread[:, 0] > SLIGHT_SPREAD)

    def precision_factors(self, sensors: SensorSet) -> Tensor:
        """(runs, columns). A wider forecast has the gain of a more precise measurement."""
        return self.extra_spread.exp() / self._noise_factors(sensors)

    def _noise_factors(self, sensors: SensorSet) -> Tensor:
        """(runs, columns), on the noise variances."""
        by_sensor = zip(self.extra_noise.exp().split(1, 1), sensors.places.values(), strict=True)
        return torch.cat([factor.expand(-1, place.stop - place.start) for factor, place in by_sensor], 1)

    @torch.no_grad()
    def revised(
        self, innovation: Tensor, variance: Tensor, noise_variance: Tensor, sensors: SensorSet, needed: Tensor
    ) -> "Allowance":
        """After one more row. The runs (runs,) for which it is not `needed` get none.

        Args:
            innovation: (runs, columns), standardised with the stated noise; NaN where nothing was measured.
            variance: Of the members' readings, before noise.
        """
        noise = noise_variance * self._noise_factors(sensors)
        total = variance * self.extra_spread.exp() + noise
        innovation = innovation * ((variance + noise_variance) / total).sqrt()
        innovation = innovation.clamp(-(LARGEST_SQUARE**0.5), LARGEST_SQUARE**0.5)
        of_noise = (noise / total).masked_fill(innovation.isnan(), math.nan)
        excess, product = innovation.square() - 1, innovation * self.last_innovation
        lasting = product.where(~product.isnan(), (1 - of_noise) * excess)

        # One damped step of Fisher scoring, on the part of the excess that does not last.
        each = torch.stack([of_noise * (excess - lasting), of_noise.square()])
        slope, information = torch.stack([each[..., place].nansum(-1) for place in sensors.places.values()], -1)
        extra_noise = (self.extra_noise + NOISE_RATE * slope / (DOUBT + information)).clamp_min(0)
        step = SPREAD_RATE * lasting.nanmean(1, keepdim=True).nan_to_num(0.0).clamp(-2, 2)
        extra_spread = (self.extra_spread + step).clamp(0, MOST_SPREAD)

        last = innovation.masked_fill(~needed.unsqueeze(1), math.nan)
        for name in sensors.moving:
            last[:, sensors.places[name]] = math.nan
        return Allowance(extra_noise * needed.unsqueeze(1), extra_spread * needed.unsqueeze(1), last)

    def widened(self, before: Tensor, after: Tensor) -> Tensor:
        """From the members (runs, members, variables) around an update. No spread ends above the forecast's."""
        centre, mean = before.mean(1, keepdim=True), after.mean(1, keepdim=True)
        prior, posterior = spread_of(centre, before - centre).detach(), spread_of(mean, after - mean).detach()
        ratio = (prior / posterior).where(posterior > 0, 1.0).clamp_min(1)
        factor = ratio.minimum((self.extra_spread.unsqueeze(1) / 2).exp())
        return torch.addcmul(after, factor - 1, after - mean)
