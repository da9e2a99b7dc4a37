"""From a path or a stream to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from typing import Any

from gpuinar.errors import DataError, OptionError
from gpuinar.files import check_size, read_bounded, read_path
from gpuinar.reader.request import Log
from gpuinar.wording import names, option

ARCHIVE_ERRORS = (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"\x93NUMPY": "a NumPy array",
    b"SQLite format": "a SQLite database",
}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def source_name(source: Any) -> str:
    """What to call the source in messages."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the stream"))


def read_source(source: Any) -> bytes | str:
    """The content of a path, of ``"-"`` (standard input) or of an open file, decompressed."""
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
    return content if isinstance(content, str) else _unpacked(content)


def is_workbook(content: bytes | str) -> bool:
    """Whether ``read_source`` found an xlsx workbook, the only archive that it leaves packed."""
    return isinstance(content, bytes) and content.startswith(b"PK\x03\x04")


def _unpacked(content: bytes) -> bytes:
    try:
        for magic, module in _COMPRESSED.items():
            if content.startswith(magic):
                with module.open(io.BytesIO(content)) as file:
                    content = read_bounded(file)
        if is_workbook(content):
            content = _unzipped(content)
    except ARCHIVE_ERRORS as error:
        raise DataError(f"It is damaged or cut short ({error}). Save or download it again.") from None
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise DataError(f"It is {kind}. Save the table as CSV or xlsx.")
    return content


def _unzipped(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "xl/workbook.xml" in members:
            return content
        if "content.xml" in members or "[Content_Types].xml" in members:
            raise DataError("It is an office document other than xlsx. Save the table as CSV or xlsx.")
        if len(members) != 1:
            raise DataError(f"It is an archive of several files: {names(members)}. Unpack the one you need.")
        with archive.open(members[0]) as file:
            return read_bounded(file)


def decode(content: bytes | str, encoding: str | None, log: Log) -> str:
    """The text, in the encoding given, marked or evident."""
    text = content if isinstance(content, str) else _decoded(content, encoding or _evident(content), log)
    # Files joined end to end keep their marks, and DOS programs end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise DataError(
            "It holds binary data, not text. Save the table as CSV or xlsx, "
            f"or name its encoding with {option('encoding', 'NAME')}."
        )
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


def _decoded(content: bytes, encoding: str | None, log: Log) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise OptionError(f"There is no encoding {encoding!r}. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeError as error:
        if encoding:
            raise DataError(
                f"It is not valid {encoding} ({error}). Name its encoding with {option('encoding', 'NAME')}."
            ) from None
    # Digits are the same in every code page, so a wrong guess can only garble names.
    log.notes.append(
        "The text is not UTF-8, so it was read as Windows-1252. If names look wrong, "
        f"use {option('encoding', 'NAME')}."
    )
    return content.decode("cp1252", errors="replace")
