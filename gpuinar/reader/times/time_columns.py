"""Builds the time index of a table from its time column, or from the columns that share the job."""

import re

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.calendars.dates import (
    AmbiguousDates,
    assemble_days,
    assemble_periods,
    clock_seconds,
    parse_dates,
    part_numbers,
)
from gpuinar.calendars.time_index import looks_like_dates
from gpuinar.errors import DataError, OptionError
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.columns import is_clock, is_compact_date
from gpuinar.reader.tables.layout import sample_rows
from gpuinar.reader.tables.numerals import is_number, rough_numbers
from gpuinar.wording import NO_TIME, names, option, quote

_EXCEL_ZERO = pd.Timestamp("1899-12-30")
_CALENDAR_WORDS = headings.DATE | headings.MONTH | headings.WEEK | headings.DAY


def read_times(table: Grid, columns: list[int], request: Request, log: Log) -> pd.Index | None:
    """The time of each row, or None if the rows can only be taken in the order of the file."""
    if not columns:
        return None
    index = (
        _from_one(table, columns[0], request, log)
        if len(columns) == 1
        else _from_parts(table, columns, request, log)
    )
    if index is None:
        return None
    if index.hasnans:
        raise _undated(table, columns, index.isna())
    return index.rename(table.names[columns[0]] if len(columns) == 1 else "time")


def _undated(table: Grid, columns: list[int], rows: np.ndarray) -> DataError:
    first = int(np.argmax(rows))
    text = " ".join(table.cells[first, columns]).strip()
    problem = f"{quote(text)} is not a date like the others" if text else "The time is empty"
    others = f"; nor can the time be read in {rows.sum() - 1:,} more" if rows.sum() > 1 else ""
    return DataError(
        f"{problem} ({table.where([first])}, column {names([table.names[c] for c in columns])}{others}). "
        f"Mend it, describe the dates with {option('date_format', 'FORMAT')}, "
        f"or take the rows as they come with {NO_TIME}."
    )


def _from_one(table: Grid, column: int, request: Request, log: Log) -> pd.Index | None:
    cells, name = table.cells[:, column], table.names[column]
    sample = cells[sample_rows(len(cells))]
    if request.date_format is not None:
        return _with_format(cells, request.date_format)
    if np.mean([is_number(cell) for cell in sample]) > 0.5 and not is_compact_date(sample, name):
        return _from_numbers(table, column, request, log)
    if looks_like_dates(sample, name, request.date_order):
        return _from_dates(table, column, request)
    if is_clock(sample) and not pd.Index(cells).has_duplicates:
        seconds = np.array([clock_seconds(cell)[0] for cell in cells])
        if (np.diff(seconds) > 0).all():
            return pd.to_timedelta(seconds, unit="s")
    log.warnings.append(
        f"Column {quote(name)} holds no dates that can be read ({quote(cells[0])}), "
        "so the rows were taken in "
        f"the order of the file. Describe the dates with {option('date_format', 'FORMAT')}, "
        f"or confirm with {NO_TIME}."
    )
    return None


def _with_format(cells: np.ndarray, date_format: str) -> pd.Index:
    try:
        return pd.to_datetime(cells, format=date_format, errors="coerce", utc="%z" in date_format)
    except (ValueError, TypeError, re.error) as error:
        raise OptionError(f"The date format {quote(date_format)} cannot be used: {error}") from None


def _from_dates(table: Grid, column: int, request: Request) -> pd.Index:
    try:
        return parse_dates(table.cells[:, column], request.date_order, table.names[column])
    except AmbiguousDates as error:
        raise DataError(
            f"In {table.where([error.position])} of column {quote(table.names[column])}, {error}. "
            f"Settle it with {option('date_order', *error.orders)}."
        ) from None


def _from_numbers(table: Grid, column: int, request: Request, log: Log) -> pd.Index | None:
    name, values = table.names[column], rough_numbers(table.cells[:, column])
    values[np.abs(values) > 2.0**62] = np.nan
    if np.isnan(values).any():
        return pd.Index(values)
    if headings.mentions(name, _CALENDAR_WORDS) and (dates := _from_serial(values, name, log)) is not None:
        return dates
    if headings.is_named(name, headings.CYCLIC) and _wraps(values, grouped=request.group is not None):
        log.notes.append(f"The numbers in {quote(name)} start again, so the rows were taken in file order.")
        return None
    return pd.Index(values.astype(np.int64) if (values == np.floor(values)).all() else values)


def _wraps(values: np.ndarray, *, grouped: bool) -> bool:
    """Whether numbers that start again each year or day do so here, as in weeks 40 to 52 and 1 to 20."""
    steps = np.diff(values)
    return bool((steps > 0).any() and (steps < 0).any() and values.max() <= (53 if grouped else 366))


def _from_serial(values: np.ndarray, name: str, log: Log) -> pd.Index | None:
    """Dates that a spreadsheet or a database wrote as plain numbers."""
    low, high = values.min(), values.max()
    if low > 10_000 and high < 80_000:
        log.notes.append(f"Read the numbers in {quote(name)} as spreadsheet dates.")
        return _EXCEL_ZERO + pd.to_timedelta(np.rint(values * 86_400), unit="s")
    for unit, scale in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if high > 1e8 * scale and max(high, -low) < 4e9 * scale:
            log.notes.append(f"Read the numbers in {quote(name)} as Unix times, in UTC.")
            return pd.to_datetime(values.astype(np.int64), unit=unit)
    return None


def _from_parts(table: Grid, columns: list[int], request: Request, log: Log) -> pd.Index | None:
    """A date and a time of day; or a year with a quarter, a week, or a month and perhaps a day."""
    if len(columns) > 4:
        raise OptionError("The time can be spread over four columns at most: year, month, day and hour.")
    first = _from_one(table, columns[0], request, log)
    if first is None or isinstance(first, pd.DatetimeIndex):
        return first if first is None else _with_clock(first, table.cells[:, columns[1]])
    if not pd.api.types.is_numeric_dtype(first):
        raise OptionError(f"{quote(table.names[columns[0]])} is a time by itself: name that column alone.")
    year, part = first.to_numpy(dtype=np.float64), part_numbers(table.cells[:, columns[1]])
    if len(columns) == 2:
        return assemble_periods(year, part, _unit(table.names[columns[1]], part))
    days = assemble_days(year, part, part_numbers(table.cells[:, columns[2]]))
    return days if len(columns) == 3 else _with_clock(days, table.cells[:, columns[3]])


def _unit(name: str, part: np.ndarray) -> str:
    for unit, vocabulary in (("W", headings.WEEK), ("Q", headings.QUARTER), ("M", headings.MONTH)):
        if headings.mentions(name, vocabulary):
            return unit
    largest = np.nanmax(part, initial=0)
    return "W" if largest > 12 else "M" if largest > 4 else "Q"


def _with_clock(days: pd.DatetimeIndex, cells: np.ndarray) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(cells)
    seconds = np.array([clock_seconds(cell if ":" in cell else cell + ":00")[0] for cell in distinct])
    return days.normalize() + pd.to_timedelta(seconds[codes], unit="s")
