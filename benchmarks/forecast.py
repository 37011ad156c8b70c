"""The fused kernel against torchdiffeq: 100 RK4 steps of Lorenz-63, with the mean and spread after each."""

from functools import partial

import torch
from common import Job, alternating, header, row

import torchda as da
from torchda.solve.integrator import Interval, Plan
from torchda.solve.propagator import Propagator


def forecasts(name: str, members: int) -> list[partial]:
    job, rng = Job(f"model={name}"), torch.Generator().manual_seed(0)
    values, step = job.model.sample(members, rng)[None], job.config["model"]["step"] or 0.01
    solvers = [Propagator(Plan(job.model, da.Integrator("rk4", step, fused=fused), 0.0)) for fused in (False, True)]
    return [partial(solver, values, Interval(0.0, 1.0), rng) for solver in solvers]


@torch.inference_mode()
def main() -> None:
    header("members", "torchdiffeq, ms", "fused, ms", "ratio")
    for members, repeats in ((1024, 30), (100_000, 5)):
        slow, fast = alternating(forecasts("lorenz63", members), repeats)
        row(f"{members:,}", f"{1e3 * slow:.1f}", f"{1e3 * fast:.2f}", f"{slow / fast:.0f}")
    header("model", "largest difference after one time unit")
    for name in ("lorenz63", "lorenz96", "sir", "lotka_volterra"):
        reference, fused = (forecast()[0] for forecast in forecasts(name, 1024))
        finite = reference.isfinite()
        row(name, f"{(reference[finite] - fused[finite]).abs().max():.1e}")


if __name__ == "__main__":
    main()
