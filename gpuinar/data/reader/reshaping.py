"""Tables whose time does not run down the rows: sideways ones, and years by their parts."""

import re
from dataclasses import replace

import numpy as np

from gpuinar.common import quote
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.dates import month_share, parse_dates, part_numbers, resembles_date, year_numbers
from gpuinar.data.calendars.numeric_dates import best_reading
from gpuinar.data.calendars.regular import fullness
from gpuinar.data.calendars.time_index import are_years
from gpuinar.data.reader.grid import Grid, is_missing, is_number, is_value, rough_numbers
from gpuinar.data.reader.request import Log, Request
from gpuinar.data.reader.roles import is_dotted_period

_FEWEST_PERIODS = 8
_TOP = 20
_LONGEST_CROSS = 1000
_PARTS = (
    ("quarter", re.compile(r"(q|qtr|quarter|k|t) ?\d", re.IGNORECASE), headings.QUARTER, 4),
    ("month", re.compile(r"m\d\d", re.IGNORECASE), headings.MONTH, 12),
    ("week", re.compile(r"(w|wk|week|kw) ?\d\d?", re.IGNORECASE), headings.WEEK, 52),
)


def turn_upright(grid: Grid, request: Request, log: Log) -> Grid:
    """The grid with time running down, if it is a single row of counts or has dates across the top."""
    height, width = grid.cells.shape
    if width < 3:
        return grid
    numbers = np.arange(1, width + 1)
    turned = replace(grid, cells=grid.cells.T, numbers=numbers, unit="column", commas=None, header=None)
    if height == 1 and all(is_value(cell) or is_missing(cell) for cell in grid.cells[0, 1:100]):
        log.notes.append("Read the counts along the one row.")
        return turned
    top = next((row for row in range(min(height - 1, _TOP)) if _time_rows(grid.cells[row : row + 2])), None)
    if top is None:
        return grid
    times = _time_rows(grid.cells[top : top + 2])
    below, asked = top + len(times), {str(name) for name in request.named_columns}
    if any(sum(map(resembles_date, column)) > height / 2 for column in grid.cells[below:, :3].T) or any(
        len(name) > 3 and name[0].isdigit() and name in grid.cells[top] for name in asked
    ):
        return grid
    where = grid.where(list(range(top, below)))
    log.notes.append(f"The dates run along {where}, so each row below it was read as a column.")
    cells = turned.cells[:, top:]
    first = next(row for row, cell in enumerate(cells[:, 0]) if resembles_date(cell) or is_number(cell))
    if first > 1 and (is_missing(cells[first - 1, 0]) or is_value(cells[first - 1, 0])):
        first -= all(map(is_number, cells[first - 1, 1:]))  # Counts whose date is spoilt are not labels.
    row_labels = cells[:first, len(times) :].T
    names = [" / ".join(c for c in labels if c and not is_number(c)) for labels in row_labels]
    header = [*times, *(name or f"row {n}" for name, n in zip(names, grid.numbers[below:], strict=True))]
    cells = np.vstack([np.array([header], dtype=object), cells[first:]])
    return replace(turned, cells=cells, numbers=np.append(first, turned.numbers[first:]), header=None)


def _time_rows(rows: np.ndarray) -> list[str]:
    cells = rows[0][rows[0] != ""][:200]
    years = year_numbers(cells)
    years = years[np.isfinite(years)]
    if len(years) > 1 and are_years(years) and (unit := _part_unit(rows[1], "")):
        return ["year", unit]
    if len(cells) < _FEWEST_PERIODS:
        return []
    dated = sum(resembles_date(cell) and not is_number(cell) for cell in cells) > 0.6 * len(cells)
    yearly = len(years) >= _FEWEST_PERIODS and are_years(years) and len(set(np.diff(years))) == 1
    return ["time"] if dated or yearly or _spell_a_calendar(cells) else []


def _spell_a_calendar(cells: np.ndarray) -> bool:
    """Whether numbers such as 201504 are dates, with hardly a gap."""
    numbers = rough_numbers(cells := cells[[is_number(cell) for cell in cells]])
    if len(numbers) < _FEWEST_PERIODS or len(set(cells)) < len(cells):
        return False
    if is_dotted_period(cells, ""):
        return fullness(parse_dates(cells)) > 0.9
    reading = best_reading(numbers, "", dated=True, order="ymd")
    ordered = abs(np.sign(np.diff(numbers)).mean()) == 1
    return ordered and reading is not None and fullness(reading.convert(numbers)) > 0.9


