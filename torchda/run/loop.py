"""The one time loop."""

import gc
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchda.core.context import Context
from torchda.core.filter import FixedInterval
from torchda.errors import AssimilationWarning, InputError, StorageError
from torchda.run.checkpoint import WAY_OUT, Covered, cycle_state, restore_cycle
from torchda.run.compiled import CompiledCycle
from torchda.run.cycle import Cycle, Step
from torchda.run.processes.belief import SpreadEnsemble
from torchda.run.recorder import Recorder
from torchda.run.sampling import ALL_FAILED, Sampling
from torchda.run.schedule import Schedule
from torchda.run.scores import Scores
from torchda.run.setup import Setup
from torchda.run.signals import Stop
from torchda.solve.interval import Interval
from torchda.storage import PathLike, prefixed, read_checkpoint, section, write_checkpoint

# Gets the latest recorded step, and None in the passes before. Of a stretch that the compiled cycle does it sees only
# the last row, so one that must see certain rows has a method `next_due`: from a count of rows, to the next such count.
Observer = Callable[["Loop", Step | None], None]
PASSES_DONE = "rehearsed"
MEMBERS = "belief.values"


class Loop:
    """Takes a cycle through a schedule. If the checkpoint file exists, it goes on from there."""

    def __init__(
        self,
        cycle: Cycle,
        schedule: Schedule,
        record_every: int | None,
        checkpoint: PathLike | None,
        earlier: "Loop | None" = None,
        sampling: Sampling | None = None,
    ) -> None:
        """`earlier` is the loop of the group before. A sampler's first pass is the `sampling` of all groups."""
        self.cycle, self.schedule, self.sampling = cycle, schedule, sampling
        self.number: int = 0 if earlier is None else earlier.number + 1
        self.checkpoint = None if checkpoint is None else Path(checkpoint)
        self.passes, self.passes_done = cycle.setup.passes, 0
        self.rows_before: int = 0 if earlier is None else earlier.rows_before + len(earlier.schedule)
        match_columns(schedule, cycle.context)
        self.recorder = Recorder(schedule, self.cycle, record_every)
        forecaster, truth = self.cycle.context.forecaster, schedule.observations.truth
        # The truth of a twin experiment may have compiled the kernel that the forecasts now get for free.
        inherited = truth.compile_seconds if truth is not None and forecaster.fused else 0.0
        self.compile_seconds, self._credit = forecaster.compile_seconds + inherited, inherited
        if (training := cycle.context.training) is not None:  # Its kernel was made before the cycle's clock began.
            self.compile_seconds += training.compile_seconds
            self._credit += training.compile_seconds
        if earlier is not None:
            self.recorder.scores = Scores(earlier.recorder.scores.totals)
            self.compile_seconds, self._credit = 0.0, 0.0
        self.compiled = CompiledCycle.for_record(cycle, schedule)
        self.compile_seconds += self.compiled.take_compile_seconds()
        if self.checkpoint is not None:
            with self.off_the_clock():
                self._digest = schedule.digest()
                self._parts = schedule.digests() | {"record_every": str(record_every)}
                if self.checkpoint.exists():
                    self._resume(self.checkpoint)

    @property
    def seconds(self) -> float:
        """The time spent so far, without that for writing files."""
        return time.perf_counter() - self.cycle.began + self._credit

    @property
    def recording(self) -> bool:
        """Whether this pass is the last."""
        return self.passes_done == self.passes - 1

    @property
    def has_estimate(self) -> bool:
        """Whether the belief has learnt from data. In a pass before the last it is the prior, or on its way."""
        return self.finished or (self.recording and self.cycle.rows > 0) or self.number > 0

    @property
    def done(self) -> int:
        """The rows of all passes and groups so far."""
        if self.sampling is not None:
            rows = sum(map(len, self.sampling.schedules))
            return int(self.sampling.share_done * rows) + self.rows_before + self.cycle.rows
        return self.passes * self.rows_before + self.passes_done * len(self.schedule) + self.cycle.rows

    @property
    def finished(self) -> bool:
        return (self.recording and self.cycle.rows == len(self.schedule)) or self.cycle.health.all_lost

    def run(self, observers: Sequence[Observer], checkpoint_seconds: float, stop: Stop) -> None:
        # A first save shows at once whether the file can be written.
        due = time.perf_counter() + checkpoint_seconds if self.rows_before else 0.0
        deadlines = [observer.next_due for observer in observers if hasattr(observer, "next_due")]
        with _sparing_old_objects():
            while not self.finished and stop.signal is None:
                step = self._stretch(deadlines) or self._advance()
                with self.off_the_clock():
                    for observer in observers:
                        observer(self, step)
                if self.checkpoint is not None and (began := time.perf_counter()) >= due:
                    self._save(self.checkpoint)
                    # A large record is saved less often, so that saving takes a small share of the time.
                    due = began + checkpoint_seconds * max(1.0, 2 * (time.perf_counter() - began))
            if self.checkpoint is not None:
                self._save(self.checkpoint)

    def _stretch(self, deadlines: Sequence[Callable[[int], int]]) -> Step | None:
        """Does as many rows as the compiled cycle will, and gives the last step if there were any."""
        if self.compiled.kernel is None:
            return None
        first = self.cycle.rows
        ends = [next_due(self.rows_before + first) - self.rows_before for next_due in deadlines]
        stretch = self.compiled.along(self.cycle, self.schedule, min([len(self.schedule), *ends]), watch=True)
        if stretch is None:
            return None
        self.recorder.add_stretch(first, stretch)
        return stretch.last_step()

    def _advance(self) -> Step | None:
        """Does one row or one stage of the sampler, and gives the step if it was recorded."""
        cycle, row = self.cycle, self.cycle.rows
        if self.recording:
            step = cycle.advance(self.schedule.row(row), watch=True)
            self.recorder.add(row, step)
            return step
        if self.sampling is not None:
            self._sample(self.sampling)
            return None
        cycle.advance(self.schedule.row(row), watch=False)
        if cycle.rows == len(self.schedule):
            cycle.restart()
            self.passes_done += 1
        return None

    def _sample(self, sampling: Sampling) -> None:
        began, compiled = time.perf_counter(), sampling.likelihoods.compile_seconds
        if not sampling.finished:
            sampling.advance()
        if sampling.finished:
            self.cycle.set_out(sampling.draws(self.number), ALL_FAILED)
            self.cycle.health.warn(sampling.warnings())
            self.passes_done += 1
        compiling = sampling.likelihoods.compile_seconds - compiled
        self.compile_seconds += compiling
        self.cycle.count_seconds(forecast=0.0, update=time.perf_counter() - began - compiling)

    def _save(self, path: Path) -> None:
        record = prefixed("record", self.recorder.state())
        header, tensors = cycle_state(self.cycle, self._covered())
        progress = {
            "data": self._digest,
            "parts": self._parts,
            PASSES_DONE: self.passes_done,
            "seconds": self.seconds,
            "compile": self.compile_seconds,
        }
        headers = {"cycle": header, "loop": progress}
        if self.sampling is not None and not self.number:
            headers["sampling"], sampled = self.sampling.state()
            tensors |= prefixed("sampling", sampled)
        members = {MEMBERS: belief.streamed()} if isinstance(belief := self.cycle.belief, SpreadEnsemble) else {}
        with self.off_the_clock():
            write_checkpoint(path, headers, {**tensors, **record, **members})

    def _covered(self) -> Covered:
        schedules = [self.schedule] if self.sampling is None or self.number else self.sampling.schedules
        times = np.concatenate([own.times if self.passes > 1 else own.times[: self.cycle.rows] for own in schedules])
        intervals = (interval for _, interval, _ in self.schedule.walk() if interval.end > interval.start)
        return Covered(times, next(intervals, Interval(0.0, 0.0)))

    def _resume(self, path: Path) -> None:
        header, tensors = read_checkpoint(path, without=[MEMBERS] if self.cycle.setup.distributed else [])
        try:
            restore_cycle(self.cycle, header["cycle"], tensors, whole=True)
            if isinstance(self.cycle.belief, SpreadEnsemble):
                self.cycle.belief = self.cycle.belief.read(path, MEMBERS)
            self.recorder.restore(section("record", tensors))
            self._require_same_data(path, header)
            if self.sampling is not None and not self.number:
                self.sampling.restore(header["sampling"], section("sampling", tensors))
        except KeyError as missing:
            raise StorageError(f"{path} is no checkpoint of a whole run: it lacks {missing}.") from None
        self.passes_done = header["loop"][PASSES_DONE]
        self._credit += header["loop"]["seconds"]
        self.compile_seconds += header["loop"]["compile"]

    def _require_same_data(self, path: Path, header: dict[str, Any]) -> None:
        saved, sampling = header["loop"], None if self.number else self.sampling
        for name, digest in saved["parts"].items():
            if self._parts.get(name) != digest:
                raise StorageError(f"{path} was made with other measurements or settings: see its {name}. {WAY_OUT}")
        if saved["data"] == self._digest and (sampling is None or sampling.made_on_these_data(header["sampling"])):
            return
        other_truth = saved.get("other_solver") and self.schedule.observations.truth is not None
        if not (other_truth and self.recorder.holds_these_measurements()):
            raise StorageError(f"{path} was made with other measurements. {WAY_OUT}")
        message = f"{path} was made on a truth that was solved less exactly. The run goes on with today's."
        warnings.warn(message, AssimilationWarning, stacklevel=2)

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._credit -= time.perf_counter() - began


