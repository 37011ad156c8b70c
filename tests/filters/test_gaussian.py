"""The extended and unscented Kalman filters against exact results, filterpy and finite differences."""

import runpy

import numpy as np
import pandas as pd
import pytest
import torch
from problems import (
    EXACT,
    NOISE,
    RK4,
    ROOT,
    TIMES,
    VALUES,
    kalman,
    normal,
    oscillator,
    rauch_tung_striebel,
    run,
    sensors,
    table,
)
from scipy import integrate, stats
from torch.distributions import LogNormal

import torchda as da
from torchda.filters import EKF, UKF

both = pytest.mark.parametrize("kind", [EKF, UKF])


@both
@pytest.mark.parametrize("process", [(0, 0, 0), (0.3, 0, 0.2)], ids=["plain", "noisy"])
def test_filter_smoother_and_likelihood_are_exact_on_a_linear_problem(kind, process):
    model = oscillator(process_noise=dict(zip("abk", process, strict=True)))
    result = run(kind(smooth=True), model, integrator=EXACT)
    *filtered, evidence = kalman(process=process)
    np.testing.assert_allclose([result.analysis_mean[0], result.analysis_std[0]], filtered, rtol=0, atol=1e-10)
    smoothed = [result.smoothed_mean[0], result.smoothed_std[0]]
    np.testing.assert_allclose(smoothed, rauch_tung_striebel(process), rtol=0, atol=1e-10)
    assert result.log_evidence.sum().item() == pytest.approx(evidence, abs=1e-10)
    assert da.log_likelihood(model, table(), kind(), integrator=EXACT).item() == pytest.approx(evidence, abs=1e-10)


def swing(state):
    return np.array([state[1], -np.sin(state[0]) - 0.1 * state[1]])


def swung(state, span):
    return integrate.solve_ivp(lambda t, x: swing(x), (0, span), state, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def seen(state):
    return np.array([np.sin(state[0]), np.sqrt(1 + state[0] ** 2 + state[1] ** 2)])


def jacobian(function, state):
    """By complex steps, which have no cancellation."""
    return np.stack([function(state + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(state))], 1)


READINGS = np.array([[0.9, 1.5], [0.4, 1.45], [-0.1, 1.3], [-0.6, 1.4]])


def pendulum(filter):
    model = da.Model(
        lambda t, x, p: {"angle": x.speed, "speed": -torch.sin(x.angle) - 0.1 * x.speed},
        {"angle": normal(1.0, 0.4), "speed": normal(0.0, 0.3)},
    )
    own = {
        "a": da.Sensor(lambda t, x, p: torch.sin(x.angle), 0.1),
        "b": da.Sensor(lambda t, x, p: torch.sqrt(1 + x.angle**2 + x.speed**2), 0.2),
    }
    frame = pd.DataFrame({"t": [0.5, 1.0, 1.5, 2.0], "a": READINGS[:, 0], "b": READINGS[:, 1]})
    result = run(filter, model, da.read_observations(frame, own), start=0.0, integrator=EXACT)
    return np.column_stack([result.analysis_mean[0], result.analysis_std[0], result.log_evidence[0]])


def followed(reference, predict, update):
    reference.x, reference.P, reference.R = np.array([1.0, 0.0]), np.diag([0.16, 0.09]), np.diag([0.01, 0.04])
    reference.Q, rows = np.zeros((2, 2)), []
    for reading in READINGS:
        predict()
        update(reading)
        rows.append([*reference.x, *np.sqrt(np.diag(reference.P)), reference.log_likelihood])
    return rows


def test_the_extended_filter_is_filterpys():
    reference = pytest.importorskip("filterpy.kalman").ExtendedKalmanFilter(2, 2)

    def predict():
        slope = jacobian(lambda state: swung(state, 0.5), reference.x)
        reference.x, reference.P = swung(reference.x, 0.5), slope @ reference.P @ slope.T

    expected = followed(reference, predict, lambda z: reference.update(z, lambda state: jacobian(seen, state), seen))
    np.testing.assert_allclose(pendulum(EKF()), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1.0, 2.0, 0.0), (0.3, 2.0, 1.0), (1.0, 1.0, -1.0)])
def test_the_unscented_filter_is_filterpys(alpha, beta, kappa):
    library = pytest.importorskip("filterpy.kalman")
    points = library.MerweScaledSigmaPoints(2, alpha, beta, kappa)
    reference = library.UnscentedKalmanFilter(2, 2, 0.5, seen, swung, points)
    expected = followed(reference, reference.predict, reference.update)
    np.testing.assert_allclose(pendulum(UKF(alpha=alpha, beta=beta, kappa=kappa)), expected, rtol=0, atol=1e-9)


