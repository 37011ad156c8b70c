"""Time keeps double precision, and a function's own tensors follow the members' device and dtype."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from problems import EACH_BELIEF, configured, normal
from scipy.linalg import expm

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.solve.integrator import Interval, Plan
from torchda.solve.propagator import Propagator

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
EPOCH = 1.7e9 + 50  # No float32 lies within 50 of it.
METHODS = ["auto", "rosenbrock", "rk4", "dopri5", "dopri8", "semi_implicit", "crank_nicolson"]
WAVES = {
    "number": lambda t, x, p: {"v": torch.cos(t - EPOCH)},
    "known parameter": lambda t, x, p: {"v": torch.cos(t - p.origin)},
    "known vector": lambda t, x, p: {"v": torch.cos(t - p.origins).mean()},
    "float32 vector": lambda t, x, p: {"v": torch.cos(t - torch.tensor([50.0, 50.0]) - 1.7e9).mean()},
    "through a state": lambda t, x, p: {"v": torch.cos(t + 0 * x.v - EPOCH)},
}


def forecast(model, method, start, span, dtype, inputs=()):
    values, rng = model.sample(1, torch.Generator())[None].to(dtype), torch.Generator()
    propagate = Propagator(
        Plan(
            model,
            da.Integrator(method, 0.5 if method == "rosenbrock" else 0.05, fused=False),
            start,
            ["ramp"][: len(inputs)],
        )
    )
    moved, _ = propagate(values, Interval(start, start + span, (0.0,) * len(inputs), inputs), rng)
    assert moved.dtype == dtype
    return moved[0, 0].detach().numpy()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("wave", WAVES)
def test_a_forecast_in_single_precision_sees_unix_time(wave, method):
    model = da.Model(WAVES[wave], {"v": 0.0}, {"origin": EPOCH, "origins": [EPOCH, EPOCH]})
    tolerance = 0.05 if method == "semi_implicit" else 3e-4
    assert forecast(model, method, EPOCH, 10.0, torch.float32) == pytest.approx(math.sin(10), abs=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_so_does_a_linear_input(method):
    model = da.Model(lambda t, x, p: {"v": p.ramp}, {"v": 0.0})
    tolerance = 0.06 if method == "semi_implicit" else 1e-4
    assert forecast(model, method, EPOCH, 2.0, torch.float32, (1.0,)) == pytest.approx(2.0, abs=tolerance)


@pytest.mark.parametrize("name", EACH_BELIEF)
def test_and_each_kind_of_belief_with_its_sensors(name):
    model = da.Model(WAVES["number"], {"v": normal(0.0, 0.01)})
    sensors = {"y": da.Sensor(lambda t, x, p: x.v + (t - EPOCH), 0.1, position=0.0)}
    table = da.read_observations(pd.DataFrame({"t": [EPOCH + 2], "y": [math.sin(2) + 2]}), sensors)
    options = {"start": EPOCH, "dtype": "float32", "integrator": da.Integrator("rk4", 0.25, fused=False)}
    result = da.assimilate(model, table, configured(name, 200), **options).to_xarray()
    assert result.analysis_mean.item() == pytest.approx(math.sin(2), abs=0.01)
    assert abs(result.innovation.item()) < 0.3


MATRIX = np.array([[-0.5, 1.0], [-1.0, -0.25]])
DOUBLE, SINGLE, LAYER = torch.tensor(MATRIX), torch.tensor(MATRIX).float(), torch.nn.Linear(2, 2, bias=False)
LAYER.weight.data = SINGLE.clone()
PRODUCTS = {
    "float64": lambda v: DOUBLE @ v,
    "float32": lambda v: v @ SINGLE.T,
    "numpy": lambda v: MATRIX @ v,
    "made": lambda v: torch.tensor([[-0.5, 1.0], [-1.0, -0.25]]) @ v,
    "joined": lambda v: torch.cat([v[1:], torch.zeros(1)]) - torch.tensor([0.5, 1.0]) * v[0] - last(v),
    "module": LAYER,
}


def last(v):
    return torch.cat([torch.zeros(1), v[1:] / 4])


def linear(product, spread=None):
    start = [1.0, 2.0] if spread is None else normal([1.0, 2.0], spread)
    return da.Model(lambda t, x, p: {"v": PRODUCTS[product](x.v)}, {"v": start})


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("product", PRODUCTS)
def test_captured_and_new_tensors_follow_the_members(product, dtype):
    for method in ("rk4", "dopri5", "crank_nicolson"):
        np.testing.assert_allclose(forecast(linear(product), method, 0.0, 1.0, dtype), expm(MATRIX) @ [1, 2], atol=1e-3)
    hollow, time = torch.ones(2, 5, dtype=dtype, device="meta"), torch.zeros((), dtype=torch.float64, device="meta")
    rates = right_hand_side(linear(product), 0.0)(time, hollow, hollow[:0], hollow[0, :0])
    assert (rates.shape, rates.device, rates.dtype) == (hollow.shape, hollow.device, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["etkf", "ekf", "ukf", "pctu"])
@pytest.mark.parametrize("product", ["float64", "numpy", "made", "module"])
def test_also_in_sensors_twin_experiments_and_each_kind_of_filter(product, name, dtype):
    model, steps = linear(product, 0.5), da.Integrator("rk4", 0.1, fused=False)
    twin = da.simulate(model, {"y": da.Sensor(lambda t, x, p: PRODUCTS[product](x.v), 1e-2)}, [1.0], integrator=steps)
    result = da.assimilate(model, twin, configured(name, 50), integrator=steps, dtype=dtype).to_xarray()
    np.testing.assert_allclose(result.analysis_mean[0, 0], np.linalg.solve(MATRIX, twin.values[0, 0]), atol=5e-3)


def test_a_function_that_needs_no_placing_is_called_once_and_plainly():
    modes = []

    def rhs(t, x, p):
        modes.append(torch.overrides.has_torch_function((x.v,)))
        return {"v": -x.v}

    function, states = right_hand_side(da.Model(rhs, {"v": 1.0}), 0.0), torch.ones(1, 4)
    modes.clear()
    function(torch.zeros((), dtype=torch.float64), states, states[:0], states[0, :0])
    assert modes == [False]
