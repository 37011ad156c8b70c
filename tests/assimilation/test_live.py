"""Live use, and the files that it and whole runs keep their state in."""

import gc
import json
import pickle
import resource
import signal
import zipfile
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from problems import RK4, VALUES, configured, oscillator, run, sensors, table

import torchda as da


def assimilator(filter=None, **options):
    return da.Assimilator(oscillator(), sensors(), filter or da.filters.EnKF(200), integrator=RK4, **options)


@pytest.mark.parametrize(
    "time, values, message",
    [
        (0.5, {"a": 1.0}, "must not decrease"),
        (2, {"aa": 1.0}, "Did you mean 'a'"),
        (2, {"a": "high"}, "takes 1 number"),
        (2, {"a": np.inf}, "finite"),
        (2, [1.0, 2.0], "dictionary"),
        ("2024-01-01", {"a": 1.0}, "is a date"),
    ],
)
def test_a_refused_step_changes_nothing(time, values, message):
    troubled, calm = assimilator(), assimilator()
    for live in (troubled, calm):
        live.step(1, {"a": 1.0, "b": None})
    with pytest.raises(da.InputError, match=message):
        troubled.step(time, values)
    assert torch.equal(troubled.step(2, {"b": 0.1}).mean, calm.step(2, {"b": 0.1}).mean)


def test_dates_and_lookup_by_name():
    estimate = assimilator(start="2024-05-01", time_unit="hours").step("2024-05-01 01:30", {"a": 1.0})
    assert estimate.time == np.datetime64("2024-05-01T01:30")
    assert torch.equal(estimate["k"][0], assimilator().step(1.5, {"a": 1.0}).mean[:, 2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["enkf", "enks", "particle"])
def test_memory_does_not_grow_with_the_steps(name):
    live = assimilator(configured(name, 30))

    def objects_after(steps):
        for step in steps:
            live.step(0.01 * step, {"a": 1.0})
        gc.collect()
        return len(gc.get_objects())

    early = objects_after(range(20))
    assert objects_after(range(20, 320)) - early < 50


@pytest.mark.parametrize(
    "change, message", [({"seed": 1}, "seed is 0, not 1"), ({"filter": da.filters.EnKF(9)}, "members is 200")]
)
def test_a_state_of_another_run_is_refused(tmp_path, change, message):
    assimilator().save(tmp_path / "state")
    with pytest.raises(da.StorageError, match=message):
        assimilator(**change).load(tmp_path / "state")


def test_a_checkpoint_is_not_continued_on_other_data(tmp_path):
    run(da.filters.EnKF(10), checkpoint=tmp_path / "state")
    with pytest.raises(da.StorageError, match="other measurements"):
        run(da.filters.EnKF(10), None, table(values=VALUES + 0.1), checkpoint=tmp_path / "state")


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.999])
def test_a_truncated_checkpoint_is_refused_and_left_alone(tmp_path, share):
    path = tmp_path / "state"
    run(da.filters.EnKF(10), checkpoint=path)
    path.write_bytes(cut := path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(da.StorageError, match="truncated"):
        run(da.filters.EnKF(10), checkpoint=path)
    assert path.read_bytes() == cut


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "state.npz", header=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    with pytest.raises(da.StorageError, match="format 99"):
        assimilator().load(tmp_path / "state.npz")


class Marker:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_loading_runs_no_code(tmp_path):
    marker = Marker(tmp_path / "ran")
    (tmp_path / "pickled").write_bytes(pickle.dumps(marker))
    assimilator().save(tmp_path / "archive")
    with zipfile.ZipFile(tmp_path / "archive", "a") as archive, archive.open("extra.npy", "w") as entry:
        np.save(entry, np.array([marker], dtype=object))
    for name in ("pickled", "archive"):
        with pytest.raises(da.StorageError):
            assimilator().load(tmp_path / name)
    assert not marker.path.exists()


@contextmanager
def files_limited_to(size):
    """Writes fail as on a full disk."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_failed_write_spoils_no_earlier_file(tmp_path):
    live, result = assimilator(), da.assimilate(oscillator(), table(), da.filters.EnKF(10), integrator=RK4)
    live.save(tmp_path / "state")
    result.save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    live.step(1, {"a": 1.0})
    for write in (lambda: live.save(tmp_path / "state"), lambda: result.save(tmp_path)):
        with pytest.raises(da.StorageError, match="Cannot write"), files_limited_to(2000):
            write()
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_an_estimate_prints_as_a_table():
    model = da.Model(lambda t, x, p: {"x": 0 * x.x}, {"x": torch.distributions.Normal(torch.zeros(22), 1.0)})
    gauges = {"a": da.Sensor("x[0]", 1.0), "b": da.Sensor("x[1]", 1.0)}
    live = da.Assimilator(model, gauges, da.filters.EKF(), start="2024-05-01", runs=2, gate=5, integrator=RK4)
    lines = str(live.step("2024-05-01 01:30", {"a": 1.0, "b": 99.0})).splitlines()
    assert lines[:2] == ["Estimate at 2024-05-01T01:30, in run 0 of 2:", "  x[0]   0.5 ± 0.71"]
    assert lines[-2:] == ["  and 2 more", "The gate rejected b."]
