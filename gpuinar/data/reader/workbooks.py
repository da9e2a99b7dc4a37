"""Spreadsheets, Excel's and OpenDocument's: the choice of a sheet, and its cells as text."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gpuinar.common import DataError, OptionError, names, option, plural, quote
from gpuinar.data.calendars.numeric_dates import SERIAL_ZERO
from gpuinar.data.reader.grid import Grid, Hidden, Merged, as_text, check_cells, optional_library
from gpuinar.data.reader.request import Log, Request

_PEEK = 200


@dataclass
class Sheet:
    """Rows of text, with a formula as ``=...`` if it was never calculated. Positions count from 0."""

    rows: list[list[str]] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[int] = field(default_factory=list)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)  # Top, bottom, left, right: slices.
    from_1904: bool = False
    width: int = 0

    def add(self, row: list[str]) -> None:
        while row and not row[-1]:
            row.pop()
        self.rows.append(row)
        self.width = max(self.width, len(row))
        check_cells(len(self.rows), self.width)


Book = Any  # ``visible`` by title, and ``sheet(title, limit)``, which may stop after so many rows


def read_sheet(book: Book, request: Request, log: Log) -> Grid:
    """The cells of the sheet given by name or by number from 1, or of the only sheet with numbers."""
    title = _only_sheet(book) if request.sheet is None else _named_sheet(book, request.sheet)
    sheet = book.sheet(title)
    if not sheet.width:
        raise DataError(f"The sheet {quote(title)} is empty.")
    log.notes.append(f"Used the sheet {quote(title)}.")
    cells = np.full((len(sheet.rows), sheet.width), "", dtype=object)
    for position, row in enumerate(sheet.rows):
        cells[position, : len(row)] = row
    _fill_merged(cells, sheet)
    grid = Grid(cells, np.arange(1, len(cells) + 1), epoch="1904-01-01" if sheet.from_1904 else SERIAL_ZERO)
    return grid if request.hidden == "keep" else _without_hidden(grid, sheet, request, log)


def _named_sheet(book: Book, sheet: str | int) -> str:
    titles = list(book.visible)
    for title in titles:
        if title.strip().casefold() == str(sheet).strip().casefold():
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise OptionError(f"There is no sheet {quote(sheet)}. The sheets are {names(titles)}.")


def _only_sheet(book: Book) -> str:
    visible = [title for title, shown in book.visible.items() if shown] or list(book.visible)
    titles = [title for title in visible if len(visible) == 1 or _holds_numbers(book.sheet(title, _PEEK))]
    if len(titles) > 1:
        raise DataError(f"Several sheets hold numbers: {names(titles)}. Pick with {option('sheet', 'NAME')}.")
    return titles[0] if titles else visible[0]


def _holds_numbers(sheet: Sheet) -> bool:
    return sum(cell[:1].isdigit() or cell[:1] == "=" for row in sheet.rows[:_PEEK] for cell in row) >= 5


def _fill_merged(cells: np.ndarray, sheet: Sheet) -> None:
    for top, bottom, left, right in sheet.merged:
        if top >= len(cells) or left >= sheet.width or not (first := cells[top, left]):
            continue
        # A title spread over the table would pass for its header.
        alone = sum(map(bool, sheet.rows[top])) == 1 and not first.isdigit()
        cells[top:bottom, left : left + 1 if alone else right].fill(Merged(first))
        cells[top, left] = first


def _without_hidden(grid: Grid, sheet: Sheet, request: Request, log: Log) -> Grid:
    """Hidden cells are marked, so that later steps can weigh them, or dropped if that was asked for."""
    rows = np.isin(np.arange(len(grid)), sheet.hidden_rows)
    columns = np.isin(np.arange(sheet.width), sheet.hidden_columns)
    hidden = rows[:, None] | columns
    if request.hidden is None:
        grid.cells[hidden] = np.frompyfunc(Hidden, 1, 1)(grid.cells[hidden])
        return grid
    grid.cells[:, columns] = ""
    if hidden.any():
        dropped = f"{plural(rows.sum(), 'hidden row')} and {plural(columns.sum(), 'hidden column')}"
        log.notes.append(f"Dropped {dropped}.")
    return grid.take(~rows)


_HIDDEN = re.compile(rb"""<(?:\w+:)?(row|col)\s([^>]*?\bhidden=["'](?:1|true)["'][^>]*)>""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_ATTRIBUTE = re.compile(rb"""(\w+)=["'](\d+)["']""")
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class XlsxBook:
    """A ``Book``. It streams, so what the stream leaves out (hiding and merging) is read from the XML."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._openpyxl = optional_library("openpyxl", "xlsx", "excel")
        self._formulas = self._open(data_only=False)
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        self.visible = {sheet.title: sheet.sheet_state == "visible" for sheet in self._formulas.worksheets}

    def sheet(self, title: str, limit: int | None = None) -> Sheet:
        """A sheet, with the stored values of its formulas."""
        sheet, formulas = Sheet(from_1904=self._formulas.epoch.year == 1904), []
        for row, cells in enumerate(_rows(self._formulas[title], limit)):
            formulas += [(row, column) for column, cell in enumerate(cells) if cell.data_type == "f"]
            sheet.add([(_formula if cell.data_type == "f" else as_text)(cell.value) for cell in cells])
        if limit is None:
            self._read_layout(sheet, self._archive.read(self._path(title)))
            if formulas:
                self._fill_formulas(sheet, formulas, title)
        return sheet

    def _open(self, *, data_only: bool) -> Any:
        return self._openpyxl.load_workbook(io.BytesIO(self._content), read_only=True, data_only=data_only)

    def _fill_formulas(self, sheet: Sheet, formulas: list[tuple[int, int]], title: str) -> None:
        """Put in the stored values. A formula never calculated stays, so as not to pass for missing or 0."""
        wanted = set(formulas)
        stored = {
            (row, column): cell.value
            for row, cells in enumerate(_rows(self._open(data_only=True)[title]))
            for column, cell in enumerate(cells)
            if (row, column) in wanted and (cell.value is not None or cell.data_type in ("s", "str"))
        }
        # Libraries that write formulas store 0 for each, and ask the spreadsheet to calculate on opening.
        unsure = len(stored) >= 10 or _TO_BE_CALCULATED.search(self._archive.read("xl/workbook.xml"))
        if not (unsure and all(value in (0, datetime.time()) for value in stored.values())):
            for (row, column), value in stored.items():
                sheet.rows[row][column] = as_text(value)

    def _path(self, title: str) -> str:
        book = ElementTree.fromstring(self._archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(each for each in book.findall(".//{*}sheet") if each.get("name") == title)
        key = next(value for name, value in entry.items() if name.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        return target[1:] if target.startswith("/") else f"xl/{target}"

    def _read_layout(self, sheet: Sheet, xml: bytes) -> None:
        for kind, attributes in _HIDDEN.findall(xml) if b"hidden=" in xml else ():
            numbers = {name: int(value) for name, value in _ATTRIBUTE.findall(attributes)}
            if kind == b"col":
                sheet.hidden_columns += range(numbers[b"min"] - 1, min(numbers[b"max"], sheet.width))
            elif b"r" in numbers:
                sheet.hidden_rows.append(numbers[b"r"] - 1)
        for reference in _MERGED.findall(xml):
            left, top, right, bottom = self._openpyxl.utils.range_boundaries(reference.decode())
            sheet.merged.append((top - 1, bottom, left - 1, right))


def _rows(sheet: Any, limit: int | None = None) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    return sheet.iter_rows(max_row=limit)


def _formula(value: Any) -> str:
    """An array formula is an object that holds its text; a data table has none."""
    return "=" + str(getattr(value, "text", value if isinstance(value, str) else "TABLE()")).removeprefix("=")


class XlsBook:
    def __init__(self, content: bytes) -> None:
        self._xlrd = optional_library("xlrd", "xls", "excel")
        self._book = self._xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
        self.visible = {sheet.name: not sheet.visibility for sheet in self._book.sheets()}

    def sheet(self, title: str, limit: int | None = None) -> Sheet:
        """A sheet. The format keeps only the values of formulas."""
        stored = self._book.sheet_by_name(title)
        sheet = Sheet(
            hidden_rows=[row for row, info in stored.rowinfo_map.items() if info.hidden],
            hidden_columns=[column for column, info in stored.colinfo_map.items() if info.hidden],
            merged=list(stored.merged_cells),
            from_1904=bool(self._book.datemode),
        )
        for row in range(stored.nrows)[:limit]:
            sheet.add([self._text(cell) for cell in stored.row(row)])
        return sheet

    def _text(self, cell: Any) -> str:
        if cell.ctype == self._xlrd.XL_CELL_ERROR:
            return str(self._xlrd.error_text_from_code[cell.value])
        if cell.ctype == self._xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        if cell.ctype == self._xlrd.XL_CELL_DATE:
            with suppress(OverflowError):  # A number in a date's format may be no date.
                time = self._xlrd.xldate_as_datetime(cell.value, self._book.datemode)
                return as_text(time.time() if 0 <= cell.value < 1 else time)
        return as_text(cell.value)


_TABLE, _OFFICE, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "style")
)
_WIDEST = 16_384


class OdsBook:
    def __init__(self, content: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            root = ElementTree.fromstring(archive.read("content.xml"))
        body = root.find(f".//{_OFFICE}spreadsheet")
        if body is None:
            raise DataError("It is an office document, but not a spreadsheet. Save the table as CSV or xlsx.")
        for space in (each for tag in ("s", "tab", "line-break") for each in body.iterfind(f".//{{*}}{tag}")):
            space.text = " "
        hiding = root.iterfind(f".//{_STYLE}style/*[@{_TABLE}display='false']/..")
        unseen = {style.get(f"{_STYLE}name") for style in hiding}
        self._tables = {table.get(f"{_TABLE}name", ""): table for table in body.findall(f"{_TABLE}table")}
        styles = {name: table.get(f"{_TABLE}style-name") for name, table in self._tables.items()}
        self.visible = {name: style not in unseen for name, style in styles.items()}
        epochs = [date.get(f"{_TABLE}date-value", "") for date in body.iter(f"{_TABLE}null-date")]
        self._from_1904 = any(epoch.startswith("1904") for epoch in epochs)

    def sheet(self, title: str, limit: int | None = None) -> Sheet:
        """A sheet. Equal rows and cells are stored once with a count, and empty ones run to its very edge."""
        table = self._tables[title]
        sheet = Sheet(from_1904=self._from_1904)
        position = 0
        for column in table.iter(f"{_TABLE}table-column"):
            stop = min(position + _count(column, "columns-repeated"), _WIDEST)
            sheet.hidden_columns += range(position, stop) if _is_hidden(column) else ()
            position = stop
        position = 0
        for row in list(table.iter(f"{_TABLE}table-row"))[:limit]:
            cells = _cells(row, position, sheet)
            stop = position + _count(row, "rows-repeated")
            if cells:
                check_cells(stop, len(cells))
                for number in range(len(sheet.rows), stop):
                    sheet.add(list(cells) if number >= position else [])
                sheet.hidden_rows += range(position, stop) if _is_hidden(row) else ()
            position = stop
        return sheet


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _is_hidden(element: ElementTree.Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"


def _cells(row: ElementTree.Element, top: int, sheet: Sheet) -> list[str]:
    cells: list[str] = []
    left = 0
    for cell in row:
        stop = min(left + _count(cell, "columns-repeated"), _WIDEST)
        if text := _text(cell):
            cells += [""] * (left - len(cells)) + [text] * (stop - left)
            height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if height * width > 1:
                sheet.merged.append((top, top + height, left, left + width))
        left = stop
    return cells


def _text(cell: ElementTree.Element) -> str:
    kind = cell.get(f"{_OFFICE}value-type")
    shown = " ".join("".join(part.itertext()) for part in cell.findall("{*}p")).strip()
    if shown.startswith(("#", "Err:")):  # An error is stored with the value 0.
        return shown
    with suppress(KeyError, ValueError):  # What Python cannot hold, such as the year 20230, stays as shown.
        if kind in ("float", "percentage", "currency"):
            return as_text(float(cell.attrib[f"{_OFFICE}value"]))
        if kind == "date":
            return as_text(datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"]))
    if clock := re.fullmatch(r"PT(\d+)H(\d+)M([\d.]+)S", cell.get(f"{_OFFICE}time-value", "")):
        seconds = round(3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]))
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if kind is None and not shown and (formula := cell.get(f"{_TABLE}formula")):
        return "=" + formula.partition("=")[2]
    return shown or next((value for name, value in cell.items() if name.endswith("-value")), "")
