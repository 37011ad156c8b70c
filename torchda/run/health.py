"""Keeps track of lost runs, and of the warnings that a run has earned."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypedDict, TypeVar
from warnings import warn

import numpy as np
from torch import Tensor

from torchda.core.belief import Belief
from torchda.core.filter import Analysis, Forecast, HasMoments, Prediction
from torchda.core.repair import stand_ins
from torchda.devices import read_together
from torchda.errors import AssimilationWarning
from torchda.run.alarm import silent, watched

Outcome = TypeVar("Outcome", Forecast[Belief], Prediction[Belief, HasMoments], Analysis[Belief])

BLEW_UP = "the forecast blew up. Narrow the priors, add bounds, or for an ODE shorten integrator.step."
BAD_SENSOR = "a sensor's function is not finite for the estimate. Add bounds that keep it defined."
BAD_UPDATE = "the update gave values that are not finite. Check the measurement and its noise level, or set a gate."


class Failure(TypedDict):
    run: int
    time: str
    row: int
    cause: str


class Warned(TypedDict):
    time: str  # The first at which the warning held.
    runs: list[int]


@dataclass
class Health:
    alarm: Tensor  # (runs, 3), on the CPU; see `silent`. Given as (runs,), as in older checkpoints, it starts afresh.
    first: int  # The number that warnings give the batch's first run.
    failures: list[Failure] = field(default_factory=list)
    warnings: dict[str, Warned] = field(default_factory=dict)
    row: int = 0
    when: Callable[[], str] = str  # The row's time as text, which is rarely needed.

    def __post_init__(self) -> None:
        if self.alarm.ndim == 1:
            self.alarm = silent(self.alarm)

    def at(self, row: int, when: Callable[[], str]) -> "Health":
        """A copy that takes this row's findings."""
        return Health(self.alarm, self.first, list(self.failures), dict(self.warnings), row, when)

    def from_first_row(self) -> "Health":
        """For another pass or group, in which a run that is already lost has nothing to show."""
        return replace(self, failures=[{**failure, "row": 0} for failure in self.failures], row=0)

    @property
    def lost(self) -> list[int]:
        return [failure["run"] for failure in self.failures]

    @property
    def all_lost(self) -> bool:
        return len(self.failures) == self.alarm.shape[0]

    def checked(self, outcome: Outcome, cause: str) -> Outcome:
        """Marks the runs whose belief is not finite as lost, and puts a copy of a sound run in their place.

        The copy keeps NaN out of the batch's linear algebra and adaptive steps; it is never reported.
        """
        belief = outcome.belief
        spread = belief.moments[1]
        if math.isfinite(spread.sum()) or (sound := spread.isfinite().all(-1)).all():
            return outcome
        for run in (~sound).nonzero()[:, 0].tolist():
            if run not in self.lost:
                self.failures.append({"run": run, "time": self.when(), "row": self.row, "cause": cause})
                warn(f"Run {self.first + run} was lost at time {self.when()}: {cause}", AssimilationWarning, 5)
        return replace(outcome, belief=belief.of_runs(stand_ins(sound)))

    def concluded(self, analysis: Analysis[Belief], squares: Sequence[Tensor]) -> Analysis[Belief]:
        """Ends a row with one look at the device: checks the analysis, and gives the alarms' warnings and its own.

        Args:
            squares: The row's `mean_squares`, or nothing if it is not watched.
        """
        spread, *found = read_together([analysis.belief.moments[1].sum(), *squares, *analysis.warnings.values()])
        if not math.isfinite(spread):
            analysis = self.checked(analysis, BAD_UPDATE)
        if squares:
            self.watch(found[0], found[1])
        self.warn(dict(zip(analysis.warnings, found[len(squares) :], strict=True)))
        return analysis

    def watch(self, raw: np.ndarray, chi2: np.ndarray) -> None:
        """From a row's `mean_squares`, warns of the runs that fit poorly or have lost the truth."""
        self.alarm, warnings = watched(self.alarm, raw, chi2)
        self.warn(warnings)

    def warn(self, warnings: Mapping[str, Tensor | np.ndarray]) -> None:
        """Gives each message once, and remembers all the runs for which it held.

        A message is known by its first sentence, so the rest can give the figures of its first occasion.
        """
        for given, holds in warnings.items():
            flags = holds.tolist()
            if any(flags) and (runs := {run for run, flag in enumerate(flags) if flag} - set(self.lost)):
                topic = given.partition(". ")[0]
                message = next((known for known in self.warnings if known.partition(". ")[0] == topic), given)
                if message not in self.warnings:
                    warn(f"At time {self.when()}, run {self.first + min(runs)}: {message}", AssimilationWarning, 5)
                known = self.warnings.get(message) or Warned(time=self.when(), runs=[])
                self.warnings[message] = Warned(time=known["time"], runs=sorted(runs.union(known["runs"])))
