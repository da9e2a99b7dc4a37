"""Numbers that stand for dates. Every reading is tried, and the one that best fills a calendar wins."""

import datetime
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.calendars.dates import AmbiguousDates
from gpuinar.calendars.parts import assemble_days, assemble_periods, days_of_year, week_system, with_century
from gpuinar.calendars.regular import fullness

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

    >>> best_reading(np.array([2023013100.0, 2023020100, 2023020200]), "timestamp").name
    'YYYYMMDDhh'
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
            in_order = (
                order is None or "DD" not in pattern or "YYYYMM" in pattern or _ORDERS[pattern[0]] == order
            )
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
        year[valid] = with_century(field["YY"][valid])
    year = np.where(valid & (year >= 1500) & (year < 2200), year, np.nan)
    if "DDD" in field:
        return days_of_year(year, field["DDD"])
    if "DD" not in field:
        number = field[pattern.lstrip("Y")]
        return assemble_periods(year, number, pattern[-1], week_system(year, number, name))
    hour, minute, second = (field.get(unit, 0 * values) for unit in ("hh", "mm", "ss"))
    clock = np.where((hour <= 24) & (minute < 60) & (second < 61), 3600 * hour + 60 * minute + second, np.nan)
    return assemble_days(year, field["MM"], field["DD"]) + pd.to_timedelta(clock, unit="s").as_unit("s")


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
