"""The adaptive solvers that take any member, compiled and in torch, against closed forms and SciPy."""

import importlib
import math
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from problems import ROOT, configured, needs_shared, normal
from scipy.integrate import solve_ivp
from torch.distributions import LogNormal, Uniform

import torchda as da
from torchda.randomness import Stream, generator
from torchda.solve.compiled import interpreted
from torchda.solve.integrator import Interval, Plan
from torchda.solve.kernels import threads
from torchda.solve.propagator import Propagator

PATHS = {"kernel": True, "torch": False}
both_paths = pytest.mark.parametrize("fused", PATHS.values(), ids=PATHS)
both_methods = pytest.mark.parametrize("method", ["auto", "rosenbrock"])


def forecast(model, rows, end, method="auto", start=0.0, **options):
    """The members at the end, and the path."""
    propagate = Propagator(Plan(model, da.Integrator(method, **options), start))
    values = torch.tensor(np.array(rows, float)).reshape(1, -1, model.size)
    moved, path = propagate(values, Interval(start, end), torch.Generator().manual_seed(0))
    return moved[0, :, : model.state_size].numpy(), path


def robertson(t, x, p):
    a, c = -0.04 * x.a + 1e4 * x.b * x.c, 3e7 * x.b**2
    return {"a": a, "b": -a - c, "c": c}


ROBERTSON = da.Model(robertson, {"a": 1.0, "b": 0.0, "c": 0.0})


@both_paths
@both_methods
def test_robertson_has_its_published_values(method, fused):
    moved, _ = forecast(ROBERTSON, [1, 0, 0], 40.0, method, fused=fused)
    np.testing.assert_allclose(moved[0], [0.7158270687, 9.185534765e-6, 0.2841637457], rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["enkf", "particle", "ekf", "ukf", "pctu", "daho"])
def test_each_kind_of_filter_takes_it_with_default_settings(name):
    model = da.Model(robertson, {"a": normal(1.0, 1e-6), "b": 0.0, "c": 0.0})
    table = da.read_observations(pd.DataFrame({"t": [40.0], "a": [0.7]}), {"a": da.Sensor("a", 0.1)})
    result = da.assimilate(model, table, configured(name, 20), start=0.0).to_xarray()
    assert result.forecast_mean[0, 0, 0] == pytest.approx(0.715827, abs=2e-6)


def test_rodas_is_of_fourth_order_and_damps_what_is_infinitely_fast():
    model = da.Model(lambda t, x, p: {"u": -(x.u**2) * torch.cos(t)}, {"u": 1.0})
    loose = {"rtol": 0.5, "atol": 1.0, "fused": True}
    ends = [forecast(model, [1], 4.0, "rosenbrock", step=h, **loose)[0].item() for h in (0.05, 0.025, 0.0125)]
    errors = np.abs(np.array(ends) - 1 / (1 + math.sin(4)))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.25)
    fast = da.Model(lambda t, x, p: {"u": -1e12 * x.u}, {"u": 1.0})
    assert abs(forecast(fast, [1], 1.0, "rosenbrock", **loose)[1].mean[0, 0]) < 1e-9


@both_paths
@both_methods
def test_the_path_between_steps_is_accurate_too(method, fused):
    def rhs(t, x, p):
        return {"slow": torch.cos(t), "fast": -p.rate * (x.fast - torch.sin(t)) + torch.cos(t)}

    model = da.Model(rhs, {"slow": 0.0, "fast": 0.0}, {"rate": normal(1.0, 1.0)})
    _, path = forecast(model, [[0, 0, 1], [0, 0, 1e7]], 3.0, method, step=0.07, fused=fused)
    np.testing.assert_allclose(path.mean[0], np.sin(path.times)[:, None].repeat(2, 1), atol=1e-5)


def dosed(onset):
    return 100 * math.exp(-2.4) + 2000 * (np.exp(-0.1 * (23.5 - onset)) - np.exp(-0.1 * (24 - onset)))


PULSES = {
    "where": lambda t, h: torch.where((t >= h) & (t < h + 0.5), 1.0, 0.0),
    "booleans": lambda t, h: ((t >= h) * (t < h + 0.4) + (t > h + 0.2) * (t <= h + 0.5)).to(t.dtype),
    "steps": lambda t, h: torch.heaviside(t - h, t * 0) - torch.heaviside(t - h - 0.5, t * 0),
    "distance": lambda t, h: ((t - h - 0.25).abs() < 0.25).float(),
    "daily": lambda t, h: 1.0 * ((t - h) % 24 < 0.5),
    "floor": lambda t, h: torch.floor((t - h) / 24) - (t - h - 0.5) // 24,
    "curved": lambda t, h: 1.0 * (torch.cos((t - h - 0.25) * (math.pi / 12)) > math.cos(math.pi / 48)),
    "schedule": lambda t, h: 1.0 * ((t - torch.tensor([0.25, 99.0]) - h).abs() < 0.25).any(),
}


