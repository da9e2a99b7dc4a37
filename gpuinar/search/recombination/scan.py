"""The recombination scan: the best segmentation made of given models, with free boundaries.

A model is a fitted segment's parameters, allowed to cover any stretch near its own. With its penalty
split into a cost of entry and a cost per step, and ``C_k`` the prefix sums of its loss, the best
segmentation is a shortest path:

    best[t] = min over k of  entry_k + C_k[t] + min over s <= t - span_k of (best[s] - C_k[s])

Time is cut into blocks, each with its own slots for the models near it, so the cost is linear in n.
A pass in reverse comes first; together the two price the best path through every position and model.

With a known number of changes, layer ``j`` of the state holds paths of ``j`` segments. Otherwise there
is one layer.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import LARGEST_REDUCTION, in_one_piece, inside_of, part, with_part
from gpuinar.model.loss import half_deviance
from gpuinar.model.table import DESIGN, KAPPA, RESPONSE, TILE
from gpuinar.search.recombination.lists import take
from gpuinar.search.recombination.state import HybridGoal, HybridShape


class Models(NamedTuple):
    """The models of a scan, and where they sit."""

    theta: Array  # (models, 21)
    entry: Array  # (models,)
    per_step: Array  # (models,)
    span: Array  # (models,)
    slots: Array  # (blocks, slots): the model in each slot, or past the last for a spare one


class Paths(NamedTuple):
    """The best path from each position to the start of the series (index 0) and to its end (index 1)."""

    cost: Array  # (2, positions, layers)
    model: Array  # the model of the segment next to the position
    far_end: Array  # that segment's other end


class Detours(NamedTuple):
    """For each slot, the best whole path on which its model ends in that block, and the stretch it covers."""

    cost: Array  # (blocks, slots)
    start: Array
    stop: Array
    layer: Array  # the number of segments up to `stop`


class _Running(NamedTuple):
    model: Array  # (slots,): those of the block just done
    cost: Array  # (layers, slots): the best path that is still inside the model
    begin: Array


def _prefix_losses(table: Array, rows: Array, models: Models, goal: HybridGoal, in_turn: bool) -> Array:
    """Each model's running loss over ``rows``, shape ``(rows, slots)``."""
    inside = (rows >= 0) & (rows < goal.n)
    rows = jnp.clip(rows, 0, goal.n - 1)
    data = table.at[rows // TILE, :, rows % TILE].get(mode="promise_in_bounds")
    linear = jnp.matmul(data[:, DESIGN:], models.theta.astype(data.dtype).T, precision="highest")

    def losses() -> Array:
        loss = half_deviance(data[:, RESPONSE, None], linear, data[:1, KAPPA, None])
        return jnp.where(inside[:, None], loss * (1 / goal.dispersion) + models.per_step[None], 0)

    if not in_turn:
        return jnp.cumsum(losses(), axis=0)
    add = lambda total, row: (total + row,) * 2  # noqa: E731
    return in_one_piece(lambda: lax.scan(add, jnp.zeros_like(models.per_step), losses())[1])


def _first(found: Array, axis: int) -> Array:
    """``argmax`` of a mask, as a plain minimum, which unlike ``argmax`` vectorises."""
    index = lax.broadcasted_iota(jnp.float32, found.shape, axis)
    return jnp.min(jnp.where(found, index, found.shape[axis] - 1), axis=axis).astype(jnp.int32)


def _least(values: Array) -> Array:
    """The minimum along the last axis, by halves. A CPU would otherwise take one comparison after another."""
    while values.shape[-1] % 2 == 0 and values.shape[-1] > 4:
        one, other = jnp.split(values, 2, axis=-1)
        values = lax.select(one < other, one, other)
    return values.min(axis=-1)


def _bisect(holds: Callable[[Array], Array], shape: tuple[int, ...], length: int, unroll: bool) -> Array:
    """The first index at which a monotone test holds, elementwise. ``length`` is a power of two."""

    def halve(step: Array, first: Array) -> Array:
        half = length >> (step + 1)
        return jnp.where(holds(first + half - 1), first, first + half)

    first = jnp.zeros(shape, int)
    return in_one_piece(
        lambda: lax.fori_loop(0, length.bit_length() - 1, halve, first, unroll=unroll), unless=unroll
    )


class _Recurrence(NamedTuple):
    """The recurrence over one block. Its two solvers give the same numbers."""

    best: Array  # (halo + block, layers): known on the halo; in the block, infinite but at the pass's origin
    prefix: Array  # (halo + block, slots): each model's running loss
    entry: Array  # (slots,)
    span: Array  # (slots,)
    carried: Array  # (layers, slots): the inner minimum so far

    def _offers(self, best: Array, time: Array) -> Array:
        """What a segment that may first end at this time adds to the inner minimum: ``(layers, slots)``."""
        start, slots = time - self.span, len(self.span)
        before = inside_of(self.prefix.ravel(), start * slots + jnp.arange(slots))
        offers = inside_of(best, start).T - before[None]
        return jnp.pad(offers[:-1], ((1, 0), (0, 0)), constant_values=jnp.inf) if len(offers) > 1 else offers

    def in_turn(self, halo: int) -> tuple[Array, Array]:
        """``best``, and the inner minimum ``(block, layers, slots)``, in the least work: time by time."""

        def settle(state: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
            best, lowest = state[0], jnp.minimum(state[1], self._offers(state[0], time))
            total = lowest + (part(self.prefix, time) + self.entry)[None]
            found = _least(total)
            return (with_part(best, jnp.minimum(found, part(self.best, time)), time), lowest), lowest

        times = jnp.arange(halo, len(self.best))
        every = partial(lax.scan, settle, (self.best, self.carried), times)
        (best, _), lowest = in_one_piece(every, unless=self.carried.size > LARGEST_REDUCTION)
        return best, lowest

    def all_at_once(self, halo: int) -> tuple[Array, Array]:
        """The same in the fewest steps: each takes every time in parallel, and admits one more change."""
        times, leaving = jnp.arange(halo, len(self.best)), self.prefix[halo:] + self.entry[None]

        def relax(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            best = state[0]
            offers = jax.vmap(self._offers, (None, 0))(best, times)
            lowest = jnp.minimum(lax.cummin(offers), self.carried[None])
            found = jnp.min(lowest + leaving[:, None], axis=2)
            return best.at[halo:].min(found), lowest, jnp.any(found < best[halo:])

        first = (self.best, jnp.zeros((len(times), *self.carried.shape)), jnp.array(True))
        return lax.while_loop(lambda state: state[2], relax, first)[:2]


class _ScanBlock(NamedTuple):
    """One block of one pass. Arrays over its times have shape ``(block, ...)``, in the order of the pass."""

    models: Models
    ends: Array  # the position at each time
    direction: Array  # 1 or -1
    entering: _Running  # as the block finds it, in this block's slots and relative to its prefix sums
    lowest: Array  # (block, layers, slots): the inner minimum of the recurrence
    unroll: bool

    def begins(self, *places: tuple[Array, ...]) -> list[Array]:
        """``_begin`` for several arrays of times, layers and slots, in one bisection."""
        flat = (jnp.concatenate([part.ravel() for part in field]) for field in zip(*places, strict=True))
        parts = jnp.split(self._begin(*flat), list(accumulate(place[0].size for place in places[:-1])))
        return [part.reshape(place[0].shape) for part, place in zip(parts, places, strict=True)]

    def _begin(self, time: Array, layer: Array, slot: Array) -> Array:
        """Where a running segment began: one span before its inner minimum first fell to this value."""
        value = self.lowest[time, layer, slot]
        fell = _bisect(
            lambda at: self.lowest[at, layer, slot] <= value, value.shape, len(self.ends), self.unroll
        )
        inside = (self.ends[fell] - self.direction * self.models.span[slot]).astype(jnp.int32)
        return jnp.where(self.entering.cost[layer, slot] <= value, self.entering.begin[layer, slot], inside)


def _hand_over(running: _Running, ids: Array, restart: Array, prefix: Array) -> _Running:
    """Move each model's running path to its slot in the next block."""
    was_in = _first(ids[:, None] == running.model[None], axis=1)
    continues = ((running.model[was_in] == ids) & ~restart)[None]
    return _Running(
        ids, jnp.where(continues, running.cost[:, was_in], jnp.inf) - prefix[None], running.begin[:, was_in]
    )


def _recorded(field: Array, block: _ScanBlock, found: Array) -> Array:
    """One field of ``Paths``, with this block's values in it."""
    reverse = block.direction < 0
    corner = (reverse.astype(int), jnp.minimum(block.ends[0], block.ends[-1]), 0)
    return lax.dynamic_update_slice(field, jnp.where(reverse, found[::-1], found)[None], corner)


def _turn(
    table: Array, everything: Models, goal: HybridGoal, shape: HybridShape, turn: Array, state: tuple
) -> tuple:
    """One block of one pass: first all blocks in reverse, then all forward."""
    recent, running, paths, detours = state
    length, halo, extent, wide = shape.block, shape.halo, _extent(goal, shape), shape.hardware.wide
    reverse, restart = turn < extent, (turn == 0) | (turn == extent)
    index, sign = jnp.where(reverse, extent - 1 - turn, turn - extent), jnp.where(reverse, -1, 1)
    ids = everything.slots[index]
    spare = (1, jnp.inf, 0, halo)
    models = Models._make([*map(take, everything[:-1], [ids] * 4, spare), ids])

    # Local time i is the position `zero + sign * i`; the block starts at local time `halo - 1`.
    zero, times = (index + reverse) * length - sign * (halo - 1), jnp.arange(halo + length)
    prefix = _prefix_losses(table, zero + sign * times - 1 + reverse, models, goal, not wide)
    is_origin = (zero + sign * times == jnp.where(reverse, goal.n, 0))[:, None] & (
        jnp.arange(shape.layers) == 0
    )[None]
    known = jnp.pad(jnp.where(restart, jnp.inf, recent), ((0, length), (0, 0)), constant_values=jnp.inf)
    entering, leaving = (
        _hand_over(running, ids, restart, prefix[halo - 1]),
        prefix[halo:] + models.entry[None],
    )
    recurrence = _Recurrence(jnp.where(is_origin, 0, known), prefix, models.entry, models.span, entering.cost)
    best, lowest = recurrence.all_at_once(halo) if wide else recurrence.in_turn(halo)
    block = _ScanBlock(models, zero + sign * times[halo:], sign, entering, lowest, wide)

    total = lowest + leaving[:, None]
    winner = _first(total <= best[halo:, :, None], axis=2)
    # Reading the costs before writing them would make XLA copy them all for every block.
    costs = _recorded(paths.cost, block, best[halo:])
    # The reverse pass has no use for detours, and the forward pass overwrites them.
    cost, time, layer = _best_exits(total, costs[1, block.ends], goal, wide)
    every_layer, slot = jnp.indices(entering.cost.shape)
    far_end, begun, start = block.begins(
        (*jnp.indices(winner.shape), winner),
        (jnp.full_like(slot, length - 1), every_layer, slot),
        (time, layer, slot[0]),
    )
    paths = Paths(costs, _recorded(paths.model, block, ids[winner]), _recorded(paths.far_end, block, far_end))
    found = (cost, start, block.ends[time], layer)
    detours = Detours(
        *(old.at[index].set(new.astype(old.dtype)) for old, new in zip(detours, found, strict=True))
    )
    return best[length:], _Running(ids, lowest[-1] + prefix[-1][None], begun), paths, detours


def _best_exits(total: Array, to_end: Array, goal: HybridGoal, wide: bool) -> tuple[Array, Array, Array]:
    """For each slot, the best whole path that ends its model in this block: its cost, time and layer."""
    _, layers, slots = total.shape
    layer = jnp.arange(layers)
    possible = (layer <= goal.segments) & ((layer > 0) | (layers == 1))
    rest = jnp.where(possible[None], to_end[:, jnp.maximum(goal.segments - layer, 0)], jnp.inf)
    if wide:
        through = (total + rest[:, :, None]).reshape(-1, slots)
        cost = jnp.min(through, axis=0)
        return cost, *jnp.divmod(_first(through <= cost[None], axis=0), layers)

    def improve(row: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        own = part(total.reshape(-1, slots), row) + part(rest.ravel(), row)
        return jnp.where(own < best[0], own, best[0]), jnp.where(own < best[0], row, best[1])

    def search() -> tuple[Array, Array]:
        return lax.fori_loop(0, rest.size, improve, (jnp.full(slots, jnp.inf), jnp.zeros(slots, int)))

    cost, row = in_one_piece(search)
    return cost, *jnp.divmod(row.astype(jnp.int32), layers)


def _extent(goal: HybridGoal, shape: HybridShape) -> Array:
    return (goal.n.astype(int) + shape.block - 1) // shape.block


def scan(table: Array, models: Models, goal: HybridGoal, shape: HybridShape) -> tuple[Paths, Detours]:
    """Both passes over the blocks that hold the series."""
    by_position, by_slot = (2, shape.rows + 1, shape.layers), (shape.layers, shape.slots)
    ends = jnp.full(by_position, jnp.inf).at[0, 0, 0].set(0).at[1, goal.n, 0].set(0)
    state = (
        jnp.zeros((shape.halo, shape.layers)),
        _Running(models.slots[0], jnp.zeros(by_slot), jnp.zeros(by_slot, jnp.int32)),
        Paths(ends, *jnp.zeros((2, *by_position), jnp.int32)),
        Detours(jnp.full(models.slots.shape, jnp.inf), *jnp.zeros((3, *models.slots.shape), jnp.int32)),
    )
    return lax.fori_loop(0, 2 * _extent(goal, shape), partial(_turn, table, models, goal, shape), state)[2:]
