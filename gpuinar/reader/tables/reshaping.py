"""Tables whose time does not run down the rows: sideways ones, and years by months."""

from dataclasses import replace

import numpy as np

from gpuinar.calendars import headings
from gpuinar.calendars.dates import MONTHS, resembles_date
from gpuinar.calendars.time_index import are_years
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.numerals import is_missing, is_number, is_value, rough_numbers

_FEWEST_PERIODS = 8
_TOP = 20


def turn_upright(grid: Grid, log: Log) -> Grid:
    """The grid with time running down, if it is a single row of counts or has dates across the top."""
    height, width = grid.cells.shape
    if width < 3:
        return grid
    numbers = np.arange(1, width + 1)
    if height == 1 and all(is_value(cell) or is_missing(cell) for cell in grid.cells[0, 1:100]):
        log.notes.append("Read the counts along the one row.")
        return Grid(grid.cells.T, numbers, grid.separator, "column")
    top = next((row for row in range(min(height - 1, _TOP)) if _runs_through_time(grid.cells[row])), None)
    if top is None or any(
        sum(map(resembles_date, column)) > height / 2 for column in grid.cells[top + 1 :, :3].T
    ):
        return grid
    log.notes.append(f"The dates run along {grid.where([top])}, so each row below it was read as a column.")
    cells = grid.cells[top:].T
    first = next(row for row, cell in enumerate(cells[:, 0]) if resembles_date(cell) or is_number(cell))
    names = [" / ".join(c for c in labels if c and not is_number(c)) for labels in cells[:first, 1:].T]
    header = np.array(
        [["time", *(name or f"row {n}" for name, n in zip(names, grid.numbers[top + 1 :], strict=True))]],
        dtype=object,
    )
    return Grid(
        np.vstack([header, cells[first:]]), np.append(first, numbers[first:]), grid.separator, "column"
    )


def _runs_through_time(row: np.ndarray) -> bool:
    cells = row[row != ""][:200]
    if len(cells) < _FEWEST_PERIODS:
        return False
    if sum(resembles_date(cell) and not is_number(cell) for cell in cells) > 0.6 * len(cells):
        return True
    years = rough_numbers(cells)
    years = years[np.isfinite(years)]
    return len(years) >= _FEWEST_PERIODS and are_years(years) and len(set(np.diff(years))) == 1


def stack_months(table: Grid, request: Request, log: Log) -> Grid:
    """A table of a row a year and a column a month as one monthly series, unless columns were named."""
    months = [MONTHS.get(headings.unaccented(name).lower().rstrip(".")) for name in table.names[1:13]]
    if months != list(range(1, 13)) or request.named_columns or request.all_columns or request.time is False:
        return table
    log.notes.append("Read the twelve columns of months row by row, as one series.")
    years, numbers = (
        np.repeat(table.cells[:, 0], 12),
        np.tile(np.array(table.names[1:13], dtype=object), len(table)),
    )
    cells = np.column_stack([years, numbers, table.cells[:, 1:13].ravel()])
    return replace(table, cells=cells, numbers=np.repeat(table.numbers, 12), names=("year", "month", "count"))
