"""The test for chaos, on maps whose Lyapunov exponents are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchda as da


def logistic(t, x, p):
    return {"a": p.r * x.a * (1 - x.a)}


def offset_logistic(t, x, p):
    return {"a": 10 + p.r * (x.a - 10) * (11 - x.a)}


def turning(t, x, p):
    return {"a": x.a * p.r.cos() - x.b * p.r.sin(), "b": x.a * p.r.sin() + x.b * p.r.cos()}


def late_turning(t, x, p):
    turned = turning(t, x, p)
    return turned | {"a": turned["a"] + torch.where(t > 150, 1.0, 0.0)}


def sawtooth(t, x, p):
    return {"a": (x.a + p.r) % 1.0}


def growing(t, x, p):
    return {"a": p.r * x.a}


def simulated(start, end, x, p):
    return {"a": round(p["r"] * x["a"] * (1 - x["a"]), 7)}


def course(r, rows):
    values = [0.3]
    for _ in range(rows):
        values.append(r * values[-1] * (1 - values[-1]))
    return values[1:]


@pytest.fixture
def reason(monkeypatch):
    monkeypatch.setattr("torchda.api.study.Study.run", lambda study, size: (study.why_chosen, None))

    def of(rhs, states, prior, values):
        model = da.Model(rhs, states, {"r": prior}, time_step=None if isinstance(rhs, da.Simulator) else 1.0)
        table = pd.DataFrame({"t": 1.0 + np.arange(len(values)), "a": values})
        return da.assimilate(model, da.read_observations(table, {"a": da.Sensor("a", 0.05)}), start=0)

    return of


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rhs", "states", "prior", "rows", "chaotic"),
    [
        (logistic, {"a": Uniform(0.1, 0.9)}, Uniform(3.9, 4.0), 50, True),
        (logistic, {"a": 0.3}, Uniform(3.6, 3.62), 100, True),  # Within narrow bands.
        (offset_logistic, {"a": 10.3}, Uniform(3.9, 4.0), 50, True),
        (da.Simulator(simulated), {"a": 0.3}, Uniform(3.9, 4.0), 50, True),
        (logistic, {"a": Uniform(0.1, 0.9)}, Uniform(3.9, 4.0), 4, False),  # Too short to matter.
        (logistic, {"a": Uniform(0.1, 0.9)}, Uniform(2.5, 3.5), 100, False),
        (logistic, {"a": 0.3}, Normal(3.2, 1e-6), 100, False),
        (turning, {"a": 1.0, "b": 0.0}, Uniform(0.5, 3.0), 2000, False),
        (late_turning, {"a": 0.0, "b": 0.0}, Uniform(0.5, 3.0), 400, False),
        (sawtooth, {"a": 0.1}, Uniform(0.1, 0.9), 400, False),
        (growing, {"a": 1e-6}, da.LogUniform(1e-2, 1e2), 50, False),
    ],
)
def test_chaos_is_told_from_drift_jumps_and_growth(reason, rhs, states, prior, rows, chaotic):
    assert ("is chaotic" in reason(rhs, states, prior, np.zeros(rows))) == chaotic


@pytest.mark.parametrize(("true", "chaotic"), [(3.3, False), (3.95, True)])
def test_where_part_of_the_prior_is_chaotic_the_data_decide(reason, true, chaotic):
    assert ("is chaotic" in reason(logistic, {"a": 0.3}, Uniform(3.0, 4.0), course(true, 40))) == chaotic
