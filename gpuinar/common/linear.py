"""Small dense solves, for the host and for kernels."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def solved(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    """``information \\ score``, with no step in a direction that the counts leave open."""
    return np.linalg.solve(information + np.diag(1e-11 * information.diagonal() + 1e-12), score)


def inverse_root(matrix: Array, least: Array) -> Array:
    """The inverse of Cholesky's factor, with no pivot below ``least``.

    LAPACK would start threads for each small matrix, which crawl on a busy host and can deadlock with ours.
    """
    size, half = len(matrix), len(matrix) // 2
    if size > 16:
        upper = inverse_root(matrix[:half, :half], least[:half])
        shared = matrix[half:, :half] @ upper.T
        lower = inverse_root(matrix[half:, half:] - shared @ shared.T, least[half:])
        return jnp.block([[upper, jnp.zeros((half, size - half))], [-lower @ (shared @ upper), lower]])

    def add_row(k: Array, root: Array) -> Array:
        known = (root * matrix[k][None]).sum(1)
        pivot = jnp.maximum(matrix[k, k] - (known**2).sum(), least[k])
        row = ((jnp.arange(size) == k) - (known[:, None] * root).sum(0)) / jnp.sqrt(pivot)
        return jnp.where(jnp.arange(size)[:, None] == k, row[None], root)

    return lax.fori_loop(0, size, add_row, jnp.zeros_like(matrix))
