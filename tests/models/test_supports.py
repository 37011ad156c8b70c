"""A parameter stays inside its prior's support, and no mass gathers on the edge."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from problems import FILTERS, SHARED, configured, needs_shared, normal, run, slow_beyond_each_belief
from scipy import stats
from torch import distributions as laws
from torch.distributions import AffineTransform, Beta, Dirichlet, Gamma, TransformedDistribution, Uniform

import torchda as da

ONE_STEP = da.Integrator("rk4", 1.0, fused=False)
UPDATING = [name for name in FILTERS if name not in ("gpc_particle", "free")]
CLOSE = ("particle", "etkf", "ekf", "ukf", "ienks")
quietly = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


def constant(prior, **options):
    return da.Model(lambda t, x, p: {"x": 0.0}, {"x": 0.0}, {"k": prior}, **options)


def posterior(filter, model, measures, readings, noise):
    """The parameter's mean and spread, and samples of it."""
    table = pd.DataFrame({"t": 1.0 + np.arange(len(readings)), "y": readings})
    observations = da.read_observations(table, {"y": da.Sensor(measures, noise)})
    result = run(filter, model, observations, start=0.0, integrator=ONE_STEP).isel(run=0, time=-1)
    result = result.isel(variable=slice(1, None))
    assert (result.analysis_lower > model.lower[1:].numpy()).all()
    return result.analysis_mean.to_numpy(), result.analysis_std.to_numpy(), result.posterior_samples.to_numpy()


@quietly
@pytest.mark.parametrize("name", slow_beyond_each_belief(UPDATING))
def test_shares_stay_positive_and_sum_to_one(name):
    first = np.linspace(0, 1, 2001)
    density = (1 - first) * stats.norm.pdf(first, 0.95, 0.05 / 3**0.5)
    exact = np.average(first, weights=density)
    assert exact == pytest.approx(0.934, abs=5e-4)
    model = constant(Dirichlet(torch.ones(3)))
    mean, _, samples = posterior(configured(name, 2000), model, "k[0]", [0.95, 0.97, 0.93], 0.05)
    # The others hold little more than a mean and a covariance of this skewed law, whose spread is 0.026.
    np.testing.assert_allclose(mean, [exact, *[(1 - exact) / 2] * 2], atol=0.01 if name in CLOSE else 0.04)
    assert samples.min() > 0
    np.testing.assert_allclose(samples.sum(1), 1.0, rtol=1e-12)


@quietly
@pytest.mark.parametrize("name", slow_beyond_each_belief(UPDATING))
def test_a_posterior_at_a_wall_is_the_truncated_one(name):
    mean, std, samples = posterior(configured(name, 2000), constant(Uniform(1.0, 2.0)), "k", [0.9, 1.05, 0.95], 0.1)
    centre, width = np.mean([0.9, 1.05, 0.95]), 0.1 / 3**0.5
    exact = stats.truncnorm((1 - centre) / width, np.inf, centre, width)
    assert abs(mean[0] - exact.mean()) < (1.3 if name in ("denkf", "ienks") else 0.9) * exact.std()
    assert 0.8 < std[0] / exact.std() < 1.9
    assert samples.min() > 1 and (samples < exact.ppf(0.02)).mean() < 0.06


MIXTURE = laws.MixtureSameFamily(
    laws.Categorical(torch.ones(2)), Uniform(torch.tensor([1.0, 1.5]), torch.tensor([2.5, 3.0]), validate_args=False)
)
STACKED = laws.CatTransform([laws.SigmoidTransform(), laws.ExpTransform()], -1, [1, 1])


@quietly
@pytest.mark.parametrize("name", ["etkf", "ukf"])
@pytest.mark.parametrize(
    "prior, options, low",
    [
        (TransformedDistribution(Beta(2.0, 2.0), AffineTransform(3.0, -2.0)), {}, 1.0),
        (laws.Pareto(1.0, 5.0), {}, 1.0),
        (MIXTURE, {}, 1.0),
        (normal(2.0, 1.0), {"bounds": {"k": (1.0, None)}}, 1.0),
        (laws.Independent(Uniform(torch.ones(2), 2.0), 1), {}, 1.0),
        (laws.LogisticNormal(torch.zeros(2), 1.0), {}, 0.0),
        (TransformedDistribution(normal([0.0, 0.0], 1.0), STACKED), {}, 0.0),
    ],
)
def test_any_support_holds_against_a_measurement_outside_it(name, prior, options, low):
    samples = posterior(configured(name, 500), constant(prior, **options), "k[0]", [low - 0.2], 0.1)[2]
    assert samples[:, 0].min() > low and samples[:, 0].mean() < low + 0.15
    assert len(np.unique(samples[:, 0])) == len(samples)


@pytest.mark.parametrize("name", ["etkf", "ekf", "pctu"])
@pytest.mark.parametrize("prior", [Uniform(1.0, 2.0), Beta(0.5, 5.0)])
def test_measurements_that_say_nothing_do_not_wear_a_prior_down(name, prior):
    mean, std, _ = posterior(configured(name, 4000), constant(prior), "x", [0.0] * 10, 1.0)
    assert mean[0] == pytest.approx(float(prior.mean), abs=0.15 * float(prior.stddev))
    assert std[0] == pytest.approx(float(prior.stddev), rel=0.1)


