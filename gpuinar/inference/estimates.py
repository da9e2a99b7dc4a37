"""Each segment's estimates, and their sandwich covariance ``J^-1 I J^-1 / n``.

A segment's slopes are its coefficients of the lags, and then beta if it has feedback. The lags are centred
so that the slopes are orthogonal to the level, ``theta[0] + centres @ slopes``. That keeps huge counts
accurate, and slopes that all segments share are then simply pooled.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuinar.common import special
from gpuinar.inference.fitted import FittedModel, FittedStack
from gpuinar.model import BETA_CEILING, GAMMA_FLOOR, MAX_ORDER
from gpuinar.model.options.values import checked_level

ZERO_ALPHA = 1e-12
_BETA_STEP = 1e-5
# The data cannot separate parameters along a direction with less information, as in a constant segment.
_SINGULAR = 1e-12
_MOST_LEVERAGE = 0.7
_PRIOR_ROWS = 50  # the assumed variance counts for as much as this many rows
_BIAS = 8  # squared bias over variance is about this many times the sum of alpha, over the rows
_FEEDBACK_MEMORY = 500  # positions, after which even the highest beta has faded to under 1%


class Covariances(NamedTuple):
    own: np.ndarray  # (segments, 1 + slopes, 1 + slopes): of the level and the slopes, given the baseline
    centres: np.ndarray  # (segments, slopes)
    by_effect: np.ndarray  # (segments, 1 + slopes, effects): how the estimates move with the baseline's


def covariances(stack: FittedStack, *, small_sample: bool = False, free_only: bool = False) -> Covariances:
    """The covariances of all segments.

    Args:
        small_sample: Allow for what the sandwich misses in short segments; see ``_with_small_sample``.
        free_only: Take beta, and the lags that are estimated at 0, as known.
    """
    count, width = len(stack.orders), 1 + (stack.orders + (stack.betas > 0)).max()
    weights = 1 / np.sqrt(stack.variances())
    weighted_scale = weights**2 * stack.scale
    typical = stack.totals(weighted_scale * stack.means) / stack.totals(weighted_scale * stack.scale)

    # Both passes read the gradient. A long series has too many pages to keep it between them.
    @lru_cache(maxsize=1)
    def gradient_of(page: int) -> np.ndarray:
        rows, pieces = stack.pages[page]
        return _gradient(stack, rows, pieces, width, typical, weights[rows])

    information, cross = np.zeros((count, width, width)), np.zeros((count, width, stack.n_effects))
    for page, (rows, pieces) in enumerate(stack.pages):
        gradient = gradient_of(page)
        for j, part in pieces:
            block = gradient[:, part]
            information[j] += block @ block.T
            if stack.n_effects:
                within = slice(rows.start + part.start, rows.start + part.stop)
                cross[j] += block @ (_effect_gradient(stack, j, within) * weights[within, None])
    # Row i of `basis` is row i of the gradient, less its projection on the intercept's.
    basis = np.zeros(information.shape)
    shifts = information[:, 0, 1:] / information[:, 0, :1]
    basis[:, range(width), range(width)], basis[:, 1:, 0] = 1, -shifts
    is_lag = np.arange(1, width)[None] <= stack.orders[:, None]
    free = stack.theta[:, 1:width] > ZERO_ALPHA if free_only else True
    inverse = _inverse(stack, information, basis, free)

    bread, meat = inverse @ basis, np.zeros(information.shape)
    for page, (rows, pieces) in enumerate(stack.pages):
        gradient, residuals = gradient_of(page), stack.residuals[rows]
        influence = _each_times(bread, gradient, pieces)
        if small_sample:
            leverage = np.add.reduce(_each_times(basis, gradient, pieces) * influence)
            residuals = residuals / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        influence *= residuals
        for j, part in pieces:
            block = influence[:, part]
            meat[j] += block @ block.T
    by_effect = -bread @ cross
    if stack.level_only:
        meat[:, 1:, 1:], by_effect[:, 1:] = _pooled(stack, meat[:, 1:, 1:]), _pooled(stack, by_effect[:, 1:])
    block = _with_small_sample(stack, meat, inverse) if small_sample else meat
    return Covariances(block, shifts + typical[:, None] * is_lag, by_effect)


def _pooled(stack: FittedStack, values: np.ndarray) -> np.ndarray:
    """For each segment, the sum over those of its series."""
    return stack.by_segment(stack.by_series(values))


def _each_times(matrices: np.ndarray, gradient: np.ndarray, pieces: list[tuple[int, slice]]) -> np.ndarray:
    """Each segment's matrix times its part of a page's gradient."""
    products = np.empty(gradient.shape)
    for j, part in pieces:
        np.matmul(matrices[j], gradient[:, part], out=products[:, part])
    return products


def _gradient(
    stack: FittedStack,
    rows: slice,
    pieces: list[tuple[int, slice]],
    width: int,
    centres: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The weighted derivatives ``(width, rows)`` of a page's means, with the centres off the lags."""
    segments = slice(pieces[0][0], pieces[-1][0] + 1)
    sizes = [part.stop - part.start for _, part in pieces]
    gradient, places = np.empty((width, len(weights))), stack.places[rows]
    gradient[0] = stack.scale[rows] * weights
    for lag in range(1, width):
        stack.past[MAX_ORDER - lag :].take(places, out=gradient[lag], mode="clip")
    gradient[1:] -= centres[segments].repeat(sizes)
    gradient[1:] *= gradient[0]
    for j, part in pieces:
        order, beta = stack.orders[j], stack.betas[j]
        gradient[order + 1 :, part] = 0
        if beta:
            within = slice(rows.start + part.start, rows.start + part.stop)
            gradient[1 : order + 2, part] = _feedback_gradient(stack, j, within, centres[j]) * weights[part]
    return gradient


