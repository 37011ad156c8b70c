"""The torchda-compare command."""

import argparse
import os
import sys
from pathlib import Path

from torchda.errors import InputError, StorageError, TorchdaError
from torchda.io.comparison.folders import CSV_NAME, HTML_NAME, find
from torchda.io.comparison.page import PAGE_START, page_text
from torchda.io.comparison.ranking import compare
from torchda.io.comparison.tables import CSV_HEADER, csv_text, print_comparison
from torchda.io.text import printable, say
from torchda.keeping import replacing


def main(arguments: list[str] | None = None) -> None:
    about = f"Compares saved runs. Prints a table, and writes {CSV_NAME} and {HTML_NAME}."
    parser = argparse.ArgumentParser(prog="torchda-compare", description=about, allow_abbrev=False)
    add = parser.add_argument
    add("folders", nargs="+", type=Path, metavar="FOLDER", help="a run, a sweep, or a folder that holds some")
    add("--score", metavar="NAME", help="the score in focus (default: rmse_analysis, or innovation_chi2 without truth)")
    add("--baseline", metavar="ENTRY", help="what to pair with: a row's number, label or folder (default: the first)")
    add("-o", "--output", type=Path, metavar="FOLDER", help="where to write (default: a lone FOLDER, or else here)")
    options = parser.parse_args(arguments)
    output = options.output or (options.folders[0] if len(options.folders) == 1 else Path())
    try:
        _compare(
            options.folders, options.score, options.baseline, output if options.output or output.is_dir() else Path()
        )
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except StorageError as error:
        sys.exit(f"error: {printable(error)} Choose another folder with --output.")
    except (TorchdaError, OSError) as error:
        sys.exit(f"error: {printable(error)}")


def _compare(folders: list[Path], score: str | None, baseline: str | None, output: Path) -> None:
    comparison = compare(find(folders), score, baseline)
    print_comparison(comparison)
    if not comparison.scores:
        raise InputError("No folder holds a score, so nothing was written.")
    _require_own(output / CSV_NAME, CSV_HEADER)
    _require_own(output / HTML_NAME, PAGE_START)
    for name, text in ((CSV_NAME, csv_text(comparison)), (HTML_NAME, page_text(comparison))):
        with replacing(output / name) as path:
            path.write_bytes(text.encode())
    say(f"\nTable: {output / CSV_NAME}\nPage: {(output / HTML_NAME).absolute().as_uri()}")


def _require_own(path: Path, start: str) -> None:
    """Only an earlier comparison may be replaced."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(start)) == start.encode():
                return
    if os.path.lexists(path):
        raise StorageError(f"{path} exists and is not from torchda-compare, so nothing was written.")
