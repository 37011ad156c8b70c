"""Rosić, Stochastic state estimation via incremental iterative sparse polynomial chaos based Gauss-Newton filtering."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from common import Job, header, row
from scipy.linalg import expm
from torch.distributions import Normal

import torchda as da
from studies.bench import Bench
from torchda.beliefs.germs import Germs
from torchda.forecast.adaptive import AdaptiveFlow
from torchda.forecast.integrator import Interval, Plan
from torchda.polynomials.basis import basis_of
from torchda.polynomials.families import HERMITE
from torchda.polynomials.sparse import relevance_vectors

DAY, STEP, Z_90 = 0.2, 0.01, 1.645
SCHEMES = {
    "direct": "filter.scheme=direct",
    "gaussian, uncorrected": "filter.scheme=gaussian filter.correction=false",
    "gaussian": "filter.scheme=gaussian",
    "random_variable": "filter.scheme=random_variable",
}
QUICK = "runs=2 filter.members=16 observations.interval=0.1"


def _advanced(states: np.ndarray, span: float) -> np.ndarray:
    """Lorenz-84 for (3, count), written apart from the package."""

    def rates(values: np.ndarray) -> np.ndarray:
        x, y, z = values
        return np.stack([2 - y * y - z * z - x / 4, x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z])

    for _ in range(round(span / STEP)):
        first = rates(states)
        second = rates(states + STEP / 3 * first)
        third = rates(states + STEP * (second - first / 3))
        states = states + STEP / 8 * (first + 3 * (second + third) + rates(states + STEP * (first - second + third)))
    return states


def _importance(job: Job, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Each run's mean and central 90% at the start (runs, 3), and the least effective sample size."""
    rng = np.random.default_rng(1)
    prior = rng.standard_normal((3, count))
    ends = np.hstack([_advanced(part, job.observations.times[0]) for part in np.array_split(prior, count // 5000, 1)])
    samples, sizes = [], []
    for measured in job.observations.values[:, 0].numpy():
        misfit = np.square(ends - measured[:, None]).sum(0) / (2 * 0.1**2)
        weights = np.exp(misfit.min() - misfit)
        samples.append(prior[:, rng.choice(count, 4000, p=weights / weights.sum())])
        sizes.append(weights.sum() ** 2 / np.square(weights).sum())
    return np.mean(samples, 2), *np.quantile(samples, [0.05, 0.95], 2), min(sizes)


def _by_ienks(job: Job) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    given = job.observations  # It smooths rows, so it gets an empty one at the start.
    values = torch.cat([given.values * np.nan, given.values], 1)
    job.observations = replace(given, times=np.append(0.0, given.times), values=values)
    data = job.run().to_xarray()
    mean, std = data.smoothed_mean[:, 0].to_numpy(), data.smoothed_std[:, 0].to_numpy()
    return mean, mean - Z_90 * std, mean + Z_90 * std, f"{data.iterations[:, 1].median():.0f}"


def gaps(bench: Bench) -> None:
    """The state at the start, from one measurement so many days later."""
    header("days", "method", "estimates of 20", "RMS error", "from the reference's mean", "coverage_90", "iterations")
    days, truth = bench.size((1, 2, 4, 6, 8), [1]), np.array([1.0, 0.0, -0.75])
    figure, panels = bench.panels(len(days), len(SCHEMES), sharey="row")
    for gap, line in zip(days, panels, strict=True):
        shared = f"experiment=smoothing_lorenz84 runs=20 observations.interval={gap * DAY:g}"
        *reference, size = _importance(bench.job(shared, QUICK), bench.size(2_000_000, 20_000))
        found = {f"importance sampling, {size:.0f} or more in effect": (*reference, "")}
        found["ienks"] = _by_ienks(
            bench.job(f"{shared} filter=ienks filter.members=256 filter.max_iterations=100", QUICK)
        )
        for axes, (name, overrides) in zip(line, SCHEMES.items(), strict=True):
            data = bench.job(f"{shared} filter.members=256 {overrides}", QUICK).run().to_xarray()
            start = [data[f"past_{part}"][:, 0].to_numpy() for part in ("mean", "lower", "upper")]
            found[name] = *start, f"{data.iterations.median():.0f}"
            past = data.isel(run=0).sel(variable="y")
            axes.fill_between(past.past_time / DAY, past.past_lower, past.past_upper, alpha=0.3, lw=0, label="90%")
            axes.plot(past.past_time / DAY, past.past_mean, ".-", ms=3, label="y, smoothed where it converged")
            axes.plot(past.past_time / DAY, past.past_truth, "k--", lw=1, label="truth")
            axes.set(title=f"{name}, {gap} days", xlabel="days")
        for name, (mean, lower, upper, iterations) in found.items():
            if not (known := np.isfinite(mean).all(1)).any():
                row(gap, name, 0, "", "", "", iterations)
                continue
            errors = (
                f"{np.sqrt(np.square(mean - other)[known].mean(1)).mean():.3f}" for other in (truth, reference[0])
            )
            row(
                gap,
                name,
                known.sum(),
                *errors,
                f"{((lower <= truth) & (truth <= upper))[known].mean():.2f}",
                iterations,
            )
    bench.save(figure, "past")


def linear(bench: Bench) -> None:
    """A damped oscillator, of which one state is measured after two time units, against the exact smoother."""
    drift, noise, reading = np.array([[-0.1, 1.0], [-1.0, -0.2]]), 0.3, 1.5
    priors = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}
    model = da.Model(lambda t, x, p: {"a": -0.1 * x.a + x.b, "b": -x.a - 0.2 * x.b}, priors)
    observations = da.read_observations(pd.DataFrame({"t": [2.0], "a": [reading]}), {"a": da.Sensor("a", noise)})
    design = expm(2 * drift)[0]
    gain = design / (design @ design + noise**2)
    mean, std = gain * reading, np.sqrt(1 - gain * design)
    steps = bench.size((1, 4, 20), [2])
    header("mean's error in exact std; std over the exact", *(f"{count} pseudo-step(s)" for count in steps))
    for name in SCHEMES:
        cells, settings = [], {"scheme": name.partition(",")[0], "correction": "," not in name, "tolerance": 1e-9}
        for count in steps:
            smoother = da.filters.BGNMK(pseudo_step=2 / count, **settings)
            integrator = da.Integrator("rk4", bench.size(0.002, 0.1), fused=False)
            start = (
                da.assimilate(model, observations, smoother, start=0.0, integrator=integrator)
                .to_xarray()
                .isel(run=0, past_time=0)
            )
            cells.append(f"{abs((start.past_mean - mean) / std).max():.2g}; {(start.past_std / std).mean():.3f}")
        row(name, *cells)


def cost(bench: Bench) -> None:
    header("`runs=20 filter.members=256`", "days", "model evaluations per member", "per day", "seconds", "peak GB")
    for name in ("direct", "gaussian", "random_variable"):
        for gap in bench.size((1, 2, 4, 8), [1]):
            shared = f"experiment=smoothing_lorenz84 runs=20 observations.interval={gap * DAY:g} filter.members=256"
            result, peak = bench.measured(f"{shared} {SCHEMES[name]} integrator.fused=true", QUICK)
            summary = result.summary()
            calls, seconds = 4 * summary["diagnostics"]["smoothing_steps"]["mean"], summary["seconds"]
            row(name, gap, f"{calls:,.0f}", f"{calls / gap:,.0f}", f"{seconds['total'] - seconds['compile']:.2f}", peak)


@torch.inference_mode()
def adaptive(bench: Bench) -> None:
    """Degree 4 from a few trajectories, against the model itself at 2,000 other points of the prior."""
    model, basis = bench.job("experiment=smoothing_lorenz84").model, basis_of((HERMITE,) * 3, 4)
    plan, days = Plan(model, da.Integrator("rk4", STEP, fused=False)), bench.size(20, 1)
    prior, errors = Germs(model).expansion(basis)[None], {}
    for name, orthogonal, count in (("gram_schmidt", True, 100), ("nonlinear_map", False, 56)):
        flow = AdaptiveFlow(plan, basis, orthogonal, count, da.filters.BGNMK().renewal, 1)
        start = flow.nodes.values(prior)[0]
        true, design, fixed, own = start, basis.evaluate(start), [], []
        for crowd, *_ in flow.crowds(prior, Interval(0.0, days * DAY)):
            true = torch.from_numpy(_advanced(true.numpy().T, DAY / 4).T)
            fit = design @ relevance_vectors(design[:count], true[:count]).weights
            for found, values in ((fixed, fit), (own, crowd[0])):
                found.append(float((values - true)[100:].norm() / (true - true.mean(0))[100:].norm()))
        errors |= {f"fixed, {count} samples": fixed, f"{name}, {count} samples": own}
    shown = bench.size((1, 2, 4, 8, 12, 20), [1])
    header("RMS error over the spread", *(f"day {day}" for day in shown))
    figure, ((axes,),) = bench.panels(1, 1)
    for name, series in errors.items():
        row(name, *(f"{series[4 * day - 1]:.2g}" for day in shown))
        axes.semilogy(np.arange(1, len(series) + 1) / 4, series, "--" if "fixed" in name else "-", label=name)
    axes.set(xlabel="days", ylabel="RMS error over the spread")
    bench.save(figure, "errors")


PARTS = (gaps, linear, cost, adaptive)
