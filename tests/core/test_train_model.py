"""Training through the filter, on linear models whose likelihood a Kalman filter in NumPy maximises exactly."""

import signal

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributions import LogNormal, Normal, Uniform

import torchda as da
from torchda.infer.dynamics.soap import Soap, Weight

STATES = {"x": Normal(torch.zeros(3), 1.0)}


def record(rows=30, noise=0.5, **options):
    truth = da.Model(lambda t, x, p: {"x": 0.8 * x.x + 0.5}, STATES, process_noise={"x": 0.4}, time_step=1.0)
    return da.simulate(truth, {"x": da.Sensor("x", noise)}, range(1, rows + 1), **options)


def with_network(seed=0, width=4, scale=1.0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        network = nn.Sequential(nn.Linear(3, width), nn.BatchNorm1d(width), nn.Tanh(), nn.Linear(width, 3))
    parameters = {"shift": Normal(0.0, 1.0)}
    model = da.Model(lambda t, x, p: {"x": scale * network(x.x) + p.shift}, STATES, parameters, time_step=1.0)
    return model, network


def kalman_misfit(unknowns, values):
    (slope, shift, level, noise), mean, variance, total = unknowns, 0.0, 1.0, 0.0
    for row in values:
        mean, variance = slope * mean + shift, slope**2 * variance + level**2
        spread = variance + noise**2
        total += 0.5 * ((row - mean) ** 2 / spread + np.log(spread)).sum()
        mean, variance = mean + variance / spread * (row - mean), variance * noise**2 / spread
    return total


@pytest.mark.slow
def test_a_weight_a_parameter_and_both_noise_levels_reach_the_maximum_likelihood():
    twin, shift = record(50, runs=16), torch.zeros((), requires_grad=True)
    observations = da.Observations({"x": da.Sensor("x", da.noise.Gaussian("r"))}, twin.times, twin.columns, twin.values)
    priors = {"slope": Uniform(0.0, 1.0), "q": LogNormal(0.0, 1.0), "r": LogNormal(0.0, 1.0)}
    model = da.Model(
        lambda t, x, p: {"x": p.slope * x.x + shift}, STATES, priors, process_noise={"x": "q"}, time_step=1
    )
    trained = da.train_model(model, observations, da.filters.EnKF(60), start=0, steps=300, window=5)
    values = twin.values[:, :45].transpose(0, 1).numpy()
    best = minimize(kalman_misfit, [0.8, 0.5, 0.4, 0.5], (values,), method="Nelder-Mead").x
    found = [float(own) for own in (trained.values["slope"], shift.detach(), trained.values["q"], trained.values["r"])]
    np.testing.assert_allclose(found, best, atol=0.04)
    exact = -kalman_misfit(found, twin.values.transpose(0, 1).numpy()) - twin.values.numel() * np.log(2 * np.pi) / 2
    assert da.log_likelihood(trained, observations, start=0).sum().item() == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_a_fast_rate_is_learnt_from_zero_with_steps_that_follow_it():
    """One step of RK4 between two rows would be unstable at the true rate."""

    def rates(t, x, p):
        return {"x": p.rate * (torch.sin(t) - x.x)}

    twin = da.simulate(da.Model(rates, {"x": 0.0}, {"rate": 4.0}), {"x": da.Sensor("x", 0.005)}, range(1, 13))
    model = da.Model(rates, {"x": Normal(0.0, 0.3)}, {"rate": Normal(0.0, 3.0)})
    trained = da.train_model(model, twin, da.filters.DEnKF(10), steps=150, window=3)
    assert float(trained.values["rate"]) == pytest.approx(4.0, rel=0.05)


@pytest.mark.slow
def test_earlier_values_are_kept_if_the_held_out_rows_clearly_prefer_them():
    values = torch.tensor([3.0] * 9 + [0.0]).double()[:, None].expand(10, -1, 3)
    observations = da.Observations({"x": da.Sensor("x", 0.5)}, np.arange(1.0, 11), ["x[0]", "x[1]", "x[2]"], values)
    prior = {"level": Normal(0.0, 1.0)}
    model = da.Model(lambda t, x, p: {"x": p.level}, STATES, prior, process_noise={"x": 0.5}, time_step=1)
    trained = da.train_model(model, observations, da.filters.DEnKF(20), start=0, steps=60)
    assert trained.report["log_likelihood"][-1] > trained.report["log_likelihood"][0] + 2
    assert trained.report["stopped_early"] and trained.values["level"] < 0.5


def test_soap_finds_the_floor_of_a_narrow_valley():
    rng = torch.Generator().manual_seed(0)
    design = (5 + torch.randn(4000, generator=rng, dtype=torch.float64))[:, None] ** torch.arange(3)
    targets = design @ torch.tensor([3.0, -2, 0.5]).double() + 0.1 * torch.randn(4000, generator=rng)
    weights = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimiser = Soap([Weight(weights)])
    for step in range(600):
        optimiser.param_groups[0].update(lr=0.1 * (1 - step / 600), trust=10 * 5e-4 ** (step / 600))
        misfits = (design @ weights - targets)[step % 40 :: 40]
        optimiser.zero_grad()
        (50 * misfits.square().mean().log()).backward()
        optimiser.step()
    np.testing.assert_allclose(weights.detach(), np.linalg.lstsq(design, targets)[0], atol=0.03)


def interrupt_at(monkeypatch, step):
    calls, original = [], Soap.step

    def counting(self, *arguments, **options):
        calls.append(1)
        if len(calls) == step:
            signal.raise_signal(signal.SIGINT)
        return original(self, *arguments, **options)

    monkeypatch.setattr(Soap, "step", counting)


@pytest.mark.slow
def test_an_interrupted_training_goes_on_to_the_same_weights_and_refuses_edits(tmp_path, monkeypatch):
    observations, filter = record(10, groups=10), da.filters.EnKF(8, inflation="adaptive")
    settings = {"steps": 12, "window": 4}
    whole = da.train_model(with_network()[0], observations, filter, **settings)
    settings |= {"checkpoint": tmp_path / "training.npz", "tensorboard": tmp_path}
    interrupt_at(monkeypatch, 5)
    with pytest.raises(KeyboardInterrupt):
        da.train_model(with_network()[0], observations, filter, **settings)

    edited, network = with_network(1, scale=2.0)
    before = network[0].weight.clone()
    with pytest.raises(da.StorageError, match="another problem"):
        da.train_model(edited, observations, filter, **settings)
    assert torch.equal(network[0].weight, before)
    with pytest.raises(da.StorageError, match="other data"):
        da.train_model(with_network()[0], record(10, groups=10, seed=1), filter, **settings)

    resumed = da.train_model(with_network(1)[0], observations, filter, **settings)
    torch.testing.assert_close((resumed.weights, resumed.values), (whole.weights, whole.values), rtol=0, atol=0)
    assert resumed.report["log_likelihood"] == whole.report["log_likelihood"]
    events = EventAccumulator(str(tmp_path / "training")).Reload()
    assert {"training/log_likelihood", "held_out/log_likelihood", "parameters/shift"} <= set(events.Tags()["scalars"])


@pytest.mark.slow
def test_a_saved_model_filters_and_forecasts_as_the_trained_one(tmp_path):
    (model, network), observations = with_network(), record(8)
    network[0].requires_grad_(False)
    frozen, moved = network[0].weight.clone(), network[3].weight.clone()
    trained = da.train_model(model, observations, steps=3)
    assert torch.equal(network[0].weight, frozen) and not torch.equal(network[3].weight, moved)
    assert network.training and network[3].weight.grad is None
    trained.save(tmp_path / "model.npz")
    loaded = da.TrainedModel.load(tmp_path / "model.npz", with_network(1)[0])
    first, second = (
        da.assimilate(own, observations, da.filters.UKF(), forecast_to=10, check=False).to_xarray()["forecast_mean"]
        for own in (trained, loaded)
    )
    np.testing.assert_array_equal(first, second)
    with pytest.raises(da.StorageError, match=r"is \(4,\) in the file, and \(5,\) in the model"):
        da.TrainedModel.load(tmp_path / "model.npz", with_network(width=5)[0])


def test_a_loop_of_ones_own_gets_the_gradient_of_weights_and_noise():
    model, network = with_network()
    network.double()
    noisy, observations = (
        da.Model(model.rhs, STATES, {"shift": 0.0, "q": 1.0}, process_noise={"x": "q"}, time_step=1),
        record(4),
    )
    level = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)

    def likelihood():
        return da.log_likelihood(noisy, observations, da.filters.EnKF(10), parameters={"q": level}).sum()

    likelihood().backward()
    for tensor in (level, network[0].weight):
        with torch.no_grad():
            ahead, behind = ((tensor.add_(nudge), likelihood())[1] for nudge in (1e-6, -2e-6))
            tensor.add_(1e-6)
        assert tensor.grad.sum().item() == pytest.approx((ahead - behind).item() / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (da.Model(lambda t, x, p: {"x": x.x}, STATES, process_noise={"x": 1}, time_step=1), {}, "nothing to train"),
        (da.Model(da.Simulator(lambda start, end, x, p: {"x": x.x}), STATES), {}, "through a Simulator"),
        (with_network()[0], {"filter": da.filters.ParticleFilter()}, "not ParticleFilter"),
        (with_network()[0], {"window": 0}, "window must be"),
    ],
)
def test_what_cannot_be_trained_is_refused(model, options, message):
    with pytest.raises(da.InputError, match=message):
        da.train_model(model, record(3), **options)


@pytest.mark.slow
def test_a_model_that_blows_up_from_the_start_is_refused():
    model = da.Model(lambda t, x, p: {"x": (p.a * x.x.abs() + 900).exp()}, STATES, {"a": Normal(0.0, 1.0)}, time_step=1)
    with pytest.raises(da.InputError, match="failed in step 1. At time 1"):
        da.train_model(model, record(3))
