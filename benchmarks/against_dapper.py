"""The standard Lorenz benchmarks in DAPPER and in torchda, row by row.

Both times cover assimilation and scoring, without imports or the simulation of the truth. Each side makes its single
runs in one new process, and the median counts. torchda's first also loads its kernels from the cache, and is shown too.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import Job, header, in_new_process, row

SETTINGS = {"sakov_lorenz63": "Lorenz63.sakov2012", "sakov_lorenz96": "Lorenz96.sakov2008"}
NAMES = {"members": "N", "inflation": "infl", "rotate": "rot", "radius": "loc_rad"}
METHODS = {
    "etkf": ("EnKF", {"upd_a": "Sqrt"}),
    "enkf": ("EnKF", {"upd_a": "PertObs"}),
    "denkf": ("EnKF", {"upd_a": "DEnKF"}),
    "ienks": ("iEnKS", {"upd_a": "Sqrt"}),
    "particle": ("PartFilt", {"reg": 0.9, "NER": 0.2}),
    "letkf": ("LETKF", {}),
}
ROWS = [
    ("sakov_lorenz63", "etkf", {"members": 10, "inflation": 1.02, "rotate": True}, 0.60),
    ("sakov_lorenz63", "enkf", {"members": 100, "inflation": 1.01}, 0.56),
    ("sakov_lorenz63", "ienks", {"members": 10, "inflation": 1.02, "rotate": True}, 0.31),
    ("sakov_lorenz63", "particle", {"members": 800}, 0.28),
    ("sakov_lorenz96", "enkf", {"members": 40, "inflation": 1.06}, 0.22),
    ("sakov_lorenz96", "denkf", {"members": 40, "inflation": 1.01}, 0.18),
    ("sakov_lorenz96", "etkf", {"members": 24, "inflation": 1.013, "rotate": True}, 0.18),
    ("sakov_lorenz96", "letkf", {"members": 7, "inflation": 1.04, "rotate": True, "radius": 4}, 0.22),
]


def theirs(python: str, experiment: str, name: str, settings: dict, runs: int) -> dict[str, list[float]]:
    method, options = METHODS[name]
    request = [SETTINGS[experiment], method, options | {NAMES[key]: value for key, value in settings.items()}, runs]
    command = [python, Path(__file__).with_name("dapper_row.py"), json.dumps(request)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | {"MPLBACKEND": "agg"})
    return json.loads(done.stdout.splitlines()[-1])


def ours(overrides: str, repeats: int) -> tuple[list[float], np.ndarray]:
    """The seconds with each seed, and the errors with the last."""
    seconds = []
    for seed in range(repeats):
        result = Job(f"{overrides} seed={seed}").run()
        seconds.append(result.summary()["seconds"]["total"])
    return seconds, result.to_xarray()["rmse_analysis"].to_numpy()


def accuracy(errors: np.ndarray, published: float) -> str:
    """A run has diverged if it failed, or if its error is over twice the published one."""
    diverged = (~(errors <= 2 * published)).sum()
    return f"{np.nanmean(errors):.3f}, {np.nanmedian(errors):.3f}, {diverged} of {len(errors)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has DAPPER")
    parser.add_argument("--repeats", type=int, default=5, help="single runs on each side; the median time counts")
    parser.add_argument("--dapper-runs", type=int, default=0, help="more runs of DAPPER, to compare divergence")
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(ROWS)))
    arguments = parser.parse_args()
    header(
        *("experiment", "filter", "settings", "published", "DAPPER: mean, median, diverged", "torchda"),
        *("DAPPER, s", "one run, s", "ratio", "first run, s", "ratio", "per run of 100, s", "ratio"),
    )
    for experiment, name, settings, published in (ROWS[index] for index in arguments.rows):
        overrides = f"experiment={experiment} filter={name} " + " ".join(f"filter.{k}={v}" for k, v in settings.items())
        ([batch], errors), _ = in_new_process(ours, f"{overrides} runs=100", 1)
        reference = theirs(arguments.python, experiment, name, settings, max(arguments.repeats, arguments.dapper_runs))
        (singles, _), _ = in_new_process(ours, overrides, arguments.repeats)
        slow, times = np.median(reference["seconds"]), (np.median(singles), singles[0], batch / 100)
        row(
            *(experiment, name, ", ".join(f"{key} {value}" for key, value in settings.items()), f"{published:.2f}"),
            *(accuracy(np.array(reference["errors"]), published), accuracy(errors, published), f"{slow:.1f}"),
            *(cell for fast in times for cell in (f"{fast:.3f}", f"{slow / fast:.1f}")),
        )


if __name__ == "__main__":
    main()
