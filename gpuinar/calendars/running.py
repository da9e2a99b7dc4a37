"""Periods from years and numbers whose rows run on where the year's label does not.

A fiscal year or a season starts in mid-year, and a calendar year written beside an ISO week is wrong for
the days around New Year. Sorting by such labels would break up rows that were in order.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuinar.calendars.dates import Parts
from gpuinar.calendars.parts import PER_YEAR, assemble_periods, week_system
from gpuinar.calendars.regular import fullness

_NOUNS = {"W": "week", "M": "month", "Q": "quarter"}
_NEAR = 4  # Weeks.


class Periods(NamedTuple):
    """``start`` is the number that begins each year, if not 1; ``moved`` marks rows given another year."""

    index: pd.PeriodIndex
    moved: np.ndarray
    start: int | None = None
    explanation: str = ""


def running_periods(
    parts: Parts, series: np.ndarray, name: object, weeks: str | None = None, fewest_wraps: int = 1
) -> Periods:
    """The period of each row. ``series`` numbers the series that the rows belong to.

    A year is taken to start in mid-year only if ``fewest_wraps`` years run on past December.

    >>> year, month = np.full(4, 2020.0), np.array([11.0, 12, 1, 2])
    >>> running_periods((year, month, "M"), np.zeros(4), "").index.astype(str).tolist()
    ['2020-11', '2020-12', '2021-01', '2021-02']
    """
    year, number, unit = parts

    def assemble(years: np.ndarray) -> pd.PeriodIndex:
        return assemble_periods(years, number, unit, weeks or week_system(years, number, name))

    rows = np.argsort(series, kind="stable")
    rows = rows[np.isfinite(year + number)[rows] & (number[rows] <= PER_YEAR[unit])]
    mended = year.copy()
    if unit == "W":
        mended[rows] = _filling_holes(_with_neighbours(year[rows], number[rows]), number[rows], series[rows])
    together = (np.diff(mended[rows]) == 0) & (np.diff(series[rows]) == 0)
    starts = _starts(number[rows], together, PER_YEAR[unit], fewest_wraps)
    if not starts:
        return Periods(assemble(mended), np.abs(mended - year) > 0)

    def merit(choice: tuple[int, int]) -> tuple[int, float]:
        index = assemble(year + (number < choice[0]) - choice[1])
        return index.notna().sum(), fullness(index)

    start, lag = max(((start, lag) for lag in (0, 1) for start in reversed(starts)), key=merit)
    explanation = (
        f"Each year runs from {_NOUNS[unit]} {start} into the next, so the rows were kept in that order "
        f"and each year was taken to be named for its {'end' if lag else 'start'}."
    )
    return Periods(assemble(year + (number < start) - lag), np.zeros(len(year), bool), start, explanation)


def _with_neighbours(year: np.ndarray, week: np.ndarray) -> np.ndarray:
    """The years, with each week at the turn of a year put beside the rows around it."""
    inner = (week > 1) & (week < 52)
    place = pd.Series(52.18 * year + week)
    around = np.array([place.where(inner).ffill(), place.where(inner).bfill()])
    if not inner.any() or np.mean(np.abs(np.diff(place[inner])) <= _NEAR if inner.sum() > 1 else 0) < 0.8:
        return year
    shift = np.where(week == 1, 1, -1)
    at_home, shifted = (np.abs(around - place.to_numpy() - 52.18 * k) <= _NEAR for k in (0, shift))
    # Between two series of one year, the turn of the year has a neighbour on either side.
    strayed = ~inner & ~at_home.any(axis=0) & (shifted | np.isnan(around)).all(axis=0)
    return year + shift * strayed


def _filling_holes(year: np.ndarray, week: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The same for rows in no order: a week that is stranded, or is none, fills the hole a year away."""
    shift, place = np.where(week == 1, 1, -1), 1e6 * series + 100 * year + week

    def present(*steps: np.ndarray | int) -> np.ndarray:
        return np.any([np.isin(place + step, place) for step in steps], axis=0)

    # Week 1 may start in the year before its own, and the last week may end in the year after.
    there = assemble_periods(year + shift, week, "W")
    straddles = np.where(week == 1, there.start_time.year, there.end_time.year) == year
    stranded = ~present(shift, 2 * shift, 3 * shift, -49 * shift) | assemble_periods(year, week, "W").isna()
    beside = present(np.where(week == 1, 51, 1 - week)) & present(101 * shift)
    return year + shift * (straddles & stranded & beside & ~present(100 * shift))


def _starts(number: np.ndarray, together: np.ndarray, per_year: int, fewest_wraps: int) -> list[int]:
    """The numbers from which the rows of every year run one way, unless they do so from 1."""
    before, after = number[:-1][together], number[1:][together]

    def runs_from(start: int) -> bool:
        steps = (after - start) % per_year - (before - start) % per_year
        return bool((steps >= 0).all() or (steps <= 0).all())

    rises, falls = np.sum(after > before), np.sum(after < before)
    if min(rises, falls) < fewest_wraps or max(rises, falls) < 2 or together.mean() < 0.6:
        return []
    return [start for start in range(2, per_year + 1) if runs_from(start)]