def pulse(form, onset, **options):
    def rhs(t, x, p):
        return {"a": -0.1 * x.a + 200 * PULSES[form](t, p.h)}

    return da.Model(rhs, {"a": 100.0}, {"h": onset}, **options)


@pytest.mark.parametrize(
    ("method", "fused"), [("auto", True), ("auto", False), ("rosenbrock", True), ("dopri5", False)]
)
def test_no_dose_at_a_known_time_is_stepped_over(method, fused):
    onsets = np.arange(1.0, 21.0)
    found = [forecast(pulse("where", onset), [100], 24.0, method, fused=fused)[0].item() for onset in onsets]
    np.testing.assert_allclose(found, dosed(onsets), rtol=2e-6)


@pytest.mark.parametrize(("form", "fused"), [*((form, True) for form in PULSES), ("daily", False), ("schedule", False)])
def test_nor_one_at_each_members_own_time_however_it_is_written(form, fused):
    onsets = np.linspace(1, 20, 40)
    moved, _ = forecast(pulse(form, normal(10.0, 3.0)), [[100, h] for h in onsets], 24.0, fused=fused)
    np.testing.assert_allclose(moved[:, 0], dosed(onsets), rtol=3e-6)


@both_paths
def test_nor_one_in_unix_time_or_set_by_a_linear_input(fused):
    start = 1.7e9
    moved, _ = forecast(pulse("where", start + 7.3), [100], start + 24, start=start, fused=fused)
    assert moved.item() == pytest.approx(dosed(7.3), rel=3e-6)
    model = da.Model(lambda t, x, p: {"a": -0.1 * x.a + 200 * PULSES["where"](p.clock, 7.3)}, {"a": 100.0})
    propagate = Propagator(Plan(model, da.Integrator(fused=fused), 0.0, ["clock"]))
    moved, _ = propagate(torch.full((1, 1, 1), 100.0).double(), Interval(0.0, 24.0, (0.0,), (1.0,)), torch.Generator())
    assert moved.item() == pytest.approx(dosed(7.3), rel=3e-6)


def untraceable_dose(t, x, p):
    return {"a": -0.1 * x.a + (200.0 if 7.3 <= t < 7.8 else 0.0)}


@pytest.mark.parametrize(
    ("method", "step", "tolerance"),
    [
        ("auto", None, 3e-6),
        ("rosenbrock", None, 3e-6),
        ("dopri8", 0.1, 1e-5),
        ("rk4", 1.0, 3e-6),
        ("crank_nicolson", 0.2, 1e-4),
    ],
)
def test_every_method_keeps_to_breakpoints(method, step, tolerance):
    model = da.Model(untraceable_dose, {"a": 100.0}, breakpoints=[7.8, 7.3, 30.0, 0.0])
    moved, path = forecast(model, [100], 24.0, method, step=step)
    assert moved.item() == pytest.approx(dosed(7.3), rel=tolerance)
    assert path.mean[0, 0].item() == pytest.approx(100 * math.exp(-0.1 * path.times[0]), rel=tolerance)
    assert path.mean.shape[1] == len(path.times)


@pytest.mark.parametrize("name", ["etkf", "ekf", "ukf", "pctu"])
def test_so_do_the_kernels_of_fixed_steps_in_each_kind_of_filter(name):
    model = da.Model(pulse("where", 7.3).rhs, {"a": normal(100.0, 1e-4)}, {"h": 7.3}, breakpoints=[7.3, 7.8])
    table = da.read_observations(pd.DataFrame({"t": [24.0], "a": [1.0]}), {"a": da.Sensor("a", 100.0)})
    result = da.assimilate(model, table, configured(name, 20), start=0.0, integrator=da.Integrator("rk4", 1.0))
    assert result.summary()["forecast"]["path"] == "fused"
    assert result.to_xarray().forecast_mean.item() == pytest.approx(dosed(7.3), rel=3e-6)


