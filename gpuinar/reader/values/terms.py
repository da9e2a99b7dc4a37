"""Reads the columns of exposure and covariates."""

import re

import numpy as np
import pandas as pd

from gpuinar.common.wording import names, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import is_missing, is_value
from gpuinar.reader.tables.roles import Roles
from gpuinar.reader.values.numbers import read_numbers

_MOST_LEVELS = 10
_WITH_UNIT = re.compile(r"\W{0,3}\d[\d.,]*\D{0,6}")


def read_terms(table: Grid, roles: Roles, request: Request, log: Log) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The exposure and the covariates of every row. Either frame may have no columns."""
    exposure = {table.names[c]: read_numbers(table, c, request, log, whole=False) for c in roles.exposure}
    covariates = {table.names[c]: _covariate(table, c, request, log) for c in roles.covariates}
    return pd.DataFrame(exposure, range(len(table))), pd.DataFrame(covariates, range(len(table)))


def _covariate(table: Grid, column: int, request: Request, log: Log) -> np.ndarray:
    """Numbers, or else categories. Words or units among many numbers are errors, not categories."""
    codes, cells = pd.factorize(table.cells[:, column])
    replaced = {str(text).strip(): value for text, value in (request.replace or {}).items()}
    levels = [cell for cell in cells if not is_missing(cell) and cell not in replaced]
    numbers = sum(map(is_value, levels))
    measures = sum(is_value(cell) or bool(_WITH_UNIT.fullmatch(cell)) for cell in levels)
    if numbers == len(levels) or (len(levels) > _MOST_LEVELS and measures > len(levels) / 2):
        return read_numbers(table, column, request, log, whole=False)
    # Among categories, "none" is one of them.
    known = np.array([not is_missing(cell) or cell.lower() == "none" for cell in cells])
    kept = known & [replaced.get(cell, cell) is not None for cell in cells]
    said = log.warnings if numbers > 1 else log.notes
    said.append(f"Read {quote(table.names[column])} as categories: {names(cells[kept], 6)}.")
    return np.where(kept, cells.astype(str).astype(object), None)[codes]
