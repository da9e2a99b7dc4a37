"""Fits of a level alone. One parameter needs no kernel, so nothing is compiled for them."""

import numpy as np

from gpuinar.model.criterion import GAMMA_FLOOR
from gpuinar.model.series import CountSeries, half_deviances

_MOST_STEPS = 50
_NEGLIGIBLE_GAIN = 1e-5  # in half-deviance


def fit_levels(series: CountSeries, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gamma and the half-deviance of the segments of order 0 between these rows, by Newton's method."""
    rows, starts, lengths = slice(bounds[0], bounds[-1]), bounds[:-1] - bounds[0], np.diff(bounds)
    counts, offset, scale = series.response[rows], series.offset[rows], series.scale[rows]
    gamma = np.maximum(series.mean(bounds[:-1], bounds[1:]), GAMMA_FLOOR)
    means = offset + gamma.repeat(lengths) * scale
    for _ in range(_MOST_STEPS):
        weights = scale / series.variance(means)
        score, expected = (np.add.reduceat(weights * values, starts) for values in (counts - means, scale))
        # Where counts far exceed their means, the loss is more curved than expected and scoring overshoots.
        curvature = weights**2 * (counts + series.kappa * means * (2 * counts - means))
        information = np.maximum(expected, np.add.reduceat(curvature, starts))
        step = np.maximum(score / information, np.maximum(gamma / 10, GAMMA_FLOOR) - gamma)
        step *= step * score > _NEGLIGIBLE_GAIN
        if not step.any():
            break
        gamma += step
        means = offset + gamma.repeat(lengths) * scale
    return gamma, np.add.reduceat(half_deviances(counts, means, series.kappa), starts)
