"""Serial dependence in residuals, where some may be missing."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.model.table import size_class

# Smaller residuals are the rounding errors of a perfect fit.
_NEGLIGIBLE = 1e-3
LONGEST_LAG = 400  # a year of days
# A sum of autocorrelations counts beyond this many standard errors, and soon after that in full.
_BY_CHANCE, _PHASE_IN = 1.75, 3


class Correlogram(NamedTuple):
    """Each field has one entry for each lag from 1."""

    correlation: np.ndarray
    variance: np.ndarray  # of the correlation if the residuals are independent; 0 without any pair


def standardised_residuals(model: FittedModel) -> np.ndarray:
    """Pearson residuals by position, centred and scaled by segment, with 0 where one is missing."""
    centres = model.totals(model.residuals) / model.lengths
    scales = (model.pearson_dispersions > _NEGLIGIBLE**2) / np.sqrt(model.dispersions)
    return model.by_position((model.residuals - model.by_row(centres)) * model.by_row(scales), fill=0)


def lagged_products(values: np.ndarray, lags: int) -> np.ndarray:
    """``sum_t values[t] * values[t + k]`` for k from 0 to ``lags``."""
    size = size_class(len(values) + lags, 64)
    return np.fft.irfft(np.abs(np.fft.rfft(values, size)) ** 2, size)[: lags + 1]


def correlogram(model: FittedModel, products: np.ndarray) -> Correlogram:
    """From the ``lagged_products`` of ``standardised_residuals``. Lags are in positions: gaps shift none."""
    n, lags = model.series.n, len(products) - 1
    if n == len(model.series.counts):
        pairs = n - np.arange(lags + 1.0)
    else:
        pairs = np.rint(lagged_products(model.by_position(np.ones(n), fill=0), lags))
    correlation = products * (pairs > 0) / (products[0] or 1)
    return Correlogram(correlation[1:], np.abs(pairs[1:]) / (n * (n + 2.0)))


def leftover_dependence(model: FittedModel) -> float:
    """The factor, at least 1, by which autocorrelation that the fit misses raises the variance of sums."""
    typical_length = np.average(model.lengths, weights=model.lengths)
    lags = int(min(typical_length / 5, np.sqrt(model.series.n), LONGEST_LAG))
    correlation, variance = correlogram(model, lagged_products(standardised_residuals(model), lags))
    # Centring a segment lowers its autocorrelations by one over its length.
    sums = np.cumsum(correlation + len(model.lengths) * variance)
    surplus = sums - _BY_CHANCE * np.sqrt(np.cumsum(variance))
    clearest = surplus.argmax()
    return 1 + 2 * max(float(min(sums[clearest], _PHASE_IN * surplus[clearest])), 0)
