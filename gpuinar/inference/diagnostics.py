"""Checks of a fit against its residuals."""

from dataclasses import dataclass

import numpy as np

from gpuinar.checks import whole_number
from gpuinar.errors import OptionError
from gpuinar.frozen import Frozen
from gpuinar.inference.correlation import correlogram, standardised_residuals
from gpuinar.inference.distribution import cumulative
from gpuinar.inference.fitted import FittedModel

_SPARE_LAGS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics(Frozen):
    """What ``Result.diagnostics`` returns.

    Attributes:
        fitted: The conditional mean at each position; NaN where the observation is missing.
        residuals: The Pearson residuals, ``(count - fitted) / sqrt(fitted)``, likewise.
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
    """All the diagnostics of a fit."""
    from scipy.special import chdtrc

    # A segment's fit removes the correlation at its own lags, but only from its share of the rows.
    spent = round(float(np.average(model.orders, weights=np.diff(model.bounds))))
    lags, bins = _checked_lags(lags, spent, model.series.n), whole_number("bins", bins, 2, 100)
    correlation, variance = correlogram(standardised_residuals(model), ~np.isnan(model.series.counts), lags)
    paired = variance > 0
    statistic = float(np.sum(correlation[paired] ** 2 / variance[paired]))
    df = max(int(paired.sum()) - spent, 1)
    return Diagnostics(
        fitted=model.by_position(model.means),
        residuals=model.by_position(model.residuals),
        dispersions=model.pearson_dispersions,
        autocorrelation=correlation,
        ljung_box=statistic,
        ljung_box_df=df,
        ljung_box_p=float(chdtrc(df, statistic)),
        pit=_pit_heights(model, bins),
    )


def _checked_lags(lags: int | None, spent: int, n: int) -> int:
    if lags is None:
        return spent + int(np.clip(n // 5 - spent, 3, _SPARE_LAGS))
    lags = whole_number("lags", lags, 1, n - 1)
    if lags <= spent:
        raise OptionError(f"lags={lags} leaves the Ljung-Box test nothing to test. Use more than {spent}.")
    return lags


def _pit_heights(model: FittedModel, bins: int) -> np.ndarray:
    """Each count spreads its weight evenly over the jump that the distribution function takes at it."""
    counts, dispersions = model.series.response, model.by_row(model.dispersions)
    low, high = (cumulative(counts - step, model.means, dispersions) for step in (1, 0))
    width = np.maximum(high - low, 1e-300)
    shares = [np.mean(np.clip(edge - low, 0, width) / width) for edge in np.arange(1, bins) / bins]
    return bins * np.diff([0, *shares, 1])
