"""Decides which columns hold the time, the groups and the counts."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpuinar.common import DataError, OptionError, names, option, quote, quote_name
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.dates import (
    AmbiguousDates,
    is_clock,
    month_share,
    parse_dates,
    part_numbers,
    year_numbers,
)
from gpuinar.data.calendars.numeric_dates import CALENDAR_WORDS, best_reading
from gpuinar.data.calendars.time_index import are_years, looks_like_dates
from gpuinar.data.reader import grid
from gpuinar.data.reader.grid import Grid, rough_numbers, sample
from gpuinar.data.reader.request import Log, Request, as_list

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
    headless = grid.is_unnamed(table, column) and grid.is_unnamed(table, len(kinds) - 1)
    if ((ordered or hinted) and _are_years(cells)) or (headless and grid.is_row_number(table, column)):
        return hinted or kinds.count("number") > 1 or request.column is not None or request.events is not None
    smallest = np.nanmin(values, initial=np.inf)
    even = len(steps) >= 5 and np.mean(steps == np.median(steps)) > 0.5
    if smallest >= 1e9 and "date" not in kinds and (even or request.events is not None):
        return best_reading(values, name, dated=True) is not None
    # Any count could be a date of some kind, but not many that lie close together, or eight digits.
    packed = smallest >= 1e5 and len(steps) >= 10 and np.median(np.diff(np.sort(values))) <= 1
    is_likely = ordered or hinted or packed or smallest >= 1e7
    return is_likely and _spell_dates(table, column, hinted and ordered)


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
        date = _only_date(table, grid.visible(table, usable))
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
    parts = {}
    limits = _LARGEST | {headings.QUARTER: 4, headings.YEAR: np.inf, headings.POSITION: 0}
    for vocabulary, largest in limits.items():
        named = [c for c in columns if headings.is_named(table.names[c], vocabulary)]
        hinted = [c for c in columns if headings.leading(table.names[c], _PART_WORDS) in vocabulary]
        hinted = [c for c in hinted if np.nanmax(part_numbers(sample(table, c)), initial=0) <= largest]
        parts[vocabulary] = (named or hinted)[:1]
    return parts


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


@dataclass(frozen=True)
class Roles:
    """Positions of columns. Several ``time`` columns are the parts of one date, largest first.

    ``counts`` is empty until it is named or chosen, for which the times must be known.
    """

    counts: list[int]
    time: list[int]
    groups: list[int]
    exposure: list[int]
    covariates: list[int]
    serial: list[int]  # Row numbers, which differ even between duplicate rows.
    timelike: list[int]  # Every column that could tell the time, unless an option names it.
    free: list[int]  # The rest.
    kinds: list[str]

    @property
    def figures(self) -> list[int]:
        """The counts or, until they are chosen, the columns that may be."""
        return self.counts or [column for column in self.free if self.kinds[column] == "number"]


def assign_roles(table: Grid, request: Request, log: Log) -> Roles:
    asked = request.column, request.time, request.group, request.exposure, request.covariates
    found = ([grid.find_column(table, name, log) for name in as_list(chosen)] for chosen in asked)
    counts, time, groups, exposure, covariates = found
    taken = [*counts, *time, *groups, *exposure, *covariates]
    if len(set(taken)) < len(taken):
        twice = next(column for column in taken if taken.count(column) > 1)
        raise OptionError(f"The column {quote(table.names[twice])} is named twice; give it one role only.")
    kinds = grid.column_kinds(table)
    lone = len(kinds) == 1 and kinds != ["date"] and request.events is None
    untaken = [column for column in range(len(kinds)) if column not in taken]
    serial = [column for column in untaken if len(kinds) > 1 and grid.is_row_number(table, column)]
    timelike = [column for column in untaken if not lone and is_timelike(table, column, kinds, request)]
    if request.time is None:
        time = time_columns(table, timelike, kinds)
    free = [column for column in untaken if column not in timelike and column not in serial]
    return Roles(counts, time, groups, exposure, covariates, serial, timelike, free, kinds)


def fill_down(table: Grid, roles: Roles, log: Log) -> Grid:
    for column in (*roles.groups, *(roles.time if roles.groups else roles.time[:-1])):
        filled = table.cells[:, column] != ""
        labels = table.cells[filled, column]
        # Where a label is written again, a blank is a blank.
        if filled[0] and filled.mean() < 0.6 and (labels[1:] != labels[:-1]).all():
            cells = table.cells.copy()
            cells[:, column] = labels[np.cumsum(filled) - 1]
            table = replace(table, cells=cells)
            log.notes.append(f"Filled the blanks of {quote(table.names[column])} from above.")
    return table


def row_codes(table: Grid, columns: list[int], start: np.ndarray | None = None) -> np.ndarray:
    """Numbers from 0, equal for the rows that agree in these columns, and in ``start`` if given."""
    codes = np.zeros(len(table), np.int64) if start is None else pd.factorize(start)[0]
    for column in columns:
        codes = pd.factorize(codes * len(table) + pd.factorize(table.cells[:, column])[0])[0]
    return codes


def separating_columns(table: Grid, times: pd.Index, roles: Roles) -> list[int]:
    """The unused columns of labels that, with the groups, leave each series one row a time; or none."""
    instants = pd.factorize(times)[0]
    rows = ~pd.Index(row_codes(table, [*roles.groups, *roles.free, *roles.counts], instants)).duplicated()
    table, instants = table.take(rows), instants[rows]
    n_times = instants.max() + 1

    def n_distinct(columns: list[int], start: np.ndarray | None = None) -> int:
        return int(row_codes(table, [*roles.groups, *columns], start).max()) + 1

    # Labels recur from one time to the next, where ages and amounts scatter.
    def is_dense(columns: list[int]) -> bool:
        needed = 0.9 if any(roles.kinds[column] == "number" for column in columns) else 0.2
        return len(table) >= max(needed * n_times, 1.5) * n_distinct(columns)

    chosen: list[int] = []
    labels = [column for column in roles.free if column not in roles.counts]
    labels.sort(key=lambda column: roles.kinds[column] == "number")
    while n_distinct(chosen, instants) < len(table):
        gains = {c: n_distinct([*chosen, c], instants) for c in labels if is_dense([*chosen, c])}
        if not gains or max(gains.values()) == n_distinct(chosen, instants):
            return []
        chosen.append(max(gains, key=gains.__getitem__))
    return sorted(chosen)


_WITHHELD = re.compile(r"\W*(suppress\w*|withheld|redacted|masked|confidential|unreliable|x)\W*|\*+", re.I)
_LEADING_NUMBER = re.compile(r"\W{0,2}\d[\d,. ]*(\D{0,15}|\(.*\))")


def count_columns(table: Grid, roles: Roles, request: Request, log: Log) -> list[int]:
    free = [column for column in roles.free if not is_flag(table, column)]
    numeric = [c for c in free if roles.kinds[c] == "number" and not headings.is_identifier(table.names[c])]
    rest = [c for c in free if c not in numeric or c in grid.visible(table, numeric)]
    if hidden := [table.names[c] for c in numeric if c not in rest]:
        log.notes.append(
            f"Passed over the hidden {names(hidden)}; name one with {option('column', 'NAME')} to read it."
        )
    numeric = [column for column in numeric if column in rest]
    # A few fractions are typing errors in a column of counts; many make it one of estimates or rates.
    amounts = [column for column in numeric if not headings.says_measured(table.names[column])]
    whole = [c for c in numeric if _fractions(table, c) < 0.2 or (request.round and c in amounts)]
    spoilt = [column for column in rest if column not in whole and _is_spoilt(table, column, roles)]
    if request.all_columns and whole:
        return sorted(whole + spoilt)
    titled = [column for column in rest if headings.is_count(table.names[column])]
    # With nothing better, a lone column is read so that the error can name its first bad cell.
    named_serial = [column for column in roles.serial if not grid.is_unnamed(table, column)]
    lone = rest if len(rest) == 1 else named_serial
    candidates = titled or sorted(whole + spoilt) or numeric or lone
    candidates = [c for c in candidates if not headings.is_named(table.names[c], headings.TIME)]
    # One repeated code is no rival, though zeros under a heading such as "deaths" are.
    counted = [c for c in candidates if headings.says_counted(table.names[c])]
    varying = [c for c in candidates if c in counted or len(set(table.cells[:, c])) > 1]
    candidates = varying if len(varying) == 1 and len(table) >= 10 else candidates
    if len(candidates) == 1 and not titled and headings.says_measured(table.names[candidates[0]]):
        candidates = sorted({*candidates, *numeric, *(c for c in rest if roles.kinds[c] == "empty")})
    if len(candidates) == 1:
        return candidates
    if not candidates:
        raise DataError(
            f"No column holds counts. The columns are {names(table.names)}. "
            f"If one does, name it with {option('column', 'NAME')}; if they are run together, "
            f"use {option('separator', 'MARK')}; if each row is one event, use {option('events', 'PERIOD')}."
        )
    candidates = candidates if titled else sorted({*candidates, *amounts})
    doubts = "".join(_doubt(table, column) for column in candidates[:12] if column not in whole)
    listed = names([table.names[column] for column in candidates])
    raise DataError(
        f"Several columns could hold the counts: {listed}.{doubts} "
        f"Choose with {option('column', 'NAME')}, or fit each with {option('all_columns')}."
    )


def _is_spoilt(table: Grid, column: int, roles: Roles) -> bool:
    """Whether the column may be counts that are withheld, annotated, empty or fractional."""
    name, cells = table.names[column], sample(table, column)
    if headings.is_identifier(name) or roles.kinds[column] == "date":
        return False
    if roles.kinds[column] != "text":
        large = bool(np.mean(rough_numbers(cells) >= 100) > 0.5) and not headings.says_measured(name)
        return headings.says_counted(name) or (large and _fractions(table, column) < 0.7)
    words = {cell for cell in cells if not grid.is_value(cell) and not grid.is_missing(cell)}
    # Among words, a cell that starts like a formula is more likely a name than a count.
    numbers = {cell for cell in cells if grid.is_value(cell) and not cell.startswith("=")}
    annotated = sum(bool(_LEADING_NUMBER.fullmatch(cell)) for cell in words)
    mostly_hidden = len(words) <= 3 and (len(numbers) > 0 or any(map(_WITHHELD.fullmatch, words)))
    headed = headings.is_named(name, headings.COUNTED) and len(words) <= 3
    return mostly_hidden or headed or (annotated > 0.5 * len(words) and len(words | numbers) > 5)


def is_flag(table: Grid, column: int) -> bool:
    """Whether the column only remarks on another, by its heading or by holding dashes and no number."""
    name, cells = table.names[column], sample(table, column)
    n_numbers = pd.Series(rough_numbers(cells)).nunique()
    if headings.mentions(name, headings.FLAG):
        return n_numbers <= 2
    return not n_numbers and "-" in map(grid.plain, cells) and not headings.says_counted(name)


def _doubt(table: Grid, column: int) -> str:
    cells = sample(table, column)
    odd = next((cell for cell in cells if not grid.is_missing(cell) and not cell.isdecimal()), "")
    held = f"{quote(odd)} in {table.where(table.cells[:, column] == odd)}" if odd else "nothing"
    remedy = f"; estimates need {option('round')}" if _fractions(table, column) else ""
    return f" {quote_name(table.names[column])} holds {held}{remedy}."


def _fractions(table: Grid, column: int) -> float:
    """The share of the numbers, zeros apart, that are not whole."""
    values = rough_numbers(sample(table, column))
    values = values[np.isfinite(values) & (values != 0)]
    return float(np.mean(values > np.floor(values))) if len(values) else 0.0
