"""The exact Kalman filter of a model that is affine in its moving variables, for many sets of parameters side by side.

It holds covariances, and only of the moving variables. On thousands of tiny matrices that is several times as quick as
the square roots of `EKF`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Independent, LowRankMultivariateNormal, MultivariateNormal, Normal

from torchda.algebra import cholesky, covariance_root, identity_like, padded, solve
from torchda.core.belief import Belief, Marginals
from torchda.core.context import Context
from torchda.core.filter import Analysis, Filter, Forecast, Prediction
from torchda.filters.ensemble import prior_members
from torchda.filters.kalman import Gaussian
from torchda.models.correlation import dense_correlation
from torchda.models.functions import MemberFunction
from torchda.models.layout import Computed, Variable
from torchda.models.model import Model, moving_places, moving_variables
from torchda.observations.measurement import Measurement, Noise
from torchda.polynomials.basis import HERMITE, basis_of
from torchda.randomness import normal
from torchda.solve.interval import Interval
from torchda.solve.propagator import Propagator

NORMAL_LAWS = Normal, MultivariateNormal, LowRankMultivariateNormal
SMALL_STEP = 2.0**-12  # Of the fastest relaxation time, over which the trapezoidal rule gives the noise to 1e-8.


class Linearised:
    """Affine functions of the moving variables `x`, for each of these members (count, variables).

    A function is `offset + x @ slopes`, with offset (count, 1, outputs) and slopes (count, moving, outputs).
    """

    def __init__(self, members: Tensor, sizes: Tensor, propagator: Propagator, rhs: MemberFunction) -> None:
        self.propagator, self.rhs, self.model = propagator, rhs, propagator.model
        self.places, self.sizes = moving_places(self.model), sizes.to(members).unsqueeze(1)
        self.corners = members.unsqueeze(1).repeat(1, 1 + len(sizes), 1)
        self.corners[..., self.places] = torch.cat([0 * self.sizes.T, torch.diag(self.sizes[:, 0])])
        correlation = dense_correlation(self.model.correlated, self.model.size)
        self._correlation = correlation[self.places][:, self.places].to(members.device)
        levels = propagator.noise.varying
        self._timeless = not (rhs.reads_time or (levels and levels.reads_time) or len(self.model.breakpoints))
        self._latest: tuple[object, tuple[Tensor, Tensor, Tensor]] | None = None

    def of(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        values = function(self.corners).double()
        return values[:, :1], (values[:, 1:] - values[:, :1]) / self.sizes

    def transition(self, interval: Interval) -> tuple[Tensor, Tensor, Tensor]:
        """The offset and slopes of the forecast, and the covariance of the noise that it adds."""
        steady = self._timeless and not any(interval.slopes)
        key: object = (f"{interval.end - interval.start:.10g}", interval.inputs)
        key = key if steady and not (interval.pending or interval.steady) else interval
        if self._latest is None or self._latest[0] != key:
            times = self.propagator.integrator.grid(interval.start, interval.end).tolist()
            if steady and self.model.continuous:
                times = [interval.start, interval.end]
            elif (bursts := self.propagator.noise.bursts) is not None:
                times = bursts.refined(np.array(times), self.corners[:, :1], interval).tolist()
            offset, slopes, noise = self._step(interval.between(*times[:2]))
            for start, end in pairwise(times[1:]):
                shift, turn, added = self._step(interval.between(start, end))
                offset, slopes, noise = shift + offset @ turn, slopes @ turn, turn.mT @ noise @ turn + added
            self._latest = key, (offset, slopes, noise)
        return self._latest[1]

    def _step(self, step: Interval) -> tuple[Tensor, Tensor, Tensor]:
        times, move = self.propagator.integrator.grid(step.start, step.end), self.propagator.solver(self.corners)
        offset, slopes = self.of(lambda corners: move(corners, None, times, step)[0][..., self.places])
        time = (step.start + step.end) / 2 if self.model.continuous else step.start
        levels = self.propagator.noise.levels(self.corners[:, :1], time, step).expand_as(self.corners[:, :1])
        levels = levels[..., self.places].double()
        noise = levels.mT * self._correlation * levels
        if self.model.continuous:
            rates = self.of(lambda corners: self.rhs.at(corners, time, step.between(time, time).inputs))[1]
            rates = torch.nn.functional.pad(rates, (0, len(self.places) - self.model.state_size))
            noise = _accumulated(rates, noise, step.end - step.start)
        return offset, slopes, noise


def _accumulated(rates: Tensor, noise: Tensor, span: float) -> Tensor:
    """∫ exp(t·rates)ᵀ noise exp(t·rates) dt, by doubling a tiny step, which is stable for any stiffness."""
    fastest = float(rates.abs().sum(1).nan_to_num(0, 0, 0).amax()) * span
    doublings = math.ceil(math.log2(max(fastest / SMALL_STEP, 1.0)))
    step, identity = span / 2.0**doublings, identity_like(rates)
    change = step * rates @ (identity + step / 2 * rates)  # Apart from the identity, which would round it away.
    total = step / 2 * (noise + (identity + change).mT @ noise @ (identity + change))
    for _ in range(doublings):
        total = total + (identity + change).mT @ total @ (identity + change)
        change = 2 * change + change @ change
    return total


@dataclass(frozen=True)
class Conditional(Belief):
    """Of the moving variables, given each run's others. All tensors are float64."""

    mean: Tensor  # (runs, 1, moving)
    covariance: Tensor  # (runs, moving, moving)
    slopes: Tensor  # Of the latest forecast, in the same shape.
    given: Linearised

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self._gaussian().moments

    def marginals(self, truth: Tensor | None = None) -> Marginals:
        return self._gaussian().marginals(truth)

    def samples(self, limit: int) -> Tensor:
        return self._gaussian().samples(limit)

    def bare(self) -> dict[str, Tensor]:
        return {"mean": self.mean, "covariance": self.covariance}

    def _gaussian(self) -> Gaussian:
        members, places = self.given.corners[:, :1].double(), self.given.places
        coefficients = padded(members.repeat_interleave(len(self.mean) // len(members), 0), 1 + len(places))
        coefficients[..., places] = torch.cat([self.mean, covariance_root(self.covariance)], 1)
        return Gaussian(coefficients, basis_of((HERMITE,) * len(places), 1), self.given.model.as_written())


@dataclass(frozen=True)
class AffineReadings:
    forecast: Conditional
    offset: Tensor
    slopes: Tensor

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        variance = (self.slopes * (self.forecast.covariance @ self.slopes)).sum(1)
        return (self.offset + self.forecast.mean @ self.slopes)[:, 0], variance.sqrt()


AffinePrediction = Prediction[Conditional, AffineReadings]


@dataclass(frozen=True)
class AffineKalman(Filter[Conditional, AffineReadings]):
    """It estimates the starts that are normal. Each run is given one value of all else that is uncertain."""

    def forecaster(self, context: Context) -> Propagator:
        return context.built(_propagator)

    def start(self, context: Context) -> Conditional:
        members = prior_members(1, context)[:, 0]
        offsets = context.model.offsets(context.seed, context.ids)[:, 0].repeat(context.copies, 1).to(members)
        for variable in normal_starts(context.model):
            members[:, variable.place] = offsets[:, variable.place]
        return self.given(members, context)

    def given(self, members: Tensor, context: Context) -> Conditional:
        """The prior for members (runs, variables), whose `normal_starts` say how far its mean is shifted."""
        rhs, mean, covariance, sizes = context.built(_prior)
        affine = Linearised(members, sizes, self.forecaster(context), rhs)
        covariance = covariance.expand(len(members), -1, -1)
        mean = (members[:, affine.places] + mean).unsqueeze(1)
        return Conditional(mean, covariance, identity_like(covariance).expand_as(covariance), affine)

    def forecast(self, belief: Conditional, interval: Interval, context: Context) -> Forecast[Conditional]:
        if interval.end == interval.start:
            return Forecast(replace(belief, slopes=identity_like(belief.slopes).expand_as(belief.slopes)))
        offset, slopes, noise = belief.given.transition(interval)
        covariance = torch.baddbmm(noise, slopes.mT @ belief.covariance, slopes)
        return Forecast(Conditional(torch.baddbmm(offset, belief.mean, slopes), covariance, slopes, belief.given))

    def predict(self, forecast: Conditional, measurement: Measurement, context: Context) -> AffinePrediction:
        offset, slopes = forecast.given.of(measurement.predict)
        arguments = measurement.noise_arguments(forecast.given.corners[:, :1])
        noise = measurement.noise(offset, context.rng, None, arguments)
        return Prediction(forecast, AffineReadings(forecast, offset, slopes), noise)

    def update(
        self, forecast: Conditional, prediction: AffinePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Conditional]:
        mean, covariance, slopes = forecast.mean, forecast.covariance, prediction.readings.slopes
        scatter = _noise_covariance(prediction.noise, measurement)
        cross, residual = slopes.mT @ covariance, measurement.values - prediction.readings.offset - mean @ slopes
        root = cholesky(cross @ slopes + scatter)
        whitened = _solved(root, torch.cat([residual.mT, cross], 2), upper=False)
        standard, factor = whitened.tensor_split([1], 2)
        volume = root.diagonal(dim1=1, dim2=2).log().sum(1) + measurement.used.sum((1, 2)) * math.log(2 * math.pi) / 2
        # Joseph's form, which keeps the covariance positive after a measurement far more precise than the prior.
        gain = _solved(root.mT, factor, upper=True)
        kept = identity_like(covariance) - slopes @ gain
        covariance = kept.mT @ covariance @ kept + gain.mT @ scatter @ gain
        belief = Conditional(mean + standard.mT @ factor, covariance, forecast.slopes, forecast.given)
        return Analysis(belief, diagnostics={"log_evidence": -standard.square().sum((1, 2)) / 2 - volume})


def _solved(triangle: Tensor, right: Tensor, upper: bool) -> Tensor:
    """One sensor is common, and to call LAPACK for each run's one number would take half of the row's time."""
    return right / triangle if triangle.shape[-1] == 1 else torch.linalg.solve_triangular(triangle, right, upper=upper)


def _noise_covariance(noise: Noise, measurement: Measurement) -> Tensor:
    """(runs, columns, columns), with the identity where a value is not used."""
    spread, scatter = noise.variance.double().sqrt(), torch.diag_embed(noise.variance[:, 0].double())
    for place, correlation in noise.correlations:
        scatter[:, place, place] = spread[..., place].mT * spread[..., place] * correlation.to(spread)
    if measurement.complete:
        return scatter
    return scatter.where(measurement.used & measurement.used.mT, identity_like(scatter))


def drawn_backwards(rows: Sequence[tuple[Conditional, Conditional]], rng: Generator) -> Tensor:
    """From each row's forecast and analysis, a course (runs, rows, moving) given all rows (Carter and Kohn, 1994)."""
    draws, following = list[Tensor](), None
    for forecast, analysis in reversed(rows):
        mean, covariance = analysis.mean, analysis.covariance
        if following is not None:
            cross = following.slopes.mT @ covariance
            gain = solve(following.covariance, cross)
            mean, covariance = mean + (draws[-1] - following.mean) @ gain, covariance - cross.mT @ gain
        # What rounding leaves of a variance that has gone would make the matrix indefinite.
        left = covariance.diagonal(dim1=1, dim2=2) > 1e-10 * analysis.covariance.diagonal(dim1=1, dim2=2)
        root = covariance_root(covariance * (left.unsqueeze(1) & left.unsqueeze(2)))
        draws.append(mean + normal(mean.shape, mean, rng) @ root)
        following = forecast
    return torch.cat(draws[::-1], 1)


def uncertain_starts(model: Model) -> list[Variable]:
    """The moving variables whose start an inner filter may estimate: those on which no other start depends."""
    read = set[str]().union(*(state.prior.reads for state in model.states if isinstance(state.prior, Computed)))
    read |= model.parents
    return [own for own in moving_variables(model) if isinstance(own.prior, Distribution) and own.name not in read]


def normal_starts(model: Model) -> list[Variable]:
    return [variable for variable in uncertain_starts(model) if isinstance(_law(variable), NORMAL_LAWS)]


def _propagator(context: Context) -> Propagator:
    return Propagator(context.plan, context.runs * (1 + len(moving_places(context.model))))


def _prior(context: Context) -> tuple[MemberFunction, Tensor, Tensor, Tensor]:
    """The right-hand side, the moving variables' mean and covariance, and the steps by which slopes are found."""
    model, estimated = context.model, {variable.name for variable in normal_starts(context.model)}
    rhs = context.plan.rhs
    moments = [_moments(variable, variable.name in estimated) for variable in moving_variables(model)]
    mean, covariance = torch.cat([mean for mean, _ in moments]), torch.block_diag(*(own for _, own in moments))
    sizes = rhs.trial[:, moving_places(model)].abs().amax(0) + covariance.diagonal().sqrt()
    return rhs, mean.to(context.device), covariance.to(context.device), sizes.clamp_min(1.0)


def _law(variable: Variable) -> object:
    return variable.prior.base_dist if isinstance(variable.prior, Independent) else variable.prior


def _moments(variable: Variable, estimated: bool) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a normal prior. They are zero for a start that members bring along."""
    zeros = torch.zeros(variable.size, dtype=torch.float64, device="cpu")
    if not estimated or not isinstance(law := _law(variable), NORMAL_LAWS):
        return zeros, zeros.diag()
    if isinstance(law, Normal):
        return law.mean.detach().flatten().to(zeros), law.variance.detach().flatten().to(zeros).diag()
    blocks = law.covariance_matrix.detach().reshape(-1, *law.event_shape, *law.event_shape).to(zeros)
    return law.mean.detach().flatten().to(zeros), torch.block_diag(*blocks)
