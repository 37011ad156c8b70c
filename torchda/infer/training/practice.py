"""Makes lessons: a pool of episodes that take turns to be simulated with the filter as it stands."""

from contextlib import suppress

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.filters.learned.filter import LearnedAnalysis, LearnedFilter
from torchda.infer.training.episodes import AllLost, Episode
from torchda.infer.training.lessons import Lessons, RadiusLesson, borne_out, targets_of
from torchda.infer.training.scene import Scene
from torchda.infer.training.validation import EPISODES, Budget

POOL_RUNS = 256  # In episodes that are each at another age, so that successive lessons are unlike.
FEWEST_EPISODES, MOST_EPISODES = 4, 16
STRETCHES = 6, 2, 2, 2  # Cycles that a gradient goes back through by the network's memory, by the grid's axes.
RADIUS_EVERY = 4  # Stretches.
JUDGED_FROM = 0.7  # Of the budget. From then on, fresh cycles show how far the network's shifts are to be believed.


class Practice:
    """A training that is resumed fills its pool anew.

    Args:
        extremes: (2, variables): the least and greatest truths, which it keeps up to date.
    """

    signs: Tensor  # Of the network's inputs, see `Update.signs`.

    def __init__(self, filter: LearnedFilter, scene: Scene, budget: Budget, extremes: Tensor) -> None:
        self.filter, self.network, self.scene, self.budget = filter, filter.weights.network, scene, budget
        self.extremes, sites = extremes, self.network.sites
        self.cycles = STRETCHES[len(sites.shape)]
        self.borne_out = scene.context.empty().new_zeros(2, self.network.design.ends, sites.channels)
        self._episodes = min(max(POOL_RUNS // scene.context.runs, FEWEST_EPISODES), MOST_EPISODES)
        self._pool: list[tuple[Episode, int]] = []  # Each with its number of cycles.
        self._begun = self._stretches = 0

    def stretch(self, rank: int) -> tuple[Lessons, list[RadiusLesson]]:
        """Takes the next episode some cycles further. Each process, by its `rank`, has episodes of its own."""
        while (found := self._attempt(rank)) is None:
            if not self._stretches and self._begun > 4 * self._episodes:
                raise InputError("No simulated record got as far as a measurement. Raise cycles, or narrow the priors.")
        self._stretches += 1
        return found

    def _attempt(self, rank: int) -> tuple[Lessons, list[RadiusLesson]] | None:
        """None if no update was made."""
        episode, cycles = self._next_episode(rank)
        kept, memory, carried, for_radius = [], None, True, []
        with suppress(AllLost):
            for _ in range(self.cycles):
                outcome = episode.advance()
                self.budget.cycles, carried = self.budget.cycles + len(outcome.lost), carried and not outcome.begins
                lowest, highest = outcome.truths[1][:, 0].aminmax(dim=0)
                self.extremes.copy_(torch.stack([self.extremes[0].fmin(lowest), self.extremes[1].fmax(highest)]))
                for update in outcome.analysis.updates if isinstance(outcome.analysis, LearnedAnalysis) else ():
                    truths = torch.stack(outcome.truths[-self.network.design.ends :], 1)
                    counts = update.given.used.any(-1)[:, 0] & ~outcome.lost
                    inputs, targets = update.inputs.nan_to_num(0.0), targets_of(update, truths)
                    if self.budget.share > JUDGED_FROM:
                        self.borne_out += (borne_out(update, targets) * counts[:, None, None]).sum(1)
                    self.signs = update.signs
                    kept.append((inputs.half(), targets.half(), counts, torch.full_like(counts, carried)))
                    memory, carried = update.given.memory if memory is None else memory, True
                    if update.given.patches is not None and len(kept) == 1 and not self._stretches % RADIUS_EVERY:
                        per_unit = self.network.sites.to_variables(update.per_unit * update.free)
                        for_radius.append(RadiusLesson(update.given, truths, per_unit * counts[:, None, None]))
            if episode.rows < cycles:
                self._pool.append((episode, cycles))
        if memory is None:
            return None
        empty = (*kept[0][:2], torch.zeros_like(kept[0][2]), kept[0][3])
        kept += [empty] * (self.cycles * self.filter.passes - len(kept))
        stacked = (torch.stack(own, 1) for own in zip(*kept, strict=True))
        return Lessons._make([*stacked, memory.nan_to_num()]), for_radius

    def _next_episode(self, rank: int) -> tuple[Episode, int]:
        if len(self._pool) >= self._episodes:
            return self._pool.pop(0)
        # The first ones end early, one after another, which sets their successors apart in age.
        self._begun += 1
        number = len(EPISODES) + self.budget.taken + self._begun + 2**32 * rank
        cycles = min(1.0, self._begun / self._episodes) * self.scene.timetable.cycles
        return Episode(self.filter, self.scene, number, outages=True), max(1, round(cycles))
