"""Puts a result's files into a folder without losing any that are there."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from torchda.io.estimates import NOTE, TABLE
from torchda.keeping import replacing, set_aside

SUMMARY, RESULTS = "summary.json", "results.nc"
_FIGURE = re.compile(
    r"(states|states_detail|parameters|past|posterior|pairs|predictive|tracks|rank_histogram|consistency|coefficients"
    r"|densities|field_.+)\.png"
)


@contextmanager
def saving(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yields the path to write for each name. Only when all are written do they take their places, the first last."""
    with ExitStack() as stack:
        written: list[str] = []

        def path_for(name: str) -> Path:
            written.append(name)
            return stack.enter_context(replacing(folder / name))

        yield path_for
        earlier = _files_of_result(folder)
        for name in _superseded(folder, earlier):
            (folder / name).unlink()
        set_aside(folder, dict.fromkeys([*earlier, *written]))


def _files_of_result(folder: Path) -> list[str]:
    if not (folder / RESULTS).is_file():
        return []
    figures = [f"plots/{path.name}" for path in sorted(folder.glob("plots/*")) if _FIGURE.fullmatch(path.name)]
    return [name for name in (RESULTS, SUMMARY, TABLE, NOTE, *figures) if (folder / name).is_file()]


def _superseded(folder: Path, names: list[str]) -> list[str]:
    """Those that a stopped run wrote beside its checkpoint, which holds it all, unless they were changed since."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if json.loads((folder / SUMMARY).read_bytes())["complete"] is False and (folder / "checkpoint.npz").exists():
            saved = (folder / SUMMARY).stat().st_mtime_ns
            return [name for name in names if (folder / name).stat().st_mtime_ns <= saved]
    return []
