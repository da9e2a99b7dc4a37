"""Totals that stand among their parts and look like any other row. A total must add up."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.common import option, quote
from gpuinar.data.reader.grid import Grid, adds_up, rough_numbers
from gpuinar.data.reader.layout import TOTAL, total_labels
from gpuinar.data.reader.request import Log, Request, as_list
from gpuinar.data.reader.roles import Roles, row_codes

_FEWEST_PARTS = 4
_MOST_SCANNED = 100_000


def find_totals(table: Grid, times: pd.Index | None, roles: Roles, request: Request, log: Log) -> np.ndarray:
    totals = np.zeros(len(table), bool)
    if times is not None and not times.has_duplicates:
        return totals
    instants = np.zeros(len(table), np.int64) if times is None else pd.factorize(times)[0]
    others = [column for column in (*roles.groups, *roles.free) if column not in roles.counts]
    labels = {column: total_labels(table.cells[:, column]) for column in others}
    if not roles.counts:
        # "All" or "Total" may describe one event, whose row is as full as any other.
        filled = (table.cells != "").sum(axis=1)
        totals = np.any([totals, *labels.values()], axis=0) & (filled < np.median(filled))
        totals &= np.isin(instants, instants[~totals])
        if totals.any():
            log.notes.append(f"Dropped {table.where(totals)} as totals of other rows.")
        return totals
    values = np.array([rough_numbers(table.cells[:, column]) for column in roles.counts[:5]]).sum(axis=0)
    for column, rows in _suspects(table, values, instants, roles, request):
        grouped, first = column in roles.groups, int(rows.argmax())
        others = [c for c in roles.groups if c != column and not (grouped and labels[c].any())]
        peers = row_codes(table, others, instants)
        # A table with margins has totals in its other columns too.
        parts = ~np.any([totals, *(each for c, each in labels.items() if c != column)], axis=0)
        summands = rows & (parts if (rows & parts).any() else ~totals)
        named = column in labels and labels[column][first]
        verdict = _verdict(values, peers, summands, parts & ~rows, named)
        what = f"{quote(table.cells[first, column])} in {quote(table.names[column])}"
        if verdict == "large" and named and not grouped:
            verdict = "sum" if TOTAL.match(table.cells[first, column]) else verdict
            log.warnings.append(
                f"{what} is not the sum of the rows beside it. It was "
                f"{'dropped' if verdict == 'sum' else 'kept'}; to read each by itself, use "
                f"{option('group', 'NAME')}."
            )
        if verdict == "sum":
            # A total that is the only row of its time is all that is known of it.
            totals |= (rows := rows if grouped else rows & np.isin(peers, peers[~rows & ~totals]))
            alone = f" To read a total by itself, use {option('select', 'GROUP')}." if grouped else ""
            log.notes.append(f"Dropped {table.where(rows)} as totals of other rows: {what}.{alone}")
    return totals


def _suspects(
    table: Grid, values: np.ndarray, instants: np.ndarray, roles: Roles, request: Request
) -> Iterator[Any]:
    """A column and some rows: those labelled a total or not at all and, where rows are added, the largest."""
    selected = {part for name in as_list(request.select) for part in str(name).split(" / ") if part}
    added = request.duplicates == "sum" or request.events is not None
    for column in (*roles.groups, *{c for c in roles.free if roles.kinds[c] != "number"} - {*roles.counts}):
        codes, cells = pd.factorize(table.cells[:, column])
        suspects = {*np.flatnonzero(total_labels(cells))}
        if column in roles.groups:
            suspects |= {*np.flatnonzero(cells == "")} if request.select is None else set()
        elif added:
            suspects.add(np.bincount(codes, np.nan_to_num(values)).argmax())
        yield from ((column, codes == code) for code in sorted(suspects) if cells[code] not in selected)
    for ascending in (True, False) if added else ():
        places = pd.Series(values).groupby(row_codes(table, roles.groups, instants)).cumcount(ascending)
        yield roles.counts[0], places.to_numpy() == 0


def _verdict(
    values: np.ndarray, peers: np.ndarray, candidate: np.ndarray, rest: np.ndarray, named: bool
) -> str:
    """``"sum"`` if the rows add up the rest; else ``"large"`` if no part exceeds them, or ``"small"``."""
    parts = pd.Series(values[rest]).groupby(peers[rest]).agg(["sum", "max", "size", "count"])
    own = pd.Series(values[candidate], name="own").groupby(peers[candidate]).sum(min_count=1)
    both = parts.join(own, how="inner")
    both = both[(both["own"] + both["sum"] > 0) & (both["size"] >= (1 if named else 2))]
    if len(both) < (1 if named else 5):
        return "small"
    withheld = named & (both["count"] < both["size"]) & (both["own"] >= both["sum"])
    agrees = adds_up(both["own"], both["sum"]) if named else both["own"] == both["sum"]
    if np.mean(withheld | agrees) >= 0.8:
        return "sum"
    return "large" if np.mean(both["own"] >= both["max"]) >= 0.9 else "small"


def without_subtotals(table: Grid, roles: Roles, request: Request, log: Log) -> Grid:
    """The table less the rows that, block after block, hold the sum of the rows beside them."""
    if not roles.figures or roles.groups or request.events is not None or len(table) > _MOST_SCANNED:
        return table
    values = np.nan_to_num(rough_numbers(table.cells[:, roles.figures[0]]))
    rows = _block_ends(values) or [len(table) - 1 - row for row in _block_ends(values[::-1])][::-1]
    if not rows:
        return table
    log.notes.append(f"Dropped {table.where(rows)} as totals: each is the sum of the rows next to it.")
    return table.take(np.delete(np.arange(len(table)), rows))


def _block_ends(values: np.ndarray) -> list[int]:
    """The rows that sum all since the last such row, if they cut the whole column into like blocks."""
    ends, total, parts = [], 0.0, 0
    for row, value in enumerate(values.tolist()):
        if value == total and parts >= _FEWEST_PARTS:
            ends.append(row)
            total, parts = 0, 0
        else:
            total, parts = total + value, parts + (value > 0)
    sizes = np.diff([-1, *ends, len(values) - 1])
    return ends if len(ends) >= 3 and sizes.max() <= 1.25 * np.median(sizes[:-1]) else []
