"""Reads the numbers of a column, however they are punctuated."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from gpuinar.errors import DataError
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.wording import option, quote

# A dash is not here: statistical tables use it for zero as often as for "not known".
_MISSING = re.compile(r"|#?n/?a|n\.a\.|<na>|nan|null|none|missing|\\n|[?:]|\.{1,3}", re.IGNORECASE)
_FAULT = re.compile(r"[+-]?inf(inity)?|#[A-Z/0]+[!?]|#{3,}|-", re.IGNORECASE)
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+|\d{1,3}(?:[ '_]\d{3})+|\d{1,3}(?:,\d{2,3})*,\d{3}|\d{1,3}(?:\.\d{3})+)"
    r"(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?",
    re.ASCII,
)
_BOUND = re.compile(r"[<>≤≥]=? ?\d[\d.,]*")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_OTHER = {".": ",", ",": "."}
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'", "\u200b": ""})
_LARGEST = 2.0**53


def _plain(cell: str) -> str:
    """The cell in ASCII digits and marks, without the wrapping that keeps it text in a spreadsheet."""
    if not cell.isascii():
        # Only true digits are folded: a superscript is a footnote, not one more digit.
        cell = "".join(
            str(unicodedata.decimal(c)) if c.isdecimal() else " " if c.isspace() else c for c in cell
        )
        cell = cell.translate(_LOOKALIKES)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def is_missing(cell: str) -> bool:
    """Whether the cell says that there is no value."""
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number in some convention."""
    return bool(_NUMBER.fullmatch(_plain(cell)))


def is_value(cell: str) -> bool:
    """Whether the cell belongs in a column of numbers: a number, ``<1``, ``#DIV/0!`` or a dash."""
    return is_number(cell) or bool(_BOUND.fullmatch(cell) or _FAULT.fullmatch(_plain(cell)))


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """The numbers of a column, NaN for other cells, for judging what it holds. Never an error."""
    codes, distinct = pd.factorize(cells)
    texts = [_plain(cell) for cell in distinct]
    decimal = _proven_decimal(texts) or ("," if any("." in text for text in texts) else ".")
    return np.array([_value(text, decimal) for text in texts], dtype=np.float64)[codes]


def read_numbers(table: Grid, column: int, request: Request, log: Log) -> np.ndarray:
    """The whole numbers of a column, NaN where missing; anything else raises an error that names its rows."""
    codes, cells = pd.factorize(table.cells[:, column])
    replacements = {str(text).strip(): value for text, value in (request.replace or {}).items()}
    replaced = np.array([cell in replacements for cell in cells], dtype=bool)
    texts = ["" if swap else _plain(cell) for cell, swap in zip(cells, replaced, strict=True)]
    decimal = request.decimal or _decimal_mark(texts, table, column, codes)
    values = np.array([_value(text, decimal) for text in texts], dtype=np.float64)
    if (unread := np.isnan(values) & ~np.array([is_missing(text) for text in texts])).any():
        raise _unreadable(table, column, unread[codes])
    if (wrong := (np.abs(values) > _LARGEST) | (values > np.floor(values))).any():
        raise _not_counts(table, column, wrong[codes])
    if any(_GROUPED[_OTHER[decimal]].fullmatch(text) for text in texts if not text.isdigit()):
        log.notes.append(f"Read {_OTHER[decimal]!r} as a thousands mark.")
    for code in np.flatnonzero(replaced):
        values[code] = np.nan if replacements[cells[code]] is None else replacements[cells[code]]
        meaning = "missing" if np.isnan(values[code]) else f"{values[code]:.0f}"
        log.notes.append(f"Read {quote(cells[code])} as {meaning} in {table.where(codes == code)}.")
    return values[codes]


def _value(text: str, decimal: str) -> float:
    if text.isascii() and text.isdigit():
        return float(text)
    thousands = _OTHER[decimal]
    if not _NUMBER.fullmatch(text) or text.count(decimal) > 1:
        return np.nan
    if thousands in text and not _GROUPED[thousands].fullmatch(text):
        # 3.0 among 1.234 has one meaning only.
        return _value(text, thousands) if decimal not in text and text.count(thousands) == 1 else np.nan
    return float(re.sub(rf"[ '_{thousands}]", "", text).replace(decimal, "."))


def _proven_decimal(texts: Iterable[str]) -> str | None:
    """The decimal mark, if some number can be read in one way only."""
    for text in texts:
        marks = [] if text.isdigit() else re.findall("[.,]", text)
        if not marks or not _NUMBER.fullmatch(text):
            continue
        if len(marks) > 1:
            return _OTHER[marks[0]]
        if not _GROUPED[marks[0]].fullmatch(text):
            return marks[0]
    return None


def _decimal_mark(texts: list[str], table: Grid, column: int, codes: np.ndarray) -> str:
    marked = [
        code for code, text in enumerate(texts) if ("." in text or "," in text) and _NUMBER.fullmatch(text)
    ]
    if not marked:
        return "."
    if proven := _proven_decimal(texts):
        return proven
    mark = "." if "." in texts[marked[0]] else ","
    if _marks_thousands(texts, [texts[code] for code in marked], (mark == ".") == (table.separator == ";")):
        return _OTHER[mark]
    text = texts[marked[0]]
    raise DataError(
        f"{quote(text)} in {table.where([int(np.argmax(codes == marked[0]))])} of column "
        f"{quote(table.names[column])} may be {_value(text, _OTHER[mark]):.0f} or {_value(text, mark):g}. "
        f"Name the decimal mark with {option('decimal', _OTHER[mark], mark)}."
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
        return DataError(f"{found}: a formula never calculated. Open the file in a spreadsheet and save it.")
    cause = "is a bound, not a count" if _BOUND.fullmatch(cell) else "is not a number"
    cause = "may mean zero or missing" if _plain(cell) == "-" else cause
    others = f" (nor are {np.sum(rows & ~same):,} other cells counts)" if (rows & ~same).any() else ""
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
