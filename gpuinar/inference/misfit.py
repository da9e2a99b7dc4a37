"""Signs that the model plainly does not fit. Each must be both unlikely by chance and large."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpuinar.inference.correlation import LONGEST_LAG, correlogram, lagged_products, standardised_residuals
from gpuinar.inference.estimates import is_at_ceiling
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.spans import pinned_changes
from gpuinar.model.table import size_class

_FALSE_ALARMS = 0.002  # for each of the two tests, over all the periods or lags it tries
_SMALLEST_SHARE = 0.02  # of the residual variance
_FEWEST_CYCLES = 3
_SHORTEST_SERIES = 24
_NEARLY_ONE = 0.95


class Misfit(NamedTuple):
    """What the residuals and the estimates give away. Each field is falsy where nothing is wrong."""

    cycle: tuple[float, float] | None  # its period, and its share of the residual variance
    echo: tuple[int, float] | None  # a lag, and the residuals' autocorrelation at it
    not_stationary: tuple[int, ...]  # segments whose coefficients sum to the bound
    wandering: tuple[int, ...]  # other segments whose coefficients sum to nearly 1
    pinned: tuple[int, ...]  # changes that the minimum span keeps from where the data put them
    no_room: int  # the observations that a change needs, if the series has fewer


def find_misfit(model: FittedModel) -> Misfit:
    """Look for leftover seasonality or autocorrelation, a wandering level, and spans that bind."""
    at_ceiling = is_at_ceiling(model)
    rows = model.series.n if model.level_only else model.lengths
    wandering = (model.persistence >= _NEARLY_ONE) & ~at_ceiling & (rows >= _SHORTEST_SERIES)
    needed = 2 * model.criterion.shortest
    was_sought = model.options.method != "given" and model.options.n_changes is None
    return Misfit(
        *_cycle_and_echo(model),
        not_stationary=tuple(at_ceiling.nonzero()[0].tolist()),
        wandering=tuple(wandering.nonzero()[0].tolist()),
        pinned=pinned_changes(model) if model.options.method != "given" else (),
        no_room=needed if was_sought and model.series.n < needed else 0,
    )


def _cycle_and_echo(model: FittedModel) -> tuple[tuple[float, float] | None, tuple[int, float] | None]:
    residuals = standardised_residuals(model)
    length, squares = len(residuals), residuals @ residuals
    if model.series.n < _SHORTEST_SERIES or not squares:
        return None, None
    # One transform serves both: fine enough for any period, and long enough that no lag wraps round.
    size = size_class(max(length + LONGEST_LAG, min(4 * length, 2**20)), 1024)
    power = np.abs(np.fft.rfft(residuals, size)) ** 2
    products = np.fft.irfft(power, size)[: min(length // _FEWEST_CYCLES, LONGEST_LAG) + 1]
    cycle = _cycle(power * (2 / (model.series.n * squares)), length, model.series.n)
    echo = _echo(model, residuals, products)
    # A wave's autocorrelation peaks at its share of the variance. Much more, and it is one harmonic of many.
    return (cycle, None) if cycle and not (echo and abs(echo[1]) > 2 * cycle[1]) else (None, echo)


def _cycle(shares: np.ndarray, length: int, n: int) -> tuple[float, float] | None:
    """Fisher's test of the peak of a periodogram, given as shares of the variance."""
    size = 2 * (len(shares) - 1)
    # Near a period of 2 a wave has one degree of freedom, not two.
    shares[-(size // length) :] /= 2
    slowest = math.ceil(_FEWEST_CYCLES * size / length)
    peak = slowest + int(shares[slowest:].argmax())
    share = min(float(shares[peak]), 1.0)
    # A fine grid has about three times as many independent peaks as the length / 2 Fourier frequencies.
    chance = 1.5 * length * (1 - share) ** (n / 2 - 1)
    return (size / peak, share) if chance < _FALSE_ALARMS and share >= _SMALLEST_SHARE else None


def _echo(model: FittedModel, residuals: np.ndarray, products: np.ndarray) -> tuple[int, float] | None:
    """A strong autocorrelation, which shows a season too spiky to look like a wave."""
    (correlation, variance), lags = correlogram(model, products), len(products) - 1
    critical = NormalDist().inv_cdf(_FALSE_ALARMS / (2 * lags)) ** 2
    plain = correlation**2 > np.maximum(critical * variance, _SMALLEST_SHARE)
    if plain.any():
        # Two outliers make a large correlation at their distance, and as large a variance by this estimate.
        plain &= correlation**2 > critical * lagged_products(residuals**2, lags)[1:] / products[0] ** 2
    if not plain.any():
        return None
    # A season echoes at every multiple of its period, so the first strong lag is the one to name.
    strength = np.abs(correlation) * plain
    best = int(np.argmax(strength >= 0.75 * strength.max()))
    return best + 1, float(correlation[best])
