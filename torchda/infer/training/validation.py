"""The budget of a training, its scores on cycles that it never uses, and the linear filter to beat."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchda.errors import require_integer, require_number
from torchda.filters.enkf import LETKF, EnKFN
from torchda.filters.ensemble import EnsembleFilter
from torchda.filters.learned.familiar import Familiar, statistics
from torchda.filters.learned.network import UpdateNetwork
from torchda.infer.training.episodes import Episode
from torchda.infer.training.scene import Scene
from torchda.models.geometry import grid_spacing

EPISODES = (0, 1)  # Their numbers. Training takes those after them.
LOCAL_SETTINGS = ((1.0, 1.1), (2.0, 1.05), (4.0, 1.05))  # Radii in grid spacings, each with an inflation that suits it.
TUNING_SHARE = 0.3  # Of one episode's cycles, for each of those settings.
BUDGET_SHARE = 0.05  # Of a time budget: the most for choosing the linear filter, and validating it and the learned one.
FEWEST_CYCLES = 20  # Fewer would show little but the start.


@dataclass
class Budget:
    """A number of steps if one is given, and otherwise a time. The clock runs from when it is made."""

    minutes: float
    steps: int | None
    taken: int = 0  # Steps.
    cycles: int = 0  # That this process simulated, in all runs together.
    began: float = field(default_factory=time.perf_counter)
    reserved: float = 0.0  # Seconds for what follows the last step.
    agreed: float | None = None  # The seconds that are spent or reserved, as the processes of a training last agreed.
    stopped: bool = False  # Whether any of them was interrupted.

    def __post_init__(self) -> None:
        require_number("minutes", self.minutes, 0, above=True)
        if self.steps is not None:
            require_integer("steps", self.steps, 1)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def share(self) -> float:
        """Of the budget, that is spent."""
        seconds = self.seconds + self.reserved if self.agreed is None else self.agreed
        return min(seconds / (60 * self.minutes) if self.steps is None else self.taken / self.steps, 1.0)

    def resume(self, taken: int, seconds: float) -> None:
        self.taken, self.began = taken, time.perf_counter() - seconds


@dataclass(frozen=True)
class Validation:
    """Means over the runs and cycles.

    Args:
        relative_error: The RMS error of states and parameters, each channel in units of its spread in free runs.
        lost: How often a run blew up.
    """

    relative_error: float
    rmse_analysis: float
    coverage_90: float
    lost: int
    familiar: Familiar

    def scores(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if name != "familiar"}


@dataclass(frozen=True)
class Validator:
    """Of the network, only the layout and the climate are used.

    Args:
        extremes: (2, variables), the least and greatest values in free runs.
    """

    scene: Scene
    network: UpdateNetwork
    extremes: Tensor
    cycles: int
    episodes: tuple[int, ...] = EPISODES

    @torch.no_grad()
    def __call__(self, filter: EnsembleFilter[Any]) -> Validation:
        episodes, network = [Episode(filter, self.scene, number) for number in self.episodes], self.network
        scores, innovations, lost = [], [], 0
        for _ in range(self.cycles):
            outcomes = [episode.advance() for episode in episodes]
            for episode, outcome in zip(episodes, outcomes, strict=True):
                mean = episode.context.model.to_update_scale(episode.belief.values).mean(1)
                errors = network.sites.of_variables(mean - outcome.truths[1][:, 0]) / network.climate[1]
                scores.append(torch.stack([_rms(errors.flatten(1)), *_state_scores(episode)]))
                lost += int(outcome.lost.sum())
            innovations.append(torch.cat([outcome.innovation for outcome in outcomes]))
        by_row = statistics(torch.cat(innovations), self.scene.context.sensors)
        sums, counts = (own.unflatten(0, (self.cycles, -1)) for own in by_row)
        relative_error, rmse, coverage = torch.stack(scores).mean(0).tolist()
        return Validation(relative_error, rmse, coverage, lost, Familiar.of(sums, counts, self._limits()))

    def _limits(self) -> Tensor:
        """Each variable gets the extremes of its whole field, of which one point may have seen too few."""
        sites, (lowest, highest) = self.network.sites, self.extremes
        by_site = sites.of_variables(self.extremes).where(sites.variables < sites.size, math.nan)
        ends = by_site[0].nan_to_num(math.inf).amin(0), by_site[1].nan_to_num(-math.inf).amax(0)
        ends_by_variable = sites.to_variables(torch.stack(ends).unsqueeze(1).expand(-1, sites.count, -1))
        unheld = torch.stack([torch.full_like(lowest, -math.inf), torch.full_like(highest, math.inf)])
        return ends_by_variable.where(sites.holders > 0, unheld)

    def within(self, budget: Budget, filter: EnsembleFilter[Any]) -> "Validator":
        """For a model too slow for the budget: first fewer episodes, and then shorter ones."""
        if budget.steps is None:
            cycles = BUDGET_SHARE * 60 * budget.minutes / _seconds_per_cycle(Episode(filter, self.scene, EPISODES[0]))
        else:  # A step takes about a cycle.
            cycles = math.inf if self.scene.context.model.simulator is None else BUDGET_SHARE * budget.steps
        tuning = TUNING_SHARE * len(LOCAL_SETTINGS)
        if cycles >= (2 * len(self.episodes) + tuning) * self.cycles:
            return self
        affordable = max(int(cycles / (2 + tuning)), FEWEST_CYCLES)
        return replace(self, cycles=min(affordable, self.cycles), episodes=EPISODES[:1])

    def linear_rival(self, members: int) -> EnsembleFilter[Any]:
        """`letkf` at the best of a few radii, or where that cannot be localised `enkf_n`."""
        context = self.scene.context
        correlated = any(law.correlation is not None for _, law in context.sensors.laws)
        spacing = grid_spacing(context.model.positions, context.model.geometry)
        if correlated or not self.network.sites.localised or spacing is None:
            return EnKFN(members)
        rivals = [LETKF(members, radius=radius * spacing, inflation=inflation) for radius, inflation in LOCAL_SETTINGS]
        short = replace(self, cycles=math.ceil(TUNING_SHARE * self.cycles), episodes=EPISODES[:1])
        return min(rivals, key=lambda rival: short(rival).relative_error)


@torch.no_grad()
def _seconds_per_cycle(episode: Episode) -> float:
    for _ in range(2):  # The first has no forecast, and the second may load a kernel.
        episode.advance()
    began = time.perf_counter()
    episode.advance()
    return time.perf_counter() - began


def _state_scores(episode: Episode) -> tuple[Tensor, Tensor]:
    states, belief = episode.context.model.scored, episode.belief
    truth, marginals = episode.truth[:, 0], belief.marginals()
    inside = (marginals.lower <= truth) & (truth <= marginals.upper)
    return _rms((belief.moments[0] - truth)[:, states]), inside[:, states].to(truth).mean()


def _rms(errors: Tensor) -> Tensor:
    """The mean over the runs of each one's RMS, from (runs, variables)."""
    return errors.square().mean(1).sqrt().mean()
