"""One row of measurements, as a filter sees it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor

from torchda.devices import sent
from torchda.errors import InputError
from torchda.models.truncation import hazard
from torchda.noise.additive import normal_log_tail, wrapped
from torchda.noise.base import NoiseLaw
from torchda.observations.moving import Stencil
from torchda.observations.observations import Realisations
from torchda.observations.sensors import SensorSet
from torchda.randomness import normal

SIMULATED_MOMENT_DRAWS = 4096
LOG_FLOOR = 14.0  # A prediction a million times below a log-normal measurement is as wrong as one of zero.
CONCENTRATED = 0.9  # The length of the mean of angles as unit vectors, if they spread by a fourteenth of a turn.


@dataclass(frozen=True)
class Noise:
    """The Gaussian stand-in for the noise of one row: bias and variance (runs, 1, columns), and correlations."""

    bias: Tensor | float
    variance: Tensor
    correlations: Sequence[tuple[slice, Tensor]]
    arguments: Tensor | None = None  # (runs, members, arguments): each member's own, of the laws that vary.

    def unbiased(self, measured: Tensor) -> Tensor:
        return measured - self.bias if isinstance(self.bias, Tensor) else measured

    def added_to(self, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """From the moments (runs, columns) of noiseless predictions, those of the measurements."""
        centre = mean + self.bias[:, 0] if isinstance(self.bias, Tensor) else mean
        return centre, (spread.square() + self.variance.squeeze(1)).sqrt()

    def decorrelate(self, standardised: Tensor, used: Tensor) -> tuple[Tensor, Tensor | float]:
        """Makes residuals (runs, members, columns) independent; also gives the correlations' log-determinant.

        Columns that are not `used` (runs, 1, columns) hold zero, and drop out of the correlation.
        """
        log_determinant: Tensor | float = 0.0
        for place, correlation in self.correlations:
            both = used[..., place] & used[..., place].mT
            identity = torch.eye(correlation.shape[-1], dtype=standardised.dtype, device=standardised.device)
            root = torch.linalg.cholesky_ex(torch.where(both, sent(correlation, identity), identity))[0]
            standardised = standardised.clone()
            standardised[..., place] = torch.linalg.solve_triangular(root, standardised[..., place].mT, upper=False).mT
            log_determinant = log_determinant + 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return standardised, log_determinant


@dataclass(frozen=True)
class Measurement:
    """Every sensor's column at one time, on the scale on which its noise acts.

    A value that is missing or rejected stays in its column but is not `used`: it and its predictions are zero, so
    it carries no information, and no filter needs a case for it.

    Args:
        sensors: Those that the columns belong to.
        time: In the model's time.
        inputs: The known inputs then.
        values: (runs, 1, columns).
        used: Which of the values count, in their shape.
        complete: Whether every value is used, so that masking can be skipped.
        std: Normal noise (..., columns) on top of the laws', such as from the table.
        realisations: If there are any, `values` and `used` have one row for each.
        censored: (runs or 1, 1, columns): −1 where all that is known is "below the value", and +1 for "above".
        stencils: Where each moving sensor is in this row.
        aside: How many values are not used because of where they were measured.
    """

    sensors: SensorSet
    time: float
    inputs: Sequence[float]
    values: Tensor
    used: Tensor
    complete: bool
    std: Tensor | None = None
    realisations: Realisations | None = None
    censored: Tensor | None = None
    stencils: Mapping[str, Stencil] = field(default_factory=dict)
    aside: int = 0

    @property
    def positions(self) -> Tensor:
        """Where each column was measured: (columns, dimensions) on the CPU, with NaN for one that has no place."""
        return self.sensors.positions_in(self.stencils)

    def masked(self, columns: Tensor) -> Tensor:
        """Values (runs, count, columns), with zero in the columns that are not used."""
        return columns if self.complete else torch.where(self.used, columns, 0.0)

    def for_runs(self, runs: int) -> "Measurement":
        """With its own runs repeated until there are so many."""
        if len(self.values) == runs:
            return self
        censored = None if self.censored is None else _repeated(self.censored, runs)
        return replace(self, values=_repeated(self.values, runs), used=_repeated(self.used, runs), censored=censored)

    def without(self, rejected: Tensor) -> "Measurement":
        """The same row, in which the `rejected` values (runs, 1, columns) are not used."""
        used = self.used & ~rejected
        return replace(self, values=self.values * used, used=used, complete=False)

    def predict(self, values: Tensor) -> Tensor:
        """Noiseless predictions: (runs, members, variables) to (runs, members, columns)."""
        return self.comparable(self.sensors.measure(values, self.time, self.inputs, self.stencils))

    def comparable(self, readings: Tensor) -> Tensor:
        """From what the sensors read (runs, members, columns), the predictions."""
        predicted = self.sensors.to_noise_scale(readings)
        for place in self.sensors.logarithmic:
            logarithms = predicted[..., place].clone()  # A gradient needs them as they were.
            predicted[..., place] = logarithms.clamp_min(self.values[..., place] - LOG_FLOOR)
        for place, period in self.sensors.periodic:
            angles = _unwrapped(predicted[..., place], self.values[..., place], period)
            predicted = predicted.slice_scatter(angles, -1, place.start, place.stop)
        return self.masked(predicted)

    def noise_arguments(self, values: Tensor) -> Tensor | None:
        """From members (runs, members, variables), what `Noise.arguments` holds."""
        return self.sensors.arguments.at(values, self.time, self.inputs)

    def simulate(self, predicted: Tensor, rng: Generator, arguments: Tensor | None = None) -> Tensor:
        """Predictions (runs, members, columns) with fresh noise. `arguments` are these members' `Noise.arguments`."""
        parts = [law.sample(predicted[..., place], rng) for place, law in self.sensors.laws_given(arguments)]
        noisy = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
        if self.std is not None:
            noisy = torch.addcmul(noisy, normal(noisy.shape, noisy, rng), self.std)
        if self.censored is not None:
            noisy = torch.where(self.censored * (noisy - self.values) > 0, self.values, noisy)
        return self.masked(noisy)

    def noise(
        self, predicted: Tensor, rng: Generator, weights: Tensor | None = None, arguments: Tensor | None = None
    ) -> Noise:
        """The noise's first two moments, averaged over the predictions (runs, members, columns)."""

        def average(values: Tensor) -> Tensor:
            return values.mean(1, keepdim=True) if weights is None else weights.unsqueeze(1) @ values

        variance, bias = torch.empty_like(self.values[:, :1]), None
        laws, correlations = self.sensors.laws_given(arguments), []
        for place, law in laws:
            part = predicted[..., place]
            known = law.variance(part)
            if known is None:
                repeated = part.expand(math.ceil(SIMULATED_MOMENT_DRAWS / part.shape[1]), *part.shape)
                errors = law.sample(repeated, rng) - repeated
                bias = torch.zeros_like(variance) if bias is None else bias
                bias[..., place] = average(errors.mean(0))
                known = (errors - bias[..., place]).square().mean(0)
            variance[..., place] = average(known) if known.ndim == 3 else known
            if (correlation := law.correlation) is not None:
                if law.varying:
                    covariance = correlation * (known.unsqueeze(-1) * known.unsqueeze(-2)).sqrt()
                    covariance = average(covariance.flatten(2)).reshape(correlation[:, 0].shape)
                    correlation = covariance * (variance[..., place].mT * variance[..., place]).rsqrt()
                correlations.append((place, correlation))
        if self.std is not None:
            variance = variance + self.std.square()
        return Noise(0.0 if bias is None else self.masked(bias), variance, correlations, arguments)

    def innovation(self, mean: Tensor, spread: Tensor, noise: Noise) -> Tensor:
        """How many standard deviations each value lies from a prediction: (runs, columns), NaN where it is not used."""
        mean, spread = mean.reshape(self.values.shape), spread.reshape(self.values.shape)
        variance, limits = torch.addcmul(noise.variance, spread, spread), torch.finfo(mean.dtype)
        # An exact sensor that the belief predicts exactly has no spread beyond rounding.
        variance = torch.addcmul(variance, self.values, self.values, value=(16 * limits.eps) ** 2)
        innovation = (noise.unbiased(self.values) - mean) * variance.clamp_min_(limits.tiny**0.5).rsqrt_()
        if self.censored is not None:
            # The root of the mean square over all values beyond the limit, so that its square still averages to one.
            clearance = (-self.censored * innovation).clamp_max(8.0)
            expected = self.censored * (1 - clearance * hazard(clearance)).sqrt()
            innovation = expected.where(self.censored != 0, innovation)
        innovation = innovation if self.complete else innovation.masked_fill(~self.used, math.nan)
        return innovation.squeeze(1) if self.realisations is None else innovation.square().nanmean(1).sqrt()

    def log_likelihood(self, predicted: Tensor, noise: Noise) -> Tensor:
        """The log-density of the used values under each member's predictions: (runs, members)."""
        total = torch.zeros_like(predicted[..., 0])
        if self.sensors.plain_noise and self.censored is None:  # One formula then serves all sensors.
            density = _gaussian_density(self.sensors.laws[0][1], self.values - predicted, noise.variance, self.used)[0]
            density = self.masked(density)
            return sum((density[..., place].sum(-1) for place in self.sensors.places.values()), total)
        for name, density, volume in self.log_densities(predicted, noise):
            used = self.used[..., self.sensors.places[name]]
            total = total - 0.5 * volume + (density if self.complete else torch.where(used, density, 0.0)).sum(-1)
        # A member whose own noise level is zero or undefined explains nothing.
        return total if noise.arguments is None else total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_densities(self, predicted: Tensor, noise: Noise) -> Iterator[tuple[str, Tensor, Tensor | float]]:
        """Each sensor's name, those of its values (runs, members, columns), and their correlation's log-determinant.

        Values with correlated noise are decorrelated first. What stands for a value that is not used means nothing.
        """
        for name, place in self.sensors.places.items():
            measured, part, used = self.values[..., place], predicted[..., place], self.used[..., place]
            law, variance = law_and_variance(self.sensors, name, part, noise)
            if law.gaussian:
                density, volume = _gaussian_density(law, measured - part, variance, used)
            else:
                density, volume = _density(name, law, measured, part), 0.0
            if law.logarithmic:
                density = density - measured  # The density of the measurement itself, not of its logarithm.
            if self.censored is not None:
                density = with_tails(density, law, measured, self.censored[..., place], part, variance)
            yield name, density, volume