@both_paths
@both_methods
def test_a_largest_step_finds_a_smooth_spike(method, fused):
    model = da.Model(lambda t, x, p: {"a": torch.exp(-(((t - 7.3) / 0.05) ** 2))}, {"a": 1.0})
    moved, _ = forecast(model, [1], 24.0, method, max_step=0.2, max_steps=100, fused=fused)
    assert moved.item() == pytest.approx(1 + 0.05 * math.sqrt(math.pi), rel=1e-5)


def overflow(t, x, p):
    spill = torch.where(x.level > 1, 5.0, 0.0)
    return {"level": p.inflow * (1.5 + torch.sin(t)) - spill, "spilt": spill}


def friction(t, x, p):
    return {"speed": 0.5 * torch.sin(t) - torch.sign(x.speed), "place": x.speed}


@pytest.mark.slow
@both_paths
@both_methods
def test_a_full_tank_overflows_without_crawling(method, fused):
    model, inflows = (
        da.Model(overflow, {"level": 0.0, "spilt": 0.0}, {"inflow": normal(1.0, 0.1)}),
        np.array([0.5, 1.3]),
    )
    moved, _ = forecast(model, [[0, 0, inflow] for inflow in inflows], 10.0, method, max_steps=600, fused=fused)
    np.testing.assert_allclose(moved[:, 0], 1, rtol=1e-4)
    np.testing.assert_allclose(moved[:, 1], inflows * (16 - math.cos(10)) - 1, rtol=1e-4)


@both_methods
def test_dry_friction_holds_a_block_at_rest_from_row_to_row(method):
    model = da.Model(friction, {"speed": 1.0, "place": 0.0})
    steps = da.Integrator(method, max_steps=600)
    twin = da.simulate(model, {"q": da.Sensor(["speed", "place"], 0.0)}, np.arange(2.0, 80), integrator=steps)
    halt = solve_ivp(lambda t, y: [0.5 * np.sin(t) - 1, y[0]], (0, 2), [1, 0], events=lambda t, y: y[0], rtol=1e-10)
    np.testing.assert_allclose(twin.values[0], halt.y_events[0].repeat(78, 0), atol=1e-5)


@both_paths
def test_a_stiff_clamp_does_not_crawl_and_a_state_on_its_threshold_is_not_across(fused):
    def rhs(t, x, p):
        return {"level": 1 - 1e6 * (x.level - 1).clamp(min=0), "flag": 0.0, "count": torch.where(x.flag > 0, 1.0, 0.0)}

    model = da.Model(rhs, {"level": 0.0, "flag": 0.0, "count": 0.0})
    moved, _ = forecast(model, [0, 0, 0], 10.0, max_steps=400, fused=fused)
    np.testing.assert_allclose(moved[0], [1 + 1e-6, 0, 0], rtol=1e-7)


def absorption(t, x, p):
    return {"gut": -p.ka * x.gut, "blood": p.ka * x.gut - 0.2 * x.blood}


ABSORPTION = da.Model(absorption, {"gut": 100.0, "blood": 0.0}, {"ka": LogNormal(0.0, 1.0)})


@both_paths
@pytest.mark.parametrize("unit", [1.0, 1e-15])
def test_one_wild_member_is_solved_like_the_others_in_any_unit(unit, fused):
    ka = np.append(np.geomspace(0.3, 3, 30), [1e4, 1e12])
    moved, _ = forecast(ABSORPTION, [[100 * unit, 0, each] for each in ka], 2.0, max_steps=500, fused=fused)
    np.testing.assert_allclose(moved[:, 1] / unit, 100 * ka / (ka - 0.2) * (np.exp(-0.4) - np.exp(-2 * ka)), rtol=3e-6)


@pytest.mark.slow
@both_paths
@both_methods
def test_members_that_blow_up_fail_alone(method, fused):
    model = da.Model(lambda t, x, p: {"x": x.x**2}, {"x": 0.5})
    moved, _ = forecast(model, [0.1, 3.0, 0.5, 1.7, math.nan], 1.0, method, rtol=1e-3, fused=fused)
    np.testing.assert_allclose(moved[:, 0], [0.1 / 0.9, math.nan, 1.0, math.nan, math.nan], rtol=1e-3)


@both_paths
def test_so_does_one_that_uses_up_its_steps_and_if_all_do_the_error_names_the_start(fused):
    model = da.Model(lambda t, x, p: {"x": -p.w * x.y, "y": p.w * x.x}, {"x": 1.0, "y": 0.0}, {"w": normal(1.0, 1.0)})
    moved, _ = forecast(model, [[1, 0, 1], [1, 0, 300], [1, 0, 2]], 1.0, max_steps=60, fused=fused)
    np.testing.assert_allclose(moved[:, 0], [math.cos(1), math.nan, math.cos(2)], rtol=1e-5)
    with pytest.raises(da.TorchdaError, match=r"`start`.*time unit"):
        forecast(model, [1, 0, 1], 1.7e9, max_steps=60, fused=fused)


