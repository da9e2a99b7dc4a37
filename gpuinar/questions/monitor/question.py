"""What a monitor is asked: each series, the periods to judge, and the history that each fit sees."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import DataError, GpuinarError, OptionError, one_of, pd, quote, whole_number
from gpuinar.course.batches import Case
from gpuinar.data.calendar_terms import with_calendar
from gpuinar.data.calendars.frames import split_terms, to_pandas
from gpuinar.data.calendars.labels import place
from gpuinar.data.calendars.spans import calendar_periods
from gpuinar.data.calendars.time_index import future_index, on_calendar, time_index
from gpuinar.data.columns import given_terms, is_pandas
from gpuinar.data.positions import covered, excluded, is_dated, spans_of
from gpuinar.engine.scheduler import padded
from gpuinar.model import CountSeries, Options, Source, Terms, share_of_trials
from gpuinar.model.options.values import DIRECTIONS, checked_false_alarms
from gpuinar.questions.inputs import Given, Labelled, prepare
from gpuinar.results.answers import Failure
from gpuinar.segments.problem import criterion_for

_MOST_ADDED = 100_000  # periods


def _continued(data: Labelled, until: Any, missing: str) -> tuple[Labelled, int]:
    index, length, added = data.index, len(data.counts), 0
    stop = covered("until", until, index, length)[1]
    while stop >= length + added and index is not None and added < _MOST_ADDED:
        if (ahead := future_index(data.index, more := 10 * added or 100)) is None:
            break
        index, added = data.index.append(ahead), more
        stop = covered("until", until, index, length if index.dtype.kind in "iuf" else len(index))[1]
    if stop - length >= _MOST_ADDED or (stop > length + added and index is not None):
        raise OptionError(f"The calendar cannot be carried on to until={quote(until)}. Check that date.")
    if stop <= length:
        return data, stop - 1
    terms = data.case.terms
    rows = np.minimum(np.arange(stop), length - 1)
    given = {k: v[rows] for k in ("exposure", "covariates") if (v := getattr(terms, k)) is not None}
    note = f"Later periods read as {'zero' if missing == 'zero' else 'missing'}: {stop - length:,}."
    return data._replace(
        case=data.case._replace(terms=replace(terms, length=stop, **given)),
        index=None if index is None else index[:stop],
        notes=(*data.notes, note),
        counts=np.pad(data.counts, (0, stop - length), constant_values=0 if missing == "zero" else np.nan),
    ), stop - 1


def last_date(series: Iterable[Given | Failure]) -> Any:
    """The latest date of any count, if all the series have dates of one kind. Otherwise ``None``."""
    ends = []
    for given in series:
        counts: Any = split_terms(to_pandas(given.counts))[0] if isinstance(given, Given) else None
        if is_pandas(counts, "Series") and counts.count():
            with suppress(DataError):
                index = time_index(counts.index)
                if index is None or not (is_dated(index) or index.dtype.kind == "i"):
                    return None
                ends.append((index.dtype, index[counts.notna().to_numpy()].max()))
    if len(ends) < 2 or len({kind for kind, _ in ends}) > 1:
        return None
    last = max(end for _, end in ends)
    return str(last) if isinstance(last, Integral) else last


def first_judged(since: Any, counts: np.ndarray, index: pd.Index | None) -> int:
    position = covered("since", since, index, len(counts))[0]
    if position >= len(counts):
        raise OptionError(
            f"since={quote(since)} is after the last period, {place(index, len(counts) - 1)}. "
            "Give an earlier one, or leave it out to judge the latest."
        )
    return max(position, 0)


# The baseline is fitted again when the history has grown by this share, or by so many counts if that is more.
_GROWTH, _LEAST_GROWTH = 12, 4


class Watch(NamedTuple):
    since: Any
    false_alarms: float
    direction: str
    spans: Any
    options: Options
    until: Any = None
    min_count: int = 0
    last_date: Any = None  # of all the series

    @property
    def rate(self) -> float:
        return self.false_alarms / len(self.sides)

    @property
    def sides(self) -> list[int]:
        """The kernel's sides that are reported."""
        return {"up": [0], "down": [1], "both": [0, 1]}[self.direction]


