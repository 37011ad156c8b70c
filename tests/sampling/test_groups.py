"""Subjects in one table, against the one regression that holds them all."""

import numpy as np
import pytest
from problems import normal
from sampling.answers import assert_posterior, draws, grid, quadrature, regression, rows, sample
from scipy import stats
from torch.distributions import HalfNormal

import torchda as da

SENSORS = {"w": da.Sensor("w", 0.5)}


def growth(states, parameters, **options):
    return da.Model(lambda t, x, p: {"w": x.w + p.gain + p.own}, states, parameters, time_step=1.0, **options)


def subjects(count, each=False):
    """The table, and the posterior of the gain, each one's own gain, and each one's last weight."""
    rng = np.random.default_rng(0)
    whose = np.repeat(np.arange(count), 2 + np.arange(count) % 2)
    first = whose % 2
    times = first + np.arange(len(whose)) - np.searchsorted(whose, whose)
    ages, dummies = np.c_[times - first * each], np.eye(count)[whose]
    design = np.hstack([ages, dummies * ages, dummies])
    mean, std = np.repeat([0, 0, 10], [1, count, count]), np.repeat([1, 0.3, 2], [1, count, count])
    weights = design @ rng.normal(mean, std) + rng.normal(0, 0.5, len(whose))
    wanted = np.vstack([np.eye(len(mean))[: 1 + count], design[np.diff(whose, append=count) > 0]])
    names = ["gain", *(f"{name}[{group}]" for name in ("own", "w") for group in range(count))]
    observations = rows(SENSORS, group="subject", t=times, w=weights, subject=whose)
    return observations, names, regression(design, weights, 0.5, mean, std, wanted)


MIXED = growth({"w": normal(10.0, 2.0)}, {"own": normal(0.0, 0.3), "gain": normal(0.0, 1.0)}, per_group=["own"])


@pytest.mark.slow
@pytest.mark.parametrize(("count", "start"), [(3, None), (3, "each"), (12, None)])
def test_shared_and_own_unknowns(count, start):
    observations, names, exact = subjects(count, start == "each")
    result = sample(MIXED, observations, 2048, start=start)
    assert_posterior(result, names, exact)
    assert result.summary()["parameters"]["own[1]"]["mc_error"] < 0.1 * exact.std[2]


@pytest.mark.parametrize("own", [False, True])
def test_only_shared_or_only_own_unknowns(own):
    model = growth({"w": 0.0}, {"own": 0.0, "gain": normal(0.0, 1.0)}, per_group=["gain"] if own else [])
    weights, design = np.array([0.4, 1.1, 0.9, 2.0]), np.array([[1.0, 0], [2, 0], [0, 1], [0, 3]])
    result = sample(model, rows(SENSORS, group="subject", t=[1, 2, 1, 3], w=weights, subject=list("AABB")), start=0)
    design = design if own else design.sum(1, keepdims=True)
    exact = regression(design, weights, 0.5, np.zeros(1 + own), np.ones(1 + own))
    assert_posterior(result, ["gain[A]", "gain[B]"] if own else ["gain"], exact)


@pytest.mark.slow
def test_the_spread_between_subjects_is_learnt():
    parameters = {"mean": normal(0.0, 5.0), "spread": HalfNormal(2.0), "z": normal(0.0, 1.0)}
    start = {"w": lambda p: p.mean + p.spread * p.z}
    model = da.Model(lambda t, x, p: {"w": x.w}, start, parameters, time_step=1.0, per_group=["z"])
    weights = np.random.default_rng(0).normal(1, 1.2, 8)
    result = sample(model, rows(SENSORS, group="subject", t=[0] * 8, w=weights, subject=range(8)), 2048)
    spread, width = grid(0, 8, 400)
    law = [stats.multivariate_normal(np.zeros(8), 25 + (0.25 + own**2) * np.eye(8)) for own in spread]
    log_mass = np.array([own.logpdf(weights) for own in law]) + stats.halfnorm(0, 2).logpdf(spread) + width
    assert_posterior(result, "spread", quadrature(spread, log_mass))
    joint = draws(result, ["mean", "spread", "z[0]", "w[0]"]).T
    np.testing.assert_allclose(joint[0] + joint[1] * joint[2], joint[3])
