import numpy as np
import pytest
from scipy import stats

from gpuinar.model.deviance import cumulative, draw

LAWS = [(3.0, stats.nbinom(3, 1 / 3)), (1.0, stats.poisson(6)), (0.4, stats.binom(10, 0.6))]


@pytest.mark.parametrize(("dispersion", "law"), LAWS)
def test_the_distribution_function_is_scipys(dispersion, law):
    counts = np.arange(-1.0, 30)
    found = cumulative(counts, np.full(31, 6.0), np.full(31, dispersion))
    assert found == pytest.approx(law.cdf(counts), abs=1e-12)


def test_draws_of_mixed_families_follow_their_laws():
    dispersions = np.tile([dispersion for dispersion, _ in LAWS], 20_000)
    counts = draw(np.random.default_rng(0), np.full(len(dispersions), 6.0), dispersions).reshape(-1, 3)
    for column, (_, law) in zip(counts.T, LAWS, strict=True):
        assert [np.mean(column <= k) for k in range(20)] == pytest.approx(law.cdf(range(20)), abs=0.012)


@pytest.mark.parametrize("dispersion", [0.25, 0.998, 1, 1e6])
def test_huge_and_tiny_means(dispersion):
    counts = draw(np.random.default_rng(0), np.tile([1e12, 1e-8], 5000), np.full(10_000, float(dispersion)))
    assert counts[::2].var() == pytest.approx(dispersion * 1e12, rel=0.1)
    assert not counts[1::2].any()
