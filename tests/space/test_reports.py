"""Reports that are set aside and listed, coasts, depths, and functions on a track."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch.distributions import Normal

import torchda as da
from torchda.observations.sensors import SensorSet

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
GRID = {"lat": [0.0, 1, 2, 3], "lon": [10.0, 11, 12, 13, 14]}
MEMBERS = np.random.default_rng(0).normal(size=(12, 4, 5))
MEMBERS[:, 2:, 3:] = np.nan
TABLE = """time,Station ID,lon,lat,T
1,007,10.5,0.5,0.3
1,NA,13.6,2.5,0.1
1,=far,40,1,0.2
2,coast,12.3,2,-0.4
2,wild,11,1,50
"""
ASIDE = [["NA", 1, 13.6, 2.5, 0.1, "on a masked cell"], ["=far", 1, 40, 1, 0.2, "outside the domain"]]
ASIDE += [["wild", 2, 11, 1, 50, "rejected by the gate"]]
SHOWN = ["name", "time", "lon", "lat", "value", "reason"]
LETKF = da.filters.LETKF(12, radius=200.0)


def sea():
    return da.Model(
        lambda t, x, p: {"T": x.T}, {"T": da.Samples(MEMBERS)}, positions={"T": GRID}, sphere=6371.0, time_step=1
    )


def ships(**options):
    return {"T": da.Sensor("T", 0.3, track=["lon", "lat"], **options)}


@pytest.fixture
def table(tmp_path):
    (path := tmp_path / "reports.csv").write_text(TABLE)
    return path


def test_they_are_listed_and_change_nothing(table, tmp_path):
    options = {"start": 0, "check": False}
    with pytest.warns(da.AssimilationWarning, match="set aside"):
        result = da.assimilate(sea(), da.read_observations(table, ships()), LETKF, gate=5, record_every=2, **options)
    assert result.set_aside()[SHOWN].to_numpy().tolist() == ASIDE
    assert "NA at 1: on a masked cell" in repr(result)
    clean = da.assimilate(sea(), da.read_observations(pd.read_csv(table).iloc[[0, 3]], ships()), LETKF, **options)
    np.testing.assert_allclose(
        result.to_xarray()["posterior_samples"], clean.to_xarray()["posterior_samples"], atol=1e-9
    )
    assert clean.set_aside().empty
    result.save(folder := tmp_path / "out")
    assert da.load_result(folder).set_aside()[SHOWN].to_numpy().tolist() == ASIDE
    assert pd.read_csv(folder / "set_aside.csv", keep_default_na=False)["name"].tolist() == ["NA", "'=far", "wild"]


def test_batches_and_groups_list_a_misplaced_report_once(table):
    both = pd.concat([pd.read_csv(table, keep_default_na=False).assign(basin=name) for name in "ab"])
    observations = da.read_observations(both, ships(names="Station ID"), group="basin")
    aside = da.assimilate(sea(), observations, LETKF, start=0, gate=5, runs=2, runs_at_once=1, check=False).set_aside()
    expected = [
        (name, group, run) for name, run in (("NA", -1), ("=far", -1), ("wild", 0), ("wild", 1)) for group in "ab"
    ]
    assert sorted(aside[["name", "group", "run"]].itertuples(index=False, name=None)) == sorted(expected)


def test_live(table):
    live, lists = da.Assimilator(sea(), ships(names="Station ID", count=4), LETKF, gate=5), []
    for time, lines in pd.read_csv(table, keep_default_na=False).groupby("time"):
        lists += live.step(time, lines.drop(columns="time").to_dict("list")).set_aside[SHOWN].to_numpy().tolist()
    assert lists == ASIDE


@pytest.mark.parametrize("filter", [LETKF, da.filters.ETKF(12), da.filters.EAKF(12, radius=200.0)], ids=str)
def test_fixed_stations_are_interpolated_and_set_aside_alike(table, filter):
    lines = pd.read_csv(table, keep_default_na=False)[:4].assign(time=1)
    sensors = {name: da.Sensor("T", 0.3, position=[lon, lat]) for _, name, lon, lat, _ in lines.to_numpy()}
    fixed = da.read_observations({"time": [1]} | {name: [value] for _, name, *_, value in lines.to_numpy()}, sensors)
    found, expected = (
        da.assimilate(sea(), own, filter, start=0, check=False) for own in (fixed, da.read_observations(lines, ships()))
    )
    assert sorted(found.set_aside()[SHOWN].to_numpy().tolist()) == sorted(ASIDE[:2])
    if not isinstance(filter, da.filters.EAKF):  # Its result depends on the columns' order.
        np.testing.assert_allclose(
            found.to_xarray()["posterior_samples"], expected.to_xarray()["posterior_samples"], atol=1e-9
        )
        both = [
            da.log_likelihood(sea(), own, da.filters.ETKF(12), start=0)
            for own in (fixed, da.read_observations(lines, ships()))
        ]
        assert float(both[0]) == pytest.approx(float(both[1]))


def read(model, sensor, positions, values):
    sensors = SensorSet(model, {"z": sensor}, 0.0)
    stencils = sensors.stencils({"z": torch.tensor(positions).double()})
    readings = sensors.measure(torch.as_tensor(values).double()[None], 0.0, (), stencils)[0]
    return readings.masked_fill(sensors.far(stencils), torch.nan).numpy()


def test_at_a_coast_the_sea_corners_share_the_weight():
    field = np.where(np.isnan(MEMBERS[0]), 1e30, MEMBERS[0])
    found = read(sea(), ships(count=3)["T"], [[12.4, 2.5], [12.6, 1.6], [12.9, 1.9]], field.ravel())
    corner = (0.16 * field[1, 2] + 0.24 * field[1, 3] + 0.24 * field[2, 2]) / 0.64
    np.testing.assert_allclose(found, [field[2:, 2].mean(), corner, np.nan], atol=1e-6)


def deep(surface=GRID):
    states = {"ssh": Normal(torch.zeros(4, 5).double(), 1.0), "T": Normal(torch.zeros(3, 4, 5).double(), 1.0)}
    positions = {"ssh": surface, "T": {"depth": [5.0, 50, 500]} | GRID}
    return da.Model(
        lambda t, x, p: dict(x), states, {"k": Normal(2.0, 0.1)}, positions=positions, sphere=6371.0, time_step=1
    )


def test_a_surface_field_lies_at_the_top_or_where_it_is_put():
    assert deep().positions[:20, 2].unique().tolist() == [5.0]
    assert deep(GRID | {"depth": 70}).positions[:20, 2].unique().tolist() == [70.0]


def test_a_function_on_a_track_gets_each_field_at_the_report():
    model = deep()
    values = (model.positions @ torch.tensor([1.0, 2, 0.01]).double()).nan_to_num(3.0)
    sensor = da.Sensor(lambda t, x, p: p.k * torch.hypot(x.ssh, x.T), 0.1, track=["lon", "lat", "depth"], count=3)
    found = read(model, sensor, [[10.5, 1.25, 100], [11, 0, 1], [11, 0, 600]], values)
    np.testing.assert_allclose(found, [3 * np.hypot(13.05, 14), 3 * np.hypot(11.05, 11.05), np.nan])
    assert read(model, da.Sensor("ssh", 0.1, track=["lon", "lat"], count=1), [[10.5, 1.25]], values) == pytest.approx(
        13.05
    )


def test_a_curvilinear_grid_is_read_between_its_depths():
    lat, lon = np.meshgrid(*GRID.values(), indexing="ij")
    positions = np.stack(np.broadcast_arrays(lon + 0.2 * lat, lat, np.array([0.0, 10])[:, None, None]), -1)
    model = da.Model(lambda t, x, p: dict(x), {"T": np.zeros((2, 4, 5))}, positions={"T": positions}, sphere=6371.0)
    sensor = da.Sensor("T", 0.1, track=["lon", "lat", "z"], count=2)
    found = read(model, sensor, [[12, 1.5, 4], [12, 1.5, 11]], model.positions.sum(1))
    np.testing.assert_allclose(found, [17.5, np.nan], atol=0.01)


@pytest.mark.parametrize(
    "filter", [da.filters.EKF(), da.filters.UKF(), da.filters.ETKF(9)], ids=lambda own: type(own).__name__
)
def test_a_nonlinear_track_equals_the_same_function_of_the_whole_fields(filter):
    prior = Normal(torch.arange(1.0, 5).double(), 0.3)
    model = da.Model(lambda t, x, p: {"u": -0.1 * x.u, "v": 0.1 * x.u}, {"u": prior, "v": prior})
    table = {"time": [1.0], "x": [1.25], "speed": [3.0]}

    def whole(t, x, p):
        return ((0.75 * x.u[1] + 0.25 * x.u[2]) ** 2 + (0.75 * x.v[1] + 0.25 * x.v[2]) ** 2).sqrt()

    found, expected = (
        da.assimilate(model, da.read_observations(table, {"speed": own}), filter, start=0, check=False).to_xarray()
        for own in (da.Sensor(lambda t, x, p: (x.u**2 + x.v**2).sqrt(), 0.1, track=["x"]), da.Sensor(whole, 0.1))
    )
    np.testing.assert_allclose(found["analysis_mean"], expected["analysis_mean"], atol=1e-7)


@pytest.mark.parametrize(
    "radius", [{"horizontal": 80, "depth": 30}, {"vertical": 30, "horizontal": 80}, [80, 30], [80, 80, 30]]
)
def test_each_direction_has_its_own_radius(radius):
    from torchda.observations.neighbourhoods import gaspari_cohn, within_reach

    model = deep()
    lon, lat, depth = model.positions[:80].T
    along = 6371 * torch.acos((lat.deg2rad().cos() * (lon - 10).deg2rad().cos()).clamp_max(1))
    expected = gaspari_cohn(torch.hypot(along / 80, (depth - 20) / 30), 1.0)
    found = within_reach(
        model, model.positions[:80], torch.tensor([[10.0, 0, 20]]).double(), da.filters.LETKF(radius=radius).radius
    )
    np.testing.assert_allclose(found[1][:, 0], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("radius", "message"),
    [
        ({"horizontal": 80}, "lacks a length for depth"),
        ({"horizontal": 1, "dept": 1}, "depth"),
        ([1, 2, 3], "one length"),
        ([1], "3 dim"),
    ],
)
def test_a_bad_radius_is_refused(radius, message):
    with pytest.raises(da.InputError, match=message):
        da.Assimilator(deep(), {"z": da.Sensor("T[0,0,0]", 0.1)}, da.filters.LETKF(radius=radius))


def test_a_table_of_one_time_needs_no_column_for_it(table):
    lines = pd.read_csv(table).drop(columns="time")
    lines.to_csv(table, index=False)
    assert da.read_observations(table, ships()).times.tolist() == [0]
    with pytest.raises(da.InputError, match="may be that number"):
        da.read_observations(lines.assign(when=1), ships())
    observations = da.read_observations(lines.assign(flag=1), ships(), time=2.5)
    assert observations.times.tolist() == [2.5] and observations.tracks["T"][0, :, 0].tolist() == sorted(lines["lon"])


def test_names_stay_with_their_values_in_a_long_table():
    lines = pd.DataFrame({"time": 1, "lon": [13.0, 11, 12], "lat": 1, "variable": list("TST"), "value": [1.0, 2, 3]})
    sensors = ships() | {"S": da.Sensor("T", 0.3, track=["lon", "lat"])}
    names = da.read_observations(lines.assign(wmo=[41001, 41002, 41003]), sensors).names
    assert {name: own.tolist() for name, own in names.items()} == {"T": [["41003", "41001"]], "S": [["41002"]]}


def test_a_named_cell_on_land_is_listed():
    observations = da.read_observations(
        {"time": [1], "a": [0.1], "b": [0.2]}, {"a": da.Sensor("T[3,4]", 0.3), "b": da.Sensor("T[0,0]", 0.3)}
    )
    result = da.assimilate(sea(), observations, LETKF, start=0, check=False)
    assert result.set_aside()[SHOWN].to_numpy().tolist() == [["a", 1, 14, 3, 0.1, "on a masked cell"]]
    assert result.summary()["diagnostics"]["set_aside"]["mean"] == 1


@pytest.mark.slow
def test_a_real_curvilinear_grid_with_a_halo_and_land():
    field = xr.load_dataset(Path(iris_sample_data.path) / "orca2_votemper.nc")["votemper"]
    model = da.Model(None, {"T": da.Samples([field + shift for shift in (-1, 0, 1)])})
    cells = [(70, 20), (80, 120), (60, 178)]
    lon, lat, values = ([float(own[cell]) for cell in cells] for own in (field["nav_lon"], field["nav_lat"], field))
    table = {"id": ["a", "b", "c", "Chad"], "lon": [*lon, 20], "lat": [*lat, 15], "T": [*values, 30]}
    result = da.assimilate(model, da.read_observations(table, ships()), da.filters.LETKF(3, radius=500))
    assert result.set_aside()[["name", "reason"]].to_numpy().tolist() == [["Chad", "on a masked cell"]]
    assert np.sort(abs(result.to_xarray()["innovation"].to_numpy().ravel()))[:3].max() < 1e-3


CONFIG = """
model:
  source: sea.py:step
  time_step: 1
  states: {T: {law: Normal, loc: 0.0, scale: 1.0, size: [4, 5]}}
  positions: {T: {lat: [0, 1, 2, 3], lon: [10, 11, 12, 13, 14]}}
  sphere: 6371
