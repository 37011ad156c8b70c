"""Starts the processes of `--processes N` on this machine."""

import argparse
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

from torchda.errors import InputError
from torchda.run.processes.seal import KEY

LOOPBACK = "127.0.0.1"
GRACE_SECONDS = 10.0  # For the others to end by themselves after one has failed.
_COMMAND = sys.executable, "-P", "-c", "from torchda.cli import main; main()"


def processes_wanted(arguments: list[str]) -> tuple[int, list[str]]:
    """Their number, and the other arguments."""
    parser = argparse.ArgumentParser(prog="torchda", add_help=False, allow_abbrev=False)
    parser.add_argument("--processes", type=int, default=1)
    options, others = parser.parse_known_args(arguments)
    if not 1 <= options.processes <= (most := 8 * (os.cpu_count() or 1)):
        raise InputError(f"--processes must be from 1 to {most} on this machine, not {options.processes}.")
    if options.processes > 1 and os.name != "posix":
        raise InputError("--processes needs Linux or macOS. Start the command through torchrun.")
    return options.processes, others


def launch(count: int, arguments: list[str]) -> int:
    """Gives each process the environment that torchrun would, and a key. Returns the run's exit code.

    torchrun itself would listen on every interface.
    """
    shared = {"OMP_NUM_THREADS": "1", **os.environ, KEY: secrets.token_hex(32)}
    shared |= {"MASTER_ADDR": LOOPBACK, "MASTER_PORT": str(free_port())}
    shared |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(count))
    with ExitStack() as stack:
        started = []
        for rank in map(str, range(count)):
            own = shared | {"RANK": rank, "LOCAL_RANK": rank}
            process = subprocess.Popen([*_COMMAND, *arguments], env=own, start_new_session=True)
            started.append(stack.enter_context(process))
            stack.callback(process.kill)
        # In a session of its own the leader gets a signal once: from here, and not from the terminal as well.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            before = signal.signal(number, lambda got, frame: started[0].send_signal(got))
            stack.callback(signal.signal, number, before)
        codes = _awaited(started)
    code = next((code for code in codes if code), 0)
    return code if code >= 0 else 128 - code


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def _awaited(started: list[subprocess.Popen[bytes]]) -> list[int | None]:
    """One that fails before they have met would leave the others waiting."""
    deadline = float("inf")
    while None in (codes := [process.poll() for process in started]) and time.monotonic() < deadline:
        if any(codes):
            deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
        time.sleep(0.1)
    return codes
