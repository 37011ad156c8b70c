"""Puts a summary into words, and keeps names from tables and models plain text wherever they are shown."""

import re
from typing import Any

LISTED_PARAMETERS, LISTED_WARNINGS = 20, 5
NO_ESTIMATE = "There is no estimate yet: the run was stopped before it had one. Go on from its checkpoint."
INCOMPLETE = "The run is not complete, so the estimates leave out some of the rows or runs."


def printable(name: object) -> str:
    """Without control characters, which could steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in str(name))


def say(text: str) -> None:
    print("\n".join(printable(line) for line in text.splitlines()), flush=True)


def listing(names: list[str], most: int) -> str:
    """The first names, and how many more there are."""
    return ", ".join(map(printable, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def number(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def headline(summary: dict[str, Any]) -> str:
    return f"Result of {summary['filter']}: {summary['runs']} run(s), {summary['failed_runs']} failed"


def result_text(summary: dict[str, Any]) -> str:
    lines = [headline(summary)]
    for title, _, _, entries in sections(summary):
        known = [(printable(name), own) for name, own in entries.items() if own["mean"] is not None]
        if title == "parameter":
            lines += [f"  {name} = {own['mean']:.4g} ± {own['std']:.2g}" for name, own in known[:LISTED_PARAMETERS]]
            more = len(known) - LISTED_PARAMETERS
            lines += [f'  {more:,} more are in summary()["parameters"].'] * (more > 0)
        else:
            lines += [f"  {name}: {own['mean']:.4g}" for name, own in known if name in summary["scores"]]
    notes = choice_lines(summary) + trust_lines(summary) + aside_lines(summary) + warning_lines(summary)
    return "\n".join([*lines, *map(printable, notes)])


def choice_lines(summary: dict[str, Any]) -> list[str]:
    """Why the filter was chosen, if the user named none."""
    return [f"Why {summary['filter']}: {summary['choice']['reason']}"] if "choice" in summary else []


def sections(summary: dict[str, Any]) -> list[tuple[str, str, str, dict[str, Any]]]:
    """A summary's tables: what each lists, the key and the heading of its spreads, and its entries by name."""
    if not summary["estimated"]:
        return []
    scores = "score", "stderr", "standard error", summary["scores"] | summary["diagnostics"]
    parameters = "parameter", "std", "posterior std", summary["parameters"]
    return [section for section in (scores, parameters) if section[-1]]


def uninformed_lines(summary: dict[str, Any], most: int) -> list[str]:
    if summary["estimated"] and (names := summary.get("uninformed")):
        return [f"The data say little about {listing(names, most)}: the posterior is close to the prior."]
    return []


def accuracy(summary: dict[str, Any]) -> str:
    """Whether the result is exact, and if not, what the check found."""
    if not summary["estimated"]:
        return NO_ESTIMATE
    check = summary["check"]
    finding = [f"Check: {check['verdict']}. {check['reason']}"] if "reason" in check else []
    checked = check["verdict"] != "skipped"
    if "sampler" in summary:
        sentences = _of_sampler(summary)
    elif summary["exact"]:
        sentences = ["The result is exact, because the model is linear and Gaussian.", *finding * checked]
    else:
        sentences = ["The result is approximate." if checked else "The result is approximate and unchecked.", *finding]
    return " ".join([INCOMPLETE] * (not summary["complete"]) + sentences)


def _of_sampler(summary: dict[str, Any]) -> list[str]:
    sampler = summary["sampler"]
    if sampler["exact"] and not summary["exact"]:
        return [f"The sampler warned, so its {sampler['members']:,} draws are approximate at best, and unchecked."]
    errors = [own["mc_error"] / own["std"] for own in summary["parameters"].values() if own.get("mc_error")]
    error = f"; the means' Monte Carlo error is up to {max(errors):.2f} standard deviations" if errors else ""
    if sampler["exact"]:
        return [f"{sampler['members']:,} draws from the posterior{error}."]
    return [
        "The result is approximate and unchecked.",
        f"{sampler['members']:,} draws from an approximate posterior{error}.",
    ]


def trust_lines(summary: dict[str, Any]) -> list[str]:
    """How far the posterior can be trusted."""
    if not (refit := summary["check"].get("refit")):
        return [accuracy(summary)]
    median, best = ("infinite" if refit[n] is None else f"{refit[n]:.3g}" for n in ("median_chi2", "best_chi2"))
    reading = "It should be near 1." if refit["known_start"] else "An uncertain start makes it only a rough guide."
    return [
        accuracy(summary),
        f"Run again from the start, {refit['draws']} draws have a mean squared residual of {median} (the best: "
        f"{best}). {reading}",
    ]


def warning_lines(summary: dict[str, Any]) -> list[str]:
    """The first of those that `trust_lines` does not give."""
    verdict = summary["check"].get("reason")
    lines = [f"Warning: {own['message']}" for own in summary["warnings"] if own["message"] != verdict]
    return first_lines(lines, "warnings")


def first_lines(lines: list[str], key: str) -> list[str]:
    more = len(lines) - LISTED_WARNINGS
    return lines[:LISTED_WARNINGS] + [f'{more} more are in summary()["{key}"].'] * (more > 0)


def aside_lines(summary: dict[str, Any]) -> list[str]:
    if not (aside := summary.get("set_aside")):
        return []
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in aside["reasons"].items())
    first = [f"  {printable(own['name'])} at {own['time']}: {own['reason']}" for own in aside["first"]]
    return [f"Set aside: {reasons}. result.set_aside() and set_aside.csv list them all.", *first]


def closing_lines(summary: dict[str, Any]) -> list[str]:
    """What was unusual about a run."""
    lines = []
    if "model_runs" in summary:
        runs, failed = summary["model_runs"], summary["failed_model_runs"]
        lines.append(f"The simulator ran {runs:,} times, and failed {failed:,} times.")
    if summary["runs_at_once"] < summary["runs"]:
        lines.append(f"The runs were done {summary['runs_at_once']} at a time (runs_at_once).")
    if summary["failed_runs"]:
        lines.append("Scores and estimates leave the failed runs out; summary.json gives each one's time and cause.")
    if rejected := summary.get("rejected"):
        first = "; ".join(f"{v['column']} = {v['value']:g} at {v['time']}" for v in rejected["values"][:3])
        lines.append(f"The gate rejected {rejected['count']} value(s)" + (f", first {first}." if first else "."))
    lines += aside_lines(summary)
    if summary["record_every"] > 1:
        lines.append(f"One time in {summary['record_every']} was recorded (record_every); the scores cover all.")
    return lines


def spreadsheet_safe(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    text = printable(name)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def plot_label(name: object) -> str:
    """Matplotlib would typeset what stands between dollar signs."""
    text = printable(name)
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def tags(names: list[str]) -> list[str]:
    """Distinct TensorBoard tags, in which a slash would start a group."""
    plain = [re.sub(r"[^\w.\[\]-]", "_", name)[:80] for name in names]
    return [tag if plain.count(tag) == 1 else f"{tag}_{index}" for index, tag in enumerate(plain)]
