"""The half-deviance, gradient and Hessian of segments of any lengths.

Rows are read in tiles and only where a segment lies, so the cost is the total length, and one long segment is
summed in parallel. A design matrix is known here only as an intercept and further non-negative columns.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.model.loss import half_deviance
from gpuinar.model.table import DESIGN, KAPPA, OFFSET, RESPONSE, TILE

_einsum = partial(jnp.einsum, precision="highest")


class Point(NamedTuple):
    """Where each lane is evaluated."""

    start: Array  # (lanes,): the segment's rows; none for an idle lane
    stop: Array
    theta: Array  # (lanes, width)
    level: Array  # the segment's mean
    fisher: Array  # whether to give the expected Hessian


def _tile_sums(data: Array, design: Array, inside: Array, point: Point) -> Array:
    """Half-deviance, gradient and flattened Hessian of each tile, side by side.

    ``data`` has the table's columns before the design, and ``design`` shape ``(tiles, width, TILE)``.
    """
    counts, kappa, offset = data[:, RESPONSE], data[:, KAPPA], data[:, OFFSET]
    means = jnp.where(inside, offset + _einsum("gpt,gp->gt", design, point.theta.astype(data.dtype)), 1)
    inverse = 1 / (means * (1 + kappa * means))
    # Zero counts have no curvature; a trace of it keeps the Hessian of a sparse segment regular.
    # For kappa > 0 the true curvature can be negative, and this weight has its expectation.
    trace = 1e-6 * jnp.where(kappa > 0, inverse, (1 / (point.level + 1e-3)).astype(data.dtype)[:, None])
    weight = jnp.where(point.fisher[:, None], 1, counts * inverse * (1 + kappa * means)) * inverse + trace
    weighted = design * jnp.where(inside, weight, 0)[:, None]
    residual = jnp.where(inside, (means - counts) * inverse, 0)
    loss = jnp.where(inside, half_deviance(counts, means, kappa), 0)
    sums = (
        _einsum("gt,ti->gi", loss, jnp.ones((TILE, 1), loss.dtype)),
        _einsum("gpt,gt->gp", design, residual),
        _einsum("gpt,gqt->gpq", weighted, design).reshape(len(design), -1),
    )
    return jnp.concatenate(sums, axis=1)


def _add_in_order(totals: Array, lane: Array, sums: Array) -> Array:
    return totals.at[lane].add(sums, indices_are_sorted=True, mode="promise_in_bounds")


def _add_by_product(totals: Array, lane: Array, sums: Array) -> Array:
    """An accelerator scatters with atomic additions, whose order, and so whose rounding, varies by run."""
    owns = jnp.arange(len(totals))[:, None] == lane[None]
    # Zero times one lane's overflow would spoil every lane.
    return totals + _einsum("lg,gs->ls", owns.astype(sums.dtype), jnp.nan_to_num(sums, nan=1e300))


def evaluate(tiles: Array, point: Point, page: int) -> tuple[Array, Array, Array]:
    """Each lane's half-deviance, gradient and Hessian in float64, summed ``page`` tiles at a time."""
    lanes, width = point.theta.shape
    last = (point.stop + TILE - 1) // TILE
    ends = jnp.cumsum(last - point.start // TILE)

    def add_page(index: Array, totals: Array) -> Array:
        item = index * page + jnp.arange(page)
        lane = jnp.minimum(jnp.sum(item[:, None] >= ends[None], axis=1), lanes - 1)
        own = Point(*(field.at[lane].get(mode="promise_in_bounds") for field in point))
        tile = item + (last - ends)[lane]
        row = tile[:, None] * TILE + jnp.arange(TILE)[None]
        inside = (row >= own.start[:, None]) & (row < own.stop[:, None])
        # A page's spare tiles read a segment's own rows, so that no other series chooses the loss.
        tile = jnp.where(item < ends[-1], tile, point.start.max() // TILE)

        def read(first: int, count: int) -> Array:
            return jax.vmap(lambda at: lax.dynamic_slice(tiles, (at, first, 0), (1, count, TILE))[0])(tile)

        sums = _tile_sums(read(0, DESIGN), read(DESIGN, width), inside, own).astype(totals.dtype)
        return lax.platform_dependent(totals, lane, sums, cpu=_add_in_order, default=_add_by_product)

    pages = (ends[-1] + page - 1) // page
    totals = lax.fori_loop(0, pages, add_page, jnp.zeros((lanes, 1 + width + width**2)))
    return totals[:, 0], totals[:, 1 : 1 + width], totals[:, 1 + width :].reshape(lanes, width, width)
