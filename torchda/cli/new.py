"""The torchda-new command."""

import argparse
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torchda.io.text import printable, say

TEMPLATES = Path(__file__).with_name("templates")  # Their suffix keeps them from passing for the package's own code.
EXPERIMENT = "problem.yaml"
FILES = {
    "model.py": "the equations",
    EXPERIMENT: "what is unknown, and what was measured",
    "measurements.csv": "the table",
}


def main(arguments: list[str] | None = None, command: Sequence[str] = ("torchda",)) -> None:
    """`command` is how this user starts a run."""
    about = "Writes a working model, YAML file and table to edit, and prints the command that runs them."
    parser = argparse.ArgumentParser(prog="torchda-new", description=about, allow_abbrev=False)
    parser.add_argument("folder", metavar="FOLDER", help="where to write; it is made if need be")
    options, others = parser.parse_known_args(arguments)
    if others and not any(word.startswith("-") for word in others):
        quoted = _typed([" ".join([options.folder, *others])])
        parser.error(printable(f"give one folder. A name with spaces needs quotes: {quoted}"))
    if not parser.parse_args(arguments).folder:
        parser.error("the folder's name is empty. For the current folder, give a dot.")
    folder = Path(options.folder)
    try:
        if obstacle := _obstacle(folder):
            sys.exit(printable(f"error: {obstacle}, so nothing was written. Choose another folder."))
        _write(folder)
    except OSError as error:
        sys.exit(printable(f"error: Cannot write to {folder}: {error.strerror}. Choose another folder."))
    listed = "".join(f"  {name:<18}{purpose}\n" for name, purpose in FILES.items())
    run = _typed([*command, f"experiment={folder / EXPERIMENT}"])
    say(f"Wrote to {folder.absolute()}:\n{listed}\nRun them as they are, then make them yours:\n  {run}")


def _obstacle(folder: Path) -> str | None:
    for path in (folder, *folder.parents):
        if os.path.lexists(path) and not path.is_dir():
            return f"{path} exists and is not a folder"
    taken = [name for name in FILES if os.path.lexists(folder / name)]
    return f"{folder} already holds {', '.join(taken)}" if taken else None


def _write(folder: Path) -> None:
    """All the files or none, so that a full disk leaves nothing in the way of a second try."""
    folder.mkdir(parents=True, exist_ok=True)
    made: list[Path] = []
    try:
        for name in FILES:
            with (folder / name).open("xb") as file:
                made.append(folder / name)
                file.write((TEMPLATES / f"{name}.in").read_bytes())
    except BaseException:
        for path in made:
            with suppress(OSError):
                path.unlink()
        raise


def _typed(words: list[str]) -> str:
    """As this system's shell needs them."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
