"""A row in the forms that some filters need.

Those that taper the likelihood or take one column at a time get each column's own density. Those that take measurements
to be Gaussian get a stand-in for each value of which only one side of a limit is known.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchda.algebra import square_root
from torchda.models.truncation import hazard
from torchda.noise.additive import normal_log_density
from torchda.observations.measurement import Measurement, Noise, law_and_variance, no_density, with_tails
from torchda.observations.sensors import SensorSet

SURE = 5.0  # A prediction so many standard deviations on the right side of the limit learns nothing from it.


def require_densities(name: str, sensors: SensorSet, like: Tensor) -> None:
    """Refuses noise that can only be simulated."""
    for label, sensor in sensors.sensors.items():
        law, place = sensor.law, sensors.places[label]
        values = like.new_ones((1, 1, place.stop - place.start))
        if not (law.gaussian or law.varying) and law.log_density(values, values) is None:
            raise no_density(name, label)


def with_width(noise: Noise, stand_in: Tensor) -> Noise:
    """An exact sensor has no density, so it gets the standard deviation `stand_in` (runs, 1, columns)."""
    variance = stand_in.square()
    return replace(noise, variance=noise.variance.where(noise.variance > 0, variance.where(variance > 0, 1.0)))


def log_densities(measurement: Measurement, predicted: Tensor, noise: Noise, columns: Tensor | None = None) -> Tensor:
    """Of the measured values under predictions (runs, count, columns), up to constants, and zero where none is used.

    The noise must be independent. If `columns` are given, the predictions and the result hold only those.
    """
    sensors, chosen = measurement.sensors, slice(None) if columns is None else columns
    if sensors.plain_noise and measurement.censored is None:
        densities = normal_log_density(measurement.values[..., chosen] - predicted, noise.variance[..., chosen])
    else:
        if columns is not None:
            predicted = measurement.values.expand(*predicted.shape[:2], -1).index_copy(2, columns, predicted)
        densities = torch.cat([_of_sensor(name, measurement, predicted, noise) for name in sensors.sensors], -1)
        # A prediction for which the law is undefined explains nothing.
        densities = densities[..., chosen].nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return densities.where(measurement.used[..., chosen], 0.0)


def _of_sensor(name: str, measurement: Measurement, predicted: Tensor, noise: Noise) -> Tensor:
    place = measurement.sensors.places[name]
    measured, part = measurement.values[..., place], predicted[..., place]
    law, variance = law_and_variance(measurement.sensors, name, part, noise)
    density = normal_log_density(measured - part, variance) if law.gaussian else law.log_density(measured, part)
    assert density is not None
    if measurement.censored is None:
        return density
    return with_tails(density, law, measured, measurement.censored[..., place], part, variance)


def as_gaussian(measurement: Measurement, mean: Tensor, spread: Tensor, noise: Noise) -> tuple[Measurement, Tensor]:
    """Puts in each censored value's place the value and noise for which a Kalman update has the exact moments.

    It is exact for a normal prediction of this mean and spread (runs, columns), as in assumed density filtering. Also
    gives what to add to the log-evidence (runs,) of the stand-ins, to make it that of the censored values.
    """
    assert measurement.censored is not None
    side, mean = measurement.censored, mean.unsqueeze(1)
    variance = (spread.unsqueeze(1).square() + noise.variance).clamp_min(torch.finfo(mean.dtype).tiny ** 0.5)
    clearance = (side * (mean - measurement.values) / variance.sqrt()).clamp_min(-1e3).double()
    censored, informative = side != 0, (side != 0) & (clearance < SURE)
    pull = hazard(clearance.clamp_max(SURE))
    shrinkage = (pull * (pull + clearance)).clamp_max(1.0)  # The share of the reading's variance that is removed.
    value = (mean + side * variance.sqrt() * pull / shrinkage).to(mean)
    added = (variance * (1 / shrinkage - 1)).to(mean).where(informative, 0.0)

    density = normal_log_density(value - mean, variance + added)
    for place in measurement.sensors.logarithmic:
        density[..., place] -= value[..., place]
    correction = (torch.special.log_ndtr(clearance).to(mean) - density).where(informative & measurement.used, 0.0)

    std = square_root(added if measurement.std is None else added + measurement.std.square())
    values = value.where(informative & measurement.used, measurement.values)
    stand_in = replace(measurement, values=values, std=std, censored=None).without(censored & ~informative)
    return stand_in, correction.sum((1, 2)).nan_to_num(0.0, math.inf, -math.inf)
