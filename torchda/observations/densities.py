"""The likelihood of each column on its own, for the filters that taper it or take one column at a time."""

from dataclasses import replace

import torch
from torch import Tensor

from torchda.noise.additive import normal_log_density
from torchda.observations.measurement import Measurement, Noise, law_and_variance, no_density, with_tails
from torchda.observations.sensors import SensorSet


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
