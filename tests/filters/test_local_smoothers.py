"""`ienks` and `esmda` with a radius, against their global forms and the LETKF."""

import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import configured, normal, run

import torchda as da
from torchda.models.systems.lorenz96 import lorenz96
from torchda.run.cycle import Cycle

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
STEP = da.Integrator("rk4", 0.05, fused=False)
BOTH = pytest.mark.parametrize("name", ["ienks", "esmda"])


def problem(times, size=12, measures="x[::2]", forcing=None, runs=2):
    parameters = {"forcing": forcing or normal(8.0, 0.5)}
    model = da.Model(lorenz96, {"x": normal([2.0] * size, 1.0)}, parameters, period=size)
    return model, da.simulate(model, {"x": da.Sensor(measures, 0.5)}, times, runs=runs, integrator=STEP)


@BOTH
@pytest.mark.parametrize("members", [5, 30])
def test_an_infinite_radius_is_the_global_smoother(name, members):
    filter, given = configured(name, members, max_iterations=3, inflation="adaptive"), problem([0.1, 0.2, 0.3])
    filter = replace(filter, lag=2) if name == "ienks" else filter
    local, whole = (run(replace(filter, radius=radius), *given, integrator=STEP) for radius in (1e9, None))
    xr.testing.assert_allclose(local, whole, atol=1e-7)


@pytest.mark.parametrize("members", [6, 40])
def test_without_a_forecast_ienks_is_the_letkf(members):
    given = problem([0.0])
    found = run(da.filters.IEnKS(members, radius=1.5, max_iterations=1), *given)
    expected = run(da.filters.LETKF(members, radius=1.5), *given)
    for quantity in ("analysis_mean", "analysis_std"):
        np.testing.assert_allclose(found[quantity], expected[quantity], atol=1e-9)


def test_one_pass_over_two_rows_of_a_still_field_has_the_letkfs_mean():
    model = da.Model(lambda t, x, p: {"x": 0 * x.x}, {"x": normal([0.0] * 12, 1.0)}, period=12)
    twin = da.simulate(model, {"x": da.Sensor("x", 0.5)}, [0.1, 0.2], integrator=STEP)
    values = twin.values.clone()
    values[:, 0, ::2] = values[:, 1, 1::2] = np.nan
    both = values.nansum(1, keepdim=True).expand_as(values)
    found = run(da.filters.ESMDA(7, radius=1.5, max_iterations=1), model, replace(twin, values=values))
    expected = run(da.filters.LETKF(7, radius=1.5), model, replace(twin, values=both))
    np.testing.assert_allclose(found.analysis_mean[0, 0], expected.analysis_mean[0, 0], atol=1e-9)


@BOTH
def test_a_moving_sensor_is_as_fixed_ones_that_take_turns(name):
    # The draws of esmda depend on the columns, so only its mean can agree, and that in a linear model.
    model = da.Model(lambda t, x, p: {"x": -x.x}, {"x": normal([2.0] * 12, 1.0)}, period=12)
    filter = configured(name, 8, max_iterations=1, radius=1.0, inflation="adaptive")
    frame = pd.DataFrame({"t": [0.1, 0.2, 0.2], "at": [1, 6, 9], "y": [5.0, 1.0, 3.5]})
    moving = da.read_observations(frame, {"y": da.Sensor("x", 0.5, track=["at"])})
    wide = frame.pivot(index="t", columns="at", values="y").add_prefix("y").reset_index()
    fixed = da.read_observations(wide, {f"y{site}": da.Sensor(f"x[{site}]", 0.5) for site in frame["at"]})
    found, expected = (run(filter, model, own, start=0.0).analysis_mean for own in (moving, fixed))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@BOTH
def test_few_members_need_the_radius(name):
    given = problem(0.05 * np.arange(1, 7), 40, "x", 8.0)
    filter = configured(name, 10, max_iterations=4)
    local, whole = (run(replace(filter, radius=radius), *given, integrator=STEP).isel(time=-1) for radius in (2, None))
    errors = [np.sqrt(np.square(own.analysis_mean - own.truth).mean()) for own in (local, whole)]
    assert errors[0] < 0.4 and errors[1] > 2 * errors[0]


@BOTH
def test_a_run_resumes_and_is_not_touched_by_a_lost_one(name, tmp_path, monkeypatch):
    filter = configured(name, 8, max_iterations=2, radius=2.0, inflation="adaptive")
    (model, twin), advance, rows = problem([0.1, 0.2, 0.3]), Cycle.advance, iter(range(99))
    expected, spoilt = run(filter, model, twin), twin.values.clone()
    spoilt[1, 1, 0] = 1e300
    beside_lost = run(filter, model, replace(twin, values=spoilt))
    np.testing.assert_allclose(beside_lost.analysis_mean[0], expected.analysis_mean[0], atol=1e-9)

    def interrupted(cycle, state, info, watch):
        if next(rows) == (4 if name == "esmda" else 1):
            signal.raise_signal(signal.SIGINT)
        return advance(cycle, state, info, watch)

    monkeypatch.setattr(Cycle, "advance", interrupted)
    with pytest.raises(da.Interrupted):
        run(filter, model, twin, checkpoint=tmp_path / "state.npz")
    xr.testing.assert_identical(run(filter, model, twin, checkpoint=tmp_path / "state.npz"), expected)


@BOTH
def test_a_bad_radius_is_refused(name):
    with pytest.raises(da.InputError, match="filter.radius"):
        configured(name, 10, radius=0)
