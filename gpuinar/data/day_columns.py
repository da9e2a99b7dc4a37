"""The columns that a calendar offers: its holidays and their neighbours, and the days of the month."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from functools import lru_cache, partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import OptionError, pd
from gpuinar.model import PERIOD_LENGTH, tuning

ANY = "other holidays"
ON_WEEKENDS = "other holidays on a weekend"
OBSERVED = "an observed day"
BRIDGE = "a bridging day"
YEARS_END = "the year's last week"
WORKING_DAYS = "working days"
EXTRA_WORKING_DAYS = "the month's extra working days"
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


class Holidays(NamedTuple):
    dates: dict[str, list[date]]
    observed: dict[str, list[date]]  # the days off in place of those, or in exchange for a weekend's work
    optional: dict[str, list[date]]  # kept by some only, so each must show an effect of its own
    weekends: list[date]
    worked: set[date]  # the days of a weekend that are officially working days
    uncovered: tuple[int, ...] = ()
    regions: tuple[str, ...] = ()  # that could have been named


class DayTable(NamedTuple):
    """Columns by name, with an entry for each day; or for each period, if those are longer."""

    of: np.ndarray  # the entry of each position
    columns: dict[str, np.ndarray]
    pools: dict[str, list[str]]  # the columns that are sums of others, and those others
    uncovered: tuple[int, ...] = ()
    spreads: tuple[str, ...] = ()  # the columns that cover the weeks before or after a holiday
    regions: tuple[str, ...] = ()


def _listed(place: str, **settings: Any) -> Any:
    from holidays import country_holidays

    country, _, region = place.partition("-")
    try:
        return country_holidays(country, region or None, **settings)
    except NotImplementedError as error:
        raise OptionError(
            f"holidays={place!r} is not known ({error}). Give a country's code such as 'US', "
            "one with a region such as 'DE-BY', or dates."
        ) from None


def _names(listed: Any) -> dict[date, str]:
    """A date that is not yet confirmed belongs to the same holiday."""
    remark = re.compile(r" \(estimated\)|, estimated")
    return {day: remark.sub("", min(listed.get_list(day), key=len)) for day in listed}


@lru_cache(maxsize=32)
def holidays_in(holidays: str | tuple[str, ...], first: int, last: int) -> Holidays:
    dates, observed, optional = (defaultdict[str, list[date]](list) for _ in range(3))
    days = np.arange(f"{first:04}", f"{last + 1:04}", dtype="M8[D]").tolist()
    if not isinstance(holidays, str):
        for day in map(date.fromisoformat, holidays):
            dates[f"the holiday of {day.day} {day:%B}"].append(day)
        return Holidays(dict(dates), {}, {}, [day for day in days if day.weekday() > 4], set())
    known, years = _listed(holidays), range(first, last + 1)
    language = next((code for code in known.supported_languages if code.startswith("en")), None)
    listed = partial(_listed, holidays, years=years, language=language)
    kinds = [kind for kind in ("public", "government", "bank") if kind in known.supported_categories]
    with warnings.catch_warnings(record=True, action="always") as limits:
        every = listed(categories=kinds)
        actual = _names(listed(categories=kinds, observed=False))
        others = _names(listed(categories="optional")) if "optional" in known.supported_categories else {}
    actual = {day: name for day, name in actual.items() if not name.startswith("Day off (substituted")}
    for day, label in sorted(_names(every).items()):
        if day in actual:
            dates[actual[day]].append(day)
            continue
        # The label names the holiday, unless the day was exchanged for a weekend's work.
        origin = min(actual, key=lambda other: (actual[other] not in label) * 30 + abs((other - day).days))
        (observed if origin in every else dates)[actual[origin]].append(day)
    for day in sorted(others.keys() - every.keys()):
        optional[others[day]].append(day)
    covered = {day.year for day in actual}
    for limit in filter(None, (re.search(r"from (\d{4}) to (\d{4})", str(each.message)) for each in limits)):
        covered &= set(range(int(limit[1]), int(limit[2]) + 1))
    calendar = dates, observed, optional, list(filter(every.is_weekend, days))
    worked = every.weekend_workdays - every.keys()
    regions = () if known.subdiv else known.subdivisions
    return Holidays(*calendar, worked, tuple(sorted(set(years) - covered)), regions)


def _extents(index: pd.Index, year: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each position's entry, and each entry's first day and the day after its last."""
    times = index.start_time if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    days = times.to_numpy().astype("datetime64[D]")
    if year > 100:
        starts, of = np.unique(days, return_inverse=True)
        return of, starts, starts + _DAY
    if 12 % year == 0:
        step, months = round(12 / year) * _MONTH, days.astype("datetime64[M]")
        # A quarter or a year may be dated by its last day, or its last working day.
        months -= (step - _MONTH) * int(((days + 7 * _DAY).astype("datetime64[M]") > months).all())
        return np.arange(len(days)), months.astype("datetime64[D]"), (months + step).astype("datetime64[D]")
    turn = round(year / 12) if year % 12 == 0 else 1
    return np.arange(len(days)), days, np.append(days[1:], days[-1] + (days[-turn] - days[-turn - 1]))


