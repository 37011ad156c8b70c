"""What a fitted map learns from: members, each with a measurement simulated from it, and fresh draws of them."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchda.algebra import cholesky, eigen, identity_like, inverse_of, spread_of
from torchda.core.ensemble import effective_size, systematic, take
from torchda.core.whitening import Whitened
from torchda.randomness import normal, uniform

Pairs = tuple[Tensor, Tensor]  # Members (runs, samples, variables) and measurements (runs, samples, columns).

HELD_OUT_PAIRS = 512  # Few held-out members get several measurements each, so that noise does not decide the score.
CANDIDATES = 8192  # Simulated measurements among which the focus chooses; they cost no run of the model.
POOL = 4096  # Pairs for a closed-form fit, whose sampling error is then small beside that of the members.
# The kernel's log-precision is bisected from a value at which all weights are equal, to within 4% of the precision.
FLAT_KERNEL, BISECTIONS = -36.0, 10
LARGEST_EXPONENT = 60  # Keeps the weights of distant pairs above zero in single precision.
NARROWEST_KERNEL = 1.4  # In noise standard deviations. A narrower one adds more sampling noise than it removes bias.
RIDGE = 1e-10  # On a correlation matrix: lets it be factorised when one variable follows from the others.

CANDIDATES_PER_MEMBER = 8  # They cost no run of the model. The draws can crowd together at most this many times.
DOUBT = 3.0  # Over the effective size, it is added to the promising members' variances, which so few underestimate.
# The kernel's width is this over the fourth root of the members: half the ensemble's spread for 256. A wider kernel
# blurs the ensemble's shape, and a narrower one gives little but copies.
BANDWIDTH = 2.0


class Samples:
    """Every member is equally likely, and gets fresh noise each time. A share of them is held out of training."""

    def __init__(self, values: Tensor, whitened: Whitened, held_out: float, rng: Generator) -> None:
        self.values, self.whitened, self.rng = values, whitened, rng
        self.predicted, self.members = whitened.centred + whitened.mean, values.shape[1]
        order = torch.randperm(self.members, generator=rng, device=values.device)
        self.held, self.trained = order.tensor_split([math.ceil(held_out * self.members)])
        self._queue = order[:0]

    def training(self, count: int) -> Pairs:
        """The next pairs; the training members come round in epochs."""
        while len(self._queue) < count:
            shuffle = torch.randperm(len(self.trained), generator=self.rng, device=self._queue.device)
            self._queue = torch.cat([self._queue, self.trained[shuffle]])
        chosen, self._queue = self._queue.tensor_split([count])
        return self._simulated(chosen)

    def held_out(self, count: int = HELD_OUT_PAIRS) -> tuple[Pairs, Tensor]:
        """At least so many pairs, and the member (runs, pairs) that each is of."""
        members = self.held.repeat(math.ceil(count / len(self.held)))
        return self._simulated(members), members.expand(len(self.values), -1)

    def everyone(self, copies: int = 1) -> Pairs:
        """With one copy, the pairs that the update moves."""
        return self._simulated(torch.arange(self.members, device=self.values.device).repeat_interleave(copies))

    def _simulated(self, members: Tensor) -> Pairs:
        return self.values.index_select(1, members), self._measured(members)

    def _measured(self, members: Tensor) -> Tensor:
        arguments = self.whitened.noise.arguments
        own = None if arguments is None else arguments.index_select(1, members)
        return self.whitened.measurement.simulate(self.predicted.index_select(1, members), self.rng, own)


class FocusedSamples(Samples):
    """Favours pairs whose simulated measurement lies near the real one.

    The weight depends on the measurement alone, so the law of the members given a measurement is unchanged, for any
    noise; the map just has to be right over a smaller region. The Gaussian kernel is as narrow as leaves `keep`
    effective members.

    Args:
        passes: The weights (runs, members) of members that come from two passes, of which half as many are moved.
    """

    def __init__(
        self,
        values: Tensor,
        whitened: Whitened,
        held_out: float,
        rng: Generator,
        keep: float,
        passes: Tensor | None = None,
    ) -> None:
        super().__init__(values, whitened, held_out, rng)
        self.moved = self.members if passes is None else self.members // 2
        self.prior = (torch.ones_like(values[..., 0]) if passes is None else passes).float().unsqueeze(-1)
        narrowest = NARROWEST_KERNEL if passes is None else NARROWEST_KERNEL / 2  # Far more members lie that near.
        self.copies = max(2, CANDIDATES // self.members)
        self.measured = self._measured(torch.arange(self.members, device=values.device).repeat_interleave(self.copies))
        distance = whitened(self.measured - whitened.measurement.values).square().sum(-1)
        distance = (distance - distance.amin(1, keepdim=True)).float().unflatten(1, (self.members, self.copies))

        def kernel(log_precision: Tensor) -> Tensor:
            return (distance * log_precision.exp()).clamp_max_(LARGEST_EXPONENT).neg_().exp_().mul_(self.prior)

        wide, narrow = (torch.full_like(distance[:, :1, :1], end) for end in (FLAT_KERNEL, -math.log(2 * narrowest**2)))
        wide = wide.minimum(-distance.amax((1, 2), keepdim=True).log())  # For a prior that is far wider than the noise.
        for _ in range(BISECTIONS):
            middle = (wide + narrow) / 2
            enough = (effective_size(kernel(middle).sum(-1)) >= keep)[:, None, None]
            wide, narrow = middle.where(enough, wide), narrow.where(enough, middle)
        self.weights = kernel(wide).double()

    @property
    def effective_size(self) -> Tensor:
        return effective_size(self.weights.sum(-1))

    def unfocus(self, runs: Tensor) -> None:
        """Takes the kernel off the pairs of these runs (a mask). It must come before any training."""
        self.weights = self.weights.where(~runs[:, None, None], self.prior)

    def pool(self) -> Pairs:
        """All the pairs that training draws from, in place of those of `training`."""
        return self._drawn(self.weights.index_fill(1, self.held, 0.0), max(2 * POOL, 4 * self.members))[0]

    def held_out(self, count: int = HELD_OUT_PAIRS) -> tuple[Pairs, Tensor]:
        return self._drawn(self.weights.index_fill(1, self.trained, 0.0), count)

    def everyone(self, copies: int = 1) -> Pairs:
        return self._drawn(self.weights, copies * self.moved)[0]

    def _drawn(self, weights: Tensor, count: int) -> tuple[Pairs, Tensor]:
        weights = weights.flatten(1)
        chosen = systematic(weights, count, uniform((len(weights), 1), weights, self.rng))
        members = chosen // self.copies
        return (take(self.values, members), take(self.measured, chosen)), members


class Scale:
    """Standardises centred samples (runs, samples, n); if `jointly`, it also removes their correlations.

    Components that are constant, or that follow from earlier ones, become zero and are not `active`.
    """

    def __init__(self, mean: Tensor, centred: Tensor, jointly: bool) -> None:
        self.spread = spread_of(mean, centred)
        self.inverse, self.active, self.root = inverse_of(self.spread), self.spread > 0, None
        if jointly:
            standard = (centred * self.inverse).double()
            correlation = standard.mT @ standard / (centred.shape[1] - 1)
            ridge = max(RIDGE, 100 * torch.finfo(centred.dtype).eps ** 2)
            self.root = cholesky(correlation + ridge * identity_like(correlation)).to(centred)
            self.active = self.root.diagonal(dim1=1, dim2=2).unsqueeze(1).square() > 100 * ridge

    def log_density(self, centred: Tensor) -> Tensor:
        """The mean Gaussian log-density of these samples, up to a constant: (runs,)."""
        widths = self.spread if self.root is None else self.spread * self.root.diagonal(dim1=1, dim2=2).unsqueeze(1)
        return -(0.5 * self.remove(centred).square().mean(1, keepdim=True) + widths.where(self.active, 1.0).log()).sum(
            (1, 2)
        )

    def remove(self, centred: Tensor) -> Tensor:
        standard = centred * self.inverse
        if self.root is None:
            return standard
        return torch.linalg.solve_triangular(self.root.mT, standard, upper=True, left=False) * self.active

    def restore(self, standard: Tensor) -> Tensor:
        standard = standard * self.active
        return (standard if self.root is None else standard @ self.root.mT) * self.spread


@dataclass(frozen=True)
class Proposal:
    values: Tensor  # (runs, members, variables)
    weights: Tensor  # (runs, 2 · members): of the given members and then the fresh ones, taken as one sample


def proposed(values: Tensor, promise: Tensor, rng: Generator) -> Proposal:
    """Fresh draws from the law of the members (runs, members, variables), near those of high `promise` (runs, members).

    There are as many as members. Candidates come from a kernel around each member that keeps the mean and covariance
    (Liu and West, 2001), and are chosen by odds r. Any r is right, given the weights 1 / (1 + r / mean(r)) of the two
    samples' mixture.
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