@both_methods
def test_a_members_result_depends_on_no_neighbour_thread_or_split(method, monkeypatch):
    rows = [[0, 0, inflow] for inflow in np.geomspace(1e-3, 3, 50)]
    model = da.Model(overflow, {"level": 0.0, "spilt": 0.0}, {"inflow": normal(1.0, 0.1)})
    together, path = forecast(model, rows, 5.0, method)
    assert np.array_equal(together[[3, 47]], [forecast(model, rows[index], 5.0, method)[0][0] for index in (3, 47)])
    monkeypatch.setattr(threads, "THREADED_WORK", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(interpreted, "STORED_VALUES", 1)
    backwards, same = forecast(model, rows[::-1], 5.0, method)
    assert np.array_equal(together, backwards[::-1])
    np.testing.assert_allclose([same.mean, same.std], [path.mean, path.std], rtol=1e-12)
    np.testing.assert_allclose([path.mean[0, -1], path.std[0, -1]], [together.mean(0), together.std(0, ddof=1)])


FUNCTIONS = [  # Of torch or NumPy, and a vector.
    *(lambda m, v: m.sin(v), lambda m, v: m.tanh(v), lambda m, v: m.arctan(v), lambda m, v: abs(v)),
    *(lambda m, v: v / (1 + v * v), lambda m, v: m.log(1 + v * v), lambda m, v: (1.5 + m.cos(v)) ** 1.7),
    *(lambda m, v: m.clip(v, -0.5, 0.7), lambda m, v: m.where(v > 0, m.sqrt(abs(v) + 0.25) - 0.5, v)),
    lambda m, v: m.exp(-v * v),
]


@pytest.mark.slow
@settings(max_examples=12, phases=[Phase.generate])
@given(
    st.lists(st.sampled_from(FUNCTIONS), min_size=2, max_size=2),
    st.integers(2, 6),
    st.sampled_from([0, 3, 7]),
    st.integers(0, 2**16),
)
def test_random_right_hand_sides_agree_with_scipy(functions, size, decades, seed):
    """Each state relaxes towards a sparse function of the others, at a rate from so many decades."""
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.5) / size
    speeds, row = 10 ** (decades * rng.permutation(np.linspace(0, 1, size))), rng.normal(size=size + 1)

    def rates(m, t, v, k):
        drive = 0.5 * functions[0](m, m.asarray(mixing) @ v + k * m.sin(3 * t)) + 0.2 * functions[1](m, m.roll(v, 1))
        return m.asarray(speeds) * (drive - v - 0.1 * v**3)

    model = da.Model(lambda t, x, p: {"v": rates(torch, t, x.v, p.k)}, {"v": [0.0] * size}, {"k": normal(1.0, 1.0)})
    tight = {"method": "LSODA", "t_eval": np.linspace(0.2, 2, 10), "rtol": 1e-10, "atol": 1e-11}
    exact = solve_ivp(lambda t, v: rates(np, t, v, row[-1]), (0, 2), row[:-1], **tight).y.T
    for method in ("auto", "rosenbrock"):
        np.testing.assert_allclose(
            forecast(model, row, 2.0, method, rtol=1e-8, fused=True)[1].mean[0], exact, atol=3e-6
        )


def ring(t, x, p):
    """Two diffusing species, on a ring, whose total is a state too."""
    points = len(x.u)
    u, v = (points**2 * (w.roll(1) - 2 * w + w.roll(-1)) for w in (x.u, x.v))
    return {"total": x.u.mean(), "u": 0.02 * u + 1 + x.u**2 * x.v - 4 * x.u, "v": 0.02 * v + 3 * x.u - x.u**2 * x.v}


