"""The Triton kernels against torchdiffeq: on a GPU if there is one, and otherwise in Triton's interpreter."""

import copy
import importlib
import math
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from coarse import COARSE
from forecast.test_fused import EXPRESSIONS, other_when_traced, vector_model
from hypothesis import HealthCheck, Phase, given, settings
from kernels.test_graph import arguments_for
from problems import ROOT, composed, normal, oscillator, table
from random_maps.test_kernel import LAWS, members_with, seasons
from simulated_triton import DEVICE as SIMULATED
from simulated_triton import HAS_TRITON, interpreted

import torchda as da
from torchda.cli.config import choices
from torchda.rare import hoping
from torchda.solve import solver
from torchda.solve.compiled.gpu import GpuAuto
from torchda.solve.compiled.gpu_adaptive import StiffSteps
from torchda.solve.compiled.gpu_steps import Steps
from torchda.solve.integrator import Interval, Plan
from torchda.solve.kernels import gpu_code
from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.graph import Graph, Varies
from torchda.solve.kernels.operations import OPERATIONS, on_tensors
from torchda.solve.propagator import Propagator
from torchda.solve.random_map import Keyed

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not HAS_TRITON, reason="Triton is not installed")]
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
without_a_gpu = pytest.mark.skipif(DEVICE.type == "cuda", reason="the interpreter would spoil Triton for the GPU")
strictly = pytest.mark.filterwarnings("error::torchda.AssimilationWarning")  # No further kernel may step aside.
UNIT, DRIVEN = Interval(0.0, 1.0), Interval(0.0, 0.1, (0.3,), (-2.0,))
EXACT = da.Integrator("dopri5", rtol=1e-11, fused=False)


@pytest.fixture(autouse=True)
def counts(monkeypatch):
    if DEVICE.type == "cuda":
        yield None
        return
    with interpreted() as counted:
        monkeypatch.setattr(sys.modules[__name__], "DEVICE", torch.device(SIMULATED))
        yield counted


def drawn(model, *shape):
    return model.sample(math.prod(shape), torch.Generator().manual_seed(0)).reshape(*shape, -1)


def on_device(model, integrator, start=0.0, inputs=()):
    return Propagator(Plan(model, integrator, start, inputs, DEVICE))


def forecast(model, integrator, values, interval=UNIT, weights=None):
    """The members, the mean and the spread. With `fused=False` they are torchdiffeq's on the CPU."""
    device, inputs = DEVICE if integrator.fused else torch.device("cpu"), ["drive"][: len(interval.inputs)]
    propagate = Propagator(Plan(model, integrator, interval.start, inputs, device))
    assert propagate.fused == bool(integrator.fused), propagate.reason
    moved, path = propagate(values.to(device), interval, [], None if weights is None else weights.to(device))
    return moved.cpu(), path.mean.cpu(), path.std.cpu()


def assert_agrees(model, method, step, values, interval=UNIT, weights=None):
    """Adaptive steps are held against far finer ones."""
    integrator = da.Integrator(method, step, fused=True)
    reference = replace(EXACT, step=step) if integrator.adaptive else replace(integrator, fused=False)
    found, expected = (forecast(model, each, values, interval, weights) for each in (integrator, reference))
    tolerance = 2e-5 if integrator.adaptive else 1e-13
    scale = float(expected[1].nan_to_num().abs().amax())
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance * scale, equal_nan=True)
    return found[0], expected[0]


