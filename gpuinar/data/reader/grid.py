"""A sheet of text cells, which is what every file format is first turned into."""

import datetime
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from gpuinar.common.errors import DataError
from gpuinar.common.wording import listing
from gpuinar.data.reader.request import Request

MAX_CELLS = 50_000_000
# Twice the longest series that can be fitted. Only rows that are grouped or summed may be more.
MAX_ROWS = 10_000_000
_LAST_SECOND = datetime.datetime.max.replace(microsecond=0)


class Hidden(str):
    """A cell in a hidden row or column. The mark stays with it however the table is turned or cut."""


class Merged(str):
    """A copy of the cell that a merged range starts with."""


@dataclass(frozen=True)
class Grid:
    """``cells`` (rows, columns) of trimmed text, and the ``numbers`` that a spreadsheet gives those rows."""

    cells: np.ndarray
    numbers: np.ndarray
    separator: str = ""
    unit: str = "row"  # "column" once a table that ran sideways has been turned.
    names: tuple[str, ...] = ()
    # How many commas separate the cells of each line, by row number, if that varies.
    commas: np.ndarray | None = None
    header: int | None = None  # The number of the header's row, where that is known.
    epoch: str | None = None  # The day from which a workbook counts dates; None for other sources.
    times: dict[str, Any] = field(default_factory=dict)  # By column, a typed file's time for each cell.

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: np.ndarray | slice) -> "Grid":
        return replace(self, cells=self.cells[rows], numbers=self.numbers[rows])

    def where(self, rows: np.ndarray | list[int]) -> str:
        """``row 3``, or ``rows 3, 4, 9 and 20 more``, for positions or a mask."""
        numbers = self.numbers[rows]
        return f"{self.unit}{'' if len(numbers) == 1 else 's'} {listing(numbers)}"

    def marked(self, column: int, mark: type) -> np.ndarray:
        """Which cells of a column are ``Hidden``, or ``Merged``."""
        if self.epoch is None:
            return np.zeros(len(self), bool)
        return np.array([isinstance(cell, mark) for cell in self.cells[:, column]])

    def text(self, row: int) -> str:
        return " ".join(cell for cell in self.cells[row] if cell)


def check_cells(rows: int, columns: int) -> None:
    """Refuse a table that would not fit in memory."""
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"Its {rows:,} rows of up to {columns:,} cells pass the limit of {MAX_CELLS:,} cells. "
            "Keep only the columns you need."
        )


def check_rows(rows: int, request: Request) -> None:
    if rows > MAX_ROWS and request.group is None and request.events is None and request.every is None:
        raise DataError(
            f"Its {rows:,} rows pass the limit of {MAX_ROWS:,} for one series. "
            "Sum the counts over longer periods, or split the file."
        )


def as_text(value: object) -> str:
    """A typed value as the cell that reads back as it."""
    if value is None:
        return ""
    if isinstance(value, float | Decimal):
        # 2.358 must not be taken for a number with a thousands mark.
        text = f"{float(value):.15g}"
        return text + "0" if len(text.partition(".")[2]) == 3 and "e" not in text else text
    if isinstance(value, datetime.datetime):
        # Times are stored as fractions of a day, so 01:00 may come back as 00:59:59.999.
        value = min(value.replace(tzinfo=None), _LAST_SECOND) + datetime.timedelta(milliseconds=5)
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return str(value).strip()
