"""Times read_table against pandas.read_csv on the same files: python benchmarks/read_table.py [--rows N]."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from torchda.io.tables import read_table

SENSORS = ["level", "flow", "pressure"]


def tables(rows: int) -> Iterator[tuple[str, pd.DataFrame]]:
    rng = np.random.default_rng(0)
    values = rng.normal(100, 30, (rows, len(SENSORS))).round(4)
    values[rng.random(values.shape) < 0.01] = np.nan
    frame = pd.DataFrame(values, columns=SENSORS)
    frame.insert(0, "time", np.arange(rows) / 4)
    dates = np.datetime_as_string(np.datetime64("2020-01-01T00:00:00") + np.arange(rows))
    yield "numeric times", frame
    yield "ISO dates", frame.assign(time=dates)
    yield "ISO dates, rows shuffled", frame.assign(time=dates).sample(frac=1, random_state=0)
    yield "numeric times, quoted text", frame.assign(remark="calm, dry")
    yield "numeric times, read line by line", frame.assign(remark=["two\nlines"] + ["calm"] * (rows - 1))


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{arguments.rows:,} rows, pandas {pd.__version__}, best of {arguments.repeats} alternating runs")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        readers = [partial(pd.read_csv, path), partial(read_table, path, SENSORS)]
        for name, frame in tables(arguments.rows):
            frame.to_csv(path, index=False)
            theirs, ours = np.min([[seconds(reader) for reader in readers] for _ in range(arguments.repeats)], axis=0)
            print(f"{name:34} read_csv {theirs:5.2f} s   read_table {ours:5.2f} s   ratio {ours / theirs:4.1f}")


if __name__ == "__main__":
    main()
