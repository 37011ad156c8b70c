"""The linear filters and smoothers against the Kalman filter, and their invariances."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import RK4, TIMES, VALUES, configured, kalman, normal, oscillator, run, smoothed, table

import torchda as da
from torchda.models.systems.lorenz96 import lorenz96

FINE = da.Integrator("dopri5", rtol=1e-10)


def prior_of(members, model=None):
    """The sample mean and covariance of the members that a run starts from."""
    start = run(da.filters.FreeRun(members), model, table(TIMES[:1], VALUES[:1])).posterior_samples[0].to_numpy()
    return {"mean": start.mean(0), "covariance": np.cov(start.T)}


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("name", ["etkf", "letkf", "enks", "ienks"])
def test_square_roots_equal_the_kalman_filter_of_their_own_prior(name, rotate):
    result = run(configured(name, 6, rotate=rotate), integrator=FINE)
    mean, std, _ = kalman(**prior_of(6))
    np.testing.assert_allclose(result.analysis_mean[0], mean, atol=1e-7)
    np.testing.assert_allclose(result.analysis_std[0], std, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["enks", "ienks"])
def test_a_long_lag_gives_the_exact_smoother(name):
    result = run(configured(name, 6, lag=20), integrator=FINE)
    mean, std = smoothed(**prior_of(6))
    np.testing.assert_allclose(result.smoothed_mean[0], mean, atol=1e-7)
    np.testing.assert_allclose(result.smoothed_std[0], std, atol=1e-7)


@pytest.mark.parametrize("name", ["enks", "ienks"])
def test_a_lag_of_two_uses_two_later_rows(name):
    result = run(configured(name, 6, lag=2), integrator=FINE)
    np.testing.assert_allclose(
        result.smoothed_mean[0, 1], smoothed(TIMES[:4], VALUES[:4], **prior_of(6))[0][1], atol=1e-7
    )


@pytest.mark.parametrize("name", ["enkf", "nn_enkf"])
def test_the_error_shrinks_as_members_grow(name):
    mean, std, _ = kalman()
    few, many = (
        np.sqrt((((run(configured(name, n), runs=4).analysis_mean - mean) / std) ** 2).mean()) for n in (50, 5000)
    )
    assert many < min(0.04, few / 4)


@pytest.mark.parametrize("integrator", [RK4, da.Integrator()])
def test_process_noise_matches_the_kalman_filter(integrator):
    result = run(da.filters.EnKF(20_000), oscillator(process_noise={"b": 0.7, "k": 0.2}), integrator=integrator)
    mean, std, _ = kalman(process=(0, 0.7, 0.2))
    assert np.abs((result.analysis_mean - mean) / std).max() < 0.05
    np.testing.assert_allclose(result.analysis_std[0], std, rtol=0.025)


def test_correlated_noise_with_gaps():
    covariance = np.array([[0.16, -0.2], [-0.2, 0.36]])
    sensor = da.Sensor(["a", "b"], da.noise.Correlated(covariance), columns=["a", "b"])
    observations = da.read_observations(
        pd.DataFrame({"t": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1]}), {"both": sensor}
    )
    result = run(da.filters.ETKF(6), None, observations, integrator=FINE)
    np.testing.assert_allclose(result.analysis_mean[0], kalman(noise=covariance, **prior_of(6))[0], atol=1e-7)
    evidence = run(da.filters.ParticleFilter(50_000), None, observations).log_evidence.sum()
    assert evidence == pytest.approx(kalman(noise=covariance)[2], abs=0.15)


def test_a_standard_deviation_for_each_value():
    std = np.linspace(0.1, 1.5, len(TIMES))
    frame = pd.DataFrame({"t": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1], "a error": std})
    observations = da.read_observations(frame, {"a": da.Sensor("a", "a_error"), "b": da.Sensor("b", 0.6)})
    noise = [np.diag([level**2, 0.36]) for level in std]
    exact = run(da.filters.ETKF(6), None, observations, integrator=FINE)
    np.testing.assert_allclose(exact.analysis_mean[0], kalman(noise=noise, **prior_of(6))[0], atol=1e-7)
    np.testing.assert_allclose(
        run(da.filters.EnKF(20_000), None, observations).analysis_std[0], kalman(noise=noise)[1], rtol=0.03
    )


def test_inflation_scales_the_spread_alone():
    plain, inflated = (run(da.filters.ETKF(10, inflation=i), None, table(TIMES[:1], VALUES[:1])) for i in (1.0, 1.3))
    np.testing.assert_allclose(inflated.analysis_std, 1.3 * plain.analysis_std)
    np.testing.assert_allclose(inflated.analysis_mean, plain.analysis_mean)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.data(), st.sampled_from(["etkf", "denkf", "enkf_n", "letkf"]), st.integers(3, 9), st.integers(1, 7))
def test_order_and_units_of_sensors_do_not_matter(data, name, members, count):
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    design, values, noise = rng.normal(size=(count, 2)), rng.normal(size=count), rng.uniform(0.5, 2, count)

    def analysis(order, factors, offsets):
        def sensor(i):
            return da.Sensor(
                lambda t, x, p: factors[i] * (design[i, 0] * x.a + design[i, 1] * x.b + offsets[i]),
                factors[i] * noise[i],
            )

        live = da.Assimilator(
            oscillator(), {f"s{order[i]}": sensor(i) for i in range(count)}, configured(name, members)
        )
        estimate = live.step(0, {f"s{order[i]}": factors[i] * (values[i] + offsets[i]) for i in range(count)})
        return torch.stack([estimate.mean, estimate.std])

    changed = analysis(
        data.draw(st.permutations(range(count))), 10 ** rng.uniform(-6, 6, count), rng.normal(0, 300, count)
    )
    torch.testing.assert_close(changed, analysis(range(count), np.ones(count), np.zeros(count)), rtol=1e-6, atol=1e-8)


def ring(size, forcing=8.0):
    return da.Model(lorenz96, {"x": normal([2.0] * size, 1.0)}, {"forcing": forcing}, period=size)


def test_letkf_equals_a_kalman_update_at_each_site():
    model, size, radius = ring(30), 30, 2.0
    twin = da.simulate(model, {"x": da.Sensor("x[::2]", 0.8)}, [0.0])
    members = run(da.filters.FreeRun(7), model, twin).posterior_samples[0].to_numpy()
    result, covariance, mean = run(da.filters.LETKF(7, radius=radius), model, twin), np.cov(members.T), members.mean(0)

    def taper(r):  # Gaspari and Cohn's equation 4.10.
        if r <= 1:
            return -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
        return r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r) if r < 2 else 0.0

    from scipy.optimize import brentq

    half_width = radius / brentq(lambda r: taper(r) - np.exp(-0.5), 0, 1)
    for site in (0, 7, 29):
        weights = np.array([taper(min(abs(site - j), size - abs(site - j)) / half_width) for j in range(0, size, 2)])
        near = 2 * np.flatnonzero(weights > 0)
        gain = np.linalg.solve(
            covariance[np.ix_(near, near)] + np.diag(0.64 / weights[near // 2]), covariance[near, site]
        )
        error = twin.values[0, 0].numpy()[near // 2] - mean[near]
        assert result.analysis_mean[0, 0, site] == pytest.approx(mean[site] + gain @ error)
        assert result.analysis_std[0, 0, site] ** 2 == pytest.approx(
            covariance[site, site] - gain @ covariance[near, site]
        )


@pytest.mark.slow
@pytest.mark.parametrize("name, members", [("letkf", 12), ("enkf_n", 24), ("nn_local", 60)])
def test_lorenz96_is_tracked_and_its_forcing_found(name, members):
    model, step = ring(20, normal(7.0, 1.0)), da.Integrator("rk4", 0.05, fused=True)
    twin = da.simulate(
        model, {"x": da.Sensor("x", 1.0)}, 0.1 * np.arange(1, 61), truth={"forcing": 8.5}, integrator=step
    )
    filter = configured(name, members, inflation=1.0 if name == "enkf_n" else 1.05)
    summary = da.assimilate(model, twin, filter, integrator=step, burn_in=3).summary()
    assert summary["scores"]["rmse_analysis"]["mean"] < 0.55
    assert summary["parameters"]["forcing"]["mean"] == pytest.approx(8.5, abs=0.5)


@pytest.mark.parametrize("name", ["ienks", "esmda"])
def test_strong_constraint_methods_refuse_process_noise(name):
    with pytest.raises(da.InputError, match="process noise.*enks"):
        run(configured(name, 10), oscillator(process_noise={"a": 0.1}))
