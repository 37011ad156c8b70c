"""Compares a filter's draws with the exact sampler's."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchda.infer.sampler.sampler import ISLANDS, by_island, monte_carlo_error

MOST_SHIFT, MOST_RATIO = 1.0, 2.0
OWN_ERRORS = 2.0  # So many of the sampler's standard errors are granted on top.
SKEWED = 0.5  # The spread of a logarithm from which a few large draws rule the moments of the value itself.


@dataclass(frozen=True)
class Difference:
    """Of one variable. The moments are of its logarithm if `logarithmic`."""

    mean: float
    std: float
    exact_mean: float
    exact_std: float
    logarithmic: bool
    shift: float  # In the exact standard deviations.
    ratio: float  # Of the spread to the exact one.
    excess: float  # Above one, it differs beyond the sampler's own error.

    def __str__(self) -> str:
        exact = f"{self.exact_mean:.4g} ± {self.exact_std:.2g}"
        return f"{self.mean:.4g} ± {self.std:.2g}, where the exact posterior has {exact}"


def difference(draws: Tensor, exact: Tensor, positive: bool) -> Difference | None:
    """From two samples of one variable, the second in the sampler's order. None if it has no spread."""
    logarithmic = positive and bool((exact > 0).all() and exact.log().std() > SKEWED)
    if logarithmic:
        draws, exact = draws.clamp_min(1e-300).log(), exact.log()
    mean, std, exact_mean, exact_std = map(float, (draws.mean(), draws.std(), exact.mean(), exact.std()))
    if not exact_std > 1e-12 * abs(exact_mean):
        return None
    shift, ratio = (mean - exact_mean) / exact_std, std / exact_std
    shift_error = float(monte_carlo_error(exact.unsqueeze(1))) / exact_std
    ratio_error = max(float(by_island(exact).std(0).std()) / exact_std / ISLANDS**0.5, (2 * len(exact)) ** -0.5)
    excess = max(
        (abs(shift) - OWN_ERRORS * shift_error) / MOST_SHIFT,
        (abs(math.log(max(ratio, 1e-12))) - OWN_ERRORS * ratio_error) / math.log(MOST_RATIO),
    )
    return Difference(mean, std, exact_mean, exact_std, logarithmic, shift, ratio, excess)
