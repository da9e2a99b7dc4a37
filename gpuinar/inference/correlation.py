"""Serial dependence in residuals, where some may be missing."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.model.table import size_class

# Smaller residuals are the rounding errors of a perfect fit.
_NEGLIGIBLE = 1e-3
LONGEST_LAG = 400  # a year of days
# Standard errors by which a sum of autocorrelations is discounted, so that chance seldom adds any.
_DISCOUNT = 1.5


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
    lags = int(np.clip(np.average(model.lengths, weights=model.lengths) // 5, 1, LONGEST_LAG))
    correlation, variance = correlogram(model, lagged_products(standardised_residuals(model), lags))
    # Centring a segment lowers its autocorrelations by one over its length.
    sums = np.cumsum(correlation + len(model.lengths) * variance) - _DISCOUNT * np.sqrt(np.cumsum(variance))
    return 1 + 2 * max(float(sums.max()), 0)