def test_the_extended_filter_takes_the_slope_of_the_branch_at_a_kink():
    model = da.Model(lambda t, x, p: {"x": -x.x.abs()}, {"x": normal([1.0, -1.0], 0.1)})
    observations = da.simulate(model, {"x": da.Sensor(lambda t, x, p: x.x.relu(), 0.1)}, [0.5], integrator=RK4)
    result = run(EKF(), model, observations)
    std = 0.1 * np.exp([-0.5, 0.5])
    np.testing.assert_allclose(result.forecast_std[0, 0], std, rtol=1e-5)
    np.testing.assert_allclose(result.analysis_std[0, 0], [(std[0] ** -2 + 100) ** -0.5, std[1]], rtol=1e-5)


@both
@pytest.mark.parametrize("damping", [torch.sin, torch.abs], ids=["smooth", "kinked"])
def test_gradients_of_the_likelihood_are_its_finite_differences(kind, damping):
    def likelihood(settings):
        model = da.Model(
            lambda t, x, p: {"a": x.b, "b": p.k - p.stiffness * x.a - 0.2 * damping(x.b)},
            {"a": normal(1.0, 1.0), "b": normal(0.1, 0.7)},
            {"k": normal(0.5, 0.8), "stiffness": settings[0]},
            process_noise={"b": settings[1]},
        )
        own = {"a": da.Sensor("a", settings[2]), "b": da.Sensor(lambda t, x, p: p.stiffness * x.b, NOISE[1])}
        steps = da.Integrator("rk4", 0.4)
        return da.log_likelihood(model, table(TIMES[:4], VALUES[:4]), kind(), sensors=own, integrator=steps).sum()

    settings = torch.tensor([1.2, 0.3, 0.4], dtype=torch.float64, requires_grad=True)
    likelihood(settings).backward()
    centre, shifts = settings.detach(), 1e-5 * torch.eye(3, dtype=torch.float64)
    expected = [(likelihood(centre + shift) - likelihood(centre - shift)).item() / 2e-5 for shift in shifts]
    np.testing.assert_allclose(settings.grad, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", [None, da.Integrator("rk4", 0.05)], ids=["adaptive", "fixed"])
def test_gradients_to_noise_levels_are_those_of_the_exact_likelihood(integrator):
    def exact(levels):
        return kalman(noise=np.diag([levels[1], NOISE[1]]) ** 2, process=(levels[0], 0, 0))[2]

    levels, centre = torch.tensor([0.3, 0.4], dtype=torch.float64, requires_grad=True), np.array([0.3, 0.4])
    model, own = oscillator(process_noise={"a": levels[0]}), sensors() | {"a": da.Sensor("a", levels[1])}
    da.log_likelihood(model, table(), sensors=own, integrator=integrator).backward()
    expected = [(exact(centre + shift) - exact(centre - shift)) / 2e-5 for shift in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(levels.grad, expected, rtol=1e-4)


@pytest.mark.slow
def test_the_example_recovers_both_noise_levels():
    found = runpy.run_path(str(ROOT / "examples" / "fit_noise.py"))["logarithms"].exp().tolist()
    assert found == pytest.approx([0.5, 0.3], rel=0.15)


@both
def test_a_variable_on_a_log_scale_has_its_log_normal_posterior(kind):
    prior = LogNormal(*torch.tensor([0.5, 0.4], dtype=torch.float64))
    model = da.Model(lambda t, x, p: {"x": -0.5 * x.x}, {"x": prior}, bounds={"x": (0, None)})
    twin = da.simulate(model, {"x": da.Sensor("x", da.noise.LogNormal(0.3))}, [1.0], integrator=EXACT)
    result, value = run(kind(), model, twin, integrator=EXACT), twin.values.item()
    law = stats.lognorm(0.24, scale=value**0.64)
    found = [result[f"analysis_{name}"].item() for name in ("mean", "std", "lower", "upper")]
    np.testing.assert_allclose(found, [law.mean(), law.std(), *law.interval(0.9)], rtol=1e-8)
    assert result.log_evidence.item() == pytest.approx(stats.lognorm(0.5).logpdf(value), abs=1e-8)
    assert result.crps_analysis.item() == pytest.approx(crps(law, result.truth.item()), rel=1e-6)


def crps(law, truth):
    below = integrate.quad(lambda x: law.cdf(x) ** 2, law.ppf(1e-12), truth)[0]
    return below + integrate.quad(lambda x: law.sf(x) ** 2, truth, law.isf(1e-12))[0]


def test_the_score_of_a_gaussian_is_its_integral():
    model = da.Model(lambda t, x, p: {"x": 0.0}, {"x": normal(0.0, 0.4)})
    twin = da.simulate(model, {"x": da.Sensor("x", 0.3)}, [1.0], integrator=RK4)
    result = run(EKF(), model, twin)
    law = stats.norm(0.64 * twin.values.item(), 0.24)
    assert result.crps_analysis.item() == pytest.approx(crps(law, result.truth.item()), rel=1e-6)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: UKF(alpha=0), "filter.alpha"),
        (lambda: UKF(alpha=2), "filter.beta"),
        (lambda: run(UKF(kappa=-3)), "filter.kappa"),
        (lambda: EKF(smooth="yes"), "filter.smooth"),
    ],
)
def test_bad_settings_are_refused_by_name(attempt, message):
    with pytest.raises(da.InputError, match=message):
        attempt()