def _repeated(values: Tensor, runs: int) -> Tensor:
    return values.expand(runs // len(values), *values.shape).flatten(0, 1)


def law_and_variance(sensors: SensorSet, name: str, predicted: Tensor, noise: Noise) -> tuple[NoiseLaw, Tensor]:
    """Of one sensor, for its predictions (runs, members, its columns). Where they vary, each member has its own."""
    law = sensors.arguments.law(name, sensors.sensors[name].law, noise.arguments)
    own = law.variance(predicted) if law.varying else None
    return law, noise.variance[..., sensors.places[name]] if own is None else own


def with_tails(
    density: Tensor, law: NoiseLaw, measured: Tensor, side: Tensor, predicted: Tensor, variance: Tensor
) -> Tensor:
    """One sensor's log-densities, where a censored value has the log-probability of its side of the limit instead."""
    if not law.censorable:
        return density
    if law.gaussian:
        tail = normal_log_tail(measured, side, predicted, variance)
    else:
        tail = law.log_tail(measured, side, predicted)
    return tail.where(side != 0, density)


def no_density(user: str, sensor: str) -> InputError:
    return InputError(
        f"{user} needs the density of sensor '{sensor}'s noise. Give its law a log_density, or use a filter that only "
        "simulates measurements, such as nn_transport."
    )


def _density(sensor: str, law: NoiseLaw, measured: Tensor, predicted: Tensor) -> Tensor:
    if (density := law.log_density(measured, predicted)) is None:
        raise no_density("A likelihood", sensor)
    return density


def _gaussian_density(law: NoiseLaw, residual: Tensor, variance: Tensor, used: Tensor) -> tuple[Tensor, Tensor | float]:
    """Of each decorrelated component (runs, members, columns), and the log-determinant of their correlation."""
    noise = Noise(0.0, variance, [] if law.correlation is None else [(slice(None), law.correlation)])
    standardised = residual * variance.rsqrt()
    if law.varying and law.correlation is not None:  # Each member has a correlation of its own.
        white, volume = noise.decorrelate(standardised.unsqueeze(2), used.unsqueeze(2))
        white, volume = white.squeeze(2), torch.as_tensor(volume).squeeze(2)
    else:
        white, volume = noise.decorrelate(standardised, used)
    return -0.5 * (white.square() + (2 * math.pi * variance).log()), volume


def _unwrapped(angles: Tensor, measured: Tensor, period: float) -> Tensor:
    """Predicted angles (runs, members, columns), each in the turn that lets it be compared with the measurement.

    That is the turn nearest to it, unless the members lie close together: then they stay together, so that a
    measurement opposite them shows as an outlier.
    """
    phases = 2 * math.pi / period * (angles.detach() - measured)
    sine, cosine = phases.sin().nanmean(1, keepdim=True), phases.cos().nanmean(1, keepdim=True)
    offset = torch.where(sine.hypot(cosine) > CONCENTRATED, sine.atan2(cosine) * period / (2 * math.pi), 0.0)
    return measured + offset + wrapped(angles - measured - offset, period)
