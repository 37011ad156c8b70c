"""Van Dijk, Hakvoort and Rosić, Sampling free iterative PCE filter for state and parameter estimation."""

from functools import partial

import numpy as np
import torch
import xarray as xr
from common import alternating, header, row, score
from torchdiffeq import odeint

import torchda as da
from studies.bench import Bench
from torchda.core.germs import Germs
from torchda.core.square_root import cholesky_update, eigen_update, transform_update
from torchda.polynomials.basis import HERMITE, basis_of
from torchda.solve.flows import galerkin_flow
from torchda.solve.integrator import Interval, Plan

RIVALS = ("filter=pctu", "filter.max_iterations=1")
AS_IN_PAPER = "filter.cautious=false filter.tolerance=1e-5"
QUICK = "runs=2 observations.count=2 observations.interval=0.05 burn_in=0 filter.degree=2"


def _over_runs(data: xr.Dataset, since: float) -> str:
    """The paper's score, each variable's RMS error over the runs, averaged over time: for states and for parameters."""
    squares = np.square(data.analysis_mean - data.truth).isel(run=~data.failed).sel(time=slice(since, None))
    errors = np.sqrt(squares.mean("run")).mean("time")
    return f"{errors[data.is_state].mean():.3f}, {errors[~data.is_state].mean():.3f}"


def _experiment(bench: Bench, shared: str, variants: tuple[str, ...], name: str) -> None:
    names = "rmse_analysis", "parameters' error", "over the runs: states, parameters", "coverage_90"
    header(f"`{shared} runs=100`", *names, "iterations", "failed", "peak GB")
    figure, panels = bench.panels(2, 4 if "84" in shared else 3, sharex=True)
    for variant in variants:
        result, peak = bench.measured(f"{shared} runs=100 {variant}", QUICK)
        summary, data = result.summary(), result.to_xarray()
        squares = np.square(data.analysis_mean - data.truth).isel(run=~data.failed)
        scored = squares.sel(time=slice(summary["burn_in"], None))
        each = np.sqrt(scored.isel(variable=~data.is_state).mean("variable")).mean("time")
        iterations = summary["diagnostics"].get("iterations", {"mean": 1})["mean"]
        parameters = f"{each.mean():.3f} ± {each.std(ddof=1) / np.sqrt(each.size):.3f}"
        scores = (
            score(summary, "rmse_analysis", 3),
            parameters,
            _over_runs(data, summary["burn_in"]),
            score(summary, "coverage_90"),
        )
        row(f"`{variant}`", *scores, f"{iterations:.1f}", summary["failed_runs"], peak)
        for line, chosen in zip(panels, (data.is_state, ~data.is_state), strict=True):
            for axes, variable in zip(line, data["variable"][chosen].to_numpy(), strict=False):
                axes.semilogy(data.time, np.sqrt(squares.sel(variable=variable).mean("run")), label=variant)
                axes.set(title=variable, xlabel="time")
    for axes in panels.flat:
        axes.set_visible(bool(axes.lines))
    figure.supylabel("RMS error over the runs")
    bench.save(figure, name)


def lorenz63(bench: Bench) -> None:
    _experiment(bench, "experiment=pce_lorenz63", ("filter=gn_pctu", AS_IN_PAPER, *RIVALS), "errors")


def lorenz84(bench: Bench) -> None:
    variants = "filter=gn_pctu", "filter=gn_pctu filter.cautious=false", *RIVALS
    _experiment(bench, "experiment=pce_lorenz84", variants, "errors")
    if not bench.quick:
        _experiment(bench, "experiment=pce_lorenz84 observations.sensors.x.noise=0.1", variants, "errors_precise")


def whole_record(bench: Bench) -> None:
    """Lorenz-84 with the paper's tolerance, and scored from its start as the paper does."""
    shared = "experiment=pce_lorenz84 runs=20 burn_in=0"
    header(f"`{shared}`", "rmse_analysis", "over the runs: states, parameters", "failed")
    for variant in (AS_IN_PAPER, *RIVALS):
        result = bench.job(f"{shared} {variant}", QUICK).run()
        summary = result.summary()
        row(f"`{variant}`", score(summary, "rmse_analysis"), _over_runs(result.to_xarray(), 0), summary["failed_runs"])


