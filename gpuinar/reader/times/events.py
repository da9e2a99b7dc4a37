"""Tells a list of events, one row each, from a table of counts."""

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.calendars.clocks import has_clock
from gpuinar.calendars.regular import fullness
from gpuinar.common.errors import DataError
from gpuinar.common.wording import column_option, option
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.roles import Roles, row_codes, separating_columns

_FEWEST_ROWS = 8


def check_events(table: Grid, times: pd.Index, roles: Roles, request: Request, log: Log) -> None:
    """Ask if the file looks like such a list, unless the options or the heading say what is counted."""
    figures = roles.figures
    counted = roles.counts or [column for column in figures if headings.says_counted(table.names[column])]
    ones = [column for column in figures if (table.cells[:, column] == "1").all()]
    summed = [table.names[column] for column in counted if column not in ones][:1]
    if request.events is not None:
        if summed and not roles.counts:
            log.warnings.append(
                f"Each row was counted once. To add up its counts, use {column_option('column', summed)}."
            )
        return
    if len(table) < _FEWEST_ROWS or (counted and request.duplicates is not None):
        return
    full = fullness(times)
    if _repeats_unevenly(table, times, roles, figures):
        sign = "many rows share a time, and no column of labels tells them apart"
    elif ones and ones == figures and (full < 1 or times.has_duplicates):
        sign = "every count is 1"
    elif not counted and full < (0.5 if _only_attributes(table, figures) else 0.1 if has_clock(times) else 0):
        # Counts may be listed for a few days only, but not at odd moments.
        sign = "the times follow no regular calendar"
    else:
        if full == 0 and has_clock(times) and request.every is None:
            log.warnings.append(
                "The times follow no regular calendar. If each row is one event, "
                f"use {option('events', 'PERIOD')}."
            )
        return
    otherwise = f"If a column does hold counts, name it with {option('column', 'NAME')}."
    if summed:
        otherwise = f"To add up its counts by period, give {column_option('column', summed)} as well."
        otherwise += f" Or add up the rows of each time with {option('duplicates', 'sum')}."
    raise DataError(
        f"It looks like a list of events, one a row: {sign}. Count the rows by period with "
        f"{option('events', _suitable_period(times))}, or another from second to year. {otherwise}"
    )


def _repeats_unevenly(table: Grid, times: pd.Index, roles: Roles, figures: list[int]) -> bool:
    """Rows pasted twice repeat evenly, and those of a long table have labels as well as figures."""
    if not times.has_duplicates:
        return False
    sizes = np.bincount(row_codes(table, roles.groups, pd.factorize(times)[0]))
    if len(sizes) >= 0.85 * len(table) or len(set(sizes)) <= (1 if _only_attributes(table, figures) else 2):
        return False
    labels = separating_columns(table, times, roles)
    return not labels or set(figures) <= set(labels)


def _only_attributes(table: Grid, figures: list[int]) -> bool:
    headed = (table.names[column] for column in figures)
    return all(headings.says_measured(name) or headings.is_identifier(name) for name in headed)


def _suitable_period(times: pd.Index) -> str:
    if isinstance(times, pd.PeriodIndex):
        return {"W": "week", "M": "month", "Q": "quarter"}.get(times.freqstr[0], "year")
    if not isinstance(times, pd.DatetimeIndex):
        return "year"
    days = (times.max() - times.min()) / pd.Timedelta(days=1)
    if days > 30 or not has_clock(times):
        return "day" if len(times) > days / 7 else "month"
    return "hour" if days > 1 else "minute" if days > 0.02 else "second"
