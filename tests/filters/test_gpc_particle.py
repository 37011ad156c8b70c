"""The particle filter over chaos coefficients, against distributions known in closed form."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from problems import RK4, normal
from scipy import stats
from scipy.integrate import solve_ivp
from torch.distributions import Uniform

import torchda as da
from torchda.filters import FreeRun, GPCParticleFilter
from torchda.models.systems.decay import decay
from torchda.models.systems.heat import exponential_modes, heat
from torchda.polynomials.basis import term_count

TIMES = [0.5, 1.0]
EXACT = {"u": da.Sensor("u", 0.0)}
PAPER = {"proposal": "bootstrap", "componentwise": True}
quietly = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


def decaying(**options):
    return da.Model(decay, {"u": 1.0}, {"rate": normal(0.0, 1.0)}, **options)


def growing(bias):
    """u(t) = t · (bias + a + 3 a b), which a quadratic expansion holds exactly."""
    inputs = {"a": Uniform(-1.0, 1.0), "b": Uniform(-1.0, 1.0)}
    return da.Model(lambda t, x, p: {"u": bias + p.a + 3 * p.a * p.b}, {"u": 0.0}, inputs)


def run(model, observations, filter, integrator=RK4, **options):
    return da.assimilate(model, observations, filter, integrator=integrator, **options).to_xarray()


def test_the_galerkin_coefficients_of_decay_converge_to_the_closed_form():
    twin, errors = da.simulate_realisations(decaying(), EXACT, [1.0], 8, integrator=RK4), []
    exact = [math.exp(0.5) * (-1) ** order / math.sqrt(math.factorial(order)) for order in range(4)]
    for degree in (3, 5, 7, 9):
        result = run(decaying(), twin, FreeRun(degree=degree), da.Integrator("rk4", 0.01, fused=False))
        errors.append(np.abs(result.free_coefficients[0, 0, :4, 0] - exact).max().item())
    assert (np.diff(np.log10(errors)) < -1).all()
    assert errors[-1] < 1e-7


def test_the_epidemics_index_set_has_the_papers_size():
    assert (term_count(3, 8, "hyperbolic"), term_count(3, 8)) == (44, 165)


def test_the_distance_is_that_between_the_distributions_and_updates_halve_it():
    twin = da.simulate_realisations(decaying(), EXACT, [1.0], 500, integrator=RK4)
    free, corrected = (run(decaying(), twin, filter) for filter in (FreeRun(), GPCParticleFilter(members=50)))
    germ = stats.norm.ppf((np.arange(4096) + 0.5) / 4096)
    scaled = free.free_coefficients[0, 0, :, 0].to_numpy() / np.sqrt([1, 1, 2, 6])
    distance = stats.wasserstein_distance(np.polynomial.hermite_e.hermeval(germ, scaled), np.exp(-germ))
    assert free.wasserstein_analysis.item() == pytest.approx(distance, rel=1e-3)
    assert corrected.wasserstein_analysis < distance / 2


@quietly
@pytest.mark.parametrize(
    ("collocation", "realisations"),
    [
        (None, 40),
        ("least_squares", 40),
        ("interpolation", 10),
        ("least_orthogonal", 10),
        ("compressive", 20),
        ("l1", 9),
        ("projection", ("tensor", 3)),
        ("projection", ("sparse", 3)),
    ],
)
def test_every_algorithm_removes_a_models_bias(collocation, realisations):
    twin = da.simulate_realisations(growing(2.0), {"u": da.Sensor("u", 1e-4)}, TIMES, realisations, integrator=RK4)
    settings = {"algorithm": "collocation", "collocation": collocation} if collocation else {}
    filter = GPCParticleFilter(members=200, model_noise=1.0, learn_noise=False, refine=False, **settings)
    last = run(growing(1.0), twin, filter).isel(run=0, time=-1, state=0)
    exact = {"0,0": 2.0, "1,0": 3**-0.5, "0,1": 0.0, "2,0": 0.0, "1,1": 1.0, "0,2": 0.0}
    np.testing.assert_allclose(last.analysis_coefficients.sel(term=list(exact)), list(exact.values()), atol=0.02)
    np.testing.assert_allclose(last.first_sobol.sel(input=["a", "b"]), [0.25, 0.0], atol=0.02)
    np.testing.assert_allclose(last.total_sobol.sel(input=["a", "b"]), [1.0, 0.75], atol=0.02)


@pytest.mark.parametrize("proposal", ["optimal", "bootstrap"])
def test_both_proposals_give_the_kalman_update_of_the_coefficients(proposal):
    model = da.Model(lambda t, x, p: {"u": p.a}, {"u": 0.0}, {"a": normal(0.0, 1.0)})
    inputs, values = np.array([-1.0, 0.5, 1.5]), np.array([0.2, 1.9, 3.0])
    table = pd.DataFrame({"t": 1.0, "a": inputs, "u": values})
    observations = da.read_observations(table, {"u": da.Sensor("u", 2.0)}, random_inputs={"a": "a"})
    filter = GPCParticleFilter(members=20_000, degree=1, model_noise=1.0, learn_noise=False, proposal=proposal)
    design = np.stack([np.ones(3), inputs], 1)
    exact = [0, 1] + design.T @ np.linalg.solve(design @ design.T + 4 * np.eye(3), values - inputs)
    np.testing.assert_allclose(
        run(model, observations, filter, start=0.0).analysis_coefficients[0, 0, :, 0], exact, atol=0.03
    )


def measured_once(inputs, noise, **columns):
    """Realisations at time 1, of states that are named as their columns."""
    table = pd.DataFrame({"t": 1.0, "a": inputs, **columns})
    return da.read_observations(table, {name: da.Sensor(name, noise) for name in columns}, random_inputs={"a": "a"})


@pytest.mark.parametrize("proposal", ["optimal", "bootstrap"])
@pytest.mark.parametrize(
    ("settings", "variances"),
    [
        ({"model_noise": 1.0, "noise_on": "forecast"}, [1.0, 0.0]),
        ({"initial_spread": [0.5, 1.0]}, [0.25, 1.0]),
        ({"model_noise": 1.0, "componentwise": True}, [1.0, 1.0]),
    ],
)
def test_each_source_of_spread_gives_its_kalman_update(proposal, settings, variances):
    model = da.Model(lambda t, x, p: {"u": p.a}, {"u": 0.0}, {"a": normal(0.0, 1.0)})
    inputs, values = np.array([-1.0, 0.5, 1.5]), np.array([0.2, 1.9, 3.0])
    filter = GPCParticleFilter(members=20_000, degree=1, learn_noise=False, proposal=proposal, **settings)
    design, prior = np.stack([np.ones(3), inputs], 1), np.diag(variances)
    exact = [0, 1] + prior @ design.T @ np.linalg.solve(design @ prior @ design.T + 4 * np.eye(3), values - inputs)
    result = run(model, measured_once(inputs, 2.0, u=values), filter, start=0.0)
    np.testing.assert_allclose(result.analysis_coefficients[0, 0, :, 0], exact, atol=0.03)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(("algorithm", "states", "degree"), [("direct", 24, 1), ("collocation", 2, 11)])
def test_componentwise_weights_reach_the_posterior_where_one_weight_collapses(algorithm, states, degree):
    """Every coefficient is off by one. The design is nearly orthogonal, so each has a Kalman update of its own."""
    model = da.Model(
        lambda t, x, p: {f"u{k}": 0 * p.a for k in range(states)},
        {f"u{k}": 0.0 for k in range(states)},
        {"a": Uniform(-1.0, 1.0)},
    )
    inputs, noise, signs = np.linspace(-1, 1, 200), 3.0, (-1.0) ** np.arange(states)
    design = np.polynomial.legendre.legvander(inputs, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    columns = {f"u{k}": sign * design.sum(1) for k, sign in enumerate(signs)}
    error = noise**2 * np.linalg.inv(design.T @ design).diagonal()
    exact = signs / (1 + error[:, None])
    filter = GPCParticleFilter(members=4000, degree=degree, algorithm=algorithm, model_noise=1.0, **PAPER)
    apart, together = (
        run(model, measured_once(inputs, noise, **columns), replace(filter, componentwise=flag), start=0.0)
        for flag in (True, False)
    )
    np.testing.assert_allclose(apart.analysis_coefficients[0, 0], exact, atol=0.1)
    assert np.abs(together.analysis_coefficients[0, 0] - exact).max() > 0.5
    assert together.effective_size < 3 < 20 < apart.effective_size


@pytest.mark.parametrize(
    "settings",
    [{"proposal": "bootstrap"}, PAPER, {"learn_noise": False}, {"learn_noise": False, "componentwise": True}],
    ids=str,
)
def test_on_a_nonlinear_model_two_updates_give_bayes_posterior(settings):
    """A bistable state from an uncertain start: the posterior mean is far from the path of any one start."""
    model = da.Model(lambda t, x, p: {"u": 2 * (x.u - x.u**3) + 0 * p.a}, {"u": 0.1}, {"a": Uniform(-1.0, 1.0)})
    values, noise, spread = np.array([0.6, -0.1]), 1.0, 0.5
    table = pd.DataFrame({"t": np.repeat(TIMES, 3), "a": [-0.5, 0.0, 0.5] * 2, "u": np.repeat(values, 3)})
    observations = da.read_observations(table, {"u": da.Sensor("u", noise)}, random_inputs={"a": "a"})
    starts = stats.norm.ppf((np.arange(2000) + 0.5) / 2000, 0.1, spread)
    paths = solve_ivp(lambda t, u: 2 * (u - u**3), (0, 1), starts, t_eval=TIMES, rtol=1e-8).y
    weights = np.exp(-1.5 * np.square((values - paths) / noise)).cumprod(1)
    filter = GPCParticleFilter(members=20_000, degree=1, initial_spread=[spread, 0.0], **settings)
    result = run(model, observations, filter, da.Integrator("rk4", 0.05, fused=False), start=0.0)
    np.testing.assert_allclose(result.analysis_mean[0, :, 0], np.average(paths, 0, weights), atol=0.02)


@quietly
@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({}, 0.003),  # Galerkin's error in the highest term.
        ({**PAPER, "algorithm": "collocation", "model_noise": 0.2}, 0.015),  # The mean of the particles' blind noise.
    ],
)
def test_a_nonlinear_forecast_goes_on_from_the_corrected_coefficients(settings, tolerance):
    """The model starts from the wrong state. Only the first time is measured, and u = 1 / (1 + a t) is the truth."""
    model = da.Model(lambda t, x, p: {"u": -p.a * x.u**2}, {"u": 1.3}, {"a": Uniform(0.0, 2.0)})
    inputs = np.linspace(0, 2, 40)
    filter = GPCParticleFilter(members=2000, degree=4, **settings)
    result = run(model, measured_once(inputs, 0.0, u=1 / (1 + inputs)), filter, start=0.0, forecast_to=2.0)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    design = np.polynomial.legendre.legvander(nodes, 4) * np.sqrt(2 * np.arange(5) + 1)
    exact = (weights / 2 / (1 + 2 * (nodes + 1))) @ design
    last = result.isel(run=0, time=-1, state=0, term=slice(5))
    np.testing.assert_allclose(last.analysis_coefficients, exact, atol=tolerance)
    assert np.abs(last.free_coefficients - exact).max() > 0.03


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("seed", [0, 1])
def test_the_papers_algorithm_beats_no_update_on_its_heat_problem(seed):
    """Figure 5 at a small size: a source that is 5% off, and half as many realisations as terms."""

    def conducting(source):
        inputs = {"z": Uniform(-torch.ones(4), torch.ones(4)), "conductivity": 10.0, "source": source}
        return da.Model(heat, {"u": torch.zeros(7)}, inputs | {"modes": exponential_modes(7, 4)})

    def distance(filter):
        return run(conducting(1.05), twin, filter, integrator, seed=seed).wasserstein_analysis.item()

    integrator, times = da.Integrator("crank_nicolson", 0.09, fused=False), 0.09 * np.arange(1, 6)
    twin = da.simulate_realisations(conducting(1.0), EXACT, times, 17, seed=seed, integrator=integrator)
    direct = GPCParticleFilter(members=500, model_noise=0.002 / 0.09**0.5, **PAPER)
    free = distance(FreeRun())
    assert free == pytest.approx(0.05 * twin.truth.samples.mean().item(), rel=0.01)  # u is proportional to the source.
    assert distance(replace(direct, noise_on="forecast")) < free / 20
    assert distance(replace(direct, algorithm="collocation", collocation="l1")) < free / 20 < distance(direct)


@quietly
@pytest.mark.parametrize("collocation", ["l1", "least_orthogonal"])
def test_each_run_and_state_is_fitted_to_the_realisations_that_it_has(collocation):
    def model(bias):
        inputs = {"a": Uniform(-1.0, 1.0)}
        return da.Model(lambda t, x, p: {"u": bias + p.a, "v": bias * p.a, "w": p.a}, dict.fromkeys("uvw", 0.0), inputs)

    sensors = {name: da.Sensor(name, 1e-4) for name in "uvw"}
    twin = da.simulate_realisations(model(2.0), sensors, [1.0], 4, runs=2, integrator=RK4)
    values = twin.realisations.values
    values[0, :, 1, 0] = values[1, :, 2, 1] = values[..., 2] = math.nan
    filter = GPCParticleFilter(members=3000, model_noise=1.0, algorithm="collocation", collocation=collocation, **PAPER)
    found = run(model(1.0), twin, filter).analysis_coefficients[:, 0].to_numpy()
    exact = np.array([[2, 0, 0], [1, 2, 1], [0, 0, 0], [0, 0, 0]]) / np.sqrt([[1], [3], [5], [7]])
    np.testing.assert_allclose(found, [exact, exact], atol=0.06)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise_on": "mean"}, "filter.noise_on"),
        ({"componentwise": "yes"}, "filter.componentwise"),
        ({"initial_spread": [1.0, -1.0]}, "filter.initial_spread"),
        ({"noise_on": "forecast", "model_noise": [1.0, 2.0]}, "only the mean term"),
        (PAPER, "stay alike"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(da.InputError, match=message):
        GPCParticleFilter(**settings)


def test_precise_realisations_collapse_the_plain_algorithm_with_a_warning():
    twin = da.simulate_realisations(growing(2.0), {"u": da.Sensor("u", 1e-3)}, TIMES, 200, integrator=RK4)
    filter = GPCParticleFilter(members=100, degree=2, model_noise=1.0)
    assert run(growing(1.0), twin, filter).effective_size.min() > 50
    with pytest.warns(da.AssimilationWarning, match="collapsed.*proposal=optimal"):
        run(growing(1.0), twin, replace(filter, proposal="bootstrap"))


def test_the_mass_outside_the_bounds_is_reported_and_can_be_kept_out():
    model = decaying(bounds={"u": (0, None)})
    twin = da.simulate_realisations(model, EXACT, [1.0], 200, integrator=RK4)
    free = run(model, twin, FreeRun(degree=1))
    mean, slope = free.free_coefficients[0, 0, :, 0]
    assert free.unphysical_mass.item() == pytest.approx(stats.norm.cdf(-mean / abs(slope)), abs=0.005)
    masses = [
        run(model, twin, GPCParticleFilter(members=20, degree=1, refine=False, bounded=b)).unphysical_mass
        for b in (False, True)
    ]
    assert masses[0] > 0.01 and masses[1] < 1e-3


def test_a_table_of_realisations_may_be_ragged_and_unordered(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": rng.choice(TIMES, 150, p=[0.3, 0.7]), "k": rng.normal(size=150)})
    table["amount"] = np.exp(-table.k * table.time).where(table.index != 7)
    table.to_csv(tmp_path / "lab.csv", index=False)
    sensors = {"amount": da.Sensor("u", 0.001)}
    observations = da.read_observations(tmp_path / "lab.csv", sensors, random_inputs={"k": "rate"})
    result = run(decaying(), observations, GPCParticleFilter(members=50), start=0.0)
    np.testing.assert_allclose(result.analysis_mean[0, :, 0], np.exp(np.square(TIMES) / 2), rtol=0.01)


@pytest.mark.parametrize(
    ("filter", "realisations", "message"),
    [
        (da.filters.EnKF(), 10, "many realisations. Use gpc_particle"),
        (GPCParticleFilter(), None, "follow one trajectory. Use nn_transport"),
        (GPCParticleFilter(model_noise=[1.0, 2.0]), 10, "2 values for 4 terms"),
        (GPCParticleFilter(algorithm="collocation", collocation="least_squares"), 3, "at least 4 realisations"),
        (GPCParticleFilter(initial_spread=[1.0, 2.0]), 10, "initial_spread has 2 values for 4 terms"),
        (GPCParticleFilter(algorithm="collocation", collocation="least_orthogonal"), 5, "at most 4 realisations"),
        (GPCParticleFilter(algorithm="collocation", collocation="projection"), 10, "tensor or sparse grid"),
    ],
)
def test_what_does_not_fit_is_refused(filter, realisations, message):
    simulate, more = (da.simulate_realisations, [realisations]) if realisations else (da.simulate, [])
    with pytest.raises(da.InputError, match=message):
        run(decaying(), simulate(decaying(), EXACT, TIMES, *more, integrator=RK4), filter)


@quietly
@pytest.mark.parametrize("collocation", ["l1", "least_orthogonal"])
def test_the_papers_algorithm_keeps_to_its_checkpoint_and_follows_device_and_dtype(collocation, tmp_path):
    twin = da.simulate_realisations(growing(2.0), EXACT, TIMES, 10, runs=2, integrator=RK4)
    settings = {"algorithm": "collocation", "collocation": collocation, "noise_on": "forecast", "initial_spread": 0.01}
    filter, model = GPCParticleFilter(model_noise=1.0, **settings, **PAPER), growing(1.0)
    first = run(model, twin, filter, checkpoint=tmp_path / "a.npz")
    xr.testing.assert_identical(first, run(model, twin, filter, checkpoint=tmp_path / "a.npz"))
    with torch.device("meta"):
        single = run(model, twin, filter, device="cpu", dtype="float32")
    for result in (first, single):
        np.testing.assert_allclose(result.analysis_mean[..., 0], [[1.0, 2.0]] * 2, atol=0.1)


def test_a_checkpoint_holds_the_whole_result(tmp_path):
    twin = da.simulate_realisations(decaying(), EXACT, TIMES, 40, runs=2, integrator=RK4)
    first, again = (run(decaying(), twin, GPCParticleFilter(members=20), checkpoint=tmp_path / "a.npz") for _ in "12")
    xr.testing.assert_identical(first, again)
    other = replace(twin, realisations=replace(twin.realisations, inputs=torch.zeros_like(twin.realisations.inputs)))
    with pytest.raises(da.StorageError, match="other measurements"):
        run(decaying(), other, GPCParticleFilter(members=20), checkpoint=tmp_path / "a.npz")
