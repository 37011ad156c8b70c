"""A comparison's tables as text, for the terminal and the page, and its CSV."""

import csv
import io
import math
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Column
from rich.table import Table as TerminalTable

from torchda.io.comparison.entries import CAVEATS, GATED, Entry, Estimate
from torchda.io.comparison.ranking import Comparison, difference
from torchda.io.text import printable, say, spreadsheet_safe

CSV_HEADER = (
    "entry,label,folder,status,group,runs,failed_runs,seconds_total,seconds_per_run,score,mean,stderr,"
    "baseline,pairs,difference,difference_stderr,difference_lower,difference_upper,problems"
)
NOTHING = "–"
MOST_PARAMETERS = 12


@dataclass
class Table:
    """Each row is an entry and its cells. `headings` has none for the entry."""

    title: str
    headings: list[str]
    rows: list[tuple[Entry, list[str]]]


def figure(value: Estimate | None, sign: str = "") -> str:
    """The mean to as many places as two digits of its uncertainty call for."""
    if value is None or value[0] is None:
        return NOTHING
    mean, error = value[0], value[1]
    if error is None:
        return f"{mean:{sign}.4g}"
    if not 1e-5 <= error < 1e4 or abs(mean) >= 1e6:
        return f"{mean:{sign}.4g} ± {error:.2g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{mean:{sign}.{places}f} ± {error:.{places}f}"


def score_table(comparison: Comparison, scores: list[str]) -> Table:
    grouped, checked = len(comparison.groups) > 1, any(entry.check for entry in comparison.entries)
    rows = []
    for entry in comparison.entries:
        runs = [] if entry.runs is None else [str(entry.runs)]
        runs += (
            [entry.status] if entry.status != "complete" else [f"{entry.failed_runs} failed"] * bool(entry.failed_runs)
        )
        cost = NOTHING if entry.seconds_per_run is None else f"{entry.seconds_per_run:.3g}"
        cells = [", ".join(runs), *(figure(entry.scores.get(name)) for name in scores), cost]
        rows.append((entry, [entry.data or NOTHING] * grouped + cells + [entry.check or NOTHING] * checked))
    headings = ["group"] * grouped + ["runs", *scores, "s/run"] + ["check"] * checked
    return Table("Mean ± standard error over runs", headings, rows)


def difference_tables(comparison: Comparison) -> list[Table]:
    """For each group, the differences in the score in focus."""
    tables = []
    for baseline, *others in comparison.groups:
        rows = []
        for entry in others:
            if found := difference(entry, baseline, comparison.score):
                pairs = str(found.pairs) + (f" of {found.shared}" if found.pairs < found.shared else "")
                interval = "{:+.3g} to {:+.3g}".format(*found.interval) if found.interval else NOTHING
                rows.append((entry, [pairs, figure((found.mean, found.stderr), "+"), interval, found.verdict]))
        if rows:
            title = f"{comparison.score} minus that of {baseline.name}, run by run"
            tables.append(Table(title, ["pairs", "difference", "95% interval", "verdict"], rows))
    return tables


def every_difference(comparison: Comparison) -> Table:
    rows = []
    for entry, baseline in comparison.pairs:
        found = [difference(entry, baseline, score) for score in comparison.scores]
        cells = [figure((own.mean, own.stderr) if own else None, "+") for own in found]
        rows.append((entry, [f"#{baseline.number}", *cells]))
    return Table("", ["baseline", *comparison.scores], rows)


def parameter_table(comparison: Comparison) -> Table:
    names = list(dict.fromkeys(name for entry in comparison.entries for name in entry.parameters))
    shown = names[:MOST_PARAMETERS]
    title = "The final posterior's mean ± standard deviation, each averaged over the runs."
    title += f" These are the first {len(shown)} of {len(names)}." if shown != names else ""
    rows = [(e, [figure(e.parameters.get(name)) for name in shown]) for e in comparison.entries if e.parameters]
    return Table(title, shown, rows)


