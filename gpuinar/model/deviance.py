"""The distribution assumed for a count, its half-deviance, and Pearson's dispersion.

``log(value, excess)`` is a logarithm that may also use ``value - 1``, from before that sum was rounded.

Given its past, a count has the fitted mean and ``dispersion`` times that as its variance. It is negative
binomial above a dispersion of 1, Poisson at 1, and below 1 binomial with the nearest number of trials.
Where the variance grows with ``kappa``, the dispersion meant here is ``phi * (1 + kappa * mean)``.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpuinar.common import special

_Array = TypeVar("_Array", bound=Any)


def _log(value: np.ndarray, excess: np.ndarray | None = None) -> np.ndarray:
    if excess is None:
        return np.log(value)
    near = np.greater(excess, -0.5)
    return np.log(value, out=np.log1p(excess, out=np.empty(near.shape), where=near), where=~near)


def poisson(counts: _Array, means: _Array, xp: Any = np, log: Callable[..., Any] = _log) -> _Array:
    """``mean - x + x log(x / mean)`` for each count, without cancellation when counts are large."""
    ratio = means * (1 / xp.maximum(counts, 1))
    return xp.where(counts > 0, counts * (ratio - 1 - log(ratio)), means)


def negative_binomial(
    counts: _Array, means: _Array, kappa: Any, xp: Any = np, log: Callable[..., Any] = _log
) -> _Array:
    """The half-deviance for the variance ``mean * (1 + kappa * mean)``. It is Poisson's at ``kappa`` 0."""
    kappa = xp.maximum(kappa, 1e-30)
    grown, grown_count = 1 + kappa * means, 1 + kappa * counts
    inverse = 1 / (grown * xp.maximum(counts, 1))
    first = log(grown * (1 / grown_count), kappa * (means - counts) * (1 / grown_count)) * (1 / kappa)
    return first - counts * log(means * grown_count * inverse, (means - counts) * inverse)


def surprisal(counts: _Array, means: _Array, ratios: _Array, xp: Any = np, log: Any = _log) -> _Array:
    """Minus the log probability of each count, by Stirling's formula and up to a term in the count alone.

    The variance is ``ratios`` times the mean. Above 1 the law is negative binomial, and below 1 it is Efron's
    double Poisson, whose narrowing is worth little at a mean near 0.
    """
    kappa = xp.maximum(ratios - 1, 0) / means
    grown = 1 + kappa * counts
    # Half of log(1 + 1 / 6z) is the error of Stirling's formula at z, to within 0.02 for every z.
    spread = grown * (6 + kappa) / (6 + kappa / grown)
    narrowing = 1 - xp.maximum(1 - ratios, 0) * xp.minimum(means, 1)
    return negative_binomial(counts, means, kappa, xp, log) / narrowing + log(spread * narrowing) / 2


def _is_zero(kappa: Any) -> bool:
    return not isinstance(kappa, np.ndarray) and kappa == 0


def half_deviances(counts: np.ndarray, means: np.ndarray, kappa: Any) -> np.ndarray:
    """Each count's loss, on the host. ``kappa`` is a number, or one for each count."""
    return poisson(counts, means) if _is_zero(kappa) else negative_binomial(counts, means, kappa)


def saturated_likelihoods(counts: _Array, kappa: Any, xp: Any = np) -> _Array:
    """Each count's quasi log-likelihood plus its half-deviance. For ``kappa`` 0, ``x log x - x``."""
    logs = xp.log(xp.maximum(counts, 1))
    if _is_zero(kappa):
        return counts * (logs - 1)
    return counts * logs - (counts + 1 / kappa) * xp.log1p(kappa * counts)


def variances(means: _Array, kappa: Any) -> _Array:
    return means * (1 + kappa * means)


def pearson_squares(counts: _Array, means: _Array, kappa: Any) -> _Array:
    return (counts - means) ** 2 / variances(means, kappa)


def can_vary(counts: Any, means: Any, typical: Any, xp: Any = np) -> Any:
    """All rows but the certain zeros, such as closed days, which would only dilute a dispersion."""
    return (counts > 0) | (means > xp.minimum(0.02, 2e-3 * typical))


def pearson_dispersion(
    counts: Any, means: Any, kappa: Any, kept: Any = True, spent: Any = 0, xp: Any = np
) -> Any:
    """Pearson's dispersion over those ``kept`` rows that can vary, whose means took ``spent`` parameters."""
    kept = xp.broadcast_to(kept, counts.shape)
    kept = kept & can_vary(counts, means, xp.sum(means * kept) / kept.sum(), xp)
    chi_square = xp.sum(xp.where(kept, pearson_squares(counts, means, kappa), 0))
    return chi_square / xp.maximum(kept.sum() - spent, 1)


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
    sizes = means[over] / (dispersions[over] - 1)
    chance[over] = special.betainc(sizes, whole[over] + 1, 1 / dispersions[over])
    trials = _trials(means[under], dispersions[under])
    failures = trials - whole[under]
    below = special.betaincc(whole[under] + 1, np.maximum(failures, 1), means[under] / trials)
    chance[under] = np.where(failures > 0, below, 1)
    return np.where(counts < 0, 0, chance)
