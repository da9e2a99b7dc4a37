"""Hands a source to the reader of its format."""

from typing import Any

from gpuinar.common.errors import OptionError
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.columnar import read_columnar
from gpuinar.reader.sources.content import read_source
from gpuinar.reader.sources.delimited import split_text
from gpuinar.reader.sources.encodings import decode
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.sources.workbooks.ods import OdsBook
from gpuinar.reader.sources.workbooks.sheets import read_sheet
from gpuinar.reader.sources.workbooks.xls import XlsBook
from gpuinar.reader.sources.workbooks.xlsx import XlsxBook

_BOOKS: dict[str, Any] = {"xlsx": XlsxBook, "xls": XlsBook, "ods": OdsBook}


def read_grid(source: Any, request: Request, log: Log) -> Grid:
    """The cells of a path, an open file or standard input. The format is told by content, not by name."""
    content, kind = read_source(source)
    if kind in _BOOKS:
        return read_sheet(lambda: _BOOKS[kind](content), kind, request, log)
    if request.sheet is not None:
        raise OptionError("It is not an xlsx, xls or ods workbook, so it has no sheets to choose from.")
    if kind == "text":
        return split_text(decode(content, request, log), request, log)
    return read_columnar(content, kind, request)
