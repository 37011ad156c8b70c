"""How a random map is recognised, run for many members, and refused."""

import functools

import chain
import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchda as da
from torchda.randomness import seeded
from torchda.solve.integrator import Integrator, Interval, Plan
from torchda.solve.propagator import Propagator


def moved(model, members=4000, end=1.0, dtype=torch.float64):
    """The states (members, states) after a forecast."""
    plan, values = Plan(model, Integrator().suiting(model)), model.sample(members, seeded(0, "cpu"))[None].to(dtype)
    return Propagator(plan, members)(values, Interval(0.0, end), seeded(1, "cpu"))[0][0, :, : model.state_size]


def births(t, x, p, random):
    return {"n": x.n + random.poisson(p.rate) + random.binomial(30, 0.5)}


def births_in_a_vector(t, x, p, random):
    return {"n": x.n + random.poisson(p.rate[None]).sum() + random.binomial([30], 0.5)[0]}


def births_with_a_branch(t, x, p, random):
    return births(t, x, p, random) if t >= 0 else {"n": x.n}


class Births(torch.nn.Module):
    def forward(self, t, x, p, random):
        return births(t, x, p, random)


@pytest.mark.parametrize("step", [births_in_a_vector, births_with_a_branch, Births(), torch.no_grad()(births)])
def test_every_way_of_batching_gives_the_same_draws(step):
    expected, found = (moved(da.Model(own, {"n": 0}, {"rate": 2.0}, time_step=0.25)) for own in (births, step))
    assert torch.equal(found, expected)
    assert expected.mean() == pytest.approx(68, abs=0.4) and expected.var() == pytest.approx(38, rel=0.1)


def test_members_components_and_steps_have_draws_of_their_own():
    factor = torch.tensor([[1.0, 0.5], [0.0, 2.0]])
    model = da.Model(lambda t, x, p, random: {"v": x.v + random.normal(2) @ factor}, {"v": [0, 0]}, time_step=0.25)
    np.testing.assert_allclose(moved(model, 20_000).T.cov(), 4 * factor.T @ factor, rtol=0.05, atol=0.15)


def test_steps_stay_independent_across_a_counters_reset_and_beside_process_noise():
    def walk(t, x, p, random):
        kick = random.normal()
        return {"v": x.v + kick, "lately": x.lately + kick}

    for options, variance in (({}, 4), ({"process_noise": {"v": 1.0}}, 8)):
        model = da.Model(walk, {"v": 0, "lately": 0}, time_step=0.25, counters={"lately": 0.5}, **options)
        np.testing.assert_allclose(moved(model, 20_000).var(0), [variance, 2], rtol=0.05)


def test_members_in_float32_get_the_draws_of_float64():
    model = chain.model(0.6)
    assert torch.equal(moved(model, dtype=torch.float32), moved(model).float())


def test_a_forecast_has_the_chains_exact_law():
    expected = 20_000 * chain.transition(0.6)[chain.FIRST]
    found = np.bincount(moved(chain.model(0.6), 20_000)[:, 0].long().clamp_max(12))
    assert stats.chisquare(found, [*expected[:12], expected[12:].sum()]).pvalue > 1e-3


def test_a_fourth_parameter_that_the_map_does_not_need_is_left_alone():
    def halving(t, x, p, share):
        return {"v": share * x.v}

    @functools.wraps(halving)
    def supplying(*arguments):
        return halving(*arguments, 0.5)

    for step in (lambda t, x, p, random=0.5: {"v": random * x.v}, functools.partial(halving, share=0.5), supplying):
        model = da.Model(step, {"v": 8.0}, time_step=0.5)
        assert not model.random and (moved(model, 3) == 2.0).all()


def test_mistakes_are_named():
    with pytest.raises(da.InputError, match="random map, which needs a time_step"):
        da.Model(births, {"n": 0}, {"rate": 2.0})
    with pytest.raises(da.InputError, match="Did you mean 'poisson'"):
        moved(da.Model(lambda t, x, p, random: {"n": random.poison(1.0)}, {"n": 0}, time_step=1.0))
    with pytest.raises(da.InputError, match="from a fourth argument"):
        moved(da.Model(lambda t, x, p, random: {"n": torch.randn(())}, {"n": 0}, time_step=1.0))
    fractional = da.Model(chain.household, {"ill": 2.5}, {"beta": 0.6}, time_step=0.5)
    with pytest.raises(da.InputError, match="a size that is not whole"):
        da.simulate(fractional, chain.SENSORS, [1.0])
    with pytest.raises(da.TorchdaError, match="a size that is not whole"):
        da.log_likelihood(fractional, chain.observations(), start=0)


FOLLOWING = {"SMC", "ParticleFilter", "FreeRun", "LearnedFilter"}


@pytest.mark.parametrize("name", sorted(set(da.filters.__all__) - FOLLOWING))
def test_a_filter_that_cannot_keep_counts_refuses(name):
    with pytest.raises(da.InputError, match="random map.* Use smc or particle"):
        da.assimilate(chain.model(), chain.observations(), getattr(da.filters, name)(), start=0)


def test_what_needs_one_course_for_each_start_refuses():
    model = da.Model(lambda t, x, p, random: {"ill": x.ill + random.normal()}, {"ill": Normal(5.0, 1.0)}, time_step=0.5)
    for filter in (da.filters.IEnKS(), da.filters.ESMDA(), da.filters.Var4D(), da.filters.UKF()):
        with pytest.raises(da.InputError, match="cannot follow a random map"):
            da.assimilate(model, chain.observations(), filter, start=0)
    with pytest.raises(da.InputError, match="cannot follow a random map"):
        da.train_filter(model, chain.SENSORS, interval=1.0, cycles=2, passes=2)
    with pytest.raises(da.InputError, match="inner ensemble would turn counts into fractions"):
        da.assimilate(chain.model(), chain.observations(), da.filters.SMC(inner="ensemble"), start=0)


def test_a_gradient_through_a_count_is_refused():
    beta = torch.tensor(0.6, requires_grad=True)
    found = da.log_likelihood(chain.model(), chain.observations(), parameters={"beta": beta}, start=0)
    with pytest.raises(da.InputError, match="(?i)no gradient"):
        found.backward()
