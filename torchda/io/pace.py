"""Says how long a run will take before it starts, and corrects that as it goes."""

import sys
import time
from collections.abc import Callable

from torchda.run.exact import spoken
from torchda.run.loop import Loop

LONG = 120.0  # Seconds, from which a way to wait less is offered.
FIRST_CORRECTION = 10.0  # Seconds. Each later one comes when the run is twice as old,
LONGEST_SILENCE = 3600.0  # or after this long.
QUICKER = "Name a filter, such as enkf_n or particle, for a quicker answer that is only approximate."


class Pace:
    """An observer of the loops of all batches and groups.

    Args:
        expected: The seconds that all runs were expected to take.
        rows: Of all groups.
        say: Shows a line.
    """

    def __init__(self, expected: float, rows: int, say: Callable[[str], None] | None = None) -> None:
        self.expected, self.rows, self.say = expected, rows, say or _on_stderr
        self.due, self.left, self.name = FIRST_CORRECTION, expected, ""

    def begin(self, loop: Loop) -> None:
        """Speaks for the first batch only. What a resumed run did earlier does not count."""
        if self.name:
            return
        self.name, self.began, self.share_before = type(loop.cycle.setup.filter).__name__, _now(), self._share(loop)
        self.left = self.expected = self.expected * (1 - self.share_before)
        self.say(f"{self.name} is expected to take {spoken(self.left)}." + f" {QUICKER}" * (self.left > LONG))

    def __call__(self, loop: Loop, step: object) -> None:
        elapsed, share = _now() - self.began, (self._share(loop) - self.share_before) / max(1 - self.share_before, 1e-9)
        self.left = seconds_left(self.expected, elapsed, share)
        if elapsed >= self.due and share < 1:
            self.due = elapsed + min(elapsed, LONGEST_SILENCE)
            self.say(f"{self.name} has run for {spoken(elapsed)}, and needs {spoken(self.left)} more.")

    def _share(self, loop: Loop) -> float:
        setup, sampling = loop.cycle.setup, loop.sampling
        own = loop.done / max(1, loop.passes * self.rows) if sampling is None else sampling.share_done
        return (setup.first_run + setup.runs * own) / setup.all_runs


def seconds_left(expected: float, elapsed: float, share: float) -> float:
    """The first guess gives way to the run's own pace, as more is done or as the run outlasts that guess."""
    share = min(max(share, 0.0), 1.0)
    trust = min(1.0, max(2 * share, elapsed / max(expected, 1e-9)))
    by_pace = elapsed / max(share, 0.05)
    total = expected ** (1 - trust) * by_pace**trust
    return max(total - elapsed, (1 - share) * elapsed)


def _now() -> float:
    return time.monotonic()


def _on_stderr(line: str) -> None:
    """A program's own output stays as it is."""
    print(line, file=sys.stderr, flush=True)
