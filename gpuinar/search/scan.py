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
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.model.deviance import half_deviance
from gpuinar.model.table import TILE

# No span is shorter than this, so this many times can be settled at once.
_STRIDE = 8


class Models(NamedTuple):
    """The models of a scan, and where they sit."""

    theta: Array  # (models, 21)
    entry: Array  # (models,): infinite for the empty model, which fills spare slots
    per_step: Array  # (models,)
    span: Array  # (models,)
    slots: Array  # (blocks, slots): the model in each slot


class Goal(NamedTuple):
    """The problem of a scan."""

    n: Array
    dispersion: Array
    segments: Array  # the known number of segments, or 0
    sizes: Array  # empty; its shape (0, block, longest span, layers) gives the static sizes


class Paths(NamedTuple):
    """The best path from each position to the start of the series (index 0) and to its end (index 1)."""

    cost: Array  # (2, positions, layers)
    model: Array  # the model of the segment next to the position
    far_end: Array  # that segment's other end


class Detours(NamedTuple):
    """For each model, the best whole path that uses it, and the stretch that it then covers."""

    cost: Array  # (models,)
    start: Array
    stop: Array
    layer: Array  # the number of segments up to `stop`


class _Running(NamedTuple):
    cost: Array  # (models, layers): the best path that is still inside the model
    begin: Array
    turn: Array  # (models,): when it was last in a slot


