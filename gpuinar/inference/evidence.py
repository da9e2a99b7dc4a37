"""The evidence for each change, and its p-value by searching series simulated without it."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from gpuinar.common import Progress
from gpuinar.course import batches
from gpuinar.course.answers import course_answers, likelihoods
from gpuinar.course.batches import CourseJob, with_changes_at
from gpuinar.course.refits import evidence_for, held, refitted, with_one_change
from gpuinar.data import closures as patterns
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.forecast import continued, plausible_effect_errors
from gpuinar.inference.sizes import rate_ratios
from gpuinar.model.criterion import BETA_GRID, Criterion, code_lengths, feedback_orders
from gpuinar.model.deviance import draw, half_deviances
from gpuinar.model.options.values import checked_replicates
from gpuinar.model.series import CountSeries
from gpuinar.segments.feedback.method import best_orders
from gpuinar.segments.fitter.host import Fitter

_FIRST_ANCHORS, _FURTHER_ANCHORS, _ROUNDS = 24, 4, 3


class Split(NamedTuple):
    """Two segments that meet at ``row``. Their cost is ``code_length + deviance / dispersion``."""

    row: int
    code_length: float
    deviance: float

    def cost(self, dispersion: float) -> float:
        return self.code_length + self.deviance / dispersion


class _Sides(NamedTuple):
    """The fits before and after each of some rows. Every field has the leading axes ``(2, anchors)``."""

    lengths: np.ndarray
    orders: np.ndarray
    deviance: np.ndarray
    theta: np.ndarray


def best_splits(
    batch: Sequence[CountSeries], criterion: Criterion, device: str | None, row: int | None = None
) -> list[Split]:
    """For each series, the best split: anywhere, or at ``row``.

    Both sides are fitted at a few anchors, running sums propose better places, and those are fitted in turn.
    """
    fitter = Fitter(batch, device, one_kernel=len(batch) == 1)
    n, span = criterion.n, criterion.shortest
    # Chance favours short segments, so the anchors crowd towards the ends.
    odds = np.geomspace(span / (n - span), n / span - 1, _FIRST_ANCHORS)
    anchors = np.unique(np.rint(n * odds / (1 + odds)).astype(np.int64) if row is None else [row])
    fitted = _fit_sides(fitter, criterion, [anchors] * len(batch))
    for _ in range(_ROUNDS - 1 if row is None else 0):
        proposed = [_proposals(series, criterion, sides) for series, sides in zip(batch, fitted, strict=True)]
        if any(map(len, proposed)):
            fitted = list(map(_joined, fitted, _fit_sides(fitter, criterion, proposed)))
    splits = []
    for lengths, orders, deviance, _ in fitted:
        best = criterion.cost(lengths, orders, deviance).sum(axis=0).argmin()
        code_length = criterion.penalty(lengths[:, best], orders[:, best]).sum()
        splits.append(Split(int(lengths[0, best]), float(code_length), float(deviance[:, best].sum())))
    return splits


def _fit_sides(fitter: Fitter, criterion: Criterion, anchors: list[np.ndarray]) -> list[_Sides]:
    """For each series. A side has the criterion's lowest order, or the highest that it admits."""
    rows = np.concatenate(anchors)
    lengths = np.stack([rows, criterion.n - rows])
    start = np.stack([0 * rows, rows])
    orders = np.stack([np.full_like(lengths, criterion.min_order), criterion.highest_order(lengths)])
    sizes = list(map(len, anchors))
    fits = fitter.fit(start, start + lengths, orders, np.repeat(range(len(sizes)), sizes))
    lower, higher = criterion.cost(lengths, orders, fits.deviance.reshape(orders.shape))
    chosen = np.arange(lengths.size).reshape(lengths.shape) + lengths.size * (higher < lower)
    fields = lengths, orders.ravel()[chosen], fits.deviance[chosen], fits.theta[chosen]
    return list(map(_Sides, *(np.split(field, np.cumsum(sizes)[:-1], axis=1) for field in fields)))


def _joined(old: _Sides, new: _Sides) -> _Sides:
    order = np.append(old.lengths[0], new.lengths[0]).argsort()
    return _Sides(*(np.concatenate(pair, axis=1)[:, order] for pair in zip(old, new, strict=True)))


