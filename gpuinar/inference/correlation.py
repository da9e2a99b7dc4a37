"""Serial dependence in residuals, where some may be missing."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.model.table import size_class

# Smaller residuals are the rounding errors of a perfect fit.
_NEGLIGIBLE = 1e-3


class Correlogram(NamedTuple):
    """Each field has one entry for each lag from 1."""

    correlation: np.ndarray
    variance: np.ndarray  # of the correlation if the residuals are independent; 0 without any pair


def standardised_residuals(model: FittedModel) -> np.ndarray:
    """Pearson residuals by position, centred and scaled by segment, with 0 where one is missing."""
    centres = np.add.reduceat(model.residuals, model.bounds[:-1]) / np.diff(model.bounds)
    scales = (model.pearson_dispersions > _NEGLIGIBLE**2) / np.sqrt(model.dispersions)
    return model.by_position((model.residuals - model.by_row(centres)) * model.by_row(scales), fill=0)


def lagged_products(values: np.ndarray, lags: int) -> np.ndarray:
    """``sum_t values[t] * values[t + k]`` for k from 0 to ``lags``."""
    size = size_class(len(values) + lags, 64)
    return np.fft.irfft(np.abs(np.fft.rfft(values, size)) ** 2, size)[: lags + 1]


def correlogram(residuals: np.ndarray, observed: np.ndarray, lags: int) -> Correlogram:
    """The autocorrelations of ``standardised_residuals``. Lags are in positions, so gaps shift nothing."""
    products, n = lagged_products(residuals, lags), float(observed.sum())
    pairs = n - np.arange(lags + 1) if observed.all() else np.rint(lagged_products(1.0 * observed, lags))
    correlation = np.where(pairs > 0, products, 0) / (products[0] or 1)
    return Correlogram(correlation[1:], np.abs(pairs[1:]) / (n * (n + 2)))
