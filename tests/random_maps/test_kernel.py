"""The compiled steps of a random map, held equal to those in torch."""

import math

import chain
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Uniform

import torchda as da
from torchda.randomness import seeded
from torchda.solve.compiled import random_map
from torchda.solve.integrator import Interval, Plan
from torchda.solve.propagator import Propagator

UNIT = Interval(0.0, 1.0)


def forecast(model, values, fused, interval=UNIT, inputs=()):
    plan = Plan(model, da.Integrator(fused=fused).suiting(model), interval.start, inputs, steps=1)
    moved, path = Propagator(plan)(values, interval, seeded(1, "cpu"))
    return moved, path.mean, path.std


def assert_alike(model, values, *arguments):
    found, expected = (forecast(model, values, fused, *arguments) for fused in (True, False))
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-13, equal_nan=True)
    return found[0]


def every_law(t, x, p, random):
    counts = [random.binomial(p.size, p.chance), random.poisson(p.size * p.chance)]
    exits = random.euler_multinomial(p.size, [p.chance, 1.0, 0.0])
    return {
        "counts": torch.cat([torch.stack(counts), exits]),
        "reals": torch.stack([random.gamma(p.size * p.chance, 2.0), random.uniform(), random.normal()]),
    }


LAWS = da.Model(
    every_law,
    {"counts": np.zeros(5), "reals": np.zeros(3)},
    {"size": Uniform(0.0, 1.0), "chance": Uniform(0.0, 1.0)},
    time_step=1.0,
)


def members_with(sizes, chances):
    values = torch.zeros(1, len(sizes), LAWS.size, dtype=torch.float64)
    values[0, :, -2], values[0, :, -1] = (torch.tensor(own, dtype=torch.float64) for own in (sizes, chances))
    return values


def test_every_law_has_the_same_draws_at_sizes_up_to_1e8():
    """So the tests of the laws in torch hold for the kernel too. Only the kernel has the squeezes."""
    rng = np.random.default_rng(0)
    sizes, odds = np.floor(10 ** rng.uniform(-0.2, 8, 60_000)), 10 ** rng.uniform(-8, 3, 60_000)
    values = members_with(sizes, odds / (1 + odds))
    assert torch.equal(assert_alike(LAWS, values)[..., :5], forecast(LAWS, values, False)[0][..., :5])


EDGES = st.sampled_from([0.0, -0.0, 1.0, 0.5, -1.0, 10.0, 20.0, 1e-300, 1 - 2**-53, 1e8, math.inf, math.nan])


@settings(max_examples=10)
@given(st.lists(st.tuples(EDGES | st.integers(0, 50), EDGES | st.floats(0, 1)), min_size=30, max_size=40))
def test_and_for_certain_or_impossible_arguments(pairs):
    found, expected = (forecast(LAWS, members_with(*zip(*pairs, strict=True)), fused)[0] for fused in (True, False))
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-300, equal_nan=True)


def seasons(t, x, p, random):
    rate = p.rate * p.contact * (1 + torch.sin(t) / 2)
    moved = random.euler_multinomial(x.towns, [rate * torch.tensor([1.0, 2.0]), random.gamma(2.0, 0.1)])
    arrivals = random.poisson([3.0, 40.0]) if t > 5.6 else 0.0
    return {
        "towns": x.towns - moved.sum(0) + arrivals,
        "cases": x.cases + moved[0].sum(),
        "level": x.level + random.normal((2, 2)).sum(),
        "before": x.level,
    }


@pytest.mark.parametrize("options", [{}, {"process_noise": {"level": 0.3}}])
def test_arrays_inputs_branches_bounds_and_counters(options):
    states = {"towns": [500.0, 20_000.0], "cases": 0.0, "level": 0.5, "before": 0.0}
    options = options | {"time_step": 0.25, "counters": {"cases": 0.75}, "bounds": {"level": (0, 2)}}
    model = da.Model(seasons, states, {"rate": Uniform(0.1, 0.5)}, **options)
    values = model.sample(2 * 37, seeded(0, "cpu")).unflatten(0, (2, 37))
    moved = assert_alike(model, values, Interval(5.0, 7.0, (1.0,), (0.5,)), ["contact"])
    assert moved.isfinite().all() and len(moved[..., 1].unique()) > 60


