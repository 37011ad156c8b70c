"""The progress bars and the closing table."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table

from torchda.io.notebook import notebook_bar
from torchda.io.pace import Pace
from torchda.io.text import (
    closing_lines,
    number,
    printable,
    say,
    sections,
    trust_lines,
    uninformed_lines,
    warning_lines,
)
from torchda.run.exact import spoken
from torchda.run.loop import Loop, Observer

LISTED = 12
VERIFIED = ("bias", "rmse", "spread", "coverage_90")
STEPS = 1_000_000  # Of a bar in the terminal, which starts at a whole number.

Show = Callable[[float, str], None]  # Is told the share that is done, and a note.


@contextmanager
def progress_bar(loop: Loop, rows: int, pace: Pace | None = None) -> Iterator[Observer]:
    """The sampler's stages differ too much for a bar to tell the time left, so its `pace` does."""
    setup, total = loop.cycle.setup, loop.passes * rows
    part = f", runs {setup.first_run} to {setup.first_run + setup.runs - 1}" if setup.runs < setup.all_runs else ""
    pace = pace if loop.sampling is not None else None
    with _bar(type(setup.filter).__name__ + part, timed=pace is None) as show:

        def observe(loop: Loop, step: object) -> None:
            done = loop.done
            note = f"{done}/{total}" if pace is None or loop.recording else f"{spoken(pace.left)} left"
            show(done / max(total, 1), note)

        observe(loop, None)
        yield observe


@contextmanager
def check_bar() -> Iterator[Callable[[float], None]]:
    with _bar("Check", transient=True, timed=False) as show:
        yield lambda share: show(share, "")


@contextmanager
def training_bar() -> Iterator[Show]:
    """Its note is on the latest validation."""
    with _bar("Training") as show:
        show(0.0, "preparing")
        yield show


def search_bar() -> AbstractContextManager[Show]:
    """Its note is on the best fit so far."""
    return _bar("Optimize", timed=False)


def _bar(label: str, transient: bool = False, timed: bool = True) -> AbstractContextManager[Show]:
    """Appears with the first share that it is told of, so a check that is skipped shows nothing."""
    console = Console(stderr=True, soft_wrap=True)
    return notebook_bar(label, transient) if console.is_jupyter else _terminal_bar(console, label, transient, timed)


@contextmanager
def _terminal_bar(console: Console, label: str, transient: bool, timed: bool) -> Iterator[Show]:
    columns = label, BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    remaining = [TimeRemainingColumn()] if timed else []
    progress = Progress(*columns, *remaining, console=console, transient=transient, refresh_per_second=4)
    task = None

    def show(share: float, note: str) -> None:
        nonlocal task
        if task is None:  # What a resumed run did earlier must not count towards its speed.
            task = progress.add_task(note, total=STEPS, completed=int(STEPS * share))
            progress.start()
        progress.update(task, completed=STEPS * share, description=note)

    try:
        yield show
    finally:
        if task is not None:
            progress.stop()


def print_summary(summary: dict[str, Any]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    for title, spread, heading, entries in sections(summary):
        table = Table(title, "mean", heading, box=box.SIMPLE_HEAD, show_edge=False)
        for name, entry in list(entries.items())[: LISTED if title == "parameter" else None]:
            table.add_row(printable(name), number(entry["mean"], 4), number(entry[spread], 2))
        console.print("", table)
        if title == "parameter" and len(entries) > LISTED:
            say(f" ... and {len(entries) - LISTED} more in summary.json")
    if lines := summary.get("verification"):
        table = Table("against", "", *VERIFIED, box=box.SIMPLE_HEAD, show_edge=False)
        for own in lines if len(lines) <= 2 * LISTED else [own for own in lines if not own["lead"]]:
            figures = (number(own[name], 4) for name in VERIFIED)
            table.add_row(printable(f"{own['kind']} {own['name']}"), own["horizon"], *figures)
        console.print("", table)
    for line in uninformed_lines(summary, LISTED) + trust_lines(summary) + warning_lines(summary):
        say(f"\n{line}")
    seconds, device = summary["seconds"]["total"], summary["device"]
    say(f"\n{summary['runs']} run(s), {summary['failed_runs']} failed, in {seconds:.1f} s on {device}.")
    for line in closing_lines(summary):
        say(line)
