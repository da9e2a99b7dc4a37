"""The design matrices of a batch of series, laid out for the kernels.

A table has shape ``(tiles, 24, TILE)``: consecutive rows in tiles, and for each row the response, kappa, the
offset, the intercept and 20 lags.
Every series starts on a new tile, so its sums do not depend on its neighbours.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.series import CountSeries

TILE = 32
WIDTH = MAX_ORDER + 1
RESPONSE, KAPPA, OFFSET, DESIGN = range(4)
_ROWS_AT_ONCE = 1024 * TILE


def size_class(size: int, smallest: int, factor: int = 2) -> int:
    """Round ``size`` up to ``smallest * factor**k``, so that few shapes are ever compiled."""
    while smallest < size:
        smallest *= factor
    return smallest


def build_table(batch: Sequence[CountSeries], dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """The table of a batch, and the row at which each series starts."""
    offsets = np.concatenate([[0], np.cumsum([-(-series.n // TILE) * TILE for series in batch])])
    tiles = int(offsets[-1]) // TILE
    # Small tables are cheap to pad, so they come in fewer sizes.
    tiles = size_class(tiles, 256, 4) if tiles <= 4096 else size_class(tiles, 4096)
    table = np.zeros((tiles, DESIGN + WIDTH, TILE), dtype)
    for series, offset in zip(batch, offsets, strict=False):
        for start in range(0, series.n, _ROWS_AT_ONCE):
            stop = min(start + _ROWS_AT_ONCE, series.n)
            rows = np.zeros((-(-(stop - start) // TILE), TILE, DESIGN + WIDTH))
            flat = rows.reshape(-1, DESIGN + WIDTH)[: stop - start]
            flat[:, RESPONSE], flat[:, KAPPA] = series.response[start:stop], series.kappa
            flat[:, OFFSET], flat[:, DESIGN:] = (
                series.offset[start:stop],
                series.design(start, stop, MAX_ORDER),
            )
            first = (offset + start) // TILE
            table[first : first + len(rows)] = rows.transpose(0, 2, 1)
    return table, offsets[:-1]
