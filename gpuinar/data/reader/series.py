"""From the rows of a table to clean series: repeated times, running totals and corrections."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gpuinar.common import DataError, OptionError, column_option, names, option, plural, quote
from gpuinar.data.calendars.dates import has_clock, is_clock_change, repeats_as_clocks_go_back
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.calendars.time_index import on_calendar
from gpuinar.data.reader import grid
from gpuinar.data.reader import grid as spelling
from gpuinar.data.reader.grid import OTHER_MARK, Grid
from gpuinar.data.reader.request import Log, Request, Verbatim, as_list
from gpuinar.data.reader.roles import Roles, is_flag, separating_columns
from gpuinar.data.reader.rows import Rows, summed
from gpuinar.data.reader.timeline import check_order, no_time_advice

_LARGEST = 2.0**53


def read_numbers(table: Grid, column: int, request: Request, log: Log, *, whole: bool = True) -> np.ndarray:
    """The numbers of a column, NaN where missing; anything else raises an error that names its rows."""
    codes, cells = pd.factorize(table.cells[:, column])
    replacements = {str(text).strip(): value for text, value in (request.replace or {}).items()}
    replaced = np.array([cell in replacements for cell in cells], dtype=bool)
    texts = ["" if swap else grid.plain(cell) for cell, swap in zip(cells, replaced, strict=True)]
    decimal = request.decimal or _evident_decimal(texts, table.separator, whole and not request.round)
    decimal = decimal or _ambiguous(texts, table, column, codes)
    values = np.array([grid.number(text, decimal) for text in texts], dtype=np.float64)
    if (unread := np.isnan(values) & ~np.array([grid.is_missing(text) for text in texts])).any():
        raise _unreadable(table, column, unread[codes])
    if whole and request.round and (fractions := values > np.floor(values)).any():
        values = np.floor(values + 0.5)
        log.notes.append(f"Rounded the counts in {table.where(fractions[codes])} to whole numbers.")
    if whole and (wrong := (np.abs(values) > _LARGEST) | (values > np.floor(values))).any():
        raise _not_counts(table, column, wrong[codes])
    of = "" if whole else f" of {quote(table.names[column])}"
    if any(grid.GROUPED[OTHER_MARK[decimal]].fullmatch(text) for text in texts if not text.isdigit()):
        log.notes.append(f"Read {OTHER_MARK[decimal]!r} as a thousands mark{of}.")
    flagged = np.array([bool(spelling.FLAGGED.fullmatch(cell)) for cell in cells]) & np.isfinite(values)
    if flagged.any():
        first = flagged.argmax()
        log.notes.append(
            f"Ignored the flags in {table.where(flagged[codes])}{of}, "
            f"reading {quote(cells[first])} as {texts[first]}."
        )
    for code in np.flatnonzero(replaced):
        values[code] = np.nan if replacements[cells[code]] is None else replacements[cells[code]]
        meaning = "missing" if np.isnan(values[code]) else f"{values[code]:.0f}"
        log.notes.append(f"Read {quote(cells[code])} as {meaning} in {table.where(codes == code)}{of}.")
    return values[codes]


def shared_decimal(table: Grid, column: int) -> str | None:
    """The decimal mark, if the series of a table together show that the other one marks thousands."""
    cells = table.cells[:, 1:].ravel() if table.unit == "column" else table.cells[:, column]
    texts = [grid.plain(cell) for cell in pd.unique(cells)]
    decimal = _evident_decimal(texts, table.separator, whole=True)
    is_unused = decimal and not any(decimal in text and grid.is_number(text) for text in texts)
    return decimal if is_unused else None


def _evident_decimal(texts: list[str], separator: str, whole: bool) -> str | None:
    """The decimal mark if a number proves it, or if those such as 2.358 are surely thousands."""
    marked = [text for text in texts if ("." in text or "," in text) and grid.is_number(text)]
    if not marked or (proven := spelling.proven_decimal(marked)):
        return proven if marked else "."
    mark = "." if "." in marked[0] else ","
    customary = (mark == ".") == (separator == ";")  # Files with this separator use this mark for thousands.
    if bare := [float(text) for text in texts if text.isascii() and text.isdigit()]:
        # Counts pass through the hundreds on their way to the thousands; a stray fraction does not.
        thousands = max(bare) >= 100 and (customary or (whole and len(marked) >= 5))
    else:
        thousands = customary and not all(text.endswith("000") for text in marked)
    return OTHER_MARK[mark] if thousands else None if whole or customary else mark


def _ambiguous(texts: list[str], table: Grid, column: int, codes: np.ndarray) -> NoReturn:
    code = [("." in text or "," in text) and grid.is_number(text) for text in texts].index(True)
    text, mark = texts[code], "." if "." in texts[code] else ","
    raise DataError(
        f"{quote(text)} in {table.where([int(np.argmax(codes == code))])} of column "
        f"{quote(table.names[column])} may be {grid.number(text, OTHER_MARK[mark]):.0f} or "
        f"{grid.number(text, mark):g}. Name the decimal mark with "
        f"{option('decimal', OTHER_MARK[mark], mark)}."
    )


def _unreadable(table: Grid, column: int, rows: np.ndarray) -> DataError:
    cell = table.cells[np.argmax(rows), column]
    same = table.cells[:, column] == cell
    finding = f"Column {quote(table.names[column])} holds {quote(cell)} in {table.where(same)}"
    if cell.startswith("="):
        return DataError(
            f"{finding}: a formula never calculated, whose stored value is absent or a placeholder 0. "
            "Open the file in a spreadsheet, recalculate it and save it."
        )
    cause = "is a bound, not a count" if spelling.BOUND.fullmatch(cell) else "is not a number"
    cause = "may mean zero or missing" if grid.plain(cell) == "-" else cause
    others = f" (nor are {np.sum(rows & ~same):,} other cells numbers)" if (rows & ~same).any() else ""
    return DataError(
        f"{finding}, which {cause}{others}. Mend it, "
        f"or say what it stands for with --replace={quote(cell + '=0')} "
        f"or --replace={quote(cell + '=NA')} (in Python, replace={{{quote(cell)}: 0}} or None)."
    )


def _not_counts(table: Grid, column: int, rows: np.ndarray) -> DataError:
    first = int(np.argmax(rows))
    return DataError(
        f"Column {quote(table.names[column])} holds {quote(table.cells[first, column])} in "
        f"{table.where([first])}, but a count is a whole number below 2**53 (not so in {rows.sum():,} of "
        f"{len(rows):,} rows). Estimates of counts can be read with {option('round')}. Rates and averages "
        f"cannot be fitted: mend the cell, or choose the counts with {option('column', 'NAME')}."
    )


_MOST_LEVELS = 10
_WITH_UNIT = re.compile(r"\W{0,3}\d[\d.,]*\D{0,6}")


def read_terms(table: Grid, roles: Roles, request: Request, log: Log) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The exposure and the covariates of every row. Either frame may have no columns."""
    exposure = {table.names[c]: read_numbers(table, c, request, log, whole=False) for c in roles.exposure}
    covariates = {}
    for c, name in zip(roles.covariates, as_list(request.covariates), strict=True):
        is_verbatim = isinstance(name, Verbatim)
        covariates[table.names[c]] = table.cells[:, c] if is_verbatim else _covariate(table, c, request, log)
    return pd.DataFrame(exposure, range(len(table))), pd.DataFrame(covariates, range(len(table)))


