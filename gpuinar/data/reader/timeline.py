"""Gives each row of a table its time, and tells a list of events from a table of counts."""

import re

import numpy as np
import pandas as pd

from gpuinar.common.errors import DataError
from gpuinar.common.wording import column_option, names, option, plural, quote
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.dates import has_clock, parse_dates, resembles_date
from gpuinar.data.calendars.parts import without_footnote
from gpuinar.data.calendars.regular import fullness
from gpuinar.data.reader.grid import Grid, adds_up, is_missing, rough_numbers
from gpuinar.data.reader.request import Log, Request
from gpuinar.data.reader.roles import Roles, row_codes, separating_columns
from gpuinar.data.reader.time_columns import TimeColumns, in_zone, no_time_advice, warn_of_unused_time

_YEAR_ALONE = re.compile(r"(?:FY ?)?([12]\d{3})(?:/\d\d|\W*(?:M13|annual|year|all))?\W*", re.IGNORECASE)
_UNKNOWN = re.compile(r"(\d{4}\W*)?(w?99|unk|unknown|not stated)", re.IGNORECASE)


def read_times(table: Grid, roles: Roles, request: Request, log: Log) -> tuple[Grid, pd.Index | None]:
    """The rows to be read, and their times; None if they can only be taken in the order given."""
    reader = TimeColumns(table, roles, request, log)
    times = reader.read(roles.time) if roles.time else None
    if times is None or (set(roles.time) <= set(roles.serial) and times.dtype.kind == "i"):
        warn_of_unused_time(table, roles, request, log)
    if times is None:
        return table.take(slice(None, None, -1)) if reader.backwards else table, None
    times = in_zone(times, table, roles, request, log)
    if times.hasnans:
        dated = ~_dispensable(table, times, roles, request, log)
        table, times = table.take(dated), times[dated]
        if times.dtype.kind == "f" and (times % 1 == 0).all():
            times = times.astype(np.int64)
    return table, times.rename(table.names[roles.time[0]] if len(roles.time) == 1 else "time")


def _dispensable(table: Grid, times: pd.Index, roles: Roles, request: Request, log: Log) -> np.ndarray:
    """The rows with no time, provided that each holds nothing or says that its time is unknown."""
    undated = times.isna()
    rows = table.take(undated)
    figures, events = roles.figures, request.events is not None
    empty = np.array([all(map(is_missing, row)) for row in rows.cells[:, figures]])
    empty &= bool(figures) and not events
    texts = [" ".join(row).strip() for row in rows.cells[:, roles.time]]
    unknown = np.array([bool(_UNKNOWN.fullmatch(text)) or (events and is_missing(text)) for text in texts])
    totals = ~(empty | unknown)
    if totals.any() and figures and not undated.all():
        totals &= _are_totals(table, times, texts, roles, log)
    if (faulty := undated.all() | ~(empty | unknown | (totals & bool(figures)))).any():
        raise _undated(rows.take(faulty), texts[faulty.argmax()], times, roles)
    if empty.any():
        log.notes.append(
            f"Dropped {rows.where(empty)}, with no time and no count: {quote(texts[empty.argmax()])}."
        )
    if totals.any():
        log.notes.append(
            f"Dropped {rows.where(totals)} as totals of other rows: {quote(rows.text(totals.argmax()))}."
        )
    if (unknown := unknown & ~empty).any():
        log.warnings.append(
            f"Left out {plural(unknown.sum(), 'row')} of unknown time: {rows.where(unknown)}."
        )
    return undated


