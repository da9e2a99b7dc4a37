"""From the kernel's verdicts, by step of a turn, to rows, by period of the series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuinar.model.criterion import MAX_ORDER
from gpuinar.questions.monitor.baseline import Start
from gpuinar.questions.monitor.kernel import (
    CLOSED,
    COUNTED,
    EXCLUDED,
    LARGEST_MEAN,
    LONGEST_ONSET,
    Judgement,
    ReplayRows,
)
from gpuinar.questions.monitor.question import History

_LONGEST_BURST = 7  # in counts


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

    @classmethod
    def blank(cls, size: int) -> "JudgedRows":
        fills = {"alarm": False, "side": 0, "is_shift": False, "began": 0, "settled": False}
        rows = cls(*(np.full(size, fills.get(name, np.nan)) for name in cls._fields))
        return rows._replace(thresholds=np.full((size, 2), np.nan))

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
    baseline = np.exp(logs.clip(np.log(data.least_mean), np.log(LARGEST_MEAN)))
    return np.maximum(baseline * ratios, data.least_mean)


def rows_of(
    history: History, start: Start, verdicts: Judgement, edges: np.ndarray, sides: list[int]
) -> JudgedRows:
    """The periods from the first edge to the second. Earlier steps only brought the kernel up to date."""
    rows = JudgedRows.blank(edges[1] - edges[0])
    data = start.stretch
    positions = history.positions[start.first :]
    roles, is_own = data.roles[: len(positions)], positions >= edges[0]
    rows.expected[positions[is_own & (roles == CLOSED)] - edges[0]] = 0
    (steps,) = (is_own & ((roles == COUNTED) | (roles == EXCLUDED))).nonzero()
    at, limits = positions[steps] - edges[0], verdicts.threshold[steps]
    rows.expected[at] = verdicts.expected[steps]
    rows.log_low[at] = verdicts.log_single[steps, 1]
    rows.thresholds[at] = np.where(limits < 0, np.nan, limits)
    rows.log_p[at] = np.minimum(verdicts.log_p[steps][:, sides].min(axis=1) + np.log(len(sides)), 0)
    for side in sides:
        alarms = steps[verdicts.alarm[steps, side]]
        for began in np.unique(verdicts.began[alarms, side]):
            episode = alarms[verdicts.began[alarms, side] == began]
            part, at = slice(began, episode[-1] + 1), positions[episode] - edges[0]
            is_in = roles[part] == roles[began]
            ages, onset = is_in.cumsum(), verdicts.first_alarm[episode[0], side] - began
            rows.alarm[at], rows.side[at], rows.began[at] = True, side, positions[began]
            rows.is_shift[at] = (ages[onset] > LONGEST_ONSET) | (ages[episode - began] > _LONGEST_BURST)
            rows.total[at] = (is_in * data.counts[part]).cumsum()[episode - began]
            rows.usual[at] = (is_in * _forecast(data, verdicts, began, episode[-1] + 1)).cumsum()[
                episode - began
            ]
            rows.settled[at] = verdicts.settled[episode, side]
    return rows


def continuing(rows: JudgedRows, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each alarm follows one that was reported, and whether only rows before ``first`` can tell.

    An alarm continues if one on its side was raised since it began, or in the last period that was judged.
    """
    goes_on, is_unsure = np.zeros((2, len(rows.alarm)), bool)
    judged, last = np.flatnonzero(~np.isnan(rows.log_p)), dict[int, int]()
    for at in np.flatnonzero(rows.alarm).tolist():
        number, side = judged.searchsorted(at), rows.side[at]
        earliest = min(rows.began[at] - first, judged[number - 1] if number else -1)
        goes_on[at] = side in last and last[side] >= earliest
        is_unsure[at], last[side] = earliest < 0 and not goes_on[at], at
    return goes_on, is_unsure
