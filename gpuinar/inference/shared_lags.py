"""How far shared lags would make up for a change of level that was removed.

A step that is left out adds the same amount to every autocovariance, so all lags rise about equally, and
further ones begin to pay. One path of alphas for each order therefore serves all the changes at once.
"""

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.levels import fit_levels
from gpuinar.model.terms import shared_order_length

# The share of the way from the fitted sum of alpha to 1.
_SHARES = np.array([0, 0.04, 0.12, 0.24, 0.4, 0.56, 0.7, 0.82, 0.91, 0.97, 0.995])
_FURTHER_LAGS = (0, 1, 2, 4, 7, 11, 20)


def least_losses_without(model: FittedModel) -> np.ndarray:
    """For each change, the cost of the lags and the data without it, when the lags and levels are refitted.

    The cost is the half-deviance over the dispersion, plus the code length of any further lags.
    """
    fitted, n = int(model.orders[0]), model.series.n
    orders = np.unique(np.minimum(fitted + np.array(_FURTHER_LAGS), max(model.criterion.max_order, fitted)))
    start = _losses_without(model, model.theta[0, 1 : fitted + 1])
    least = start / model.dispersion
    for order in orders[orders > 0].tolist():
        path = [start]
        for share in _SHARES[1:]:
            path.append(
                _losses_without(
                    model, model.theta[0, 1 : order + 1] + share * (1 - model.persistence[0]) / order
                )
            )
            if len(path) > 2 and np.all(path[-1] > path[-2]):
                break
        costs = (
            _lowest(np.array(path)) / model.dispersion
            + shared_order_length(order, n)
            - shared_order_length(fitted, n)
        )
        if order > fitted and np.all(costs >= least):
            break
        least = np.minimum(least, costs)
    return least


def _losses_without(model: FittedModel, alpha: np.ndarray) -> np.ndarray:
    """The series' half-deviance at this alpha, with each change in turn removed."""
    series, bounds = model.series.with_shared_alpha(alpha), model.bounds
    kept, merged = fit_levels(series, bounds)[1], np.empty(model.n_changes)
    # Every other change can be removed at once.
    for first in range(min(2, model.n_changes)):
        _, losses = fit_levels(series, np.delete(bounds, np.arange(first + 1, len(bounds) - 1, 2)))
        merged[first::2] = losses[first:][: len(merged[first::2])]
    return kept.sum() - kept[:-1] - kept[1:] + merged


def _lowest(path: np.ndarray) -> np.ndarray:
    """The least of each column over ``_SHARES``, by a parabola through its lowest three points."""
    middle = np.clip(path.argmin(axis=0), 1, len(path) - 2)[None] + np.arange(-1, 2)[:, None]
    (left, centre, right), values = _SHARES[middle], np.take_along_axis(path, middle, axis=0)
    slopes = np.diff(values, axis=0) / np.stack([centre - left, right - centre])
    curvature = np.maximum((slopes[1] - slopes[0]) / (right - left), 1e-12)
    slope = slopes[0] + curvature * (centre - left)
    # A sharp bend is no parabola, so the vertex is trusted only as far as halfway to a neighbour.
    step = np.clip(-slope / (2 * curvature), (left - centre) / 2, (right - centre) / 2)
    return np.minimum(path.min(axis=0), values[1] + slope * step + curvature * step**2)
