"""Reads the numbers of a column strictly: any cell in doubt is named."""

import numpy as np
import pandas as pd

from gpuinar.common.errors import DataError
from gpuinar.common.wording import option, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import (
    BOUND,
    FLAGGED,
    GROUPED,
    OTHER_MARK,
    is_missing,
    is_number,
    number,
    plain,
    proven_decimal,
)

_LARGEST = 2.0**53


def read_numbers(table: Grid, column: int, request: Request, log: Log, *, whole: bool = True) -> np.ndarray:
    """The numbers of a column, NaN where missing; anything else raises an error that names its rows."""
    codes, cells = pd.factorize(table.cells[:, column])
    replacements = {str(text).strip(): value for text, value in (request.replace or {}).items()}
    replaced = np.array([cell in replacements for cell in cells], dtype=bool)
    texts = ["" if swap else plain(cell) for cell, swap in zip(cells, replaced, strict=True)]
    decimal = request.decimal or _decimal_mark(texts, table, column, codes, whole)
    values = np.array([number(text, decimal) for text in texts], dtype=np.float64)
    if (unread := np.isnan(values) & ~np.array([is_missing(text) for text in texts])).any():
        raise _unreadable(table, column, unread[codes])
    if whole and (wrong := (np.abs(values) > _LARGEST) | (values > np.floor(values))).any():
        raise _not_counts(table, column, wrong[codes])
    of = "" if whole else f" of {quote(table.names[column])}"
    if any(GROUPED[OTHER_MARK[decimal]].fullmatch(text) for text in texts if not text.isdigit()):
        log.notes.append(f"Read {OTHER_MARK[decimal]!r} as a thousands mark{of}.")
    flagged = np.array([bool(FLAGGED.fullmatch(cell)) for cell in cells]) & np.isfinite(values)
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


def _decimal_mark(texts: list[str], table: Grid, column: int, codes: np.ndarray, whole: bool) -> str:
    marked = [code for code, text in enumerate(texts) if ("." in text or "," in text) and is_number(text)]
    if not marked:
        return "."
    if proven := proven_decimal(texts):
        return proven
    mark = "." if "." in texts[marked[0]] else ","
    customary = (mark == ".") == (table.separator == ";")
    if _marks_thousands(texts, [texts[code] for code in marked], customary):
        return OTHER_MARK[mark]
    if not whole and not customary:
        return mark
    text = texts[marked[0]]
    raise DataError(
        f"{quote(text)} in {table.where([int(np.argmax(codes == marked[0]))])} of column "
        f"{quote(table.names[column])} may be {number(text, OTHER_MARK[mark]):.0f} or "
        f"{number(text, mark):g}. "
        f"Name the decimal mark with {option('decimal', OTHER_MARK[mark], mark)}."
    )


def _marks_thousands(texts: list[str], marked: list[str], customary: bool) -> bool:
    """Whether numbers such as 2.358 are surely thousands, given that counts have no fractions.

    ``customary`` says that files with this separator use this mark for thousands.
    """
    bare = [float(text) for text in texts if text.isascii() and text.isdigit()]
    if not bare:
        return customary and not all(text.endswith("000") for text in marked)
    # Counts pass through the hundreds on their way to the thousands; a stray fraction does not.
    return max(bare) >= 100 and (customary or len(marked) >= 5)


def _unreadable(table: Grid, column: int, rows: np.ndarray) -> DataError:
    cell = table.cells[np.argmax(rows), column]
    same = table.cells[:, column] == cell
    found = f"Column {quote(table.names[column])} holds {quote(cell)} in {table.where(same)}"
    if cell.startswith("="):
        return DataError(
            f"{found}: a formula never calculated, whose stored value is absent or a placeholder 0. "
            "Open the file in a spreadsheet, recalculate it and save it."
        )
    cause = "is a bound, not a count" if BOUND.fullmatch(cell) else "is not a number"
    cause = "may mean zero or missing" if plain(cell) == "-" else cause
    others = f" (nor are {np.sum(rows & ~same):,} other cells numbers)" if (rows & ~same).any() else ""
    return DataError(
        f"{found}, which {cause}{others}. Mend it, "
        f"or say what it stands for with --replace={quote(cell + '=0')} "
        f"or --replace={quote(cell + '=NA')} (in Python, replace={{{quote(cell)}: 0}} or None)."
    )


def _not_counts(table: Grid, column: int, rows: np.ndarray) -> DataError:
    first = int(np.argmax(rows))
    return DataError(
        f"Column {quote(table.names[column])} holds {quote(table.cells[first, column])} in "
        f"{table.where([first])}, "
        f"but a count is a whole number below 2**53 (not so in {rows.sum():,} of {len(rows):,} rows). "
        "Rates and averages cannot be fitted: mend the cell, "
        f"or choose the counts with {option('column', 'NAME')}."
    )
