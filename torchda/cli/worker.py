"""Runs one job of a sweep on its GPU and in a process of its own, so that not even a crash reaches the other jobs."""

import importlib
import math
import multiprocessing
import os
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from omegaconf import DictConfig

from torchda.cli.folders import ERROR, OUTPUT, claimed, clear_error, locked, saved_run
from torchda.cli.job import run_job
from torchda.cli.messages import short_errors, show_warning
from torchda.cli.processes import export_torchrun_variables, task_number, together
from torchda.errors import InputError
from torchda.keeping import replacing
from torchda.limits import JOBS_ON_GPU
from torchda.run.signals import handling

VISIBLE = "CUDA_VISIBLE_DEVICES"
STOPPED = (128 + signal.SIGINT, 128 + signal.SIGTERM, -signal.SIGTERM)
# A run imports these on first use. Done before the fork, that is paid once for each worker and not for each job.
LATE_IMPORTS = (
    "h5netcdf",
    "matplotlib.figure",
    "torchda.io.tables",
    "torchda.io.plots",
    "torchda.io.tensorboard",
)


@dataclass(frozen=True)
class Gpus:
    """Gives each job its GPU, and stops one that was to have a GPU and finds none.

    The command itself never asks CUDA anything: a process that has done so cannot fork jobs that use it.
    """

    required: bool  # The launcher was asked for some.
    hidden: bool  # submitit's local launcher hides them all, or shows the same to every job.
    visible: str | None  # What the command saw.
    jobs_at_once: int
    folder: Path

    @classmethod
    def of(cls, launcher: DictConfig, kind: str, jobs_at_once: int, folder: Path) -> "Gpus":
        counts = [launcher.get(key) for key in ("gpus_per_node", "gpus_per_task")]
        required = any(counts) or bool(re.search(r"(^|,)gpu\b(?!:0$)", str(launcher.get("gres"))))
        return cls(required, kind == "LocalLauncher", os.environ.get(VISIBLE), jobs_at_once, folder)

    @contextmanager
    def dealt(self, device: str) -> Iterator[None]:
        """In a job's own process: makes one of the least busy GPUs the current one, unless `device` names another."""
        if self.hidden:
            os.environ.pop(VISIBLE, None)
            os.environ.update({} if self.visible is None else {VISIBLE: self.visible})
        count = torch.cuda.device_count() if device in ("auto", "cuda") and torch.cuda.is_available() else 0
        if self.required and device == "auto" and not count:
            raise InputError(
                f"The launcher was asked for a GPU, but torch {torch.__version__} finds none that it can use. Install "
                "a build of torch that fits the node's driver, or resume with another launcher."
            )
        with ExitStack() as stack:
            if count > 1 and self.jobs_at_once > 1:
                locks = (locked(self.folder / f".slot_{slot}") for slot in range(self.jobs_at_once))
                free = (slot for slot, lock in enumerate(locks) if stack.enter_context(lock))
                torch.cuda.set_device(next(free, 0) % count)
                sharing = math.ceil(self.jobs_at_once / count)
                stack.enter_context(mock.patch.dict(os.environ, {JOBS_ON_GPU: str(sharing)}))
            yield