def checked(watch: Watch) -> Watch:
    """Unless the paper's segments are asked for, the history is fitted by the course alone."""
    options = watch.options
    if options.is_automatic and options.changes == "auto" and not options.feedback:
        options = replace(options, changes="level")
    one_of("direction", watch.direction, DIRECTIONS)
    whole_number("min_count", watch.min_count, 0)
    rate = checked_false_alarms(watch.false_alarms)
    return watch._replace(false_alarms=rate, spans=spans_of(watch.spans), options=options)


class Watched(NamedTuple):
    """One series. Its periods are cut into turns, each of which is judged under one fit."""

    data: Labelled
    is_excluded: np.ndarray
    since: int
    latest: int  # the last period that should have a count
    usable: np.ndarray  # the positions of the counts that may enter a baseline
    sizes: np.ndarray  # how many of them come before each turn

    @property
    def name(self) -> Hashable:
        return self.data.name

    @property
    def size(self) -> int:
        return len(self.data.counts)

    @property
    def edges(self) -> np.ndarray:
        """The position at which each turn starts, and the end of the series."""
        return np.append(self.usable[self.sizes - 1] + 1, len(self.data.counts))

    def turn_at(self, position: int) -> int:
        """The turn that judges a period, or -1 if it has too little history."""
        return int(self.edges[:-1].searchsorted(position, side="right")) - 1