def _proposals(series: CountSeries, criterion: Criterion, sides: _Sides) -> np.ndarray:
    """The most promising new places, when each is judged under the two fits of its nearest anchor."""
    anchors = sides.lengths[0]
    n = series.n
    cells = np.concatenate([[0], (anchors[:-1] + anchors[1:] + 1) // 2, [n]])
    side_means = (series.fitted_means(cells, theta) for theta in sides.theta)
    before, after = (half_deviances(series.response, means, series.kappa) for means in side_means)
    walk, rows = np.append(0, np.cumsum(before - after)), np.arange(1, n)
    nearest = np.searchsorted(cells, rows, side="right") - 1
    deviance = (sides.deviance.sum(axis=0) - walk[anchors])[nearest] + walk[rows]
    lengths, orders = np.stack([rows, n - rows]), sides.orders[:, nearest]
    cost = criterion.penalty(lengths, orders).sum(axis=0) + deviance / criterion.dispersion
    cost[np.any(lengths < criterion.spans[orders], axis=0)] = np.inf
    cost[anchors - 1] = np.inf
    least = np.minimum.reduceat(cost, np.maximum(cells[:-1] - 1, 0))
    kept = [cell for cell in np.argsort(least)[:_FURTHER_ANCHORS] if least[cell] < np.inf]
    return rows[[int(np.where(nearest == cell, cost, np.inf).argmin()) for cell in kept]]


# A runner-up's segments may have this many lags, or as many as the fit. More would seldom pay for their fits.
_FEW_LAGS = 4


class RunnerUp(NamedTuple):
    position: int
    evidence: float  # the MDL that it would save; below 0, by how much it lost
    ratio: float  # the rate after it over the rate before


def evidence(model: FittedModel) -> tuple[float, ...]:
    """The rise in MDL when each change alone is removed, with the merged segment in its best form.

    The other changes, the baseline, the variance and the spikes stay as they are. Shared lags are refitted.
    """
    if not model.n_changes:
        return ()
    if model.level_only:
        known = {change: pattern.evidence for change, pattern in model.patterns.items()}
        others = [j for j in range(model.n_changes) if j not in known]
        values = evidence_for([(model.fitted_course, j) for j in others], model.usable_options)
        known.update(zip(others, values, strict=True))
        return tuple(known[j] for j in range(model.n_changes))
    kept = _costs(model)
    lengths = model.criterion.change_penalty([model.n_changes - 1, model.n_changes])
    rises = _least_costs(model, model.bounds[:-2], model.bounds[2:]) - kept[:-1] - kept[1:]
    return tuple((rises - np.diff(lengths)).tolist())


def runner_up(model: FittedModel) -> RunnerUp | None:
    """The single change that came closest. ``None`` if there are changes, no room, or no variation."""
    series, options = model.series, model.options
    if model.n_changes or np.ptp(series.response / series.scale) == 0:
        return None
    candidates = [_in_the_course(model)] if options.has_course or model.level_only else []
    if not model.level_only and series.n >= 2 * model.criterion.shortest:
        candidates.append(_in_the_lags(model))
    return max(filter(None, candidates), key=lambda closest: closest.evidence, default=None)


def _in_the_course(model: FittedModel) -> RunnerUp | None:
    fitted, options = model.fitted_course, model.usable_options
    if model.series.n < 2 * options.course_span(model.series.n):
        return None
    may_slope = model.is_sloped or options.trend == "bends"
    job = held(fitted, options if may_slope else replace(options, trend=False))
    (best,) = with_one_change([job], options)
    if best.course is None or len(best.course.starts) != 2:
        return None
    cost = _costs(model)[0] if model.course is None else course_answers([fitted])[0].best.objective
    ratio = np.exp(best.course.jumps) * rate_ratios(np.asarray(best.course.corrections))
    return RunnerUp(int(best.course.starts[1]), float(cost - best.best.objective), ratio.item())


def _in_the_lags(model: FittedModel) -> RunnerUp:
    series, n = model.series, model.series.n
    criterion = replace(model.criterion, max_order=max(int(model.orders[0]), model.criterion.min_order))
    (split,) = best_splits([series.with_feedback(model.betas[0])], criterion, model.device)
    # The search tried few forms, so the two segments are chosen afresh at the place that it found.
    few = replace(model.options, max_order=min(model.options.max_order, max(criterion.max_order, _FEW_LAGS)))
    cost = _least_costs(replace(model, options=few), np.array([0, split.row]), np.array([split.row, n])).sum()
    rates = np.add.reduceat(series.response, [0, split.row]) / np.add.reduceat(series.scale, [0, split.row])
    position = int(series.positions[split.row])
    return RunnerUp(position, float(_costs(model)[0] - cost), rate_ratios(rates).item())


def _costs(model: FittedModel) -> np.ndarray:
    deviances = model.totals(half_deviances(model.series.response, model.means, model.series.kappa))
    lengths = code_lengths(model.criterion, model.lengths, model.orders, model.betas)
    return lengths + deviances / model.dispersion


def _least_costs(model: FittedModel, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    return best_orders(model.series, model.criterion, start, stop, model.usable_options)[1]


# These bound the memory: the counts that are simulated at once, and those that are searched at once.
_SIMULATED_AT_ONCE, _SEARCHED_AT_ONCE = 2**25, 2**18
_TIE = 1e-6
# For some series, the MDL that each one's best change saves: anywhere, or at a given row.
_Gains = Callable[[list[CountSeries], int | None], np.ndarray]


def p_values(
    model: FittedModel, replicates: int = 199, progress: Progress | None = None
) -> tuple[float, ...]:
    replicates, progress = checked_replicates(replicates), progress or Progress()
    progress.begin("Simulated series", replicates * model.n_changes)
    return tuple(_p_value(model, change, replicates, progress) for change in range(model.n_changes))


def _p_value(model: FittedModel, change: int, replicates: int, progress: Progress) -> float:
    if model.terms is not None and (pattern := model.patterns.get(change)):
        progress.advance(replicates)
        generator = np.random.default_rng(model.options.seed)
        return patterns.p_value(model.series.counts, model.terms, pattern.start, replicates, generator)
    start, row, stop = model.bounds[change : change + 3]
    positions = model.series.positions[start:stop]
    window = np.arange(positions[0], positions[-1] + 1)
    counts = np.full(len(window), np.nan)
    counts[positions - positions[0]] = model.series.response[start:stop]
    baseline = None if model.series.baseline is None else model.series.baseline[window]
    series = CountSeries(counts, baseline, model.series.kappa)
    given = model.options.method == "given"
    null, gains = (_without_a_turn if model.level_only else _without_a_split)(model, change, series, window)
    # The data are searched just as the simulations are, unless the user placed the change.
    (observed,) = gains([null.series], row - start if given else None)
    # Series that share a seed must not share their simulations, or their p-values would all err together.
    generator = np.random.default_rng([model.options.seed, zlib.crc32(null.series.response.tobytes())])
    simulated = _simulated(generator, model, null, window, replicates)
    as_strong = 0
    while batch := list(islice(simulated, max(_SEARCHED_AT_ONCE // len(window), 1))):
        as_strong += int(np.sum(gains(batch, None) >= observed - _TIE))
        progress.advance(len(batch))
    return (1 + as_strong) / (1 + replicates)


def _without_a_split(
    model: FittedModel, change: int, series: CountSeries, _: np.ndarray
) -> tuple[FittedModel, _Gains]:
    orders = model.orders[change : change + 2]
    lowest = min(model.criterion.min_order, orders.min())
    criterion = replace(model.criterion, min_order=lowest, max_order=int(orders.max()), n=series.n)
    null = _merged(model, series, criterion)
    return null, partial(_gains, null, replace(criterion, dispersion=float(null.stack.dispersions[0])))


def _without_a_turn(
    model: FittedModel, change: int, series: CountSeries, window: np.ndarray
) -> tuple[FittedModel, _Gains]:
    fitted, options = model.fitted_course, model.usable_options
    job = held(fitted, options, min(window[0], fitted.course.starts[change]), window[-1] + 1)
    early = len(job.counts) - len(window)
    job = job._replace(state=job.state._replace(spikes=0 * job.state.spikes > 0))
    line = with_changes_at(job, np.zeros(0, int))
    # Between two flat segments, no change means a constant level, and not a slope that the fit never saw.
    if options.trend == "auto" and not fitted.course.sloped[change : change + 2].any():
        line = with_changes_at(job._replace(rules=job.rules._replace(slopes=False)), np.zeros(0, int))

    def of(job: CourseJob, batch: list[CountSeries]) -> list[CourseJob]:
        return [job._replace(counts=np.append(np.full(early, np.nan), each.counts)) for each in batch]

    def gains(batch: list[CountSeries], row: int | None) -> np.ndarray:
        at = None if row is None else early + series.positions[row]
        answers = refitted(of(line, batch), batches.PLACED, options)
        answers += with_one_change(of(line._replace(rules=job.rules), batch), options, at)
        without, with_one = np.reshape(likelihoods(answers), (2, -1, 2))[..., 1]
        return without - with_one

    (null,) = refitted(of(line, [series]), batches.PLACED, options)
    level = np.asarray(null.series.baseline)[early:]
    return _whole(model, series.with_baseline(level), null.best.orders, null.solution.fits.theta), gains


def _merged(model: FittedModel, series: CountSeries, criterion: Criterion) -> FittedModel:
    """The two segments as one, in the best form that has no more lags than they have."""
    n, betas = series.n, BETA_GRID if model.options.feedback else BETA_GRID[:1]
    orders = np.arange(criterion.min_order, criterion.highest_order(n) + 1)
    batch = [series.with_feedback(beta) for beta in betas]
    fits = Fitter(batch, model.device).fit(0, n, orders, np.arange(len(batch))[:, None])
    costs = fits.deviance.reshape(len(batch), -1) / criterion.dispersion
    costs += code_lengths(criterion, n, orders[None], betas[:, None])
    costs[1:, ~np.isin(orders, feedback_orders(criterion))] = np.inf
    layer, k = np.unravel_index(costs.argmin(), costs.shape)
    return _whole(model, batch[layer], orders[k : k + 1], fits.theta[[costs.argmin()]])


def _whole(model: FittedModel, series: CountSeries, orders: np.ndarray, theta: np.ndarray) -> FittedModel:
    bounds, betas = np.array([0, series.n]), np.array([series.beta])
    return FittedModel(series, bounds, orders, theta, model.options, model.dispersion, betas)


def _simulated(
    generator: np.random.Generator, model: FittedModel, null: FittedModel, window: np.ndarray, replicates: int
) -> Iterator[CountSeries]:
    """Series from the merged fit, with its gaps. Each has its own plausible error in the baseline."""
    series, dispersion = null.series, null.stack.dispersions[0]
    baseline = np.ones(len(window)) if series.baseline is None else series.baseline
    columns = model.effect_columns(window)
    columns = columns - columns.mean(axis=0, keepdims=True)
    group = max(_SIMULATED_AT_ONCE // len(window), 1)
    for first in range(0, replicates, group):
        size = min(group, replicates - first)
        errors = plausible_effect_errors(generator, model, size)
        steps = continued(
            series.lags[0],
            np.repeat(null.theta[0, : null.orders[0] + 1, None], size, axis=1),
            series.beta,
            (value * np.exp(row @ errors) for value, row in zip(baseline, columns, strict=True)),
            lambda means: draw(generator, means, dispersion * (1 + series.kappa * means)),
        )
        paths = np.fromiter(steps, np.dtype((float, (size,))), len(window))
        paths[np.isnan(series.counts)] = np.nan
        yield from (replace(series, counts=counts.copy()) for counts in paths.T)


def _gains(null: FittedModel, criterion: Criterion, batch: list[CountSeries], row: int | None) -> np.ndarray:
    """The MDL that each series' best change saves, at the dispersion of its own fit without one."""
    wholes = Fitter(batch, null.device).fit(0, criterion.n, null.orders, np.arange(len(batch)))
    gains = []
    for number, split in enumerate(best_splits(batch, criterion, null.device, row)):
        dispersion = _whole(null, batch[number], null.orders, wholes.theta[[number]]).stack.dispersions[0]
        gains.append(wholes.deviance[number] / dispersion - split.cost(dispersion))
    return np.array(gains)
