"""A user's own module and Lightning callbacks."""

import copy
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from lightning.pytorch.callbacks import Callback, EarlyStopping, LearningRateMonitor, ModelCheckpoint
from problems import QUICK, RK4, TIMES, VALUES, configured, normal, oscillator, run, sensors, table
from scipy import stats
from torch import nn

import torchda as da

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


def plain(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, outputs))


def noisy(inputs, outputs):
    return nn.Sequential(nn.LazyLinear(8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, outputs))


def test_an_own_network_finds_a_conditional_mean_that_the_linear_map_misses():
    model = da.Model(lambda t, x, p: {"q": 0.0}, {"q": normal(1.0, 1.0)})
    cube = {"y": da.Sensor(lambda t, x, p: x.q**3, 1.0)}
    observations = da.read_observations(pd.DataFrame({"t": [0.0], "y": [8.0]}), cube)
    grid = np.linspace(-6, 8, 4001)
    exact = np.average(grid, weights=stats.norm.pdf(grid, 1.0) * stats.norm.pdf(8.0, grid**3))
    own, linear = da.filters.NeuralEnKF(training=da.Training(network=plain)), da.filters.EnKF(1024)
    found, missed = (run(filter, model, observations, runs=2).analysis_mean for filter in (own, linear))
    assert np.abs(found - exact).max() < 0.1 < 0.3 < np.abs(missed - exact).min()


@pytest.mark.parametrize("name", ["nn_enkf", "nn_transport", "nn_local", "nn_pce"])
def test_a_module_that_draws_follows_the_seed_and_leaves_the_global_generator(name):
    filter, results = configured(name, 64, training=replace(QUICK, steps=3, network=noisy)), []
    for seed in (1, 2):
        with torch.random.fork_rng():
            before = torch.manual_seed(seed).get_state()
            results.append(run(filter, None, table(TIMES[:2], VALUES[:2]), runs=2))
            assert torch.equal(before, torch.get_rng_state())
    xr.testing.assert_equal(*results)
    assert results[0].analysis_mean.notnull().all()


def test_a_module_that_the_user_keeps_is_left_as_it_was():
    module = noisy(2, 3).double()
    module(torch.ones(3, 2, dtype=torch.float64))
    before = copy.deepcopy(module.state_dict())
    run(configured("nn_enkf", 64, training=replace(QUICK, steps=2, network=lambda inputs, outputs: module)))
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert module.training


def live(**changes):
    training = replace(QUICK, steps=4, warm_start=True, held_out=0, **changes)
    return da.Assimilator(oscillator(), sensors(), da.filters.NeuralEnKF(64, training=training), runs=2, integrator=RK4)


def test_a_warm_start_is_saved_and_goes_on_to_the_same_numbers(tmp_path):
    unbroken, path = live(network=noisy), tmp_path / "state.npz"
    unbroken.step(0.5, {"a": 1.0})
    unbroken.save(path)
    resumed = live(network=noisy).load(path)
    assert torch.equal(resumed.step(1.0, {"a": 0.5}).mean, unbroken.step(1.0, {"a": 0.5}).mean)
    with pytest.raises(da.StorageError, match="training.network is noisy, not plain"):
        live(network=plain).load(path)

    def edited(inputs, outputs):
        return plain(inputs, outputs)

    edited.__name__ = "noisy"
    with pytest.raises(da.StorageError, match="its network: number of weights"):
        live(network=edited).load(path).step(1.0, {"a": 0.5})


