"""P-values of changes, by searching series that are simulated without them."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.course import batches
from gpuinar.course.answers import likelihoods
from gpuinar.course.batches import CourseJob
from gpuinar.course.refits import held, refitted, with_one_change
from gpuinar.course.setting import with_changes_at
from gpuinar.data import closures as patterns
from gpuinar.inference.evidence import best_splits
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.forecast import continued, plausible_effect_errors
from gpuinar.model.criterion import Criterion
from gpuinar.model.distribution import draw
from gpuinar.model.feedback import BETA_GRID, code_lengths, feedback_orders
from gpuinar.model.options.values import checked_replicates
from gpuinar.model.series import CountSeries
from gpuinar.segments.fitter.host import Fitter

# These bound the memory: the counts that are simulated at once, and those that are searched at once.
_SIMULATED_AT_ONCE, _SEARCHED_AT_ONCE = 2**25, 2**18
_TIE = 1e-6
# For some series, the MDL that each one's best change saves: anywhere, or at a given row.
_Gains = Callable[[list[CountSeries], int | None], np.ndarray]


def p_values(
    model: FittedModel, replicates: int = 199, progress: Progress | None = None
) -> tuple[float, ...]:
    """For each change, the chance of one as strong between its neighbours if there were none."""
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
    return null, partial(_gains, null, replace(criterion, dispersion=float(null.dispersions[0])))


def _without_a_turn(
    model: FittedModel, change: int, series: CountSeries, window: np.ndarray
) -> tuple[FittedModel, _Gains]:
    """The two segments as one line."""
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
    series, dispersion = null.series, null.dispersions[0]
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
        dispersion = _whole(null, batch[number], null.orders, wholes.theta[[number]]).dispersions[0]
        gains.append(wholes.deviance[number] / dispersion - split.cost(dispersion))
    return np.array(gains)
