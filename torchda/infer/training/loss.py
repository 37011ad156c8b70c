"""What training minimises: the error of the mean, and a proper score of the spread."""

import math

import torch
from torch import Tensor

from torchda.core.ensemble import central_interval
from torchda.filters.learned.network import UpdateNetwork
from torchda.infer.training.episodes import Outcome

INTERVAL_WEIGHT = 2.0  # The CRPS alone leaves intervals too narrow where errors are heavy-tailed.
LEAST_ERROR = 1e-4  # Of the climate's spread. Smaller errors, such as of a state that is known, hardly count.


def loss_of(outcome: Outcome, network: UpdateNetwork) -> Tensor:
    """Each channel counts in units of its error over the whole batch.

    So a parameter weighs as much as a field, and a late cycle with small errors as much as an early one.
    """
    errors = network.sites.of_variables(outcome.members - outcome.truth).float()  # (runs, members, sites, channels)
    unit = errors.detach().mean(1).square().mean((0, 1)).sqrt() + LEAST_ERROR * network.climate[1].float()
    errors = errors / unit
    error = errors.mean(1)
    spread = ((errors - error.unsqueeze(1)).square().sum(1) / (errors.shape[1] - 1) + LEAST_ERROR**2).sqrt()
    rms = (error.square().mean((1, 2)) + LEAST_ERROR**2).sqrt()
    scores = normal_crps(error, spread) + INTERVAL_WEIGHT * interval_score(errors.movedim(1, -1))
    return ((rms + scores.mean((1, 2))) * ~outcome.lost).mean()


def interval_score(errors: Tensor) -> Tensor:
    """Of the 90% interval that is reported, from the members' errors (..., members): least for the true quantiles."""
    lower, upper = central_interval(errors.sort().values)
    return 0.05 * (upper - lower) + lower.relu() + (-upper).relu()


def normal_crps(error: Tensor, spread: Tensor) -> Tensor:
    """The continuous ranked probability score of a normal law (Gneiting and Raftery, 2007)."""
    z = error / spread
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    return error * torch.erf(z / math.sqrt(2)) + spread * (2 * density - 1 / math.sqrt(math.pi))
