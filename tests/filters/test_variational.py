"""3D-Var and 4D-Var against Kalman formulas with a fixed covariance, and against SciPy's minimum of their cost."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from problems import RK4, normal, run
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import least_squares
from second_device import DEVICE, second_device

import torchda as da
from torchda.filters import Var3D, Var4D
from torchda.filters.variational.background import of_snapshots
from torchda.observations.neighbourhoods import gaspari_cohn

pytestmark = pytest.mark.filterwarnings("ignore:.*Measurements lie")
SIZE, NOISE = 6, 0.5
RANDOM = np.random.default_rng(0)
MATRIX = 0.6 * np.eye(SIZE) + 0.5 * np.roll(np.eye(SIZE), 1, 1)
START = np.linspace(-1, 1, SIZE)
VALUES = RANDOM.normal(size=(5, SIZE // 2))
VALUES[1, 0] = VALUES[3] = np.nan
SNAPSHOTS = RANDOM.normal(size=(30, SIZE)) @ MATRIX
COVARIANCE = np.cov(SNAPSHOTS.T)
SPREADS = np.linspace(0.5, 1.0, SIZE)


def taper(size, radius):
    offsets = np.abs(np.arange(size)[:, None] - np.arange(size))
    return gaspari_cohn(torch.from_numpy(np.minimum(offsets, size - offsets)).double(), radius).numpy()


def linear_module():
    layer = torch.nn.Linear(SIZE, SIZE, bias=False, dtype=torch.float64)
    layer.weight.data = torch.tensor(MATRIX)
    return layer


def ring(rhs=None, **options):
    return da.Model(rhs or linear_module(), {"x": normal(START, 1.0)}, time_step=1.0, period=SIZE, **options)


def table(values=VALUES, measures="x[::2]"):
    frame = pd.DataFrame(values, columns=[f"y[{index}]" for index in range(values.shape[1])])
    return da.read_observations(frame.assign(t=1.0 + frame.index), {"y": da.Sensor(measures, NOISE)}, "t")


def by_formulas(covariance, lag, process=0.0):
    """The estimates with a fixed B `lag` steps back, and the true spread of their errors, which B does not give."""
    mean, errors, now, means, spreads = START, np.eye(SIZE), 0, [], []
    for time, row in enumerate(VALUES, 1):
        if time - now > lag:
            mean, errors, now = MATRIX @ mean, MATRIX @ errors @ MATRIX.T + process**2 * np.eye(SIZE), now + 1
        flow, used = np.linalg.matrix_power(MATRIX, time - now), ~np.isnan(row)
        design = flow[::2][used]
        gain = np.linalg.solve(design @ covariance @ design.T + NOISE**2 * np.eye(used.sum()), design @ covariance).T
        mean, kept = mean + gain @ (row[used] - design @ mean), np.eye(SIZE) - gain @ design
        errors = kept @ errors @ kept.T + NOISE**2 * gain @ gain.T
        means.append(flow @ mean), spreads.append(np.diag(flow @ errors @ flow.T) ** 0.5)
    return np.array(means), np.array(spreads)


def assert_as_by_formulas(result, covariance, lag, process=0.0):
    mean, spread = by_formulas(covariance, lag, process)
    np.testing.assert_allclose(result.analysis_mean[0], mean, atol=1e-6)
    np.testing.assert_allclose(result.analysis_std[0], spread, rtol=0.1)


BACKGROUNDS = {
    "number": ({"background": 0.7}, 0.49 * np.eye(SIZE)),
    "correlated": ({"background": SPREADS, "radius": 0.8}, np.outer(SPREADS, SPREADS) * taper(SIZE, 0.8)),
    "matrix": ({"background": COVARIANCE, "scale": 0.3}, 0.3 * COVARIANCE),
    "function": ({"background": lambda vectors: vectors @ torch.from_numpy(COVARIANCE)}, COVARIANCE),
    "snapshots": ({"climate": SNAPSHOTS, "scale": 0.3, "radius": 0.8}, 0.3 * COVARIANCE * taper(SIZE, 0.8)),
}


@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_var3d_is_the_kalman_update_with_each_kind_of_background_and_knows_its_error(kind):
    settings, covariance = BACKGROUNDS[kind]
    result = run(Var3D(members=1000, **settings), ring(process_noise={"x": 0.3}), table(), start=0)
    assert_as_by_formulas(result, covariance, 0, process=0.3)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_var4d_through_a_module(matrix_free, monkeypatch):
    if matrix_free:
        monkeypatch.setattr("torchda.filters.variational.minimum.DENSE_COLUMNS", 0)
    model, filter = ring(), Var4D(members=1000, background=COVARIANCE, lag=2, tolerance=1e-7)
    result = run(filter, model, table(), start=0)
    assert_as_by_formulas(result, COVARIANCE, 2)
    np.testing.assert_allclose(result.smoothed_mean[0, -3].data @ (MATRIX @ MATRIX).T, result.analysis_mean[0, -1])
    assert model.rhs.weight.grad is None and result.converged.min() == 1


@pytest.mark.parametrize("lag", [0, 1])
def test_a_nonlinear_cost_has_the_minimum_that_scipy_finds(lag):
    """A whole Gauss-Newton step overshoots on this sensor, and would diverge."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    model, values = da.Model(network, {"x": normal([0.3, -0.2], 1.0)}, time_step=1.0), np.array([[0.1, -0.2]])
    observations = table(values, lambda t, x, p: (30 * x.x).atan() * 10)

    def advanced(x):
        return network(torch.tensor(x).float()).detach().double().numpy()

    background = np.array([0.3, -0.2]) if lag else advanced([0.3, -0.2])
    ahead = advanced if lag else lambda x: x

    def residuals(x):
        return np.append((x - background) / 2, (10 * np.arctan(30 * ahead(x)) - values[0]) / NOISE)

    best = least_squares(residuals, background, jac="3-point", diff_step=1e-3).x
    settings = {"background": 2.0, "max_iterations": 40, "members": 4}
    result = run(Var4D(lag=1, **settings) if lag else Var3D(**settings), model, observations, start=0)
    np.testing.assert_allclose(result.analysis_mean[0, 0], ahead(best), atol=2e-5)
    with pytest.warns(da.AssimilationWarning, match="did not converge"):
        run(Var3D(background=2.0, max_iterations=2), model, observations, start=0)


