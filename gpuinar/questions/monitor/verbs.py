"""The verbs ``monitor`` and ``monitor_many``."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import closing
from functools import partial
from operator import length_hint
from typing import Any

from gpuinar.common.checks import whole_number
from gpuinar.common.errors import GpuinarError
from gpuinar.common.progress import Progress, progress_bar
from gpuinar.engine.clusters import map_chunks, workers_of
from gpuinar.model.options import options_of, takes_options
from gpuinar.model.options.questions import checked_false_discoveries
from gpuinar.questions.fit.batches import chunk_limits, usual_chunk
from gpuinar.questions.fit.verbs import warn_caller
from gpuinar.questions.inputs import Given, each_given, known_count
from gpuinar.questions.monitor.answer import Monitoring, Watchlist
from gpuinar.questions.monitor.question import Watch, watch_of
from gpuinar.questions.monitor.replay import replay_chunk, replayed
from gpuinar.results.result import Failure


@takes_options()
def monitor(
    counts: Any,
    since: Any = None,
    *,
    false_alarms: float = 0.01,
    direction: str = "up",
    exclude: Any = None,
    exposure: Any = None,
    covariates: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Monitoring:
    """Judge each period from ``since`` on the counts before it, and alarm at a burst or a lasting shift.

    It keeps no state. A period's row is the same whatever ``since`` is, and whatever is counted later.

    Args:
        counts: One series, as for ``fit``.
        since: The first period to judge: a date, or a position, which counts from the end if negative.
            By default, the last with a count. At least 10 counts must come before it.
        false_alarms: The share of periods that alarm when nothing has changed, bursts and shifts together.
        direction: "up", "down" or "both".
        exclude: Periods to leave out of the baseline: a date such as "2020", a pair ``(first, last)``, a
            list of those, or a mask.
        exposure, covariates, progress: As for ``fit``.
        {options}

    >>> import gpuinar
    >>> alarms = gpuinar.monitor(gpuinar.example("seatbelts"), "1982-06", direction="down").alarms()
    >>> alarms["status"].iloc[0], str(alarms.index[0])[:4]
    ('new', '1983')
    """
    watch = watch_of(since, false_alarms, direction, exclude, options_of(monitor, options))
    with progress_bar(progress) as bar:
        found = watch_one(Given(None, counts, exposure, covariates), watch, bar)
    warn_caller([found])
    return found


def monitor_many(
    series: Any,
    since: Any = None,
    *,
    false_alarms: float = 0.01,
    false_discoveries: float | None = None,
    direction: str = "up",
    exclude: Any = None,
    group: Hashable = None,
    column: Hashable = None,
    time: Hashable = None,
    exposure: Any = None,
    covariates: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Watchlist:
    """Monitor many series in shared device batches. Each gets the answer that ``monitor`` would give it.

    The answer is a list, with a ``Failure`` for any series that is refused. Its ``alarms()`` are ranked.

    Args:
        series, group, column, time, exposure, covariates, chunk_size, executor, progress: See ``fit_many``.
        since, false_alarms, direction, exclude, options: As for ``monitor``.
        false_discoveries: Keep only so many of each period's alarms that at most this share of them is
            expected to be false.

    >>> import gpuinar
    >>> found = gpuinar.monitor_many({"quiet": [4, 6, 5] * 20, "busy": [4, 6, 5] * 20 + [30], "short": [1]})
    >>> found.alarms()["name"].tolist(), found["short"].ok
    (['busy'], False)
    """
    watch = watch_of(since, false_alarms, direction, exclude, options_of(monitor, options))
    found = Watchlist((), checked_false_discoveries(false_discoveries))
    size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    named = each_given(series, exposure, covariates, group=group, column=column, time=time)
    with progress_bar(progress, "Series", known_count(series)) as bar:
        found += watch_many(named, watch, size, executor, bar)
    warn_caller(found)
    return found


def watch_one(given: Given, watch: Watch, progress: Progress) -> Monitoring:
    """The answer for one series, or its error."""
    (found,) = replayed([given], watch, usual_chunk(watch.options.device)[1], progress)
    if isinstance(found, GpuinarError):
        raise found
    return found


def watch_many(
    named: Iterable[Given | Failure], watch: Watch, size: int | None, executor: Any, progress: Progress
) -> list[Monitoring | Failure]:
    """The answers in order, a chunk of at most ``size`` series at a time."""
    workers = workers_of(executor)
    named, size, most_rows = chunk_limits(named, size, workers, watch.options.device)
    work, found = partial(replay_chunk, watch=watch, most_rows=most_rows), []
    with closing(map_chunks(work, _chunks(named, size, most_rows), workers)) as finished:
        for _, answers in finished:
            found += answers
            progress.advance(len(answers))
    return found


def _chunks(named: Iterable[Given | Failure], size: int, most_rows: int) -> Iterator[list[Given | Failure]]:
    chunk, rows = list[Given | Failure](), 0
    for given in named:
        chunk.append(given)
        rows += length_hint(given.counts) if isinstance(given, Given) else 0
        if len(chunk) >= size or rows >= most_rows:
            yield chunk
            chunk, rows = [], 0
    if chunk:
        yield chunk
