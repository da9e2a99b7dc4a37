"""Lower bounds on the half-deviance ``D(start, stop, form)`` of segments that were never fitted.

- ``D`` never falls as the segment grows, at either end.
- ``D`` never falls as the order drops, at one beta.
- ``D(s, t, p) >= D(s, u, p) + D(u, t, p)``, because two fits are at least as good as one.

A segment is cut at the first and the last multiple of ``STEP`` inside it: its cell, and the frontier. The two
short ends are cheap to fit, and the middle is shared by a hundred segments. Every admissible segment is still
considered.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.search.exact.goal import STEP, ExactGoal, ExactShape

# A shorter end is fitted perfectly by any order but 0.
SHORTEST_END = 3


class Direct(NamedTuple):
    """Bounds for segments that stop in the current block, ``frontier`` to ``frontier + STEP - 1``."""

    reach: Array  # (forms, rows): from each start to the frontier
    ahead: Array  # (forms, rows): from each start to the block's last stop
    tail: Array  # (forms, STEP): from the frontier to each stop

    @staticmethod
    def blank(shape: ExactShape) -> "Direct":
        by_start = jnp.zeros((shape.forms, shape.rows))
        return Direct(by_start, by_start, jnp.zeros((shape.forms, STEP)))

    def in_next_block(self) -> "Direct":
        return Direct(jnp.maximum(self.reach, self.ahead), self.ahead, jnp.zeros_like(self.tail))

    def record(self, start: Array, form: Array, floor: Array, frontier: Array, goal: ExactGoal) -> "Direct":
        """Learn from ``floor`` ``(pairs, STEP)``, which bounds each pair's segment to each stop."""
        bounded = goal.bounded_by[:, form]
        from_frontier = jnp.where(start == frontier, form, len(self.tail))
        tails = jnp.zeros_like(self.tail).at[from_frontier].max(floor, mode="drop")
        return Direct(
            self.reach.at[:, start].max(jnp.where(bounded, floor[None, :, 0], 0)),
            self.ahead.at[:, start].max(jnp.where(bounded, floor[None, :, -1], 0)),
            jnp.maximum(self.tail, jnp.where(goal.bounded_by[:, :, None], tails[None], 0).max(axis=1)),
        )


class Parts(NamedTuple):
    """Bounds on the parts that segments share."""

    head: Array  # (forms, rows): from each start to its cell
    middle: Array  # (forms, cells): from each cell to the frontier
    fitted: Array  # (forms, cells): from each cell to `fitted_to`, by its last fit
    fitted_to: Array

    @staticmethod
    def blank(shape: ExactShape) -> "Parts":
        by_cell = jnp.zeros((shape.forms, shape.cells))
        itself = jnp.broadcast_to(jnp.arange(shape.cells, dtype=jnp.int32), by_cell.shape)
        return Parts(jnp.zeros((shape.forms, shape.rows)), by_cell, by_cell, itself)


def share(direct: Direct, parts: Parts, frontier: Array) -> tuple[Direct, Parts]:
    """Let the latest fits raise the bounds of every segment that contains them."""
    heads = lax.dynamic_slice_in_dim(direct.reach, frontier - STEP + 1, STEP - 1, axis=1)
    head = lax.dynamic_update_slice_in_dim(parts.head, heads, frontier - STEP + 1, axis=1)
    fresh = direct.reach[:, ::STEP]
    newer = fresh > parts.middle
    fitted = jnp.where(newer, fresh, parts.fitted)
    fitted_to = jnp.where(newer, frontier // STEP, parts.fitted_to)
    middle = jnp.maximum(parts.middle, fresh)
    middle = jnp.maximum(middle, fitted + jnp.take_along_axis(middle, fitted_to, 1, mode="promise_in_bounds"))
    middle = lax.cummax(middle, axis=1, reverse=True)
    by_start = jnp.pad(jnp.repeat(middle, STEP, axis=1)[:, STEP - 1 :], ((0, 0), (0, STEP - 1)))
    reach = jnp.maximum(direct.reach, head + by_start)
    return direct._replace(reach=reach), Parts(head, middle, fitted, fitted_to)


def short_ends(frontier: Array, goal: ExactGoal, rows: int) -> Array:
    """The pairs ``(forms, rows)`` whose fits are the heads that end at the frontier, and the tails."""
    before = frontier - jnp.arange(rows)
    is_end = (before == 0) | ((before >= SHORTEST_END) & (before < STEP))
    return goal.for_ends[:, None] & is_end[None] & (frontier <= goal.n)


def refinements(parts: Parts, open_pairs: Array, goal: ExactGoal) -> Array:
    """Three sets of middles ``(3, forms, cells)`` whose fits would raise the bounds of these pairs.

    They cost more and more: the rest of a middle since its last fit, all of it, and its own form.
    """
    forms, cells = parts.middle.shape
    shifted = jnp.pad(open_pairs, ((0, 0), (STEP - 1, 0)))[:, : cells * STEP]
    wanted = shifted.reshape(forms, cells, STEP).any(axis=2)
    cell = jnp.stack([parts.fitted_to, lax.broadcasted_iota(jnp.int32, wanted.shape, 1)])
    place = jnp.arange(2)[:, None, None], goal.widest[None, :, None], jnp.where(wanted[None], cell, cells)
    return jnp.concatenate([jnp.zeros(cell.shape, bool).at[place].set(True, mode="drop"), wanted[None]])