def watched(given: Given, watch: Watch) -> Watched:
    """Check one series. Its turns are fixed by its start: neither ``since`` nor later counts move them."""
    # Seasons, holidays and closed times are left to each fit, which must not see later counts.
    data = prepare(given, Options(model="plain", missing=watch.options.missing))
    is_excluded = excluded(watch.spans, data.index, len(data.counts))
    latest = int(np.flatnonzero(data.counts >= 0)[-1])
    if watch.until is not None:
        data, latest = _continued(data, watch.until, watch.options.missing)
        if latest < 0:
            raise OptionError(f"until={quote(watch.until)} is before the first period. Give a later one.")
        index = None if data.index is None else data.index[: latest + 1]
        data = data._replace(counts=data.counts[: latest + 1], index=index)
    elif watch.last_date is not None and data.index is not None:
        data, latest = _continued(data, watch.last_date, watch.options.missing)
    counts, fewest = data.counts, watch.options.least_rows
    is_excluded = padded(is_excluded[: len(counts)], len(counts))
    since = latest if watch.since is None else first_judged(watch.since, counts, data.index)
    usable = np.flatnonzero((counts >= 0) & ~is_excluded)
    if (before := int(usable.searchsorted(since))) < fewest:
        can_wait = len(usable) >= fewest and usable[fewest - 1] + 1 < len(counts)
        remedy = f", or start from {place(data.index, usable[fewest - 1] + 1)}" if can_wait else ""
        raise DataError(
            f"There is too little history: a baseline needs {fewest} counts that are not excluded, and "
            f"{before} come before {place(data.index, since)}. Add earlier counts{remedy}."
        )
    sizes = [fewest]
    while (size := sizes[-1] + max(sizes[-1] // _GROWTH, _LEAST_GROWTH)) <= len(usable):
        sizes.append(size)
    return Watched(data, is_excluded, since, latest, usable, np.array(sizes))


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
    trials: np.ndarray | None  # the exposure, if the counts are successes among so many
    # If most trials succeed, the failures are counted instead: they are rare events, with Poisson's variance.
    counts_failures: bool

    @property
    def year(self) -> float | None:
        return (self.fitted.case.periods or {}).get("year")

    def as_given(self, values: np.ndarray, first: int = 0) -> np.ndarray:
        """Counts or means of the steps from ``first`` on, as successes if they are of failures."""
        if self.trials is None or not self.counts_failures:
            return values
        return (self.trials[first : first + len(values)] - values.T).T


def _steps(index: pd.DatetimeIndex, seen: np.ndarray, fitted: int) -> tuple[pd.Index, np.ndarray]:
    """The calendar of the first ``fitted`` dates that were seen, and the step of each date, or -1 if none."""
    first, dates = int(seen[0]), index[seen[fitted:]]
    is_whole = seen[fitted - 1] - first + 1 == fitted
    early = index[first : first + fitted] if is_whole else index[seen[:fitted]]
    rows, _ = on_calendar(pd.Series(np.zeros(fitted), early))
    calendar, steps = rows.index, np.flatnonzero(rows.notna())
    later = len(calendar) + np.arange(len(dates))
    if len(dates):
        gaps = np.diff(calendar.asi8)
        ahead = future_index(calendar, int((dates.asi8[-1] - calendar.asi8[-1]) / gaps.mean() * 1.1) + 200)
        if ahead is not None:
            reached = ahead.asi8.searchsorted(dates.asi8 + int(_EARLY * gaps.min()), "right")
            later = len(calendar) - 1 + reached
            later[np.diff(later, prepend=len(calendar) - 1) == 0] = -1
    return calendar, np.concatenate([steps, later])


def _covariates(terms: Terms, rows: np.ndarray) -> tuple[np.ndarray, tuple[Source, ...], np.ndarray]:
    """The columns that vary over these rows, their sources, and the departures of those that do not."""
    known, novel, sources, first = [], [], [], 0
    for source in terms.sources:
        assert terms.covariates is not None
        columns = terms.covariates[:, first : (first := first + len(source.labels))]
        if source.categories is not None:
            columns = np.column_stack([1 - columns.sum(axis=1), columns])
            (met,) = (columns[rows].max(axis=0) > 0.5).nonzero()
            novel += list(np.delete(columns, met, axis=1).T)
            known += list(columns[:, met[1:]].T)
            if len(met) > 1:
                sources.append(Source(source.name, tuple(source.categories[j] for j in met)))
        elif np.ptp(columns[rows]):
            known.append(columns[:, 0])
            sources.append(source)
        else:
            departures = columns[:, 0] - columns[rows[0], 0]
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
        index = None if data.index is None else data.index[seen[0] : usable[-1] + 1]
        steps = seen - seen[0]
    positions, length = np.full(steps.max() + 1, -1), steps[fitted - 1] + 1
    positions[steps[steps >= 0]] = seen[steps >= 0]
    # A step without a count has the terms of the last with one.
    rows = np.maximum.accumulate(positions)
    terms = data.case.terms
    periods = calendar_periods(index)
    counts = np.where(positions < 0, np.nan, data.counts[rows])
    is_excluded = series.is_excluded[rows]
    known, sources, novelties = _covariates(terms, usable)
    exposure = None if terms.exposure is None else terms.exposure[rows]
    share = 0 if exposure is None else share_of_trials(counts[:length], exposure[:length])
    trials = np.floor(exposure) if exposure is not None and share else None
    if trials is not None and share > 0.5:
        counts = np.maximum(trials - counts, 0)
    covariates = known[rows] if sources else None
    early = [None if each is None else each[:length] for each in (exposure, covariates)]
    try:
        values = np.where(is_excluded, np.nan, counts)[:length]
        values, early_terms, _, _ = given_terms(values, early[0], early[1], sources, options)
        opened, early_terms, _, warnings = with_calendar(values, early_terms, index, periods, options, True)
        criterion_for((case := Case(CountSeries(opened), early_terms, periods)).series.n, options)
    except GpuinarError as error:
        raise type(error)(
            f"A baseline is fitted to the counts up to {place(data.index, usable[-1])}. {error}"
        ) from None
    doubts = () if is_excluded[:length].any() else tuple(warnings)
    labelled = Labelled(case, index, data.name, (), doubts, values)
    settling = _settling(size, periods)
    by_step = positions, counts, is_excluded, exposure, covariates, novelties[rows], trials
    return History(labelled, settling, *by_step, counts_failures=share > 0.5)
