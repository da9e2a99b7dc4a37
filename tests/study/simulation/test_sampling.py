"""The samplers against SciPy's distributions."""

import jax
import numpy as np
import pytest
from scipy import stats

from gpuinar.study.simulation import sampling

DRAWS = 200_000


def sample(sampler, *parameters):
    seeds = np.random.default_rng(0).integers(2**64, size=DRAWS, dtype=np.uint64)
    with jax.enable_x64(True):
        return np.asarray(jax.jit(sampler)(seeds, *(np.full(DRAWS, float(value)) for value in parameters)))


def assert_follows(draws, distribution):
    """A chi-square test on bins that reach far into both tails."""
    edges = np.unique(distribution.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999]))
    expected = DRAWS * np.diff([0, *distribution.cdf(edges), 1])
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not observed[expected == 0].any()
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.card
@pytest.mark.parametrize("mean", [0.01, 1, 9.99, 10, 37.5, 1000, 1e6, 3e9])
def test_poisson(mean):
    assert_follows(sample(sampling.poisson, mean), stats.poisson(mean))


def test_poisson_at_the_largest_mean():
    draws = sample(sampling.poisson, 1e12)
    assert_follows(draws, stats.norm(1e12, 1e6))
    assert np.mean(draws % 2) == pytest.approx(0.5, abs=0.01)


@pytest.mark.card
@pytest.mark.parametrize(
    ("trials", "probability"),
    [(1, 0.3), (7, 0.9), (19, 0.5), (20, 0.5), (100, 0.11), (2000, 0.5), (10**9, 2e-9), (10**12, 0.7)],
)
def test_binomial(trials, probability):
    assert_follows(sample(sampling.binomial, trials, probability), stats.binom(trials, probability))


@pytest.mark.parametrize("shape", [0.05, 0.7, 1, 2, 50, 1e12])
def test_gamma(shape):
    distribution = stats.gamma(shape) if shape < 1e9 else stats.norm(shape, shape**0.5)
    assert_follows(sample(sampling.gamma, shape), distribution)


def test_nothing_comes_of_nothing():
    assert not sample(sampling.poisson, 0).any()
    assert not sample(sampling.gamma, 0).any()
    assert not sample(sampling.binomial, 0, 0.7).any()
    assert not sample(sampling.binomial, 50, 0).any()
