"""The terms that all segments share, and the baseline that they make.

s[t] = exposure[t] * exp(covariates[t] . b + trend * t + season[t])
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common.frozen import Frozen

# A season needs more cycles than this to be told from a change of level.
FEWEST_CYCLES = 1.5
# A run of spikes costs log n, and this for each count. Noise then makes one in about 70 series.
SPIKE_COST = 2.5


class Season(NamedTuple):
    """A repeating pattern: a sum of waves, each going round a whole number of times in a period."""

    period: float  # in steps
    harmonics: tuple[int, ...]
    name: str = ""  # "day", "week" or "year", if the calendar has such a period
    is_found: bool = False  # the period was read from the data

    @property
    def is_block(self) -> bool:
        """Whether each of its steps has a free effect, as the weekdays do."""
        return self.period <= 7 and self.period == round(self.period)

    def entry_length(self, n: int) -> float:
        """The code length of having the season at all: its period, if read from the data, or a bit."""
        return float(np.log(n if self.is_found else 2))

    def harmonic_length(self, harmonic: int, n: int) -> float:
        """The code length of a harmonic: half of log n for each coefficient, and its number."""
        columns = 1 + (2 * harmonic < self.period - 1e-9)
        return float(columns * np.log(n) / 2 + np.log(1 if self.is_block else harmonic))

    def waves(self) -> np.ndarray:
        """The frequency and phase, both in turns, of each column: shape ``(columns, 2)``."""
        pairs = [
            (harmonic / self.period, phase)
            for harmonic in self.harmonics
            for phase in (0.0, 0.25)
            # At a period of two steps, the sine is zero throughout.
            if phase == 0 or 2 * harmonic < self.period - 1e-9
        ]
        return np.array(pairs).reshape(-1, 2)

    def columns(self, positions: np.ndarray) -> np.ndarray:
        """Shape ``(positions, columns)``."""
        frequency, phase = self.waves().T
        return np.cos(2 * np.pi * (positions[:, None] * frequency - phase))

    def curve(self, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """``columns @ coefficients``, without holding all the columns of a long series."""
        if self.period == round(self.period) and self.period < len(positions):
            return (self.columns(np.arange(self.period)) @ coefficients)[positions % round(self.period)]
        parts = (positions[first : first + 2**16] for first in range(0, len(positions), 2**16))
        return np.concatenate([self.columns(part) @ coefficients for part in parts])


class Source(NamedTuple):
    """One covariate as the user gave it. With categories, it makes an indicator for each but the first."""

    name: str
    categories: tuple[str, ...] | None = None

    @property
    def labels(self) -> list[str]:
        """The names of its columns."""
        return [self.name] if self.categories is None else [f"{self.name}={c}" for c in self.categories[1:]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms(Frozen):
    """Given and estimated terms. Coefficients run through the covariates, the trend and the seasons.

    Attributes:
        length: The number of positions.
        exposure: Shape ``(length,)``, positive everywhere, or ``None``.
        covariates: Shape ``(length, columns)``, finite everywhere, or ``None``.
        sources: What the covariates' columns were made from.
        shift: Taken from the exponent. It is 0 unless the baseline would otherwise leave float64's range.
    """

    length: int
    exposure: np.ndarray | None = None
    covariates: np.ndarray | None = None
    sources: tuple[Source, ...] = ()
    trend: bool = False
    seasons: tuple[Season, ...] = ()
    coefficients: np.ndarray = field(default_factory=lambda: np.empty(0))
    covariance: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    shift: float = 0.0

    @property
    def is_flat(self) -> bool:
        """Whether the baseline is 1 throughout."""
        return self.exposure is None and not (self.sources or self.trend or self.seasons)

    @property
    def trend_column(self) -> int:
        """Where the trend's coefficient is, if there is one."""
        return sum(len(source.labels) for source in self.sources)

    @property
    def slope(self) -> float:
        """That of the trend, or 0."""
        return float(self.coefficients[self.trend_column]) if self.trend else 0.0

    def given_columns(self, positions: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        """The columns of the covariates and the trend."""
        columns = np.empty((len(positions), 0)) if covariates is None else covariates
        return np.hstack([columns, positions[:, None]]) if self.trend else columns

    def columns(self, positions: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        """What the coefficients multiply at these positions, given the covariates there."""
        waves = [season.columns(positions) for season in self.seasons]
        return np.hstack([self.given_columns(positions, covariates), *waves])

    def columns_at(self, positions: np.ndarray) -> np.ndarray:
        """``columns`` within the series: the derivatives of the baseline's logarithm by the coefficients."""
        return self.columns(positions, None if self.covariates is None else self.covariates[positions])

    def baseline_at(
        self, positions: np.ndarray, exposure: np.ndarray | None, covariates: np.ndarray | None
    ) -> np.ndarray:
        """``s`` at these positions, which may lie past the series, given the other terms there."""
        given = self.given_columns(positions, covariates)
        exponent = given @ self.coefficients[: (first := given.shape[1])] - self.shift
        for season in self.seasons:
            exponent += season.curve(
                positions, self.coefficients[first : (first := first + len(season.waves()))]
            )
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
        """Half of log n for each covariate's column and the trend, and what the seasons cost."""
        length = (self.trend_column + self.trend) * np.log(n) / 2
        for season in self.seasons:
            length += season.entry_length(n) + sum(season.harmonic_length(h, n) for h in season.harmonics)
        return float(length)


def unit_of(baseline: np.ndarray) -> float:
    """The geometric mean. Fits divide the baseline by it, so that gamma's floor suits any exposure."""
    return float(np.exp(np.log(baseline).mean()))


def spikes_length(spikes: np.ndarray, n: int) -> float:
    """The code length of spikes at these positions, which are in order."""
    if not spikes.size:
        return 0.0
    runs = 1 + np.count_nonzero(spikes[1:] - spikes[:-1] > 1)
    return float(SPIKE_COST * len(spikes) + runs * np.log(n))


def shared_order_length(order: Any, n: Any, xp: Any = np) -> Any:
    """The code length of an order and its coefficients, when all segments share them."""
    return xp.log(xp.maximum(order, 1)) + order / 2 * xp.log(n)


def can_vary(counts: Any, means: Any, typical: Any, xp: Any = np) -> Any:
    """All rows but the certain zeros, such as closed days, which would only dilute a dispersion."""
    return (counts > 0) | (means > xp.minimum(0.02, 2e-3 * typical))
