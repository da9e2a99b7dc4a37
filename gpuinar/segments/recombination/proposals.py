"""Which segments are worth fitting: windows to begin with, then whatever nearly wins."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpuinar.common.loops import running_total
from gpuinar.model.table import WIDTH, Tiled
from gpuinar.segments.fitter.pqml import lanes_for, screen_queue
from gpuinar.segments.fitter.sums import Queue, positions
from gpuinar.segments.recombination import margins
from gpuinar.segments.recombination.scan import Stints, Survey
from gpuinar.segments.recombination.state import (
    HybridGoal,
    HybridShape,
    Pool,
    ascending,
    first_equal,
    key_of,
    lengths,
    take,
)

# The urgency of what is fitted whatever the budget: a scan's path before all else.
_PATH, _ALWAYS = -2.0, -1.0


class Proposals(NamedTuple):
    """Segments that might be fitted. Some are inadmissible, repeated or fitted already."""

    rows: Array  # (proposals, 4): start, stop, order, and the pool's segment to start from
    urgency: Array  # the regret as a share of its margin, so that 1 or more rules a proposal out

    @staticmethod
    def of(start: Any, stop: Any, order: Any, source: Any, urgency: Any) -> "Proposals":
        *columns, urgency = map(jnp.ravel, jnp.broadcast_arrays(start, stop, order, source, urgency))
        return Proposals(jnp.stack(columns, axis=1).astype(jnp.int32), urgency.astype(jnp.float32))

    @staticmethod
    def join(*parts: "Proposals") -> "Proposals":
        return Proposals(*map(jnp.concatenate, zip(*parts, strict=True)))

    def padded(self, size: int) -> "Proposals":
        spare = (0, size - len(self.rows))
        return Proposals(jnp.pad(self.rows, (spare, (0, 0))), jnp.pad(self.urgency, spare))


@lru_cache(64)
def windows(n: int, shortest: int, order: int) -> np.ndarray:
    """The whole series, and half-overlapping windows of every scale down to the shortest segment."""
    starts, stops = [np.array([0])], [np.array([n])]
    length = int(shortest * margins.FIRST_WINDOW)
    while length < n * 0.9:
        starts.append(np.linspace(0, n - length, -(-2 * (n - length) // length) + 1).astype(np.int64))
        stops.append(starts[-1] + length)
        length *= 2
    start, stop = np.concatenate(starts), np.concatenate(stops)
    return np.stack([start, stop, np.full_like(start, order)], axis=1).astype(np.int32)


def other_orders(
    table: Tiled, pool: Pool, ids: Array, boldly: Array, goal: HybridGoal, shape: HybridShape
) -> Proposals:
    """The orders that might beat those of the segments ``ids``; ``boldly``, only one that is expected to."""
    segments, count = take(pool.segments, ids), jnp.sum(ids < len(pool.segments))
    start, stop, present = segments.T
    length = lengths(segments)
    highest = goal.highest_order(length)
    theta = take(pool.theta, ids).astype(float)
    queue = Queue(segments.at[:, 2].set(highest).astype(int), theta, table.level(start, stop), count)
    predicted = screen_queue(table.tiles, queue, ~boldly, **lanes_for(WIDTH, shape.hardware, len(ids)))

    order = jnp.arange(WIDTH)[None]
    change = (predicted - jnp.take_along_axis(predicted, present[:, None], axis=1)) / goal.dispersion
    excess = change + goal.penalty(length[:, None], order) - goal.penalty(length, present)[:, None]
    doubt = jnp.where(boldly, 0, margins.SCREEN_ERROR * jnp.abs(change) + margins.SCREEN_SLACK)
    is_open = (order >= goal.min_order) & (order <= highest[:, None]) & (order != present[:, None])
    excess = jnp.where(is_open & (excess < doubt), excess, jnp.inf)
    place = sum((excess[:, other, None] < excess).astype(jnp.int32) for other in range(WIDTH))
    tries = jnp.arange(margins.ORDERS_TRIED)[None]
    is_tried = (jnp.expand_dims(place, 1) == tries[:, :, None]) & jnp.isfinite(excess)[:, None]
    tried = jnp.where(boldly & (tries > 0), -1, jnp.max(jnp.where(is_tried, order[None], -1), axis=2))
    return Proposals.of(start[:, None], stop[:, None], tried, ids[:, None], _ALWAYS)


def near_misses(surveyed: Survey, pool: Pool, noise: Array, shape: HybridShape) -> Proposals:
    """The stretches that nearly belong to the best path."""
    detours, landscape = surveyed.detours, surveyed.landscape
    through = landscape.before + landscape.after
    layer = through.argmin(axis=1).astype(jnp.int32)
    regret = through.min(axis=1) - landscape.best
    position = jnp.arange(shape.rows + 1, dtype=jnp.int32)
    if shape.shifts < len(position):
        position, _ = positions(regret < margins.SHIFT * noise, shape.shifts)
        layer, regret = take(layer, position), take(regret, position, jnp.inf)
    urgency = jnp.concatenate([detours.regret / margins.NEIGHBOUR, regret / margins.SHIFT])
    stops, starts = (jnp.concatenate([ends, position]) for ends in (detours.start, detours.stop))
    kinds = (
        detours._replace(regret=detours.regret / margins.DETOUR),
        surveyed.ending_at(
            stops, jnp.concatenate([jnp.maximum(detours.layer - shape.step, 0), layer]), urgency
        ),
        surveyed.starting_at(starts, jnp.concatenate([detours.layer, layer]), urgency),
    )
    start, stop, model, _, urgency = Stints(*map(jnp.concatenate, zip(*kinds, strict=True)))
    return Proposals.of(start, stop, take(pool.segments[:, 2], model), model, jnp.maximum(urgency / noise, 0))


def local_moves(path: Array, models: Array) -> Proposals:
    """A path's segments, the merges of two and of three of them, and small shifts of the short ones."""
    start, stop, order = path.T[:, :, None]
    merged = take(path, jnp.arange(len(path))[:, None] + jnp.arange(3)[None])
    urgency = jnp.array([[_PATH, _ALWAYS, _ALWAYS]])
    left, right = np.indices((2 * margins.SMALL_SHIFT + 1,) * 2).reshape(2, 1, -1) - margins.SMALL_SHIFT
    is_short = stop - start <= margins.SHORT_SEGMENT
    return Proposals.join(
        Proposals.of(start, merged[:, :, 1], jnp.maximum(order, merged[:, :, 2]), models[:, None], urgency),
        Proposals.of(start + left, stop + right, order, models[:, None], jnp.where(is_short, 0, 1)),
    )


