"""Members in and out: real fields in files, a plain NumPy LETKF, and what results and live use give back."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pages import blocks_of
from problems import ROOT
from scipy.optimize import brentq
from torch.distributions import Normal

import torchda as da

DATA = Path(pytest.importorskip("iris_sample_data").path)
MEMBERS, REPORTS, NOISE, RADIUS = 20, 60, 0.3, 800.0


@pytest.fixture(scope="module")
def ostia():
    return xr.load_dataset(DATA / "ostia_monthly.nc")


def gaspari_cohn(r):
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return np.where(r < 1, near, far * (r < 2))


def bilinear(field, lon, lat):
    """Of (..., latitude, longitude), by xarray's own interpolation."""
    at = {"longitude": xr.DataArray(lon), "latitude": xr.DataArray(lat)}
    return field.astype(float).assign_coords({n: field[n].astype(float) for n in at}).interp(at).to_numpy()


@pytest.fixture(scope="module")
def problem(ostia, tmp_path_factory):
    """A folder with 20 months as members and 60 reports of a later one, and the analysis of a textbook LETKF."""
    folder, rng, field = tmp_path_factory.mktemp("ostia"), np.random.default_rng(0), ostia["surface_temperature"]
    (folder / "forecast").mkdir()
    for number in range(MEMBERS):
        ostia.isel(time=[number]).to_netcdf(folder / "forecast" / f"member_{number + 1}.nc")
    lon, lat = rng.uniform(1, 358, 200).round(3), rng.uniform(-4.9, 4.4, 200).round(3)
    true = bilinear(field[30], lon, lat)
    lon, lat, true = (own[np.isfinite(true)][:REPORTS] for own in (lon, lat, true))
    reports = (true + NOISE * rng.normal(size=REPORTS)).round(3)
    times = pd.Timestamp("2008-10-16") + pd.to_timedelta(rng.integers(24, size=REPORTS), "h")
    pd.DataFrame({"time": times, "lon": lon, "lat": lat, "sst": reports}).to_csv(folder / "reports.csv", index=False)

    members, predicted = field[:MEMBERS].to_numpy().astype(float), bilinear(field[:MEMBERS], lon, lat)
    anomalies, innovation, expected = predicted - predicted.mean(0), reports - predicted.mean(0), members.copy()
    lons, lats, (lon, lat) = (
        *(np.radians(field[n].values.astype(float)) for n in ("longitude", "latitude")),
        np.radians([lon, lat]),
    )
    half_width = RADIUS / brentq(lambda r: gaspari_cohn(r) - np.exp(-0.5), 0.1, 1)
    for j, i in np.argwhere(np.isfinite(members[0])):
        haversine = np.sin((lat - lats[j]) / 2) ** 2 + np.cos(lat) * np.cos(lats[j]) * np.sin((lon - lons[i]) / 2) ** 2
        distances = 2 * 6371 * np.arcsin(np.sqrt(haversine.clip(1e-30, 1)))
        weighted = anomalies * gaspari_cohn(distances / half_width) / NOISE**2
        values, vectors = np.linalg.eigh((MEMBERS - 1) * np.eye(MEMBERS) + weighted @ anomalies.T)
        shift = (vectors / values) @ vectors.T @ weighted @ innovation
        transform = (vectors * np.sqrt((MEMBERS - 1) / values)) @ vectors.T + shift
        expected[:, j, i] = members[:, j, i].mean() + transform @ (members[:, j, i] - members[:, j, i].mean())
    assert np.nanmax(abs(expected - members)) > 1
    return folder, expected


def require_analysed(folder, analysed, expected):
    for number, member in enumerate(expected):
        before, after = (xr.load_dataset(own / f"member_{number + 1}.nc") for own in (folder / "forecast", analysed))
        np.testing.assert_allclose(after["surface_temperature"][0], member, rtol=0, atol=1e-6)
        assert after["surface_temperature"].attrs == before["surface_temperature"].attrs
        assert "torchda" in after.attrs.pop("history")
        xr.testing.assert_identical(*(own.drop_vars("surface_temperature") for own in (before, after)))


def from_the_manual(text):
    return next(block.content for block in blocks_of(ROOT / "docs" / "members.md") if text in block.content)


@pytest.mark.slow
def test_the_manuals_few_lines_of_python_equal_a_numpy_letkf(problem, monkeypatch):
    folder, expected = problem
    monkeypatch.chdir(folder)
    assert len((code := from_the_manual("da.assimilate")).splitlines()) <= 15
    exec(code, {})
    require_analysed(folder, folder / "analysis", expected)


