"""Every kind of model without process noise, against closed forms and quadrature."""

import numpy as np
import pytest
import torch
from problems import DRIFT, RK4, TIMES, VALUES, kalman, normal, oscillator, smoothed, table
from sampling.answers import (
    Exact,
    assert_moments,
    assert_posterior,
    constant,
    evidence,
    grid,
    quadrature,
    regression,
    rows,
    sample,
)
from scipy import stats
from torch.distributions import Uniform

import torchda as da

K, WIDTH = grid(0.125, 1.125)
RATE = {"k": Uniform(0.125, 1.125)}
T, READINGS = np.c_[[1.0, 2.0, 4.0]], np.c_[[6.3, 3.4, 1.6]]
SENSORS = {"v": da.Sensor("c", 0.5)}
DECAY = rows(SENSORS, t=T[:, 0], v=READINGS[:, 0])
PLAIN = da.Integrator(fused=False)


def given(predicted, readings=READINGS):
    return quadrature(K, stats.norm.logpdf(readings, predicted, 0.5).sum(0) + WIDTH)


def decay(t, x, p):
    return {"c": -p.k * x.c}


def advance(start, end, x, p):
    return {"c": x.c * np.exp(-p.k * (end - start))}


class Module(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(-torch.ones(()))

    def forward(self, t, x, p):
        return {"c": self.weight * p.k * x.c}


KINDS = {
    "compiled": (da.Model(decay, {"c": 10.0}, RATE), {"integrator": da.Integrator("rk4", 0.5, fused=True)}),
    "fixed steps": (da.Model(decay, {"c": 10.0}, RATE), {"integrator": da.Integrator("rk4", 0.5, fused=False)}),
    "single precision": (da.Model(decay, {"c": 10.0}, RATE), {"integrator": PLAIN, "dtype": "float32"}),
    "module": (da.Model(Module(), {"c": 10.0}, RATE), {"integrator": PLAIN}),
    "map": (da.Model(lambda t, x, p: {"c": x.c * (-p.k / 2).exp()}, {"c": 10.0}, RATE, time_step=0.5), {}),
    "simulator": (da.Model(da.Simulator(advance, workers=0), {"c": 10.0}, RATE), {"members": 512}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_decay_however_it_is_written(kind):
    model, options = KINDS[kind]
    assert_posterior(sample(model, DECAY, start=0, **options), "k", given(10 * np.exp(-K * T)))


def test_the_trajectory_and_the_forecast_are_given_the_whole_record():
    ahead = [4.0, 6.0]
    result = sample(oscillator(), table(), 2048, integrator=RK4, forecast_to=ahead)
    found = result.to_xarray().isel(run=0)
    exact = Exact(*smoothed(np.append(TIMES, ahead), np.vstack([VALUES, np.full((2, len(DRIFT) - 1), np.nan)])), 0)
    for track in ("analysis", "smoothed"):
        assert_moments(found[f"{track}_mean"], found[f"{track}_std"], exact, 0.1)
    assert evidence(result) == pytest.approx(kalman()[2], abs=0.05)


def test_a_start_that_is_computed_from_a_parameter():
    model = da.Model(decay, {"c": lambda p: 5 / p.k}, RATE)
    assert_posterior(sample(model, DECAY, start=0, integrator=RK4), "k", given(5 / K * np.exp(-K * T)))


def test_doses():
    cells = {"t": [0, 1, 1.5, 2, 4], "v": [np.nan, 6.3, np.nan, 7.4, 2.6], "dose": [10, 0, 4, 0, 0]}
    observations = rows(SENSORS, {"dose": da.Input(adds_to="c")}, **cells)
    predicted = 10 * np.exp(-K * T) + 4 * np.exp(-K * (T - 1.5)) * (T > 1.5)
    result = sample(da.Model(decay, {"c": 0.0}, RATE), observations, integrator=PLAIN)
    assert_posterior(result, "k", given(predicted, np.c_[[6.3, 7.4, 2.6]]))


@pytest.mark.parametrize(("interpolation", "sums"), [("hold", [2.0, 4.0, 14.0]), ("linear", [2.0, 5.5, 13.5])])
def test_inputs(interpolation, sums):
    model, readings = da.Model(lambda t, x, p: {"c": p.k * p.u}, {"c": 0.0}, RATE), [1.2, 2.2, 7.0]
    inputs = {"u": da.Input(interpolation=interpolation)}
    observations = rows(SENSORS, inputs, t=[0, 1, 2, 4], v=[np.nan, *readings], u=[2, 2, 5, 3])
    assert_posterior(sample(model, observations, integrator=PLAIN), "k", given(K * np.c_[sums], np.c_[readings]))


@pytest.mark.slow
@pytest.mark.parametrize(("counters", "since"), [(["new"], [0, 1, 2]), ({"new": 1.5}, [0, 1.5, 3])])
def test_counters(counters, since):
    model = da.Model(lambda t, x, p: {"c": -p.k * x.c, "new": p.k * x.c}, {"c": 10, "new": 0}, RATE, counters=counters)
    readings = 10 * (np.exp(-0.5 * np.c_[since]) - np.exp(-0.5 * T))
    observations = rows({"v": da.Sensor("new", 0.5)}, t=T[:, 0], v=readings[:, 0])
    exact = given(10 * (np.exp(-K * np.c_[since]) - np.exp(-K * T)), readings)
    assert_posterior(sample(model, observations, start=0, integrator=PLAIN), "k", exact)


def test_a_brief_pulse_between_breakpoints():
    def rhs(t, x, p):
        return {"c": p.k * torch.where((t >= 1.5) & (t < 1.51), 500.0, 0.0)}

    readings = np.c_[[0.1, 3.0, 2.6]]
    model, observations = (
        da.Model(rhs, {"c": 0}, RATE, breakpoints=[1.5, 1.51]),
        rows(SENSORS, t=T[:, 0], v=readings[:, 0]),
    )
    assert_posterior(sample(model, observations, start=0, integrator=PLAIN), "k", given(5 * K * (T > 1.5), readings))


def test_a_long_record_enters_in_blocks():
    readings = np.random.default_rng(0).normal(0.5, 0.5, 131)
    result = sample(constant(RATE), rows({"v": da.Sensor("k", 0.5)}, v=readings), record_every=10)
    assert_posterior(result, "k", given(K, np.c_[readings]))


def test_without_unknowns_the_evidence_is_the_likelihood():
    result = sample(da.Model(decay, {"c": 10.0}, {"k": 0.5}), DECAY, 64, start=0, integrator=RK4)
    assert evidence(result) == pytest.approx(stats.norm.logpdf(READINGS, 10 * np.exp(-T / 2), 0.5).sum(), abs=1e-4)
    assert not result.summary()["warnings"]


def test_many_unknowns():
    size, rng = 24, np.random.default_rng(0)
    design = rng.normal(size=(2 * size, size)) + rng.normal(size=(2 * size, 1))
    readings, matrix = design @ rng.normal(size=size) + rng.normal(0, 0.5, 2 * size), torch.from_numpy(design)
    cells = {f"v[{index}]": [value] for index, value in enumerate(readings)}
    observations = rows({"v": da.Sensor(lambda t, x, p: matrix @ p.k, 0.5)}, **cells)
    result = sample(constant({"k": normal([0.0] * size, 1.0)}), observations, None)
    exact = regression(design, readings, 0.5, np.zeros(size), np.ones(size))
    assert_posterior(result, [f"k[{index}]" for index in range(size)], exact)


def test_a_member_whose_model_blows_up_has_no_likelihood():
    """c = 1 / (1 − k t) passes its pole before the last row wherever k > 1/4."""
    model, readings = da.Model(lambda t, x, p: {"c": p.k * x.c**2}, {"c": 1.0}, RATE), np.c_[[1.2, 1.5, 3.0]]
    observations, sound = rows(SENSORS, t=T[:, 0], v=readings[:, 0]), K < 0.25
    result = sample(model, observations, 512, start=0, integrator=da.Integrator("rk4", 0.25, fused=False))
    assert_posterior(result, "k", given(np.where(sound, 1 / (1 - K * T), 1e9), readings))


def test_nor_has_one_whose_simulator_raises():
    def fragile(start, end, x, p):
        if p.k > 0.7:
            raise ValueError("too fast")
        return advance(start, end, x, p)

    result = sample(da.Model(da.Simulator(fragile, workers=0), {"c": 10.0}, RATE), DECAY, 512, start=0)
    assert_posterior(result, "k", given(10 * np.exp(-K * T)))
    assert result.summary()["failed_model_runs"] > 0
