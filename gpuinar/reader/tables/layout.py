"""Finds the table in a sheet, and names its columns."""

import re
from dataclasses import replace

import numpy as np

from gpuinar.common.errors import DataError
from gpuinar.common.wording import option, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.asides import without_asides
from gpuinar.reader.tables.cells import column_kinds, is_number, rough_numbers
from gpuinar.reader.tables.header import find_header
from gpuinar.reader.tables.reshaping import stack_periods, turn_upright, with_year_column
from gpuinar.reader.tables.stacked import one_table


def find_table(grid: Grid, request: Request, log: Log) -> Grid:
    """The rows of data, with a name for each column."""
    filled = grid.cells != ""
    if not filled.any():
        raise DataError("It is empty.")
    blank = grid.numbers[~filled.any(axis=1)]
    grid = replace(grid, cells=grid.cells[:, filled.any(axis=0)]).take(filled.any(axis=1))
    grid = one_table(with_year_column(grid, log), request, log)
    if (stacked := stack_periods(grid, request, log)) is not None:
        return stacked
    if request.header_row is None:
        grid = turn_upright(grid, request, log)
    kinds = column_kinds(grid)
    header, start = find_header(grid, kinds, request)
    if skipped := [row for row in range(start) if row != header]:
        log.notes.append(f"Skipped {grid.where(skipped)} above the data: {quote(grid.text(skipped[0]))}.")
    names = None if header is None else grid.cells[header]
    table = grid.take(slice(start, None))
    if not len(table):
        raise DataError("It has a header but no rows of data.")
    table = without_asides(table, names, kinds, log)
    if header is not None:
        _check_no_split_thousands(table, grid.numbers[header])
    _report_blank_rows(table, blank, kinds, log)
    return _named(table, names, log)


def _report_blank_rows(table: Grid, blank: np.ndarray, kinds: list[str], log: Log) -> None:
    inside = blank[(blank > table.numbers[0]) & (blank < table.numbers[-1])]
    if not len(inside) or table.unit != "row":
        return
    dropped = f"Dropped blank {replace(table, numbers=inside).where(np.arange(len(inside)))}."
    if len(kinds) > 1 or kinds == ["date"]:
        log.notes.append(dropped)
    else:
        log.warnings.append(f"{dropped} If a blank stands for a missing count, write NA in it.")


def _named(table: Grid, header: np.ndarray | None, log: Log) -> Grid:
    used = (table.cells != "").any(axis=0)
    if header is None:
        log.notes.append("Found no header, so the columns go by number.")
        return replace(table, cells=table.cells[:, used], names=tuple(map(str, range(1, used.sum() + 1))))
    names = [" ".join(name.split()) for name in header]
    names[0] = names[0].removeprefix("# ")
    if names[0] == "#" and table.separator == " ":
        names = [*names[1:], ""]
    last = max(position for position, name in enumerate(names) if name)
    beyond = table.cells[:, last + 1 :] != ""
    if beyond.any() and beyond[:, 0].all() and names[0] and _lacks_row_names(table):
        names = ["", *names[:-1]]
    elif beyond.any() and table.separator in (",", " ", ";"):
        _check_no_number_spills(table, last)
    used |= np.array(names) != ""
    names = [name for name, keep in zip(names, used, strict=True) if keep]
    return replace(
        table, cells=table.cells[:, used], names=tuple(name or str(n) for n, name in enumerate(names, 1))
    )


def _lacks_row_names(table: Grid) -> bool:
    """R writes row numbers with no heading over them, and does not leave room for one."""
    return np.array_equal(rough_numbers(table.cells[:, 0]), np.arange(1, len(table) + 1))


def _check_no_number_spills(table: Grid, last: int) -> None:
    """A separator inside an unquoted cell pushes the cells after it into the wrong columns."""
    for row in np.flatnonzero(table.cells[:, last + 1] != ""):
        if is_number(table.cells[row, last + 1]):
            raise _too_many_cells(table, int(row))


def _check_no_split_thousands(table: Grid, header: int) -> None:
    """An unquoted 1,234 would be read as 1, even where only text or nothing is pushed past the header."""
    if table.commas is None:
        return
    commas = table.commas[table.numbers]
    for row in np.flatnonzero(commas > table.commas[header]) if np.ptp(commas) else ():
        if re.search(r"(^|,)\d{1,3},\d{3}(,|$)", ",".join(table.cells[row])):
            raise _too_many_cells(table, int(row))


def _too_many_cells(table: Grid, row: int) -> DataError:
    line = table.separator.join(table.cells[row]).rstrip(table.separator)
    return DataError(
        f"There are more cells in {table.where([row])} than in the header: {quote(line)}. "
        f"Put quotes around cells that hold {table.separator!r}, give every column a name, "
        f"or try {option('separator', 'MARK')}."
    )