@contextmanager
def _sparing_old_objects() -> Iterator[None]:
    """Keeps the garbage collector from scanning all of torch's objects, which costs 200 small updates."""
    if gc.get_freeze_count():
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def first_cycle(setup: Setup, schedules: Sequence[Schedule]) -> Cycle:
    first = schedules[0]
    cycle = Cycle(setup, first.clock, first.start, setup.passes * _effort(setup, schedules), first.observations.group)
    for schedule in schedules:
        schedule.require_inside(cycle.context.sensors)
        if isinstance(setup.filter, FixedInterval):
            setup.filter.check_times(schedule.times[: schedule.measured_rows])
    return cycle


def first_context(setup: Setup, schedules: Sequence[Schedule]) -> Context:
    """For work on the record beside the filter's, which must not share its random numbers or its simulator."""
    context = setup.context(schedules[0].start, _effort(setup, schedules), schedules[0].observations.group is not None)
    match_columns(schedules[0], context)
    return context


def _effort(setup: Setup, schedules: Sequence[Schedule]) -> float:
    return sum(schedule.effort(setup.integrator) for schedule in schedules)


def next_cycle(cycle: Cycle, number: int, schedule: Schedule) -> Cycle:
    assert schedule.observations.group is not None
    return cycle.for_group(schedule.observations.group, number, schedule.clock, schedule.start)


def match_columns(schedule: Schedule, context: Context) -> None:
    observations = schedule.observations
    read, measured = list(observations.columns), context.sensors.columns
    if len(read) != len(measured) or not all(map(_same_column, read, measured)):
        raise InputError(
            f"The sensors measure {len(measured)} value(s) ({', '.join(measured[:6])}), but the table gave "
            f"{len(read)} ({', '.join(read[:6])}). A vector needs the columns name[0], name[1], ..., and an array "
            "name[0,0], name[0,1], ..."
        )


def _same_column(read: str, measured: str) -> bool:
    """An array's components may also be numbered straight through."""
    stem, _, index = read.rpartition("[")
    flat = "," in measured and "," not in index and measured.startswith(f"{stem}[")
    return read in (measured, f"{measured}[0]") or flat
