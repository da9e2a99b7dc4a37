"""The verb ``fit_together``, which puts the series of a panel on one calendar."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuinar.common.errors import DataError
from gpuinar.common.lazy import pd
from gpuinar.common.progress import progress_bar
from gpuinar.common.wording import WARNING, names, quote
from gpuinar.data.calendars.frames import to_pandas
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.calendars.time_index import on_calendar, regular_series, time_index
from gpuinar.engine.devices import select_devices
from gpuinar.model.options import takes_options
from gpuinar.questions.fit import fit_many
from gpuinar.questions.inputs import each_given
from gpuinar.questions.together.answer import Together
from gpuinar.questions.together.search import MOST_ROUNDS, search
from gpuinar.questions.together.working import Panel
from gpuinar.results.answers import Failure, warn_caller
from gpuinar.results.overview import Overview
from gpuinar.results.wording import factor

MAX_CELLS = 10_000_000


def common_calendar(names: Sequence[Hashable], indexes: Sequence[pd.Index]) -> tuple[pd.Index, np.ndarray]:
    """The calendar that holds all these regular ones, and where each starts in it."""
    odd = [number for number, index in enumerate(indexes) if not index.equals(indexes[0])]
    calendar, starts = indexes[0], np.zeros(len(indexes), np.int64)
    for number in odd:
        if (kinds := (_kind(indexes[0]), _kind(indexes[number])))[0] != kinds[1] or kinds[0] == "no dates":
            raise _mismatch(names, indexes, 0, number)
    if odd:
        zone = getattr(calendar, "tz", None)
        others = [indexes[n] if zone is None else indexes[n].tz_convert(zone) for n in odd]
        dates = calendar.append(others).unique().sort_values()
        calendar = on_calendar(pd.Series(0.0, dates))[0].index
        for number in (0, *odd):
            places = calendar.get_indexer(indexes[number])
            if (np.diff(places) != 1).any():
                raise _mismatch(names, indexes, number, _intruder(indexes, number))
            starts[number] = places[0]
        starts[np.setdiff1d(np.arange(len(indexes)), odd)] = starts[0]
    if len(calendar) * len(indexes) > MAX_CELLS:
        raise DataError(
            f"{len(indexes):,} series of {len(calendar):,} periods pass the limit of {MAX_CELLS:,} counts in "
            "a panel. Sum them over longer periods, or fit fewer together."
        )
    order = np.argsort(starts, kind="stable")
    stops = np.maximum.accumulate((starts + [len(index) for index in indexes])[order])
    if not (starts[order][1:] < stops[:-1]).any():
        raise DataError("No two series cover the same period, so they can share no change. Use fit_many.")
    return calendar, starts


def _kind(index: pd.Index) -> str:
    if isinstance(index, pd.PeriodIndex):
        return f"periods of {index.freqstr}"
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates in a time zone"
    if time_index(index) is None:
        return "no dates"
    return "durations" if index.dtype.kind == "m" else "numbers for its times"


def _intruder(indexes: Sequence[pd.Index], number: int) -> int:
    """A series with a date that falls between two of this one's."""
    dates = indexes[number]
    between = (((index > dates[0]) & (index < dates[-1]) & ~index.isin(dates)).any() for index in indexes)
    finer = next((other for other, intrudes in enumerate(between) if intrudes), None)
    return next(n for n, index in enumerate(indexes) if not index.equals(dates)) if finer is None else finer


def _mismatch(names: Sequence[Hashable], indexes: Sequence[pd.Index], *pair: int) -> DataError:
    def told(number: int) -> str:
        index = indexes[number]
        first = ", ".join(format_labels(index, range(min(len(index), 2))))
        return f"{quote(names[number])} has {_kind(index)} ({len(index):,} steps: {first}, ...)"

    return DataError(
        f"The series are not on one calendar: {told(pair[0])}, and {told(pair[1])}. Give them dates of one "
        "kind and step, as with Series.to_period or resample; series without dates must be equally long."
    )


