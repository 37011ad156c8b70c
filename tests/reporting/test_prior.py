import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from problems import RK4, normal, oscillator, run
from scipy import stats
from torch.distributions import HalfCauchy, Uniform

import torchda as da
from torchda.io.prior import uninformed
from torchda.io.terminal import print_summary
from torchda.models.priors import ScatteredNormal


def level(**options):
    """A level that rises at the rate `seen`. Nothing depends on the other parameters."""
    parameters = {
        "seen": normal(0.0, 1.0),
        "decades": da.LogUniform(1e-5, 1e5),
        "heavy": HalfCauchy(1.0),
        "flat": Uniform(torch.zeros(2), 1.0),
    }
    return da.Model(lambda t, x, p: {"x": p.seen}, {"x": 0.0}, parameters, **options)


def readings(**options):
    frame = pd.DataFrame({"t": [1.0, 2.0, 2.5, 3.0], "x": [0.4, 1.1, 0.6, 1.4], "who": list("AABB")})
    return da.read_observations(frame, {"x": da.Sensor("x", 0.5)}, **options)


def flagged(prior, posterior):
    """The share of the columns of these draws (draws, parameters) that count as uninformed."""
    data = {
        "prior_samples": (("run", "prior_sample", "parameter"), prior[None]),
        "posterior_samples": (("run", "sample", "variable"), posterior[None]),
        "failed": ("run", [False]),
    }
    return len(uninformed(xr.Dataset(data, {"parameter": np.arange(prior.shape[1]), "state": []}))) / prior.shape[1]


@pytest.mark.parametrize("filter", [da.filters.EnKF(500), da.filters.ParticleFilter(), da.filters.EKF()])
def test_parameters_that_nothing_depends_on_are_named(filter, capsys):
    summary = da.assimilate(level(), readings(), filter, integrator=RK4).summary()
    assert summary["uninformed"] == ["decades", "heavy", "flat[0]", "flat[1]"]
    print_summary(summary)
    assert "The data say little about decades, heavy, flat[0], flat[1]:" in capsys.readouterr().out


@pytest.mark.parametrize("count", [50, 200, 2000])
def test_sampling_noise_decides_nothing(count):
    rng = np.random.default_rng(0)
    prior, draws = rng.normal(size=(1024, 300)), rng.normal(size=(count, 300))
    assert flagged(prior, draws) >= 0.97
    assert flagged(np.exp(5 * prior), np.exp(5 * draws)) == flagged(prior, draws)
    assert flagged(prior, np.repeat(draws, 4, axis=0)) >= 0.97
    two_modes = np.sign(draws) + 0.05 * rng.normal(size=draws.shape)  # With the prior's mean and spread.
    for informed in (0.5 * draws, draws + 1, two_modes):
        assert flagged(prior, informed) <= 0.01
    assert flagged(prior, draws[:20]) == 0


def test_the_draws_follow_the_prior_in_every_group_and_batch():
    model, options = level(per_group=["seen"], bounds={"seen": (-1.0, None)}), {"runs": 3}
    whole, batched = (
        run(da.filters.EnKF(200), model, readings(group="who"), **options, runs_at_once=size) for size in (3, 2)
    )
    xr.testing.assert_identical(whole.prior_samples, batched.prior_samples)
    laws = {"decades": stats.loguniform(1e-5, 1e5), "heavy": stats.halfcauchy, "seen[B]": stats.truncnorm(-1, np.inf)}
    draws = whole.prior_samples[2]
    for name, law in laws.items():
        assert stats.kstest(draws.sel(parameter=name), law.cdf).pvalue > 0.001
    assert abs(np.corrcoef(draws.sel(parameter=["seen[A]", "seen[B]"]).T)[0, 1]) < 0.1
    assert uninformed(batched) == ["decades", "heavy", "flat[0]", "flat[1]"]


def test_each_run_has_the_prior_that_its_filter_began_with():
    model = da.Model(oscillator().rhs, {"a": 1.0, "b": 0.0}, {"k": ScatteredNormal(*torch.tensor([-5.0, 5.0, 0.1]))})
    data = run(da.filters.EKF(), model, runs=4)
    np.testing.assert_allclose(data.prior_samples.mean("prior_sample")[:, 0], data.prior_mean[:, 2], atol=0.02)
