"""Hands a source to the reader of its format."""

import warnings
from typing import Any

from gpuinar.common.errors import DataError, GpuinarError, OptionError
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.columnar import read_columnar
from gpuinar.reader.sources.content import read_source
from gpuinar.reader.sources.delimited import split_text
from gpuinar.reader.sources.encodings import decode
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.sources.workbooks.excel import XlsBook, XlsxBook
from gpuinar.reader.sources.workbooks.ods import OdsBook
from gpuinar.reader.sources.workbooks.sheets import read_sheet

_BOOKS: dict[str, Any] = {"xlsx": XlsxBook, "xls": XlsBook, "ods": OdsBook}


def read_grid(source: Any, request: Request, log: Log) -> Grid:
    """The cells of a path, an open file or standard input. The format is told by content, not by name."""
    content, kind = read_source(source)
    if request.sheet is not None and kind not in _BOOKS:
        raise OptionError("It is not an xlsx, xls or ods workbook, so it has no sheets to choose from.")
    if kind == "text":
        return split_text(decode(content, request, log), request, log)
    try:
        # The libraries warn of styles and extensions, which hold no data.
        with warnings.catch_warnings(action="ignore"):
            if kind in _BOOKS:
                return read_sheet(_BOOKS[kind](content), request, log)
            return read_columnar(content, kind, request)
    except (GpuinarError, MemoryError):
        raise
    except Exception as error:  # A damaged file fails with errors of every type.
        cause = "damaged or has a password" if kind in _BOOKS else "damaged or cut short"
        raise DataError(f"The {kind} file is {cause} ({error}). Save it again, or as CSV.") from None
