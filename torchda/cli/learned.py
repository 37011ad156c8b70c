"""`filter=nn_learned`: loads the weights, or trains them for the run's model, sensors and interval."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

import torchda as da
from torchda.api.train import CYCLES, MISSING, MOST_MISSING
from torchda.cli.folders import TRAINING, WEIGHTS
from torchda.cli.messages import as_typed
from torchda.errors import InputError, require_flag, require_integer, require_number
from torchda.filters.inflation import require_inflation
from torchda.filters.learned.weights import INSTEAD, irregular, require_simulable_record
from torchda.io.text import say
from torchda.run.schedule import Schedule, schedules_of


@dataclass(frozen=True, kw_only=True)
class LearnedKeys:
    """The config's section `filter`."""

    weights: str | None
    members: int | None
    inflation: float | Literal["adaptive"]
    relaxation: float
    rotate: bool
    minutes: float
    steps: int | None
    cycles: int | None
    missing: float | None
    seed: int

    def __post_init__(self) -> None:
        """Those that are used only after training are checked before it."""
        require_inflation(self.inflation)
        require_number("filter.relaxation", self.relaxation, 0, 1)
        require_flag("filter.rotate", self.rotate)
        require_number("filter.minutes", self.minutes, 0, above=True)
        require_integer("filter.seed", self.seed, 0)

    def loaded(self, path: Path) -> da.filters.LearnedFilter:
        return self._tuned(da.filters.LearnedFilter.load(path))

    def trained(
        self, model: da.Model, observations: da.Observations, config: dict[str, Any], folder: Path, **options: Any
    ) -> da.filters.LearnedFilter:
        """Of the record it uses the times, and how much is missing. `options` are passed on to `train_filter`."""
        if (folder / WEIGHTS).exists():  # The run is resumed.
            return self.loaded(folder / WEIGHTS)
        require_simulable_record(bool(observations.inputs), observations.groups is not None, observations.crowd > 0)
        schedule = schedules_of(observations, config["start"], config["forecast_to"], 0.0, model.time_step)[0]
        own: dict[str, Any] = {"members": self.members, "cycles": self.cycles, "missing": self.missing}
        options |= _like_the_record(schedule) | {key: value for key, value in own.items() if value is not None}
        options |= {"minutes": self.minutes, "steps": self.steps, "seed": self.seed, "progress": True}
        length = f"{self.minutes:g} minutes (filter.minutes)" if self.steps is None else f"{self.steps} steps"
        say(f"There are no filter.weights, so the filter is trained now, for {length}.")
        options |= {"tensorboard": folder / "tensorboard", "checkpoint": folder / TRAINING}
        try:
            trained = da.train_filter(model, observations.sensors, **options)
        except (KeyboardInterrupt, SystemExit):
            if (folder / TRAINING).exists():
                print(f"The training is saved; go on with resume={as_typed(folder)}", file=sys.stderr)
            raise
        trained.save(folder / WEIGHTS)
        (folder / TRAINING).unlink(missing_ok=True)
        learned, linear = trained.report["learned"], trained.report["linear"]
        say(
            f"After {trained.report['steps']} steps its rmse_analysis on simulated records is "
            f"{learned['rmse_analysis']:.3g} and its coverage_90 {learned['coverage_90']:.2f}; {linear['filter']} has "
            f"{linear['rmse_analysis']:.3g} and {linear['coverage_90']:.2f}.\n"
            f"To use it again without training, add filter.weights={as_typed(folder / WEIGHTS)}"
        )
        return self._tuned(trained)

    def _tuned(self, trained: da.filters.LearnedFilter) -> da.filters.LearnedFilter:
        members = trained.members if self.members is None else self.members
        return replace(
            trained, members=members, inflation=self.inflation, relaxation=self.relaxation, rotate=self.rotate
        )


def _like_the_record(schedule: Schedule) -> dict[str, Any]:
    times = schedule.times[: schedule.measured_rows]
    gaps = np.diff(times) if len(times) > 1 else times - schedule.start
    if not gaps.min() > 0:
        raise InputError("nn_learned needs rows at regular times, one at each. Use nn_transport or letkf.")
    interval = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    for gap in irregular(gaps, interval)[:1]:
        raise InputError(
            f"nn_learned needs rows at regular times, but these are {interval:g} apart and also {gap:g}. {INSTEAD}"
        )
    rows = 1 + round((times[-1] - times[0]) / interval)
    present = float((~schedule.observations.values.isnan()).double().mean()) * len(times) / rows
    missing = min(max(1 - present, MISSING), MOST_MISSING)
    return {"interval": interval, "start": schedule.start, "cycles": min(rows, CYCLES), "missing": missing}
