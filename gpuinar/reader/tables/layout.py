"""Finds the table in a sheet: its header, and which rows are titles, totals and notes."""

import re
from dataclasses import replace

import numpy as np

from gpuinar.calendars import headings
from gpuinar.calendars.dates import resembles_date
from gpuinar.errors import DataError, OptionError
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.numerals import is_missing, is_number, is_value, rough_numbers
from gpuinar.reader.tables.reshaping import stack_months, turn_upright
from gpuinar.wording import option, quote

_SAMPLE = 300
_LONGEST_FOOTER = 30
_UNIT = re.compile(r"[(\[]\D.*[)\]]|n|#|no\.?|number|counts?|units?|persons|people|cases", re.IGNORECASE)
_TOTAL = re.compile(
    r"\W*((grand|sub) ?-?)?(totals?|totaal|totale|totalt|sum|summe|summa|suma|somme|gesamt\w*"
    r"|insgesamt|i ?alt|yhteensä|razem|итого|всего|合計|合计|mean|average)\b|.*\btotal\W*$",
    re.IGNORECASE,
)


def find_table(grid: Grid, request: Request, log: Log) -> Grid:
    """The rows of data, with a name for each column."""
    filled = grid.cells != ""
    if not filled.any():
        raise DataError("It is empty.")
    blank = grid.numbers[~filled.any(axis=1)]
    grid = replace(grid, cells=grid.cells[:, filled.any(axis=0)]).take(filled.any(axis=1))
    if request.header_row is None:
        grid = turn_upright(grid, log)
    kinds = column_kinds(grid)
    header, start = _given_header(grid, request.header_row) or _find_header(grid, kinds, request)
    if skipped := [row for row in range(start) if row != header]:
        log.notes.append(f"Skipped {grid.where(skipped)} above the data: {quote(grid.text(skipped[0]))}.")
    names = None if header is None else grid.cells[header]
    table = grid.take(slice(start, None))
    if not len(table):
        raise DataError("It has a header but no rows of data.")
    table = _without_asides(table, names, kinds, log)
    if header is not None:
        _check_no_split_thousands(table, grid.numbers[header])
    _report_blank_rows(table, blank, kinds, log)
    return stack_months(_named(table, names, log), request, log)


def sample_rows(length: int) -> np.ndarray:
    """Enough rows to judge a column by: the first few hundred, and as many spread over the rest."""
    return np.union1d(np.arange(min(length, _SAMPLE)), np.linspace(0, length - 1, _SAMPLE).astype(int))


def column_kinds(grid: Grid) -> list[str]:
    """``"number"``, ``"date"``, ``"text"`` or ``"empty"`` for each column, by most of its cells."""
    sample = grid.cells[sample_rows(len(grid))]
    known = {cell: _cell_kind(cell) for cell in set(sample.ravel())}
    kinds = np.array([[known[cell] for cell in row] for row in sample])
    kinds = kinds[np.isin(kinds, ("number", "date")).any(axis=1)]
    return [_usual_kind(column[column != "empty"]) for column in kinds.T]


def _cell_kind(cell: str) -> str:
    if is_missing(cell):
        return "empty"
    if is_value(cell):
        return "number"
    return "date" if resembles_date(cell) else "text"


def _usual_kind(kinds: np.ndarray) -> str:
    if not len(kinds):
        return "empty"
    return next((kind for kind in ("date", "number") if np.mean(kinds == kind) >= 0.5), "text")


def _anchor(kinds: list[str]) -> int | None:
    """The column that best tells a row of data from any other row."""
    return next((kinds.index(kind) for kind in ("date", "number") if kind in kinds), None)


def _is_data(row: np.ndarray, kinds: list[str]) -> bool:
    anchor = _anchor(kinds)
    if anchor is None:
        return False
    found = _cell_kind(row[anchor])
    if found == "empty" and kinds[anchor] == "number":
        others = [cell for cell, kind in zip(row, kinds, strict=True) if kind == "number" and cell]
        return sum(map(is_value, others)) > 1 or (row[anchor] != "" and all(map(is_missing, others)))
    return found == kinds[anchor]


def _given_header(grid: Grid, number: int | None) -> tuple[int | None, int] | None:
    if number is None:
        return None
    if number == 0:
        return None, 0
    if number not in grid.numbers:
        raise OptionError(f"Row {number} cannot be the header: it is empty or past the end.")
    header = int(np.argmax(grid.numbers == number))
    return header, header + 1