@pytest.mark.slow
@pytest.mark.usefixtures("without_plots")
def test_the_manuals_yaml_file_equals_a_numpy_letkf(problem, torchda, tmp_path):
    folder, expected = problem
    (folder / "analysis.yaml").write_text(from_the_manual("observations:"))
    before = {file: file.read_bytes() for file in folder.glob("forecast/*")}
    assert torchda(experiment := f"experiment={folder / 'analysis.yaml'}", "hydra.run.dir=run") is None
    assert torchda(experiment, "resume=run") is None
    require_analysed(folder, tmp_path / "run" / "members", expected)
    assert "is never replaced" in torchda(experiment, f"save_members={folder / 'forecast'}")
    assert before == {file: file.read_bytes() for file in folder.glob("forecast/*")}


def small_sea(count=6):
    values = 280 + np.random.default_rng(1).normal(size=(count, 4, 5))
    values[:, 0, :2] = np.nan
    coordinates = {"latitude": [40.0, 30, 20, 10], "longitude": [0.0, 10, 20, 30, 40]}
    return xr.DataArray(values, coordinates, ("member", "latitude", "longitude"), "sst", {"units": "K"})


SHIP = {"sst": da.Sensor("T", 0.5, track=["lon", "lat"], count=2)}
TABLE = {"time": [0, 0], "lon": [25.0, 12.0], "lat": [15.0, 22.0], "sst": [281.0, 279.0]}


def analysed(states, parameters=None, members=6, **options):
    model = da.Model(None, states, parameters)
    return da.assimilate(model, da.read_observations(TABLE, SHIP), da.filters.ETKF(members), **options)


def kalman_members(sea, *others):
    """The ETKF's, for the sea and for arrays (members, ...) that are paired with it."""
    predicted = bilinear(sea, TABLE["lon"], TABLE["lat"])
    anomalies, count = (predicted - predicted.mean(0)) / 0.5, len(sea)
    values, vectors = np.linalg.eigh((count - 1) * np.eye(count) + anomalies @ anomalies.T)
    shift = (vectors / values) @ vectors.T @ anomalies @ (TABLE["sst"] - predicted.mean(0)) / 0.5
    transform = (vectors * np.sqrt((count - 1) / values)) @ vectors.T + shift
    return [own.mean(0) + np.tensordot(transform, own - own.mean(0), 1) for own in (sea.to_numpy(), *others)]


def test_results_and_live_use_give_the_members_on_their_grid(tmp_path):
    sea = small_sea().assign_coords(member=list("abcdef"))
    rate = np.arange(6.0)
    states, parameters = {"T": da.Samples(sea)}, {"k": da.Samples(rate)}
    result = analysed(states, parameters, runs=2)
    live = da.Assimilator(model := da.Model(None, states, parameters), SHIP, da.filters.ETKF(6), runs=2)
    estimate = live.step(0, {name: own for name, own in TABLE.items() if name != "time"})
    live.save(tmp_path / "live.npz")
    field, parameter = kalman_members(sea, rate)
    for source in (result, live, da.Assimilator(model, SHIP, da.filters.ETKF(6), runs=2).load(tmp_path / "live.npz")):
        members = source.members("T")
        assert members.dims == ("run", *sea.dims) and members.attrs == {"units": "K"}
        for run in members:
            xr.testing.assert_allclose(run.drop_vars(["run", "time"]), sea.copy(data=field))
        np.testing.assert_allclose(source.members("k"), [parameter] * 2)
    np.testing.assert_allclose(estimate.mean[0, :20], field.mean(0).ravel())
    np.testing.assert_allclose(result.field("T")["analysis_std"][0, 0], field.std(0, ddof=1))
    assert result.field("T")["analysis_mean"].dims[2:] == sea.dims[1:]


@pytest.mark.slow
def test_a_masked_twin_is_scored_on_the_sea_and_is_saved_and_predicted(tmp_path):
    sea = small_sea(12)
    model = da.Model(
        lambda t, x, p: {"T": 0.9 * x.T + 28},
        {"T": da.Samples(sea)},
        {"bias": da.Samples(sea - 280)},
        time_step=1,
        process_noise={"T": 0.2},
    )
    observations = da.simulate(model, {"T": da.Sensor("T", 0.5)}, [1, 2, 3], seed=1)
    result = da.assimilate(model, observations, da.filters.LETKF(12, radius=1000))
    field, scores = result.field("T").isel(run=0), result.summary()["scores"]
    for name in ("analysis_mean", "forecast_std", "truth"):
        assert (field[name].isnull() == sea[0].isnull()).all()
    errors = ((field["analysis_mean"] - field["truth"]) ** 2).mean(sea.dims[1:]) ** 0.5
    assert scores["rmse_analysis"]["mean"] == pytest.approx(float(errors.mean()))
    assert scores["spread_analysis"]["mean"] == pytest.approx(
        float(((field["analysis_std"] ** 2).mean(sea.dims[1:]) ** 0.5).mean())
    )
    assert len(result.summary()["parameters"]) == 18
    result.save(tmp_path)
    loaded = da.load_result(tmp_path)
    xr.testing.assert_identical(loaded.members("T"), result.members("T"))
    assert (tmp_path / "plots" / "field_T.png").is_file()
    with xr.open_dataset(tmp_path / "results.nc", group="fields/T") as view:
        assert view["analysis_mean"].attrs["units"] == "K" and view["latitude"].values.tolist() == [40, 30, 20, 10]
    states = loaded.predict([4], model=model, fitted=observations, draws=12).to_xarray()["states"]
    np.testing.assert_array_equal(states.isnull()[:, 0], sea.isnull().values.reshape(12, -1))


