"""The iterative ensemble Kalman smoother."""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchda.beliefs.ensemble import Ensemble
from torchda.errors import InputError, require_integer, require_number
from torchda.filters.base import Context, Prediction
from torchda.filters.ensemble.base import EnsembleFilter
from torchda.filters.ensemble.enks import LaggedSmoother
from torchda.forecast.integrator import Interval, Path
from torchda.maps.linear import Spectrum
from torchda.maps.whitening import Whitened
from torchda.observations.measurement import Measurement


@dataclass(frozen=True)
class IEnKS(LaggedSmoother):
    """Fits the members `lag` rows back to the new measurement by Gauss-Newton steps (Bocquet and Sakov, 2014).

    Args:
        max_iterations: Each iteration forecasts the ensemble over the window once.
        tolerance: A run stops once a step moves its mean by fewer prior standard deviations than this.
    """

    members: int = 40
    _: KW_ONLY
    lag: int = 1
    max_iterations: int = 10
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.max_iterations", self.max_iterations, 1)
        require_number("filter.tolerance", self.tolerance, 0)

    def check(self, context: Context) -> None:
        super().check(context)
        if context.model.noisy:
            raise InputError("ienks needs a model without process noise. Use enks, which is a smoother too.")

    def forecast(self, belief: Ensemble, interval: Interval, context: Context) -> tuple[Ensemble, Path | None]:
        numbers = [interval.start, interval.end, *interval.inputs, *interval.slopes]
        window = torch.tensor(numbers, dtype=torch.float64, device=context.device).expand(context.runs, 1, -1)
        if "intervals" in belief.memory:
            window = torch.cat([belief.memory["intervals"], window], 1)[:, -self.lag :]
        return super().forecast(belief.moved(belief.values, intervals=window), interval, context)

    def update(self, belief: Ensemble, prediction: Prediction, measurement: Measurement, context: Context) -> Ensemble:
        anchor = context.model.to_update_scale(belief.memory["member_past"][:, :, 0])
        mean = anchor.mean(1, keepdim=True)
        anomalies, estimate = anchor - mean, anchor
        whitened = Whitened.of(prediction.belief, measurement, prediction.noise)
        predicted, innovation = whitened.anomalies, whitened.innovation
        weights = torch.zeros_like(anchor[:, :, :1]).mT
        active = torch.ones_like(weights[..., :1], dtype=torch.bool)
        iterations = torch.zeros_like(active, dtype=torch.long)
        for remaining in reversed(range(self.max_iterations)):
            spectrum = Spectrum(predicted, innovation + weights @ predicted)
            step = (spectrum.weights - weights).norm(dim=-1, keepdim=True) * (self.members - 1) ** 0.5
            # A step that led the model or a sensor out of its domain is the last. The first is the plain update.
            active = active & (step.isfinite() | (iterations == 0))
            estimate = torch.where(active, mean + spectrum.analysis(anomalies), estimate)
            weights, iterations, active = spectrum.weights, iterations + active, active & (step > self.tolerance)
            if not remaining or not active.any():
                break
            readings = measurement.predict(self._replay(estimate, belief, context)[-1])
            centre = readings.mean(1, keepdim=True)
            predicted = spectrum.undone(whitened(readings - centre))
            innovation = whitened(prediction.noise.unbiased(measurement.values) - centre)
        context.notes["iterations"] = iterations.flatten()
        *past, values = self._replay(self.conditioned(estimate, context), belief, context)
        return belief.moved(values, member_past=torch.stack(past, 2))

    def _replay(self, anchor: Tensor, belief: Ensemble, context: Context) -> list[Tensor]:
        """The members at each row of the window, from new ones (on the update scale) at its start."""
        rows = [context.model.from_update_scale(anchor)]
        for start, end, *drive in belief.memory["intervals"][0].tolist():
            interval = Interval(start, end, tuple(drive[: len(drive) // 2]), tuple(drive[len(drive) // 2 :]))
            rows.append(EnsembleFilter.forecast(self, Ensemble(rows[-1]), interval, context)[0].values)
        return rows