def _covariate(table: Grid, column: int, request: Request, log: Log) -> np.ndarray:
    """Numbers, or else categories. Words or units among many numbers are errors, not categories."""
    codes, cells = pd.factorize(table.cells[:, column])
    replaced = {str(text).strip(): value for text, value in (request.replace or {}).items()}
    levels = [cell for cell in cells if not grid.is_missing(cell) and cell not in replaced]
    numbers = sum(map(grid.is_value, levels))
    measures = sum(grid.is_value(cell) or bool(_WITH_UNIT.fullmatch(cell)) for cell in levels)
    if numbers == len(levels) or (len(levels) > _MOST_LEVELS and measures > len(levels) / 2):
        return read_numbers(table, column, request, log, whole=False)
    # Among categories, "none" is one of them.
    known = np.array([not grid.is_missing(cell) or cell.lower() == "none" for cell in cells])
    kept = known & [replaced.get(cell, cell) is not None for cell in cells]
    said = log.warnings if numbers > 1 else log.notes
    said.append(f"Read {quote(table.names[column])} as categories: {names(cells[kept], 6)}.")
    return np.where(kept, cells.astype(str).astype(object), None)[codes]


def corrected(rows: Rows, table: Grid, column: int, request: Request, log: Log) -> np.ndarray:
    counts = rows.counts
    if request.cumulative:
        counts = _differences(counts, _restarts(counts, rows.index), log)
    elif _looks_cumulative(counts, _restarts(counts, rows.index)):
        log.warnings.append(
            f"The counts hardly ever fall, so they may be running totals. If so, use {option('cumulative')}."
        )
    return without_negatives(counts, rows.origin, table, column, request, log)


