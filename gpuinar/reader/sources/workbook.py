"""Turns one sheet of an xlsx workbook into cells of text."""

import datetime
import io
import warnings
from contextlib import closing
from typing import Any

import numpy as np

from gpuinar.errors import DataError, GpuinarError, OptionError
from gpuinar.reader.request import Log
from gpuinar.reader.sources.grid import Grid, check_cells
from gpuinar.wording import names, option, quote

_PEEK = 200


def read_sheet(content: bytes, sheet: str | int | None, log: Log) -> Grid:
    """The cells of the sheet given by name or by number from 1, or of the only sheet with numbers."""
    try:
        import openpyxl
    except ImportError:
        raise OptionError(
            'Reading xlsx needs the excel extra: run pip install ".[excel]" in a checkout, '
            "or save the sheet as CSV."
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which hold no data.
            title, rows = _load(openpyxl, content, sheet)
    except GpuinarError:
        raise
    except Exception as error:  # A damaged workbook fails in openpyxl with errors of every type.
        raise DataError(f"The workbook is damaged ({error}). Save it again, as xlsx or CSV.") from None
    if not any(rows):
        raise DataError(f"The sheet {quote(title)} is empty.")
    cells = np.full((len(rows), max(map(len, rows))), "", dtype=object)
    for position, row in enumerate(rows):
        cells[position, : len(row)] = row
    log.notes.append(f"Used the sheet {quote(title)}.")
    return Grid(cells, np.arange(1, len(rows) + 1))


def _load(openpyxl: Any, content: bytes, sheet: str | int | None) -> tuple[str, list[list[str]]]:
    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)) as book:
        title = _only_sheet(book) if sheet is None else _named_sheet(book, sheet)
        rows = _rows(book[title])
    if any(cell.startswith("=") for row in rows for cell in row):
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            _fill_formulas(rows, book[title])
    return title, rows


def _fill_formulas(rows: list[list[str]], sheet: Any) -> None:
    """Put in the stored value of each formula. One never calculated stays, so as not to pass for missing."""
    sheet.reset_dimensions()
    for row, stored in zip(rows, sheet.iter_rows(), strict=False):
        for position, cell in enumerate(stored[: len(row)]):
            if cell.value is not None or cell.data_type in ("s", "str"):
                row[position] = _as_text(cell.value)


def _named_sheet(book: Any, sheet: str | int) -> str:
    titles = [each.title for each in book.worksheets]
    for title in titles:
        if title.strip().casefold() == str(sheet).strip().casefold():
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise OptionError(f"There is no sheet {quote(sheet)}. The sheets are {names(titles)}.")


def _only_sheet(book: Any) -> str:
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
    titles = [sheet.title for sheet in visible if len(visible) == 1 or _holds_numbers(sheet)]
    if len(titles) > 1:
        raise DataError(
            f"Several sheets hold numbers: {names(titles)}. Choose with {option('sheet', 'NAME')}."
        )
    return titles[0] if titles else visible[0].title


def _holds_numbers(sheet: Any) -> bool:
    cells = (_as_text(value) for row in sheet.iter_rows(max_row=_PEEK, values_only=True) for value in row)
    return sum(cell[:1].isdigit() for cell in cells) >= 5


def _rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    rows, width = [], 0
    for values in sheet.iter_rows(values_only=True):
        row = [_as_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        check_cells(len(rows), width)
    return rows


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # 2.358 must not be taken for a number with a thousands mark.
        text = f"{value:.15g}"
        return text + "0" if len(text.partition(".")[2]) == 3 else text
    if isinstance(value, datetime.datetime):
        # Times are stored as fractions of a day, so 01:00 may come back as 00:59:59.999.
        return (
            (value + datetime.timedelta(milliseconds=5)).isoformat(" ", "seconds").removesuffix(" 00:00:00")
        )
    return str(value).strip()
