"""Fresh draws from the law of an ensemble, most of them where it matters, with the weights that undo that choice."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchda.algebra import eigen
from torchda.core.ensemble import effective_size, systematic, take
from torchda.filters.neural.regression import Scale
from torchda.randomness import normal, uniform

CANDIDATES_PER_MEMBER = 8  # They cost no run of the model. The draws can crowd together at most this many times.
DOUBT = 3.0  # Over the effective size, it is added to the promising members' variances, which so few underestimate.
# The kernel's width is this over the fourth root of the members: half the ensemble's spread for 256. A wider kernel
# blurs the ensemble's shape, and a narrower one gives little but copies.
BANDWIDTH = 2.0


@dataclass(frozen=True)
class Proposal:
    values: Tensor  # (runs, members, variables)
    weights: Tensor  # (runs, 2 · members): of the given members and then the fresh ones, taken as one sample


def proposed(values: Tensor, promise: Tensor, rng: Generator) -> Proposal:
    """As many again as the members (runs, members, variables), near those of high `promise` (runs, members).

    Candidates come from a kernel around each member that keeps the mean and covariance (Liu and West, 2001), and are
    chosen by odds r. Any r is right, given the weights 1 / (1 + r / mean(r)) of the two samples' mixture.
    """
    members, mean = values.shape[1], values.mean(1, keepdim=True)
    scale, width = Scale(mean, values - mean, jointly=True), min(1.0, BANDWIDTH / members**0.25)
    standard = scale.remove(values - mean)
    parents = standard.repeat(1, CANDIDATES_PER_MEMBER, 1)
    candidates = (1 - width**2) ** 0.5 * parents + width * normal(parents.shape, parents, rng) * scale.active

    log_odds = _log_odds(torch.cat([standard, candidates], 1), standard, promise)
    own, odds = (log_odds - log_odds[:, members:].amax(1, keepdim=True)).exp().tensor_split([members], 1)
    chosen = systematic(odds, members, uniform((len(odds), 1), odds, rng))
    relative = torch.cat([own, odds.gather(1, chosen)], 1) / odds.mean(1, keepdim=True)
    return Proposal(mean + scale.restore(take(candidates, chosen)), 1 / (1 + relative))


def _log_odds(points: Tensor, standard: Tensor, promise: Tensor) -> Tensor:
    """The log-ratio of two normal densities at the points: that of the promising members, and the standard one."""
    shares = (promise / promise.sum(1, keepdim=True)).to(standard).unsqueeze(1)
    centre = shares @ standard
    variances, axes = eigen((standard - centre).mT * shares @ (standard - centre))
    # A variance above one would give the best odds to the furthest tails.
    variances = (variances + DOUBT / effective_size(shares)).clamp_max(1.0).unsqueeze(1)
    return 0.5 * (points.square().sum(-1) - (((points - centre) @ axes).square() / variances).sum(-1))
