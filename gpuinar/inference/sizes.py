"""The size of each change and each slope, with their errors."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuinar.common import special
from gpuinar.common.loops import solved
from gpuinar.inference.diagnostics import leftover_dependence
from gpuinar.inference.fitted import FittedModel
from gpuinar.model import STEP, basis
from gpuinar.model.options.values import checked_level

_SEGMENTS_AT_ONCE, _ROWS_AT_ONCE = 16, 2**16
_PRIOR_ROWS = 10  # the common dispersion counts for as much as this many of a segment's rows
_MOST_GAIN = 2.5


class Inflation(NamedTuple):
    """The factor by which the variances of levels and slopes are too small, and how well it is known."""

    factor: float
    degrees_of_freedom: float

    def quantile(self, level: float) -> float:
        """The half-width of an interval, in errors that include the factor."""
        return float(special.stdtrit(self.degrees_of_freedom, (1 + level) / 2))


class LineErrors(NamedTuple):
    """Standard errors, in logarithms."""

    jumps: np.ndarray  # (changes,)
    slopes: np.ndarray  # (segments,), with any slope that all share
    mean_slope: float


def variance_inflation(model: FittedModel) -> Inflation:
    """Each level and slope that is fitted makes the lags look weaker than they are."""
    course, n = model.fitted_course.course, model.series.n
    lags = course.alpha.sum()
    spent = course.parameters + np.count_nonzero(course.kinds[1:] & STEP == 0)
    bias = (spent * (1 + lags) + 2 * lags) / n * min(course.alpha.size, 1) * (1 if lags else 0.5)
    gain = (1 - lags) / max(1 - lags - bias, (1 - lags) / _MOST_GAIN)
    inflation = 1 / max(int(n - spent - model.n_effects), 1)
    inflation += 2 * course.alpha.size * (1 + lags) / ((1 - lags) * n)
    return Inflation(gain**2 * leftover_dependence(model), max(1 / inflation, 4))


def local_dispersions(model: FittedModel) -> np.ndarray:
    """Each segment's dispersion over the common one, which steadies it."""
    df = model.stack.degrees_of_freedom
    return (df * model.stack.dispersions / model.dispersion + _PRIOR_ROWS) / (df + _PRIOR_ROWS)


def shares(model: FittedModel) -> np.ndarray:
    """Each segment's part of the time from the first position to the last."""
    starts, last = model.fitted_course.course.starts, len(model.series.counts) - 1
    return np.diff(starts, append=last) / last


def _groups(model: FittedModel) -> Iterator[tuple[int, int]]:
    first, count = 0, len(model.orders)
    while first < count:
        fitting = model.bounds.searchsorted(model.bounds[first] + _ROWS_AT_ONCE) - 1
        stop = min(max(fitting, first + 1), first + _SEGMENTS_AT_ONCE, count)
        yield first, (first := stop)


