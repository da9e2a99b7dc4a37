"""What each period of a dated series holds: holidays, working days and days of the month."""

from __future__ import annotations

import re
from collections import defaultdict
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common.errors import OptionError
from gpuinar.common.lazy import pd
from gpuinar.model.terms import PERIOD_LENGTH

ANY = "other holidays"
ON_WEEKENDS = "other holidays on a weekend"
OBSERVED = "an observed day"
BRIDGE = "a bridging day"
YEARS_END = "the year's last week"
WORKING_DAYS = "working days"
_WEEKEND = frozenset({5, 6})
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


class Holidays(NamedTuple):
    dates: dict[str, list[date]]
    observed: dict[str, list[date]]  # the days off in place of those that fell on a weekend
    weekend: frozenset[int]
    uncovered: tuple[int, ...]


class DayTable(NamedTuple):
    """Columns by name, with an entry for each day; or for each period, if those are longer."""

    of: np.ndarray  # the entry of each position
    columns: dict[str, np.ndarray]
    pools: dict[str, list[str]]  # the columns that are sums of others, and those others
    uncovered: tuple[int, ...] = ()


@lru_cache(maxsize=32)
def holidays_in(holidays: str | tuple[str, ...], first: int, last: int) -> Holidays:
    """Those of a country or region from one year to another, or those of a list of dates."""
    dates, observed = defaultdict(list), defaultdict(list)
    if not isinstance(holidays, str):
        for day in map(date.fromisoformat, holidays):
            dates[f"the holiday of {day.day} {day:%B}"].append(day)
        return Holidays(dict(dates), {}, _WEEKEND, ())
    try:
        import holidays as package
    except ImportError:  # A checkout may be run without being installed.
        raise OptionError(
            f"holidays={holidays!r} needs the holidays package: run pip install holidays. Or list the dates."
        ) from None
    country, _, region = holidays.partition("-")
    try:
        known = package.country_holidays(country, subdiv=region or None)
    except NotImplementedError as error:
        raise OptionError(
            f"holidays={holidays!r} is not known ({error}). Give a country's code such as 'US', "
            "one with a region such as 'DE-BY', or dates."
        ) from None
    settings: dict[str, Any] = {
        "years": range(first, last + 1),
        "categories": [
            kind for kind in ("public", "government", "bank") if kind in known.supported_categories
        ],
        "language": next((code for code in known.supported_languages if code.startswith("en")), None),
    }
    actual, every = (
        package.country_holidays(country, region or None, observed=o, **settings) for o in (False, True)
    )
    for day in sorted(actual):
        dates[min(actual.get_list(day), key=len)].append(day)
    for day in sorted(set(every) - set(actual)):
        nearest = min(
            actual, key=lambda other: (other.weekday() not in known.weekend) * 4 + abs((other - day).days)
        )
        observed[min(actual.get_list(nearest), key=len)].append(day)
    uncovered = sorted(set(range(first, last + 1)) - {day.year for day in actual})
    return Holidays(dict(dates), dict(observed), frozenset(known.weekend), tuple(uncovered))


