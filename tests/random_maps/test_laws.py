"""Each law against SciPy's, in its bulk and its tails, and the streams behind them."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchda.errors import InputError
from torchda.models import laws
from torchda.models.random import Random

DRAWS = 100_000
LEVELS = np.array([1e-4, 1e-3, 1e-2, *np.linspace(0.05, 0.95, 19), 1 - 1e-2, 1 - 1e-3, 1 - 1e-4])
UNLIKELY = 1e-4


def random_for(count=DRAWS, first=12345):
    """Neighbouring keys, as one member has from step to step, are the hardest case for the mixer."""
    return Random(first + torch.arange(count, dtype=torch.float64), 0.5, set())


def assert_follows(draws, law):
    """By a chi-squared test on bins whose outermost hold a ten-thousandth each, and by the two extremes."""
    draws, edges = np.asarray(draws), np.unique(law.ppf(LEVELS))
    edges = edges[law.sf(edges) > 5 / len(draws)]
    expected = len(draws) * np.diff([0, *law.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > UNLIKELY
    assert len(draws) * min(law.cdf(draws.min()), law.sf(np.nextafter(draws.max(), -np.inf))) > UNLIKELY


def test_the_stream_is_splitmix64():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # Its first outputs from the seed 0.
    counters = laws.counters_of(torch.tensor([1.0, 2.0, 3.0]), 0, torch.tensor(0))
    assert laws.uniform(counters).tolist() == [((bits >> 12) + 0.5) / 2**52 for bits in published]


def test_uniform_and_normal():
    assert_follows(random_for().uniform(), stats.uniform())
    assert_follows(random_for().normal(), stats.norm())
    assert_follows(Random(torch.tensor(7.0).double(), 1.0, set()).normal((100, 1000)).flatten(), stats.norm())


@pytest.mark.parametrize("shape", [0.02, 0.5, 1.0, 2.5, 300.0, 1e8])
def test_gamma(shape):
    assert_follows(random_for().gamma(shape, 3.0), stats.gamma(shape, scale=3.0))


@pytest.mark.parametrize("mean", [1e-3, 0.7, 9.99, 10.0, 37.5, 1000.0, 1e8])
def test_poisson(mean):
    draws = random_for().poisson(mean)
    assert_follows(draws, stats.poisson(mean))
    assert (draws == draws.round()).all()


@pytest.mark.parametrize(
    ("size", "chance"),
    [(1, 0.3), (5, 0.9), (19, 0.5), (20, 0.5), (150, 0.93), (763, 0.2), (10**8, 3e-8), (10**8, 2e-7), (10**8, 0.5)]
    + [(10**8, 1 - 1e-8), (10**8 + 1, 0.999)],
)
def test_binomial(size, chance):
    draws = random_for().binomial(size, chance)
    assert_follows(draws, stats.binom(size, chance))
    assert (draws == draws.round()).all()


def test_large_counts_keep_their_last_digit():
    for draws in (random_for().poisson(1e8), random_for().binomial(1e8, 0.4)):
        assert stats.chisquare(np.bincount((draws % 16).long())).pvalue > UNLIKELY


@pytest.mark.parametrize(("size", "chance"), [(20, 0.5), (1000, 0.01), (2500, 0.4), (10**8, 1e-7), (10**8, 0.3)])
def test_rejection_uses_the_true_probabilities_far_into_the_tails(size, chance):
    """No sample reaches there."""
    law = stats.binom(size, chance)
    counts = np.unique(np.clip(np.round(law.mean() + law.std() * np.linspace(-12, 12, 49)), 0, size))
    given = torch.tensor(counts), torch.tensor(float(size)).double(), torch.tensor(chance, dtype=torch.float64)
    ratios = laws._log_binomial(*given).numpy() - np.log(law.pmf(counts))
    assert np.ptp(ratios) < 1e-8


def test_the_hats_lie_above_the_probabilities(monkeypatch):
    """Then rejection is exact. A try at the hat's full height must fail everywhere."""
    across = torch.linspace(1e-6, 1 - 1e-6, 20_001, dtype=torch.float64)[:, None]
    monkeypatch.setattr(laws, "uniform", lambda counters, number=0: torch.ones_like(across) if number else across)
    means = torch.tensor([10.0, 10.4, 11.0, 13.25, 14.04, 30.0, 100.5, 1e3, 1e5, 5e7], dtype=torch.float64)
    assert not laws._try_poisson(across, means)[1].any()
    for share in (1e-6, 0.1, 0.3, 0.5):
        sizes, chance = (means / share).ceil(), torch.tensor(share, dtype=torch.float64)
        assert not laws._try_binomial(across, sizes, chance)[1].any()


