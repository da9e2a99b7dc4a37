"""P-values of changes, by searching series that are simulated without them."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from gpuinar.common.checks import whole_number
from gpuinar.common.progress import Progress
from gpuinar.engine.requests import Fits, Task
from gpuinar.engine.runner import Engine
from gpuinar.inference.distribution import draw
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.paths import continued
from gpuinar.inference.plausible import plausible_effect_errors
from gpuinar.inference.refits import fitted
from gpuinar.inference.splits import best_splits, forms
from gpuinar.model.criterion import Criterion
from gpuinar.model.feedback import BETA_GRID, code_lengths, feedback_orders
from gpuinar.model.series import CountSeries

# These bound the memory: the counts that are simulated at once, and those that are searched at once.
_SIMULATED_AT_ONCE, _SEARCHED_AT_ONCE = 2**25, 2**18
_TIE = 1e-6


def checked_replicates(replicates: int) -> int:
    """A number of simulations. With fewer than the least, no p-value could reach 0.05."""
    return whole_number("replicates", replicates, 19, 99_999)


def p_values(
    model: FittedModel, replicates: int = 199, progress: Progress | None = None
) -> tuple[float, ...]:
    """For each change, the chance of one as strong between its neighbours if there were none."""
    replicates, progress = checked_replicates(replicates), progress or Progress()
    progress.begin("Simulated series", replicates * model.n_changes)
    return tuple(_p_value(model, change, replicates, progress) for change in range(model.n_changes))


def _p_value(model: FittedModel, change: int, replicates: int, progress: Progress) -> float:
    start, row, stop = model.bounds[change : change + 3]
    positions = model.series.positions[start:stop]
    window = np.arange(positions[0], positions[-1] + 1)
    counts = np.full(len(window), np.nan)
    counts[positions - positions[0]] = model.series.response[start:stop]
    baseline = None if model.series.baseline is None else model.series.baseline[window]
    orders = model.orders[change : change + 2]
    lowest = min(model.criterion.min_order, 1 if model.level_only else orders.min())
    criterion = replace(model.criterion, min_order=lowest, max_order=int(orders.max()), n=int(stop - start))
    null = _merged(model, CountSeries(counts, baseline, model.series.kappa), criterion)
    criterion = replace(criterion, dispersion=float(null.dispersions[0]))

    # The data are searched just as the simulations are, unless the user placed the change.
    (observed,) = _gains(
        null, [null.series], criterion, row - start if model.options.method == "given" else None
    )
    # Series that share a seed must not share their simulations, or their p-values would all err together.
    generator = np.random.default_rng([model.options.seed, zlib.crc32(null.series.response.tobytes())])
    simulated = _simulated(generator, model, null, window, replicates)
    as_strong = 0
    while batch := list(islice(simulated, max(_SEARCHED_AT_ONCE // len(window), 1))):
        as_strong += int(np.sum(_gains(null, batch, criterion, None) >= observed - _TIE))
        progress.advance(len(batch))
    return (1 + as_strong) / (1 + replicates)


def _fit_whole(n: int, orders: np.ndarray) -> Task[Fits]:
    return fitted(np.zeros_like(orders), np.full_like(orders, n), orders)


def _merged(model: FittedModel, series: CountSeries, criterion: Criterion) -> FittedModel:
    """The two segments as one, in the best form that has no more lags than they have."""
    n, betas = series.n, BETA_GRID if model.options.feedback else BETA_GRID[:1]
    orders = np.arange(criterion.min_order, criterion.highest_order(n) + 1)
    batch = [series.with_feedback(beta) for beta in betas]
    fits = Engine(batch, model.device).run([_fit_whole(n, orders) for _ in batch])
    costs = np.array([layer.deviance for layer in fits]) / criterion.dispersion
    costs += code_lengths(criterion, n, orders[None], betas[:, None])
    costs[1:, ~np.isin(orders, feedback_orders(criterion))] = np.inf
    layer, k = np.unravel_index(costs.argmin(), costs.shape)
    return _whole(model, batch[layer], orders[k : k + 1], fits[layer].theta[k : k + 1])


def _whole(model: FittedModel, series: CountSeries, orders: np.ndarray, theta: np.ndarray) -> FittedModel:
    """A fit of one segment, under the options of ``model``."""
    bounds, betas = np.array([0, series.n]), np.array([series.beta])
    return FittedModel(series, bounds, orders, theta, model.options, model.dispersion, betas)


def _simulated(
    generator: np.random.Generator, model: FittedModel, null: FittedModel, window: np.ndarray, replicates: int
) -> Iterator[CountSeries]:
    """Series from the merged fit, with its gaps. Each baseline is as far out as the fitted one may be."""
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


def _gains(null: FittedModel, batch: list[CountSeries], criterion: Criterion, row: int | None) -> np.ndarray:
    """The MDL that each series' best change saves, at the dispersion of its own fit without one."""
    wholes = Engine(batch, null.device).run([_fit_whole(criterion.n, null.orders) for _ in batch])
    found = best_splits(batch, criterion, forms(null.options), null.device, [row] * len(batch))
    gains = []
    for series, whole, splits in zip(batch, wholes, found, strict=True):
        dispersion = _whole(null, series, null.orders, whole.theta).dispersions[0]
        gains.append(whole.deviance[0] / dispersion - min(split.cost(dispersion) for split in splits))
    return np.array(gains)
