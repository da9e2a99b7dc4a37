"""Each segment's estimates and standard errors, in the user's units."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuinar.inference.covariance import ZERO_ALPHA, covariances
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.stack import FittedStack
from gpuinar.model.criterion import GAMMA_FLOOR, MAX_ORDER
from gpuinar.model.feedback import BETA_CEILING
from gpuinar.options.questions import checked_level

_BOUNDS = ("gamma", *(f"alpha{lag}" for lag in range(1, MAX_ORDER + 1)), "alpha_sum", "beta")


class Estimates(NamedTuple):
    """The fields of the same names in a ``Segment``, each with an entry for every segment."""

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
    """One parameter of one segment, with its confidence interval."""

    segment: int
    name: str  # "gamma", "alpha1", "alpha2", ..., "beta"
    estimate: float
    low: float
    high: float


def segment_estimates(stack: FittedStack, small_sample: bool) -> Estimates:
    """The estimates of all segments. Without ``small_sample`` the standard errors are the paper's."""
    values, errors = _values_and_errors(stack, small_sample)
    orders, is_lag = stack.orders.tolist(), np.arange(MAX_ORDER) < stack.orders[:, None]
    on_bound = np.column_stack(
        [
            stack.theta[:, 0] <= GAMMA_FLOOR * 1.5,
            is_lag & (stack.theta[:, 1:] <= ZERO_ALPHA),
            stack.is_at_ceiling,
            stack.betas >= BETA_CEILING - 1e-6,
        ]
    )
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
    """An interval for every parameter, from its small-sample standard error and within its bounds."""
    from scipy.special import ndtri

    quantile = ndtri((1 + checked_level(level)) / 2)
    values, errors = _values_and_errors(model.stack, small_sample=True)
    low, high = np.maximum(values - quantile * errors, 0), values + quantile * errors
    high[:, 1:] = np.minimum(high[:, 1:], 1)
    return tuple(
        Coefficient(j, name, float(values[j, k]), float(low[j, k]), float(high[j, k]))
        for j, (order, beta) in enumerate(zip(model.orders, model.betas, strict=True))
        for k, name in enumerate(["gamma", *(f"alpha{k + 1}" for k in range(order)), *["beta"] * bool(beta)])
    )


def _values_and_errors(stack: FittedStack, small_sample: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gamma, the alphas and any beta, a row for each segment, and their standard errors."""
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
    jacobian[:, range(width), range(width)], jacobian[:, 0, 1:] = kept, -kept * centres
    for j in stack.betas.nonzero()[0]:
        column = stack.orders[j] + 1
        jacobian[j, :, column] -= theta[j]
        jacobian[j, column, column], values[j, column] = 1, stack.betas[j]
    errors = np.sqrt(np.maximum(np.add.reduce(jacobian @ covariance * jacobian, axis=2), 0))
    values[:, 0] /= stack.units
    errors[:, 0] /= stack.units
    return values, errors
