"""Iterated filtering, and the likelihood's Monte Carlo error, against exact likelihoods."""

import json
from dataclasses import replace

import chain
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch.distributions import Normal, Uniform

import torchda as da
from torchda.infer.optimiser.noisy_profiles import _sharpened, adjusted


def exact_top(log_prior=lambda beta: 0.0):
    found = optimize.minimize_scalar(lambda beta: -np.log(chain.exact(beta)[0]) - log_prior(beta), bounds=(0.1, 1.5))
    return found.x, -found.fun


@pytest.fixture(scope="module")
def best():
    return da.optimize(chain.model(), chain.observations(), start=0)


def test_it_finds_the_exact_maximum_and_knows_its_error(best):
    beta, height = exact_top()
    assert best.values["beta"] == pytest.approx(beta, abs=0.02)  # The standard error is about 0.15.
    assert 0 < best.log_likelihood_error < 0.02
    assert best.log_likelihood == pytest.approx(height, abs=4 * best.log_likelihood_error)
    assert best.agreed == best.starts and best.summary()["ended_by"] == "agreement"


def test_the_profile_gives_the_exact_interval(best):
    beta, height = exact_top()
    ends = [optimize.brentq(lambda b: np.log(chain.exact(b)[0]) - height + 1.92, beta, end) for end in (0.1, 1.5)]
    np.testing.assert_allclose(best.profile("beta").interval, ends, atol=0.02)


def test_a_profile_that_stays_high_up_to_a_bound_is_open_there():
    best = da.optimize(chain.model(Uniform(0.1, 0.45)), chain.observations(), start=0)
    low = optimize.brentq(lambda b: np.log(chain.exact(b)[0] / chain.exact(0.45)[0]) + 1.92, 0.1, 0.45)
    assert best.values["beta"] == pytest.approx(0.45, abs=0.02) and best.profile("beta").open == (False, True)
    assert best.profile("beta").interval == pytest.approx((low, 0.45), abs=0.02)


@pytest.mark.parametrize("scatter", [0.5, 1.5])
def test_noisy_profiles_keep_their_coverage(scatter):
    """The estimate misses the truth, zero, by a standard normal number."""
    rng, places = np.random.default_rng(0), np.linspace(-3, 3, 20)

    def heights_at(places):
        return -(places**2) / 2 + scatter * rng.normal(size=len(places))

    assert adjusted(places, -(places**2) / 2, 1.96).ends == pytest.approx((-1.96, 1.96), abs=0.02)
    noisy = [_sharpened(heights_at, places, heights_at(places), 1.96, 7.8) for _ in range(25)]
    assert np.mean([np.diff(stats.norm.cdf(own.ends)) for own in noisy]) == pytest.approx(0.95, abs=0.015)


def test_it_makes_up_no_standard_errors(best, tmp_path):
    assert np.isnan(best.standard_errors["beta"]) and best.covariance().isna().all(axis=None) and not best.unfixed
    assert " ± " in str(best) and "no standard errors" in str(best)
    best.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["log_likelihood_error"] == best.log_likelihood_error


def test_fitted_values_and_predictions_are_at_the_best_fit(best):
    counts, beta = np.arange(chain.PEOPLE + 1), best.values["beta"]
    assert best.fitted()["fitted"].iloc[-1] == pytest.approx(0.8 * chain.exact(beta)[1][-1] @ counts + 0.1, abs=0.5)
    laws, draws = chain.exact(beta)[1], best.predict([2.0, 7.0]).to_xarray().states.sel(state="ill")
    expected = laws[1] @ counts, laws[-1] @ chain.transition(beta) @ counts
    np.testing.assert_allclose(draws.mean("draw").values.flatten(), expected, atol=0.25)


def test_with_the_prior_it_finds_the_mode_also_from_a_guess():
    model = chain.model(torch.distributions.Gamma(20.0, 50.0))
    beta, _ = exact_top(lambda beta: stats.gamma.logpdf(beta, 20, scale=1 / 50))
    best = da.optimize(model, chain.observations(), start=0, prior=True, guess={"beta": 1.0})
    assert best.values["beta"] == pytest.approx(beta, abs=0.015)
    assert best.log_likelihood == pytest.approx(np.log(chain.exact(best.values["beta"])[0]), abs=0.05)


def test_groups_and_starts_end_as_high_as_with_the_kalman_filter():
    def drifting(t, x, p, random):
        return {"v": 0.8 * x.v + p.drift + 0.3 * random.normal()}

    values = [5.1, 4.4, 4.9, 4.1, -1.0, 0.3, 0.6, 1.6]
    table = pd.DataFrame({"time": [1, 2, 3, 4] * 2, "v": values, "pond": list("aaaabbbb")})
    observations = da.read_observations(table, {"v": da.Sensor("v", 0.5)}, group="pond")
    given = {"v": lambda p: p.first}, {"drift": Uniform(-2.0, 2.0), "first": Normal(0.0, 4.0)}
    options = {"time_step": 1.0, "per_group": ["first"]}
    noisy = da.Model(lambda t, x, p: {"v": 0.8 * x.v + p.drift}, *given, process_noise={"v": 0.3}, **options)
    exact, found = (da.optimize(own, observations, start=0) for own in (noisy, da.Model(drifting, *given, **options)))
    assert (abs(found.table()["value"] - exact.table()["value"]) < 0.3 * exact.table()["standard_error"]).all()
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
    intervals = [own.profile("drift").interval for own in (found, exact)]
    np.testing.assert_allclose(*intervals, atol=0.2 * exact.standard_errors["drift"])


def test_a_search_that_runs_out_of_time_says_so():
    with pytest.warns(da.AssimilationWarning, match="time was up"):
        best = da.optimize(chain.model(), chain.observations(), start=0, seconds=1e-3)
    assert best.log_likelihood == pytest.approx(np.log(chain.exact(best.values["beta"])[0]), abs=0.05)


def test_data_that_no_particle_explains_are_refused():
    model = chain.model(step=lambda t, x, p, random: {"ill": random.binomial(x.ill, 1 + p.beta)})
    with pytest.raises(da.TorchdaError, match="At each of 8 starts"):
        da.optimize(model, chain.observations(), start=0)


def test_the_monte_carlo_error_is_the_spread_about_the_exact_likelihood():
    once = chain.observations()
    many = replace(once, values=once.values.repeat(400, 1, 1))
    values, errors = da.log_likelihood_and_error(
        chain.model(), many, da.filters.ParticleFilter(50), parameters={"beta": [0.4, 0.6]}, start=0
    )
    misses = values - torch.tensor([[np.log(chain.exact(beta)[0])] for beta in (0.4, 0.6)])
    np.testing.assert_allclose(errors.square().mean(1).sqrt(), misses.square().mean(1).sqrt(), rtol=0.12)
    with pytest.raises(da.InputError, match="repeats"):
        da.log_likelihood_and_error(chain.model(), once, repeats=1)