def _find_header(grid: Grid, kinds: list[str], request: Request) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row of data."""
    first = next((row for row in range(len(grid)) if _starts_data(grid, row, kinds)), None)
    if first is None:
        raise DataError(
            f"It has no rows of data: nothing in it is a number. It starts {quote(grid.text(0))}."
        )
    candidates = [row for row in range(first) if _could_be_header(grid.cells[row], kinds)]
    if not candidates:
        return _numeric_header(grid, first, kinds)
    # The header may have group names above it and units below it; a title stands further off.
    candidates = [
        row for row in candidates if grid.numbers[candidates[-1]] - grid.numbers[row] == candidates[-1] - row
    ][-3:]
    header = max(candidates, key=lambda row: (*_header_merit(grid, row, request), row))
    start = header + 1
    while start < first and _is_units(grid.cells[start], kinds):
        start += 1
    return header, start


def _starts_data(grid: Grid, row: int, kinds: list[str]) -> bool:
    """Whether the row is data, and not a lone date or year in a title that has the header below it."""
    cells = grid.cells[row]
    if not _is_data(cells, kinds):
        return False
    typed = [cell for cell, kind in zip(cells, kinds, strict=True) if kind in ("number", "date")]
    complete = all(typed) and (len(kinds) == 1 or len(typed) > 1)
    return complete or not any(
        _could_be_header(below, kinds) and all(below) for below in grid.cells[row + 1 : row + 5]
    )


def _could_be_header(row: np.ndarray, kinds: list[str]) -> bool:
    over_numbers = [cell for cell, kind in zip(row, kinds, strict=True) if kind == "number"]
    worded = sum(_cell_kind(cell) == "text" for cell in over_numbers)
    used = sum(kind != "empty" for kind in kinds)
    wide_enough = np.count_nonzero(row != "") >= min(used, 2) or (row[0] == "" and used == 2)
    return wide_enough and (worded > sum(map(is_value, over_numbers)) or not over_numbers)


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
    label = row[_anchor(kinds)]
    return (None, first - 1) if re.search(r"\d", label) or _TOTAL.match(label) else (first - 1, first)


def _is_units(row: np.ndarray, kinds: list[str]) -> bool:
    """Where a lone word could as well be a spoilt first count, it must look like a unit."""
    cells = [cell for cell, kind in zip(row, kinds, strict=True) if kind in ("number", "date")]
    if len(cells) == 1:
        return bool(_UNIT.fullmatch(cells[0]))
    return not any(re.search(r"\d", cell) and not _UNIT.fullmatch(cell) for cell in cells) and any(cells)


def _without_asides(table: Grid, names: np.ndarray | None, kinds: list[str], log: Log) -> Grid:
    """Drop totals, comments, repeated headers and the footer. Any other odd row stays, to be refused."""
    anchor = _anchor(kinds)
    if anchor is None:
        return table
    doubtful = [row for row, cell in enumerate(table.cells[:, anchor]) if not cell[:1].isdigit()]
    dropped = {row for row in doubtful if _is_aside(table.cells[row], names, kinds)}
    last = len(table) - 1
    while last > max(0, len(table) - _LONGEST_FOOTER) and (last in dropped or _is_footer(table, last, kinds)):
        dropped.add(last)
        last -= 1
    if not dropped:
        return table
    rows = sorted(dropped)
    log.notes.append(f"Dropped {table.where(rows)} as not data: {quote(table.text(rows[0]))}.")
    if len(rows) == len(table):
        raise DataError("It has a header but no rows of data.")
    return table.take(np.delete(np.arange(len(table)), rows))


def _is_aside(row: np.ndarray, names: np.ndarray | None, kinds: list[str]) -> bool:
    if names is not None and np.array_equal(row, names):
        return True
    if row[0].startswith(("# ", "//")) and not any(map(is_value, row)):
        return True
    return any(map(_TOTAL.match, row)) and not _is_data(row, kinds)


def _is_footer(table: Grid, position: int, kinds: list[str]) -> bool:
    row, anchor = table.cells[position], _anchor(kinds)
    label = row[anchor]
    if _is_data(row, kinds):
        # Without dates, only its label tells a total from the rows above, which do not share that label.
        return "date" not in kinds and kinds[0] == "text" and _is_lone_total(table, position)
    counted = any(is_value(cell) for cell, kind in zip(row, kinds, strict=True) if kind == "number")
    if kinds.count("number") + kinds.count("date") == 1:
        # The label is where a count would be, so it must read as a note and not as a spoilt count.
        return bool(re.search(r"^[#*]|\w:|\S+ \S+ \S+", table.text(position))) and (
            label != "" or not any(row[1:])
        )
    if not counted:
        return not label[:1].isdigit() or " " in label
    return not re.search(r"\d", label) if label else _sums_the_rest(table, position, kinds)


def _is_lone_total(table: Grid, position: int) -> bool:
    label = table.cells[position, 0]
    return bool(_TOTAL.match(label)) and np.count_nonzero(table.cells[:, 0] == label) == 1


def _sums_the_rest(table: Grid, position: int, kinds: list[str]) -> bool:
    columns = [column for column, kind in enumerate(kinds) if kind == "number"]
    numbers = [rough_numbers(table.cells[: position + 1, column]) for column in columns]
    return any(values[-1] > 0 and np.nansum(values[:-1]) == values[-1] for values in numbers)


def _report_blank_rows(table: Grid, blank: np.ndarray, kinds: list[str], log: Log) -> None:
    inside = blank[(blank > table.numbers[0]) & (blank < table.numbers[-1])]
    if not len(inside) or table.unit != "row":
        return
    dropped = f"Dropped blank {replace(table, numbers=inside).where(np.arange(len(inside)))}."
    if len(kinds) > 1:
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
    elif beyond.any():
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
    if table.separator not in (",", " ", ";"):
        return
    for row in np.flatnonzero(table.cells[:, last + 1] != ""):
        if is_number(table.cells[row, last + 1]):
            raise _too_many_cells(table, int(row))


def _check_no_split_thousands(table: Grid, header: int) -> None:
    """An unquoted 1,234 would be read as 1, even where only text or nothing is pushed past the header."""
    if table.commas is None:
        return
    commas = table.commas[table.numbers]
    if not np.ptp(commas):
        return
    for row in np.flatnonzero(commas > table.commas[header]):
        if re.search(r"(^|,)\d{1,3},\d{3}(,|$)", ",".join(table.cells[row])):
            raise _too_many_cells(table, int(row))


def _too_many_cells(table: Grid, row: int) -> DataError:
    line = table.separator.join(table.cells[row]).rstrip(table.separator)
    return DataError(
        f"There are more cells in {table.where([row])} than in the header: {quote(line)}. "
        f"Put quotes around cells that hold {table.separator!r}, give every column a name, "
        f"or try {option('separator', 'MARK')}."
    )
