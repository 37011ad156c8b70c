"""Without a filter, one is chosen that gets the problem right."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from problems import composed, kalman, normal, oscillator, smoothed, table
from torch.distributions import LogNormal, Uniform

import torchda as da


def test_a_small_model_gets_the_exact_posterior_and_the_reason():
    result = da.assimilate(oscillator(), table())
    summary, (means, spreads) = result.summary(), smoothed()
    assert summary["filter"] == "SMC"
    assert summary["choice"]["reason"] in repr(result)
    assert summary["parameters"]["k"]["mean"] == pytest.approx(means[-1, 2], abs=0.1 * spreads[-1, 2])


def test_a_linear_gaussian_model_gets_the_kalman_smoother():
    model = da.Model(oscillator().rhs, {"a": normal(1, 1), "b": normal(0, 0.7)}, {"k": 0.5}, process_noise={"a": 0.3})
    result = da.assimilate(model, table(), start=0)
    means = kalman(process=(0.3, 0, 0), covariance=np.diag([1.0, 0.49, 0.0]))[0]
    assert result.summary()["filter"] == "EKF"
    np.testing.assert_allclose(result.to_xarray()["smoothed_mean"][0, -1], means[-1, :2], atol=1e-4)


def test_a_start_that_is_not_normal_is_no_case_for_the_kalman_smoother():
    model = da.Model(lambda t, x, p: {"c": 0.0}, {"c": Uniform(0.0, 1.0)})
    result = da.assimilate(
        model, da.read_observations(pd.DataFrame({"t": [0], "c": [1.0]}), {"c": da.Sensor("c", 0.1)})
    )
    half_normal_mean = 1 - 0.1 * np.sqrt(2 / np.pi)
    assert result.to_xarray()["analysis_mean"].item() == pytest.approx(half_normal_mean, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "name", "cause", "most_error"),
    [
        ("experiment=sakov_lorenz63 observations.count=40", "ParticleFilter", "chaotic", 0.6),
        ("model=lorenz96 observations.count=200", "EnKFN", "chaotic", 0.35),
        ("model=lorenz96 model.size=160 observations.count=100", "LETKF", "position", 0.4),
    ],
)
def test_a_chaotic_model_is_tracked(overrides, name, cause, most_error):
    build = composed(*overrides.split())
    model = build.model()
    summary = da.assimilate(model, build.observations(model), integrator=build.integrator(), burn_in=2).summary()
    assert summary["filter"] == name
    assert cause in summary["choice"]["reason"]
    assert summary["scores"]["rmse_analysis"]["mean"] < most_error


def decay(t, x, p):
    return {"c": -p.rate * x.c}


def own_noise(predicted, rng):
    return predicted + 0.1 * torch.randn(predicted.shape, generator=rng)


@pytest.mark.parametrize(
    ("noise", "gate", "name"), [(da.noise.Sampled(own_noise), None, "NeuralTransport"), (0.1, 6.0, "ParticleFilter")]
)
def test_what_the_sampler_cannot_take_goes_to_a_filter_that_can(noise, gate, name):
    frame = pd.DataFrame({"t": [1.0, 2.0], "c": 5 * np.exp(-0.5 * np.array([1.0, 2.0]))})
    model = da.Model(decay, {"c": 5.0}, {"rate": LogNormal(-1.0, 0.5)})
    observations = da.read_observations(frame, {"c": da.Sensor("c", noise)})
    summary = da.assimilate(model, observations, start=0, gate=gate).summary()
    assert summary["filter"] == name
    assert summary["parameters"]["rate"]["mean"] == pytest.approx(0.5, abs=0.02)


def test_the_command_says_what_it_chose_and_takes_no_settings_for_it(torchda, tmp_path, capsys, without_plots):
    assert torchda("experiment=school_flu", "filter=auto", "hydra.run.dir=run") is None
    said = capsys.readouterr().out
    assert (
        said.index("Chose SMC.") < said.index("SMC is expected to take about") < said.index("draws from the posterior")
    )
    beta = json.loads((tmp_path / "run" / "summary.json").read_text())["parameters"]["beta"]
    assert (beta["mean"], beta["std"]) == pytest.approx((1.671, 0.027), abs=0.004)
    assert "takes no settings" in torchda("experiment=school_flu", "filter=auto", "+filter.members=9")


def test_noisy_states_of_a_nonlinear_model_get_the_smoothing_posterior():
    model = da.Model(lambda t, x, p: {"a": x.a.abs()}, {"a": -1.0}, time_step=1.0, process_noise={"a": 1.0})
    observations = da.read_observations(pd.DataFrame({"t": [1, 2], "a": [0.0, 3.0]}), {"a": da.Sensor("a", 1.0)})
    result = da.assimilate(model, observations, start=0)
    grid = np.linspace(-8, 8, 1601)
    weights = np.exp(-((grid - 1) ** 2) / 2 - grid**2 / 2 - (3 - abs(grid)) ** 2 / 4)
    assert result.summary()["exact"]
    assert result.to_xarray()["smoothed_mean"][0, 0].item() == pytest.approx(np.average(grid, weights=weights), abs=0.1)


def test_a_run_goes_on_with_the_filter_that_it_began_with(tmp_path):
    first = da.assimilate(oscillator(), table(), da.filters.EnKFN(), checkpoint=tmp_path / "run.npz", check=False)
    again = da.assimilate(oscillator(), table(), checkpoint=tmp_path / "run.npz", check=False)
    assert again.summary()["parameters"] == first.summary()["parameters"]
    assert "began with this filter" in repr(again) and "approximate" in repr(again)
