"""From a question and the fit of its history to the kernel's arrays."""

from typing import NamedTuple

import numpy as np

from gpuinar.engine.scheduler import padded
from gpuinar.model.deviance import pearson_dispersion
from gpuinar.model.table import size_class
from gpuinar.questions.impact import columns as regressors
from gpuinar.questions.impact.columns import MOST_BEFORE, Blocks, Column, blocks_for
from gpuinar.questions.impact.kernel import FilterDesign, FilterRows, Origins, Priors, wander_for
from gpuinar.questions.impact.question import Question
from gpuinar.results.result import Result

FALSE_DATES = 10
# The outlooks are from the false dates, then from the event, and then from the end of the window.
AT_EVENT, AT_END = FALSE_DATES, FALSE_DATES + 1
_LEAST_DISPERSION = 0.25
_FEWEST_ROWS = 10


class FilterLayout(NamedTuple):
    """A design, and what is needed to read the kernel's answer. Arrays by position cover the blocks."""

    design: FilterDesign
    ahead: int  # the rows that the kernel looks ahead, as a size class
    blocks: Blocks
    columns: list[Column]
    baseline: np.ndarray  # by position: the count that a response of 0 stands for
    is_counted: np.ndarray  # by position: observed, and not in the roll-out
    totals: np.ndarray  # by block: the counts
    squares: np.ndarray  # by block: the sum of its positions' squared shares of it
    false_dates: np.ndarray  # the rows of those that there is room for
    false_rows: int  # the length of their windows
    shortfall: float  # by which the mean response is below the log of the mean
    scatter: float  # the variance of the response about the fit's level
    dispersion: float  # of single counts about that level


def _last_run(fit: Result) -> np.ndarray:
    """Two or more spikes that end the history, which may be a change too recent for a segment."""
    seen = np.flatnonzero(~np.isnan(fit.counts) & (fit.baseline > 0))
    run = seen[seen > np.setdiff1d(seen, fit.spikes)[-1]]
    return run if len(run) > 1 else run[:0]


def _level(fit: Result, is_fitted: np.ndarray, run: np.ndarray) -> np.ndarray:
    """The fit's course, but with half an event in a segment that had none."""
    level = fit.course.copy()
    for segment in fit.segments:
        part = slice(segment.start, segment.stop)
        weight = fit.baseline[part][is_fitted[part]].sum()
        level[part] = np.maximum(level[part], 0.5 / weight if weight else 1e-100)
    if run.size:
        level[run[0] :] = max(fit.counts[run].sum(), 0.5) / fit.baseline[run].sum()
    return level


