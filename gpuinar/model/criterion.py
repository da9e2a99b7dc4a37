"""The MDL criterion, its parameter bounds and its minimum spans.

    MDL = log max(m, 1) + sum_j [log n + log max(p_j, 1) + (p_j + 1) / 2 log n_j - L_j / phi]

Searches minimise it with the half-deviance in place of ``-L_j``. The two differ by a constant of the
series, and the half-deviance stays small when counts are in the millions.

INGARCH(p,1) segments: their conventions, bounds and code length.

    xi[t] = gamma + sum_k alpha_k * y[t - k] + beta * xi[t - 1],    mean[t] = s[t] * xi[t]

**Start.** Each segment runs its own recursion over the observed past, from the start of the series, so the
MDL stays a sum over segments. Before the series, ``y`` is the mean of the first ten rows and ``xi`` is at
rest there. So ``xi[t] = theta_0 + sum_k theta_k z[t - k]``, with the ``z`` of ``CountSeries.beta`` and
``(gamma, alpha) = (1 - beta) * theta``. A missing ``y[t]`` stands as ``z[t - 1]``.

**Bounds.** ``0 < beta <= 0.99``, and ``theta`` has a GINAR segment's, which makes ``sum(alpha) + beta < 1``.
A beta of 0 means a GINAR segment.

**Code length and minimum span** are those of GINAR(p + 1), which has as many parameters, and one bit
more to tell the two apart.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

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


BETA_CEILING = 0.99
# No feedback, then nearly even steps in atanh(beta), in which the likelihood is about equally curved.
BETA_GRID = np.array([0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97, BETA_CEILING])
_HIGHEST_ORDER = 3


def feedback_orders(criterion: Criterion) -> np.ndarray:
    highest = min(max(_HIGHEST_ORDER, criterion.min_order), criterion.max_order, MAX_ORDER - 1)
    return np.arange(max(criterion.min_order, 1), highest + 1)


class Forms(NamedTuple):
    """What a segment may be: the GINAR orders, then the INGARCH orders at each beta of the grid."""

    orders: np.ndarray  # (forms,)
    betas: np.ndarray  # (forms,)


def forms_for(criterion: Criterion, feedback: bool) -> Forms:
    plain = np.arange(criterion.min_order, criterion.max_order + 1)
    betas, orders = np.meshgrid(BETA_GRID[1:] if feedback else [], feedback_orders(criterion), indexing="ij")
    return Forms(np.append(plain, orders), np.append(np.zeros(len(plain)), betas))


def has_feedback(betas: ArrayLike | None) -> np.ndarray:
    """Which segments are INGARCH. ``None`` stands for betas of 0."""
    return np.asarray(0 if betas is None else betas) > 0


def shortest_spans(criterion: Criterion, orders: ArrayLike, betas: ArrayLike | None) -> np.ndarray:
    """The fewest rows that each segment may have. The arguments broadcast."""
    return criterion.spans[np.add(orders, has_feedback(betas))]


def code_lengths(
    criterion: Criterion, lengths: ArrayLike, orders: ArrayLike, betas: ArrayLike | None
) -> np.ndarray:
    """``criterion.penalty`` for segments that may have feedback. The arguments broadcast."""
    return form_lengths(criterion.n, lengths, orders, betas)


def form_lengths(n: ArrayLike, lengths: ArrayLike, orders: ArrayLike, betas: ArrayLike | None) -> np.ndarray:
    ingarch = has_feedback(betas)
    return code_length(n, lengths, np.add(orders, ingarch)) + np.log(2) * ingarch