def _extents(index: pd.Index, year: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each position's entry, and each entry's first day and the day after its last."""
    times = index.start_time if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    days = times.to_numpy().astype("datetime64[D]")
    if year > 100:
        starts, of = np.unique(days, return_inverse=True)
        return of, starts, starts + _DAY
    if 12 % year == 0:
        step, months = round(12 / year) * _MONTH, days.astype("datetime64[M]")
        # A quarter or a year may be dated by its last day.
        months -= (step - _MONTH) * int(((days + _DAY).astype("datetime64[M]") > months).all())
        return np.arange(len(days)), months.astype("datetime64[D]"), (months + step).astype("datetime64[D]")
    turn = round(year / 12) if year % 12 == 0 else 1
    return np.arange(len(days)), days, np.append(days[1:], days[-1] + (days[-turn] - days[-turn - 1]))


def _holiday_days(days: np.ndarray, holidays: Holidays) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each holiday's days off among these consecutive days, and the days of the weekend."""
    weekend = np.isin((days.astype(int) + 3) % 7, list(holidays.weekend))
    off = {name: np.isin(days, np.array(dates, "M8[D]")) for name, dates in holidays.dates.items()}
    for name, dates in holidays.observed.items():
        off[name] |= np.isin(days, np.array(dates, "M8[D]"))
    return off, weekend


def _daily(days: np.ndarray, holidays: Holidays) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    off, weekend = _holiday_days(days, holidays)
    is_off = np.any([np.zeros(len(days), bool), *off.values()], axis=0)
    columns = {}
    pools = defaultdict(list)
    for name, its_days in off.items():
        moves = len({day.weekday() for day in holidays.dates[name]}) > 1
        parts = {
            ANY: (name, its_days & ~weekend),
            ON_WEEKENDS: (f"{name} on a weekend" if moves else name, its_days & weekend),
            "the day before other holidays": (f"the day before {name}", np.roll(its_days, -1) & ~is_off),
            "the day after other holidays": (f"the day after {name}", np.roll(its_days, 1) & ~is_off),
        }
        for pool, (label, values) in parts.items():
            if values.any():
                columns[label] = values
                pools[pool].append(label)
    rests = is_off | weekend
    new_year = (days + 7 * _DAY).astype("datetime64[Y]") > days.astype("datetime64[Y]")
    columns[OBSERVED] = np.isin(
        days, np.array([day for its_days in holidays.observed.values() for day in its_days], "M8[D]")
    )
    columns[BRIDGE] = ~rests & np.roll(rests, 1) & np.roll(rests, -1)
    columns[YEARS_END] = new_year & ~rests
    columns[f"{YEARS_END}end"] = new_year & weekend & ~is_off
    columns["the week before the year's last"] = np.roll(new_year, -7) & ~is_off
    columns["the year's first days"] = ~rests & (days - days.astype("datetime64[Y]") < 4 * _DAY)
    return columns, dict(pools)


def holiday_table(index: pd.Index, year: float, holidays: str | tuple[str, ...]) -> DayTable:
    of, starts, stops = _extents(index, year)
    days = np.arange(starts[0] - 9 * _DAY, stops[-1] + 9 * _DAY)
    first, last = (int(str(day)[:-6]) for day in (starts[0], stops[-1] - _DAY))
    known = holidays_in(holidays, max(first - 1, 1), last + 1)
    uncovered = tuple(each for each in known.uncovered if first <= each <= last)

    def totals(values: np.ndarray, later: int = 0) -> np.ndarray:
        running = np.append(0, np.roll(values, later).cumsum())
        return (running[(stops - days[0]).astype(int)] - running[(starts - days[0]).astype(int)]) * 1.0

    if year > 100:
        daily, pools = _daily(days, known)
        columns = {name: totals(values) for name, values in daily.items()}
    else:
        off, weekend = _holiday_days(days, known)
        columns = {name: totals(values) for name, values in off.items()}
        pools = {ANY: list(off)}
        if year > 40:  # A week may be dated by its first day or its last.
            for word, later in (("before", -7), ("after", 7)):
                columns |= {f"the week {word} {name}": totals(values, later) for name, values in off.items()}
        else:
            working = ~np.any([weekend, *off.values()], axis=0)
            columns[WORKING_DAYS] = totals(working) - round(250 / year)
    zeros = np.zeros(len(starts))
    return DayTable(
        of,
        {pool: sum((columns[name] for name in members), zeros) for pool, members in pools.items()} | columns,
        pools,
        uncovered,
    )


def month_table(index: pd.Index, year: float) -> DayTable:
    """The days of the month; or for longer periods, the logarithm of each one's length over the usual."""
    of, starts, stops = _extents(index, year)
    if year <= 100:
        return DayTable(of, {PERIOD_LENGTH: np.log((stops - starts).astype(float) * year / 365.25)}, {})
    months = starts.astype("datetime64[M]")
    day, left = (starts - months).astype(int), ((months + _MONTH) - starts).astype(int)
    columns = {f"day {each + 1} of the month": 1.0 * (day == each) for each in range(28)}
    columns |= {"the month's last day": 1.0 * (left == 1), "the month's last three days": 1.0 * (left <= 3)}
    columns |= {f"the month's first {count} days": 1.0 * (day < count) for count in (3, 7)}
    columns["the month's end over its start"] = day / (day + left - 1) - 0.5
    for turns in (1, 2):
        angle = 2 * np.pi * turns * day / (day + left)
        columns |= {
            f"the month's wave {turns}, {name}": wave(angle)
            for name, wave in (("cos", np.cos), ("sin", np.sin))
        }
    return DayTable(of, columns, {})


def is_of_the_month(name: str) -> bool:
    return name == PERIOD_LENGTH or bool(re.match(r"the month's|day \d+ of the month", name))


def recurring(index: pd.Index, positions: tuple[int, ...]) -> int:
    """On how many dates these positions recur from year to year: by date, or by weekday and month."""
    times = index[list(positions)]
    times = times.start_time if isinstance(times, pd.PeriodIndex) else times
    years = defaultdict[tuple[int, ...], set[int]](set)
    for time in times:
        week = -1 if time.day > time.days_in_month - 7 and time.month != 11 else (time.day - 1) // 7
        years[time.month, time.day].add(time.year)
        years[time.month, week, time.day_of_week].add(time.year)
    return sum(len(sightings) > 1 for sightings in years.values())