def _prefix_losses(table: Array, first_row: Array, rows: Array, models: Models, goal: Goal) -> Array:
    """Each model's running loss over ``rows``, shape ``(rows, slots)``."""
    inside = ((rows >= 0) & (rows < goal.n))[:, None]
    rows = first_row + jnp.clip(rows, 0, goal.n - 1)
    data = table.at[rows // TILE, :, rows % TILE].get(mode="promise_in_bounds")
    means = jnp.matmul(data[:, 1:], models.theta.astype(data.dtype).T, precision="highest")
    loss = half_deviance(data[:, :1], means) * (1 / goal.dispersion) + models.per_step[None]
    loss = jnp.where(inside, loss, 0).reshape(-1, 16, loss.shape[1])
    # Most of the sum is a triangular product: XLA's own cumulative sum is several times slower on a CPU.
    within = jnp.matmul(jnp.broadcast_to(jnp.tri(16), (len(loss), 16, 16)), loss, precision="highest")
    before = jnp.cumsum(within[:, -1], axis=0) - within[:, -1]
    return (within + before[:, None]).reshape(len(rows), -1)


def _window(values: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(values, start, length, allow_negative_indices=False)


def _first(found: Array, axis: int) -> Array:
    """``argmax`` of a mask, as a plain minimum, which unlike ``argmax`` vectorises."""
    index = lax.broadcasted_iota(jnp.float32, found.shape, axis)
    return jnp.min(jnp.where(found, index, found.shape[axis] - 1), axis=axis).astype(jnp.int32)


def _bisect(holds: Callable[[Array], Array], shape: tuple[int, ...], length: int) -> Array:
    """The first index at which a monotone test holds, elementwise. ``length`` is a power of two."""

    def halve(step: Array, first: Array) -> Array:
        half = length >> (step + 1)
        return jnp.where(holds(first + half - 1), first, first + half)

    return lax.fori_loop(0, length.bit_length() - 1, halve, jnp.zeros(shape, int))


def _sweep(
    prefix: Array, models: Models, recent: Array, carried: Array, origin: Array, block: int
) -> tuple[Array, Array]:
    """Run the recurrence over one block.

    ``prefix`` and the returned ``best`` cover a halo and then the block; ``recent`` is ``best`` on the
    halo. Also returns the inner minimum at each time of the block, shape ``(block, layers, slots)``.
    """
    halo, layers = recent.shape
    layer = jnp.arange(layers)[None]
    strides = lambda values: values.reshape(-1, _STRIDE, 1, values.shape[-1])  # noqa: E731
    at_entry = jax.vmap(_window, (1, 0, None), 1)(prefix, halo - models.span, block)

    def settle(state: tuple[Array, Array], stride: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (best, lowest), (first, entering, leaving) = state, stride
        offers = jax.vmap(_window, (None, 0, None), 2)(best, first - models.span, _STRIDE) - entering
        if layers > 1:
            offers = jnp.roll(offers, 1, axis=1).at[:, 0].set(jnp.inf)
        running = lowest[None]
        for step in range(_STRIDE):
            reached = (jnp.arange(_STRIDE) >= step)[:, None, None]
            running = jnp.minimum(running, jnp.where(reached, offers[step][None], jnp.inf))
        # Folding the slots first leaves little to the reduction, which does not vectorise.
        found = reduce(jnp.minimum, jnp.split(running + leaving, running.shape[2] // 8, axis=2)).min(axis=2)
        found = jnp.where((first + jnp.arange(_STRIDE)[:, None] == origin) & (layer == 0), 0, found)
        best = lax.dynamic_update_slice_in_dim(best, found, first, 0, allow_negative_indices=False)
        return (best, running[-1]), running

    best = jnp.concatenate([recent, jnp.zeros((block, layers))])
    inputs = (
        jnp.arange(halo, halo + block, _STRIDE),
        strides(at_entry),
        strides(prefix[halo:] + models.entry[None]),
    )
    (best, _), lowest = lax.scan(settle, (best, carried), inputs)
    return best, lowest.reshape(block, layers, -1)


def _block(
    table: Array, extent: Array, first_row: Array, everything: Models, goal: Goal, turn: Array, state: tuple
) -> tuple:
    """One block of one direction: ``extent`` turns in reverse, then as many forward."""
    recent, running, paths, detours = state
    _, block, halo, layers = goal.sizes.shape
    reverse = turn < extent
    index, sign = jnp.where(reverse, extent - 1 - turn, turn - extent), jnp.where(reverse, -1, 1)
    ids = everything.slots[index]
    models = Models(*(field[ids] for field in everything[:-1]), ids)

    # Local time i is the position `zero + sign * i`; the block starts at local time `halo - 1`.
    zero = (index + reverse) * block - sign * (halo - 1)
    times = jnp.arange(halo + block)
    prefix = _prefix_losses(table, first_row, zero + sign * times - 1 + reverse, models, goal)
    origin = sign * (jnp.where(reverse, goal.n, 0) - zero)
    is_origin = (times[:halo, None] == origin) & (jnp.arange(layers)[None] == 0)
    restart = (turn == 0) | (turn == extent)
    recent = jnp.where(is_origin, 0, jnp.where(restart, jnp.inf, recent))
    continues = ((running.turn[ids] == turn - 1) & ~restart)[None]
    carried = jnp.where(continues, running.cost[ids].T, jnp.inf) - prefix[halo - 1][None]
    best, lowest = _sweep(prefix, models, recent, carried, origin, block)
    total = lowest + (prefix[halo:] + models.entry[None])[:, None]

    ends, earlier = zero + sign * times[halo:], running.begin[ids].T

    def begin(layer: Array, slot: Array, value: Array) -> Array:
        """A segment began one span before its model's inner minimum first fell to ``value``."""
        fell = _bisect(lambda time: lowest[time, layer, slot] <= value, value.shape, block)
        entered = (ends[fell] - sign * models.span[slot]).astype(jnp.int32)
        return jnp.where(carried[layer, slot] <= value, earlier[layer, slot], entered)

    winner = _first(total <= jnp.min(total, axis=2, keepdims=True), axis=2)
    time, layer = jnp.indices(winner.shape)
    found = (best[halo:], ids[winner], begin(layer, winner, lowest[time, layer, winner]))
    paths = Paths(*(old.at[reverse * 1, ends].set(new) for old, new in zip(paths, found, strict=True)))
    running = _Running(
        running.cost.at[ids].set((lowest[-1] + prefix[-1][None]).T),
        running.begin.at[ids].set(begin(*jnp.indices(carried.shape), lowest[-1]).T),
        running.turn.at[ids].set(turn),
    )

    def improved() -> Detours:
        cost, time, layer = _best_exits(total, paths.cost[1, ends], goal)
        slot = jnp.arange(len(ids))
        found = (cost, begin(layer, slot, lowest[time, layer, slot]), ends[time], layer)
        better = cost < detours.cost[ids]
        pairs = zip(detours, found, strict=True)
        return Detours(
            *(old.at[ids].set(jnp.where(better, new.astype(old.dtype), old[ids])) for old, new in pairs)
        )

    return best[block:], running, paths, lax.cond(reverse, lambda: detours, improved)


def _best_exits(total: Array, to_end: Array, goal: Goal) -> tuple[Array, Array, Array]:
    """For each slot, the best whole path that ends its model in this block: its cost, time and layer."""
    _, layers, slots = total.shape
    layer = jnp.arange(layers)
    possible = (layer <= goal.segments) & ((layer > 0) | (layers == 1))
    rest = jnp.where(possible[None], to_end[:, jnp.maximum(goal.segments - layer, 0)], jnp.inf)
    through = (total + rest[:, :, None]).reshape(-1, slots)
    cost = jnp.min(through, axis=0)
    return cost, *jnp.divmod(_first(through <= cost[None], axis=0), layers)


def scan(table: Array, extent: Array, first_row: Array, models: Models, goal: Goal) -> tuple[Paths, Detours]:
    """Both passes over the first ``extent`` blocks of the series that starts at ``first_row``."""
    _, block, halo, layers = goal.sizes.shape
    count, shape = len(models.entry), (2, len(models.slots) * block + 1, layers)
    ends = jnp.full(shape, jnp.inf).at[0, 0, 0].set(0).at[1, goal.n, 0].set(0)
    state = (
        jnp.zeros((halo, layers)),
        _Running(jnp.zeros((count, layers)), jnp.zeros((count, layers), jnp.int32), jnp.full(count, -1, int)),
        Paths(ends, jnp.zeros(shape, jnp.int32), jnp.zeros(shape, jnp.int32)),
        Detours(jnp.full(count, jnp.inf), *jnp.zeros((3, count), jnp.int32)),
    )
    state = lax.fori_loop(
        0, 2 * extent, lambda turn, state: _block(table, extent, first_row, models, goal, turn, state), state
    )
    return state[2], state[3]
