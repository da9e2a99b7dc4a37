"""OpenDocument spreadsheets. The libraries for them drop error cells, or what is hidden and merged."""

import datetime
import io
import re
import zipfile
from contextlib import suppress
from xml.etree import ElementTree

from gpuinar.common.errors import DataError
from gpuinar.reader.sources.grid import as_text, check_cells
from gpuinar.reader.sources.workbooks.sheets import Sheet

_TABLE, _OFFICE, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "style")
)
_WIDEST = 16_384


class OdsBook:
    """A ``Book``."""

    def __init__(self, content: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            root = ElementTree.fromstring(archive.read("content.xml"))
        body = root.find(f".//{_OFFICE}spreadsheet")
        if body is None:
            raise DataError("It is an office document, but not a spreadsheet. Save the table as CSV or xlsx.")
        for space in (each for tag in ("s", "tab", "line-break") for each in body.iterfind(f".//{{*}}{tag}")):
            space.text = " "
        unseen = {
            style.get(f"{_STYLE}name")
            for style in root.iter(f"{_STYLE}style")
            if any(part.get(f"{_TABLE}display") == "false" for part in style)
        }
        self._tables = {table.get(f"{_TABLE}name", ""): table for table in body.findall(f"{_TABLE}table")}
        self.visible = {
            name: each.get(f"{_TABLE}style-name") not in unseen for name, each in self._tables.items()
        }
        self._from_1904 = any(
            date.get(f"{_TABLE}date-value", "").startswith("1904") for date in body.iter(f"{_TABLE}null-date")
        )

    def sheet(self, title: str, limit: int | None = None) -> Sheet:
        """A sheet. Equal rows and cells are stored once with a count, and empty ones run to its very edge."""
        table, sheet, position = self._tables[title], Sheet(from_1904=self._from_1904), 0
        for column in table.iter(f"{_TABLE}table-column"):
            stop = min(position + _count(column, "columns-repeated"), _WIDEST)
            sheet.hidden_columns += range(position, stop) if _is_hidden(column) else ()
            position = stop
        position = 0
        for row in list(table.iter(f"{_TABLE}table-row"))[:limit]:
            cells, stop = _cells(row, position, sheet), position + _count(row, "rows-repeated")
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
