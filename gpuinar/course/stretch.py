"""A few segments of a course, fitted again on the host in any form. The rest of the model stays as it is."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuinar.common.linear import solved
from gpuinar.course.answers import FittedCourse
from gpuinar.model.course import BEND, STEP, SegmentForm, basis, lag_ceiling, small_jump_length
from gpuinar.model.deviance import half_deviances
from gpuinar.model.lags import PRESAMPLE, lag_place, sources

_MOST_STEPS, _LONGEST_STEP, _NEGLIGIBLE = 25, 4.0, 1e-3
_PAGE = 2**15


class Refit(NamedTuple):
    """A stretch's fit. ``loss`` is its half-deviance over the dispersion, and any that other rows gain."""

    loss: float
    logs: np.ndarray  # what it adds to the logarithm of the baseline, at each position
    alpha: np.ndarray
    means: np.ndarray


class Stretch:
    """The segments from ``first`` up to ``stop``, and each neighbour that is joined to them.

    Attributes:
        numbers, segment_forms: Those segments.
        positions: Theirs. The other arrays have an entry for each.
        kept: Whether it is a row.
        fitted: The course as it was fitted.
    """

    def __init__(self, fitted_course: FittedCourse, first: int, stop: int, *, halo: bool = True) -> None:
        series, course, self.dispersion = fitted_course[:3]
        self.fitted_course = fitted_course
        self.kappa = series.kappa
        count = len(course.starts)

        def is_joined(j: int) -> bool:
            is_apart = (
                0 < j < count and course.kinds[j] & STEP and (course.kinds[j] & BEND or not course.sloped[j])
            )
            return halo and 0 < j < count and not is_apart

        self.numbers = range(first - is_joined(first), stop + is_joined(stop))
        numbers = slice(self.numbers.start, self.numbers.stop)
        self.segment_forms = list(
            map(
                SegmentForm,
                *(field[numbers].tolist() for field in (course.starts, course.kinds, course.sloped)),
            )
        )
        begin = self.segment_forms[0].start
        end = course.starts[numbers.stop] if numbers.stop < count else course.length
        self.positions, order = np.arange(begin, end), course.alpha.size
        counts = series.counts[begin:end]
        is_spike = np.isin(self.positions, series.spikes)
        self.kept, self.counts = ~np.isnan(counts) & ~is_spike, np.nan_to_num(counts)
        assert series.baseline is not None
        self._level = series.baseline[begin:end]
        self._logs = course.log_at(self.positions)
        self._past = series.past[lag_place(begin, order) : lag_place(end, 0)]
        # Whose level each lag is a departure from, or -1 if it stays as it is.
        early = -1 if begin else self.kept.nonzero()[0][:PRESAMPLE][: PRESAMPLE // 2][-1]
        source = sources(~np.isnan(counts))
        source = np.where(source < 0, early, np.where(is_spike[source], -1, source))
        self._source = np.append(np.full(order, early), source)
        self._alpha = course.alpha
        self.fitted = self._at(self._logs, course.alpha)

    def lags(self, logs: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The level, and each lag's departure from its own."""
        growth = np.exp(np.clip(logs - self._logs, -60, 60))
        order = len(self._past) - len(logs)
        past = self._past / np.append(growth, 1)[self._source]
        return self._level * growth, [past[order - lag : -lag] for lag in range(1, order + 1)]

    def means(self, logs: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """The conditional means under this course."""
        level, lags = self.lags(logs)
        return level * sum((a * lag for a, lag in zip(alpha, lags, strict=True)), 1 - alpha.sum())

    def losses(self, means: np.ndarray) -> np.ndarray:
        """Each position's half-deviance over the dispersion."""
        return np.where(self.kept, half_deviances(self.counts, means, self.kappa), 0) / self.dispersion

    def chi_square(self, fit: Refit) -> float:
        """Pearson's, for a dispersion of 1."""
        return float(np.sum((self.roots(fit) * (self.counts - fit.means)) ** 2) * self.dispersion)

    def roots(self, fit: Refit) -> np.ndarray:
        """One over each row's standard deviation."""
        return self.kept / np.sqrt(self.dispersion * fit.means * (1 + self.kappa * fit.means))

    def lag_effects(self, fit: Refit) -> np.ndarray:
        """By how much each mean falls as the logarithm of each lag's level rises: ``(order, positions)``."""
        level, lags = self.lags(fit.logs)
        order = len(fit.alpha)
        moves = [self._source[order - lag : -lag] >= 0 for lag in range(1, order + 1)]
        return np.reshape(
            [a * level * lag * m for a, lag, m in zip(fit.alpha, lags, moves, strict=True)], (-1, len(level))
        )

    def derivatives(self, fit: Refit, columns: np.ndarray, with_alpha: bool) -> np.ndarray:
        """Of the means, by the coefficients of these columns of the course, and then by alpha."""
        gradient, order = fit.means[:, None] * columns, len(fit.alpha)
        for lag, lag_effect in enumerate(self.lag_effects(fit), 1):
            if fit.alpha[lag - 1]:
                gradient -= lag_effect[:, None] * columns[self._source[order - lag : -lag]]
        if not with_alpha:
            return gradient
        level, lags = self.lags(fit.logs)
        return np.column_stack([gradient, *(level * (lag - 1) for lag in lags)])

    @cached_property
    def _elsewhere(self) -> np.ndarray:
        """What the other rows say of alpha."""
        series, course, dispersion, _ = self.fitted_course
        rows = series.positions[
            (series.positions < self.positions[0]) | (series.positions > self.positions[-1])
        ]
        stride = len(rows) // _PAGE + 1
        rows, order = rows[::stride], course.alpha.size
        assert series.baseline is not None
        level, lags = series.baseline[rows], series.lags[rows, :order] - 1
        lags *= (level / np.sqrt(dispersion * series.variance(level * (1 + lags @ course.alpha))))[:, None]
        return stride * lags.T @ lags

    def refit(
        self, segment_forms: Sequence[SegmentForm], *, lags: bool = False, start: Refit | None = None
    ) -> Refit:
        """The best course of this form, by Gauss-Newton steps. With ``lags``, alpha moves too."""
        columns = basis(segment_forms, self.positions)
        now = (start or self.fitted)._replace(loss=np.inf)
        lags, width = lags and now.alpha.size > 0, columns.shape[1]
        for _ in range(_MOST_STEPS):
            # The first step is from a course that need not be of this form.
            is_first = now.loss == np.inf
            gradient = self.derivatives(
                now, np.column_stack([now.logs * is_first, columns]), lags and not is_first
            )
            root = self.roots(now)
            caution = np.maximum(0.5 + 0.5 * self.counts / now.means, 1) ** 0.5
            gradient *= (root * caution)[:, None]
            target = root / caution * (self.counts - now.means) + gradient[:, 0]
            gradient = gradient[:, 1:]
            information, score = gradient.T @ gradient, gradient.T @ target
            step, gain = self._step(information, score, now.alpha, width)
            if not is_first and gain < _NEGLIGIBLE:
                break
            moved = columns @ step[:width] - now.logs * is_first
            share = 1.0 if is_first else _LONGEST_STEP / max(np.abs(moved[self.kept]).max(), _LONGEST_STEP)
            for _ in range(5):
                trial = self._at(now.logs + share * moved, now.alpha + share * step[width:])
                if trial.loss <= now.loss:
                    break
                share /= 3
            else:
                break
            now = trial
        return now

    def _step(
        self, information: np.ndarray, score: np.ndarray, alpha: np.ndarray, width: int
    ) -> tuple[np.ndarray, float]:
        """The step, with one entry for each lag after the course's, and its gain. Alpha keeps its bounds."""
        if len(score) == width:
            step = solved(information, score)
            return np.append(step, 0 * alpha), step @ score / 2
        information[width:, width:] += self._elsewhere
        score[width:] -= self._elsewhere @ (alpha - self._alpha)
        free, step = np.ones(len(score), bool), np.zeros(len(score))
        for _ in range(3):
            step[free] = solved(information[np.ix_(free, free)], (score - information @ (step * ~free))[free])
            if not (is_low := free[width:] & (alpha + step[width:] < 0)).any():
                break
            free[width:] &= ~is_low
            step[width:][is_low] = -alpha[is_low]
        moved = np.maximum(alpha + step[width:], 0)
        step[width:] = (
            moved * min(lag_ceiling(self.fitted_course.series.n) / max(moved.sum(), 1e-9), 1) - alpha
        )
        step[:width] = solved(
            information[:width, :width], score[:width] - information[:width, width:] @ step[width:]
        )
        return step, step @ (score - information @ step / 2)

    def _at(self, logs: np.ndarray, alpha: np.ndarray) -> Refit:
        means, shift = self.means(logs, alpha), alpha - self._alpha
        elsewhere = shift @ self._elsewhere @ shift / 2 if shift.any() else 0
        return Refit(float(self.losses(means).sum() + elsewhere), logs, alpha, means)

    def small_jumps_length(self, segment_forms: Sequence[SegmentForm], fit: Refit) -> float:
        """What the small jumps of a fit of this form cost."""
        at = (
            np.array([start for start, *form in segment_forms[1:] if form == [STEP | BEND, True]], int)
            - self.positions[0]
        )
        return float(
            small_jump_length(
                np.log(self.fitted_course.series.n), fit.logs[at] - 2 * fit.logs[at - 1] + fit.logs[at - 2]
            ).sum()
        )
