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

RATE = 0.15  # The part of the way to what one row suggests, if that row has many values.
DOUBT = 4.0  # In values. A sensor with so many goes half as far.
SLIGHT_NOISE, SLIGHT_SHARE = 0.2, 0.1  # Less than both is given up, once the innovations are as in training.


class Allowance(NamedTuple):
    extra_noise: Tensor  # (runs, sensors): the logarithm of a factor on each one's noise variance
    restored_share: Tensor  # (runs, 1): the share of what an update removes from the variance that goes back
    last_innovation: Tensor  # (runs, columns), standardised with the extra noise; NaN where it is of no use

    @classmethod
    def none(cls, runs: int, sensors: SensorSet, like: Tensor) -> "Allowance":
        unknown = like.new_full((runs, len(sensors.columns)), math.nan)
        return cls(like.new_zeros(runs, len(sensors.places)), like.new_zeros(runs, 1), unknown)

    @property
    def matters(self) -> Tensor:
        """(runs,)"""
        return (self.extra_noise > SLIGHT_NOISE).any(1) | (self.restored_share[:, 0] > SLIGHT_SHARE)

    def noise_factors(self, sensors: SensorSet) -> Tensor:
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
        noise = noise_variance * self.noise_factors(sensors)
        innovation = innovation * ((variance + noise_variance) / (variance + noise)).sqrt()
        innovation = innovation.clamp(-(LARGEST_SQUARE**0.5), LARGEST_SQUARE**0.5)
        of_noise = (noise / (variance + noise)).masked_fill(innovation.isnan(), math.nan)
        excess, product = innovation.square() - 1, innovation * self.last_innovation
        lasting = product.where(~product.isnan(), (1 - of_noise) * excess)

        # One damped step of Fisher scoring, on the part of the excess that does not last.
        each = torch.stack([of_noise * (excess - lasting), of_noise.square()])
        slope, information = torch.stack([each[..., place].nansum(-1) for place in sensors.places.values()], -1)
        extra_noise = (self.extra_noise + RATE * slope / (DOUBT + information)).clamp_min(0)
        restored = (self.restored_share + RATE * lasting.nanmean(1, keepdim=True).nan_to_num(0.0).clamp(-1, 1)).clamp(
            0, 1
        )

        last = innovation.masked_fill(~needed.unsqueeze(1), math.nan)
        for name in sensors.moving:
            last[:, sensors.places[name]] = math.nan
        return Allowance(extra_noise * needed.unsqueeze(1), restored * needed.unsqueeze(1), last)

    def widened(self, before: Tensor, after: Tensor) -> Tensor:
        """From the members (runs, members, variables) around an update. No spread ends above the forecast's."""
        centre, mean = before.mean(1, keepdim=True), after.mean(1, keepdim=True)
        prior, posterior = spread_of(centre, before - centre).detach(), spread_of(mean, after - mean).detach()
        ratio = (prior / posterior).where(posterior > 0, 1.0).clamp_min(1)
        factor = (self.restored_share.unsqueeze(1) * (1 - ratio**-2) / 2).exp()
        return torch.addcmul(after, factor - 1, after - mean)
