"""Totals that stand among their parts and look like any other row. They are never data."""

import numpy as np
import pandas as pd

from gpuinar.common.wording import option, quote
from gpuinar.reader.request import Log, Request, as_list
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.asides import total_labels
from gpuinar.reader.tables.cells import rough_numbers
from gpuinar.reader.tables.keys import row_codes
from gpuinar.reader.tables.roles import Roles

_FEWEST_PARTS = 4
_MOST_SCANNED = 100_000


def find_totals(table: Grid, times: pd.Index | None, roles: Roles, request: Request, log: Log) -> np.ndarray:
    """Which rows are totals: by their label or, where rows will be added up, by their sums."""
    totals = np.zeros(len(table), bool)
    if times is not None and not times.has_duplicates:
        return totals
    instants = np.zeros(len(table), np.int64) if times is None else pd.factorize(times)[0]
    selected = {part for name in as_list(request.select) for part in str(name).split(" / ")}
    added = request.duplicates == "sum" or (request.events is not None and bool(roles.counts))
    for column in [c for c in (*roles.groups, *roles.free) if c not in roles.counts]:
        cells, grouped = table.cells[:, column], column in roles.groups
        found = total_labels(cells) & ~totals
        if grouped:
            found &= ~np.isin(cells, list(selected))
        elif added and roles.kinds[column] != "number" and not found.any():
            found = _sums_of_the_rest(table, column, instants, ~totals, roles)
        if request.events is not None and not roles.counts:
            # "All" or "Total" may describe one event, whose row is as full as any other.
            filled = (table.cells != "").sum(axis=1)
            found &= filled < np.median(filled)
        # A total that is the only row of its time is all that is known of it.
        peers = row_codes(
            table,
            [c for c in roles.groups if not (grouped and total_labels(table.cells[:, c]).any())],
            instants,
        )
        beside_parts = found & np.isin(peers, peers[~found & ~totals])
        if beside_parts.any():
            found = found if grouped else beside_parts
            totals |= found
            alone = f" To read a total by itself, use {option('select', 'GROUP')}." if grouped else ""
            log.notes.append(
                f"Dropped {table.where(found)} as totals of other rows: {quote(cells[found][0])} "
                f"in {quote(table.names[column])}.{alone}"
            )
    return totals


def without_subtotals(table: Grid, roles: Roles, request: Request, log: Log) -> Grid:
    """The table less the rows that, block after block, hold the sum of the rows beside them."""
    figures = roles.counts or [column for column in roles.free if roles.kinds[column] == "number"]
    if not figures or roles.groups or request.events is not None or len(table) > _MOST_SCANNED:
        return table
    values = np.nan_to_num(rough_numbers(table.cells[:, figures[0]]))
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


def _sums_of_the_rest(
    table: Grid, column: int, instants: np.ndarray, kept: np.ndarray, roles: Roles
) -> np.ndarray:
    """The rows of the label, such as a country among its regions, that holds half of nearly every sum."""
    values = np.nan_to_num(rough_numbers(table.cells[:, roles.counts[0]])) * kept
    labels, peers = pd.factorize(table.cells[:, column])[0], row_codes(table, roles.groups, instants)
    largest = (labels == np.bincount(labels, values).argmax()) & kept
    own, rest = (np.bincount(peers, values * rows) for rows in (largest, ~largest))
    telling = (
        (np.bincount(peers, ~largest & kept) >= 2) & (np.bincount(peers, largest) > 0) & (own + rest > 0)
    )
    is_sum = telling.sum() >= 5 and np.mean(own[telling] == rest[telling]) >= 0.8
    return largest & is_sum
