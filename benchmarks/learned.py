"""The filter that is trained once, beside its rivals: python benchmarks/learned.py [SECTION ...] [--seed N].

Weights are kept under --out, and used again if they are there.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from common import Job, alternating, header, row, score
from error_against_cost import counted_members
from torch.profiler import profile

import torchda as da
from torchda.models.systems.kolmogorov import kolmogorov

RECORD = "experiment=learned_lorenz96"
# Radii and inflations as Bach and others (2025) tuned them.
LETKF_10 = "filter=letkf filter.members=10 filter.radius=1 filter.inflation=1.04"
LETKF_40 = "filter=letkf filter.members=40 filter.radius=4 filter.inflation=1.04"
UNKNOWN_FORCING = "model.parameters.forcing={law:Uniform,low:6.4,high:9.6}"
RIVALS = {
    "sakov_lorenz96": [
        *(f"filter={name} filter.members=40 filter.inflation=1.01" for name in ("etkf", "denkf")),
        *(f"filter=ienks filter.members=40 filter.lag={lag} filter.inflation=1.01" for lag in (1, 4)),
    ],
    "sakov_lorenz63": [
        "filter=ienks filter.members=10 filter.rotate=true filter.inflation=1.02",
        *(f"filter=particle filter.members={members}" for members in (800, 8192)),
    ],
}
# With about as many runs of the model as nn_learned has on sparse_lorenz96: members, iterations, radius and inflation.
SMALL_IENKS = [(10, 2, 2, 1.2), (10, 2, 3, 1.3), (10, 2, 3, "adaptive"), (15, 1, 3, 1.2), (15, 1, 3, "adaptive")]
FLOW, TUNING_SEED = "experiment=kolmogorov model.size=32", 101
# By members: the runs, and pairs of a radius and an inflation around the best that a wider search found.
TUNING = {
    10: (24, [(0.5, 1.05), (0.5, 1.065), (0.6, 1.07)]),
    40: (12, [(0.85, 1.025), (1.0, "adaptive"), (1.2, "adaptive")]),
    100: (4, [(1.3, 1.02), (1.7, 1.03), (1.7, "adaptive"), (2.2, "adaptive"), (2.8, "adaptive")]),
}
COLUMNS = ("rmse_analysis", "over the truth's RMS", "coverage_90", "failed", "warns")


@dataclass(frozen=True)
class Bench:
    seed: int
    out: Path
    steps: int

    def job(self, overrides: str, weights: str | None = None) -> Job:
        """`weights` names the training that `nn_learned` uses."""
        if weights is None:
            return Job(f"{overrides} seed={self.seed}")
        return Job(f"{overrides} seed={self.seed} filter=nn_learned", self.out / weights)


def cells(job: Job) -> list[object]:
    result = job.run()
    summary, data = result.summary(), result.to_xarray()
    size = float(((data.truth.isel(variable=data.is_state) ** 2).mean("variable") ** 0.5).mean())
    error = summary["scores"]["rmse_analysis"]["mean"]
    relative = "" if error is None else f"{error / size:.3f}"
    scores = score(summary, "rmse_analysis", 3), relative, score(summary, "coverage_90", 3)
    return [*scores, summary["failed_runs"], "yes" if summary["warnings"] else "no"]


def best_of(jobs: dict[str, Job]) -> list[object]:
    """Tunes a rival on the very data that it is then scored on, which favours the rival."""
    rows = [[f"`{variant}`", *cells(job)] for variant, job in jobs.items()]
    return min((own for own in rows if not own[-2]), key=lambda own: float(str(own[1]).split()[0]))


def record(bench: Bench) -> None:
    shared = f"{RECORD} runs=32"
    header(f"`{shared}`", *COLUMNS)
    row("as it stands: 10 members, 14 minutes", *cells(bench.job(shared, "record")))
    for members in (5, 40):
        job = bench.job(f"{shared} filter.members={members}", "record")
        row(f"the same weights, `filter.members={members}`", *cells(job))
    for variant in (LETKF_10, LETKF_40):
        row(f"`{variant}`", *cells(bench.job(f"{shared} {variant}")))


def cost(bench: Bench) -> None:
    header("runs", "`nn_learned`, ms per cycle", "`letkf` with 40 members", "ratio")
    for runs in (1, 32):
        shared, cycles = f"{RECORD} runs={runs} observations.count=300", 300 * runs
        jobs = bench.job(shared, "record"), bench.job(f"{shared} {LETKF_40}")
        learned, linear = (1e3 * time / cycles for time in alternating((job.run for job in jobs), 3))
        row(runs, f"{learned:.2f}", f"{linear:.2f}", f"{learned / linear:.2f}")


def sparse(bench: Bench) -> None:
    shared = "experiment=sparse_lorenz96 runs=10"
    header(f"`{shared}`", *COLUMNS, "model runs in a cycle")
    jobs = {"filter=nn_learned": bench.job(f"{shared} filter.minutes=3", "sparse_lorenz96")}
    keys = "filter=ienks filter.members={} filter.max_iterations={} filter.radius={} filter.inflation={}"
    for variant in (*(keys.format(*own) for own in SMALL_IENKS), "filter=ienks filter.members=100"):
        jobs[variant] = bench.job(f"{shared} {variant}")
    for variant, job in jobs.items():
        with counted_members() as counts:
            found = cells(job)
        row(f"`{variant}`", *found, f"{sum(counts) / (10 * job.observations.times[-1]):.0f}")


def tuning(bench: Bench) -> None:
    """For conf/tuning/kolmogorov/letkf.yaml."""
    header("members, radius, inflation", *COLUMNS)
    for members, (runs, settings) in TUNING.items():
        job = Job(f"{FLOW} runs={runs} seed={TUNING_SEED} filter.members={members}")
        for radius, inflation in settings:
            job.filter = replace(job.filter, radius=radius, inflation=inflation)
            row(f"{members}, {radius}, {inflation}", *cells(job))


def flow(bench: Bench) -> None:
    def jobs(shared: str, *members: int) -> dict[str, Job]:
        linear = {f"`letkf`, {own}": bench.job(f"{FLOW} {shared} filter.members={own}") for own in members}
        return {"`nn_learned`, 10": bench.job(f"{FLOW} {shared}", "kolmogorov")} | linear

    header(f"`{FLOW} runs=16`", *COLUMNS, "ms for a cycle of a run")
    for label, job in jobs("runs=16", 10, 40, 100).items():
        began = time.perf_counter()
        row(label, *cells(job), f"{1e3 * (time.perf_counter() - began) / (16 * 120):.1f}")
    single = jobs("runs=1", 40)
    header("a single run", "ms for a cycle")
    for label, seconds in zip(single, alternating((job.run for job in single.values()), 3), strict=True):
        row(label, f"{1e3 * seconds / 120:.1f}")

    both = jobs("runs=16", 10)
    usual = both["`letkf`, 10"].observations
    lost = torch.randperm(16, generator=torch.Generator().manual_seed(bench.seed))[:6]
    records = {
        "6 of the 16 stations lost": replace(
            usual, values=usual.values.index_fill(2, torch.cat([lost, 16 + lost]), math.nan)
        )
    }
    extra = torch.randn(usual.values.shape, generator=torch.Generator().manual_seed(bench.seed), dtype=torch.float64)
    for factor in (2, 4):
        values = usual.values + 0.3 * (factor**2 - 1) ** 0.5 * extra
        records[f"{factor} times the stated noise"] = replace(usual, values=values)
    records["a fifth of the drag"] = bench.job(f"{FLOW} runs=16 model.parameters.drag=0.02").observations
    for viscosity in (0.004, 0.006):
        other = bench.job(f"{FLOW} runs=16 model.parameters.viscosity={viscosity}")
        records[f"a true viscosity of {viscosity}"] = other.observations
    for title, observations in records.items():
        header(title, *COLUMNS)
        for label, job in both.items():
            job.observations = observations
            row(label, *cells(job))


def outside(start: float, end: float, x: Any, p: Any) -> dict[str, Any]:
    """The same flow, as a simulator that takes and gives NumPy arrays."""
    known = SimpleNamespace(viscosity=p.viscosity, drag=p.drag, duration=end - start)
    each = torch.vmap(lambda velocity: kolmogorov(start, SimpleNamespace(velocity=velocity), known)["velocity"])
    return {"velocity": each(torch.from_numpy(x.velocity).float()).numpy()}


def simulator(bench: Bench) -> None:
    shared = f"{FLOW} runs=16 filter.steps={bench.steps}"
    header(f"`{shared}`", *COLUMNS)
    source = f"model.source={__file__}:outside model.simulator={{batched:true}}"
    inside = bench.job(shared, f"torch_{bench.steps}")
    through = bench.job(f"{shared} {source}", f"simulator_{bench.steps}")
    through.observations = inside.observations
    row("in torch", *cells(inside))
    row("through a `Simulator`", *cells(through))


def scaling(bench: Bench) -> None:
    """Of an update alone: the flow itself takes twice as many steps on four times the points."""
    header(
        "grid, with every fourth point each way measured",
        "ms for an update",
        "its peak memory, MB",
        "that of the first, MB",
    )
    steps, peaks = {}, {}
    for size in (32, 64, 128, 256):
        field = torch.distributions.Normal(torch.zeros(size, size), 1.0)
        model = da.Model(lambda t, x, p: {"h": x.h}, {"h": field}, time_step=1.0, period=size)
        sensors = {"h": da.Sensor("h[::4,::4]", 1.0)}
        live = da.Assimilator(model, sensors, da.train_filter(model, sensors, interval=1.0, cycles=1, steps=1))
        times, values = iter(range(1, 100)), {"h": torch.zeros(size**2 // 16).numpy()}
        steps[size] = lambda live=live, times=times, values=values: live.step(next(times), values)
        first, later = _peak(steps[size]), _peak(steps[size])
        peaks[size] = f"{later / 1e6:.1f}", f"{first / 1e6:.1f}"
    for size, seconds in zip(steps, alternating(steps.values(), 20), strict=True):
        row(f"{size} × {size}", f"{1e3 * seconds:.1f}", *peaks[size])


def _peak(action: Callable[[], object]) -> float:
    """The most bytes that torch held beyond those at the start."""
    with profile(profile_memory=True) as profiled:
        action()
    events = sorted(profiled.events(), key=lambda event: event.time_range.start)
    return float(torch.tensor([event.self_cpu_memory_usage for event in events]).cumsum(0).max())


def rivals(bench: Bench) -> None:
    for experiment, variants in RIVALS.items():
        shared = f"experiment={experiment} runs=10"
        header(f"`{shared}`", *COLUMNS)
        row("`filter=nn_learned`", *cells(bench.job(f"{shared} filter.minutes=2", experiment)))
        row(*best_of({variant: bench.job(f"{shared} {variant}") for variant in variants}))


def wrong_forcing(bench: Bench) -> None:
    shared = f"{RECORD} runs=10"
    learned = {
        "trained for a forcing of 8": bench.job(shared, "record"),
        "trained to estimate it": bench.job(f"{shared} {UNKNOWN_FORCING}", "unknown_forcing"),
    }
    variants = [
        f"filter=letkf filter.members=40 filter.radius={radius} filter.inflation={inflation}"
        for radius in (2, 4)
        for inflation in (1.04, 1.1, 1.2)
    ]
    linear = {variant: bench.job(f"{shared} {variant}") for variant in variants}
    for forcing in (7.2, 8.8):
        observations = bench.job(f"{shared} filter=free model.parameters.forcing={forcing}").observations
        for job in (*learned.values(), *linear.values()):
            job.observations = observations
        header(f"a true forcing of {forcing}", *COLUMNS)
        for label, job in learned.items():
            row(label, *cells(job))
        row(*best_of(linear))


def main() -> None:
    sections = {
        section.__name__: section
        for section in (tuning, flow, simulator, scaling, record, cost, sparse, rivals, wrong_forcing)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("logs/learned"))
    parser.add_argument("--steps", type=int, default=1500, help="of each training in the section simulator")
    arguments = parser.parse_args()
    for name in arguments.sections or sections:
        sections[name](Bench(arguments.seed, arguments.out, arguments.steps))


if __name__ == "__main__":
    main()
