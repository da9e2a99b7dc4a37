"""The periods that a series without a calendar shows. These are only candidates: the MDL decides."""

import numpy as np

from gpuinar.model.table import size_class

_FEWEST_CYCLES = 2.7
# In units of log n. Noise reaches about 1, and the MDL asks for 2.
_STRENGTH = 1.7
_MOST_PERIODS = 3
_MOST_HARMONICS = 6
# A round period needs no digits to state, so it is taken unless it loses this much log-likelihood.
_ROUNDING = 3.0
_CALENDAR_PERIODS = (13.044375, 52.1775, 365.25)


def _quantile(values: np.ndarray, share: float) -> float:
    """NumPy's own costs ten times as much on a short series."""
    rank = int(share * len(values))
    return np.partition(values, rank)[rank]


def _levelled(counts: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
    """Logarithms of the rates, with gaps bridged and the largest jumps cut down, to mute steps and spikes."""
    known = np.flatnonzero(~np.isnan(counts))
    values = np.log(counts[known] + 0.5 + 0.02 * _quantile(counts[known], 0.5))
    if exposure is not None:
        values -= np.log(exposure[known])
    jumps = np.diff(values)
    limit = 4 * np.sqrt(np.mean(np.minimum(jumps**2, _quantile(jumps**2, 0.97))))
    if limit > 0:
        values = np.append(0, np.cumsum(np.clip(jumps, -limit, limit)))
    values = np.interp(np.arange(known[0], known[-1] + 1), known, values)
    return values - values.mean()


def _background(power: np.ndarray) -> np.ndarray:
    """The smooth part of a periodogram, which a line does not raise."""
    index = np.arange(len(power))
    reach = np.clip(0.6 * index, 5, 60).astype(int)
    first, stop = np.maximum(index - reach, 1), np.minimum(index + reach + 1, len(power))

    def local_mean(values: np.ndarray) -> np.ndarray:
        totals = np.append(0, np.cumsum(values))
        return (totals[stop] - totals[first]) / (stop - first)

    typical = np.exp(local_mean(np.log(power + 1e-9 * power.mean())) + np.euler_gamma)
    return local_mean(np.minimum(power, 4 * typical)) + 1e-12 * power.mean()


def found_periods(counts: np.ndarray, exposure: np.ndarray | None) -> list[float]:
    """The periods, in steps, of the lines that stand out in the spectrum, strongest first."""
    if np.count_nonzero(counts > 0) < 16:
        return []
    values = _levelled(counts, exposure)
    n = len(values)
    if not np.abs(values).max() > 1e-9:
        return []
    size = size_class(2 * n, 64)
    noise = _background(np.abs(np.fft.rfft(values)) ** 2)
    frequencies = np.arange(size // 2 + 1) / size
    strength = np.abs(np.fft.rfft(values, size)) ** 2 / np.interp(
        frequencies * n, np.arange(len(noise)), noise
    )
    strength[frequencies * n < _FEWEST_CYCLES] = 0
    periods: list[float] = []
    while len(periods) < _MOST_PERIODS and strength.max() > _STRENGTH * np.log(n):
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
        total = 0.0
        for harmonic, scale in zip(harmonics, scales, strict=True):
            wave = np.exp(2j * np.pi * harmonic * frequency * time)
            line, overlap = wave @ values, np.mean(wave * wave)
            overlap *= min(1, 0.99 / max(abs(overlap), 1e-9))
            power = (abs(line) ** 2 - np.real(np.conj(overlap) * line**2)) / (1 - abs(overlap) ** 2)
            total += max(power / scale - 1, 0)
        return total

    for spacing in (0.12, 0.02):
        tried = np.minimum(frequency + np.arange(-3, 4) * spacing / n, 0.5)
        scores = np.array(list(map(likelihood, tried)))
        frequency = tried[best := int(scores.argmax())]
    if 0 < best < len(tried) - 1 and (bend := np.diff(scores[best - 1 : best + 2], 2)[0]) < 0:
        frequency = min(frequency - (scores[best + 1] - scores[best - 1]) / (2 * bend) * spacing / n, 0.5)
    rounded = [p for p in (round(1 / frequency), *_CALENDAR_PERIODS) if abs(1 / p - frequency) * n < 0.5]
    merits = [likelihood(1 / period) for period in rounded]
    if merits and max(merits) > scores.max() - _ROUNDING:
        return float(rounded[int(np.argmax(merits))])
    return float(1 / frequency)
