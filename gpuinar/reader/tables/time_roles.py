"""Decides which columns hold the time."""

import re

import numpy as np

from gpuinar.calendars import headings
from gpuinar.calendars.clocks import is_clock
from gpuinar.calendars.dates import AmbiguousDates, parse_dates
from gpuinar.calendars.numeric_dates import CALENDAR_WORDS, best_reading
from gpuinar.calendars.parts import month_share, part_numbers, year_numbers
from gpuinar.calendars.time_index import are_years, looks_like_dates
from gpuinar.common.errors import DataError
from gpuinar.common.wording import names, option
from gpuinar.reader.request import Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import rough_numbers, sample
from gpuinar.reader.tables.lookup import is_row_number, is_unnamed, visible

_PART_WORDS = headings.CYCLIC | headings.YEAR | headings.DATE
_LARGEST = {headings.HOUR: 24, headings.MINUTE: 59, headings.WEEK: 53, headings.MONTH: 12}


def is_timelike(table: Grid, column: int, kinds: list[str], request: Request) -> bool:
    """Whether a column tells time or a part of it, by its heading, its cells, or a hint from each."""
    name, cells = table.names[column], sample(table, column)
    if kinds[column] == "empty" or headings.is_count(name):
        return False
    if headings.is_named(name, headings.TIME):
        return True
    hinted = headings.mentions(name, headings.TIME - headings.POSITION) and not headings.says_counted(name)
    if hinted and _cycles(table, column):
        return True
    if kinds[column] != "number":
        dated = kinds[column] == "date" and (request.date_format is not None or looks_like_dates(cells, name))
        return dated or is_clock(cells) or month_share(cells) > 0.9 or _are_years(cells)
    if cells[0][-5:-4] == "." and is_dotted_period(cells, name):
        return True
    values = rough_numbers(cells)
    steps = np.diff(values[np.isfinite(values)])
    ordered = len(steps) > 0 and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9
    headless = is_unnamed(table, column) and is_unnamed(table, len(kinds) - 1)
    if ((ordered or hinted) and _are_years(cells)) or (headless and is_row_number(table, column)):
        return hinted or kinds.count("number") > 1 or request.column is not None or request.events is not None
    smallest = np.nanmin(values, initial=np.inf)
    even = len(steps) >= 5 and np.mean(steps == np.median(steps)) > 0.5
    if smallest >= 1e9 and "date" not in kinds and (even or request.events is not None):
        return best_reading(values, name, dated=True) is not None
    # Any count could be a date of some kind, but not many that lie close together, or eight digits.
    packed = smallest >= 1e5 and len(steps) >= 10 and np.median(np.diff(np.sort(values))) <= 1
    return (ordered or hinted or packed or smallest >= 1e7) and _spell_dates(
        table, column, hinted and ordered
    )


def _are_years(cells: np.ndarray) -> bool:
    years = year_numbers(cells[cells != ""])
    return len(years) > 0 and np.isfinite(years).mean() > 0.9 and are_years(years)


def _cycles(table: Grid, column: int) -> bool:
    """Whether small numbers mostly move on by one, as the parts of a date do."""
    numbers = part_numbers(table.cells[:3000, column])
    steps = np.diff(numbers)
    steps = steps[steps != 0]
    small = len(steps) >= 3 and np.nanmax(numbers, initial=0) <= 366
    return small and max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.7


def is_dotted_period(cells: np.ndarray, name: str) -> bool:
    """Whether numbers such as 2020.01 are nearly all months or weeks."""
    cells = cells[:300]
    dotted = all(re.fullmatch(r"\d{4}\..*|\d\d?\.[12]\d{3}", cell) for cell in cells if cell)
    return dotted and parse_dates(cells, "ymd", name).notna().mean() > 0.9


def is_yearless(cells: np.ndarray) -> bool:
    """Whether numbers such as 01.02 are days and months, which must not be sorted as decimals."""
    day, month = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])"
    forms = (f"{day}[.,]{month}", f"{month}[.,]{day}")
    return any(np.mean([bool(re.fullmatch(form, cell)) for cell in cells]) > 0.95 for form in forms)


def _spell_dates(table: Grid, column: int, loosely: bool) -> bool:
    """Whether the numbers are dates; if ``loosely``, in any of the forms that take a heading to tell."""
    name, cells = table.names[column], sample(table, column)
    heading = name if loosely or not headings.mentions(name, CALENDAR_WORDS) else ""
    try:
        reading = best_reading(rough_numbers(table.cells[:3000, column]), heading)
    except AmbiguousDates:
        return True
    return reading is not None or is_dotted_period(cells, name)