def with_year_column(grid: Grid, log: Log) -> Grid:
    """The grid with a column for the years that head blocks of months, quarters or weeks."""
    if grid.cells.shape[1] < 2 or len(grid) > 20 * _LONGEST_CROSS:
        return grid
    labels = grid.cells[:, 0]
    years, numbers = year_numbers(labels), part_numbers(labels)
    heads, parts = np.isfinite(years), numbers <= 53
    if not are_years(years) or parts.sum() < 2 * heads.sum() or parts.argmax() < heads.argmax():
        return grid
    log.notes.append(f"Read {grid.where(heads)} as the years of the rows below.")
    above = labels[np.maximum.accumulate(np.arange(len(grid)) * heads)]
    added = np.where(parts, above, np.where((grid.cells[:, 1:] != "").any(axis=1), "year", ""))
    return replace(grid, cells=np.column_stack([added, grid.cells])).take(~heads)


def _are_parts(labels: np.ndarray, unit: str) -> np.ndarray:
    """Which labels name a quarter, a month or a week without help from a heading."""
    pattern = next(pattern for name, pattern, _, _ in _PARTS if name == unit)
    matches = [pattern.fullmatch(cell) or (unit == "month" and month_share([cell])) for cell in labels]
    return np.array(list(map(bool, matches)))


def _part_unit(labels: np.ndarray, heading: str) -> str | None:
    """The part of a year that these labels run through, whole."""
    labels = labels[:200]
    for unit, _, vocabulary, per_year in _PARTS:
        numbered = headings.mentions(heading, vocabulary) & np.array([cell.isdecimal() for cell in labels])
        if set(part_numbers(labels[_are_parts(labels, unit) | numbered])) >= set(range(1, per_year + 1)):
            return unit
    return None


def stack_periods(grid: Grid, request: Request, log: Log) -> Grid | None:
    """Years by months, quarters or weeks, either way round, as one series; unless columns were named."""
    if request.named_columns or request.all_columns or request.time is False:
        return None
    if len(grid) > _LONGEST_CROSS or not 2 < grid.cells.shape[1] <= _LONGEST_CROSS:
        return None
    for top in range(min(len(grid) - 1, _TOP)):
        cells = grid.cells[top:]
        numbers = np.broadcast_to(grid.numbers[top:, None], cells.shape)
        for turn in (np.asarray, np.transpose):
            if (unstacked := _stacked(turn(cells), turn(numbers))) is None:
                continue
            unit = unstacked.names[1].split()[-1]
            log.notes.append(f"Read the years by {unit}s, from row {grid.numbers[top]}, as one series.")
            others = 1 + np.flatnonzero(~np.isin(numbers[1:, 0], unstacked.numbers))
            if len(others):
                example = quote(grid.text(others[0] + top))
                log.notes.append(f"Dropped {grid.where(others + top)} as not data: {example}.")
            return replace(unstacked, separator=grid.separator, epoch=grid.epoch)
    return None


def _stacked(cells: np.ndarray, numbers: np.ndarray) -> Grid | None:
    corner, labels, years = cells[0, 0], cells[0, 1:], year_numbers(cells[1:, 0])
    by_number = "month" if len(labels) in (12, 13) else "week"
    rows = 1 + np.flatnonzero(np.isfinite(years))
    if not len(rows) or not (len(rows) == 1 or are_years(years)):
        return None
    unit = _part_unit(labels, by_number if headings.mentions(corner, headings.YEAR) else corner)
    # The last twelve rows of a table of month, year and count would pass, but for their corner.
    if unit is None or corner.isdecimal() or _are_parts(cells[:1, 0], unit).any():
        return None
    columns = 1 + np.flatnonzero(_are_parts(labels, unit) | [cell.isdecimal() for cell in labels])
    if len(columns) > 53 or len(set(labels[columns - 1])) < len(columns):
        return None
    row, column = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
    stacked = np.column_stack([cells[row, 0], cells[0, column], cells[row, column]])
    # Only some years have a week 53.
    kept = (part_numbers(stacked[:, 1]) != 53) | np.array([not is_missing(cell) for cell in stacked[:, 2]])
    system = " ".join(word for word in headings.words(corner) if word in headings.EPIDEMIOLOGICAL | {"iso"})
    return Grid(stacked, numbers[row, column], names=("year", f"{system} {unit}".strip(), "count")).take(kept)
