"""From the kernel's verdicts, by step of a turn, to rows, by period of the series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuinar.model import MAX_ORDER
from gpuinar.questions.monitor import kernel as monitor_kernel
from gpuinar.questions.monitor.baseline import Start
from gpuinar.questions.monitor.kernel import CLOSED, COUNTED, EXCLUDED, SIDES, Judgement, ReplayRows
from gpuinar.questions.monitor.question import History, Watch

_LONGEST_BURST = 7  # in counts
# A count so many times the last alarm's is news: in a burst, which may still be building, and in a shift.
_ESCALATION = (3.0, 2.0)


class JudgedRows(NamedTuple):
    """Consecutive periods. Fields from ``side`` on are about an alarm, and mean nothing without one."""

    expected: np.ndarray  # NaN if the period was not judged, and 0 if it was closed
    thresholds: np.ndarray  # (periods, 2): up and down; NaN if no count would alarm
    log_p: np.ndarray
    log_low: np.ndarray  # the chance of so low a count, taken alone
    alarm: np.ndarray
    side: np.ndarray
    is_shift: np.ndarray
    began: np.ndarray
    total: np.ndarray  # of the counts since it began
    usual: np.ndarray  # what was then expected of them
    settled: np.ndarray
    # The defaults serve the pickles of earlier releases.
    is_unusual: Any = False  # the alarm is for lying outside the normal's band, and is not sudden
    normal: Any = np.nan  # (periods, 3): with the lowest and the highest count of its band

    @classmethod
    def blank(cls, size: int) -> "JudgedRows":
        fills = dict.fromkeys(("alarm", "is_shift", "settled", "is_unusual"), False) | {"side": 0, "began": 0}
        rows = cls(*(np.full(size, fills.get(name, np.nan)) for name in cls._fields))
        return rows._replace(thresholds=np.full((size, 2), np.nan), normal=np.full((size, 3), np.nan))

    @classmethod
    def joined(cls, parts: Sequence["JudgedRows"]) -> "JudgedRows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _forecast(data: ReplayRows, verdicts: Judgement, start: int, stop: int) -> np.ndarray:
    """The means of these steps as seen from the first. Later ones have learnt from the excess."""
    lags, ratios = verdicts.lags[start], np.empty(stop - start)
    for step in range(start, stop):
        ratios[step - start] = lags[0] if data.roles[step] == CLOSED else 1 + data.alpha @ (lags - 1)
        lags = np.append(ratios[step - start], lags[:-1])
    logs = data.log_baseline[start:stop] + data.columns[MAX_ORDER:][start:stop] @ verdicts.coefficients[start]
    baseline = np.exp(logs.clip(np.log(data.least_mean), np.log(data.most[start])))
    return np.maximum(baseline * ratios, data.least_mean)


def _against_the_normal(start: Start, verdicts: Judgement, rate: float) -> tuple[np.ndarray, ...]:
    """The line is the filter's as it was before the latest counts, or since a shift became the normal."""
    data, steps = start.stretch, np.arange(start.stretch.length)
    settled = np.maximum.accumulate(np.where(verdicts.settled[steps].any(axis=1), steps + 1, 0))
    settled = np.append(0, settled[:-1])
    columns = data.columns[MAX_ORDER:][steps]
    trusted = np.maximum(steps - data.settling, settled) * (not start.normal.is_restless)
    coefficients = verdicts.coefficients[trusted]
    logs = data.log_baseline[steps] + np.sum(columns * coefficients, axis=1)
    line = np.exp(logs.clip(np.log(data.least_mean), np.log(data.most[steps])))
    doubt = np.sum(columns @ data.covariance * columns, axis=1)
    return start.normal.judged(data.counts[steps], line, doubt, rate)


class _Verdicts(NamedTuple):
    """The answers to both questions by step, for the counts as given. Last axes of 2 are the sides."""

    expected: np.ndarray
    normal: np.ndarray
    outside: np.ndarray  # the first counts beyond the normal's band
    thresholds: np.ndarray
    log_p: np.ndarray
    kernel: Judgement


def _joined(history: History, start: Start, verdicts: Judgement, rate: float) -> _Verdicts:
    verdicts = Judgement(*(field[: start.stretch.length] for field in verdicts))
    normal, outside, log_p = _against_the_normal(start, verdicts, rate)
    log_p = np.minimum(log_p, verdicts.log_p - np.log1p(-start.normal.share))
    thresholds = SIDES * np.minimum(SIDES * outside, SIDES * verdicts.threshold)
    given = [history.as_given(each, start.first) for each in (verdicts.expected, normal, outside, thresholds)]
    if not history.counts_failures:
        return _Verdicts(given[0], given[1], outside, thresholds, log_p, verdicts)
    swapped = verdicts._replace(**{name: getattr(verdicts, name)[:, ::-1] for name in Judgement._fields[3:]})
    means = np.maximum(given[:2], start.stretch.least_mean)
    return _Verdicts(means[0], means[1], given[2][:, ::-1], given[3][:, ::-1], log_p[:, ::-1], swapped)


