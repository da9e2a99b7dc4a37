"""Rows of one series that share a time."""

import numpy as np
import pandas as pd

from gpuinar.calendars.clocks import repeats_as_clocks_go_back
from gpuinar.calendars.labels import format_labels
from gpuinar.common.errors import DataError
from gpuinar.common.wording import column_option, names, option, plural
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.roles import Roles, separating_columns
from gpuinar.reader.times.order import no_time_advice
from gpuinar.reader.values.rows import Rows


def one_row_a_time(rows: Rows, table: Grid, roles: Roles, request: Request, log: Log) -> Rows:
    """Add up or choose among such rows, as asked. Unasked, only exact copies are dropped."""
    times = rows.index
    repeats = times.duplicated("last" if request.duplicates == "last" else "first")
    count, where = plural(int(repeats.sum()), "row"), table.where(repeats)
    if request.duplicates == "sum":
        log.notes.append(f"Added {count} to an earlier row of the same date: {where}.")
        codes, distinct = pd.factorize(times)
        return rows.pooled(codes, distinct, log)
    if request.duplicates:
        log.notes.append(f"Kept the {request.duplicates} row of each date, and dropped {count}: {where}.")
    elif repeats_as_clocks_go_back(times):
        raise DataError(
            f"The time {format_labels(times, [repeats.argmax()])[0]} is repeated "
            f"({table.where(times.duplicated(False))}), as happens when daylight saving ends and the clocks "
            f"go back. Name the zone, such as Europe/Berlin, with {option('timezone', 'NAME')}; or, if the "
            f"row is a copy, use {option('duplicates', 'first')}."
        )
    else:
        _check_exact_copies(rows, table, roles)
        log.notes.append(
            f"Dropped {plural(int(repeats.sum()), 'exact duplicate')} of an earlier row: {where}."
        )
    return rows.take(~repeats)


def _check_exact_copies(rows: Rows, table: Grid, roles: Roles) -> None:
    codes = pd.factorize(rows.index)[0]
    first = np.unique(codes, return_index=True)[1][codes]
    compared = [c for c in range(len(table.names)) if c not in roles.serial and c not in roles.time]
    differs = table.cells[:, compared] != table.cells[first][:, compared]
    if not differs.any():
        return
    row = int(np.argmax(differs.any(axis=1)))
    pair = [int(first[row]), row]
    shown = " and ".join("missing" if np.isnan(value) else f"{value:.0f}" for value in rows.counts[pair])
    finer = [c for c, unlike in zip(compared, differs[row], strict=True) if unlike and c in roles.timelike]
    raise DataError(
        f"The date {format_labels(rows.index, [row])[0]} is repeated in {table.where(pair)}, which differ "
        f"(counts {shown}). {_remedy(rows.index, table, roles, finer)}"
    )


def _remedy(times: pd.Index, table: Grid, roles: Roles, finer: list[int]) -> str:
    """Only what would give a true series: the rows of several series are not to be run together."""
    if labels := separating_columns(table, times, roles):
        grouping = column_option("group", [table.names[c] for c in sorted({*roles.groups, *labels})])
        return f"Split them into series with {grouping}, or add them up with {option('duplicates', 'sum')}."
    if finer:
        return (
            f"They differ in {names([table.names[c] for c in finer])}, which may be part of the time: name "
            f"its columns, largest first, with {option('time', 'NAME')}. To add the rows up, "
            f"use {option('duplicates', 'sum')}."
        )
    twice = times[times.duplicated()]
    if (
        getattr(times, "freqstr", None) == "W-SUN"
        and set(twice.week) <= {1, 52, 53}
        and len(twice) < 0.05 * len(times)
    ):
        return "A week at New Year may carry its calendar year, not its ISO year. Mend the year of that row."
    advice = f"Choose with {option('duplicates', 'sum', 'first', 'last')}."
    if times.duplicated().sum() <= max(1, 0.05 * len(times)):
        return advice + no_time_advice(times.unique())
    return f"{advice} If the rows belong to several series, split them with {option('group', 'NAME')}."
