"""What each change of a course is worth, and the best change that a segment lacks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuinar.course.answers import FittedCourse
from gpuinar.course.stretch import Refit, Stretch
from gpuinar.model.course import BEND, STEP, SegmentForm, basis, course_length
from gpuinar.model.criterion import DISPERSION_FLOOR, LEAST_DISPERSION
from gpuinar.model.options import Options

_SURE_ROWS = 100  # in a shorter series, no rough gain is trusted


def forms_without(segment_forms: list[SegmentForm], j: int, options: Options) -> Iterator[list[SegmentForm]]:
    """The ways to do without start ``j``: the merged segment flat or sloped, and bends made steps."""
    before, (merged, _), after = segment_forms[: j - 1], segment_forms[j - 1 : j + 1], segment_forms[j + 1 :]
    if options.trend == "bends":
        yield [*before, merged, *after]
        return
    slopes = {(merged.kind, merged.sloped)} | {(merged.kind | BEND, s) for s in {False, options.may_bend}}
    seen = []
    for step in (0, STEP):
        for kind, sloped in sorted(slopes):
            form = [*before, SegmentForm(merged.start, kind | step, sloped), *after]
            for k in range(max(j - 1, 1), len(form)):
                start, freed, is_sloped = form[k]
                freed |= step * (k <= j) | BEND * (is_sloped != form[k - 1].sloped)
                form[k] = SegmentForm(start, freed if is_sloped or form[k - 1].sloped else STEP, is_sloped)
            if form not in seen:
                seen.append(form)
                yield form


def without(
    fitted_course: FittedCourse, change: int, options: Options
) -> tuple[float, Stretch, list[SegmentForm], Refit]:
    """The MDL lost without a change, when its neighbourhood and the lags are fitted again; and that fit."""
    stretch = Stretch(fitted_course, change, change + 2)
    segment_forms = fitted_course.course.segment_forms
    rows = fitted_course.series.positions
    first, stop = stretch.numbers.start, stretch.numbers.stop
    kept, trials = stretch.refit(stretch.segment_forms, lags=True), []
    steadiness = stretch.chi_square(kept) / stretch.kept.sum()
    for form in forms_without(stretch.segment_forms, change + 1 - first, options):
        fit = stretch.refit(form, lags=True)
        rise = fit.loss - kept.loss
        if options.dispersion == "auto" and fitted_course.dispersion <= DISPERSION_FLOOR:
            # Counts this steady are compared under their own dispersions, as they are in the search.
            both = max(steadiness, LEAST_DISPERSION) * stretch.chi_square(fit) / stretch.kept.sum()
            rise *= max(fitted_course.dispersion / max(np.sqrt(both), LEAST_DISPERSION), 1)
        rise += stretch.small_jumps_length(form, fit) - stretch.small_jumps_length(
            stretch.segment_forms, kept
        )
        trials.append(
            (rise + course_length(segment_forms[:first] + form + segment_forms[stop:], rows), form, fit)
        )
    cost, form, fit = min(trials, key=lambda trial: trial[0])
    return float(cost - course_length(segment_forms, rows)), stretch, form, fit


def doubtful(fitted_course: FittedCourse) -> np.ndarray:
    """The changes that might not pay for themselves, judged by how far the course is from one line there."""
    series, course, dispersion, _ = fitted_course
    count = len(fitted_course.course.starts) - 1
    if series.n < _SURE_ROWS or not count:
        return np.arange(count)
    rows, starts = series.positions, series.positions.searchsorted(course.starts)
    weight = (1 - course.alpha.sum()) ** 2 * series.scale / (dispersion * (1 + series.kappa * series.scale))
    ages = rows - course.starts.repeat(np.diff(starts, append=series.n))
    total, first, second = (
        np.add.reduceat(values, starts) for values in (weight, weight * ages, weight * ages**2)
    )
    centre, slope = first / total, course.slopes
    spread, level = second - first * centre, course.log_levels + slope * centre
    between = 1 / (1 / total[1:] + 1 / total[:-1])
    dx = np.diff(course.starts + centre)
    dy = np.diff(level)
    xx, xy, yy = (
        within[1:] + within[:-1] + between * apart
        for within, apart in ((spread, dx * dx), (spread * slope, dx * dy), (spread * slope**2, dy * dy))
    )
    gain = (yy - xy**2 / np.maximum(xx, 1e-300)) / 2
    is_sparse = total < _SURE_ROWS / 10  # Too few counts for a quadratic to hold.
    is_faint = gain < np.log(series.n) * (1 + 5 * course.sloped.any())
    return (is_faint | (yy < 6 * np.log(series.n)) | is_sparse[1:] | is_sparse[:-1]).nonzero()[0]


def sizes_of(fitted_course: FittedCourse) -> np.ndarray:
    """How far each change takes the course's logarithm from the line before it, within the next segment."""
    course = fitted_course.course
    return np.maximum(
        np.abs(course.jumps), np.abs(course.jumps + np.diff(course.slopes) * course.lengths[1:])
    )


