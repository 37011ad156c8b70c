"""Reruns the papers' experiments, and writes each part's tables and figures to a folder."""

import argparse
import contextlib
import io
from pathlib import Path

from studies import chaos, neural, particles, smoothing, taylor
from studies.bench import Bench

PARTS = {
    f"{paper.__name__.rpartition('.')[2]}.{part.__name__}": part
    for paper in (neural, chaos, taylor, smoothing, particles)
    for part in paper.PARTS
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="parts: " + ", ".join(PARTS))
    parser.add_argument("names", nargs="*", metavar="NAME", help="a paper, such as chaos, or a part; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which only show that everything runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="by default logs/papers, or logs/papers_quick")
    arguments = parser.parse_args()
    for name in arguments.names:
        if not any(name in (part, part.partition(".")[0]) for part in PARTS):
            parser.error(f"there is no paper or part '{name}'. Choose from: {', '.join(PARTS)}")
    out = arguments.out or Path("logs") / ("papers_quick" if arguments.quick else "papers")
    for name, part in PARTS.items():
        if not arguments.names or {name, name.partition(".")[0]} & set(arguments.names):
            (folder := out / name).mkdir(parents=True, exist_ok=True)
            print(f"\n## {name}", flush=True)
            with contextlib.redirect_stdout(io.StringIO()) as tables:
                part(Bench(folder, arguments.quick, arguments.seed))
            (folder / "tables.md").write_text(f"# {name}\n{tables.getvalue()}", encoding="utf-8")
            print(tables.getvalue(), end="", flush=True)
    print(f"\nTables and figures: {out}")


if __name__ == "__main__":
    main()
