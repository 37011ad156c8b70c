"""One step back through a quadratic map, whose moments are known in closed form."""

import numpy as np
import pytest
import torch

from torchda.filters.bgnmk import BayesianMaps, corrected, towards
from torchda.filters.gauss_newton import projected
from torchda.polynomials.nodes import Members

BEND, SAMPLES = np.array([1.0, 0.5]), 100_000
LATER_MEAN, LATER_ROOT = np.array([2.5, -0.5]), np.array([[0.3, 0.1], [0.0, 0.2]])


def gaussian(mean, root, seed):
    draws = np.random.default_rng(seed).standard_normal((1, SAMPLES, 2))
    return Members().fit(torch.from_numpy(mean + draws @ root))


def bent(coefficients):
    """x + BEND · x₂²."""
    values = Members().values(coefficients)
    return Members().fit(values + torch.from_numpy(BEND) * values[..., 1:].square())


def moments(coefficients):
    rows = coefficients[0].numpy()
    return rows[0], rows[1:].T @ rows[1:]


@pytest.mark.parametrize("maps", ["projection", "bayesian"])
def test_the_gain_counts_the_linearisation_error_with_its_correlations(maps):
    prior, later = gaussian(0.0, np.eye(2), seed=0), gaussian(LATER_MEAN, LATER_ROOT, seed=1)
    if maps == "projection":
        found = towards(later, prior, projected(prior, bent(prior)))
    else:
        bayesian = BayesianMaps(Members(), torch.Generator().manual_seed(0))
        found = bayesian.update(prior, bayesian.forward(prior, bent(prior)), later)
    # For standard normal x, the square has mean 1 and variance 2, and is uncorrelated with x.
    predicted = np.eye(2) + 2 * np.outer(BEND, BEND)
    gain = np.linalg.inv(predicted)
    mean, covariance = moments(found)
    np.testing.assert_allclose(mean, gain @ (LATER_MEAN - BEND), atol=0.03)
    np.testing.assert_allclose(covariance, np.eye(2) + gain @ (LATER_ROOT.T @ LATER_ROOT - predicted) @ gain, atol=0.02)


@pytest.mark.parametrize("variance", [False, True])
def test_repeated_corrections_give_the_forecast_the_later_moments(variance):
    later = gaussian([2.5, 1.5], LATER_ROOT, seed=1)
    estimate = start = gaussian([1.0, 0.8], 0.1 * np.eye(2), seed=0)
    for _ in range(4):
        estimate = corrected(estimate, bent(estimate), later, variance=variance)
    mean, covariance = moments(estimate)
    np.testing.assert_allclose(mean + BEND * (mean[1] ** 2 + covariance[1, 1]), moments(later)[0], atol=1e-5)
    if variance:
        np.testing.assert_allclose(moments(bent(estimate))[1], moments(later)[1], atol=1e-5)
    else:
        np.testing.assert_allclose(covariance, moments(start)[1], atol=1e-12)
