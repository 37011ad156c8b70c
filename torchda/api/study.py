"""Takes all the runs through the time loop: as one batch, or in as few as fit in memory."""

import gc
import math
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchda.core.context import Context
from torchda.errors import AssimilationWarning, TooLarge, TorchdaError
from torchda.filters.kalman import GaussianFilter
from torchda.filters.smc import SMC
from torchda.io.aside import summary_of, with_aside
from torchda.io.conventions import conforming
from torchda.io.dataset import build, joined
from torchda.io.fitted import Posed, columns_in, with_starts
from torchda.io.groups import joined_groups
from torchda.io.pace import Pace
from torchda.io.places import with_given
from torchda.io.prior import uninformed, with_prior
from torchda.io.result import Result
from torchda.io.summary import Tally, summarise
from torchda.io.text import accuracy, say
from torchda.io.verification import assimilated_part, listed_scores
from torchda.limits import memory_share, out_of_memory_refused, require_memory
from torchda.observations.aside import joined_aside
from torchda.observations.observations import Observations
from torchda.run.auto import LARGE
from torchda.run.check import Check
from torchda.run.cycle import first_context, first_cycle, next_cycle
from torchda.run.exact import kalman_is_exact, kalman_seconds, sampler_seconds
from torchda.run.loop import Loop, Observer
from torchda.run.sampling import Sampling
from torchda.run.schedule import Schedule
from torchda.run.setup import Setup
from torchda.run.signals import Stop, deferring_signals
from torchda.storage import CHECKPOINT, PathLike

# Of the memory, for a batch that could be smaller: the estimates are rough, and the machine has other work.
SHARE = 0.6

Batch = tuple[xr.Dataset, Tally, Loop]  # The loop is that of its last group.


