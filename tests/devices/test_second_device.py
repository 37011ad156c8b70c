"""Every filter and kind of model on a second device, whose draws are the CPU's: so its results must be too."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from coarse import COARSE
from devices.test_devices import every_filter, problem
from problems import RK4, composed, configured, normal
from second_device import DEVICE, second_device
from simulated_triton import HAS_TRITON
from torch import distributions as laws

import torchda as da
from torchda import noise
from torchda.cli.config import choices
from torchda.devices import repeatable
from torchda.run.cycle import Cycle
from torchda.solve.steppers import STEPPERS

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")]
TIMES = [0.2, 0.4]


def assert_as_on_the_cpu(work, tolerance=1e-6, triton=False):
    """`work(device)` gives a result or numbers."""
    expected = work("cpu")
    with second_device(triton):
        found = work(DEVICE)
    assert not torch.are_deterministic_algorithms_enabled()
    if isinstance(found, da.Result):
        found, expected = found.to_xarray(), expected.to_xarray()
    if isinstance(found, xr.Dataset):
        assert not found.failed.any()
        xr.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    else:
        np.testing.assert_allclose(found, expected, rtol=tolerance)


@every_filter(but="smc")
def test_every_filter(name, changes, tmp_path):
    if name.startswith("nn_"):
        changes = {**changes, "training": da.Training(layers=(8,), steps=4, batch_size=64, fused=False)}
    if name == "bgnmk":
        changes = {**changes, "max_iterations": 2}
    run = problem(name, changes, step=0.2, members=64)
    assert_as_on_the_cpu(lambda device: run(device=device, tensorboard=tmp_path), 1e-4)


def decay(t, x, p):
    return {"q": 0.5 - p.rate * x.q}


def advance(start, end, x, p):
    return {"q": x.q * np.exp(p.rate * (start - end))}


def plain(rhs=decay, **options):
    return da.Model(rhs, {"q": normal(2.0, 0.2)}, {"rate": laws.LogNormal(-0.5, 0.2)}, **options)


def table(sensors=None, group=None, inputs=None, **columns):
    frame = pd.DataFrame({"t": TIMES, "q": [1.9, 1.7]} | columns)
    return da.read_observations(frame, sensors or {"q": da.Sensor("q", 0.2)}, "t", group=group, inputs=inputs)


@pytest.mark.slow
@pytest.mark.parametrize("method", STEPPERS)
@pytest.mark.parametrize("name", ["enkf", pytest.param("ekf", marks=pytest.mark.slow)])
def test_every_integrator(name, method):
    given = plain(process_noise={"q": 0.05}), table(), configured(name, 16)
    integrator = da.Integrator(method, 0.2, rtol=1e-3, fused=False)
    assert_as_on_the_cpu(lambda device: da.assimilate(*given, integrator=integrator, device=device, check=False))


@pytest.mark.slow
@pytest.mark.skipif(not HAS_TRITON, reason="Triton is not installed")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["rk4", "auto", "rosenbrock"])
def test_a_whole_run_in_triton(method, dtype, recwarn):
    """With `auto` some members are stiff, which shows only once the first stretch of rows has been waited for."""
    rate = da.LogUniform(0.1, 1e4 if method == "auto" else 1.0)
    model = da.Model(lambda t, x, p: {"q": p.rate * (1.8 - x.q)}, {"q": normal(2.0, 0.2)}, {"rate": rate})
    options = {"integrator": da.Integrator(method, 0.2, rtol=1e-4, fused=True), "start": 0.0, "check": False}

    def work(device):
        return da.assimilate(model, table(), da.filters.ETKF(16), device=device, dtype=dtype, **options)

    assert_as_on_the_cpu(work, 1e-6 if dtype == "float64" else 1e-3, triton=True)
    assert not [warning for warning in recwarn if "Triton" in str(warning.message)]


@pytest.mark.slow
@pytest.mark.parametrize("name", choices("model"))
def test_every_built_in_model_with_its_own_integrator_and_sensors(name):
    """Among them are spectral models, and sensors that move."""
    build = composed(f"model={name}", *COARSE.get(name, []))
    interval = f"observations.interval={2 * (build.config['model']['step'] or build.config['model']['time_step'])}"
    chosen = "filter=letkf" if name in ("qg", "kuramoto_sivashinsky") else "filter=enkf"
    short = chosen, "filter.members=8", "observations.count=2", interval, "integrator.fused=false"
    build = composed(f"model={name}", *COARSE.get(name, []), *short)
    given = (model := build.model()), build.observations(model), build.filter()
    assert_as_on_the_cpu(
        lambda device: da.assimilate(*given, integrator=build.integrator(), device=device, check=False)
    )


def network(device):
    layer = torch.nn.Linear(1, 1, dtype=torch.float64).requires_grad_(False)
    layer.weight.fill_(-0.5), layer.bias.fill_(0.3)
    return layer.to(device)


def made_on(device):
    """All that a model may be given as tensors."""

    def on(*values):
        return torch.tensor(values, dtype=torch.float64, device=device).squeeze()

    pull = on(0.1, 0.2)
    scaled = laws.TransformedDistribution(laws.Beta(on(4.0), on(4.0)), laws.AffineTransform(on(0.1), on(0.5)))
    mixture = laws.MixtureSameFamily(laws.Categorical(on(0.5, 0.5)), laws.Normal(on(0.0, 0.2), on(0.1, 0.1)))
    model = da.Model(
        lambda t, x, p: {"q": p.drive - p.rate * x.q + p.both, "v": -pull * x.v * p.shares[0], "w": p.pair, "u": 0.1},
        {
            "q": laws.Normal(on(2.0), on(0.2)),
            "v": on(1.0, 2.0),
            "w": lambda p: pull * p.rate,
            "u": da.TruncatedNormal(on(1.0), on(0.1)),
        },
        {"rate": scaled, "drive": on(0.5), "both": mixture, "shares": laws.Dirichlet(on(5.0, 5.0))}
        | {"pair": laws.MultivariateNormal(on(0.0, 0.0), on(0.1, 0.1).diag()), "wide": laws.Uniform(on(0.0), on(1.0))}
        | {"large": da.LogUniform(on(1.0), on(9.0)), "positive": laws.Gamma(on(3.0), on(3.0))},
        bounds={"q": (on(0.0), on(9.0))},
        process_noise={"v": on(0.01, 0.02)},
        positions={"v": on(0.0, 1.0)},
        breakpoints=on(0.1, 0.3),
    )
    sensors = {
        "q": da.Sensor("q", on(0.2), position=on(0.5)),
        "v": da.Sensor("v", noise.Correlated(on(0.1, 0.2).diag())),
    }
    return model, da.simulate(model, sensors, on(*TIMES), truth={"rate": on(0.3)}, integrator=RK4)


KINDS = {
    "map": lambda device: (
        plain(lambda t, x, p: {"q": (1 - 0.1 * p.rate) * x.q}, time_step=0.1, process_noise={"q": 0.1}),
        table(),
    ),
    "module on the CPU": lambda device: (plain(network("cpu")), table()),
    "module on the device": lambda device: (plain(network(device)), table()),
    "simulator": lambda device: (
        plain(da.Simulator(advance, executor=ThreadPoolExecutor(1))),
        table(),
    ),
    "groups": lambda device: (plain(), table(who=["a", "b"], group="who")),
    "doses and counters": lambda device: (
        da.Model(
            lambda t, x, p: {"q": p.flow - x.q, "sum": x.q}, {"q": normal(2.0, 0.2), "sum": 0.0}, counters=["sum"]
        ),
        table(
            dose=[1.0, 0.0],
            flow=[0.1, 0.3],
            inputs={"dose": da.Input(adds_to="q"), "flow": da.Input("linear", initial=0.0)},
        ),
    ),
    "a dose's delay and scale": lambda device: (
        plain(),
        table(dose=[1.0, 0.0], inputs={"dose": da.Input(adds_to="q", delay=0.05, scale="rate")}),
    ),
    "groups with parameters of their own": lambda device: (
        plain(per_group=["rate"]),
        table(who=["a", "b"], group="who"),
    ),
    "censoring": lambda device: (plain(), table(q=["<1.9", ">1.6"])),
    "a column of noise levels": lambda device: (plain(), table({"q": da.Sensor("q", "level")}, level=[0.1, 0.3])),
    "noise that varies": lambda device: (
        plain(process_noise={"q": lambda t, x, p: 0.02 * x.q}),
        table({"q": da.Sensor("q", noise.Gaussian("rate"))}),
    ),
    "tensors of the device": made_on,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "name", ["enkf", *(pytest.param(name, marks=pytest.mark.slow) for name in ("ukf", "particle"))]
)
def test_every_kind_of_model(kind, name):
    def work(device):
        options = {"integrator": RK4, "start": 0.0, "gate": 5.0, "forecast_to": 0.6, "check": False}
        found = da.assimilate(*KINDS[kind](device), configured(name, 32), device=device, **options).to_xarray()
        # A covariance has many roots, of which cuSOLVER and LAPACK may take others. They give other samples of one law.
        return found.drop_vars("posterior_samples") if name in ("ukf", "ekf") else found

    # Rounding decides the root of a singular covariance, and so where its sigma points lie.
    name = "ekf" if (name, kind) == ("ukf", "tensors of the device") else name
    assert_as_on_the_cpu(work)


@pytest.mark.slow
def test_a_delay_that_is_each_members_own():
    model = da.Model(decay, {"q": normal(2.0, 0.2)}, {"rate": 0.6, "lag": laws.Uniform(0.05, 0.1)})
    given = model, table(dose=[1.0, 0.0], inputs={"dose": da.Input(adds_to="q", delay="lag")}), da.filters.EnKF(16)
    assert_as_on_the_cpu(lambda device: da.assimilate(*given, integrator=RK4, device=device, check=False))


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["auto", "kalman", "particle", "ensemble"])
def test_the_sampler(inner):
    kicks = {} if inner == "auto" else {"q": 0.1}
    model = plain(lambda t, x, p: {"q": (1 - 0.1 * p.rate) * x.q}, time_step=0.2, process_noise=kicks)
    sampler = da.filters.SMC(64, inner=inner, inner_members=16 if inner in ("particle", "ensemble") else None)
    assert_as_on_the_cpu(lambda device: da.assimilate(model, table(), sampler, device=device))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["particle", "smc"])
def test_a_population(name):
    parameters = {"typical": normal(-0.5, 0.1), "rate": lambda p: laws.LogNormal(p.typical, 0.2)}
    model = da.Model(decay, {"q": 2.0}, parameters, per_group=["rate"])
    given = model, table(who=["a", "b"], group="who"), configured(name, 64)
    assert_as_on_the_cpu(lambda device: da.assimilate(*given, start=0.0, integrator=RK4, device=device, check=False))


@pytest.mark.slow
@pytest.mark.parametrize("kicks", [{}, {"q": 0.1}], ids=["exact", "noisy"])
def test_the_optimiser(kicks):
    model = da.Model(decay, {"q": 1.9}, {"rate": laws.LogNormal(-0.5, 0.2)}, process_noise=kicks)
    options = {"integrator": RK4, "agree": 1}
    assert_as_on_the_cpu(
        lambda device: float(da.optimize(model, table(), device=device, **options).values["rate"]), 1e-3
    )


def test_a_run_follows_its_priors():
    with second_device():
        live = da.Assimilator(made_on(DEVICE)[0], {"q": da.Sensor("q", 0.2)}, da.filters.EnKF(16), integrator=RK4)
        assert live.step(0.1, {"q": torch.tensor(2.0, device=DEVICE)}).mean.device.type == DEVICE


def test_a_prior_with_an_inverse_transform_comes_to_the_cpu_whole():
    def draws(device):
        prior = torch.distributions.Gumbel(*torch.tensor([1.0, 2.0], dtype=torch.float64, device=device))
        return da.Model(lambda t, x, p: {"q": -x.q}, {"q": prior}).sample(8, torch.Generator().manual_seed(0))

    with second_device():
        found = draws(DEVICE)
    torch.testing.assert_close(found, draws("cpu"))


LAWS = {
    "log": (noise.LogNormal(0.1), 1.9),
    "share": (noise.Proportional(0.1, floor=0.1), 1.9),
    "angle": (noise.Wrapped(0.3), 1.9),
    "heavy": (noise.StudentT(0.2), 1.9),
    "sharp": (noise.Laplace(0.2), 1.9),
    "sharp log": (noise.LogLaplace(0.1), 1.9),
    "count": (noise.Poisson(), 2),
    "spread": (noise.NegativeBinomial(5.0), 2),
    "own": (noise.Sampled(lambda mean, rng: torch.normal(mean, 0.3, generator=rng), lambda a, b: -((a - b) ** 2)), 1.9),
}


def all_laws(rows=2, censored=True):
    sensors = {name: da.Sensor("q", law) for name, (law, _) in LAWS.items()}
    sensors["tries"] = da.Sensor(lambda t, x, p: x.q / 4, noise.Binomial(10))
    sensors["pair"] = da.Sensor(["q", "rate"], noise.Correlated([[0.1, 0.05], [0.05, 0.1]]))
    columns = {name: [value] * rows for name, (_, value) in LAWS.items()}
    columns |= {"tries": [5] * rows, "pair[0]": [1.9] * rows, "pair[1]": [0.6] * rows}
    for name in ("log", "share", "heavy", "sharp", "sharp log", "count", "spread", "tries") if censored else ():
        columns[name][-1] = "<4"
    return da.read_observations(pd.DataFrame({"t": 0.1 * np.arange(1, rows + 1)} | columns), sensors, "t")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["enkf", "ekf", "particle"])
def test_every_noise_law(name):
    filter, used = configured(name, 32), {type(sensor.law).__name__ for sensor in all_laws().sensors.values()}
    assert used == set(noise.__all__) - {"Gaussian"}
    assert_as_on_the_cpu(
        lambda device: da.assimilate(plain(), all_laws(), filter, integrator=RK4, device=device, check=False)
    )


def test_members_and_runs_that_blow_up():
    model = da.Model(lambda t, x, p: {"q": (x.q - 1.8).sqrt()}, {"q": normal(2.0, 0.2)})

    def work(device):
        return da.assimilate(model, table(), da.filters.EnKF(32), start=0.0, integrator=RK4, device=device, check=False)

    assert work("cpu").summary()["diagnostics"]["replaced_members"]["mean"] > 0
    assert_as_on_the_cpu(work)


@pytest.mark.parametrize("filter", [da.filters.EKF(), da.filters.UKF()], ids=str)
def test_the_likelihood_and_its_gradient(filter):
    def work(device):
        rate, level = (
            torch.tensor(value, dtype=torch.float64, device=device, requires_grad=True) for value in (0.6, 0.2)
        )
        model, sensors = da.Model(decay, {"q": normal(2.0, 0.2)}, {"rate": rate}), {"q": da.Sensor("q", level)}
        total = da.log_likelihood(model, table(), filter, sensors=sensors, integrator=RK4, device=device).sum()
        with repeatable(total.device):  # The caller takes the gradient, under the caller's own setting.
            return [value.item() for value in (total, *torch.autograd.grad(total, [rate, level]))]

    assert_as_on_the_cpu(work)


@pytest.mark.slow
def test_the_learned_filter(tmp_path):
    def work(device):
        options = {"integrator": RK4, "device": device}
        files = {"checkpoint": tmp_path / f"{device}.npz", "tensorboard": tmp_path}
        model, observations = plain(process_noise={"q": 0.1}), table()
        trained = da.train_filter(
            model, observations.sensors, interval=0.1, members=4, cycles=2, steps=2, **options, **files
        )
        return da.assimilate(model, table(t=[0.1, 0.2]), trained, check=False, **options)

    assert_as_on_the_cpu(work, 1e-3)


def test_a_network_of_ones_own_with_callbacks():
    from lightning.pytorch.callbacks import EarlyStopping

    def make(inputs, outputs):
        return torch.nn.Sequential(torch.nn.Linear(inputs, 4), torch.nn.Tanh(), torch.nn.Linear(4, outputs))

    filter = da.filters.NeuralEnKF(
        32, training=da.Training(network=make, steps=2, callbacks=[EarlyStopping("held_out_loss")])
    )
    assert_as_on_the_cpu(
        lambda device: da.assimilate(plain(), table(), filter, runs=2, integrator=RK4, device=device, check=False), 1e-4
    )


@pytest.mark.parametrize(("first", "second"), [(DEVICE, "cpu"), ("cpu", DEVICE), (DEVICE, DEVICE)])
@pytest.mark.parametrize("name", ["etkf", "enkf"])
def test_a_live_filter_goes_on_from_another_device(name, first, second, tmp_path):
    def live(device):
        return da.Assimilator(
            plain(), {"q": da.Sensor("q", 0.2)}, configured(name, 2000), integrator=RK4, device=device
        )

    with second_device():
        unbroken = live(first)
        unbroken.step(0.2, {"q": 1.9})
        unbroken.save(tmp_path / "live.npz")
        resumed = (live(second).load(tmp_path / "live.npz") for _ in range(2))
        expected, found, again = (own.step(0.4, {"q": 1.7}).std.cpu() for own in (unbroken, *resumed))
    assert torch.equal(found, again)
    torch.testing.assert_close(found, expected, atol=0, rtol=0.05 if name == "enkf" and first != second else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), [(DEVICE, "cpu"), ("cpu", DEVICE)])
def test_the_command_names_its_device_and_resumes_on_another(first, second, torchda, tmp_path, monkeypatch, capsys):
    def interrupted(cycle, *given, advance=Cycle.advance, **named):
        if cycle.rows == 1 and cycle.setup.device.type == first:
            signal.raise_signal(signal.SIGTERM)
        return advance(cycle, *given, **named)

    monkeypatch.setattr("torchda.io.plots.figures", lambda *arguments: [])
    job = "filter=etkf", "filter.members=16", "observations.count=4", "observations.interval=0.02", "burn_in=0"
    job += ("integrator.fused=false",)
    with second_device():
        assert torchda(*job, "device=cpu", "hydra.run.dir=whole") is None
        monkeypatch.setattr(Cycle, "advance", interrupted)
        assert torchda(*job, f"device={first}", "hydra.run.dir=out") == 128 + signal.SIGTERM
        capsys.readouterr()
        assert torchda("resume=out", f"device={second}") is None
    resumed, whole = (da.load_result(tmp_path / name) for name in ("out", "whole"))
    printed = capsys.readouterr().out
    assert resumed.summary()["device"].startswith(second) and f"Device: {second}" in printed
    assert f" s on {second}" in printed
    xr.testing.assert_allclose(resumed.to_xarray(), whole.to_xarray())
