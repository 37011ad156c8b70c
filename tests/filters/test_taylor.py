"""The Taylor filters against quadrature, the Kalman filter and the extended one."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.polynomial.hermite_e import hermegauss
from problems import EXACT, RK4, kalman, normal, oscillator, run

import torchda as da
from torchda.filters import DAHO, EKF, HOPUF, HOPUFG
from torchda.models.systems import arctan
from torchda.models.systems.lorenz96 import lorenz96


def updated(filter, model, sensors, **values):
    """The result of one row at the start."""
    frame = pd.DataFrame({"t": [0.0], **{name: [value] for name, value in values.items()}})
    return run(filter, model, da.read_observations(frame, sensors)).isel(run=0, time=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [HOPUF, HOPUFG])
@pytest.mark.parametrize(
    ("order", "expected"), [(1, [0.98182]), (3, [0.94837, 0.14648]), (5, [0.91890, 0.44121, -0.50674])]
)
def test_the_scalar_estimators_have_the_coefficients_that_quadrature_gives(kind, order, expected):
    model = da.Model(arctan.constant, {"x": normal(0.0, 0.1**0.5)})
    sensors, values = {"y": da.Sensor(arctan.reading, 0.1)}, np.linspace(-0.6, 0.7, order + 2)
    filter = kind(update_order=order, taylor_order=3)
    means = [updated(filter, model, sensors, y=value).analysis_mean.item() for value in values]
    coefficients = np.polynomial.polynomial.polyfit(values, means, order)
    np.testing.assert_allclose(coefficients[1::2], expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(coefficients[::2], 0, atol=1e-10)


@pytest.mark.parametrize(
    "filter", [DAHO(), HOPUFG(), HOPUF(), HOPUFG(update_order=3)], ids=["1-2", "2-2", "fitted", "3-2"]
)
def test_an_update_by_two_quadratic_sensors_is_the_regression_on_a_quadrature_grid(filter):
    model = da.Model(lambda t, x, p: {"x": 0.0 * x.x}, {"x": normal([1.0, -0.5], [0.5, 0.8])})
    sensors = {
        "u": da.Sensor(lambda t, x, p: x.x[0] * x.x[1], 0.3),
        "v": da.Sensor(lambda t, x, p: x.x[0] ** 2 + x.x[1], 0.2),
    }
    nodes, weights = hermegauss(8)
    grid = np.indices([8] * 4).reshape(4, -1)
    germs, weights = nodes[grid], weights[grid].prod(0) / weights.sum() ** 4
    x, order = np.stack([1 + 0.5 * germs[0], -0.5 + 0.8 * germs[1]], 1), getattr(filter, "update_order", 1)
    u, v = x[:, 0] * x[:, 1] + 0.3 * germs[2] - 0.2, x[:, 0] ** 2 + x[:, 1] + 0.2 * germs[3] - 1.5
    design = np.stack([u**i * v**j for i in range(order + 1) for j in range(order + 1 - i)], 1)
    fit = np.linalg.lstsq(design * weights[:, None] ** 0.5, x * weights[:, None] ** 0.5, rcond=None)[0]
    result = updated(filter, model, sensors, u=0.2, v=1.5)
    np.testing.assert_allclose(result.analysis_mean, fit[0], rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.analysis_std, np.sqrt(weights @ (x - design @ fit) ** 2), rtol=0, atol=1e-10)


@pytest.mark.parametrize("filter", [DAHO(taylor_order=3), HOPUFG(), HOPUF()], ids=lambda f: type(f).__name__)
@pytest.mark.parametrize("process", [(0, 0, 0), (0.3, 0, 0.2)], ids=["plain", "noisy"])
def test_each_is_the_kalman_filter_on_a_linear_problem(filter, process):
    result = run(filter, oscillator(process_noise=dict(zip("abk", process, strict=True))), integrator=EXACT)
    mean, std, _ = kalman(process=process)
    np.testing.assert_allclose(result.analysis_mean[0], mean, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.analysis_std[0], std, rtol=0, atol=1e-10)


def test_the_papers_reduction_is_the_kalman_filter_within_its_sampling_error():
    result, (mean, std, _) = run(HOPUF(keep_moments=False, samples=4000)), kalman()
    assert np.abs((result.analysis_mean[0] - mean) / std).max() < 0.05
    assert np.abs(result.analysis_std[0] / std - 1).max() < 0.05


def ring(size, **options):
    return da.Model(lorenz96, {"x": normal(np.linspace(6.0, 9.0, size), 0.3)}, {"forcing": 8.0}, **options)


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_first_orders_give_the_extended_kalman_filter(noise):
    model, steps = ring(4, process_noise={"x": noise}), da.Integrator("rk4", 0.05, fused=False)
    sensors = {"x": da.Sensor("x[::2]", 0.1), "y": da.Sensor(lambda t, x, p: torch.atan(x.x[1] / 4), 0.05)}
    twin = da.simulate(model, sensors, [0.1, 0.3, 0.35, 0.6], runs=2, integrator=steps)
    first, extended = (run(f, model, twin, integrator=steps) for f in (HOPUFG(update_order=1, taylor_order=1), EKF()))
    for name in ("analysis_mean", "analysis_std"):
        np.testing.assert_allclose(first[name], extended[name], rtol=0, atol=1e-10)


def test_the_least_squares_reduction_keeps_a_skewed_shape():
    """A measurement that says nothing must leave x = 1 + k + k²/2 as skewed as it was."""
    model = da.Model(lambda t, x, p: {"x": p.k + p.k**2 / 2}, {"x": normal(1.0, 1e-3)}, {"k": normal(0.0, 0.4)})
    observations = da.read_observations(pd.DataFrame({"t": [1.0], "x": [1.0]}), {"x": da.Sensor("x", 1e4)})
    kept, gaussian = (
        run(f, model, observations, start=0.0).isel(run=0, time=0, variable=0) for f in (HOPUF(), HOPUFG())
    )
    k = 0.4 * np.array([-1.645, 1.645])
    np.testing.assert_allclose([kept.analysis_lower, kept.analysis_upper], 1 + k + k**2 / 2, atol=0.02)
    assert gaussian.analysis_lower < kept.analysis_lower - 0.1


@pytest.mark.parametrize(
    ("filter", "message"),
    [
        (DAHO(taylor_order=5), "Order 5 in 40 variables, with 1,221,759 terms.*filter.taylor_order"),
        (HOPUF(), "1,929,501 moments for each of 861 powers.*filter.update_order"),
    ],
)
def test_orders_too_large_are_refused_with_the_size(filter, message):
    with pytest.raises(da.InputError, match=message):
        da.Assimilator(ring(40), {"x": da.Sensor("x", 1.0)}, filter)


@pytest.mark.parametrize(
    ("function", "name"),
    [(torch.abs, "'abs'"), (torch.relu, "relu"), (lambda x: torch.where(x > 0, x, 2 * x), "'>'"), (torch.i0, "i0")],
)
@pytest.mark.parametrize("where", ["right-hand side", "sensor"])
def test_an_operation_without_a_series_is_named(function, name, where):
    rate, reading = (function, torch.sin) if where == "right-hand side" else (torch.sin, function)
    model = da.Model(lambda t, x, p: {"x": rate(x.x)}, {"x": normal(1.0, 0.1)})
    with pytest.raises(da.InputError, match=f"(?i){where}.*no Taylor series.*{name}.*ekf"):
        da.Assimilator(model, {"y": da.Sensor(lambda t, x, p: reading(x.x), 1.0)}, HOPUF(), integrator=RK4)
