"""The HTML page. It is built as a tree, so that all text is escaped, and it has no script and no link to follow."""

import base64
import io
import warnings
from xml.etree.ElementTree import Element, SubElement, tostring

from matplotlib import rc_context
from matplotlib.figure import Figure

from torchda.io.comparison import charts
from torchda.io.comparison.labels import differing
from torchda.io.comparison.ranking import Comparison, difference
from torchda.io.comparison.tables import (
    Table,
    all_warnings,
    difference_tables,
    evidence_notes,
    evidence_tables,
    figure,
    run_warnings,
    score_table,
)
from torchda.io.text import printable

PAGE_START = "<!DOCTYPE html>\n<!-- torchda-compare -->\n"
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
MAIN_SCORES, MOST_PARAMETERS = 5, 12
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #f3f5f8; margin: 0; padding: 24px 16px; }
main { max-width: 1120px; margin: auto; }
h1 { font-size: 26px; margin: 0; }
h2 { font-size: 19px; margin: 0; }
h3 { font-size: 15px; margin: 18px 0 4px; }
p { color: #566173; margin: 4px 0 12px; }
h3, p, li, summary { overflow-wrap: anywhere; }
section { background: white; border: 1px solid #dde2ea; border-radius: 8px; padding: 18px 22px; margin-top: 18px; }
section.warnings { background: #fff8e8; border-color: #e8c56d; }
ul { margin: 6px 0 0; padding-left: 20px; }
.scroll { overflow-x: auto; }
img { display: block; width: 100%; min-width: 720px; margin-top: 12px; }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 9px; text-align: right; white-space: nowrap; border-bottom: 1px solid #e9ecf1; }
th { color: #566173; font-weight: 600; border-bottom: 2px solid #cfd6e0; }
.number { width: 1%; color: #566173; }
.text { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 140px; }
tbody tr:hover { background: #f0f5fb; }
tr.flawed { background: #fff8e8; }
summary { cursor: pointer; padding: 5px 0; color: #1f6fb4; }
@media (max-width: 600px) {
  body { padding: 12px 6px; }
  section { padding: 12px 10px; }
  th, td { padding: 5px; }
  .text { min-width: 110px; }
}
"""


def page_text(comparison: Comparison) -> str:
    root = Element("html", lang="en")
    head = SubElement(root, "head")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": POLICY})
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    _add(head, "title", "torchda comparison")
    SubElement(head, "style").text = STYLE
    main = SubElement(SubElement(root, "body"), "main")
    _add(main, "h1", "torchda comparison")
    complete = sum(map(len, comparison.groups))
    data = f" They fall into {len(comparison.groups)} groups." if len(comparison.groups) > 1 else ""
    data = data or (" These saw the same data." if complete > 1 else "")
    _add(main, "p", f"Entries: {len(comparison.entries)}. Complete: {complete}.{data}")
    for title, lines in (("Warnings", all_warnings(comparison)), ("Notes", comparison.notes)):
        if lines:
            section = _add(main, "section", style=title.lower())
            _add(section, "h2", title)
            _list(section, lines)
    # The browser draws the text, with glyphs that matplotlib's own font may lack.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchda"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for part in (_scores, _differences, _evidence, _calibration, _cost, _parameters, _settings):
            part(main, comparison)
    return PAGE_START + tostring(root, encoding="unicode", method="html") + "\n"


def _scores(main: Element, comparison: Comparison) -> None:
    about = "Mean ± standard error over the runs that did not fail. s/run is the seconds of forecasts and updates."
    section = _section(main, "Scores", about)
    scores = list(dict.fromkeys([comparison.score, *comparison.scores]))
    _table(section, score_table(comparison, scores[:MAIN_SCORES]))
    if scores[MAIN_SCORES:]:
        _table(
            _folded(section, "More scores: " + ", ".join(scores[MAIN_SCORES:])),
            score_table(comparison, scores[MAIN_SCORES:]),
        )
    if lines := run_warnings(comparison):
        _add(section, "h3", "What the runs warned of")
        _list(section, lines)
    if lines := [f"{e.name}: {e.check}. {e.check_reason}" for e in comparison.entries if e.check]:
        _list(_folded(section, "The check against the exact sampler"), lines)


def _evidence(main: Element, comparison: Comparison) -> None:
    if tables := evidence_tables(comparison):
        about = "Higher is better. Between two models, the difference is the logarithm of their Bayes factor."
        section = _section(main, "Evidence", " ".join([about, *evidence_notes(comparison)]))
        for table in tables:
            _add(section, "h3", table.title)
            _table(section, table)


def _differences(main: Element, comparison: Comparison) -> None:
    about = (
        "Each run is set against the baseline's run on the same data, which removes the luck of the data. The verdict "
        "is lower or higher when the 95% interval excludes zero, with no allowance for the number of comparisons."
    )
    section = _section(main, "Paired differences", about if comparison.pairs else "No two entries can be paired.")
    for table in difference_tables(comparison):
        _add(section, "h3", table.title)
        _table(section, table)
    _chart(section, charts.differences(comparison), f"Paired differences in {comparison.score}")
    if comparison.pairs:
        rows = []
        for entry, baseline in comparison.pairs:
            found = [difference(entry, baseline, score) for score in comparison.scores]
            cells = [figure((own.mean, own.stderr) if own else None, "+") for own in found]
            rows.append((entry, [f"#{baseline.number}", *cells]))
        _table(_folded(section, "Differences in every score"), Table("", ["baseline", *comparison.scores], rows))


def _calibration(main: Element, comparison: Comparison) -> None:
    if chart := charts.calibration(comparison):
        about = "A coverage below 0.9, or an innovation_chi2 above 1, marks a filter that is too sure of itself."
        section = _section(main, "Calibration", about)
        _chart(section, chart, "Calibration scores against their targets")
        if histograms := charts.ranks(comparison):
            _add(section, "h3", "Rank histograms")
            _add(section, "p", "Flat is calibrated. A U is too narrow, a hump too wide, and a slope is biased.")
            _chart(section, histograms, "Rank histograms")


def _cost(main: Element, comparison: Comparison) -> None:
    if chart := charts.cost(comparison):
        subject = "Score" if comparison.score.startswith(("coverage", "innovation", "spread")) else "Error"
        about = "Times depend on the machine, on what ran beside the job, and on what it had to load or compile midway."
        _chart(_section(main, f"{subject} against time spent", about), chart, f"{comparison.score} against seconds")


def _parameters(main: Element, comparison: Comparison) -> None:
    names = list(dict.fromkeys(name for entry in comparison.entries for name in entry.parameters))
    if shown := names[:MOST_PARAMETERS]:
        about = "The final posterior's mean ± standard deviation, each averaged over the runs."
        about += f" These are the first {len(shown)} of {len(names)}." if shown != names else ""
        rows = [(e, [figure(e.parameters.get(name)) for name in shown]) for e in comparison.entries if e.parameters]
        _table(_section(main, "Parameters", about), Table("", shown, rows))


def _settings(main: Element, comparison: Comparison) -> None:
    section = _section(main, "Folders and settings", "Each entry opens to its filter's settings and all that differ.")
    varying = set(differing([entry.settings for entry in comparison.entries]))
    for entry in comparison.entries:
        listing = _add(_folded(section, entry.name), "ul")
        _add(listing, "li", f"folder: {entry.folder}")
        for key, value in entry.settings.values.items():
            if key in varying or key in entry.settings.typed or key.partition(".")[0] == "filter":
                _add(listing, "li", f"{key}: {value}")


def _add(parent: Element, tag: str, text: str = "", style: str = "") -> Element:
    element = SubElement(parent, tag, {"class": style} if style else {})
    element.text = printable(text)
    return element


def _section(main: Element, title: str, about: str) -> Element:
    section = _add(main, "section")
    _add(section, "h2", title)
    _add(section, "p", about)
    return section


def _list(parent: Element, lines: list[str]) -> None:
    listing = _add(parent, "ul")
    for line in lines:
        _add(listing, "li", line)


def _folded(parent: Element, title: str) -> Element:
    details = _add(parent, "details")
    _add(details, "summary", title)
    return details


def _table(parent: Element, table: Table) -> None:
    def row(line: Element, tag: str, cells: list[str]) -> None:
        for place, cell in enumerate(cells):
            _add(line, tag, cell, {0: "number", 1: "text"}.get(place, ""))

    element = _add(_add(parent, "div", style="scroll"), "table")
    row(_add(_add(element, "thead"), "tr"), "th", ["#", "entry", *table.headings])
    body = _add(element, "tbody")
    for entry, cells in table.rows:
        flawed = entry.status != "complete" or entry.failed_runs
        row(_add(body, "tr", style="flawed" if flawed else ""), "td", [str(entry.number), entry.label, *cells])


def _chart(parent: Element, chart: Figure | None, description: str) -> None:
    if chart is not None:
        drawing = io.BytesIO()
        chart.savefig(drawing, format="svg", metadata={"Date": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
        SubElement(_add(parent, "div", style="scroll"), "img", src=source, alt=printable(description))
