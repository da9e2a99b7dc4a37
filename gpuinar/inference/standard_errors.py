"""Sandwich standard errors of a segment's parameters."""

import numpy as np

from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR


def sandwich_covariance(counts: np.ndarray, design: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """``J^-1 I J^-1 / n``, the covariance of ``theta = (gamma, alpha...)``, for a design ``(n, order + 1)``.

    Where the data cannot separate parameters, as in a constant segment, ``J`` is singular and its
    pseudo-inverse stands in.
    """
    means = design @ theta
    # Inverting the weighted design, with unit columns, rather than J itself keeps huge counts accurate.
    weighted = design / np.sqrt(means)[:, None]
    scale = np.maximum(np.linalg.norm(weighted, axis=0), 1e-100)
    influence = (
        np.linalg.pinv(weighted / scale, rcond=1e-11) / scale[:, None] * ((counts - means) / np.sqrt(means))
    )
    return influence @ influence.T


def on_bounds(theta: np.ndarray) -> tuple[str, ...]:
    """The constraints that hold with equality, where the normal approximation fails."""
    names = ["gamma"] if theta[0] <= GAMMA_FLOOR * 1.5 else []
    names += [f"alpha{lag}" for lag in range(1, len(theta)) if theta[lag] <= 1e-12]
    return (*names, "alpha_sum") if theta[1:].sum() >= ALPHA_CEILING - 1e-10 else tuple(names)
