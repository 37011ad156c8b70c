import math

import numpy as np
import pytest
import torch
from problems import DRIFT, normal, oscillator
from scipy.linalg import expm

import torchda as da
from torchda.solve.integrator import Interval, Plan
from torchda.solve.propagator import Propagator


def forecast(model, integrator, values, end):
    return Propagator(Plan(model, integrator, 0.0))(values, Interval(0.0, end), torch.Generator().manual_seed(0))


@pytest.mark.parametrize("method", ["rk4", "dopri5", "dopri8"])
def test_forecasts_land_on_times_off_the_grid(method):
    start = oscillator().sample(5, torch.Generator().manual_seed(0))[None]
    values, path = forecast(oscillator(), da.Integrator(method, 0.02, rtol=1e-9, fused=False), start, 1.2345)
    np.testing.assert_allclose(values, start.numpy() @ expm(1.2345 * DRIFT).T, atol=2e-8)
    halfway = start[0].numpy() @ expm(path.times[30] * DRIFT).T
    np.testing.assert_allclose(
        [path.mean[0, 30], path.std[0, 30]], [halfway.mean(0)[:2], halfway.std(0, ddof=1)[:2]], atol=1e-5
    )
    assert path.times[-1] == 1.2345


def test_a_large_ensemble_does_not_hide_one_members_error_in_tiny_units():
    model = da.Model(
        lambda t, x, p: {"x": -p.rate * x.y, "y": p.rate * x.x}, {"x": 1.0, "y": 0.0}, {"rate": normal(0.0, 1.0)}
    )
    start = torch.tensor([1e-12, 0.0, 0.01], dtype=torch.float64).repeat(1, 5000, 1)
    start[0, 0, 2] = 20.0
    assert forecast(model, da.Integrator("dopri5"), start, 1.0)[0][0, 0, 0] / 1e-12 == pytest.approx(
        math.cos(20), abs=3e-5
    )


def test_members_that_blow_up_do_not_stall_the_rest():
    model = da.Model(lambda t, x, p: {"x": x.x**2}, {"x": 0.5})
    start = torch.tensor([0.1, 3.0, 0.5, 1.7, math.nan], dtype=torch.float64).reshape(1, -1, 1)
    values = forecast(model, da.Integrator("dopri5"), start, 1.0)[0].flatten()
    np.testing.assert_allclose(values, [0.1 / 0.9, math.nan, 1.0, math.nan, math.nan], rtol=1e-5)


def test_a_jump_in_the_right_hand_side_is_no_blow_up():
    model = da.Model(lambda t, x, p: {"x": torch.where(t > 0.37, 2.0, 0.0) + 0 * x.x}, {"x": 0.0})
    assert forecast(model, da.Integrator("dopri5"), torch.zeros(1, 3, 1).double(), 1.0)[0].mean() == pytest.approx(
        1.26, rel=1e-4
    )


def test_a_stiff_model_gets_advice():
    model = da.Model(lambda t, x, p: {"x": -1e7 * (x.x - torch.cos(t))}, {"x": 1.0})
    with pytest.raises(da.TorchdaError, match=r"`start`.*time unit.*stiff, which integrator=auto"):
        forecast(model, da.Integrator("dopri5", max_steps=200), torch.ones(1, 3, 1).double(), 1.0)


@pytest.mark.slow
def test_process_noise_is_fed_in_finely_enough_for_a_fast_model():
    model = da.Model(lambda t, x, p: {"x": -30 * x.x}, {"x": 0.0}, process_noise={"x": 2.0})
    values, _ = forecast(model, da.Integrator("dopri5"), torch.zeros(1, 20_000, 1).double(), 1.0)
    assert values.std() == pytest.approx(2 / math.sqrt(60), rel=0.04)


def test_gradients_flow_through_a_forecast():
    start = torch.ones(1, 2, 3, dtype=torch.float64, requires_grad=True)
    forecast(oscillator(), da.Integrator("rk4", 0.01, fused=False), start, 1.0)[0][0, 0, 0].backward()
    np.testing.assert_allclose(start.grad[0, 0], expm(DRIFT)[0], atol=1e-8)