def _feedback_gradient(stack: FittedStack, segment: int, rows: slice, centre: float) -> np.ndarray:
    """The derivatives of these rows' means by the slopes of a segment with feedback, beta last."""
    series, start, stop = stack.locate(segment, rows)
    order = stack.orders[segment]
    beta = stack.betas[segment]
    shifted = series.means(start, stop, stack.theta[segment, : order + 1], beta + _BETA_STEP)
    series, first = series.excerpt(start, stop, beta)
    lags = series.lags[series.positions[first : first + stop - start], :order].T
    return np.vstack([(lags - centre) * stack.scale[rows], (shifted - stack.means[rows]) / _BETA_STEP])


def _effect_gradient(stack: FittedStack, segment: int, rows: slice) -> np.ndarray:
    """The derivatives of these rows' means by the effects, which scale a mean but divide its lags."""
    series, start, stop = stack.locate(segment, rows)
    order = stack.orders[segment]
    beta = stack.betas[segment]
    positions = series.positions[start:stop]
    terms = stack.terms[stack.owners[segment]]
    assert terms is not None
    first = positions[0] - order - _FEEDBACK_MEMORY * (beta > 0)
    window = np.maximum(np.arange(first, positions[-1] + 1), 0)
    here = positions - first
    columns = terms.columns_at(window)
    lagged = series.past[window + MAX_ORDER, None] * columns
    if beta:
        from scipy.signal import lfilter

        lagged = lfilter([1 - beta], [1, -beta], lagged, axis=0)
    gradient = stack.means[rows, None] * columns[here]
    for lag in range(1, order + 1):
        if alpha := stack.theta[segment, lag]:
            gradient -= alpha * stack.scale[rows, None] * lagged[here - lag]
    return gradient


def _inverse(
    stack: FittedStack, information: np.ndarray, basis: np.ndarray, free: np.ndarray | bool
) -> np.ndarray:
    """The pseudo-inverse of each segment's information about its level and its free slopes."""
    slopes = (basis @ information @ basis.mT)[:, 1:, 1:]
    squares = information.diagonal(0, 1, 2)[:, 1:]
    if stack.level_only:
        slopes, squares = _pooled(stack, slopes), _pooled(stack, squares)
    scale = free / np.sqrt(np.maximum(squares, 1e-200))
    values, vectors = np.linalg.eigh(scale[:, :, None] * slopes * scale[:, None])
    inverse_roots = (values > _SINGULAR) / np.sqrt(np.maximum(values, _SINGULAR))
    root = scale[:, :, None] * vectors * inverse_roots[:, None]
    inverse = np.zeros(information.shape)
    inverse[:, 0, 0], inverse[:, 1:, 1:] = 1 / information[:, 0, 0], root @ root.mT
    return inverse


