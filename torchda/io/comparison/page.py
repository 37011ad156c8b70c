"""Fills in page.html. All text is escaped, and the page has no script and no link to follow."""

import base64
import io
import warnings
from pathlib import Path

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure

from torchda.io.comparison import charts, tables
from torchda.io.comparison.entries import Entry
from torchda.io.comparison.folders import differing
from torchda.io.comparison.ranking import Comparison
from torchda.io.text import printable

PAGE_START = "<!DOCTYPE html>\n<!-- torchda-compare -->\n"
MAIN_SCORES = 5


def page_text(comparison: Comparison) -> str:
    scores = list(dict.fromkeys([comparison.score, *comparison.scores]))
    text = Path(__file__).with_suffix(".html").read_text("utf-8")
    template = jinja2.Template(
        text, autoescape=True, finalize=_shown, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return PAGE_START + template.render(
        comparison=comparison,
        warnings=tables.all_warnings(comparison),
        score_table=tables.score_table,
        main_scores=scores[:MAIN_SCORES],
        more_scores=scores[MAIN_SCORES:],
        run_warnings=tables.run_warnings(comparison),
        checks=[f"{entry.name}: {entry.check}. {entry.check_reason}" for entry in comparison.entries if entry.check],
        differences=tables.difference_tables(comparison),
        every_difference=tables.every_difference(comparison),
        evidences=tables.evidence_tables(comparison),
        evidence_notes=tables.evidence_notes(comparison),
        parameters=tables.parameter_table(comparison),
        settings=_settings(comparison.entries),
        svgs=_charts(comparison),
    )


def _shown(value: object) -> object:
    """A macro's output is markup already."""
    return value if hasattr(value, "__html__") else printable(value)


def _settings(entries: list[Entry]) -> dict[Entry, list[str]]:
    """Each entry's folder, its filter's settings, those that were typed, and all that differ."""
    varying, lines = set(differing([entry.settings for entry in entries])), {}
    for entry in entries:
        lines[entry] = [f"folder: {entry.folder}"]
        for key, value in entry.settings.values.items():
            if key in varying or key in entry.settings.typed or key.partition(".")[0] == "filter":
                lines[entry].append(f"{key}: {value}")
    return lines


def _charts(comparison: Comparison) -> dict[str, str | None]:
    # The browser draws the text, with glyphs that matplotlib's own font may lack.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchda"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        calibration = _svg(charts.calibration(comparison))
        return {
            "differences": _svg(charts.differences(comparison)),
            "calibration": calibration,
            "ranks": calibration and _svg(charts.ranks(comparison)),
            "cost": _svg(charts.cost(comparison)),
        }


def _svg(chart: Figure | None) -> str | None:
    """In base 64."""
    if chart is None:
        return None
    drawing = io.BytesIO()
    chart.savefig(drawing, format="svg", metadata={"Date": None})
    return base64.b64encode(drawing.getvalue()).decode()
