"""Confidence intervals for the places of a course's changes, by the profile of the loss."""

import numpy as np

from gpuinar.course.stretch import Refit, Stretch
from gpuinar.inference.calibration import thresholds
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.misfit import CLEAR_GAIN, beyond_span, is_cramped
from gpuinar.inference.sizes import Inflation, local_dispersions
from gpuinar.model.course import STEP

_ANCHORS, _ROUNDS = 7, 2
# Refits are needless if all places within so many thresholds move less than this share of a segment.
_ROUGH_CONTENTION, _NEGLIGIBLE_SHARE = 10, 0.1
_TIE = 1e-6
# The loss has a kink at every row, so a wrong place wins by more than a smooth parameter's would.
_KINK = 1.15


class _Places:
    """One change, its two segments and the rows to which it can move. Its neighbours may then move too."""

    def __init__(self, model: FittedModel, change: int) -> None:
        self.stretch = Stretch(model.fitted_course, change, change + 2, halo=False)
        start, self.estimate, stop = model.bounds[change : change + 3]
        self.rows = np.arange(start + model.spans[change], stop - model.spans[change + 1] + 1)
        self.shorter = min(self.estimate - start, stop - self.estimate)
        self._positions = model.series.positions

    def fit(self, row: int, start: Refit | None = None) -> Refit:
        """The two segments, with the change at this row."""
        first, second = self.stretch.segment_forms
        return self.stretch.refit([first, second._replace(start=self._positions[row])], start=start)

    def losses(self, row: int) -> np.ndarray:
        """The loss with a step at each of ``rows``, between the two lines that suit one at ``row``."""
        stretch, fit = self.stretch, self.fit(row)
        steps, logs, size = np.arange(len(fit.logs)), fit.logs, len(fit.logs)
        _, before = stretch.lags(first := logs[0] + (logs[1] - logs[0]) * steps)
        level, after = stretch.lags(second := logs[-1] + (logs[-1] - logs[-2]) * (steps - size + 1))
        means = stretch.means(second, fit.alpha)
        early, late = stretch.losses(stretch.means(first, fit.alpha)), stretch.losses(means)
        totals = early.cumsum() - early + late[::-1].cumsum()[::-1]
        # In the first rows after a step, some lags still lie under the first line.
        for age in reversed(range(len(fit.alpha))):
            means = np.maximum(means + fit.alpha[age] * level * (before[age] - after[age]), 1e-300)
            totals[: max(size - age, 0)] += (stretch.losses(means) - late)[age:]
        return totals[self._positions[self.rows] - stretch.positions[0]]


def _step(model: FittedModel, change: int, level: float, dependence: float) -> list[int]:
    places = _Places(model, change)
    rows, values = places.rows, places.losses(places.estimate)
    margins = thresholds(model, change, rows, level, dependence) / model.dispersion + _TIE

    def within(times: float) -> np.ndarray:
        return rows[
            (values <= values.min() + times * np.maximum(margins, times > 1)) | (rows == places.estimate)
        ]

    if np.abs(within(_ROUGH_CONTENTION) - places.estimate).max() > _NEGLIGIBLE_SHARE * places.shorter:
        tried = {places.estimate}
        for turn in range(1 + _ROUNDS):
            near = within(2 if turn else _ROUGH_CONTENTION)
            for row in set(near[np.linspace(0, len(near) - 1, 2 if turn else _ANCHORS).astype(int)]) - tried:
                values = np.minimum(values, places.losses(row))
                tried.add(row)
    ends = within(1)[[0, -1]].tolist()
    # Where the loss goes on falling past the minimum span, the places that it forbids are plausible too.
    for end, segment, neighbour in ((0, change, change + 1), (-1, change + 1, change)):
        span = model.spans[segment]
        if ends[end] == rows[end] or is_cramped(model.lengths[segment], span):
            rises = beyond_span(model, segment, neighbour, span) / model.dispersion
            if (
                rises[:-1].min() < rises[-1] - _TIE
                and (is_plausible := rises <= min(rises.min() + CLEAR_GAIN, 0) + margins[end]).any()
            ):
                left = 1 + int(is_plausible.argmax())
                ends.append(model.bounds[change + 2] - left if end else model.bounds[change] + left)
    return ends


def _bend(model: FittedModel, change: int, level: float, variance_inflation: Inflation) -> list[int]:
    places, ends = _Places(model, change), []
    fit = places.fit(places.estimate)
    margin = (
        _KINK
        * variance_inflation.quantile(level) ** 2
        / 2
        * variance_inflation.factor
        * local_dispersions(model)[change : change + 2].mean()
    )
    for side, last in ((-1, places.rows[0]), (1, places.rows[-1])):

        def rise(distance: int, side: int = side) -> float:
            return places.fit(places.estimate + side * distance, fit).loss - fit.loss

        # Outwards by doubling, until the loss is well past the margin; then the crossing is found by halving.
        room, distance, inside, outside = abs(last - places.estimate), 0, 0, None
        while distance < room:
            loss = rise(distance := min(max(2 * distance, places.shorter // 32, 1), room))
            inside, outside = (distance, None) if loss <= margin else (inside, outside or distance)
            if loss > 3 * margin:
                break
        while outside is not None and outside - inside > max(inside // 16, 1):
            middle = (inside + outside) // 2
            inside, outside = (middle, outside) if rise(middle) <= margin else (inside, middle)
        ends.append(places.estimate + side * inside)
    return ends


def course_interval(
    model: FittedModel, change: int, level: float, dependence: float, variance_inflation: Inflation
) -> tuple[int, int]:
    """The first and last plausible position. A change could lie anywhere in a run of missing values."""
    if pattern := model.patterns.get(change):
        return pattern.low, pattern.high
    has_step = model.fitted_course.course.kinds[change + 1] & STEP
    rows = (
        _step(model, change, level, dependence)
        if has_step
        else _bend(model, change, level, variance_inflation)
    )
    return int(model.series.positions[min(rows) - 1]) + 1, int(model.series.positions[max(rows)])
