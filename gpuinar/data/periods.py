"""The periods that a series without a calendar shows. These are only candidates: the MDL decides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuinar.model import CountSeries, in_stacks, size_class, tuning

_MOST_HARMONICS = 6
_CALENDAR_PERIODS = (13.044375, 52.1775, 365.25)


def periodogram(values: np.ndarray, size: int) -> np.ndarray:
    parts = np.fft.rfft(values, size).view(float)
    parts *= parts
    return parts[..., ::2] + parts[..., 1::2]


class Exposed(NamedTuple):
    series: CountSeries
    exposure: np.ndarray | None


def found_periods(batch: Sequence[Exposed]) -> list[list[float]]:
    """For each series, the periods in steps of the lines that stand out in its spectrum, strongest first."""

    def shape(rates: Exposed) -> tuple[int, int]:
        return rates.series.n, rates.series.positions[-1] - rates.series.positions[0]

    return in_stacks(_periods, batch, shape)


def _periods(batch: list[Exposed]) -> list[list[float]]:
    """For series with as many counts, over as many steps. The arrays have a row for each."""
    periods: list[list[float]] = [[] for _ in batch]
    counts = np.array([series.counts[series.positions] for series, _ in batch])
    is_telling = np.add.reduce(counts > 0, axis=1) >= tuning.FEWEST_SEASONAL_COUNTS
    if not is_telling.any():
        return periods
    values = _levelled(counts, batch)
    is_telling &= np.abs(values).max(axis=1) > 1e-9
    members, n = is_telling.nonzero()[0], values.shape[1]
    values, size = values[members], size_class(2 * n, 64)
    noise = _background(periodogram(values, n))
    # Each finer frequency, in cycles over the series, lies between two of the background's.
    cycles = np.arange(size // 2 + 1) * (n / size)
    below = cycles.astype(int)
    level = np.diff(noise, append=noise[:, -1:]).take(below, axis=1)
    level *= cycles - below
    level += noise.take(below, axis=1)
    strength = periodogram(values, size) / level
    strength[:, cycles < tuning.FEWEST_FOUND_CYCLES] = 0
    for row in (strength.max(axis=1) > tuning.LINE_STRENGTH * np.log(n)).nonzero()[0]:
        periods[members[row]] = _lines(values[row], noise[row], strength[row])
    return periods


def _quantiles(values: np.ndarray, share: float) -> np.ndarray:
    rank = int(share * values.shape[1])
    return np.partition(values, rank)[:, rank, None]


def _running_totals(values: np.ndarray) -> np.ndarray:
    totals = np.zeros((len(values), values.shape[1] + 1))
    values.cumsum(axis=1, out=totals[:, 1:])
    return totals


def _levelled(counts: np.ndarray, batch: list[Exposed]) -> np.ndarray:
    """Logarithms of the rates, with gaps bridged and the largest jumps cut down, to mute steps and spikes."""
    values = np.log(counts + 0.5 + 0.02 * _quantiles(counts, 0.5))
    for row, (series, exposure) in zip(values, batch, strict=True):
        if exposure is not None:
            row -= np.log(exposure[series.positions])
    jumps = values[:, 1:] - values[:, :-1]
    squares = jumps**2
    limit = 4 * np.sqrt(np.minimum(squares, _quantiles(squares, 0.97)).mean(axis=1, keepdims=True))
    limit[limit == 0] = np.inf
    values = _running_totals(np.minimum(np.maximum(jumps, -limit), limit))
    known = [series.positions for series, _ in batch]
    if known[0][-1] - known[0][0] >= values.shape[1]:
        pairs = zip(known, values, strict=True)
        values = np.array([np.interp(np.arange(at[0], at[-1] + 1), at, row) for at, row in pairs])
    return values - values.mean(axis=1, keepdims=True)


def _background(power: np.ndarray) -> np.ndarray:
    index, mean = np.arange(power.shape[1]), power.mean(axis=1, keepdims=True)
    reach = np.clip(0.6 * index, 5, 60).astype(int)
    first = np.maximum(index - reach, 1)
    stop = np.minimum(index + reach + 1, len(index))

    def local_mean(values: np.ndarray) -> np.ndarray:
        totals = _running_totals(values)
        return (totals.take(stop, axis=1) - totals.take(first, axis=1)) / (stop - first)

    typical = np.exp(local_mean(np.log(power + 1e-9 * mean)) + np.euler_gamma)
    return local_mean(np.minimum(power, 4 * typical)) + 1e-12 * mean


def _lines(values: np.ndarray, noise: np.ndarray, strength: np.ndarray) -> list[float]:
    """The periods of one series, given its periodogram over the background."""
    n, size = len(values), 2 * (len(strength) - 1)
    frequencies = np.arange(len(strength)) / size
    periods: list[float] = []
    while len(periods) < tuning.MOST_FOUND_PERIODS and strength.max() > tuning.LINE_STRENGTH * np.log(n):
        peak = frequencies[strength.argmax()]
        period = _refined(values, noise, _fundamental(strength, peak, size))
        turns = frequencies * period
        strength[np.abs(turns - np.rint(turns)) * n / period < 2.5] = 0
        strength[np.abs(frequencies - peak) * n < 5] = 0
        periods.append(period)
    return periods


def _fundamental(strength: np.ndarray, peak: float, size: int) -> float:
    """The strongest line may be a harmonic of a sharper pattern. Then others lie at even spaces below it."""
    best, most = peak, 0.0
    for ratio in range(2, _MOST_HARMONICS + 1):
        multiples = np.arange(1, _MOST_HARMONICS + 1)
        at = np.rint(multiples[multiples % ratio > 0] * peak / ratio * size).astype(int)
        lines = strength[at[at < len(strength)]]
        support = np.sum(np.clip(lines - 5, 0, 50)) - 2 * ratio
        if lines[0] > 3 and support > most:
            best, most = peak / ratio, support
    return best


def _refined(values: np.ndarray, noise: np.ndarray, frequency: float) -> float:
    """The period near ``1 / frequency`` at which the harmonics together are strongest."""
    n = len(values)
    # A mean over one period holds none of the pattern, and most of any steps.
    width = round(1 / frequency)
    totals = np.append(0, np.cumsum(values))
    first = np.clip(np.arange(n) - width // 2, 0, n - width)
    values = values - (totals[first + width] - totals[first]) / width
    harmonics = np.arange(1, max(min(_MOST_HARMONICS, int(0.5 / frequency + 0.05)), 1) + 1)
    scales = noise[np.minimum(np.rint(harmonics * frequency * n).astype(int), len(noise) - 1)]
    time = np.arange(n)

    def likelihood(frequency: float) -> float:
        """What the waves explain, by least squares, since over few cycles they are not orthogonal."""
        first = np.exp(2j * np.pi * frequency * time)
        total, wave = 0.0, first
        for scale in scales:
            line, overlap = wave @ values, wave @ wave / n
            overlap *= min(1, 0.99 / max(abs(overlap), 1e-9))
            power = (abs(line) ** 2 - (overlap.conjugate() * line**2).real) / (1 - abs(overlap) ** 2)
            total += max(power / scale - 1, 0)
            wave = wave * first
        return total

    for spacing in (0.12, 0.02):
        tried = np.minimum(frequency + np.arange(-3, 4) * spacing / n, 0.5)
        scores = np.array(list(map(likelihood, tried)))
        frequency = tried[best := int(scores.argmax())]
    if 0 < best < len(tried) - 1 and (bend := np.diff(scores[best - 1 : best + 2], 2)[0]) < 0:
        frequency = min(frequency - (scores[best + 1] - scores[best - 1]) / (2 * bend) * spacing / n, 0.5)
    rounded = [p for p in (round(1 / frequency), *_CALENDAR_PERIODS) if abs(1 / p - frequency) * n < 0.5]
    merits = [likelihood(1 / period) for period in rounded]
    if merits and max(merits) > scores.max() - tuning.PERIOD_ROUNDING:
        return float(rounded[int(np.argmax(merits))])
    return float(1 / frequency)
