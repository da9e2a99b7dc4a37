"""The terms that all segments share, and the baseline that they make.

s[t] = exposure[t] * exp(covariates[t] . b + trend * t + days[t] + season[t])
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import Frozen
from gpuinar.model import tuning

PERIOD_LENGTH = "the period's length"  # the name of a ``DayEffect``


class SeasonWaves(NamedTuple):
    """A repeating pattern: a sum of waves, each going round a whole number of times in a period."""

    period: float  # in steps
    harmonics: tuple[int, ...]
    name: str = ""  # "day", "week" or "year", if the calendar has such a period
    is_found: bool = False  # the period was read from the data
    start: int = 0  # it holds from this position, and up to `stop` if there is one
    stop: int | None = None
    open: tuple[int, ...] | None = None  # the steps of the period that the waves run through, if not all

    @property
    def cycle(self) -> float:
        """The number of open steps in a period."""
        return self.period if self.open is None else len(self.open)

    @property
    def is_block(self) -> bool:
        """Whether each of its steps has a free effect, as the weekdays do."""
        return self.cycle <= 7 and self.cycle == round(self.cycle)

    def entry_length(self, n: int) -> float:
        """The code length of having the season at all: its period, if read from the data, or a bit."""
        return float(np.log(n if self.is_found else 2))

    def harmonic_length(self, harmonic: int, n: int) -> float:
        columns = 1 + (2 * harmonic < self.cycle - 1e-9)
        return float(columns * np.log(n) / 2 + np.log(1 if self.is_block else harmonic))

    def waves(self) -> np.ndarray:
        """The frequency and phase, both in turns, of each column: shape ``(columns, 2)``."""
        pairs = [
            (harmonic / self.cycle, phase)
            for harmonic in self.harmonics
            for phase in (0.0, 0.25)
            # At a period of two steps, the sine is zero throughout.
            if phase == 0 or 2 * harmonic < self.cycle - 1e-9
        ]
        return np.array(pairs).reshape(-1, 2)

    def columns(self, positions: np.ndarray, clock: np.ndarray | None = None) -> np.ndarray:
        """Shape ``(positions, columns)``. ``clock`` has the step that the wall clock shows at each."""
        frequency, phase = self.waves().T
        steps = positions if clock is None else clock
        holds = (positions >= self.start) & (positions < (self.stop or np.inf))
        if self.open is not None:
            ranks = np.full(round(self.period), -1)
            ranks[list(self.open)] = range(len(self.open))
            steps = ranks[np.floor(steps).astype(int) % len(ranks)]
            holds &= steps >= 0
        return np.cos(2 * np.pi * (steps[:, None] * frequency - phase)) * holds[:, None]

    def curve(
        self, positions: np.ndarray, coefficients: np.ndarray, clock: np.ndarray | None = None
    ) -> np.ndarray:
        repeats = clock is None and not self.start and self.stop is None
        if repeats and self.period == round(self.period) and self.period < len(positions):
            return (self.columns(np.arange(self.period)) @ coefficients)[positions % round(self.period)]
        parts = (slice(first, first + 2**16) for first in range(0, len(positions), 2**16))
        clock = positions if clock is None else clock
        return np.concatenate([self.columns(positions[part], clock[part]) @ coefficients for part in parts])


Season = SeasonWaves  # Its name in the pickles of release 0.2.


class Pattern(NamedTuple):
    """From ``start`` on, the week or the day has one shape. Unless it is the first, it is a change."""

    start: int
    closed: tuple[int, ...] = ()  # the steps of the cycle at which nothing is counted
    offset: float = 0.0  # added to the baseline's logarithm, so that every pattern has the same total
    low: int = 0  # the 95% interval of its start
    high: int = 0
    evidence: float = 0.0


class DayEffect(NamedTuple):
    """A column of the calendar, such as a holiday's. A pool leaves out the days with their own."""

    name: str
    less: tuple[str, ...] = ()
    pooled: tuple[str, ...] = ()  # those that it stood for in the series
    guess: float = 0.0  # where the fit of its coefficient starts


