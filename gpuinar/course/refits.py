"""A course fitted again by the kernel with other changes, under the same terms, variance and spikes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuinar.course import batches
from gpuinar.course.answers import Answer, FittedCourse, likelihoods
from gpuinar.course.batches import CourseJob
from gpuinar.course.candidates import Candidates
from gpuinar.course.kernel.rounds import Restart
from gpuinar.course.kernel.state import A_STEP, FEWEST_COLUMNS, FLAT, SLOPED
from gpuinar.model import DISPERSION_FLOOR, STEP, CountSeries, Course, Options, Terms, lag_ceiling, tuning

# In a longer series a change is weighed on its two segments, and so many more each way within this distance.
_LONGEST_WHOLE, _NEIGHBOURS, _AROUND = 4096, 2, 2048
_SMALL_SHARE = 0.25  # a smaller part of a series would move its lags and its kind of course too freely
_SURE_ROWS = 256  # in a shorter series, no rough gain is trusted
_SURE_COUNTS = 10  # with fewer in a segment, its loss is not quadratic


def held(fitted: FittedCourse, options: Options, begin: int = 0, end: int | None = None) -> CourseJob:
    """The job of these positions of a fit, in which only the course and the lags may move."""
    series, course, dispersion, terms = fitted
    positions, order = np.arange(begin, end or course.length), course.alpha.size
    assert series.baseline is not None
    level, logs = series.baseline[positions], course.log_at(positions).clip(-600, 600)
    given = Terms(length=len(positions), exposure=level / np.exp(logs))
    counts = CountSeries(series.counts[positions])
    # These sizes are the fit's own, or else few, which spares compiling.
    length = max(len(positions), min(course.length, _LONGEST_WHOLE))
    candidates = Candidates(given, counts.n, False, FEWEST_COLUMNS * (length <= tuning.LONG))
    job = batches.first_job(counts, candidates, replace(options, n_changes=None), series.n, length)
    (inside,) = ((course.starts >= begin) & (course.starts <= positions[-1])).nonzero()
    job = batches.with_room(job, len(inside))
    state = job.state._replace(dispersion=np.float64(dispersion), kappa=np.float64(series.kappa))
    state = state._replace(codes=np.zeros_like(state.codes))
    codes = np.where(course.sloped, course.kinds | SLOPED, np.where(course.kinds & STEP, FLAT, course.kinds))
    state.codes[batches.observed_from(job.counts, course.starts[inside[1:]] - begin)] = codes[inside[1:]]
    state.codes[0] = FLAT | SLOPED * course.sloped[inside[0]]
    state.logs[: len(logs)] = logs + candidates.centre(given)
    state.alpha[:, :order], state.orders[:] = course.alpha, order
    is_inside = (series.spikes >= begin) & (series.spikes <= positions[-1])
    state.spikes[spikes := series.spikes[is_inside] - begin] = True
    state.stand_ins[spikes] = series.spike_means[is_inside] / level[spikes]
    dates = [each.start for each in terms.patterns] if terms else []
    patterns = [date - begin for date in dates if begin < date <= positions[-1]]
    job.pins[batches.observed_from(job.counts, patterns)] = A_STEP
    ceiling = max(lag_ceiling(series.n), float(course.alpha.sum()))
    rules: Any = {"frozen": True, "min_order": order, "max_order": order, "ceiling": ceiling}
    return job._replace(state=state, rules=job.rules._replace(**rules))


def refitted(jobs: Sequence[CourseJob], starts: Sequence[Restart], options: Options) -> list[Answer]:
    series = [CountSeries(job.counts) for job in jobs]
    return batches.answers_of(batches.settings_after(jobs, series, starts, options))


def with_one_change(jobs: Sequence[CourseJob], options: Options, at: int | None = None) -> list[Answer]:
    if at is not None:
        placed = [batches.with_changes_at(job, np.array([at])) for job in jobs]
        return refitted(placed, batches.PLACED, options)
    jobs = [job._replace(rules=job.rules._replace(changes=1)) for job in jobs]
    return refitted(jobs, (*batches.REFIT, *batches.COUNTED), options)


def _window(course: Course, change: int) -> tuple[int, int]:
    """The first segment on which a change is weighed, and the one after the last."""
    if course.length <= _LONGEST_WHOLE:
        return 0, len(course.starts)
    first, last = course.starts.searchsorted(course.starts[change + 1] + np.array([1 - _AROUND, _AROUND]))
    return max(first - 1, change - _NEIGHBOURS, 0), min(last, change + 2 + _NEIGHBOURS)


def evidence_for(changes: Sequence[tuple[FittedCourse, int]], options: Options) -> list[float]:
    """The MDL that each course loses without one of its changes, when the others take their best kinds."""
    jobs, keys, fewer = dict[tuple[int, int, int], CourseJob](), [], []
    for fitted, change in changes:
        course, (first, last) = fitted.course, _window(fitted.course, change)
        begin, end = np.append(course.starts, course.length)[[first, last]].tolist()
        if (key := (id(fitted), first, last)) not in jobs:
            jobs[key] = job = held(fitted, options, begin, end)
            if end - begin < _SMALL_SHARE * course.length:
                local: Any = {"excerpt": True, "slopes": bool(job.rules.slopes and course.sloped.any())}
                jobs[key] = job._replace(rules=job.rules._replace(**local))
        keys.append(key)
        others = np.delete(course.starts[first + 1 : last], change - first)
        fewer.append(batches.with_changes_at(jobs[key], others - begin))
    kept = dict(zip(jobs, refitted(list(jobs.values()), batches.REFIT, options), strict=True))
    values = []
    reduced = refitted(fewer, batches.PLACED, options)
    for (fitted, _), key, without in zip(changes, keys, reduced, strict=True):
        pair, sloped = (without, kept[key]), np.delete(fitted.course.sloped, slice(*key[1:]))
        costs = [answer.best.objective for answer in pair]
        if options.dispersion == "auto" and fitted.dispersion <= DISPERSION_FLOOR:
            # Counts this steady are compared under their own dispersions, as they are in the search.
            costs = [objective for _, objective in likelihoods(pair)]
        rows = without.series.positions
        outside = fitted.series.n - len(rows), len(sloped), sloped.any()
        if any(outside):
            for i, course in enumerate(answer.fitted.course for answer in pair):
                costs[i] += course.code_length(rows, *outside) - course.code_length(rows)
        values.append(float(costs[0] - costs[1]))
    return values


def doubtful(fitted_course: FittedCourse) -> np.ndarray:
    """The changes that might not pay for themselves, judged by how far the course is from one line there."""
    series, course, dispersion, _ = fitted_course
    count = len(fitted_course.course.starts) - 1
    if series.n < _SURE_ROWS or not count:
        return np.arange(count)
    rows, starts = series.positions, series.positions.searchsorted(course.starts)
    weight = (1 - course.alpha.sum()) ** 2 * series.scale / (dispersion * (1 + series.kappa * series.scale))
    ages = rows - course.starts.repeat(np.diff(starts, append=series.n))
    total, first, second = (np.add.reduceat(weight * ages**power, starts) for power in range(3))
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
    is_sparse = total < _SURE_COUNTS
    is_faint = gain < np.log(series.n) * (1 + 5 * course.sloped.any())
    return (is_faint | (yy < 6 * np.log(series.n)) | is_sparse[1:] | is_sparse[:-1]).nonzero()[0]
