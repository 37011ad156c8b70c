"""Keeps track of lost runs, and of the warnings that a run has earned."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypedDict
from warnings import warn

import numpy as np
from torch import Tensor

from torchda.core.scan import Stretch
from torchda.core.step import Info
from torchda.errors import AssimilationWarning
from torchda.run.alarm import watched

Label = Callable[[float], str]  # Gives a time as text, which is rarely needed.
CALLER = 7  # How far up the stack a warning points.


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
    alarm: np.ndarray  # (runs, 3); see `watched`.
    first: int  # The number that warnings give the batch's first run.
    failures: list[Failure] = field(default_factory=list)
    warnings: dict[str, Warned] = field(default_factory=dict)

    @property
    def lost(self) -> list[int]:
        return [failure["run"] for failure in self.failures]

    @property
    def all_lost(self) -> bool:
        return len(self.failures) == len(self.alarm)

    def from_first_row(self) -> "Health":
        """For another pass or group, in which a run that is already lost has nothing to show."""
        return replace(
            self, failures=[{**failure, "row": 0} for failure in self.failures], warnings=dict(self.warnings)
        )

    def after(self, info: Info | Stretch, row: int, label: Label, watch: bool) -> "Health":
        """With what was found from this row on, of which it warns. With `watch`, innovations may raise an alarm."""
        health = Health(self.alarm, self.first, list(self.failures), dict(self.warnings))
        if isinstance(info, Stretch):
            if watch:
                health._watch(np.where(info.measured[:, None], info.innovation, np.nan), None, info.times, label)
            return health
        for cause, runs in info.lost.items():
            health.lose(runs, cause, row, label(info.time))
        if watch and info.innovation is not None:
            rejected = None if info.rejected is None else _rows_of_one(info.rejected)
            health._watch(_rows_of_one(info.innovation), rejected, np.array([info.time]), label)
        health.warn(info.analysis.warnings, info.time, label)
        return health

    def lose(self, runs: Tensor, cause: str, row: int, when: str) -> None:
        for run in runs.nonzero()[:, 0].tolist():
            if run not in self.lost:
                self.failures.append({"run": run, "time": when, "row": row, "cause": cause})
                warn(f"Run {self.first + run} was lost at time {when}: {cause}", AssimilationWarning, CALLER)

    def warn(self, warnings: Mapping[str, Tensor | np.ndarray], time: float, label: Label) -> None:
        """Gives each message once, and remembers all the runs for which it held.

        A message is known by its first sentence, so the rest can give the figures of its first occasion.
        """
        for given, holds in warnings.items():
            flags = holds.tolist()
            if any(flags) and (runs := {run for run, flag in enumerate(flags) if flag} - set(self.lost)):
                topic = given.partition(". ")[0]
                message = next((known for known in self.warnings if known.partition(". ")[0] == topic), given)
                if message not in self.warnings:
                    warn(f"At time {label(time)}, run {self.first + min(runs)}: {message}", AssimilationWarning, CALLER)
                known = self.warnings.get(message) or Warned(time=label(time), runs=[])
                self.warnings[message] = Warned(time=known["time"], runs=sorted(runs.union(known["runs"])))

    def _watch(self, innovation: np.ndarray, rejected: np.ndarray | None, times: np.ndarray, label: Label) -> None:
        """Warns from each row at which an alarm first sounds for a run."""
        self.alarm, sounds = watched(self.alarm, innovation, rejected)
        firsts = {row for own in sounds.values() for row in own.argmax(1)[own.any(1)].tolist()}
        for row in sorted(firsts):
            self.warn({message: own[:, row] for message, own in sounds.items()}, float(times[row]), label)


def _rows_of_one(row: Tensor) -> np.ndarray:
    return row.detach().cpu().numpy()[:, None]
