"""Long tables of time, position and value."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchda as da

NAN = np.nan
SAT = {"ssh": da.Sensor("h", 0.1, track=["lon", "lat"])}
LINES = pd.DataFrame(
    {"time": [2.0, 1, 2, 2], "lon": [30, 10.5, -170, 5], "lat": [3, 1, -2, 4], "ssh": [0.3, 0.1, 0.2, NAN]}
)


def assert_sample(read):
    assert read.times.tolist() == [1, 2] and read.columns == ["ssh[0]", "ssh[1]"]
    np.testing.assert_array_equal(read.values[0], [[0.1, NAN], [0.2, 0.3]])
    np.testing.assert_array_equal(read.tracks["ssh"], [[[10.5, 1], [NAN, NAN]], [[-170, -2], [30, 3]]])


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "nc", "txt"])
def test_lines_at_one_time_share_a_row_in_every_format(suffix, tmp_path):
    path = tmp_path / f"track.{suffix}"
    writers = {
        "csv": lambda: LINES.to_csv(path, index=False),
        "txt": lambda: path.write_text("Pass 12\n\n" + LINES[::-1].to_csv(index=False, sep=";", decimal=",")),
        "xlsx": lambda: LINES.to_excel(path, index=False),
        "nc": lambda: LINES.to_xarray().set_coords(["lon", "lat"]).to_netcdf(path),
    }
    writers[suffix]()
    assert_sample(da.read_observations(path, SAT))


def test_the_values_may_have_another_heading_or_a_column_of_names(tmp_path):
    assert_sample(da.read_observations(LINES.rename(columns={"ssh": "Value"}), SAT))
    assert_sample(da.read_observations(LINES.rename(columns={"ssh": "sla"}), SAT, value_column="sla"))
    sensors = {"ssh": da.Sensor("h", 0.1, track=["lon", "lat"], columns=["sla"])}
    assert_sample(da.read_observations(LINES.rename(columns={"ssh": "sla"}), sensors))
    path = tmp_path / "long.csv"
    path.write_text(
        "From two ships\ntime,variable,lon,lat,value,sd\n2,ssh,30,3,0.3,\n2,sst,7,8,15,0.5\n1,ssh,10.5,1,0.1,\n"
        "2,gauge,,,9,\n2,wind,?,?,4,\n2,ssh,-170,-2,0.2,\n2,sst,1,2,<16,0.25\n"
    )
    assert_sample(da.read_observations(path, SAT))
    others = {"sst": da.Sensor("T", "sd", track=["lon", "lat"]), "gauge": da.Sensor("h[0,0]", 1.0)}
    read = da.read_observations(path, SAT | others)
    assert read.values[0, 1].tolist() == [9, 0.2, 0.3, 16, 15] and read.std[1].tolist() == [0, 0, 0, 0.25, 0.5]
    assert read.tracks["sst"][1].tolist() == [[1, 2], [7, 8]] and read.censored[0, 1].tolist() == [0, 0, 0, -1, 0]


def test_a_swath_has_many_positions_on_each_line():
    across = ("time", "pixel")
    swath = {"ssh": (across, [[NAN, 0.1], [0.2, 0.3]]), "lon": (across, [[0, 10.5], [-170, 30]])}
    assert_sample(da.read_observations(xr.Dataset(swath | {"lat": (across, [[0, 1], [-2, 3]])}, {"time": [1, 2]}), SAT))


def test_a_window_gathers_the_tracks_and_leaves_fixed_sensors_at_their_times():
    stamps = ["2024-03-01T02:59", "2024-03-01T03:00", "2024-03-01T08:59:59", "2024-03-01T22:00"]
    lines = LINES.assign(time=stamps, ssh=[1, 2, 3, 4], gauge=[NAN, 9, NAN, NAN])
    read = da.read_observations(lines, SAT | {"gauge": da.Sensor("h[0,0]", 1.0)}, window=6, time_unit="hours")
    assert ((read.times - np.datetime64("2024-03-01")) / np.timedelta64(1, "h")).tolist() == [0, 3, 6, 24]
    np.testing.assert_array_equal(read.values[0], [[NAN, 1, NAN], [9, NAN, NAN], [NAN, 3, 2], [NAN, 4, NAN]])
    assert da.read_observations(LINES.assign(time=[0.9, 0.3, 1.2, 0.6]), SAT, window=0.5).times.tolist() == [0.5, 1]


def test_groups_inputs_and_repeats_of_fixed_sensors_keep_their_meaning():
    lines = LINES.assign(ssh=[0.3, 0.1, 0.2, 0.4], lake=["b", "b", "a", "b"], wind=[5, 4, 6, 5])
    read = da.read_observations(lines, SAT, group="lake", inputs={"wind": "hold"})
    assert read.groups.tolist() == ["b", "a", "b"] and read.input_values.ravel().tolist() == [4, 6, 5]
    assert read.by_group()[1].tracks["ssh"][1].tolist() == [[5, 4], [30, 3]]
    sensors = SAT | {"gauge": da.Sensor("h[0,0]", 1.0)}
    read = da.read_observations(LINES.assign(gauge=[7, NAN, 8, NAN]), sensors)
    np.testing.assert_array_equal(read.values[0], [[NAN, 0.1, NAN], [7, 0.2, 0.3], [8, NAN, NAN]])
    with pytest.warns(da.AssimilationWarning, match="same value on all lines"):
        da.read_observations(LINES.assign(gauge=[7, 6, 7, 7]), sensors)


@pytest.mark.parametrize(
    ("lines", "sensors", "options", "message"),
    [
        (LINES.assign(lat=[3, 1, NAN, 4]), SAT, {}, "position 2, column 'lat': 'ssh' has a value here"),
        (LINES.assign(lat=[3, 1, "<2", 4]), SAT, {}, "Only a sensor's measurements may be censored"),
        (LINES.drop(columns="lat"), SAT, {}, "no column 'lat'"),
        (LINES, SAT, {"window": 0}, "window must be"),
        (LINES, {"ssh": da.Sensor("h[0,0]", 1.0)}, {"window": 1}, "none has one"),
        (LINES, {"ssh": da.Sensor("h", 1.0, track=lambda t, rng: t)}, {}, "is a function"),
        (LINES, {"ssh": da.Sensor("h", 1.0, track="lon", count=1)}, {}, "Raise count"),
    ],
)
def test_a_bad_table_of_tracks_is_refused(lines, sensors, options, message):
    with pytest.raises(da.InputError, match=message):
        da.read_observations(lines, sensors, **options)


CONFIG = """# @package _global_
model:
  source: sea.py:calm
  states: {h: {law: Normal, loc: 0.0, scale: 1.0, size: [4, 12]}}
  positions: {h: {lat: "sea.py:LATITUDES", lon: {start: -180, step: 30}}}
  sphere: 6371
  step: 1.0
