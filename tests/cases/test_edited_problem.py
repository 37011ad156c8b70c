"""A checkpoint, a live state and a training belong to the whole problem."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch.distributions import Beta, MultivariateNormal, Normal, Uniform

import torchda as da

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
RK4 = da.Integrator("rk4", 0.5, fused=False)
TIMES = np.arange(1.0, 7.0)
TABLE = pd.DataFrame({"time": TIMES, "y": 2 * np.exp(-0.3 * TIMES), "z": 1.0, "push": 0.1 * TIMES})


def decay(t, x, p):
    return -p.k * x.a


def correlated(correlation):
    return MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, correlation], [correlation, 1.0]]))


def problem(rate=decay, states=None, parameters=None, sensors=None, inputs=None, **options):
    model = da.Model(
        lambda t, x, p: {"a": rate(t, x, p) + 0.1 * p.push, "b": 0.0 * x.b},
        {"a": 2.0, "b": Normal(1.0, 0.5)} | (states or {}),
        {"k": Uniform(0.1, 1.0), "share": Beta(2.0, 2.0), "v": correlated(0.1), "w": [1.0, 2.0]} | (parameters or {}),
        **options,
    )
    sensors = {"y": da.Sensor("a", 0.1), "z": da.Sensor("b", 0.3)} | (sensors or {})
    return model, sensors, inputs or {"push": da.Input(initial=0.0)}


def fit(path, filter=None, table=TABLE, run=None, **edit):
    model, sensors, inputs = problem(**edit)
    options = {"start": 0.0, "integrator": RK4, "check": False, "checkpoint": path} | (run or {})
    observations = da.read_observations(table, sensors, time="time", inputs=inputs)
    return da.assimilate(model, observations, filter or da.filters.ETKF(8), **options)


def live(run=None, **edit):
    model, sensors, inputs = problem(**edit)
    return da.Assimilator(model, sensors, da.filters.ETKF(8), inputs=inputs, **{"integrator": RK4} | (run or {}))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    fit(folder / "run.npz")
    (state := live()).step(6.0, {"y": 0.4})
    state.save(folder / "live.npz")
    return folder


def own_noise(level):
    return {"z": da.Sensor("b", da.noise.Sampled(lambda mean, rng: torch.normal(mean, level, generator=rng)))}


EDITS = {
    "prior of 'k': high is 1, not 2": {"parameters": {"k": Uniform(0.1, 2.0)}},
    "prior of 'k': kind is Uniform, not LogUniform": {"parameters": {"k": da.LogUniform(0.1, 1.0)}},
    "prior of 'share'": {"parameters": {"share": Beta(2.0, 3.0)}},
    "prior of 'v'": {"parameters": {"v": correlated(0.2)}},
    "start or prior of 'a': value is 2, not 2.5": {"states": {"a": 2.5}},
    "start or prior of 'a': kind is known": {"states": {"a": lambda p: 2 * p.k}},
    "start or prior of 'b': scale is 0.5, not 0.6": {"states": {"b": Normal(1.0, 0.6)}},
    "sensor 'y': noise: std is 0.1, not 0.2": {"sensors": {"y": da.Sensor("a", 0.2)}},
    "sensor 'y': noise: kind is Gaussian, not LogNormal": {"sensors": {"y": da.Sensor("a", da.noise.LogNormal(0.1))}},
    "sensor 'y': noise: std is 0.1, not nan": {"sensors": {"y": da.Sensor("a", lambda t, x, p: p.k)}},
    "sensor 'y': measures": {"sensors": {"y": da.Sensor("b", 0.1)}},
    "sensor 'z': measures": {"sensors": {"z": da.Sensor(lambda t, x, p: 2 * x.b, 0.3)}},
    "lower bound of 'a' is -inf, not 0": {"bounds": {"a": (0, None)}},
    "process noise of 'b' is 0, not 0.1": {"process_noise": {"b": 0.1}},
    "varying process noise": {"process_noise": {"b": "k"}},
    "log_scale": {"log_scale": ["k"]},
    "breakpoints": {"breakpoints": [2.2]},
    "gate is None, not 4": {"run": {"gate": 4.0}},
    "integrator: step is 0.5, not 0.25": {"run": {"integrator": da.Integrator("rk4", 0.25)}},
    "input 'push': interpolation is hold, not linear": {"inputs": {"push": da.Input("linear", initial=0.0)}},
    "input 'push': initial is 0, not 1": {"inputs": {"push": da.Input(initial=1.0)}},
    "The right-hand side gives other values": {"rate": lambda t, x, p: -p.k * x.a * p.push},
    "switching times": {"rate": lambda t, x, p: decay(t, x, p) + (5.0 if 2.3 <= t < 2.301 else 0.0)},
}


@pytest.mark.parametrize("change", EDITS)
def test_an_edit_is_refused_and_named(saved, change):
    before = (saved / "run.npz").read_bytes()
    with pytest.raises(da.StorageError, match=change):
        fit(saved / "run.npz", **EDITS[change])
    with pytest.raises(da.StorageError, match=change):
        live(**EDITS[change]).load(saved / "live.npz")
    assert (saved / "run.npz").read_bytes() == before


@pytest.mark.parametrize(
    "change, edit",
    [
        ("its input 'push'", {"table": TABLE.assign(push=0.2 * TIMES)}),
        ("its times", {"table": TABLE.assign(time=TIMES + 0.5)}),
        ("other measurements", {"table": TABLE.assign(z=1.1)}),
        ("its forecast_to", {"run": {"forecast_to": 8.0}}),
        ("its record_every", {"run": {"record_every": 2}}),
        ("known parameter 'w'", {"parameters": {"w": [1.0, 3.0]}}),
    ],
)
def test_an_edit_of_the_record_is_refused_and_named(saved, change, edit):
    with pytest.raises(da.StorageError, match=change):
        fit(saved / "run.npz", **edit)


def capped(level):
    return {"rate": lambda t, x, p: -p.k * x.a.clamp(max=level)}


def dosed(amount):
    return {"rate": lambda t, x, p: decay(t, x, p) + (amount if 2.3 <= t < 2.301 else 0.0)}


def weighted(last):
    weights = torch.cat([torch.ones(2000), torch.tensor([last])]).double()
    return {"rate": lambda t, x, p: -p.k * x.a * weights.mean()}


def looked_up(third):
    rates = np.array([1.0, 1.0, third, 1.0, 1.0])
    return {"rate": lambda t, x, p: decay(t, x, p) * np.interp(float(t), [0, 2.999, 3, 3.001, 6], rates)}


@pytest.mark.parametrize(
    "made, first, second, message",
    [
        (capped, 50.0, 60.0, "numbers is .*50.*, not .*60"),
        (dosed, 5.0, 6.0, "numbers is .*5.*, not .*6"),
        (weighted, 1.0, 1.001, "captured arrays"),
        (looked_up, 1.0, 2.0, "right-hand side gives other values"),
        (lambda level: {"sensors": own_noise(level)}, 0.3, 0.4, "sensor 'z': noise: draws"),
        (lambda factor: {"states": {"a": lambda p: factor * p.k}}, 2.0, 3.0, "start or prior of 'a': value"),
    ],
    ids=["threshold", "pulse", "array", "table", "noise", "start"],
)
def test_an_edit_of_what_a_function_captures_is_refused(tmp_path, made, first, second, message):
    whole = fit(tmp_path / "run.npz", **made(first)).to_xarray()
    xr.testing.assert_equal(fit(tmp_path / "run.npz", **made(first)).to_xarray(), whole)
    with pytest.raises(da.StorageError, match=message):
        fit(tmp_path / "run.npz", **made(second))


def test_the_samplers_checkpoint_belongs_to_the_whole_record(tmp_path, monkeypatch):
    monkeypatch.setattr("torchda.run.sampling.Sampling.advance", lambda _: os.kill(os.getpid(), signal.SIGTERM))
    late = {"rate": lambda t, x, p: decay(t, x, p) * torch.where(t > 5, 2.0, 1.0)}
    with pytest.raises(da.Interrupted):
        fit(tmp_path / "run.npz", da.filters.SMC(64))
    with pytest.raises(da.StorageError, match="right-hand side"):
        fit(tmp_path / "run.npz", da.filters.SMC(64), **late)


def test_counting_and_stopping_inside_a_function_is_no_edit(tmp_path):
    calls = []

    def stopping(t, x, p):
        calls.append(float(t))
        if t > 3.2:
            os.kill(os.getpid(), signal.SIGTERM)
        return decay(t, x, p)

    with pytest.raises(da.Interrupted) as stop:
        fit(tmp_path / "run.npz", rate=stopping)
    assert not stop.value.result.summary()["complete"]
    xr.testing.assert_allclose(fit(tmp_path / "run.npz").to_xarray(), fit(None).to_xarray())


def test_a_live_state_goes_on_with_a_table_that_has_grown(tmp_path):
    def forced(days):
        table = torch.arange(days).double()
        return live(rate=lambda t, x, p: decay(t, x, p) + table[t.long().clamp(max=days - 1)])

    (first := forced(4)).step(2.0, {"y": 1.0})
    first.save(tmp_path / "live.npz")
    again = forced(9).load(tmp_path / "live.npz")
    torch.testing.assert_close(again.step(2.5).mean, first.step(2.5).mean)


def test_an_edited_simulator_is_refused(tmp_path):
    def fitted(speed, path=tmp_path / "run.npz"):
        simulator = da.Simulator(lambda start, end, x, p: {"a": x.a + speed * p.k * (end - start)}, workers=0)
        model = da.Model(simulator, {"a": 2.0}, {"k": Normal(0.0, 1.0)})
        observations = da.read_observations(TABLE, {"y": da.Sensor("a", 0.1)}, time="time")
        return da.assimilate(model, observations, da.filters.ETKF(8), checkpoint=path).summary()

    assert fitted(1.0)["model_runs"] == fitted(1.0)["model_runs"] == fitted(1.0, None)["model_runs"]
    with pytest.raises(da.StorageError, match="The simulator gives other values"):
        fitted(2.0)


def test_an_edited_training_is_refused(tmp_path):
    def train(spread=1.0, noise=0.4, **options):
        model = da.Model(lambda t, x, p: {"a": -x.a}, {"a": Normal(0.0, spread)})
        options = {"integrator": RK4, "interval": 0.5, "members": 4, "steps": 1, "cycles": 2} | options
        return da.train_filter(model, {"a": da.Sensor("a", noise)}, checkpoint=tmp_path / "training.npz", **options)

    assert train().digest == train().digest
    edits = {"prior of 'a'": {"spread": 1.01}, "noise": {"noise": 0.5}, "start is 0, not 1": {"start": 1.0}}
    for change, edit in edits.items():
        with pytest.raises(da.StorageError, match=change):
            train(**edit)


@pytest.mark.slow
def test_an_unchanged_problem_resumes_in_a_new_process(saved):
    program = "import sys, test_edited_problem as t; t.live().load(sys.argv[1] + '/live.npz')\n"
    program += "print(t.fit(sys.argv[1] + '/run.npz').summary()['parameters'])"
    path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": path}
    printed = subprocess.check_output([sys.executable, "-c", program, saved], env=environment, text=True)
    assert printed.strip().endswith(str(fit(None).summary()["parameters"]))


def test_resume_refuses_an_edited_model_file_and_config(tmp_path, torchda, without_plots):
    (tmp_path / "own.py").write_text("def rate(t, x, p):\n    return {'a': -p.k * x.a.clamp(max=50.0)}\n")
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "own.yaml").write_text(
        "filter: ukf\ncheck: false\n"
        "model: {source: 'own.py:rate', states: {a: 2.0}, parameters: {k: {law: Normal, loc: 0.5, scale: 0.25}}}\n"
        "observations: {file: table.csv, time: time, sensors: {y: {measures: a, noise: 0.125}}}\n"
    )
    assert torchda("experiment=own.yaml", "integrator=rk4", "integrator.step=0.5", "hydra.run.dir=out") is None
    for name, old, new, change in [
        ("own.py", "50.0", "600.0", "numbers is 50, not 600"),
        ("out/.hydra/config.yaml", "noise: 0.125", "noise: 0.5", "noise: std is 0.125, not 0.5"),
    ]:
        with edited(tmp_path / name, old, new):
            assert change in torchda("resume=out")
    assert torchda("resume=out") is None


@contextlib.contextmanager
def edited(path, old, new):
    text = path.read_text()
    path.write_text(text.replace(old, new))
    yield
    path.write_text(text)