def test_a_stiff_field_agrees_with_scipy_and_its_work_grows_with_its_points_alone():
    sizes = []
    for points in (400, 40):
        wave = 1 + np.sin(np.arange(points) * 2 * np.pi / points)
        model = da.Model(ring, {"total": 0.0, "u": wave, "v": np.full(points, 3.0)})
        program = Propagator(Plan(model, da.Integrator("rosenbrock"))).kernel.stiff
        sizes.append([len(program.bytecode.code), len(program.pattern.columns)])
    assert (np.divide(*sizes) < 11).all()

    def rates(t, y):
        found = ring(t, SimpleNamespace(u=torch.tensor(y[1:41]), v=torch.tensor(y[41:])), None)
        return torch.cat([found["total"][None], found["u"], found["v"]]).numpy()

    start = np.concatenate([[0], wave, np.full(40, 3.0)])
    exact = solve_ivp(rates, (0, 3), start, rtol=1e-9, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(forecast(model, start, 3.0, "rosenbrock")[0][0], exact, rtol=1e-5)


def lagging(rate):
    """A fast noisy state that a slow one integrates: their variances at time 1 are 1/(2 rate) and about 1."""
    states = {"fast": normal(0.0, 1e-9), "slow": normal(0.0, 1e-9)}
    return da.Model(
        lambda t, x, p: {"fast": -rate * x.fast, "slow": rate * x.fast}, states, process_noise={"fast": 1.0}
    )


def spreads(rate, time):
    fast = -np.expm1(-2 * rate * time) / (2 * rate)
    return np.sqrt([fast, time + 2 * np.expm1(-rate * time) / rate + fast])


@pytest.mark.parametrize(("method", "rate"), [("auto", 2.0), ("auto", 50.0), ("auto", 1e5), ("rosenbrock", 1e3)])
def test_process_noise_gives_slow_and_stiff_states_their_spread(method, rate):
    moved, path = forecast(lagging(rate), np.zeros((2000, 2)), 1.0, method, rtol=1e-3)
    np.testing.assert_allclose(moved.std(0), spreads(rate, 1.0), rtol=0.06)
    np.testing.assert_allclose(path.std[0, 4], spreads(rate, 0.5), rtol=0.1)


@both_paths
@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_and_the_gaussian_filters_its_covariance(name, fused):
    table = da.read_observations(pd.DataFrame({"t": [1.0], "slow": [0.0]}), {"slow": da.Sensor("slow", 1.0)})
    steps = da.Integrator(fused=fused, rtol=1e-4)
    result = da.assimilate(lagging(1e5), table, configured(name, 0), start=0.0, integrator=steps).to_xarray()
    np.testing.assert_allclose(result.forecast_std[0, 0], spreads(1e5, 1.0), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "step"), [("auto", None), ("rosenbrock", None), ("rk4", 0.05)])
def test_the_extended_filter_is_compiled_for_any_traced_model_and_agrees_with_torch(method, step):
    def rhs(t, x, p):
        return {"x": torch.sin(t) - p.rate * x.x.sqrt() + x.y.relu(), "y": torch.tanh(x.x) - x.y - 0.8}

    states = {"x": normal(2.0, 0.1), "y": normal(0.3, 0.1)}
    model = da.Model(rhs, states, {"rate": LogNormal(-1.0, 0.3)}, process_noise={"y": 0.1, "rate": 0.01})
    table = da.read_observations(pd.DataFrame({"t": [0.5, 1.0], "x": [2.1, 1.9]}), {"x": da.Sensor("x", 0.1)})
    fast, plain = (
        da.assimilate(
            model, table, da.filters.EKF(), start=0.0, integrator=da.Integrator(method, step, rtol=1e-4, fused=fused)
        )
        for fused in (True, False)
    )
    for name in ("analysis_mean", "analysis_std"):
        np.testing.assert_allclose(
            fast.to_xarray()[name], plain.to_xarray()[name], rtol=1e-3 if step is None else 1e-10
        )


def test_gradients_flow_through_stiff_steps_and_doses():
    rate = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)

    def rhs(t, x, p):
        return {"gut": PULSES["where"](t, 0.7) - 1e5 * x.gut, "blood": 1e5 * x.gut - p.rate * x.blood}

    propagate = Propagator(Plan(da.Model(rhs, {"gut": 0.0, "blood": 1.0}, {"rate": rate}), da.Integrator(rtol=1e-5)))
    moved, _ = propagate(torch.tensor([[[0.0, 1.0]]]).double(), Interval(0.0, 3.0), torch.Generator())
    exact = (-3 * rate).exp() + ((-1.8 * rate).exp() - (-2.3 * rate).exp()) / rate
    found, expected = (torch.autograd.grad(value, rate)[0].item() for value in (moved[0, 0, 1], exact))
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_default_truth_has_the_digits_of_dopri5_unless_it_is_stiff():
    sensors = {"blood": da.Sensor("blood", 0.0)}
    default, named = (
        da.simulate(ABSORPTION, sensors, [2.0], integrator=each) for each in (None, da.Integrator("dopri5"))
    )
    assert torch.equal(default.values, named.values)
    assert da.simulate(ROBERTSON, {"a": da.Sensor("a", 0.0)}, [40.0]).values.item() == pytest.approx(0.715827, abs=1e-6)


