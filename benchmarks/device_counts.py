"""Operations and host waits in each row, counted on the simulated device. These are counts, not times.

python benchmarks/device_counts.py [--rows 10] [--where] ["filter=etkf model=lorenz96" ...]
"""

import argparse
import contextlib
import copy
import io
import statistics
import sys
import tempfile
from itertools import pairwise
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]

from simulated_device import DEVICE, Counts, simulated  # noqa: E402

from torchda.cli import main as command  # noqa: E402
from torchda.run.cycle import Cycle  # noqa: E402

COMMANDS = [
    "filter=nn_enkf model=lorenz63",
    "filter=enkf model=lorenz63 integrator=rk4",
    "filter=enkf model=lorenz63 integrator=dopri5",
]


def counts_by_row(arguments: str, rows: int) -> list[Counts]:
    """Runs the command. Each row counts from its start to the next one's, with its record, TensorBoard and progress.

    The first row is left out: it sets things up, and saves a checkpoint.
    """
    totals, advance = [], Cycle.advance

    def noting(*given, **named):
        totals.append(copy.deepcopy(counts))
        return advance(*given, **named)

    with tempfile.TemporaryDirectory() as folder, simulated() as counts:
        # Later checkpoints come by the clock, which would make the counts depend on the machine.
        fixed = [
            f"device={DEVICE}",
            f"observations.count={rows + 2}",
            "checkpoint_seconds=1e9",
            f"hydra.run.dir={folder}",
        ]
        with (
            mock.patch.object(sys, "argv", ["torchda", *arguments.split(), *fixed]),
            mock.patch.object(Cycle, "advance", noting),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            command()
    return [Counts(new.operations - old.operations, new.waits - old.waits) for old, new in pairwise(totals[1:])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commands", nargs="*", default=COMMANDS, help="the arguments of a twin experiment")
    parser.add_argument("--rows", type=int, default=10)
    parser.add_argument("--where", action="store_true", help="also lists the lines that wait")
    options = parser.parse_args()
    if options.rows < 1:
        parser.error("--rows must be at least 1")
    print("| command | operations | waits, mean | waits, most |\n| --- | --- | --- | --- |")
    for arguments in options.commands:
        rows = counts_by_row(arguments, options.rows)
        operations, waits = statistics.mean(row.operations.total() for row in rows), [row.waits.total() for row in rows]
        print(f"| `{arguments}` | {operations:,.0f} | {statistics.mean(waits):,.1f} | {max(waits):,} |", flush=True)
        for place, count in sum((row.waits for row in rows), Counts().waits).most_common() if options.where else ():
            print(f"    {count / len(rows):8.1f}  {place}")


if __name__ == "__main__":
    main()
