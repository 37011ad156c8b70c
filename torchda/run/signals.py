"""Lets Ctrl-C and SIGTERM wait for the end of a row."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Stop:
    signal: int | None = None

    def exception(self) -> BaseException:
        """What ends the program as the signal would have. Where only another process got one, it counts as SIGTERM."""
        return (
            KeyboardInterrupt() if self.signal == signal.SIGINT else SystemExit(128 + (self.signal or signal.SIGTERM))
        )


@contextmanager
def deferring_signals(wanted: bool) -> Iterator[Stop]:
    """Notes the signal for the loop to see. A second Ctrl-C does not wait."""
    stop = Stop()
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def note(number: int, frame: object) -> None:
        if stop.signal is not None and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.signal = number

    with handling(note, signal.SIGINT, signal.SIGTERM):
        yield stop


@contextmanager
def handling(handler: Callable[[int, object], None], *numbers: int) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
