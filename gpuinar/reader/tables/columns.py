"""Decides which columns hold the counts, the time and the groups."""

import difflib
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuinar.calendars import headings
from gpuinar.calendars.dates import clock_seconds, parse_dates
from gpuinar.calendars.time_index import are_years, looks_like_dates
from gpuinar.errors import DataError, OptionError
from gpuinar.reader.request import Request, as_list
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.layout import column_kinds, sample_rows
from gpuinar.reader.tables.numerals import rough_numbers
from gpuinar.wording import NO_TIME, names, option, quote


@dataclass(frozen=True)
class Roles:
    """Positions of columns. Several ``time`` columns are the parts of one date, largest first."""

    counts: list[int]
    time: list[int]
    groups: list[int]
    exposure: list[int]
    covariates: list[int]
    serial: list[int]  # Row numbers, which differ even between duplicate rows.


def assign_roles(table: Grid, request: Request) -> Roles:
    """The columns that the options name; for the rest, the only ones that can serve."""
    counts, time, groups, exposure, covariates = (
        [find_column(table, name) for name in as_list(chosen)]
        for chosen in (request.column, request.time, request.group, request.exposure, request.covariates)
    )
    taken = [*counts, *time, *groups, *exposure, *covariates]
    if len(set(taken)) < len(taken):
        twice = next(column for column in taken if taken.count(column) > 1)
        raise OptionError(
            f"The column {quote(table.names[twice])} is named twice; it can have one role only."
        )
    kinds = column_kinds(table)
    free = [column for column in range(len(kinds)) if column not in taken]
    serial = [column for column in free if len(kinds) > 1 and _is_row_number(table, column)]
    timelike = [column for column in free if len(kinds) > 1 and _is_timelike(table, column, kinds, request)]
    if request.time is None:
        time = _time_columns(table, timelike, kinds)
    rest = [column for column in free if column not in timelike and column not in serial]
    return Roles(
        counts or _count_columns(table, rest, serial, kinds, request),
        time,
        groups,
        exposure,
        covariates,
        serial,
    )


def find_column(table: Grid, wanted: Any) -> int:
    """A column by its name (exact, or else in any case) or by its number from 1."""
    text = " ".join(str(wanted).split())
    for fold in (str, _folded):
        found = [column for column, name in enumerate(table.names) if fold(name) == fold(text)]
        if len(found) > 1:
            numbers = " or ".join(str(column + 1) for column in found)
            raise DataError(f"Several columns are named {quote(text)}. Give the number instead: {numbers}.")
        if found:
            return found[0]
    if text.isdecimal() and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    raise OptionError(
        f"There is no column {quote(text)}.{suggestion(text, table.names)} The columns are "
        f"{names(table.names)}."
    )


def suggestion(wanted: str, known: Any) -> str:
    """`` Did you mean ...?`` if a known name is close."""
    close = difflib.get_close_matches(wanted, list(known), n=1)
    return f" Did you mean {quote(close[0])}?" if close else ""


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _sample(table: Grid, column: int) -> np.ndarray:
    return table.cells[sample_rows(len(table)), column]


def _is_unnamed(table: Grid, column: int) -> bool:
    return table.names[column] == str(column + 1) or table.names[column].startswith("Unnamed: ")


def _is_row_number(table: Grid, column: int) -> bool:
    if headings.is_count(table.names[column]):
        return False
    steps = np.diff(rough_numbers(table.cells[:300, column]))
    if column == 0 and _is_unnamed(table, 0) and not _is_unnamed(table, 1):
        return bool(np.isfinite(steps).all() and steps.all())  # The index that pandas writes.
    return len(steps) >= 4 and bool((steps == 1).all() or (steps == -1).all())


def _is_timelike(table: Grid, column: int, kinds: list[str], request: Request) -> bool:
    name, sample = table.names[column], _sample(table, column)
    if kinds[column] == "empty" or headings.is_count(name):
        return False
    if headings.is_named(name, headings.TIME):
        return True
    if kinds[column] != "number":
        dated = kinds[column] == "date" and (
            request.date_format is not None or looks_like_dates(sample, name)
        )
        return dated or is_clock(sample)
    values = rough_numbers(sample)
    steps = np.diff(values)
    if not (np.mean(steps >= 0) > 0.9 or np.mean(steps <= 0) > 0.9 if len(steps) else False):
        return False
    if are_years(values) or (
        _is_unnamed(table, column) and _is_unnamed(table, len(kinds) - 1) and _is_row_number(table, column)
    ):
        return kinds.count("number") > 1 or request.column is not None
    return is_compact_date(sample, name)


