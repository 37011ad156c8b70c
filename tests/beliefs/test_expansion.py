import numpy as np
import pytest
import torch
from problems import normal
from scipy import stats
from torch import distributions as laws

import torchda as da
from torchda.core.expansion import Expansion, folded
from torchda.core.germs import Germs
from torchda.polynomials.basis import HERMITE, basis_of
from torchda.polynomials.regression import nataf_expansion


def expanded(prior, degree=6, **options):
    model = da.Model(lambda t, x, p: {"x": 0 * x.x}, {"x": prior}, **options)
    germs = Germs(model)
    basis = basis_of(germs.families, degree)
    return Expansion(germs.expansion(basis)[None], basis, model)


@pytest.mark.parametrize(
    ("prior", "options", "reference"),
    [
        (laws.Normal(2.0, 3.0), {}, stats.norm(2, 3)),
        (laws.Normal(0.5, 1.0), {"bounds": {"x": (0, None)}}, stats.truncnorm(-0.5, np.inf, 0.5)),
        (laws.Uniform(1.0, 4.0), {}, stats.uniform(1, 3)),
        (laws.LogNormal(1.0, 0.5), {}, stats.lognorm(0.5, scale=np.e)),
        (laws.LogNormal(1.0, 0.5), {"bounds": {"x": (0, None)}}, stats.lognorm(0.5, scale=np.e)),
        (laws.Gamma(3.0, 2.0), {}, stats.gamma(3, scale=0.5)),
        (laws.Beta(2.0, 3.0), {}, stats.beta(2, 3)),
        (laws.Exponential(2.0), {}, stats.expon(scale=0.5)),
        (da.TruncatedNormal(1.0, 1.0, 0.0, 2.5), {}, stats.truncnorm(-1, 1.5, 1)),
    ],
)
def test_a_prior_keeps_its_moments_and_quantiles(prior, options, reference):
    belief = expanded(prior, **options)
    marginals = belief.marginals(torch.tensor([[reference.ppf(0.3)]]))
    np.testing.assert_allclose(np.ravel(belief.moments), [reference.mean(), reference.std()], rtol=0.015)
    ends = np.ravel([marginals.lower, marginals.upper])
    np.testing.assert_allclose(ends, reference.ppf([0.05, 0.95]), atol=0.06 * reference.std())
    assert marginals.rank.item() == pytest.approx(0.3, abs=0.015)


def test_priors_with_dependent_components_keep_their_covariance():
    covariance = torch.tensor([[2.0, 0.6], [0.6, 1.0]], dtype=torch.float64)
    root = expanded(laws.MultivariateNormal(covariance[0], covariance), 2).coefficients[0, 1:]
    torch.testing.assert_close(root.T @ root, covariance)
    root = expanded(laws.Dirichlet(torch.tensor([2.0, 3.0, 5.0])), 3).coefficients[0, 1:]
    np.testing.assert_allclose(root.T @ root, stats.dirichlet([2, 3, 5]).cov(), atol=4e-4)
    assert expanded(laws.Independent(normal([1.0, 2.0], 3.0), 1), 2).moments[1][0].tolist() == pytest.approx([3, 3])


def test_folding_keeps_the_covariance_and_can_be_undone():
    basis = basis_of((HERMITE,) * 3, 2)
    wide = torch.randn(2, basis.terms + 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    narrow, unfolded = folded(wide, basis)
    torch.testing.assert_close(narrow.mT @ narrow, wide.mT @ wide)
    torch.testing.assert_close(unfolded(narrow), wide)


def test_the_nataf_transform_recovers_a_gaussian_copula():
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 20_000)
    samples = np.stack([np.exp(0.5 * scores[:, 0]), scores[:, 1] + 0.1 * scores[:, 1] ** 3, 0 * scores[:, 0] + 2], 1)
    basis = basis_of((HERMITE,) * 3, 4)
    coefficients = nataf_expansion(torch.tensor(samples)[None], basis)[0].numpy()
    np.testing.assert_allclose(coefficients[1:].T @ coefficients[1:], np.cov(samples.T), atol=1e-10)
    again = basis.design(np.random.default_rng(1).normal(size=(20_000, 3))) @ coefficients
    assert max(stats.ks_2samp(again[:, i], samples[:, i]).statistic for i in range(2)) < 0.02
    assert stats.spearmanr(*again.T[:2])[0] == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=0.02)
