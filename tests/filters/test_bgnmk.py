"""The Gauss-Newton smoother against the exact one, and against importance sampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import matrix_power
from problems import DRIFT, NOISE, PRIOR_MEAN, PRIOR_STD, normal, oscillator, run, table
from scipy.integrate import solve_ivp

import torchda as da
from torchda.filters import BGNMK
from torchda.models.systems.lorenz84 import lorenz84

GAP, READING, CONSTANTS = 0.6, np.array([0.3, -0.5]), {"a": 0.25, "b": 4.0, "F": 2.0, "G": 1.0}
TRUTH = np.array([1.0, 0.0, -0.75])
STEPS = da.Integrator("rk4", 0.05, fused=False)


def stepped(time):
    """The oscillator's flow by any rule of four stages and fourth order."""
    one = sum(matrix_power(DRIFT * STEPS.step, k) / factorial for k, factorial in enumerate([1, 1, 2, 6, 24]))
    return matrix_power(one, round(time / STEPS.step))


def errors(monkeypatch, **settings):
    """At each pseudo-time, the largest errors of mean and covariance, in exact standard deviations."""
    past, update = [], BGNMK.update

    def watched(self, belief, prediction, measurement, context):
        analysis = update(self, belief, prediction, measurement, context)
        past.extend((time, estimate.coefficients[0].numpy()) for time, estimate in analysis.past)
        return analysis

    with monkeypatch.context() as patch:
        patch.setattr(BGNMK, "update", watched)
        result = run(BGNMK(degree=2, **settings), None, table([GAP], READING[None]), start=0.0, integrator=STEPS)
    np.testing.assert_allclose(result.past_time, np.arange(0, GAP - 1e-9, settings["pseudo_step"]))
    np.testing.assert_array_equal(result.past_mean[0], [rows[0] for _, rows in past])
    design, found = stepped(GAP)[:2] / NOISE[:, None], []
    first = np.linalg.inv(np.diag(PRIOR_STD**-2) + design.T @ design)
    mean = first @ (PRIOR_MEAN / PRIOR_STD**2 + design.T @ (READING / NOISE))
    for time, rows in past:
        flow = stepped(time)
        covariance = flow @ first @ flow.T
        std = np.sqrt(np.diag(covariance))
        wrong = (rows[0] - flow @ mean) / std, (rows[1:].T @ rows[1:] - covariance) / np.outer(std, std)
        found.append([np.abs(part).max() for part in wrong])
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize("pseudo_step", [0.6, 0.3, 0.1])
@pytest.mark.parametrize("belief", ["ensemble", "chaos"])
@pytest.mark.parametrize("maps", ["projection", "bayesian"])
@pytest.mark.parametrize("scheme", ["direct", "random_variable"])
def test_one_measurement_counts_once_however_many_steps_there_are(monkeypatch, scheme, maps, belief, pseudo_step):
    found = errors(monkeypatch, scheme=scheme, maps=maps, belief=belief, pseudo_step=pseudo_step)
    # A Bayesian regression on 256 samples shrinks the gain a little, and doubts it.
    np.testing.assert_allclose(found, 0, atol=1e-10 if maps == "projection" else 0.04)


@pytest.mark.parametrize("belief", ["ensemble", "chaos"])
def test_the_correction_mends_the_gaussian_schemes_mean_but_not_its_spread(monkeypatch, belief):
    plain, corrected = (
        errors(monkeypatch, scheme="gaussian", belief=belief, pseudo_step=0.1, correction=flag)[0]
        for flag in (False, True)
    )
    assert corrected[0] < 1e-10 < 0.1 < plain[0]
    assert corrected[1] == pytest.approx(plain[1])
    assert plain[1] > 0.5


