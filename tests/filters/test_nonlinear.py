"""The neural, polynomial and particle filters against posteriors found by quadrature."""

import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from problems import QUICK, TIMES, VALUES, configured, kalman, normal, run, table
from scipy import stats

import torchda as da
from torchda.devices import Adam
from torchda.filters.neural.task import Task

GRID = np.linspace(-6, 8, 4001)


def one_update(filter, measures, noise, value, runs=3):
    model = da.Model(lambda t, x, p: {"q": 0.0}, {"q": normal(1.0, 1.0)})
    observations = da.read_observations(pd.DataFrame({"t": [0.0], "y": [value]}), {"y": da.Sensor(measures, noise)})
    return run(filter, model, observations, runs=runs).isel(time=0, variable=0, row=0)


def exact(likelihood):
    weights = stats.norm.pdf(GRID, 1, 1) * likelihood
    mean = np.average(GRID, weights=weights)
    return mean, np.sqrt(np.average((GRID - mean) ** 2, weights=weights))


def cube(t, x, p):
    return x.q**3


@pytest.mark.parametrize(
    "filter",
    [
        da.filters.NeuralEnKF(4000),
        da.filters.PolynomialEnKF(4000, degree=7),
        da.filters.NeuralTransport(4000),
        da.filters.NeuralTransport(4000, focus=1),
        da.filters.LocalNeuralTransport(4000),
    ],
    ids=["nn_enkf", "poly_enkf", "nn_transport", "unfocused", "nn_local"],
)
def test_a_cubic_sensor_gives_the_conditional_mean(filter):
    mean, std = exact(stats.norm.pdf(8.0, GRID**3, 1.0))
    result, linear = (one_update(f, cube, 1.0, 8.0) for f in (filter, da.filters.EnKF(4000)))
    assert abs(linear.analysis_mean.mean() - mean) > 0.4
    assert abs(result.analysis_mean.mean() - mean) < (0.15 if isinstance(filter, da.filters.PolynomialEnKF) else 0.06)
    assert not result.fallback.any()
    # Only the transports make the spread depend on what was measured.
    assert (abs(result.analysis_std.mean() / std - 1) < 0.3) == ("Transport" in type(filter).__name__)


def laplace(predicted, generator):
    draws = torch.empty((2, *predicted.shape), dtype=predicted.dtype).exponential_(generator=generator)
    return predicted + 0.5 + 0.5 * (draws[0] - draws[1])


LAWS = {
    "student": ("q", da.noise.StudentT(0.5, 3), 3.5, stats.t.pdf(3.5, 3, GRID, 0.5)),
    "proportional": ("q", da.noise.Proportional(0.3, 0.1), 0.4, stats.norm.pdf(0.4, GRID, np.hypot(0.3 * GRID, 0.1))),
    "poisson": (lambda t, x, p: x.q.exp(), da.noise.Poisson(), 2.0, stats.poisson.pmf(2, np.exp(GRID))),
    "lognormal": (
        lambda t, x, p: x.q.exp(),
        da.noise.LogNormal(0.5),
        9.0,
        stats.lognorm.pdf(9, 0.5, scale=np.exp(GRID)),
    ),
    "sampled": (
        "q",
        da.noise.Sampled(laplace, lambda z, y: -(z - y - 0.5).abs() / 0.5),
        2.5,
        stats.laplace.pdf(2.5, GRID + 0.5, 0.5),
    ),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "filter", [da.filters.NeuralTransport(4000), da.filters.ParticleFilter(20_000)], ids=["nn", "pf"]
)
def test_any_noise_law_gives_its_posterior(filter, law):
    *problem, likelihood = LAWS[law]
    (mean, std), result = exact(likelihood), one_update(filter, *problem)
    assert result.analysis_mean.mean() == pytest.approx(mean, abs=0.15 * std)
    assert result.analysis_std.mean() == pytest.approx(std, rel=0.15)
    if "log_evidence" in result:
        evidence = np.trapezoid(stats.norm.pdf(GRID, 1, 1) * likelihood, GRID)
        assert result.log_evidence.mean() == pytest.approx(np.log(evidence), abs=0.05)


@pytest.mark.parametrize("name", ["enkf", "etkf"])
def test_linear_filters_use_the_bias_and_variance_of_a_sampled_law(name):
    mean, std = exact(stats.norm.pdf(2.5, GRID + 0.5, 0.5**0.5))
    result = one_update(configured(name, 4000), "q", da.noise.Sampled(laplace), 2.5)
    assert result.analysis_mean.mean() == pytest.approx(mean, abs=0.04)
    assert result.analysis_std.mean() == pytest.approx(std, rel=0.04)


def test_the_particle_filter_refuses_a_law_without_density():
    with pytest.raises(da.InputError, match="density of sensor 'y'.*nn_transport"):
        one_update(da.filters.ParticleFilter(100), "q", da.noise.Sampled(laplace), 1.0)


def test_collapsed_particles_give_a_warning():
    with pytest.warns(da.AssimilationWarning, match="collapsed"):
        one_update(da.filters.ParticleFilter(50), "q", 1e-3, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nn_enkf", "nn_transport", "nn_local"])
def test_a_ruined_network_falls_back_to_the_linear_map(name):
    ruinous = replace(QUICK, optimizer="sgd", learning_rate=1e6, keep_best=False, warm_start=True)
    result = run(configured(name, 3000, training=ruinous))
    mean, std, _ = kalman()
    assert (result.fallback.dropna("row") == 1).all()
    assert np.abs((result.analysis_mean - mean) / std).max() < 0.15


def test_the_printed_recipe_learns_raw_values():
    recipe = da.Training.paper(epochs=20, learning_rate=2e-3, held_out=0)
    result = one_update(da.filters.NeuralEnKF(600, training=recipe), cube, 1.0, 8.0, runs=1)
    assert result.analysis_mean.item() == pytest.approx(exact(stats.norm.pdf(8.0, GRID**3, 1.0))[0], abs=0.15)


@pytest.fixture
def optimiser_steps(monkeypatch):
    """The rate of each step."""
    rates, step = [], Adam.step

    def counted_step(optimizer):
        rates.append(optimizer.param_groups[0]["lr"])
        return step(optimizer)

    monkeypatch.setattr(Adam, "step", counted_step)
    return rates


@pytest.mark.parametrize(
    "changes, expected", [({"steps": 47}, 47), ({"epochs": 3, "batch_size": 32, "held_out": 0}, 12)]
)
def test_training_takes_the_steps_asked_for(changes, expected, optimiser_steps):
    one_update(da.filters.NeuralEnKF(128, training=replace(QUICK, **changes)), cube, 1.0, 8.0)
    assert len(optimiser_steps) == expected


def test_patience_stops_when_there_is_nothing_to_learn(optimiser_steps):
    one_update(da.filters.NeuralEnKF(200, training=replace(QUICK, steps=400, patience=2)), "q", 1.0, 1.0, runs=1)
    assert 0 < len(optimiser_steps) < 400


def test_ctrl_c_during_training_stays_a_keyboard_interrupt(monkeypatch, request):
    # A job that a shell started in the background ignores SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    before = signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(Task, "batches", lambda *arguments: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run(configured("nn_enkf", 50), None, table(TIMES[:1], VALUES[:1]))
    assert signal.getsignal(signal.SIGINT) is before


def test_a_polynomial_with_too_many_terms_is_refused():
    with pytest.raises(da.InputError, match="5,151 terms"):
        run(da.filters.PolynomialEnKF(degree=100))
