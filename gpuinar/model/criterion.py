"""The MDL criterion, its parameter bounds and its minimum spans.

    MDL = log max(m, 1) + sum_j [log n + log max(p_j, 1) + (p_j + 1) / 2 log n_j - L_j / phi]

Searches minimise it with the half-deviance in place of ``-L_j``. The two differ by a constant of the
series, and the half-deviance stays small when counts are in the millions.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MAX_ORDER = 20
GAMMA_FLOOR = 1e-8
ALPHA_CEILING = 1 - 1e-6
DISPERSION_FLOOR = 0.25
# Models are compared under their own dispersions, down to this.
LEAST_DISPERSION = 1e-3

# Table 1 of the paper (m_p), indexed by order.
MIN_SPANS = np.array([10, 10, 12, 14, 16, 18, 20] + [25] * 4 + [50] * 10)


def min_spans(min_span: int | None = None) -> np.ndarray:
    """The fewest observations a segment of each order may have, shape ``(21,)``."""
    return np.maximum(MIN_SPANS, min_span or 0)


def code_length(n: Any, length: Any, order: Any, xp: Any = np) -> Any:
    """The code length of one segment's location, order and parameters. Kernels pass ``xp=jax.numpy``."""
    n, length, order = xp.asarray(n, float), xp.asarray(length, float), xp.asarray(order, float)
    return xp.log(n) + xp.log(xp.maximum(order, 1)) + (order + 1) / 2 * xp.log(length)


def changes_length(n_changes: ArrayLike) -> np.ndarray:
    return np.log(np.maximum(n_changes, 1))


@dataclass(frozen=True)
class Criterion:
    """What a search minimises, and over which segmentations, for a series of ``n`` observations."""

    n: int
    dispersion: float
    min_order: int
    max_order: int
    spans: np.ndarray
    n_changes: int | None = None

    @property
    def shortest(self) -> int:
        return int(self.spans[self.min_order])

    def highest_order(self, length: ArrayLike) -> np.ndarray:
        return np.minimum(np.searchsorted(self.spans, length, side="right") - 1, self.max_order)

    def penalty(self, length: ArrayLike, order: ArrayLike) -> np.ndarray:
        return code_length(self.n, length, order)

    def change_penalty(self, n_changes: ArrayLike) -> np.ndarray:
        """The one term of the MDL that is not a sum over segments."""
        return changes_length(n_changes)

    def cost(self, length: ArrayLike, order: ArrayLike, deviance: np.ndarray) -> np.ndarray:
        return self.penalty(length, order) + deviance / self.dispersion
