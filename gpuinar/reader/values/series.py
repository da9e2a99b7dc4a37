"""Splits a table into its series, and takes the rows of each to counts on a calendar."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.calendars.clocks import has_clock, is_clock_change
from gpuinar.calendars.time_index import on_calendar
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import names, option, quote
from gpuinar.reader.request import Log, Request, as_list
from gpuinar.reader.sources.grid import Grid, Merged
from gpuinar.reader.tables.cells import plain
from gpuinar.reader.tables.count_roles import is_flag
from gpuinar.reader.tables.lookup import suggestion
from gpuinar.reader.tables.roles import Roles
from gpuinar.reader.times.order import check_order
from gpuinar.reader.values.corrections import corrected, without_negatives
from gpuinar.reader.values.duplicates import one_row_a_time
from gpuinar.reader.values.numbers import read_numbers
from gpuinar.reader.values.periods import summed
from gpuinar.reader.values.rows import Rows


def build_series(
    table: Grid, times: pd.Index | None, column: int, terms: tuple, roles: Roles, request: Request, log: Log
) -> Rows:
    """The counts of one column of these rows, in time order, as floats with NaN where missing."""
    index = pd.RangeIndex(len(table)) if times is None else times
    rows = Rows(index, _counts(table, column, request, log), np.arange(len(table)), *terms)
    rows = _without_final_total(rows, table, log)
    if times is not None:
        if rows.index.has_duplicates:
            rows = one_row_a_time(rows, table.take(rows.origin), roles, request, log)
        rows = _on_calendar(rows, table, log)
    rows = replace(rows, counts=corrected(rows, table, column, request, log))
    return rows if request.every is None else summed(rows, request, log)


def count_events(
    table: Grid, labels: pd.Index, periods: np.ndarray, column: int | None, request: Request, log: Log
) -> Rows:
    """The number of these rows in each period, or the sum of a column of theirs."""
    weights = None
    if column is not None:
        weights = _counts(table, column, request, log)
        weights = without_negatives(weights, np.arange(len(table)), table, column, request, log)
    counts = np.bincount(periods, weights, len(labels)).astype(np.float64)
    no_terms = pd.DataFrame(index=range(len(counts)))
    return Rows(labels, counts, np.broadcast_to(-1, len(counts)), no_terms, no_terms)


def _counts(table: Grid, column: int, request: Request, log: Log) -> np.ndarray:
    name = quote(table.names[column])
    if (merged := table.marked(column, Merged)).any():
        raise DataError(
            f"In column {name}, {table.where(merged)} is merged with the cell before it, so one count stands "
            "for several. Unmerge the cells, and share out the count or leave them empty."
        )
    values = read_numbers(table, column, request, log)
    if np.isnan(values).any() and column + 1 < len(table.names) and is_flag(table, column + 1):
        dashed = np.isnan(values) & [plain(cell) == "-" for cell in table.cells[:, column + 1]]
        if "-" in (replacements := request.replace or {}):
            values[dashed] = replacements["-"]
        elif dashed.any():
            log.warnings.append(
                f"The blank counts flagged '-' in {quote(table.names[column + 1])} were read as missing. If "
                f"they mean no cases, fit with {option('missing', 'zero')}, or read them alone as 0 with "
                "--replace=-=0."
            )
    if np.isnan(values).all():
        raise DataError(f"Column {name} has no counts: every cell is empty or missing.")
    return values


def _without_final_total(rows: Rows, table: Grid, log: Log) -> Rows:
    """A sum under the column may have no label to give it away, or a date that was filled down to it."""
    rest, last = rows.counts[:-1], rows.counts[-1]
    if len(rest) < 10 or np.nansum(rest) != last or last <= 5 * np.nanmax(rest, initial=0):
        return rows
    log.warnings.append(f"Dropped {table.where([-1])} as a total: {last:.0f} is the sum of all before it.")
    return rows.take(np.arange(len(rest)), rows.index[:-1])


def _on_calendar(rows: Rows, table: Grid, log: Log) -> Rows:
    positions, notes = on_calendar(pd.Series(np.arange(len(rows.index)), rows.index))
    log.notes.extend(notes)
    if notes:
        check_order(rows.index, table.take(rows.origin), log)
    absent = positions.index[positions.isna()]
    if len(absent) and has_clock(rows.index) and absent.tz is None and is_clock_change(absent):
        log.notes.append(
            "The absent hour may be the one that daylight saving skips. If so, "
            f"use {option('timezone', 'NAME')}."
        )
    return rows.take(positions.fillna(-1).to_numpy(dtype=np.int64), positions.index)


def each_series(table: Grid, roles: Roles, request: Request) -> Iterator[tuple[str, Any, Any]]:
    """The name, the rows and the column of each series. Events that are only counted have no column."""
    headings = [table.names[column] for column in roles.counts]
    headings = [
        f"{name} ({column + 1})" if headings.count(name) > 1 else name
        for name, column in zip(headings, roles.counts, strict=True)
    ]
    columns: list[Any] = list(zip(headings, roles.counts, strict=True)) or [("events", None)]
    groups = _groups(table, roles, request) if roles.groups else {"": slice(None)}
    for group, rows in groups.items():
        for heading, column in columns:
            yield f"{group}: {heading}" if group and len(headings) > 1 else group or heading, rows, column


def _groups(table: Grid, roles: Roles, request: Request) -> dict[str, Any]:
    rows = defaultdict(list)
    for row, cells in enumerate(table.cells[:, roles.groups].tolist()):
        rows[" / ".join(cells) or "(blank)"].append(row)
    wanted = [str(name) for name in as_list(request.select)] or list(rows)
    for name in wanted:
        if name not in rows:
            raise OptionError(
                f"There is no group {quote(name)}.{suggestion(name, rows)} The groups are "
                f"{names(list(rows))}."
            )
    return {name: np.array(rows[name]) for name in wanted}
