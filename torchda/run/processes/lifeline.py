"""Ends this process as soon as another of the run has died, whatever it is computing or waiting for."""

import os
import sys
import threading
from typing import NoReturn

import torch
import torch.distributed as dist

from torchda.run.processes.team import PATIENCE

GRACE_SECONDS = 2.0  # For a death to go round the ring.


class Lifeline:
    """Each process has a thread that waits for a goodbye from the one before. A death breaks that connection."""

    def __init__(self) -> None:
        self.last_words = ""
        self._rank, self._size = dist.get_rank(), dist.get_world_size()
        self._group = dist.new_group(backend="gloo", timeout=PATIENCE)
        self._ending = threading.Lock()
        self._thread = threading.Thread(target=self._wait, daemon=True)
        self._thread.start()

    def release(self) -> None:
        """Says goodbye, and waits for that of the process before."""
        dist.send(torch.zeros(1, device="cpu"), (self._rank + 1) % self._size, self._group)
        self._thread.join()

    def give_way(self) -> None:
        """For an error that may only be the echo of another's death: if so, the process ends here."""
        self._thread.join(GRACE_SECONDS)

    def end(self, message: str, code: int = 1) -> NoReturn:
        """Without Python's shutdown, which would wait for the other processes."""
        with self._ending:
            sys.stdout.flush()
            print(message, end="\n" if message else "", file=sys.stderr, flush=True)
            os._exit(code)

    def _wait(self) -> None:
        try:
            dist.recv(torch.zeros(1, device="cpu"), (self._rank - 1) % self._size, self._group)
        except RuntimeError:
            self.end(self.last_words)
