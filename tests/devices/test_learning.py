"""Correlated noise, modules and the training of a model on a second device, whose draws are the CPU's."""

import pytest
import torch
from devices.test_second_device import assert_as_on_the_cpu
from torch import nn
from torch.distributions import Normal

import torchda as da
from torchda.models import correlation

pytestmark = [pytest.mark.gpu, pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")]
STATES, SENSORS = {"x": Normal(torch.zeros(6), 1.0)}, {"x": da.Sensor("x[::2]", 0.3)}


@pytest.mark.parametrize(("filter", "dense"), [(da.filters.UKF(), 9), (da.filters.EnKF(8), 9), (da.filters.EnKF(8), 2)])
def test_correlated_noise(filter, dense, monkeypatch):
    monkeypatch.setattr(correlation, "MOST_DENSE", dense)
    noise = {"x": da.Covariance(std=0.3, length=2.0)}
    model = da.Model(lambda t, x, p: {"x": 0.9 * x.x}, STATES, process_noise=noise, time_step=1)
    observations = da.simulate(model, SENSORS, [1, 2])
    assert_as_on_the_cpu(lambda device: da.assimilate(model, observations, filter, device=device, check=False))


def test_training_a_model():
    observations = da.simulate(da.Model(lambda t, x, p: {"x": -x.x}, STATES), SENSORS, [0.1, 0.2, 0.3, 0.4])

    def train(device):
        layer = nn.Linear(6, 6, bias=False)
        nn.init.constant_(layer.weight, 0.1)
        model = da.Model(lambda t, x, p: {"x": layer(x.x) + p.a}, STATES, {"a": Normal(0.0, 1.0)})
        trained = da.train_model(model, observations, da.filters.EnKF(8), steps=3, window=2, device=device)
        return [*trained.report["log_likelihood"], float(trained.values["process_noise_x"])]

    assert_as_on_the_cpu(train, 1e-4)
