"""Chooses a workbook's sheet, and turns it into cells that remember being hidden or merged."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gpuinar.calendars.numeric_dates import SERIAL_ZERO
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import names, option, plural, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid, Hidden, Merged, check_cells

_PEEK = 200


@dataclass
class Sheet:
    """Rows of text, with a formula as ``=...`` if it was never calculated. Positions count from 0."""

    rows: list[list[str]] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[int] = field(default_factory=list)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)  # Top, bottom, left, right: slices.
    from_1904: bool = False
    width: int = 0

    def add(self, row: list[str]) -> None:
        """Append a row, less its empty end."""
        while row and not row[-1]:
            row.pop()
        self.rows.append(row)
        self.width = max(self.width, len(row))
        check_cells(len(self.rows), self.width)


class Book(Protocol):
    """What each format provides."""

    visible: dict[str, bool]  # By title, in order.

    def sheet(self, title: str, limit: int | None = None) -> Sheet:
        """A sheet; at least its first ``limit`` rows will do."""


def read_sheet(book: Book, request: Request, log: Log) -> Grid:
    """The cells of the sheet given by name or by number from 1, or of the only sheet with numbers."""
    title = _only_sheet(book) if request.sheet is None else _named_sheet(book, request.sheet)
    sheet = book.sheet(title)
    if not sheet.width:
        raise DataError(f"The sheet {quote(title)} is empty.")
    log.notes.append(f"Used the sheet {quote(title)}.")
    cells = np.full((len(sheet.rows), sheet.width), "", dtype=object)
    for position, row in enumerate(sheet.rows):
        cells[position, : len(row)] = row
    _fill_merged(cells, sheet)
    grid = Grid(cells, np.arange(1, len(cells) + 1), epoch="1904-01-01" if sheet.from_1904 else SERIAL_ZERO)
    return grid if request.hidden == "keep" else _without_hidden(grid, sheet, request, log)


def _named_sheet(book: Book, sheet: str | int) -> str:
    titles = list(book.visible)
    for title in titles:
        if title.strip().casefold() == str(sheet).strip().casefold():
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise OptionError(f"There is no sheet {quote(sheet)}. The sheets are {names(titles)}.")


def _only_sheet(book: Book) -> str:
    visible = [title for title, shown in book.visible.items() if shown] or list(book.visible)
    titles = [title for title in visible if len(visible) == 1 or _holds_numbers(book.sheet(title, _PEEK))]
    if len(titles) > 1:
        raise DataError(
            f"Several sheets hold numbers: {names(titles)}. Choose with {option('sheet', 'NAME')}."
        )
    return titles[0] if titles else visible[0]


def _holds_numbers(sheet: Sheet) -> bool:
    return sum(cell[:1].isdigit() or cell[:1] == "=" for row in sheet.rows[:_PEEK] for cell in row) >= 5


def _fill_merged(cells: np.ndarray, sheet: Sheet) -> None:
    for top, bottom, left, right in sheet.merged:
        if top >= len(cells) or left >= sheet.width or not (first := cells[top, left]):
            continue
        # A title spread over the table would pass for its header.
        alone = sum(map(bool, sheet.rows[top])) == 1 and not first.isdigit()
        cells[top:bottom, left : left + 1 if alone else right].fill(Merged(first))
        cells[top, left] = first


def _without_hidden(grid: Grid, sheet: Sheet, request: Request, log: Log) -> Grid:
    """Hidden cells are marked, so that later steps can weigh them, or dropped if that was asked for."""
    rows, columns = (
        np.isin(np.arange(size), hidden)
        for size, hidden in zip(grid.cells.shape, (sheet.hidden_rows, sheet.hidden_columns), strict=True)
    )
    hidden = rows[:, None] | columns
    if request.hidden is None:
        grid.cells[hidden] = np.frompyfunc(Hidden, 1, 1)(grid.cells[hidden])
        return grid
    grid.cells[:, columns] = ""
    if hidden.any():
        log.notes.append(
            f"Dropped {plural(rows.sum(), 'hidden row')} and {plural(columns.sum(), 'hidden column')}."
        )
    return grid.take(~rows)
