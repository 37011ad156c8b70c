"""Angles, censored cells, counts and unknown noise levels, against quadrature and SciPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import FILTERS, configured, normal, slow_beyond_each_belief
from scipy import stats
from torch.distributions import Beta, LogNormal, Uniform

import torchda as da

TRACKING = [name for name in FILTERS if name not in ("gpc_particle", "free")]
NONLINEAR = ["lnetf", "nn_enkf", "nn_local", "nn_pce", "nn_transport", "particle", "poly_enkf", "smc"]
every_filter = pytest.mark.parametrize("name", slow_beyond_each_belief(TRACKING))


def still(t, x, p):
    return {name: 0 * value for name, value in vars(x).items()}


def rows(sensors, inputs=None, **columns):
    times = columns.pop("t", range(len(next(iter(columns.values())))))
    return da.read_observations(pd.DataFrame({"t": times, **columns}), sensors, inputs=inputs)


def final(model, observations, filter, variable, **options):
    result = da.assimilate(model, observations, filter, **options).to_xarray().isel(run=0, time=-1)
    return result.analysis_mean.sel(variable=variable).item(), result.analysis_std.sel(variable=variable).item()


def moments(grid, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def assert_near(found, exact, shift=0.15, spread=0.1):
    assert abs(found[0] - exact[0]) < shift * exact[1] and abs(found[1] / exact[1] - 1) < spread, (found, exact)


HEADINGS = [359, 1, 358, 2, 359, 1]
COMPASS = da.Model(still, {"heading": normal(0.5, 10.0)})


@every_filter
def test_a_compass_is_read_across_north(name):
    measures = "heading" if name in ("daho", "hopuf", "hopufg") else lambda t, x, p: x.heading % 360
    observations = rows({"h": da.Sensor(measures, da.noise.Wrapped(2.0, period=360.0))}, h=HEADINGS)
    found = final(COMPASS, observations, configured(name, 2000), "heading")
    assert_near(found, (0.003, 0.814), 0.3 if name == "denkf" else 0.15, 0.3 if name == "denkf" else 0.1)


@pytest.mark.parametrize("name", ["particle", "nn_transport"])
def test_a_heading_that_could_be_any_is_found(name):
    model = da.Model(still, {"heading": Uniform(-180.0, 180.0)})
    observations = rows({"h": da.Sensor("heading", da.noise.Wrapped(10.0, period=360.0))}, h=[355, 5, 350, 10])
    assert_near(final(model, observations, configured(name, 4000), "heading"), (0.0, 5.0), 0.3, 0.15)


def test_a_heading_opposite_the_forecast_is_an_outlier():
    observations = rows({"h": da.Sensor("heading", da.noise.Wrapped(2.0, period=360.0))}, h=[359, 180, 1])
    summary = da.assimilate(COMPASS, observations, da.filters.ETKF(), gate=5).summary()
    assert [rejected["value"] for rejected in summary["rejected"]["values"]] == [180]


def test_a_sensor_that_wraps_with_noise_that_does_not_gets_a_warning():
    with pytest.warns(da.AssimilationWarning, match="da.noise.Wrapped"):
        da.Assimilator(COMPASS, {"h": da.Sensor(lambda t, x, p: x.heading % 360, 2.0)}, da.filters.EKF())


DECAY = da.Model(lambda t, x, p: {"c": -p.k * x.c}, {"c": 10.0}, {"k": Uniform(0.02, 1.0)})
ASSAY = {"t": [0.5, 1, 4, 6, 8, 12], "c": ["8.4", "7.7", "<2", "<2", "<2", "<2"]}


@every_filter
@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
def test_cells_below_the_limit_count(name):
    found = final(DECAY, rows({"c": da.Sensor("c", 1.0)}, **ASSAY), configured(name, 4000), "k", start=0)
    assert_near(found, (0.436, 0.091), *((0.05, 0.05) if name == "particle" else (0.6, 0.2)))


@pytest.mark.parametrize("name", ["ekf", "etkf", "particle"])
@pytest.mark.parametrize(("cell", "ends"), [("<0.5", (-np.inf, 0.5)), (">2", (2, np.inf))])
def test_one_censored_cell_gives_the_exact_moments_and_evidence(name, cell, ends):
    grid = np.linspace(-9, 11, 4001)
    chance = np.diff(stats.norm.cdf(np.array(ends)[:, None], grid, 0.7), axis=0)[0]
    model, observations = da.Model(still, {"v": normal(1.0, 1.5)}), rows({"v": da.Sensor("v", 0.7)}, v=[cell])
    exact = moments(grid, stats.norm.logpdf(grid, 1, 1.5) + np.log(chance + 1e-300))
    closeness = 1e-4 if name == "ekf" else 0.03
    assert_near(final(model, observations, configured(name, 20000), "v"), exact, closeness, closeness)
    evidence = np.log(np.diff(stats.norm.cdf(ends, 1, np.hypot(1.5, 0.7))))[0]
    assert da.log_likelihood(model, observations).item() == pytest.approx(evidence)


def test_live_steps_take_censored_cells_as_a_table_does():
    sensors = {"c": da.Sensor("c", da.noise.LogNormal(0.2))}
    live = da.Assimilator(DECAY, sensors, da.filters.ETKF())
    for time, cell in zip(*ASSAY.values(), strict=True):
        estimate = live.step(time, {"c": cell})
    assert estimate["k"][0].item() == pytest.approx(
        final(DECAY, rows(sensors, **ASSAY), da.filters.ETKF(), "k", start=0)[0]
    )


LAWS = {
    "Poisson": (da.noise.Poisson(), lambda v: stats.poisson(v), [3, "<2", "<=2", ">5", ">=5"]),
    "NegativeBinomial": (
        da.noise.NegativeBinomial(2.5),
        lambda v: stats.nbinom(2.5, 2.5 / (2.5 + v)),
        [3, "<2", "<=2", ">5", ">=5"],
    ),
    "Binomial": (da.noise.Binomial(12), lambda v: stats.binom(12, v / 10), [3, "<2", "<=2", ">5", ">=5"]),
    "StudentT": (da.noise.StudentT(1.0, 4.0), lambda v: stats.t(4, v), [3, "<2", ">5"]),
    "Proportional": (da.noise.Proportional(0.3, 0.5), lambda v: stats.norm(v, np.hypot(0.3 * v, 0.5)), [3, "<2", ">5"]),
    "LogNormal": (da.noise.LogNormal(0.4), lambda v: stats.lognorm(0.4, scale=v), [3, "<2", ">5"]),
}


@pytest.mark.parametrize("kind", LAWS)
def test_each_law_gives_scipys_probability_for_plain_and_censored_cells(kind):
    law, reference, cells = LAWS[kind]
    counts, exact = law.counts, reference(4.0)
    expected = {3: exact.pmf(3) if counts else exact.pdf(3), "<2": exact.cdf(2 - counts), "<=2": exact.cdf(2)}
    expected |= {">5": exact.sf(5), ">=5": exact.sf(4)}
    model = da.Model(still, {"v": 0.4 if kind == "Binomial" else 4.0})
    result = da.assimilate(model, rows({"v": da.Sensor("v", law)}, v=cells), da.filters.ParticleFilter(4)).to_xarray()
    np.testing.assert_allclose(result.log_evidence[0], np.log([expected[cell] for cell in cells]))


@pytest.mark.parametrize("kind", ["NegativeBinomial", "Binomial"])
def test_simulated_counts_have_scipys_law(kind):
    law, reference, _ = LAWS[kind]
    model = da.Model(still, {"v": 0.4 if kind == "Binomial" else 4.0})
    counts = da.simulate(model, {"v": da.Sensor("v", law)}, np.zeros(4000)).values.flatten().numpy()
    np.testing.assert_allclose([(counts <= k).mean() for k in range(9)], reference(4.0).cdf(range(9)), atol=0.025)


@pytest.mark.parametrize("name", ["particle", "etkf", "ukf", "ekf", "nn_transport"])
def test_positives_out_of_a_column_of_tests_give_the_beta_posterior(name):
    model = da.Model(still, {"a": 0.0}, {"share": Beta(20.0, 30.0)})
    sensors = {"positive": da.Sensor("share", da.noise.Binomial("tested"))}
    observations = rows(sensors, {"tested": "hold"}, positive=[9, 25, 1], tested=[20, 70, 4])
    exact = stats.beta(20 + 35, 30 + 59)
    assert_near(final(model, observations, configured(name, 4000), "share"), (exact.mean(), exact.std()))


SCATTERED = 3 + 0.4 * np.random.default_rng(0).normal(size=12)
UNKNOWN_NOISE = da.Model(still, {"v": normal(2.5, 1.0)}, {"size": LogNormal(0.0, 1.0)})


@pytest.mark.slow
@pytest.mark.parametrize("name", NONLINEAR)
def test_a_nonlinear_filter_learns_a_noise_level(name):
    mean, size = np.meshgrid(np.linspace(1, 5, 300), np.exp(np.linspace(-3, 2, 300)))
    likelihood = stats.norm.logpdf(SCATTERED[:, None, None], mean, size).sum(0)
    exact = moments(size, stats.norm.logpdf(mean, 2.5) + stats.norm.logpdf(np.log(size)) + likelihood)
    filter = configured(name, 1024, training=da.Training(steps=100)) if "nn" in name else configured(name, 8000)
    found = final(UNKNOWN_NOISE, rows({"v": da.Sensor("v", da.noise.Gaussian("size"))}, v=SCATTERED), filter, "size")
    assert_near(found, exact, *((0.15, 0.15) if name in ("particle", "smc") else (1.5, 1.0)))  # The prior is 17 away.


@pytest.mark.slow
def test_nn_transport_gathers_small_gains_on_a_noise_level_over_a_long_record():
    """One row says little of the level, so the network beats the linear fit only narrowly. It must still be used."""
    values, size = np.random.default_rng(0).normal(0.0, 1.0, 60), np.exp(np.linspace(-3, 3, 2000))
    exact = moments(
        size, stats.norm.logpdf(np.log(size), 0.0, 0.5) + stats.norm.logpdf(values[:, None], 0.0, size).sum(0)
    )
    model = da.Model(still, {"v": normal(0.0, 0.01)}, {"size": LogNormal(0.0, 0.5)})
    table = rows({"v": da.Sensor("v", da.noise.Gaussian("size"))}, v=values)
    found = final(model, table, da.filters.NeuralTransport(), "size")
    assert_near(found, exact, 1.0, 0.3)


@pytest.mark.parametrize("name", slow_beyond_each_belief(name for name in TRACKING if name not in NONLINEAR))
def test_a_linear_filter_refuses_to_learn_a_noise_level(name):
    observations = rows({"v": da.Sensor("v", lambda t, x, p: 2 * p.size)}, v=SCATTERED)
    with pytest.raises(da.InputError, match="cannot learn 'size'.*Use smc, particle"):
        da.assimilate(UNKNOWN_NOISE, observations, configured(name, 20))


def test_nor_does_it_learn_the_size_of_the_process_noise():
    model = da.Model(still, {"v": normal(2.5, 1.0)}, {"q": LogNormal(0.0, 1.0)}, process_noise={"v": "q"})
    with pytest.raises(da.InputError, match="cannot learn 'q'"):
        da.Assimilator(model, {"v": da.Sensor("v", 1.0)}, da.filters.UKF())


def test_a_state_that_only_sets_a_sensors_noise_gets_a_warning():
    model = da.Model(still, {"v": normal(0.0, 1.0), "h": normal(0.0, 1.0)})
    with pytest.warns(da.AssimilationWarning, match="learns nothing of 'h'"):
        da.Assimilator(model, {"v": da.Sensor("v", lambda t, x, p: x.h.exp())}, da.filters.EnKF())


COVARIANCE = torch.tensor([[1.0, 0.6], [0.6, 2.0]], dtype=torch.float64)
WRITTEN_TWO_WAYS = [
    (da.noise.Gaussian(2.0), da.noise.Gaussian("two")),
    (da.noise.LogNormal(0.5), da.noise.LogNormal(lambda t, x, p: p.two / 4)),
    (da.noise.StudentT(2.0, 4.0), da.noise.StudentT("two", lambda t, x, p: 2 * p.two)),
    (da.noise.Proportional(0.2, 2.0), da.noise.Proportional(lambda t, x, p: p.two / 10, "two")),
    (da.noise.Wrapped(2.0, 24.0), da.noise.Wrapped("two", 24.0)),
    (da.noise.NegativeBinomial(2.0), da.noise.NegativeBinomial("two")),
    (da.noise.Correlated(COVARIANCE), da.noise.Correlated(lambda t, x, p: p.two / 2 * COVARIANCE)),
]


@pytest.mark.parametrize("name", ["enkf", "ukf", "particle", "poly_enkf"])
@pytest.mark.parametrize("laws", WRITTEN_TWO_WAYS, ids=repr)
def test_a_known_parameter_or_a_function_in_a_law_acts_as_its_number(name, laws):
    model = da.Model(still, {"v": normal([9.0, 12.0], 1.0)}, {"two": 2.0})
    twins = [da.simulate(model, {"v": da.Sensor("v", law)}, [1.0, 2.0], runs=2) for law in laws]
    np.testing.assert_allclose(twins[1].values, twins[0].values)
    for twin in twins:
        twin.values[:, 0, 1] = np.nan
    fixed, varying = (da.assimilate(model, twin, configured(name, 100)).to_xarray() for twin in twins)
    np.testing.assert_allclose(varying.analysis_mean, fixed.analysis_mean)


@pytest.mark.parametrize(
    ("law", "cells", "message"),
    [
        (da.noise.Gaussian("sise"), [1], "names 'sise'.*Did you mean 'size'"),
        (da.noise.StudentT(1.0, "size"), [1], "needs 'size' to be at least 1"),
        (da.noise.Gaussian(lambda t, x, p: -p.size), [1], "at least 0, and the prior gives less"),
        (da.noise.Gaussian(lambda t, x, p: [p.size, p.size]), [1], "has 2 value"),
        (da.noise.Binomial(5), [6], "cannot exceed the number of trials"),
        (da.noise.NegativeBinomial(5.0), [-1], "cannot be negative"),
        (da.noise.Poisson(), ["<0"], "no count lies below zero"),
        (da.noise.Wrapped(0.1), ["<1"], "takes no censored values"),
    ],
)
def test_a_law_that_does_not_fit_is_refused(law, cells, message):
    with pytest.raises(da.InputError, match=message):
        da.assimilate(UNKNOWN_NOISE, rows({"v": da.Sensor("v", law)}, v=cells), da.filters.ParticleFilter(16))