@pytest.mark.parametrize("dtype, rtol", [(torch.float64, 1e-14), (torch.float32, 2e-6)])
def test_each_operation_is_torchs_also_at_zero_infinity_and_nan(dtype, rtol):
    graph, special = Graph(), torch.tensor([0.0, -2.0, 3.0, math.inf, math.nan], dtype=torch.float64)
    edges = torch.cartesian_prod(special, special, special[:2]).T
    arguments = {name: torch.cat([arguments_for(name), edges[: each.arity]], 1) for name, each in OPERATIONS.items()}
    leaves = {name: [graph.leaf(Varies.STATE) for _ in rows] for name, rows in arguments.items()}
    states, rates = sum(leaves.values(), []), [graph.apply(name, *leaves[name]) for name in leaves]
    equations = Equations(graph, graph.leaf(Varies.TIME), [], states, [], rates)
    code = Steps(SimpleNamespace(equations=equations), str(dtype).removeprefix("torch."))
    zero = code.constant(0, gpu_code.INDEX)
    code.write_output(zero, code.rates(zero, code.states), code.exists)
    expected = torch.stack([on_tensors(name, *rows.to(dtype)) for name, rows in arguments.items()])

    values = torch.cat([*arguments.values()]).T.contiguous().to(DEVICE, dtype)
    kernel, found = gpu_code.load(code.source).steps, torch.full_like(expected, 7, device=DEVICE)
    gpu_code.launch(kernel, 3, values, values, found, len(values), 1, **gpu_code.STEPPING)
    found, expected = (dict(zip(OPERATIONS, each, strict=True)) for each in (found.cpu(), expected))
    torch.testing.assert_close(found, expected, rtol=rtol, atol=0, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rk4", "auto"])
@pytest.mark.parametrize("name", [name for name in choices("model") if name not in COARSE])  # Too large for it.
def test_built_in_models_agree(name, method):
    build = composed(f"model={name}", *["model.size=8"] * (name in ("lorenz96", "burgers", "heat")))
    model, step = build.model(), 1e-4 if name in ("burgers", "heat") else build.config["model"]["step"]
    found, expected = assert_agrees(model, method, step, drawn(model, 1, 5), Interval(0.0, 2 * step))
    assert method != "rk4" or name == "heat" or torch.equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@settings(max_examples=4, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(first=EXPRESSIONS, second=EXPRESSIONS, third=EXPRESSIONS)
def test_random_right_hand_sides_agree(method, first, second, third):
    def rhs(t, x, p):
        return {"v": first(t, x, p).tanh() + second(t, x, p).tanh() - x.v, "s": (third(t, x, p).tanh() * x.v).sum()}

    model = vector_model(rhs)
    assert_agrees(model, method, 0.05, drawn(model, 1, 3), DRIVEN)


def decay(**options):
    return da.Model(lambda t, x, p: {"x": -p.k * x.x}, {"x": normal(1.0, 0.1)}, {"k": normal(1.0, 0.1)}, **options)


@pytest.mark.parametrize("method", ["rk4", "dopri5", "rosenbrock"])
def test_runs_blocks_weights_lost_members_and_pieces(method, monkeypatch):
    values, weights = drawn(decay(), 3, 15), torch.rand(3, 15, generator=torch.Generator().manual_seed(0)).double()
    values[0, 3, 0] = values[2, 14, 0] = math.nan
    weights[0, :5] = 0  # So the first run's path is sound, and the last one's is not.
    monkeypatch.setattr(solver, "STORED_VALUES", 100)
    found, _ = assert_agrees(decay(), method, 0.1, values, Interval(0.0, 0.3), weights / weights.sum(1, keepdim=True))
    assert found.isnan().sum() == 2


@pytest.mark.parametrize("members", [1, 1030])
def test_one_member_and_more_than_are_summed_at_once(members):
    assert_agrees(decay(), "rk4", 1.0, drawn(decay(), 1, members))


@strictly
@pytest.mark.parametrize("method", ["rk4", "auto", "rosenbrock"])
def test_single_precision_keeps_its_dtype_and_unix_time_its_digits(method):
    start = 1.7e9
    model = da.Model(lambda t, x, p: {"x": torch.cos(t - start) + p.drive}, {"x": normal(1.0, 0.1)})
    values = drawn(model, 1, 3).float()
    found = forecast(model, da.Integrator(method, 0.25), values, Interval(start, start + 1, (1.0,), (2.0,)))
    assert {each.dtype for each in found} == {torch.float32}
    torch.testing.assert_close(found[0], values + math.sin(1.0) + 2.0, rtol=1e-5, atol=0)


def test_fixed_steps_in_single_precision_round_as_torchs_do():
    values = drawn(decay(), 1, 30).float()
    found, expected = (forecast(decay(), da.Integrator("rk4", 0.1, fused=each), values)[0] for each in (True, False))
    assert torch.equal(found, expected)
    assert not torch.equal(found, forecast(decay(), da.Integrator("rk4", 0.1, fused=False), values.double())[0].float())


@strictly
@pytest.mark.slow
def test_adaptive_steps_in_single_precision_follow_tiny_resting_and_creeping_states():
    """Each step moves `slow` by less than a rounding."""

    def rhs(t, x, p):
        return {"tiny": -3 * x.tiny, "born": x.tiny, "rests": 0 * x.rests, "slow": 1e-6 * x.slow}

    model = da.Model(rhs, {"tiny": 1e-20, "born": 0.0, "rests": 0.0, "slow": 1.0})
    integrator = da.Integrator("auto", 1.0, rtol=1e-12, max_step=0.04, fused=True)
    found = forecast(model, integrator, drawn(model, 1, 1).float())[0].flatten().tolist()
    assert found[:3] == pytest.approx([1e-20 * math.exp(-3), 1e-20 * -math.expm1(-3) / 3, 0.0], rel=1e-5, abs=0)
    assert found[3] == pytest.approx(1 + 1e-6, abs=1e-7)


def test_no_members_own_switch_is_stepped_over():
    def rhs(t, x, p):
        return {"x": torch.where((t >= p.onset) & (t < p.onset + 1e-3), 1e3, 0.0) + 1e3 * (t % 0.4 < 1e-3)}

    model = da.Model(rhs, {"x": 0.0}, {"onset": normal(0.6, 0.05)})
    _, mean, std = forecast(model, da.Integrator("auto", 0.25), drawn(model, 1, 4))
    assert mean.flatten().tolist() == pytest.approx([1.0, 2.0, 3.0, 4.0], abs=1e-9)
    assert std.max() < 1e-9


def spike(**options):
    return da.Model(lambda t, x, p: {"x": torch.exp(-(((t - 0.73) / 0.01) ** 2))}, {"x": 1.0}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("breakpoints, longest", [([0.7, 0.73, 0.76], None), ([], 0.04)])
def test_breakpoints_or_a_longest_step_find_a_spike(breakpoints, longest):
    model, integrator = spike(breakpoints=breakpoints), da.Integrator("dopri5", 1.0, rtol=1e-5, max_step=longest)
    found = forecast(model, integrator, drawn(model, 1, 1))[0]
    assert float(found) == pytest.approx(1 + 0.01 * math.sqrt(math.pi), abs=1e-4)


def test_fixed_steps_keep_to_breakpoints():
    model = da.Model(lambda t, x, p: {"x": (t > 0.3) * 1.0}, {"x": 0.0}, breakpoints=[0.3])
    assert forecast(model, da.Integrator("rk4", 0.5), drawn(model, 1, 1))[1].flatten().tolist() == pytest.approx(
        [0.2, 0.7]
    )


@pytest.mark.parametrize("options", [{}, {"atol": 1e-3}])
def test_each_member_takes_the_steps_that_it_takes_on_a_cpu(options):
    """The two differ from the truth by a thousand times more than they may from each other."""

    def rhs(t, x, p):
        return {"v": 3 * torch.sin(x.v.roll(1)) - x.v, "made": x.v.sum() ** 2}

    model = da.Model(rhs, {"v": normal([1.0, 1e-6], [0.5, 1e-7]), "made": 0.0})
    values, integrator = drawn(model, 1, 4), da.Integrator("auto", 0.5, rtol=1e-4, **options)
    ours, host = on_device(model, integrator), Propagator(Plan(model, integrator))
    torch.testing.assert_close(ours(values.to(DEVICE), UNIT, [])[0].cpu(), host(values, UNIT, [])[0], rtol=1e-9, atol=0)
    assert ours.kernel.accepted_steps() == host.kernel.accepted_steps() > 3


def relaxing():
    return da.Model(lambda t, x, p: {"x": p.k * (1 - x.x)}, {"x": 1.001}, {"k": normal(1.0, 0.1)})


def assert_one_stiff_member_is_solved(dtype=torch.float64):
    values = torch.tensor([[[2.0, 1.0], [1.001, 1e6], [3.0, 2.0]]], dtype=dtype)
    found, mean, _ = forecast(relaxing(), da.Integrator("auto", 0.5, rtol=1e-4), values)
    expected = 1 + (values[..., 0] - 1) * torch.exp(-values[..., 1] * torch.tensor([[0.5], [1.0]]))
    torch.testing.assert_close([found[0, :, 0], mean[0, :, 0]], [expected[1], expected.mean(1)], rtol=1e-4, atol=0)
    assert torch.equal(found[..., 1], values[..., 1])


@strictly
@pytest.mark.parametrize("dtype", [torch.float64, pytest.param(torch.float32, marks=pytest.mark.slow)])
def test_a_stiff_member_takes_stiff_steps_and_the_others_stay(dtype, monkeypatch):
    monkeypatch.setattr(GpuAuto, "unfinished", None)
    assert_one_stiff_member_is_solved(dtype)


def robertson(t, x, p):
    a, c = -p.k * x.a + 1e4 * x.b * x.c, 3e7 * x.b**2
    return {"a": a, "b": -a - c, "c": c}


def ring(t, x, p):
    """Its factors fill in, and it reads the time."""
    return {"u": 1e4 * p.k * (x.u.roll(1) - 2 * x.u + x.u.roll(-1)) + torch.sin(3 * t) * x.u**2}


STIFF = {
    "robertson": (robertson, {"a": 1.0, "b": 0.0, "c": 0.0}, {}),
    "ring": (ring, {"u": np.linspace(1.0, 1.01, 5)}, {"breakpoints": [0.3]}),
    "drains to its bound": (lambda t, x, p: {"h": -100 * p.k * x.h.sqrt()}, {"h": 1.0}, {"bounds": {"h": (0, None)}}),
    "chatters": (lambda t, x, p: {"h": torch.where(x.h < 1, 100 * p.k, -1e3)}, {"h": 0.5}, {}),
}


@strictly
@pytest.mark.slow
@pytest.mark.parametrize("name", STIFF)
def test_stiff_steps_are_those_of_the_cpu_and_give_what_torch_does(name):
    rhs, states, options = STIFF[name]
    model = da.Model(rhs, states, {"k": normal(0.04, 0.004)}, **options)
    values, integrator = (
        drawn(model, 1, 2),
        da.Integrator("auto" if name == "chatters" else "rosenbrock", 0.5, rtol=1e-3),
    )
    ours, host = on_device(model, integrator), Propagator(Plan(model, integrator))
    found = ours(values.to(DEVICE), UNIT, [])[0].cpu()
    assert ours.kernel.kernels[StiffSteps, torch.float64]
    torch.testing.assert_close(found, host(values, UNIT, [])[0], rtol=1e-7, atol=1e-12)
    assert ours.kernel.accepted_steps() == host.kernel.accepted_steps()
    plain = forecast(model, da.Integrator("rosenbrock", 0.5, rtol=1e-4, fused=False), values)[0]
    torch.testing.assert_close(found, plain, rtol=1e-2, atol=1e-12)


@without_a_gpu
def test_stiff_members_add_no_wait_once_they_are_known(counts):
    propagate = on_device(relaxing(), da.Integrator("auto", 0.5, rtol=1e-3))
    values = torch.tensor([[[1.001, 1e6]]], dtype=torch.float64).to(DEVICE)
    expected = propagate(values, UNIT, [])[0]
    counts.waits.clear()
    with hoping() as doubts:
        found = propagate(values, UNIT, [])[0]
    assert not counts.waits and not any(doubts) and torch.equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dopri5", "rosenbrock"])
def test_a_member_that_fails_does_so_alone_and_if_all_run_out_of_steps_the_error_says_so(method):
    model = da.Model(lambda t, x, p: {"x": p.k.sqrt() * torch.cos(p.k * t)}, {"x": 1.0}, {"k": normal(1.0, 0.1)})
    values = torch.tensor([[[1.0, 1.0], [1.0, -1.0], [1.0, 1.0], [1.0, 1e4], [1.0, 1.0]]], dtype=torch.float64)
    found = forecast(model, da.Integrator(method, 1.0, max_steps=42), values)[0][0, :, 0]
    sound = 1 + math.sin(1.0)
    assert found.tolist() == pytest.approx([sound, math.nan, sound, math.nan, sound], rel=1e-5, nan_ok=True)
    with pytest.raises(da.TorchdaError, match="needed over 3 steps"):
        forecast(model, da.Integrator(method, 1.0, max_steps=3), values[:, 3:4])


@pytest.mark.slow
@pytest.mark.parametrize("name, method", [("EKF", "rk4"), ("EKF", "auto"), ("UKF", "rk4")])
def test_gaussian_filters_with_process_noise_agree_with_the_cpu(name, method):
    model, rows = oscillator(process_noise={"b": 0.3}), table(np.array([0.2]), np.array([[1.2, 0.1]]))
    integrators = {DEVICE: da.Integrator(method, 0.1), "cpu": da.Integrator(method, 0.1, fused=False)}
    found, expected = (
        da.assimilate(model, rows, getattr(da.filters, name)(), integrator=integrator, device=device, check=False)
        for device, integrator in integrators.items()
    )
    assert found.summary()["forecast"]["path"] == "fused"
    assert "Triton" in found.summary()["forecast"]["reason"]
    for key in ("analysis_mean", "analysis_std"):
        np.testing.assert_allclose(found.to_xarray()[key], expected.to_xarray()[key], rtol=1e-6)


@without_a_gpu
@pytest.mark.parametrize("method, waits", [("rk4", 0), ("dopri5", 1), ("auto", 1)])
def test_a_forecast_takes_at_most_ten_operations_even_with_weights_in_single_precision(method, waits, counts):
    propagate = on_device(decay(), da.Integrator(method, 0.1), inputs=["drive"])
    values, weights = drawn(decay(), 2, 4).float().to(DEVICE), torch.full((2, 4), 0.25, device=DEVICE)
    propagate(values, DRIVEN, [], weights)  # The first tries the kernel for float32.
    counts.operations.clear()
    counts.waits.clear()
    propagate(values, DRIVEN, [], weights)
    assert counts.operations["triton"] == 2
    assert counts.operations.total() <= 10
    assert counts.waits.total() == waits


def test_a_copy_forecasts_alike():
    propagate, values = on_device(decay(), da.Integrator("rk4", 0.5)), drawn(decay(), 1, 2).to(DEVICE)
    copied = copy.deepcopy(propagate)
    assert copied.fused and torch.equal(copied(values, UNIT, [])[0], propagate(values, UNIT, [])[0])


def test_gradients_flow_through_torch():
    values = drawn(decay(), 1, 2).to(DEVICE).requires_grad_()
    moved = on_device(decay(), da.Integrator("rk4", 0.1))(values, UNIT, [])[0]
    (gradient,) = torch.autograd.grad(moved[..., 0].sum(), values)
    torch.testing.assert_close(gradient[..., 0].cpu(), (-values.detach().cpu()[..., 1]).exp(), rtol=1e-5, atol=0)


def assert_steps_aside(model, method, reason):
    automatic = on_device(model, da.Integrator(method, 0.1))
    assert not automatic.fused
    assert reason in automatic.reason
    with pytest.raises(da.InputError, match=reason):
        on_device(model, da.Integrator(method, 0.1, fused=True))


@pytest.mark.parametrize(
    "model, method, reason",
    [
        (da.Model(lambda t, x, p: {"x": torch.lgamma(x.x)}, {"x": 2.0}), "rk4", "uses 'lgamma'"),
        (vector_model(other_when_traced), "auto", "differs from the function"),
        (da.Model(lambda t, x, p: {"x": -x.x}, {"x": np.ones(65)}), "rk4", "too large for Triton: it has 65 equations"),
        (decay(), "dopri8", "dopri8 has no kernel on"),
    ],
)
def test_it_steps_aside_with_the_reason(model, method, reason):
    assert_steps_aside(model, method, reason)


def test_a_long_right_hand_side_is_compiled_only_on_demand():
    model = da.Model(lambda t, x, p: {"x": (x.x[:, None] - x.x).sin().sum(1)}, {"x": np.ones(15)})
    automatic, forced = (on_device(model, da.Integrator("rk4", 0.1, fused=fused)) for fused in ("auto", True))
    assert (automatic.fused, forced.fused) == (False, True)
    assert "minutes to compile" in automatic.reason


def test_it_steps_aside_without_triton_or_if_told_to(monkeypatch):
    assert on_device(decay(), da.Integrator(fused=False)).reason == "integrator.fused is false"
    monkeypatch.setitem(sys.modules, "triton", None)
    assert_steps_aside(decay(), "auto", "Triton is not installed")


@without_a_gpu
def test_and_on_a_device_that_is_not_cuda(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    assert_steps_aside(decay(), "auto", "Triton runs on CUDA, not on simulated")


def spoil(monkeypatch, right, wrong, only_with=""):
    def module(source, interpreting, usual=gpu_code._module):
        return usual(source.replace(right, wrong) if only_with in source else source, interpreting)

    monkeypatch.setattr(gpu_code, "_module", module)


@pytest.mark.parametrize(
    "method, right, wrong, reason",
    [
        ("rk4", "0.125", "0.12501", "differs from torchdiffeq"),
        ("auto", str(11 / 84), "0.132", "differs from torchdiffeq"),
        ("rk4", "count - 1", "count", "differs from torchdiffeq"),
        ("rk4", "tl.arange", "tl.no_range", "failed to compile or run .*no_range"),
    ],
)
def test_and_if_the_kernel_is_faulty(method, right, wrong, reason, monkeypatch):
    spoil(monkeypatch, right, wrong)
    with pytest.raises(da.InputError, match=reason):
        on_device(decay(), da.Integrator(method, 0.1, fused=True))


def test_a_faulty_kernel_for_float32_leaves_the_forecast_to_that_for_float64(monkeypatch):
    spoil(monkeypatch, "0.125", "0.126", only_with="tl.float32")
    values, integrator = drawn(decay(), 1, 3).float(), da.Integrator("rk4", 0.1)
    with pytest.warns(da.AssimilationWarning, match="computed in float64, because the Triton kernel differs"):
        found = forecast(decay(), integrator, values)[0]
    assert torch.equal(found, forecast(decay(), integrator, values.double())[0].float())


@pytest.mark.slow
def test_and_a_faulty_stiff_kernel_leaves_its_members_to_torch(monkeypatch):
    spoil(monkeypatch, "tl.arange", "tl.no_range", only_with="1.544")
    with pytest.warns(da.AssimilationWarning, match="solved in torch, which is slow, because the Triton kernel failed"):
        assert_one_stiff_member_is_solved()


@pytest.mark.slow
def test_the_benchmark_compares_the_kernels(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    importlib.import_module("gpu_kernels").kernels(DEVICE, torch.float64, quick=True)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if "lorenz63" in line]
    assert len(rows) == 3 and all(float(row[3]) < 1e-5 for row in rows)


def assert_draws_alike(model, values, interval=UNIT, inputs=()):
    """The keys come from a generator, which gives others on a device. So both get the same."""
    keys, found = 1000.0 * torch.arange(values.shape[1], dtype=torch.float64)[None] + 2**51, []
    for device, fused in (DEVICE, True), (torch.device("cpu"), False):
        integrator = da.Integrator(fused=fused).suiting(model)
        solvers = Propagator(Plan(model, integrator, interval.start, inputs, device)).solvers
        assert (solvers.kernel is not None) == fused, solvers.reason
        keyed, times = Keyed(solvers.suiting(values), keys.to(device)), integrator.grid(interval.start, interval.end)
        found.append([own.cpu() for own in keyed.ensemble(values.to(device), model.state_size, None, times, interval)])
    torch.testing.assert_close(*found, rtol=1e-11, atol=1e-300, equal_nan=True)


@pytest.mark.slow
def test_every_law_has_the_draws_of_torch_at_sizes_up_to_1e8():
    """So the tests of the laws against SciPy's hold here too."""
    rng, count = np.random.default_rng(0), 60_000 if DEVICE.type == "cuda" else 250
    sizes, odds = np.floor(10 ** rng.uniform(-0.2, 8, count)), 10 ** rng.uniform(-8, 3, count)
    sizes[:6], chances = [0, 2.5, -1, math.inf, math.nan, 7], np.append(odds / (1 + odds), [0, 1, 1.1, math.nan])
    assert_draws_alike(LAWS, members_with(np.append(sizes, [9] * 4), chances))


@pytest.mark.slow
def test_a_random_map_with_arrays_inputs_bounds_and_counters():
    states = {"towns": [500.0, 20_000.0], "cases": 0.0, "level": 0.5, "before": 0.0}
    options = {"time_step": 0.25, "counters": {"cases": 0.5}, "bounds": {"level": (0, 2)}}
    model = da.Model(seasons, states, {"rate": torch.distributions.Uniform(0.1, 0.5)}, **options)
    assert_draws_alike(model, drawn(model, 1, 20), Interval(5.0, 6.0, (1.0,), (0.5,)), ["contact"])
