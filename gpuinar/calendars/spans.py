"""Periods from seconds to years, as users name them, and which of them a time falls in."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpuinar.common.errors import OptionError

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
        """Its length, unless it is made of months."""
        return self.n * _SECONDS[self.unit] if self.unit in _SECONDS else None

    @property
    def months(self) -> int | None:
        """Its length, if it is made of months."""
        return self.n * _MONTHS[self.unit] if self.unit in _MONTHS else None

    @property
    def within_day(self) -> bool:
        """Whether it follows elapsed time, as hours do, and not the wall clock."""
        return self.unit in ("s", "min", "h")

    def numbers(self, times: pd.DatetimeIndex, first: pd.Timestamp) -> np.ndarray:
        """The period of each time, counted from the one that holds ``first``."""
        if self.within_day:
            return ((times - self._start(first)) // pd.Timedelta(seconds=self.seconds)).to_numpy()
        return (
            times.tz_localize(None).to_period(self.unit + self.anchor).asi8 - self._ordinal(first)
        ) // self.n

    def labels(self, count: int, first: pd.Timestamp) -> pd.Index:
        """The first ``count`` periods: dates up to days, and pandas periods from weeks on."""
        if self.within_day:
            return self._start(first) + pd.to_timedelta(
                np.arange(count) * self.n * _SECONDS[self.unit], unit="s"
            )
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
    """A period such as ``"day"``, ``"D"``, ``"15min"``, ``"4 weeks"`` or ``"W-SAT"``.

    >>> str(parse_span("15min", "every"))
    '15 minutes'
    """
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
