"""The relevance vector machine against known weights and the Bayesian linear model."""

import numpy as np
import torch

from torchda.polynomials.basis import HERMITE, basis_of
from torchda.polynomials.regression import relevance_vectors


def sparse_problem(seed, samples, degree, kept, outputs=1):
    rng, basis = np.random.default_rng(seed), basis_of((HERMITE,) * 7, degree)
    design, weights = basis.design(rng.normal(size=(samples, 7))), np.zeros((basis.terms, outputs))
    for column in weights.T:
        column[rng.choice(basis.terms, kept, replace=False)] = rng.normal(size=kept)
    return torch.from_numpy(design), torch.from_numpy(weights)


def test_8_of_120_terms_are_recovered_from_60_samples():
    design, weights = map(torch.stack, zip(*(sparse_problem(seed, 60, 3, 8, 2) for seed in range(5)), strict=True))
    assert design.shape == (5, 60, 120)
    np.testing.assert_allclose(relevance_vectors(design, design @ weights).weights, weights, rtol=0, atol=1e-6)


def test_each_output_gets_its_own_noise_and_the_posterior_that_goes_with_it():
    design, weights = sparse_problem(0, 400, 2, 4, 2)
    levels = np.array([0.05, 0.4])
    targets = design @ weights + torch.from_numpy(levels * np.random.default_rng(1).normal(size=(400, 2)))
    fit = relevance_vectors(design, targets)
    np.testing.assert_allclose(fit.noise[0].sqrt(), levels, rtol=0.1)
    for output in range(2):
        cross = design * fit.relevance[:, output]
        gain = torch.linalg.solve(cross @ design.T + fit.noise[0, output] * torch.eye(400), cross).T
        covariance = torch.diag(fit.relevance[:, output]) - gain @ cross
        np.testing.assert_allclose(fit.weights[:, output], gain @ targets[:, output], atol=1e-7)
        np.testing.assert_allclose(fit.variance_at(design)[:, output], (design @ covariance @ design.T).diag(), 1e-5)


def test_units_and_an_output_of_zeros_change_nothing():
    design, weights = sparse_problem(0, 60, 2, 4)
    units = torch.tensor([1e-9, 1e9, 0.0], dtype=torch.float64)
    found = relevance_vectors(design, design @ weights * units).weights
    np.testing.assert_allclose(found[:, :2] / units[:2], weights.expand(-1, 2), atol=1e-9)
    assert not found[:, 2].any()