def is_clock(cells: np.ndarray) -> bool:
    """Whether most cells are times of day."""
    return bool(np.mean([np.isfinite(clock_seconds(cell)[0]) for cell in cells[:100]]) > 0.5)


def is_compact_date(cells: np.ndarray, name: str) -> bool:
    """Whether numbers such as 20200131, 202001 or 2020.01 are nearly all dates."""
    cells = cells[:300]
    return (
        all(len(cell) >= 6 for cell in cells if cell) and parse_dates(cells, "ymd", name).notna().mean() > 0.9
    )


def _time_columns(table: Grid, timelike: list[int], kinds: list[str]) -> list[int]:
    """A column of dates; else a year and its parts; else whatever else may number the periods."""

    def named(vocabulary: frozenset[str]) -> list[int]:
        return [column for column in others if headings.is_named(table.names[column], vocabulary)][:1]

    varying = [column for column in timelike if (table.cells[:, column] != table.cells[0, column]).any()]
    dates = [column for column in timelike if _holds_dates(table, column, kinds)]
    others = [column for column in timelike if column not in dates]
    clock = [c for c in others if c in varying and is_clock(table.cells[:, c])][:1] or named(headings.HOUR)
    if usable := [column for column in dates if column in varying] or (dates if clock else []):
        date = _only_date(table, usable)
        return [date, *clock] if clock and len(set(table.cells[:, date])) < len(table) else [date]
    year = named(headings.YEAR) or [c for c in varying if are_years(rough_numbers(_sample(table, c)))][:1]
    if year and named(headings.MONTH) and named(headings.DAY):
        return [*year, *named(headings.MONTH), *named(headings.DAY), *clock]
    if year:
        part = named(headings.WEEK) or named(headings.MONTH) or named(headings.QUARTER)
        return year if part == year else year + part
    return varying if len(varying) == 1 else named(headings.DATE | headings.POSITION)


def _holds_dates(table: Grid, column: int, kinds: list[str]) -> bool:
    if kinds[column] == "number":
        return is_compact_date(_sample(table, column), table.names[column])
    return kinds[column] == "date"


def _only_date(table: Grid, dates: list[int]) -> int:
    """Of several columns of dates, the finest, provided that the others follow from it."""
    if len(dates) == 1:
        return dates[0]
    finest = max(dates, key=lambda column: len(set(table.cells[:, column])))
    if len(set(map(tuple, table.cells[:, dates]))) == len(set(table.cells[:, finest])) and _agree(
        table, dates
    ):
        return finest
    raise DataError(
        f"Several columns hold dates: {names([table.names[column] for column in dates])}. "
        f"Choose with {option('time', 'NAME')}, or take the rows as they come with {NO_TIME}."
    )


def _agree(table: Grid, dates: list[int]) -> bool:
    """Whether the columns put a sample of rows in the same order."""
    try:
        parsed = np.array([parse_dates(_sample(table, c), name=table.names[c]).asi8 for c in dates])
    except DataError:
        return False
    return bool((np.diff(parsed[:, np.lexsort(parsed)]) >= 0).all())


def _count_columns(
    table: Grid, rest: list[int], serial: list[int], kinds: list[str], request: Request
) -> list[int]:
    plain = [column for column in rest if headings.is_count(table.names[column])]
    numeric = [c for c in rest if kinds[c] == "number" and not headings.is_identifier(table.names[c])]
    whole = [column for column in numeric if _is_whole(_sample(table, column))]
    if request.all_columns and whole:
        return whole
    # With nothing better, a lone column is read so that the error can name its first bad cell.
    lone = rest if len(rest) == 1 else [column for column in serial if not _is_unnamed(table, column)]
    found = plain or whole or numeric or lone
    found = [column for column in found if not headings.is_named(table.names[column], headings.TIME)]
    if len(found) == 1:
        return found
    if not found:
        raise DataError(
            f"No column holds counts. The columns are {names(table.names)}. "
            f"If one does, name it with {option('column', 'NAME')}; if they are run together, "
            f"use {option('separator', 'MARK')}."
        )
    raise DataError(
        f"Several columns could hold the counts: {names([table.names[column] for column in found])}. "
        f"Choose with {option('column', 'NAME')}, or fit each with {option('all_columns')}."
    )


def _is_whole(cells: np.ndarray) -> bool:
    """A few fractions are typing errors in a column of counts; many make it a column of rates."""
    values = rough_numbers(cells)
    values = values[np.isfinite(values) & (values != 0)]
    return not len(values) or bool(np.mean(values > np.floor(values)) < 0.2)