observations:
  sensors: {ssh: {measures: h, noise: 0.01, track: [lon, lat]}}
  file: track.csv
  window: 1
"""
SEA = """LATITUDES = [-60, -20, 20, 60]
def calm(t, x, p): return {"h": 0 * x.h}
def orbit(t, rng): return [[100 * t, 50.0], [100 * t + 20, -10.0]]
"""


@pytest.mark.slow
def test_a_config_poses_a_sphere_with_a_table_or_a_twin(torchda, tmp_path):
    twin = CONFIG.replace("[lon, lat]", '"sea.py:orbit"').split("  file")[0] + "  count: 2\n"
    files = {"real.yaml": CONFIG, "twin.yaml": twin, "swapped.yaml": CONFIG.replace("[lon, lat]", "[lat, lon]")}
    for name, text in (files | {"sea.py": SEA, "track.csv": "time,lon,lat,ssh\n0.9,180,20,2\n1.2,30,-60,-1\n"}).items():
        (tmp_path / name).write_text(text)
    options = ["integrator=rk4", "integrator.fused=false", "check=false"]
    assert torchda("experiment=real.yaml", "filter=ekf", "hydra.run.dir=real", *options) is None
    mean = da.load_result(tmp_path / "real").to_xarray().analysis_mean[0, 0]
    assert mean.sel(variable=["h[2,0]", "h[0,7]", "h[1,1]"]).values == pytest.approx([2, -1, 0], abs=1e-3)
    assert torchda("experiment=twin.yaml", "filter=ekf", "hydra.run.dir=twin", *options) is None
    twin = da.load_result(tmp_path / "twin").to_xarray()
    read = twin.truth[0, 1].values.reshape(4, 12)[2:, :2]  # Around (200, 50).
    assert float(twin.measured[0, 1, 0]) == pytest.approx([0.25, 0.75] @ read @ [1 / 3, 2 / 3], abs=0.04)
    assert "List the columns in that order" in torchda("experiment=swapped.yaml", "filter=ekf", *options)