def test_what_depends_on_time_alone_is_right_at_every_step():
    def step(t, x, p, random):
        season = torch.exp(torch.sin(t) * p.contact)
        return {"season": season, "time": t, "n": x.n + random.poisson(season) + (t * p.rate).cos()}

    model = da.Model(step, dict.fromkeys(["season", "time", "n"], 0.0), {"rate": Uniform(0.1, 0.5)}, time_step=0.05)
    moved = assert_alike(
        model, model.sample(20, seeded(0, "cpu"))[None], Interval(5.0, 7.0, (1.0,), (0.5,)), ["contact"]
    )
    np.testing.assert_allclose(moved[0, :, 0], math.exp(math.sin(6.95) * 1.975))


def test_the_exponential_and_the_normal_quantile_are_right_to_their_ends():
    def step(t, x, p, random):
        return {"v": x.v.exp(), "z": random.normal()}

    ends = [0.0, 1e-300, -745.1, -745.2, -708.5, 709.78, 709.79, 1e300, -1e300, math.inf, -math.inf, math.nan]
    given = torch.tensor([*ends, *np.linspace(-750, 710, 20_001), *np.linspace(-1, 1, 2001)], dtype=torch.float64)
    model, values = da.Model(step, {"v": 0.0, "z": 0.0}, time_step=1.0), torch.stack([given, given], 1)[None]
    found = forecast(model, values, True)[0]
    torch.testing.assert_close(found[0, :, 0], given.exp(), rtol=5e-16, atol=1e-323, equal_nan=True)
    torch.testing.assert_close(found[..., 1], forecast(model, values, False)[0][..., 1], rtol=1e-14, atol=1e-15)


@pytest.mark.slow
def test_a_maps_own_kernel_gives_the_bits_of_the_shared_one(monkeypatch):
    def step(t, x, p, random):
        grown = x.a * torch.exp(p.rate * t.cos()) + torch.sin(x.a * x.b) * random.normal() - (x.a + x.b).round()
        return {"a": grown.clamp(-9, 9), "b": x.a, "n": x.n + grown.abs() * random.uniform()}

    model = da.Model(step, {"a": Uniform(0.0, 1.0), "b": 1.0, "n": 0.0}, {"rate": Uniform(0.1, 0.5)}, time_step=0.25)
    values, sources = model.sample(70, seeded(0, "cpu"))[None], []
    shared, spelled = assert_alike(model, values), random_map._own_step
    monkeypatch.setattr(random_map, "REPAYS", 1)
    monkeypatch.setattr(random_map, "_own_step", lambda code: sources.append(code) or spelled(code))
    assert torch.equal(forecast(model, values, True)[0], shared) and sources


@pytest.mark.parametrize("fused", [True, False])
def test_a_forecast_without_its_path_ends_alike(fused):
    states = {"towns": [500.0, 20_000.0], "cases": 0.0, "level": 0.5, "before": 0.0}
    model = da.Model(seasons, states, {"rate": Uniform(0.1, 0.5)}, time_step=0.25, counters={"cases": 0.75})
    values, interval = model.sample(6, seeded(0, "cpu")).unflatten(0, (2, 3)), Interval(5.0, 7.0, (1.0,), (0.5,))
    propagate = Propagator(Plan(model, da.Integrator(fused=fused).suiting(model), 5.0, ["contact"], steps=1))
    expected = propagate(values, interval, seeded(1, "cpu"))[0]
    assert torch.equal(propagate.drawn(values, interval, seeded(1, "cpu")), expected)


def test_a_map_that_cannot_be_traced_stays_in_torch():
    def rounding(t, x, p, random):
        return chain.household(t, type(x)({"ill": torch.special.i0(0 * x.ill) * x.ill}), p, random)

    models, filter = (chain.model(0.6), chain.model(0.6, rounding)), da.filters.ParticleFilter(100)
    compiled, plain = (da.assimilate(model, chain.observations(), filter, start=0, check=False) for model in models)
    assert (compiled.summary()["forecast"]["path"], plain.summary()["forecast"]["path"]) == ("fused", "torch")
    assert "cannot be traced" in plain.summary()["forecast"]["reason"]
    np.testing.assert_array_equal(compiled.to_xarray().posterior_samples, plain.to_xarray().posterior_samples)


@pytest.mark.parametrize("branches", [False, True])
def test_live_use_follows_an_edit_of_the_map(branches):
    settings = {"births": 0.0}

    def step(t, x, p, random):
        return {"n": x.n + (0.0 if branches and t < 0.5 else random.poisson(settings["births"]))}

    model = da.Model(step, {"n": 0}, time_step=1.0)
    live = da.Assimilator(model, {"n": da.Sensor("n", 1.0)}, da.filters.ParticleFilter(1000), start=0)
    assert live.step(2.0)["n"][0] == 0
    settings["births"] = 100.0
    assert float(live.step(3.0)["n"][0]) == pytest.approx(100, abs=1.5)
