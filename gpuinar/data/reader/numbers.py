"""Reads the numbers of a column strictly: any cell in doubt is an error."""

import re
from typing import NoReturn

import numpy as np
import pandas as pd

from gpuinar.common.errors import DataError
from gpuinar.common.wording import names, option, quote
from gpuinar.data.reader import cells as spelling
from gpuinar.data.reader.cells import GROUPED, OTHER_MARK, is_missing, is_number, is_value, number, plain
from gpuinar.data.reader.grid import Grid
from gpuinar.data.reader.request import Log, Request
from gpuinar.data.reader.roles import Roles

_LARGEST = 2.0**53


def read_numbers(table: Grid, column: int, request: Request, log: Log, *, whole: bool = True) -> np.ndarray:
    """The numbers of a column, NaN where missing; anything else raises an error that names its rows."""
    codes, cells = pd.factorize(table.cells[:, column])
    replacements = {str(text).strip(): value for text, value in (request.replace or {}).items()}
    replaced = np.array([cell in replacements for cell in cells], dtype=bool)
    texts = ["" if swap else plain(cell) for cell, swap in zip(cells, replaced, strict=True)]
    decimal = request.decimal or _evident_decimal(texts, table.separator, whole and not request.round)
    decimal = decimal or _ambiguous(texts, table, column, codes)
    values = np.array([number(text, decimal) for text in texts], dtype=np.float64)
    if (unread := np.isnan(values) & ~np.array([is_missing(text) for text in texts])).any():
        raise _unreadable(table, column, unread[codes])
    if whole and request.round and (fractions := values > np.floor(values)).any():
        values = np.floor(values + 0.5)
        log.notes.append(f"Rounded the counts in {table.where(fractions[codes])} to whole numbers.")
    if whole and (wrong := (np.abs(values) > _LARGEST) | (values > np.floor(values))).any():
        raise _not_counts(table, column, wrong[codes])
    of = "" if whole else f" of {quote(table.names[column])}"
    if any(GROUPED[OTHER_MARK[decimal]].fullmatch(text) for text in texts if not text.isdigit()):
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
    texts = [plain(cell) for cell in pd.unique(cells)]
    decimal = _evident_decimal(texts, table.separator, whole=True)
    return decimal if decimal and not any(decimal in text and is_number(text) for text in texts) else None


def _evident_decimal(texts: list[str], separator: str, whole: bool) -> str | None:
    """The decimal mark if a number proves it, or if those such as 2.358 are surely thousands."""
    marked = [text for text in texts if ("." in text or "," in text) and is_number(text)]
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
    code = next(code for code, text in enumerate(texts) if ("." in text or "," in text) and is_number(text))
    text, mark = texts[code], "." if "." in texts[code] else ","
    raise DataError(
        f"{quote(text)} in {table.where([int(np.argmax(codes == code))])} of column "
        f"{quote(table.names[column])} may be {number(text, OTHER_MARK[mark]):.0f} or "
        f"{number(text, mark):g}. Name the decimal mark with {option('decimal', OTHER_MARK[mark], mark)}."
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
    cause = "may mean zero or missing" if plain(cell) == "-" else cause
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
    covariates = {table.names[c]: _covariate(table, c, request, log) for c in roles.covariates}
    return pd.DataFrame(exposure, range(len(table))), pd.DataFrame(covariates, range(len(table)))


def _covariate(table: Grid, column: int, request: Request, log: Log) -> np.ndarray:
    """Numbers, or else categories. Words or units among many numbers are errors, not categories."""
    codes, cells = pd.factorize(table.cells[:, column])
    replaced = {str(text).strip(): value for text, value in (request.replace or {}).items()}
    levels = [cell for cell in cells if not is_missing(cell) and cell not in replaced]
    numbers = sum(map(is_value, levels))
    measures = sum(is_value(cell) or bool(_WITH_UNIT.fullmatch(cell)) for cell in levels)
    if numbers == len(levels) or (len(levels) > _MOST_LEVELS and measures > len(levels) / 2):
        return read_numbers(table, column, request, log, whole=False)
    # Among categories, "none" is one of them.
    known = np.array([not is_missing(cell) or cell.lower() == "none" for cell in cells])
    kept = known & [replaced.get(cell, cell) is not None for cell in cells]
    said = log.warnings if numbers > 1 else log.notes
    said.append(f"Read {quote(table.names[column])} as categories: {names(cells[kept], 6)}.")
    return np.where(kept, cells.astype(str).astype(object), None)[codes]
