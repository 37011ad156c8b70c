import signal
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from problems import RK4, TIMES, configured, normal, oscillator, sensors, table
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchda as da
from torchda.io.saving import write_estimates, write_netcdf


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def test_a_saved_result_opens_whole(tmp_path):
    twin = da.simulate(oscillator(), sensors(), TIMES, runs=2, integrator=RK4)
    result = da.assimilate(oscillator(), twin, da.filters.EnKS(20), integrator=RK4, gate=4, forecast_to=5)
    result.save(tmp_path)
    loaded, data = da.load_result(tmp_path), result.to_xarray()
    xr.testing.assert_identical(loaded.to_xarray(), data)
    assert loaded.summary() == result.summary()
    estimates = pd.read_csv(tmp_path / "estimates.csv").set_index(["run", "time", "variable"])
    assert estimates.analysis_mean[1, 2.5, "k"] == pytest.approx(data.analysis_mean.sel(run=1, time=2.5, variable="k"))
    assert set(loaded.plot()) == {path.stem for path in (tmp_path / "plots").iterdir()}
    assert set(loaded.plot()) == {"states", "parameters", "posterior", "predictive", "rank_histogram"}
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(("year", "unit"), [(1601, "us"), (2020, "ns"), (2300, "us")])
def test_dates_of_any_century_are_saved_and_opened(tmp_path, year, unit):
    dates = [f"{year}-01-01T00:00", f"{year}-01-02T06:00:00.000001"]
    observations = da.read_observations(pd.DataFrame({"t": dates, "a": 1.0, "b": 0.0}), sensors())
    da.assimilate(oscillator(), observations, da.filters.EnKF(20), integrator=RK4).save(tmp_path)
    loaded = da.load_result(tmp_path).to_xarray()
    np.testing.assert_array_equal(loaded.time.values, np.array(dates, f"datetime64[{unit}]"), strict=True)


def test_a_newer_or_damaged_result_is_refused(tmp_path):
    xr.Dataset(attrs={"format": 99}).to_netcdf(tmp_path / "results.nc", engine="h5netcdf")
    with pytest.raises(da.StorageError, match="format 99"):
        da.load_result(tmp_path)
    (tmp_path / "results.nc").write_bytes(b"not a result")
    with pytest.raises(da.StorageError, match="Cannot read"):
        da.load_result(tmp_path)


def test_names_stay_plain_text(tmp_path):
    names = ["=SUM(A1)", "../up/$\\broken{$", "-a\nb"]
    model = da.Model(
        lambda t, x, p: {names[0]: 0.0}, {names[0]: normal(0.0, 1.0)}, {n: normal(0.0, 1.0) for n in names[1:]}
    )
    twin = da.simulate(model, {"@y": da.Sensor(names[0], 1.0)}, [1.0], integrator=RK4)
    out = tmp_path / "out"
    da.assimilate(model, twin, da.filters.EnKF(20), integrator=RK4, tensorboard=out / "board").save(out)
    assert list(pd.read_csv(out / "estimates.csv")["variable"]) == ["'=SUM(A1)", names[1], "'-a b"]
    assert list(tmp_path.iterdir()) == [out]
    assert sorted(events(out / "board" / "filter").Tags()["histograms"]) == [
        "posterior/-a_b",
        "posterior/.._up___broken__",
    ]
    assert list(da.load_result(out).to_xarray()["variable"]) == names


def test_tensorboard_shows_each_update_and_the_estimates(tmp_path):
    data = da.assimilate(
        oscillator(), table(), configured("nn_enkf", 100), integrator=RK4, tensorboard=tmp_path
    ).to_xarray()
    updates = [f"training/update_{row}" for row in (1, 2, 4, 5, 6, 7, 8)]
    for curve in ("training_loss", "held_out_loss", "linear_map_loss"):
        assert sorted(events(tmp_path / curve).Tags()["scalars"]) == updates
    best, linear = (
        [min(e.value for e in events(tmp_path / c).Scalars(u)) for u in updates]
        for c in ("held_out_loss", "linear_map_loss")
    )
    assert np.array_equal(data.fallback[0].dropna("row"), np.greater_equal(best, linear))
    board = events(tmp_path / "filter")
    assert board.Scalars("parameters/k/mean")[-1].value == pytest.approx(data.analysis_mean[0, -1, 2])
    assert len(board.Histograms("posterior/k")) > 0
    assert "_hparams_/session_start_info" in board.PluginTagToContent("hparams")


@pytest.mark.parametrize("size, name", [(100, "estimates.csv"), (101, "estimates.txt")])
def test_a_table_that_is_left_out_is_explained(tmp_path, size, name):
    write_estimates(xr.Dataset({"a": (("run", "time", "variable"), np.ones((1, 2, size)))}), tmp_path.joinpath)
    (file,) = tmp_path.iterdir()
    assert file.name == name
    if file.suffix == ".csv":
        assert len(pd.read_csv(file)) == 200
    else:
        assert "202 lines" in file.read_text() and "results.nc" in file.read_text()


def test_the_file_is_not_built_in_memory(tmp_path):
    dataset = xr.Dataset({f"a{number}": ("place", np.arange(200_000.0)) for number in range(8)})
    write_netcdf(xr.Dataset(), tmp_path / "imports.nc")
    tracemalloc.start()
    write_netcdf(dataset, tmp_path / "results.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < dataset.nbytes / 2
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "results.nc"), dataset)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.7, 0.999])
def test_a_full_disk_is_reported_and_leaves_the_earlier_file(tmp_path, share):
    resource = pytest.importorskip("resource")
    dataset = xr.Dataset({"a": ("name", np.arange(5000.0))}, {"name": [f"u[{place}]" for place in range(5000)]})
    write_netcdf(dataset, path := tmp_path / "results.nc")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * path.stat().st_size), limits[1]))
    try:
        with pytest.raises(da.StorageError, match="Cannot write"):
            write_netcdf(dataset.assign(a=dataset.a + 1), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert list(tmp_path.iterdir()) == [path]
    xr.testing.assert_equal(xr.load_dataset(path), dataset)
