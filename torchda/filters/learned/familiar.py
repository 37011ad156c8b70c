"""Tells whether a record is like those that a filter was trained on, and when to stop trusting its network."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.devices import sent
from torchda.observations.sensors import SensorSet

WINDOW = 500  # Rows. Long enough to show a bias of a tenth of a standard deviation in ten columns.
RECENT = 50  # Rows. A spell in which chaos is hard to follow is shorter.
LARGEST = 3.0  # An innovation counts for no more, so that one outlier is no evidence.
THRESHOLD = 5.0  # In standard deviations of a sum. Their tails are heavier than normal, and a record has many.
# Shares by which recent innovations are larger: more than a hard spell explains, and too far beyond training.
MARKED, GRAVE = 0.3, 0.6
MARGIN = 0.5  # Of the range that a variable took in training, on each side of it.
ROUNDING = 1e-5  # Of a variable that never changed.

REMEDY = "Check the model and the noise levels, or train with process noise or uncertain parameters that cover it."
UNLIKE = (
    "The measurements are unlike those that this filter was trained on. Its innovations are {how} than in training, "
    "so its estimates and their spread may be off. " + REMEDY
)
LARGER = (
    "The measurements are unlike those that this filter was trained on. Its innovations are larger than in training, "
    "so it allowed for more noise (see the diagnostic noise_factor), or for an error of the model. " + REMEDY
)
FELL_BACK = "it fell back on its local analysis, in the rows that the diagnostic fallback marks."
FAR_OFF = f"The measurements are so unlike those that this filter was trained on that {FELL_BACK} {REMEDY}"
OUTSIDE = (
    f"The estimate lies far outside the values that this filter was trained on, so {FELL_BACK} Train it from a prior "
    "that covers them, and with as many cycles as the record has rows."
)


def statistics(innovation: Tensor, sensors: SensorSet) -> tuple[Tensor, Tensor]:
    """Sums (runs, 2, sensors) and counts (runs, 1, sensors) of innovations (runs, columns), NaN where missing."""
    limited = innovation.detach().clamp(-LARGEST, LARGEST)
    each = torch.stack([limited, limited.abs(), ~limited.isnan()], 1).nan_to_num(0.0)
    sums = torch.stack([each[..., place].sum(-1) for place in sensors.places.values()], -1)
    return sums[:, :2], sums[:, 2:]


class Watch(NamedTuple):
    """What goes from row to row."""

    drift: Tensor  # (runs, 4, sensors): the two fading sums, and the sums of their values' weights and squared weights
    recent: Tensor  # The same over a shorter window.
    distrusted: Tensor  # (runs,)


@dataclass(frozen=True)
class Familiar:
    """What the simulated records were like, by which it tells whether the data are like them.

    For each sensor it follows two statistics of the standardised innovations: their sign and size. Each is summed over
    a fading window, and compared with how such sums scattered on simulated data. The estimate itself must also stay
    near the values that the simulated truths took.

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

    def watched(self, watch: Watch, sums: Tensor, counts: Tensor, leeway: float) -> tuple[Watch, dict[str, Tensor]]:
        """After one more row, and the warnings.

        Short of a grave mismatch the network still does far better than its local analysis. After a grave one it is
        distrusted until half of that has faded.

        Args:
            leeway: How far the mean size may lie from that in training for a known reason.
        """
        drift, allowed = self._faded(watch.drift, WINDOW, sums, counts, leeway)
        one_sided, smaller = drift[:, 0].abs() > allowed[:, 0], drift[:, 1] < -allowed[:, 1]
        larger = drift[:, 1] > allowed[:, 1]
        recent, allowed = self._faded(watch.recent, RECENT, sums, counts, leeway)
        usual = sent(self.mean[1], sums) * recent[:, 2]
        marked, grave = (allowed[:, 1].maximum(share * usual) for share in (MARKED, GRAVE))
        distrusted = (recent[:, 1] > grave.where(~watch.distrusted.unsqueeze(1), grave / 2)).any(1)
        warnings = {
            UNLIKE.format(how="more one-sided"): one_sided.any(1),
            UNLIKE.format(how="smaller"): smaller.any(1),
            LARGER: (larger | (recent[:, 1] > marked)).any(1),
            FAR_OFF: distrusted,
        }
        return Watch(drift, recent, distrusted), warnings

    def _faded(self, drift: Tensor, window: int, sums: Tensor, counts: Tensor, leeway: float) -> tuple[Tensor, Tensor]:
        """The next drift, and how far chance may take its sums (runs, 2, sensors)."""
        fading = 1 - 1 / window
        totals = fading * drift[:, :2] + sums - sent(self.mean, sums) * counts
        weights, squares = fading * drift[:, 2:3] + counts, fading**2 * drift[:, 3:] + counts
        allowed = THRESHOLD * (sent(self.variance, sums) * squares).sqrt()
        allowed[:, 1:] += leeway * weights
        return torch.cat([totals, weights, squares], 1), allowed
