"""A result holds what was asked for, and saving it loses nothing."""

import sys

import numpy as np
import pandas as pd
import pytest
from problems import NOISE, TIMES, VALUES, kalman, normal, oscillator, table
from small import readings, uniform

import torchda as da


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_second_save_loses_nothing_and_leaves_nothing_stale(tmp_path):
    def fitted(**parameters):
        model = da.Model(lambda t, x, p: {"y": -p.a * p.b * x.y}, {"y": 1.0}, parameters)
        return da.assimilate(model, readings([1.0], 0.1, y=[0.4]), da.filters.EnKF(20), start=0, check=False)

    for name in ("estimates.csv", "error.txt", "plots/mine.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"my own {name}")
    theirs = contents(tmp_path)
    fitted(a=normal(1.0, 0.2), b=normal(1.0, 0.2)).save(tmp_path)
    first = contents(tmp_path)
    assert (tmp_path / "plots" / "pairs.png").exists()
    fitted(a=normal(1.0, 0.2), b=1.0).save(tmp_path)
    assert theirs < first < contents(tmp_path)
    assert (tmp_path / "plots" / "mine.png").exists() and not (tmp_path / "plots" / "pairs.png").exists()
    assert list(da.load_result(tmp_path / "earlier_2").summary()["parameters"]) == ["a", "b"]


def test_all_members_of_a_large_field_are_kept(monkeypatch):
    monkeypatch.setattr("torchda.io.dataset.SAMPLE_VALUES", 16 * 36 * 72)  # As for a field of 360 × 720.
    model = da.Model(lambda t, x, p: {"h": x.h}, {"h": normal(np.zeros((36, 72)), 1.0)}, time_step=1.0)
    data = da.read_observations({"t": [0], "z": [1.0]}, {"z": da.Sensor("h[3,3]", 0.1)})
    run = da.assimilate(model, data, da.filters.LETKF(40)).to_xarray().isel(run=0)
    assert run.sizes["sample"] == 40
    np.testing.assert_allclose(run["posterior_samples"].mean("sample"), run["analysis_mean"][-1], atol=1e-12)


def test_an_empty_cell_is_predicted_as_a_kalman_filter_does():
    run = da.assimilate(oscillator(), table(), da.filters.UKF(), check=False).to_xarray().isel(run=0)
    for row, column in np.argwhere(np.isnan(VALUES)):
        values = np.vstack([VALUES[:row], [np.nan, np.nan]])
        mean, std = (own[-1, column] for own in kalman(TIMES[: row + 1], values)[:2])
        assert run["predicted_mean"][row, column] == pytest.approx(mean, abs=1e-4)
        assert run["predicted_upper"][row, column] == pytest.approx(
            mean + 1.645 * np.hypot(std, NOISE[column]), abs=1e-4
        )


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    ("filter", "kind", "rows"),
    [(None, "predictive", 20), (da.filters.EnKF(100), "predicted", 200), (da.filters.EKF(), "predicted", 200)],
    ids=["smc", "compiled ensemble", "compiled ekf"],
)
def test_rows_with_inputs_and_no_values_are_predicted(filter, kind, rows, timed):
    feed = np.where(np.arange(rows) < 0.75 * rows, 1.0, 3.0)
    level = 2 * np.append(0, feed[:-1].cumsum())
    right = level + timed * feed
    frame = pd.DataFrame({"t": range(rows), "feed": feed, "z": np.where(np.arange(rows) < rows / 2, right, np.nan)})
    sensor = da.Sensor((lambda t, x, p: x.y + p.feed) if timed else "y", 0.05)
    model = da.Model(lambda t, x, p: {"y": p.gain * p.feed}, {"y": 0.0}, {"gain": normal(1.5, 1.0)})
    result = da.assimilate(
        model, da.read_observations(frame, {"z": sensor}, inputs={"feed": "hold"}), filter, check=False
    )
    assert result.summary()["cycle"]["path"] == ("compiled" if filter else "torch")
    np.testing.assert_allclose(result.to_xarray()[f"{kind}_mean"][0, rows // 2 :, 0], right[rows // 2 :], rtol=2e-3)


def lines_run_by(call):
    count = 0

    def counting(frame, event, argument):
        nonlocal count
        count += 1
        return counting

    sys.settrace(counting)
    try:
        call()
    finally:
        sys.settrace(None)
    return count


def test_the_work_for_many_sensors_is_in_proportion_to_them(tmp_path):
    def work(count):
        model = da.Model(lambda t, x, p: {"u": x.u}, {"u": normal(np.zeros(count), 1.0)}, time_step=1.0)
        sensors = {f"s{place}": da.Sensor(f"u[{place}]", 0.3) for place in range(count)}
        pd.DataFrame(np.ones((2, count)), columns=list(sensors)).to_csv(path := tmp_path / "wide.csv", index_label="t")
        return lines_run_by(lambda: da.assimilate(model, da.read_observations(path, sensors), da.filters.LETKF(4)))

    _, few, more, many = map(work, (50, 200, 400, 800))
    assert many - more < 2.2 * (more - few)


@pytest.mark.slow
def test_the_file_of_many_groups_at_their_own_times_stays_small(tmp_path, without_plots):
    times = np.random.default_rng(0).uniform(0, 5, 600)
    frame = pd.DataFrame({"id": np.arange(600) // 3, "t": times, "y": np.exp(-0.3 * times)})
    model = da.Model(lambda t, x, p: {"y": -p.k * x.y}, {"y": 1.0}, {"k": uniform(0.1, 1)})
    data = da.read_observations(frame, {"y": da.Sensor("y", 0.1)}, group="id")
    result = da.assimilate(model, data, da.filters.EnKF(10), start=0, check=False)
    result.save(tmp_path)
    assert (tmp_path / "results.nc").stat().st_size < result.to_xarray().nbytes / 8
    assert da.load_result(tmp_path).to_xarray()["analysis_mean"].equals(result.to_xarray()["analysis_mean"])
