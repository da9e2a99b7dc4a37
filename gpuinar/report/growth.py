"""Slopes as percent changes, in units of time that suit them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuinar.inference.lines import slopes
from gpuinar.record import Record

# A sentence gives a slope for the longest unit that its segment covers, and in which it does not double.
_STEEPEST = np.log(2)


class Trend(NamedTuple):
    """A segment's percent change for a unit of time, or that of the whole series."""

    percent_change: float
    low: float
    high: float
    per: str
    slope: float


def units(result: Record) -> dict[str, float]:
    """The steps in each unit of time, longest first."""
    if result.index is None:
        return {"step": 1.0}
    from gpuinar.calendars.seasons import steps_in_units

    return steps_in_units(result.index) or {"step": 1.0}


def _percents(logs: np.ndarray) -> list[float]:
    with np.errstate(over="ignore"):
        return (100 * np.expm1(logs)).tolist()


def trends(result: Record, level: float) -> list[Trend]:
    """One for each segment and a last for their average: for a year, or without dates for a step."""
    per, steps = next(iter(units(result).items()))
    return [
        Trend._make([*_percents(row * steps), per, float(row[0])]) for row in slopes(result._model, level)
    ]


def pace(result: Record, segment: int, values: Sequence[float] | np.ndarray) -> str:
    """Such as "2.1% a year (1.8 to 2.4)", from a slope and any ends of its interval. A fall is not signed."""
    length, known = result.segments[segment].stop - result.segments[segment].start, units(result)
    suits = (unit for unit, steps in known.items() if steps <= length and abs(values[0]) * steps < _STEEPEST)
    per = next(suits, list(known)[-1])
    first, *ends = (np.sign(values[0]) * each for each in _percents(np.multiply(values, known[per])))
    digits = int(np.clip(1 - np.floor(np.log10(max(first, 1e-9))), 0, 8))
    text = f"{first:,.{digits}f}% {'an' if per == 'hour' else 'a'} {per}"
    return text + (" ({:,.{d}f} to {:,.{d}f})".format(*sorted(ends), d=digits) if ends else "")


def heading(result: Record, segment: int) -> str:
    """Such as "growth of 2.1% a year"."""
    slope = result._slopes[segment]
    return (
        f"{'growth' if slope > 0 else 'a decline'} of {pace(result, segment, [slope])}"
        if slope
        else "a steady level"
    )
