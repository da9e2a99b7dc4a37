"""Checks a reading against the order of the file, and against the columns that it did not use."""

import numpy as np
import pandas as pd

from gpuinar.calendars.labels import format_labels
from gpuinar.calendars.parts import assemble_days
from gpuinar.calendars.regular import find_calendar
from gpuinar.common.wording import NO_TIME, option, quote
from gpuinar.reader.request import Log
from gpuinar.reader.sources.grid import Grid

_WIDE_GAP = 10


def direction(times: pd.Index) -> float:
    """From 1, if every step between rows that have a time goes forward, to -1 if every one goes back."""
    known = times.dropna()
    signs = np.sign(np.diff(known.asi8 if hasattr(known, "freq") else known.to_numpy()))
    return float(signs[signs != 0].mean()) if signs.any() else 0.0


def no_time_advice(times: pd.Index) -> str:
    """The offer to ignore the dates, which is made only if that would leave the rows oldest first."""
    return (
        f" The rows run oldest first, so they can also be taken as they come with {NO_TIME}."
        if direction(times) > 0.9
        else ""
    )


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
            f"The dates break their order at {table.where(np.flatnonzero(steps < 0) + 1)}, "
            "but would run on if day "
            "and month changed places. A spreadsheet may have swapped them: check the file."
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
