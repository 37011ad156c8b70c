import numpy as np
import pytest
import torch
from scipy import stats

from torchda.core.ensemble import Ensemble, rotated, systematic


def members(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)


@pytest.mark.parametrize("weighted", [False, True])
def test_crps_and_rank_follow_their_definitions(weighted):
    values, truth = members(2, 9, 3), 0.5 * members(2, 3)
    weights = members(2, 9).softmax(1) if weighted else torch.full((2, 9), 1 / 9, dtype=torch.float64)
    marginals = Ensemble(values, weights if weighted else None).marginals(truth)
    apart = torch.einsum("ri,rj,rijv->rv", weights, weights, (values[:, :, None] - values[:, None]).abs())
    torch.testing.assert_close(
        marginals.crps, torch.einsum("ri,riv->rv", weights, (values - truth[:, None]).abs()) - apart / 2
    )
    torch.testing.assert_close(marginals.rank, torch.einsum("ri,riv->rv", weights, (values < truth[:, None]).double()))


def test_the_interval_of_a_small_ensemble_covers_nine_in_ten():
    marginals = Ensemble(members(4000, 39, 1)).marginals()  # Its limits fall on members, not between them.
    assert (stats.norm.cdf(marginals.upper) - stats.norm.cdf(marginals.lower)).mean() == pytest.approx(0.9, abs=0.005)


def test_weighted_quantiles_follow_numpy():
    values, weights = members(1, 200, 2), members(1, 200).softmax(1)
    marginals = Ensemble(values, weights).marginals()
    expected = np.quantile(values[0], [0.05, 0.95], axis=0, weights=weights[0].numpy(), method="inverted_cdf")
    np.testing.assert_allclose(torch.cat([marginals.lower, marginals.upper]), expected)


@pytest.mark.parametrize("count, variables", [(4, 9), (9, 2), (2, 3)])
def test_rotation_keeps_the_moments_and_favours_no_direction(count, variables):
    anomalies = members(1, count, variables)
    anomalies = (anomalies - anomalies.mean(1, keepdim=True)).expand(4000, -1, -1)
    mixed = rotated(anomalies, torch.Generator().manual_seed(0))
    torch.testing.assert_close(mixed.mT @ mixed, anomalies.mT @ anomalies)
    assert mixed.mean(1).abs().max() < 1e-12
    assert mixed.mean(0).abs().max() < 0.1


def test_systematic_resampling_rounds_each_expected_count():
    weights = members(3, 20).softmax(1)
    counts = torch.stack([row.bincount(minlength=20) for row in systematic(weights, 100, 0.3)])
    assert (counts - 100 * weights).abs().max() < 1
