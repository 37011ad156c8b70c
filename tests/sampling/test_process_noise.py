"""The inner filters, against one Gaussian law of all times and quadrature over the parameter."""

import numpy as np
import pytest
import torch
from problems import RK4, kalman, normal, oscillator, rauch_tung_striebel, table
from sampling.answers import Exact, assert_moments, assert_posterior, draws, evidence, grid, quadrature, rows, sample
from scipy import stats
from scipy.special import softmax
from torch.distributions import Uniform

import torchda as da

K, WIDTH = grid(0, 1, 100)
READINGS = np.array([2.6, 1.2, np.nan, 1.9, 0.4, -0.3, 0.8, 0.1])
SENSORS = {"v": da.Sensor("v", 0.5)}
RECORD = rows(SENSORS, v=READINGS)
SHARE = {"k": Uniform(0.0, 1.0)}
INNER = ["kalman", "particle", "ensemble"]


def autoregression(start=None, **options):
    start = normal(2.0, 1.0) if start is None else start
    options = {"process_noise": {"v": 0.5}, "time_step": 1.0, **options}
    return da.Model(lambda t, x, p: {"v": p.k * x.v}, {"v": start}, SHARE, **options)


def conditioned(slope, kick, readings=READINGS, start=(2.0, 1.0), noise=0.5, ahead=0):
    """The course of v ← slope · v + kick · N(0, 1), given the readings."""
    steps, seen = np.arange(len(readings) + ahead), np.flatnonzero(~np.isnan(readings))
    effects = np.tril(slope ** np.abs(steps[:, None] - steps))
    mean, root = start[0] * effects[:, 0], effects * np.where(steps == 0, start[1], kick)
    prior = root @ root.T
    total = prior[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen))
    gain = np.linalg.solve(total, prior[seen]).T
    return Exact(
        mean + gain @ (readings[seen] - mean[seen]),
        np.sqrt(np.diag(prior - gain @ prior[seen])),
        stats.multivariate_normal(mean[seen], total).logpdf(readings[seen]),
    )


def mixed(given):
    """From the answer for each of K, the posterior of k and that of the course."""
    means, stds, densities = map(np.array, zip(*given, strict=True))
    weights = softmax(densities)
    mean = weights @ means
    return quadrature(K, densities + WIDTH), Exact(mean, np.sqrt(weights @ (stds**2 + (means - mean) ** 2)), 0)


def assert_course(result, exact, variable="v", closeness=0.15):
    found = result.to_xarray().isel(run=0).sel(variable=variable)
    assert_moments(found.analysis_mean.to_numpy(), found.analysis_std.to_numpy(), exact, closeness)


@pytest.mark.parametrize("inner", INNER)
def test_the_parameter_the_smoothed_course_and_the_forecast(inner):
    result = sample(autoregression(), RECORD, inner=inner, forecast_to=10)
    parameter, course = mixed([conditioned(k, 0.5, ahead=3) for k in K])
    assert_posterior(result, "k", parameter)
    assert_course(result, course)
    figures = result.summary()["sampler"]
    assert (figures["likelihood"], figures["exact"]) == (inner, inner != "ensemble")


def test_few_particles_still_give_the_exact_course():
    """One draw from a filter of four particles would lean towards the prior."""
    result = sample(autoregression(), RECORD, 2048, "particle", 4)
    parameter, course = mixed([conditioned(k, 0.5) for k in K])
    assert_course(result, course, closeness=0.1)
    assert evidence(result) == pytest.approx(parameter.log_evidence, abs=0.15)


