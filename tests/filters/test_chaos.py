"""The chaos filters against the Kalman filter, large ensembles and quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import EXACT, RK4, TIMES, VALUES, kalman, normal, oscillator, run, smoothed
from torch.distributions import LogNormal, Uniform

import torchda as da
from torchda.filters import GNPCTU, PCSKF, PCTU, SRPCU, FreeRun, NeuralPCE
from torchda.models.priors import ScatteredNormal
from torchda.models.systems.lorenz63 import lorenz63

quietly = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


@pytest.mark.slow
@pytest.mark.parametrize("smoother", [False, True])
@pytest.mark.parametrize("kind", [PCTU, SRPCU, PCSKF, GNPCTU])
@pytest.mark.parametrize("process", [(0, 0, 0), (0.3, 0, 0.2)], ids=["plain", "noisy"])
def test_every_square_root_update_is_the_kalman_filter(kind, smoother, process):
    model = oscillator(process_noise=dict(zip("abk", process, strict=True)))
    result = run(kind(degree=2, smoother=smoother), model, integrator=EXACT)
    mean, std, _ = kalman(process=process)
    np.testing.assert_allclose(result.analysis_mean[0], mean, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.analysis_std[0], std, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("propagation", ["galerkin", "sparse_grid", "regression"])
def test_the_lag_one_estimate_is_the_exact_one(propagation):
    result = run(GNPCTU(propagation=propagation), integrator=EXACT)
    mean, std = smoothed(TIMES[:-1], VALUES[:-1])
    np.testing.assert_allclose(result.smoothed_mean[0, -3], mean[-2], atol=1e-9)
    np.testing.assert_allclose(result.smoothed_std[0, -3], std[-2], atol=1e-9)


def forecast(filter, model, end, **options):
    """The moments at `end`, where nothing is measured."""
    name = model.names[0]
    frame = pd.DataFrame({"t": [0.0, end], name: [1.0, np.nan]})
    observations = da.read_observations(frame, {name: da.Sensor(name, 1e9)})
    result = run(filter, model, observations, **options)
    return np.stack([result.forecast_mean[0, -1], result.forecast_std[0, -1]])


@pytest.mark.slow
@quietly
def test_the_galerkin_forecast_converges_to_a_large_ensemble():
    states = {"x": normal(1.5, 1.0), "y": normal(-1.5, 1.0), "z": normal(25.0, 1.0)}
    model = da.Model(lorenz63, states, {"sigma": 10.0, "rho": Uniform(26.0, 30.0), "beta": 8 / 3})
    options = {"integrator": da.Integrator("rk4", 0.02, fused=False)}
    reference = forecast(FreeRun(200_000), model, 0.5, **options)
    errors = [
        np.abs(
            (forecast(PCTU(degree=degree, propagation="galerkin"), model, 0.5, **options) - reference) / reference[1]
        )
        for degree in (1, 3, 6)
    ]
    assert errors[0].max() > 2 * errors[1].max() > 4 * errors[2].max()
    assert errors[2].max() < 0.02


@pytest.mark.parametrize("propagation", ["galerkin", "sparse_grid", "regression"])
@pytest.mark.parametrize("start", [Uniform(1.0, 2.0), LogNormal(0.3, 0.2)], ids=["plain", "log"])
def test_a_model_that_is_not_polynomial_gives_the_moments_of_its_solution(propagation, start):
    def rhs(t, x, p):
        return {"x": torch.exp(-p.k) * x.x.sqrt() / 2}

    model = da.Model(rhs, {"x": start}, {"k": normal(0.0, 0.3)}, bounds={"x": (0, None)})
    first = start.icdf((torch.arange(4000) + 0.5).double() / 4000).numpy()[:, None]
    rate = np.exp(-0.3 * torch.special.ndtri((torch.arange(1000) + 0.5).double() / 1000).numpy())
    solution = (np.sqrt(first) + rate / 4) ** 2
    found = forecast(PCTU(propagation=propagation), model, 1.0)[:, 0]
    np.testing.assert_allclose(found, [solution.mean(), solution.std()], rtol=5e-3)


def one_reading(function, value, noise):
    model = da.Model(lambda t, x, p: {"x": 0.0}, {"x": normal(1.0, 0.5)})
    return model, da.read_observations(pd.DataFrame({"t": [0.0], "y": [value]}), {"y": da.Sensor(function, noise)})


@quietly
def test_iterating_finds_the_posterior_of_a_nonlinear_sensor():
    problem, grid = one_reading(lambda t, x, p: torch.exp(2 * x.x), 40.0, 1.0), np.linspace(-2, 4, 60_001)
    weights = np.exp(-0.5 * ((grid - 1) / 0.5) ** 2 - 0.5 * (np.exp(2 * grid) - 40) ** 2)
    mean = np.average(grid, weights=weights)
    std = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    iterated, single = run(GNPCTU(), *problem), run(PCTU(), *problem)
    assert iterated.converged.all()
    assert iterated.analysis_mean.item() == pytest.approx(mean, abs=0.1 * std)
    assert iterated.analysis_std.item() == pytest.approx(std, rel=0.05)
    assert single.analysis_std.item() > 5 * std


def test_an_iteration_that_cannot_converge_is_reported_and_stays_cautious():
    problem = one_reading(lambda t, x, p: torch.exp(2 * x.x), 40.0, 1.0)
    with pytest.warns(da.AssimilationWarning, match="did not converge"):
        result = run(GNPCTU(max_iterations=2, cautious=False), *problem)
    assert not result.converged.any()
    assert result.iterations.item() == 2
    assert result.analysis_lower.item() < np.log(40) / 2 < result.analysis_upper.item()


def test_a_degree_that_is_too_low_earns_a_warning():
    model = da.Model(lambda t, x, p: {"x": p.k * p.k}, {"x": 0.0}, {"k": normal(0.0, 1.0)})
    with pytest.warns(da.AssimilationWarning, match="degree is too low"):
        assert forecast(PCTU(degree=2), model, 1.0)[:, 0] == pytest.approx([1, 2**0.5])


@quietly
def test_the_network_on_coefficients_learns_what_the_linear_map_cannot():
    model, sensors = one_reading("x", 1.0, 1.0)[0], {"y": da.Sensor(lambda t, x, p: x.x**3, 0.1)}
    twin = da.simulate(model, sensors, [0.1], runs=40, integrator=RK4)
    neural, linear = (run(filter, model, twin).rmse_analysis.mean() for filter in (NeuralPCE(), PCTU()))
    assert neural < 0.6 * linear


def test_a_basis_too_large_is_refused_with_its_size():
    model = da.Model(lambda t, x, p: {"x": -x.x}, {"x": normal([0.0] * 40, 1.0)})
    with pytest.raises(da.InputError, match="1,221,759 terms.*filter.degree.*hyperbolic"):
        da.Assimilator(model, {"x": da.Sensor("x", 1.0)}, GNPCTU(degree=5))


@quietly
def test_each_run_has_its_own_prior_mean_whatever_the_filter():
    model = oscillator()
    model = da.Model(
        model.rhs, {"a": ScatteredNormal(*torch.tensor([-5.0, 5.0, 0.1]).double()), "b": 0.0}, {"k": normal(0.0, 1.0)}
    )
    chaos, members = run(PCTU(degree=1), model, runs=30, gate=1e-9), run(FreeRun(400), model, runs=5, gate=1e-9)
    np.testing.assert_allclose(members.prior_mean[:, 0], chaos.prior_mean[:5, 0], atol=0.02)
    assert chaos.prior_mean[:, 0].std() == pytest.approx(10 / 12**0.5, rel=0.25)
