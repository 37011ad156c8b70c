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
from torch.distributions import Uniform

import torchda as da
from torchda.filters import FreeRun, GPCParticleFilter
from torchda.models.decay import decay
from torchda.polynomials.indices import term_count

TIMES = [0.5, 1.0]
EXACT = {"u": da.Sensor("u", 0.0)}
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
        ("compressive", 20),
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
        (GPCParticleFilter(), None, "follow one trajectory. Use particle"),
        (GPCParticleFilter(model_noise=[1.0, 2.0]), 10, "2 values for 4 terms"),
        (GPCParticleFilter(algorithm="collocation", collocation="least_squares"), 3, "at least 4 realisations"),
        (GPCParticleFilter(algorithm="collocation", collocation="projection"), 10, "tensor or sparse grid"),
    ],
)
def test_what_does_not_fit_is_refused(filter, realisations, message):
    simulate, more = (da.simulate_realisations, [realisations]) if realisations else (da.simulate, [])
    with pytest.raises(da.InputError, match=message):
        run(decaying(), simulate(decaying(), EXACT, TIMES, *more, integrator=RK4), filter)


def test_a_checkpoint_holds_the_whole_result(tmp_path):
    twin = da.simulate_realisations(decaying(), EXACT, TIMES, 40, runs=2, integrator=RK4)
    first, again = (run(decaying(), twin, GPCParticleFilter(members=20), checkpoint=tmp_path / "a.npz") for _ in "12")
    xr.testing.assert_identical(first, again)
    other = replace(twin, realisations=replace(twin.realisations, inputs=torch.zeros_like(twin.realisations.inputs)))
    with pytest.raises(da.StorageError, match="other measurements"):
        run(decaying(), other, GPCParticleFilter(members=20), checkpoint=tmp_path / "a.npz")