def _line_through(counts: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The means of a Poisson regression on time, held back where the counts are too few to show a slope."""
    time, total = np.linspace(-0.5, 0.5, len(counts)), max(counts.sum(), 0.5)
    slopes = np.linspace(-8, 8, 161)
    sums = np.exp(np.outer(slopes, time)) @ baseline
    best = np.argmax(slopes * (counts @ time) - counts.sum() * np.log(sums) - slopes**2 / 8)
    return baseline * np.exp(slopes[best] * time) * total / sums[best]


def _false_dates(is_seen: np.ndarray, after: int) -> tuple[np.ndarray, int]:
    """Rows spread over the last two thirds of the history, each with a window that ends before the event."""
    rows, seen = len(is_seen), np.flatnonzero(is_seen)
    length = max(min(after, len(seen) // 4), 1)
    usable = seen[max(len(seen) // 3, _FEWEST_ROWS) :]
    usable = usable[usable + length <= rows]
    picks = np.linspace(len(usable) - 1, 0, min(FALSE_DATES, len(usable))).round().astype(int)
    return np.unique(usable[picks]), length


def _origins(false_dates: np.ndarray, blocks: Blocks, has_choices: bool) -> Origins:
    idle = np.zeros(FALSE_DATES - len(false_dates), np.int64)
    rows = np.concatenate([idle, false_dates, [blocks.before, blocks.before + blocks.after]])
    rounds = np.where(rows > 0, 3 if has_choices else 1, 0)
    rounds[[len(idle), AT_EVENT]] = 8 if has_choices else 2
    return Origins(rows, rounds)


def _priors(columns: list[Column], blocks: Blocks, width: int) -> Priors:
    def known_from(column: Column) -> int:
        if column.kind in ("step", "bend"):
            return int(np.searchsorted(blocks.edges, column.place, side="right"))
        return blocks.before + 1 if column.kind.startswith("event") else 0

    return Priors(
        padded(np.array([column.variance for column in columns], float), width, 1.0),
        padded(np.array([column.odds is not None for column in columns]), width),
        padded(np.log([column.odds or 1.0 for column in columns]), width),
        padded(np.array(list(map(known_from, columns))), width),
        padded(np.array([column.kind == "bend" for column in columns]) / blocks.before, width),
    )


def layout_of(question: Question, fit: Result) -> FilterLayout:
    """The rows of the history, and all that is said of the follow-up but its response, use no later count."""
    window, is_fitted = question.window, ~np.isnan(fit.counts) & (fit.baseline > 0)
    is_fitted[list(fit.spikes)] = False
    is_fitted[run := _last_run(fit)] = True
    blocks = blocks_for(fit.counts, window)
    positions, before = blocks.positions, blocks.before
    level, is_fitted = _level(fit, is_fitted, run)[positions], is_fitted[positions]
    counts = question.counts[positions]
    is_counted = ~np.isnan(counts) & ((positions < window.start) | (positions >= window.first))
    is_used = is_fitted | (is_counted & (positions >= window.first))
    usual = level[is_fitted][-1]
    baseline, level = fit.baseline[positions] * usual, level / usual

    # The response is the log count where counts are large. Where they are small, it is linear about a pilot.
    weights = np.where(is_used, baseline, 0)
    totals, offsets = blocks.sums(np.where(is_used, counts, 0)), blocks.sums(weights)
    is_seen = offsets > 0
    pilot = blocks.sums(np.where(is_fitted, weights * level, 0))
    pilot[before:] = _line_through(totals[before:], offsets[before:])
    pilot[~is_seen], offsets[~is_seen] = 1, 1
    squares = np.where(is_seen, blocks.sums(weights**2) / offsets**2, 1)
    kappa, past = fit.kappa * squares, np.flatnonzero(is_seen[:before])
    dispersion = max(pearson_dispersion(totals[past], pilot[past], kappa[past]), 1)
    centre = totals + (pilot - totals) / (dispersion * (1 + kappa * pilot) + 1e-6)
    centre = np.maximum(centre, 1e-3 * np.minimum(pilot, 1))
    response = np.where(is_seen, np.log(centre / offsets) + totals / centre - 1, 0)
    precision = np.where(is_seen, pilot / (1 + kappa * pilot), 0)
    unit, departure = 1 / precision[past].mean(), response - np.log(pilot / offsets)

    means, has_slope = baseline * level, fit.options.trend is not False
    single = max(pearson_dispersion(counts[is_fitted], means[is_fitted], fit.kappa), _LEAST_DISPERSION)
    columns = [
        *regressors.line_columns(blocks, window.start, has_slope),
        *regressors.event_columns(blocks, window.first, is_counted & (baseline > 0)),
        *regressors.term_columns(fit, blocks, is_fitted * means / (1 + fit.kappa * means) / single),
        *regressors.wave_columns(fit, blocks, question.year),
        *regressors.change_columns(fit, blocks, np.log(level), run),
        *regressors.control_columns(question, fit, blocks, response, is_fitted),
    ]
    ahead, width = size_class(blocks.after, 32, 4), size_class(len(columns), 16, 2)
    values = np.zeros((len(offsets), width))
    values[:, : len(columns)] = blocks.means(np.column_stack([column.values for column in columns]), weights)
    noise = np.divide(1 / unit, precision, out=np.zeros(len(precision)), where=is_seen)
    rows = FilterRows(response, noise, values, blocks.sums(baseline * is_counted), kappa)
    false_dates, false_rows = _false_dates(is_seen[:before], blocks.after)
    design = FilterDesign(
        FilterRows(*(padded(field, MOST_BEFORE + 2 * ahead) for field in rows)),
        _priors(columns, blocks, width),
        _origins(false_dates, blocks, any(column.odds for column in columns)),
        wander_for(before, has_slope),
        unit,
        _LEAST_DISPERSION / pilot[past].mean(),
    )
    observed = blocks.sums(np.where(is_counted, counts, 0))
    shortfall = float(np.average((totals / pilot - 1 - departure)[past], weights=precision[past]))
    scatter = float(np.average(departure[past] ** 2, weights=precision[past]))
    by_row = baseline, is_counted, observed, squares
    return FilterLayout(
        design, ahead, blocks, columns, *by_row, false_dates, false_rows, shortfall, scatter, single
    )