@takes_options()
def fit_together(
    series: Any,
    *,
    group: Hashable = None,
    column: Hashable = None,
    time: Hashable = None,
    exposure: Any = None,
    covariates: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Together:
    """Find the dates at which several series change at once, which of them take part, and by how much.

    It takes what ``fit_many`` takes, on one calendar, and the options are those of each series' own fit.
    ``min_change`` also applies to the shared changes. A series that cannot be fitted is left out, with a
    warning.

    >>> import gpuinar, numpy as np
    >>> means = np.full((12, 100), 40.0)
    >>> means[:6, 60:] *= 0.7
    >>> together = gpuinar.fit_together(np.random.default_rng(0).poisson(means))
    >>> together.change_points, together.changes_frame()["name"].tolist()
    ((60,), [0, 1, 2, 3, 4, 5])
    """
    series = list(series) if isinstance(series, Iterator) else series
    columns: dict[str, Any] = {"group": group, "column": column, "time": time}
    check_calendars(each_given(series, exposure, covariates, **columns))
    running: dict[str, Any] = {"chunk_size": chunk_size, "executor": executor, "progress": progress}
    results = fit_many(series, **columns, exposure=exposure, covariates=covariates, **running, **options)
    together = shared_changes(results, progress)
    warn_caller([together])
    return together


def check_calendars(series: Iterable[Any]) -> None:
    """Refuse before the fits what would be refused after them. A series with bad dates fails by itself."""
    calendars, last, regular = [], None, None
    for number, given in enumerate(series):
        counts = None if isinstance(given, Failure) else to_pandas(given.counts)
        if not isinstance(counts, pd.Series) or len(counts) < 2:
            continue
        try:
            if last is None or not counts.index.equals(last):
                regular = regular_series(pd.Series(0.0, counts.index))[0].index
                last = counts.index
        except DataError:
            continue
        calendars.append((number if given.name is None else given.name, regular))
    if len(calendars) > 1:
        common_calendar(*zip(*calendars, strict=True))


def shared_changes(results: Overview, progress: bool | None = None) -> Together:
    numbers = [number for number, result in enumerate(results) if result.ok]
    failed = [
        (name, each) for name, each in zip(results.names, results, strict=True) if isinstance(each, Failure)
    ]
    cause = f" {quote(failed[0][0])}: {failed[0][1].error}" if failed else ""
    if len(numbers) < 2:
        raise DataError(
            f"A shared change needs two series or more, and {len(numbers)} could be fitted.{cause}"
            if failed
            else f"A shared change needs two series or more, not {len(numbers)}. For one series, use fit."
        )
    fitted, every_name = [results[number] for number in numbers], results.names
    own_names = tuple(every_name[number] for number in numbers)
    indexes = [pd.RangeIndex(len(each.counts)) if each.index is None else each.index for each in fitted]
    calendar, starts = common_calendar(own_names, indexes)
    options = fitted[0].options
    with progress_bar(progress, "Shared changes") as bar:
        findings = search(Panel(fitted, starts, len(calendar), select_devices(options.device)), bar)
    notes = []
    if failed:
        notes.append(f"{WARNING}Left out {names([name for name, _ in failed], 5)}, with no fit.{cause}")
    if not findings.is_complete:
        notes.append(
            f"{WARNING}The search stopped after {MOST_ROUNDS} rounds, so weaker shared changes may be "
            "missing. Fit a shorter stretch, or sum over longer periods."
        )
    if findings.slope is not None:
        notes.append(
            f"{len(findings.slope.claim.members):,} series share a steady drift, by a ratio of "
            f"{factor(findings.slope.pooled.bounds(0.95)[0])} from start to end. It is allowed for, and is "
            "no change."
        )
    changes = [c for c in findings.changes if np.abs(c.pooled.bounds(0.95)[0] - 1) >= options.min_change]
    index = None if all(each.index is None for each in fitted) else calendar
    return Together(
        results=results, index=index, notes=tuple(notes), _names=own_names, _changes=tuple(changes)
    )
