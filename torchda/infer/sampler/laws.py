"""Stand-ins, in float64 on the CPU, for the priors whose methods in torch do not serve the sampler."""

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Beta, Distribution, Gamma, GeneralizedPareto, InverseGamma
from torch.distributions.constraints import Constraint

VAGUE = 0.1  # The shape below which a law spans too many decades for its logarithm to serve as a coordinate.
LEAST = 1e-100  # A positive value counts as at least this, and at most its inverse, so that its square exists.


class BySciPy(Distribution):
    """A law with the density, the distribution function and the quantiles of its `twin` in scipy.stats."""

    def __init__(self, law: Distribution, twin: Any, least: float = -np.inf, most: float = np.inf) -> None:
        self.law, self.twin, self.ends = law, twin, (least, most)
        super().__init__(law.batch_shape, validate_args=False)

    @property
    def support(self) -> Constraint | None:
        return self.law.support

    def log_prob(self, value: Tensor) -> Tensor:
        return _through(self.twin.logpdf, value)

    def cdf(self, value: Tensor) -> Tensor:
        return _through(self.twin.cdf, value)

    def icdf(self, value: Tensor) -> Tensor:
        return _through(self.twin.ppf, value).clamp(*self.ends)


def with_quantiles(law: Distribution) -> Distribution:
    """Half the draws of Gamma(0.001, 0.001) underflow, and torch's GeneralizedPareto fails in float64."""
    if isinstance(law, GeneralizedPareto):
        return BySciPy(law, stats.genpareto(law.concentration.numpy(), law.loc.numpy(), law.scale.numpy()))
    if isinstance(law, Gamma) and law.concentration.amin() < VAGUE:
        return BySciPy(law, stats.gamma(law.concentration.numpy(), scale=1 / law.rate.numpy()), LEAST)
    if isinstance(law, InverseGamma) and law.concentration.amin() < VAGUE:
        return BySciPy(law, stats.invgamma(law.concentration.numpy(), scale=law.rate.numpy()), LEAST, 1 / LEAST)
    if isinstance(law, Beta) and law.concentration1.minimum(law.concentration0).amin() < VAGUE:
        twin = stats.beta(law.concentration1.numpy(), law.concentration0.numpy())
        return BySciPy(law, twin, LEAST, float(np.nextafter(1.0, 0.0)))
    return law


def _through(function: Any, values: Tensor) -> Tensor:
    with np.errstate(all="ignore"):
        return torch.from_numpy(np.asarray(function(values.numpy())))
