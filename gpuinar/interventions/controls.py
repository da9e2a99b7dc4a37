"""Series that the event did not touch: checked, put on the counts' calendar, and taken in logs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuinar.calendars.foreign import to_pandas
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import names, quote
from gpuinar.field.columns import aligned, is_pandas
from gpuinar.interventions.window import Window

# The share of the history, and of the follow-up, that a control may lack.
_MOST_MISSING = 0.2
# The name of the control that is the sum of the others.
TOTAL = "(all together)"


class Controls(NamedTuple):
    """The usable controls, up to the end of the window."""

    names: tuple[str, ...]
    values: np.ndarray  # (positions, controls), with gaps filled
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _named(controls: Any, length: int) -> list[tuple[str, Any]]:
    controls = to_pandas(controls)
    if is_pandas(controls, "DataFrame") or isinstance(controls, Mapping):
        return [(str(name), column) for name, column in controls.items()]
    is_list = isinstance(controls, list | tuple)
    if isinstance(controls, str) or (is_list and any(isinstance(item, str) for item in controls)):
        raise OptionError("controls names columns, but the counts are not in a DataFrame. Pass their values.")
    if is_list and len(controls) != length and all(map(np.ndim, controls)):
        columns = list(controls)
    elif np.ndim(controls) in (1, 2):
        columns = [controls] if np.ndim(controls) == 1 else list(np.asanyarray(controls).T)
        if np.ndim(controls) == 2 and len(controls) != length == len(columns):
            columns = list(controls)
    else:
        raise DataError("controls must be a DataFrame, a dict of series, or an array with a column for each.")
    own = [getattr(column, "name", None) for column in columns]
    return [
        (f"control {j + 1}" if own[j] is None else str(own[j]), column) for j, column in enumerate(columns)
    ]


def _numbers(name: str, column: Any, labels: list[Any], length: int) -> np.ndarray:
    import pandas as pd

    what = f"control {quote(name)}"
    column = aligned(to_pandas(column), what, labels, length)
    if np.ndim(column) != 1 or len(column) != length:
        raise DataError(
            f"The {what} has {np.size(column):,} values. Give one for each of the {length:,} counts."
        )
    column = pd.Series(column)
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    is_wrong = (np.isnan(values) & column.notna().to_numpy()) | np.isinf(values) | (values < 0)
    if is_wrong.any() or column.dtype.kind in "Mm":
        at = int(is_wrong.argmax())
        raise DataError(
            f"The {what} at position {at} is {quote(column.iloc[at])}. A control holds counts or rates, "
            "with NaN where one is unknown. Pass anything else among the covariates."
        )
    return values


def _on_calendar(controls: Any, given: Any) -> dict[str, np.ndarray]:
    """Each control, in the order and with the gaps that the counts have once they are on their calendar."""
    import pandas as pd

    from gpuinar.calendars.terms import split_terms
    from gpuinar.calendars.time_index import regular_series, time_index

    counts = split_terms(to_pandas(given))[0]
    labels, rows = [], np.arange(len(counts), dtype=float)
    if isinstance(counts, pd.Series):
        labels = [index for index in (counts.index, time_index(counts.index)) if index is not None]
        rows = regular_series(pd.Series(rows, counts.index))[0].to_numpy()
    places, columns = np.where(np.isnan(rows), -1, rows).astype(np.int64), {}
    for name, column in _named(controls, len(counts)):
        if name in columns:
            raise DataError(f"Several controls are named {quote(name)}. Rename all but one.")
        columns[name] = np.append(_numbers(name, column, labels, len(counts)), np.nan)[places]
    return columns


def controls_of(controls: Any, given: Any, counts: np.ndarray, window: Window) -> Controls:
    """The controls for ``counts``, which were ``given`` as one series in any order."""
    if controls is None:
        return Controls((), np.empty((window.stop, 0)))
    positions, is_counted = np.arange(window.stop), ~np.isnan(counts[: window.stop])
    parts = [is_counted & (positions < window.start), is_counted & (positions >= window.first)]
    kept, filled, gappy, constant = {}, [], [], []
    for name, whole in _on_calendar(controls, given).items():
        values = whole[: window.stop]
        is_known = ~np.isnan(values)
        if np.array_equal(values[is_counted], counts[: window.stop][is_counted]):
            raise DataError(f"The control {quote(name)} is the series itself. Leave it out of the controls.")
        if any(np.mean(~is_known[part]) > _MOST_MISSING for part in parts):
            gappy.append(name)
        elif not np.ptp(values[parts[0] & is_known]):
            constant.append(name)
        else:
            kept[name] = np.interp(positions, positions[is_known], values[is_known])
            if not is_known[is_counted].all():
                filled.append(name)
    notes, warnings = [], []
    if filled:
        notes.append(f"Filled the gaps in these controls from their neighbours: {names(filled)}.")
    if constant:
        notes.append(f"Left out the controls that never vary before the start: {names(constant)}.")
    if gappy:
        warnings.append(
            f"Left out the controls that lack over a fifth of the history or of the window: {names(gappy)}."
        )
    values = np.reshape(list(kept.values()), (len(kept), window.stop)).T
    return Controls(tuple(kept), values, tuple(notes), tuple(warnings))


def control_logs(values: np.ndarray, before: int) -> np.ndarray:
    """The log of each control and, if there are several, of their total. A zero is half the least value."""
    if values.shape[1] > 1:
        values = np.column_stack([values, values.sum(axis=1)])
    least = np.where(values[:before] > 0, values[:before], np.inf).min(axis=0)
    is_whole = (values[:before] % 1 == 0).all(axis=0)
    return np.log(values + np.where(is_whole, 1, least) / 2)