@pytest.mark.parametrize("belief", ["ensemble", "chaos"])
@pytest.mark.parametrize("scheme", ["gaussian", "random_variable"])
def test_the_variance_correction_is_exact_on_a_linear_model(monkeypatch, scheme, belief):
    found = errors(monkeypatch, scheme=scheme, belief=belief, pseudo_step=0.1, correction="variance")
    np.testing.assert_allclose(found, 0, atol=1e-10)


def test_the_random_variable_scheme_is_corrected_only_on_request():
    model = da.Model(lambda t, x, p: {"x": x.y**2, "y": 0.0}, {"x": normal(0.0, 0.5), "y": normal(0.5, 0.6)})
    observations = da.read_observations(pd.DataFrame({"t": [1.0], "x": [2.0]}), {"x": da.Sensor("x", 0.1)})

    def bias(**settings):
        """The mean of x + y² at the start, minus that of x one time unit later."""
        result = run(BGNMK(pseudo_step=1.0, **settings), model, observations, start=0.0, integrator=STEPS)
        (x, y), (_, spread) = result.past_mean[0, 0].values, result.past_std[0, 0].values
        return x + y**2 + spread**2 - result.analysis_mean[0, 0, 0].item()

    assert abs(bias(correction="mean")) < 0.05  # It is one Newton step.
    assert bias() == bias(correction=False) < -0.15


def lorenz_rates(t, flat):
    x, y, z = flat.reshape(3, -1)
    return np.ravel([2 - y * y - z * z - x / 4, x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z])


def atmosphere(gap, runs=1):
    model = da.Model(lorenz84, {"x": normal(1.0, 0.3), "y": normal(0.0, 0.3), "z": normal(-0.75, 0.3)}, CONSTANTS)
    return model, da.simulate(model, {"q": da.Sensor(["x", "y", "z"], 0.1)}, [gap], runs=runs, integrator=STEPS)


@pytest.fixture(scope="module")
def posterior():
    """The initial state's mean and standard deviation, by importance sampling."""
    start = np.random.default_rng(0).normal([[1.0], [0.0], [-0.75]], 0.3, (3, 100_000))
    end = solve_ivp(lorenz_rates, (0, 0.4), start.ravel(), t_eval=[0.4], rtol=1e-6).y.reshape(3, -1)
    weights = np.exp(-0.5 * np.square((end.T - atmosphere(0.4)[1].values[0].numpy()) / 0.1).sum(1))
    return np.average(start, 1, weights), np.sqrt(np.diag(np.cov(start, aweights=weights)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*degree is too low")
@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"scheme": "direct"}, id="direct"),
        pytest.param({}, id="random_variable"),
        pytest.param({"correction": "mean"}, id="mean"),
        pytest.param({"scheme": "gaussian", "correction": "variance", "pseudo_step": 0.05}, id="variance"),
        pytest.param({"belief": "chaos"}, id="chaos"),
        pytest.param({"belief": "chaos", "propagation": "nonlinear_map"}, id="adaptive"),
        pytest.param({"belief": "chaos", "propagation": "gram_schmidt", "maps": "bayesian"}, id="full"),
    ],
)
def test_the_past_of_lorenz84_is_near_its_posterior(posterior, settings):
    result, (mean, std) = run(BGNMK(**settings), *atmosphere(0.4), integrator=STEPS), posterior
    np.testing.assert_allclose((result.past_mean[0, 0] - mean) / std, 0, atol=0.5)
    np.testing.assert_allclose(result.past_std[0, 0] / std, 1, atol=0.25)


def papers_start(days, smoother):
    """The paper's experiment for 20 draws of its noise, 10% of the state: the estimates of the initial state."""
    model, gap = da.Model(lorenz84, dict.fromkeys("xyz", normal(0.0, 1.0)), CONSTANTS), days / 5
    noise = 0.1 * np.abs(solve_ivp(lorenz_rates, (0, gap), TRUTH, rtol=1e-8).y[:, -1])
    sensors, truth = {"q": da.Sensor(["x", "y", "z"], noise)}, dict(zip("xyz", TRUTH, strict=True))
    observations = da.simulate(model, sensors, [gap], truth=truth, runs=20, integrator=STEPS)
    return run(smoother, model, observations, integrator=STEPS).isel(past_time=0)


