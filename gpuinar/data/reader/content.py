"""From a path or a stream to unpacked bytes or text, and the format that they are in."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from contextlib import suppress
from typing import Any

from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.files import check_size, read_bounded, read_path
from gpuinar.common.wording import install_advice, names, option
from gpuinar.data.reader.request import Log, Request, as_list

ARCHIVE_ERRORS = (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)

_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_ZIP = b"PK\x03\x04"
_FORMATS = {
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Arrow": rb"ARROW1\0",
    "Stata": rb"<stata_dta>|[f-s][\0-\2]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIBRARY",
}
_ZIPPED_FORMATS = {"xl/workbook.xml": "xlsx", "content.xml": "ods"}
_OTHER_FORMATS = {
    "a PDF document": rb"%PDF",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0",
    "packed with zstd, 7-Zip, RAR or tar": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\2-\5]",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0",
    "an SPSS file": rb"\$FL[23]",
    "a SAS transport file of version 8": rb"HEADER RECORD\*{7}LIBV8",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "an HDF5 or NetCDF file": rb"\x89HDF|CDF[\1\2\5]",
    "an Avro or ORC file": rb"Obj\x01|ORC.{0,20}\0",
    "an Arrow stream or an old Feather file": rb"\xff{4}|FEA1\0",
    "a SQLite, DuckDB or Access database": rb"SQLite format|.{8}DUCK.\0|\0\x01\0\0Standard",
}


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the stream"))


def read_source(source: Any) -> tuple[Any, str]:
    """The content of a path, of ``"-"`` (standard input) or of an open file, and its format.

    Only ``"text"`` may come as ``str``.
    """
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise DataError("It is closed. Name a file.")
        content = read_bounded(getattr(sys.stdin, "buffer", sys.stdin))
    elif isinstance(source, str | os.PathLike):
        content = read_path(source)
    elif hasattr(source, "read"):
        content = read_bounded(source)
    else:
        raise OptionError(f"Expected a path or an open file, not a {type(source).__name__}.")
    return (content, "text") if isinstance(content, str) else _unpacked(content)


def _unpacked(content: bytes) -> tuple[bytes, str]:
    try:
        for magic, module in _COMPRESSED.items():
            if re.match(magic, content):
                with module.open(io.BytesIO(content)) as file:
                    content = read_bounded(file)
        for _ in range(2):  # An archive may hold a workbook, which is itself an archive.
            if content.startswith(_ZIP):
                content, kind = _unzipped(content)
                if kind:
                    return content, kind
    except ARCHIVE_ERRORS as error:
        raise DataError(f"It is damaged or cut short ({error}). Save or download it again.") from None
    formats = _FORMATS | _OTHER_FORMATS
    kind = next((kind for kind, magic in formats.items() if re.match(magic, content, re.DOTALL)), "text")
    if kind in _OTHER_FORMATS:
        raise DataError(f"It is {kind}. Save the table as CSV or xlsx.")
    return content, kind


def _unzipped(content: bytes) -> tuple[bytes, str]:
    """A workbook as it is, with its format; or else the one file in the archive."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        for member, kind in _ZIPPED_FORMATS.items():
            if member in members:
                return content, kind
        if "[Content_Types].xml" in members:
            raise DataError("It is an office document other than xlsx. Save the table as CSV or xlsx.")
        if len(members) != 1:
            raise DataError(f"It is an archive of several files: {names(members)}. Unpack the one you need.")
        with archive.open(members[0]) as file:
            return read_bounded(file), ""


def optional_library(module: str, kind: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise OptionError(f"Reading {kind} needs {install_advice(extra)}. Or save it as CSV.") from None


_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "euc_jp", "gb18030", "cp950", "cp949", "mac_roman", "cp850"),
)
_BINARY = "It holds binary data (NUL bytes), in no format that is known. Save the table as CSV or xlsx."
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode(content: bytes | str, request: Request, log: Log) -> str:
    text = content if isinstance(content, str) else _decoded(content, request, log)
    # Files joined end to end keep their marks, and DOS programs end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise DataError(_BINARY)
    return text


def _evident(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _decoded(content: bytes, request: Request, log: Log) -> str:
    encoding = request.encoding or _evident(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise OptionError(f"There is no encoding {encoding!r}. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeError as error:
        if request.encoding is None and b"\0" in content and encoding not in dict(_MARKS).values():
            raise DataError(_BINARY) from None
        if encoding:
            remedy = f"Name its encoding with {option('encoding', 'NAME')}."
            raise DataError(f"It is not valid {encoding} ({error}). {remedy}") from None
    # Digits are the same in every code page, so a wrong guess can only garble names.
    encoding = _named_in(content, request) or _likeliest(content)
    log.encoding = "Windows-1252" if encoding == "cp1252" else encoding
    log.notes.append(
        f"The text is not UTF-8, so it was read as {log.encoding}. If names look wrong, "
        f"use {option('encoding', 'NAME')}."
    )
    return content.decode(encoding, errors="replace")


def _named_in(content: bytes, request: Request) -> str | None:
    """The code page in which the file holds the names that the options give."""
    given = (*request.named_columns, *as_list(request.select), *(request.replace or ()))
    wanted = [name for name in map(str, given) if not name.isascii()]
    for encoding in _CODE_PAGES if wanted else ():
        with suppress(UnicodeError):
            if all(name.encode(encoding) in content for name in wanted):
                return encoding
    return None


def _likeliest(content: bytes) -> str:
    """Western text has an accent here and there. Whole words beyond ASCII are in another script."""
    sample = content[:200_000]
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xff]){2}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    cells = dict.fromkeys(cell for cell in re.split(rb"[\n\r,;\t]", sample)[:-1] if not cell.isascii())
    guess = from_bytes(b" ".join(cells), cp_isolation=list(_CODE_PAGES)).best()
    return "cp1252" if guess is None else guess.encoding
