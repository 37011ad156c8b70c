"""The two-scale and quasi-geostrophic models against loops and conservation laws, and the prior of snapshots."""

import numpy as np
import pytest
import torch
from coarse import COARSE
from problems import composed
from scipy import sparse
from scipy.sparse.linalg import spsolve

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.models.priors import Climate
from torchda.models.systems.lorenz96_two_scale import lorenz96_two_scale
from torchda.models.systems.qg import arakawa, qg, satellite
from torchda.run import spin_up
from torchda.solve.integrator import Interval, Plan
from torchda.solve.propagator import Propagator

TWO_SCALE = {"forcing": 18.0, "coupling": 0.7, "amplitude_ratio": 9.0, "speed_ratio": 4.0}
OCEAN = {"froude": 160.0, "rossby": 1e-3, "friction": 2e-7}  # On a coarse grid, these let every term count.


def rates(rhs, states, parameters):
    model = da.Model(rhs, states, parameters)
    return right_hand_side(model, 0.0).at(model.sample(1, torch.Generator()), 0.0, ())[0].numpy()


def test_two_scale_rates_are_those_of_a_loop_and_balance_the_energy():
    x, y = np.split(np.random.default_rng(0).normal(size=20), [5])
    forcing, h, b, c = TWO_SCALE.values()
    slow = [
        -x[k - 1] * (x[k - 2] - x[(k + 1) % 5]) - x[k] + forcing - h * c / b * sum(y[3 * k : 3 * k + 3])
        for k in range(5)
    ]
    fast = [
        -c * b * y[(j + 1) % 15] * (y[(j + 2) % 15] - y[j - 1]) - c * y[j] + h * c / b * x[j // 3] for j in range(15)
    ]
    found = rates(lorenz96_two_scale, {"x": x, "y": y}, TWO_SCALE)
    np.testing.assert_allclose(found, slow + fast, rtol=1e-12)
    # Advection and coupling only move energy about.
    assert found @ np.append(x, y) == pytest.approx(forcing * x.sum() - x @ x - c * y @ y, rel=1e-12)
    with pytest.raises(da.InputError, match="multiple"):
        rates(lorenz96_two_scale, {"x": x, "y": y[1:]}, TWO_SCALE)


def test_fast_variables_lie_nearest_to_the_slow_one_that_drives_them():
    positions = composed("model=lorenz96_two_scale", "model.size=16").model().positions[:, 0]
    assert positions[:16].tolist() == list(range(16))
    assert positions[16:].round().tolist() == np.repeat(range(16), 16).tolist()


def random_field(points, seed):
    return np.pad(np.random.default_rng(seed).normal(size=(points - 2, points - 2)), 1)


def test_qg_rates_are_those_of_loops_and_a_sparse_solve():
    psi, d, inner = random_field(12, 0), 1 / 11, [(i, j) for i in range(1, 11) for j in range(1, 11)]  # [x, y] here.

    def laplacian(f):
        result = np.zeros_like(f)
        for i, j in inner:
            result[i, j] = (f[i + 1, j] + f[i - 1, j] + f[i, j + 1] + f[i, j - 1] - 4 * f[i, j]) / d**2
        return result

    q, sixth, change = laplacian(psi) - OCEAN["froude"] * psi, laplacian(laplacian(laplacian(psi))), []
    ring = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
    for i, j in inner:
        # Arakawa's Jacobian is also a sum over the triangles that meet at a point.
        a, b = ([f[i + right, j + up] for right, up in ring] for f in (psi, q))
        sides = [(n - 1, n) for n in range(8)] + [(n - 2, n) for n in range(0, 8, 2)]
        jacobian = sum(a[m] * b[n] - a[n] * b[m] for m, n in sides) / (12 * d**2)
        slope, wind = (psi[i + 1, j] - psi[i - 1, j]) / (2 * d), 2 * np.pi * np.sin(2 * np.pi * j * d)
        change.append(-slope - OCEAN["rossby"] * jacobian - OCEAN["friction"] * sixth[i, j] - wind)
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (10, 10)) / d**2
    helmholtz = (sparse.kronsum(line, line) - OCEAN["froude"] * sparse.eye(100)).tocsc()
    expected = np.pad(spsolve(helmholtz, np.array(change)).reshape(10, 10), 1)
    np.testing.assert_allclose(rates(qg, {"psi": psi.T}, OCEAN).reshape(12, 12), expected.T, atol=1e-14)


