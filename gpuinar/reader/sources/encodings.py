"""From bytes to text."""

import codecs
import re
from contextlib import suppress

from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import option
from gpuinar.reader.request import Log, Request, as_list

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
    """The text, in the encoding given, marked or evident."""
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
    found = from_bytes(b" ".join(cells), cp_isolation=list(_CODE_PAGES)).best()
    return "cp1252" if found is None else found.encoding
