"""The ways in which a series may wander, as a fixed set of points that the counterfactual averages over.

Variances are in units of the noise of one step, whose own size is estimated.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

POINTS = 192
# Multiples of the powers of this root of x**5 = x + 1 fill a cube of four dimensions evenly.
_ROOT = 1.1673039782614187


class Wander(NamedTuple):
    """Each field has shape ``(POINTS,)``. The points are equally likely before any count is seen."""

    lasting: Any  # the share of the noise that carries over from step to step
    memory: Any  # its correlation with the step before
    level: Any  # the variance of a step of the level's random walk
    slope: Any  # and of the slope's


def _between(low: float, high: float, share: np.ndarray) -> np.ndarray:
    return low * (high / low) ** share


@lru_cache(maxsize=512)
def wander_for(rows: int, has_slope: bool) -> Wander:
    """For a history of so many rows. In a quarter of the points each: nothing walks, one does, or both.

    A walk ranges from one that the whole history could not show to one that drowns the noise.
    """
    number = np.arange(POINTS)
    lasting, memory, level, slope = (
        0.5 + np.outer(_ROOT ** -np.arange(1.0, 5), number // 4 + 50 * (number % 4))
    ) % 1
    level_walks, slope_walks = number % 2 == 1, (number % 4 >= 2) & has_slope
    return Wander(
        lasting,
        0.9 * memory,
        np.where(level_walks, _between(3 / rows**2, 10, level), 0.0),
        np.where(slope_walks, _between(30 / rows**4, 0.3, slope), 0.0),
    )
