"""Operations in a row and host waits in a stretch, counted on the simulated device. These are counts, not times.

python benchmarks/device_counts.py [--stretches 2] [--where] ["filter=etkf model=lorenz96" ...]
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
from torchda.core import scan  # noqa: E402

COMMANDS = [
    "filter=nn_enkf model=lorenz63",
    "filter=enkf model=lorenz63 integrator=rk4",
    "filter=letkf model=lorenz96 integrator=rk4",
    "filter=particle model=lorenz63 integrator=rk4",
]


def counts_by_stretch(arguments: str, stretches: int) -> list[Counts]:
    """Runs the command. A stretch counts up to the next one's start, with its record, TensorBoard and progress.

    The first is left out: it sets things up, and saves a checkpoint.
    """
    totals, do = [], scan.Unwaiting.__call__

    def noting(*given, **named):
        totals.append(copy.deepcopy(counts))
        return do(*given, **named)

    with tempfile.TemporaryDirectory() as folder, simulated() as counts:
        # Later checkpoints come by the clock, which would make the counts depend on the machine.
        fixed = [
            f"device={DEVICE}",
            f"observations.count={(stretches + 1) * scan.MOST_ROWS + 1}",
            "checkpoint_seconds=1e9",
            f"hydra.run.dir={folder}",
        ]
        with (
            mock.patch.object(sys, "argv", ["torchda", *arguments.split(), *fixed]),
            mock.patch.object(scan.Unwaiting, "__call__", noting),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            command()
    return [Counts(new.operations - old.operations, new.waits - old.waits) for old, new in pairwise(totals[1:])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commands", nargs="*", default=COMMANDS, help="the arguments of a twin experiment")
    parser.add_argument("--stretches", type=int, default=2)
    parser.add_argument("--where", action="store_true", help="also lists the lines that wait")
    options = parser.parse_args()
    if options.stretches < 1:
        parser.error("--stretches must be at least 1")
    print("| command | operations in a row | waits in a stretch, mean | most |\n| --- | --- | --- | --- |")
    for arguments in options.commands:
        counted = counts_by_stretch(arguments, options.stretches)
        operations = statistics.mean(own.operations.total() for own in counted) / scan.MOST_ROWS
        waits = [own.waits.total() for own in counted]
        print(f"| `{arguments}` | {operations:,.0f} | {statistics.mean(waits):,.1f} | {max(waits):,} |", flush=True)
        for place, count in sum((own.waits for own in counted), Counts().waits).most_common() if options.where else ():
            print(f"    {count / len(counted):8.1f}  {place}")


if __name__ == "__main__":
    main()
