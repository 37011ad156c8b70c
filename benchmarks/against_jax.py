"""`enkf`, `ekf` and `ukf` on Lorenz-63 with 1000 measurements, against a `lax.scan` and dynamax, on the same data.

Both sides compute in float64, each in a process of its own, and take turns. torchda's time is a whole call of
`assimilate`, with its scores and its record; the scan gives means, and dynamax its usual result. A first run is
that of a new process after its imports: there JAX compiles, and torchda loads its kernels from the cache.
"""

import argparse
import importlib
import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from common import Job, header, in_new_process, row, seconds

import torchda as da

PEERS = {"enkf": "`lax.scan`", "ekf": "dynamax", "ukf": "dynamax"}


def job_of(name: str, overrides: str = "") -> Job:
    return Job(f"experiment=sakov_lorenz63 filter={name} {overrides}" + " filter.inflation=1.01" * (name == "enkf"))


def late_imports() -> None:
    importlib.import_module("numba").njit(lambda: None)()  # It imports most of itself on first use.
    importlib.import_module("scipy.stats")  # For the draws that the result of a Gaussian filter holds.
    xr.DataArray([0.0])  # xarray imports dask with its first array, if that is installed.


def first_run(name: str, observations: da.Observations) -> tuple[float, float]:
    """Its seconds, and those of the imports that it would make. The data are given, since simulating loads a kernel."""
    job = job_of(name, "observations.count=1 integrator.fused=false")
    run = partial(da.assimilate, job.model, observations, job.filter, integrator=da.Integrator("rk4", 0.01))
    imports = seconds(late_imports)
    return seconds(run), imports


def compared(name: str, python: str, repeats: int, folder: Path) -> None:
    job = job_of(name)
    result = job.run()
    found = result.to_xarray().isel(run=0)
    np.savez(folder / "data.npz", measured=found.measured, truth=found.truth, scored=found.model_time >= 16)
    command = [python, Path(__file__).with_name("jax_row.py"), name, folder / "data.npz"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def peer() -> list[float]:
            print(file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        their_first, error = peer()
        (our_first, imports), _ = in_new_process(first_run, name, job.observations)
        ours, theirs = np.median([(seconds(job.run), peer()[0]) for _ in range(repeats)], 0)
    errors = f"{result.summary()['scores']['rmse_analysis']['mean']:.3f}", f"{error:.3f}"
    warm = f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", f"{ours / theirs:.2f}"
    first = f"{our_first:.2f}", f"{their_first:.2f}", f"{our_first / their_first:.2f}"
    row(name, PEERS[name], *errors, *warm, *first, f"{imports:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has JAX and dynamax")
    parser.add_argument("--repeats", type=int, default=31, help="warm runs on each side; the median time counts")
    arguments = parser.parse_args()
    header(
        *("filter", "peer", "rmse_analysis", "peer's"),
        *("warm, ms", "peer, ms", "ratio", "first run, s", "peer, s", "ratio", "late imports, s"),
    )
    with TemporaryDirectory() as folder:
        for name in PEERS:
            compared(name, arguments.python, arguments.repeats, Path(folder))


if __name__ == "__main__":
    main()