def test_the_climate_of_a_free_run_is_the_stationary_covariance():
    damped = torch.tensor(0.8 * MATRIX)
    model = ring(lambda t, x, p: {"x": damped @ x.x}, process_noise={"x": 1.0})
    exact = solve_discrete_lyapunov(damped.numpy(), np.eye(SIZE))
    found, expected = (
        run(Var3D(scale=0.1, members=4, **settings), model, table(), start=0).analysis_mean
        for settings in ({}, {"background": exact})
    )
    np.testing.assert_allclose(found, expected, atol=0.08)


def test_a_large_climate_is_tapered_at_four_spacings_and_keeps_a_constant_state_apart():
    snapshots = RANDOM.normal(size=(20, 100)).cumsum(1) * (np.arange(100) != 7)
    model = da.Model(lambda t, x, p: {"x": x.x}, {"x": normal(np.zeros(100), 1.0)}, period=100)
    covariance, identity = of_snapshots(torch.from_numpy(snapshots), model, None), torch.eye(100).double()[None]
    np.testing.assert_allclose(covariance(identity)[0], np.cov(snapshots.T) * taper(100, 4.0), atol=1e-10)
    assert covariance.correlation.entries.shape == (100, 27)
    np.testing.assert_array_equal(covariance.correlation(identity)[0, 7], identity[0, 7])


def test_conjugate_gradients_repeat_on_a_second_device_and_keep_a_lost_run_apart(monkeypatch):
    monkeypatch.setattr("torchda.filters.variational.minimum.DENSE_COLUMNS", 0)
    twin = da.simulate(ring(), {"y": da.Sensor("x[::2]", NOISE)}, [1.0, 2.0], runs=2)
    spoilt, filter = twin.values.clone(), Var4D(members=4, radius=0.8, climate_rows=2)
    spoilt[1, 0, 0] = 1e300
    with second_device(), pytest.warns(da.AssimilationWarning, match="Run 1 was lost"):
        found = run(filter, ring(), replace(twin, values=spoilt), device=DEVICE)
    assert found.failed.to_numpy().tolist() == [False, True]
    np.testing.assert_allclose(found.analysis_mean[0], run(filter, ring(), twin).analysis_mean[0], atol=1e-9)


