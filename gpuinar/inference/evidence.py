"""The evidence for each change, which is what the MDL would lose without it, and for a runner-up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuinar.field.stretch import Stretch
from gpuinar.field.weighing import best_change, without
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.sizes import rate_ratios
from gpuinar.inference.splits import best_splits
from gpuinar.model.course import STEP, course_length
from gpuinar.model.feedback import code_lengths
from gpuinar.model.series import half_deviances
from gpuinar.model.terms import shared_order_length
from gpuinar.search.feedback import method as feedback
from gpuinar.search.orders import least_costs
from gpuinar.search.pool import SegmentPool

# A runner-up's segments may have this many lags, or as many as the fit. More would seldom pay for their fits.
_FEW_LAGS = 4


class RunnerUp(NamedTuple):
    """The best change in a fit that has none."""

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
        return tuple(
            known.get(j) or without(model.traced, j, model.options)[0] for j in range(model.n_changes)
        )
    kept, lengths = _costs(model), model.criterion.change_penalty([model.n_changes - 1, model.n_changes])
    rises = _least_costs(model, model.bounds[:-2], model.bounds[2:]) - kept[:-1] - kept[1:]
    return tuple((rises - np.diff(lengths)).tolist())


def runner_up(model: FittedModel) -> RunnerUp | None:
    """The single change that came closest. ``None`` if there are changes, no room, or no variation."""
    series, options = model.series, model.options
    if model.n_changes or np.ptp(series.response / series.scale) == 0:
        return None
    found = [_in_the_course(model)] if options.has_course or model.level_only else []
    if not model.level_only and series.n >= 2 * model.criterion.shortest:
        found.append(_in_the_lags(model))
    return max(filter(None, found), key=lambda closest: closest.evidence, default=None)


def _in_the_course(model: FittedModel) -> RunnerUp | None:
    traced, series = model.traced, model.series
    stretch, (leg,) = Stretch(traced, 0, 1), traced.course.legs
    whole = stretch.refit([leg], lags=True)
    options = model.options if leg.sloped else replace(model.options, trend=False)
    if (found := best_change(stretch, whole, leg, options)) is None:
        return None
    behind, (at, kind, _), logs = 0.0, found.legs[1], found.fit.logs
    if model.course is None:
        lengths = course_length([leg], series.positions) + shared_order_length(whole.alpha.size, series.n)
        behind = whole.loss + lengths - _costs(model)[0]
    ratio = np.exp(logs[at] - 2 * logs[at - 1] + logs[at - 2]) if kind & STEP else 1.0
    return RunnerUp(at, float(found.gain - behind), float(ratio))


def _in_the_lags(model: FittedModel) -> RunnerUp:
    series, n = model.series, model.series.n
    criterion = replace(model.criterion, max_order=max(int(model.orders[0]), model.criterion.min_order))
    (split,) = best_splits(
        [series.with_feedback(model.betas[0])], criterion, model.device, [None], one_kernel=True
    )
    # The search tried few forms, so the two segments are chosen afresh at the place that it found.
    few = replace(model.options, max_order=min(model.options.max_order, max(criterion.max_order, _FEW_LAGS)))
    cost = _least_costs(replace(model, options=few), np.array([0, split.row]), np.array([split.row, n])).sum()
    rates = np.add.reduceat(series.response, [0, split.row]) / np.add.reduceat(series.scale, [0, split.row])
    return RunnerUp(
        int(series.positions[split.row]), float(_costs(model)[0] - cost), rate_ratios(rates).item()
    )


def _costs(model: FittedModel) -> np.ndarray:
    """Each fitted segment's share of the objective."""
    deviances = model.totals(half_deviances(model.series.response, model.means, model.series.kappa))
    return (
        code_lengths(model.criterion, model.lengths, model.orders, model.betas) + deviances / model.dispersion
    )


def _least_costs(model: FittedModel, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    if model.options.feedback and model.criterion.max_order:
        return feedback.least_costs(model.series, model.criterion, start, stop, model.device)
    return model.run(least_costs(SegmentPool(model.series.n), model.criterion, start, stop))
