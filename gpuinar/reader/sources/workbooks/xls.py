"""Workbooks of Excel 97 to 2003, by xlrd."""

import io
from typing import Any

from gpuinar.reader.sources.content import optional_library
from gpuinar.reader.sources.grid import as_text
from gpuinar.reader.sources.workbooks.sheets import Sheet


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
        if cell.ctype != self._xlrd.XL_CELL_DATE:
            return as_text(cell.value)
        time = self._xlrd.xldate_as_datetime(cell.value, self._book.datemode)
        return as_text(time.time() if cell.value < 1 else time)
