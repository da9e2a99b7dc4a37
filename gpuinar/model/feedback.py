"""INGARCH(p,1) segments: their conventions, bounds and code length.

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

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpuinar.model.criterion import MAX_ORDER, Criterion, code_length

BETA_CEILING = 0.99
# No feedback, then nearly even steps in atanh(beta), in which the likelihood is about equally curved.
BETA_GRID = np.array([0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97, BETA_CEILING])
_HIGHEST_ORDER = 3


def feedback_orders(criterion: Criterion) -> np.ndarray:
    """The orders p that a search tries with feedback: 1 to 3, or ``min_order`` if that is higher."""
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
