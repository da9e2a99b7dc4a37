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

from typing import NamedTuple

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
    loss = jnp.where(inside, loss, 0).reshape(-1, _STRIDE, loss.shape[1])

    def accumulate(total: Array, part: Array) -> tuple[Array, Array]:
        sums = total[None] + jnp.matmul(jnp.tri(_STRIDE), part, precision="highest")
        return sums[-1], sums

    return lax.scan(accumulate, jnp.zeros(loss.shape[2]), loss)[1].reshape(len(rows), -1)


def _sweep(
    prefix: Array, models: Models, recent: Array, carried: Array, origin: Array, block: int
) -> tuple[Array, Array]:
    """Run the recurrence over one block.

    ``prefix`` and the returned ``best`` cover a halo and then the block; ``recent`` is ``best`` on the
    halo. Also returns the inner minimum at each time of the block, shape ``(block, layers, slots)``.
    """
    halo, layers = recent.shape
    layer, slot = jnp.arange(layers)[None], jnp.arange(len(models.span))[None]
    source = jnp.maximum(layer - 1, 0)[:, :, None]
    blocked = (layer == 0) & (layers > 1)

    def settle(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], Array]:
        best, lowest = state
        times = first + jnp.arange(_STRIDE)[:, None]
        entered = times - models.span[None]
        offers = best.at[entered[:, None], source].get(mode="promise_in_bounds")
        offers -= prefix.at[entered, slot].get(mode="promise_in_bounds")[:, None]
        running = lowest[None]
        for step in range(_STRIDE):
            reached = (jnp.arange(_STRIDE) >= step)[:, None, None]
            running = jnp.minimum(running, jnp.where(reached, offers[step][None], jnp.inf))
        leaving = lax.dynamic_slice_in_dim(prefix, first, _STRIDE) + models.entry[None]
        found = jnp.where(blocked, jnp.inf, jnp.min(running + leaving[:, None], axis=2))
        found = jnp.where((times == origin) & (layer == 0), 0, found)
        return (lax.dynamic_update_slice_in_dim(best, found, first, 0), running[-1]), running

    best = jnp.concatenate([recent, jnp.zeros((block, layers))])
    (best, _), lowest = lax.scan(settle, (best, carried), jnp.arange(halo, halo + block, _STRIDE))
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

    # Where the inner minimum last fell is where the segment began.
    fell = lowest < jnp.concatenate([carried[None], lowest[:-1]])
    entered = zero + sign * (times[halo:, None, None] - models.span[None, None])
    earlier = running.begin[ids].T

    def mark(begin: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        begin = jnp.where(*step, begin)
        return begin, begin

    latest, begins = lax.scan(mark, earlier, (fell, jnp.broadcast_to(entered, fell.shape).astype(jnp.int32)))
    running = _Running(
        running.cost.at[ids].set((lowest[-1] + prefix[-1][None]).T),
        running.begin.at[ids].set(latest.T),
        running.turn.at[ids].set(turn),
    )
    ends = zero + sign * times[halo:]
    winner = jnp.argmin(total, axis=2)
    found = (best[halo:], ids[winner], jnp.take_along_axis(begins, winner[:, :, None], axis=2)[:, :, 0])
    paths = Paths(*(old.at[reverse * 1, ends].set(new) for old, new in zip(paths, found, strict=True)))
    detours = lax.cond(
        reverse, lambda: detours, lambda: _improve(detours, ids, total, begins, ends, paths.cost, goal)
    )
    return best[block:], running, paths, detours


def _improve(
    detours: Detours, ids: Array, total: Array, begins: Array, ends: Array, cost: Array, goal: Goal
) -> Detours:
    """Keep, for each model of a block, the best whole path on which it ends inside the block."""
    layers = total.shape[1]
    remaining = goal.segments - jnp.arange(layers)[None]
    rest = jnp.where(remaining >= 0, cost[1, ends[:, None], jnp.maximum(remaining, 0)], jnp.inf)
    if layers > 1:
        rest = rest.at[:, 0].set(jnp.inf)
    through = (total + rest[:, :, None]).reshape(-1, len(ids))
    place, slot = jnp.argmin(through, axis=0), jnp.arange(len(ids))
    time, layer = place // layers, place % layers
    found = (through[place, slot], begins[time, layer, slot], ends[time], layer)
    better = found[0] < detours.cost[ids]
    return Detours(
        *(
            old.at[ids].set(jnp.where(better, new.astype(old.dtype), old[ids]))
            for old, new in zip(detours, found, strict=True)
        )
    )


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
