"""The compiled training against torch's autograd and Adam."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import QUICK, RK4, configured, oscillator, run, table

import torchda as da
from torchda.filters.neural import fitter, fused
from torchda.filters.neural.descent import TorchDescent
from torchda.filters.neural.heads import CholeskyHead, DiagonalHead, MeanHead, Objective
from torchda.filters.neural.network import Perceptron
from torchda.solve.kernels import threads

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
HEADS = [MeanHead, DiagonalHead, lambda size: CholeskyHead(size, torch.device("cpu"))]
RATES = (0.01, 0.003, 0.02)


def problem(seed=0, runs=3, samples=50, sites=1, inputs=3, size=2, layers=(8,), head=HEADS[2], decay=0.0, bias=0.0):
    """What makes a descent, and three batches. Some variables are not active."""
    rng, head = torch.Generator().manual_seed(seed), head(size)
    training = da.Training(layers=layers, weight_decay=decay, residual=False)
    network = Perceptron(inputs, head.outputs, training)
    weights = network.initial_weights(runs, rng)
    weights[:, -head.outputs :] += bias
    objective = Objective(head, (torch.rand(runs, 1, sites * size, generator=rng) < 0.8).float())
    batches = [torch.randn(runs, len(RATES), samples * sites, width, generator=rng) for width in (inputs, size)]
    return (network, objective, weights, training), batches


def compiled(*arguments):
    return fused.FusedDescent(fused.load_kernel()[0], *arguments)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    runs=st.integers(1, 3),
    samples=st.integers(1, 140),
    sites=st.integers(1, 3),
    inputs=st.integers(1, 40),
    size=st.integers(1, 7),
    layers=st.lists(st.integers(1, 70) | st.sampled_from([15, 16, 63, 64, fitter.WIDEST]), min_size=1, max_size=4),
    head=st.sampled_from(HEADS),
    decay=st.sampled_from([0.0, 0.1]),
    bias=st.sampled_from([0.0, 4.0, -4.0]),  # Takes some log-scales beyond their limit.
)
def test_the_kernel_takes_the_steps_of_torch(**drawn):
    arguments, (inputs, targets) = problem(**drawn)
    plain, fast = TorchDescent(*arguments), compiled(*arguments)
    for steps in (slice(0, 1), slice(1, 3)):
        batches = inputs[:, steps], targets[:, steps], RATES[steps]
        torch.testing.assert_close(fast.learn(*batches), plain.learn(*batches), rtol=1e-3, atol=1e-5)
        scored = inputs[:, 0], targets[:, 0]
        torch.testing.assert_close(fast.score(*scored), plain.score(*scored), rtol=1e-3, atol=1e-5)
        if not steps.start:  # Adam's step hides the gradient's size.
            expected = torch.cat([part.grad.flatten(1) for part in plain.parts], 1).numpy()
            found = fast.states[:, fused.room.GRADIENT]
            np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
    # Adam gives a gradient that is nearly all rounding a whole step, so a rare weight may differ.
    assert ((fast.weights() - plain.weights()).abs() > 1e-5).float().mean() < 0.005


def test_a_run_depends_neither_on_threads_nor_on_a_lost_run(monkeypatch):
    arguments, (inputs, targets) = problem()
    alone = compiled(*arguments)
    losses = alone.learn(inputs, targets, RATES)
    inputs[0, 0, 7, 0] = torch.nan
    monkeypatch.setattr(threads, "THREADED_WORK", 0)
    for count in (1, 2, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        shared = compiled(*arguments)
        found = shared.learn(inputs, targets, RATES)
        assert found[0].isnan()
        assert torch.equal(found[1:], losses[1:])
        assert torch.equal(shared.weights()[1:], alone.weights()[1:])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nn_enkf", "nn_transport", "nn_local"])
@pytest.mark.parametrize("changes", [{"warm_start": True, "held_out": 0}, {"patience": 2}])
def test_a_filter_gives_the_same_estimates_on_both_paths(name, changes):
    trainings = (replace(QUICK, learning_rate=1e-3, fused=fused, **changes) for fused in (True, False))
    found, expected = (run(configured(name, 200, training=training), runs=2) for training in trainings)
    np.testing.assert_allclose(found.analysis_mean, expected.analysis_mean, atol=2e-3)
    np.testing.assert_allclose(found.analysis_std, expected.analysis_std, atol=2e-3)


def path(**changes):
    filter = da.filters.NeuralEnKF(50, training=replace(QUICK, steps=2, **changes))
    return da.assimilate(oscillator(), table(), filter, integrator=RK4, check=False).summary()["training"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"fused": False}, "training.fused is false"),
        ({"activation": "tanh"}, "not tanh"),
        ({"optimizer": "sgd"}, "not sgd"),
        ({"layers": (200,)}, "wider than"),
    ],
)
def test_the_kernel_steps_aside_with_a_reason(changes, reason):
    found = path(**changes)
    assert found["path"] == "torch"
    assert reason in found["reason"]


def test_it_steps_aside_for_many_outputs(monkeypatch):
    assert path(layers=(2,))["path"] == "fused"
    monkeypatch.setattr(fitter, "WIDEST", 2)
    assert path(layers=(2,)) == {"path": "torch", "reason": "the network has over 2 inputs or outputs"}


def test_a_kernel_that_is_wrong_or_does_not_compile_is_not_used(monkeypatch):
    kernel = fused.load_kernel()[0]

    def hasty(*arguments):
        kernel(*arguments[:8], 1.1 * arguments[8], *arguments[9:])

    monkeypatch.setattr(fused, "load_kernel", lambda: (hasty, 0.0))
    assert path() == {"path": "torch", "reason": "the kernel differs from torch on this machine"}
    monkeypatch.setattr(fused, "load_kernel", lambda: 1 / 0)
    assert "could not be compiled" in path()["reason"]