def _gradient(model: FittedModel, rows: slice, columns_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The derivatives of these rows' means, over their errors, by columns of the level's logarithm."""
    series, positions, means = model.series, model.series.positions[rows], model.means[rows]
    gradient = means[:, None] * columns_at(positions)
    for lag in model.theta[0, 1:].nonzero()[0]:
        carried = model.theta[0, lag + 1] * series.scale[rows] * series.lags[positions, lag]
        earlier = series.positions[np.maximum(series.positions.searchsorted(positions - lag) - 1, rows.start)]
        gradient -= carried[:, None] * columns_at(earlier)
    return gradient / np.sqrt(model.dispersion * series.variance(means))[:, None]


def line_errors(model: FittedModel) -> LineErrors:
    """A bend whose place was estimated counts as a step too, as it does in joinpoint regression."""
    count, terms, weights = len(model.orders), model.terms, shares(model)
    jumps = np.zeros(count)
    slopes = np.zeros(count)
    mean = 0.0
    dispersions = local_dispersions(model)
    of_effects = np.zeros((0, 0)) if terms is None else terms.covariance
    factor = variance_inflation(model).factor
    shared, mean_by_effects = np.zeros(len(of_effects)), np.zeros(len(of_effects))
    if terms is not None and terms.trend:
        shared[terms.trend_column] = 1
    for first, stop in _groups(model):
        numbers = slice(max(first - 2, 0), min(stop + 1, count))
        segment_forms = [
            form._replace(kind=form.kind | STEP * (model.options.method != "given"))
            for form in model.fitted_course.course.segment_forms[numbers]
        ]
        rows = slice(model.bounds[numbers.start], model.bounds[numbers.stop])
        gradient = _gradient(model, rows, partial(basis, segment_forms))
        spread = dispersions[numbers].repeat(model.lengths[numbers])[:, None]
        inverse = solved(gradient.T @ gradient, np.eye(gradient.shape[1]))
        covariance = inverse @ (gradient.T @ (spread * gradient)) @ inverse
        by_effects = -inverse @ (gradient.T @ _gradient(model, rows, model.effect_columns))
        starts = model.fitted_course.course.starts[first:stop]
        here, before = basis(segment_forms, starts), basis(segment_forms, starts - 1)
        slope = basis(segment_forms, starts + 1) - here
        jump = here - 2 * before + basis(segment_forms, starts - 2)
        for variances, contrast, direct in ((jumps, jump, 0), (slopes, slope, shared)):
            through = contrast @ by_effects + direct
            variances[first:stop] = np.sum(contrast @ covariance * contrast, axis=1) * factor
            variances[first:stop] += np.sum(through @ of_effects * through, axis=1)
        contrast = weights[first:stop] @ slope
        mean += float(contrast @ covariance @ contrast) * factor
        mean_by_effects += contrast @ by_effects
    mean += float((mean_by_effects + shared) @ of_effects @ (mean_by_effects + shared))
    return LineErrors(np.sqrt(jumps[1:].clip(0)), np.sqrt(slopes.clip(0)), float(np.sqrt(max(mean, 0))))


def slopes(model: FittedModel, level: float) -> np.ndarray:
    """A row ``(slope, low, high)`` for each segment, and a last for their mean over time."""
    shared, reach, errors = 0.0, 0.0, np.zeros(len(model.orders) + 1)
    if (terms := model.terms) is not None and terms.trend:
        shared = terms.slope
        errors[:] = np.sqrt(terms.covariance[terms.trend_column, terms.trend_column])
        reach = Inflation(1, model.stack.degrees_of_freedom.sum()).quantile(level)
    values = np.full(len(errors), shared)
    if model.course is not None and model.course.sloped.any():
        line, reach = line_errors(model), variance_inflation(model).quantile(level)
        values += np.append(model.course.slopes, shares(model) @ model.course.slopes)
        errors = np.append(line.slopes, line.mean_slope)
    return np.column_stack([values, values - reach * errors, values + reach * errors])


# However its level wanders, a segment counts for this many independent values.
_FEWEST_VALUES = 4


class Size(NamedTuple):
    """The jump at a change, as a ratio of rates, and the ends of its confidence interval.

    After a segment of zeros, ``ratio`` and ``high`` are infinite. Between two, ``ratio`` is 1.
    """

    ratio: float
    low: float
    high: float


def rate_ratios(rates: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rates[1:] == rates[:-1], 1, rates[1:] / rates[:-1])


def sizes(model: FittedModel, level: float) -> tuple[Size, ...]:
    level = checked_level(level)
    if not model.n_changes:
        return ()
    totals = model.totals(model.series.response)
    ratios = rate_ratios(model.stack.rates / model.units)
    variances, df = _variances_of_totals(model)
    relative = np.maximum(variances / np.maximum(totals, 1) ** 2, 1e-100)
    spread = relative[:-1] + relative[1:] + _from_effects(model)
    # Satterthwaite's degrees of freedom.
    df = np.maximum(spread**2 / ((relative**2 / df)[:-1] + (relative**2 / df)[1:]), _FEWEST_VALUES)
    quantiles = special.stdtrit(df, (1 + level) / 2)
    factors = np.exp(2 * np.arcsinh(quantiles * np.sqrt(spread) / 2))
    low, high = ratios / factors, ratios * factors
    if (course := model.course) is not None:
        has_counts = (totals[:-1] > 0) & (totals[1:] > 0)
        inflation = variance_inflation(model)
        jumps = np.exp(course.jumps) * rate_ratios(model.corrections)
        ratios = np.where(has_counts | (course.kinds[1:] & STEP == 0), jumps, ratios)
        reach = inflation.quantile(level) * line_errors(model).jumps
        factors = np.exp(2 * np.arcsinh(reach / 2)) ** (course.kinds[1:] & STEP)
        low, high = ratios / factors, ratios * factors
    # A total of 0 has no variance of its own, so it is taken to clump as its neighbour's counts do.
    exposures = model.totals(model.series.scale) * model.units
    has_zero = (totals[:-1] == 0) | (totals[1:] == 0)
    for j in np.flatnonzero(has_zero & ((ratios != 1) | (totals[1:] == totals[:-1]))):
        other = j if totals[j] else j + 1
        share = quantiles[j] ** 2 * max(relative[other], 1 / max(totals[other], 1))
        even = exposures[j] / exposures[j + 1]
        low[j] = even / share if totals[j + 1] else 0
        high[j] = even * share if totals[j] else np.inf
    return tuple(map(Size, ratios.tolist(), low.tolist(), high.tolist()))


def _variances_of_totals(model: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    series, persistence = model.series, model.stack.persistence
    rows = series.n if model.level_only else model.lengths
    # Short segments understate their lags, and a shock cannot echo for longer than its segment lasts.
    centrings = len(model.lengths) if model.level_only else 1
    bias = (model.orders > 0) * centrings * (1 + 3 * persistence) / rows
    gain = 1 / np.maximum(1 - persistence - bias, np.sqrt(3) / model.lengths)
    # A surprise in one count returns in the following ones, in proportion to their baselines.
    baseline = np.ones(len(series.counts)) if series.baseline is None else series.baseline
    echo = np.zeros(series.n)
    for lag in range(1, model.orders.max() + 1):
        later = baseline[np.minimum(series.positions + lag, len(baseline) - 1)]
        echo += model.by_row(model.theta[:, lag]) * (later / series.scale - 1)
    weights = model.by_row(gain) * (1 + echo)
    noise = model.by_row(model.stack.dispersions) * series.variance(model.means)
    scatter = model.totals((series.response - model.by_row(model.stack.rates) * series.scale) ** 2)
    most = np.maximum(scatter * model.lengths / _FEWEST_VALUES, model.totals(noise))
    variances = np.minimum(model.totals(weights**2 * noise) * leftover_dependence(model), most)
    # The logarithm of a variance with d degrees of freedom has variance 2 / d. The gain's error adds to it.
    inflation = 2 / model.stack.degrees_of_freedom
    inflation += 4 * (model.orders + (model.betas > 0)) * (2 * gain - 1) / rows
    return variances, 2 / inflation


def _from_effects(model: FittedModel) -> np.ndarray | float:
    """What the error of the baseline adds to the variance of each ratio's logarithm."""
    if model.terms is None or not model.n_effects:
        return 0.0
    contrasts = np.diff(model.mean_effect_columns, axis=0)
    return np.maximum(np.sum(contrasts @ model.terms.covariance * contrasts, axis=1), 0)