def _among(days: np.ndarray, dates: Iterable[date]) -> np.ndarray:
    return np.isin(days, np.array(list(dates), "M8[D]"))


def _holiday_days(days: np.ndarray, holidays: Holidays) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each holiday's days off among these consecutive days, and the days of the weekend that are free."""
    in_lieu = defaultdict(list, holidays.observed)
    off = {name: _among(days, dates + in_lieu[name]) for name, dates in holidays.dates.items()}
    return off, _among(days, holidays.weekends) & ~_among(days, holidays.worked)


def _first_and_last(days: np.ndarray, kept: np.ndarray, noun: str) -> dict[str, np.ndarray]:
    """Among consecutive days, the first and the last of each month that are ``kept``."""
    turns = np.flatnonzero(np.diff(days[kept].astype("M8[M]")))
    first, last = np.isin(days, days[kept][turns + 1]), np.isin(days, days[kept][turns])
    return {f"the month's first {noun}": first, f"the month's last {noun}": last}


def _spreads(days: np.ndarray, holidays: Holidays) -> dict[str, np.ndarray]:
    """Windows before and after each holiday's first day: level, or fading with the distance from it."""
    columns = {}
    for name, dates in (holidays.optional | holidays.dates).items():
        numbers = (np.array(dates, "M8[D]") - days[0]).astype(int)
        firsts = np.concatenate([[-np.inf], numbers[np.diff(numbers, prepend=-np.inf) > 14], [np.inf]])
        at = np.arange(len(days))
        following = firsts.searchsorted(at, "right")
        for words, distance in (("before", firsts[following] - at), ("from", at - firsts[following - 1] + 1)):
            for span in tuning.LEVEL_SPREADS:
                columns[f"the {span} days {words} {name}"] = distance <= span
            for span in tuning.FADING_SPREADS:
                columns[f"the {span} days {words} {name}, fading"] = np.maximum(1 - (distance - 1) / span, 0)
    return columns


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
    columns[OBSERVED] = _among(days, chain(*holidays.observed.values()))
    columns["a working day on a weekend"] = _among(days, holidays.worked)
    columns |= _first_and_last(days, ~rests, "working day")
    columns[BRIDGE] = ~rests & np.roll(rests, 1) & np.roll(rests, -1)
    columns[YEARS_END] = new_year & ~rests
    columns[f"{YEARS_END}end"] = new_year & weekend & ~is_off
    columns["the week before the year's last"] = np.roll(new_year, -7) & ~is_off
    columns["the year's first days"] = ~rests & (days - days.astype("datetime64[Y]") < 4 * _DAY)
    return columns, dict(pools)


def holiday_table(index: pd.Index, year: float, holidays: str | tuple[str, ...]) -> DayTable:
    of, starts, stops = _extents(index, year)
    days = np.arange(starts[0] - 35 * _DAY, stops[-1] + 35 * _DAY)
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
    pooled = {pool: sum((columns[name] for name in members), zeros) for pool, members in pools.items()}
    optional = {name: totals(_among(days, dates)) for name, dates in known.optional.items()}
    spreads = {name: totals(values) for name, values in _spreads(days, known).items()}
    every = optional | pooled | columns | spreads
    return DayTable(of, every, pools, uncovered, tuple(spreads), known.regions)


def month_table(index: pd.Index, year: float) -> DayTable:
    """The days of the month; or for longer periods, the logarithm of each one's length over the usual."""
    of, starts, stops = _extents(index, year)
    if year <= 100:
        lengths = (stops - starts).astype(float)
        extra = np.busday_count(starts, stops) - 5 / 7 * lengths
        return DayTable(of, {PERIOD_LENGTH: np.log(lengths * year / 365.25), EXTRA_WORKING_DAYS: extra}, {})
    months = starts.astype("datetime64[M]")
    day, left = (starts - months).astype(int), ((months + _MONTH) - starts).astype(int)
    columns = {f"day {each + 1} of the month": 1.0 * (day == each) for each in range(28)}
    columns |= {"the month's last day": 1.0 * (left == 1), "the month's last three days": 1.0 * (left <= 3)}
    columns |= {f"the month's first {count} days": 1.0 * (day < count) for count in (3, 7)}
    columns["the month's end over its start"] = day / (day + left - 1) - 0.5
    around = np.arange(starts[0] - 9 * _DAY, stops[-1] + 9 * _DAY)
    ends = _first_and_last(around, np.is_busday(around), "weekday")
    columns |= {name: 1.0 * np.isin(starts, around[values]) for name, values in ends.items()}
    weeks = {"first": day < 7, "second": day // 7 == 1, "third": day // 7 == 2, "last": left <= 7}
    for (weekday, noun), (word, week) in product(enumerate(WEEKDAYS), weeks.items()):
        columns[f"the month's {word} {noun}"] = 1.0 * (week & ((starts.astype(int) + 3) % 7 == weekday))
    for turns in (1, 2):
        angle = 2 * np.pi * turns * day / (day + left)
        columns[f"the month's wave {turns}, cos"] = np.cos(angle)
        columns[f"the month's wave {turns}, sin"] = np.sin(angle)
    return DayTable(of, columns, {})
