"""Decides which columns hold the counts. None is chosen merely because the others could not be read."""

import re

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.common.errors import DataError
from gpuinar.common.wording import names, option, quote, quote_name
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import is_missing, is_value, plain, rough_numbers, sample
from gpuinar.reader.tables.lookup import is_unnamed, visible
from gpuinar.reader.tables.roles import Roles

_WITHHELD = re.compile(r"\W*(suppress\w*|withheld|redacted|masked|confidential|unreliable|x)\W*|\*+", re.I)
_LEADING_NUMBER = re.compile(r"\W{0,2}\d[\d,. ]*(\D{0,15}|\(.*\))")


def count_columns(table: Grid, roles: Roles, request: Request, log: Log) -> list[int]:
    """Of the columns that have no other role, the one that holds counts, or all that do."""
    free = [column for column in roles.free if not is_flag(table, column)]
    numeric = [c for c in free if roles.kinds[c] == "number" and not headings.is_identifier(table.names[c])]
    rest = [c for c in free if c not in numeric or c in visible(table, numeric)]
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
    lone = rest if len(rest) == 1 else [column for column in roles.serial if not is_unnamed(table, column)]
    found = titled or sorted(whole + spoilt) or numeric or lone
    found = [column for column in found if not headings.is_named(table.names[column], headings.TIME)]
    if len(found) == 1 and not titled and headings.says_measured(table.names[found[0]]):
        found = sorted({*found, *numeric, *(c for c in rest if roles.kinds[c] == "empty")})
    if len(found) == 1:
        return found
    if not found:
        raise DataError(
            f"No column holds counts. The columns are {names(table.names)}. "
            f"If one does, name it with {option('column', 'NAME')}; if they are run together, "
            f"use {option('separator', 'MARK')}; if each row is one event, use {option('events', 'PERIOD')}."
        )
    found = found if titled else sorted({*found, *amounts})
    doubts = "".join(_doubt(table, column) for column in found[:12] if column not in whole)
    raise DataError(
        f"Several columns could hold the counts: {names([table.names[column] for column in found])}.{doubts} "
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
    words = {cell for cell in cells if not is_value(cell) and not is_missing(cell)}
    # Among words, a cell that starts like a formula is more likely a name than a count.
    numbers = {cell for cell in cells if is_value(cell) and not cell.startswith("=")}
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
    return not n_numbers and "-" in map(plain, cells) and not headings.says_counted(name)


def _doubt(table: Grid, column: int) -> str:
    odd = next((cell for cell in sample(table, column) if not is_missing(cell) and not cell.isdecimal()), "")
    held = f"{quote(odd)} in {table.where(table.cells[:, column] == odd)}" if odd else "nothing"
    remedy = f"; estimates need {option('round')}" if _fractions(table, column) else ""
    return f" {quote_name(table.names[column])} holds {held}{remedy}."


def _fractions(table: Grid, column: int) -> float:
    """The share of the numbers, zeros apart, that are not whole."""
    values = rough_numbers(sample(table, column))
    values = values[np.isfinite(values) & (values != 0)]
    return float(np.mean(values > np.floor(values))) if len(values) else 0.0