@pytest.mark.parametrize(("highest", "opening"), [(1.02, "Members"), (2.0, "Many members")])
def test_the_warning_says_how_many_failed_and_where_they_lay(highest, opening):
    priors = {"other": normal(0.0, 1.0), "growth": Uniform(0.0, highest)}
    model = da.Model(lambda t, x, p: {"x": p.growth * x.x**2}, {"x": 1.0}, priors)
    frame = pd.DataFrame({"t": [0.0, 1.0, 1.01], "x": [1.0, np.nan, np.nan]})
    table = da.read_observations(frame, {"x": da.Sensor("x", 1.0)})
    growth = model.sample(500, generator(0, Stream.PRIOR, 0))[:, 2].numpy()
    failed = growth[growth > 1]
    with pytest.warns(da.AssimilationWarning) as caught:
        result = da.assimilate(model, table, da.filters.FreeRun(500))
    text = f"{opening} blew up and were replaced by copies of others. They were {len(failed)} of 500, with growth from "
    assert text + f"{failed.min():.3g} to {failed.max():.3g}," in str(caught[0].message)
    assert sum(f": {opening} blew up" in str(warning.message) for warning in caught) == 1
    assert result.to_xarray().replaced_members[0, 1] == len(failed)


@both_methods
def test_a_state_that_has_died_away_costs_no_steps_but_a_common_decay_keeps_its_digits(method):
    def settling(t, x, p):
        return {"place": x.speed, "speed": 9.81 - 30 * x.place - 3 * x.speed, "spent": -50 * x.spent}

    model, steps = da.Model(settling, {"place": 1.0, "speed": 0.0, "spent": 1.0}), da.Integrator(method)
    propagate, values = Propagator(Plan(model, steps)), torch.tensor([[[1.0, 0.0, 1.0]]], dtype=torch.float64)
    counts = []
    for time in range(40):
        values, _ = propagate(values, Interval(time, time + 1.0), torch.Generator())
        counts.append(propagate.kernel.accepted_steps())
    np.testing.assert_allclose(values[0, 0], [0.327, 0, 0], atol=1e-12)
    assert max(counts[16:]) < 70  # It is followed as long as it is a normal floating-point number.
    assert counts[-1] < 25
    decay = da.Model(lambda t, x, p: {"x": -x.x}, {"x": 1.0})
    twin = da.simulate(decay, {"x": da.Sensor("x", 0.0)}, np.arange(5.0, 101, 5), integrator=steps)
    assert twin.values[0, -1].log().item() == pytest.approx(-100, abs=1e-3)


@both_paths
@both_methods
@pytest.mark.parametrize("span", [2.0, 0.01])
def test_the_rounding_of_unix_time_does_not_stall_a_state_that_starts_at_zero(span, method, fused):
    model = da.Model(lambda t, x, p: {"v": t - 1.7e9}, {"v": 0.0})
    moved, _ = forecast(model, [0], 1.7e9 + span, method, start=1.7e9, max_steps=100, fused=fused)
    assert moved.item() == pytest.approx(span**2 / 2, abs=2e-6 * span)


def test_a_live_run_follows_what_its_right_hand_side_has_captured():
    doses = []

    def rhs(t, x, p):
        return {"a": -0.1 * x.a + 200 * sum(PULSES["where"](t, onset) for onset in doses)}

    live = da.Assimilator(da.Model(rhs, {"a": 100.0}), {"a": da.Sensor("a", 1.0)}, da.filters.FreeRun(4))
    live.step(5.0, {"a": 60.0})
    doses.append(7.3)
    assert live.step(24.0, {"a": 30.0}).mean.item() == pytest.approx(dosed(7.3), rel=3e-6)


@pytest.mark.slow
@needs_shared
def test_the_benchmark_finds_the_published_likelihood_of_boehms_model(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["solvers", "--quick"])
    importlib.import_module("solvers").main()
    cells = capsys.readouterr().out.partition("Boehm")[2].splitlines()[2].strip("| ").split(" | ")
    assert float(cells[0]) == pytest.approx(138.222, abs=0.002)
    assert cells[2] == "0"
    assert float(cells[4]) < 1e-3
