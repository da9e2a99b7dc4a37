"""Gives the columns their roles, and finds and fills in the labels that tell the rows apart."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpuinar.common.errors import OptionError
from gpuinar.common.wording import quote
from gpuinar.reader.request import Log, Request, as_list
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import column_kinds
from gpuinar.reader.tables.lookup import find_column, is_row_number
from gpuinar.reader.tables.time_roles import is_timelike, time_columns


@dataclass(frozen=True)
class Roles:
    """Positions of columns. Several ``time`` columns are the parts of one date, largest first.

    ``counts`` is empty until it is named or chosen, for which the times must be known.
    """

    counts: list[int]
    time: list[int]
    groups: list[int]
    exposure: list[int]
    covariates: list[int]
    serial: list[int]  # Row numbers, which differ even between duplicate rows.
    timelike: list[int]  # Every column that could tell the time, unless an option names it.
    free: list[int]  # The rest.
    kinds: list[str]

    @property
    def figures(self) -> list[int]:
        """The counts or, until they are chosen, the columns that may be."""
        return self.counts or [column for column in self.free if self.kinds[column] == "number"]


def assign_roles(table: Grid, request: Request, log: Log) -> Roles:
    """The columns that the options name, and the time."""
    counts, time, groups, exposure, covariates = (
        [find_column(table, name, log) for name in as_list(chosen)]
        for chosen in (request.column, request.time, request.group, request.exposure, request.covariates)
    )
    taken = [*counts, *time, *groups, *exposure, *covariates]
    if len(set(taken)) < len(taken):
        twice = next(column for column in taken if taken.count(column) > 1)
        raise OptionError(
            f"The column {quote(table.names[twice])} is named twice; it can have one role only."
        )
    kinds = column_kinds(table)
    lone = len(kinds) == 1 and kinds != ["date"] and request.events is None
    untaken = [column for column in range(len(kinds)) if column not in taken]
    serial = [column for column in untaken if len(kinds) > 1 and is_row_number(table, column)]
    timelike = [column for column in untaken if not lone and is_timelike(table, column, kinds, request)]
    if request.time is None:
        time = time_columns(table, timelike, kinds)
    free = [column for column in untaken if column not in timelike and column not in serial]
    return Roles(counts, time, groups, exposure, covariates, serial, timelike, free, kinds)


def fill_down(table: Grid, roles: Roles, log: Log) -> Grid:
    """The table with each year, date or group that heads a block of rows written in all of them."""
    for column in (*roles.groups, *(roles.time if roles.groups else roles.time[:-1])):
        filled = table.cells[:, column] != ""
        labels = table.cells[filled, column]
        # Where a label is written again, a blank is a blank.
        if filled[0] and filled.mean() < 0.6 and (labels[1:] != labels[:-1]).all():
            cells = table.cells.copy()
            cells[:, column] = labels[np.cumsum(filled) - 1]
            table = replace(table, cells=cells)
            log.notes.append(f"Filled the blanks of {quote(table.names[column])} from above.")
    return table


def row_codes(table: Grid, columns: list[int], start: np.ndarray | None = None) -> np.ndarray:
    """Numbers from 0, equal for the rows that agree in these columns, and in ``start`` if given."""
    codes = np.zeros(len(table), np.int64) if start is None else pd.factorize(start)[0]
    for column in columns:
        codes = pd.factorize(codes * len(table) + pd.factorize(table.cells[:, column])[0])[0]
    return codes


def separating_columns(table: Grid, times: pd.Index, roles: Roles) -> list[int]:
    """The unused columns of labels that, with the groups, leave each series one row a time; or none."""
    instants = pd.factorize(times)[0]
    rows = ~pd.Index(row_codes(table, [*roles.groups, *roles.free, *roles.counts], instants)).duplicated()
    table, instants = table.take(rows), instants[rows]
    n_times = instants.max() + 1

    def n_distinct(columns: list[int], start: np.ndarray | None = None) -> int:
        return int(row_codes(table, [*roles.groups, *columns], start).max()) + 1

    # Labels recur from one time to the next, where ages and amounts scatter.
    def is_dense(columns: list[int]) -> bool:
        needed = 0.9 if any(roles.kinds[column] == "number" for column in columns) else 0.2
        return len(table) >= max(needed * n_times, 1.5) * n_distinct(columns)

    chosen: list[int] = []
    labels = sorted(
        (c for c in roles.free if c not in roles.counts), key=lambda c: roles.kinds[c] == "number"
    )
    while n_distinct(chosen, instants) < len(table):
        gains = {c: n_distinct([*chosen, c], instants) for c in labels if is_dense([*chosen, c])}
        if not gains or max(gains.values()) == n_distinct(chosen, instants):
            return []
        chosen.append(max(gains, key=gains.__getitem__))
    return sorted(chosen)
