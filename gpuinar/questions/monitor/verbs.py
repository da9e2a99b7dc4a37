"""The verbs ``monitor`` and ``monitor_many``: the replay of a batch, and its warnings."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpuinar.common import WARNING, GpuinarError, Progress, bounded
from gpuinar.data.calendars.labels import place
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import in_halves
from gpuinar.engine.scheduler import Job, run_jobs
from gpuinar.model import options_of, takes_options, tuning
from gpuinar.model.options.values import checked_false_discoveries
from gpuinar.questions.fit.batches import fit_batch
from gpuinar.questions.inputs import Given, Labelled, each_given, known_count
from gpuinar.questions.many import Batched, usual_chunk
from gpuinar.questions.monitor import kernel, question
from gpuinar.questions.monitor.answer import Monitoring
from gpuinar.questions.monitor.baseline import start_of
from gpuinar.questions.monitor.question import History, Watch, Watched
from gpuinar.questions.monitor.rows import JudgedRows, continuing, rows_of
from gpuinar.questions.monitor.watchlist import Watchlist
from gpuinar.results.answers import warn_caller
from gpuinar.results.result import Result
from gpuinar.results.wording import amount

# A last count looks incomplete if it is under this share of its mean, and chance would give one this rarely.
_SHORT, _UNLIKELY = 0.85, 0.002


def incomplete(data: Labelled, rows: JudgedRows, first: int) -> str:
    """A warning if the last count is far below what was expected, and the one before was not. Or no text."""
    (seen,) = (data.counts >= 0).nonzero()
    last = seen[-1] - first
    if last < 0 or not rows.log_low[last] < np.log(_UNLIKELY):
        return ""
    count, expected = data.counts[seen[-1]], rows.expected[last]
    # A count that has been as low for a while is a fall. Late reports thin out toward the end.
    earlier = np.flatnonzero(rows.expected[:last] > 0)[-3:]
    shares = data.counts[earlier + first] / rows.expected[earlier]
    if count >= _SHORT * expected or (len(shares) and np.median(shares) < (1 + count / expected) / 2):
        return ""
    return (
        f"The last period, {place(data.index, seen[-1])}, looks incomplete: it has {count:,.0f} where "
        f"{amount(expected)} were expected. If reports are still coming in, judge it again later."
    )


def cautions(history: History, fit: Result) -> list[str]:
    """Of the baseline that judged the latest period. They matter if there is an alarm."""
    year = history.year
    is_sought = fit.options.is_automatic and fit.options.season == "auto"
    if year is None or not is_sought or len(fit.counts) > tuning.FEWEST_CYCLES * year or year > 1000:
        return []
    return [
        "The history is too short to show a yearly season, so a strong one may raise alarms. "
        "If the series has none, give season= the periods that it does have, or season=None."
    ]


@dataclass
class _Replay:
    series: Watched
    wanted: Sequence[int]
    is_since_given: bool
    turns: dict[int, JudgedRows] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    model: str = ""
    error: GpuinarError | None = None

    def rows(self) -> tuple[JudgedRows, int]:
        first = int(self.series.edges[min(self.turns)])
        return JudgedRows.joined([self.turns[k] for k in sorted(self.turns)]), first

    def since(self, rows: JudgedRows, first: int) -> int:
        """The first period to report. Unless it was given, that is the latest open one."""
        if self.is_since_given:
            return self.series.since
        (open_rows,) = rows.expected[: self.series.since - first + 1].nonzero()
        return first + int(open_rows.max(initial=-1 if 0 not in self.turns else 0))

    def looks_back(self) -> bool:
        """Ask for one turn more, if only that has an open period, or can tell whether an alarm is new."""
        if self.error is not None or 0 in self.turns:
            return False
        rows, first = self.rows()
        self.wanted = [min(self.turns) - 1]
        since = self.since(rows, first)
        is_unsure = continuing(rows, self.series.data.counts, first)[1]
        return since < first or bool(is_unsure[since - first :].any())


_Turn = tuple[_Replay, int, History]


def _turns(replays: Sequence[_Replay], watch: Watch) -> Iterator[_Turn]:
    for replay in replays:
        for turn in replay.wanted:
            try:
                history = question.history_of(replay.series, turn, watch.options)
            except GpuinarError as error:
                start, stop = replay.series.edges[turn : turn + 2]
                if stop > replay.series.since:
                    replay.error = error
                    break
                # No run can have reported an alarm there.
                replay.turns[turn] = JudgedRows.blank(stop - start)
            else:
                yield replay, turn, history


def _judge(group: list[_Turn], watch: Watch, progress: Progress) -> None:
    fits = fit_batch([history.fitted for _, _, history in group], progress, watch.options)
    starts = [start_of(history, fit, watch) for (_, _, history), fit in zip(group, fits, strict=True)]
    jobs = [Job(kernel.replay, each.stretch, len(each.stretch.counts), idle_on_zeros=True) for each in starts]
    verdicts = in_halves(partial(run_jobs, devices=select_devices(watch.options.device)), jobs)
    for (replay, turn, history), fit, start, verdict in zip(group, fits, starts, verdicts, strict=True):
        first, stop = replay.series.edges[turn : turn + 2]
        counts = replay.series.data.counts[first:stop]
        replay.turns[turn] = rows_of(history, start, verdict, counts, first, watch)
        if turn == max(replay.turns):
            replay.model = fit.model + history.counts_failures * "; for the trials that failed"
            replay.warnings = start.warnings
            replay.cautions = cautions(history, fit)


def _answer(replay: _Replay, watch: Watch) -> Monitoring:
    rows, first = replay.rows()
    data, is_excluded, _, latest, *_ = replay.series
    since, last = replay.since(rows, first), np.flatnonzero(data.counts >= 0)[-1]
    goes_on, doubtful = continuing(rows, data.counts, first)[0], incomplete(data, rows, first)
    rows = JudgedRows(*(values[since - first :] for values in rows))
    notes = list(data.notes)
    if len(watch.spans):
        notes.append(f"Periods left out of the baseline: {is_excluded.sum():,}.")
    warnings = [*filter(None, [doubtful]), *replay.warnings]
    if last < latest:
        warnings.append(
            f"The series is stale. Its last count is at {place(data.index, last)}, and one was due at "
            f"{place(data.index, latest)}. If no row means no events, use missing='zero'."
        )
    (warnings if rows.alarm.any() else notes).extend(replay.cautions)
    if strays := int(np.sum(np.isnan(rows.expected) & (data.counts[since:] >= 0))):
        warnings.append(f"Some dates are off the earlier ones' calendar, and were not judged: {strays:,}.")
    if busy := int(np.sum((rows.expected == 0) & (data.counts[since:] > 0))):
        warnings.append(f"Some counts fall at times that had been closed, and were not judged: {busy:,}.")
    return Monitoring(
        name=data.name,
        counts=data.counts,
        index=data.index,
        since=since,
        false_alarms=watch.false_alarms,
        direction=watch.direction,
        excluded=is_excluded,
        incomplete=bool(doubtful),
        stale=bool(last < latest),
        model=replay.model,
        notes=(*notes, *(WARNING + text for text in warnings)),
        _rows=rows,
        _continues=goes_on[since - first :],
    )


def replayed(batch: Sequence[Watched], progress: Progress, watch: Watch) -> list[Monitoring | GpuinarError]:
    """An answer for each series, or the error that stopped it. None depends on the others."""
    turns = [range(each.turn_at(each.since), each.turn_at(each.size - 1) + 1) for each in batch]
    replays = [_Replay(*pair, watch.since is not None) for pair in zip(batch, turns, strict=True)]
    pending, most_rows = replays, usual_chunk(watch.options.device)[1]
    while pending:
        for group in bounded(_turns(pending, watch), lambda turn: len(turn[2].counts), most_rows):
            _judge(group, watch, progress)
        pending = list(filter(_Replay.looks_back, pending))
    return [replay.error or _answer(replay, watch) for replay in replays]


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
    watch = Watch(since, false_alarms, direction, exclude, options_of(monitor, options), until, min_count)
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
    watch = Watch(since, false_alarms, direction, exclude, options_of(monitor, options), until, min_count)
    watchlist = Watchlist((), checked_false_discoveries(false_discoveries))
    named: Iterable[Any] = each_given(series, exposure, covariates, group=group, column=column, time=time)
    if until is None and (isinstance(series, Mapping) or hasattr(series, "columns")):
        named = list(named)
        watch = watch._replace(last_date=question.last_date(named))
    watchlist += watching(watch).each(named, progress, known_count(series), chunk_size, executor)
    warn_caller(watchlist)
    return watchlist


def watching(watch: Watch) -> Batched[Watched]:
    watch = question.checked(watch)
    check = partial(question.watched, watch=watch)
    return Batched(check, partial(replayed, watch=watch), watch.options.device)
