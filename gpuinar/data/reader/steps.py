"""The one reader of count files, behind ``read_counts`` and the command."""

import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import IO, Any, TypeAlias

import pandas as pd

from gpuinar.common import (
    DataError,
    GpuinarError,
    GpuinarWarning,
    OptionError,
    names,
    near_duplicates,
    option,
    plural,
    quote,
)
from gpuinar.data.calendars.frames import join_terms
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.calendars.spans import parse_span
from gpuinar.data.reader.formats import read_grid, source_name
from gpuinar.data.reader.grid import MAX_CELLS, Grid, warn_of_hidden_rows
from gpuinar.data.reader.layout import find_table
from gpuinar.data.reader.request import Log, Reading, Request
from gpuinar.data.reader.roles import Roles, assign_roles, count_columns, fill_down
from gpuinar.data.reader.rows import Rows, event_periods
from gpuinar.data.reader.series import build_series, count_events, each_series, read_terms, shared_decimal
from gpuinar.data.reader.timeline import check_events, find_zone, read_times
from gpuinar.data.reader.totals import find_totals, without_subtotals
from gpuinar.model.options.fitting import takes_options, with_defaults


def describe(source: str, table: Grid, roles: Roles, timed: bool, series: dict[str, Any]) -> Iterator[str]:
    good = [each for each in series.values() if isinstance(each, pd.Series)]
    counted = [table.names[column] for column in roles.counts]
    what = f"{'column' if len(counted) == 1 else 'columns'} {names(counted, 3)}" if counted else "the rows"
    if roles.groups:
        what += f" by {names([table.names[column] for column in roles.groups])}"
    sizes = sorted(int(each.count()) for each in good)
    size = f"n = {sizes[0]:,}" + (f" to {sizes[-1]:,}" if sizes[-1] > sizes[0] else "")
    if missing := sum(map(len, good)) - sum(sizes):
        size += f" ({missing:,} missing{' in all' if len(good) > 1 else ''})"
    span = "in the order of the file"
    if timed:
        earliest = min(good, key=lambda s: s.index[0])
        latest = max(good, key=lambda s: s.index[-1])
        span = f"from {format_labels(earliest.index, [0])[0]} to {format_labels(latest.index, [-1])[0]}"
        span += f" ({names([table.names[column] for column in roles.time])})"
    share = f"{len(good):,} of " if len(good) < len(series) else ""
    number = f"{share}{len(series):,} series, " if len(series) > 1 else ""
    yield f"Read {what} of {source}: {number}{size}, {span}."
    used = {*roles.counts, *roles.groups, *roles.exposure, *roles.covariates, *(roles.time if timed else ())}
    if unused := [name for column, name in enumerate(table.names) if column not in used]:
        yield f"Did not use {plural(len(unused), 'column')}: {names(unused, 5)}."


def merged(messages: dict[str, list[str]]) -> Iterator[str]:
    concerned = defaultdict(list)
    for name, lines in messages.items():
        for line in lines:
            concerned[line].append(name)
    for line, series in concerned.items():
        yield line if len(series) == len(messages) else f"{names(series, 3)}: {line}"


Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame


@takes_options(declared=Request)
def read_counts(source: Source, *, quiet: bool = False, **options: Any) -> Any:
    """Read counts from text, a workbook, Parquet, Arrow, Stata or SAS, ready for ``fit`` or ``fit_many``.

    What was read, dropped or reordered is printed to standard error and kept in ``series.attrs["notes"]``.
    Whatever has two readings raises ``DataError``, naming the row and the option that settles it.

    Args:
        source: A path, a folder of Parquet files, an open file, a DataFrame, or ``"-"`` for standard input.
        {options}
        quiet: Print no notes. Warnings are still raised.

    Returns:
        A pandas Series of floats in time order, NaN where missing. With ``group``, ``all_columns`` or a list
        of columns, a dict of them by name; one that cannot be read is left out with a warning. With
        ``exposure`` or ``covariates``, each is a DataFrame, counts first, which ``fit`` takes as it is.

    >>> import io
    >>> file = io.StringIO("month;cases\\n2020-04;1.204\\n2020-02;980\\n2020-01;312\\nTotal;2.496\\n")
    >>> read_counts(file, quiet=True).tolist()
    [312.0, 980.0, nan, 1204.0]
    """
    request = Request(**with_defaults(read_counts, options))
    reading = read(source, request)
    if not quiet:
        print(*reading.notes, sep="\n", file=sys.stderr)
    failed = {name: each for name, each in reading.series.items() if isinstance(each, DataError)}
    for message in (*reading.warnings, *(f"Left out {quote(name)}. {why}" for name, why in failed.items())):
        warnings.warn(message, GpuinarWarning, stacklevel=2)
    series = {
        name: join_terms(each, reading.exposure.get(name), reading.covariates.get(name))
        for name, each in reading.series.items()
        if isinstance(each, pd.Series)
    }
    return series if request.several else next(iter(series.values()))


