"""Servadio, Zanetti and Jones, Nonlinear filtering with a polynomial series of Gaussian random variables."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np
import torch
import xarray as xr
from common import Job, alternating, header, row

import torchda as da
from studies.bench import Bench
from torchda.core.context import Context
from torchda.observations.sensors import SensorSet
from torchda.polynomials.basis import HERMITE
from torchda.polynomials.taylor import taylor_algebra
from torchda.solve.flows import TaylorFlow
from torchda.solve.integrator import Interval, Path, Plan
from torchda.solve.lifting import on_taylor

QUICK = "runs=5 observations.count=2 observations.interval=0.1 burn_in=0"
FILTERS = ("ekf", "ukf", "daho", "hopufg", "hopuf")
PLAIN_FIT = "hopuf filter.keep_moments=false"  # The paper's own.
KICK = 1e-3  # The standard deviation of the paper's process noise.
DIVERGED = 1.0  # An rmse_analysis above this, which is twice the noisy sensor's own error.


def arctan(bench: Bench) -> None:
    """Each estimator's error by quadrature over the state and the noise, because sampling could not tell them apart."""
    nodes, weights = HERMITE.gauss(bench.size(40, 8))
    states, shown = np.sqrt(0.1) * nodes[:, None], np.linspace(-1, 1, 41)
    readings = np.append(np.arctan(states) + 0.1 * nodes, shown)
    fine = np.linspace(-4, 4, 4001)
    joint = np.exp(-5 * fine**2 - 50 * np.square(readings[:, None] - np.arctan(fine)))
    estimates = {"the conditional mean": joint @ fine / joint.sum(1)}
    signal = np.arctan(states[:, 0])
    gain = weights @ (states[:, 0] * signal) / (weights @ np.square(signal) + 0.1**2)
    estimates["the best linear estimator"] = gain * readings
    for variant in ["filter=ekf", "filter=ukf", *(f"filter=hopuf filter.update_order={order}" for order in (1, 3, 5))]:
        job = bench.job(f"experiment=arctan {variant}")
        job.observations = replace(job.observations, values=torch.from_numpy(readings)[:, None, None], truth=None)
        estimates[f"`{variant}`"] = job.run(runs=len(readings)).to_xarray().analysis_mean.to_numpy().ravel()
    header("`experiment=arctan`", "RMS error")
    figure, ((axes,),) = bench.panels(1, 1)
    for name, estimate in estimates.items():
        errors = estimate[: -len(shown)].reshape(len(nodes), -1) - states
        row(name, f"{np.sqrt(weights @ np.square(errors) @ weights):.6f}")
        axes.plot(shown, estimate[-len(shown) :], label=name.strip("`").replace("filter=", "").replace("filter.", ""))
    axes.set(xlabel="measurement", ylabel="estimate")
    bench.save(figure, "estimators")


def _advanced(x, step: float, steps: int):
    """Lorenz-96 by the 3/8 rule, written apart from the package, for any array whose first axis has the four states."""

    def rates(x):
        return (x[[1, 2, 3, 0]] - x[[2, 3, 0, 1]]) * x[[3, 0, 1, 2]] - x + 8.0

    for _ in range(steps):
        first = rates(x)
        second = rates(x + first * (step / 3))
        third = rates(x + (second - first / 3) * step)
        x = x + (first + (second + third) * 3 + rates(x + (first - second + third) * step)) * (step / 8)
    return x


class _Kicked:
    """Makes a filter add the process noise at the end of each interval."""

    def with_noise(self, start: torch.Tensor, interval: Interval, context: Context) -> tuple[torch.Tensor, Path]:
        moved, path = self.flow(context).forecast(start, interval)
        kicks = KICK * torch.eye(4, dtype=moved.dtype).expand(len(moved), -1, -1)
        return torch.cat([moved, kicks], 1), path


def with_kicks(job: Job) -> xr.Dataset:
    """Runs the job with the paper's process noise, in truth and filter: a kick at the end of each interval.

    A model's own process noise acts all the time, so that the unstable start of this experiment amplifies it.
    """
    settings, runs, rng = job.config["observations"], job.config["runs"], np.random.default_rng(job.config["seed"])
    prior, step = job.config["model"]["states"]["x"], job.config["model"]["step"]
    state, truth, readings = rng.normal(prior["loc"], prior["scale"], (runs, 4)), [], []
    for _ in range(settings["count"]):
        state = rng.normal(_advanced(state.T, step, round(settings["interval"] / step)).T, KICK)
        truth.append(state)
        readings.append(rng.normal(state[:, ::2], settings["sensors"]["x"]["noise"]))
    job.observations = replace(job.observations, values=torch.from_numpy(np.stack(readings, 1)), truth=None)
    kind = type(job.filter)
    job.filter = type(kind.__name__, (_Kicked, kind), {})(**asdict(job.filter))
    data = job.run(start=0.0).to_xarray()
    data["truth"] = data.analysis_mean.dims, np.stack(truth, 1)
    errors = np.sqrt(np.square(data.analysis_mean - data.truth).mean("variable"))
    return data.assign(rmse_analysis=errors.sel(time=slice(job.config["burn_in"], None)).mean("time", skipna=False))


def spreads(data: xr.Dataset) -> tuple[xr.DataArray, ...]:
    """The state's actual and predicted standard deviation over the runs, and its bias, at each time."""
    errors = data.analysis_mean - data.truth
    squares = errors.var("run"), np.square(data.analysis_std).mean("run"), np.square(errors.mean("run"))
    return tuple(np.sqrt(each.sum("variable")) for each in squares)


