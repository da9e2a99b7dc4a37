"""Numbers that stand for dates. Every reading is tried, and the order of the rows decides among them.

A fiscal year or a season starts in mid-year, and a calendar year written beside an ISO week is wrong for
the days around New Year. Such rows run on where the year's label does not, so they are not sorted by it.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuinar.common import pd
from gpuinar.data.calendars import dates, headings
from gpuinar.data.calendars.dates import PER_YEAR, AmbiguousDates, Parts, assemble_periods, week_system
from gpuinar.data.calendars.regular import fullness

CALENDAR_WORDS = headings.DATE | headings.MONTH | headings.WEEK | headings.DAY
SERIAL_ZERO = "1899-12-30"
SERIALS = "spreadsheet dates"
UNIX = "Unix times, in UTC"
# In order of preference between readings that fill their calendars equally.
_PATTERNS = (
    *("YYYYMMDDhhmmss", "YYYYMMDDhhmm", "YYYYMMDDhh", "YYYYMMDD", "YYYYMM", "YYYYWW"),
    *("YYYYQ", "YYYYDDD", "YYMMDD", "DDMMYYYY", "MMDDYYYY", "DDMMYY", "MMDDYY", "YYMM"),
)
_PLAIN_TO_SEE = _PATTERNS[:6]
_ORDERS = {"Y": "ymd", "D": "dmy", "M": "mdy"}
_SAMPLE = 2000


class DateForm(NamedTuple):
    """What the numbers are, and the function that turns them into times, NaT where one is none."""

    name: str
    convert: Callable[[np.ndarray], pd.Index]


def best_reading(
    values: np.ndarray,
    name: object,
    *,
    dated: bool = False,
    order: str | None = None,
    epoch: str = SERIAL_ZERO,
) -> DateForm | None:
    """The reading that makes most sense of these numbers as a whole, or None if they are just numbers.

    Readings that any number allows are tried only if the heading, or ``dated``, says that these are dates.
    """
    sample = np.sort(pd.unique(values[np.abs(values) < 2.0**62])[:_SAMPLE])
    if not len(sample):
        return None
    merits = {}
    for reading in _readings(sample, name, dated or headings.mentions(name, CALENDAR_WORDS), order, epoch):
        times = reading.convert(sample)
        if (readable := times.notna().mean()) > 0.8 or (readable > 0.6 and len(sample) < 10):
            # Five digits are so often a spreadsheet's that another reading must fill most of its calendar.
            merits[reading] = readable * max(fullness(times), 0.5 if reading.name == SERIALS else 0.01)
    if not merits:
        return None
    best = max(merits, key=merits.__getitem__)
    if (sample % 1 == 0).all() and fullness(pd.Index(sample.astype(np.int64))) > max(0.9, merits[best] + 0.2):
        return None
    rivals = [each.name for each, merit in merits.items() if merit > 0.8 * merits[best]]
    if best.name[:4] in ("DDMM", "MMDD") and {"DDMM", "MMDD"} <= {each[:4] for each in rivals}:
        message = f"the order of day and month is ambiguous: the numbers may be {' or '.join(rivals)}"
        raise AmbiguousDates(message, 0, ("dmy", "mdy"))
    return best


def _readings(
    sample: np.ndarray, name: object, dated: bool, order: str | None, epoch: str
) -> Iterator[DateForm]:
    middle = np.median(sample)
    if dated and 10_000 < middle < 80_000:
        yield DateForm(SERIALS, partial(_from_serials, epoch))
    if (sample % 1 == 0).all():
        for pattern in _PATTERNS if dated else _PLAIN_TO_SEE:
            # A leading zero is lost in a number.
            fits = 10.0 ** (len(pattern) - 2) <= middle < 10.0 ** len(pattern)
            is_unambiguous = "DD" not in pattern or "YYYYMM" in pattern
            in_order = order is None or is_unambiguous or _ORDERS[pattern[0]] == order
            fits &= pattern != "YYMM" or np.ptp(sample) > 100  # Or they are the years 2001 to 2012.
            if fits and in_order and not (pattern == "YYYYMM" and headings.mentions(name, headings.WEEK)):
                yield DateForm(pattern, partial(_from_digits, pattern, name))
    elif 1500 < middle < 2200 and len(sample) > 2:
        yield DateForm("years with quarters as fractions", partial(_from_fractions, "Q", 4))
        yield DateForm("years with months as fractions", partial(_from_fractions, "M", 12))
    if not dated:
        return
    latest = (datetime.date.today().year + 6 - 1970) * 365.25 * 86_400
    for unit, scale in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if sample[-1] > 1e8 * scale and max(middle, -sample[0]) < latest * scale:
            yield DateForm(UNIX, partial(_from_unix, unit, 4e9 * scale))
            break


def _from_digits(pattern: str, name: object, values: np.ndarray) -> pd.Index:
    field = {
        run[0]: values // 10.0 ** (len(pattern) - run.end()) % 10.0 ** len(run[0])
        for run in re.finditer(r"(.)\1*", pattern)
    }
    valid = (values > 0) & (values < 10.0 ** len(pattern))
    year = field.get("YYYY", np.zeros(len(values)))
    if "YY" in field:
        year[valid] = dates.with_century(field["YY"][valid])
    year = np.where(valid & (year >= 1500) & (year < 2200), year, np.nan)
    if "DDD" in field:
        return dates.days_of_year(year, field["DDD"])
    if "DD" not in field:
        number = field[pattern.lstrip("Y")]
        return assemble_periods(year, number, pattern[-1], week_system(year, number, name))
    hour, minute, second = (field.get(unit, 0 * values) for unit in ("hh", "mm", "ss"))
    clock = np.where((hour <= 24) & (minute < 60) & (second < 61), 3600 * hour + 60 * minute + second, np.nan)
    return dates.assemble_days(year, field["MM"], field["DD"]) + pd.to_timedelta(clock, unit="s").as_unit("s")


def _from_fractions(unit: str, per_year: int, values: np.ndarray) -> pd.Index:
    """As R writes a time series: each number is the start of its period, or each is the middle."""
    steps = values * per_year
    steps = steps - 0.5 * (np.nanmedian(np.abs(steps - np.rint(steps))) > 0.25)
    whole = np.where(np.abs(steps - np.rint(steps)) < 0.006 * per_year, np.rint(steps), np.nan)
    return assemble_periods(whole // per_year, whole % per_year + 1, unit)


def _from_serials(epoch: str, values: np.ndarray) -> pd.Index:
    seconds = np.where((values > 0) & (values < 80_000), np.rint(values * 86_400), np.nan)
    return pd.Timestamp(epoch) + pd.to_timedelta(seconds, unit="s")


def _from_unix(unit: str, limit: float, values: np.ndarray) -> pd.Index:
    valid = np.abs(values) < limit
    return pd.to_datetime(np.where(valid, values, 0).astype(np.int64), unit=unit).where(valid)


_NOUNS = {"W": "week", "M": "month", "Q": "quarter"}
_NEAR = 4  # Weeks.


class Periods(NamedTuple):
    """``start`` is the number that begins each year, if not 1; ``moved`` marks rows given another year."""

    index: pd.PeriodIndex
    moved: np.ndarray
    start: int | None = None
    explanation: str = ""


def running_periods(
    parts: Parts, series: np.ndarray, name: object, weeks: str | None = None, fewest_wraps: int = 1
) -> Periods:
    """The period of each row. ``series`` numbers the series that the rows belong to.

    A year is taken to start in mid-year only if ``fewest_wraps`` years run on past December.
    """
    year, number, unit = parts

    def assemble(years: np.ndarray) -> pd.PeriodIndex:
        return assemble_periods(years, number, unit, weeks or week_system(years, number, name))

    rows = np.argsort(series, kind="stable")
    rows = rows[np.isfinite(year + number)[rows] & (number[rows] <= PER_YEAR[unit])]
    mended = year.copy()
    if unit == "W":
        mended[rows] = _filling_holes(_with_neighbours(year[rows], number[rows]), number[rows], series[rows])
    together = (np.diff(mended[rows]) == 0) & (np.diff(series[rows]) == 0)
    starts = _starts(number[rows], together, PER_YEAR[unit], fewest_wraps)
    if not starts:
        return Periods(assemble(mended), np.abs(mended - year) > 0)

    def merit(choice: tuple[int, int]) -> tuple[int, float]:
        index = assemble(year + (number < choice[0]) - choice[1])
        return index.notna().sum(), fullness(index)

    start, lag = max(((start, lag) for lag in (0, 1) for start in reversed(starts)), key=merit)
    explanation = (
        f"Each year runs from {_NOUNS[unit]} {start} into the next, so the rows were kept in that order "
        f"and each year was taken to be named for its {'end' if lag else 'start'}."
    )
    return Periods(assemble(year + (number < start) - lag), np.zeros(len(year), bool), start, explanation)


def _with_neighbours(year: np.ndarray, week: np.ndarray) -> np.ndarray:
    """The years, with each week at the turn of a year put beside the rows around it."""
    inner = (week > 1) & (week < 52)
    place = pd.Series(52.18 * year + week)
    around = np.array([place.where(inner).ffill(), place.where(inner).bfill()])
    if not inner.any() or np.mean(np.abs(np.diff(place[inner])) <= _NEAR if inner.sum() > 1 else 0) < 0.8:
        return year
    shift = np.where(week == 1, 1, -1)
    at_home, shifted = (np.abs(around - place.to_numpy() - 52.18 * k) <= _NEAR for k in (0, shift))
    # Between two series of one year, the turn of the year has a neighbour on either side.
    strayed = ~inner & ~at_home.any(axis=0) & (shifted | np.isnan(around)).all(axis=0)
    return year + shift * strayed


def _filling_holes(year: np.ndarray, week: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The same for rows in no order: a week that is stranded, or is none, fills the hole a year away."""
    shift, place = np.where(week == 1, 1, -1), 1e6 * series + 100 * year + week

    def present(*steps: np.ndarray | int) -> np.ndarray:
        return np.any([np.isin(place + step, place) for step in steps], axis=0)

    # Week 1 may start in the year before its own, and the last week may end in the year after.
    there = assemble_periods(year + shift, week, "W")
    straddles = np.where(week == 1, there.start_time.year, there.end_time.year) == year
    stranded = ~present(shift, 2 * shift, 3 * shift, -49 * shift) | assemble_periods(year, week, "W").isna()
    beside = present(np.where(week == 1, 51, 1 - week)) & present(101 * shift)
    return year + shift * (straddles & stranded & beside & ~present(100 * shift))


def _starts(number: np.ndarray, together: np.ndarray, per_year: int, fewest_wraps: int) -> list[int]:
    """The numbers from which the rows of every year run one way, unless they do so from 1."""
    before, after = number[:-1][together], number[1:][together]

    def runs_from(start: int) -> bool:
        steps = (after - start) % per_year - (before - start) % per_year
        return bool((steps >= 0).all() or (steps <= 0).all())

    rises, falls = np.sum(after > before), np.sum(after < before)
    if min(rises, falls) < fewest_wraps or max(rises, falls) < 2 or together.mean() < 0.6:
        return []
    return [start for start in range(2, per_year + 1) if runs_from(start)]
