"""Excel's workbooks: xlsx by openpyxl, and xls by xlrd. python-calamine would read errors as blanks."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from gpuinar.reader.sources.content import optional_library
from gpuinar.reader.sources.grid import as_text
from gpuinar.reader.sources.workbooks.sheets import Sheet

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
            sheet.add(
                [_formula(cell.value) if cell.data_type == "f" else as_text(cell.value) for cell in cells]
            )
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
        book, links = (
            ElementTree.fromstring(self._archive.read(name))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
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
    """A ``Book``."""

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
