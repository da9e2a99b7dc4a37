"""Gives each row of a table its time, and accounts for the rows that have none."""

import re

import numpy as np
import pandas as pd

from gpuinar.calendars.dates import resembles_date
from gpuinar.common.errors import DataError
from gpuinar.common.wording import names, option, plural, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import is_missing
from gpuinar.reader.tables.roles import Roles
from gpuinar.reader.times.order import no_time_advice
from gpuinar.reader.times.time_columns import TimeColumns
from gpuinar.reader.times.unused import warn_of_unused_time
from gpuinar.reader.times.zones import in_zone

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
    figures = roles.counts or [column for column in roles.free if roles.kinds[column] == "number"]
    events = request.events is not None
    empty = np.array(
        [bool(figures) and not events and all(map(is_missing, row)) for row in rows.cells[:, figures]]
    )
    texts = [" ".join(row).strip() for row in rows.cells[:, roles.time]]
    unknown = np.array([bool(_UNKNOWN.fullmatch(text)) or (events and is_missing(text)) for text in texts])
    if undated.all() or not (empty | unknown).all():
        faulty = undated.all() | ~(empty | unknown)
        raise _undated(rows.take(faulty), texts[faulty.argmax()], times, roles)
    if empty.any():
        log.notes.append(
            f"Dropped {rows.where(empty)}, with no time and no count: {quote(texts[empty.argmax()])}."
        )
    if not empty.all():
        log.warnings.append(
            f"Left out {plural(np.sum(~empty), 'row')} of unknown time: {rows.where(~empty)}."
        )
    return undated


def _undated(rows: Grid, text: str, times: pd.Index, roles: Roles) -> DataError:
    problem = f"{quote(text)} is not a date like the others" if text else "The time is empty"
    others = f"; nor can the time be read in {len(rows) - 1:,} more" if len(rows) > 1 else ""
    where = f"{rows.where([0])}, column {names([rows.names[column] for column in roles.time])}{others}"
    remedy = f"describe the dates with {option('date_format', 'FORMAT')}"
    if (
        isinstance(times, pd.PeriodIndex)
        and times.freqstr[0] == "W"
        and re.search(r"(?<!\d)53\b|\d{4}53$", text)
    ):
        problem = f"{quote(text)} is a week that its year does not have"
        remedy = f"name the system with {option('weeks', 'iso', 'mmwr')}"
    # A label that is nothing like a date may well stand on a total.
    otherwise = no_time_advice(times) if resembles_date(text) else ""
    return DataError(f"{problem} ({where}). Mend it, or {remedy}.{otherwise}")
