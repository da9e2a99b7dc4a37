"""How many steps of an index make a day, a week and a year."""

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.calendars.time_index import TIME_TYPES, are_years

_DAY = np.timedelta64(1, "D")
_WEEKS_A_YEAR = 52.1775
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
    shorter = {"month": year / 12, "week": year / _WEEKS_A_YEAR, "day": year / 365.25, "hour": year / 8766}
    return {"year": year} | {
        unit: periods.get(unit) or steps for unit, steps in shorter.items() if steps > 0.99
    }


def _periods(index: pd.Index | None) -> dict[str, float] | None:
    if index is None or len(index) < 2:
        return None
    index = index[:_SAMPLE]
    if isinstance(index, pd.PeriodIndex):
        index = index.start_time
    if isinstance(index, TIME_TYPES):
        return _of_times(index)
    return _of_numbers(index) if index.dtype.kind in "iuf" else None


def _in_steps_of(days: float) -> dict[str, float]:
    year = 365.25 if days < 7 else 7 * _WEEKS_A_YEAR
    return {name: round(length / days, 6) for name, length in (("day", 1), ("week", 7), ("year", year))}


def _of_numbers(index: pd.Index) -> dict[str, float] | None:
    values = index.to_numpy(dtype=np.float64)
    gaps = np.diff(values)
    step = gaps.mean()
    if not step > 0 or np.ptp(gaps) > 0.1 * step:
        return None
    for vocabulary, days in _DAYS_BY_NAME:
        if headings.is_named(index.name, vocabulary):
            return _in_steps_of(days * step)
    for vocabulary, months in _MONTHS_BY_NAME:
        if headings.is_named(index.name, vocabulary):
            return {"year": round(12 / (months * step), 4)}
    return {"year": round(1 / step, 4)} if are_years(np.floor(values)) else None


def _of_times(index: pd.Index) -> dict[str, float] | None:
    elapsed = index.asi8.view(f"m8[{index.unit}]")
    gaps = np.diff(elapsed) / _DAY
    if gaps.min() <= 0:
        return None
    if gaps.min() == gaps.max() < 1 or isinstance(index, pd.TimedeltaIndex):
        return _evenly(gaps)
    wall = index.tz_localize(None).to_numpy()
    gaps = np.diff(wall) / _DAY
    months = np.diff(wall.astype("datetime64[M]").astype(np.int64))
    if months.min() == months.max() >= 1 and not (gaps == 28).all():
        return {"year": 12 / months[0]}
    if (even := _repeating(wall) or (None if index.freq else _evenly(gaps))) is not None:
        return even
    # Working days less holidays, or half months: no week has a fixed number of steps, but a year nearly has.
    return {"year": 365.25 / gaps.mean()} if index.freq and np.ptp(gaps) else _evenly(gaps)


def _evenly(gaps: np.ndarray) -> dict[str, float] | None:
    step = np.median(gaps)
    return _in_steps_of(step) if step > 0 and np.abs(gaps / step - 1).max() <= 0.3 else None


def _repeating(wall: np.ndarray) -> dict[str, float] | None:
    """Uneven steps in a pattern that returns each week, as with working days or opening hours."""
    week = int(np.searchsorted(wall, wall[0] + 7 * _DAY))
    if week >= len(wall) or (wall[week:] - wall[:-week] != 7 * _DAY).any() or not np.ptp(np.diff(wall)):
        return None
    days = wall[:week].astype("datetime64[D]").astype(np.int64) % 7
    sizes = np.unique(days, return_counts=True)[1]
    return {"day": 0 if np.ptp(sizes) else sizes[0], "week": week, "year": week * _WEEKS_A_YEAR}
