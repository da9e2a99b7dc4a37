"""The sandwich covariance ``J^-1 I J^-1 / n`` of every segment's parameters, with NumPy alone.

A segment's slopes are its coefficients of the lags, and then beta if it has feedback. The lags are centred
so that the slopes are orthogonal to the level, ``theta[0] + centres @ slopes``. That keeps huge counts
accurate, and slopes that all segments share are then simply pooled.
"""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel

ZERO_ALPHA = 1e-12
_BETA_STEP = 1e-5
# The data cannot separate parameters along a direction with less information, as in a constant segment.
_SINGULAR = 1e-12
_MOST_LEVERAGE = 0.7
_PRIOR_ROWS = 50  # the assumed variance counts for as much as this many rows
_BIAS = 8  # squared bias over variance is about this many times the sum of alpha, over the rows
_FEEDBACK_MEMORY = 500  # positions, after which even the highest beta has faded to under 1%


class Covariances(NamedTuple):
    """Arrays over segments, padded with zeros to the most parameters that any has."""

    own: np.ndarray  # (segments, 1 + slopes, 1 + slopes): of the level and the slopes, given the baseline
    centres: np.ndarray  # (segments, slopes)
    by_effect: np.ndarray  # (segments, 1 + slopes, effects): how the estimates move with the baseline's


def covariances(model: FittedModel, *, small_sample: bool = False, free_only: bool = False) -> Covariances:
    """The covariances of all segments.

    Args:
        small_sample: Allow for what the sandwich misses in short segments; see ``_with_small_sample``.
        free_only: Take beta, and the lags that are estimated at 0, as known.
    """
    series, count = model.series, model.n_changes + 1
    width = 1 + (model.orders + (model.betas > 0)).max()
    weights = 1 / np.sqrt(series.variance(model.means))
    weighted_scale = weights**2 * series.scale
    typical = model.totals(weighted_scale * model.means) / model.totals(weighted_scale * series.scale)

    information, cross = np.zeros((count, width, width)), np.zeros((count, width, model.n_effects))
    for j, rows in model.pieces:
        gradient = _gradient(model, j, rows, width, typical[j]) * weights[rows, None]
        information[j] += gradient.T @ gradient
        if cross.size:
            cross[j] += gradient.T @ (_effect_gradient(model, j, rows) * weights[rows, None])
    # Row i of `basis` is column i of the gradient, less its projection on the intercept's.
    basis, shifts = np.zeros(information.shape), information[:, 0, 1:] / information[:, 0, :1]
    basis[:, range(width), range(width)], basis[:, 1:, 0] = 1, -shifts
    is_lag = np.arange(1, width)[None] <= model.orders[:, None]
    free = model.theta[:, 1:width] > ZERO_ALPHA if free_only else True
    inverse = _inverse(information, basis, free, model.level_only)

    bread, meat = inverse @ basis, np.zeros(information.shape)
    for j, rows in model.pieces:
        gradient = _gradient(model, j, rows, width, typical[j]) * weights[rows, None]
        influence, residuals = gradient @ bread[j].T, model.residuals[rows]
        if small_sample:
            leverage = np.add.reduce(influence * (gradient @ basis[j].T), axis=1)
            residuals = residuals / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        influence *= residuals[:, None]
        meat[j] += influence.T @ influence
    by_effect = -bread @ cross
    if model.level_only:
        meat[:, 1:, 1:], by_effect[:, 1:] = meat[:, 1:, 1:].sum(axis=0), by_effect[:, 1:].sum(axis=0)
    own = _with_small_sample(model, meat, inverse) if small_sample else meat
    return Covariances(own, shifts + typical[:, None] * is_lag, by_effect)


def _gradient(model: FittedModel, segment: int, rows: slice, width: int, centre: float) -> np.ndarray:
    """The derivatives of these rows' means by the level and the slopes, with ``centre`` off each lag."""
    series, start, stop = model.series, rows.start, rows.stop
    order, beta = model.orders[segment], model.betas[segment]
    gradient = np.zeros((stop - start, width))
    if beta:
        shifted = series.means(start, stop, model.theta[segment, : order + 1], beta + _BETA_STEP)
        gradient[:, order + 1] = (shifted - model.means[rows]) / _BETA_STEP
        series, start = series.excerpt(start, stop, beta)
        rows = slice(start, start + len(gradient))
    scale = series.scale[rows]
    gradient[:, 0] = scale
    gradient[:, 1 : order + 1] = (series.lags[series.positions[rows], :order] - centre) * scale[:, None]
    return gradient


def _effect_gradient(model: FittedModel, segment: int, rows: slice) -> np.ndarray:
    """The derivatives of these rows' means by the effects, which scale a mean but divide its lags."""
    series, order, beta = model.series, model.orders[segment], model.betas[segment]
    positions = series.positions[rows]
    first = positions[0] - order - _FEEDBACK_MEMORY * (beta > 0)
    window, here = np.maximum(np.arange(first, positions[-1] + 1), 0), positions - first
    columns = model.effect_columns(window)
    lagged = series.lags[window + 1, :1] * columns
    if beta:
        from scipy.signal import lfilter

        lagged = lfilter([1 - beta], [1, -beta], lagged, axis=0)
    gradient = model.means[rows, None] * columns[here]
    for lag in range(1, order + 1):
        if alpha := model.theta[segment, lag]:
            gradient -= alpha * series.scale[rows, None] * lagged[here - lag]
    return gradient


def _inverse(information: np.ndarray, basis: np.ndarray, free: np.ndarray | bool, pooled: bool) -> np.ndarray:
    """The pseudo-inverse of each segment's information about its level and its free slopes."""
    slopes = (basis @ information @ basis.mT)[:, 1:, 1:]
    squares = information.diagonal(0, 1, 2)[:, 1:]
    if pooled:
        slopes, squares = slopes.sum(axis=0, keepdims=True), squares.sum(axis=0, keepdims=True)
    scale = free / np.sqrt(np.maximum(squares, 1e-200))
    values, vectors = np.linalg.eigh(scale[:, :, None] * slopes * scale[:, None])
    root = (
        scale[:, :, None] * vectors * ((values > _SINGULAR) / np.sqrt(np.maximum(values, _SINGULAR)))[:, None]
    )
    inverse = np.zeros(information.shape)
    inverse[:, 0, 0], inverse[:, 1:, 1:] = 1 / information[:, 0, 0], root @ root.mT
    return inverse


def _with_small_sample(model: FittedModel, jackknife: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Steady the jackknife's covariance (HC3) by the one that the assumed variance gives.

    A few rows decide the first in a short segment, so that it is often far too small. Then add the
    squared bias, as short segments understate their lags. Both corrections vanish as a segment grows.
    """
    assumed = inverse * model.pearson_dispersions[:, None, None]
    df = model.degrees_of_freedom[:, None].repeat(inverse.shape[1], axis=1)
    if model.level_only:
        df[:, 1:] = model.degrees_of_freedom.sum()
        assumed[:, 1:, 1:] = inverse[0, 1:, 1:] * (model.residuals @ model.residuals) / df[:, 1:, None]
    weight = np.sqrt(_PRIOR_ROWS / (_PRIOR_ROWS + df))
    rest, growth = np.sqrt(1 - weight**2), np.sqrt(1 + _BIAS * model.persistence[:, None] / df)
    blend = rest[:, :, None] * jackknife * rest[:, None] + weight[:, :, None] * assumed * weight[:, None]
    return growth[:, :, None] * blend * growth[:, None]
