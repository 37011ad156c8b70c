"""The time and memory of `ekf` on a long table: Lorenz-63 measured every 0.25, with 25 steps to a row."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import Job, header, in_new_process, row, seconds

import torchda as da

INTERVAL, STEPS = 0.25, 25
SETTINGS = "experiment=sakov_lorenz63 filter=ekf filter.inflation=2.0 observations.count=100"


def write_table(rows: int, path: Path) -> None:
    """From the steps of one long forecast, which is far quicker than simulating row by row."""
    job = Job(SETTINGS)
    truth = da.simulate(job.model, job.observations.sensors, [INTERVAL * rows], integrator=job.integrator).truth
    values = truth.values[0, STEPS::STEPS].numpy() + np.random.default_rng(0).normal(0, 2**0.5, (rows, 3))
    pd.DataFrame(values, columns=list("xyz")).assign(time=INTERVAL * np.arange(1, rows + 1)).to_csv(path, index=False)


def filtered(table: Path) -> tuple[float, int, float]:
    """The seconds, the rows in the result, and the mean squared innovation."""
    job, results = Job(SETTINGS), []
    job.run()  # Loads the kernels.
    job.observations = da.read_observations(table, job.observations.sensors)
    spent = seconds(lambda: results.append(job.run(start=0.0)))
    return spent, results[0].to_xarray().sizes["time"], results[0].summary()["scores"]["innovation_chi2"]["mean"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[100_000, 1_000_000])
    header("rows", "seconds", "µs a row", "rows kept", "innovation_chi2", "peak memory of the process, GB")
    for rows in parser.parse_args().rows:
        with TemporaryDirectory() as folder:
            in_new_process(write_table, rows, table := Path(folder) / "table.csv")
            (spent, kept, chi2), peak = in_new_process(filtered, table)
        row(f"{rows:,}", f"{spent:.2f}", f"{1e6 * spent / rows:.1f}", f"{kept:,}", f"{chi2:.2f}", f"{peak:.2f}")


if __name__ == "__main__":
    main()
