"""A stepper from outside the package."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from problems import EACH_BELIEF, configured, normal

import torchda as da
from torchda.solve.solver import Stepper

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


class Heun(Stepper):
    def advance(self, field, states, times):
        for now, then in pairwise(times):
            slope = field(now, states)
            states = states + (then - now) / 2 * (slope + field(then, states + (then - now) * slope))
            yield states


@pytest.mark.parametrize("name", [*EACH_BELIEF, "gpc_particle"])
def test_each_kind_of_belief_takes_its_steps(name):
    """Two steps multiply by (1 − h + h²/2)², which is 6% off the exact decay."""
    model, steps = da.Model(lambda t, x, p: {"x": -x.x}, {"x": normal(1.0, 1e-3)}), da.Integrator(Heun, 0.5)
    sensors = {"x": da.Sensor("x", 1.0)}
    if name == "gpc_particle":
        twin = da.simulate_realisations(model, sensors, [1.0], 50, integrator=steps)
    else:
        twin = da.simulate(model, sensors, [1.0], integrator=steps)
    result = da.assimilate(model, twin, configured(name, 100), integrator=steps).to_xarray()
    assert result.forecast_mean.item() == pytest.approx(0.625**2, rel=1e-3)


def test_process_noise_and_gradients_go_through_it():
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    model = da.Model(lambda t, x, p: {"x": -p.rate * x.x}, {"x": 0.0}, {"rate": rate}, process_noise={"x": 1.0})
    twin = da.simulate(model, {"x": da.Sensor("x", 0.1)}, [1.0], integrator=(steps := da.Integrator(Heun, 0.01)))
    (found,) = torch.autograd.grad(da.log_likelihood(model, twin, integrator=steps).sum(), rate)
    exact = torch.distributions.Normal(0.0, ((1 - (-2 * rate).exp()) / (2 * rate) + 0.01).sqrt())
    np.testing.assert_allclose(found, torch.autograd.grad(exact.log_prob(twin.values).sum(), rate)[0], rtol=1e-3)


class Forgetful(Stepper):
    def advance(self, field, states, times):
        return states


def test_mistakes_are_named():
    for wrong in (Stepper, dict):
        with pytest.raises(da.InputError, match="subclass of Stepper that defines `advance`"):
            da.Integrator(wrong, 0.1)
    with pytest.raises(da.InputError, match="Heun takes fixed steps"):
        da.Integrator(Heun)
    model = da.Model(lambda t, x, p: {"x": -x.x}, {"x": 1.0})
    with pytest.raises(da.InputError, match="once for each time after the first"):
        da.simulate(model, {"x": da.Sensor("x", 0.1)}, [1.0], integrator=da.Integrator(Forgetful, 0.5))
