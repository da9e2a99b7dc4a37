"""What each column holds, and so which rows are data."""

import numpy as np

from gpuinar.calendars.dates import resembles_date
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import is_missing, is_value

_SAMPLE = 300


def sample_rows(length: int) -> np.ndarray:
    """Enough rows to judge a column by: the first few hundred, and as many spread over the rest."""
    return np.union1d(np.arange(min(length, _SAMPLE)), np.linspace(0, length - 1, _SAMPLE).astype(int))


def sample(table: Grid, column: int) -> np.ndarray:
    """The cells of a column in ``sample_rows``."""
    return table.cells[sample_rows(len(table)), column]


def column_kinds(grid: Grid) -> list[str]:
    """``"number"``, ``"date"``, ``"text"`` or ``"empty"`` for each column, by most of its cells."""
    cells = grid.cells[sample_rows(len(grid))]
    known = {cell: cell_kind(cell) for cell in set(cells.ravel())}
    kinds = np.array([[known[cell] for cell in row] for row in cells])
    kinds = kinds[np.isin(kinds, ("number", "date")).any(axis=1)]
    return [_usual_kind(column[column != "empty"]) for column in kinds.T]


def cell_kind(cell: str) -> str:
    """As ``column_kinds``, for one cell."""
    if is_missing(cell):
        return "empty"
    if is_value(cell):
        return "number"
    return "date" if resembles_date(cell) else "text"


def _usual_kind(kinds: np.ndarray) -> str:
    if not len(kinds):
        return "empty"
    return next((kind for kind in ("date", "number") if np.mean(kinds == kind) >= 0.5), "text")


def anchor_column(kinds: list[str]) -> int | None:
    """The column that best tells a row of data from any other row."""
    return next((kinds.index(kind) for kind in ("date", "number") if kind in kinds), None)


def is_data(row: np.ndarray, kinds: list[str]) -> bool:
    """Whether the row has what most rows have in the anchor column."""
    anchor = anchor_column(kinds)
    if anchor is None:
        return False
    found = cell_kind(row[anchor])
    if found == "empty" and kinds[anchor] == "number":
        others = [cell for cell, kind in zip(row, kinds, strict=True) if kind == "number" and cell]
        return sum(map(is_value, others)) > 1 or (row[anchor] != "" and all(map(is_missing, others)))
    return found == kinds[anchor]
