"""Checks a reading against the order of the file, and against the columns that it did not use."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.calendars.labels import format_labels
from gpuinar.calendars.parts import assemble_days
from gpuinar.calendars.regular import find_calendar
from gpuinar.common.errors import GpuinarError
from gpuinar.common.wording import NO_TIME, column_option, names, option, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import rough_numbers, sample
from gpuinar.reader.tables.roles import Roles
from gpuinar.reader.tables.time_roles import time_columns
from gpuinar.reader.times.time_columns import TimeColumns

_WIDE_GAP = 10
_DATE_LIKE = re.compile(r"(?<![\d.])(1[89]|20)\d\d(?!\d)|\d[-/.]\d\d?[-/.]\d")


def direction(times: pd.Index) -> float:
    """From 1, if every step between rows that have a time goes forward, to -1 if every one goes back."""
    known = times.dropna()
    signs = np.sign(np.diff(known.asi8 if hasattr(known, "freq") else known.to_numpy()))
    return float(signs[signs != 0].mean()) if signs.any() else 0.0


def no_time_advice(times: pd.Index) -> str:
    """The offer to ignore the dates, which is made only if that would leave the rows oldest first."""
    offer = f" The rows run oldest first, so they can also be taken as they come with {NO_TIME}."
    return offer if direction(times) > 0.9 else ""


def check_order(times: pd.Index, table: Grid, log: Log) -> None:
    """Warn if these distinct times of one series invent gaps, or break up rows that were in order."""
    order = times.argsort()
    calendar = find_calendar(times[order]) if len(times) >= _WIDE_GAP else None
    if calendar is None:
        return
    place = np.empty(len(times), np.int64)
    place[order] = np.append(0, np.cumsum(calendar.steps))
    steps = np.diff(place) * (-1 if direction(times) < 0 else 1)
    widest = int(calendar.steps.argmax())
    gap = int(calendar.steps[widest]) - 1
    between = "between {} and {}".format(*format_labels(times, order[[widest, widest + 1]]))
    running = np.mean(steps == 1) >= 0.5 and (steps < 0).any()
    if running and _in_order_if_swapped(times):
        log.warnings.append(
            f"The dates break their order at {table.where(np.flatnonzero(steps < 0) + 1)}, but would run on "
            "if day and month changed places. A spreadsheet may have swapped them: check the file."
        )
    elif running and gap >= _WIDE_GAP:
        log.warnings.append(
            f"The rows run in order except at {table.where(np.flatnonzero(steps < 0) + 1)}, and sorting them "
            f"leaves {gap:,} periods absent {between}. Check the dates there."
        )
    elif (
        gap >= _WIDE_GAP and min(widest, len(times) - 2 - widest) < 2 and place.max() - gap < 1.2 * len(times)
    ):
        log.warnings.append(f"{gap:,} periods are absent {between}, so one of these dates may be mistyped.")
    elif times.dtype.kind == "i" and place.max() >= 2 * len(times):
        log.warnings.append(
            f"Counted through, the numbers in {quote(times.name)} leave most periods absent. If they are "
            f"dates, describe them with {option('date_format', 'FORMAT')}.{no_time_advice(times)}"
        )


def _in_order_if_swapped(times: pd.Index) -> bool:
    if not isinstance(times, pd.DatetimeIndex):
        return False
    days = times.tz_localize(None).normalize()
    swapped = assemble_days(days.year.to_numpy(), days.day.to_numpy(), days.month.to_numpy())
    return abs(direction(swapped.where(swapped.notna(), days))) == 1


def warn_of_unused_time(table: Grid, roles: Roles, request: Request, log: Log) -> None:
    """For a table read in the order of the file, or of its row numbers."""
    if request.time is False:
        _warn_if_out_of_order(table, roles, request, log)
    elif request.time is None and (suspects := [table.names[c] for c in _suspects(table, roles)]):
        log.warnings.append(
            f"Did not use {names(suspects)}, which may tell the time, so the rows may run backwards. Name "
            f"the time with {option('time', 'NAME')} and, if need be, {option('date_format', 'FORMAT')}; or, "
            f"if the oldest row comes first, confirm with {NO_TIME}."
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

    return [*filter(looks_like_time, sorted({*roles.timelike, *roles.free, *roles.serial}))]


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
                f"By {names(used)}, the rows run backwards or out of order, but they were taken as they "
                f"come. To put them in order, use {column_option('time', used)} in place of {NO_TIME}."
            )
