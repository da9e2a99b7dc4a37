"""Rows among the data that are not data: totals, comments, repeated headers and the footer."""

import re

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.common.errors import DataError
from gpuinar.common.wording import quote
from gpuinar.reader.request import Log
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import anchor_column, is_data, is_value, rough_numbers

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
    blank, full, rows = table.cells[:, timed] == "", (table.cells != "").sum(axis=1) > 1, set()
    undated = blank[:, blank[full].sum(axis=0) <= 0.4 * full.sum()].any(
        axis=1
    )  # More blanks are ditto marks.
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
        return bool(re.search(r"^[#*]|\w:|\S+ \S+ \S+", table.text(position))) and (
            label != "" or not any(row[1:])
        )
    if not counted:
        return not label[:1].isdigit() or " " in label
    return not re.search(r"\d", label) if label else _sums_the_rest(table, position, kinds)


def _sums_the_rest(table: Grid, position: int, kinds: list[str]) -> bool:
    columns = [column for column, kind in enumerate(kinds) if kind == "number"]
    numbers = [rough_numbers(table.cells[: position + 1, column]) for column in columns]
    return any(values[-1] > 0 and np.nansum(values[:-1]) == values[-1] for values in numbers)
