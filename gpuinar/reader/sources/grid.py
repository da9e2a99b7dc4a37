"""A sheet of text cells, which is what every file format is first turned into."""

from dataclasses import dataclass, replace

import numpy as np

from gpuinar.errors import DataError
from gpuinar.wording import listing

MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class Grid:
    """``cells`` (rows, columns) of trimmed text, and the ``numbers`` that a spreadsheet gives those rows."""

    cells: np.ndarray
    numbers: np.ndarray
    separator: str = ""
    unit: str = "row"  # "column" once a table that ran sideways has been turned.
    names: tuple[str, ...] = ()
    commas: np.ndarray | None = (
        None  # How many separate the cells of each line, by row number, if that varies.
    )

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: np.ndarray | slice) -> "Grid":
        """The grid of these rows only."""
        return replace(self, cells=self.cells[rows], numbers=self.numbers[rows])

    def where(self, rows: np.ndarray | list[int]) -> str:
        """``row 3``, or ``rows 3, 4, 9 and 20 more``, for positions or a mask."""
        numbers = self.numbers[rows]
        return f"{self.unit}{'' if len(numbers) == 1 else 's'} {listing(numbers)}"

    def text(self, row: int) -> str:
        """The filled cells of a row, for quoting."""
        return " ".join(cell for cell in self.cells[row] if cell)


def check_cells(rows: int, columns: int) -> None:
    """Refuse a table that would not fit in memory."""
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"Its {rows:,} rows of up to {columns:,} cells pass the limit of {MAX_CELLS:,} cells. "
            "Keep only the columns you need."
        )