def test_a_model_may_keep_tensors_from_its_first_forecast():
    @cache
    def matrix(dtype):
        return torch.tensor(MATRIX, dtype=dtype)

    model = ring(lambda t, x, p: {"x": matrix(x.x.dtype) @ x.x})
    assert_as_by_formulas(run(Var4D(members=1000, background=COVARIANCE), model, table(), start=0), COVARIANCE, 2)
    assert matrix(torch.float64).is_inference()


def test_with_few_members_var4d_learns_a_parameter_by_its_gradient_and_var3d_refuses():
    model = da.Model(lambda t, x, p: {"x": p.drive - x.x}, {"x": normal(np.zeros(40), 0.1)}, {"drive": normal(0, 1)})
    twin = da.simulate(model, {"x": da.Sensor("x", 0.3)}, [0.2, 0.4, 0.6], truth={"drive": 1.5}, integrator=RK4)
    drive = run(Var4D(climate_rows=2), model, twin).sel(variable="drive").isel(run=0, time=-1)
    assert abs(drive.analysis_mean - 1.5) < 3 * drive.analysis_std < 0.5
    with pytest.raises(da.InputError, match="var3d learns 'drive' only .* 328 members"):
        run(Var3D(), model, twin)


def test_a_checkpoint_is_not_continued_with_another_background(tmp_path):
    for _ in range(2):
        run(Var3D(background=SPREADS), ring(), table(), checkpoint=tmp_path / "state.npz")
    with pytest.raises(da.StorageError, match="background"):
        run(Var3D(background=2 * SPREADS), ring(), table(), checkpoint=tmp_path / "state.npz")


def test_a_simulator_serves_var3d_and_is_refused_by_var4d_before_it_runs():
    calls = []
    with ThreadPoolExecutor(1) as pool:
        advance = da.Simulator(lambda start, end, x, p: calls.append(end) or {"x": MATRIX @ x.x}, executor=pool)
        model = da.Model(advance, {"x": normal(START, 1.0)})
        with pytest.raises(da.InputError, match="a Simulator has none. Use var3d"):
            run(Var4D(), model, table(), start=0)
        assert not calls
        result = run(Var3D(background=COVARIANCE, members=2), model, table(), start=0)
    np.testing.assert_allclose(result.analysis_mean[0], by_formulas(COVARIANCE, 0)[0], atol=1e-9)


def test_a_function_whose_gradient_is_lost_is_refused():
    with pytest.raises(da.InputError, match="The map changes in a way that its gradient does not show"):
        run(Var4D(), ring(lambda t, x, p: {"x": x.x + 0.3 * x.x.detach().sin()}), table())
    model = da.Model(lambda t, x, p: {"x": -x.x}, {"x": normal(0.0, 1.0)})
    with pytest.raises(da.InputError, match="Sensor 'y' has no gradient"):
        da.Assimilator(model, {"y": da.Sensor(lambda t, x, p: torch.as_tensor(np.sin(x.x.numpy())), 1.0)}, Var3D())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"background": [1.0, 2.0]}, r"has the shape \(2,\). For 6 states"),
        ({"background": -1.0}, "negative standard deviation"),
        ({"background": MATRIX}, "must be a covariance"),
        ({"background": -COVARIANCE}, "must be a covariance"),
        ({"background": "climate"}, "filter.background must be a number"),
        ({"background": lambda vectors: vectors.sum(-1)}, "must map vectors"),
        ({"background": lambda vectors: vectors.roll(1, -1)}, "must multiply by a covariance"),
        ({"background": COVARIANCE, "radius": 0.5}, "filter.radius does not act"),
        ({"radius": 1.0}, "Keep it below 0.863"),
        ({"background": 1.0, "climate": SNAPSHOTS}, "only one of them"),
        ({"climate": SNAPSHOTS.T}, "snapshots of the 6 states"),
        ({"scale": 0}, "filter.scale must be"),
    ],
)
def test_a_background_that_does_not_fit_is_refused(settings, message):
    with pytest.raises(da.InputError, match=message):
        run(Var3D(**settings), ring(), table())
