"""Files whose columns have names and types: Parquet, Arrow, Stata and SAS."""

import io
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from gpuinar.calendars.labels import format_labels
from gpuinar.calendars.time_index import time_index
from gpuinar.reader.request import Request
from gpuinar.reader.sources.content import optional_library
from gpuinar.reader.sources.grid import Grid, as_text, check_cells, check_rows

_SAS_ZERO = "1960-01-01"  # And Stata's.
_SAS_TIMES = {"s": rb"DATETIME|DATEAMPM|..?8601D[TN]", "D": rb"DATE|YYM|MMDDYY|DDMMYY|MONYY|YYQ|..?8601DA"}


def read_columnar(content: bytes, kind: str, request: Request) -> Grid:
    """The table under a row of its names. An index that pandas stored comes first, if it says anything."""
    frame = _arrow(content, kind, request) if kind in ("Parquet", "Arrow") else _statistical(content, kind)
    check_rows(len(frame), request)
    check_cells(*frame.shape)
    if frame.index.names != [None] or frame.index.dtype.kind != "i" or time_index(frame.index) is not None:
        frame = frame.reset_index(allow_duplicates=True)
    cells, times, spare = np.full((len(frame) + 1, frame.shape[1]), "", object), {}, _spare(frame, request)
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
    epoch = None if kind in ("Parquet", "Arrow") else _SAS_ZERO
    return Grid(cells, np.arange(1, len(cells) + 1), header=1, epoch=epoch, times=times)


def _spare(frame: pd.DataFrame, request: Request) -> np.ndarray:
    """The columns of measurements that can have no role, and are not needed to tell two rows apart."""
    named = {str(name).casefold() for name in request.named_columns}
    asked, kinds = frame.columns.astype(str).str.casefold(), np.array([each.kind for each in frame.dtypes])
    spare = (kinds == "f") & ~asked.isin(named)
    settled = request.column is not None and named <= set(asked) and (request.time or "M" in kinds)
    return spare & bool(settled and spare.any() and not frame.loc[:, ~spare].duplicated().any())


def _arrow(content: bytes, kind: str, request: Request) -> pd.DataFrame:
    arrow = optional_library("pyarrow", kind, "parquet")
    try:
        if kind == "Parquet":
            file = optional_library("pyarrow.parquet", kind, "parquet").ParquetFile(io.BytesIO(content))
            check_rows(file.metadata.num_rows, request)
            check_cells(file.metadata.num_rows, len(file.schema_arrow))
        table = file.read() if kind == "Parquet" else arrow.ipc.open_file(content).read_all()
    except arrow.ArrowNotImplementedError:  # Only polars reads the 128-bit integers that it writes.
        polars = optional_library("polars", "128-bit integers", "polars")
        lazy = (polars.scan_parquet if kind == "Parquet" else polars.scan_ipc)(io.BytesIO(content))
        check_cells(lazy.select(polars.len()).collect().item(), len(schema := lazy.collect_schema()))
        wide = {name: polars.Float64 for name, each in schema.items() if str(each).endswith("Int128")}
        table = lazy.cast(wide).collect().to_arrow()
    for n, field in enumerate(table.schema):
        if arrow.types.is_nested(
            field.type
        ):  # Lists and records are never counts, so they are only numbered.
            table = table.set_column(
                n, field.name, [np.char.add("record ", np.arange(len(table)).astype(str))]
            )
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
    with pd.read_sas(io.BytesIO(content), format="xport", encoding="latin-1", iterator=True) as file:
        frame = file.read()
    # pandas leaves a transport file's dates as numbers, and reads its zeros as 5e-79.
    for name, field in zip(frame.columns, file.fields, strict=True):
        if field["ntype"] == "numeric":
            frame[name] = frame[name].mask(frame[name].abs() < 1e-70, 0)
            if unit := next((u for u, form in _SAS_TIMES.items() if re.match(form, field["nform"])), None):
                frame[name] = pd.Timestamp(_SAS_ZERO) + pd.to_timedelta(frame[name], unit, errors="coerce")
    return frame
