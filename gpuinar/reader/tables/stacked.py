"""Sheets that hold several tables, one below another."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpuinar.calendars.parts import month_share
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import listing, option, plural, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import cell_kind, is_number

_FEWEST_ROWS = 4
_MOST_TABLES = 1000


def one_table(grid: Grid, request: Request, log: Log) -> Grid:
    """The table that the options point to, or the only one that runs through time."""
    tables = _tables(grid)
    if request.table is not None and request.table > max(len(tables), 1):
        raise OptionError(
            f"There is no table {request.table}: it holds {plural(max(len(tables), 1), 'table')}."
        )
    if not tables:
        return grid
    if request.table is not None:
        chosen = [tables[request.table - 1]]
    elif request.header_row is not None:
        chosen = [table for table in tables if table.numbers[0] <= request.header_row][-1:] or tables[:1]
    else:
        chosen = [table for table in tables if _has_names(table, request)] or tables
        chosen = [table for table in chosen if _runs_down(table)] or chosen
    if len(chosen) > 1:
        found = [
            f"{n} from row {each.numbers[0]} ({quote(each.text(0))})" for n, each in enumerate(tables, 1)
        ]
        raise DataError(f"It holds several tables: {listing(found, 8)}. Choose with {option('table', 'N')}.")
    (table,) = chosen
    log.notes.append(
        f"It holds several tables. Used the one in rows {table.numbers[0]} to {table.numbers[-1]}."
    )
    return replace(table, cells=table.cells[:, (table.cells != "").any(axis=0)])


def _tables(grid: Grid) -> list[Grid]:
    """Each table with its titles, if there are several. A header that is only repeated starts none."""
    worded = np.arange(len(grid))
    for column in grid.cells.T:
        worded = worded[~np.char.isdigit(column[worded].astype("U1"))]
    if len(worded) > _MOST_TABLES:
        return []
    is_worded = np.isin(np.arange(len(grid) + 1), worded)
    headers = [row for row in worded.tolist() if not is_worded[row + 1] and _is_header(grid, row, is_worded)]
    starts, previous = [0], None
    for row in headers:
        if previous is None and (~is_worded[:row]).sum() < _FEWEST_ROWS:
            previous = row
        elif previous is None or not _continues(grid, previous, row):
            starts.append(_with_titles(grid, row, is_worded))
            previous = row
    bounds = pairwise([*starts, len(grid)])
    return [grid.take(slice(*each)) for each in bounds] if len(starts) > 1 else []


def _is_header(grid: Grid, row: int, is_worded: np.ndarray) -> bool:
    """Words over every column of figures below, and not a row of data whose count is a word."""
    cells, below = grid.cells[row], grid.cells[row + 1 : row + 3]
    if len(below) < 2 or is_worded[row + 2] or np.count_nonzero(cells != "") < 2:
        return False
    kinds = [(cell_kind(cell), cell_kind(under)) for cell, under in zip(cells, below[0], strict=True)]
    over_figures = [kind for kind, under in kinds if under in ("number", "date")]
    apart = row == 0 or grid.numbers[row] - grid.numbers[row - 1] > 1 or is_worded[row - 1]
    return set(over_figures) == {"text"} and (apart or len(over_figures) > 1)


def _continues(grid: Grid, previous: int, row: int) -> bool:
    untitled = any(cell[:1].isdigit() for cell in grid.cells[row - 1])
    same = np.array_equal(grid.cells[previous], grid.cells[row])
    return same and (untitled or grid.cells[row + 1, 0] not in grid.cells[previous:row, 0])


def _with_titles(grid: Grid, row: int, is_worded: np.ndarray) -> int:
    while is_worded[row - 1] and np.count_nonzero(grid.cells[row - 1] != "") == 1:
        row -= 1
    return row


def _has_names(table: Grid, request: Request) -> bool:
    top = {cell.casefold() for cell in table.cells[:10].ravel()}
    return all(str(name).casefold() in top for name in request.named_columns)


def _runs_down(table: Grid) -> bool:
    """Whether it has dates or numbers to label its rows, as a series does and a summary does not."""
    rows = table.cells[:200]
    labelled = sum(is_number(row[0]) or "date" in map(cell_kind, row) for row in rows)
    return labelled >= max(_FEWEST_ROWS, len(rows) / 2) or month_share(rows[:, 0]) > 0.5
