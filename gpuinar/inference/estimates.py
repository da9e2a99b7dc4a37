"""Each segment's estimates and standard errors, in the user's units."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.covariance import ZERO_ALPHA, covariances
from gpuinar.inference.fitted import FittedModel, checked_level
from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR
from gpuinar.model.feedback import BETA_CEILING


class Estimates(NamedTuple):
    """The fields of the same names in a ``Segment``."""

    order: int
    alpha: np.ndarray
    gamma: float
    alpha_se: np.ndarray
    gamma_se: float
    on_bound: tuple[str, ...]
    beta: float
    beta_se: float
    rate: float


class Coefficient(NamedTuple):
    """One parameter of one segment, with its confidence interval."""

    segment: int
    name: str  # "gamma", "alpha1", "alpha2", ..., "beta"
    estimate: float
    low: float
    high: float


def segment_estimates(model: FittedModel) -> list[Estimates]:
    """The estimates of all segments. The plain model's standard errors are the paper's, uncorrected."""
    values, errors = _values_and_errors(model, small_sample=model.options.is_automatic)
    rates, at_ceiling = (model.rates / model.unit).tolist(), is_at_ceiling(model)
    found = []
    for j, (order, beta) in enumerate(zip(model.orders.tolist(), model.betas.tolist(), strict=True)):
        theta, lags = model.theta[j], slice(1, order + 1)
        on_bound = (
            ("gamma",) * bool(theta[0] <= GAMMA_FLOOR * 1.5)
            + tuple([f"alpha{lag}" for lag in range(1, order + 1) if theta[lag] <= ZERO_ALPHA])
            + ("alpha_sum",) * bool(at_ceiling[j])
            + ("beta",) * (beta >= BETA_CEILING - 1e-6)
        )
        gamma, gamma_se = float(values[j, 0]), float(errors[j, 0])
        beta_se = float(errors[j, order + 1]) if beta else 0.0
        found += [
            Estimates(
                order, values[j, lags], gamma, errors[j, lags], gamma_se, on_bound, beta, beta_se, rates[j]
            )
        ]
    return found


def coefficients(model: FittedModel, level: float) -> tuple[Coefficient, ...]:
    """An interval for every parameter, from its small-sample standard error and within its bounds."""
    from scipy.special import ndtri

    quantile = ndtri((1 + checked_level(level)) / 2)
    values, errors = _values_and_errors(model, small_sample=True)
    low, high = np.maximum(values - quantile * errors, 0), values + quantile * errors
    high[:, 1:] = np.minimum(high[:, 1:], 1)
    return tuple(
        Coefficient(j, name, float(values[j, k]), float(low[j, k]), float(high[j, k]))
        for j, (order, beta) in enumerate(zip(model.orders, model.betas, strict=True))
        for k, name in enumerate(["gamma", *(f"alpha{k + 1}" for k in range(order)), *["beta"] * bool(beta)])
    )


def is_at_ceiling(model: FittedModel) -> np.ndarray:
    """Whether each segment's coefficients sum to the stationarity bound."""
    return model.persistence >= ALPHA_CEILING - 1e-10


def _values_and_errors(model: FittedModel, small_sample: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gamma, the alphas and any beta, a row for each segment, and their standard errors."""
    covariance, centres, by_effect = covariances(model, small_sample=small_sample)
    if model.terms is not None and by_effect.size:
        covariance = covariance + by_effect @ model.terms.covariance @ by_effect.mT
    width, kept = covariance.shape[1], 1 - model.betas[:, None]
    theta = model.theta[:, :width]
    values = theta * kept
    # The derivatives of the values by the level and the slopes.
    jacobian = np.zeros(covariance.shape)
    jacobian[:, range(width), range(width)], jacobian[:, 0, 1:] = kept, -kept * centres
    for j in model.betas.nonzero()[0]:
        column = model.orders[j] + 1
        jacobian[j, :, column] -= theta[j]
        jacobian[j, column, column], values[j, column] = 1, model.betas[j]
    errors = np.sqrt(np.maximum(np.add.reduce(jacobian @ covariance * jacobian, axis=2), 0))
    values[:, 0] /= model.unit
    errors[:, 0] /= model.unit
    return values, errors
