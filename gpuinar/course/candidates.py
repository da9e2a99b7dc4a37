"""The columns that a fit chooses among, laid out for the kernel, and the terms that its choice makes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gpuinar.course.kernel.state import FEWEST_COLUMNS, Pairs
from gpuinar.model import Options, SeasonWaves, Terms, size_class, tuning

_SHORT = 4096
_MOST_CELLS = 2**26
_LARGEST_EXPONENT = 200.0
_UNKNOWN_VARIANCE = 9.0  # of a log ratio: a factor of 400 either way


def _most_harmonics(season: SeasonWaves, length: int, n: int) -> int:
    """With few cycles, a sharp shape could copy the changes themselves, so it is held to a smooth one."""
    cycles = length / season.period
    most = 2 if cycles < 2.5 else 4 if cycles < 3.5 else 6 if season.is_found and cycles < 8 else 12
    if season.name == "week" and season.period > 14:
        most = 28 if cycles >= 3.5 else 7  # A weekend differs from other days in shape too.
    possible = int(season.cycle / 2 + 1e-9)
    return possible if season.is_block else min(max(min(most, n // 8), 1), possible)


def seeks_periods(terms: Terms, periods: dict[str, float] | None, options: Options) -> bool:
    return periods is None and not terms.seasons and options.season == "auto" and options.is_automatic


def _seasons(
    observed: np.ndarray,
    terms: Terms,
    periods: dict[str, float] | None,
    shown_periods: Sequence[float],
    options: Options,
) -> list[SeasonWaves]:
    """Every season to try, with all its harmonics. A wave that two of them share goes to the shorter."""
    length = observed[-1] - observed[0] + 1
    names = {p: name for name, p in (periods or {}).items()}
    if terms.seasons or options.season != "auto" or not options.is_automatic:
        tried = [season._replace(name=names.get(season.period, "")) for season in terms.seasons]
    elif periods is None:
        tried = [SeasonWaves(period, (), is_found=True) for period in shown_periods]
    else:
        longest = length / tuning.FEWEST_CYCLES
        tried = [SeasonWaves(period, (), name) for period, name in names.items() if period < longest]
    if terms.patterns and options.season == "auto" and all(season.period != terms.cycle for season in tried):
        tried.append(SeasonWaves(float(terms.cycle), (), names.get(terms.cycle, "")))
    seasons, taken = [], list[tuple[int, float]]()
    room = max(_MOST_CELLS // size_class(terms.length, 64) // 2, 16) // max(len(tried), 1)
    for season in _by_pattern(sorted(tried, key=lambda season: season.period), terms):
        every = range(1, min(_most_harmonics(season, length, len(observed)), room) + 1)
        others = [frequency for start, frequency in taken if start == season.start]
        distinct = [h for h in every if all(abs(h / season.cycle - other) * length > 0.5 for other in others)]
        taken += [(season.start, h / season.cycle) for h in range(1, int(min(season.cycle / 2, 60)) + 1)]
        # A season that was given outright has passed the check for collinearity.
        if harmonics := {*distinct, *(h for h in season.harmonics if 2 * h <= season.cycle)}:
            seasons.append(season._replace(harmonics=tuple(sorted(harmonics))))
    return seasons


def _by_pattern(seasons: list[SeasonWaves], terms: Terms) -> Iterator[SeasonWaves]:
    """A season that repeats with the patterns' cycle has a shape for each, over its open steps."""
    stops = [*(pattern.start for pattern in terms.patterns[1:]), None]
    for season in seasons:
        if not terms.patterns or terms.cycle % season.period or season.period % 1:
            yield season
            continue
        for pattern, stop in zip(terms.patterns, stops, strict=True):
            open_steps = set(range(terms.cycle)) - set(pattern.closed)
            steps = tuple(sorted({step % int(season.period) for step in open_steps}))
            yield season._replace(
                start=pattern.start,
                stop=stop,
                open=steps if len(steps) < season.period else None,
                is_found=False,
            )


def _with_equal_totals(terms: Terms) -> Terms:
    """Each pattern with the offset that gives it the first one's total, so the course follows the totals."""
    totals = []
    first = terms.coefficients.size - sum(len(season.waves()) for season in terms.seasons)
    for pattern in terms.patterns:
        steps, logs, at = np.arange(terms.cycle), np.zeros(terms.cycle), first
        for season in terms.seasons:
            amplitudes = terms.coefficients[at : (at := at + len(season.waves()))]
            if terms.cycle % season.period == 0:
                logs += season.columns(np.full(terms.cycle, pattern.start), steps) @ amplitudes
        totals.append(np.log(np.exp(np.delete(logs, pattern.closed)).sum()))
    offsets = (totals[0] - np.array(totals)).tolist()
    levelled = (each._replace(offset=offset) for each, offset in zip(terms.patterns, offsets, strict=True))
    return replace(terms, patterns=tuple(levelled))


