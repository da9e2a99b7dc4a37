"""What the fit of one turn sees. Its calendar and its categories, too, come from the earlier rows alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuinar.api.inputs import Labelled
from gpuinar.calendars.seasons import calendar_periods
from gpuinar.calendars.time_index import future_index, on_calendar
from gpuinar.common.errors import GpuinarError
from gpuinar.field.calendar import with_calendar
from gpuinar.field.given import given_terms
from gpuinar.field.setting import Case
from gpuinar.model.series import CountSeries
from gpuinar.model.terms import Source, Terms
from gpuinar.monitoring.periods import place
from gpuinar.monitoring.watch import Watched
from gpuinar.options import Options
from gpuinar.search.problem import criterion_for

# A shift becomes the new normal after so many counts: or after a year, or a third of the history, if fewer.
_SETTLING, _LEAST_SETTLING = 26, 8
_EARLY = 0.3  # of a period, by which a date may come before its place on the calendar


class History(NamedTuple):
    """A turn. Its arrays are by step of its own calendar, from the series' start to the turn's end."""

    fitted: Labelled  # the first steps, without excluded counts
    settling: int
    positions: np.ndarray  # where each step is in the series, or -1
    counts: np.ndarray
    is_excluded: np.ndarray
    exposure: np.ndarray | None
    covariates: np.ndarray | None
    novelties: np.ndarray  # the columns of covariates that had not yet varied


def _steps(index: pd.DatetimeIndex, seen: np.ndarray, fitted: int) -> tuple[pd.Index, np.ndarray]:
    """The calendar of the first ``fitted`` dates that were seen, and the step of each date, or -1 if none."""
    first, dates = int(seen[0]), index[seen[fitted:]]
    is_whole = seen[fitted - 1] - first + 1 == fitted
    early = index[first : first + fitted] if is_whole else index[seen[:fitted]]
    rows, _ = on_calendar(pd.Series(np.zeros(fitted), early))
    own, steps = rows.index, np.flatnonzero(rows.notna())
    later = len(own) + np.arange(len(dates))
    if len(dates):
        gaps = np.diff(own.asi8)
        ahead = future_index(own, int((dates.asi8[-1] - own.asi8[-1]) / gaps.mean() * 1.1) + 200)
        if ahead is not None:
            later = len(own) - 1 + ahead.asi8.searchsorted(dates.asi8 + int(_EARLY * gaps.min()), "right")
            later[np.diff(later, prepend=len(own) - 1) == 0] = -1
    return own, np.concatenate([steps, later])


def _covariates(terms: Terms, rows: np.ndarray) -> tuple[np.ndarray, tuple[Source, ...], np.ndarray]:
    """The columns that vary over these rows, their sources, and the departures of those that do not."""
    known, novel, sources, first = [], [], [], 0
    for source in terms.sources:
        assert terms.covariates is not None
        own = terms.covariates[:, first : (first := first + len(source.labels))]
        if source.categories is not None:
            own = np.column_stack([1 - own.sum(axis=1), own])
            (met,) = (own[rows].max(axis=0) > 0.5).nonzero()
            novel += list(np.delete(own, met, axis=1).T)
            known += list(own[:, met[1:]].T)
            if len(met) > 1:
                sources.append(Source(source.name, tuple(source.categories[j] for j in met)))
        elif np.ptp(own[rows]):
            known.append(own[:, 0])
            sources.append(source)
        else:
            departures = own[:, 0] - own[rows[0], 0]
            later = departures[rows[-1] :]
            novel.append(departures / (abs(later[(later != 0).argmax()]) or 1))
    return np.reshape(known, (-1, terms.length)).T, tuple(sources), np.reshape(novel, (-1, terms.length)).T


def _settling(size: int, periods: dict[str, float] | None) -> int:
    return int(max(min(_SETTLING, size // 3, (periods or {}).get("year", _SETTLING)), _LEAST_SETTLING))


def history_of(series: Watched, turn: int, options: Options) -> History:
    """The fit stops short of the turn, so that it cannot take in a shift that has yet to be reported."""
    data, size = series.data, int(series.sizes[turn])
    usable = series.usable[: max(size - _settling(size, None), options.least_rows)]
    seen = np.flatnonzero(data.counts[: series.edges[turn + 1]] >= 0)
    fitted = int(seen.searchsorted(usable[-1])) + 1
    if isinstance(data.index, pd.DatetimeIndex):
        index, steps = _steps(data.index, seen, fitted)
    else:
        index, steps = None if data.index is None else data.index[seen[0] : usable[-1] + 1], seen - seen[0]
    positions, length = np.full(steps.max() + 1, -1), steps[fitted - 1] + 1
    positions[steps[steps >= 0]] = seen[steps >= 0]
    # A step without a count has the terms of the last with one.
    rows, terms, periods = np.maximum.accumulate(positions), data.case.terms, calendar_periods(index)
    counts, is_excluded = np.where(positions < 0, np.nan, data.counts[rows]), series.is_excluded[rows]
    known, sources, novelties = _covariates(terms, usable)
    exposure, covariates = (
        None if terms.exposure is None else terms.exposure[rows],
        known[rows] if sources else None,
    )
    early = [None if each is None else each[:length] for each in (exposure, covariates)]
    try:
        values = np.where(is_excluded, np.nan, counts)[:length]
        values, own, _, _ = given_terms(values, early[0], early[1], sources, options)
        opened, own, _, warnings = with_calendar(values, own, index, periods, options, True)
        criterion_for((case := Case(CountSeries(opened), own, periods)).series.n, options)
    except GpuinarError as error:
        raise type(error)(
            f"A baseline is fitted to the counts up to {place(data.index, usable[-1])}. {error}"
        ) from None
    labelled = Labelled(
        case, index, data.name, (), () if is_excluded[:length].any() else tuple(warnings), values
    )
    return History(
        labelled,
        _settling(size, periods),
        positions,
        counts,
        is_excluded,
        exposure,
        covariates,
        novelties[rows],
    )
