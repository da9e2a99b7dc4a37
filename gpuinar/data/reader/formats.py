"""From a path or a stream to a grid of cells: packed or not, as text or with typed columns."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.common.errors import DataError, GpuinarError, OptionError
from gpuinar.common.files import check_size, read_bounded, read_path
from gpuinar.common.wording import names, option
from gpuinar.data.calendars.frames import to_pandas
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.calendars.time_index import looks_like_dates, time_index
from gpuinar.data.reader.grid import Grid, as_text, check_cells, check_rows, optional_library
from gpuinar.data.reader.request import Log, Request, as_list
from gpuinar.data.reader.workbooks import OdsBook, XlsBook, XlsxBook, read_sheet

ARCHIVE_ERRORS = (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)

_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_ZIP = b"PK\x03\x04"
_FORMATS = {
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Arrow": rb"ARROW1\0",
    "Stata": rb"<stata_dta>|[f-s][\0-\2]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB(RARY|V8)",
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
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "an HDF5 or NetCDF file": rb"\x89HDF|CDF[\1\2\5]",
    "an Avro or ORC file": rb"Obj\x01|ORC.{0,20}\0",
    "an Arrow stream or an old Feather file": rb"\xff{4}|FEA1\0",
    "a SQLite, DuckDB or Access database": rb"SQLite format|.{8}DUCK.\0|\0\x01\0\0Standard",
}


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return "the DataFrame" if hasattr(source, "columns") else str(getattr(source, "name", "the stream"))


def read_source(source: Any) -> tuple[Any, str]:
    """The content of a path, of ``"-"`` (standard input) or of an open file, and its format.

    Only ``"text"`` may come as ``str``.
    """
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise DataError("It is closed. Name a file.")
        content = read_bounded(getattr(sys.stdin, "buffer", sys.stdin))
    elif isinstance(source := to_pandas(source), pd.DataFrame):
        return source, "DataFrame"
    elif isinstance(source, str | os.PathLike):
        if (path := Path(source).expanduser()).is_dir() and any(path.rglob("*.parquet")):
            return path, "Parquet"
        content = read_path(source)
    elif hasattr(source, "read"):
        content = read_bounded(source)
    else:
        raise OptionError(f"Expected a path, an open file or a DataFrame, not a {type(source).__name__}.")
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


_SAS_ZERO = "1960-01-01"  # And Stata's.


def read_columnar(content: Any, kind: str, request: Request) -> Grid:
    """The table under a row of its names. An index that pandas stored comes first, if it says anything."""
    is_statistical = kind.startswith(("Stata", "SAS"))
    frame = _statistical(content, kind) if is_statistical else content
    frame = _arrow(content, kind, request) if kind in ("Parquet", "Arrow") else frame
    check_rows(len(frame), request)
    check_cells(*frame.shape)
    if frame.index.names != [None] or frame.index.dtype.kind != "i" or time_index(frame.index) is not None:
        frame = frame.reset_index(allow_duplicates=True)
    cells = np.full((len(frame) + 1, frame.shape[1]), "", object)
    times = {}
    spare = _spare(frame, request)
    for position, (name, values) in enumerate(frame.items()):
        cells[0, position] = name = " ".join(as_text(name).split())
        codes, distinct = pd.factorize(values.iloc[:0] if spare[position] else values)
        if isinstance(distinct, pd.PeriodIndex | pd.DatetimeIndex):
            texts = format_labels(distinct, range(len(distinct))) if values.dtype.kind == "O" else distinct
            texts = pd.Index(texts).astype(str).tolist()
            times[name] = pd.Series(distinct, texts)
        else:
            texts = [as_text(value) for value in distinct.tolist()]
        blank = "NA" if distinct.dtype.kind in "iuf" else ""
        cells[1 : len(codes) + 1, position] = np.array([*texts, blank], dtype=object)[codes]
    epoch = _SAS_ZERO if is_statistical else None
    return Grid(cells, np.arange(1, len(cells) + 1), header=1, epoch=epoch, times=times)


def _spare(frame: pd.DataFrame, request: Request) -> np.ndarray:
    """The columns of measurements that can have no role, and are not needed to tell two rows apart."""
    named = {str(name).casefold() for name in request.named_columns}
    asked = frame.columns.astype(str).str.casefold()
    kinds = np.array([each.kind for each in frame.dtypes])
    spare = (kinds == "f") & ~asked.isin(named)
    settled = request.column is not None and named <= set(asked) and (request.time or "M" in kinds)
    return spare & bool(settled and spare.any() and not frame.loc[:, ~spare].duplicated().any())


def _arrow(content: Any, kind: str, request: Request) -> pd.DataFrame:
    arrow = optional_library("pyarrow", kind, "parquet")
    try:
        if not isinstance(content, bytes):  # Folders such as year=2024 give a column.
            datasets = optional_library("pyarrow.dataset", kind, "parquet")
            folder = datasets.dataset(content, partitioning="hive")
            check_cells(folder.count_rows(), len(folder.schema))
            table = folder.to_table()
        elif kind == "Parquet":
            file = optional_library("pyarrow.parquet", kind, "parquet").ParquetFile(io.BytesIO(content))
            check_rows(file.metadata.num_rows, request)
            check_cells(file.metadata.num_rows, len(file.schema_arrow))
            table = file.read()
        else:
            table = arrow.ipc.open_file(content).read_all()
    except arrow.ArrowNotImplementedError:  # Only polars reads the 128-bit integers that it writes.
        polars = optional_library("polars", "128-bit integers", "polars")
        lazy = (polars.scan_parquet if kind == "Parquet" else polars.scan_ipc)(io.BytesIO(content))
        check_cells(lazy.select(polars.len()).collect().item(), len(schema := lazy.collect_schema()))
        wide = {name: polars.Float64 for name, each in schema.items() if str(each).endswith("Int128")}
        table = lazy.cast(wide).collect().to_arrow()
    for n, field in enumerate(table.schema):
        if arrow.types.is_nested(field.type):  # Lists and records are never counts.
            numbered = np.char.add("record ", np.arange(len(table)).astype(str))
            table = table.set_column(n, field.name, [numbered])
        elif arrow.types.is_time(field.type):  # Python's times have no nanoseconds.
            table = table.set_column(n, field.name, table.column(n).cast("string"))
    return table.to_pandas(date_as_object=False)


def _statistical(content: bytes, kind: str) -> pd.DataFrame:
    if kind == "Stata":
        with suppress(ValueError):  # Two values may have one label.
            return pd.read_stata(io.BytesIO(content))
        return pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    if kind == "SAS":
        return pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding="infer")
    from pyreadstat import read_xport  # pandas drops the last rows of some transport files.

    return read_xport(io.BytesIO(content), encoding="latin1", dates_as_pandas_datetime=True)[0]


# In order of preference: commas and spaces also occur inside cells.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MARK = r'(?!["\r\n])[\0-\x7f]'
_ONE_COLUMN = "\x1f"
_SAMPLE = 300
_DECORATION = re.compile(r"^(?:```.*|sep=.|[-+|: ]*---[-+|: ]*)$", re.MULTILINE)
_WHOLE_NUMBER = re.compile(r"\d{1,3}(?:[, ]\d{3})*(?:\.0+)?|\d+(?:,0+)?")
# The apostrophe by which our own CSV keeps a spreadsheet from running a name as a formula.
_GUARD = re.compile(r"""(?<![^\n,;\t"])'(?=\s*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
_PROSE = re.compile(r"\w: \w|[^\W\d]{2} [^\W\d]+ [^\W\d]{2}")
_QUOTED = re.compile(r'"[^"]*"')
_NUMBER_LIST = re.compile(r"\s*(?:\[|c\()([^\[\]()]*)[\])]\s*")


def split_text(text: str, request: Request, log: Log) -> Grid:
    _check_size(text, request)
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    if re.match(r"\s*(\{\s*\"|\[\s*[\[{]|<[?!]|<html|<table)", text, re.IGNORECASE):
        raise DataError("It holds JSON, XML or HTML, not a table. Save the table as CSV or xlsx.")
    if listed := _NUMBER_LIST.fullmatch(text):
        text = listed[1].replace("\n", " ")
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    text = _DECORATION.sub("", text[declared.end() - 1 :] if declared else text)
    if not text.strip():
        raise DataError("It is empty.")
    if "'" in text:
        text = _GUARD.sub("", text)
    if request.events is not None and request.separator is None and _holds_dates_alone(text):
        return _parse(text, _ONE_COLUMN)
    separator = _checked(request.separator) or (declared[1] if declared else _find_separator(text))
    if separator == " ":
        return _split_at_spaces(text)
    if separator == _ONE_COLUMN:
        text = _with_missing_marks(text)
    grid = _parse(text, separator)
    if separator == _ONE_COLUMN and (inner := _quoted_whole(grid)):
        log.notes.append("Each row was quoted as one cell, and was split again.")
        return _parse("\n".join(grid.cells[:, 0]), inner)
    return grid


def _check_size(text: str, request: Request) -> None:
    """Judged from the count of lines and a few of them, before any is split."""
    rows = text.count("\n") or text.count("\r")
    lines = text[len(text) // 2 :][:10_000].splitlines()[1:-1]
    check_rows(rows if rows > 1 else max(map(text.count, _SEPARATORS)), request)
    check_cells(rows, 1 + max(min((line.count(mark) for line in lines), default=0) for mark in "\t;|,"))


def _checked(separator: str | None) -> str | None:
    separator = _SEPARATOR_NAMES.get(str(separator), separator)
    if separator is not None and not (isinstance(separator, str) and re.fullmatch(_MARK, separator)):
        raise OptionError(f"The separator must be one ASCII character, 'tab' or 'space', not {separator!r}.")
    return separator


def _sample(text: str) -> list[str]:
    lines = text.split("\n", 10 * _SAMPLE)[: 10 * _SAMPLE]
    return [line[:100_000].strip(" ") for line in lines if line.strip() and not line.startswith("#")]


def _holds_dates_alone(text: str) -> bool:
    """Whether each line is one date, whose spaces and commas separate nothing."""
    lines = [line.strip('"') for line in _sample(text)]
    split = any(re.search(r"[\t;|]|,\S", line) for line in lines[-2:])
    return not split and looks_like_dates(np.array(lines, object))


def _find_separator(text: str) -> str:
    lines = _sample(text)
    rows = [line for line in lines if re.search(r"\d", line)] or lines
    # A footer may be longer than its table.
    if len(terse := [line for line in rows if not _PROSE.search(line[:500])]) >= 10:
        rows = terse
    shares = {mark: _agreement(rows, mark) for mark in _SEPARATORS}
    best = next(mark for mark in _SEPARATORS if shares[mark] >= 0.8 * max(shares.values()))
    if best == " " and shares[","] > 0.5:
        best = ","
    return _ONE_COLUMN if shares[best] < 0.5 or _marks_numbers(lines, best) else best


def _agreement(lines: list[str], mark: str) -> float:
    """The share of lines that this mark splits."""
    widths = Counter(len(next(csv.reader([line], delimiter=mark, skipinitialspace=True))) for line in lines)
    return 1 - widths[1] / len(lines) if lines else 0.0


def _marks_numbers(lines: list[str], mark: str) -> bool:
    """Whether this is one column of numbers such as 1,234, which the mark would cut in two."""
    numbers = [line for line in lines if line[0].isdigit()]
    marked = sum(mark in line and line[-1].isdigit() for line in lines)
    if len(numbers) < max(2, marked / 2) or not all(map(_WHOLE_NUMBER.fullmatch, numbers)):
        return False
    above = lines[: lines.index(numbers[0])]
    return any(mark not in line for line in [*above[-1:], *numbers])


def _with_missing_marks(text: str) -> str:
    """pandas writes a missing value in a table of one column as two quotes. Under a title, they are a gap."""
    text = re.sub(r'(?m)^""$(?=(?:\n""$){0,5}\n"?[^\W\d].*\n"?\d)(?!\n"?(?i:na|null))', "", text)
    return re.sub(r'(?m)^""$', "NA", text)


def _quoted_whole(grid: Grid) -> str | None:
    """The separator inside the cells of a CSV that a spreadsheet took for one column and saved again."""
    lines = [cell for cell in grid.cells[:_SAMPLE, 0] if cell]
    marks = ",;\t" if lines and not lines[0][0].isdigit() else ""
    return next((mark for mark in marks if all(mark in line for line in lines)), None)


def _split_at_spaces(text: str) -> Grid:
    lines = _sample(text)
    aligned = {len(re.split(r"\s{2,}", line)) for line in lines}
    if len(aligned) == 1 and aligned != {1}:
        grid = _parse(re.sub(r"[ \t]{2,}", "\t", re.sub(r"(?m)^ +| +$", "", text)), "\t")
    else:
        text = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text)
        grid = _parse(re.sub(r"(?m)^ +| +$", "", text.replace("\t", " ")), " ")
    _check_no_cell_is_skipped(grid)
    return grid


def _check_no_cell_is_skipped(grid: Grid) -> None:
    """Spaces cannot mark an empty cell, so the cells after one would land in the wrong column."""
    rows = np.flatnonzero([cell[:1].isdigit() for cell in grid.cells[:, 0]])
    widths = (grid.cells[rows] != "").sum(axis=1)
    usual = np.bincount(widths).argmax() if len(rows) else 0
    if usual > 2 and (short := rows[(widths > 1) & (widths < usual)]).size:
        raise DataError(
            f"Spaces separate the columns, and there are too few cells in {grid.where(short)}. "
            "Write NA for a missing value; put a plain list of counts on one line, or one to a line."
        )


def _parse(text: str, separator: str) -> Grid:
    lines = text.split("\n")
    width = 1 + max(line.count(separator) for line in lines)
    if separator == " ":
        width = max(len(line.split()) for line in lines)
    check_cells(len(lines), width)
    if sum(map(bool, lines)) == 1:
        # pandas is slow on a single row of very many cells.
        row = next(number for number, line in enumerate(lines) if line)
        cells = next(csv.reader([lines[row]], delimiter=separator, skipinitialspace=True))
        return Grid(np.array([[*map(str.strip, cells)]], object), np.array([row + 1]), separator)
    frame = _read_csv(text, separator, width)
    trimmed = np.empty(frame.shape, dtype=object)
    for position, (_, values) in enumerate(frame.items()):
        trimmed[:, position] = [cell.strip() for cell in values.to_numpy()]
    commas = _commas(lines, len(trimmed)) if separator == "," else None
    return Grid(trimmed, np.arange(1, len(trimmed) + 1), separator, commas=commas)


def _commas(lines: list[str], rows: int) -> np.ndarray | None:
    """Padding hides that a row was too long if its last cell is empty, so the lengths are kept."""
    if len(lines) - (lines[-1] == "") != rows:
        return None
    bare = (_QUOTED.sub("", line) if '"' in line else line for line in lines[:rows])
    counts = np.array([0, *(line.count(",") for line in bare)])
    return counts if np.ptp(counts[1:]) else None


def _read_csv(text: str, separator: str, width: int) -> pd.DataFrame:
    # A first row as wide as any keeps pandas from taking cells for an index, whatever follows.
    header = separator.join(map(str, range(width))) + "\n" + separator.join("x" * width) + "\n"
    try:
        return pd.read_csv(
            io.BytesIO((header + text).encode("utf-8", "replace")),
            sep=separator,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        if wider := re.search(r"saw (\d+)", str(error)):  # A quoted cell runs over several lines.
            check_cells(text.count("\n"), int(wider[1]))
            return _read_csv(text, separator, max(int(wider[1]), 2 * width))
        if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
            raise DataError(
                f"A quotation mark in row {int(unclosed[1]) - 1} is never closed. Close or remove it."
            ) from None
        raise DataError(f"It is not a table ({error}). Try {option('separator', 'MARK')}.") from None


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
