"""How many steps of an index make a day, a week and a year."""

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.calendars.regular import WEEKS_A_YEAR, find_calendar, in_steps_of, weekly_pattern
from gpuinar.calendars.time_index import TIME_TYPES, are_years

_SAMPLE = 20_000
_DAYS_BY_NAME = ((headings.HOUR, 1 / 24), (headings.DAY, 1), (headings.WEEK, 7))
_MONTHS_BY_NAME = ((headings.MONTH, 1), (headings.QUARTER, 3), (headings.YEAR, 12))


def calendar_periods(index: pd.Index | None) -> dict[str, float] | None:
    """The steps in a ``"day"``, a ``"week"`` and a ``"year"``, for each that holds at least two.

    The index must be in order and without gaps. None means that its labels say nothing of time.

    >>> calendar_periods(pd.date_range("2020-01-01", periods=30))
    {'week': 7.0, 'year': 365.25}
    """
    periods = _periods(index)
    return None if periods is None else {name: float(n) for name, n in periods.items() if n >= 2}


def steps_in_units(index: pd.Index) -> dict[str, float]:
    """The steps in a year, and in each shorter unit of time down to one step. Empty if the labels do not say.

    >>> steps_in_units(pd.period_range("2020-01", periods=30, freq="M"))
    {'year': 12.0, 'month': 1.0}
    """
    periods = _periods(index) or {}
    if "year" not in periods:
        return {}
    year = float(periods["year"])
    shorter = {"month": year / 12, "week": year / WEEKS_A_YEAR, "day": year / 365.25, "hour": year / 8766}
    return {"year": year} | {
        unit: periods.get(unit) or steps for unit, steps in shorter.items() if steps > 0.99
    }


def _periods(index: pd.Index | None) -> dict[str, float] | None:
    if index is None or len(index) < 2:
        return None
    if not isinstance(index, TIME_TYPES):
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
