"""`poly_enkf`: the update of `nn_enkf`, with a polynomial in the place of the network."""

import math
from dataclasses import KW_ONLY, dataclass

import torch

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.filter import Analysis
from torchda.core.whitening import Whitened
from torchda.devices import sent_numbers
from torchda.errors import InputError, require_integer
from torchda.filters.ensemble import EnsemblePrediction, ShiftingFilter
from torchda.filters.neural.regression import (
    KalmanRegression,
    hermite_terms,
    ridge,
)
from torchda.filters.neural.samples import Samples
from torchda.limits import require_memory
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import term_count

MOST_TERMS = 2000
HELD_OUT = 0.25  # The share of members that choose the penalty.
PAIRS = 2048  # The least number that a polynomial is fitted to.
PENALTIES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)


@dataclass(frozen=True)
class PolynomialEnKF(ShiftingFilter):
    """q + φ(z) − φ(y), where φ is the linear map plus a polynomial, by ridge regression.

    Held-out members choose each run's penalty at each update, or the linear map alone.

    Args:
        degree: The polynomial's total degree in the measured values.
    """

    members: int = 1024
    _: KW_ONLY
    degree: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.degree", self.degree, 1)

    @property
    def uses_noise_law(self) -> bool:
        return self.degree > 1

    def check(self, context: Context) -> None:
        super().check(context)
        terms = term_count(len(context.sensors.columns), self.degree)
        if terms > MOST_TERMS:
            raise InputError(
                f"Degree {self.degree} in {len(context.sensors.columns)} measured values has {terms:,} terms, and the "
                f"limit is {MOST_TERMS:,}. Lower filter.degree, or use nn_local, which fits local quadratics."
            )
        need = 32.0 * context.runs * terms * (terms + max(PAIRS, 2 * self.members))
        require_memory(need, f"A polynomial of {terms} terms", "Lower filter.degree or runs.", context.device)

    def update(
        self, forecast: Ensemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Ensemble]:
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        samples = Samples(context.model.to_update_scale(forecast.values), whitened, HELD_OUT, context.rng)
        linear = KalmanRegression(samples)

        def design(values: torch.Tensor, measured: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            features, targets = linear.examples(values, measured)
            return hermite_terms(features.mT.contiguous(), self.degree), targets.mT

        copies, held = max(2, math.ceil(PAIRS / self.members)), samples.held_out()[0]
        training, (terms, targets) = design(*samples.training(copies * len(samples.trained))), design(*held)
        errors = [targets - ridge(*training, penalty) @ terms for penalty in PENALTIES] + [targets]
        best = torch.stack([error.square().mean((1, 2)) for error in errors]).argmin(0)[:, None, None]
        worse = best == len(PENALTIES)
        coefficients = (
            ridge(*design(*samples.everyone(copies)), sent_numbers([*PENALTIES, 1.0], targets)[best]) * ~worse
        )
        terms, targets = design(*samples.everyone())
        moved = targets + coefficients @ (design(linear.mean, measurement.values)[0] - terms)
        analysis = linear.members(moved.mT.contiguous(), measurement.values)
        ensemble = self.shifted(forecast, analysis, measurement, context)
        return Analysis(ensemble, diagnostics={"fallback": worse.flatten()})
