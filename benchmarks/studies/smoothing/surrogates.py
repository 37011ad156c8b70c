"""How well the method's stand-ins for the model fit it: the adaptive basis, and the forward map's slope."""

from collections.abc import Iterator

import numpy as np
import torch
from common import header, row
from torch import Tensor

import torchda as da
from studies.bench import Bench
from studies.smoothing.problem import DAY, QUICK_DAYS, STEP, Problem, advanced
from torchda.core.germs import Germs
from torchda.core.square_root import transform_update
from torchda.filters.bgnmk import BayesianMaps, towards
from torchda.filters.gauss_newton import projected
from torchda.polynomials.basis import HERMITE, basis_of
from torchda.polynomials.nodes import Members
from torchda.polynomials.regression import relevance_vectors
from torchda.solve.flows import AdaptiveFlow
from torchda.solve.integrator import Interval, Plan

SAMPLES, ITERATIONS = 100, 8
COMPLEX_STEP = 1e-30  # No difference is taken, so a step this small gives the derivative to rounding.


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
            true = torch.from_numpy(advanced(true.numpy().T, DAY / 4).T)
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


def jacobian(bench: Bench) -> None:
    """Figure 30: the slope of one pseudo-time step against the model's Jacobian at the iterate's mean."""
    header("relative error", "step, hours", *(f"iteration {count + 1}" for count in range(ITERATIONS)))
    figure, ((axes,),) = bench.panels(1, 1)
    for colour, days in enumerate(bench.size((0.25, 0.5, 1, 2), [QUICK_DAYS])):
        for maps, style in (("projection", "--"), ("bayesian", "-")):
            errors = list(_slope_errors(Problem(bench, days), maps))
            row(maps, f"{24 * days:g}", *(f"{error:.2g}" for error in errors))
            axes.semilogy(range(1, ITERATIONS + 1), errors, f"C{colour}{style}", label=f"{maps}, {24 * days:g} hours")
    axes.set(xlabel="iteration", ylabel="relative error of the Jacobian")
    bench.save(figure, "errors")


def _slope_errors(problem: Problem, maps: str) -> Iterator[float]:
    """The mean over the runs in each iteration of the random-variable scheme, across the gap in one step."""
    members, span, measured = Members(), problem.days * DAY, problem.job().observations.values

    def advance(coefficients: Tensor) -> Tensor:
        return members.fit(torch.from_numpy(advanced(members.values(coefficients).numpy().T, span).T))

    rng = torch.Generator().manual_seed(problem.bench.seed)
    draws = torch.randn(len(measured), SAMPLES, 3, generator=rng, dtype=torch.float64)
    estimate = prior = members.fit(draws - draws.mean(1, keepdim=True))
    forecast = advance(prior)
    misfits = torch.cat([forecast[:, :1] - measured, forecast[:, 1:]], 1) / torch.from_numpy(problem.noise)
    later, bayesian = transform_update(forecast, misfits), BayesianMaps(members, rng)
    for _ in range(ITERATIONS):
        forward = (bayesian.forward if maps == "bayesian" else projected)(estimate, advance(estimate))
        nudged = estimate[:, :1].numpy() + 1j * COMPLEX_STEP * np.eye(3)
        exact = advanced(nudged.T, span).T.imag / COMPLEX_STEP
        yield np.mean(np.linalg.norm(forward.slope.numpy() - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2)))
        estimate = bayesian.update(prior, forward, later) if maps == "bayesian" else towards(later, prior, forward)
