"""Where an event falls in a series, and which periods are counted after it."""

import datetime
import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpuinar.api.inputs import positions_of
from gpuinar.common.checks import whole_number
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import plural, quote

FEWEST_BEFORE = 10
_FARTHEST = 50  # times the history
_COARSE_DATE = re.compile(r"\d{4}(-\d\d(-\d\d)?|-?Q[1-4])?")


class Window(NamedTuple):
    """Positions: the history is ``[:start]``, a roll-out ``[start:first]``, and ``[first:stop]`` counts."""

    start: int
    first: int
    stop: int


def _place(index: Any, position: int) -> str:
    if index is None:
        return f"position {position}"
    from gpuinar.calendars.labels import format_labels

    return format_labels(index, [position])[0]


def _position(option: str, label: Any, index: Any, length: int) -> int:
    if label is None or isinstance(label, bool) or (np.ndim(label) and not isinstance(label, tuple)):
        raise OptionError(f"{option} must be one date or position, not {quote(label)}.")
    if index is None and not isinstance(label, Real):
        raise OptionError(
            f"The series has no dates, so {option}={quote(label)} is not in it. Give a position."
        )
    try:
        (position,) = positions_of([label], index, length)
    except OptionError as error:
        raise OptionError(f"{option}: {error}") from None
    if not 0 <= position < length:
        labels = "" if index is None else f", from {_place(index, 0)} to {_place(index, length - 1)}"
        hint = " Write a year in quotes." if index is not None and index.dtype.kind not in "iuf" else ""
        raise OptionError(
            f"{option}={label} is outside the series, which has positions 0 to {length - 1:,}{labels}.{hint}"
        )
    return whole_number(option, position, 0)


def _last_within(label: Any, index: Any, position: int) -> int:
    """A year, a month or a day may cover several periods, and ``until`` takes them all."""
    if index is None:
        return position
    import pandas as pd

    if isinstance(label, datetime.date) and not isinstance(label, datetime.datetime):
        label = label.isoformat()
    if isinstance(label, str) and _COARSE_DATE.fullmatch(label.strip()):
        label = pd.Period(label.strip())
    if not isinstance(label, pd.Period) or not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return position
    starts = index.start_time if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    return max(position, int(np.sum(starts <= label.end_time)) - 1)


def window_of(counts: np.ndarray, index: Any, start: Any, until: Any, transition: Any) -> Window:
    """The window that ``impact``'s arguments describe, if the series can answer for it."""
    length = len(counts)
    begun = _position("start", start, index, length)
    if transition is None or isinstance(transition, Real):
        first = begun + whole_number("transition", 0 if transition is None else transition, 0)
    elif (first := _position("transition", transition, index, length)) < begun:
        raise OptionError(
            f"transition={quote(transition)} is before the start, {_place(index, begun)}. "
            "Give the first date after the roll-out, or its number of periods."
        )
    last = (
        length - 1 if until is None else _last_within(until, index, _position("until", until, index, length))
    )
    if last < begun:
        raise OptionError(
            f"until={quote(until)} is before the start, {_place(index, begun)}. Give the last date to count."
        )
    if last < first:
        raise OptionError(
            f"The transition leaves nothing to count: only {plural(last + 1 - begun, 'period')} run from "
            f"{_place(index, begun)} to {_place(index, last)}. Shorten it, or give more follow-up."
        )
    _check_history(counts[:begun], _place(index, begun))
    seen = np.flatnonzero(~np.isnan(counts[first : last + 1]))
    if not seen.size:
        raise DataError(
            f"Every count from {_place(index, first)} to {_place(index, last)} is missing, so there is "
            "nothing to compare. If these are zeros, pass missing='zero'."
        )
    if first + seen[-1] - begun >= _FARTHEST * (before := np.sum(~np.isnan(counts[:begun]))):
        raise DataError(
            f"There is too little history: {plural(int(before), 'observation')} cannot foretell "
            f"{first + seen[-1] + 1 - begun:,}. End the window sooner with until=, or add earlier counts."
        )
    return Window(begun, first, first + int(seen[-1]) + 1)


def _check_history(counts: np.ndarray, start: str) -> None:
    before = int(np.sum(~np.isnan(counts)))
    if before < FEWEST_BEFORE:
        raise DataError(
            f"There is too little history: {plural(before, 'observation')} before {start}, and a "
            f"counterfactual needs at least {FEWEST_BEFORE}. Add earlier counts, or check the start."
        )
    if not np.nansum(counts):
        raise DataError(
            f"Every count before {start} is zero, so there is no rate to compare with. "
            "Add earlier counts, or check the start."
        )
