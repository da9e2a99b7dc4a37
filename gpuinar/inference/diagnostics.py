"""Checks of a fit against its residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuinar.common.errors import OptionError, whole_number
from gpuinar.common.frozen import Frozen
from gpuinar.common.lazy import special
from gpuinar.inference.estimates import ZERO_ALPHA
from gpuinar.inference.fitted import FittedModel, FittedStack
from gpuinar.model.distribution import cumulative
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


_SPARE_LAGS = 20
_BIAS_ERROR = 0.4  # the typical size of the bias that estimating a segment's lags adds, in units of one row
_EFFECT_ROWS = 20_000  # beyond this many, what the effects take is too small to matter


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics(Frozen):
    """What ``Result.diagnostics`` returns.

    Attributes:
        fitted: The conditional mean at each position; NaN at gaps and spikes.
        residuals: Pearson's, ``(count - fitted) / sqrt(fitted * (1 + kappa * fitted))``, likewise.
        dispersions: Each segment's Pearson dispersion: 1 for Poisson variance.
        autocorrelation: At lags 1, 2, ..., of the residuals once each segment's are centred and scaled.
        ljung_box, ljung_box_df, ljung_box_p: The Ljung-Box test over those lags. A small p says that
            dependence is left.
        pit: The heights of the non-randomised PIT histogram, all near 1 if the assumed distribution fits.
    """

    fitted: np.ndarray
    residuals: np.ndarray
    dispersions: np.ndarray
    autocorrelation: np.ndarray
    ljung_box: float
    ljung_box_df: int
    ljung_box_p: float
    pit: np.ndarray

    def __repr__(self) -> str:
        dispersions, pit = (
            np.array2string(values, 1000, 2, separator=", ", threshold=20)
            for values in (self.dispersions, self.pit)
        )
        return (
            f"Diagnostics(ljung_box={self.ljung_box:.2f}, ljung_box_df={self.ljung_box_df}, "
            f"ljung_box_p={self.ljung_box_p:.3g}, dispersions={dispersions}, pit={pit})"
        )


def diagnose(model: FittedModel, lags: int | None, bins: int) -> Diagnostics:
    # A fit removes the correlation at a lag only where it is free to, and only from its share of the rows.
    free = np.count_nonzero(model.theta[:, 1:] > ZERO_ALPHA, axis=1) + (model.betas > 0)
    order, spent = (round(float(np.average(v, weights=model.lengths))) for v in (model.orders, free))
    lags = _checked_lags(lags, max(order, spent), model.series.n)
    bins = whole_number("bins", bins, 2, 100)
    correlation, variance = autocorrelations(model, lags)
    bias, bias_error = _fitting_bias(model, lags)
    paired, pairs = variance > 0, variance * (model.series.n + 2)
    statistic = float(np.sum((correlation - bias * pairs)[paired] ** 2 / (variance + bias_error**2)[paired]))
    statistic *= bool(correlation.any())
    df = max(int(paired.sum()) - spent, 1)
    return Diagnostics(
        fitted=model.by_position(model.means),
        residuals=model.by_position(model.residuals),
        dispersions=model.pearson_dispersions,
        autocorrelation=correlation,
        ljung_box=statistic,
        ljung_box_df=df,
        ljung_box_p=float(special.chdtrc(df, statistic)),
        pit=_pit_heights(model, bins),
    )


def _fitting_bias(model: FittedModel, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """What fitting does to each autocorrelation of a correct model, and how far that figure may be out.

    Each segment lowers them by about one over its length, which adds up when segments are many. The textbook
    statistic tolerates one segment's worth, so that much is left in.
    """
    n = model.series.n
    count = model.n_changes + 1
    lag = np.arange(1, lags + 1)[None]
    lengths, orders = model.lengths[:, None], model.orders[:, None]
    is_free = np.pad(model.theta[:, 1:], [(0, 0), (0, lags)])[:, :lags] > ZERO_ALPHA
    # A lag that is held at 0 keeps a negative correlation, which is half normal.
    held = ((lag <= orders) & ~is_free) * lengths * (not model.level_only)
    bias = -np.sqrt(2 / np.pi) * (np.sqrt(held).sum(axis=0) - np.sqrt(held.sum(axis=0)))
    bias -= (1 - 1 / count) * np.sum(np.maximum(1 - lag / lengths, 0) * (~is_free & (held == 0)), axis=0)
    # The estimates' own bias reaches to twice the order, and then fades as the lags do.
    reach = np.maximum(lag / np.maximum(orders, 1) - 2, 0)
    bias_error = (
        (1 - 1 / count) * _BIAS_ERROR * np.sum(model.persistence[:, None] ** reach * (orders > 0), axis=0)
    )
    return (bias - _effect_autocorrelations(model, lags)) / n, bias_error / n


def _effect_autocorrelations(model: FittedModel, lags: int) -> np.ndarray:
    """The summed autocorrelations of the directions that the baseline's effects take from the residuals."""
    if not model.n_effects:
        return np.zeros(lags)
    positions = np.arange(min(len(model.series.counts), _EFFECT_ROWS))
    columns = model.effect_columns(positions)
    directions = np.linalg.qr(columns - columns.mean(axis=0, keepdims=True)).Q
    return np.sum([lagged_products(direction, lags)[1:] for direction in directions.T], axis=0)


def _checked_lags(lags: int | None, spent: int, n: int) -> int:
    if lags is None:
        return spent + int(np.clip(n // 5 - spent, 3, _SPARE_LAGS))
    lags = whole_number("lags", lags, 1, n - 1)
    if lags <= spent:
        raise OptionError(f"lags={lags} leaves the Ljung-Box test nothing to test. Use more than {spent}.")
    return lags


def _pit_heights(model: FittedModel, bins: int) -> np.ndarray:
    """Each count spreads its weight evenly over the jump that the distribution function takes at it."""
    counts = model.series.response
    dispersions = model.by_row(model.dispersions) * (1 + model.series.kappa * model.means)
    low, high = (cumulative(counts - step, model.means, dispersions) for step in (1, 0))
    width = np.maximum(high - low, 1e-300)
    shares = [np.mean(np.clip(edge - low, 0, width) / width) for edge in np.arange(1, bins) / bins]
    return bins * np.diff([0, *shares, 1])