def _are_totals(table: Grid, times: pd.Index, texts: list[str], roles: Roles, log: Log) -> np.ndarray:
    """Which rows without a time sum the year or quarter that they name, or else the rows beside them."""
    undated, values = times.isna(), rough_numbers(table.cells[:, roles.figures[-1]])
    series = row_codes(table, roles.groups)
    parts = pd.Series(values).where(~undated)

    def match(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        sums = parts.groupby([series, keys]).sum().reindex([*zip(series[undated], wanted, strict=True)])
        return adds_up(values[undated], sums.to_numpy()) & (values[undated] > 0)

    block = np.cumsum(undated)
    blank = np.array([not re.search(r"\d", text) for text in texts])
    beside = match(block, block[undated]) | match(block, block[undated] - 1) | match(series, series[undated])
    if not isinstance(times, pd.PeriodIndex | pd.DatetimeIndex):
        return blank & beside
    years = np.array(
        [int(year[1]) if (year := _YEAR_ALONE.fullmatch(without_footnote(text))) else 0 for text in texts]
    )
    longer, summed = years > 0, match(np.asarray(times.year), years)
    if getattr(spans := parse_dates(np.array(texts, object), "ymd"), "freqstr", None) == "Q-DEC":
        longer |= spans.notna()
        summed |= match(np.asarray(4 * times.year + times.quarter), 4 * spans.year + spans.quarter)
    # One year among months may be a mistyped month, but a block of them is another series.
    if (others := longer & ~summed & (longer.sum() > 1) & ~beside).any():
        log.warnings.append(
            f"Left out {table.take(undated).where(others)}, of longer periods such as "
            f"{quote(texts[others.argmax()])}, though they are not the sums of the shorter ones."
        )
    return others | (longer & summed) | ((blank | longer) & beside)


def _undated(rows: Grid, text: str, times: pd.Index, roles: Roles) -> DataError:
    problem = f"{quote(text)} is not a date like the others" if text else "The time is empty"
    others = f"; nor can the time be read in {len(rows) - 1:,} more" if len(rows) > 1 else ""
    where = f"{rows.where([0])}, column {names([rows.names[column] for column in roles.time])}{others}"
    remedy = f"describe the dates with {option('date_format', 'FORMAT')}"
    if str(getattr(times, "freqstr", "")).startswith("W-") and re.search(r"(?<!\d)53\b|\d{4}53$", text):
        problem = f"{quote(text)} is a week that its year does not have"
        remedy = f"name the system with {option('weeks', 'iso', 'mmwr')}"
    # A label that is nothing like a date may well stand on a total.
    otherwise = no_time_advice(times) if resembles_date(text) else ""
    return DataError(f"{problem} ({where}). Mend it, or {remedy}.{otherwise}")


_FEWEST_ROWS = 8


def check_events(table: Grid, times: pd.Index, roles: Roles, request: Request, log: Log) -> None:
    """Ask if the file looks like such a list, unless the options or the heading say what is counted."""
    figures = roles.figures
    counted = roles.counts or [column for column in figures if headings.says_counted(table.names[column])]
    ones = [column for column in figures if (table.cells[:, column] == "1").all()]
    summed = [table.names[column] for column in counted if column not in ones][:1]
    if request.events is not None:
        if summed and not roles.counts:
            log.warnings.append(
                f"Each row was counted once. To add up its counts, use {column_option('column', summed)}."
            )
        return
    if len(table) < _FEWEST_ROWS or (counted and request.duplicates is not None):
        return
    full = fullness(times)
    if _repeats_unevenly(table, times, roles, figures):
        sign = "many rows share a time, and no column of labels tells them apart"
    elif ones and ones == figures and (full < 1 or times.has_duplicates):
        sign = "every count is 1"
    elif not counted and full < (0.5 if _only_attributes(table, figures) else 0.1 if has_clock(times) else 0):
        # Counts may be listed for a few days only, but not at odd moments.
        sign = "the times follow no regular calendar"
    else:
        if full == 0 and has_clock(times) and request.every is None:
            log.warnings.append(
                "The times follow no regular calendar. If each row is one event, "
                f"use {option('events', 'PERIOD')}."
            )
        return
    otherwise = f"If a column does hold counts, name it with {option('column', 'NAME')}."
    if summed:
        otherwise = f"To add up its counts by period, give {column_option('column', summed)} as well."
        otherwise += f" Or add up the rows of each time with {option('duplicates', 'sum')}."
    raise DataError(
        f"It looks like a list of events, one a row: {sign}. Count the rows by period with "
        f"{option('events', _suitable_period(times))}, or another from second to year. {otherwise}"
    )


def _repeats_unevenly(table: Grid, times: pd.Index, roles: Roles, figures: list[int]) -> bool:
    """Rows pasted twice repeat evenly, and those of a long table have labels as well as figures."""
    if not times.has_duplicates:
        return False
    sizes = np.bincount(row_codes(table, roles.groups, pd.factorize(times)[0]))
    if len(sizes) >= 0.85 * len(table) or len(set(sizes)) <= (1 if _only_attributes(table, figures) else 2):
        return False
    labels = separating_columns(table, times, roles)
    return not labels or set(figures) <= set(labels)


def _only_attributes(table: Grid, figures: list[int]) -> bool:
    headed = (table.names[column] for column in figures)
    return all(headings.says_measured(name) or headings.is_identifier(name) for name in headed)


def _suitable_period(times: pd.Index) -> str:
    if isinstance(times, pd.PeriodIndex):
        return {"W": "week", "M": "month", "Q": "quarter"}.get(times.freqstr[0], "year")
    if not isinstance(times, pd.DatetimeIndex):
        return "year"
    days = (times.max() - times.min()) / pd.Timedelta(days=1)
    if days > 30 or not has_clock(times):
        return "day" if len(times) > days / 7 else "month"
    return "hour" if days > 1 else "minute" if days > 0.02 else "second"
