"""The neural filter that fits the conditional mean and covariance."""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.filter import Forecast
from torchda.core.whitening import Whitened
from torchda.errors import require_flag, require_number
from torchda.filters.neural.base import NeuralEnsemble, NeuralFilter
from torchda.filters.neural.heads import CholeskyHead, DiagonalHead
from torchda.filters.neural.proposal import proposed
from torchda.filters.neural.regression import SampleRegression, Scale, focus_pays
from torchda.filters.neural.samples import CANDIDATES, FocusedSamples
from torchda.filters.neural.task import Task
from torchda.randomness import normal
from torchda.solve.integrator import Interval

FULL_COVARIANCE_UP_TO = 12  # Variables. A Cholesky factor's entries grow with their square, and outrun the members.
MEMBERS_PER_DIMENSION = 4  # The fewest from which a covariance, or a regression, is estimated without collapsing.
LEAST_KEPT = 32  # Effective members that the focus leaves, however small the problem: a spread to within 13%.
LEAST_KEPT_OF_TWO = 50  # The same after a second pass, which affords more.
THINNED = 0.75  # A focus that leaves more than this share of the members is not worth a second pass.
KINSHIP = 9.0  # The second pass's members descend from few of the first, so about this many are worth one.
JITTER = 0.1  # The most of the residuals' variance that becomes noise: parts the copies, and keeps the shape.
BLURRED_BELOW = 96  # The effective size at which half of the training targets' variance is replaced by noise.
EXTRAPOLATION = 2.0  # A curved fit's variance grows about as this · distance⁴ / members beyond its data's centre.
WIDEST = 3.0  # Caps that widening, so that one outlier does not erase all that is known.


@dataclass(frozen=True)
class NeuralTransport(NeuralFilter):
    """Maps residuals from the simulated measurement's covariance to the real one's:  μ(z) + L(z) L(y)⁻¹ (q − μ(y)).

    Args:
        focus: The update learns from, and moves, members whose simulated measurements lie near the real one. This is
            the least share of the ensemble that stays in effect; 1 turns the focus off.
        second_pass: Where the focus leaves few members, forecasts as many members again, aimed at the measurement.
    """

    _: KW_ONLY
    focus: float = 0.15
    second_pass: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("filter.focus", self.focus, 0, 1, above=True)
        require_flag("filter.second_pass", self.second_pass)

    def forecast(self, belief: NeuralEnsemble, interval: Interval, context: Context) -> Forecast[NeuralEnsemble]:
        origin = belief.values if self.second_pass and interval.end > interval.start else None
        return super().forecast(belief.moved(belief.values, origin=origin), interval, context)

    def scratch(self, context: Context) -> float:
        columns = len(context.sensors.columns)
        return 48.0 * (context.model.size + columns) * max(CANDIDATES, 8 * self.members, columns)

    def task(self, forecast: NeuralEnsemble, whitened: Whitened, context: Context) -> Task:
        values = context.model.to_update_scale(forecast.values)
        size = context.model.size
        keep = max(self.focus * self.members, LEAST_KEPT, MEMBERS_PER_DIMENSION * (size + len(context.sensors.columns)))
        samples = FocusedSamples(values, whitened, self.training.held_out, context.rng, keep)
        full = size <= FULL_COVARIANCE_UP_TO and MEMBERS_PER_DIMENSION * size <= self.members
        focused, kinship = focus_pays(samples, full) & (keep < self.members), values.new_ones(len(values))
        thinned = focused & (samples.effective_size < THINNED * self.members)
        if forecast.origin is not None and full and thinned.any():
            samples = self._with_second_pass(forecast, samples, thinned, max(keep, LEAST_KEPT_OF_TWO), context)
            kinship = kinship.masked_fill(thinned, KINSHIP)
        samples.unfocus(~focused)
        linear = SampleRegression(samples, jointly=full)
        head = CholeskyHead(size, values.device) if full else DiagonalHead(size)
        effective = samples.effective_size
        blur = 1 / (1 + (effective / kinship / BLURRED_BELOW).square())
        return Task(samples, linear, linear, head, blur=blur, diagnostics={"effective_size": effective})

    def _with_second_pass(
        self, forecast: NeuralEnsemble, first: FocusedSamples, wanted: Tensor, keep: float, context: Context
    ) -> FocusedSamples:
        """Draws the last analysis again, near the members that came close to the measurement, and forecasts those too.

        The runs (a mask) for which that is not `wanted`, or fails, give the new members no weight.
        """
        assert forecast.origin is not None
        model, measurement = context.model, first.whitened.measurement
        fresh = proposed(model.to_update_scale(forecast.origin), first.weights.sum(-1), context.rng)
        starts, (old, new) = model.scale.samples(fresh.values), fresh.weights.chunk(2, 1)
        second = super().forecast(NeuralEnsemble(starts, new / new.sum(1, keepdim=True)), context.interval, context)
        sound = self.predict(second.belief, measurement, context).belief  # A member that failed has lost its weight.
        assert sound.weights is not None
        used = (wanted & sound.values.sum((1, 2)).isfinite())[:, None]
        weights = torch.cat([old.where(used, 1.0), new * (used & (sound.weights > 0))], 1)
        values = torch.cat([forecast.values, sound.values.where(used[..., None], forecast.values)], 1)
        both = self.predict(NeuralEnsemble(values), measurement, context)
        whitened = Whitened.of(both.readings, measurement, both.noise)
        return FocusedSamples(
            model.to_update_scale(values), whitened, self.training.held_out, context.rng, keep, weights
        )

    def regularised(self, residuals: Tensor, task: Task, context: Context) -> Tensor:
        """Parts the copies that the focus made of a member, and restores the moments that drawing them disturbed.

        A fit to few members is unsure of a measurement at their edge, so the spread widens there. Without that, about
        one Lorenz-63 run in a hundred settles on wrong parameters.
        """
        assert isinstance(task.samples, FocusedSamples)
        effective = task.samples.effective_size.to(residuals)[:, None, None]
        share = JITTER * (1 - effective / self.members).clamp_min(0)
        mixed = (1 - share).sqrt() * residuals + share.sqrt() * normal(residuals.shape, residuals, context.rng)
        mean = mixed.mean(1, keepdim=True)
        standard = Scale(mean, mixed - mean, jointly=isinstance(task.head, CholeskyHead)).remove(mixed - mean)
        distance = task.real.to(residuals).square().mean(-1, keepdim=True)
        return standard * (1 + EXTRAPOLATION * distance.square() / effective).sqrt().clamp_max(WIDEST)
