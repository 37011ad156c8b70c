"""The progress bar and the closing table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table

from torchda.assimilation.loop import Loop, Observer
from torchda.reporting.text import listing, printable, say, trust_lines

LISTED = 12


@contextmanager
def progress_bar(loop: Loop, rows: int) -> Iterator[Observer]:
    setup = loop.cycle.setup
    part = f", runs {setup.first_run} to {setup.first_run + setup.runs - 1}" if setup.runs < setup.all_runs else ""
    columns = (
        type(setup.filter).__name__ + part,
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), refresh_per_second=4) as progress:
        task = progress.add_task("", total=loop.passes * rows, completed=loop.done)
        yield lambda loop, step: progress.update(task, completed=loop.done)


@contextmanager
def check_bar() -> Iterator[Callable[[float], None]]:
    """Appears with the first share that it is told of, so a check that is skipped shows nothing."""
    progress = Progress("Check", BarColumn(), TimeElapsedColumn(), console=Console(stderr=True), transient=True)
    task = progress.add_task("", total=1.0)

    def show(share: float) -> None:
        progress.start()
        progress.update(task, completed=share)

    try:
        yield show
    finally:
        if progress.live.is_started:
            progress.stop()


@contextmanager
def training_bar() -> Iterator[Callable[[float, str], None]]:
    """Is told the share that is done, and a note on the latest validation."""
    columns = "Training", BarColumn(), TimeElapsedColumn(), TimeRemainingColumn(), "{task.description}"
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), refresh_per_second=2) as progress:
        task = progress.add_task("preparing", total=1.0)
        yield lambda share, note: progress.update(task, completed=share, description=note)


def print_summary(summary: dict[str, Any]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    sections = [
        ("score", "stderr", "standard error", summary["scores"] | summary["diagnostics"]),
        ("parameter", "std", "posterior std", summary["parameters"]),
    ]
    for title, spread, heading, entries in sections:
        table = Table(title, "mean", heading, box=box.SIMPLE_HEAD, show_edge=False)
        for name, entry in list(entries.items())[: LISTED if title == "parameter" else None]:
            table.add_row(printable(name), _number(entry["mean"], 4), _number(entry[spread], 2))
        if entries:
            console.print("", table)
    if len(summary["parameters"]) > LISTED:
        say(f" ... and {len(summary['parameters']) - LISTED} more in summary.json")
    if names := summary.get("uninformed"):
        say(f"\nThe data say little about {listing(names, LISTED)}: the posterior is close to the prior.")
    for line in trust_lines(summary):
        say(f"\n{line}")
    seconds, device = summary["seconds"]["total"], summary["device"]
    say(f"\n{summary['runs']} run(s), {summary['failed_runs']} failed, in {seconds:.1f} s on {device}.")
    if "model_runs" in summary:
        say(f"The simulator ran {summary['model_runs']:,} times, and failed {summary['failed_model_runs']:,} times.")
    if summary["runs_at_once"] < summary["runs"]:
        say(f"They were done {summary['runs_at_once']} at a time (runs_at_once).")
    if summary["failed_runs"]:
        say("Scores and estimates leave the failed runs out; summary.json gives each one's time and cause.")
    if rejected := summary.get("rejected"):
        first = "; ".join(f"{v['column']} = {v['value']:g} at {v['time']}" for v in rejected["values"][:3])
        say(f"The gate rejected {rejected['count']} value(s)" + (f", first {first}." if first else "."))
    if summary["record_every"] > 1:
        say(f"One time in {summary['record_every']} was recorded (record_every); the scores cover all.")


def _number(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}g}"
