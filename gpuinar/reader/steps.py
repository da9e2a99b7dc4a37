"""The one reader of count files, behind ``read_counts`` and the command."""

import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import pandas as pd

from gpuinar.calendars.labels import format_labels
from gpuinar.calendars.terms import join_terms
from gpuinar.errors import DataError, GpuinarError, GpuinarWarning, OptionError
from gpuinar.reader.request import Log, Request, as_list
from gpuinar.reader.sources.content import decode, is_workbook, read_source, source_name
from gpuinar.reader.sources.delimited import split_text
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.sources.workbook import read_sheet
from gpuinar.reader.tables.columns import Roles, assign_roles, suggestion
from gpuinar.reader.tables.layout import find_table
from gpuinar.reader.times.time_columns import read_times
from gpuinar.reader.values.cleaning import build_series
from gpuinar.wording import names, plural, quote

Source = str | os.PathLike[str] | IO[bytes] | IO[str]
Columns = str | int | Sequence[str | int]


@dataclass(frozen=True)
class Reading:
    """Each series of a file by name, or the error that stopped it, and what there is to say."""

    series: dict[str, pd.Series | DataError]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    exposure: dict[str, pd.Series] = field(default_factory=dict)
    covariates: dict[str, pd.DataFrame] = field(default_factory=dict)


def read_counts(
    source: Source,
    *,
    column: Columns | None = None,
    time: Columns | bool | None = None,
    group: Columns | None = None,
    sheet: str | int | None = None,
    all_columns: bool = False,
    select: str | Sequence[str] | None = None,
    exposure: str | int | None = None,
    covariates: Columns | None = None,
    header_row: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    date_format: str | None = None,
    replace: Mapping[str, float | None] | None = None,
    negatives: str | None = None,
    duplicates: str | None = None,
    cumulative: bool = False,
    quiet: bool = False,
) -> Any:
    """Read counts from CSV, TSV, plain text or xlsx, ready for ``fit`` or ``fit_many``.

    What was read, dropped or reordered is printed to standard error and kept in ``series.attrs["notes"]``.
    Whatever has two readings raises ``DataError``, naming the row and the option that settles it.

    Args:
        source: A path, an open file, or ``"-"`` for standard input.
        column: The column of counts, by name or by number from 1; or a list of them.
        time: The time column; a list, such as ``["year", "week"]``; or ``False`` to keep the file's order.
        group: The column, or columns, that name the series of a long table.
        sheet: The sheet of a workbook, by name or by number from 1.
        all_columns: Read every column of counts.
        select: The groups to keep.
        header_row: The number of the header's row, or 0 if there is none.
        separator: One character, ``"tab"`` or ``"space"``.
        encoding: The text encoding, such as ``"shift_jis"``.
        decimal: The decimal mark, ``"."`` or ``","``. The other one marks thousands.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        date_format: A ``strptime`` format, for dates that are not recognised.
        replace: What cells stand for, as in ``{"<1": 0, "-99": None}``. ``None`` is missing.
        negatives: Read negative counts as ``"zero"`` or as ``"missing"``.
        duplicates: For a date repeated with different values: ``"sum"``, ``"first"`` or ``"last"``.
        cumulative: The file holds running totals, to be differenced.
        quiet: Print no notes. Warnings are still raised.

    Returns:
        A pandas Series of floats in time order, NaN where missing. With ``group``, ``all_columns`` or a list
        of columns, a dict of them by name; one that cannot be read is left out with a warning.

    >>> import io
    >>> file = io.StringIO("month;cases\\n2020-04;1.204\\n2020-02;980\\n2020-01;312\\nTotal;2.496\\n")
    >>> read_counts(file, quiet=True).tolist()
    [312.0, 980.0, nan, 1204.0]
    """
    options = {name: value for name, value in locals().items() if name not in ("source", "quiet")}
    request = Request(**options)
    reading = read(source, request)
    if not quiet:
        print(*reading.notes, sep="\n", file=sys.stderr)
    failures = [
        f"Left out {quote(name)}. {found}"
        for name, found in reading.series.items()
        if isinstance(found, DataError)
    ]
    for message in (*reading.warnings, *failures):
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
    log = Log()
    table = find_table(_read_grid(source, request, log), request, log)
    roles = assign_roles(table, request)
    times = read_times(table, roles.time, request, log)
    series: dict[str, pd.Series | DataError] = {}
    logs: dict[str, Log] = {}
    exposures, others = {}, {}
    for name, rows, column in _parts(table, roles, request):
        logs[name] = Log()
        try:
            found, exposure, covariates = build_series(
                table.take(rows), None if times is None else times[rows], column, roles, request, logs[name]
            )
            doubts = (f"Warning: {message}" for message in (*log.warnings, *logs[name].warnings))
            found.attrs["notes"] = (*log.notes, *logs[name].notes, *doubts)
            series[name] = found.rename(name)
            exposures |= {} if exposure is None else {name: exposure}
            others |= {} if covariates is None else {name: covariates}
        except DataError as error:
            series[name] = error
            del logs[name]
    if not logs:
        name, failure = next(iter(series.items()))
        raise DataError(
            f"No series can be read. {quote(name)}: {failure}" if len(series) > 1 else str(failure)
        )
    opening = _describe(source_name(source), table, roles, times is not None, series)
    return Reading(
        series,
        (*opening, *log.notes, *_merged({name: each.notes for name, each in logs.items()})),
        (*log.warnings, *_merged({name: each.warnings for name, each in logs.items()})),
        exposures,
        others,
    )