def evidence_tables(comparison: Comparison) -> list[Table]:
    """For each set of measurements, the log evidences from the highest down."""
    tables = []
    for rivals in comparison.rivals:
        found = sorted(((e, e.evidence) for e in rivals if e.evidence), key=lambda pair: -pair[1].value)
        whole = [evidence for _, evidence in found if not evidence.gated]
        rows = []
        for entry, evidence in found:
            error = evidence.sampler_error if entry.has_truth else evidence.error
            if evidence.gated or len(whole) < 2:
                behind = NOTHING
            else:
                behind = "best" if evidence is whole[0] else f"{evidence.value - whole[0].value:+.2f}"
            cells = [f"{evidence.value:.2f}", NOTHING if error is None else f"{error:.2g}", behind]
            rows.append((entry, [*cells, evidence.source + ", gated" * evidence.gated]))
        title = f"Log evidence of the measurements that #{rivals[0].number} saw"
        tables.append(Table(title, ["log evidence", "MC error", "minus best", "from"], rows))
    return tables


def evidence_notes(comparison: Comparison) -> list[str]:
    found = [entry.evidence for rivals in comparison.rivals for entry in rivals if entry.evidence]
    notes = [CAVEATS[source] for source in CAVEATS if any(evidence.source == source for evidence in found)]
    return notes + [GATED] * any(evidence.gated for evidence in found)


def all_warnings(comparison: Comparison) -> list[str]:
    return comparison.warnings + [
        f"{entry.name} ({'' if entry.status == 'complete' else f'{entry.status}, '}in {entry.folder}): "
        + " ".join(entry.problems)
        for entry in comparison.entries
        if entry.problems
    ]


def run_warnings(comparison: Comparison) -> list[str]:
    """Each warning that the runs gave, once, after the numbers of the entries that gave it."""
    messages = dict.fromkeys(message for entry in comparison.entries for message in entry.run_warnings)
    return [
        f"{', '.join(f'#{e.number}' for e in comparison.entries if text in e.run_warnings)}: {text}"
        for text in messages
    ]


def print_comparison(comparison: Comparison) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 1000  # A log or a pipe gets one line for each row.
    beside = [name for name in ("coverage_90", "innovation_chi2", "spread_analysis") if name in comparison.scores]
    scores = list(dict.fromkeys([comparison.score, *beside]))[: 3 if console.width >= 100 else 2]
    for table in (score_table(comparison, scores), *difference_tables(comparison), *evidence_tables(comparison)):
        columns = [Column(printable(heading), justify="right", no_wrap=True) for heading in table.headings]
        first = Column("#", justify="right", no_wrap=True), Column("entry", overflow="fold")
        shown = TerminalTable(*first, *columns, box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
        for entry, cells in table.rows:
            shown.add_row(str(entry.number), printable(entry.label), *cells)
        say(f"\n{printable(table.title)}")
        console.print(shown)
    lines = [f"warning: {text}" for text in all_warnings(comparison) + run_warnings(comparison)]
    lines += [f"note: {text}" for text in comparison.notes + evidence_notes(comparison)]
    if lines:
        say("\n" + "\n".join(map(printable, lines)))


def csv_text(comparison: Comparison) -> str:
    """A line for each entry and score, and one for an entry that has no score."""
    text, baselines = io.StringIO(), dict(comparison.pairs)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(CSV_HEADER.split(","))
    for entry in comparison.entries:
        for score in [name for name in comparison.scores if name in entry.scores] or [""]:
            paired: list[object] = [None] * 6
            if (baseline := baselines.get(entry)) and (found := difference(entry, baseline, score)):
                paired = [baseline.number, found.pairs, found.mean, found.stderr, *(found.interval or (None, None))]
            cells = [entry.number, entry.label, str(entry.folder), entry.status, entry.data, entry.runs]
            cells += [entry.failed_runs, entry.seconds, entry.seconds_per_run, score]
            line = [
                *cells,
                *entry.scores.get(score, (None, None)),
                *paired,
                " ".join(entry.problems + entry.run_warnings),
            ]
            writer.writerow(spreadsheet_safe(cell) if isinstance(cell, str) else cell for cell in line)
    return text.getvalue()
