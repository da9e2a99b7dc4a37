"""Turns a Parquet or Arrow file into cells of text."""

from typing import Any

import numpy as np
import pandas as pd

from gpuinar.calendars.labels import format_labels
from gpuinar.common.errors import DataError, GpuinarError
from gpuinar.reader.request import Request
from gpuinar.reader.sources.content import optional_library
from gpuinar.reader.sources.grid import Grid, as_text, check_cells, check_rows


def read_columnar(content: bytes, kind: str, request: Request) -> Grid:
    """The table under a row of its names. An index that pandas stored comes first."""
    arrow = optional_library("pyarrow", "Parquet or Arrow", "parquet")
    try:
        frame = _table(arrow, content, kind, request).to_pandas(date_as_object=False)
    except GpuinarError:
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"It is damaged or cut short ({error}). Save or download it again.") from None
    columns = list(frame.items())
    if frame.index.names != [None] or frame.index.dtype.kind != "i":
        levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
        columns = [(level.name, level) for level in levels] + columns
    cells = np.empty((len(frame) + 1, len(columns)), dtype=object)
    for position, (name, values) in enumerate(columns):
        cells[0, position], cells[1:, position] = as_text(name), _texts(values)
    zones = {zone for _, values in columns if (zone := getattr(values.dtype, "tz", None))}
    return Grid(cells, np.arange(1, len(cells) + 1), header=1, zone=zones.pop() if len(zones) == 1 else None)


def _table(arrow: Any, content: bytes, kind: str, request: Request) -> Any:
    if kind == "parquet":
        file = optional_library("pyarrow.parquet", "Parquet", "parquet").ParquetFile(
            arrow.BufferReader(content)
        )
        rows, read = file.metadata.num_rows, file.read
        width = len(file.schema_arrow)
    else:
        file = arrow.ipc.open_file(content)
        rows, read = sum(file.get_batch(n).num_rows for n in range(file.num_record_batches)), file.read_all
        width = len(file.schema)
    check_rows(rows, request)
    check_cells(rows, width)
    return read()


def _texts(values: Any) -> np.ndarray:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Lists and records, which are never counts.
        codes, distinct = pd.factorize(values.map(str))
    if isinstance(distinct, pd.PeriodIndex):
        texts = format_labels(distinct, range(len(distinct)))
    elif isinstance(distinct, pd.DatetimeIndex):
        texts = distinct.astype(str).tolist()
    else:
        texts = [as_text(value) for value in distinct.tolist()]
    return np.array([*texts, "NA" if distinct.dtype.kind in "iuf" else ""], dtype=object)[codes]
