"""CSV in which text stays text when a spreadsheet opens it."""

from __future__ import annotations

import re

from gpuinar.common.lazy import pd
from gpuinar.data.calendars.labels import format_labels

# A spreadsheet set to another separator starts a new cell after a semicolon, a tab or a line break.
_FORMULA_START = re.compile(r"(^|[;\t\n])(?=\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")


def to_safe_csv(frame: pd.DataFrame) -> str:
    """The frame as CSV without its index; text that would run as a formula gets a leading apostrophe.

    >>> print(to_safe_csv(pd.DataFrame({"name": ["=1+1"], "shift": [-2]})), end="")
    name,shift
    '=1+1,-2
    """
    safe = frame.copy()
    for position, (_, values) in enumerate(frame.items()):
        if isinstance(values.dtype, pd.PeriodDtype):
            safe.isetitem(position, _as_written(values))
        elif not pd.api.types.is_numeric_dtype(values):
            safe.isetitem(position, pd.Series([_as_text(value) for value in values], frame.index, object))
    return safe.to_csv(
        index=False, header=[_as_text(str(name)) for name in frame.columns], lineterminator="\n"
    )


def _as_written(periods: pd.Series) -> pd.Series:
    known = periods.notna().to_numpy()
    written = pd.Series("", periods.index, object)
    written[known] = format_labels(pd.PeriodIndex(periods), known.nonzero()[0])
    return written


def _as_text(value: object) -> object:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub(r"\1'", re.sub(r"\r\n?", "\n", value))
