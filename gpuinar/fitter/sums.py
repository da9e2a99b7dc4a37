"""The half-deviance, gradient and Hessian of segments of any lengths.

Rows are read in tiles and only where a segment lies, so the cost is the total length. An accelerator sums a
page of tiles at once, and a CPU one tile after another. A design matrix is known here only as an intercept
and further non-negative columns.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import part, with_part
from gpuinar.fitter.queues import Crew
from gpuinar.model.loss import negative_binomial_loss, poisson_loss
from gpuinar.model.table import DESIGN, KAPPA, RESPONSE, TILE

_einsum = partial(jnp.einsum, precision="highest")
_BLOCK = 3  # the columns that a CPU takes at once, where it has more than a few


class Point(NamedTuple):
    """Where each lane is evaluated."""

    start: Array  # (lanes,): the segment's rows; none for an idle lane
    stop: Array
    order: Array  # the sums of later lags may be left out
    theta: Array  # (lanes, width)
    level: Array  # the segment's mean
    fisher: Array  # whether to give the expected Hessian


def _row_terms(data: Array, linear: Array, inside: Array, level: Array, fisher: Array) -> tuple[Array, ...]:
    """Each row's half-deviance, and its weights in the gradient and in the Hessian.

    ``data`` has the table's columns before the design, and ``linear`` is the design times the parameters.
    """
    counts, kappa = data[..., RESPONSE, :], data[..., KAPPA, :]
    means = jnp.where(inside, linear, 1)

    def terms(loss: Array, inverse: Array, ratio: Array, trace: Array) -> tuple[Array, ...]:
        # Zero counts have no curvature; a trace of it keeps the Hessian of a sparse segment regular.
        weight = jnp.where(fisher, 1, ratio) * inverse + 1e-6 * trace
        return tuple(jnp.where(inside, term, 0) for term in (loss, (means - counts) * inverse, weight))

    def poisson() -> tuple[Array, ...]:
        inverse = 1 / means
        return terms(poisson_loss(counts, means), inverse, counts * inverse, usual)

    def either() -> tuple[Array, ...]:
        # For kappa > 0 the true curvature can be negative, and this weight has its expectation.
        grown, loss = 1 + kappa * means, negative_binomial_loss(counts, means, kappa[..., :1])
        inverse = 1 / (means * grown)
        return terms(loss, inverse, counts * inverse * grown, jnp.where(kappa > 0, inverse, usual))

    # The branch also keeps a CPU from working these out again for each product that uses them.
    usual = (1 / (level + 1e-3)).astype(data.dtype)
    return lax.cond(jnp.any(kappa[..., 0] > 0), either, poisson)


def _by_pages(tiles: Array, point: Point, crew: Crew) -> tuple[Array, Array, Array]:
    """Each group of lanes sums a page of its own tiles at a time."""
    (_, width), lanes, page = point.theta.shape, crew.lanes // crew.groups, crew.page
    dealt = Point(*(field.reshape(lanes, crew.groups, *field.shape[1:]).swapaxes(0, 1) for field in point))
    lasts = (dealt.stop + TILE - 1) // TILE
    all_ends = jnp.cumsum(lasts - dealt.start // TILE, axis=1)

    def one_page(index: Array, point: Point, last: Array, ends: Array) -> Array:
        item = index * page + jnp.arange(page)
        lane = jnp.minimum(jnp.sum(item[:, None] >= ends[None], axis=1), lanes - 1)
        own = Point(*(field.at[lane].get(mode="promise_in_bounds") for field in point))
        tile = item + (last - ends)[lane]
        row = tile[:, None] * TILE + jnp.arange(TILE)[None]
        inside = (row >= own.start[:, None]) & (row < own.stop[:, None])
        tile = jnp.where(item < ends[-1], tile, 0)

        def read(first: int, count: int) -> Array:
            return jax.vmap(lambda at: lax.dynamic_slice(tiles, (at, first, 0), (1, count, TILE))[0])(tile)

        design = read(DESIGN, width)
        linear = _einsum("gpt,gp->gt", design, own.theta.astype(tiles.dtype))
        loss, residual, weight = _row_terms(
            read(0, DESIGN), linear, inside, own.level[:, None], own.fisher[:, None]
        )
        sums = (
            loss.sum(axis=1, keepdims=True),
            _einsum("gpt,gt->gp", design, residual),
            _einsum("gpt,gqt->gpq", design * weight[:, None], design).reshape(page, -1),
        )
        # A product, since a scatter would add atomically, in an order that varies by run.
        # Zero times one lane's overflow would spoil every lane.
        owns = (jnp.arange(lanes)[:, None] == lane[None]).astype(float)
        return _einsum("lg,gs->ls", owns, jnp.nan_to_num(jnp.hstack(sums).astype(float), nan=1e300))

    def add_pages(index: Array, totals: Array) -> Array:
        return totals + jax.vmap(partial(one_page, index))(dealt, lasts, all_ends)

    empty = jnp.zeros((crew.groups, lanes, 1 + width + width**2))
    totals = lax.fori_loop(0, (all_ends.max() + page - 1) // page, add_pages, empty)
    totals = totals.swapaxes(0, 1).reshape(crew.lanes, -1)
    return totals[:, 0], totals[:, 1 : 1 + width], totals[:, 1 + width :].reshape(-1, width, width)


def _by_tiles(tiles: Array, point: Point) -> tuple[Array, Array, Array]:
    """One lane, whose fields have no leading axis. It sums one triangle of blocks, as far as its order."""
    (width,) = point.theta.shape
    block = _BLOCK if width % _BLOCK == 0 else width
    blocks, theta = width // block, point.theta.astype(tiles.dtype).reshape(-1, block)
    needed = point.order // block + 1 if blocks > 1 else 1

    def add_tile(tile: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        def read(first: Array | int, count: int = block) -> Array:
            return lax.dynamic_slice(tiles, (tile, first, 0), (1, count, TILE), allow_negative_indices=False)[
                0
            ]

        def add_means(at: Array, linear: Array) -> Array:
            own, design = part(theta, at), read(DESIGN + block * at)
            return linear + sum(design[column] * own[column] for column in range(block))

        row = tile * TILE + jnp.arange(TILE)
        inside = (row >= point.start) & (row < point.stop)
        linear = lax.fori_loop(0, needed, add_means, jnp.zeros(TILE, tiles.dtype))
        loss, residual, weight = _row_terms(read(0, DESIGN), linear, inside, point.level, point.fisher)

        def add_row(at: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            design = read(DESIGN + block * at)
            weighted = (design * weight[None])[:, None]

            def add_block(other: Array, hessian: Array) -> Array:
                products = jnp.sum(weighted * read(DESIGN + block * other)[None], axis=2)
                return with_part(hessian, part(hessian, at, other) + products, at, other)

            gradient = with_part(sums[0], part(sums[0], at) + jnp.sum(design * residual[None], axis=1), at)
            return gradient, lax.fori_loop(0, at + 1 if blocks > 1 else 1, add_block, sums[1])

        return totals[0] + loss, *lax.fori_loop(0, needed, add_row, totals[1:])

    empty = jnp.zeros(TILE), jnp.zeros((blocks, block)), jnp.zeros((blocks, blocks, block, block))
    loss, gradient, lower = lax.fori_loop(
        point.start // TILE, (point.stop + TILE - 1) // TILE, add_tile, empty
    )
    lower = lower.swapaxes(1, 2).reshape(width, width)
    return loss.sum(), gradient.ravel(), jnp.where(jnp.tri(width, dtype=bool), lower, lower.T)


def evaluate(tiles: Array, point: Point, crew: Crew) -> tuple[Array, Array, Array]:
    """Each lane's half-deviance, gradient and Hessian in float64."""
    if crew.page > 1:
        return _by_pages(tiles, point, crew)
    loss, gradient, hessian = _by_tiles(tiles, Point(*(field[0] for field in point)))
    return loss[None], gradient[None], hessian[None]