def _read_grid(source: Source, request: Request, log: Log) -> Grid:
    content = read_source(source)
    if isinstance(content, bytes) and is_workbook(content):
        return read_sheet(content, request.sheet, log)
    if request.sheet is not None:
        raise OptionError("It is not an xlsx workbook, so it has no sheets to choose from.")
    return split_text(decode(content, request.encoding, log), request.separator, log)


def _parts(table: Grid, roles: Roles, request: Request) -> Iterator[tuple[str, Any, int]]:
    """The name, the rows and the column of each series."""
    headings = [table.names[column] for column in roles.counts]
    headings = [
        f"{name} ({column + 1})" if headings.count(name) > 1 else name
        for name, column in zip(headings, roles.counts, strict=True)
    ]
    groups = _groups(table, roles, request) if roles.groups else {"": slice(None)}
    for group, rows in groups.items():
        for heading, column in zip(headings, roles.counts, strict=True):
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


def _describe(source: str, table: Grid, roles: Roles, timed: bool, series: dict[str, Any]) -> Iterator[str]:
    good = [found for found in series.values() if isinstance(found, pd.Series)]
    counted = [table.names[column] for column in roles.counts]
    what = f"{'column' if len(counted) == 1 else 'columns'} {names(counted, 3)}"
    if roles.groups:
        what += f" by {names([table.names[column] for column in roles.groups])}"
    sizes = sorted(int(found.count()) for found in good)
    size = f"n = {sizes[0]:,}" + (f" to {sizes[-1]:,}" if sizes[-1] > sizes[0] else "")
    if missing := sum(map(len, good)) - sum(sizes):
        size += f" ({missing:,} missing{' in all' if len(good) > 1 else ''})"
    span = "in the order of the file"
    if timed:
        earliest, latest = min(good, key=lambda s: s.index[0]), max(good, key=lambda s: s.index[-1])
        span = f"from {format_labels(earliest.index, [0])[0]} to {format_labels(latest.index, [-1])[0]}"
        span += f" ({names([table.names[column] for column in roles.time])})"
    share = f"{len(good):,} of " if len(good) < len(series) else ""
    number = f"{share}{len(series):,} series, " if len(series) > 1 else ""
    yield f"Read {what} of {source}: {number}{size}, {span}."
    used = {*roles.counts, *roles.groups, *roles.exposure, *roles.covariates, *(roles.time if timed else ())}
    if unused := [name for column, name in enumerate(table.names) if column not in used]:
        yield f"Did not use {plural(len(unused), 'column')}: {names(unused, 5)}."


def _merged(messages: dict[str, list[str]]) -> Iterator[str]:
    """Each message once, with the series it concerns unless it concerns them all."""
    concerned = defaultdict(list)
    for name, lines in messages.items():
        for line in lines:
            concerned[line].append(name)
    for line, series in concerned.items():
        yield line if len(series) == len(messages) else f"{names(series, 3)}: {line}"
