"""From the rows of one series to counts on a calendar: duplicates, running totals and negatives."""

from typing import Any

import numpy as np
import pandas as pd

from gpuinar.calendars.labels import format_labels
from gpuinar.calendars.time_index import on_calendar
from gpuinar.errors import DataError
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.columns import Roles
from gpuinar.reader.tables.numerals import is_missing, is_number, read_numbers, rough_numbers
from gpuinar.wording import NO_TIME, option, plural, quote


def build_series(
    table: Grid, times: pd.Index | None, column: int, roles: Roles, request: Request, log: Log
) -> Any:
    """The counts of one column of these rows, in time order, as floats with NaN where missing."""
    values = read_numbers(table, column, request, log)
    if np.isnan(values).all():
        raise DataError(f"Column {quote(table.names[column])} has no counts: every cell is empty or missing.")
    # Each count carries its row along, so that later messages can name it.
    rows = pd.Series(np.arange(len(table)), index=times)
    if times is None:
        rows = _without_final_total(rows, values, table, log)
    else:
        if times.has_duplicates:
            rows, values = _one_row_a_date(rows, values, table, roles, request, log)
        rows, notes = on_calendar(rows)
        log.notes.extend(notes)
    origin = rows.fillna(-1).to_numpy(dtype=np.int64)
    counts = np.where(origin >= 0, values[origin], np.nan)
    if request.cumulative:
        counts = _differences(counts, log)
    elif _looks_cumulative(counts):
        log.warnings.append(
            f"The counts hardly ever fall, so they may be running totals. If so, use {option('cumulative')}."
        )
    counts = _without_negatives(counts, origin, table, column, request, log)
    terms = pd.DataFrame(
        {table.names[c]: _term(table.cells[:, c]) for c in (*roles.exposure, *roles.covariates)}
    )
    terms = terms.reindex(origin).set_axis(rows.index)
    exposure = terms.pop(terms.columns[0]) if roles.exposure else None
    return pd.Series(counts, index=rows.index), exposure, terms if roles.covariates else None


def _term(cells: np.ndarray) -> np.ndarray:
    missing = np.array([is_missing(cell) for cell in cells])
    numbers = rough_numbers(cells)
    return numbers if (np.isnan(numbers) == missing).all() else np.where(missing, None, cells)


def _without_final_total(rows: pd.Series, values: np.ndarray, table: Grid, log: Log) -> pd.Series:
    """With no dates, a sum under the column has no label to give it away."""
    rest = values[:-1]
    if len(rest) < 10 or np.nansum(rest) != values[-1] or values[-1] <= 5 * np.nanmax(rest, initial=0):
        return rows
    log.warnings.append(
        f"Dropped {table.where([-1])} as a total: {values[-1]:.0f} is the sum of all before it."
    )
    return rows.iloc[:-1]


def _one_row_a_date(
    rows: pd.Series, values: np.ndarray, table: Grid, roles: Roles, request: Request, log: Log
) -> tuple[pd.Series, np.ndarray]:
    times = rows.index
    repeats = times.duplicated("last" if request.duplicates == "last" else "first")
    count, where = plural(int(repeats.sum()), "row"), table.where(repeats)
    if request.duplicates == "sum":
        codes = pd.factorize(times)[0]
        values = np.bincount(codes, weights=values)[codes]
        log.notes.append(f"Added {count} to an earlier row of the same date: {where}.")
    elif request.duplicates:
        log.notes.append(f"Kept the {request.duplicates} row of each date, and dropped {count}: {where}.")
    else:
        _check_exact_duplicates(times, values, table, roles)
        log.notes.append(
            f"Dropped {plural(int(repeats.sum()), 'exact duplicate')} of an earlier row: {where}."
        )
    return rows[~repeats], values


def _check_exact_duplicates(times: pd.Index, values: np.ndarray, table: Grid, roles: Roles) -> None:
    codes = pd.factorize(times)[0]
    first = np.unique(codes, return_index=True)[1][codes]
    compared = [c for c in range(len(table.names)) if c not in roles.serial and c not in roles.time]
    differs = table.cells[:, compared] != table.cells[first][:, compared]
    if not differs.any():
        return
    row = int(np.argmax(differs.any(axis=1)))
    labels = [
        c
        for c, unlike in zip(compared, differs[row], strict=True)
        if unlike and not is_number(table.cells[row, c])
    ]
    labels = [c for c in labels if c not in roles.counts]
    pair = [int(first[row]), row]
    shown = " and ".join("missing" if np.isnan(value) else f"{value:.0f}" for value in values[pair])
    grouping = (
        f"--group {quote(table.names[labels[0]])} (in Python, group=)" if labels else option("group", "NAME")
    )
    raise DataError(
        f"The date {format_labels(times, [row])[0]} is repeated in {table.where(pair)}, which differ "
        f"(counts {shown}). If the rows belong to several series, split them with {grouping}. "
        f"Otherwise use {option('duplicates', 'sum', 'first', 'last')}, or {NO_TIME}."
    )


def _looks_cumulative(counts: np.ndarray) -> bool:
    steps = np.diff(counts[np.isfinite(counts)])
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    return bool(
        rises >= 8 and falls <= 0.05 * rises and -steps[steps < 0].sum() <= 0.1 * steps[steps > 0].sum()
    )


def _differences(totals: np.ndarray, log: Log) -> np.ndarray:
    counts = np.diff(totals, prepend=np.nan)
    first = int(np.argmax(np.isfinite(totals)))
    # A first total no larger than a later rise is itself one period's count; a larger one holds history.
    kept = totals[first] <= np.nanmax(counts, initial=0)
    counts[first] = totals[first] if kept else np.nan
    fate = "was kept as the first count" if kept else "covers earlier periods too, so that count is missing"
    log.notes.append(f"Took differences of the running totals; the first total, {totals[first]:.0f}, {fate}.")
    if lost := int(np.sum(np.isfinite(totals[first + 1 :]) & np.isnan(counts[first + 1 :]))):
        log.notes.append(
            f"A rise across a gap has no one period, which leaves {plural(lost, 'more count')} missing."
        )
    return counts


def _without_negatives(
    counts: np.ndarray, origin: np.ndarray, table: Grid, column: int, request: Request, log: Log
) -> np.ndarray:
    negative = counts < 0
    if not negative.any():
        return counts
    found, where = plural(int(negative.sum()), "negative count"), table.where(origin[negative])
    if request.negatives is None:
        cause = "where the running total falls" if request.cumulative else "perhaps a correction"
        raise DataError(
            f"Column {quote(table.names[column])} has {found} ({counts[negative][0]:.0f}, "
            f"{cause}) in {where}. "
            f"Choose what to do with {option('negatives', 'zero', 'missing')}."
        )
    log.notes.append(f"Read {found} as {request.negatives}: {where}.")
    return np.where(negative, 0.0 if request.negatives == "zero" else np.nan, counts)
