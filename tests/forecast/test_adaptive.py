"""The adaptive bases against the model's own trajectories, and inside a filter."""

import numpy as np
import pytest
import torch
from problems import kalman, normal, oscillator, run, table

import torchda as da
from torchda.filters import GNPCTU, ParticleFilter
from torchda.models.systems.lorenz84 import lorenz84
from torchda.polynomials.basis import HERMITE, basis_of
from torchda.solve.flows import AdaptiveFlow, gram_schmidt
from torchda.solve.integrator import Interval, Plan

CONSTANTS = {"a": 0.25, "b": 4.0, "F": 2.0, "G": 1.0}
STEPS = da.Integrator("rk4", 0.01, fused=False)


def test_gram_schmidt_is_qr_and_drops_a_dependent_column():
    columns = torch.randn(2, 50, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    columns[..., 4] = columns[..., 0] - 2 * columns[..., 2]
    q, r = torch.linalg.qr(columns[..., :4])
    found = gram_schmidt(columns)
    np.testing.assert_allclose(found[..., :4], 50**0.5 * q * r.diagonal(dim1=1, dim2=2).sign()[:, None], atol=1e-12)
    assert not found[..., 4].any()


@pytest.mark.slow
@pytest.mark.parametrize(("orthogonal", "trajectories"), [(True, 100), (False, 100), (False, 56)])
def test_after_four_days_it_is_ten_times_as_accurate_as_any_fit_in_the_fixed_basis(orthogonal, trajectories):
    model, basis = da.Model(lorenz84, dict.fromkeys("xyz", normal(0.0, 1.0)), CONSTANTS), basis_of((HERMITE,) * 3, 4)
    flow = AdaptiveFlow(Plan(model, STEPS), basis, orthogonal, trajectories, GNPCTU().renewal, 1)
    prior, interval = torch.eye(basis.terms, 4, dtype=torch.float64)[None, :, 1:], Interval(0.0, 0.8)
    *_, (crowd, _, _) = flow.crowds(prior, interval)
    start = flow.nodes.values(prior)
    true = flow.propagator.solver(start)(start, None, STEPS.grid(0.0, 0.8), interval)[0]
    fixed = flow.nodes.values(flow.nodes.fit(true))  # Least squares on the very points that it is judged on.
    assert (fixed - true)[:, trajectories:].norm() > 10 * (crowd - true)[:, trajectories:].norm()


@pytest.mark.parametrize("propagation", ["gram_schmidt", "nonlinear_map"])
def test_gn_pctu_with_it_is_the_kalman_filter_on_a_linear_problem(propagation):
    times, values, process = [0.0, 0.3, 0.8], np.array([[1.4, 0.2], [1.2, np.nan], [0.3, -0.5]]), (0.3, 0, 0.2)
    model = oscillator(process_noise=dict(zip("abk", process, strict=True)))
    result = run(GNPCTU(degree=2, propagation=propagation), model, table(times, values))
    mean, std, _ = kalman(times, values, process=process)
    np.testing.assert_allclose([result.analysis_mean[0], result.analysis_std[0]], [mean, std], rtol=0, atol=1e-3)


def test_gn_pctu_with_it_finds_the_posterior_of_lorenz84():
    model = da.Model(lorenz84, {"x": normal(1.0, 0.3), "y": normal(0.0, 0.3), "z": normal(-0.75, 0.3)}, CONSTANTS)
    steps = da.Integrator("rk4", 0.04, fused=False)
    twin = da.simulate(model, {"q": da.Sensor(["x", "y", "z"], 0.1)}, [0.4, 0.8], integrator=steps)
    found, exact = (
        run(filter, model, twin, integrator=steps)
        for filter in (GNPCTU(propagation="nonlinear_map"), ParticleFilter(50_000))
    )
    assert found.converged.all()
    np.testing.assert_allclose((found.analysis_mean - exact.analysis_mean) / exact.analysis_std, 0, atol=0.3)
    np.testing.assert_allclose(found.analysis_std / exact.analysis_std, 1, atol=0.2)
