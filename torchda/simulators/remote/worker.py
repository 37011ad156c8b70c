"""A worker as its parent sees it.

It outlasts its members: one that crashes or hangs fails alone, and a new process takes the rest.
"""

import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchda.simulators.remote.member import INTERRUPTED, Job, Outcome, Report, ending
from torchda.simulators.remote.roles import LOG, read_log

# Unlike multiprocessing, this neither runs the user's script again nor forks a process that has threads.
BOOTSTRAP = (
    "import pickle, sys; sys.path[:], main, arguments = pickle.load(sys.stdin.buffer); pickle.loads(main)(*arguments)"
)
# One thread each: the workers fill the cores, and a sum's rounding must not depend on how many they are.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
TICK = 0.1  # Seconds between two looks at a silent worker.
LOAD_SECONDS = 600.0  # Imports do not count against a member's timeout, but must not hang for ever either.


class Kit:
    """What starts a worker: the pickled main functions of it and its guard, and a member's time limit."""

    def __init__(self, serve: bytes, guard: bytes, timeout: float | None) -> None:
        self.serve, self.guard, self.timeout = serve, guard, timeout


class Lost(Exception):
    """The worker has died or hangs. `code` is its return code, if it has one."""

    def __init__(self, cause: str, output: str, code: int | None = None) -> None:
        self.cause, self.output, self.code = cause, output, code


class Process:
    """One worker process with its guard."""

    def __init__(self, kit: Kit) -> None:
        self._folder = tempfile.mkdtemp(prefix="torchda-worker-")
        with Path(self._folder, LOG).open("ab") as log:
            self._worker = _python("torchda-worker", stdout=subprocess.PIPE, stderr=log)
        self._guard = _python("torchda-guard", stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=_listen, args=(self._worker.stdout, self._answers), daemon=True).start()
        _write(self._guard, pickle.dumps((sys.path, kit.guard, (self._worker.pid, self._folder))))
        self.send((sys.path, kit.serve, (self._folder,)))

    def alive(self) -> bool:
        return self._worker.poll() is None

    def send(self, message: object) -> None:
        _write(self._worker, pickle.dumps(message))

    def receive(self, timeout: float | None) -> Any:
        """Counts ticks and not the clock, so that a parent that was suspended does not blame the member."""
        waited = 0.0
        while timeout is None or waited < timeout:
            alive = self.alive()
            try:
                return self._answers.get(timeout=TICK if timeout is None else min(TICK, timeout - waited))
            except queue.Empty:
                waited += TICK
            if not alive:
                code = self._worker.returncode
                raise Lost(ending(code), read_log(self._folder), code)
        raise Lost(f"it ran past the timeout of {timeout:g} s", read_log(self._folder))

    def dismiss(self) -> None:
        """Tells the guard to end it all, and does not wait."""
        _write(self._guard, b".")

    def close(self) -> None:
        self.dismiss()
        self._guard.wait()
        self._worker.kill()  # In case somebody ended the guard first.
        self._worker.wait()
        shutil.rmtree(self._folder, ignore_errors=True)
        for pipe in (self._worker.stdin, self._guard.stdin):
            with suppress(OSError):
                assert pipe is not None
                pipe.close()


def _python(label: str, **streams: Any) -> "subprocess.Popen[bytes]":
    """In a session of its own, where a terminal's Ctrl-C does not reach it. The label is for `ps`."""
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-c", BOOTSTRAP, label],
        stdin=subprocess.PIPE,
        env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        **streams,
    )


def _write(process: "subprocess.Popen[bytes]", data: bytes) -> None:
    assert process.stdin is not None
    with suppress(OSError, ValueError):  # If it is dead, the next `receive` says how it died.
        process.stdin.write(data)
        process.stdin.flush()


def _listen(pipe: IO[bytes], answers: "queue.SimpleQueue[Any]") -> None:
    """A thread, since a pipe cannot be read with a timeout on every system."""
    with pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(pipe))


class Worker:
    """One thread calls `run`; any may call `dismiss` and `close`, which are final."""

    def __init__(self, kit: Kit) -> None:
        self._kit = kit
        self._process: Process | None = None
        self._dismissed = False
        self._lock = threading.RLock()

    def run(self, jobs: list[Job]) -> Report:
        outcomes: list[Outcome] = []
        seconds, repeated = 0.0, None
        while len(outcomes) < len(jobs):
            process = self._ready()
            began = time.perf_counter()
            process.send(jobs[len(outcomes) :])
            try:
                while len(outcomes) < len(jobs):
                    answer = process.receive(self._kit.timeout)
                    outcomes.append(answer if isinstance(answer, tuple) else np.frombuffer(answer).copy())
            except Lost as lost:
                self._stop()
                if lost.code in INTERRUPTED and repeated != len(outcomes):
                    repeated = len(outcomes)
                else:
                    outcomes.append((lost.cause, lost.output))
            seconds += time.perf_counter() - began
        return outcomes, seconds

    def dismiss(self) -> None:
        with self._lock:
            self._dismissed = True
            if self._process is not None:
                self._process.dismiss()

    def close(self) -> None:
        self.dismiss()
        self._stop()

    def _ready(self, second_try: bool = False) -> Process:
        """A process that has loaded the simulator."""
        with self._lock:
            if self._dismissed:
                raise CancelledError
            if self._process is not None and self._process.alive():
                return self._process
            self._stop()
            process = self._process = Process(self._kit)
        try:
            answer = process.receive(None if self._kit.timeout is None else max(self._kit.timeout, LOAD_SECONDS))
        except Lost as lost:
            if lost.code in INTERRUPTED and not second_try:
                return self._ready(second_try=True)
            answer = f"{lost.cause}\n{lost.output}".strip()
        if answer is not True:
            self._stop()
            raise ImportError(answer)
        return process

    def _stop(self) -> None:
        with self._lock:
            if self._process is not None:
                self._process.close()
                self._process = None


def run_guarded(kit: Kit, jobs: list[Job]) -> Report:
    """A task for a user's executor. Its worker ends with it, since nothing could tell a node when the run is over."""
    worker = Worker(kit)
    try:
        return worker.run(jobs)
    finally:
        worker.close()
