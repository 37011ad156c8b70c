"""Measurements in the units of their noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.algebra import above_rounding, square_root
from torchda.core.ensemble import Ensemble
from torchda.observations.measurement import Measurement, Noise

# An exact sensor's noise, relative to the predictions' spread, as a power of the machine epsilon.
NOISE_FLOOR = 0.38
RESOLUTION = 100  # In machine epsilons of that spread: the least noise of which rounding leaves two digits.
UNRESOLVED = (
    "A prediction spreads so much wider than its sensor's noise that rounding hides the noise. The value counts for "
    "less than it should. Narrow the prior: a million times the noise already says as little as any wider one. In "
    "float32, take dtype=float64."
)


def unresolved(spread: Tensor, noise: Noise) -> Tensor:
    """The runs (runs,) in which predictions with this spread (runs, columns) cannot be told apart by their noise."""
    least = RESOLUTION * torch.finfo(spread.dtype).eps * spread.reshape(noise.variance.shape)
    return ((noise.variance > 0) & (noise.variance < least.square())).flatten(1).any(1)


def _least_noise(spread: Tensor, noise: Noise, coarse: bool) -> Tensor:
    epsilon = torch.finfo(spread.dtype).eps
    floor = epsilon**NOISE_FLOOR * spread
    return floor if coarse else floor.where(noise.variance == 0, RESOLUTION * epsilon * spread)


@dataclass(frozen=True)
class Whitened:
    """Predictions and measurement in units in which the noise has the identity as covariance.

    Units thereby drop out, and every matrix that an update factorises is the identity plus a Gram matrix. An exact
    sensor gets a noise relative to the predictions' spread, which bounds that matrix's condition. With `coarse` no
    sensor gets less, for an update that has nothing but the Gram matrix.
    A column on which all members agree says nothing about them, and is zeroed.

    Args:
        measurement: The row.
        noise: Its noise.
        mean: Of the predictions: (runs, 1, columns).
        scale: The factors (runs, 1, columns) that standardise the noise.
        centred: The predictions minus their mean, in their own units: (runs, members, columns).
    """

    measurement: Measurement
    noise: Noise
    mean: Tensor
    scale: Tensor
    centred: Tensor

    @classmethod
    def of(cls, predicted: Ensemble, measurement: Measurement, noise: Noise, *, coarse: bool = False) -> "Whitened":
        """From the members' readings (runs, members, columns), as a `Prediction` holds them."""
        mean, spread = (moment.unsqueeze(1) for moment in predicted.moments)
        varies, level = above_rounding(spread, mean), square_root(noise.variance)
        scale = varies / level.maximum(_least_noise(spread.detach(), noise, coarse)).where(varies, 1.0)
        return cls(measurement, noise, mean, scale, predicted.values - mean)

    @classmethod
    def of_coefficients(
        cls, predicted: Tensor, measurement: Measurement, noise: Noise, *, coarse: bool = False
    ) -> "Whitened":
        """For predictions (runs, 1 + rows, columns) given as their mean and a root of their covariance."""
        mean, root = predicted[:, :1], predicted[:, 1:]
        spread = root.detach().norm(dim=1, keepdim=True)
        varies = above_rounding(spread, mean.detach())
        variance = noise.variance.maximum(_least_noise(spread * varies, noise, coarse).square())
        silent = variance == 0
        return cls(measurement, noise, mean, variance.masked_fill(silent, 1.0).rsqrt() * ~silent, root * varies)

    def misfits(self, predicted: Tensor) -> Tensor:
        """Other such predictions, whitened, with the measurement taken off their mean."""
        misfit = predicted[:, :1] - self.noise.unbiased(self.measurement.values)
        return self(torch.cat([misfit, predicted[:, 1:]], 1))

    def __call__(self, differences: Tensor) -> Tensor:
        """Whitens differences of measurements (runs, count, columns)."""
        return self.noise.decorrelate(differences * self.scale, self.measurement.used)[0]

    @property
    def anomalies(self) -> Tensor:
        """The predictions minus their mean, whitened: (runs, members, columns)."""
        return self(self.centred)

    @property
    def innovation(self) -> Tensor:
        """The measurement minus the predictions' mean, whitened: (runs, 1, columns)."""
        return self(self.noise.unbiased(self.measurement.values) - self.mean)
