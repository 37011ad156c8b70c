"""ETD-RK4, against published values, closed forms and SciPy."""

import numpy as np
import pytest
import torch
from problems import normal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.models.systems.kuramoto_sivashinsky import cosine, kuramoto_sivashinsky
from torchda.solve.integrator import Interval, Plan
from torchda.solve.propagator import Propagator
from torchda.solve.steppers.exponential import phi_functions

RNG = torch.Generator()


def propagator(model, step):
    return Propagator(Plan(model, da.Integrator("etdrk4", step)))


def solved(model, step, end):
    return propagator(model, step)(model.sample(1, RNG)[None], Interval(0.0, end), RNG)[0][0, 0].numpy()


def by_scipy(model, end):
    rhs, start = right_hand_side(model, 0.0), model.sample(1, RNG)[0].numpy()

    def rates(t, values):
        return rhs.at(torch.tensor(values.T), float(t), ()).numpy().T

    return solve_ivp(rates, (0, end), start, "LSODA", vectorized=True, rtol=1e-11, atol=1e-12).y[:, -1]


def flame(points=128, length=32 * np.pi):
    return da.Model(kuramoto_sivashinsky, {"u": cosine(points)}, {"length": length})


def curvature(u, axis=0):
    return u.roll(1, axis) - 2 * u + u.roll(-1, axis)


def walled(u):
    return torch.nn.functional.pad(u, (1, 1)).diff().diff()


def test_kuramoto_sivashinsky_gives_the_values_of_an_independent_implementation():
    u = solved(flame(), 0.5, 10.0)
    found = [*u[[0, 20, 40, 100]], np.sqrt(np.mean(u**2))]
    np.testing.assert_allclose(found, [0.621423, 1.256837, -1.429862, -0.022392, 0.846282], atol=6e-7)


def test_the_order_is_four():
    model = da.Model(lambda t, x, p: {"u": -3 * x.u - x.u**2, "v": torch.cos(t) - x.v}, {"u": 1.0, "v": 0.5})
    exact = [3 / (4 * np.exp(3) - 1), (np.sin(1) + np.cos(1)) / 2]
    errors = [np.abs(solved(model, step, 1.0) - exact).max() for step in (0.05, 0.025, 0.0125)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.15)
    coarse, middle, fine = (solved(flame(), step, 2.0) for step in (1 / 8, 1 / 16, 1 / 32))
    assert np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max()) == pytest.approx(4, abs=0.3)


def test_the_phi_functions_of_tiny_and_huge_numbers_and_of_a_matrix():
    z = torch.tensor([1e-9, -2.0, 30j, -1e12], dtype=torch.complex128)
    growth, first, second, third = (part.flatten() for part in phi_functions(z.reshape(1, -1, 1, 1))[1])
    np.testing.assert_allclose(growth, z.expm1(), rtol=1e-13)
    np.testing.assert_allclose([first[0], second[0], third[0]], [1, 1 / 2, 1 / 6], rtol=1e-9)
    np.testing.assert_allclose(third[1:], ((z.expm1() - z - z**2 / 2) / z**3)[1:], rtol=1e-12)
    matrix = np.array([[-40.0, 7.0], [0.0, -40.0]])  # It has no basis of eigenvectors.
    exact = expm(np.block([[matrix, np.eye(2)], [np.zeros((2, 4))]]))[:2, 2:]
    np.testing.assert_allclose(phi_functions(torch.tensor(matrix)[None, None])[1][1][0, 0], exact, atol=1e-15)


WAVE = 0.5 * cosine(9)
# The right-hand side, the start, and the layers and grid of each block. Explicit steps of 0.02 blow up on them all.
STIFF = {
    "two fields that turn into each other": (
        lambda t, x, p: {"a": -90 * curvature(x.b) - x.a**3, "b": 90 * curvature(x.a) + 60 * curvature(x.b)},
        {"a": WAVE, "b": WAVE.roll(2)},
        [(2, (9,))],
    ),
    "a torus": (
        lambda t, x, p: {"u": 40 * (curvature(x.u) + curvature(x.u, 1)) + 3 * x.u.roll(1, 1) - x.u**3},
        {"u": torch.outer(cosine(4), WAVE) + 0.3},
        [(1, (4, 9))],
    ),
    "a channel": (
        lambda t, x, p: {"u": 20 * (walled(x.u.T).T + 3 * curvature(x.u, 1)) + 1 - x.u**2},
        {"u": torch.outer(cosine(4), WAVE)},
        [(4, (9,))],
    ),
    "a rod": (lambda t, x, p: {"u": 60 * walled(x.u) + torch.sin(t) - x.u**2}, {"u": WAVE}, [(9, ())]),
    "a ring and a number": (
        lambda t, x, p: {"u": 60 * curvature(x.u) + x.s - x.u**2, "s": 200 * (x.u.mean() - x.s)},
        {"u": WAVE, "s": 1.0},
        [(10, ())],
    ),
}


