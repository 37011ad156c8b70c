"""What a worker process and its guard do: the one loads the simulator and serves it, and the other ends the first."""

import faulthandler
import functools
import importlib.util
import io
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from torchda.simulators.remote.member import OUTPUT_LENGTH, Job, Member, Report, describe

LOG = "worker.log"


class Parcel:
    """A pickled simulator, with what it takes to load it in another process."""

    def __init__(self, pickled: bytes, path: list[str], files: dict[str, str]) -> None:
        self.pickled = pickled
        self.path = path  # The sender's sys.path.
        self.files = files  # By module name, for those that cannot be imported by it.

    def open(self) -> Member:
        """Any failure is an ImportError, which tells it from a member's or an executor's."""
        sys.path.extend([entry for entry in self.path if entry not in sys.path])
        try:
            return self._load()
        except (Exception, SystemExit) as error:
            raise ImportError(describe(error)) from error

    def run(self, jobs: list[Job]) -> Report:
        return self.open().run(jobs)

    def _load(self) -> Member:
        while True:
            try:
                return pickle.loads(self.pickled)
            except ModuleNotFoundError as error:
                if error.name not in self.files or error.name in sys.modules:
                    raise
                run_file(error.name, self.files[error.name])


def run_file(name: str, file: str) -> ModuleType:
    """Imports a file as the module of this name."""
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def cached(function: Callable[..., Any], settings: dict[str, Any]) -> Callable[..., Any]:
    """Rebuilds a function under `functools.cache`, with an empty cache."""
    return functools.lru_cache(**settings)(function)


def serve(parcel: Parcel, folder: str) -> None:
    """Reads chunks of jobs, and answers each job as it ends, so that the parent knows which one crashed or hangs.

    The first answer is True, or the reason why the simulator cannot be loaded.
    """
    requests, answers = _take_pipes()
    faulthandler.enable()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    tempfile.tempdir = folder  # The guard removes it, however the worker ends.

    def answer(message: object) -> None:
        answers.write(pickle.dumps(message))
        answers.flush()

    try:
        member = parcel.open()
    except ImportError as error:
        answer(str(error))
        return
    answer(True)
    while requests.peek(1):
        for job in pickle.load(requests):
            if os.lseek(2, 0, os.SEEK_END):  # The log holds the output of one member.
                os.ftruncate(2, 0)
                os.lseek(2, 0, os.SEEK_SET)
            outcome = member(job)
            if isinstance(outcome, tuple):
                cause, trace = outcome
                answer((cause, (read_log(folder) + trace)[-OUTPUT_LENGTH:]))
            else:
                answer(outcome.tobytes())


def _take_pipes() -> tuple[io.BufferedReader, io.BufferedWriter]:
    """Moves the pipes out of the simulator's reach. It reads nothing, and prints to the log."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return pipes


def read_log(folder: str) -> str:
    with suppress(OSError), Path(folder, LOG).open("rb") as log:
        log.seek(max(0, log.seek(0, os.SEEK_END) - OUTPUT_LENGTH))
        return log.read(OUTPUT_LENGTH).decode(errors="replace")
    return ""


def guard(worker: int, folder: str) -> None:
    """Ends the worker and all that it started, when the parent says so or dies.

    It is a process, since no thread of the worker would run while compiled code holds the interpreter's lock.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    parent = os.getppid()
    listener = threading.Thread(target=sys.stdin.buffer.read, args=(1,), daemon=True)
    listener.start()
    while listener.is_alive() and os.getppid() == parent:  # A fork of the parent may hold the pipe open.
        listener.join(0.5)
    for pid in _family(worker):
        with suppress(OSError):
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(worker, signal.SIGKILL)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _family(worker: int) -> list[int]:
    """The worker, its descendants and the orphans in its session. Some leave its process group, as MPI's ranks do."""
    try:
        import psutil
    except ImportError:  # On a bare node, the group must do.
        return []
    family = []
    with suppress(psutil.Error):
        family += [worker, *(child.pid for child in psutil.Process(worker).children(recursive=True))]
    if sys.platform != "win32":
        for pid in psutil.pids():
            with suppress(OSError):
                if os.getsid(pid) == worker:
                    family.append(pid)
    return family
