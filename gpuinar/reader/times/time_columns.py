"""Builds a time index from one column, or from the columns that share the job."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.calendars.clocks import clock_seconds, is_clock
from gpuinar.calendars.dates import AmbiguousDates, Parts, parse_dates, period_parts
from gpuinar.calendars.footnotes import without_footnote
from gpuinar.calendars.numeric_dates import SERIAL_ZERO, SERIALS, UNIX, best_reading
from gpuinar.calendars.parts import assemble_days, days_of_year, part_numbers, with_century, year_numbers
from gpuinar.calendars.regular import fullness
from gpuinar.calendars.running import running_periods
from gpuinar.calendars.time_index import looks_like_dates
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import NO_TIME, option, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import is_number, rough_numbers, sample
from gpuinar.reader.tables.roles import Roles, row_codes
from gpuinar.reader.tables.time_roles import is_dotted_period, is_yearless

_UNITS = (("D", headings.DAY), ("W", headings.WEEK), ("Q", headings.QUARTER), ("M", headings.MONTH))
_TWO_YEARS = re.compile(r"\d{4} ?\D ?\d\d")


@dataclass
class TimeColumns:
    """Reads columns as times, NaT where a row has none. ``backwards`` is set for undated rows that run so."""

    table: Grid
    roles: Roles
    request: Request
    log: Log
    backwards: bool = False

    def read(self, columns: list[int]) -> pd.Index | None:
        """The time of each row, or None if the columns cannot put the rows in order."""
        if len(columns) > 5:
            raise OptionError("The time can be spread over five columns at most, from year to minute.")
        try:
            return self._from_one(columns[0]) if len(columns) == 1 else self._from_parts(columns)
        except AmbiguousDates as error:
            raise DataError(
                f"In {self.table.where([error.position])} of column {quote(self.table.names[columns[0]])}, "
                f"{error}. Settle it with {option('date_order', *error.orders)}."
            ) from None

    def _from_one(self, column: int) -> pd.Index | None:
        cells, name, some = self.table.cells[:, column], self.table.names[column], sample(self.table, column)
        if (typed := self.table.times.get(name)) is not None and self.table.unit == "row":
            return pd.Index(typed.reindex(cells).array)
        if self.request.date_format is not None:
            return _with_format(cells, self.request.date_format)
        dotted = is_dotted_period(some, name) or is_yearless(some)
        if np.mean([is_number(cell) for cell in some]) > 0.5 and not dotted:
            return self._from_numbers(rough_numbers(np.frompyfunc(without_footnote, 1, 1)(cells)), name)
        if np.isfinite(year_numbers(some)).mean() > 0.9 and len(set(year_numbers(some))) > 1:
            self.log.notes.append(f"Read {quote(cells[0])} as the year {year_numbers(cells[:1])[0]:.0f}.")
            return _whole(year_numbers(cells))
        if looks_like_dates(cells, name, self.request.date_order):
            return self._from_dates(cells, name)
        if is_clock(some) and not pd.Index(cells).has_duplicates:
            seconds = np.array([clock_seconds(cell)[0] for cell in cells])
            if abs(np.sign(np.diff(seconds)).sum()) == len(seconds) - 1:
                return pd.to_timedelta(seconds, unit="s")
        self.log.warnings.append(
            f"Column {quote(name)} holds no dates that can be read ({quote(cells[0])}), so the rows were "
            f"taken in the order of the file. Describe the dates with {option('date_format', 'FORMAT')} if "
            f"they have a year; or, if the oldest row comes first, confirm with {NO_TIME}."
        )
        return None

    def _from_dates(self, cells: np.ndarray, name: str) -> pd.Index:
        try:
            times = parse_dates(cells, self.request.date_order, name)
        except AmbiguousDates as error:
            readings = {order: parse_dates(cells, order, name) for order in error.orders}
            *rivals, (full, order) = sorted((fullness(each), order) for order, each in readings.items())
            if full < 0.9 or rivals[-1][0] > 0.3 or readings[order].nunique() <= 12:
                raise
            self.log.notes.append(
                f"Read the dates in the order {order}, the only one that puts them on a regular calendar. "
                f"If that is wrong, use {option('date_order', rivals[-1][1])}."
            )
            return readings[order]
        parts = period_parts(cells, name) if isinstance(times, pd.PeriodIndex) else None
        return times if parts is None else self._periods(parts, name, joined=True)

    def _from_numbers(self, values: np.ndarray, name: str) -> pd.Index | None:
        values[np.abs(values) > 2.0**62] = np.nan
        epoch, request = self.table.epoch or SERIAL_ZERO, self.request
        dated = (request.events or request.every or request.date_order) is not None or values[0] >= 1e9
        reading = best_reading(values, name, dated=dated, order=request.date_order, epoch=epoch)
        if reading is not None:
            since = f", counted from {epoch[:4]}" if epoch != SERIAL_ZERO and reading.name == SERIALS else ""
            self.log.notes.append(f"Read the numbers in {quote(name)} as {reading.name}{since}.")
            if reading.name in ("YYYYMM", "YYYYWW"):
                return self._periods((values // 100, values % 100, reading.name[-1]), name, joined=True)
            times = reading.convert(values)
            return times.tz_localize("UTC") if reading.name == UNIX and request.timezone else times
        steps = np.diff(values)
        rises, falls = np.sum(steps > 0), np.sum(steps < 0)
        # Numbers that start again each year or day, as in weeks 40 to 52 and 1 to 20, cannot be sorted.
        largest = 53 if self.roles.groups else 366
        cyclic = headings.mentions(name, headings.CYCLIC) and values.max() <= largest
        if cyclic and rises and falls and max(rises, falls) >= 2 * min(rises, falls):
            self.backwards = bool(falls > rises)
            order = "newest first, as they count down" if self.backwards else "in file order"
            self.log.notes.append(
                f"The numbers in {quote(name)} start again, so the rows were taken {order}."
            )
            return None
        return _whole(values)

    def _from_parts(self, columns: list[int]) -> pd.Index | None:
        """A date and a time of day; a month and a day; or a year with its parts."""
        first, second, *rest = self.table.cells[:, columns].T
        headers = [self.table.names[column] for column in columns]
        year, part = year_numbers(first), part_numbers(second)
        if np.isfinite(year).mean() < 0.9:
            start = self._from_one(columns[0])
            if start is None or isinstance(start, pd.DatetimeIndex):
                return start if start is None else _with_clock(start, second, *rest)
            if isinstance(start, pd.PeriodIndex) and start.freqstr == "M" and not rest:
                return assemble_days(start.year.to_numpy(), start.month.to_numpy(), part)
            if not pd.api.types.is_numeric_dtype(start):
                raise OptionError(f"{quote(headers[0])} is a time by itself: name that column alone.")
            year = start.to_numpy(dtype=np.float64)
            year = with_century(year) if year.max() < 100 else year
        unit = "M" if rest else _unit(headers[1], part)
        if unit == "D":
            return days_of_year(year, part)
        if unit is None:
            return pd.Index(year + (part - 1) / np.nanmax(part))
        periods = self._periods(
            (year, part, unit), " ".join(headers[:2]), spanning=bool(_TWO_YEARS.search(first[0]))
        )
        if not rest:
            return periods
        days = assemble_days(periods.year.to_numpy(), periods.month.to_numpy(), part_numbers(rest[0]))
        return days if len(rest) == 1 else _with_clock(days, *rest[1:])

    def _periods(
        self, parts: Parts, name: str, *, joined: bool = False, spanning: bool = False
    ) -> pd.PeriodIndex:
        """A label that joins year and number is explicit, so it takes more to doubt it."""
        series = row_codes(self.table, self.roles.groups)
        found = running_periods(parts, series, name, self.request.weeks, fewest_wraps=1 + joined)
        if found.start is not None:
            unsure = "" if spanning else " If it is named otherwise, the dates are a year off."
            (self.log.notes if spanning else self.log.warnings).append(found.explanation + unsure)
        elif parts[2] != "Q" and (spanning or headings.mentions(name, headings.FISCAL)):
            self.log.warnings.append(
                "The years are fiscal years or seasons, but the rows do not show where one starts, so they "
                "were read as calendar years. Check the dates and their order."
            )
        if found.moved.any():
            self.log.notes.append(
                f"The week in {self.table.where(found.moved)} straddles New Year, "
                "so it was kept in its place."
            )
        if parts[2] == "W" and self.request.weeks is None:
            self._explain_weeks(found.index, parts, series, name)
        return found.index

    def _explain_weeks(self, weeks: pd.PeriodIndex, parts: Parts, series: np.ndarray, name: str) -> None:
        if weeks.freqstr == "W-SAT":
            headed = headings.mentions(name, headings.EPIDEMIOLOGICAL)
            cause = "the heading says" if headed else "week 53 shows"
            self.log.notes.append(
                f"Read epidemiological (MMWR) weeks, Sunday to Saturday, as {cause}. "
                f"If they are ISO weeks, use {option('weeks', 'iso')}."
            )
        elif fullness(weeks) < 1 and not headings.mentions(name, frozenset({"iso"})):
            other = running_periods(parts, series, name, "mmwr").index
            if fullness(other) == 1 and not other.hasnans:
                self.log.warnings.append(
                    "As ISO weeks, these lack a week 53, which was inserted as missing. As epidemiological "
                    f"(MMWR) weeks they are complete. Settle it with {option('weeks', 'mmwr', 'iso')}."
                )


def _whole(values: np.ndarray) -> pd.Index:
    return pd.Index(values.astype(np.int64) if (values == np.floor(values)).all() else values)


def _with_format(cells: np.ndarray, date_format: str) -> pd.Index:
    try:
        return pd.to_datetime(cells, format=date_format, errors="coerce", utc="%z" in date_format)
    except (ValueError, TypeError, re.error) as error:
        raise OptionError(f"The date format {quote(date_format)} cannot be used: {error}") from None


def _unit(name: str, part: np.ndarray) -> str | None:
    """By the heading, or else by the largest number; None for other parts of a year, such as thirteenths."""
    word = headings.leading(name, headings.CYCLIC)
    largest = np.nanmax(part, initial=0)
    by_size = "Q" if largest <= 4 else "M" if largest <= 12 else None if largest in (13, 24, 26) else "W"
    return next((unit for unit, vocabulary in _UNITS if word in vocabulary), "D" if largest > 99 else by_size)


def _with_clock(days: pd.DatetimeIndex, cells: np.ndarray, *minutes: np.ndarray) -> pd.DatetimeIndex:
    """The cells are times of day, hours, or numbers such as 930."""
    codes, distinct = pd.factorize(cells)
    if all(cell.isdecimal() for cell in distinct) and max(map(len, distinct)) > 2:
        distinct = [f"{int(cell) // 100}:{int(cell) % 100:02}" for cell in distinct]
    seconds = np.array([clock_seconds(cell if ":" in cell else cell + ":00")[0] for cell in distinct])[codes]
    for numbers, unit in zip(minutes, (60, 1), strict=False):
        seconds += unit * rough_numbers(numbers)
    return days.normalize() + pd.to_timedelta(seconds, unit="s")
