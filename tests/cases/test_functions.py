"""A user's function means what it means in torch, for one member, at every time."""

import math
import random

import numpy as np
import pytest
import torch
from problems import configured, normal
from small import course, estimate, on_a_grid, readings, require_posterior, uniform

import torchda as da

BELIEFS = ["free", "ekf", "pctu"]  # Members, a tangent and a series.


def through_a_view(t, x, p):
    source = torch.zeros_like(x.u)
    source[0][1] = 5 * torch.sin(t)
    return {"u": source - x.u}


def through_an_alias(t, x, p):
    rate = -x.u
    inner = rate[0]
    inner += torch.where(t > 1, 5.0, 0.0)
    return {"u": rate}


@pytest.mark.parametrize("name", BELIEFS)
@pytest.mark.parametrize(
    ("rhs", "right"),
    [
        (through_a_view, 3.5 * math.exp(-2) + 2.5 * (math.sin(2) - math.cos(2))),
        (through_an_alias, math.exp(-2) + 5 * (1 - math.exp(-1))),
    ],
)
def test_a_write_reaches_all_that_shares_its_memory(rhs, right, name):
    mean, _ = course(da.Model(rhs, {"u": normal(np.ones((2, 2)), 1e-6)}), 2.0, configured(name, 8))
    assert (mean["u[0,1]"], mean["u[1,1]"]) == pytest.approx((right, math.exp(-2)), rel=1e-4)


def test_a_parameter_that_is_changed_in_place_stays_the_members_own():
    def rhs(t, x, p):
        k = p.k
        if t > 5:
            k *= 0.5
        return {"y": -k * x.y}

    times, grid = np.arange(1.0, 11.0), np.linspace(0.05, 1, 4000)
    exposure = np.minimum(times, 5) + np.maximum(times - 5, 0) / 2
    values = 10 * np.exp(-0.3 * exposure)
    result = da.assimilate(da.Model(rhs, {"y": 10.0}, {"k": uniform(0.05, 1)}), readings(times, 0.5, y=values), start=0)
    misfit = (10 * np.exp(-grid[:, None] * exposure) - values) / 0.5
    require_posterior(estimate(result, "k"), on_a_grid(grid, -(misfit**2).sum(1) / 2))


def test_a_sum_is_over_one_member():
    def step(t, x, p):
        return {"a": x.a + torch.where(t > 1, -0.01 * torch.stack([x.a, x.b]).sum(), 0), "b": x.b}

    model = da.Model(step, {"a": normal(1.0, 1e-4), "b": normal(1.0, 1e-4)}, time_step=1.0)
    assert course(model, 4.0, da.filters.FreeRun(100))[0]["a"] == pytest.approx(0.98 - 0.0198, abs=1e-4)


@pytest.mark.parametrize("name", BELIEFS)
@pytest.mark.parametrize(
    ("rate", "right"),
    [(lambda t: (torch.stack([t > 1, t > 1]) + (t > 1.5))[0] * 1.0, 1.0), (lambda t: (t > 1).double() // 0.1, 9.0)],
)
def test_truth_values_and_floor_division_are_torchs(rate, right, name):
    model = da.Model(lambda t, x, p: {"y": rate(t) + 0 * x.y}, {"y": normal(0.0, 1e-9)})
    assert course(model, 2.0, configured(name, 8))[0]["y"] == pytest.approx(right, rel=1e-5)


OWN = np.random.default_rng(0)


@pytest.mark.parametrize(
    "term",
    [
        lambda t: np.random.randn() * torch.sin(t),
        lambda t: torch.randn(()) * torch.sin(t),
        lambda t: random.random() * t,
        lambda t: OWN.normal() * (t > 1),
        lambda t: np.random.default_rng().normal() * t,
        lambda t: OWN.normal() if t > 1 else 0.0,
    ],
)
def test_a_random_term_is_refused(term):
    with pytest.raises(da.InputError, match="random numbers"):
        course(da.Model(lambda t, x, p: {"y": -x.y + term(t)}, {"y": normal(1.0, 0.1)}), 2.0)


@pytest.mark.parametrize("integrator", [None, da.Integrator("rk4", 0.1)], ids=["auto", "rk4"])
@pytest.mark.parametrize("name", ["enkf", "ekf", "ukf", "pctu", "daho", "ienks"])
def test_a_live_filter_sees_a_captured_value_change(name, integrator):
    settings = {"k": 0.1}
    model = da.Model(lambda t, x, p: {"y": -settings["k"] * x.y}, {"y": normal(1.0, 1e-6)})
    live = da.Assimilator(model, {"y": da.Sensor("y", 100.0)}, configured(name, 20), start=0, integrator=integrator)
    live.step(1.0, {"y": 1.0})
    settings["k"] = 1.0
    assert live.step(2.0, {"y": 0.3})["y"][0].item() == pytest.approx(math.exp(-1.1), rel=1e-4)


def test_what_a_live_filter_made_once_outlasts_a_change_of_its_model():
    settings, made = {"k": 0.1}, []

    class Counting(da.filters.EnKF):
        def predict(self, forecast, measurement, context):
            context.once(note)
            return super().predict(forecast, measurement, context)

    def note(context):
        made.append(settings["k"])

    model = da.Model(lambda t, x, p: {"y": -settings["k"] * x.y}, {"y": normal(1.0, 0.1)})
    live = da.Assimilator(model, {"y": da.Sensor("y", 1.0)}, Counting(members=20), start=0)
    live.step(1.0, {"y": 1.0})
    settings["k"] = 1.0
    live.step(2.0, {"y": 0.3})
    assert made == [0.1]