def time_columns(table: Grid, timelike: list[int], kinds: list[str]) -> list[int]:
    """A column of dates; else a year and its parts; else whatever else may number the periods."""
    varying = [column for column in timelike if (table.cells[:, column] != table.cells[0, column]).any()]
    dates = [column for column in timelike if _holds_dates(table, column, kinds)]
    others = [column for column in timelike if column not in dates]
    dates = [c for c in dates if np.mean(sample(table, c) != "") > 0.1] or dates  # A stray date is no rival.
    part = _parts(table, others)
    clock = [c for c in others if c in varying and is_clock(table.cells[:, c])][:1]
    if not clock and part[headings.HOUR]:
        clock = part[headings.HOUR] + part[headings.MINUTE]
    clock = clock or [c for c in others if _is_hhmm(table, c)][:1]
    if usable := [column for column in dates if column in varying] or (dates if clock else []):
        date = _only_date(table, visible(table, usable))
        return [date, *clock] if clock and len(set(table.cells[:, date])) < len(table) else [date]
    year = part[headings.YEAR] or [c for c in varying if _are_years(sample(table, c))][:1]
    month = part[headings.MONTH] or [c for c in others if month_share(sample(table, c)) > 0.9][:1]
    day = [c for c in others if c not in (*year, *month, *clock) and _is_day(table, c)][:1]
    if year and month and day:
        return [*year, *month, *day, *clock]
    if year:
        cycling = [c for c in others if headings.mentions(table.names[c], headings.DATE)]
        within = part[headings.WEEK] or month or part[headings.QUARTER]
        if not within and len(set(table.cells[:, year[0]])) < len(table):
            within = day or [c for c in cycling if _cycles(table, c)][:1]
        return year if within == year else year + within
    dated = [c for c in others if headings.is_named(table.names[c], headings.DATE)]
    dated = [c for c in dated if c in varying] or dated
    return varying if len(varying) == 1 else dated[:1] or part[headings.POSITION]


def _parts(table: Grid, columns: list[int]) -> dict[frozenset[str], list[int]]:
    """For each part of a date, the column so named, or else one that mentions it and stays in its range."""
    found, limits = {}, _LARGEST | {headings.QUARTER: 4, headings.YEAR: np.inf, headings.POSITION: 0}
    for vocabulary, largest in limits.items():
        named = [c for c in columns if headings.is_named(table.names[c], vocabulary)]
        hinted = [c for c in columns if headings.leading(table.names[c], _PART_WORDS) in vocabulary]
        hinted = [c for c in hinted if np.nanmax(part_numbers(sample(table, c)), initial=0) <= largest]
        found[vocabulary] = (named or hinted)[:1]
    return found


def _is_hhmm(table: Grid, column: int) -> bool:
    numbers = rough_numbers(sample(table, column))
    named = headings.words(table.names[column]) == ["time"]
    return named and 100 <= numbers.max() <= 2400 and bool((numbers % 100 < 60).all())


def _is_day(table: Grid, column: int) -> bool:
    """Whether the column numbers the days of a month or a year, and not those of a week."""
    name = table.names[column]
    first = headings.leading(name, _PART_WORDS)
    numbered = np.isfinite(part_numbers(sample(table, column))).mean() > 0.5
    return numbered and first in headings.DAY | {"date"} and not headings.mentions(name, headings.WEEK)


def _holds_dates(table: Grid, column: int, kinds: list[str]) -> bool:
    if kinds[column] == "number":
        return _spell_dates(table, column, loosely=True)
    return kinds[column] == "date" and not _are_years(sample(table, column))


def _only_date(table: Grid, dates: list[int]) -> int:
    """Of several columns of dates, the finest, provided that the others follow from it."""
    if len(dates) == 1:
        return dates[0]
    finest = max(dates, key=lambda column: len(set(table.cells[:, column])))
    follow = len(set(map(tuple, table.cells[:, dates]))) == len(set(table.cells[:, finest]))
    if follow and _agree(table, dates):
        return finest
    raise DataError(
        f"Several columns hold dates: {names([table.names[column] for column in dates])}. "
        f"Choose with {option('time', 'NAME')}."
    )


def _instants(table: Grid, column: int) -> np.ndarray:
    """Numbers that put the sampled rows in order of time."""
    cells = sample(table, column)
    dates = parse_dates(cells, name=table.names[column])
    return dates.asi8 if dates.notna().any() else rough_numbers(cells)


def _agree(table: Grid, dates: list[int]) -> bool:
    """Whether the columns put a sample of rows in the same order."""
    try:
        parsed = np.array([_instants(table, column) for column in dates])
    except DataError:
        return False
    return bool((np.diff(parsed[:, np.lexsort(parsed)]) >= 0).all())
