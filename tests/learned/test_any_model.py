"""Training without gradients: simulators, inputs and groups, masks, tracks, passes and several devices."""

import copy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from problems import RK4, composed, kalman, normal, oscillator, sensors, table
from torch import nn

import torchda as da

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The filter is poorly trained")]
LEVEL = {"q": da.Sensor("q", 0.5)}


def run(model, record, filter, **options):
    return da.assimilate(model, record, filter, check=False, **{"integrator": RK4} | options).to_xarray()


def distance(found, exact):
    """Of the means, in the exact standard deviations."""
    return float((((found.analysis_mean - exact.analysis_mean) / exact.analysis_std) ** 2).mean() ** 0.5)


def test_a_simulator_trains_the_same_filter_and_reuse_spares_it():
    calls = []

    def advance(start, end, x, p):
        calls.append(len(x.q))
        return {"q": 0.9 * x.q + 0.1}

    def trained(step, **options):
        model = da.Model(step, {"q": normal(0.0, 1.0)}, time_step=1.0)
        return da.train_filter(model, LEVEL, interval=1.0, cycles=4, steps=48, **options)

    outside = da.Simulator(advance, batched=True)
    assert trained(outside).digest == trained(lambda t, x, p: {"q": 0.9 * x.q + 0.1}).digest
    usual, calls[:] = sum(calls), []
    assert trained(outside, reuse=16).report["steps"] == 48 and sum(calls) < 0.5 * usual


def test_a_random_map_is_trained_for():
    model = da.Model(lambda t, x, p, random: {"q": 0.5 * x.q + random.normal()}, {"q": normal(0.0, 1.0)}, time_step=1.0)
    report = da.train_filter(model, LEVEL, interval=1.0, cycles=10, steps=60, integrator=RK4).report["learned"]
    assert report["rmse_analysis"] == pytest.approx(0.45 * (2 / np.pi) ** 0.5, rel=0.12)  # The Kalman filter's.


def test_groups_with_inputs_uneven_times_and_their_own_noise_come_near_the_kalman_filter():
    model = da.Model(lambda t, x, p: {"q": p.k + p.push - x.q}, {"q": normal(0.0, 1.0)}, {"k": normal(0.0, 1.0)})
    frame = pd.DataFrame({"t": [0.3, 0.7, 1.5] * 3, "who": np.repeat(list("abc"), 3), "q": 0.0})
    frame = frame.assign(push=np.linspace(-3, 3, 9), error=[0.2, 0.6, 0.4] * 3)
    options = {"inputs": {"push": da.Input(initial=0.0)}, "group": "who"}
    design = da.read_observations(frame, {"q": da.Sensor("q", "error")}, "t", **options)
    trained = da.train_filter(model, design, start=0.0, steps=150, integrator=RK4)
    twin = da.simulate(model, design.sensors, design, start=0.0, runs=40, integrator=RK4)
    learned, exact = (run(model, twin, own) for own in (trained, da.filters.EKF()))
    assert distance(learned, exact) < 0.5, "its error is within an eighth of the exact filter's"
    shared = [own.analysis_std.sel(variable="k").min("time").mean() for own in (learned, exact)]
    assert float(shared[0] / shared[1]) == pytest.approx(1.1, abs=0.3)


def test_a_masked_field_with_a_moving_sensor_beats_the_letkf_and_what_the_mask_hides_counts_for_nothing():
    members = np.random.default_rng(0).normal(size=(200, 9, 10))
    members[:, 3:5, 2:5] = np.nan

    def step(t, x, p):
        return {"h": 0.5 * x.h + 0.45 * torch.roll(x.h, 1, 1)}

    def ship(t, rng):
        return torch.rand(6, 2, generator=rng) * torch.tensor([8.0, 10.0])

    model = da.Model(step, {"h": da.Samples(members)}, time_step=1.0, process_noise={"h": 0.3}, period=[None, 10])
    own = {"ship": da.Sensor("h", 0.2, track=ship), "pier": da.Sensor("h[0,::3]", 0.2)}
    trained = da.train_filter(model, own, interval=1.0, cycles=8, steps=50)
    assert trained.report["learned"]["rmse_analysis"] < trained.report["linear"]["rmse_analysis"]
    fewer = own | {"ship": da.Sensor("h", 0.2, track=lambda t, rng: ship(t, rng)[:4])}
    twin = da.simulate(model, fewer, np.arange(1.0, 9.0), runs=4)
    result = run(model, twin, trained)
    assert not result.fallback.any() and result.analysis_mean.isnull().sum("variable").min() == 6
    sites = trained.weights.network.sites
    assert not sites.of_variables(1e9 * model.masked).any() and sites.of_variables(~model.masked).sum() == 84


