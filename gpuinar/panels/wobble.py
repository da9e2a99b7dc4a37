"""The noise that all series share: one factor, by which every mean is multiplied."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 4


class Wobble(NamedTuple):
    """Of the factor's logarithm. ``long_run`` over n is the variance of its mean over many rows."""

    variance: float
    long_run: float

    def of_mean(self, rows: np.ndarray) -> np.ndarray:
        """The variance of its mean over so many rows, as for a first-order autoregression."""
        rho = (self.long_run - self.variance) / (self.long_run + self.variance)
        return self.long_run / rows - 2 * self.variance * rho * (1 - rho**rows) / (rows * (1 - rho)) ** 2


def estimate_wobble(residuals: np.ndarray, weights: np.ndarray) -> Wobble:
    """From the products of different series' residuals, in which their own noise has no part.

    Both arrays have shape (series, time), and ``residuals`` are multiplied by the weights. Plain steps and
    outliers of their mean are taken out first, or a shared change would pass for noise and hide itself.
    """
    rows = np.count_nonzero(weights, axis=0) > 1
    if rows.sum() < 10:
        return Wobble(1e-12, 1e-12)
    weights = weights[:, rows]
    residuals = np.clip(residuals[:, rows], -5 * np.sqrt(weights), 5 * np.sqrt(weights))
    total = weights.sum(axis=0)
    mean = residuals.sum(axis=0) / total
    shifts = _plain_steps(mean, total)
    standard = (mean - shifts) * np.sqrt(total)
    bound = 4 * max(np.quantile(np.abs(standard), 0.8) / 1.28, 1)
    residuals = (residuals - weights * shifts) * (np.abs(standard) <= bound)
    sums = residuals.sum(axis=0)

    def covariance(lag: int) -> float:
        late, early = slice(lag, None), slice(len(sums) - lag)
        pairs = total[late] @ total[early] - np.einsum("it,it->", weights[:, late], weights[:, early])
        products = sums[late] @ sums[early] - np.einsum("it,it->", residuals[:, late], residuals[:, early])
        return float(products / pairs)

    lags = np.arange(int(2 * len(sums) ** (1 / 3)))
    covariances = np.array([covariance(lag) for lag in lags.tolist()])
    error = float(np.mean(sums**2) / np.mean(total**2) / np.sqrt(len(sums)))
    variance = max(covariances[0], 0) + error + 1e-12
    rho = np.clip(covariances[1] / variance, 0, 0.95)
    # Each form misses a kind of dependence that the other sees.
    windowed = variance + 2 * covariances[1:] @ np.minimum(2 - 2 * lags[1:] / len(lags), 1)
    return Wobble(variance, float(max(variance * (1 + rho) / (1 - rho), windowed)))


def _plain_steps(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The levels between those steps that stand well out of the dependent noise that they leave."""
    length, bounds = len(values), [0, len(values)]
    levels = plain = np.full(length, weights @ values / weights.sum())
    for _ in range(_MOST_STEPS):
        gains = np.zeros(length)
        for start, stop in pairwise(bounds):
            left = np.cumsum(weights[start:stop])
            sums = np.cumsum((weights * (values - levels))[start:stop])[:-1]
            gains[start + 1 : stop] = sums**2 / np.maximum(left[:-1] * (1 - left[:-1] / left[-1]), 1e-300)
        if gains.max() <= 0:
            break
        bounds = sorted([*bounds, int(gains.argmax())])
        means = np.add.reduceat(weights * values, bounds[:-1]) / np.add.reduceat(weights, bounds[:-1])
        levels = np.repeat(means, np.diff(bounds))
        rest = (values - levels) * np.sqrt(weights)
        rho = np.clip(rest[1:] @ rest[:-1] / (rest @ rest + 1e-300), 0, 0.95)
        if gains.max() > 4 * np.log(length) * np.mean(rest**2) * (1 + rho) / (1 - rho):
            plain = levels
    return plain
