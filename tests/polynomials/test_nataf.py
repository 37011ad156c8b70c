"""The Nataf transform on laws whose Gaussian copula and marginals are known."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchda.polynomials.basis import HERMITE, basis_of
from torchda.polynomials.regression import nataf_expansion, normal_scores

CORRELATION = np.array([[1.0, 0.7, -0.4], [0.7, 1.0, 0.0], [-0.4, 0.0, 1.0]])
LAWS = [stats.lognorm(0.5), stats.norm(100, 0.01), stats.gamma(3)]
BASIS = basis_of((HERMITE,) * 3, 4)


@pytest.fixture(scope="module")
def draws():
    germs = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORRELATION, 20_000)
    return germs, np.stack([law.ppf(stats.norm.cdf(germ)) for law, germ in zip(LAWS, germs.T, strict=True)], 1)


def test_normal_scores_are_the_germs_behind_the_samples(draws):
    germs, samples = draws
    assert np.sqrt(np.square(normal_scores(torch.from_numpy(samples.T)).numpy() - germs.T).mean(1)).max() < 0.08


def test_the_expansion_has_the_moments_the_marginals_and_the_copula(draws):
    samples = draws[1]
    coefficients = nataf_expansion(torch.from_numpy(samples)[None], BASIS)[0].numpy()
    np.testing.assert_allclose(coefficients[0], samples.mean(0), rtol=1e-12)
    np.testing.assert_allclose(coefficients[1:].T @ coefficients[1:], np.cov(samples.T), rtol=1e-9)
    fresh = BASIS.design(np.random.default_rng(1).normal(size=(50_000, 3))) @ coefficients
    distances = [stats.kstest(column, law.cdf).statistic for law, column in zip(LAWS, fresh.T, strict=True)]
    np.testing.assert_allclose(distances, 0, atol=0.02)  # A Gaussian of the same moments is 0.1 from the first.
    np.testing.assert_allclose(stats.spearmanr(fresh)[0], 6 / np.pi * np.arcsin(CORRELATION / 2), atol=0.02)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_constant_and_a_copy_stay_what_they_are(draws, dtype):
    first = torch.from_numpy(draws[1][:2000, 0])
    samples = torch.stack([first, torch.full_like(first, 0.1), 2 * first], 1).to(dtype)
    coefficients = nataf_expansion(samples[None], BASIS)[0]
    assert coefficients[0, 1] == samples[0, 1]
    assert not coefficients[1:, 1].any()
    np.testing.assert_allclose(coefficients[:, 2], 2 * coefficients[:, 0], atol=1e-5)
