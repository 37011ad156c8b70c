"""Priors, modes, ridges, switches and places on which a method must not go wrong without a word."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from problems import normal
from scipy import stats
from small import estimate, on_a_grid, readings, require_posterior, uniform
from torch.distributions import Beta, Gamma, GeneralizedPareto, InverseGamma, VonMises

import torchda as da


def still(t, x, p):
    return {"y": 0 * x.y}


def static(sensors, table, **parameters):
    return da.Model(still, {"y": 0.0}, parameters), da.read_observations(table, sensors)


VALUES = np.random.default_rng(0).normal(0, 0.2, 30)
SQUARES = (VALUES**2).sum()


@pytest.mark.parametrize(
    ("prior", "level", "exact"),
    [
        (Gamma(0.001, 0.001), torch.rsqrt, stats.gamma(15.001, scale=1 / (0.001 + SQUARES / 2))),
        (InverseGamma(0.001, 0.001), torch.sqrt, stats.invgamma(15.001, scale=0.001 + SQUARES / 2)),
    ],
)
def test_a_vague_prior_gives_the_conjugate_posterior(prior, level, exact):
    problem = static({"y": da.Sensor("y", lambda t, x, p: level(p.a))}, {"t": range(30), "y": VALUES}, a=prior)
    require_posterior(estimate(da.assimilate(*problem), "a"), (exact.mean(), exact.std()))


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (GeneralizedPareto(0.0, 1.0, 0.2), stats.genpareto(0.2)),
        (GeneralizedPareto(0.0, 1.0, -0.4), stats.genpareto(-0.4)),
        (Gamma(0.001, 0.001), stats.gamma(0.001, scale=1000)),
        (Beta(0.01, 0.01), stats.beta(0.01, 0.01)),
    ],
)
def test_an_unusual_prior_gives_the_posterior_on_a_grid(prior, law):
    grid = np.linspace(0.2, 0.8, 3000)
    result = da.assimilate(*static({"z": da.Sensor("a", 0.04)}, {"t": [0], "z": [0.5]}, a=prior))
    require_posterior(estimate(result, "a"), on_a_grid(grid, law.logpdf(grid) + stats.norm.logpdf(0.5, grid, 0.04)))


def test_an_angle_that_the_data_say_nothing_of_keeps_its_prior():
    result = da.assimilate(*static({"y": da.Sensor("y", 1.0)}, {"t": [0], "y": [0.0]}, a=VonMises(0.0, 2.0)))
    require_posterior(estimate(result, "a"), (0.0, stats.vonmises(2.0).std()))


def test_a_narrow_mode_gets_its_share():
    def surprise(t, x, p):
        wide, narrow = (-((p.a - at) / s).square().sum() / 2 - 5 * math.log(s) for at, s in ((2, 0.3), (-2, 0.075)))
        return (2 * (14 - torch.logaddexp(wide, narrow))).sqrt()

    prior = torch.distributions.Uniform(torch.full((5,), -5.0), 5.0)
    result = da.assimilate(*static({"z": da.Sensor(surprise, 1.0)}, {"t": [0], "z": [0.0]}, a=prior))
    assert (result.to_xarray()["posterior_samples"][0, :, 1] < 0).mean() == pytest.approx(0.5, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["sensor", "map"])
def test_particles_stay_spread_along_a_curved_ridge(where):
    """The posterior of a is proportional to 1 / a. Each run alone rests on the 60 particles that fit the first row."""
    table = {"t": np.arange(1.0, 1001), "y": 1 + 0.03 * np.random.default_rng(0).normal(size=1000)}
    product, parameters = lambda t, x, p: p.a * p.b, {"a": uniform(0.2, 5), "b": uniform(0.2, 5)}
    model, data = static({"y": da.Sensor(product if where == "sensor" else "y", 0.03)}, table, **parameters)
    if where == "map":
        model = da.Model(lambda t, x, p: {"y": product(t, x, p)}, {"y": 0.0}, parameters, time_step=1.0)
    result = da.assimilate(model, data, da.filters.ParticleFilter(), start=0, runs=4, check=False)
    require_posterior(estimate(result, "a"), (1.49, 1.29), shift=0.2, ratio=0.15)


def test_whole_numbers_stay_whole_among_particles():
    seen = []

    def thinned(t0, t1, x, p, seed):
        seen.append(float(x.n))
        return {"n": np.random.default_rng(seed).binomial(round(float(x.n)), float(p.keep))}

    model = da.Model(da.Simulator(thinned, workers=0), {"n": 100.0}, {"keep": uniform(0.2, 0.95)})
    da.assimilate(
        model, readings([1, 2, 3, 4], 1.5, n=[60, 35, 20, 2]), da.filters.ParticleFilter(200), start=0, check=False
    )
    assert len(seen) >= 800 and all(count == round(count) >= 0 for count in seen)


def switched_on():
    return da.Model(
        lambda t, x, p: {"a": torch.where(t > p.h, 5.0, 0.0) - 0.5 * x.a}, {"a": 0.0}, {"h": normal(4.2, 0.3)}
    )


def test_the_extended_filter_learns_the_time_of_a_switch():
    live = da.Assimilator(switched_on(), {"a": da.Sensor("a", 0.3)}, da.filters.EKF(), start=0)
    live.step(5.0, {"a": 2.7})
    found = [own.item() for own in live.step(6.0, {"a": 5.4})["h"]]
    require_posterior(found, (4.378, 0.068), shift=0.2, ratio=0.2)


def test_a_filter_that_follows_gradients_refuses_an_unknown_switch():
    with pytest.raises(da.InputError, match="jump lies that depends on 'h'"):
        da.assimilate(switched_on(), readings([5.0], 0.3, a=[2.7]), da.filters.Var4D(), start=0)


@pytest.mark.slow
def test_the_local_network_is_no_worse_than_the_enkf_on_folded_readings():
    def ring(t, x, p):
        return {"u": torch.tanh(1.6 * (0.55 * x.u.roll(1) + 0.3 * x.u + 0.15 * x.u.roll(2)))}

    model = da.Model(ring, {"u": normal(np.zeros(32), 1.0)}, time_step=1.0, process_noise={"u": 0.45}, period=32)
    folded = da.Sensor(lambda t, x, p: (x.u[::2] - 0.3).abs(), 0.1, position=np.arange(0.0, 32, 2))
    twin, local = da.simulate(model, {"z": folded}, np.arange(1.0, 101)), da.filters.LocalNeuralTransport()
    errors = [da.assimilate(model, twin, own).summary()["scores"] for own in (local, da.filters.EnKF(local.members))]
    assert errors[0]["rmse_analysis"]["mean"] <= errors[1]["rmse_analysis"]["mean"]


def two_fields(size, **positions):
    states = {"T": normal(np.zeros(30), 1.0), "S": normal(np.zeros(size), 1.0)}
    copy = lambda t, x, p: {"T": x.T, "S": x.T[:size]}  # noqa: E731
    return da.Model(copy, states, time_step=1.0, positions={"T": np.arange(30.0), **positions})


def test_a_field_without_positions_lies_where_one_of_its_shape_does():
    data = da.read_observations({"t": [1], "z": [2.0]}, {"z": da.Sensor("T[7]", 0.1)})
    result = da.assimilate(two_fields(30), data, da.filters.LETKF(), start=0)
    T, S = (result.field(name)["analysis_mean"].to_numpy().ravel() for name in "TS")
    assert pytest.approx(T) == S and T[7] == pytest.approx(2.0, abs=0.1)
    with pytest.raises(da.InputError, match="where the components of 'S' lie"):
        da.assimilate(two_fields(20), data, da.filters.LETKF(), start=0)
    assert da.assimilate(two_fields(20, S=None), data, da.filters.LETKF(), start=0).summary()["complete"]


def sea():
    """Nodes every two degrees, around an island that is 24 degrees wide."""
    nodes = np.array([(lon, lat) for lon in range(0, 41, 2) for lat in range(-20, 21, 2)], float)
    nodes = nodes[abs(nodes - (20, 0)).max(1) > 10]
    prior = normal(np.zeros(len(nodes)), 1.0)
    return da.Model(lambda t, x, p: {"h": x.h}, {"h": prior}, time_step=1.0, positions={"h": nodes}, sphere=6371.0)


@pytest.mark.parametrize(("position", "cause"), [([40, 260], "beyond a pole"), ([200, 40], "out of reach")])
def test_a_sensor_off_the_map_is_refused(position, cause):
    data = da.read_observations(
        {"t": [1], "z": [2.0]}, {"z": da.Sensor(lambda t, x, p: x.h[0], 0.1, position=position)}
    )
    with pytest.raises(da.InputError, match=cause):
        da.assimilate(sea(), data, da.filters.LETKF(10, radius=400.0), start=0)


def test_a_report_far_from_any_node_is_set_aside_and_counted():
    table = pd.DataFrame({"t": 1, "lon": [3.0, 9.0, 20.0], "lat": [1.0, 1.0, 0.0], "h": [1.0, 0.5, 50.0]})

    def analysed(lines):
        data = da.read_observations(lines, {"h": da.Sensor("h", 0.1, track=["lon", "lat"])})
        return da.assimilate(sea(), data, da.filters.LETKF(10, radius=800.0), start=0)

    with pytest.warns(da.AssimilationWarning, match="set aside"):
        result = analysed(table)
    assert result.summary()["diagnostics"]["set_aside"]["mean"] == 1
    np.testing.assert_allclose(
        result.to_xarray()["analysis_mean"], analysed(table[:2]).to_xarray()["analysis_mean"], atol=1e-9
    )
