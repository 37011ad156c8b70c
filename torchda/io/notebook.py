"""What a notebook shows: a result's table, progress bars, and each figure once."""

import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

from torchda.io.text import (
    choice_lines,
    closing_lines,
    first_lines,
    headline,
    number,
    printable,
    sections,
    trust_lines,
    uninformed_lines,
    warning_lines,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LISTED_ROWS = 20
REFRESH_SECONDS = 0.5
# Text and background keep the theme's colours. This one marks a margin, and shows on light and on dark.
WARNING_COLOUR = "#e0701a"


def result_html(summary: dict[str, Any]) -> str:
    sound = summary["complete"] and (summary["exact"] or summary["check"]["verdict"] == "agrees")
    failures = [f"Run {own['run']} failed at time {own['time']}: {own['cause']}" for own in summary["failures"]]
    cautions = [] if sound else trust_lines(summary)
    cautions += first_lines(failures, "failures") + warning_lines(summary) + uninformed_lines(summary, LISTED_ROWS)
    notes = (trust_lines(summary) if sound else []) + choice_lines(summary) + closing_lines(summary)
    tables = "".join(_table(*section) for section in reversed(sections(summary)))
    return _block(
        f"<p><strong>{_text(headline(summary))}</strong></p>"
        + "".join(_paragraph(line, f"border-left:4px solid {WARNING_COLOUR};padding-left:0.6em") for line in cautions)
        + f'<div style="display:flex;flex-wrap:wrap;align-items:flex-start;column-gap:2em">{tables}</div>'
        + "".join(map(_paragraph, notes))
    )


def _table(title: str, spread: str, heading: str, entries: dict[str, Any]) -> str:
    shown = list(entries.items())[: LISTED_ROWS if title == "parameter" else None]
    rows = [[name, number(entry["mean"], 4), number(entry[spread], 2)] for name, entry in shown]
    columns = 3 if any(row[2] for row in rows) else 2  # One run's scores have no standard error.
    body = "".join(_row("td", row[:columns]) for row in rows)
    if more := len(entries) - len(shown):
        body += f'<tr><td colspan="{columns}" style="text-align:left">and {more:,} more in summary()</td></tr>'
    head = _row("th", [title, "mean", heading][:columns])
    return f'<table style="margin:0.5em 0;color:inherit"><thead>{head}</thead><tbody>{body}</tbody></table>'


def _row(tag: str, cells: Sequence[str]) -> str:
    sides = ["left", *["right"] * (len(cells) - 1)]
    shown = (f'<{tag} style="text-align:{side}">{_text(cell)}</{tag}>' for cell, side in zip(cells, sides, strict=True))
    return f"<tr>{''.join(shown)}</tr>"


def _paragraph(line: str, style: str = "") -> str:
    return f'<p style="margin:0.4em 0;{style}">{_text(line)}</p>'


def _block(html: str) -> str:
    """The classes keep MathJax 2 and 3 from typesetting what stands between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def _text(text: object) -> str:
    return escape(printable(text))


@contextmanager
def notebook_bar(label: str, transient: bool) -> Iterator[Callable[[float, str], None]]:
    """One output that is redrawn in place, which needs no widgets. It appears with the first share that it is told."""
    from IPython.display import DisplayHandle

    handle, began, drawn = DisplayHandle(), time.monotonic(), -math.inf
    latest: tuple[float, str] | None = None

    def bundle(share: float, note: str) -> dict[str, str]:
        elapsed = timedelta(seconds=round(time.monotonic() - began))
        state = " · ".join(filter(None, (f"{math.floor(100 * share)}%", str(elapsed), note)))
        bar = f'<progress value="{share:.3f}" style="width:16em;margin:0 0.6em;vertical-align:middle"></progress>'
        return {"text/plain": f"{label} {state}", "text/html": _block(_text(label) + bar + _text(state))}

    def show(share: float, note: str) -> None:
        nonlocal latest, drawn
        draw, latest = handle.display if latest is None else handle.update, (share, note)
        if time.monotonic() - drawn >= REFRESH_SECONDS:
            draw(bundle(share, note), raw=True)
            drawn = time.monotonic()

    try:
        yield show
    finally:
        if latest is not None:
            handle.update({"text/plain": "", "text/html": ""} if transient else bundle(*latest), raw=True)


def show_once(figures: Collection["Figure"]) -> None:
    """A cell shows pyplot's open figures at its end. If it displays one of these itself, it then shows no others."""
    import matplotlib

    if "inline" in matplotlib.get_backend():
        for figure in figures:
            vars(figure)["_repr_mimebundle_"] = partial(_close, list(figures))  # IPython calls it on each display.


def _close(figures: list["Figure"], **formats: object) -> None:
    from matplotlib import pyplot

    for figure in figures:
        pyplot.close(figure)
