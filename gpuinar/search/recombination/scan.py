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

from gpuinar.engine.programs import kernel_output
from gpuinar.model.loss import half_deviance
from gpuinar.model.table import DESIGN, KAPPA, OFFSET, RESPONSE, TILE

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


@kernel_output
class Paths(NamedTuple):
    """The best path from each position to the start of the series (index 0) and to its end (index 1)."""

    cost: Array  # (2, positions, layers)
    model: Array  # the model of the segment next to the position
    far_end: Array  # that segment's other end


@kernel_output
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


def _prefix_losses(table: Array, first_row: Array, rows: Array, models: Models, goal: Goal) -> Array:
    """Each model's running loss over ``rows``, shape ``(rows, slots)``."""
    inside = ((rows >= 0) & (rows < goal.n))[:, None]
    rows = first_row + jnp.clip(rows, 0, goal.n - 1)
    data = table.at[rows // TILE, :, rows % TILE].get(mode="promise_in_bounds")
    means = data[:, OFFSET, None] + jnp.matmul(
        data[:, DESIGN:], models.theta.astype(data.dtype).T, precision="highest"
    )
    loss = (
        half_deviance(data[:, RESPONSE, None], means, data[:, KAPPA, None]) * (1 / goal.dispersion)
        + models.per_step[None]
    )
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


class _Block(NamedTuple):
    """One block of one pass. Arrays over its times have shape ``(block, ...)``, in the order of the pass."""

    models: Models
    ends: Array  # the position at each time
    direction: Array  # 1 or -1
    entering: _Running  # as the block finds it, in this block's slots and relative to its prefix sums
    lowest: Array  # (block, layers, slots): the inner minimum of the recurrence

    def begin(self, time: Array, layer: Array, slot: Array) -> Array:
        """Where a running segment began: one span before its inner minimum first fell to this value."""
        value = self.lowest[time, layer, slot]
        fell = _bisect(lambda at: self.lowest[at, layer, slot] <= value, value.shape, len(self.ends))
        inside = (self.ends[fell] - self.direction * self.models.span[slot]).astype(jnp.int32)
        return jnp.where(self.entering.cost[layer, slot] <= value, self.entering.begin[layer, slot], inside)


def _hand_over(running: _Running, ids: Array, restart: Array, prefix: Array) -> _Running:
    """Move each model's running path to its slot in the next block."""
    was_in = _first(ids[:, None] == running.model[None], axis=1)
    continues = ((running.model[was_in] == ids) & ~restart)[None]
    return _Running(
        ids, jnp.where(continues, running.cost[:, was_in], jnp.inf) - prefix[None], running.begin[:, was_in]
    )


def _record_paths(paths: Paths, block: _Block, best: Array, total: Array) -> Paths:
    reverse = block.direction < 0
    winner = _first(total <= jnp.min(total, axis=2, keepdims=True), axis=2)
    time, layer = jnp.indices(winner.shape)
    found = (best, block.models.slots[winner], block.begin(time, layer, winner))
    corner = (reverse.astype(int), jnp.minimum(block.ends[0], block.ends[-1]), 0)
    in_order = (jnp.where(reverse, new[::-1], new)[None] for new in found)
    return Paths(
        *(lax.dynamic_update_slice(old, new, corner) for old, new in zip(paths, in_order, strict=True))
    )


def _turn(
    table: Array, extent: Array, first_row: Array, everything: Models, goal: Goal, turn: Array, state: tuple
) -> tuple:
    """One block of one pass: ``extent`` turns in reverse, then as many forward."""
    recent, running, paths, detours = state
    _, length, halo, layers = goal.sizes.shape
    reverse, restart = turn < extent, (turn == 0) | (turn == extent)
    index, sign = jnp.where(reverse, extent - 1 - turn, turn - extent), jnp.where(reverse, -1, 1)
    ids = everything.slots[index]
    models = Models._make([*(field[ids] for field in everything[:-1]), ids])

    # Local time i is the position `zero + sign * i`; the block starts at local time `halo - 1`.
    zero, times = (index + reverse) * length - sign * (halo - 1), jnp.arange(halo + length)
    prefix = _prefix_losses(table, first_row, zero + sign * times - 1 + reverse, models, goal)
    origin = sign * (jnp.where(reverse, goal.n, 0) - zero)
    is_origin = (times[:halo, None] == origin) & (jnp.arange(layers)[None] == 0)
    recent = jnp.where(is_origin, 0, jnp.where(restart, jnp.inf, recent))
    entering = _hand_over(running, ids, restart, prefix[halo - 1])
    best, lowest = _sweep(prefix, models, recent, entering.cost, origin, length)
    block = _Block(models, zero + sign * times[halo:], sign, entering, lowest)

    total = lowest + (prefix[halo:] + models.entry[None])[:, None]
    paths = _record_paths(paths, block, best[halo:], total)
    layer, slot = jnp.indices(entering.cost.shape)
    running = _Running(ids, lowest[-1] + prefix[-1][None], block.begin(jnp.array(length - 1), layer, slot))
    # The reverse pass has no use for detours, and the forward pass overwrites them.
    cost, time, layer = _best_exits(total, paths.cost[1, block.ends], goal)
    found = (cost, block.begin(time, layer, slot[0]), block.ends[time], layer)
    detours = Detours(
        *(old.at[index].set(new.astype(old.dtype)) for old, new in zip(detours, found, strict=True))
    )
    return best[length:], running, paths, detours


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
    blocks, slots = models.slots.shape
    shape = (2, blocks * block + 1, layers)
    ends = jnp.full(shape, jnp.inf).at[0, 0, 0].set(0).at[1, goal.n, 0].set(0)
    state = (
        jnp.zeros((halo, layers)),
        _Running(models.slots[0], jnp.zeros((layers, slots)), jnp.zeros((layers, slots), jnp.int32)),
        Paths(ends, *jnp.zeros((2, *shape), jnp.int32)),
        Detours(jnp.full((blocks, slots), jnp.inf), *jnp.zeros((3, blocks, slots), jnp.int32)),
    )
    state = lax.fori_loop(
        0, 2 * extent, lambda turn, state: _turn(table, extent, first_row, models, goal, turn, state), state
    )
    return state[2], state[3]
