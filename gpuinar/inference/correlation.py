"""Serial dependence in residuals, where some may be missing."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.stack import FittedStack
from gpuinar.model.spectrum import periodogram
from gpuinar.model.table import size_class

# Smaller residuals are the rounding errors of a perfect fit.
_NEGLIGIBLE = 1e-3
LONGEST_LAG = 400  # a year of days
# A sum of autocorrelations counts beyond this many standard errors, and soon after that in full.
_BY_CHANCE, _PHASE_IN = 1.75, 3


class Correlogram(NamedTuple):
    """Each field has a row for each series, and an entry for each lag from 1."""

    correlation: np.ndarray
    variance: np.ndarray  # of the correlation if the residuals are independent; 0 without any pair


def standardised_residuals(stack: FittedStack) -> np.ndarray:
    """Pearson residuals ``(series, positions)``, centred and scaled by segment, with 0 for any missing."""
    centres = stack.totals(stack.residuals) / stack.lengths
    scales = (stack.pearson_dispersions > _NEGLIGIBLE**2) / np.sqrt(stack.dispersions)
    return stack.by_position((stack.residuals - stack.by_row(centres)) * stack.by_row(scales))


def lagged_products(values: np.ndarray, lags: int) -> np.ndarray:
    """``sum_t values[..., t] * values[..., t + k]`` for k from 0 to ``lags``."""
    size = size_class(values.shape[-1] + lags, 64)
    return np.fft.irfft(periodogram(values, size), size)[..., : lags + 1]


def correlogram(stack: FittedStack, products: np.ndarray) -> Correlogram:
    """From the ``lagged_products`` of ``standardised_residuals``. Lags are in positions: gaps shift none."""
    n, lags = stack.n[:, None], products.shape[1] - 1
    pairs = n - np.arange(lags + 1.0)
    if (has_gaps := stack.n < stack.extents).any():
        pairs[has_gaps] = np.rint(lagged_products(stack.by_position(np.ones(1))[has_gaps], lags))
    correlation = products * (pairs > 0) / np.where(products[:, :1] == 0, 1, products[:, :1])
    return Correlogram(correlation[:, 1:], np.abs(pairs[:, 1:]) / (n * (n + 2.0)))


def autocorrelations(model: FittedModel, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The two fields of one model's ``Correlogram``, up to this lag."""
    correlation, variance = correlogram(
        model.stack, lagged_products(standardised_residuals(model.stack), lags)
    )
    return correlation[0], variance[0]


def leftover_dependence(model: FittedModel) -> float:
    """The factor, at least 1, by which autocorrelation that the fit misses raises the variance of sums."""
    typical_length = np.average(model.lengths, weights=model.lengths)
    lags = int(min(typical_length / 5, np.sqrt(model.series.n), LONGEST_LAG))
    correlation, variance = autocorrelations(model, lags)
    # Centring a segment lowers its autocorrelations by one over its length.
    sums = np.cumsum(correlation + len(model.lengths) * variance)
    surplus = sums - _BY_CHANCE * np.sqrt(np.cumsum(variance))
    clearest = surplus.argmax()
    return 1 + 2 * max(float(min(sums[clearest], _PHASE_IN * surplus[clearest])), 0)