def read(source: Source, request: Request) -> Reading:
    """Every series that the request asks for. Raises if none can be read."""
    try:
        return _read(source, request)
    except GpuinarError as error:
        kind = OptionError if isinstance(error, OptionError) else DataError
        raise kind(f"{source_name(source)}: {error}") from None


def _read(source: Source, request: Request) -> Reading:
    _check_before_reading(request)
    log = Log()
    table = find_table(read_grid(source, request, log), request, log)
    roles = assign_roles(table, request, log)
    table = without_subtotals(fill_down(table, roles, log), roles, request, log)
    table, times = read_times(table, roles, request, log)
    warn_of_hidden_rows(table, log)
    if times is not None:
        check_events(table, times, roles, request, log)
    if not roles.counts and request.events is None:
        roles = replace(roles, counts=count_columns(table, roles, request, log))
    if (totals := find_totals(table, times, roles, request, log)).any():
        table, times = table.take(~totals), None if times is None else times[~totals]
    by_name, logs = _read_values(table, times, roles, request, log)
    if not logs:
        name, failure = next(iter(by_name.items()))
        raise DataError(
            f"No series can be read. {quote(name)}: {failure}" if len(by_name) > 1 else str(failure)
        )
    good = {name: rows for name, rows in by_name.items() if isinstance(rows, Rows)}
    series = {**by_name, **{name: _as_series(name, rows, log, logs[name]) for name, rows in good.items()}}
    opening = describe(source_name(source), table, roles, times is not None, series)
    notes = (*opening, *log.notes, *merged({name: each.notes for name, each in logs.items()}))
    doubts = (*log.warnings, *merged({name: each.warnings for name, each in logs.items()}))
    exposure = {n: r.exposure.iloc[:, 0].set_axis(r.index) for n, r in good.items() if roles.exposure}
    covariates = {n: rows.covariates.set_axis(rows.index) for n, rows in good.items() if roles.covariates}
    return Reading(series, notes, doubts, exposure, covariates)


def _check_before_reading(request: Request) -> None:
    """The options that ``Request`` cannot check without loading pandas."""
    for name in ("events", "every"):
        if (period := getattr(request, name)) is not None:
            parse_span(period, name)
    if request.timezone is not None:
        find_zone(request.timezone)


def _read_values(
    table: Grid, times: pd.Index | None, roles: Roles, request: Request, log: Log
) -> tuple[dict[str, Rows | DataError], dict[str, Log]]:
    labels, periods = (None, None) if request.events is None else event_periods(times, request, log)
    terms = read_terms(table, roles, request, log)
    by_name: dict[str, Rows | DataError] = {}
    logs, wanted = {}, list(each_series(table, roles, request))
    if roles.groups:
        log.warnings += near_duplicates(dict.fromkeys(map(" / ".join, table.cells[:, roles.groups])))
    if labels is not None and len(wanted) * len(labels) > MAX_CELLS:
        raise OptionError(
            f"{len(wanted):,} series of {len(labels):,} periods pass the limit of {MAX_CELLS:,} cells. "
            f"Count by a longer period, or keep some groups with {option('select', 'GROUP')}."
        )
    shared = (roles.groups or table.unit == "column") and request.decimal is None and not request.round
    decimal = cache(lambda column: shared_decimal(table, column))
    for name, rows, column in wanted:
        part, series_log, asked = table.take(rows), Log(), request
        if shared and column is not None:
            asked = replace(request, decimal=decimal(column if table.unit == "row" else 0))
        try:
            if periods is not None:
                by_name[name] = count_events(part, labels, periods[rows], column, asked, series_log)
            else:
                beside = tuple(frame.iloc[rows].reset_index(drop=True) for frame in terms)
                when = None if times is None else times[rows]
                by_name[name] = build_series(part, when, column, beside, roles, asked, series_log)
            logs[name] = series_log
        except DataError as error:
            by_name[name] = error
    return by_name, logs


def _as_series(name: str, rows: Rows, *logs: Log) -> pd.Series:
    series = pd.Series(rows.counts, rows.index, name=name)
    doubts = (f"Warning: {message}" for log in logs for message in log.warnings)
    series.attrs["notes"] = (*(note for log in logs for note in log.notes), *doubts)
    return series