def after_a_scan(shape: HybridShape) -> int:
    """The length of ``local_moves`` and ``near_misses`` together."""
    moves = 3 + (2 * margins.SMALL_SHIFT + 1) ** 2
    return moves * shape.path + 3 * shape.slots * (shape.rows // shape.block) + 2 * shape.shifts


def rough_stretches(
    pool: Pool, members: Array, since: Array, goal: HybridGoal, shape: HybridShape
) -> tuple[Proposals, Array]:
    """Short stretches from the next positions in or beside a path's roughest segments, and changes there.

    Also returns the position to go on from, or 0 after the last.
    """
    path, size = take(pool.segments, members), len(pool.segments)
    roughness = 2 * take(pool.deviance, members) / jnp.maximum(lengths(path), 1) / goal.dispersion
    roughness = jnp.where(lengths(path) > margins.ROUGH_ROWS, 0, roughness)
    roughest = ascending(-roughness)
    chosen = (roughness[roughest] > margins.ROUGH) & (
        running_total(lengths(path)[roughest]) <= margins.ROUGH_ROWS
    )
    ends = jnp.maximum(path[roughest, :2] + jnp.array([[-margins.ROUGH_REACH, margins.ROUGH_REACH // 2]]), 0)
    steps = (
        jnp.zeros(shape.rows, jnp.int32)
        .at[ends]
        .add(chosen[:, None] * jnp.array([[1, -1]], jnp.int32), mode="drop")
    )
    position = jnp.arange(shape.rows)
    at_once = min(shape.queue * 7 // 8 // (2 * margins.ROUGH_LENGTHS + 4), margins.ROUGH_ROWS // 4)
    at, count = positions((running_total(steps) > 0) & (position >= since) & (position < goal.n), at_once)

    # The change moves to `at` from either end of the segment that holds it.
    holder = jnp.sum((path[None, :, 1] <= at[:, None]) & (members < size)[None], axis=1)
    beside = jnp.maximum(holder[:, None] + jnp.array([[-1, 0, 0, 1]]), 0)
    start, stop, order = jnp.moveaxis(take(path, beside), 2, 0)
    leftward, at = jnp.array([[True, True, False, False]]), at[:, None]
    moved = jnp.where(leftward, start, at), jnp.where(leftward, at, stop)
    short = goal.spans[goal.min_order] + jnp.arange(margins.ROUGH_LENGTHS)[None]
    proposals = Proposals.join(
        Proposals.of(
            at, at + short, jnp.stack([goal.min_order, goal.max_order])[:, None, None], size, _ALWAYS
        ),
        Proposals.of(*moved, order, take(members, beside, size), 0),
    )
    return proposals, jnp.where(count > at_once, at[-1, 0] + 1, 0)


def select(proposals: Proposals, pool: Pool, goal: HybridGoal, shape: HybridShape) -> tuple[Array, Array]:
    """The next queue and its sources: the most urgent new, admissible proposals that the budget allows."""
    start, stop, order, source = proposals.rows.T
    order = jnp.minimum(order, goal.highest_order(stop - start))
    wanted = (proposals.urgency < 1) & (start >= 0) & (stop <= goal.n) & (order >= goal.min_order)
    keys = jnp.concatenate([key_of(*pool.segments.T), jnp.where(wanted, key_of(start, stop, order), -1)])
    is_new = (first_equal(keys) == jnp.arange(len(keys)))[len(pool.segments) :]
    new, _ = positions(is_new, 2 * shape.queue)
    new = new[ascending(take(proposals.urgency, new, jnp.inf))[: shape.queue]]
    rows = take(jnp.stack([start, stop, order, source], axis=1), new)
    optional = take(proposals.urgency, new) >= 0
    spent = running_total(jnp.where(optional, lengths(rows), 0).astype(int))
    affordable = spent <= margins.REFIT_PASSES * goal.n + margins.REFIT_ROWS
    return jnp.where(affordable[:, None], rows[:, :3], 0), rows[:, 3]
