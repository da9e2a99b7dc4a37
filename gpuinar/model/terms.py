"""The terms that all segments share, and the baseline that they make.

s[t] = exposure[t] * exp(covariates[t] . b + trend * t + season[t])
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuinar.frozen import Frozen


class Season(NamedTuple):
    """A repeating pattern: a sum of waves, each going round a whole number of times in a period."""

    period: float  # in steps
    harmonics: tuple[int, ...]
    name: str = ""  # "day", "week" or "year", if the calendar has such a period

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

    def columns(self, positions: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        """What the coefficients multiply at these positions, given the covariates there."""
        parts: list[Any] = [np.empty((len(positions), 0)) if covariates is None else covariates]
        parts += [positions[:, None]] * self.trend
        return np.hstack(parts + [season.columns(positions) for season in self.seasons])

    def baseline_at(
        self, positions: np.ndarray, exposure: np.ndarray | None, covariates: np.ndarray | None
    ) -> np.ndarray:
        """``s`` at these positions, which may lie past the series, given the other terms there."""
        values = np.exp(self.columns(positions, covariates) @ self.coefficients - self.shift)
        return values if exposure is None else values * exposure

    def baseline(self) -> np.ndarray:
        """``s`` over the series, shape ``(length,)``."""
        return self.baseline_at(np.arange(self.length), self.exposure, self.covariates)


def unit_of(baseline: np.ndarray) -> float:
    """The geometric mean. Fits divide the baseline by it, so that gamma's floor suits any exposure."""
    return float(np.exp(np.log(baseline).mean()))
