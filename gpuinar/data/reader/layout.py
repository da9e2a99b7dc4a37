"""Finds the table in a sheet: its header, its columns, and the rows that are not data."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from gpuinar.common import DataError, OptionError, listing, option, plural, quote
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.dates import month_share, year_numbers
from gpuinar.data.reader.grid import (
    Grid,
    anchor_column,
    cell_kind,
    column_kinds,
    is_data,
    is_number,
    is_value,
    rough_numbers,
)
from gpuinar.data.reader.request import Log, Request
from gpuinar.data.reader.reshaping import stack_periods, turn_upright, with_year_column

# A footer may hold any number of remarks, but so many rows of figures are more likely data with bad labels.
_MOST_COUNTED = 30
_SUM = (
    r"((grand|sub|zwischen) ?-?)?(totals?|totaal|totale|totalt|sum|summe|summa|suma|somme|gesamt\w*"
    r"|insgesamt|i ?alt|yhteensä|razem|ogółem|итого|всего|[合総小]計|[合总小]计|総数|합계)"
)
TOTAL = re.compile(rf"\W*({_SUM}|mean|average)\b|.*\btotal\W*$", re.IGNORECASE)
_TOTAL_LABEL = re.compile(
    rf"\W*({_SUM}(\W+(for )?\S*\d\S*)?|.*\b(sub-?)?total|all( \w+s)?|alle|overall|both( sexes)?|ensemble)\W*",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\x00-@TZ]")


def without_asides(table: Grid, names: np.ndarray | None, kinds: list[str], log: Log) -> Grid:
    """Drop totals, comments, repeated headers and the footer. Any other odd row stays, to be refused."""
    anchor = anchor_column(kinds)
    if anchor is None:
        return table
    doubtful = [row for row, cell in enumerate(table.cells[:, anchor]) if not cell[:1].isdigit()]
    dropped = {row for row in doubtful if _is_aside(table.cells[row], names, kinds)}
    dropped |= _labelled_totals(table, names, kinds, anchor)
    last, counted = len(table) - 1, 0
    while last > 0 and counted < _MOST_COUNTED and (last in dropped or _is_footer(table, last, kinds)):
        counted += last not in dropped and any(map(is_value, table.cells[last]))
        dropped.add(last)
        last -= 1
    if not dropped:
        return table
    rows = sorted(dropped)
    log.notes.append(f"Dropped {table.where(rows)} as not data: {quote(table.text(rows[0]))}.")
    if len(rows) == len(table):
        raise DataError("It has a header but no rows of data.")
    return table.take(np.delete(np.arange(len(table)), rows))


def total_labels(cells: np.ndarray) -> np.ndarray:
    """Which cells call their row a total, and say no more than of what."""
    if not _WORD.search("".join(cells)):  # Spares a column of a million dates.
        return np.zeros(len(cells), bool)
    codes, distinct = pd.factorize(cells)
    return np.array([bool(_TOTAL_LABEL.fullmatch(cell)) for cell in distinct])[codes]


def _labelled_totals(table: Grid, names: np.ndarray | None, kinds: list[str], anchor: int) -> set[int]:
    """Rows that say "total" where the others give their time, or that give no time at all."""
    headed = np.flatnonzero([headings.is_named(n, headings.TIME) for n in (() if names is None else names)])
    timed = [c for c in (anchor, *headed) if kinds[c] != "empty"]
    blank = table.cells[:, timed] == ""
    full = (table.cells != "").sum(axis=1) > 1
    rows = set()
    undated = blank[:, blank[full].sum(axis=0) <= 0.4 * full.sum()].any(axis=1)  # More are ditto marks.
    for column, kind in enumerate(kinds):
        totals = total_labels(table.cells[:, column])
        if not totals.all():
            out_of_place = kind in ("date", "number") or column in timed
            rows |= set(np.flatnonzero(totals & (out_of_place | undated)).tolist())
    return rows


def _is_aside(row: np.ndarray, names: np.ndarray | None, kinds: list[str]) -> bool:
    if names is not None and np.array_equal(row, names):
        return True
    if row[0].startswith(("# ", "//")) and not any(map(is_value, row)):
        return True
    return any(map(TOTAL.match, row)) and not is_data(row, kinds)


def _is_footer(table: Grid, position: int, kinds: list[str]) -> bool:
    row, anchor = table.cells[position], anchor_column(kinds)
    label = row[anchor]
    if is_data(row, kinds):
        # Without dates, only its label tells a total from the rows above, which do not share that label.
        undated = "date" not in kinds and kinds[0] == "text"
        return undated and bool(TOTAL.match(row[0])) and np.count_nonzero(table.cells[:, 0] == row[0]) == 1
    counted = any(is_value(cell) for cell, kind in zip(row, kinds, strict=True) if kind == "number")
    if kinds.count("number") + kinds.count("date") == 1:
        # The label is where a count would be, so it must read as a note and not as a spoilt count.
        is_note = re.search(r"^[#*]|\w:|\S+ \S+ \S+", table.text(position))
        return bool(is_note) and (label != "" or not any(row[1:]))
    if not counted:
        return not label[:1].isdigit() or " " in label
    return not re.search(r"\d", label) if label else _sums_the_rest(table, position, kinds)


def _sums_the_rest(table: Grid, position: int, kinds: list[str]) -> bool:
    columns = [column for column, kind in enumerate(kinds) if kind == "number"]
    numbers = [rough_numbers(table.cells[: position + 1, column]) for column in columns]
    return any(values[-1] > 0 and np.nansum(values[:-1]) == values[-1] for values in numbers)


_UNIT = re.compile(r"[(\[]\D.*[)\]]|n|#|no\.?|number|counts?|units?|persons|people|cases", re.IGNORECASE)
_COMMENT = re.compile(r"#.|//|%")


def find_header(grid: Grid, kinds: list[str], request: Request) -> tuple[int | None, int]:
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
        raise DataError(f"It has no rows of data, nor any number. It starts {quote(grid.text(0))}.")
    if _names_years(grid.cells[first : first + 2], kinds):
        return first, first + 1
    candidates = [row for row in range(first) if _could_be_header(grid.cells[row], kinds)]
    if not candidates:
        return _numeric_header(grid, first, kinds)
    # The header may have group names above it and units below it; a title stands further off.
    blanks_above = grid.numbers - np.arange(len(grid))
    candidates = [row for row in candidates if blanks_above[row] == blanks_above[candidates[-1]]][-3:]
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
    following = grid.cells[row + 1 : row + 5]
    return complete or not any(_could_be_header(below, kinds) and all(below) for below in following)


def _could_be_header(row: np.ndarray, kinds: list[str]) -> bool:
    over_numbers = [cell for cell, kind in zip(row, kinds, strict=True) if kind == "number"]
    worded = sum(cell_kind(cell) == "text" for cell in over_numbers)
    used = sum(kind != "empty" for kind in kinds)
    wide_enough = np.count_nonzero(row != "") >= min(used, 2) or (row[0] == "" and used == 2)
    is_worded = worded > sum(map(is_value, over_numbers))
    # The one column of numbers may have no name.
    is_worded |= over_numbers == [""] and "date" in kinds and {*map(cell_kind, row[row != ""])} == {"text"}
    return wide_enough and (is_worded or not (over_numbers or is_data(row, kinds)))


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


_FEWEST_ROWS = 4
_MOST_TABLES = 1000


def one_table(grid: Grid, request: Request, log: Log) -> Grid:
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
        described = [f"{n} from row {t.numbers[0]} ({quote(t.text(0))})" for n, t in enumerate(tables, 1)]
        raise DataError(f"It has several tables: {listing(described, 8)}. Pick with {option('table', 'N')}.")
    (table,) = chosen
    log.notes.append(f"It holds several tables. Used that in rows {table.numbers[0]} to {table.numbers[-1]}.")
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


def find_table(grid: Grid, request: Request, log: Log) -> Grid:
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
    labels = tuple(name or str(number) for number, name in enumerate(names, 1))
    return replace(table, cells=table.cells[:, used], names=labels)


def _lacks_row_names(table: Grid) -> bool:
    """R writes row numbers with no heading over them, and does not leave room for one."""
    return np.array_equal(rough_numbers(table.cells[:, 0]), np.arange(1, len(table) + 1))


def _check_no_number_spills(table: Grid, last: int) -> None:
    """A separator inside an unquoted cell pushes the cells after it into the wrong columns."""
    if all(table.cells[:, last + 1]) and not any(map(is_number, table.cells[:, last])):
        return  # It is a whole column that has no name.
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
