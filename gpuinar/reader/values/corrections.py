"""Running totals, and the negative counts that corrections leave."""

import numpy as np
import pandas as pd

from gpuinar.common.errors import DataError
from gpuinar.common.wording import option, plural, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.values.rows import Rows


def corrected(rows: Rows, table: Grid, column: int, request: Request, log: Log) -> np.ndarray:
    """The count of each period, differenced if asked, with nothing negative."""
    counts = rows.counts
    if request.cumulative:
        counts = _differences(counts, _restarts(counts, rows.index), log)
    elif _looks_cumulative(counts, _restarts(counts, rows.index)):
        log.warnings.append(
            f"The counts hardly ever fall, so they may be running totals. If so, use {option('cumulative')}."
        )
    return without_negatives(counts, rows.origin, table, column, request, log)


def _restarts(totals: np.ndarray, index: pd.Index) -> np.ndarray:
    """Where totals for the year or the month to date begin again: they drop by half at every turn."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and np.sum(np.diff(totals) < 0) < len(totals) / 4:
        # An ISO week belongs to the year that holds its middle.
        weekly = getattr(index, "freqstr", None) in ("W-SUN", "W-SAT")
        dates = index.start_time + 3 * pd.offsets.Day() if weekly else index
        for period in (dates.year, dates.month):
            turns = np.flatnonzero(np.diff(period)) + 1
            if len(turns) and (totals[turns] < totals[turns - 1] / 2).all():
                return turns
    return np.array([], np.int64)


def _looks_cumulative(counts: np.ndarray, restarts: np.ndarray) -> bool:
    steps = np.concatenate([np.diff(part[np.isfinite(part)]) for part in np.split(counts, restarts)])
    rises, falls = steps[steps > 0], -steps[steps < 0]
    return bool(len(rises) >= 8 and len(falls) <= 0.15 * len(rises) and falls.sum() <= 0.15 * rises.sum())


def _differences(totals: np.ndarray, restarts: np.ndarray, log: Log) -> np.ndarray:
    counts = np.diff(totals, prepend=np.nan)
    counts[restarts] = totals[restarts]
    if len(restarts):
        log.notes.append(f"The totals start again {plural(len(restarts), 'time')}, with a new year or month.")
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


def without_negatives(
    counts: np.ndarray, origin: np.ndarray, table: Grid, column: int, request: Request, log: Log
) -> np.ndarray:
    """The counts with each negative one as the request says; ``origin`` gives their rows in the table."""
    negative = counts < 0
    if not negative.any():
        return counts
    found, where = plural(int(negative.sum()), "negative count"), table.where(origin[negative])
    if request.negatives is None:
        cause = "where the running total falls" if request.cumulative else "perhaps a correction"
        raise DataError(
            f"Column {quote(table.names[column])} has {found} ({counts[negative][0]:.0f}, {cause}) in "
            f"{where}. Choose what to do with {option('negatives', 'zero', 'missing')}."
        )
    log.notes.append(f"Read {found} as {request.negatives}: {where}.")
    return np.where(negative, 0.0 if request.negatives == "zero" else np.nan, counts)
