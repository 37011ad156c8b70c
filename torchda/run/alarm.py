"""Tells from the innovations whether a run fits its measurements poorly, or has lost the truth.

A row's χ² is the mean of its squared innovations, which should be near 1. A row counts once however many sensors it
has, because their innovations may all say the same. Each alarm is a cumulative sum (Page's CUSUM) of how far χ² exceeds
an allowance; it never falls below zero, so a long good start hides nothing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

MISFIT = (
    "Measurements lie further from the predictions than their spread and the noise allow, so the model, the noise "
    "level or the estimate does not fit. Look at the innovations, compare with another filter, or estimate the noise."
)
LOST_TRUTH = (
    "Measurements lie far outside the predicted spread, so the filter has probably lost the truth. Try more "
    "filter.members, filter.inflation (above 1, or for an ensemble adaptive), process noise, wider priors or noise "
    "levels, or a gate on outliers."
)

LARGEST_SQUARE = 100.0  # So that one wild value does not speak for a row of many sensors.
REJECTED_SQUARE = 24.0  # An outlier that the gate caught did no harm, so only several in a row raise an alarm.
# A row that alone lifts the record's mean χ² above this is a misfit at once. Noise of any law with the stated variance
# does so in at most one record in this many.
WILD_MEAN = 100.0


@dataclass(frozen=True)
class Alarm:
    """Sounds when its sum exceeds `threshold + growth · log(rows)`. The growth keeps long records as quiet as short."""

    allowance: float
    ceiling: float  # The largest χ² that a row counts for, so that a few outliers cannot raise the alarm.
    threshold: float
    growth: float

    def added(self, total: np.ndarray, chi2: np.ndarray) -> np.ndarray:
        """The sum (runs,) after a row. A χ² of NaN, where nothing was measured, leaves it as it is."""
        excess = np.minimum(chi2, self.ceiling) - self.allowance
        return np.where(np.isnan(chi2), total, np.maximum(excess + total, 0.0))

    def sounds(self, total: np.ndarray, log_rows: np.ndarray) -> np.ndarray:
        return total - self.growth * log_rows > self.threshold


# An allowance of 2 best tells a χ² of 1 from one of 4 or 5. The threshold leaves about one correct record in a hundred
# with a warning if its noise is Laplace's, and fewer if it is normal or Student's t with 2 or more degrees of freedom.
POOR = Alarm(allowance=2.0, ceiling=7.0, threshold=6.0, growth=3.0)
# Innovations stay beyond 3 standard deviations. At 5 or more it takes four rows, and five after the first 500.
LOST = Alarm(allowance=9.0, ceiling=25.0, threshold=45.0, growth=3.0)


def silent(like: Tensor) -> Tensor:
    """The state (runs, 3) before any row, for the runs of `like`: the two sums, and the number of measured rows."""
    return like.new_zeros(len(like), 3, device="cpu")


def mean_squares(innovation: Tensor, rejected: Tensor | None, complete: bool) -> tuple[Tensor, Tensor]:
    """Of a row of standardised innovations (runs, columns): the plain mean square, and the χ² that alarms count."""
    mean = torch.mean if complete else torch.nanmean  # The plain mean is several times faster.
    squares = innovation.square()
    if rejected is not None:
        squares = squares.masked_fill_(rejected, REJECTED_SQUARE)
    return mean(squares, -1), mean(squares.clamp_max(LARGEST_SQUARE), -1)


def watched(state: Tensor, raw: np.ndarray, chi2: np.ndarray) -> tuple[Tensor, dict[str, np.ndarray]]:
    """The state after a row with these `mean_squares`, and for which runs each warning holds.

    On so few numbers NumPy is several times faster than torch, and it asks nothing of a GPU.
    """
    before = state.numpy()
    after = before.copy()
    if raw.max() <= POOR.allowance and not np.count_nonzero(before[:, :2]):  # Most rows of a run that goes well.
        after[:, 2] += 1
        return torch.from_numpy(after), {}
    poor = after[:, 0] = POOR.added(before[:, 0], chi2)
    lost = after[:, 1] = LOST.added(before[:, 1], chi2)
    rows = after[:, 2] = before[:, 2] + ~np.isnan(chi2)
    log_rows = np.log(np.maximum(rows, 1.0))
    warnings = {
        LOST_TRUTH: LOST.sounds(lost, log_rows),
        MISFIT: POOR.sounds(poor, log_rows) | (raw > WILD_MEAN * rows),
    }
    return torch.from_numpy(after), warnings