def _with_small_sample(stack: FittedStack, jackknife: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Steady the jackknife's covariance (HC3) by the one that the assumed variance gives.

    A few rows decide the first in a short segment, so that it is often far too small. Then add the
    squared bias, as short segments understate their lags. Both corrections vanish as a segment grows.
    """
    assumed = inverse * stack.pearson_dispersions[:, None, None]
    df = stack.degrees_of_freedom[:, None].repeat(inverse.shape[1], axis=1)
    if stack.level_only:
        df[:, 1:] = _pooled(stack, stack.degrees_of_freedom)[:, None]
        chi_squares = stack.by_segment(stack.chi_squares())[:, None, None]
        assumed[:, 1:, 1:] = inverse[:, 1:, 1:] * chi_squares / df[:, 1:, None]
    weight = np.sqrt(_PRIOR_ROWS / (_PRIOR_ROWS + df))
    rest, growth = np.sqrt(1 - weight**2), np.sqrt(1 + _BIAS * stack.persistence[:, None] / df)
    blend = rest[:, :, None] * jackknife * rest[:, None] + weight[:, :, None] * assumed * weight[:, None]
    return growth[:, :, None] * blend * growth[:, None]


_BOUNDS = ("gamma", *(f"alpha{lag}" for lag in range(1, MAX_ORDER + 1)), "alpha_sum", "beta")


class Estimates(NamedTuple):
    order: list[int]
    alpha: list[np.ndarray]
    gamma: list[float]
    alpha_se: list[np.ndarray]
    gamma_se: list[float]
    on_bound: list[tuple[str, ...]]
    beta: list[float]
    beta_se: list[float]
    rate: list[float]


class Coefficient(NamedTuple):
    segment: int
    name: str  # "gamma", "alpha1", "alpha2", ..., "beta"
    estimate: float
    low: float
    high: float


def segment_estimates(stack: FittedStack, small_sample: bool) -> Estimates:
    """The estimates of all segments. Without ``small_sample`` the standard errors are the paper's."""
    values, errors = _values_and_errors(stack, small_sample)
    orders = stack.orders.tolist()
    is_lag = np.arange(MAX_ORDER) < stack.orders[:, None]
    is_floor = stack.theta[:, 0] <= GAMMA_FLOOR * 1.5
    is_zero = is_lag & (stack.theta[:, 1:] <= ZERO_ALPHA)
    on_bound = np.column_stack([is_floor, is_zero, stack.is_at_ceiling, stack.betas >= BETA_CEILING - 1e-6])
    has_beta = stack.betas > 0
    beta_errors = np.where(has_beta, errors[np.arange(len(errors)), (stack.orders + 1) * has_beta], 0)
    return Estimates(
        order=orders,
        alpha=[values[j, 1 : order + 1] for j, order in enumerate(orders)],
        gamma=values[:, 0].tolist(),
        alpha_se=[errors[j, 1 : order + 1] for j, order in enumerate(orders)],
        gamma_se=errors[:, 0].tolist(),
        on_bound=list(map(_bound_names, (on_bound @ (1 << np.arange(len(_BOUNDS)))).tolist())),
        beta=stack.betas.tolist(),
        beta_se=beta_errors.tolist(),
        rate=(stack.rates / stack.units).tolist(),
    )


@lru_cache(maxsize=1024)
def _bound_names(bits: int) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(_BOUNDS) if bits >> bit & 1)


def coefficients(model: FittedModel, level: float) -> tuple[Coefficient, ...]:
    quantile = special.ndtri((1 + checked_level(level)) / 2)
    values, errors = _values_and_errors(model.stack, small_sample=True)
    low = np.maximum(values - quantile * errors, 0)
    high = values + quantile * errors
    high[:, 1:] = np.minimum(high[:, 1:], 1)
    return tuple(
        Coefficient(j, name, float(values[j, k]), float(low[j, k]), float(high[j, k]))
        for j, (order, beta) in enumerate(zip(model.orders, model.betas, strict=True))
        for k, name in enumerate(["gamma", *(f"alpha{k + 1}" for k in range(order)), *["beta"] * bool(beta)])
    )


def _values_and_errors(stack: FittedStack, small_sample: bool) -> tuple[np.ndarray, np.ndarray]:
    covariance, centres, by_effect = covariances(stack, small_sample=small_sample)
    if stack.n_effects:
        of_effects = np.array([terms.covariance for terms in stack.terms if terms is not None])
        of_effects = stack.by_segment(of_effects) if len(of_effects) > 1 else of_effects
        covariance = covariance + by_effect @ of_effects @ by_effect.mT
    width, kept = covariance.shape[1], 1 - stack.betas[:, None]
    theta = stack.theta[:, :width]
    values = theta * kept
    # The derivatives of the values by the level and the slopes.
    jacobian = np.zeros(covariance.shape)
    jacobian[:, range(width), range(width)] = kept
    jacobian[:, 0, 1:] = -kept * centres
    for j in stack.betas.nonzero()[0]:
        column = stack.orders[j] + 1
        jacobian[j, :, column] -= theta[j]
        jacobian[j, column, column], values[j, column] = 1, stack.betas[j]
    errors = np.sqrt(np.maximum(np.add.reduce(jacobian @ covariance * jacobian, axis=2), 0))
    values[:, 0] /= stack.units
    errors[:, 0] /= stack.units
    return values, errors
