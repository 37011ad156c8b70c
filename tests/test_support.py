"""What each filter refuses: before any work, as the manual's table says, and with the name of one that fits."""

import math
import re
from dataclasses import replace
from functools import cache, partial
from unittest import mock

import numpy as np
import pytest
import torch
from problems import FILTERS, RK4, ROOT, composed, configured, normal, oscillator, sensors, table
from torch.distributions import LogNormal

import torchda as da
from torchda.cli.config import choices
from torchda.run.loop import Loop

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
SPATIAL = {"kolmogorov", "kuramoto_sivashinsky", "lorenz96_two_scale", "qg"}  # Their size, and so memory, decides.
EXPERIMENTS = [name for name in choices("experiment") if name not in {*SPATIAL, "learn_lorenz96"}]
REALISATIONS = {name for name in EXPERIMENTS if name.startswith("gpc_")}
ONE_OF_EACH_KIND = {"school_flu", "lynx_hare_noise", min(REALISATIONS)}
KEEPING_COUNTS = {"smc", "particle", "free"}


class Started(Exception):
    pass


def refusal_of(action):
    """The message, or None if the action ends or reaches the first row."""
    try:
        with mock.patch.object(Loop, "run", side_effect=Started):
            action()
    except da.InputError as refusal:
        return str(refusal)
    except Started:
        pass
    return None


def refusals_of(model, observations, integrator, settings=None):
    """By filter. Each must offer a filter, and only such as are not refused themselves."""
    call = partial(da.assimilate, model, observations, integrator=integrator, check=False)
    messages = {name: refusal_of(partial(call, configured(name, 64, settings))) for name in FILTERS}
    refusals = {name: message for name, message in messages.items() if message}
    for message in refusals.values():
        offered = set(re.findall(r"\w+", " ".join(re.split(r"\b[Uu]se\b", message)[1:]))) & set(FILTERS)
        assert offered and not offered & refusals.keys(), message
    return refusals


@cache
def documented():
    section = (ROOT / "docs" / "filters.md").read_text().split("## What each supports")[1].split("\n\n")[2]
    header, _, *rows = (line.strip("|").split("|") for line in section.splitlines() if line.startswith("|"))
    names = [cell.strip() for cell in header]
    return {
        name: dict(zip(names, map(str.strip, row), strict=True)) for row in rows for name in re.findall(r"\w+", row[0])
    }


def refused(name):
    row = documented()[name]
    kinds = {"one trajectory": set(EXPERIMENTS) - REALISATIONS, "realisations": REALISATIONS}
    kinds["unknown noise"] = {"lynx_hare_noise"}
    others = [experiments for kind, experiments in kinds.items() if row[kind] == "no"]
    others += [] if name in KEEPING_COUNTS else [{"school_flu_random"}]
    return set(re.findall(r"`(\w+)`", row["also refuses"])).union(*others)


def test_the_table_lists_every_filter():
    assert sorted(documented()) == sorted([*FILTERS, "nn_learned"])


@pytest.mark.parametrize(
    "experiment",
    [pytest.param(name, marks=() if name in ONE_OF_EACH_KIND else pytest.mark.slow) for name in EXPERIMENTS],
)
def test_an_experiment_is_refused_by_the_filters_that_the_table_names(experiment):
    build = composed(f"experiment={experiment}", "observations.count=1", "observations.interval=0.02")
    model, integrator = build.model(), replace(build.integrator(), fused=False)
    observations = build.observations(model)
    observations = replace(observations, times=observations.times[:2], values=observations.values[:, :2])
    if observations.truth is None:
        integrator = da.Integrator("rk4", 0.25, fused=False)
    refusals = refusals_of(model, observations, integrator, build.config["model"])
    assert set(refusals) == {name for name in FILTERS if experiment in refused(name)}


def test_so_is_process_noise():
    refusals = refusals_of(oscillator(process_noise={"a": 0.1}), table(), RK4)
    assert set(refusals) == {name for name in FILTERS if documented()[name]["process noise"] == "no"}


def test_and_live_use():
    live = partial(da.Assimilator, oscillator(), sensors(), integrator=RK4)
    refusing = {name for name in FILTERS if refusal_of(partial(live, configured(name, 64)))}
    assert refusing == {name for name in FILTERS if documented()[name]["live"] == "no"}


STATES, RATE = {"a": normal(1.0, 0.3)}, {"rate": normal(0.5, 0.1)}
GAUGE = {"a": da.Sensor("a", 0.2)}


def decay(t, x, p):
    return {"a": -p.rate * x.a}


def halving(t, x, p):
    return {"a": p.rate * x.a}


def halving_at_random(t, x, p, random):
    return {"a": p.rate * x.a + 0.1 * random.normal()}


def advance(start, end, x, p):
    return {"a": x.a * math.exp(-p.rate * (end - start))}


def advance_at_random(start, end, x, p, seed):
    return {"a": advance(start, end, x, p)["a"] + 0.1 * np.random.default_rng(seed).normal()}


class Learnt(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(-0.5))

    def forward(self, t, x, p):
        return {"a": self.weight * torch.tanh(x.a)}


def field(**options):
    return da.Model(lambda t, x, p: {"u": x.u.roll(1, -1) - x.u}, {"u": normal(np.zeros((2, 2)), 1.0)}, **options)


def track(t, rng):
    return torch.rand(2, 2, generator=rng)


KINDS = {
    "noisy map": lambda: (da.Model(halving, STATES, RATE, time_step=0.1, process_noise={"a": 0.1}), GAUGE),
    "random map": lambda: (da.Model(halving_at_random, STATES, RATE, time_step=0.1), GAUGE),
    "simulator": lambda: (da.Model(da.Simulator(advance, workers=0), STATES, RATE), GAUGE),
    "random simulator": lambda: (da.Model(da.Simulator(advance_at_random, workers=0), STATES, RATE), GAUGE),
    "module": lambda: (da.Model(Learnt(), STATES), GAUGE),
    "unknown noise": lambda: (
        da.Model(decay, STATES, RATE | {"sigma": LogNormal(-1.5, 0.3)}),
        {"a": da.Sensor("a", da.noise.Gaussian("sigma"))},
    ),
    "field on a track": lambda: (field(), {"u": da.Sensor("u", 0.2, track=track)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_filter_that_cannot_take_a_kind_of_model_names_one_that_can(kind):
    model, gauges = KINDS[kind]()
    assert 0 < len(refusals_of(model, da.simulate(model, gauges, [0.1], integrator=RK4), RK4)) < len(FILTERS)