def test_a_parameter_that_wanders_is_reflected():
    model = constant(Uniform(1.0, 2.0), process_noise={"k": 0.5})
    samples = posterior(da.filters.FreeRun(4000), model, "x", [0.0] * 5, 1.0)[2]
    assert stats.kstest(samples[:, 0], stats.uniform(1, 1).cdf).statistic < 0.03


def test_bounds_far_in_a_priors_tail_gather_no_mass():
    draws = constant(normal(0.0, 1.0), bounds={"k": (3.5, None)}).sample(2000, torch.Generator().manual_seed(0))
    assert stats.kstest(draws[:, 1], stats.truncnorm(3.5, np.inf).cdf).statistic < 0.04
    with pytest.raises(da.InputError, match="keep almost none"):
        constant(Gamma(1.0, 1.0), bounds={"k": (30.0, None)}).sample(4, torch.Generator().manual_seed(0))


@needs_shared
@quietly
def test_no_particle_of_the_pinene_problem_lies_on_a_wall():
    def pinene(t, x, p):
        y, k = x.y, p.k
        ring = k[1] * y[0] - (k[2] + k[3]) * y[2] + k[4] * y[4]
        return {"y": torch.stack([-(k[0] + k[1]) * y[0], k[0] * y[0], ring, k[2] * y[2], k[3] * y[2] - k[4] * y[4]])}

    table = pd.read_csv(SHARED / "problems" / "pinene" / "data.csv")
    sensors = {"y": da.Sensor("y", 0.8, columns=list(table.columns[1:]))}
    model = da.Model(pinene, {"y": [100.0, 0, 0, 0, 0]}, {"k": Uniform(torch.zeros(5), 1e-3)})
    observations, steps = da.read_observations(table, sensors, table.columns[0]), da.Integrator("rk4", 500.0)
    result = run(da.filters.ParticleFilter(), model, observations, start=0.0, integrator=steps)
    rates = result.posterior_samples[..., 5:]
    assert rates.min() > 0 and rates.max() < 1e-3


def test_a_prior_that_float32_has_rounded_earns_a_warning():
    with pytest.warns(da.AssimilationWarning, match="dtype=torch.float64"):
        constant(laws.Normal(1.7e9 + 50, 5.0))
    with pytest.warns(da.AssimilationWarning, match="'k' is in torch.float32"):
        constant(TransformedDistribution(laws.Independent(laws.Laplace(torch.full([2], 1.7e9), 5.0), 1), []))
    with warnings.catch_warnings(action="error"):
        exact = constant(laws.Normal(torch.tensor(1.7e9 + 50, dtype=torch.float64), 5.0))
        constant(laws.Normal(101325.0, 10.0))
    assert exact.sample(4000, torch.Generator().manual_seed(0))[:, 1].mean() - 1.7e9 == pytest.approx(50, abs=0.3)
    with pytest.warns(da.AssimilationWarning, match="Use dtype=float64"):
        da.Assimilator(exact, {"k": da.Sensor("k", 1.0)}, da.filters.EnKF(), dtype="float32")


@pytest.mark.parametrize(
    "prior",
    [
        Gamma(3.0, 2.0),
        Dirichlet(torch.ones(3)),
        laws.StudentT(4.0),
        laws.VonMises(0.0, 2.0),
        laws.MultivariateNormal(torch.zeros(2), torch.eye(2)),
        MIXTURE,
    ],
)
def test_draws_in_threads_equal_serial_ones_while_the_global_generator_is_busy(prior):
    model, done = constant(prior), threading.Event()

    def draws(seed):
        return model.sample(3000, torch.Generator().manual_seed(seed))

    def disturb():
        while not done.is_set():
            torch.rand(100)

    before = torch.get_rng_state()
    serial = [draws(seed) for seed in range(12)]
    assert torch.equal(before, torch.get_rng_state()) and not torch.equal(serial[0], serial[1])
    with torch.random.fork_rng(), ThreadPoolExecutor(4) as pool:
        pool.submit(disturb)
        try:
            assert all(map(torch.equal, serial, pool.map(draws, range(12))))
        finally:
            done.set()


@quietly
@pytest.mark.parametrize("prior", [Uniform(torch.zeros(2), 1.0), Dirichlet(torch.ones(3))])
def test_the_likelihoods_gradient_goes_through_a_cut(prior):
    def evidence(noise):
        sensors = {"y": da.Sensor("k[0]", noise)}
        observations = da.read_observations(pd.DataFrame({"t": [0.0, 0.0, 0.0], "y": [1.05, 0.97, 1.1]}), sensors)
        return da.log_likelihood(constant(prior), observations, integrator=ONE_STEP).sum()

    noise = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    slope = (evidence(0.1 + 1e-6) - evidence(0.1 - 1e-6)) / 2e-6
    assert torch.autograd.grad(evidence(noise), noise)[0].item() == pytest.approx(slope.item(), rel=1e-4)