def step(bench: Bench) -> None:
    """The filter's step against the paper's, on the same data."""
    header("`experiment=pce_lorenz63 runs=20`", "step 0.01", "step 0.0005", "largest difference of a run's score")
    for name in ("gn_pctu", "pctu"):
        shared = f"experiment=pce_lorenz63 runs=20 filter={name} model.step=0.0005"
        results = [
            bench.job(f"{shared} integrator.step={size}", QUICK).run()
            for size in bench.size((0.01, 0.0005), (0.01, 0.005))
        ]
        coarse, fine = (result.to_xarray().rmse_analysis for result in results)
        row(name, *(score(r.summary(), "rmse_analysis", 4) for r in results), f"{abs(coarse - fine).max():.1e}")


@torch.inference_mode()
def sensors(bench: Bench) -> None:
    """Experiment C: one update of 35 coefficients of 4 variables."""
    updates, rng = {"pctu": transform_update, "srpcu": eigen_update, "pcskf": cholesky_update}, torch.Generator()
    counts, times = bench.size((3, 10, 30, 100, 300, 1000, 3000), (3, 10)), []
    header("sensors", *(f"{name}, ms" for name in updates), "srpcu over pctu", "pcskf over pctu")
    for count in counts:
        prior, misfits = (torch.randn(1, 35, n, generator=rng, dtype=torch.float64) for n in (4, count))
        times.append(1e3 * np.array(alternating([partial(u, prior, misfits) for u in updates.values()], 5)))
        row(count, *(f"{time:.2f}" for time in times[-1]), *(f"{time / times[-1][0]:.1f}" for time in times[-1][1:]))
    figure, ((axes,),) = bench.panels(1, 1)
    axes.loglog(counts, times, ".-", label=list(updates))
    axes.set(xlabel="sensors", ylabel="milliseconds per update")
    bench.save(figure, "times")


@torch.inference_mode()
def forecast(bench: Bench) -> None:
    """The Galerkin forecast of Lorenz-63 over one interval, against dense triple products through torchdiffeq."""
    model, runs = bench.job("experiment=pce_lorenz63", "observations.count=1").model, bench.size(100, 2)
    basis, steps = basis_of((HERMITE,) * 6, 3), bench.size(25, 1)
    start = Germs(model).expansion(basis).repeat(runs, 1, 1)
    start[:, :1] += model.offsets(bench.seed, range(runs))
    single = HERMITE.triples(3)
    triples = torch.from_numpy(np.prod([single[np.ix_(degrees, degrees, degrees)] for degrees in basis.indices.T], 0))

    def rates(t: torch.Tensor, states: torch.Tensor) -> torch.Tensor:
        (x, y, z), (sigma, rho, beta) = states.unbind(2), start[..., 3:].unbind(2)
        times = partial(torch.einsum, "ri,ijk,rj->rk")
        x_y, beta_z = times(x, triples, y), times(beta, triples, z)
        return torch.stack([times(sigma, triples, y - x), times(x, triples, rho - z) - y, x_y - beta_z], 2)

    dense = partial(odeint, rates, start[..., :3], 0.01 * torch.arange(steps + 1.0, dtype=torch.float64), method="rk4")
    flows = {
        name: galerkin_flow(Plan(model, da.Integrator("rk4", 0.01, fused=fused and not bench.quick)), basis, runs)
        for name, fused in (("sparse, torchdiffeq", False), ("sparse, fused", True))
    }
    forecasts = [partial(flow.forecast, start, Interval(0.0, 0.01 * steps)) for flow in flows.values()]
    slow, *others = alternating([dense, *forecasts], bench.size(7, 1))
    header(f"6 variables, degree 3, {runs} runs, {steps} steps", "ms", "times faster", "largest difference")
    row("dense einsum, torchdiffeq", f"{1e3 * slow:.0f}", 1, "")
    for name, action, time in zip(flows, forecasts, others, strict=True):
        row(name, f"{1e3 * time:.1f}", f"{slow / time:.1f}", f"{(action()[0][..., :3] - dense()[-1]).abs().max():.0e}")


PARTS = (lorenz63, lorenz84, whole_record, step, sensors, forecast)
