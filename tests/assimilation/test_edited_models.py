"""A checkpoint notices that the model's functions have changed."""

import pytest
import torch
from problems import RK4, normal

import torchda as da


def live(rate=lambda t, x, p: -p.k * x.a, reading=lambda t, x, p: 2 * x.a, weights=(1.0, 2.0), k=1.0):
    def rhs(t, x, p):
        return {"a": rate(t, x, p) + 0.1 * p.weights.sum()}

    model = da.Model(rhs, {"a": normal(1.0, 0.3)}, {"k": normal(k, 0.1), "weights": weights})
    return da.Assimilator(model, {"y": da.Sensor(reading, 0.1)}, da.filters.EnKF(20), integrator=RK4)


@pytest.fixture
def saved(tmp_path):
    (first := live()).step(4.0, {"y": 0.5})
    first.save(tmp_path / "state.npz")
    return tmp_path / "state.npz"


@pytest.mark.parametrize(
    "edit, what",
    [
        ({"rate": lambda t, x, p: -1.001 * p.k * x.a}, "The right-hand side"),
        ({"rate": lambda t, x, p: -p.k * x.a + torch.where((t > 2) & (t < 2.5), 1.0, 0.0)}, "The right-hand side"),
        ({"weights": (1.0, 3.0)}, "The right-hand side"),
        ({"reading": lambda t, x, p: x.a}, "Sensor 'y'"),
    ],
)
def test_an_edit_is_refused(saved, edit, what):
    with pytest.raises(da.StorageError, match=f"{what} gives other values"):
        live(**edit).load(saved)


@pytest.mark.parametrize(
    "edit",
    [
        {"rate": lambda t, x, p: 0 - x.a / (1 / p.k)},
        {"rate": lambda t, x, p: -p.k * x.a + torch.where(t > 9, 1.0, 0.0)},
    ],
)
def test_what_leaves_the_past_as_it_was_is_not(saved, edit):
    torch.testing.assert_close(live(**edit).load(saved).step(5.0).mean, live().load(saved).step(5.0).mean)


def test_a_sensor_that_is_defined_only_at_the_rows_times_is_saved_and_checked(tmp_path):
    def with_gains(gains):
        return live(reading=lambda t, x, p: gains[float(t)] * x.a)

    (first := with_gains({0.0: 1.0, 4.0: 2.0})).step(4.0, {"y": 0.5})
    first.save(tmp_path / "state.npz")
    again = with_gains({0.0: 1.0, 4.0: 2.0}).load(tmp_path / "state.npz")
    assert torch.equal(again.step(5.0).mean, first.step(5.0).mean)
    with pytest.raises(da.StorageError, match="Sensor 'y'"):
        with_gains({0.0: 3.0, 4.0: 2.0}).load(tmp_path / "state.npz")
