"""Tells whether the data are like those that a filter was trained on.

For each sensor it follows two statistics of the standardised innovations: their sign and size. Each is summed over a
fading window, and compared with how such sums scattered on simulated data. The estimate itself must also stay near the
values that the simulated truths took.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.devices import sent
from torchda.observations.sensors import SensorSet

WINDOW = 500  # Rows. Long enough to show a bias of a tenth of a standard deviation in ten columns.
LARGEST = 3.0  # An innovation counts for no more, so that one outlier is no evidence.
THRESHOLD = 5.0  # In standard deviations of a sum. Their tails are heavier than normal, and a record has many.
UNLIKE = (
    "The measurements are unlike those that this filter was trained on. Its innovations are {how} than in training, "
    "so its estimates and their spread may be off. Check the model and the noise levels, or train with process noise "
    "or uncertain parameters that cover the difference."
)
OUTSIDE = (
    "The estimate lies far outside the values that this filter was trained on. Train it from a prior that covers them, "
    "and with as many cycles as the record has rows."
)
MARGIN = 0.5  # Of the range that a variable took in training, on each side of it.
ROUNDING = 1e-5  # Of a variable that never changed.


def statistics(innovation: Tensor, sensors: SensorSet) -> tuple[Tensor, Tensor]:
    """Sums (runs, 2, sensors) and counts (runs, 1, sensors) of innovations (runs, columns), NaN where missing."""
    limited = innovation.detach().clamp(-LARGEST, LARGEST)
    each = torch.stack([limited, limited.abs(), ~limited.isnan()], 1).nan_to_num(0.0)
    sums = torch.stack([each[..., place].sum(-1) for place in sensors.places.values()], -1)
    return sums[:, :2], sums[:, 2:]


@dataclass(frozen=True)
class Familiar:
    """What the simulated records were like.

    Args:
        mean: Of each statistic (2, sensors), for one value.
        variance: What each value adds to the variance of a statistic's sum.
        limits: (2, variables), on the update scale.
    """

    mean: Tensor
    variance: Tensor
    limits: Tensor

    @classmethod
    def of(cls, sums: Tensor, counts: Tensor, extremes: Tensor) -> "Familiar":
        """From the `statistics` of simulated runs with a leading axis of rows, and the truths' extremes (2, variables).

        The variance is the largest at any length of record, which covers a start-up and correlated innovations.
        """
        mean = sums.sum((0, 1)) / counts.sum((0, 1)).clamp_min(1)
        scatter = (sums - mean * counts).cumsum(0).square().sum(1) / counts.cumsum(0).sum(1).clamp_min(1)
        scatter = scatter * (1 + 2 * WINDOW / counts.shape[:2].numel())  # The mean has its own error.
        lowest, highest = extremes
        margin = MARGIN * (highest - lowest) + ROUNDING * highest.abs()
        return cls(mean.cpu(), scatter.amax(0).cpu(), torch.stack([lowest - margin, highest + margin]).cpu())

    def outside(self, mean: Tensor) -> Tensor:
        """For which runs a mean (runs, 1, variables) lies beyond the limits."""
        lowest, highest = sent(self.limits, mean)
        return ((mean < lowest) | (mean > highest)).flatten(1).any(1)

    def watched(self, drift: Tensor, sums: Tensor, counts: Tensor, leeway: float) -> tuple[Tensor, dict[str, Tensor]]:
        """Gives the next drift, and the warning.

        Args:
            drift: (runs, 4, sensors): the two fading sums, and the sums of their values' weights and squared weights.
            leeway: How far the mean size may lie from that in training for a known reason.
        """
        fading = 1 - 1 / WINDOW
        totals = fading * drift[:, :2] + sums - sent(self.mean, sums) * counts
        weights, squares = fading * drift[:, 2:3] + counts, fading**2 * drift[:, 3:] + counts
        allowed = THRESHOLD * (sent(self.variance, sums) * squares).sqrt()
        allowed[:, 1:] += leeway * weights
        beyond = totals.abs() > allowed
        warnings = {}
        if beyond.any():
            how = "more one-sided" if beyond[:, 0].any() else "larger" if totals[beyond][0] > 0 else "smaller"
            warnings[UNLIKE.format(how=how)] = beyond.flatten(1).any(1)
        return torch.cat([totals, weights, squares], 1), warnings
