"""The fit of all runs at once, against each run's module alone in plain torch."""

import gc
import math
import weakref
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Callback
from problems import QUICK, RK4, oscillator, run, table
from torch import nn
from torch.distributions import MultivariateNormal

import torchda as da
from torchda.filters.neural import fitting
from torchda.filters.neural.network import OwnNetwork, Perceptron
from torchda.filters.neural.task import CholeskyHead, DiagonalHead, MeanHead

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
RUNS, STEPS, SAMPLES, INPUTS, TARGETS = 3, 4, 30, 3, 2
SHORT = da.Training(
    layers=(8, 5), steps=STEPS, batch_size=SAMPLES, schedule="constant", learning_rate=0.01, residual=False
)
OPTIMIZERS = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "sgd": partial(torch.optim.SGD, momentum=0.9)}


class Assorted(nn.Module):
    """Has a random buffer, running statistics, and a frozen, a scalar, a tied and an unused parameter."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.register_buffer("frequencies", torch.randn(inputs, 4))
        self.frozen, self.gain = nn.Parameter(torch.randn(4), requires_grad=False), nn.Parameter(torch.tensor(0.5))
        self.norm, self.first, self.second = nn.BatchNorm1d(4), nn.Linear(4, 4), nn.Linear(4, 4)
        self.second.weight = self.first.weight
        self.last, self.unused = nn.Linear(4, outputs), nn.Linear(1, 1)

    def forward(self, x):
        hidden = self.norm((x.mul_(2) @ self.frequencies + self.frozen).sin())
        return self.gain * self.last(self.second(self.first(hidden).tanh()))


class Branching(Assorted):
    """Branches on a value, which `vmap` cannot do."""

    def forward(self, x):
        return super().forward(x if x.isfinite().all() else x.nan_to_num())


class Clamped(nn.Sequential):
    """Changes a parameter in place, after others have been used."""

    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 4), nn.Linear(4, 4), nn.Linear(4, outputs))

    def forward(self, x):
        hidden = self[1](self[0](x).tanh())
        with torch.no_grad():
            self[2].weight.clamp_max_(0.3)
        return self[2](hidden)


def draws(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def fitted(network, weights, inputs, targets, training):
    """From batches (steps, runs, samples, ...), with none held out."""
    batches = zip(inputs.mT, targets.mT, strict=True)
    task = SimpleNamespace(
        head=MeanHead(TARGETS),
        sites=1,
        held_out=None,
        linear_loss=None,
        samples=SimpleNamespace(trained=range(SAMPLES)),
        shares=lambda samples: torch.full((RUNS, TARGETS, samples), 1 / (TARGETS * samples)),
        batches=lambda count, size: [next(batches) for _ in range(count)],
    )
    return fitting.Fitter(training).fit(task, network, weights, time=0.0, runs=range(RUNS))


def assert_as_each_alone(network, weights, training):
    inputs, targets = (draws(STEPS, RUNS, SAMPLES, width) for width in (INPUTS, TARGETS))
    trained = fitted(network, weights, inputs, targets, training)
    outputs = network.evaluate(trained.weights, inputs[0])
    for number in range(RUNS):
        module, losses = network.module(weights[number]).train(), []
        optimizer = OPTIMIZERS[training.optimizer](module.parameters(), 0.01, weight_decay=training.weight_decay)
        for given, wanted in zip(inputs[:, number], targets[:, number], strict=True):
            optimizer.zero_grad()
            losses.append(nn.functional.mse_loss(module(given.clone()), wanted))
            losses[-1].backward()
            optimizer.step()
        torch.testing.assert_close(outputs[number], module.eval()(inputs[0, number].clone()), atol=1e-4, rtol=1e-4)
        torch.testing.assert_close(trained.curves["training_loss"].losses[number], torch.stack(losses).detach())


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_each_run_of_the_built_in_network_trains_as_it_would_alone(optimizer, fused, monkeypatch):
    monkeypatch.setattr(fitting, "CACHED_VALUES", 2 * SAMPLES * 8)  # Two passes, of two runs and of one.
    training = replace(SHORT, optimizer=optimizer, fused=fused, weight_decay=0.3)
    network = Perceptron(INPUTS, TARGETS, training)
    assert_as_each_alone(network, network.initial_weights(RUNS, torch.Generator().manual_seed(0)), training)


@pytest.mark.parametrize("cached", [fitting.CACHED_VALUES, 1])
@pytest.mark.parametrize(("make", "mapped"), [(Clamped, True), (Assorted, True), (Branching, False)])
def test_each_run_of_an_own_network_trains_as_it_would_alone(make, mapped, cached, monkeypatch):
    monkeypatch.setattr(fitting, "CACHED_VALUES", cached)
    rng = torch.Generator().manual_seed(0)
    network = OwnNetwork(make, INPUTS, TARGETS, rng)
    weights = network.initial_weights(RUNS, rng)
    assert network.mapped == mapped
    assert not torch.equal(weights[0], weights[1])
    assert_as_each_alone(network, weights, SHORT)


def test_a_lost_run_does_not_touch_the_others():
    network = Perceptron(INPUTS, TARGETS, SHORT)
    weights = network.initial_weights(RUNS, torch.Generator().manual_seed(0))
    inputs, targets = (draws(STEPS, RUNS, SAMPLES, width) for width in (INPUTS, TARGETS))
    sound = fitted(network, weights, inputs, targets, SHORT).weights
    inputs[0, 0, 7, 0] = torch.nan
    found = fitted(network, weights, inputs, targets, SHORT).weights
    assert found[0].isnan().any() and torch.equal(found[1:], sound[1:])


@pytest.mark.parametrize("head", [DiagonalHead(3), CholeskyHead(3, torch.device("cpu"))])
def test_a_heads_loss_is_the_normal_density_of_the_law_that_it_draws_from(head):
    outputs, targets = 0.5 * draws(1, head.outputs, 1).double(), draws(1, 3, 5).double()
    mean = head.targets(outputs, torch.zeros(1, 3, 1).double())[0]
    root = head.targets(outputs, torch.eye(3)[None].double())[0] - mean
    density = MultivariateNormal(mean[:, 0], root @ root.T).log_prob(targets[0].T)
    torch.testing.assert_close(head.losses(outputs, targets)[0].sum(0), -density - 1.5 * math.log(2 * math.pi))


def test_a_callback_sees_the_gradients_of_all_runs():
    seen = []

    class Look(Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            seen.extend(weights.grad for weights in module.parameters())

    run(da.filters.NeuralEnKF(32, training=replace(QUICK, steps=2, callbacks=[Look()])), runs=3, check=False)
    assert seen and all(len(gradient) == 3 and gradient.any() for gradient in seen)


def test_no_update_keeps_its_module_until_garbage_is_collected(monkeypatch):
    modules, trained = [], fitting.ConditionalMapModule.trained

    def noted(module):
        modules.append(weakref.ref(module))
        return trained(module)

    monkeypatch.setattr(fitting.ConditionalMapModule, "trained", noted)
    gc.disable()
    try:
        run(da.filters.NeuralEnKF(32, training=replace(QUICK, steps=2)), check=False)
    finally:
        gc.enable()
    assert modules and all(module() is None for module in modules[1:])


@pytest.mark.parametrize(("fused", "path"), [(True, "fused"), (False, "torch")])
def test_the_summary_names_the_optimisers_form(fused, path):
    filter = da.filters.NeuralEnKF(50, training=replace(QUICK, steps=2, fused=fused))
    found = da.assimilate(oscillator(), table(), filter, integrator=RK4, check=False).summary()["training"]
    assert found["path"] == path and "fused" in found["reason"]
