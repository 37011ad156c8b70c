"""Looks for modes that tempering has lost, and gives them their share of the members.

At a low power of the likelihood, a mode that is n times as narrow as another in d directions holds only n⁻ᵈ of the
mass, and its members die out. But its slopes reach much further than its mass. So draws from the prior that fit well
for their distance from the known modes are led uphill, and importance sampling weighs the peaks that they reach.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchda.algebra import cholesky, eigen
from torchda.infer.sampler.mixture import Mixture, fitted, of_parts
from torchda.infer.sampler.target import Cloud, Target
from torchda.randomness import uniform

MOST_COORDINATES = 16  # In more, no draw from the prior comes near a narrow mode.
# The draws, as a share of the sampler's solves so far. Where the record holds so few values that a solve costs less
# than the sampler's own work on a member, the share rises, up to one.
LEAST_SHARE, CHEAP_VALUES = 0.02, 5.0
ON_A_LINE, FOR_EACH_COORDINATE = 1000, 4  # The most draws in one dimension, and their growth with each further one.
FEWEST_CLIMBERS, MOST_CLIMBERS, MOST_STEPS = 1, 8, 12  # Climbers for each way of choosing them.
FREE_STEPS = 2  # After which a climber goes on only while its peak promises to be as high as some member.
FIRST_WIDTH, FIRST_RADIUS = 0.02, 1.0  # Of the differences and of a step, in the prior's standard deviations.
GROWTH = 30.0  # The most by which a width grows in one step.
UNCOVERED = 3.0  # The logarithm of how much denser than the members the posterior is, where they count as lacking.
NOTABLE = 0.003  # The least mass, as a share of the known one, that gets members.
WEIGHED, SOURCES = 256, 16  # Draws around each peak, and the fewest draws that new members come from.


@dataclass(frozen=True)
class Found:
    cloud: Cloud
    log_growth: float  # Of the evidence.


def with_missed_modes(target: Target, cloud: Cloud, searches: int, rng: Generator) -> Found | None:
    """From the posterior's members as one island. None if nothing is missing, or no search is possible.

    Args:
        searches: How many there have been, with this one.
    """
    if target.likelihood.random or not 0 < cloud.points.shape[-1] <= MOST_COORDINATES:
        return None
    search = _Search(target, cloud, rng)
    peaks = search.peaks(search.starts(searches))
    return None if peaks is None else search.weighed(peaks)


class _Search:
    """A point's height is the logarithm of prior × likelihood. Points are (count, coordinates)."""

    def __init__(self, target: Target, cloud: Cloud, rng: Generator) -> None:
        self.target, self.cloud, self.rng, self.members = target, cloud, rng, cloud.points[0]
        self.known = fitted(cloud.points, rng)
        density = self.known.log_density(cloud.points)[0]
        ratios = cloud.heights[0] - density
        self.log_evidence, self.outskirts, self.lowest = ratios.median(), density.min(), cloud.heights.min()
        self.members_excess = ratios - self.log_evidence
        self.stencil = _Stencil(self.members.shape[1])

    def heights(self, points: Tensor) -> Tensor:
        parts = points[None].split(8 * len(self.members), 1)
        return torch.cat([self.target.at(part, self.target.blocks, self.rng).heights[0] for part in parts])

    def lacking(self, points: Tensor, heights: Tensor) -> Tensor:
        """Whether the posterior is much denser there than the members are."""
        return heights - self.log_evidence - self.known.log_density(points[None])[0] > UNCOVERED

    def known_at(self, points: Tensor, heights: Tensor) -> Tensor:
        """Whether the points lie among the members, which account for these heights."""
        density = self.known.log_density(points[None])[0]
        return (density > self.outskirts) & (heights - self.log_evidence - density < UNCOVERED)

    def starts(self, searches: int) -> Tensor:
        """The draws that rank highest for their distance, and any members that stand out."""
        target, model = self.target, self.target.unknowns.model
        values_each = sum(map(len, target.records)) * model.size
        share = LEAST_SHARE + (CHEAP_VALUES / values_each if model.simulator is None else 0.0)
        count = math.ceil(min(share, 1 / searches) * target.solves)  # The solves include the earlier searches.
        climbers = min(max(count // (MOST_STEPS * 4 * len(self.stencil.offsets)), FEWEST_CLIMBERS), MOST_CLIMBERS)
        enough = ON_A_LINE * FOR_EACH_COORDINATE ** (self.members.shape[1] - 1)
        draws = target.unknowns.draw(min(count, enough), self.rng)
        ranks = _ranks(self.heights(draws))
        chosen = [(ranks + _ranks(far)).argsort(descending=True)[:climbers] for far in self._distances(draws)]
        highest = self.members_excess.topk(climbers)
        return torch.cat([draws[torch.cat(chosen).unique()], self.members[highest.indices[highest.values > UNCOVERED]]])

    def _distances(self, draws: Tensor) -> list[Tensor]:
        """From all members and from the nearest cluster, by the values and by the coordinates: a fit may follow any."""
        unknowns, offsets = self.target.unknowns, self.target.offsets
        own, drawn = (unknowns.members(points, offsets)[0].flatten(1) for points in (self.members, draws))
        varying, centre, spread = own.amax(0) > own.amin(0), own.mean(0), own.std(0)
        own, drawn = (((values - centre) / spread)[None, :, varying] for values in (own, drawn))
        distances = []
        for members, points in ((own, drawn), (self.cloud.points, draws[None])):
            if 0 < members.shape[-1] <= 2 * MOST_COORDINATES:
                clusters = self.known.component_of(self.cloud.points)
                whole, parts = of_parts(members, torch.zeros_like(clusters)), of_parts(members, clusters)
                distances += [mixture.distances(points)[0].amin(0).nan_to_num(0.0) for mixture in (whole, parts)]
        return distances

    def peaks(self, points: Tensor) -> Mixture | None:
        """Climbs from each point by Newton's method, and gives a law around each peak that may matter."""
        widths = self.members.std(0).clamp_max(FIRST_WIDTH).diag().repeat(len(points), 1, 1)
        heights, steps = torch.full_like(points[:, 0], -math.inf), torch.zeros_like(points)
        radii, going = torch.full_like(heights, FIRST_RADIUS), torch.ones_like(heights, dtype=torch.bool)
        promising = ~going
        for done in range(MOST_STEPS):
            if not len(own := going.nonzero()[:, 0]):
                break
            tried = points[own] + steps[own]
            around = self.heights((tried[:, None] + self.stencil.offsets @ widths[own]).flatten(0, 1))
            around = around.unflatten(0, (len(own), -1))
            higher, finite = around[:, 0] >= heights[own], around.isfinite().all(1)
            rose, fell, walled = own[higher & finite], own[~higher], own[higher & ~finite]
            points[own[higher]], heights[own[higher]] = tried[higher], around[higher, 0]
            steps[walled], widths[walled] = 0.0, widths[walled] / 4
            steps[fell], radii[fell] = steps[fell] / 4, steps[fell].norm(dim=1) / 4
            widths[rose], newton = self.stencil.newton(around[higher & finite], widths[rose])
            step = (newton[:, None] @ widths[rose])[:, 0]
            steps[rose] = step * (radii[rose] / step.norm(dim=1)).clamp_max(1.0)[:, None]
            radii[rose] *= 2
            arrived = newton.norm(dim=1) < 0.5
            going[rose[arrived | self.known_at(points[rose] + step, heights[rose])]] = False
            promising[rose] = heights[rose] + newton.square().sum(1) / 2 > self.lowest
            if done >= FREE_STEPS:
                going &= promising
        roots = cholesky(widths.mT @ widths)
        masses = heights + (roots.diagonal(dim1=1, dim2=2) * math.sqrt(2 * math.pi)).log().sum(1)  # By Laplace.
        kept = (masses > self.log_evidence + math.log(NOTABLE / 10)) & self.lacking(points, heights)
        if not kept.any():
            return None
        return Mixture(torch.zeros_like(masses[kept]).log_softmax(0)[None], points[None, kept], roots[None, kept])

    def weighed(self, peaks: Mixture) -> Found | None:
        """Puts draws from where members are lacking in the place of as many members as their mass earns."""
        draws = peaks.draw(WEIGHED * peaks.centres.shape[1], self.rng)
        drawn = self.target.at(draws, self.target.blocks, self.rng)
        lacking = self.lacking(draws[0], drawn.heights[0])
        log_weights = (drawn.heights - peaks.log_density(draws))[0].where(lacking, -math.inf)
        log_ratio = log_weights.logsumexp(0) - math.log(len(log_weights)) - self.log_evidence
        held = float((self.members_excess > UNCOVERED).double().mean())
        if not log_ratio > math.log(max(NOTABLE, 2 * held)):
            return None
        # The heaviest are levelled, since the moves could not spread the copies of a single draw.
        ceiling = log_weights.topk(min(SOURCES, int(lacking.sum()))).values[-1]
        count = len(self.members)
        sources = torch.multinomial(log_weights.clamp_max(ceiling).softmax(0), count, True, generator=self.rng)
        replaced = uniform((count,), log_ratio, self.rng) < log_ratio.sigmoid()
        both = Cloud(
            *(torch.cat(pair, 1) for pair in zip(vars(self.cloud).values(), vars(drawn).values(), strict=True))
        )
        chosen = torch.where(replaced, count + sources, torch.arange(count, device="cpu"))
        return Found(both.selected(chosen[None]), float(torch.nn.functional.softplus(log_ratio)))


class _Stencil:
    """The points that a gradient and a Hessian take: the centre, each axis both ways, and each pair of axes."""

    def __init__(self, size: int) -> None:
        axes, self.size = torch.eye(size, dtype=torch.float64, device="cpu"), size
        self.first, self.second = torch.triu_indices(size, size, 1, device="cpu")
        self.offsets = torch.cat([0 * axes[:1], axes, -axes, axes[self.first] + axes[self.second]])

    def newton(self, heights: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
        """From the heights (count, offsets) along the rows of `widths` (count, size, size), those of the peak.

        Also gives Newton's step (count, size) along the new rows. Curvature of the wrong sign counts by its size.
        """
        ahead, behind, both = (heights[:, 1:] - heights[:, :1]).tensor_split([self.size, 2 * self.size], 1)
        hessian = torch.diag_embed(ahead + behind)
        mixed = both - ahead[:, self.first] - ahead[:, self.second]
        hessian[:, self.first, self.second] = hessian[:, self.second, self.first] = mixed
        squares, axes = eigen(hessian @ hessian)
        rows = axes.mT * squares.sqrt().clamp_min(GROWTH**-2).rsqrt()[..., None]
        return rows @ widths, (rows @ (ahead - behind)[..., None] / 2)[..., 0]


def _ranks(values: Tensor) -> Tensor:
    return values.argsort().argsort()
