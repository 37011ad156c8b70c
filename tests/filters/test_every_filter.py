"""Every filter in conf/filter that follows one trajectory, through what real measurements bring."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from problems import (
    FILTERS,
    NOISE,
    RK4,
    TIMES,
    VALUES,
    configured,
    kalman,
    normal,
    oscillator,
    run,
    sensors,
    slow_beyond_each_belief,
    smoothed,
    table,
)

import torchda as da
from torchda.run.cycle import Cycle

TRACKING = [name for name in FILTERS if name != "gpc_particle"]
every_filter = pytest.mark.parametrize("name", slow_beyond_each_belief(TRACKING))
WHOLE_RECORD = ("esmda", "smc")
quietly = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


@pytest.mark.parametrize("name", TRACKING)
def test_gaps_and_irregular_times_give_the_exact_posterior(name):
    result = run(configured(name, 4000), runs=2)
    mean, std = smoothed() if name in WHOLE_RECORD else kalman(values=VALUES * np.nan if name == "free" else VALUES)[:2]
    assert np.array_equal(result.time, np.unique(TIMES))
    assert np.abs((result.analysis_mean - mean) / std).max() < (0.25 if name == "denkf" else 0.15)
    # The DEnKF takes half the gain to the anomalies, which leaves them too wide by design.
    assert np.abs(result.analysis_std / std - 1).max() < (0.6 if name == "denkf" else 0.1)


@every_filter
def test_units_twelve_orders_apart_change_nothing(name):
    units = np.array([2.0**20, 2.0**-20, 2.0**-10])
    plain = run(configured(name, 200))
    scaled = run(configured(name, 200), oscillator(units), table(units=units[:2]))
    for quantity in ("analysis_mean", "analysis_std"):
        np.testing.assert_allclose(scaled[quantity] / units, plain[quantity], rtol=1e-6, atol=1e-8)


@every_filter
def test_an_interrupted_run_resumes_to_the_same_numbers(name, tmp_path, monkeypatch):
    number = (signal.SIGINT, signal.SIGTERM)[FILTERS.index(name) % 2]  # The loop takes the signal, and no filter.
    filter, model, armed, advance = configured(name, 100), oscillator(), [True], Cycle.advance
    if hasattr(filter, "training"):
        filter = replace(filter, training=replace(filter.training, warm_start=True))

    def interrupted(cycle, state, info, watch):
        if info.time > 1.2 and armed and armed.pop():
            os.kill(os.getpid(), number)
        return advance(cycle, state, info, watch)

    monkeypatch.setattr(Cycle, "advance", interrupted)
    twin = da.simulate(model, sensors(), TIMES, runs=2, integrator=RK4)
    options = {"integrator": RK4, "checkpoint": tmp_path / "state.npz", "forecast_to": 4.5}
    with pytest.raises(da.Interrupted) as stop:
        da.assimilate(model, twin, filter, **options)
    assert stop.value.signal_number == number
    assert not stop.value.result.summary()["complete"]
    stop.value.result.save(tmp_path / "partial") if name in ("enks", "esmda") else None
    resumed = da.assimilate(model, twin, filter, **options).to_xarray()
    xr.testing.assert_identical(resumed, run(filter, model, twin, forecast_to=4.5))


@every_filter
def test_live_steps_agree_exactly_with_the_whole_record(name, tmp_path):
    filter = configured(name, 100)
    if name in WHOLE_RECORD:
        with pytest.raises(da.InputError, match="needs the whole record"):
            da.Assimilator(oscillator(), sensors(), filter)
        return
    estimates = {}
    live = da.Assimilator(oscillator(), sensors(), filter, integrator=RK4, runs=2)
    for time, (a, b) in zip(TIMES, VALUES, strict=True):
        estimates[time] = live.step(time, {"a": a, "b": b})
        live.forecast(time + 0.25)
        live.save(tmp_path / "live.npz")
        live = da.Assimilator(oscillator(), sensors(), filter, integrator=RK4, runs=2).load(tmp_path / "live.npz")
    whole = run(filter, runs=2)
    for part in ("mean", "std", "lower", "upper"):
        assert np.array_equal(whole[f"analysis_{part}"], torch.stack([getattr(e, part) for e in estimates.values()], 1))


@quietly
@every_filter
def test_an_exact_sensor_pins_its_state(name):
    observations = table(TIMES[:2], VALUES[:2], noise=[0.0, NOISE[1]])
    if name == "smc":
        with pytest.raises(da.InputError, match="has no noise"):
            run(configured(name, 500), None, observations)
        return
    result = run(configured(name, 500), None, observations)
    assert np.isfinite(result.analysis_mean).all()
    if name != "free":
        np.testing.assert_allclose(result.analysis_mean.sel(variable="a")[0], VALUES[:2, 0], atol=0.02)


@quietly
@every_filter
def test_more_sensors_than_members_and_constant_ones(name):
    if name == "smc":
        pytest.skip("it refuses exact sensors")
    model = da.Model(lambda t, x, p: {"x": -0.1 * x.x, "fixed": 0.0}, {"x": normal([1.0] * 12, 1.0), "fixed": 3.0})
    own = {"x": da.Sensor("x", 0.5), "again": da.Sensor("x[0]", 0.0), "twice": da.Sensor("x[0]", 0.0)}
    twin = da.simulate(model, own | {"fixed": da.Sensor("fixed", 0.0)}, [0.5, 1.0], integrator=RK4)
    result = run(configured(name, 8), model, twin)
    assert not result.failed.any()
    assert np.abs(result.analysis_mean).max() < 20
    np.testing.assert_allclose(result.analysis_mean.sel(variable="fixed"), 3.0, rtol=1e-12)


@quietly
@every_filter
def test_a_lost_run_does_not_touch_the_others(name):
    twin = da.simulate(oscillator(), sensors(), TIMES, runs=3, integrator=RK4)
    spoilt = twin.values.clone()
    spoilt[1, 3, 0] = 1e300
    clean, result = (run(configured(name, 100), None, o) for o in (twin, replace(twin, values=spoilt)))
    assert result.failed.to_numpy().tolist() == [False, name != "free", False]
    assert np.isnan(result.analysis_mean[1, -1]).all() == (name != "free")
    np.testing.assert_allclose(result.analysis_mean[[0, 2]], clean.analysis_mean[[0, 2]], rtol=1e-5, atol=1e-7)
