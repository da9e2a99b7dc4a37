"""How far a wrong location can beat the true one by chance.

Moving a change away from its true place adds one loss difference a row, so on each side the criterion is a
random walk that drifts upwards. However small its drift, the depth of its lowest point is nearly exponential,
with the dispersion of the rows that it crosses as its mean (Siegmund 1988).
"""

import numpy as np

from gpuinar.inference.covariance import ZERO_ALPHA
from gpuinar.inference.fitted import FittedModel
from gpuinar.model.series import half_deviances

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
    estimate, found = model.bounds[change + 1], np.empty(len(rows))
    earlier, later = model.residuals[rows[0] : estimate][::-1], model.residuals[estimate : rows[-1]]
    for claimant, side, crossed in (
        (change + 1, rows < estimate, earlier),
        (change, rows >= estimate, later),
    ):
        moved, claimed = np.abs(rows[side] - estimate), model.dispersions[claimant]
        shown = np.append(0, np.cumsum(crossed**2))[moved] / np.maximum(moved, 1)
        most = _CALMER * np.maximum(shown, 1) + claimed * np.exp(-np.minimum(moved / _ROWS_TO_TELL, 50))
        found[side] = np.minimum(claimed, most) * _depth(model, change, claimant, level, dependence)
    return found


def _depth(model: FittedModel, change: int, claimant: int, level: float, dependence: float) -> float:
    """The threshold on one side, in dispersions. Dependence makes a walk both wider and smoother."""
    df, tail, pair = model.degrees_of_freedom[claimant], 1 - np.sqrt(level), slice(change, change + 2)
    # The exponential's quantile when its mean is estimated: as a t distribution is to a normal one.
    depth = df / 2 * np.expm1(-2 / df * np.log(tail))
    estimate, (start, stop) = model.bounds[change + 1], model.bounds[claimant : claimant + 2]
    start, stop = max(start, estimate - _NEARBY_ROWS), min(stop, estimate + _NEARBY_ROWS)
    other = model.means_under(change if claimant > change else change + 1, start, stop)
    drift = np.median(half_deviances(model.means[start:stop], other, model.series.kappa))
    step = np.sqrt(2 * max(drift, 0) / model.dispersions[claimant])
    lags = np.count_nonzero(model.theta[pair, 1:] > ZERO_ALPHA) + np.count_nonzero(model.betas[pair])
    depth -= min(_OVERSHOOT * step, _MOST_OVERSHOOT * depth) / dependence**2
    return float(dependence * depth * (1 + _SHARE_FOR_A_LAG * min(lags, _MOST_LAGS)))
