"""The distribution assumed for a count, where a mean and a variance are not enough.

Given its past, a count has the fitted mean and ``dispersion`` times that as its variance. It is negative
binomial above a dispersion of 1, Poisson at 1, and below 1 binomial with the nearest number of trials.
Where the variance grows with ``kappa``, the dispersion meant here is ``phi * (1 + kappa * mean)``.
"""

import numpy as np

from gpuinar.common.lazy import special

# Nearer to 1 than this, the other two families are Poisson but for rounding errors.
_POISSON_BAND = 1e-3
LARGEST_MEAN = 1e15


def family(dispersion: float) -> str:
    if abs(dispersion - 1) <= _POISSON_BAND:
        return "Poisson"
    return "negative binomial" if dispersion > 1 else "binomial"


def _trials(means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    return np.maximum(np.rint(means / (1 - dispersions)), np.ceil(means))


def draw(generator: np.random.Generator, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    over, under = dispersions > 1 + _POISSON_BAND, dispersions < 1 - _POISSON_BAND
    rates, excess = np.minimum(means, LARGEST_MEAN), dispersions[over] - 1
    rates[over] = np.minimum(generator.standard_gamma(rates[over] / excess) * excess, LARGEST_MEAN)
    counts, trials = np.empty(len(means)), _trials(rates[under], dispersions[under])
    counts[~under] = generator.poisson(rates[~under])
    counts[under] = generator.binomial(trials.astype(np.int64), rates[under] / trials)
    return counts


def cumulative(counts: np.ndarray, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """The chance of each count or less. A count may be -1."""
    over, under = dispersions > 1 + _POISSON_BAND, dispersions < 1 - _POISSON_BAND
    poisson = ~over & ~under
    whole = np.maximum(counts, 0)
    chance = np.empty(len(counts))
    chance[poisson] = special.pdtr(whole[poisson], means[poisson])
    chance[over] = special.betainc(
        means[over] / (dispersions[over] - 1), whole[over] + 1, 1 / dispersions[over]
    )
    trials = _trials(means[under], dispersions[under])
    failures = trials - whole[under]
    below = special.betaincc(whole[under] + 1, np.maximum(failures, 1), means[under] / trials)
    chance[under] = np.where(failures > 0, below, 1)
    return np.where(counts < 0, 0, chance)
