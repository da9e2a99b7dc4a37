"""What a cell holds, however it is punctuated or flagged, and what kind of column it makes."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import names, option, quote, quote_name
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.dates import resembles_date
from gpuinar.data.reader.grid import Grid, Hidden
from gpuinar.data.reader.request import Log

# A dash is not here: statistical tables use it for zero as often as for "not known".
_MISSING = re.compile(
    r"|#?n/?a|n\.a\.|<na>|nan|null|none|missing|\\n|\?|:(?: ?[a-z]{1,2})?|\.{1,3}", re.IGNORECASE
)
_FAULT = re.compile(r"[+-]?inf(inity)?|#[A-Z/0]+[!?]|#{3,}|-|=.+", re.IGNORECASE)
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+|\d{1,3}(?:[ '_]\d{3})+|\d{1,3}(?:,\d{2,3})*,\d{3}|\d{1,3}(?:\.\d{3})+)"
    r"(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?",
    re.ASCII,
)
BOUND = re.compile(r"[<>≤≥]=? ?\d[\d.,]*")
GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
OTHER_MARK = {".": ",", ",": "."}
# Flags such as p (provisional), e (estimated) and b (break). Not k or m, which may be multipliers.
FLAGGED = re.compile(
    r"(.*\d)(?: [bcdefnprsuz]{1,3}| ?[prePRE]| ?[(\[][a-z]{1,2}[)\]]| ?[*\u2020\u2021]{1,3})"
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'", "\u200b": ""})
_SAMPLE = 300


def plain(cell: str) -> str:
    """The cell in ASCII digits and marks, without a flag or a wrapping that keeps it text."""
    if not cell[-1:].isdigit() and (flagged := FLAGGED.fullmatch(cell)):
        cell = flagged[1]
    if not cell.isascii():
        # Only true digits are folded: a superscript is a footnote, not one more digit.
        cell = "".join(
            str(unicodedata.decimal(c)) if c.isdecimal() else " " if c.isspace() else c for c in cell
        )
        cell = cell.translate(_LOOKALIKES)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number in some convention."""
    return bool(_NUMBER.fullmatch(plain(cell)))


def is_value(cell: str) -> bool:
    """Whether the cell belongs in a column of numbers: a number, ``<1``, ``#DIV/0!`` or a dash."""
    return is_number(cell) or bool(BOUND.fullmatch(cell) or _FAULT.fullmatch(plain(cell)))


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """The numbers of a column, NaN for other cells, for judging what it holds. Never an error."""
    codes, distinct = pd.factorize(cells)
    texts = [plain(cell) for cell in distinct]
    decimal = proven_decimal(texts) or ("," if any("." in text for text in texts) else ".")
    return np.array([number(text, decimal) for text in texts], dtype=np.float64)[codes]


def adds_up(totals: Any, sums: Any) -> np.ndarray:
    """Which totals are their sums, but for the rounding and revision of published figures."""
    return np.abs(totals - sums) <= 0.02 * np.abs(totals)


def number(text: str, decimal: str) -> float:
    """The value of a ``plain`` cell under this decimal mark, or NaN."""
    if text.isascii() and text.isdigit():
        return float(text)
    thousands = OTHER_MARK[decimal]
    if not _NUMBER.fullmatch(text) or text.count(decimal) > 1:
        return np.nan
    if thousands in text and not GROUPED[thousands].fullmatch(text):
        # 3.0 among 1.234 has one meaning only.
        return number(text, thousands) if decimal not in text and text.count(thousands) == 1 else np.nan
    return float(re.sub(rf"[ '_{thousands}]", "", text).replace(decimal, "."))


def proven_decimal(texts: Iterable[str]) -> str | None:
    """The decimal mark, if some number can be read in one way only."""
    for text in texts:
        marks = [] if text.isdigit() else re.findall("[.,]", text)
        if not marks or not _NUMBER.fullmatch(text):
            continue
        if len(marks) > 1:
            return OTHER_MARK[marks[0]]
        if not GROUPED[marks[0]].fullmatch(text):
            return marks[0]
    return None


def sample_rows(length: int) -> np.ndarray:
    """Enough rows to judge a column by: the first few hundred, and as many spread over the rest."""
    return np.union1d(np.arange(min(length, _SAMPLE)), np.linspace(0, length - 1, _SAMPLE).astype(int))


def sample(table: Grid, column: int) -> np.ndarray:
    return table.cells[sample_rows(len(table)), column]


