"""The verbs ``monitor`` and ``monitor_many``."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

from gpuinar.model.options import options_of, takes_options
from gpuinar.model.options.values import checked_false_discoveries
from gpuinar.questions.inputs import Given, each_given, known_count
from gpuinar.questions.many import Batched
from gpuinar.questions.monitor.answer import Monitoring
from gpuinar.questions.monitor.question import Watch, Watched, last_date, watch_of, watched
from gpuinar.questions.monitor.replay import replayed
from gpuinar.questions.monitor.watchlist import Watchlist
from gpuinar.results.answers import warn_caller


@takes_options()
def monitor(
    counts: Any,
    since: Any = None,
    *,
    until: Any = None,
    false_alarms: float = 0.01,
    min_count: int = 0,
    direction: str = "up",
    exclude: Any = None,
    exposure: Any = None,
    covariates: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Monitoring:
    """Judge each period from ``since`` on the counts before it, and alarm if it is sudden or unusual.

    It keeps no state. A period's row is the same whatever ``since`` is, and whatever is counted later.

    Args:
        counts: One series, as for ``fit``.
        since: The first period to judge: a date, or a position, which counts from the end if negative.
            By default, the latest open one. At least 10 counts must come before it.
        until: The last period to judge. A series that has no count there is stale.
        false_alarms: The share of periods that alarm when nothing has changed, of all kinds together.
        min_count: The fewest events worth an alarm: counted, for a rise, or expected, for a fall.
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
    watch = watch_of(since, false_alarms, direction, exclude, options_of(monitor, options), until, min_count)
    answer = watching(watch).one(Given(None, counts, exposure, covariates), progress)
    warn_caller([answer])
    return answer


def monitor_many(
    series: Any,
    since: Any = None,
    *,
    until: Any = None,
    false_alarms: float = 0.01,
    min_count: int = 0,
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
    """Monitor many series in shared device batches. Each gets the answer that ``monitor`` would.

    The answer is a list, with a ``Failure`` for any series that is refused. Its ``alarms()`` are ranked.

    Args:
        series, group, column, time, exposure, covariates, chunk_size, executor, progress: See ``fit_many``.
        since, false_alarms, min_count, direction, exclude, options: As for ``monitor``.
        until: By default, the last date of any count in a table or a dict. In a list, each has its own.
        false_discoveries: Keep only so many of each period's alarms that at most this share of them is
            expected to be false.

    >>> import gpuinar
    >>> found = gpuinar.monitor_many({"quiet": [4, 6, 5] * 20, "busy": [4, 6, 5] * 20 + [30], "short": [1]})
    >>> found.alarms()["name"].tolist(), found["short"].ok
    (['busy'], False)
    """
    watch = watch_of(since, false_alarms, direction, exclude, options_of(monitor, options), until, min_count)
    watchlist = Watchlist((), checked_false_discoveries(false_discoveries))
    named: Iterable[Any] = each_given(series, exposure, covariates, group=group, column=column, time=time)
    if until is None and (isinstance(series, Mapping) or hasattr(series, "columns")):
        named = list(named)
        watch = watch._replace(last_date=last_date(named))
    watchlist += watching(watch).each(named, progress, known_count(series), chunk_size, executor)
    warn_caller(watchlist)
    return watchlist


def watching(watch: Watch) -> Batched[Watched]:
    return Batched(partial(watched, watch=watch), partial(replayed, watch=watch), watch.options.device)
