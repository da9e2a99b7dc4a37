"""Finds a column by its name or number, and tells a few kinds of column apart."""

import difflib
import re
import unicodedata
from typing import Any

import numpy as np

from gpuinar.calendars import headings
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import names, option, quote, quote_name
from gpuinar.reader.request import Log
from gpuinar.reader.sources.grid import Grid, Hidden
from gpuinar.reader.tables.cells import rough_numbers


def find_column(table: Grid, wanted: Any, log: Log) -> int:
    """A column by its name (exact, or else in any case), its number from 1, or part of a joined name."""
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
    part = re.compile(rf"(^| / |,){re.escape(_folded(text))}($| / |,)")
    found = [column for column, name in enumerate(table.names) if part.search(_folded(name))]
    if len(found) == 1:
        return found[0]
    if whole := names([table.names[column] for column in found]):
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
    """Whether the file gives the column no heading."""
    return table.names[column] == str(column + 1) or table.names[column].startswith("Unnamed: ")


def is_row_number(table: Grid, column: int) -> bool:
    """Whether the column only numbers the rows."""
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