@pytest.mark.parametrize("level", [2.0**-53, 1e-9, 0.3, 1 - 1e-9, 1 - 1e-12])
def test_inversion_gives_the_quantiles(monkeypatch, level):
    monkeypatch.setattr(laws, "uniform", lambda counters: torch.full(counters.shape, level, dtype=torch.float64))
    assert random_for(1).poisson(9.5).item() == stats.poisson(9.5).ppf(level)
    assert random_for(1).binomial(1e8, 6e-8).item() == stats.binom(10**8, 6e-8).ppf(level)
    assert random_for(1).binomial(12, 0.4).item() == stats.binom(12, 0.4).ppf(level)


@pytest.mark.parametrize("size", [3, 400, 10**8])
def test_euler_multinomial(size):
    rates = np.array([0.6, 0.0, 1.5, 0.05])
    chances = -np.expm1(-0.5 * rates.sum()) * rates / rates.sum()
    counts = random_for().euler_multinomial(size, rates.tolist()).numpy()
    for exits in ([0], [2], [3], [0, 2], [0, 3], [0, 1, 2, 3]):  # The sums tell whether the exits compete.
        assert_follows(counts[exits].sum(0), stats.binom(size, chances[exits].sum()))
    assert not counts[1].any()


def test_certain_and_impossible_arguments():
    random, inf, nan = Random(torch.tensor(3.0).double(), 1.0, set()), math.inf, math.nan
    assert random.binomial([0, 0, 1e8, 1e8], [0.5, 1.0, 0.0, 1.0]).tolist() == [0, 0, 0, 1e8]
    assert random.poisson(0.0) == random.gamma(0.0) == random.gamma(2.0, 0.0) == 0
    assert random.euler_multinomial(9, [0.0, 0.0]).tolist() == random.euler_multinomial(0, [1, 2]).tolist() == [0, 0]
    assert random.binomial([2.5, -1, inf, nan, 5, 5, 5], [0.5, 0.5, 0.5, 0.5, -0.1, 1.1, nan]).isnan().all()
    assert random.poisson([-1, inf, nan]).isnan().all() and random.gamma([-1, inf, nan, 1], [1, 1, 1, -1]).isnan().all()
    assert random.euler_multinomial(9, [-1.0, 2.0]).isnan().all()
    with pytest.raises(InputError, match="takes only a shape"):
        random.normal(0.5)
    with pytest.raises(InputError, match="a list of rates"):
        random.euler_multinomial(9, 0.5)


def test_calls_and_steps_are_independent():
    random = random_for()
    draws = [random.uniform(), random.uniform(), random.normal(), random.gamma(0.5), random.poisson(40.0)]
    draws += [random.binomial(1000, 0.3), random_for(first=12346).uniform()]
    ranks = stats.rankdata(torch.stack(draws), axis=1)
    for values in (ranks, abs(ranks - DRAWS / 2)):
        assert abs(np.corrcoef(values) - np.eye(len(draws))).max() < 4 / math.sqrt(DRAWS)


def test_a_draw_does_not_depend_on_its_batch():
    """A large batch makes one try at a time, and a small one several."""
    sizes = torch.arange(6000.0).double()

    def draws(key, size):
        random = Random(key, 1.0, set())
        return torch.stack([random.binomial(size, 0.02), random.poisson(size / 100), random.gamma(size / 1000)])

    whole = draws(sizes + 99, sizes)
    torch.testing.assert_close(torch.vmap(draws, out_dims=1)(sizes + 99, sizes), whole, rtol=1e-12, atol=0)
    for member in range(0, 6000, 250):
        torch.testing.assert_close(draws(sizes[member] + 99, sizes[member]), whole[:, member], rtol=1e-12, atol=0)
