"""Finds the header among the titles, comments and units above the data."""

import re

import numpy as np

from gpuinar.calendars import headings
from gpuinar.calendars.parts import year_numbers
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import quote
from gpuinar.reader.request import Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.asides import TOTAL
from gpuinar.reader.tables.cells import anchor_column, cell_kind, is_data, is_value

_UNIT = re.compile(r"[(\[]\D.*[)\]]|n|#|no\.?|number|counts?|units?|persons|people|cases", re.IGNORECASE)
_COMMENT = re.compile(r"#.|//|%")


def find_header(grid: Grid, kinds: list[str], request: Request) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row of data."""
    number = grid.header if request.header_row is None else request.header_row
    if not number:
        return _found_header(grid, kinds, request) if number is None else (None, 0)
    if number not in grid.numbers:
        raise OptionError(f"Row {number} cannot be the header: it is empty or past the end.")
    header = int(np.argmax(grid.numbers == number))
    return header, header + 1


def _found_header(grid: Grid, kinds: list[str], request: Request) -> tuple[int | None, int]:
    first = next((row for row in range(len(grid)) if _starts_data(grid, row, kinds)), None)
    if first is None:
        raise DataError(
            f"It has no rows of data: nothing in it is a number. It starts {quote(grid.text(0))}."
        )
    if _names_years(grid.cells[first : first + 2], kinds):
        return first, first + 1
    candidates = [row for row in range(first) if _could_be_header(grid.cells[row], kinds)]
    if not candidates:
        return _numeric_header(grid, first, kinds)
    # The header may have group names above it and units below it; a title stands further off.
    candidates = [
        row for row in candidates if grid.numbers[candidates[-1]] - grid.numbers[row] == candidates[-1] - row
    ][-3:]
    # NumPy writes its header as a comment, but no comment outranks a plain row of names.
    candidates = [row for row in candidates if not _COMMENT.match(grid.cells[row, 0])] or candidates
    header = max(candidates, key=lambda row: (*_header_merit(grid, row, request), row))
    start = header + 1
    while start < first and _is_units(grid.cells[start], kinds):
        start += 1
    return header, start


def _names_years(rows: np.ndarray, kinds: list[str]) -> bool:
    """Whether the first of two rows, unlike the second, has a run of years over the numbers."""
    years = [year_numbers(row[np.array(kinds) == "number"]) for row in rows]
    runs = [len(each) > 1 and (np.abs(np.diff(each)) == 1).all() for each in years]
    return "date" not in kinds and kinds[0] == "text" and runs == [True, False]


def _starts_data(grid: Grid, row: int, kinds: list[str]) -> bool:
    """Whether the row is data, and not a lone date or year in a title that has the header below it."""
    cells = grid.cells[row]
    if not is_data(cells, kinds):
        return False
    typed = [cell for cell, kind in zip(cells, kinds, strict=True) if kind in ("number", "date")]
    complete = all(typed) and (len(kinds) == 1 or len(typed) > 1)
    return complete or not any(
        _could_be_header(below, kinds) and all(below) for below in grid.cells[row + 1 : row + 5]
    )


def _could_be_header(row: np.ndarray, kinds: list[str]) -> bool:
    over_numbers = [cell for cell, kind in zip(row, kinds, strict=True) if kind == "number"]
    worded = sum(cell_kind(cell) == "text" for cell in over_numbers)
    used = sum(kind != "empty" for kind in kinds)
    wide_enough = np.count_nonzero(row != "") >= min(used, 2) or (row[0] == "" and used == 2)
    return wide_enough and (
        worded > sum(map(is_value, over_numbers)) or not (over_numbers or is_data(row, kinds))
    )


def _header_merit(grid: Grid, row: int, request: Request) -> tuple[int, int, int]:
    cells = grid.cells[row]
    asked = {str(name).casefold() for name in request.named_columns}
    familiar = sum(headings.is_count(cell) or headings.is_named(cell, headings.TIME) for cell in cells)
    worded = len({cell for cell in cells if cell and not re.search(r"^[(\[]|\s\d|:$", cell)})
    return sum(cell.casefold() in asked for cell in cells), worded + min(familiar, 1), familiar


def _numeric_header(grid: Grid, first: int, kinds: list[str]) -> tuple[int | None, int]:
    """With no row of words, the header may still name its columns by numbers, as in ``month,2019,2020``."""
    if first == 0:
        return None, 0
    row = grid.cells[first - 1]
    if len(kinds) < 2 or not any(map(is_value, row[1:])) or row[0].startswith("#"):
        return None, first
    label = row[anchor_column(kinds)]
    return (None, first - 1) if re.search(r"\d", label) or TOTAL.match(label) else (first - 1, first)


def _is_units(row: np.ndarray, kinds: list[str]) -> bool:
    """Where a lone word could as well be a spoilt first count, it must look like a unit."""
    cells = [cell for cell, kind in zip(row, kinds, strict=True) if kind in ("number", "date")]
    if len(cells) == 1:
        return bool(_UNIT.fullmatch(cells[0]))
    return not any(re.search(r"\d", cell) and not _UNIT.fullmatch(cell) for cell in cells) and any(cells)
