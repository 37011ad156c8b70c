"""Kolmogorov flow against closed forms and another solver, its convergence, and its configs."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from coarse import COARSE
from matplotlib.figure import Figure
from problems import composed
from scipy.integrate import solve_ivp

import torchda as da
from torchda.io.plots.fields import field_figures
from torchda.models.systems.kolmogorov import kolmogorov, places

VISCOSITY, DRAG = 0.05, 0.1


def advanced(velocity, duration=0.2, maps=1, viscosity=VISCOSITY):
    known = SimpleNamespace(viscosity=viscosity, drag=DRAG, duration=duration / maps)
    for _ in range(maps):
        velocity = kolmogorov(0.0, SimpleNamespace(velocity=torch.as_tensor(velocity)), known)["velocity"]
    return velocity.numpy()


def grid(size):
    return places(size)[0].movedim(-1, 0).numpy()


def eddies(size):
    x, y = grid(size)
    return np.stack([np.sin(x + 2 * y) * 0.8 + np.cos(y), -np.sin(x + 2 * y) * 0.4 + np.sin(2 * x)])


@pytest.mark.parametrize("size", [13, 32])
def test_waves_as_long_as_the_force_follow_their_closed_form(size):
    """With one wavenumber the vorticity is a function of the stream function, so nothing is advected."""
    x, y = grid(size)
    rate = 16 * VISCOSITY + DRAG
    left = math.exp(-0.2 * rate)
    gradient = np.stack([np.cos(x + y), np.cos(x + y)])  # No part of an incompressible flow.
    found = advanced(np.stack([0.5 * np.cos(4 * y), 0.7 * np.sin(4 * x)]) + gradient)
    exact = [0.5 * left * np.cos(4 * y) + (1 - left) / rate * np.sin(4 * y), 0.7 * left * np.sin(4 * x)]
    np.testing.assert_allclose(found, exact, atol=1e-6)


def test_eddies_move_as_by_the_vorticity_equation_in_numpy():
    size, (_, y) = 24, grid(24)
    along_x, along_y = np.meshgrid(*[np.fft.fftfreq(size, 1 / size)] * 2)
    squares, kept = along_x**2 + along_y**2, (3 * abs(along_x) < size) & (3 * abs(along_y) < size)

    def slopes(waves):
        return np.fft.ifft2(1j * along_x * waves).real, np.fft.ifft2(1j * along_y * waves).real

    def velocity(vorticity):
        by_x, by_y = slopes(vorticity / np.maximum(squares, 1))
        return by_y, -by_x

    def rate(t, flat):
        vorticity = flat.reshape(size, size)
        (u, v), (by_x, by_y) = velocity(vorticity), slopes(vorticity)
        driven = np.fft.fft2(-u * by_x - v * by_y - 4 * np.cos(4 * y))
        return (kept * driven - (VISCOSITY * squares + DRAG) * vorticity).ravel()

    u, v = np.fft.fft2(eddies(size))
    end = solve_ivp(rate, (0, 0.4), (1j * (along_x * v - along_y * u)).ravel(), rtol=1e-9, atol=1e-9).y[:, -1]
    np.testing.assert_allclose(advanced(eddies(size), 0.4, 4), velocity(end.reshape(size, size)), atol=1e-5)


def test_it_converges_at_fourth_order_in_time_and_faster_in_space():
    exact = advanced(eddies(32), maps=16)
    coarse, fine = (abs(advanced(eddies(32), maps=maps) - exact).max() for maps in (1, 2))
    assert 13 < coarse / fine < 19
    exact = advanced(eddies(96), 0.4, 4)[:, ::6, ::6]
    errors = [abs(advanced(eddies(16 * n), 0.4, 8)[:, ::n, ::n] - exact).max() for n in (1, 2, 3)]
    assert errors[0] > 30 * errors[1] > 900 * errors[2]


@pytest.mark.parametrize("size", [13, 32, 50, 64])
def test_any_size_has_sixteen_stations(size):
    build = composed("experiment=kolmogorov", f"model.size={size}")
    assert len(build.model().locate(build.sensors()["velocity"].measures)) == 32


def test_the_tuning_follows_the_members():
    def radius(members):
        return composed("experiment=kolmogorov", f"filter.members={members}").filter().radius

    assert radius(5) == radius(10) < radius(40) == radius(50) < radius(100)


def test_the_maps_show_the_vorticity():
    build = composed("model=kolmogorov", *COARSE["kolmogorov"], "model.size=32")
    x, y = grid(32)
    start = {"velocity": np.stack([np.cos(y), 2 * np.sin(x)])}
    twin = da.simulate(model := build.model(), build.sensors(), [0.0], truth=start)
    run = da.assimilate(model, twin, da.filters.FreeRun(3), check=False).to_xarray().isel(run=0)
    shown = dict(field_figures(run, Figure))["field_velocity-vorticity"].axes[0].images[0].get_array()
    np.testing.assert_allclose(shown, 2 * np.cos(x) + np.sin(y), atol=0.04)