def test_steps_of_six_hours_cross_eight_days_in_under_ten_iterations():
    start = papers_start(8, BGNMK(members=64, pseudo_step=0.05))
    assert start.converged.all() and start.iterations.max() < 10
    assert ((start.past_lower <= TRUTH) & (start.past_upper >= TRUTH)).mean() >= 0.85
    # The prior has 0.72.
    assert np.sqrt(np.square(start.past_mean.values - TRUTH).mean(1)).mean() < 0.45


def test_direct_smoothing_diverges_at_four_days():
    with pytest.warns(da.AssimilationWarning, match="did not converge"):
        start = papers_start(4, BGNMK(scheme="direct", members=64, pseudo_step=0.8, max_iterations=50))
    assert start.converged.sum() <= 2


@pytest.mark.parametrize("scheme", ["direct", "gaussian", "random_variable"])
def test_what_does_not_converge_is_no_estimate(scheme):
    with pytest.warns(da.AssimilationWarning, match="did not converge"):
        result = run(BGNMK(scheme=scheme, pseudo_step=1.0, max_iterations=2), *atmosphere(2.0), integrator=STEPS)
    assert not result.converged.any()
    for name in ("mean", "std", "lower", "upper"):
        assert np.isnan(result[f"past_{name}"][0, 0]).all()
    assert np.isnan(result.rmse_past).all()


def test_runs_that_converge_keep_their_estimates_beside_those_that_do_not():
    problem, settings = atmosphere(0.8, runs=8), {"scheme": "direct", "pseudo_step": 0.8, "members": 32}
    patient = run(BGNMK(**settings), *problem, integrator=STEPS)
    limit = int(patient.iterations.median())
    with pytest.warns(da.AssimilationWarning, match="did not converge"):
        hasty = run(BGNMK(**settings, max_iterations=limit), *problem, integrator=STEPS)
    np.testing.assert_allclose(hasty.past_mean, patient.past_mean.where(patient.iterations[:, 0] <= limit), atol=1e-10)


def test_a_reading_at_the_vertex_of_a_parabola_converges_and_its_iterations_count():
    model = da.Model(lambda t, x, p: {"x": 0.0}, {"x": normal(0.1, 0.2)})
    sensors = {"y": da.Sensor(lambda t, x, p: x.x**2, 0.1)}
    result = run(BGNMK(), model, da.read_observations(pd.DataFrame({"t": [0.2], "y": [-0.3]}), sensors), start=0.0)
    grid = np.linspace(-2, 2, 4001)
    mean = np.average(grid, weights=np.exp(-0.5 * ((grid - 0.1) / 0.2) ** 2 - 0.5 * ((grid**2 + 0.3) / 0.1) ** 2))
    assert result.past_mean.item() == pytest.approx(mean, abs=0.02)
    assert result.iterations.item() > 2  # The step back, which is linear, takes two.


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: BGNMK(scheme="pseudo"), "filter.scheme.*random_variable"),
        (lambda: BGNMK(correction="spread"), "filter.correction.*mean or variance"),
        (lambda: BGNMK(correction=1), "filter.correction"),
        (lambda: BGNMK(scheme="direct", correction="mean"), "filter.correction=false"),
        (lambda: BGNMK(pseudo_step=0), "filter.pseudo_step"),
        (lambda: run(BGNMK(pseudo_step=1e-9)), "filter.pseudo_step"),
        (lambda: BGNMK(propagation="gram_schmidt"), "filter.belief=chaos"),
        (lambda: run(BGNMK(), oscillator(process_noise={"a": 0.1})), "without process noise"),
    ],
)
def test_bad_settings_are_refused_by_name(attempt, message):
    with pytest.raises(da.InputError, match=message):
        attempt()
