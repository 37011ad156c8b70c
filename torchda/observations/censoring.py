"""Values of which only one side of a limit is known, for the filters that take measurements to be Gaussian."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchda.algebra import square_root
from torchda.models.truncation import hazard
from torchda.noise.additive import normal_log_density
from torchda.observations.measurement import Measurement, Noise

SURE = 5.0  # A prediction so many standard deviations on the right side of the limit learns nothing from it.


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
