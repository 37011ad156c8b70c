"""The exact likelihood of a linear Gaussian model: a Kalman filter for each member, side by side."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.distributions import Independent, LowRankMultivariateNormal, MultivariateNormal, Normal

from torchda.algebra import cholesky, covariance_root, identity_like, solve
from torchda.core.context import Context
from torchda.infer.sampler.likelihoods.base import Likelihood, in_parts, uncertain_starts
from torchda.infer.sampler.likelihoods.linear import Linearised
from torchda.infer.sampler.record import Record, repeated
from torchda.models.functions import right_hand_side
from torchda.models.layout import Variable
from torchda.models.moving import moving_places, moving_variables
from torchda.observations.measurement import Measurement
from torchda.randomness import normal

NORMAL_LAWS = Normal, MultivariateNormal, LowRankMultivariateNormal


@dataclass(frozen=True)
class Filtered:
    """One row. Means are (count, 1, moving), and matrices (count, moving, moving), all in float64."""

    slopes: Tensor  # Of the forecast that led here.
    forecast_mean: Tensor
    forecast_covariance: Tensor
    mean: Tensor
    covariance: Tensor
    log_density: Tensor


class Kalman(Likelihood):
    def __init__(self, context: Context, members: int) -> None:
        model, self.places = context.model, moving_places(context.model)
        super().__init__(context, members * (1 + len(self.places)))
        self.rhs = right_hand_side(model, context.plan.start, context.plan.inputs)
        estimated = {variable.name for variable in self.left_out}
        moments = [_moments(variable, variable.name in estimated) for variable in moving_variables(model)]
        self.mean = torch.cat([mean for mean, _ in moments]).to(context.device)
        self.covariance = torch.block_diag(*(covariance for _, covariance in moments)).to(context.device)
        sizes = self.rhs.trial[:, self.places].abs().amax(0) + self.covariance.diagonal().sqrt().cpu()
        self.sizes = sizes.clamp_min(1.0)  # Of the steps by which slopes are found.

    @property
    def left_out(self) -> list[Variable]:
        """The sampler draws the starts that are not normal, and given those the filter is still exact."""
        return [variable for variable in uncertain_starts(self.model) if isinstance(_law(variable), NORMAL_LAWS)]

    def __call__(self, members: Tensor, record: Record, rows: int, rng: Generator) -> Tensor:
        parts = in_parts(members, 8 * (len(self.places) + len(self.context.sensors.columns)) ** 2)
        densities = [torch.stack([row.log_density for row in self._rows(part, record, rows, rng)], 1) for part in parts]
        return torch.cat(densities).nan_to_num(math.nan, -math.inf, -math.inf)

    def courses(self, members: Tensor, record: Record, rng: Generator) -> Tensor:
        courses = members.unsqueeze(1).repeat(1, len(record), 1)
        for part in in_parts(courses, len(record) * len(self.places) ** 2):
            rows = list(self._rows(part[:, 0], record, len(record), rng))
            part[..., self.places] = _drawn_backwards(rows, rng).to(part)
        return courses

    def _rows(self, members: Tensor, record: Record, rows: int, rng: Generator) -> Iterator[Filtered]:
        model = Linearised(members, self.sizes, self.propagator(record), self.rhs)
        mean = (members[:, self.places] + self.mean).unsqueeze(1)
        covariance = self.covariance.expand(len(members), -1, -1)
        for interval, measurement in zip(record.intervals[:rows], record.measurements, strict=False):
            slopes = identity_like(covariance)
            if interval.end > interval.start:
                offset, slopes, noise = model.transition(interval)
                mean, covariance = offset + mean @ slopes, slopes.mT @ covariance @ slopes + noise
            updated = _updated(mean, covariance, model, repeated(measurement, len(members)), rng)
            yield Filtered(slopes, mean, covariance, *updated)
            mean, covariance, _ = updated


def _updated(
    mean: Tensor, covariance: Tensor, model: Linearised, measurement: Measurement, rng: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """The analysis's mean and covariance, and the measurement's log-density."""
    offset, slopes = model.of(measurement.predict)
    noise = measurement.noise(offset, rng, None, measurement.noise_arguments(model.corners[:, :1]))
    spread, used = noise.variance.double().sqrt(), measurement.used
    scatter = spread.mT * spread * identity_like(spread)
    for place, correlation in noise.correlations:
        scatter[:, place, place] = spread[..., place].mT * spread[..., place] * correlation.to(spread)
    scatter = scatter.where(used & used.mT, identity_like(scatter))

    cross, residual = slopes.mT @ covariance, measurement.values - offset - mean @ slopes
    root = cholesky(cross @ slopes + scatter)
    whitened = torch.linalg.solve_triangular(root, torch.cat([residual.mT, cross], 2), upper=False)
    standard, factor = whitened.tensor_split([1], 2)
    volume = root.diagonal(dim1=1, dim2=2).log().sum(1) + used.sum((1, 2)) * math.log(2 * math.pi) / 2
    # Joseph's form, which keeps the covariance positive after a measurement far more precise than the prior.
    gain = torch.linalg.solve_triangular(root.mT, factor, upper=True)
    kept = identity_like(covariance) - slopes @ gain
    covariance = kept.mT @ covariance @ kept + gain.mT @ scatter @ gain
    return mean + standard.mT @ factor, covariance, -standard.square().sum((1, 2)) / 2 - volume


def _drawn_backwards(rows: list[Filtered], rng: Generator) -> Tensor:
    """A course (count, rows, moving) from the smoothing distribution (Carter and Kohn, 1994)."""
    draws, following = [], None
    for row in reversed(rows):
        mean, covariance = row.mean, row.covariance
        if following is not None:
            cross = following.slopes.mT @ covariance
            gain = solve(following.forecast_covariance, cross)
            mean, covariance = mean + (draws[-1] - following.forecast_mean) @ gain, covariance - cross.mT @ gain
        # What rounding leaves of a variance that has gone would make the matrix indefinite.
        left = covariance.diagonal(dim1=1, dim2=2) > 1e-10 * row.covariance.diagonal(dim1=1, dim2=2)
        root = covariance_root(covariance * (left.unsqueeze(1) & left.unsqueeze(2)))
        draws.append(mean + normal(mean.shape, mean, rng) @ root)
        following = row
    return torch.cat(draws[::-1], 1)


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
