"""A sheet of text cells, which every format is first turned into, and what its cells hold."""

import datetime
import difflib
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.common import DataError, OptionError, install_advice, listing, names, option, quote, quote_name
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.dates import resembles_date
from gpuinar.data.reader.request import Log, Request

MAX_CELLS = 50_000_000
# Twice the longest series that can be fitted. Only rows that are grouped or summed may be more.
MAX_ROWS = 10_000_000
_LAST_SECOND = datetime.datetime.max.replace(microsecond=0)


class Hidden(str):
    """A cell in a hidden row or column. The mark stays with it however the table is turned or cut."""


class Merged(str):
    """A copy of the cell that a merged range starts with."""


@dataclass(frozen=True)
class Grid:
    """``cells`` (rows, columns) of trimmed text, and the ``numbers`` that a spreadsheet gives those rows."""

    cells: np.ndarray
    numbers: np.ndarray
    separator: str = ""
    unit: str = "row"  # "column" once a table that ran sideways has been turned.
    names: tuple[str, ...] = ()
    # How many commas separate the cells of each line, by row number, if that varies.
    commas: np.ndarray | None = None
    header: int | None = None  # The number of the header's row, where that is known.
    epoch: str | None = None  # The day from which a workbook counts dates; None for other sources.
    times: dict[str, Any] = field(default_factory=dict)  # By column, a typed file's time for each cell.

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: np.ndarray | slice) -> "Grid":
        return replace(self, cells=self.cells[rows], numbers=self.numbers[rows])

    def where(self, rows: np.ndarray | list[int]) -> str:
        """``row 3``, or ``rows 3, 4, 9 and 20 more``, for positions or a mask."""
        numbers = self.numbers[rows]
        return f"{self.unit}{'' if len(numbers) == 1 else 's'} {listing(numbers)}"

    def marked(self, column: int, mark: type) -> np.ndarray:
        """Which cells of a column are ``Hidden``, or ``Merged``."""
        if self.epoch is None:
            return np.zeros(len(self), bool)
        return np.array([isinstance(cell, mark) for cell in self.cells[:, column]])

    def text(self, row: int) -> str:
        return " ".join(cell for cell in self.cells[row] if cell)


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"Its {rows:,} rows of up to {columns:,} cells pass the limit of {MAX_CELLS:,} cells. "
            "Keep only the columns you need."
        )


def check_rows(rows: int, request: Request) -> None:
    if rows > MAX_ROWS and request.group is None and request.events is None and request.every is None:
        raise DataError(
            f"Its {rows:,} rows pass the limit of {MAX_ROWS:,} for one series. "
            "Sum the counts over longer periods, or split the file."
        )


def optional_library(module: str, kind: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise OptionError(f"Reading {kind} needs {install_advice(extra)}. Or save it as CSV.") from None


def as_text(value: object) -> str:
    """A typed value as the cell that reads back as it."""
    if value is None:
        return ""
    if isinstance(value, float | Decimal):
        # 2.358 must not be taken for a number with a thousands mark.
        text = f"{float(value):.15g}"
        return text + "0" if len(text.partition(".")[2]) == 3 and "e" not in text else text
    if isinstance(value, datetime.datetime):
        # Times are stored as fractions of a day, so 01:00 may come back as 00:59:59.999.
        value = min(value.replace(tzinfo=None), _LAST_SECOND) + datetime.timedelta(milliseconds=5)
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return str(value).strip()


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
        folded = (str(unicodedata.decimal(c)) if c.isdecimal() else " " if c.isspace() else c for c in cell)
        cell = "".join(folded)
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
