"""Finds the run folders in the folders that a user names."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

RUN_MARKS = {"summary.json", "results.nc", "checkpoint.npz", "error.txt", ".hydra"}
SWEEP_MARK = "multirun.yaml"
HTML_NAME, CSV_NAME = "comparison.html", "comparison.csv"


@dataclass
class Found:
    """`runs` also lists the folders that should hold a run and do not. `replaced` ones are not among them."""

    runs: list[Path] = field(default_factory=list)
    replaced: list[Path] = field(default_factory=list)


def find(folders: Iterable[Path]) -> Found:
    found = Found()
    seen: dict[str, bool] = {}

    def visit(folder: Path, expected: bool) -> bool:
        """Whether the folder holds a run at any depth. One that is `expected` to is listed even if it does not."""
        if (real := os.path.realpath(folder)) in seen and (seen[real] or not expected):
            return seen[real]
        seen[real] = False
        try:
            names = sorted(os.listdir(folder), key=_natural)  # noqa: PTH208
            inner = [folder / name for name in names if not name.startswith(".") and (folder / name).is_dir()]
        except OSError:
            names, inner, expected = [], [], True
        if holds := bool(RUN_MARKS.intersection(names)):
            found.runs.append(folder)
        for child in inner:
            if re.fullmatch(r"earlier_\d+", child.name):
                found.replaced.append(child)
            else:
                holds |= visit(child, SWEEP_MARK in names and not os.path.lexists(child / HTML_NAME))
        if expected and not holds:
            found.runs.append(folder)
        seen[real] = holds or expected
        return seen[real]

    for folder in folders:
        visit(folder.parent if folder.name in RUN_MARKS and os.path.lexists(folder) else folder, True)
    found.replaced = [folder for folder in found.replaced if os.path.realpath(folder) not in seen]
    return found


def _natural(name: str) -> list[str | int]:
    """Sorts 2 before 10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", name))]
