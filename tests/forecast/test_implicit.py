"""The steppers for stiff models, and the built-in PDEs, against solutions in closed form."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchda as da
from torchda.models.systems.burgers import burgers
from torchda.models.systems.heat import heat
from torchda.solve.integrator import Interval, Plan
from torchda.solve.propagator import Propagator


def solved(model, method, step, end):
    start = model.sample(1, rng := torch.Generator())[None]
    return Propagator(Plan(model, da.Integrator(method, step)))(start, Interval(0.0, end), rng)[0][0, 0].numpy()


def rod(points):
    """A sine keeps its shape, on the grid too."""
    shape = np.sin(np.linspace(0, np.pi, points + 2)[1:-1])
    known = {"conductivity": 1.0, "source": 0.0, "z": torch.zeros(2), "modes": torch.zeros(points + 1, 2)}
    return da.Model(heat, {"u": torch.from_numpy(shape)}, known), shape


def orders(errors):
    return -np.diff(np.log2(errors))


@pytest.mark.parametrize(("method", "order"), [("semi_implicit", 1), ("crank_nicolson", 2)])
def test_the_order_in_time_on_stiff_diffusion(method, order):
    model, shape = rod(99)  # An explicit step would have to be under 0.0003.
    exact = shape * np.exp(-0.4 * (100 * np.sin(np.pi / 200)) ** 2)
    errors = [np.abs(solved(model, method, step, 0.4) - exact).max() for step in (0.04, 0.02, 0.01)]
    np.testing.assert_allclose(orders(errors), order, atol=0.06)


@pytest.mark.parametrize(("method", "order"), [("semi_implicit", 1), ("crank_nicolson", 2)])
def test_the_order_in_time_with_a_nonlinear_part_and_a_forcing(method, order):
    model = da.Model(lambda t, x, p: {"u": -3 * x.u - x.u**2, "v": torch.cos(t) - x.v}, {"u": 1.0, "v": 0.5})
    exact = [3 / (4 * np.exp(3) - 1), (np.sin(1) + np.cos(1)) / 2]
    errors = [np.abs(solved(model, method, step, 1.0) - exact).max() for step in (0.02, 0.01, 0.005)]
    np.testing.assert_allclose(orders(errors), order, atol=0.1)


@pytest.mark.parametrize("method", ["semi_implicit", "crank_nicolson"])
def test_steps_beside_a_breakpoint_do_not_depend_on_the_unit_of_time(method):
    def decayed(unit):
        model = da.Model(lambda t, x, p: {"u": -x.u / unit}, {"u": 1.0}, breakpoints=[0.55 * unit])
        return solved(model, method, 0.1 * unit, unit)

    np.testing.assert_allclose(decayed(1e-14), decayed(1.0), rtol=1e-9)


def test_heat_is_of_second_order_in_space():
    rods = [rod(points) for points in (7, 15, 31)]
    errors = [np.abs(solved(m, "crank_nicolson", 1e-3, 0.1) - s * np.exp(-0.1 * np.pi**2 / 4)).max() for m, s in rods]
    np.testing.assert_allclose(orders(errors), 2, atol=0.05)


def test_burgers_is_of_second_order_in_space_on_its_steady_front():
    # Steady: viscosity · u' = c² − (u − 1/4)², a tanh whose width and centre the two ends fix.
    width = brentq(lambda c: 0.5 * (np.arctanh(0.75 / c) + np.arctanh(0.25 / c)) / c - 6, 0.75 + 1e-12, 5)
    errors = []
    for points in (31, 63, 127):
        x = np.linspace(-3, 3, points + 2)[1:-1]
        exact = 0.25 + width * np.tanh(width * (x + 3) / 0.5 - np.arctanh(0.25 / width))
        model = da.Model(burgers, {"u": torch.from_numpy(exact)}, {"viscosity": 0.5})
        errors.append(np.abs(solved(model, "semi_implicit", 0.1, 30.0) - exact).max())
    np.testing.assert_allclose(orders(errors), 2, atol=0.1)


def test_the_modes_of_brownian_motion_are_sines():
    positions = (np.arange(400) + 0.5) / 400
    frequencies = (np.arange(4) + 0.5) * np.pi
    exact = np.sqrt(2) * np.sin(positions[:, None] * frequencies) / frequencies
    np.testing.assert_allclose(da.karhunen_loeve(positions, torch.minimum, 4), exact, atol=1e-4)
    with pytest.raises(da.InputError, match="no covariance"):
        da.karhunen_loeve(positions, lambda a, b: (a - b).abs(), 4)
