"""The terms that a series' calendar adds: the effects of holidays and of the day of the month."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import OptionError, listing, pd, plural
from gpuinar.data.calendars.spans import calendar_periods
from gpuinar.data.calendars.time_index import future_index
from gpuinar.data.closures import with_patterns
from gpuinar.model import PERIOD_LENGTH, DayEffect, Options, SeasonWaves, Terms, tuning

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
    pooled = {pool: sum((columns[name] for name in members), zeros) for pool, members in pools.items()}
    return DayTable(of, pooled | columns, pools, uncovered)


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
        columns[f"the month's wave {turns}, cos"] = np.cos(angle)
        columns[f"the month's wave {turns}, sin"] = np.sin(angle)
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


def has_dates(index: pd.Index | None, periods: dict[str, float] | None) -> bool:
    return hasattr(index, "day_of_week") and "year" in (periods or {})


def _median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, without any NaN."""
    ordered, count = np.sort(values, axis=0), np.sum(values == values, axis=0)
    middle = np.take_along_axis(ordered, np.stack([(count - 1) // 2, count // 2]) % len(values), axis=0)
    return middle.mean(axis=0)


def _departures(
    rates: np.ndarray, periods: dict[str, float], of: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a table, the logarithm of its rate over that of its neighbours, and theirs."""
    week = periods.get("week", 1)
    step = round(week) if week == round(week) else 1
    reach = tuning.NEIGHBOURING_WEEKS if periods["year"] > 40 else int(periods["year"]) // 2
    padded = np.pad(rates, reach * step, constant_values=np.nan)
    around = np.stack([padded[k * step : k * step + len(rates)] for k in range(2 * reach + 1)])
    if periods["year"] > 40:
        usual = _median(np.delete(around, reach, axis=0))
    else:  # A whole year's mean holds none of its season.
        usual = np.nansum(around[:-1], axis=0) / np.maximum(np.sum(around[:-1] == around[:-1], axis=0), 1)
    known = ~np.isnan(rates + usual)
    totals, usual = (np.bincount(of[known], values[known], of[-1] + 1) for values in (rates, usual))
    least = 0.5 + 0.01 * usual
    is_compared = np.bincount(of[known], minlength=of[-1] + 1) > 0
    return np.where(is_compared, np.log((totals + least) / (usual + least)), np.nan), usual


def _paying(
    departures: np.ndarray, columns: dict[str, np.ndarray], forced: list[str], base: np.ndarray, price: float
) -> list[str]:
    """The columns that earn their price in a least-squares fit beside ``base``, added one by one."""
    known, names = ~np.isnan(departures), list(columns)
    matrix = np.column_stack([*columns.values(), departures])[known]
    base = np.linalg.qr(base[known]).Q
    matrix -= base @ (base.T @ matrix)
    table, chosen = matrix.T @ matrix, list[str]()
    sizes, rest = table.diagonal()[:-1].copy(), matrix[:, -1]
    while len(chosen) < min(tuning.MOST_DAY_EFFECTS, known.sum() // 8):
        left = table.diagonal()[:-1]
        gains = np.where(left > 0.02 * sizes + 1e-9, table[:-1, -1] ** 2 / np.maximum(left, 1e-9), 0)
        waiting = [names.index(name) for name in forced if name not in chosen and gains[names.index(name)]]
        best = waiting[0] if waiting else int(gains.argmax())
        centred = np.abs(rest - np.median(rest))
        # Outliers that are still to be explained must not pass for noise, nor may ties hide it.
        variance = max(np.mean(np.minimum(centred, 2 * np.quantile(centred, 0.8)) ** 2) * 1.1, 1e-6)
        if not waiting and gains[best] < 2 * price * variance:
            break
        chosen.append(names[best])
        table -= np.outer(table[best], table[best] / table[best, best])
        design = matrix[:, [names.index(name) for name in chosen]]
        rest = matrix[:, -1] - design @ np.linalg.lstsq(design, matrix[:, -1])[0]
    return chosen


def _values(table: DayTable, effects: tuple[DayEffect, ...]) -> np.ndarray:
    zeros = np.zeros(table.of[-1] + 1)
    known = defaultdict(lambda: zeros, table.columns)
    columns = [known[effect.name] - sum(known[name] for name in effect.less) for effect in effects]
    return np.reshape(columns, (-1, len(zeros))).T


def _table(index: pd.Index, year: float, holidays: str | tuple[str, ...] | None, months: bool) -> DayTable:
    if holidays is None:
        return month_table(index, year)
    table = holiday_table(index, year, holidays)
    return table._replace(columns=table.columns | month_table(index, year).columns) if months else table


def _uncovered(table: DayTable, holidays: object) -> list[str]:
    if not table.uncovered:
        return []
    return [
        f"Some years have no holidays. The holidays package lists none for {holidays} in "
        f"{listing(table.uncovered, 3)}, so none is allowed for there. Give their dates with holidays=."
    ]


def with_days(
    counts: np.ndarray,
    terms: Terms,
    index: pd.Index | None,
    periods: dict[str, float] | None,
    options: Options,
) -> tuple[Terms, list[str]]:
    if index is None or periods is None or not has_dates(index, periods):
        if options.holidays is not None:
            raise OptionError(
                "holidays= needs counts that are dated on a regular calendar, with several periods a year. "
                "Pass a Series with dates for its index, or leave it out."
            )
        return terms, []
    year, n = periods["year"], int(np.sum(counts >= 0))
    months = options.is_automatic and options.season == "auto" and 12 * n >= tuning.FEWEST_MONTHS * year
    months &= year > 100 or (year in (12, 24, 36) and n >= 2 * year and terms.exposure is None)
    if not months and options.holidays is None:
        return terms, []

    table = _table(index, year, options.holidays, months)
    rates = counts if terms.exposure is None else counts * terms.exposure.mean() / terms.exposure
    departures, usual = _departures(rates, periods, table.of)
    shut = _closures(table, counts, np.where(np.isnan(departures), 0, usual)) if year > 100 else ()
    is_shut = _values(table, tuple(map(DayEffect, shut))).sum(axis=1) > 0
    departures[is_shut] = np.nan
    effects = _effects(table, departures, shut, year, 2 if options.holidays is None else 6)
    extended = replace(
        terms,
        days=effects,
        day_values=_values(table, effects)[table.of] if effects else None,
        closed_days=shut,
        shut=is_shut[table.of] if shut else None,
    )
    return extended, _uncovered(table, options.holidays)


def _closures(table: DayTable, counts: np.ndarray, usual: np.ndarray) -> tuple[str, ...]:
    """The holidays, and days beside them, on which nothing was ever counted though much was usual."""
    totals = np.bincount(table.of, np.nan_to_num(counts))
    members = [name for pool in table.pools.values() for name in pool]
    silent = [name for name in members if not totals @ table.columns[name]]
    return tuple(name for name in silent if usual @ table.columns[name] >= tuning.CLOSED_HOLIDAY_TOTAL)


def _effects(
    table: DayTable, departures: np.ndarray, shut: tuple[str, ...], year: float, harmonics: int
) -> tuple[DayEffect, ...]:
    """Those that pay. In months and quarters, they must do so beside so many harmonics of the year."""
    known = ~np.isnan(departures)
    columns = {name: column for name, column in table.columns.items() if column[known].any()}
    base = np.ones((len(known), 1))
    if year <= 40:
        season = SeasonWaves(year, tuple(range(1, 1 + min(int(year) // 2, harmonics, known.sum() // 12))))
        base = np.hstack([base, season.columns(np.arange(len(known)))])
    if known.sum() <= 2 * base.shape[1] + 8:
        return ()
    column = {name: values for name, values in columns.items() if not is_of_the_month(name)}
    forced = [ANY] if ANY in column and year > 40 else []
    chosen = _paying(departures, column, forced, base, np.log(known.sum()) / 2 + 1) if column else []
    rest = {name: values for name, values in columns.items() if name not in column}
    chosen += _of_the_month(
        departures, rest, np.column_stack([base, *(column[name] for name in chosen)]), year > 100
    )
    effects = []
    for name in chosen:
        members = table.pools.get(name, [])
        less = tuple(each for each in members if each in chosen or each in shut)
        pooled = tuple(each for each in members if each in columns and each not in less)
        effects.append(DayEffect(name, less, pooled))
    guesses = np.linalg.lstsq(np.hstack([_values(table, tuple(effects)), base])[known], departures[known])[0]
    # Counts grow about as their period does. Any other effect of its length is the season's.
    pairs = zip(effects, guesses.tolist(), strict=False)
    guessed = (effect._replace(guess=guess) for effect, guess in pairs)
    return tuple(effect for effect in guessed if effect.name != PERIOD_LENGTH or 0.3 < effect.guess < 2)


def _of_the_month(
    departures: np.ndarray, columns: dict[str, np.ndarray], base: np.ndarray, is_daily: bool
) -> list[str]:
    """A day of the month is one of many that chance could favour, and a few holidays can fake its effect."""
    known = ~np.isnan(departures)
    if is_daily:
        reach = max(4 * np.median(np.abs(departures[known])), tuning.LEAST_DAY_EFFECT)
        departures, steady = np.clip(departures, -reach, reach), {}
        for name, values in columns.items():
            high, low = (
                np.median(departures[known & side]) if np.any(known & side) else 0
                for side in (values > 0.3, values <= 0)
            )
            if abs(high - low) >= tuning.LEAST_DAY_EFFECT:
                steady[name] = values
        columns = steady
    price = np.log(known.sum()) / 2 + 2 + 3.5 * is_daily
    return _paying(departures, columns, [], base, price) if columns else []


def clock_shifts(index: pd.Index | None, periods: dict[str, float] | None) -> np.ndarray | None:
    """How many steps the wall clock is ahead of the count of steps, if daylight saving ever makes it so."""
    if index is None or getattr(index, "tz", None) is None or (day := (periods or {}).get("day")) is None:
        return None
    wall, elapsed = index.tz_localize(None), np.diff(index.asi8)
    if np.ptp(elapsed) > 0.3 * elapsed.min():
        return None
    offsets = ((wall - index.tz_convert(None)) / np.timedelta64(1, "D")).to_numpy()
    return np.round((offsets - offsets[0]) * day, 9) if np.ptp(offsets) else None


def carried_on(
    terms: Terms, index: pd.Index | None, horizon: int, holidays: str | tuple[str, ...] | None
) -> tuple[Terms, list[str]]:
    follows_clock = terms.seasons and getattr(index, "tz", None)
    if index is None or not (terms.days or terms.closed_days or follows_clock):
        return terms, []
    ahead, periods = future_index(index, horizon), calendar_periods(index)
    if ahead is None or periods is None:
        return terms, []
    whole = index.append(ahead)
    terms = replace(terms, shifts=clock_shifts(whole, periods))
    if not (terms.days or terms.closed_days):
        return terms, []
    table = _table(whole, periods["year"], holidays, True)
    shut = _values(table, tuple(map(DayEffect, terms.closed_days))).sum(axis=1)[table.of] > 0
    table = table._replace(uncovered=tuple(year for year in table.uncovered if year >= ahead[0].year))
    values = _values(table, terms.days)[table.of]
    return replace(terms, day_values=values, shut=shut), _uncovered(table, holidays)


# Zeros may have been left out if this share of the periods is absent, and the counts are this small.
_OFTEN, _SMALL = 0.05, 3


def with_calendar(
    counts: np.ndarray,
    terms: Terms,
    index: Any,
    periods: dict[str, float] | None,
    options: Options,
    searches: bool,
) -> tuple[np.ndarray, Terms, list[str], list[str]]:
    if options.is_automatic and (shifts := clock_shifts(index, periods)) is not None:
        terms = replace(terms, shifts=shifts)
    searches &= options.has_course and options.season == "auto"
    searches &= options.trend != "bends" and options.n_changes is None
    terms = with_patterns(counts, terms, periods, options, searches)
    terms, warnings = with_days(np.where(terms.closed, np.nan, counts), terms, index, periods, options)
    notes = []
    if terms.closed.any():
        closed = plural(int(terms.closed.sum()), "period")
        notes.append(f"Took {closed} as closed, and gave rates for the open ones.")
        if exceptions := int(np.sum(counts[terms.closed] > 0)):
            notes.append(
                f"Left out {plural(exceptions, 'count')} above zero at times that are otherwise closed."
            )
        counts = np.where(terms.closed, np.nan, counts)
    return counts, terms, notes, warnings + _omitted_zeros(counts[~terms.closed])


def _omitted_zeros(counts: np.ndarray) -> list[str]:
    (seen,) = (counts >= 0).nonzero()
    absent = seen[-1] - seen[0] + 1 - len(seen)
    are_small = counts[seen].min() > 0 and np.quantile(counts[seen], 0.25) <= _SMALL
    if absent < max(_OFTEN * len(counts), 5) or not are_small:
        return []
    return [
        f"Zeros may have been left out. The counts are small and none is 0, yet {absent:,} periods are "
        "absent or blank, and were skipped. If nothing happened in them, use missing='zero'."
    ]
