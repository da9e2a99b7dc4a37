"""Finds the regular calendar on which sorted, distinct time labels lie."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gpuinar.common import pd
from gpuinar.data.calendars.dates import has_clock

_DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")
_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
_MONTHLY_NAMES = {1: "monthly", 3: "quarterly", 12: "yearly"}
_FIXED_NAMES = {1.0: "hourly", 24.0: "daily", 168.0: "weekly"}  # by hours
_PERIOD_NAMES = {"Y": "yearly", "Q": "quarterly", "M": "monthly", "W": "weekly", "D": "daily", "h": "hourly"}
# A weekly report that a holiday moves by two days is still weekly.
_LATENESS = 0.3
WEEKS_A_YEAR = 52.1775
_SAMPLE = 20_000
# A step that hardly any two labels are apart is a common divisor by accident.
_FEWEST_NEIGHBOURS = 0.03


@dataclass(frozen=True)
class Calendar:
    """``steps[i]`` periods part labels i and i + 1; ``shift(labels, k)`` moves each label k periods on.

    ``periods`` has the steps in a "day", a "week" and a "year", of those that hold a fixed number.
    """

    name: str
    steps: np.ndarray
    shift: Callable[[pd.Index, np.ndarray], pd.Index]
    periods: dict[str, float] = field(default_factory=dict)


def in_steps_of(days: float) -> dict[str, float]:
    """The periods of a calendar whose step is so many days."""
    year = 365.25 if days < 7 else 7 * WEEKS_A_YEAR
    return {name: round(length / days, 6) for name, length in (("day", 1), ("week", 7), ("year", year))}


def find_calendar(index: pd.Index) -> Calendar | None:
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None and index.freq.n > 0:
        return _declared(index)
    if isinstance(index, pd.PeriodIndex):
        return _periods(index)
    if len(index) < 2:
        return None
    if isinstance(index, pd.DatetimeIndex):
        return _dates(index)
    if isinstance(index, pd.TimedeltaIndex):
        return _fixed(index) or _sparse(index) or _roughly_fixed(index)
    if pd.api.types.is_integer_dtype(index):
        gaps = np.diff(index.to_numpy(dtype=np.int64))
        step = int(np.gcd.reduce(gaps))
        if np.mean(gaps == step) < _FEWEST_NEIGHBOURS:
            return None
        return Calendar("regular", gaps // step, lambda labels, k: labels.astype(np.int64) + k * step)
    return None


def fullness(index: pd.Index) -> float:
    """The share of their calendar that these labels fill, in any order; 0 if they lie on none."""
    distinct = index.dropna().unique().sort_values()
    calendar = find_calendar(distinct)
    return 0.0 if calendar is None else len(distinct) / (1 + int(calendar.steps.sum()))


def _declared(index: pd.DatetimeIndex) -> Calendar:
    def shift(labels: pd.Index, counts: np.ndarray) -> pd.Index:
        # Such an index has no gaps, so only its last label is ever shifted.
        return pd.date_range(labels[0], periods=counts.max() + 1, freq=index.freq, unit=index.unit)[counts]

    sample, periods = index[:_SAMPLE], {}
    if len(index) > 1:
        shown = _dates(sample)
        periods = shown.periods if shown and (shown.steps == 1).all() else weekly_pattern(sample)
        # Working days less holidays: no week has a fixed number of steps, but a year nearly has.
        periods = periods or {"year": 365.25 * _DAY / _gaps(sample).mean()}
    calendar = Calendar("regular", np.ones(max(len(index) - 1, 0), dtype=np.int64), shift, periods)
    return _in_zone(calendar) if index.tz is not None and not _has_times(index) else calendar


def weekly_pattern(index: pd.DatetimeIndex) -> dict[str, float]:
    """The periods of uneven steps that return each week, as opening hours do. Empty if they do not."""
    wall = index.tz_localize(None).to_numpy()
    week = int(np.searchsorted(wall, wall[0] + 7 * _DAY))
    if week >= len(wall) or (wall[week:] - wall[:-week] != 7 * _DAY).any():
        return {}
    sizes = np.unique(wall[:week].astype("datetime64[D]").astype(np.int64) % 7, return_counts=True)[1]
    return {"day": 0 if np.ptp(sizes) else sizes[0], "week": week, "year": week * WEEKS_A_YEAR}


def _has_times(index: pd.DatetimeIndex) -> bool:
    """Whether the labels differ in their time of day. A day whose midnight was skipped starts at 01:00."""
    if index.tz is None or not has_clock(index):
        return has_clock(index)
    return not _localized(index.tz_localize(None).normalize(), index.tz).equals(index)


def _localized(wall: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def _periods(index: pd.PeriodIndex) -> Calendar:
    gaps = np.diff(index.asi8)
    step = int(np.gcd.reduce(gaps)) if len(gaps) else index.freq.n
    name = _PERIOD_NAMES.get(index.freqstr.split("-")[0], "regular") if step == 1 else "regular"
    return Calendar(
        name,
        gaps // step,
        lambda labels, k: pd.PeriodIndex.from_ordinals(labels.asi8 + k * step, freq=index.freq),
        _of_periods(index, step),
    )


def _of_periods(index: pd.PeriodIndex, step: int) -> dict[str, float]:
    ordinals = index.asi8[:1] + step * np.arange(-11, 1) if len(index) else index.asi8
    sample = pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq)
    calendar = _dates(sample.start_time) if len(sample) else None
    return {} if calendar is None else calendar.periods


def _dates(index: pd.DatetimeIndex) -> Calendar | None:
    wall = index.tz_localize(None)
    if _has_times(index):
        # Steps of a few hours may follow the wall clock, and so be uneven as daylight saving starts or ends.
        may_follow_wall = index.tz is not None and wall.is_monotonic_increasing and wall.is_unique
        by_wall = _fixed(wall) if may_follow_wall else None
        by_time = _fixed(index)
        even = by_time or (by_wall and _in_zone(by_wall))
        return even or _months(wall, exact=False) or _roughly_fixed(index) or _sparse(index)
    wall = wall.normalize() if has_clock(index) else wall
    # Days and longer periods follow the wall clock, whatever daylight saving does to their length.
    exact = _months(wall, exact=True) or _parts_of_months(wall) or _working_days(wall) or _fixed(wall)
    calendar = exact or _months(wall, exact=False) or _roughly_fixed(wall) or _sparse(wall)
    return calendar if calendar is None or index.tz is None else _in_zone(calendar)


def _in_zone(calendar: Calendar) -> Calendar:
    def shift(labels: pd.Index, counts: np.ndarray) -> pd.Index:
        wall = labels.tz_localize(None)
        is_first_moment = _localized(wall.normalize(), labels.tz) == labels
        is_first_moment &= calendar.periods.get("day", 0) <= 1
        return _localized(calendar.shift(wall.where(~is_first_moment, wall.normalize()), counts), labels.tz)

    return replace(calendar, shift=shift)


def _months(wall: pd.DatetimeIndex, *, exact: bool) -> Calendar | None:
    """Months, quarters or years: on one day of the month, or (not ``exact``) about a month or more apart."""
    gaps = np.diff(wall.to_numpy().astype("datetime64[M]").astype(np.int64))
    if gaps.min() < 1:
        return None
    day = int(wall.day.max())
    if wall.is_month_end.all():
        day = 31
    if exact and not (wall.day == np.minimum(day, wall.days_in_month)).all():
        return None
    if not exact:
        if _gaps(wall).min() < 21 * _DAY:
            return None
        day = int(np.median(wall.day))
    step = int(np.gcd.reduce(gaps))

    def shift(labels: pd.Index, counts: np.ndarray) -> pd.Index:
        start = labels.tz_localize(None).to_numpy()
        month = start.astype("datetime64[M]") + counts * step * _MONTH
        date = np.minimum(month + (day - 1) * _DAY, month + _MONTH - _DAY)
        return labels + (date - start.astype("datetime64[D]"))

    return Calendar(_MONTHLY_NAMES.get(step, f"{step}-month"), gaps // step, shift, {"year": 12 / step})


def _parts_of_months(wall: pd.DatetimeIndex) -> Calendar | None:
    """The same two to four days of every month, of which one may be its last."""
    if len(wall) < 6 or _gaps(wall[:50]).min() < 5 * _DAY:
        return None
    days = np.unique(np.where(wall.is_month_end, 31, wall.day))
    if not 2 <= len(days) <= min(4, len(wall) // 3) or np.diff(days).min() < 5:
        return None

    def numbers(labels: pd.Index) -> np.ndarray:
        months = labels.to_numpy().astype("datetime64[M]").astype(np.int64)
        return months * len(days) + days.searchsorted(labels.day)

    def shift(labels: pd.Index, counts: np.ndarray) -> pd.Index:
        months, part = np.divmod(numbers(labels) + counts, len(days))
        months = months.astype("datetime64[M]")
        date = np.minimum(months + (days[part] - 1) * _DAY, months + _MONTH - _DAY)
        return labels + (date - labels.to_numpy().astype("datetime64[D]"))

    name = {2: "twice-monthly", 3: "ten-day"}.get(len(days), "quarter-month")
    steps = np.diff(numbers(wall))
    return Calendar(name, steps, shift, {"year": 12.0 * len(days)}) if np.mean(steps == 1) >= 0.5 else None


def _working_days(wall: pd.DatetimeIndex) -> Calendar | None:
    """Days of which some weekdays never occur, too consistently for chance."""
    seen = np.bincount(wall.day_of_week, minlength=7)
    mask = seen > 0
    office = mask[:5].all() and not mask[5:].any()
    by_chance = (mask.sum() / 7) ** len(wall)
    if mask.sum() < 2 or by_chance > (0.05 if office else 0.001):
        return None
    days = wall.to_numpy().astype("datetime64[D]")
    steps = np.busday_count(days[:-1], days[1:], weekmask=mask.tolist())
    if np.mean(steps == 1) < 0.5 and not (office and np.median(steps) < 4):
        return None

    def shift(labels: pd.Index, counts: np.ndarray) -> pd.Index:
        start = labels.to_numpy().astype("datetime64[D]")
        return labels + (np.busday_offset(start, counts, weekmask=mask.tolist()) - start)

    name = "working-day" if office else "/".join(_WEEKDAYS[mask])
    return Calendar(name, steps, shift, {"week": mask.sum(), "year": mask.sum() * WEEKS_A_YEAR})


def _gaps(index: pd.Index) -> np.ndarray:
    return (index[1:] - index[:-1]).to_numpy()


def _stepping(step: np.timedelta64, steps: np.ndarray) -> Calendar:
    name = _FIXED_NAMES.get(step / np.timedelta64(1, "h"), "regular")
    periods = in_steps_of(step / _DAY)
    return Calendar(name, steps.astype(np.int64), lambda labels, k: labels + k * step, periods)


def _fixed(index: pd.Index) -> Calendar | None:
    """Every gap is a multiple of the commonest one."""
    gaps = _gaps(index)
    values, counts = np.unique(gaps, return_counts=True)
    step = values[counts.argmax()]
    return None if (values % step).any() else _stepping(step, gaps // step)


def _roughly_fixed(index: pd.Index) -> Calendar | None:
    """Most gaps are about one step, and every gap is near a whole number of steps."""
    gaps = _gaps(index)
    step = np.sort(gaps)[len(gaps) // 2]
    steps = np.rint(gaps / step)
    regular = steps.min() >= 1 and np.abs(gaps / step - steps).max() <= _LATENESS
    return _stepping(step, steps) if regular else None


def _sparse(index: pd.Index) -> Calendar | None:
    """Most periods are absent, as when only days with an event are listed, but neighbours do occur."""
    gaps = _gaps(index)
    step = gaps.min()
    regular = not (gaps % step).any() and np.mean(gaps == step) >= _FEWEST_NEIGHBOURS
    return _stepping(step, gaps // step) if regular else None
