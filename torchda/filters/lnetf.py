"""The local nonlinear ensemble transform filter."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, effective_size
from torchda.core.filter import Analysis
from torchda.errors import require_number
from torchda.filters.ensemble import EnsemblePrediction
from torchda.filters.hybrid import LocalFilter
from torchda.filters.localisation import nearby, require_localisable
from torchda.filters.particle import EXACT_SENSOR_WIDTH, degeneracy
from torchda.observations.densities import log_densities, require_densities, with_width
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import Neighbourhoods
from torchda.polynomials.basis import Table

HALVINGS = 12  # Of the range in which the logarithm of a power is sought.
LEAST_LOG_POWER = -16.0


def _quadrature(step: float = 0.6) -> Table:
    """Squared nodes and weights for (2/π) ∫ f(t²) dt over t > 0, by the trapezoid rule in log t, good to about 1e-6.

    Below the first node f is taken to be constant, and beyond the last to fall as 1 / t².
    """
    nodes = np.exp(np.arange(-14.0, 4.5, step))
    weights = 2 / math.pi * step * nodes
    weights[[0, -1]] /= 1 - math.exp(-step)
    return Table(np.stack([nodes**2, weights])[..., None])


QUADRATURE = _quadrature()


def transformed(anomalies: Tensor, weights: Tensor) -> Tensor:
    """wᵀX + √N (diag(w) − w wᵀ)^½ X for members X (..., N, variables) and weights w (..., N) that sum to one.

    The root of a matrix A is (2/π) ∫ A (A + t²)⁻¹ dt. Here the integrand takes the mean of X with the weights
    g = w / (w + t²) off X, and multiplies by g. So the cost is linear in N, where an eigendecomposition's is cubic.
    """
    shifts, lengths = QUADRATURE.like(weights)
    weights = weights.unsqueeze(-2)
    gains = weights / (weights + shifts)
    means = gains @ anomalies / gains.sum(-1, keepdim=True)
    root = (lengths.mT @ gains).mT * anomalies - gains.mT @ (lengths * means)
    return weights @ anomalies + math.sqrt(weights.shape[-1]) * root


def tempered(log_weights: Tensor, least: float) -> Tensor:
    """Weights (..., members) from the likelihood's highest power up to 1 that leaves `least` members in effect."""
    log_weights = log_weights - log_weights.amax(-1, keepdim=True)
    plain = log_weights.softmax(-1)
    if least <= 1:
        return plain
    log_power, step = log_weights.new_full((*plain.shape[:-1], 1), LEAST_LOG_POWER), -LEAST_LOG_POWER
    for _ in range(HALVINGS):
        step /= 2
        enough = effective_size(((log_power + step).exp() * log_weights).exp()) >= least
        log_power = log_power + step * enough.unsqueeze(-1)
    return plain.where((effective_size(plain) >= least).unsqueeze(-1), (log_power.exp() * log_weights).softmax(-1))


ENOUGH_MEMBERS = 25.0  # In effect, for the moments of one site.
ON_COLLAPSE = "Raise filter.members or filter.noise_scale, lower filter.radius, or use letkf."


@dataclass(frozen=True)
class LNETF(LocalFilter):
    """Gives each site the mean and covariance of the members, weighted by the measurements near it.

    Each measurement's likelihood is raised to the power of its taper (Tödter and Ahrens, 2015).

    Args:
        noise_scale: Flattens the weights, as normal noise so many times as wide would. By default each site gets the
            least that keeps half of the members in effect, or 25 if that is fewer.
    """

    blends_covariances = False

    members: int = 80
    _: KW_ONLY
    inflation: float | Literal["adaptive"] = "adaptive"
    rotate: bool = True
    noise_scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise_scale is not None:
            require_number("filter.noise_scale", self.noise_scale, 0, above=True)

    @property
    def uses_noise_law(self) -> bool:
        return True

    def check(self, context: Context) -> None:
        super().check(context)
        require_densities("lnetf", context.sensors, context.empty())
        require_localisable(context, self.radius)

    def update(
        self, forecast: Ensemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Ensemble]:
        (mean, anomalies), readings = self.centred(forecast, context), prediction.readings
        noise = with_width(prediction.noise, EXACT_SENSOR_WIDTH * readings.moments[1].unsqueeze(1))
        if near := nearby(measurement, self.radius, context):
            analysis, size = self._by_site(anomalies, log_densities(measurement, readings.values, noise), near)
        else:
            weights = self._weights(measurement.log_likelihood(readings.values, noise))
            analysis, size = transformed(anomalies, weights), effective_size(weights)
        ensemble = self.shifted(forecast, mean + analysis, measurement, context)
        return Analysis(ensemble).including(degeneracy(size, ON_COLLAPSE))

    def _weights(self, log_likelihood: Tensor) -> Tensor:
        if self.noise_scale is None:
            return tempered(log_likelihood, min(self.members / 2, ENOUGH_MEMBERS))
        return (log_likelihood / self.noise_scale**2).softmax(-1)

    def _by_site(self, anomalies: Tensor, densities: Tensor, near: Neighbourhoods) -> tuple[Tensor, Tensor]:
        """Also gives the sites' mean effective size."""
        densities, sizes = densities.mT.contiguous(), []

        def analyse(columns: Tensor, root: Tensor, own: Tensor) -> Tensor:
            weights = self._weights((densities[:, columns] * root.square()).where(root > 0, 0.0).sum(2))
            sizes.append(effective_size(weights))
            return transformed(own, weights)

        return near.by_site(anomalies, analyse), torch.cat(sizes, 1).mean(1)
