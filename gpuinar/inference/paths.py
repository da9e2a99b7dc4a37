"""Simulated paths of one segment, under parameters that vary as much as their estimates."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gpuinar.inference.estimates import covariances
from gpuinar.inference.fitted import FittedModel
from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR


def continued(
    past: np.ndarray,
    theta: np.ndarray,
    beta: float,
    baselines: Iterable[np.ndarray | float],
    outcome: Callable[[np.ndarray], np.ndarray],
) -> Iterator[np.ndarray]:
    """One step of every path for each of the baselines.

    Args:
        past: The lags at the start, latest first, as ``CountSeries.lags`` has them at this ``beta``.
        theta: The parameters of each path, shape ``(order + 1, paths)``.
        baselines: At each step, one for all paths or one for each.
        outcome: Makes counts of means.
    """
    lags = np.repeat(past[: len(theta) - 1, None], theta.shape[1], axis=1)
    for baseline in baselines:
        if not np.any(baseline):  # It is closed, and so missing as a lag.
            lags = np.concatenate([lags[:1], lags[:-1]])
            yield np.zeros(theta.shape[1])
            continue
        counts = outcome(baseline * (theta[0] + np.einsum("kp,kp->p", theta[1:], lags)))
        if len(lags):
            lags = np.concatenate([((1 - beta) * counts / baseline + beta * lags[0])[None], lags[:-1]])
        yield counts


def plausible_dispersions(
    generator: np.random.Generator, model: FittedModel, segment: int, size: int
) -> np.ndarray:
    """Dispersions that could have given the segment's: the step from a normal to a t distribution."""
    df = model.degrees_of_freedom[segment]
    return model.dispersions[segment] * df / generator.chisquare(df, size)


def plausible_theta(
    generator: np.random.Generator, model: FittedModel, segment: int, size: int
) -> np.ndarray:
    """Draws from the estimate's normal approximation, within the bounds: shape ``(order + 1, size)``."""
    order = model.orders[segment]
    # A lag estimated at 0 stays there. Draws could only raise it, which would blur a season.
    covariance, centres, _ = covariances(model.stack, free_only=True)
    theta, typical = model.theta[segment, : order + 1], centres[segment, :order]
    errors = _normal(generator, covariance[segment, : order + 1, : order + 1], size)
    # Whatever the bounds do to alpha, gamma makes up for, so that each draw keeps its level.
    levels = np.maximum(theta[0] + typical @ theta[1:] + errors[0], GAMMA_FLOOR)
    alpha = np.maximum(theta[1:, None] + errors[1:], 0)
    alpha /= np.maximum(np.maximum(alpha.sum(axis=0) / ALPHA_CEILING, typical @ alpha / levels), 1)
    return np.vstack([np.maximum(levels - typical @ alpha, GAMMA_FLOOR), alpha])


def plausible_effect_errors(generator: np.random.Generator, model: FittedModel, size: int) -> np.ndarray:
    """Errors of the baseline's coefficients, shape ``(n_effects, size)``."""
    if model.terms is None or not model.n_effects:
        return np.empty((0, size))
    return _normal(generator, model.terms.covariance, size)


def _normal(generator: np.random.Generator, covariance: np.ndarray, size: int) -> np.ndarray:
    # Gamma may be a trillion times alpha, so it is the correlations that are factorised.
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-200))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return root @ generator.standard_normal((len(root), size))