def test_a_local_filter_suits_the_data_by_default():
    model, observations = da.Model(None, {"T": da.Samples(small_sea())}), da.read_observations(TABLE, SHIP)
    members = da.assimilate(model, observations, da.filters.LETKF()).members("T")[0]
    assert np.nanmin(abs(members - small_sea()).max("member")) > 1e-3  # Cells lie about 1,000 km apart.
    assert members.sizes["member"] == 6


def test_more_members_than_were_given_have_the_same_analysis():
    sea = small_sea()
    (expected,), members = kalman_members(sea), analysed({"T": da.Samples(sea)}, members=40).members("T")[0].to_numpy()
    np.testing.assert_allclose(members.mean(0), expected.mean(0))
    np.testing.assert_allclose(members.std(0, ddof=1), expected.std(0, ddof=1))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_packed_files_in_folders_keep_all_else(engine, tmp_path):
    sea = small_sea().round(2)
    packed = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    time = ("time", [5.0], {"units": "days since 0001-01-01", "calendar": "360_day"})
    for number, member in enumerate(sea):
        dataset = xr.Dataset(
            {"sst": member.T.expand_dims("time"), "salt": member - 245, "step": np.int32(number)}, {"time": time}
        )
        (tmp_path / f"m{number}").mkdir()
        dataset = dataset.assign(site=("station", ["Brest", "Cádiz"])).assign_attrs(source="océan", history="spun up")
        dataset.to_netcdf(
            tmp_path / f"m{number}" / "restart.nc", engine=engine, encoding={"sst": packed}, unlimited_dims=["time"]
        )
    states = {
        "T": da.Samples(tmp_path / "m*" / "restart.nc", "sst"),
        "S": da.Samples(tmp_path / "m*" / "restart.nc", "salt"),
    }
    result = analysed(states, {"k": Normal(0.0, 1.0)})
    with pytest.raises(da.InputError, match="never replaced"):
        result.save_members(tmp_path)
    assert len(result.save_members(tmp_path / "out")) == 12
    for number, expected in enumerate(kalman_members(sea)[0]):
        paths = [own / f"m{number}" / "restart.nc" for own in (tmp_path, tmp_path / "out")]
        before, after = (xr.load_dataset(own) for own in paths)
        assert paths[0].read_bytes()[:4] == paths[1].read_bytes()[:4]
        np.testing.assert_allclose(after["sst"][0].T, expected, atol=1e-9)
        np.testing.assert_allclose(after["salt"], expected - 245, atol=1e-9)
        assert after.attrs["source"] == "océan" and after.attrs["history"].startswith("spun up\n")
        assert after.encoding["unlimited_dims"] == {"time"}
        xr.testing.assert_identical(*(own.drop_vars(["sst", "salt"]).drop_attrs(deep=False) for own in (before, after)))
        assert xr.load_dataset(tmp_path / "out" / f"others_{number:03d}.nc")["k"] == result.members("k")[0, number]


def test_new_files_can_be_read_as_members_and_earlier_ones_are_kept(tmp_path):
    result = analysed({"T": da.Samples(small_sea())})
    files = result.save_members(tmp_path)
    again = da.Samples(tmp_path / "member_*.nc")
    np.testing.assert_array_equal(again.values, result.members("T")[0])
    assert da.Model(None, {"T": again}).sphere == 6371
    assert result.save_members(tmp_path) == files and len(list(tmp_path.glob("earlier_1/*.nc"))) == 6
    with pytest.warns(da.AssimilationWarning, match="random choice of the 6 member files"):
        fewer = analysed({"T": again}, members=4)
    with pytest.warns(da.AssimilationWarning, match="written to new files"):
        assert len(fewer.save_members(tmp_path / "fewer")) == 4