@pytest.mark.parametrize("inner", INNER)
def test_the_size_of_the_process_noise(inner):
    model = da.Model(lambda t, x, p: {"v": x.v}, {"v": 2.0}, SHARE, process_noise={"v": "k"}, time_step=1.0)
    exact = mixed([conditioned(1.0, k, start=(2.0, 0.0)) for k in K])[0]
    assert_posterior(sample(model, RECORD, 512, inner), "k", exact, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("inner", INNER)
def test_an_equation_with_a_wandering_parameter_and_irregular_rows(inner):
    model = oscillator(process_noise={"a": 0.3, "k": 0.2})
    steps = RK4 if inner == "kalman" else da.Integrator("rk4", 0.3, fused=False)
    result = sample(model, table(), 512, inner, integrator=steps)
    assert_course(result, Exact(*rauch_tung_striebel((0.3, 0, 0.2)), 0), ["a", "b", "k"], 0.2)
    assert evidence(result) == pytest.approx(kalman(process=(0.3, 0, 0.2))[2], abs=1e-4 if inner == "kalman" else 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("inner", INNER)
def test_groups_share_the_parameter(inner):
    parts = READINGS[:4], READINGS[4:]
    observations = rows(SENSORS, group="who", t=[0, 1, 2, 3] * 2, v=READINGS, who=list("AAAABBBB"))
    result = sample(autoregression(), observations, 512, inner)
    pairs = ([conditioned(k, 0.5, part) for part in parts] for k in K)
    parameter, course = mixed([second._replace(log_evidence=first[2] + second[2]) for first, second in pairs])
    assert_posterior(result, "k", parameter, 0.2)
    assert_course(result, course, "v[B]", 0.2)


@pytest.mark.parametrize("inner", INNER)
def test_a_start_that_is_computed_from_a_wandering_parameter(inner):
    """v is k's value a step before, and at the start k's own, so the first two rows both read that."""
    states, parameters = {"v": lambda p: p.k}, {"k": normal(2.0, 1.0)}
    model = da.Model(lambda t, x, p: {"v": p.k}, states, parameters, process_noise={"k": 0.5}, time_step=1.0)
    result = sample(model, rows(SENSORS, v=[3.1, np.nan, 2.5]), inner=inner)
    exact = conditioned(1.0, 0.5, np.array([3.1, 2.5]), ahead=1)
    assert_course(result, exact, "k")
    assert evidence(result) == pytest.approx(exact.log_evidence, abs=0.1)


def test_an_ensemble_starts_from_its_prior_beside_a_bound_and_a_computed_start():
    states = {"v": normal(12.0, 1.0), "idle": lambda p: p.k}
    options = {"process_noise": {"v": 0.5}, "time_step": 1.0, "bounds": {"v": (5, None)}}
    model = da.Model(lambda t, x, p: {"v": x.v, "idle": x.idle}, states, SHARE, **options)
    result = sample(model, rows(SENSORS, v=READINGS + 10), 512, "ensemble")
    assert_course(result, conditioned(1.0, 0.5, READINGS + 10, (12.0, 1.0)), closeness=0.2)


def test_the_kalman_filter_takes_a_start_that_is_not_normal():
    result, (starts, width) = sample(autoregression(Uniform(0.0, 2.5)), RECORD), grid(0, 2.5, 30)
    densities = np.array([[conditioned(k, 0.5, start=(start, 0.0)).log_evidence for k in K] for start in starts])
    assert result.summary()["sampler"]["likelihood"] == "kalman"
    assert_posterior(result, "k", quadrature(K, densities + WIDTH + width - np.log(2.5)))


def test_the_kalman_filter_takes_an_exact_sensor_and_single_precision():
    result = sample(autoregression(), rows({"v": da.Sensor("v", 0.0)}, v=READINGS), dtype="float32")
    with np.errstate(invalid="ignore"):
        assert_posterior(result, "k", mixed([conditioned(k, 0.5, noise=0.0) for k in K])[0])


def test_the_kalman_filter_takes_doses_and_inputs_with_adaptive_steps():
    """What they add is known, so the rest is an autoregression."""
    model = da.Model(lambda t, x, p: {"v": p.u - x.v}, {"v": normal(2.0, 1.0)}, process_noise={"v": 0.8})
    doses, levels, added = [0, 3, 0, 0, 1, 0, 0, 0], [1, 1, 1, 4, 4, 0, 0, 0], [0.0]
    for dose, level in zip(doses[:-1], levels, strict=False):
        added.append((added[-1] + dose - level) / np.e + level)
    observations = rows(SENSORS, {"dose": da.Input(adds_to="v"), "u": "hold"}, v=READINGS + added, dose=doses, u=levels)
    result = sample(model, observations, integrator=da.Integrator(fused=False))
    exact = conditioned(1 / np.e, 0.8 * np.sqrt((1 - np.e**-2) / 2))
    assert_course(result, exact._replace(mean=exact.mean + added))
    assert evidence(result) == pytest.approx(exact.log_evidence, abs=1e-4)


def test_counts_of_a_noisy_state_get_particles():
    """The answer comes from a filter on a grid of states."""
    counts, (states, width), densities = [9, 4, 6, 1, 2, 0, 3], grid(-4, 6, 200), []
    for k in K:
        mass, moves = stats.norm.pdf(states, 2, 1), stats.norm.pdf(states[:, None], k * states, 0.5) * np.exp(width)
        for count in counts:
            mass = moves @ (mass * stats.poisson.pmf(count, np.exp(states)))
        densities.append(np.log(mass.sum()) + width)
    result = sample(autoregression(), rows({"n": da.Sensor(lambda t, x, p: x.v.exp(), da.noise.Poisson())}, n=counts))
    assert result.summary()["sampler"]["likelihood"] == "particle"
    assert_posterior(result, "k", quadrature(K, np.array(densities) + WIDTH))


def test_an_ensemble_that_is_sure_of_no_counts_cannot_explain_some():
    sensors = {"n": da.Sensor(lambda t, x, p: (p.k > 0.5) * (50 + x.v), da.noise.Poisson())}
    assert draws(sample(autoregression(), rows(sensors, n=[52, 47]), 256, "ensemble"), "k").min() > 0.5


def test_a_random_simulator_gets_particles():
    def advance(start, end, x, p, seed):
        return {"v": p.k * x.v + 0.5 * stats.norm._ppf((seed + 0.5) / 2**31)}

    model, readings = da.Model(da.Simulator(advance, workers=0), {"v": 2.0}, SHARE), np.array([np.nan, 1.7])
    result = sample(model, rows(SENSORS, v=readings), 256, "particle", 8)
    assert_posterior(result, "k", mixed([conditioned(k, 0.5, readings, (2.0, 0.0)) for k in K])[0], 0.25)


def test_where_particles_starve_an_ensemble_stands_in_and_is_marked():
    observations = rows({"v": da.Sensor("v", 1e-4)}, v=READINGS[:5])
    with pytest.warns(da.AssimilationWarning, match="approximate"):
        result = sample(autoregression(bounds={"v": (-50, 50)}), observations, 256)
    assert not result.summary()["sampler"]["exact"]
    exact = mixed([conditioned(k, 0.5, READINGS[:5], noise=1e-4) for k in K])[0]
    assert_moments(*(result.summary()["parameters"]["k"][moment] for moment in ("mean", "std")), exact, 0.25)


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (lambda t, x, p: {"v": p.k * x.v.sin()}, "not linear"),
        (lambda t, x, p: {"v": x.v.clamp(max=1e3)}, "not linear"),
        (lambda t, x, p: {"v": torch.where(t == 17, x.v**2, x.v)}, "not linear"),
    ],
)
def test_the_kalman_filter_is_refused_where_it_would_not_be_exact(step, reason):
    model = da.Model(step, {"v": normal(2.0, 1.0)}, SHARE, process_noise={"v": 0.5}, time_step=1.0)
    with pytest.raises(da.InputError, match=f"{reason}.*inner=auto"):
        sample(model, rows(SENSORS, v=np.ones(40)), 64, "kalman")