start: 0
gate: 5
observations:
  file: reports.csv
  sensors: {T: {measures: T, noise: 0.3, track: [lon, lat], names: Station ID}}
filter: {name: letkf, members: 12, radius: {horizontal: 200}, hybrid: 0.7, static: {T: {samples: errors.npy}}}
"""


@pytest.mark.slow
def test_a_config_poses_the_same_hybrid_and_lists_its_reports(torchda, table, tmp_path, capfd):
    np.save(tmp_path / "errors.npy", MEMBERS)
    (tmp_path / "sea.py").write_text("def step(t, x, p):\n    return {'T': x.T}\n")
    (tmp_path / "sea.yaml").write_text(CONFIG)
    assert torchda("experiment=sea.yaml", "hydra.run.dir=out") is None
    assert "=far at 1: outside the domain" in "".join(capfd.readouterr())
    found = da.load_result(tmp_path / "out")
    assert found.set_aside()[SHOWN].to_numpy().tolist() == ASIDE[1:]
    prior = {"T": Normal(torch.zeros(4, 5).double(), 1.0)}
    model = da.Model(lambda t, x, p: {"T": x.T}, prior, positions={"T": GRID}, sphere=6371, time_step=1)
    filter = da.filters.LETKF(12, radius=200, hybrid=0.7, static={"T": da.Covariance(samples=MEMBERS)})
    expected = da.assimilate(model, da.read_observations(table, ships()), filter, start=0, gate=5)
    np.testing.assert_allclose(found.to_xarray()["analysis_mean"], expected.to_xarray()["analysis_mean"])
