"""The regularised bootstrap particle filter."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, effective_size, systematic, take
from torchda.core.filter import Analysis, Forecast, Report
from torchda.errors import require_number
from torchda.filters.ensemble import EnsembleFilter, EnsemblePrediction
from torchda.filters.jitter import Cells, Ridges
from torchda.models.model import Model
from torchda.observations.measurement import Measurement
from torchda.randomness import normal, uniform
from torchda.rare import Among, happens
from torchda.solve.delays import unless_overtaking
from torchda.solve.integrator import Interval

COLLAPSED = 3.0  # An effective size below this is a collapse.
EXACT_SENSOR_WIDTH = 0.05  # No particle hits an exact measurement, so it gets this share of the predicted spread.
KERNEL_SIZE = 40.0  # The least effective size from which the jitter's covariance is estimated.
# The least effective size that is cut into cells. A smaller cloud needs the wide jitter to fill its gaps: with 64 here,
# the 90% intervals of 1024 particles on Lorenz-63 cover 86% in place of 88%.
SMALLEST_CLOUD = 256
ON_COLLAPSE = "Raise filter.members, or use nn_transport or an ensemble Kalman filter."


@dataclass(frozen=True)
class ParticleFilter(EnsembleFilter):
    """Weights particles by their likelihood, and resamples them with jitter (Musso, Oudjane and Le Gland, 2001).

    Args:
        resample_below: Particles are resampled when their effective size falls below this share of their number.
        bandwidth: The jitter of duplicates, as a multiple of Silverman's rule. Its covariance is that of the
            particle's own part of the cloud. The states of a random map get none.
    """

    members: int = 4096
    _: KW_ONLY
    resample_below: float = 0.3
    bandwidth: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("filter.resample_below", self.resample_below, 0, 1)
        require_number("filter.bandwidth", self.bandwidth, 0)

    @property
    def uses_noise_law(self) -> bool:
        return True

    @property
    def learns_delays(self) -> bool:
        return True

    def start(self, context: Context) -> Ensemble:
        if (handover := context.handover) is None or not isinstance(latest := handover.latest, Ensemble):
            values = super().start(context).values
            return Ensemble(values, torch.full_like(values[..., 0], 1 / self.members))
        # The particles keep their weights, so that only this filter's own resampling, with its jitter, copies any.
        unweighted = replace(handover, latest=Ensemble(latest.values))
        return Ensemble(super().start(replace(context, handover=unweighted)).values, latest.weights)

    def forecast(self, belief: Ensemble, interval: Interval, context: Context) -> Forecast[Ensemble]:
        # Resampling waits until now, so that the analysis is reported without its noise.
        return super().forecast(self.resampled(belief, context), interval, context)

    def update(
        self, forecast: Ensemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Ensemble]:
        assert forecast.weights is not None
        noise = prediction.noise
        if happens(noise.variance == 0):
            spread = prediction.readings.moments[1].unsqueeze(1)
            width = torch.where(spread > 1e-12 * measurement.values.abs(), EXACT_SENSOR_WIDTH * spread, 1.0)
            noise = replace(noise, variance=noise.variance.where(noise.variance > 0, width.square()))
        log_weights = _logarithms(forecast.weights) + measurement.log_likelihood(prediction.readings.values, noise)
        weights, highest = log_weights.softmax(1), log_weights.amax(1)
        evidence = highest - weights.amax(1).nan_to_num(1.0).log()  # As `logsumexp`, without the exponentials again.
        analysis = Analysis(forecast.moved(forecast.values, weights=weights), diagnostics={"log_evidence": evidence})
        if not context.reports:
            return analysis
        return analysis.including(degeneracy(effective_size(weights), ON_COLLAPSE))

    def resampled(self, belief: Ensemble, context: Context) -> Ensemble:
        """In the runs whose effective size has fallen too low."""
        assert belief.weights is not None
        runs, members, _ = belief.values.shape
        # Drawn whether needed or not, so that one run's weights do not change another's random numbers.
        offset = uniform((runs, 1), belief.values, context.rng)
        draws = normal((runs, members, self.jitter_width(context)), belief.values, context.rng)
        if not (due := Among(effective_size(belief.weights) < self.resample_below * members)):
            return belief
        before = belief.tensors()
        part = belief.holding({name: due.part(tensor) for name, tensor in before.items()})
        after = self._drawn(part, due.part(offset), due.part(draws), context).tensors()
        return belief.holding({name: due.merged(after[name], tensor) for name, tensor in before.items()})

    def _drawn(self, belief: Ensemble, offset: Tensor, draws: Tensor, context: Context) -> Ensemble:
        assert belief.weights is not None
        chosen = systematic(belief.weights.detach(), self.members, offset)
        copies, weights = belief.selected(chosen), torch.full_like(belief.weights, 1 / self.members)
        if belief.weights.requires_grad:  # A factor of one, with the gradient of the choice (Ścibior and Wood, 2021).
            inherited = _logarithms(take(belief.weights, chosen))
            weights = weights * (inherited - inherited.detach()).nan_to_num(0.0).exp()
        values = copies.values
        if self.jitter_width(context):
            jittered = self._jittered(belief.values.detach(), belief.weights.detach(), chosen, draws, context)
            jittered = values.detach().where(_unjittered(belief.values, context.model), jittered)
            jittered = unless_overtaking(context.plan, context.interval, values.detach(), jittered)
            values = jittered + (values - values.detach()) if values.requires_grad else jittered
        return copies.moved(values, weights=weights)

    def jitter_width(self, context: Context) -> int:
        """How many normal numbers a particle draws for its jitter."""
        model = context.model
        if model.draws and not (context.reports and model.estimated):  # A random map's likelihood stays unbiased.
            return 0
        return min(self.members, model.free) if self.bandwidth else 0

    def _jittered(self, values: Tensor, weights: Tensor, chosen: Tensor, draws: Tensor, context: Context) -> Tensor:
        """The `chosen` members, of which all but the first copy of each are moved."""
        model = context.model
        values, duplicate = model.to_update_scale(values), chosen.diff(prepend=chosen[:, :1] - 1) == 0
        silverman = (4 / (chosen.shape[1] * (model.free + 2))) ** (1 / (model.free + 4))
        # After a collapse the truth may lie outside the cloud, which then has to grow to find it again.
        width = self.bandwidth * silverman * (1 + COLLAPSED / effective_size(weights)).unsqueeze(-1)
        steps = (width * duplicate.to(values)).unsqueeze(-1) * draws
        copies = take(values, chosen)
        jitter = _jitter(steps, values[..., : model.free], weights, chosen)
        moved = copies + (pad(jitter, (0, model.held)) if model.held else jitter)
        return model.scale.samples(context.built(Ridges).kept(copies, moved, context))


def _logarithms(weights: Tensor) -> Tensor:
    """With a finite gradient where a weight has become zero."""
    if not weights.requires_grad:
        return weights.log()
    return weights.masked_fill(weights == 0, 1.0).log().masked_fill(weights == 0, -math.inf)


def degeneracy(size: Tensor, advice: str) -> Report:
    """Records the particles' effective size (runs,), and warns of a collapse."""
    message = f"The particles collapsed: one or two of them carry nearly all the weight. {advice}"
    return Report(diagnostics={"effective_size": size}, warnings={message: size < COLLAPSED})


