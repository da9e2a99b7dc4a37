"""The terms that a series' calendar adds: those effects of days and of times of day that pay."""

from __future__ import annotations

import re
from collections import defaultdict, deque
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuinar.common import OptionError, listing, pd, plural
from gpuinar.data.calendars.spans import calendar_periods
from gpuinar.data.calendars.time_index import future_index
from gpuinar.data.closures import with_patterns
from gpuinar.data.day_columns import ANY, WEEKDAYS, DayTable, holiday_table, month_table
from gpuinar.model import PERIOD_LENGTH, DayEffect, Options, SeasonWaves, Terms, tuning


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
    rates: np.ndarray, periods: dict[str, float], of: np.ndarray, weeks: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a table, the logarithm of its rate over that of its neighbours, and theirs."""
    week = periods.get("week", 1)
    step = round(week) if week == round(week) else 1
    reach = weeks if periods["year"] > 40 else int(periods["year"]) // 2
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


_recent_tables: deque[tuple[Any, ...]] = deque(maxlen=4)


def _table(index: pd.Index, year: float, holidays: str | tuple[str, ...] | None, months: bool) -> DayTable:
    """The series of a batch mostly have the same dates, whose table is then made once."""
    for earlier, key, table in tuple(_recent_tables):
        if key == (index.dtype, year, holidays, months) and earlier.equals(index):
            return table
    table = month_table(index, year) if holidays is None else holiday_table(index, year, holidays)
    if months and holidays is not None:
        table = table._replace(columns=table.columns | month_table(index, year).columns)
    if len(index) <= 2**12:
        _recent_tables.appendleft((index, (index.dtype, year, holidays, months), table))
    return table


def _uncovered(table: DayTable, holidays: object) -> list[str]:
    if not table.uncovered:
        return []
    return [
        f"Some years have no holidays. The holidays package lacks some or all for {holidays} in "
        f"{listing(table.uncovered, 3)}, so those are not allowed for. Give their dates with holidays=."
    ]


def with_days(
    counts: np.ndarray,
    terms: Terms,
    index: pd.Index | None,
    periods: dict[str, float] | None,
    options: Options,
) -> tuple[Terms, list[str], list[str]]:
    """The terms with the effects of days that pay; notes; and warnings."""
    if index is None or periods is None or not has_dates(index, periods):
        if options.holidays is not None:
            raise OptionError(
                "holidays= needs counts that are dated on a regular calendar, with several periods a year. "
                "Pass a Series with dates for its index, or leave it out."
            )
        return terms, [], []
    year, n = periods["year"], int(np.sum(counts >= 0))
    months = options.is_automatic and options.season == "auto" and 12 * n >= tuning.FEWEST_MONTHS * year
    months &= year > 100 or (year in (12, 24, 36) and n >= 2 * year)
    if not months and options.holidays is None:
        return terms, [], []

    table = _table(index, year, options.holidays, months)
    rates = counts if terms.exposure is None else counts * terms.exposure.mean() / terms.exposure
    departures, usual = _departures(rates, periods, table.of, tuning.NEIGHBOURING_WEEKS)
    table, departures = _with_spreads(table, departures, rates, periods)
    if terms.exposure is not None:  # It may hold the period's length already.
        table.columns.pop(PERIOD_LENGTH, None)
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
    regions = listing([f"{options.holidays}-{region}" for region in table.regions], 4)
    hints = [f"Only national holidays were allowed for. Regions may have more: {regions}."] if regions else []
    return extended, hints, _uncovered(table, options.holidays)


def _recurs(departures: np.ndarray, column: np.ndarray) -> bool:
    """Whether a window departs nearly every year, and by far more than other stretches as long."""
    weights, years = column * ~np.isnan(departures), np.cumsum(np.diff(column > 0, prepend=False))
    totals, sums = np.bincount(years, weights), np.bincount(years, weights * np.nan_to_num(departures))
    means = sums[totals > totals.max() / 2] / totals[totals > totals.max() / 2]
    if (
        len(means) < 2
        or (size := np.sort(means * np.sign(means.sum()))[len(means) // 4]) < tuning.LEAST_SPREAD
    ):
        return False
    span = np.count_nonzero(weights) // len(means)
    others = np.convolve(departures[~np.isnan(departures)], np.ones(span) / span, "valid")
    return bool(size * np.sqrt(min(len(means), 4)) > tuning.SPREAD_STRENGTH * np.median(np.abs(others)))


def _with_spreads(
    table: DayTable, departures: np.ndarray, rates: np.ndarray, periods: dict[str, float]
) -> tuple[DayTable, np.ndarray]:
    """The table with only those windows that recur. Near them, a day is compared with more distant ones."""
    wide = _departures(rates, periods, table.of, tuning.DISTANT_WEEKS)[0] if table.spreads else departures
    idle = {name for name in table.spreads if not _recurs(wide, table.columns[name])}
    covered = sum((table.columns[name] for name in set(table.spreads) - idle), np.zeros(len(wide)))
    reach = 14 if periods["year"] > 100 else 2
    is_near = np.convolve(covered, np.ones(2 * reach + 1))[reach:-reach] > 0
    columns = {name: values for name, values in table.columns.items() if name not in idle}
    return table._replace(columns=columns), np.where(is_near, wide, departures)


def _at_times(index: Any, names: list[str]) -> np.ndarray:
    """The columns of effects such as "each Monday at 06:00:00"."""
    times = index.start_time if isinstance(index, pd.PeriodIndex) else index
    columns = np.zeros((len(times), len(names)))
    for column, (_, day, _, clock) in zip(columns.T, map(str.split, names), strict=True):
        rows = times.indexer_at_time(clock)
        column[rows] = day == "day" or times[rows].day_of_week == WEEKDAYS.index(day)
    return columns


def with_times(counts: np.ndarray, terms: Terms, index: Any, day: float) -> Terms:
    """With an effect for each time of the day or week that stands out sharply, as no smooth season can."""
    (seen,) = (counts >= 0).nonzero()
    times = (index.start_time if isinstance(index, pd.PeriodIndex) else index.tz_localize(None))[seen]
    around = pd.Series(counts[seen]).rolling(2 * max(round(day / 12), 2) + 1, 1, center=True).median()
    departures = np.log((counts[seen] + 3) / (around + 3))
    seconds, effects = (times - times.normalize()).seconds, list[DayEffect]()
    for is_weekly in (False, True):
        groups = departures.groupby(slots := seconds + is_weekly * 86_400 * times.day_of_week)
        least = np.maximum(groups.quantile(1 / 3, "lower"), -groups.quantile(2 / 3, "higher"))
        sizes = groups.median()[(least > np.log(tuning.SHARP_RATIO)) & (groups.size() >= 3)]
        for slot in sizes.abs().nlargest(tuning.MOST_DAY_EFFECTS // 2).index:
            time = times[np.argmax(slots == slot)]
            name = f"each {time.day_name() if is_weekly else 'day'} at {time:%H:%M:%S}"
            effects.append(DayEffect(name, guess=float(sizes[slot])))
        departures -= groups.transform("median")  # A day of the week must also stand out from the others.
    if not effects:
        return terms
    values = _at_times(index, [effect.name for effect in effects])
    values = values if terms.day_values is None else np.hstack([terms.day_values, values])
    return replace(terms, days=(*terms.days, *effects), day_values=values)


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
    paying = partial(_paying, departures, base=base, price=np.log(known.sum()) / 2 + 1)
    brief = {name: column[name] for name in column if name not in table.spreads}
    chosen = paying(brief, forced) if brief else []
    # A window may explain most at first, yet add nothing to a few single days.
    if len(brief) < len(column) and len(paying(column, chosen)) > len(chosen):
        chosen = paying(column, forced)
    rest = {name: values for name, values in columns.items() if name not in column}
    explained = np.column_stack([base, *(column[name] for name in chosen)])
    chosen += _of_the_month(departures, rest, explained, year > 100)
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
    price = np.log(known.sum()) / 2 + 2 + 3.5 * is_daily
    if is_daily and columns:
        reach = max(4 * np.median(np.abs(departures[known])), tuning.LEAST_DAY_EFFECT)
        departures, steady = np.clip(departures, -reach, reach), {}
        if not _paying(departures, columns, [], base, price):
            return []
        for name, values in columns.items():
            sides = (departures[known & side] for side in (values > 0.3, values <= 0))
            high, low = (np.median(side) if side.size else 0 for side in sides)
            if abs(high - low) >= tuning.LEAST_DAY_EFFECT:
                steady[name] = values
        columns = steady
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
    if timed := [effect.name for effect in terms.days if effect.name.startswith("each ")]:
        values[:, -len(timed) :] = _at_times(whole, timed)
    return replace(terms, day_values=values, shut=shut), _uncovered(table, holidays)


# Zeros may have been left out if this share of the periods is absent, and the counts are this small.
_OFTEN, _SMALL = 0.05, 3


def with_calendar(
    counts: np.ndarray,
    terms: Terms,
    index: Any,
    periods: Any,
    options: Options,
    searches: bool,
) -> tuple[np.ndarray, Terms, list[str], list[str]]:
    if options.is_automatic and (shifts := clock_shifts(index, periods)) is not None:
        terms = replace(terms, shifts=shifts)
    searches &= options.has_course and options.season == "auto"
    searches &= options.trend != "bends" and options.n_changes is None
    terms = with_patterns(counts, terms, periods, options, searches)
    terms, notes, doubts = with_days(np.where(terms.closed, np.nan, counts), terms, index, periods, options)
    if options.is_automatic and options.season and has_dates(index, periods) and periods.get("day", 0) > 7:
        terms = with_times(np.where(terms.closed, np.nan, counts), terms, index, periods["day"])
    if terms.closed.any():
        closed = plural(int(terms.closed.sum()), "period")
        notes.append(f"Took {closed} as closed, and gave rates for the open ones.")
        if exceptions := int(np.sum(counts[terms.closed] > 0)):
            notes.append(f"Left out {plural(exceptions, 'count')} above zero at times otherwise closed.")
        counts = np.where(terms.closed, np.nan, counts)
    return counts, terms, notes, doubts + _omitted_zeros(counts[~terms.closed])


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