def _restarts(totals: np.ndarray, index: pd.Index) -> np.ndarray:
    """Where totals begin again: they halve at every turn of the year or month, or now and then for good."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and np.sum(np.diff(totals) < 0) < len(totals) / 4:
        # An ISO week belongs to the year that holds its middle.
        weekly = getattr(index, "freqstr", None) in ("W-SUN", "W-SAT")
        dates = index.start_time + 3 * pd.offsets.Day() if weekly else index
        for period in (dates.year, dates.month):
            turns = np.flatnonzero(np.diff(period)) + 1
            if len(turns) and (totals[turns] < totals[turns - 1] / 2).all():
                return turns
    (seen,) = np.isfinite(totals).nonzero()
    values = np.append(totals[seen], np.inf)
    drops = seen[1:][(values[1:-1] < values[:-2] / 2) & (values[2:] < values[:-2])]
    return drops if len(drops) < len(seen) / 8 else drops[:0]


def _looks_cumulative(counts: np.ndarray, restarts: np.ndarray) -> bool:
    steps = np.concatenate([np.diff(part[np.isfinite(part)]) for part in np.split(counts, restarts)])
    rises, falls = steps[steps > 0], -steps[steps < 0]
    return bool(len(rises) >= 8 and len(falls) <= 0.15 * len(rises) and falls.sum() <= 0.15 * rises.sum())


def _differences(totals: np.ndarray, restarts: np.ndarray, log: Log) -> np.ndarray:
    counts = np.diff(totals, prepend=np.nan)
    counts[restarts] = totals[restarts]
    if len(restarts):
        log.notes.append(f"The totals start again {plural(len(restarts), 'time')}.")
    first = int(np.argmax(np.isfinite(totals)))
    # A first total no larger than a later rise is itself one period's count; a larger one holds history.
    kept = totals[first] <= np.nanmax(counts, initial=0)
    counts[first] = totals[first] if kept else np.nan
    fate = "was kept as the first count" if kept else "covers earlier periods too, so that count is missing"
    log.notes.append(f"Took differences of the running totals; the first total, {totals[first]:.0f}, {fate}.")
    if lost := int(np.sum(np.isfinite(totals[first + 1 :]) & np.isnan(counts[first + 1 :]))):
        log.notes.append(
            f"A rise across a gap has no one period, which leaves {plural(lost, 'more count')} missing."
        )
    return counts


def without_negatives(
    counts: np.ndarray, origin: np.ndarray, table: Grid, column: int, request: Request, log: Log
) -> np.ndarray:
    """The counts with each negative one as the request says; ``origin`` gives their rows in the table."""
    negative = counts < 0
    if not negative.any():
        return counts
    how_many = plural(int(negative.sum()), "negative count")
    where = table.where(origin[negative])
    if request.negatives is None:
        cause = "where the running total falls" if request.cumulative else "perhaps a correction"
        raise DataError(
            f"Column {quote(table.names[column])} has {how_many} ({counts[negative][0]:.0f}, {cause}) in "
            f"{where}. Choose what to do with {option('negatives', 'zero', 'missing')}."
        )
    log.notes.append(f"Read {how_many} as {request.negatives}: {where}.")
    return np.where(negative, 0.0 if request.negatives == "zero" else np.nan, counts)


def one_row_a_time(rows: Rows, table: Grid, roles: Roles, request: Request, log: Log) -> Rows:
    """Add up or choose among such rows, as asked. Unasked, only exact copies are dropped."""
    times = rows.index
    repeats = times.duplicated("last" if request.duplicates == "last" else "first")
    count, where = plural(int(repeats.sum()), "row"), table.where(repeats)
    if request.duplicates == "sum":
        log.notes.append(f"Added {count} to an earlier row of the same date: {where}.")
        codes, distinct = pd.factorize(times)
        return rows.pooled(codes, distinct, log)
    if request.duplicates:
        log.notes.append(f"Kept the {request.duplicates} row of each date, and dropped {count}: {where}.")
    elif repeats_as_clocks_go_back(times):
        raise DataError(
            f"The time {format_labels(times, [repeats.argmax()])[0]} is repeated "
            f"({table.where(times.duplicated(False))}), as happens when daylight saving ends and the clocks "
            f"go back. Name the zone, such as Europe/Berlin, with {option('timezone', 'NAME')}; or, if the "
            f"row is a copy, use {option('duplicates', 'first')}."
        )
    else:
        _check_exact_copies(rows, table, roles)
        copies = plural(int(repeats.sum()), "exact duplicate")
        log.notes.append(f"Dropped {copies} of an earlier row: {where}.")
    return rows.take(~repeats)


def _check_exact_copies(rows: Rows, table: Grid, roles: Roles) -> None:
    codes = pd.factorize(rows.index)[0]
    first = np.unique(codes, return_index=True)[1][codes]
    compared = [c for c in range(len(table.names)) if c not in roles.serial and c not in roles.time]
    differs = table.cells[:, compared] != table.cells[first][:, compared]
    if not differs.any():
        return
    row = int(np.argmax(differs.any(axis=1)))
    pair = [int(first[row]), row]
    shown = " and ".join("missing" if np.isnan(value) else f"{value:.0f}" for value in rows.counts[pair])
    finer = [c for c, unlike in zip(compared, differs[row], strict=True) if unlike and c in roles.timelike]
    raise DataError(
        f"The date {format_labels(rows.index, [row])[0]} is repeated in {table.where(pair)}, which differ "
        f"(counts {shown}). {_remedy(rows.index, table, roles, finer)}"
    )


def _remedy(times: pd.Index, table: Grid, roles: Roles, finer: list[int]) -> str:
    """Only what would give a true series: the rows of several series are not to be run together."""
    if labels := separating_columns(table, times, roles):
        grouping = column_option("group", [table.names[c] for c in sorted({*roles.groups, *labels})])
        return f"Split them into series with {grouping}, or add them up with {option('duplicates', 'sum')}."
    if finer:
        return (
            f"They differ in {names([table.names[c] for c in finer])}, which may be part of the time: name "
            f"its columns, largest first, with {option('time', 'NAME')}. To add the rows up, "
            f"use {option('duplicates', 'sum')}."
        )
    twice = times[times.duplicated()]
    is_iso = getattr(times, "freqstr", None) == "W-SUN"
    if is_iso and set(twice.week) <= {1, 52, 53} and len(twice) < 0.05 * len(times):
        return "A week at New Year may carry its calendar year, not its ISO year. Mend the year of that row."
    advice = f"Choose with {option('duplicates', 'sum', 'first', 'last')}."
    if times.duplicated().sum() <= max(1, 0.05 * len(times)):
        return advice + no_time_advice(times.unique())
    return f"{advice} If the rows belong to several series, split them with {option('group', 'NAME')}."


def build_series(
    table: Grid, times: pd.Index | None, column: int, terms: tuple, roles: Roles, request: Request, log: Log
) -> Rows:
    index = pd.RangeIndex(len(table)) if times is None else times
    rows = Rows(index, _counts(table, column, request, log), np.arange(len(table)), *terms)
    rows = _without_final_total(rows, table, log)
    if times is not None:
        if rows.index.has_duplicates:
            rows = one_row_a_time(rows, table.take(rows.origin), roles, request, log)
        rows = _on_calendar(rows, table, log)
    rows = replace(rows, counts=corrected(rows, table, column, request, log))
    return rows if request.every is None else summed(rows, request, log)


def count_events(
    table: Grid, labels: pd.Index, periods: np.ndarray, column: int | None, request: Request, log: Log
) -> Rows:
    weights = None
    if column is not None:
        weights = _counts(table, column, request, log)
        weights = without_negatives(weights, np.arange(len(table)), table, column, request, log)
    counts = np.bincount(periods, weights, len(labels))[: len(labels)].astype(np.float64)
    no_terms = pd.DataFrame(index=range(len(counts)))
    return Rows(labels, counts, np.broadcast_to(-1, len(counts)), no_terms, no_terms)


def _counts(table: Grid, column: int, request: Request, log: Log) -> np.ndarray:
    name = quote(table.names[column])
    if (merged := table.marked(column, grid.Merged)).any():
        raise DataError(
            f"In column {name}, {table.where(merged)} is merged with the cell before it, so one count stands "
            "for several. Unmerge the cells, and share out the count or leave them empty."
        )
    values = read_numbers(table, column, request, log)
    if np.isnan(values).any() and column + 1 < len(table.names) and is_flag(table, column + 1):
        dashed = np.isnan(values) & [grid.plain(cell) == "-" for cell in table.cells[:, column + 1]]
        if "-" in (replacements := request.replace or {}):
            values[dashed] = replacements["-"]
        elif dashed.any():
            log.warnings.append(
                f"The blank counts flagged '-' in {quote(table.names[column + 1])} were read as missing. If "
                f"they mean no cases, fit with {option('missing', 'zero')}, or read them alone as 0 with "
                "--replace=-=0."
            )
    if np.isnan(values).all():
        raise DataError(f"Column {name} has no counts: every cell is empty or missing.")
    return values


def _without_final_total(rows: Rows, table: Grid, log: Log) -> Rows:
    """A sum under the column may have no label to give it away, or a date that was filled down to it."""
    rest, last = rows.counts[:-1], rows.counts[-1]
    if len(rest) < 10 or np.nansum(rest) != last or last <= 5 * np.nanmax(rest, initial=0):
        return rows
    log.warnings.append(f"Dropped {table.where([-1])} as a total: {last:.0f} is the sum of all before it.")
    return rows.take(np.arange(len(rest)), rows.index[:-1])


def _on_calendar(rows: Rows, table: Grid, log: Log) -> Rows:
    positions, notes = on_calendar(pd.Series(np.arange(len(rows.index)), rows.index))
    log.notes.extend(notes)
    if notes:
        check_order(rows.index, table.take(rows.origin), log)
    absent = positions.index[positions.isna()]
    if len(absent) and has_clock(rows.index) and absent.tz is None and is_clock_change(absent):
        log.notes.append(
            "The absent hour may be the one that daylight saving skips. If so, "
            f"use {option('timezone', 'NAME')}."
        )
    return rows.take(positions.fillna(-1).to_numpy(dtype=np.int64), positions.index)


def each_series(table: Grid, roles: Roles, request: Request) -> Iterator[tuple[str, Any, Any]]:
    """The name, the rows and the column of each series. Events that are only counted have no column."""
    headings = [table.names[column] for column in roles.counts]
    headings = [
        f"{name} ({column + 1})" if headings.count(name) > 1 else name
        for name, column in zip(headings, roles.counts, strict=True)
    ]
    columns: list[Any] = list(zip(headings, roles.counts, strict=True)) or [("events", None)]
    groups = _groups(table, roles, request) if roles.groups else {"": slice(None)}
    for group, rows in groups.items():
        for heading, column in columns:
            yield f"{group}: {heading}" if group and len(headings) > 1 else group or heading, rows, column


def _groups(table: Grid, roles: Roles, request: Request) -> dict[str, Any]:
    rows = defaultdict(list)
    for row, cells in enumerate(table.cells[:, roles.groups].tolist()):
        rows[" / ".join(cells) or "(blank)"].append(row)
    wanted = [str(name) for name in as_list(request.select)] or list(rows)
    for name in wanted:
        if name not in rows:
            raise OptionError(
                f"There is no group {quote(name)}.{grid.suggestion(name, rows)} The groups are "
                f"{names(list(rows))}."
            )
    return {name: np.array(rows[name]) for name in wanted}