def transient(bench: Bench) -> None:
    """The paper's Figure 4: how fast each filter settles."""
    shared = "experiment=taylor_lorenz96 runs=1000 observations.count=6 burn_in=0"
    jobs = {name: bench.job(f"{shared} filter={name}", QUICK) for name in ("ukf", "daho", "hopufg", "hopuf", PLAIN_FIT)}
    jobs["daho, by dopri8"] = eighth_order = bench.job(f"{shared} filter=daho", QUICK)
    eighth_order.integrator = da.Integrator("dopri8", 0.02, rtol=1e-9)
    header("actual (predicted) std", *(f"t = {time:g}" for time in eighth_order.observations.times), "failed")
    figure, ((axes,),) = bench.panels(1, 1)
    for name, job in jobs.items():
        data = with_kicks(job)
        actual, predicted, _ = spreads(data.isel(run=~data.failed))
        cells = (f"{real:.4f} ({own:.4f})" for real, own in zip(actual, predicted, strict=True))
        row(name, *cells, int(data.failed.sum()))
        if job is not eighth_order:
            (line,) = axes.semilogy(data.time, predicted, label=name.replace("filter.", ""))
            axes.semilogy(data.time, actual, "--", color=line.get_color())
    axes.set(xlabel="time", ylabel="standard deviation of the state", title="predicted (solid) and actual (dashed)")
    bench.save(figure, "transient")


def _consistency(bench: Bench, shared: str, filters: tuple[str, ...], kicks: bool) -> None:
    names = "median rmse_analysis", "failed", "diverged", "predicted over actual std", "without the diverged"
    header(f"`{shared}`", *names, "bias over actual std", "peak GB")
    figure, (panels,) = bench.panels(1, len(filters), sharey=True)
    for axes, name in zip(panels, filters, strict=True):
        job = bench.job(f"{shared} filter={name}", QUICK)
        if kicks:
            data, peak = with_kicks(job), "not measured"
        else:
            result, peak = bench.measured(f"{shared} filter={name}", QUICK)
            data = result.to_xarray()
        late, diverged = slice(job.config["burn_in"], None), data.rmse_analysis > DIVERGED
        actual, predicted, bias = spreads(data.isel(run=~data.failed))
        sound_actual, sound_predicted, _ = spreads(data.isel(run=~(data.failed | diverged)))
        ratios = (predicted / actual).sel(time=late), (sound_predicted / sound_actual).sel(time=late)
        row(
            name,
            f"{data.rmse_analysis.fillna(np.inf).median():.4f}",
            int(data.failed.sum()),
            int(diverged.sum()),
            *(f"{ratio.median():.2f} ({ratio.min():.2f} to {ratio.max():.2f})" for ratio in ratios),
            f"{(bias / actual).sel(time=late).mean():.3f}",
            peak,
        )
        axes.semilogy(data.time, actual, "k", lw=1, label="actual")
        axes.semilogy(data.time, predicted, label="predicted")
        axes.set(title=name.replace("filter.", ""), xlabel="time")
    panels[0].set_ylabel("standard deviation of the state")
    bench.save(figure, "consistency")


def lorenz96(bench: Bench) -> None:
    """The steady state, with the experiment's own process noise."""
    _consistency(bench, "experiment=taylor_lorenz96 runs=1000", FILTERS, kicks=False)


def noisy(bench: Bench) -> None:
    _consistency(bench, "experiment=taylor_lorenz96_noisy runs=200", (*FILTERS, PLAIN_FIT), kicks=True)


def _by_daceypy(centre: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The same steps by the same rule, on daceypy's arrays."""
    from daceypy import array

    x = _advanced(array.identity(4) + centre, 0.02, 25)
    return np.array([[part.getCoefficient(index) for part in x] for index in indices.tolist()])


@torch.inference_mode()
def propagation(bench: Bench) -> None:
    """One interval of the Lorenz-96 flow."""
    from daceypy import DA

    job, runs = bench.job("experiment=taylor_lorenz96", QUICK), bench.size(1000, 4)
    centres = np.random.default_rng(bench.seed).normal(2.0, 3.0, (runs, 4))
    plan = Plan(job.model, da.Integrator("rk4", 0.02, fused=not bench.quick))
    header("order", "daceypy, ms per run", f"torchda, ms per run of {runs}", "times faster", "largest difference")
    for order in bench.size((2, 3, 4), [2]):
        DA.init(order, 4)
        algebra, start = (
            taylor_algebra(4, order),
            torch.zeros(runs, taylor_algebra(4, order).terms, 4, dtype=torch.float64),
        )
        start[:, 0], start[:, 1:5] = torch.from_numpy(centres), torch.eye(4)
        flow = TaylorFlow(plan, SensorSet(job.model, job.observations.sensors, 0.0), algebra, algebra, on_taylor, runs)
        ours = partial(flow.forecast, algebra.to_hermite(start), Interval(0.0, 0.5))
        theirs = partial(_by_daceypy, centres[0], algebra.basis.indices)
        slow, fast = alternating([theirs, ours], bench.size(7, 1))
        difference = np.abs(algebra.from_hermite(ours()[0])[0].numpy() - theirs()).max()
        row(order, f"{1e3 * slow:.1f}", f"{1e3 * fast / runs:.3f}", f"{slow * runs / fast:.0f}", f"{difference:.0e}")


PARTS = (arctan, transient, lorenz96, noisy, propagation)
