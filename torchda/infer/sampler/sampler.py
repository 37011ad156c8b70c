"""One run of the sampler, as stages between which it can be saved.

Half of the islands take the rows one by one, which follows the right mode of an oscillating model. The others temper
the whole record, which keeps a mode that early rows speak against. At the end all are polished by proposals that are
fitted to all of them, which gives each mode that any island found its right weight. A search looks for the others.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchda.core.ensemble import effective_size
from torchda.infer.sampler.moves import Mixing, Moves
from torchda.infer.sampler.search import with_missed_modes
from torchda.infer.sampler.target import Cloud, Target, Tempered
from torchda.storage import prefixed, section

CUT_OFF = "The model fails where the posterior still has mass, so that part is missing and the estimate is not sound. "
WHERE = "It fails from about {edge} on. "
ON_FAILURES = (
    "Make the model and the sensors give finite values there, by bounds or by raising integrator.max_steps, or "
    "narrow the priors if the truth cannot lie there."
)
NOTABLE = 0.002  # Of the proposals. A normal law loses about so many if it is cut two standard deviations out.
NOTABLE_INSIDE = 0.05  # Of an inner filter's members at one row.
TRACED, BISECTIONS = 64, 8


def cut_off(target: Target, cloud: Cloud, tried: Tensor, failed: Tensor, rng: Generator) -> str | None:
    """The warning, if one is due, from proposals (members, coordinates) that follow the posterior, and which failed.

    The way from a member to a failed proposal is bisected. A model that blows up fits ever worse towards the edge
    of its failures, and then nothing is lost beyond it.
    """
    if target.failing_inside(cloud.points[0, :TRACED], rng) > NOTABLE_INSIDE:
        return CUT_OFF + ON_FAILURES
    if (share := float(failed.double().mean())) < NOTABLE:
        return None
    chosen = failed.nonzero()[:TRACED, 0]
    inner, outer = cloud.points[0, chosen], tried[chosen]
    start = height = cloud.heights[0, chosen]
    for _ in range(BISECTIONS):
        middle, fails = target.evaluated(inner.lerp(outer, 0.5)[None], target.blocks, rng)
        points, fails = middle.points[0], fails[0]
        inner, outer = inner.where(fails[:, None], points), points.where(fails[:, None], outer)
        height = height.where(fails, middle.heights[0])
    again = target.evaluated(outer[None], target.blocks, rng)[1][0]  # Failures by chance cut nothing off.
    lost = (height - start).nan_to_num(-math.inf).exp().clamp_max(1.0) * again
    if share * lost.mean() < NOTABLE:
        return None
    return CUT_OFF + _whereabouts(target, cloud.points[0], outer[lost > 0]) + ON_FAILURES


def _whereabouts(target: Target, members: Tensor, edge: Tensor) -> str:
    """Names the variable in which the points on the edge agree best, if they do."""
    sound, failed = (target.unknowns.members(own, target.offsets)[0].flatten(1) for own in (members, edge))
    scatter = (failed.std(0, correction=0) / sound.std(0)).nan_to_num(math.inf)
    best, names = int(torch.argmin(scatter)), target.unknowns.model.names
    if scatter[best] > 0.5:
        return ""
    return WHERE.format(edge=f"{names[best % len(names)]} = {failed[:, best].median():.3g}")


ISLANDS = 4
# The share of members that must move. Tempering only has to find the modes; the polish has to get them right.
MOVED_IN_TEMPERING, MOVED_IN_POLISH = 0.6, 0.97
MOVED_IF_RANDOM = 0.85  # In the polish. A member whose likelihood was overestimated rightly stays for long.
MOST_STAGES = 400  # Of tempering, which then gives up: as on a chaotic model, whose posterior shrinks without end.
STUCK_TRAVEL, MOST_STUCK = 0.01, 12  # It also gives up after so many stages in a row in which the members hardly move.
# Once it has given up the result carries a warning anyway, so what remains gets few rounds and little patience.
HASTY_ROUNDS, HASTY_STUCK = 4, 2
ASTRAY = 4.0  # An island whose log evidence is so far below the best holds under 2% of the mass.
LEAST_POLISH, MOST_POLISH = 2, 8
SETTLED = 4.0  # Standard errors of independent draws, within which stages and islands must agree for the polish to end.
SWELLING = 1.3  # Copies of one member pass every move, but their spread then still grows by this factor in a stage.
# Of the prior's spread. A cloud as narrow as the first moves by little more than rounding, and so seems to mix. One as
# narrow as the second is a posterior only if its density varies as a posterior's does, by about 0.7 in the logarithm.
RESOLUTION, SUSPECT, FLAT = 1e-12, 1e-9, 0.3
DISAGREEMENT = 0.3  # The scatter of the islands' means, in standard deviations, that earns a warning.
FLEET_WORK = 0.35  # A guess at each fleet's share of all the work. The rest is the polish's.
LEAST_EFFECTIVE = 50  # Importance draws, below which their own error cannot be told.

REMEDY = "Raise filter.members, narrow the priors, or, if the model is chaotic, give it process noise."
STALLED = "The sampler's moves stalled, so its members are near copies and the posterior is not to be trusted. "
DISAGREE = "The sampler's islands disagree. Their means of '{name}' scatter by {scatter:.2g} of its spread. "
GAVE_UP = "Some of the sampler's islands stalled on the way, so the best fit may have been missed. "
ALONE = "Only one of the sampler's islands found the best fit, so a better one may have been missed. "


@dataclass(frozen=True)
class Progress:
    """All that a sampler remembers besides its members."""

    stages: int = 0
    fleet_stages: int = 0  # Of the islands that are being tempered.
    stuck: int = 0
    gave_up: bool = False
    first_power: float = 0.0  # Of the islands that temper the whole record.
    polished: int = 0
    searched: bool = False  # Whether a search has found no further mode.
    failed_solves: int = 0
    cut_off: bool = False  # Whether failures border on the posterior.
    finished: bool = False
    log_evidence: float = -math.inf
    log_evidence_error: float | None = None
    mixing: dict[str, float] = field(default_factory=dict)  # Of the last stage.
    warnings: list[str] = field(default_factory=list)


class Sampler:
    """A fleet is the islands that take the same way. In the end there is one, with all members as one island."""

    def __init__(self, target: Target, members: int, rng: Generator) -> None:
        self.target, self.rng, self.members = target, rng, 2 * math.ceil(members / ISLANDS / 2)
        self.fleets: list[Tempered] = []
        self.progress = Progress()

    @property
    def share_done(self) -> float:
        """A rough guess, which never falls."""
        if self.progress.polished:
            return 1 - (1 - 2 * FLEET_WORK) / 2**self.progress.polished
        power, first = float(self.fleets[-1].powers.mean()) if self.fleets else 0.0, self.progress.first_power
        if len(self.fleets) < 2:
            return FLEET_WORK * power
        # The power grows by a like factor in each stage.
        return FLEET_WORK * (2 - math.log(power) / math.log(first) if 0 < first < 1 else 1 + power)

    @property
    def points(self) -> Tensor:
        """The posterior's draws (members, coordinates), from each island in turn."""
        return self.fleets[0].cloud.points[0]

    def advance(self) -> None:
        """Does one stage."""
        tempered = len(self.fleets) == 2 and self.fleets[-1].arrived
        if self.progress.polished or tempered:
            self._polish(first=tempered)
        else:
            self._temper()
        self._note(stages=self.progress.stages + 1, failed_solves=self.target.failed)

    @property
    def _most_rounds(self) -> int | None:
        return HASTY_ROUNDS if self.progress.gave_up else None

    def _note(self, **changes: Any) -> None:
        self.progress = replace(self.progress, **changes)

    def _warn(self, message: str) -> None:
        self._note(warnings=list(dict.fromkeys([*self.progress.warnings, message + REMEDY])))

    def _temper(self) -> None:
        target, rng = self.target, self.rng
        if not self.fleets or self.fleets[-1].arrived:
            horizon = target.blocks if self.fleets else 1
            self.fleets.append(Tempered.from_prior(target, ISLANDS // 2, self.members, horizon, rng))
            self._note(fleet_stages=0, stuck=0)
        fleet = self.fleets[-1]
        patience = HASTY_STUCK if self.progress.gave_up else MOST_STUCK
        if self.progress.fleet_stages == MOST_STAGES or self.progress.stuck == patience:
            fleet = fleet.rushed(target, rng)
            self._note(gave_up=True)
            self._warn(GAVE_UP)
        else:
            fleet = fleet.row_by_row(target, rng) if len(self.fleets) == 1 else fleet.whole_record(rng)
        mixing = Mixing(0, 0.0, 0.0)
        if fleet.log_evidence.isfinite().any():
            cloud, mixing = Moves(target, fleet.cloud, fleet.powers, rng).run(MOVED_IN_TEMPERING, self._most_rounds)
            fleet = replace(fleet, cloud=cloud)
        self.fleets[-1] = fleet
        if len(self.fleets) == 2 and not self.progress.fleet_stages:
            self._note(first_power=float(fleet.powers[0]))
        stuck = self.progress.stuck + 1 if mixing.travel < STUCK_TRAVEL else 0
        self._note(fleet_stages=self.progress.fleet_stages + 1, stuck=stuck, mixing=asdict(mixing))

    def _polish(self, first: bool) -> None:
        if first:
            self.fleets = [self._pooled()]
        self._note(polished=self.progress.polished + 1)
        if self.progress.log_evidence == -math.inf:
            self._note(finished=True)
            return
        if not first and not self.progress.searched:
            self._search()
        (fleet,) = self.fleets
        moved = MOVED_IF_RANDOM if self.target.likelihood.random else MOVED_IN_POLISH
        cloud, mixing = Moves(self.target, fleet.cloud, fleet.powers, self.rng).run(moved, self._most_rounds)
        self.fleets = [replace(fleet, cloud=cloud)]
        self._note(mixing=asdict(mixing))
        settled = self.progress.polished >= LEAST_POLISH and _settled(fleet.cloud, cloud)
        if (
            (settled and self.progress.searched)
            or self.progress.polished == MOST_POLISH
            or mixing.travel < STUCK_TRAVEL
        ):
            before = fleet.cloud.points[0]
            self._finish(mixing, swelling=not settled and bool((self.points.std(0) > SWELLING * before.std(0)).any()))

    def _search(self) -> None:
        (fleet,) = self.fleets
        if (found := with_missed_modes(self.target, fleet.cloud, self.progress.polished - 1, self.rng)) is None:
            self._note(searched=True)
            return
        self.fleets = [replace(fleet, cloud=found.cloud)]
        self._note(log_evidence=self.progress.log_evidence + found.log_growth, log_evidence_error=None)

    def _pooled(self) -> Tempered:
        """All islands' members, in turn. An island that went astray starts again as a copy of a sound one."""
        clouds = [vars(fleet.cloud).values() for fleet in self.fleets]
        cloud = Cloud(*map(torch.cat, zip(*clouds, strict=True)))
        evidence = torch.cat([fleet.log_evidence for fleet in self.fleets])
        sound, numbers = evidence >= evidence.max() - ASTRAY, torch.arange(ISLANDS, device="cpu")
        error = float(evidence[sound].std() / sound.sum().sqrt()) if sound.sum() > 1 else None
        self._note(log_evidence=float(evidence.logsumexp(0)) - math.log(ISLANDS), log_evidence_error=error)
        fits, best = cloud.likelihood.sum((2, 3)), evidence.argmax()
        if (sound | ((fits.mean(1) - fits[best].mean()).abs() < 1 + 2 * fits[best].std())).sum() < 2:
            self._warn(ALONE)
        sources = numbers.where(sound, numbers[sound][(~sound).cumsum(0) % sound.sum()])
        in_turn = Cloud(*(tensor[sources].transpose(0, 1).flatten(0, 1)[None] for tensor in vars(cloud).values()))
        return Tempered(in_turn, self.fleets[0].powers, evidence.logsumexp(0, keepdim=True) - math.log(ISLANDS))

    def _reestimate_evidence(self, log_weights: Tensor) -> None:
        """Importance sampling from the fitted proposal is far more precise than tempering, if that proposal fits."""
        tempering_error = self.progress.log_evidence_error
        size, count = float(effective_size(log_weights.softmax(0))), len(log_weights)
        if size >= LEAST_EFFECTIVE:
            error = max(1 / size - 1 / count, 0.0) ** 0.5
            # Tempering's own error rests on four islands, and is too often small by luck to beat a good proposal.
            if tempering_error is None or size > count / 10 or error < tempering_error:
                self._note(log_evidence=float(log_weights.logsumexp(0)) - math.log(count), log_evidence_error=error)

    def _finish(self, mixing: Mixing, swelling: bool) -> None:
        (fleet,) = self.fleets
        drawn = Moves(self.target, fleet.cloud, fleet.powers, self.rng).importance()
        self._reestimate_evidence(drawn.log_weights)
        if message := cut_off(self.target, fleet.cloud, drawn.points, drawn.failed, self.rng):
            self._note(cut_off=True, warnings=[*self.progress.warnings, message])
        scatter = _scatter(self.points)
        collapsed = _collapsed(fleet.cloud)
        if mixing.travel < 1 or swelling or collapsed:
            self._warn(STALLED)
        elif len(scatter) and scatter.max() > max(DISAGREEMENT, SETTLED / self.members**0.5):
            self._warn(DISAGREE.format(name=self.target.unknowns.names[int(scatter.argmax())], scatter=scatter.max()))
        self._note(finished=True)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Plain JSON data and tensors."""
        tensors = {"rng": self.rng.get_state()}
        for number, fleet in enumerate(self.fleets):
            own = vars(fleet.cloud) | {"powers": fleet.powers, "evidence": fleet.log_evidence}
            tensors |= prefixed(str(number), own)
        return {"progress": asdict(self.progress), "fleets": len(self.fleets), "solves": self.target.solves}, tensors

    def restore(self, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        self.progress, self.target.solves = Progress(**header["progress"]), header["solves"]
        self.target.failed = self.progress.failed_solves
        self.rng.set_state(tensors["rng"])
        self.fleets = [
            Tempered(Cloud(own["points"], own["prior"], own["likelihood"]), own["powers"], own["evidence"])
            for own in (section(str(number), tensors) for number in range(header["fleets"]))
        ]


def by_island(draws: Tensor) -> Tensor:
    """From draws (members, ...) in the order of `Sampler.points`, to (members of one, islands, ...)."""
    return draws.unflatten(0, (-1, ISLANDS))


def monte_carlo_error(draws: Tensor) -> Tensor:
    """Of the mean of draws (members, columns). Four islands may agree by luck, but never beat independent draws."""
    return torch.maximum(by_island(draws).mean(0).std(0) / ISLANDS**0.5, draws.std(0) / len(draws) ** 0.5)


def _scatter(draws: Tensor) -> Tensor:
    """Of the islands' means (columns,), in standard deviations of all draws."""
    return (by_island(draws).mean(0).std(0) / draws.std(0)).nan_to_num(0.0) if draws.numel() else draws[0]


def _collapsed(cloud: Cloud) -> bool:
    narrowest = min(cloud.points[0].std(0).tolist()) if cloud.points.numel() else 1.0
    return narrowest < RESOLUTION or bool(narrowest < SUSPECT and cloud.heights.std() < FLAT)


def _settled(before: Cloud, after: Cloud) -> bool:
    """Whether the coordinates and the fit have stopped drifting, and are the same on all islands."""
    old, new = (torch.cat([own.points[0], own.likelihood[0].sum((1, 2)).unsqueeze(1)], 1) for own in (before, after))
    drift = ((new.mean(0) - old.mean(0)) / new.std(0)).nan_to_num(0.0).abs()
    narrowing = (new.std(0) / old.std(0)).log().nan_to_num(0.0).abs()
    allowed = SETTLED * (2 / len(new)) ** 0.5
    return bool((torch.stack([drift, narrowing, _scatter(new) / ISLANDS**0.5]) < allowed).all())