class Addition(NamedTuple):
    """One change more in a stretch of one segment."""

    gain: float  # in MDL
    segment_forms: list[SegmentForm]
    fit: Refit


def best_change(
    stretch: Stretch, whole: Refit, segment_form: SegmentForm, options: Options, at: int | None = None
) -> Addition | None:
    """The best step or bend in one segment, whose fit is ``whole``: anywhere, or ``at`` a position."""
    rows, additions = stretch.positions[stretch.kept], []
    span = options.course_span(stretch.fitted_course.series.n)
    rank = stretch.kept.cumsum() - 1
    allowed = (
        stretch.kept & (rank >= span) & (rank <= len(rows) - span) if at is None else stretch.positions == at
    )
    kinds = [STEP] * (options.trend != "bends") + [BEND] * options.may_bend
    for kind, merit in _merits(stretch, whole, segment_form, kinds) if allowed.any() else ():
        place = int(stretch.positions[np.where(allowed, merit, -1).argmax()])
        segment_forms = [segment_form, SegmentForm(place, kind, segment_form.sloped or kind == BEND)]
        fit = stretch.refit(segment_forms, lags=True, start=whole)
        additions.append(
            Addition(
                whole.loss
                - fit.loss
                + course_length([segment_form], rows)
                - course_length(segment_forms, rows),
                segment_forms,
                fit,
            )
        )
    return max(additions, key=lambda addition: addition.gain, default=None)


def _merits(
    stretch: Stretch, fit: Refit, segment_form: SegmentForm, kinds: list[int]
) -> Iterator[tuple[int, np.ndarray]]:
    """The score statistic of a change of each kind at every position, by sums from the end."""

    def onward(values: np.ndarray) -> np.ndarray:
        return values[::-1].cumsum(axis=0)[::-1]

    root, lag_effects = stretch.roots(fit), stretch.lag_effects(fit)
    present = np.linalg.qr(
        root[:, None] * stretch.derivatives(fit, basis([segment_form], stretch.positions), False)
    ).Q
    residual = root * (stretch.counts - fit.means)
    vectors = root[:, None] * np.column_stack([residual - present @ (present.T @ residual), present])
    products = fit.means[:, None] * vectors
    for lag, lag_effect in enumerate(lag_effects, 1):
        products[:-lag] -= (lag_effect[:, None] * vectors)[lag:]
    products = onward(products)
    lasting = root * (fit.means - lag_effects.sum(axis=0))
    squares = onward(lasting**2)
    for kind in kinds:
        if kind == STEP:
            scores, norms = products, squares - lasting**2 + (root * fit.means) ** 2
        else:
            lagging = root * (np.arange(1, len(lag_effects) + 1) @ lag_effects)
            first = onward(squares) - squares
            mixed = onward(lasting * lagging)
            scores = onward(products) - products
            norms = 2 * (onward(first + mixed) - mixed) - first + onward(lagging**2)
        yield (
            kind,
            scores[:, 0] ** 2 / np.maximum(norms - np.sum(scores[:, 1:] ** 2, axis=1), 1e-6 * norms + 1e-300),
        )