def test_untrained_passes_add_up_to_one_kalman_update_and_are_counted():
    times, options = 0.5 * np.arange(1, 5), {"interval": 0.5, "cycles": 4, "minutes": 1e-6, "integrator": RK4}
    trained = da.train_filter(oscillator(), sensors(), passes=3, **options)
    values = da.simulate(oscillator(), sensors(), times).values[0].numpy()
    once, thrice = (
        run(oscillator(), table(times, values), own, start=0.0)
        for own in (da.filters.ETKF(4000), replace(trained, members=4000))
    )
    assert (thrice.forecasts == 3).all() and distance(thrice, once) < 1e-6
    np.testing.assert_allclose(thrice.analysis_std[0], kalman(times, values)[1], rtol=0.05)


def test_forecasting_again_pays_where_forecasts_are_far_from_linear(tmp_path):
    build = composed("experiment=sparse_lorenz96", "model.size=20", "observations.count=30", "runs=8")
    model, integrator = build.model(), replace(build.integrator(), fused=True)
    twin = build.observations(model)
    once, twice = (da.train_filter(model, twin, steps=100, passes=n, integrator=integrator) for n in (1, 2))
    assert twice.report["learned"]["rmse_analysis"] < 0.9 * once.report["learned"]["rmse_analysis"]
    batch = run(model, twin.for_runs(slice(1)), twice, integrator=integrator)
    for row in range(3):
        live = da.Assimilator(model, twin.sensors, twice, integrator=integrator)
        live = live.load(tmp_path / "live.npz") if row else live
        estimate = live.step(twin.times[row], {"x": twin.values[0, row].numpy()})
        np.testing.assert_allclose(estimate.mean, batch.analysis_mean[:, row], atol=1e-6)
        live.save(tmp_path / "live.npz")


def test_a_network_of_ones_own_is_trained_saved_and_asked_for_again(tmp_path):
    def make(inputs, outputs):
        made.append(nn.Sequential(nn.Conv1d(inputs, 8, 3, padding=1), nn.BatchNorm1d(8), nn.Conv1d(8, outputs, 1)))
        return copy.deepcopy(made[-1])

    made, before = [], torch.get_rng_state()
    model = da.Model(lambda t, x, p: {"q": 0.9 * x.q}, {"q": normal(np.zeros(20), 1.0)}, time_step=1.0)
    trained = da.train_filter(model, LEVEL, interval=1.0, cycles=4, steps=40, network=make)
    assert not torch.equal(trained.weights.network.own[0].weight, made[0][0].weight)
    assert trained.report["learned"]["rmse_analysis"] < trained.report["linear"]["rmse_analysis"]
    trained.save(path := tmp_path / "filter.npz")
    loaded = da.filters.LearnedFilter.load(path, make)
    assert torch.equal(before, torch.get_rng_state())
    twin = da.simulate(model, LEVEL, [1.0, 2.0])
    assert distance(run(model, twin, loaded), run(model, twin, trained)) == 0
    for other, message in {
        None: "of your own",
        lambda n, m: nn.Conv1d(n, m, 1): "another",
        nn.Linear: "takes a",
    }.items():
        with pytest.raises(da.InputError, match=message):
            da.filters.LearnedFilter.load(path, other)


PROGRAM = """
import warnings
import psutil
from lightning import Fabric
from torch.distributions import Normal
import torchda as da
from torchda.cli.strategy import LoopbackDDP

warnings.simplefilter("ignore")
fabric = Fabric(accelerator="cpu", strategy=LoopbackDDP(), devices=2)
fabric.launch()
model = da.Model(lambda t, x, p: {"q": 0.9 * x.q}, {"q": Normal(0.0, 1.0)}, time_step=1.0)
arguments, options = (model, {"q": da.Sensor("q", 0.5)}), {"interval": 1.0, "cycles": 4}
together = da.train_filter(*arguments, **options, steps=5, fabric=fabric, checkpoint="training.npz")
alone = da.train_filter(*arguments, **options, steps=5)
timed = da.train_filter(*arguments, **options, minutes=0.02, fabric=fabric)
assert all(own.laddr.ip == "127.0.0.1" for own in psutil.Process().net_connections() if own.status == "LISTEN")
with open(f"{fabric.global_rank}.txt", "w") as file:
    print(together.digest, alone.digest, timed.digest, timed.report["seconds"], file=file)
fabric.barrier()
"""


def test_two_processes_learn_one_filter_from_their_own_episodes(tmp_path):
    (tmp_path / "train.py").write_text(PROGRAM)
    subprocess.run([sys.executable, "train.py"], cwd=tmp_path, check=True, timeout=500)
    first, second = ((tmp_path / f"{rank}.txt").read_text().split() for rank in (0, 1))
    assert first == second and first[0] != first[1]
