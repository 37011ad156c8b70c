"""Groups the runs by their data, and takes each one's paired differences from its group's baseline."""

import os
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from torchda.errors import InputError, require_choice, suggest
from torchda.io.comparison.entries import UNREADABLE, Entry, estimate, read_entry
from torchda.io.comparison.folders import Found, labels
from torchda.io.comparison.sameness import mismatch, same_measurements

LEADING_SCORES = ("rmse_analysis", "rmse_forecast", "crps_analysis", "coverage_90", "innovation_chi2")
LISTED = 5


@dataclass(frozen=True)
class Difference:
    """An entry's score minus the baseline's, over the `pairs` runs that both finished, of the `shared` they have."""

    pairs: int
    shared: int
    mean: float | None
    stderr: float | None

    @property
    def interval(self) -> tuple[float, float] | None:
        """Student's 95% interval."""
        if self.mean is None or self.stderr is None:
            return None
        reach = float(stdtrit(self.pairs - 1, 0.975)) * self.stderr
        return self.mean - reach, self.mean + reach

    @property
    def verdict(self) -> str:
        if (interval := self.interval) is None:
            return "too few runs" if self.pairs < 2 else "not finite"
        return "lower" if interval[1] < 0 else "higher" if interval[0] > 0 else "unclear" if any(interval) else "equal"


@dataclass
class Comparison:
    """`score` is the one in focus. Each of the `groups` can be paired, and begins with its baseline.

    Each list of `rivals` has evidences of the same measurements, whatever the models.
    """

    entries: list[Entry]
    scores: list[str]
    score: str
    groups: list[list[Entry]] = field(default_factory=list)
    rivals: list[list[Entry]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def pairs(self) -> list[tuple[Entry, Entry]]:
        """Each entry that has a baseline, with it."""
        return [(entry, group[0]) for group in self.groups for entry in group[1:]]


def difference(entry: Entry, baseline: Entry, score: str) -> Difference | None:
    if score not in entry.per_run or score not in baseline.per_run:
        return None
    shared = min(len(own.per_run[score]) for own in (entry, baseline))
    one, other = (own.per_run[score][:shared] for own in (entry, baseline))
    both = ~np.isnan(one) & ~np.isnan(other)
    finite = np.isfinite(one[both]).all() and np.isfinite(other[both]).all()
    return Difference(int(both.sum()), shared, *(estimate(one[both] - other[both]) if finite else (None, None)))


def compare(found: Found, score: str | None = None, baseline: str | None = None) -> Comparison:
    entries = [read_entry(folder, number) for number, folder in enumerate(found.runs, 1)]
    for entry, label in zip(entries, labels([entry.settings for entry in entries], found.runs), strict=True):
        entry.label = label
    known = {name for entry in entries for name in entry.scores}
    scores = [name for name in LEADING_SCORES if name in known] + sorted(known.difference(LEADING_SCORES))
    if score is not None and scores:
        require_choice("score", score, scores)
    comparison = Comparison(entries, scores, score or next(iter(scores), LEADING_SCORES[0]))
    complete = [entry for entry in entries if entry.status == "complete"]
    chosen = _baselines(complete, baseline) if baseline is not None and complete else []
    for entry in chosen + [entry for entry in complete if entry not in chosen]:
        _place(comparison, entry)
    comparison.rivals = _rivals(entries)
    _annotate(comparison, found)
    return comparison


def _baselines(entries: list[Entry], wanted: str) -> list[Entry]:
    """A row's number or folder, or else words of a label, which may fit an entry in each group."""
    words = set(wanted.removeprefix("filter=").split())
    for fits in (
        lambda entry: wanted.removeprefix("#") == str(entry.number) or wanted == entry.label,
        lambda entry: os.path.realpath(wanted) == os.path.realpath(entry.folder),
        lambda entry: words and words <= set(entry.label.split()),
    ):
        if chosen := list(filter(fits, entries)):
            return chosen
    hint = suggest(wanted, [entry.label for entry in entries])
    raise InputError(f"The baseline '{wanted}' is no complete entry's number, folder or label. {hint}")


def _place(comparison: Comparison, entry: Entry) -> None:
    """Puts the entry into the first group that it fits, or else into a new one, with a warning."""
    reasons = []
    try:
        # A damaged array shows when an entry is read against itself, before it can be blamed on another.
        mismatch(entry, entry)
        for group in comparison.groups:
            if (reason := mismatch(entry, group[0])) is None:
                entry.data = group[0].data
                group.append(entry)
                return
            reasons.append((reason, group[0]))
    except UNREADABLE as error:
        entry.mark("damaged", f"Cannot read its data in results.nc: {error}.")
        return
    turn, letter = divmod(len(comparison.groups), 26)
    entry.data = chr(ord("A") + letter) + (str(turn + 1) if turn else "")
    comparison.groups.append([entry])
    if reasons:
        (same_data, cause), other = max(reasons, key=lambda found: found[0][0])
        fault = "is not scored in the same way as" if same_data else "did not see the same data as"
        comparison.warnings.append(
            f"Group {entry.data} ({entry.name}) {fault} group {other.data} ({other.name}): {cause}."
        )


def _rivals(entries: list[Entry]) -> list[list[Entry]]:
    found: list[list[Entry]] = []
    for entry in entries:
        if entry.status == "complete" and entry.evidence is not None:
            if (rivals := next((own for own in found if _same_evidence(entry, own[0])), None)) is None:
                found.append([entry])
            else:
                rivals.append(entry)
    return found


def _same_evidence(entry: Entry, other: Entry) -> bool:
    """Each run of a twin experiment has measurements of its own, so there the means must cover the same runs."""
    if (entry.has_truth or other.has_truth) and (entry.runs != other.runs or entry.failed_runs or other.failed_runs):
        return False
    return same_measurements(entry, other)


def _annotate(comparison: Comparison, found: Found) -> None:
    grouped = [entry for group in comparison.groups for entry in group]
    if len(comparison.groups) > 1:
        comparison.notes.append(
            "Scores of different groups are not paired, and their order says little about the filters."
        )
    if len({entry.runs for entry in grouped}) > 1:
        comparison.notes.append(
            "The numbers of runs differ. Pairs use the runs that both have, and a larger batch costs less for each run."
        )
    if any(entry.record_every > 1 for pair in comparison.pairs for entry in pair):
        comparison.notes.append(
            "Some records are thinned (record_every), so their data were checked at the kept times."
        )
    if any(not entry.has_truth for entry in grouped):
        comparison.notes.append(
            "Without a truth there is no error to score, and standard errors show only the filter's own randomness."
        )
    if found.replaced:
        listed = ", ".join(map(str, found.replaced[:LISTED])) + (", ..." if len(found.replaced) > LISTED else "")
        comparison.notes.append(
            f"Left out {len(found.replaced)} replaced run(s); name a folder to include it: {listed}"
        )
