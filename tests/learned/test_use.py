"""A trained filter: its file, live use, what it refuses, and when it warns."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import RK4, normal

import torchda as da
from torchda.filters.learned import allowance

TIMES = 0.5 * np.arange(1, 9)
SENSORS = {"y": da.Sensor("q", 0.5)}


def forced(t, x, p):
    return {"q": p.drive - p.rate * x.q}


def model(rhs=forced, start=0.0, drive=0.0, rate=0.5, kicks=0.5):
    parameters = {"drive": normal(drive, 0.3), "rate": rate}
    return da.Model(rhs, {"q": normal(start, 1.0)}, parameters, process_noise={"q": kicks})


def twin(times=TIMES, sensors=SENSORS, **options):
    return da.simulate(model(), sensors, times, integrator=RK4, **options)


def run(filter, observations=None, own=None, **options):
    return da.assimilate(own or model(), observations or twin(), filter, integrator=RK4, check=False, **options)


@pytest.fixture(scope="module")
def trained():
    return da.train_filter(model(), SENSORS, interval=0.5, members=20, cycles=40, steps=60, integrator=RK4)


def test_the_file_holds_no_code_and_gives_the_same_filter(trained, tmp_path):
    trained.save(tmp_path / "filter.npz")
    arrays = dict(np.load(tmp_path / "filter.npz", allow_pickle=False))
    header = json.loads(arrays["header"].tobytes())
    assert (header["format"], header["interval"]) == (2, 0.5)
    loaded = da.filters.LearnedFilter.load(tmp_path / "filter.npz")
    assert (loaded.members, loaded.report) == (20, trained.report)
    xr.testing.assert_equal(run(loaded).to_xarray(), run(trained).to_xarray())


def test_a_file_that_is_something_else_is_refused(trained, tmp_path):
    trained.save(path := tmp_path / "filter.npz")
    arrays = dict(np.load(path))
    later = json.dumps(json.loads(arrays["header"].tobytes()) | {"format": 3}).encode()
    np.savez(tmp_path / "later.npz", **arrays | {"header": np.frombuffer(later, np.uint8)})
    np.savez(tmp_path / "pickled.npz", **arrays | {"priors": np.array([print], object)})
    np.savez(tmp_path / "partial.npz", **{name: array for name, array in arrays.items() if "exit" not in name})
    (tmp_path / "cut.npz").write_bytes(path.read_bytes()[:5000])
    run(trained, checkpoint=tmp_path / "state.npz")
    messages = dict.fromkeys(("pickled", "partial", "cut"), "damaged")
    for name, message in (messages | {"later": "Upgrade", "state": "is a checkpoint", "absent": "Cannot read"}).items():
        with pytest.raises(da.StorageError, match=message):
            da.filters.LearnedFilter.load(tmp_path / f"{name}.npz")
    with pytest.raises(da.InputError, match="train_filter"):
        da.filters.LearnedFilter()


def test_live_steps_across_a_restart_are_the_batch_run(trained, tmp_path):
    values = twin().values[0, :, 0].numpy().copy()
    values[3] = np.nan
    record = da.read_observations(pd.DataFrame({"t": TIMES, "y": values}), SENSORS)
    batch = run(trained, record, start=0.0).to_xarray()
    live = da.Assimilator(model(), SENSORS, trained, integrator=RK4)
    for row, (time, value) in enumerate(zip(TIMES, values, strict=True)):
        np.testing.assert_allclose(live.step(time, {"y": value}).mean, batch.analysis_mean[:, row])
        live.save(tmp_path / "live.npz")
        live = da.Assimilator(model(), SENSORS, trained, integrator=RK4).load(tmp_path / "live.npz")
    xr.testing.assert_allclose(batch.analysis_mean[:, 3], batch.forecast_mean[:, 3])
    with pytest.raises(da.InputError, match=r"interval of 0\.5, not 0\.2"):
        live.step(TIMES[-1] + 0.2, {"y": 0.0})


def test_a_checkpoint_is_not_resumed_with_other_weights(trained, tmp_path):
    run(trained, checkpoint=tmp_path / "state.npz")
    other = da.train_filter(model(), SENSORS, interval=0.5, members=20, cycles=2, steps=1, integrator=RK4)
    with pytest.raises(da.StorageError, match="digest"):
        run(other, checkpoint=tmp_path / "state.npz")


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"rate": 0.55}, r"known parameters: 'rate' was 0\.5, and is now 0\.55"),
        ({"kicks": 0.1}, "other process noise"),
        ({"drive": 1.0}, "another prior of 'drive'"),
        ({"rhs": lambda t, x, p: {"q": p.drive - p.rate * x.q**3}}, "other values than when this filter was trained"),
    ],
)
def test_another_model_is_refused(trained, changes, message):
    with pytest.raises(da.InputError, match=message):
        run(trained, own=model(**changes))


@pytest.mark.parametrize(
    "record, message",
    [
        ({"sensors": {"y": da.Sensor("drive", 0.5)}}, "other sensors"),
        ({"sensors": SENSORS | {"z": da.Sensor("q", 0.5)}}, "'z' was absent"),
        ({"sensors": {"y": da.Sensor("q", 1.0)}}, "other sensor noise"),
        ({"times": TIMES / 2}, r"not 0\.25"),
        ({"times": TIMES * 2}, "not 1"),
        ({"times": [0.5, 1.0, 1.7]}, r"not 0\.7"),
        ({"groups": 2}, "without groups"),
    ],
)
def test_another_record_is_refused(trained, record, message):
    with pytest.raises(da.InputError, match=message):
        run(trained, twin(**record))


@pytest.mark.filterwarnings("error")
def test_another_start_left_out_rows_and_single_precision_are_taken(trained):
    record = twin(np.delete(TIMES, [2, 3]), runs=50)
    exact = run(da.filters.EKF(), record, model(start=0.3)).to_xarray()
    found = run(replace(trained, members=200), record, model(start=0.3), dtype="float32").to_xarray()
    assert (((found.analysis_mean - exact.analysis_mean) / exact.analysis_std) ** 2).mean() ** 0.5 < 0.3


def test_adaptive_inflation_and_relaxation_widen_it(trained):
    plain, *wider = (
        run(replace(trained, **settings)).to_xarray().analysis_std[:, 0]
        for settings in ({}, {"inflation": "adaptive"}, {"relaxation": 0.5})
    )
    assert plain.mean() < wider[0].mean() < wider[1].mean()


def test_a_limit_moves_the_estimate_to_its_side(trained):
    frames = (pd.DataFrame({"t": [0.5, 1.0], "y": ["0.0", cell]}) for cell in ("<-0.5", ">0.5"))
    below, above = (run(trained, da.read_observations(own, SENSORS), start=0.0).to_xarray() for own in frames)
    assert below.analysis_mean[0, 1, 0] < below.forecast_mean[0, 1, 0] < above.analysis_mean[0, 1, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("members", [20, 200])
def test_records_like_the_training_get_no_warning(trained, members):
    assert not run(replace(trained, members=members), twin(0.5 * np.arange(1, 301), runs=30)).summary()["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "change, message",
    [(lambda values: 3 * values, "so unlike"), (lambda values: values + 30, "far outside")],
)
def test_records_unlike_it_get_the_local_analysis_and_a_warning(trained, change, message, monkeypatch):
    monkeypatch.setattr(allowance, "SPREAD_RATE", 0.0)  # The result does not hold the factor on the forecast's spread.
    record = twin(0.5 * np.arange(1, 301))
    record = replace(record, values=change(record.values))
    with pytest.warns(da.AssimilationWarning) as caught:
        result = run(replace(trained, members=400), record).to_xarray()
    assert any(message in str(own.message) and "fell back" in str(own.message) for own in caught)
    late = result.isel(run=0, time=slice(-100, None)).sel(variable="q")
    gain = late.forecast_std**2 / (late.forecast_std**2 + (0.5 * late.noise_factor.values[-100:]) ** 2)
    kalman = late.forecast_mean + gain * (record.values[0, -100:, 0].numpy() - late.forecast_mean)
    assert late.fallback[-100:].all()
    np.testing.assert_allclose(late.analysis_mean, kalman, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("noise, kicks", [(1.0, 0.5), (3.0, 0.5), (0.5, 1.2), (0.5, 2.5)])
@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
def test_it_tells_more_noise_from_an_error_of_the_model_and_stays_honest(trained, noise, kicks):
    own = model(kicks=kicks), {"y": da.Sensor("q", noise)}
    record = da.simulate(*own, 0.5 * np.arange(1, 301), runs=10, integrator=RK4)
    record = replace(record, sensors=SENSORS)
    with pytest.warns(da.AssimilationWarning, match="allowed for more noise"):
        result = run(trained, record, burn_in=75)
    found, linear = (own.summary()["scores"] for own in (result, run(da.filters.ETKF(20), record, burn_in=75)))
    factor = float(result.to_xarray().noise_factor[:, 150:].mean())
    assert factor == pytest.approx(noise / 0.5, rel=0.2) if kicks == 0.5 else factor < 2
    assert found["coverage_90"]["mean"] > 0.85 > linear["coverage_90"]["mean"]
    assert found["rmse_analysis"]["mean"] < linear["rmse_analysis"]["mean"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
def test_it_trusts_its_network_again_when_the_record_is_as_before(trained):
    record = twin(0.5 * np.arange(1, 301))
    record.values[:, :80:2] += 4.0
    fallback = run(trained, record).to_xarray().fallback[0]
    assert fallback[70:80].all() and not fallback[-50:].any()
