"""Queues of segments, and the half-deviance, gradient and Hessian of each.

Under ``vmap``, each series would have lanes of its own, and most would idle while the busiest worked through
its queue. Instead their tables are laid end to end and their queues are joined.

Rows are read in tiles and only where a segment lies, so the cost is the total length. An accelerator sums a
page of tiles at once, and a CPU one tile after another. A design matrix is known here only as an intercept
and further non-negative columns.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gpuinar.common.loops import part, running_total, with_part
from gpuinar.model import DESIGN, KAPPA, RESPONSE, TILE
from gpuinar.model.loss import negative_binomial_loss, poisson_loss

# A group's lanes, and its tiles a page for each 1,024 rows of a series: for narrow and for wide fits.
_NARROW, _NARROW_GROUP, _WIDE_GROUP = 5, (32, 128), (12, 64)
_MOST_GROUPS = 1024
# The host has NumPy's arrays where a kernel has JAX's.
Either = TypeVar("Either", Array, np.ndarray)


class Queue(NamedTuple, Generic[Either]):
    """Segments to fit. Entries from ``size`` on are padding."""

    segments: Either  # (queue, 3): first row, row past the last, order
    theta: Either  # (queue, width): the starting point (gamma, alpha_1, ...)
    level: Either  # (queue,): the gamma of order 0
    size: Either | int


class LaneLayout(NamedTuple):
    lanes: int  # the segments being fitted
    page: int  # the tiles that a group sums at once; 1 on a CPU, which has one lane
    groups: int = 1  # the lanes are dealt among these


# From tiles, a queue, a setting for each entry and a layout, to a row of output for each entry.
Work = Callable[[Array, Queue, Array, LaneLayout], Array]


def positions(chosen: Array, size: int) -> tuple[Array, Array]:
    """The first ``size`` indices at which a mask holds, padded with its length, and how many hold in all."""
    place = running_total(chosen.astype(jnp.int32))
    indices = jnp.full(size, len(chosen), jnp.int32)
    everyone = jnp.arange(len(chosen), dtype=jnp.int32)
    return indices.at[jnp.where(chosen, place - 1, size)].set(everyone, mode="drop"), place[-1]


def with_axis(size: int, arguments: Any, is_mapped: Any) -> Any:
    """The arguments of a ``custom_vmap`` rule, each with the mapped axis."""

    def spread(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

    return jax.tree.map(spread, tuple(arguments), tuple(is_mapped))


def _shared_layout(lanes: int, rows: int, width: int) -> LaneLayout:
    """A layout of at most about ``lanes``, for series of this many rows."""
    each, page = _NARROW_GROUP if width <= _NARROW else _WIDE_GROUP
    scale = max(rows // 1024, 1)
    groups = max(min(lanes // each, _MOST_GROUPS) // scale, 1)
    return LaneLayout(groups * each, page * scale, groups)


def through(work: Work, tiles: Array, queue: Queue, setting: Any, layout: LaneLayout) -> Array:
    """``work`` with one ``setting`` for the whole queue. Under ``vmap``, all the series share one loop."""
    settings = jnp.broadcast_to(setting, len(queue.level))
    if layout.page == 1:
        return work(tiles, queue, settings, layout)

    @custom_vmap
    def alone(tiles: Array, queue: Queue, settings: Array) -> Array:
        return work(tiles, queue, settings, layout)

    @alone.def_vmap
    def together(count: int, is_mapped: Any, tiles: Array, *fields: Any) -> tuple[Array, bool]:
        (segments, theta, level, size), settings = with_axis(count, fields, is_mapped[1:])
        _, length, width = theta.shape
        rows = tiles.shape[-3] * TILE
        if is_mapped[0]:
            segments += jnp.arange(count)[:, None, None] * jnp.array([[[rows, rows, 0]]])
        # The series take turns, so that the groups get much the same load.
        wanted = (jnp.arange(length)[:, None] < size[None]).ravel()
        members, total = positions(wanted, count * length)
        segments, theta, level, settings = (
            field.at[members % count, members // count].get(mode="clip")
            for field in (segments, theta, level, settings)
        )
        shared = _shared_layout(count * layout.lanes, rows, width)
        joined = Queue(segments, theta, level, total)
        output = work(tiles.reshape(-1, *tiles.shape[-2:]), joined, settings, shared)
        place = jnp.where(wanted, jnp.cumsum(wanted) - 1, len(wanted)).reshape(length, count).T
        return output.at[place].get(mode="fill", fill_value=0), True

    return alone(tiles, jax.tree.map(jnp.asarray, queue), settings)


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
        grown = 1 + kappa * means
        loss = negative_binomial_loss(counts, means, kappa[..., :1])
        inverse = 1 / (means * grown)
        return terms(loss, inverse, counts * inverse * grown, jnp.where(kappa > 0, inverse, usual))

    # The branch also keeps a CPU from working these out again for each product that uses them.
    usual = (1 / (level + 1e-3)).astype(data.dtype)
    return lax.cond(jnp.any(kappa[..., 0] > 0), either, poisson)


def _by_pages(tiles: Array, point: Point, layout: LaneLayout) -> tuple[Array, Array, Array]:
    _, width = point.theta.shape
    lanes = layout.lanes // layout.groups
    page = layout.page
    dealt = Point(*(field.reshape(lanes, layout.groups, *field.shape[1:]).swapaxes(0, 1) for field in point))
    lasts = (dealt.stop + TILE - 1) // TILE
    all_ends = jnp.cumsum(lasts - dealt.start // TILE, axis=1)

    def one_page(index: Array, point: Point, last: Array, ends: Array) -> Array:
        item = index * page + jnp.arange(page)
        lane = jnp.minimum(jnp.sum(item[:, None] >= ends[None], axis=1), lanes - 1)
        lane_point = Point(*(field.at[lane].get(mode="promise_in_bounds") for field in point))
        tile = item + (last - ends)[lane]
        row = tile[:, None] * TILE + jnp.arange(TILE)[None]
        inside = (row >= lane_point.start[:, None]) & (row < lane_point.stop[:, None])
        tile = jnp.where(item < ends[-1], tile, 0)

        def read(first: int, count: int) -> Array:
            return jax.vmap(lambda at: lax.dynamic_slice(tiles, (at, first, 0), (1, count, TILE))[0])(tile)

        design = read(DESIGN, width)
        linear = _einsum("gpt,gp->gt", design, lane_point.theta.astype(tiles.dtype))
        loss, residual, weight = _row_terms(
            read(0, DESIGN), linear, inside, lane_point.level[:, None], lane_point.fisher[:, None]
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

    empty = jnp.zeros((layout.groups, lanes, 1 + width + width**2))
    totals = lax.fori_loop(0, (all_ends.max() + page - 1) // page, add_pages, empty)
    totals = totals.swapaxes(0, 1).reshape(layout.lanes, -1)
    return totals[:, 0], totals[:, 1 : 1 + width], totals[:, 1 + width :].reshape(-1, width, width)


def _by_tiles(tiles: Array, point: Point) -> tuple[Array, Array, Array]:
    """One lane, whose fields have no leading axis. It sums one triangle of blocks, as far as its order."""
    (width,) = point.theta.shape
    block = _BLOCK if width % _BLOCK == 0 else width
    blocks = width // block
    theta = point.theta.astype(tiles.dtype).reshape(-1, block)
    needed = point.order // block + 1 if blocks > 1 else 1

    def add_tile(tile: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        def read(first: Array | int, count: int = block) -> Array:
            rows = lax.dynamic_slice(tiles, (tile, first, 0), (1, count, TILE), allow_negative_indices=False)
            return rows[0]

        def add_means(at: Array, linear: Array) -> Array:
            coefficients, design = part(theta, at), read(DESIGN + block * at)
            return linear + sum(design[column] * coefficients[column] for column in range(block))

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
    end_tile = (point.stop + TILE - 1) // TILE
    loss, gradient, lower = lax.fori_loop(point.start // TILE, end_tile, add_tile, empty)
    lower = lower.swapaxes(1, 2).reshape(width, width)
    return loss.sum(), gradient.ravel(), jnp.where(jnp.tri(width, dtype=bool), lower, lower.T)


def evaluate(tiles: Array, point: Point, layout: LaneLayout) -> tuple[Array, Array, Array]:
    """Each lane's half-deviance, gradient and Hessian in float64."""
    if layout.page > 1:
        return _by_pages(tiles, point, layout)
    loss, gradient, hessian = _by_tiles(tiles, Point(*(field[0] for field in point)))
    return loss[None], gradient[None], hessian[None]