@dataclass(frozen=True)
class Worker:
    stop: Path  # Once this file exists, running jobs save and end, and no other starts.
    threads: int
    quiet: bool  # Output goes to the job's folder.
    debugging: bool
    sweep_process: int
    gpus: Gpus

    def run(self, folder: Path) -> bool:
        """Goes on from the folder's checkpoint, if it has one. Tells whether the job was started."""
        if os.getpid() != self.sweep_process:
            # Ctrl-C reaches joblib's workers too, and if one ended, joblib would kill the others' jobs unsaved.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        if (task := self._task) is not None:
            export_torchrun_variables()
        if task:  # The first task has the folder, and this one only serves it.
            torch.set_num_threads(self.threads)
            with self.gpus.dealt("cpu"):  # It takes its GPU when the leader says so.
                together(lambda crew: None, self.debugging)
            return False
        with claimed(folder) as free:
            if self.stop.exists() or not free:
                if task is not None:
                    together(lambda crew: None, self.debugging)  # The others are waiting to be dismissed.
                return False
            clear_error(folder)
            if "SUBMITIT_EXECUTOR" in os.environ and os.getpid() != self.sweep_process:
                self._run_requeueing(folder)
            else:
                self._supervise(folder, self.stop.exists)
        return True

    @property
    def _task(self) -> int | None:
        return None if os.getpid() == self.sweep_process else task_number()

    def _run_requeueing(self, folder: Path) -> None:
        """submitit's handler requeues and exits at once, so it is called only after the job has saved."""
        from submitit import JobEnvironment
        from submitit.core.utils import UncompletedJobError

        notice, caught = signal.Signals[f"SIG{JobEnvironment.USR_SIG}"], list[int]()
        with handling(lambda number, frame: caught.append(number), notice, signal.SIGTERM):
            code = self._supervise(folder, lambda: bool(caught) or self.stop.exists(), notice)
        if code not in STOPPED:
            return
        if notice in caught:
            try:
                signal.raise_signal(notice)
            except UncompletedJobError:
                _record(folder, "out of time. Raise hydra.launcher.timeout_min or max_num_timeout, and resume.")
        elif caught:
            # Cancelled, or requeued by SLURM. A result would tell the waiting sweep that the job is over.
            sys.exit(128 + signal.SIGTERM)

    def _supervise(self, folder: Path, must_stop: Callable[[], bool], *withheld: int) -> int:
        """The job's exit code."""
        # Forking is unsafe on other systems, and once CUDA is in use.
        if sys.platform != "linux" or torch.cuda.is_initialized():
            return self._in_this_process(folder, must_stop)
        for name in LATE_IMPORTS:
            importlib.import_module(name)
        process = multiprocessing.get_context("fork").Process(target=self._forked, args=(folder,))
        # Until the child has its own handlers, it would take a signal for its parent's.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, *withheld})
        try:
            process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        try:
            while process.is_alive() and not must_stop():
                process.join(0.1)
            process.terminate()
            process.join()
        finally:
            process.kill()
        code = process.exitcode or 0
        if code not in (0, *STOPPED) and not (folder / ERROR).exists():
            how = f"was ended by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
            hint = " It may have run out of memory: give it more, or lower runs." if code == -signal.SIGKILL else ""
            _record(folder, f"the job {how}.{hint}")
        return code

    def _in_this_process(self, folder: Path, must_stop: Callable[[], bool]) -> int:
        """A thread sends the SIGTERM that a forked job would get from its parent."""
        done = threading.Event()

        def watch() -> None:
            while not done.wait(0.1):
                if must_stop():
                    signal.raise_signal(signal.SIGTERM)
                    return

        def leave(number: int, frame: object) -> None:
            """Before and after the time loop, which has a handler of its own."""
            if not done.is_set():
                sys.exit(128 + number)

        with handling(leave, signal.SIGTERM):
            (watcher := threading.Thread(target=watch, daemon=True)).start()
            try:
                code = self._attempt(folder)
            finally:
                done.set()
                watcher.join()
        if code in STOPPED and not must_stop():
            signal.raise_signal(code - 128)  # The job took a signal that was meant for the sweep or for submitit.
        return code

    def _forked(self, folder: Path) -> None:
        """SIGTERM is the one signal that the job gets; the time loop saves on it."""
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        threading.Thread(target=_stop_when_orphaned, daemon=True).start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
        sys.exit(self._attempt(folder))

    def _attempt(self, folder: Path) -> int:
        warnings.showwarning = show_warning
        torch.set_num_threads(self.threads)
        with ExitStack() as stack:
            try:
                if self.quiet:
                    output = stack.enter_context((folder / OUTPUT).open("a", 1, "utf-8"))
                    stack.enter_context(redirect_stdout(output))
                    stack.enter_context(redirect_stderr(output))
                with short_errors(self.debugging):
                    config, home = saved_run(folder)
                    with self.gpus.dealt(config.device):
                        if self._task is None:
                            run_job(config, folder, home)
                        else:
                            together(partial(run_job, config, folder, home), self.debugging)
                return 0
            except SystemExit as stop:
                if not isinstance(stop.code, str):
                    return stop.code or 128 + signal.SIGTERM  # Lightning exits on SIGTERM without a code.
                message = stop.code.removeprefix("error: ")
            except Exception as error:
                message = f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}"
            print(f"error: {message}", file=sys.stderr)
            _record(folder, message)
            return 1


def _stop_when_orphaned() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


def _record(folder: Path, message: str) -> None:
    with replacing(folder / ERROR) as path:
        path.write_text(f"error: {message}\n", "utf-8")
