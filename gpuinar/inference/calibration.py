"""How far a wrong location can beat the true one by chance.

Moving a change away from its true place adds one loss difference a row, so on each side the criterion is a
random walk that drifts upwards. However small its drift, the depth of its lowest point is nearly exponential,
with the dispersion of the rows that it crosses as its mean (Siegmund 1988).
"""

import numpy as np

from gpuinar.inference.estimates import ZERO_ALPHA
from gpuinar.inference.fitted import FittedModel
from gpuinar.model.deviance import half_deviances

# A walk in steps of d standard deviations falls less than a continuous one, by 0.583 d.
_OVERSHOOT = 0.583
_MOST_OVERSHOOT = 0.3  # as a share of the threshold
_NEARBY_ROWS = 20
# Coefficients that are refitted at each place add to its chance lead. This share was set by simulation.
_SHARE_FOR_A_LAG, _MOST_LAGS = 0.08, 8
# Moved rows are held to this many times their own dispersion, once there are enough of them to show it.
_CALMER, _ROWS_TO_TELL = 3, 3


def thresholds(
    model: FittedModel, change: int, rows: np.ndarray, level: float, dependence: float
) -> np.ndarray:
    """The lead, in half-deviance, that the best place would seldom have if the change were at each row.

    A change at an earlier row gives the rows in between to the later segment, and the other way round. So
    each side has the other's dispersion, unless the rows that would move are plainly too calm to have it.
    """
    estimate, margins = model.bounds[change + 1], np.empty(len(rows))
    depth = -np.log(1 - np.sqrt(level))
    earlier = np.arange(estimate - 1, rows[0] - 1, -1)
    later = np.arange(estimate, rows[-1])
    for claimant, side, crossed in (
        (change + 1, rows < estimate, earlier),
        (change, rows >= estimate, later),
    ):
        # The exponential's quantile grows when its mean is estimated, as a t is wider than a normal.
        df = model.degrees_of_freedom[claimant]
        claimed = model.dispersions[claimant] * df / 2 * np.expm1(2 * depth / df) / depth
        # Rows never count as calmer than Poisson, since a run of zeros shows nothing.
        squares = np.stack(
            [model.residuals[crossed] ** 2, 1 / (1 + model.series.kappa * model.means[crossed])]
        )
        moved = np.abs(rows[side] - estimate)
        shown = np.append(0, squares.cumsum(axis=1).max(axis=0))[moved] / np.maximum(moved, 1)
        most = _CALMER * shown + claimed * np.exp(-np.minimum(moved / _ROWS_TO_TELL, 50))
        # Dependence makes a walk both wider and smoother.
        overshoot = min(_OVERSHOOT * _step(model, change, claimant), _MOST_OVERSHOOT * depth) / dependence**2
        margins[side] = np.minimum(claimed, most) * (depth - overshoot) * dependence
    pair = slice(change, change + 2)
    lags = np.count_nonzero(model.theta[pair, 1:] > ZERO_ALPHA) + np.count_nonzero(model.betas[pair])
    return margins * (1 + _SHARE_FOR_A_LAG * min(int(lags), _MOST_LAGS))


def _step(model: FittedModel, change: int, segment: int) -> float:
    """How many standard deviations the two models' means lie apart, in a segment's rows near the change."""
    estimate = model.bounds[change + 1]
    start, stop = model.bounds[segment : segment + 2]
    start = max(start, estimate - _NEARBY_ROWS)
    stop = min(stop, estimate + _NEARBY_ROWS)
    other = model.means_under(change if segment > change else change + 1, start, stop)
    drift = np.median(half_deviances(model.means[start:stop], other, model.series.kappa))
    return float(np.sqrt(2 * max(drift, 0) / model.dispersions[segment]))
