"""The latency of one live step for each filter: Lorenz-63 with 100 members, forecast by 0.25 and updated."""

import argparse
import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from common import Job, header, row, seconds

import torchda as da
from torchda.cli.config import choices

STEPS, WARM_UP = 55, 5


def latencies(name: str) -> np.ndarray | None:
    barely_trained = "filter.steps=1 filter.members=100" if name == "nn_learned" else ""
    job = Job(f"experiment=sakov_lorenz63 filter={name} observations.count={STEPS} {barely_trained}")
    observations = job.observations
    with suppress(da.InputError):  # This one waits for the compiler, so that the next finds its kernels.
        da.Assimilator(job.model, observations.sensors, job.filter, integrator=replace(job.integrator, fused=True))
    try:
        live = da.Assimilator(job.model, observations.sensors, job.filter, integrator=job.integrator)
    except da.InputError:
        return None
    rows = (dict(zip(observations.columns, values, strict=True)) for values in observations.values[0].tolist())
    return np.array([seconds(partial(live.step, 0.25 * index, row)) for index, row in enumerate(rows, 1)])[WARM_UP:]


def ekf_step(checkout: Path) -> float:
    command = [sys.executable, Path(__file__).with_name("live_step.py")]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout.resolve())}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, beside whose `ekf` this one's is timed")
    if (other := parser.parse_args().against) is not None:
        theirs, ours = np.median([(ekf_step(other), ekf_step(Path(__file__).parents[1])) for _ in range(3)], 0)
        header("ekf in the other checkout, ms", "here, ms", "times faster")
        row(f"{1e3 * theirs:.2f}", f"{1e3 * ours:.2f}", f"{theirs / ours:.1f}")
        return
    found = {name: times for name in choices("filter") if (times := latencies(name)) is not None}
    header("filter", "median, ms", "slowest, ms", "median over that of enkf")
    for name, times in sorted(found.items(), key=lambda item: np.median(item[1])):
        middle = np.median(times)
        row(name, f"{1e3 * middle:.2f}", f"{1e3 * times.max():.1f}", f"{middle / np.median(found['enkf']):.1f}")


if __name__ == "__main__":
    main()