@dataclass(frozen=True)
class Study:
    setup: Setup
    schedules: Sequence[Schedule]  # One for each group.
    _: KW_ONLY
    observations: Observations
    record_every: int | None
    progress: bool
    tensorboard: PathLike | None
    checkpoint: PathLike | None
    checkpoint_seconds: float
    check: bool | str | float
    why_chosen: str | None  # If the filter was chosen for the user.

    def run(self, size: int) -> tuple[Result, int | None]:
        """Does at most `size` runs at once. Also gives the signal that stopped the study, if one did."""
        # However thin the record, each run leaves its last estimate, its prior and its scores.
        least = 24.0 * self.setup.runs * (13 * self.setup.model.size + 20)
        require_memory(least, f"The results of {self.setup.runs:,} runs", "Lower runs.")
        self._require_room_for_groups()
        if self.progress and self.why_chosen:
            say(f"Chose {type(self.setup.filter).__name__}. {self.why_chosen}")
        datasets: list[xr.Dataset] = []
        tallies: list[Tally] = []
        with deferring_signals(self.checkpoint is not None) as stop:
            while True:
                first = sum(tally.runs for tally in tallies)
                (dataset, tally, loop), size = self._largest_batch(first, size, stop)
                # An unfinished batch has a shorter record than the finished ones, and stays in its checkpoint.
                if tally.complete or not tallies:
                    datasets.append(dataset)
                    tallies.append(tally)
                if stop.signal is not None or first + tally.runs == self.setup.runs:
                    break
                del loop
                if self.setup.device.type != "cpu":
                    gc.collect()
            model = self.setup.model
            dataset = with_prior(joined(datasets), model, self.setup.seed)
            dataset = with_given(dataset, model, columns_in(model, dataset))
            summary: dict[str, Any] = summarise(tallies, loop) | {"uninformed": uninformed(dataset)}
            if "masked" in dataset.coords:
                for name in dataset["variable"].to_numpy()[dataset["masked"] & ~dataset["is_state"]]:
                    summary["parameters"].pop(name, None)
            summary["exact"] = summary["exact"] or self._kalman_is_exact(loop.cycle.context)
            if self.setup.distributed is not None:
                summary["processes"] = self.setup.distributed.report()
            if "verified" in dataset:
                summary["verification"] = listed_scores(dataset)
            if self.why_chosen:
                summary["choice"] = {"filter": repr(self.setup.filter), "reason": self.why_chosen}
            summary = self._checked(summary, dataset, loop, stop)
            posed = Posed(self.setup.model, self.observations, self.setup.integrator, self.setup.device)
            aside = joined_aside(own for tally in tallies for own in tally.aside)
            result = Result(
                conforming(with_aside(dataset, aside), "Estimates of a filter"),
                summary | summary_of(aside) | {"accuracy": accuracy(summary)},
                posed,
            )
        if self.tensorboard is not None:
            from torchda.io.tensorboard import Board

            with Board(self.tensorboard, loop, self._rows) as board:
                board.finish(result.summary())
        return result, stop.signal

    def _checked(self, summary: dict[str, Any], dataset: xr.Dataset, loop: Loop, stop: Stop) -> dict[str, Any]:
        """The summary with the check's verdict."""
        if not summary["complete"]:
            return summary | {"check": {"verdict": "skipped", "reason": "The run is not complete."}}
        began = time.perf_counter()
        check = Check(self.setup, self.schedules, assimilated_part(dataset), summary, self.check)
        with ExitStack() as stack:
            show = None
            if self.progress:
                from torchda.io.terminal import check_bar

                show = stack.enter_context(check_bar())

            def watch(share: float) -> bool:
                if show is not None:
                    show(share)
                return stop.signal is not None

            report = check(watch)
        if report["verdict"] == "skipped" and self.check is True and not isinstance(self.setup.filter, SMC):
            warnings.warn(f"The result could not be checked. {report['reason']}", AssimilationWarning, stacklevel=4)
        doubts = [doubt | {"time": loop.cycle.label(loop.cycle.time)} for doubt in check.doubts(report)]
        for doubt in doubts:
            warnings.warn(doubt["message"], AssimilationWarning, stacklevel=4)
        return summary | {
            "check": report,
            "exact": summary["exact"] and report["verdict"] != "differs",
            "warnings": summary["warnings"] + doubts,
            "seconds": summary["seconds"] | {"check": time.perf_counter() - began},
        }

    def _one_run(self) -> tuple[Context, list[Schedule]]:
        """For a look at the problem that leaves the run's own random numbers and workers alone."""
        schedules = [schedule.for_runs(slice(0, 1)) for schedule in self.schedules]
        return first_context(replace(self.setup, runs=1), schedules), schedules

    def _kalman_is_exact(self, context: Context) -> bool:
        filter = self.setup.filter
        if not isinstance(filter, GaussianFilter) or filter.inflation != 1 or self.setup.model.parameters:
            return False
        schedules = [schedule.for_runs(slice(0, 1)) for schedule in self.schedules]
        return self.setup.model.simulator is None and kalman_is_exact(replace(context, ids=range(1)), schedules)

    @cached_property
    def _pace(self) -> Pace | None:
        """Of an exact method. One that the user named is timed only for a progress bar, or if the model is large."""
        filter, shown = self.setup.filter, say if self.progress else None
        if isinstance(filter, GaussianFilter) and self.why_chosen:
            return Pace(self.setup.runs * kalman_seconds(self._one_run()[0], self._rows), self._rows, shown)
        if not isinstance(filter, SMC) or not (self.why_chosen or self.progress or self.setup.model.size > LARGE):
            return None
        context, schedules = self._one_run()
        with context.plan, suppress(TorchdaError):  # The run itself will say what is wrong.
            seconds = sampler_seconds(Sampling(filter, context, schedules), time.perf_counter)
            return Pace(self.setup.runs * seconds, self._rows, shown)
        return None

    @property
    def _rows(self) -> int:
        return sum(map(len, self.schedules))

    def _require_room_for_groups(self) -> None:
        if (groups := len(self.schedules)) > 1:
            times = len(np.unique(np.concatenate([schedule.times for schedule in self.schedules])))
            own = self.setup.model.size - len(self.setup.model.shared)
            need = (
                200.0
                * self.setup.runs
                * (groups * own + len(self.setup.model.shared))
                * times
                / (self.record_every or 1)
            )
            require_memory(need, f"The record of {groups:,} groups at {times:,} times", "Raise record_every.")

    def _largest_batch(self, first: int, size: int, stop: Stop) -> tuple[Batch, int]:
        path = None if self.checkpoint is None else Path(self.checkpoint)
        if path is not None and first:
            path = path.with_name(f"{path.stem}_runs") / f"{first}.npz"
        if path is not None and path.exists():
            saved = CHECKPOINT.header(path).get("cycle", {}).get("identity", {})
            size = saved["runs"] if saved.get("all_runs") == self.setup.runs else self.setup.runs - first
            return self._batch(first, size, path, stop), size
        while True:
            count = min(size, self.setup.runs - first)
            try:
                with memory_share(SHARE if count > 1 else 1.0), out_of_memory_refused("Lower filter.members."):
                    return self._batch(first, count, path, stop), size
            except TooLarge:
                if count == 1:
                    raise
                size = math.ceil(count / 2)
                if path is not None:
                    path.unlink(missing_ok=True)
            gc.collect()  # The failed batch's objects refer to one another, and still hold its memory.

    def _batch(self, first: int, count: int, checkpoint: Path | None, stop: Stop) -> Batch:
        """Takes these runs through each group in turn."""
        setup = replace(self.setup, runs=count, first_run=first)
        schedules = [schedule.for_runs(slice(first, first + count)) for schedule in self.schedules]
        cycle, paths = first_cycle(setup, schedules), _checkpoints(checkpoint, len(schedules))
        loop, tally, observers, parts = None, None, None, {}
        with cycle.context.plan, ExitStack() as stack:
            schedules[0].require_columns(cycle.context.sensors)
            sampling = Sampling(setup.filter, cycle.context, schedules) if isinstance(setup.filter, SMC) else None
            for number, schedule in enumerate(schedules):
                cycle = next_cycle(cycle, number, schedule) if number else cycle
                loop = Loop(cycle, schedule, self.record_every, paths[number], loop, sampling)
                if observers is None and (not loop.finished or schedule is schedules[-1]):
                    with loop.off_the_clock():
                        observers = self._observers(loop, stack)
                loop.run(observers or (), self.checkpoint_seconds, stop)
                tally = Tally(loop, tally, last=schedule is schedules[-1])
                parts[cycle.group or ""] = build(loop, len(schedules))
                if stop.signal is not None:
                    break
        assert loop is not None and tally is not None
        if cycle.group is None:
            return with_starts(parts[""], schedules, sampling), tally, loop
        dataset = joined_groups(parts, setup.model, joint=sampling is not None)
        tally.take_parameters(dataset)
        return with_starts(dataset, schedules, sampling), tally, loop

    def _observers(self, loop: Loop, stack: ExitStack) -> list[Observer]:
        observers: list[Observer] = []
        if self.tensorboard is not None and not loop.cycle.setup.first_run:
            from torchda.io.tensorboard import Board

            observers.append(stack.enter_context(Board(self.tensorboard, loop, self._rows)))
        pace = None if loop.finished else self._pace
        if pace is not None:
            pace.begin(loop)
            observers.append(pace)
        if self.progress:
            from torchda.io.terminal import progress_bar

            observers.append(stack.enter_context(progress_bar(loop, self._rows, pace)))
        return observers


def _checkpoints(first: Path | None, groups: int) -> Sequence[Path | None]:
    """Each group's file. Those after the first that is missing were left by another run, and are removed."""
    if first is None:
        return [None] * groups
    paths = [first, *(first.with_name(f"{first.stem}_groups") / f"{number}.npz" for number in range(1, groups))]
    for path in list(dropwhile(Path.exists, paths))[1:]:
        path.unlink(missing_ok=True)
    return paths