class Detached(nn.Linear):
    def forward(self, x):
        return super().forward(x).detach()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network": nn.Linear(2, 3)}, "not a module itself"),
        ({"network": "wide"}, "file.py:name"),
        ({"network": lambda: None}, r"training.network\(2, 3\) raised TypeError"),
        ({"network": lambda inputs, outputs: None}, "must return a torch.nn.Module, not NoneType"),
        ({"network": lambda inputs, outputs: nn.Linear(inputs, 7)}, r"3 output.*gave \(5, 7\)"),
        ({"network": lambda inputs, outputs: nn.Linear(7, outputs)}, "2 input.*failed on a tensor"),
        ({"network": nn.GRU}, "gave a tuple"),
        ({"network": lambda inputs, outputs: nn.ZeroPad1d((0, 1))}, "no parameters"),
        ({"network": Detached}, "no gradients"),
        ({"callbacks": Callback()}, "must be a list"),
        ({"callbacks": [Callback]}, "must be an instance"),
        ({"callbacks": [LearningRateMonitor()]}, "cannot be used.*logger"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(da.InputError, match=message):
        live(**changes).step(0.5, {"a": 1.0})


class Keep(Callback):
    def __init__(self):
        self.lock, self.losses, self.fits = threading.Lock(), [], []  # A lock cannot be copied.

    def on_train_epoch_end(self, trainer, module):
        self.losses.append(trainer.callback_metrics["held_out_loss"].item())

    def on_fit_end(self, trainer, module):
        self.fits.append((module.time, module.networks(), module.held_out, self.losses, trainer.global_step))
        self.losses = []


@pytest.mark.parametrize("network", [None, plain])
def test_callbacks_see_each_update_and_change_nothing(network, tmp_path):
    keep, before = Keep(), torch.get_rng_state()
    training, rows = replace(QUICK, steps=47, network=network), table(TIMES[:2], VALUES[:2])
    watched = configured("nn_enkf", 64, training=replace(training, callbacks=[keep]))
    options = {"runs": 2, "runs_at_once": 1}
    found = run(watched, None, rows, checkpoint=tmp_path / "state.npz", tensorboard=tmp_path / "board", **options)
    xr.testing.assert_equal(found, run(configured("nn_enkf", 64, training=training), None, rows, **options))
    assert torch.equal(before, torch.get_rng_state())
    assert [(time, *networks) for time, networks, *_ in keep.fits] == [(0.0, 0), (0.3, 0), (0.0, 1), (0.3, 1)]
    for _, networks, (inputs, targets), losses, steps in keep.fits:
        assert (len(losses), steps) == (16, 47)
        (module,) = networks.values()
        assert nn.functional.mse_loss(module(inputs[0]), targets[0]).item() == pytest.approx(min(losses), rel=1e-5)


@pytest.mark.parametrize("width, activation", [(8, nn.Tanh), (4, nn.ReLU)])
def test_a_checkpoint_refuses_an_edited_network(tmp_path, width, activation):
    def fit(width, activation):
        def make(inputs, outputs):
            return nn.Sequential(nn.Linear(inputs, width), activation(), nn.Linear(width, outputs))

        filter = configured("nn_enkf", 64, training=replace(QUICK, network=make))
        return run(filter, None, table(TIMES[:2], VALUES[:2]), checkpoint=tmp_path / "state.npz")

    xr.testing.assert_equal(fit(4, nn.Tanh), fit(4, nn.Tanh))
    with pytest.raises(da.StorageError, match="its network"):
        fit(width, activation)


def test_lightnings_own_callbacks_start_afresh_at_each_update(tmp_path):
    keep = Keep()
    callbacks = [keep, EarlyStopping("held_out_loss", min_delta=100.0, patience=3), ModelCheckpoint(tmp_path)]
    run(configured("nn_enkf", 64, training=replace(QUICK, callbacks=callbacks)), None, table(TIMES[:2], VALUES[:2]))
    assert [len(losses) for *_, losses, _ in keep.fits] == [4, 4]
    assert list(tmp_path.glob("*.ckpt"))


OWN = """
from lightning.pytorch import Callback
from torch import nn

class Mark(Callback):
    def on_fit_end(self, trainer, module):
        print("fitted", type(module.networks()[0]).__name__)

make, mark = nn.Linear, Mark()
"""


@pytest.mark.slow
def test_a_config_names_both_by_file(torchda, tmp_path, capsys):
    (tmp_path / "own.py").write_text(OWN)
    job = "model=lorenz63 filter=nn_enkf filter.members=64 observations.count=2 training.steps=2 hydra.run.dir=out"
    job += " check=false integrator.fused=false"
    assert torchda(*job.split(), "training.network=own.py:make", "training.callbacks=[own.py:mark]") is None
    assert capsys.readouterr().out.count("fitted Linear") == 2
    assert da.load_result(tmp_path / "out").summary()["training"]["path"] == "fused"
    assert torchda("resume=out") is None
