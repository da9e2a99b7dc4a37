"""Periods from seconds to years, and how many steps of an index make each."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from gpuinar.common import OptionError, pd
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.regular import WEEKS_A_YEAR, find_calendar, in_steps_of, weekly_pattern
from gpuinar.data.calendars.time_index import are_years, holds_times

_NAMES = {
    "s": "second seconds s S sec secs",
    "min": "minute minutes min mins T",
    "h": "hour hours hourly h H hr",
    "D": "day days daily D d",
    "W": "week weeks weekly W w wk",
    "M": "month months monthly M ME MS",
    "Q": "quarter quarters quarterly Q q QE QS",
    "Y": "year years yearly annual Y y A YE YS yr",
}
_UNITS = {name: unit for unit, spellings in _NAMES.items() for name in spellings.split()}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "D": 86_400, "W": 7 * 86_400}
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_SPAN = re.compile(r"([1-9]\d{0,5})?[ -]?([a-z]+)(-[a-z]{3})?", re.IGNORECASE)


@dataclass(frozen=True)
class Span:
    """``n`` times a pandas ``unit``, whose ``anchor`` (as in ``W-SAT``) says where it ends."""

    n: int
    unit: str
    anchor: str = ""

    def __str__(self) -> str:
        noun = _NAMES[self.unit].split()[0]
        return noun if self.n == 1 else f"{self.n} {noun}s"

    @property
    def seconds(self) -> int | None:
        return self.n * _SECONDS[self.unit] if self.unit in _SECONDS else None

    @property
    def months(self) -> int | None:
        return self.n * _MONTHS[self.unit] if self.unit in _MONTHS else None

    @property
    def within_day(self) -> bool:
        """Whether it follows elapsed time, as hours do, and not the wall clock."""
        return self.unit in ("s", "min", "h")

    def numbers(self, times: pd.DatetimeIndex, first: pd.Timestamp) -> np.ndarray:
        """The period of each time, counted from the one that holds ``first``."""
        if self.within_day:
            return ((times - self._start(first)) // pd.Timedelta(seconds=self.seconds)).to_numpy()
        ordinals = times.tz_localize(None).to_period(self.unit + self.anchor).asi8
        return (ordinals - self._ordinal(first)) // self.n

    def labels(self, count: int, first: pd.Timestamp) -> pd.Index:
        """The first ``count`` periods: dates up to days, and pandas periods from weeks on."""
        if self.within_day:
            seconds = np.arange(count) * self.n * _SECONDS[self.unit]
            return self._start(first) + pd.to_timedelta(seconds, unit="s")
        ordinals = self._ordinal(first) + self.n * np.arange(count)
        periods = pd.PeriodIndex.from_ordinals(ordinals, freq=self.unit + self.anchor)
        return periods.start_time if self.unit == "D" else periods

    def _start(self, first: pd.Timestamp) -> pd.Timestamp:
        wall = first.tz_localize(None)
        return first - (wall - wall.normalize()) % pd.Timedelta(seconds=self.seconds)

    def _ordinal(self, first: pd.Timestamp) -> int:
        ordinal = first.tz_localize(None).to_period(self.unit + self.anchor).ordinal
        return ordinal - ordinal % self.n if self.months and 12 % self.months == 0 else ordinal


def parse_span(text: object, option: str) -> Span:
    """A period such as ``"day"``, ``"D"``, ``"15min"``, ``"4 weeks"`` or ``"W-SAT"``."""
    match = _SPAN.fullmatch(text.strip()) if isinstance(text, str) else None
    if match and (unit := _UNITS.get(match[2].lower() if len(match[2]) > 2 else match[2])):
        anchor = (match[3] or "").upper()
        if not anchor or (match[2][-1] != "S" and _is_frequency(unit + anchor)):
            return Span(int(match[1] or 1), unit, anchor)
    raise OptionError(
        f"{option} must be a period such as second, minute, hour, day, week, month, quarter, year, "
        f"15min, 4W or W-SAT, not {text!r}."
    )


def _is_frequency(text: str) -> bool:
    try:
        pd.Period("2000-01-01", text)
    except ValueError:
        return False
    return True


_SAMPLE = 20_000
_DAYS_BY_NAME = ((headings.HOUR, 1 / 24), (headings.DAY, 1), (headings.WEEK, 7))
_MONTHS_BY_NAME = ((headings.MONTH, 1), (headings.QUARTER, 3), (headings.YEAR, 12))


def calendar_periods(index: pd.Index | None) -> dict[str, float] | None:
    """The steps in a ``"day"``, a ``"week"`` and a ``"year"``, for each that holds at least two.

    The index must be in order and without gaps. None means that its labels say nothing of time.
    """
    periods = _periods(index)
    return None if periods is None else {name: float(n) for name, n in periods.items() if n >= 2}


def steps_in_units(index: pd.Index) -> dict[str, float]:
    """The steps in a year, and in each shorter unit down to one step. Empty if the labels do not say."""
    periods = _periods(index) or {}
    if "year" not in periods:
        return {}
    year = float(periods["year"])
    shorter = {"month": year / 12, "week": year / WEEKS_A_YEAR, "day": year / 365.25, "hour": year / 8766}
    whole = {unit: periods.get(unit) or steps for unit, steps in shorter.items() if steps > 0.99}
    return {"year": year} | whole


def _periods(index: pd.Index | None) -> dict[str, float] | None:
    if index is None or len(index) < 2:
        return None
    if not holds_times(index):
        return _of_numbers(index[:_SAMPLE]) if index.dtype.kind in "iuf" else None
    sample = index[:_SAMPLE]
    calendar = find_calendar(sample) if sample.is_monotonic_increasing and sample.is_unique else None
    if calendar is None:
        return None
    if isinstance(sample, pd.DatetimeIndex) and (calendar.steps > 1).any():
        return weekly_pattern(sample) or None
    return calendar.periods


def _of_numbers(index: pd.Index) -> dict[str, float] | None:
    values = index.to_numpy(dtype=np.float64)
    gaps = np.diff(values)
    step = gaps.mean()
    if not step > 0 or np.ptp(gaps) > 0.1 * step:
        return None
    for vocabulary, days in _DAYS_BY_NAME:
        if headings.is_named(index.name, vocabulary):
            return in_steps_of(days * step)
    for vocabulary, months in _MONTHS_BY_NAME:
        if headings.is_named(index.name, vocabulary):
            return {"year": round(12 / (months * step), 4)}
    return {"year": round(1 / step, 4)} if are_years(np.floor(values)) else None