def _shortest(season: SeasonWaves) -> SeasonWaves:
    """A period from the data, divided by any factor that all its harmonics share."""
    factor = math.gcd(*season.harmonics) if season.is_found else 1
    harmonics = tuple(harmonic // factor for harmonic in season.harmonics)
    return season._replace(period=season.period / factor, harmonics=harmonics)


@lru_cache(maxsize=64)
def _short_waves(season: SeasonWaves, length: int) -> np.ndarray:
    return season.columns(np.arange(length)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The given terms, with every season and harmonic that may join them."""

    terms: Terms
    n: int  # observations
    is_outright: bool  # the seasons were given
    least_width: int = 0

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        terms: Terms,
        periods: dict[str, float] | None,
        shown_periods: Sequence[float],
        options: Options,
        barred: Sequence[float] = (),
    ) -> "Candidates":
        """For a series ``observed`` at these positions: its calendar's ``periods``, or those it shows."""
        tried = _seasons(observed, terms, periods, shown_periods, options)
        seasons = tuple(season for season in tried if season.period not in barred)
        return cls(replace(terms, seasons=seasons), len(observed), bool(terms.seasons))

    @cached_property
    def _given(self) -> np.ndarray:
        return self.terms.given_columns(np.arange(self.terms.length), self.terms.covariates)

    @cached_property
    def _layout(self) -> list[tuple[Any, ...]]:
        """The fields of ``Pairs``, pair by pair."""
        given, n = self._given.shape[1], self.n
        rows = [(min(given - j, 2), 0.0, True, -1, False, 0.0, False) for j in range(0, given, 2)]
        for group, season in enumerate(self.terms.seasons):
            entry = 0.0 if self.is_outright else season.entry_length(n)
            for harmonic in season.harmonics:
                forced = self.is_outright and (season.is_block or harmonic == 1)
                slow = not forced and harmonic * self.terms.length / season.period < tuning.SLOW_CYCLES
                size = 1 + (2 * harmonic < season.cycle - 1e-9)
                cost = season.harmonic_length(harmonic, n)
                rows.append((size, cost, forced, group, season.is_block, entry, slow))
        return rows

    @cached_property
    def width(self) -> int:
        return size_class(2 * len(self._layout), FEWEST_COLUMNS) if self._layout else self.least_width

    @cached_property
    def pairs(self) -> Pairs:
        table = np.zeros((self.width // 2, len(Pairs._fields)))
        table[: len(self._layout)] = np.reshape(self._layout, (-1, table.shape[1]))
        size, cost, forced, group, whole, entry, slow = table.T
        return Pairs(size, cost, forced > 0, group, whole > 0, entry, slow > 0)

    @cached_property
    def _slots(self) -> np.ndarray:
        """The kernel's column for each of the terms'."""
        slots = [2 * pair + j for pair, row in enumerate(self._layout) for j in range(row[0])]
        return np.array(slots, np.int64)

    def columns(self, size: int) -> np.ndarray:
        """Shape ``(width, size)``, with the given ones standardised. A short series' are made once."""
        if (matrix := vars(self).get("_columns")) is None:
            self._fill((matrix := np.zeros((self.width, size), np.float32)).T)
            if size <= _SHORT:
                vars(self)["_columns"] = matrix
        return matrix

    def _fill(self, columns: np.ndarray) -> None:
        length, first = self.terms.length, self._given.shape[1]
        if first:
            columns[:length, :first] = (self._given - self._given.mean(axis=0)) / self._given.std(axis=0)
        for season in self.terms.seasons:
            slots = self._slots[first : (first := first + len(season.waves()))]
            if length <= _SHORT and self.terms.shifts is None:
                columns[:length, slots] = _short_waves(season, length)
                continue
            for start in range(0, length, 2**16):
                positions = np.arange(start, min(start + 2**16, length))
                waves = season.columns(positions, self.terms.clock_at(positions))
                columns[positions[0] : positions[-1] + 1, slots] = waves

    def chosen(self, coefficients: np.ndarray, covariance: np.ndarray, active: np.ndarray) -> Terms:
        """The terms that the kernel kept, with their coefficients in the user's units."""
        if not self._layout:
            return _with_equal_totals(self.terms) if self.terms.patterns else self.terms
        given = self._given.shape[1]
        is_kept = iter(active[(given + 1) // 2 :].tolist())
        seasons = [
            s._replace(harmonics=tuple(h for h in s.harmonics if next(is_kept))) for s in self.terms.seasons
        ]
        slots = self._slots[active[self._slots // 2]]
        scales = np.append(self._given.std(axis=0), np.ones(len(slots) - given))
        values = coefficients[slots] / scales
        centre = float(self._given.mean(axis=0) @ values[:given])
        covariance = covariance[np.ix_(slots, slots)] / np.outer(scales, scales)
        # A day whose every count is a spike says nothing of its effect.
        for j in range(given - len(self.terms.days), given):
            if not 0 < covariance[j, j] < _UNKNOWN_VARIANCE:
                covariance[j], covariance[:, j], covariance[j, j] = 0, 0, _UNKNOWN_VARIANCE
        terms = replace(
            self.terms,
            seasons=tuple(_shortest(season) for season in seasons if season.harmonics),
            coefficients=values,
            covariance=covariance,
            shift=centre if abs(centre) > _LARGEST_EXPONENT else 0.0,
        )
        return _with_equal_totals(terms) if terms.patterns else terms

    def guesses(self) -> np.ndarray:
        """The kernel's coefficients to start from. A holiday would otherwise pass for a spike."""
        coefficients = np.zeros(self.width)
        days = self.terms.days
        given = self._given.shape[1]
        if days:
            scales = self._given.std(axis=0)[-len(days) :]
            coefficients[given - len(days) : given] = [day.guess for day in days] * scales
        return coefficients

    def centre(self, chosen: Terms | None) -> float:
        """By how much the logarithm of the chosen terms' baseline exceeds the kernel's, which is centred."""
        if chosen is None:
            return 0.0
        given = self._given.mean(axis=0) @ chosen.coefficients[: self._given.shape[1]] - chosen.shift
        return float(given + (0 if chosen.exposure is None else np.log(chosen.exposure).mean()))