def rows_of(
    history: History, start: Start, judgement: Judgement, counts: np.ndarray, first: int, watch: Watch
) -> JudgedRows:
    """The periods that have these counts, from position ``first``. Earlier steps only led up to them."""
    rows, data = JudgedRows.blank(len(counts)), start.stretch
    expected, normal, outside, limits, log_p, sudden = _joined(history, start, judgement, watch.rate)
    positions = history.positions[start.first :]
    roles, is_own = data.roles[: len(positions)], positions >= first
    is_judged = (roles == COUNTED) | (roles == EXCLUDED)
    given = history.as_given(data.counts[: len(positions)], start.first)
    (steps,) = (is_own & is_judged).nonzero()
    at = positions[steps] - first
    given[steps] = counts[at]
    limits[:, 0] = np.maximum(limits[:, 0], watch.min_count)
    limits[np.maximum(expected, normal) < watch.min_count, 1] = -1
    most = np.full(len(roles), np.inf) if history.trials is None else history.trials[start.first :]
    rows.expected[positions[is_own & (roles == CLOSED)] - first] = 0
    rows.expected[at] = np.minimum(expected, most)[steps]
    rows.normal[at] = np.column_stack([normal, outside[:, ::-1] + SIDES]).clip(0, most[:, None])[steps]
    rows.log_low[at] = sudden.log_single[steps, 1]
    rows.thresholds[at] = np.where((limits < 0) | (limits > most[:, None]), np.nan, limits)[steps]
    rows.log_p[at] = np.minimum(log_p[steps][:, watch.sides].min(axis=1) + np.log(len(watch.sides)), 0)

    def mark(alarms: np.ndarray, side: int, began: int, usual: np.ndarray) -> np.ndarray:
        """Record the alarms of one episode, and give the number of its counts up to each step."""
        part, at = slice(began, began + len(usual)), positions[alarms] - first
        is_in = roles[part] == roles[began]
        rows.alarm[at], rows.side[at], rows.began[at] = True, side, positions[began]
        rows.total[at] = (is_in * given[part]).cumsum()[alarms - began]
        rows.usual[at] = (is_in * usual).cumsum()[alarms - began]
        return is_in.cumsum()

    is_loud = is_own[:, None] & is_judged[:, None] & (SIDES * (given[:, None] - limits) >= 0)
    for side in watch.sides:
        # A high spell lasts while the counts stay over halfway from the normal to the edge of its band.
        is_ended = is_judged & (SIDES[side] * (2 * given - normal - outside[:, side]) < 0)
        (beyond,) = (is_judged & (SIDES[side] * (given - outside[:, side]) >= 0)).nonzero()
        spells = np.cumsum(is_ended | (np.diff(roles == EXCLUDED, prepend=False) & is_judged))[beyond]
        for spell in np.split(beyond, np.flatnonzero(np.diff(spells)) + 1):
            if len(alarms := spell[is_loud[spell, side]]):
                mark(alarms, side, spell[0], normal[spell[0] : spell[-1] + 1])
                rows.is_unusual[positions[alarms] - first] = True
    for side in watch.sides:
        (alarms,) = (is_loud[:, side] & sudden.alarm[:, side]).nonzero()
        for began in np.unique(sudden.began[alarms, side]):
            episode = alarms[sudden.began[alarms, side] == began]
            usual = history.as_given(_forecast(data, sudden, began, episode[-1] + 1), start.first + began)
            ages, at = mark(episode, side, began, usual), positions[episode] - first
            onset = sudden.first_alarm[episode[0], side] - began
            rows.is_shift[at] = (ages[onset] > monitor_kernel.LONGEST_ONSET) | (
                ages[episode - began] > _LONGEST_BURST
            )
            rows.settled[at], rows.is_unusual[at] = sudden.settled[episode, side], False
    return rows


def _escalates(rows: JudgedRows, counts: np.ndarray, at: int, earlier: int) -> bool:
    """Whether a count is far beyond the last alarm's level, both as a ratio and for chance."""
    sign, expected = SIDES[rows.side[at]], rows.expected[at]
    level = sign * max(sign * counts[earlier] * expected / rows.expected[earlier], sign * expected)
    band = abs(rows.normal[at, 2 - rows.side[at]] - rows.normal[at, 0])
    margin = band * np.sqrt(level / rows.normal[at, 0])
    limit = level * _ESCALATION[int(rows.is_shift[earlier])] ** sign
    return bool(sign * (counts[at] - limit) > 0 and abs(counts[at] - level) > margin)


def continuing(rows: JudgedRows, counts: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each alarm follows one that was reported, and whether only rows before ``first`` can tell.

    An alarm continues if one on its side was raised since it began, or in the last period that was judged.
    But a count that escalates is a burst of its own, and its row is rewritten to say so.
    """
    goes_on, is_unsure = np.zeros((2, len(rows.alarm)), bool)
    judged, last = np.flatnonzero(~np.isnan(rows.log_p)), dict[int, int]()
    for at in np.flatnonzero(rows.alarm).tolist():
        number, side = judged.searchsorted(at), rows.side[at]
        earliest = min(rows.began[at] - first, judged[number - 1] if number else -1)
        goes_on[at] = side in last and last[side] >= earliest
        is_unsure[at] = earliest < 0 and not goes_on[at]
        if goes_on[at] and _escalates(rows, counts[first:], at, last[side]):
            goes_on[at] = rows.is_shift[at] = rows.is_unusual[at] = False
            rows.began[at], rows.total[at], rows.usual[at] = first + at, counts[first + at], rows.expected[at]
        last[side] = at
    return goes_on, is_unsure
