"""The driver of a whole record: it has a cycle go through the rows, and records, shows and saves what that finds."""

import gc
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchda.core.filter import MultiPass
from torchda.core.scan import Stretch
from torchda.core.step import BAD_UPDATE, Info, State
from torchda.devices import repeatable
from torchda.errors import AssimilationWarning, StorageError
from torchda.randomness import fork
from torchda.run.checkpoint import WAY_OUT, Covered, cycle_state, restore_cycle
from torchda.run.cycle import Cycle
from torchda.run.processes.filter import SpreadEnsemble
from torchda.run.recorder import Recorder
from torchda.run.sampling import ALL_FAILED, Sampling
from torchda.run.schedule import Schedule
from torchda.run.scores import Scores
from torchda.run.signals import Stop
from torchda.solve.interval import Interval
from torchda.storage import PathLike, prefixed, read_checkpoint, section, write_checkpoint

# Gets the latest rows that were recorded, and None in the passes before.
Observer = Callable[["Loop", Info | Stretch | None], None]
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
        schedule.require_columns(cycle.context.sensors)
        self.recorder = Recorder(schedule, self.cycle, record_every)
        forecaster, truth = cycle.filter.forecaster(cycle.context), schedule.observations.truth
        # The truth of a twin experiment may have compiled the kernel that the forecasts now get for free.
        inherited = truth.compile_seconds if truth is not None and forecaster.fused else 0.0
        self.compile_seconds, self._credit = forecaster.compile_seconds + inherited, inherited
        if earlier is not None:
            self.recorder.scores = Scores(earlier.recorder.scores.totals)
            self.recorder.verifier = earlier.recorder.verifier and self.recorder.verifier
            self.compile_seconds, self._credit = 0.0, 0.0
        self.backend = cycle.backend(len(schedule))
        self.compile_seconds += self.backend.compile_seconds
        self.backend.compile_seconds = 0.0  # Later groups may get the same one.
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
        with _sparing_old_objects():
            for info in self._work(stop):
                with self.off_the_clock():
                    for observer in observers:
                        observer(self, info)
                if self.checkpoint is not None and (began := time.perf_counter()) >= due:
                    self._save(self.checkpoint)
                    # A large record is saved less often, so that saving takes a small share of the time.
                    due = began + checkpoint_seconds * max(1.0, 2 * (time.perf_counter() - began))
            if self.checkpoint is not None:
                self._save(self.checkpoint)

    def _work(self, stop: Stop) -> Iterator[Info | Stretch | None]:
        """Pauses wherever the run can be saved, with the rows that were just recorded."""
        cycle, rows = self.cycle, self.schedule.rows

        def going() -> bool:
            return not self.finished and stop.signal is None

        while going():
            if self.sampling is not None and not self.recording:
                self._sample(self.sampling)
                yield None
                continue
            for info in cycle.through(rows, self.backend, cycle.rows, watch=(recording := self.recording)):
                if recording:
                    self.recorder.add(cycle.rows - len(info), info)
                elif cycle.rows == len(rows):
                    self._restart()
                yield info if recording else None
                if not going():
                    return

    def _restart(self) -> None:
        """Ends a pass that is not the last: goes back to the start with what the filter has learnt."""
        cycle = self.cycle
        assert isinstance(cycle.filter, MultiPass)
        context = cycle.context.for_row(cycle.interval, fork(cycle.state.rng))
        with repeatable(context.device):
            cycle.set_out(State(cycle.filter.restart(cycle.belief, context), context.rng), BAD_UPDATE)
        self.passes_done += 1

    def _sample(self, sampling: Sampling) -> None:
        began, compiled = time.perf_counter(), sampling.likelihoods.compile_seconds
        if not sampling.finished:
            sampling.advance()
        if sampling.finished:
            self.cycle.set_out(State(sampling.draws(self.number), self.cycle.state.rng), ALL_FAILED)
            self.cycle.health.warn(sampling.warnings(), self.cycle.start, self.cycle.label)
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
        intervals = (interval for interval in self.schedule.rows.each_interval() if interval.end > interval.start)
        return Covered(times, next(intervals, Interval(0.0, 0.0)))

    def _resume(self, path: Path) -> None:
        header, tensors = read_checkpoint(path, without=[MEMBERS] if self.cycle.setup.distributed else [])
        try:
            restore_cycle(self.cycle, header["cycle"], tensors, whole=True)
            if isinstance(self.cycle.belief, SpreadEnsemble):
                self.cycle.state = self.cycle.state._replace(belief=self.cycle.belief.read(path, MEMBERS))
            self.recorder.restore(section("record", tensors))
            self._require_same_data(path, header)
            if self.sampling is not None and not self.number:
                self.sampling.restore(header["sampling"], section("sampling", tensors))
        except KeyError as missing:
            raise StorageError(f"{path} is no checkpoint of a whole run: it lacks {missing}.") from None
        self.passes_done = header["loop"][PASSES_DONE]
        self._require_same_verification(path)
        self._credit += header["loop"]["seconds"]
        self.compile_seconds += header["loop"]["compile"]

    def _require_same_verification(self, path: Path) -> None:
        """Scores of only the later rows would pass for those of all. A run that began without any goes on so."""
        recorder = self.recorder
        wanted = None if recorder.verifier is None else self.schedule.verification
        was = "verified" in recorder.scores.totals
        if self.cycle.health.all_lost or not (self.cycle.rows and self.recording) or was == (wanted is not None):
            return
        if was or (wanted is not None and wanted.required):
            raise StorageError(f"{path} was made with other settings: see verify, truth and leads. {WAY_OUT}")
        recorder.verifier = None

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
