"""Random parameters that differ from a segment's estimates as much as the truth might."""

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.standard_errors import sandwich_covariance
from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR

# Of a longer segment, a sample of this many rows gives the covariance well enough.
_MOST_ROWS = 20_000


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
    (start, stop), order = model.bounds[segment : segment + 2], model.orders[segment]
    first = max(start, stop - _MOST_ROWS)
    design, theta = model.series.design(first, stop, order), model.theta[segment, : order + 1]
    # A lag estimated at 0 stays there. Draws could only raise it, which would blur a season.
    free = np.append(True, theta[1:] > 1e-12)
    covariance = sandwich_covariance(model.series.response[first:stop], design[:, free], theta[free])
    root = _square_root(covariance * (stop - first) / (stop - start))
    drawn = np.zeros((order + 1, size))
    drawn[free] = theta[free, None] + root @ generator.standard_normal((len(root), size))
    # Whatever the bounds do to alpha, gamma makes up for, so that each draw keeps its level.
    typical = design.mean(axis=0)
    levels, alpha = np.maximum(typical @ drawn, GAMMA_FLOOR), np.maximum(drawn[1:], 0)
    alpha /= np.maximum(np.maximum(alpha.sum(axis=0) / ALPHA_CEILING, typical[1:] @ alpha / levels), 1)
    return np.vstack([np.maximum(levels - typical[1:] @ alpha, GAMMA_FLOOR), alpha])


def _square_root(covariance: np.ndarray) -> np.ndarray:
    # Gamma may be a trillion times alpha, so it is the correlations that are factorised.
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-200))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    return errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))
