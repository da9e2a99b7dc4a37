"""Gives the columns their roles, and fills in the labels that a table writes only once."""

from dataclasses import dataclass, replace

import numpy as np

from gpuinar.common.errors import OptionError
from gpuinar.common.wording import quote
from gpuinar.reader.request import Log, Request, as_list
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.kinds import column_kinds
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
