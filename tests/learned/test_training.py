"""What `train_filter` learns, and how it goes about it."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from coarse import COARSE
from problems import RK4, composed, kalman, normal, oscillator, sensors, table
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Dirichlet, LogNormal, Uniform

import torchda as da
from torchda.cli.config import choices
from torchda.devices import torch_threads
from torchda.infer.training.module import FilterModule
from torchda.infer.training.validation import Budget, Validator

pytestmark = pytest.mark.filterwarnings("ignore:The filter is poorly trained")
BRIEF = {"interval": 0.5, "cycles": 4, "steps": 6, "integrator": RK4}


def scores(model, twin, filter, **options):
    summary = da.assimilate(model, twin, filter, check=False, **options).summary()
    assert not summary["failed_runs"]
    return {name: entry["mean"] for name, entry in summary["scores"].items()}


@pytest.mark.slow
def test_ten_members_come_closer_to_the_kalman_filter_than_the_etkf_with_ten():
    times = 0.5 * np.arange(1, 7)
    trained = da.train_filter(oscillator(), sensors(), **BRIEF | {"cycles": 6, "steps": 300, "missing": 0.2})
    values = da.simulate(oscillator(), sensors(), times, seed=3).values[0].numpy()
    values[2], values[4, 0] = np.nan, np.nan
    mean, std, _ = kalman(times, values)
    learned, linear = (
        da.assimilate(
            oscillator(), table(times, values), own, start=0.0, runs=50, integrator=RK4, check=False
        ).to_xarray()
        for own in (trained, da.filters.ETKF(10))
    )
    errors = [float((((own.analysis_mean - mean) / std) ** 2).mean() ** 0.5) for own in (learned, linear)]
    assert errors[0] < min(0.3, 0.7 * errors[1])
    np.testing.assert_allclose(learned.analysis_std.mean("run"), std, rtol=0.3)


@pytest.mark.slow
def test_on_a_ring_it_soon_beats_the_letkf_and_serves_other_sizes():
    build = composed("experiment=learned_lorenz96", "model.size=20", "observations.count=100", "runs=8")
    model, integrator = build.model(), replace(build.integrator(), fused=True)
    twin = build.observations(model)
    trained = da.train_filter(model, twin.sensors, interval=0.15, cycles=40, steps=200, integrator=integrator)
    linear = scores(model, twin, da.filters.LETKF(10, radius=2, inflation=1.05), integrator=integrator)
    for members in (10, 30):
        learned = scores(model, twin, replace(trained, members=members), integrator=integrator)
        assert learned["rmse_analysis"] < 0.9 * linear["rmse_analysis"]
        assert 0.8 < learned["coverage_90"] < 0.98


@pytest.mark.slow
def test_on_two_cores_it_learns_while_it_simulates_and_an_interruption_ends_both(monkeypatch):
    build, step, threads = composed("experiment=learned_lorenz96", "model.size=20"), FilterModule.training_step, []

    def interrupted(self, batch, number):
        threads.append(threading.current_thread())
        if number == 5:
            modules.append(self)
            raise KeyboardInterrupt
        return step(self, batch, number)

    monkeypatch.setattr(FilterModule, "training_step", interrupted)
    modules = []
    with torch_threads(2):
        with pytest.raises(KeyboardInterrupt):
            da.train_filter(build.model(), {"x": da.Sensor("x[::2]", 1.0)}, interval=0.15, cycles=4, integrator=RK4)
        assert torch.get_num_threads() == 2
    assert len(threads) == 6 and not any(own.is_alive() for own in threads)
    assert modules[0].practice.network.exit.weight[0].any()  # It starts at zero, so the episodes got what was learnt.


@pytest.mark.slow
def test_forecasts_that_chaos_has_folded_do_not_wreck_it():
    build = composed("model=lorenz63")
    model = build.model()
    options = {"interval": 1.0, "cycles": 10, "steps": 80, "integrator": build.integrator()}
    report = da.train_filter(model, build.observations(model).sensors, **options).report
    assert report["learned"]["relative_error"] < 1.05 * report["linear"]["relative_error"]


@pytest.mark.slow
def test_it_learns_a_noise_level_which_no_linear_filter_can():
    model = da.Model(lambda t, x, p: {"q": x.q}, {"q": normal(0.0, 0.01)}, {"level": Uniform(0.5, 3.0)}, time_step=1.0)
    sensor = {name: da.Sensor("q", da.noise.Gaussian("level")) for name in "abcd"}
    trained = da.train_filter(model, sensor, interval=1.0, cycles=8, steps=200)
    twin = da.simulate(model, sensor, np.arange(1.0, 9.0), runs=100)
    last = da.assimilate(model, twin, trained, check=False).to_xarray().isel(time=-1).sel(variable="level")
    plain = twin.values.square().mean((1, 2)).sqrt().numpy()
    assert (last.analysis_mean - last.truth).std() < 1.5 * (plain - last.truth).std() < 0.6 * last.truth.std()


class Spreading(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.kernel = torch.nn.Parameter(torch.full((1, 1, 3, 3), 0.1, dtype=torch.float64))

    def forward(self, t, x, p):
        return {"field": torch.nn.functional.conv2d(x.field[None], self.kernel, padding=1)[0]}


@pytest.mark.slow
def test_a_torch_module_on_a_grid_is_trained_for_and_left_as_it_was():
    module, sensor = Spreading(), {"field": da.Sensor("field[::2,::2]", 0.3)}
    model = da.Model(module, {"field": normal(np.zeros((5, 5)), 1.0)}, time_step=1.0, process_noise={"field": 0.3})
    trained = da.train_filter(model, sensor, interval=1.0, cycles=6, steps=40)
    assert trained.weights.network.sites.count == 25
    assert trained.report["learned"]["rmse_analysis"] < trained.report["linear"]["rmse_analysis"]
    assert module.kernel.grad is None and (module.kernel == 0.1).all()


@pytest.mark.slow
def test_it_repeats_by_its_seed_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    before = torch.get_rng_state()
    first = da.train_filter(oscillator(), sensors(), **BRIEF)
    with torch.no_grad(), torch.device("meta"):
        again = da.train_filter(oscillator_on_cpu(), sensors(), **BRIEF, device="cpu")
    assert first.digest == again.digest != da.train_filter(oscillator(), sensors(), **BRIEF, seed=1).digest
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
    assert torch.equal(before, torch.get_rng_state())


def oscillator_on_cpu():
    with torch.device("cpu"):
        return oscillator()


def test_a_time_that_is_used_up_gives_the_kalman_update_and_says_so():
    options = BRIEF | {"steps": None, "minutes": 1e-6, "members": 3}
    with pytest.warns(da.AssimilationWarning, match="poorly trained"):
        assert da.train_filter(oscillator(), sensors(), **options).report["steps"] == 0


@pytest.mark.slow
def test_tensorboard_has_the_loss_and_both_validations(tmp_path):
    report = da.train_filter(oscillator(), sensors(), **BRIEF | {"steps": 20}, tensorboard=tmp_path).report
    events = {run: EventAccumulator(str(tmp_path / run)).Reload() for run in ("learned", "linear")}
    assert [event.step for event in events["learned"].Scalars("training/loss")] == [10, 20]
    for run, own in events.items():
        assert own.Scalars("validation/rmse_analysis")[-1].value == pytest.approx(report[run]["rmse_analysis"])


def test_an_interrupted_training_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    path, steps, step = tmp_path / "training.npz", [], FilterModule.training_step

    def interrupted_once(self, batch, number):
        steps.append(number)
        if steps == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return step(self, batch, number)

    monkeypatch.setattr(FilterModule, "training_step", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        da.train_filter(oscillator(), sensors(), **BRIEF, checkpoint=path)
    with pytest.raises(da.StorageError, match=r"its interval is 0\.5, not 1"):
        da.train_filter(oscillator(), sensors(), **BRIEF | {"interval": 1.0}, checkpoint=path)
    with pytest.raises(da.StorageError, match="its process noise of 'a'"):
        da.train_filter(oscillator(process_noise={"a": 0.1}), sensors(), **BRIEF, checkpoint=path)
    ended, again = (da.train_filter(oscillator(), sensors(), **BRIEF, checkpoint=path) for _ in range(2))
    assert steps == [0, 1, 2, 3, 3, 4, 5] and ended.digest == again.digest


@pytest.mark.parametrize(
    "name, value",
    [
        ("interval", 0),
        ("members", 1),
        ("minutes", -1),
        ("steps", 0),
        ("cycles", 2.5),
        ("missing", 0.9),
        ("seed", "a"),
        ("passes", 0),
        ("reuse", 0.5),
        ("network", 3),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(da.InputError, match=name):
        da.train_filter(oscillator(), sensors(), **BRIEF | {name: value})


def test_a_model_that_blows_up_is_blamed():
    sensor = {"q": da.Sensor("q", 1.0)}
    with pytest.raises(da.TorchdaError, match="Every simulated run blew up"):
        da.train_filter(da.Model(lambda t, x, p: {"q": x.q**2}, {"q": normal(9.0, 0.1)}), sensor, **BRIEF)


@pytest.mark.parametrize("minutes, expected", [(500, (200, 2)), (200, (200, 1)), (50, (51, 1)), (5, (20, 1))])
def test_validation_shrinks_to_a_twentieth_of_the_time_if_a_cycle_takes_a_second(minutes, expected, monkeypatch):
    monkeypatch.setattr("torchda.infer.training.validation.Episode", lambda *given: None)
    monkeypatch.setattr("torchda.infer.training.validation._seconds_per_cycle", lambda episode: 1.0)
    fitted = Validator(None, None, None, 200).within(Budget(minutes, None), None)
    assert (fitted.cycles, len(fitted.episodes)) == expected


UNTRAINED = "gpc_", "qg", "school_flu_random", "learn_lorenz96"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
@pytest.mark.parametrize("experiment", [name for name in choices("experiment") if not name.startswith(UNTRAINED)])
def test_it_trains_and_runs_on_every_experiment_of_one_trajectory(experiment):
    interval = 0.2 if experiment == "kolmogorov" else 0.02
    short = "observations.count=2", f"observations.interval={interval}", *COARSE.get(experiment, ())
    build = composed(f"experiment={experiment}", *short)
    model, record = build.model(), build.observations(build.model())
    record = replace(record, times=record.times[:2], values=record.values[:, :2])
    twin = record.truth is not None
    options = {
        "integrator": replace(build.integrator(), fused=False) if twin else da.Integrator("rk4", 0.25, fused=False)
    }
    trained = da.train_filter(model, record.sensors, interval=interval if twin else 1.0, cycles=16, steps=1, **options)
    assert trained.weights.network.exit.bias.abs().sum() > 0, "a finite gradient has moved it from zero"
    assert "innovation_chi2" in scores(model, record, trained, **options)


LAWS = {
    "logarithm": da.noise.LogNormal("level"),
    "heavy tails": da.noise.StudentT(1.0, 3),
    "proportional": da.noise.Proportional(0.1),
    "counts": da.noise.Poisson(),
    "overdispersed": da.noise.NegativeBinomial(5.0),
    "angle": da.noise.Wrapped(0.3),
    "correlated": da.noise.Correlated([[1.0, 0.5], [0.5, 1.0]]),
    "sampled": da.noise.Sampled(lambda values, rng: values + torch.rand(values.shape, generator=rng)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
@pytest.mark.parametrize("law, fused", [(law, False) for law in LAWS] + [("logarithm", True)])
def test_it_takes_every_noise_law_and_a_model_with_much_in_it(law, fused):
    def rhs(t, x, p):
        return {"pool": 20 * p.shares[:2] - p.rate * x.pool, "new": p.rate * x.pool.sum(0)}

    states = {"pool": lambda p: 5 + 10 * p.shares[:2], "new": 0.0}
    parameters = {"rate": Uniform(0.2, 1.0), "level": LogNormal(-2.0, 0.3), "shares": Dirichlet(torch.full((3,), 5.0))}
    noise, bounds = {"pool": lambda t, x, p: 0.1 * x.pool}, {"pool": (0, np.inf)}
    model = da.Model(rhs, states, parameters, counters=["new"], process_noise=noise, bounds=bounds)
    sensor = {"pool": da.Sensor("pool", LAWS[law]), "root": da.Sensor(lambda t, x, p: (1 + x.new).sqrt(), 0.2)}
    integrator = da.Integrator("rk4", 0.25, fused=fused)
    trained = da.train_filter(model, sensor, interval=0.5, cycles=24, steps=1, integrator=integrator)
    assert trained.weights.network.exit.bias.abs().sum() > 0, "a finite gradient has moved it from zero"
    assert trained.report["learned"]["relative_error"] < 1.3 * trained.report["linear"]["relative_error"]
