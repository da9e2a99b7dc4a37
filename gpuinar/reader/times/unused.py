"""Columns that look like time but were not used, since by them the rows may run backwards."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpuinar.calendars import headings
from gpuinar.common.errors import GpuinarError
from gpuinar.common.wording import NO_TIME, column_option, names, option
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import rough_numbers
from gpuinar.reader.tables.kinds import sample
from gpuinar.reader.tables.roles import Roles
from gpuinar.reader.tables.time_roles import time_columns
from gpuinar.reader.times.order import direction
from gpuinar.reader.times.time_columns import TimeColumns

_DATE_LIKE = re.compile(r"(?<![\d.])(1[89]|20)\d\d(?!\d)|\d[-/.]\d\d?[-/.]\d")


def warn_of_unused_time(table: Grid, roles: Roles, request: Request, log: Log) -> None:
    """For a table read in the order of the file, or of its row numbers."""
    if request.time is False:
        _warn_if_out_of_order(table, roles, request, log)
    elif request.time is None and (suspects := [table.names[c] for c in _suspects(table, roles)]):
        log.warnings.append(
            f"Did not use {names(suspects)}, which may tell the time, so the rows may run backwards. "
            "Name the "
            f"time with {option('time', 'NAME')} and, if need be, {option('date_format', 'FORMAT')}; or, if "
            f"the oldest row comes first, confirm with {NO_TIME}."
        )


def _suspects(table: Grid, roles: Roles) -> list[int]:
    def looks_like_time(column: int) -> bool:
        name, cells = table.names[column], sample(table, column)
        if len(set(cells)) < 2 or column in roles.time or headings.says_counted(name):
            return False
        if not roles.time and len(table.names) > 1 and _counts_down(table.cells[:300, column]):
            return True
        if column in roles.serial:
            return False
        if column in roles.timelike or roles.kinds[column] == "number":
            return column in roles.timelike
        dated = np.mean([bool(_DATE_LIKE.search(cell)) for cell in cells]) > 0.8
        return bool(dated) or headings.mentions(name, headings.TIME - headings.POSITION)

    return [
        column for column in sorted({*roles.timelike, *roles.free, *roles.serial}) if looks_like_time(column)
    ]


def _counts_down(cells: np.ndarray) -> bool:
    """Whether labels such as ``Week 9`` or ``03/31`` keep falling, or plain numbers fall in even steps."""
    numbers = [tuple(map(int, re.findall(r"[0-9]{1,18}", cell))) for cell in cells]
    if len(cells) < 5 or not all(numbers) or np.mean([a > b for a, b in pairwise(numbers)]) < 0.9:
        return False
    steps = np.diff(rough_numbers(cells))
    return not np.isfinite(steps).all() or bool(np.mean(steps == np.median(steps)) > 0.8)


def _warn_if_out_of_order(table: Grid, roles: Roles, request: Request, log: Log) -> None:
    with suppress(GpuinarError):  # Dates that cannot be read are the usual reason to ignore them.
        columns = time_columns(table, roles.timelike, roles.kinds)
        reader = TimeColumns(table, replace(roles, time=columns), request, Log())
        times = reader.read(columns) if columns else None
        if reader.backwards or (times is not None and times.nunique() > 2 and direction(times) < 0.3):
            used = [table.names[column] for column in columns]
            log.warnings.append(
                f"By {names(used)}, the rows run backwards or out of order, "
                "but they were taken as they come. "
                f"To put them in order, use {column_option('time', used)} in place of {NO_TIME}."
            )
