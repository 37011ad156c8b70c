"""A study that is done in several batches of runs."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from problems import RK4, TIMES, oscillator, sensors

import torchda as da
from torchda.run.cycle import Cycle

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


@pytest.fixture(scope="module")
def twin():
    return da.simulate(oscillator(), sensors(), TIMES, runs=7, integrator=RK4)


def study(twin, filter=None, **options):
    return da.assimilate(oscillator(), twin, filter or da.filters.ETKF(20), integrator=RK4, **options)


def leaves(data):
    if isinstance(data, dict | list):
        items = data.items() if isinstance(data, dict) else enumerate(data)
        return {f"{key}.{name}": leaf for key, value in items for name, leaf in leaves(value).items()}
    return {"": data}


@pytest.mark.slow
@pytest.mark.parametrize("filter", [da.filters.ETKF(20), da.filters.BGNMK(members=8), da.filters.UKF(smooth=True)])
def test_batches_give_what_one_does_even_if_a_whole_batch_is_lost(twin, filter, tmp_path):
    values = twin.values.clone()
    values[[1, 6], 3, 0] = 1e300
    whole, parts = (study(replace(twin, values=values), filter, runs_at_once=size) for size in (None, 3))
    assert [failure["run"] for failure in parts.summary()["failures"]] == [1, 6]
    parts.save(tmp_path)
    expected, found = whole.to_xarray(), da.load_result(tmp_path).to_xarray()
    xr.testing.assert_allclose(expected.drop_sel(run=6), found.drop_sel(run=6))
    xr.testing.assert_allclose(expected.analysis_mean, found.analysis_mean)
    ignored = dict.fromkeys(["seconds", "runs_at_once", "warnings", "forecast"])
    assert leaves(parts.summary() | ignored) == pytest.approx(leaves(whole.summary() | ignored))


def test_rejections_and_warnings_name_the_runs_by_their_own_numbers(twin):
    values = twin.values.clone()
    values[5, 3:] += 50
    summary = study(replace(twin, values=values), runs_at_once=2, gate=6).summary()
    assert {entry["run"] for entry in summary["rejected"]["values"]} == {5}
    assert [warning["runs"] for warning in summary["warnings"]] == [[5], [5]]  # A misfit, then a lost truth.


def test_each_batch_has_its_own_random_numbers():
    one = da.simulate(oscillator(), sensors(), TIMES, integrator=RK4)
    means = study(one, da.filters.HOPUF(), runs=3, runs_at_once=1).to_xarray().analysis_mean
    assert len(np.unique(means[:, -1, 0])) == 3


def test_a_study_too_large_for_memory_is_split_by_itself(twin, monkeypatch):
    filter = da.filters.ETKF(2000)
    whole = study(twin, filter)
    monkeypatch.setattr("torchda.limits.memory_allowance", lambda device: 3e6)
    parts = study(twin, filter)
    assert 1 < parts.summary()["runs_at_once"] < 7
    xr.testing.assert_allclose(whole.to_xarray(), parts.to_xarray())
    with pytest.raises(da.InputError, match="1 run.* of 20000 members"):
        study(twin, da.filters.ETKF(20_000))


def test_a_gpu_that_runs_out_of_memory_gets_smaller_batches(twin, monkeypatch, tmp_path):
    advance = Cycle.advance

    def cramped(cycle, state, info, watch):
        if cycle.setup.runs > 2 and info.time > 1:
            raise torch.cuda.OutOfMemoryError
        return advance(cycle, state, info, watch)

    whole = study(twin)
    monkeypatch.setattr(Cycle, "advance", cramped)
    xr.testing.assert_allclose(whole.to_xarray(), study(twin, checkpoint=tmp_path / "a.npz").to_xarray())


def test_an_interrupted_study_resumes_in_the_same_batches(twin, monkeypatch, tmp_path):
    filter, armed, advance = da.filters.EnKF(20), [True], Cycle.advance

    def interrupted(cycle, state, info, watch):
        if cycle.setup.first_run == 3 and info.time > 1 and armed and armed.pop():
            os.kill(os.getpid(), signal.SIGTERM)
        return advance(cycle, state, info, watch)

    monkeypatch.setattr(Cycle, "advance", interrupted)
    with pytest.raises(da.Interrupted) as stop:
        study(twin, filter, runs_at_once=3, checkpoint=tmp_path / "a.npz")
    assert (stop.value.result.summary()["runs"], stop.value.result.summary()["complete"]) == (3, False)
    resumed = study(twin, filter, checkpoint=tmp_path / "a.npz")
    xr.testing.assert_identical(resumed.to_xarray(), study(twin, filter, runs_at_once=3).to_xarray())
