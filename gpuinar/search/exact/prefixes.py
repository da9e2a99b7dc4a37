"""The table of optimal partitioning: the best prefix for each position and number of segments.

``log m`` is not a sum over segments, so the number of segments is part of the state. A prefix is kept unless
another at its position beats it whatever follows. When the best for every number is wanted, all are kept.

A prefix's *link* is its last segment: the start times the number of forms, plus the form. Among equal costs
the lowest link wins.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.search.exact.goal import STEP, ExactGoal, ExactShape

_NO_LINK = 2**31 - 1


class Prefixes(NamedTuple):
    """The final prefixes. Those of one position fill its first slots."""

    cost: Array  # (slots, rows): infinite in an empty slot
    segments: Array
    link: Array
    used: Array  # the most slots that a position has needed, which may be more than there are
    winners: Array  # (slots,): the links at the last position that has any

    @staticmethod
    def blank(shape: ExactShape) -> "Prefixes":
        cost = jnp.full((shape.slots, shape.rows), jnp.inf).at[0, 0].set(0)
        zeros = jnp.zeros(cost.shape, jnp.int32)
        winners = jnp.full(shape.slots, _NO_LINK, jnp.int32).at[0].set(0)
        return Prefixes(cost, zeros, zeros, jnp.int32(1), winners)

    def favourites(self, forms: int) -> Array:
        """The starts and forms that won most recently, as a mask ``(forms, rows)``."""
        start, form = jnp.divmod(self.winners, forms)
        return jnp.zeros((forms, self.cost.shape[1]), bool).at[form, start].set(True, mode="drop")

    def at(self, start: Array) -> "Prefixes":
        """Those that end at these positions."""
        cost, segments = (values.at[:, start].get(mode="promise_in_bounds") for values in self[:2])
        return self._replace(cost=cost, segments=segments)

    def fold(self, take: Callable[[Array, Array, Array], Array], first: Array, shape: ExactShape) -> Array:
        """Apply ``take(so_far, cost, segments)`` to all slots at once, or on a CPU to each one in use."""
        if shape.hardware.wide:
            return take(first, self.cost, self.segments)

        def take_slot(slot: Array, so_far: Array) -> Array:
            return take(so_far, *(lax.dynamic_index_in_dim(values, slot) for values in self[:2]))

        return lax.fori_loop(0, self.used, take_slot, first)


class Block(NamedTuple):
    """The best prefixes found so far that end in the current block, by number of segments and by stop."""

    cost: Array  # (cells, STEP)
    link: Array
    to_beat: Array  # the cost under which a new prefix would matter; minus infinity where none may be
    kept: Array  # whether no other prefix beats this one

    @staticmethod
    def blank(stops: Array, goal: ExactGoal) -> "Block":
        segments = jnp.arange(len(goal.change_penalty))[:, None] + (stops < goal.n)[None]
        allowed = goal.may_stop(stops)[None] & ((goal.most_segments == 0) | (segments <= goal.most_segments))
        cost, link = jnp.full(allowed.shape, jnp.inf, float), jnp.full(allowed.shape, _NO_LINK, jnp.int32)
        return Block(cost, link, jnp.where(allowed, cost, -cost), jnp.zeros_like(allowed))

    def extend(self, prefixes: Prefixes, link: Array, cost: Array, shape: ExactShape) -> "Block":
        """Add segments of ``cost`` ``(pairs, STEP)`` to the prefixes at their starts."""

        def lower(least: Array, before: Array, count: Array) -> Array:
            return least.at[count + 1].min(before[:, :, None] + cost[None], mode="drop")

        least = prefixes.fold(lower, self.cost, shape)

        def relink(links: Array, before: Array, count: Array) -> Array:
            wins = before[:, :, None] + cost[None] <= least.at[count + 1].get(mode="clip")
            return links.at[count + 1].min(jnp.where(wins, link[None, :, None], _NO_LINK), mode="drop")

        links = prefixes.fold(relink, jnp.where(least < self.cost, _NO_LINK, self.link), shape)
        return self._replace(cost=least, link=links)

    def room(self, prefixes: Prefixes, shape: ExactShape) -> Array:
        """The most that a segment after these prefixes may cost and still matter: ``(starts, STEP)``."""

        def widen(most: Array, before: Array, count: Array) -> Array:
            left = self.to_beat.at[count + 1].get(mode="clip") - before[:, :, None]
            return jnp.maximum(most, jnp.where(before[:, :, None] < jnp.inf, left, -jnp.inf).max(axis=0))

        return prefixes.fold(widen, jnp.full((prefixes.cost.shape[1], STEP), -jnp.inf, float), shape)

    def ranked(self, stops: Array, goal: ExactGoal) -> "Block":
        """Weigh each prefix against those of other numbers of segments, unless every number is wanted."""

        def against_others() -> tuple[Array, Array]:
            # A prefix gains at most the difference of the logs on one of more segments, and nothing on fewer.
            if_last = jnp.pad(goal.change_penalty[:-1], (1, 0))
            logs = jnp.where((stops < goal.n)[None], goal.change_penalty[:, None], if_last[:, None])
            fewer = jnp.pad(lax.cummin(self.cost)[:-1], ((1, 0), (0, 0)), constant_values=jnp.inf)
            more = lax.cummin(self.cost + logs, reverse=True)
            return jnp.minimum(fewer, more - logs), (self.cost < fewer) & (self.cost + logs <= more)

        least, kept = lax.cond(
            goal.most_segments > 0, lambda: (self.cost, self.cost < jnp.inf), against_others
        )
        return self._replace(to_beat=jnp.minimum(self.to_beat, least), kept=kept & (self.to_beat > -jnp.inf))

    def close(self, prefixes: Prefixes, frontier: Array) -> Prefixes:
        """Declare this block's prefixes final."""
        slots, rank = len(prefixes.cost), jnp.cumsum(self.kept, axis=0, dtype=jnp.int32)
        count = jnp.sum(rank[None] <= jnp.arange(slots)[:, None, None], axis=1, dtype=jnp.int32)
        cost, link = (
            jnp.take_along_axis(values, count, axis=0, mode="fill", fill_value=blank)
            for values, blank in ((self.cost, jnp.inf), (self.link, _NO_LINK))
        )
        own = cost, jnp.where(count < len(rank), count, 0), link
        cost, count, links = (
            lax.dynamic_update_slice_in_dim(table, values, frontier, axis=1)
            for table, values in zip(prefixes[:3], own, strict=True)
        )
        last = jnp.max(jnp.where(rank[-1] > 0, jnp.arange(STEP), -1))
        winners = jnp.where(last < 0, prefixes.winners, link[:, last])
        return Prefixes(cost, count, links, jnp.maximum(prefixes.used, rank[-1].max()), winners)


def trace_back(prefixes: Prefixes, n: Array, shape: ExactShape) -> Array:
    """The links ``(slots, cells)`` of each whole segmentation, in order of position."""

    def earlier(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stop, count, links = carry
        link = prefixes.link[jnp.argmax(prefixes.segments[:, stop] == count), stop]
        return link // shape.forms, count - 1, links.at[count - 1].set(link)

    def trace(count: Array) -> Array:
        first = (n, count, jnp.zeros(shape.cells, jnp.int32))
        return lax.while_loop(lambda carry: carry[1] > 0, earlier, first)[2]

    return jax.vmap(trace)(prefixes.segments[:, n])
