"""Signs that the model plainly does not fit. Each must be both unlikely by chance and large."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpuinar.inference.correlation import correlogram, lagged_products, standardised_residuals
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.standard_errors import on_bounds
from gpuinar.model.table import size_class

_FALSE_ALARMS = 0.002  # for each of the two tests, over all the periods or lags it tries
_SMALLEST_SHARE = 0.02  # of the residual variance
_FEWEST_CYCLES = 3
_LONGEST_LAG = 400  # a year of days
_SHORTEST_SERIES = 24


class Misfit(NamedTuple):
    """What the residuals and the estimates give away. ``None`` or empty where nothing is wrong."""

    cycle: tuple[float, float] | None  # its period, and its share of the residual variance
    echo: tuple[int, float] | None  # a lag, and the residuals' autocorrelation at it
    not_stationary: tuple[int, ...]  # segments whose coefficients sum to the bound


def find_misfit(model: FittedModel) -> Misfit:
    """Look for leftover seasonality or autocorrelation, and for segments at the stationarity bound."""
    at_bound = tuple(j for j, theta in enumerate(model.theta) if "alpha_sum" in on_bounds(theta))
    residuals = standardised_residuals(model)
    if model.series.n < _SHORTEST_SERIES or not residuals.any():
        return Misfit(None, None, at_bound)
    cycle, echo = _cycle(residuals, model.series.n), _echo(residuals, ~np.isnan(model.series.counts))
    # A wave's autocorrelation peaks at its share of the variance. Much more, and it is one harmonic of many.
    if cycle and not (echo and abs(echo[1]) > 2 * cycle[1]):
        return Misfit(cycle, None, at_bound)
    return Misfit(None, echo, at_bound)


def _cycle(residuals: np.ndarray, n: int) -> tuple[float, float] | None:
    """Fisher's test of the periodogram's peak, on a grid fine enough for any period."""
    length = len(residuals)
    size = size_class(max(length, min(4 * length, 2**20)), 1024)
    shares = 2 * np.abs(np.fft.rfft(residuals, size)) ** 2 / (n * np.sum(residuals**2))
    # Near a period of 2 a wave has one degree of freedom, not two.
    shares[-(size // length) :] /= 2
    slowest = math.ceil(_FEWEST_CYCLES * size / length)
    peak = slowest + int(shares[slowest:].argmax())
    share = min(float(shares[peak]), 1.0)
    # A fine grid has about three times as many independent peaks as the length / 2 Fourier frequencies.
    chance = 1.5 * length * (1 - share) ** (n / 2 - 1)
    return (size / peak, share) if chance < _FALSE_ALARMS and share >= _SMALLEST_SHARE else None


def _echo(residuals: np.ndarray, observed: np.ndarray) -> tuple[int, float] | None:
    """A strong autocorrelation, which shows a season too spiky to look like a wave."""
    lags = min(len(residuals) // _FEWEST_CYCLES, _LONGEST_LAG)
    correlation, variance = correlogram(residuals, observed, lags)
    # Two outliers make a large correlation at their distance, and as large a variance by this estimate.
    robust = lagged_products(residuals**2, lags)[1:] / np.sum(residuals**2) ** 2
    critical = NormalDist().inv_cdf(_FALSE_ALARMS / (2 * lags))
    plain = correlation**2 > np.maximum(critical**2 * np.maximum(variance, robust), _SMALLEST_SHARE)
    # A season echoes at every multiple of its period, so the first strong lag is the one to name.
    strength = np.abs(correlation) * plain
    best = int(np.argmax(strength >= 0.75 * strength.max()))
    return (best + 1, float(correlation[best])) if plain.any() else None