def test_arakawas_jacobian_conserves_energy_and_enstrophy():
    a, b = torch.tensor(random_field(14, 1)), torch.tensor(random_field(14, 2))
    jacobian = arakawa(a, b)
    assert jacobian.std() > 1
    np.testing.assert_allclose([(field[1:-1, 1:-1] * jacobian).sum() for field in (a, b)], 0, atol=1e-11)


def test_members_of_a_large_model_go_in_groups_as_each_would_alone():
    parameters = {"froude": da.LogUniform(1500.0, 1700.0), "rossby": 1e-5, "friction": 2e-12}
    model, rng = da.Model(qg, {"psi": 0.01 * random_field(129, 3)}, parameters), torch.Generator().manual_seed(0)
    members, propagate = model.sample(9, rng)[None], Propagator(Plan(model, da.Integrator("rk4", 1.25)))
    together, alone = (propagate(own, Interval(0.0, 1.25), rng)[0] for own in (members, members[:, -1:]))
    np.testing.assert_allclose(together[:, -1:], alone, atol=1e-14, equal_nan=False)
    assert (together[0, 0, :-1] - together[0, -1, :-1]).abs().max() > 1e-6


def test_the_satellite_has_the_published_points_at_every_offset():
    rng = torch.Generator().manual_seed(0)
    places = torch.stack([satellite(0.0, rng) for _ in range(600)]).numpy() @ [129, 1]
    offsets = places - np.floor(16641 * np.arange(300) / 300)
    assert (offsets == offsets[:, :1]).all() and set(offsets[:, 0]) == set(range(55))


def test_members_and_truths_are_all_different_snapshots():
    snapshots = torch.randn(20, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    climate = Climate(lambda: snapshots, (2,))
    model = da.Model(lambda t, x, p: {"u": 0.0}, {"u": climate})
    twin = da.simulate(model, {"u": da.Sensor("u", 1.0)}, [1.0], runs=12, integrator=da.Integrator("rk4", 1.0))
    members, truths = model.sample(18, torch.Generator()), twin.truth.values[:, 0].unique(dim=0)
    assert sorted(torch.cat([members, truths]).tolist()) == sorted(snapshots.tolist())
    many = model.sample(20_000, torch.Generator().manual_seed(1))
    assert len(many.unique(dim=0)) == len(many)
    np.testing.assert_allclose(many.mean(0), members.mean(0), atol=0.03)
    np.testing.assert_allclose(many.T.cov(), members.T.cov(correction=0), atol=0.05)


def test_the_climate_is_made_at_first_use_and_then_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(spin_up.cache, "folder", lambda: tmp_path)

    def drawn(*changes):
        model = composed("model=qg", *COARSE["qg"], *changes).model()
        assert not capsys.readouterr().err
        return model.sample(3, torch.Generator().manual_seed(0)), "Spinning up" in capsys.readouterr().err

    (first, made), (second, made_again) = drawn(), drawn()
    assert made and not made_again and torch.equal(first, second)
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    mended, made = drawn()
    assert made and torch.equal(first, mended)
    other, made = drawn("model.states.psi.friction=1e-6")
    assert made and not torch.equal(first, other)
    with pytest.raises(da.InputError, match="blew up"):
        drawn("model.states.psi.friction=1")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("filter=daho", "over the limit"),
        ("filter=smc", "snapshots have none"),
        ("observations.sensors.psi.measures=phi", "Did you mean 'psi'"),
    ],
)
def test_a_refusal_does_not_pay_for_the_spin_up(mistake, message, monkeypatch, torchda):
    monkeypatch.setattr(spin_up, "_kept", lambda *_: pytest.fail("The snapshots were asked for."))
    assert message in torchda("model=qg", "model.size=17", mistake)
