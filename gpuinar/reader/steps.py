"""The one reader of count files, behind ``read_counts`` and the command."""

import os
import sys
import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from typing import IO, Any

import pandas as pd

from gpuinar.calendars.spans import parse_span
from gpuinar.calendars.terms import join_terms
from gpuinar.common.errors import DataError, GpuinarError, GpuinarWarning, OptionError
from gpuinar.common.wording import option, quote
from gpuinar.options.signatures import takes_options, with_defaults
from gpuinar.reader.account import describe, merged
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.content import source_name
from gpuinar.reader.sources.formats import read_grid
from gpuinar.reader.sources.grid import MAX_CELLS, Grid
from gpuinar.reader.tables.count_roles import count_columns
from gpuinar.reader.tables.layout import find_table
from gpuinar.reader.tables.lookup import warn_of_hidden_rows
from gpuinar.reader.tables.roles import Roles, assign_roles, fill_down
from gpuinar.reader.times.events import check_events
from gpuinar.reader.times.timeline import read_times
from gpuinar.reader.times.zones import find_zone
from gpuinar.reader.values.numbers import shared_decimal
from gpuinar.reader.values.periods import event_periods
from gpuinar.reader.values.rows import Rows
from gpuinar.reader.values.series import build_series, count_events, each_series
from gpuinar.reader.values.terms import read_terms
from gpuinar.reader.values.totals import find_totals, without_subtotals

Source = str | os.PathLike[str] | IO[bytes] | IO[str]


@dataclass(frozen=True)
class Reading:
    """Each series of a file by name, or the error that stopped it, and what there is to say."""

    series: dict[str, pd.Series | DataError]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    exposure: dict[str, pd.Series] = field(default_factory=dict)
    covariates: dict[str, pd.DataFrame] = field(default_factory=dict)


@takes_options(declared=Request)
def read_counts(source: Source, *, quiet: bool = False, **options: Any) -> Any:
    """Read counts from text, a workbook, Parquet, Arrow, Stata or SAS, ready for ``fit`` or ``fit_many``.

    What was read, dropped or reordered is printed to standard error and kept in ``series.attrs["notes"]``.
    Whatever has two readings raises ``DataError``, naming the row and the option that settles it.

    Args:
        source: A path, an open file, or ``"-"`` for standard input.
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
    failed = {name: found for name, found in reading.series.items() if isinstance(found, DataError)}
    for message in (*reading.warnings, *(f"Left out {quote(name)}. {why}" for name, why in failed.items())):
        warnings.warn(message, GpuinarWarning, stacklevel=2)
    series = {
        name: join_terms(found, reading.exposure.get(name), reading.covariates.get(name))
        for name, found in reading.series.items()
        if isinstance(found, pd.Series)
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
    found, logs = _read_values(table, times, roles, request, log)
    if not logs:
        name, failure = next(iter(found.items()))
        raise DataError(
            f"No series can be read. {quote(name)}: {failure}" if len(found) > 1 else str(failure)
        )
    good = {name: rows for name, rows in found.items() if isinstance(rows, Rows)}
    series = {**found, **{name: _as_series(name, rows, log, logs[name]) for name, rows in good.items()}}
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
    """Each series or the error that stopped it, and the logs of those that were read."""
    labels, periods = (None, None) if request.events is None else event_periods(times, request, log)
    terms = read_terms(table, roles, request, log)
    found: dict[str, Rows | DataError] = {}
    logs, wanted = {}, list(each_series(table, roles, request))
    if labels is not None and len(wanted) * len(labels) > MAX_CELLS:
        raise OptionError(
            f"{len(wanted):,} series of {len(labels):,} periods pass the limit of {MAX_CELLS:,} cells. "
            f"Count by a longer period, or keep some groups with {option('select', 'GROUP')}."
        )
    shared = (roles.groups or table.unit == "column") and request.decimal is None and not request.round
    decimal = cache(lambda column: shared_decimal(table, column))
    for name, rows, column in wanted:
        part, own, asked = table.take(rows), Log(), request
        if shared and column is not None:
            asked = replace(request, decimal=decimal(column if table.unit == "row" else 0))
        try:
            if periods is not None:
                found[name] = count_events(part, labels, periods[rows], column, asked, own)
            else:
                beside = tuple(frame.iloc[rows].reset_index(drop=True) for frame in terms)
                when = None if times is None else times[rows]
                found[name] = build_series(part, when, column, beside, roles, asked, own)
            logs[name] = own
        except DataError as error:
            found[name] = error
    return found, logs


def _as_series(name: str, rows: Rows, *logs: Log) -> pd.Series:
    series = pd.Series(rows.counts, rows.index, name=name)
    doubts = (f"Warning: {message}" for log in logs for message in log.warnings)
    series.attrs["notes"] = (*(note for log in logs for note in log.notes), *doubts)
    return series