def column_kinds(grid: Grid) -> list[str]:
    """``"number"``, ``"date"``, ``"text"`` or ``"empty"`` for each column, by most of its cells."""
    cells = grid.cells[sample_rows(len(grid))]
    known = {cell: cell_kind(cell) for cell in set(cells.ravel())}
    kinds = np.array([[known[cell] for cell in row] for row in cells])
    kinds = kinds[np.isin(kinds, ("number", "date")).any(axis=1)]
    return [_usual_kind(column[column != "empty"]) for column in kinds.T]


def cell_kind(cell: str) -> str:
    if is_missing(cell):
        return "empty"
    if is_value(cell):
        return "number"
    return "date" if resembles_date(cell) else "text"


def _usual_kind(kinds: np.ndarray) -> str:
    if not len(kinds):
        return "empty"
    return next((kind for kind in ("date", "number") if np.mean(kinds == kind) >= 0.5), "text")


def anchor_column(kinds: list[str]) -> int | None:
    """The column that best tells a row of data from any other row."""
    return next((kinds.index(kind) for kind in ("date", "number") if kind in kinds), None)


def is_data(row: np.ndarray, kinds: list[str]) -> bool:
    """Whether the row has what most rows have in the anchor column."""
    anchor = anchor_column(kinds)
    if anchor is None:
        return False
    kind_here = cell_kind(row[anchor])
    if kind_here == "empty" and kinds[anchor] == "number":
        others = [cell for cell, kind in zip(row, kinds, strict=True) if kind == "number" and cell]
        return sum(map(is_value, others)) > 1 or (row[anchor] != "" and all(map(is_missing, others)))
    return kind_here == kinds[anchor]


def find_column(table: Grid, wanted: Any, log: Log) -> int:
    """A column by its name (exact, or else in any case), its number from 1, or part of a joined name."""
    text = " ".join(str(wanted).split())
    for fold in (str, _folded):
        matches = [column for column, name in enumerate(table.names) if fold(name) == fold(text)]
        if len(matches) > 1:
            numbers = " or ".join(str(column + 1) for column in matches)
            raise DataError(f"Several columns are named {quote(text)}. Give the number instead: {numbers}.")
        if matches:
            return matches[0]
    if text.isdecimal() and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    part = re.compile(rf"(^| / |,){re.escape(_folded(text))}($| / |,)")
    matches = [column for column, name in enumerate(table.names) if part.search(_folded(name))]
    if len(matches) == 1:
        return matches[0]
    if whole := names([table.names[column] for column in matches]):
        raise OptionError(f"{quote(text)} is part of several names. Give one of {whole}.")
    garbled = f" They were read as {log.encoding}; if they look wrong, use {option('encoding', 'NAME')}."
    raise OptionError(
        f"There is no column {quote(text)}.{suggestion(text, table.names)} The columns are "
        f"{names(table.names)}.{garbled if log.encoding else ''}"
    )


def suggestion(wanted: str, known: Any) -> str:
    """`` Did you mean ...?`` if a known name is close."""
    close = difflib.get_close_matches(wanted, list(known), n=1)
    return f" Did you mean {quote_name(close[0])}?" if close else ""


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def is_unnamed(table: Grid, column: int) -> bool:
    return table.names[column] == str(column + 1) or table.names[column].startswith("Unnamed: ")


def is_row_number(table: Grid, column: int) -> bool:
    if headings.is_count(table.names[column]):
        return False
    steps = np.diff(rough_numbers(table.cells[:300, column]))
    if column == 0 and len(table.names) > 1 and is_unnamed(table, 0) and not is_unnamed(table, 1):
        return bool(np.isfinite(steps).all() and steps.all())  # The index that pandas writes.
    return len(steps) >= 4 and bool((steps == 1).all() or (steps == -1).all())


def visible(table: Grid, columns: list[int]) -> list[int]:
    """Those of the columns that a workbook shows, unless it hides them all."""
    return [column for column in columns if not table.marked(column, Hidden).all()] or columns


def warn_of_hidden_rows(table: Grid, log: Log) -> None:
    """Rows may be hidden to strike them out, or only to keep them out of the way."""
    hidden = np.all([table.marked(column, Hidden) for column in range(len(table.names))], axis=0)
    if hidden.any():
        log.warnings.append(
            f"The workbook hides {table.where(hidden)}, which were read like the rest. "
            f"Settle it with {option('hidden', 'keep', 'drop')}."
        )