class Source(NamedTuple):
    """One covariate as the user gave it. With categories, it makes an indicator for each but the first."""

    name: str
    categories: tuple[str, ...] | None = None

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.categories is None else [f"{self.name}={c}" for c in self.categories[1:]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms(Frozen):
    """Given and estimated terms. Coefficients run through the covariates, trend, days and seasons.

    Attributes:
        length: The number of positions.
        exposure: Shape ``(length,)``, positive everywhere, or ``None``.
        covariates: Shape ``(length, columns)``, finite everywhere, or ``None``.
        sources: What the covariates' columns were made from.
        shift: Taken from the exponent. It is 0 unless the baseline would otherwise leave float64's range.
        days, day_values: The effects of the calendar, and their columns ``(length, days)``.
        closed_days, shut: The holidays on which nothing is counted, and whether each position is one.
        shifts: By how many steps the wall clock is ahead at each position.
        patterns, cycle, compared: Empty unless some steps of a ``cycle`` are closed, or the shape of the
            ``compared`` period changes.
    """

    length: int
    exposure: np.ndarray | None = None
    covariates: np.ndarray | None = None
    sources: tuple[Source, ...] = ()
    trend: bool = False
    seasons: tuple[SeasonWaves, ...] = ()
    coefficients: np.ndarray = field(default_factory=lambda: np.empty(0))
    covariance: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    shift: float = 0.0
    days: tuple[DayEffect, ...] = ()
    day_values: np.ndarray | None = None
    closed_days: tuple[str, ...] = ()
    shut: np.ndarray | None = None
    shifts: np.ndarray | None = None
    patterns: tuple[Pattern, ...] = ()
    cycle: int = 0
    compared: int = 0

    @property
    def is_flat(self) -> bool:
        return self.exposure is None and not (self.sources or self.trend or self.seasons or self.has_calendar)

    @property
    def has_calendar(self) -> bool:
        return bool(self.days or self.closed_days or self.patterns)

    def clock_at(self, positions: np.ndarray) -> np.ndarray:
        """The step that the wall clock shows at each position, from one that is never negative."""
        if self.shifts is None:
            return positions
        return np.maximum(positions + self.shifts[np.minimum(positions, len(self.shifts) - 1)], 0)

    def pattern_at(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted([pattern.start for pattern in self.patterns[1:]], positions, side="right")

    def offsets_at(self, positions: np.ndarray) -> np.ndarray:
        return np.array([pattern.offset for pattern in self.patterns] or [0.0])[self.pattern_at(positions)]

    def closed_at(self, positions: np.ndarray) -> np.ndarray:
        """Whether nothing is counted at each position. The baseline there means nothing."""
        closed = np.zeros(len(positions), bool) if self.shut is None else self.shut[positions]
        for number, pattern in enumerate(self.patterns):
            phases = self.clock_at(positions).astype(int) % self.cycle
            closed |= (self.pattern_at(positions) == number) & np.isin(phases, pattern.closed)
        return closed

    @cached_property
    def closed(self) -> np.ndarray:
        return self.closed_at(np.arange(self.length))

    @property
    def trend_column(self) -> int:
        return sum(len(source.labels) for source in self.sources)

    @property
    def slope(self) -> float:
        return float(self.coefficients[self.trend_column]) if self.trend else 0.0

    def given_columns(self, positions: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        columns = np.empty((len(positions), 0)) if covariates is None else covariates
        columns = np.hstack([columns, positions[:, None]]) if self.trend else columns
        return columns if self.day_values is None else np.hstack([columns, self.day_values[positions]])

    def columns(self, positions: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        waves = [season.columns(positions, self.clock_at(positions)) for season in self.seasons]
        return np.hstack([self.given_columns(positions, covariates), *waves])

    def columns_at(self, positions: np.ndarray) -> np.ndarray:
        """``columns`` within the series: the derivatives of the baseline's logarithm by the coefficients."""
        return self.columns(positions, None if self.covariates is None else self.covariates[positions])

    def baseline_at(
        self, positions: np.ndarray, exposure: np.ndarray | None, covariates: np.ndarray | None
    ) -> np.ndarray:
        given = self.given_columns(positions, covariates)
        exponent = given @ self.coefficients[: (first := given.shape[1])] - self.shift
        exponent += self.offsets_at(positions) if self.patterns else 0
        clock = None if self.shifts is None else self.clock_at(positions)
        for season in self.seasons:
            amplitudes = self.coefficients[first : (first := first + len(season.waves()))]
            exponent += season.curve(positions, amplitudes, clock)
        values = np.exp(exponent)
        return values if exposure is None else values * exposure

    def baseline(self) -> np.ndarray:
        """``s`` over the series, shape ``(length,)``."""
        return self._baseline

    @cached_property
    def _baseline(self) -> np.ndarray:
        values = self.baseline_at(np.arange(self.length), self.exposure, self.covariates)
        values.flags.writeable = False
        return values

    def code_length(self, n: int) -> float:
        length = (self.trend_column + self.trend + len(self.days)) * np.log(n) / 2
        for season in self.seasons:
            length += season.entry_length(n) + sum(season.harmonic_length(h, n) for h in season.harmonics)
        return float(length)


def unit_of(baseline: np.ndarray) -> float:
    """The geometric mean. Fits divide the baseline by it, so that gamma's floor suits any exposure."""
    return float(np.exp(np.log(baseline).mean()))


def spikes_length(spikes: np.ndarray, n: int) -> float:
    if not spikes.size:
        return 0.0
    runs = 1 + np.count_nonzero(spikes[1:] - spikes[:-1] > 1)
    return float(tuning.SPIKE_COST * len(spikes) + runs * np.log(n))


def shared_order_length(order: Any, n: Any, xp: Any = np) -> Any:
    """The code length of an order and its coefficients, when all segments share them."""
    return xp.log(xp.maximum(order, 1)) + order / 2 * xp.log(n)


def scaled_columns(columns: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    ranges = np.ptp(columns, axis=0)
    ranges[ranges == 0] = 1
    centres = columns.mean(axis=0) if weights is None else weights @ columns / weights.sum()
    return (columns - centres) / ranges, ranges


def missed_waves(terms: Terms, year: float | None) -> list[SeasonWaves]:
    """The first two yearly harmonics, if a fit left them out. A short history cannot exclude them."""
    if year is None:
        return []
    taken = [h for season in terms.seasons if abs(season.period / year - 1) < 0.05 for h in season.harmonics]
    return [SeasonWaves(year, (h,)) for h in (1, 2) if h not in taken and 2 * h < year]
