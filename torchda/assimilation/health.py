"""Keeps track of lost runs, and of the warnings that a run has earned."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchda.beliefs.belief import Belief
from torchda.errors import AssimilationWarning

B = TypeVar("B", bound=Belief)

# The alarm is a moving average of the squared innovations in predicted standard deviations, which should be near 1.
ALARM_MEMORY, ALARM_LEVEL = 0.8, 9.0
LOST_TRUTH = (
    "Measurements lie far outside the predicted spread, so the filter has probably lost the truth. Try more "
    "filter.members, filter.inflation above 1, process noise, wider priors or noise levels, or a gate on outliers."
)


@dataclass
class Health:
    alarm: Tensor  # (runs,)
    first: int  # The number that warnings give the batch's first run.
    failures: list[dict[str, Any]] = field(default_factory=list)  # run, time, row and cause
    concerns: dict[str, dict[str, Any]] = field(default_factory=dict)  # For each warning, its first time and its runs.

    def copy(self) -> "Health":
        return Health(self.alarm, self.first, list(self.failures), dict(self.concerns))

    @property
    def lost(self) -> list[int]:
        return [failure["run"] for failure in self.failures]

    @property
    def all_lost(self) -> bool:
        return len(self.failures) == len(self.alarm)

    def checked(self, belief: B, row: int, when: Callable[[], str], cause: str) -> B:
        """Marks the runs whose belief is not finite as lost, and puts a copy of a sound run in their place.

        The copy keeps NaN out of the batch's linear algebra and adaptive steps; it is never reported.
        """
        spread = belief.moments[1]
        if math.isfinite(spread.sum()) or (sound := spread.isfinite().all(-1)).all():
            return belief
        for run in (~sound).nonzero()[:, 0].tolist():
            if run not in self.lost:
                self.failures.append({"run": run, "time": when(), "row": row, "cause": cause})
                text = f"Run {self.first + run} was lost at time {when()}: {cause}"
                warnings.warn(text, AssimilationWarning, stacklevel=5)
        source = torch.where(sound, torch.arange(len(sound), device=sound.device), sound.int().argmax())
        return belief.holding({name: tensor[source] for name, tensor in belief.tensors().items()})

    def watch(self, innovation: Tensor, rejected: Tensor | None, complete: bool) -> Tensor:
        """From standardised innovations (runs, columns), which runs have probably lost the truth."""
        squares = innovation.square().clamp_max(100.0)
        if rejected is not None:
            # An outlier that the gate caught did no harm, so only several in a row raise the alarm.
            squares = torch.where(rejected, 24.0, squares)
        level = squares.mean(-1) if complete else squares.nanmean(-1)
        self.alarm = torch.lerp(level.nan_to_num_(1.0), self.alarm, ALARM_MEMORY)
        return self.alarm > ALARM_LEVEL

    def note(self, concerns: dict[str, Tensor], when: Callable[[], str]) -> None:
        """Warns once for each message, and remembers all the runs that it concerned."""
        for message, holds in concerns.items():
            if holds.any() and (runs := set(holds.nonzero()[:, 0].tolist()) - set(self.lost)):
                if message not in self.concerns:
                    text = f"At time {when()}, run {self.first + min(runs)}: {message}"
                    warnings.warn(text, AssimilationWarning, stacklevel=5)
                known = self.concerns.get(message) or {"time": when(), "runs": []}
                self.concerns[message] = {**known, "runs": sorted(runs.union(known["runs"]))}
