"""The evidence for each change, which is what the MDL would lose without it, and for a runner-up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.shared_lags import least_losses_without
from gpuinar.inference.sizes import rate_ratios
from gpuinar.inference.splits import best_splits, forms
from gpuinar.model.feedback import code_lengths
from gpuinar.model.series import half_deviances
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
    searched = model.as_searched
    criterion, kept = searched.criterion, _costs(searched)
    if model.level_only:
        penalties, merged = criterion.penalty(model.lengths, 0), model.bounds[2:] - model.bounds[:-2]
        rises = least_losses_without(model) - (kept - penalties).sum()
        rises += criterion.penalty(merged, 0) - penalties[:-1] - penalties[1:]
    else:
        rises = _least_costs(model, model.bounds[:-2], model.bounds[2:]) - kept[:-1] - kept[1:]
    return tuple((rises - np.diff(criterion.change_penalty([model.n_changes - 1, model.n_changes]))).tolist())


def runner_up(model: FittedModel) -> RunnerUp | None:
    """The single change that came closest. ``None`` if there are changes, no room, or no variation."""
    series, n, dispersion = model.series, model.series.n, model.dispersion
    if model.n_changes or n < 2 * model.criterion.shortest or np.ptp(series.response / series.scale) == 0:
        return None
    criterion = replace(model.criterion, max_order=max(int(model.orders[0]), model.criterion.min_order))
    allowed, beta = forms(model.options), model.betas[0]
    (splits,) = best_splits(
        [series.with_feedback(beta)], criterion, allowed, model.device, [None], one_kernel=True
    )
    rows, costs = np.array([split.row for split in splits]), np.array([s.cost(dispersion) for s in splits])
    if allowed[0]:
        # The search tried few forms, so the two segments are chosen afresh at each place that it found.
        few = replace(
            model.options, max_order=min(model.options.max_order, max(criterion.max_order, _FEW_LAGS))
        )
        sides = _least_costs(
            replace(model, options=few), np.append(0 * rows, rows), np.append(rows, np.full_like(rows, n))
        )
        costs = np.minimum(sides.reshape(2, -1).sum(axis=0), np.append(np.inf, costs[1:]))
    row = rows[costs.argmin()]
    rates = np.add.reduceat(series.response, [0, row]) / np.add.reduceat(series.scale, [0, row])
    return RunnerUp(
        int(series.positions[row]), float(_costs(model)[0] - costs.min()), rate_ratios(rates).item()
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
