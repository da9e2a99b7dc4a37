"""Series as kernels read them.

The host sends a ``Compact`` series, a few numbers a row, and the device expands it into a ``Tiled`` table:
consecutive rows in tiles, and for each row the response, kappa, the intercept and the lags.
Every series starts on a new tile, so its sums do not depend on its neighbours.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpuinar.model.criterion import GAMMA_FLOOR, MAX_ORDER
from gpuinar.model.series import CountSeries, lag_place

if TYPE_CHECKING:
    from jax import Array

TILE = 32
WIDTH = MAX_ORDER + 1
RESPONSE, KAPPA, DESIGN = range(3)


def size_class(size: int, smallest: int, factor: int = 2) -> int:
    """Round ``size`` up to ``smallest * factor**k``, so that few shapes are ever compiled."""
    while smallest < size:
        smallest *= factor
    return smallest


def long_size(size: int, smallest: int) -> int:
    """A power of two, or above 2**20 a multiple of that: there padding costs more than compiling."""
    return min(size_class(size, smallest), -(-size // 2**20) * 2**20)


def padded_rows(rows: int, smallest: int) -> int:
    """The size class of a table. Small ones are cheap to pad, so they come in fewer sizes."""
    return size_class(rows, smallest, 4) if rows <= 2**16 else long_size(rows, 2**17)


class Compact(NamedTuple):
    """Series end to end, padded with rows of zeros."""

    columns: "Array | np.ndarray"  # (3, rows): the response, kappa and the baseline
    latest: "Array | np.ndarray"  # (rows,): where in `past` each row's first lag is
    past: "Array | np.ndarray"  # the values that serve as lags


class Tiled(NamedTuple):
    """The rows of one series, or of several end to end."""

    tiles: "Array"  # (rows / TILE, DESIGN + width, TILE)
    totals: "Array"  # (2, rows + 1): running sums of the response and the baseline

    def level(self, start: "Array", stop: "Array") -> "Array":
        """``CountSeries.mean`` for kernels, and at least gamma's floor."""
        counts, scale = self.totals[:, stop] - self.totals[:, start]
        return (counts / scale.clip(1e-300)).clip(GAMMA_FLOOR)


def first_rows(batch: Sequence[CountSeries]) -> np.ndarray:
    """The row at which each series starts in a table, and then the rows that all take."""
    return np.cumsum([0, *(-(-series.n // TILE) * TILE for series in batch)])


def compact(batch: Sequence[CountSeries], rows: int) -> tuple[Compact, np.ndarray]:
    """A batch in ``rows`` rows, a multiple of ``TILE``, and the row at which each series starts."""
    firsts = first_rows(batch)[:-1]
    past = np.zeros(size_class(sum(len(series.past) for series in batch), 2 * rows, 4))
    columns = np.zeros((DESIGN + 1, rows))
    latest = np.full(rows, lag_place(0, 1), np.int32)
    used = 0
    for series, first in zip(batch, firsts, strict=True):
        block = columns[:, first : first + series.n]
        block[RESPONSE], block[KAPPA] = series.response, series.kappa
        block[DESIGN] = series.scale
        latest[first : first + series.n] = lag_place(series.positions + used, 1)
        past[used : used + len(series.past)] = series.past
        used += len(series.past)
    return Compact(columns, latest, past), firsts


def expand(series: Compact, dtype: DTypeLike, width: int = WIDTH) -> Tiled:
    """The table with ``width`` design columns. For kernels."""
    import jax.numpy as jnp

    from gpuinar.common.loops import running_total

    columns = jnp.asarray(series.columns)
    leading = columns.reshape(DESIGN + 1, -1, TILE).swapaxes(0, 1)
    at = jnp.reshape(series.latest, (-1, 1, TILE)) - jnp.arange(width - 1, dtype=jnp.int32)[None, :, None]
    lags = jnp.asarray(series.past).at[at].get(mode="promise_in_bounds") * leading[:, DESIGN:]
    totals = running_total(jnp.pad(columns[np.array([RESPONSE, DESIGN])], ((0, 0), (1, 0))))
    return Tiled(jnp.concatenate([leading, lags], axis=1).astype(np.dtype(dtype)), totals)