@pytest.mark.parametrize("name", STIFF)
def test_a_stiff_model_of_ones_own(name):
    model = da.Model(*STIFF[name][:2])
    found, _ = (propagate := propagator(model, 0.02))(model.sample(1, RNG)[None], Interval(0.0, 0.2), RNG)
    np.testing.assert_allclose(found[0, 0], by_scipy(model, 0.2), atol=1e-4)
    assert [(block.layers, block.grid) for block in propagate.solvers.stepper.linear_part.blocks] == STIFF[name][2]


def test_a_large_field_is_solved_if_it_is_periodic_and_refused_if_not():
    wave = torch.sin(torch.arange(30_000, dtype=torch.float64) * (2 * np.pi / 1000))
    model = da.Model(lambda t, x, p: {"u": 1e4 * curvature(x.u), "s": -500 * x.s + 500}, {"u": wave, "s": 0.0})
    exact = np.append(wave * np.exp(-4e4 * np.sin(np.pi / 1000) ** 2), 1.0)
    np.testing.assert_allclose(solved(model, 1.0, 1.0), exact, atol=1e-9)
    with pytest.raises(da.InputError, match="'u' is not periodic"):
        solved(da.Model(lambda t, x, p: {"u": walled(x.u)}, {"u": wave}), 1.0, 1.0)


def test_each_member_has_its_own_linear_part_and_fails_alone():
    model = da.Model(
        lambda t, x, p: {"u": p.rate * curvature(x.u) - x.u**3}, {"u": WAVE}, {"rate": da.LogUniform(1.0, 1e4)}
    )
    members = model.sample(4, RNG.manual_seed(0))[None]
    members[0, 2, :9], members[0, 3, 9] = 1e200, np.nan
    together = propagator(model, 0.1)(members, Interval(0.0, 0.5), RNG)[0][0]
    alone = [propagator(model, 0.1)(members[:, [n]], Interval(0.0, 0.5), RNG)[0][0, 0] for n in range(2)]
    np.testing.assert_allclose(together[:2], torch.stack(alone), atol=1e-12, equal_nan=False)
    assert together[2:, :9].isnan().all()


def test_steps_keep_to_a_breakpoint_and_follow_a_linear_part_that_changes():
    model = da.Model(lambda t, x, p: {"u": torch.where(t < 1.3, 1.0, 0.0) - x.u}, {"u": 0.0}, breakpoints=[1.3])
    assert solved(model, 1.0, 2.0)[0] == pytest.approx((1 - np.exp(-1.3)) * np.exp(-0.7), rel=1e-9)
    model = da.Model(lambda t, x, p: {"u": torch.where(t < 0.5, 1.0, 900.0) * (1 - x.u)}, {"u": 0.0})
    propagate, start = propagator(model, 0.1), model.sample(1, RNG)[None]
    ends = [propagate(start, Interval(begin, begin + 0.2), RNG)[0].item() for begin in (0.0, 1.0)]
    np.testing.assert_allclose(ends, [1 - np.exp(-0.2), 1], rtol=1e-9)


def test_gradients_flow_also_after_a_forecast_in_inference_mode():
    propagate, start = propagator(flame(16, 22.0), 0.5), cosine(16)[None, None]
    with torch.inference_mode():
        propagate(start, Interval(0.0, 1.0), RNG)

    def end(values):
        return propagate(values, Interval(0.0, 1.0), RNG)[0]

    assert torch.autograd.gradcheck(end, start.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-4), ("float32", 1e-3)])
def test_the_ekf_agrees_with_that_of_short_explicit_steps(dtype, tolerance):
    model = da.Model(kuramoto_sivashinsky, {"u": normal(cosine(12), 0.3)}, {"length": normal(22.0, 0.2)})
    observations = da.simulate(model, {"u": da.Sensor("u[::2]", 0.3)}, [0.5, 1.0], integrator=da.Integrator("rk4", 0.1))
    exponential, explicit = (
        da.assimilate(model, observations, da.filters.EKF(), integrator=integrator, dtype=dtype).to_xarray()
        for integrator in (da.Integrator("etdrk4", 0.125), da.Integrator("rk4", 0.05))
    )
    for name in ("analysis_mean", "analysis_std"):
        np.testing.assert_allclose(exponential[name], explicit[name], atol=tolerance, equal_nan=False)


def test_a_gaussian_filter_takes_process_noise_on_a_field_too_large_for_a_dense_covariance_equation():
    model = da.Model(lambda t, x, p: {"u": curvature(x.u) - x.u}, {"u": torch.zeros(48)}, process_noise={"u": 1.0})
    steps = da.Integrator("etdrk4", 0.04)
    observations = da.simulate(model, {"u": da.Sensor("u[0]", 1e3)}, [0.4], integrator=steps)
    found = da.assimilate(model, observations, da.filters.UKF(), integrator=steps).to_xarray().analysis_std
    decays = 2 + 8 * np.sin(np.pi * np.arange(48) / 48) ** 2
    np.testing.assert_allclose(found, np.mean(-np.expm1(-0.4 * decays) / decays) ** 0.5, rtol=0.01)