def _unjittered(values: Tensor, model: Model) -> Tensor:
    """Which variables (runs, 1, variables) are states of a random map, or states that are whole in all members."""
    whole = (values == values.round()) & (values.abs() < 0.1 / torch.finfo(values.dtype).eps)
    states = torch.arange(values.shape[-1], device=values.device) < model.state_size
    return (whole.all(1, keepdim=True) | model.draws) & states


def _jitter(steps: Tensor, values: Tensor, weights: Tensor, chosen: Tensor) -> Tensor:
    """Gives isotropic steps (runs, members, n) the covariance of the cloud around each chosen member (runs, members).

    On the whole cloud's scale, jitter would wash out a narrow mode, and throw particles off a curved ridge.
    """
    jitter = steps @ _covariance_root(values, weights)
    if weights.shape[1] < SMALLEST_CLOUD or not (large := Among(effective_size(weights) >= SMALLEST_CLOUD)):
        return jitter
    cells = Cells.of(large.part(values), large.part(weights))
    local = large.part(steps)[..., :1] * cells.deviations(large.part(chosen))
    return large.merged(torch.where(cells.whole[:, None, None], large.part(jitter), local), jitter)


def _covariance_root(values: Tensor, weights: Tensor) -> Tensor:
    """R with RᵀR the weighted covariance. Collapsed weights are flattened first, or the jitter would vanish too."""
    for _ in range(12):
        collapsed = effective_size(weights) < min(KERNEL_SIZE, weights.shape[1] / 2)
        if collapsed.is_cpu and not collapsed.any():
            break
        weights = torch.where(
            collapsed.unsqueeze(-1), weights.clamp_min(torch.finfo(weights.dtype).tiny).sqrt(), weights
        )
    weights = weights / weights.sum(-1, keepdim=True)
    root = torch.linalg.qr((values - weights.unsqueeze(1) @ values) * weights.sqrt().unsqueeze(-1), mode="r")[1]
    return root * root.diagonal(dim1=1, dim2=2).sign().unsqueeze(-1)
