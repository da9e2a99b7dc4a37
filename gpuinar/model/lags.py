"""What serves as a lag, for the host and for kernels, which pass ``xp=jax.numpy``.

A lag before the series is the mean of the first ten rows, and a missing lag is the last value before it. The
*past* of a series is 20 values before it and then one a position, so lag ``k`` of position ``t`` is
``past[t + 20 - k]``.
"""

from typing import Any, TypeVar

import numpy as np

from gpuinar.model.criterion import MAX_ORDER

PRESAMPLE = 10
_Array = TypeVar("_Array", bound=Any)


def presample(values: _Array, is_row: _Array, xp: Any = np) -> _Array:
    """The value before the series. Any leading part that holds its first ten rows will do."""
    early = is_row & (xp.cumsum(is_row) <= PRESAMPLE)
    return xp.sum(xp.where(early, values, 0)) / xp.maximum(xp.sum(early), 1)


def sources(known: _Array, xp: Any = np) -> _Array:
    """For each position, the last known one up to it, or -1."""
    positions = xp.where(known, xp.arange(len(known)), -1)
    if xp is np:
        return np.maximum.accumulate(positions)  # type: ignore[return-value]
    from jax import lax

    return lax.cummax(positions)  # type: ignore[return-value]


def past_of(values: _Array, first: _Array, source: _Array | None = None, xp: Any = np) -> _Array:
    """The past, from each position's value, the ``presample`` and, if any is missing, the ``sources``."""
    if source is not None:
        values = xp.where(source < 0, first, values[xp.maximum(source, 0)])
    return xp.concatenate([xp.full(MAX_ORDER, first), values])


def lag_place(position: Any, lag: Any) -> Any:
    """Where a position's lag, from 1, is in the past."""
    return position + (MAX_ORDER - lag)
