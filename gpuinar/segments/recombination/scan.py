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

from gpuinar.common.loops import LARGEST_REDUCTION, in_one_piece, inside_of, part, running_total, with_part
from gpuinar.model import DESIGN, KAPPA, RESPONSE, TILE
from gpuinar.model.loss import half_deviance
from gpuinar.segments.recombination import margins
from gpuinar.segments.recombination import state as search_state
from gpuinar.segments.recombination.state import HybridGoal, HybridShape, Landscape, Path, Pool, lengths, take


class Models(NamedTuple):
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


def _first(mask: Array, axis: int) -> Array:
    """``argmax`` of a mask, as a plain minimum, which unlike ``argmax`` vectorises."""
    index = lax.broadcasted_iota(jnp.float32, mask.shape, axis)
    return jnp.min(jnp.where(mask, index, mask.shape[axis] - 1), axis=axis).astype(jnp.int32)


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
            least = _least(total)
            return (with_part(best, jnp.minimum(least, part(self.best, time)), time), lowest), lowest

        times = jnp.arange(halo, len(self.best))
        every = partial(lax.scan, settle, (self.best, self.carried), times)
        (best, _), lowest = in_one_piece(every, unless=self.carried.size > LARGEST_REDUCTION)
        return best, lowest

    def all_at_once(self, halo: int) -> tuple[Array, Array]:
        """The same in the fewest steps: each takes every time in parallel, and admits one more change."""
        times = jnp.arange(halo, len(self.best))
        leaving = self.prefix[halo:] + self.entry[None]

        def relax(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            best = state[0]
            offers = jax.vmap(self._offers, (None, 0))(best, times)
            lowest = jnp.minimum(lax.cummin(offers), self.carried[None])
            reached = jnp.min(lowest + leaving[:, None], axis=2)
            return best.at[halo:].min(reached), lowest, jnp.any(reached < best[halo:])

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


def _sub_batch_over(running: _Running, ids: Array, restart: Array, prefix: Array) -> _Running:
    """Move each model's running path to its slot in the next block."""
    was_in = _first(ids[:, None] == running.model[None], axis=1)
    continues = ((running.model[was_in] == ids) & ~restart)[None]
    carried = jnp.where(continues, running.cost[:, was_in], jnp.inf)
    return _Running(ids, carried - prefix[None], running.begin[:, was_in])


def _recorded(field: Array, block: _ScanBlock, entry: Array) -> Array:
    reverse = block.direction < 0
    corner = (reverse.astype(int), jnp.minimum(block.ends[0], block.ends[-1]), 0)
    return lax.dynamic_update_slice(field, jnp.where(reverse, entry[::-1], entry)[None], corner)


def _turn(
    table: Array, everything: Models, goal: HybridGoal, shape: HybridShape, turn: Array, state: tuple
) -> tuple:
    """One block of one pass: first all blocks in reverse, then all forward."""
    recent, running, paths, detours = state
    length = shape.block
    halo = shape.halo
    extent = _extent(goal, shape)
    wide = shape.hardware.wide
    reverse, restart = turn < extent, (turn == 0) | (turn == extent)
    index, sign = jnp.where(reverse, extent - 1 - turn, turn - extent), jnp.where(reverse, -1, 1)
    ids = everything.slots[index]
    spare = (1, jnp.inf, 0, halo)
    models = Models._make([*map(take, everything[:-1], [ids] * 4, spare), ids])

    # Local time i is the position `zero + sign * i`; the block starts at local time `halo - 1`.
    zero = (index + reverse) * length - sign * (halo - 1)
    times = jnp.arange(halo + length)
    prefix = _prefix_losses(table, zero + sign * times - 1 + reverse, models, goal, not wide)
    is_first_time = zero + sign * times == jnp.where(reverse, goal.n, 0)
    is_origin = is_first_time[:, None] & (jnp.arange(shape.layers) == 0)[None]
    known = jnp.pad(jnp.where(restart, jnp.inf, recent), ((0, length), (0, 0)), constant_values=jnp.inf)
    entering = _sub_batch_over(running, ids, restart, prefix[halo - 1])
    leaving = prefix[halo:] + models.entry[None]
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
    entry = (cost, start, block.ends[time], layer)
    pairs = zip(detours, entry, strict=True)
    detours = Detours(*(old.at[index].set(new.astype(old.dtype)) for old, new in pairs))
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
        through = part(total.reshape(-1, slots), row) + part(rest.ravel(), row)
        return jnp.where(through < best[0], through, best[0]), jnp.where(through < best[0], row, best[1])

    def search() -> tuple[Array, Array]:
        return lax.fori_loop(0, rest.size, improve, (jnp.full(slots, jnp.inf), jnp.zeros(slots, int)))

    cost, row = in_one_piece(search)
    return cost, *jnp.divmod(row.astype(jnp.int32), layers)


def _extent(goal: HybridGoal, shape: HybridShape) -> Array:
    return (goal.n.astype(int) + shape.block - 1) // shape.block


def scan(table: Array, models: Models, goal: HybridGoal, shape: HybridShape) -> tuple[Paths, Detours]:
    """Both passes over the blocks that hold the series."""
    by_position = (2, shape.rows + 1, shape.layers)
    by_slot = (shape.layers, shape.slots)
    ends = jnp.full(by_position, jnp.inf).at[0, 0, 0].set(0).at[1, goal.n, 0].set(0)
    state = (
        jnp.zeros((shape.halo, shape.layers)),
        _Running(models.slots[0], jnp.zeros(by_slot), jnp.zeros(by_slot, jnp.int32)),
        Paths(ends, *jnp.zeros((2, *by_position), jnp.int32)),
        Detours(jnp.full(models.slots.shape, jnp.inf), *jnp.zeros((3, *models.slots.shape), jnp.int32)),
    )
    return lax.fori_loop(0, 2 * _extent(goal, shape), partial(_turn, table, models, goal, shape), state)[2:]


class Stints(NamedTuple):
    """Stretches of rows, each under one of the pool's models."""

    start: Array
    stop: Array
    model: Array
    layer: Array  # the number of segments up to `stop` if their number is known, or 0
    regret: Array  # how much worse than the best path the best path through each is


class Survey(NamedTuple):
    landscape: Landscape
    paths: Paths
    detours: Stints  # for each model, the stretch on which it serves best
    segments: Array  # as in ``HybridGoal``

    def ending_at(self, stop: Array, layer: Array, regret: Array) -> Stints:
        """The last segment of the best path to each position."""
        place = (0, stop, layer)
        return Stints(self.paths.far_end[place], stop, self.paths.model[place], layer, regret)

    def starting_at(self, start: Array, layer: Array, regret: Array) -> Stints:
        """The first segment of the best path from each position."""
        place = (1, start, self.segments - layer)
        return Stints(start, self.paths.far_end[place], self.paths.model[place], layer, regret)

    def best_path(self, n: Array, shape: HybridShape) -> Array:
        """The best path's rows ``(start, stop, model)``."""

        def retrace(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, stop, rows = state
            last = self.ending_at(stop, self.segments - shape.step * count, stop)
            return count + 1, last.start, rows.at[count].set(jnp.stack(last[:3]))

        end = (jnp.int32(0), n, jnp.zeros((shape.path, 3), jnp.int32))
        count, _, rows = lax.while_loop(lambda s: (s[1] > 0) & (s[0] < shape.path), retrace, end)
        place = jnp.arange(shape.path)
        return take(rows, jnp.where(place < count, count - 1 - place, shape.path))


def regrets(landscape: Landscape, segments: Array, cost: Array, shape: HybridShape) -> Array:
    """The regret of fitted segments, each of which may also meet another of them at either end."""
    start, stop, _ = segments.T
    cost = (cost + landscape.per_segment)[:, None]
    earlier, later = slice(shape.layers - shape.step), slice(shape.step, None)
    before = landscape.before.at[stop, later].min(landscape.before[start, earlier] + cost)
    after = landscape.after.at[start, earlier].min(landscape.after[stop, later] + cost)
    return jnp.min(before[start, earlier] + cost + after[stop, later], axis=1) - landscape.best


def assign_slots(pool: Pool, models: Array, goal: HybridGoal, shape: HybridShape) -> Array:
    """For each block, the first of ``models`` that reach it: ``(blocks, slots)``, padded as they are."""
    size, segments = len(pool.segments), take(pool.segments, models)
    reach = jnp.maximum(margins.REACH * lengths(segments), margins.LEAST_REACH).astype(jnp.int32)
    first = jnp.maximum(segments[:, 0] - reach, 0) // shape.block
    last = (jnp.minimum(segments[:, 1] + reach, goal.n) - 1) // shape.block
    counts = jnp.where(models < size, last - first + 1, 0)
    ends, pair = running_total(counts), jnp.arange(size)
    # One entry for each model and block, sorted by block and then by priority.
    owner = running_total(jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop"))
    block = pair + take(last + 1 - ends, owner, shape.rows)
    keys = lax.sort(block << 32 | owner, is_stable=False)
    blocks = jnp.arange(shape.rows // shape.block)
    begins = jnp.searchsorted(keys, blocks << 32, method="compare_all" if size <= 4096 else "scan")
    slot_keys = take(keys, begins[:, None] + jnp.arange(shape.slots)[None], -1)
    return jnp.where(slot_keys >> 32 == blocks[:, None], take(models, slot_keys & 0xFFFFFFFF, size), size)


def _best_detours(detours: Detours, slots: Array, best: Array, size: int) -> Stints:
    """Each model's best stretch, out of those of all the blocks it sat in. The rest have infinite regret."""
    cost, start, stop, layer = map(jnp.ravel, detours)
    model = slots.ravel()
    least = jnp.full(size, jnp.inf).at[model].min(cost, mode="drop")
    return Stints(start, stop, model, layer, jnp.where(cost == take(least, model), cost - best, jnp.inf))


def survey(
    tiles: Array, pool: Pool, slots: Array, per_segment: Array, goal: HybridGoal, shape: HybridShape
) -> Survey:
    """Scan the series with the pool's segments in ``slots`` as models."""
    length, order = jnp.maximum(lengths(pool.segments), 1), pool.segments[:, 2]
    # The tangent to log(length) at a model's own length is exact there and too high elsewhere.
    entry = goal.penalty(length, order) - (order + 1.0) / 2 + per_segment
    models = Models(pool.theta, entry, (order.astype(float) + 1) / 2 / length, goal.spans[order], slots)
    paths, detours = scan(tiles, models, goal, shape)
    best = paths.cost[0, goal.n, goal.segments]
    left = goal.segments - jnp.arange(shape.layers)
    after = jnp.where((left >= 0)[None], paths.cost[1][:, jnp.maximum(left, 0)], jnp.inf)
    landscape = Landscape(paths.cost[0], after, best, per_segment)
    return Survey(landscape, paths, _best_detours(detours, slots, best, len(order)), goal.segments)


# Beyond these sizes the scan's own path serves: a tangent to log m is then as good as exact.
_MOST_CANDIDATES, _MOST_SEGMENTS = 2048, 128


def path_of(members: Array, cost: Array, goal: HybridGoal) -> Path:
    changes = jnp.sum(members < len(cost)) - 1
    return Path(members, take(cost, members).sum() + goal.changes_length(changes))


def splice(pool: Pool, cost: Array, ranked: Array, best: Path, goal: HybridGoal) -> Path:
    """The shortest path over the pool's first segments in ``ranked``. If there is none, an infinite one."""
    ids = ranked[: min(len(ranked) // 2, _MOST_CANDIDATES)]
    size, depth = len(ids), min(len(best.members), _MOST_SEGMENTS)
    start, stop, _ = pool.segments[ids].T
    cost = cost[ids]
    source, target = search_state.first_equal(jnp.concatenate([start, stop])).reshape(2, size)
    count = jnp.sum(best.members < len(ranked))
    most = jnp.minimum(jnp.where(goal.segments > 0, goal.segments, count + margins.MORE_SEGMENTS), depth)

    # Row j holds the cost of the best path of j + 1 segments that ends with each candidate.
    def extend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, row, table = state
        reached = jnp.full(2 * size, jnp.inf).at[target].min(row)
        return j + 1, reached[source] + cost, table.at[j].set(row)

    first = (jnp.array(0), jnp.where(start == 0, cost, jnp.inf), jnp.full((depth, size), jnp.inf))
    table = lax.while_loop(lambda s: (s[0] < most) & (count <= depth), extend, first)[2]
    changes = jnp.arange(depth)
    whole = jnp.min(table + jnp.where(stop == goal.n, 0, jnp.inf)[None], axis=1)
    allowed = (goal.segments == 0) | (changes + 1 == goal.segments)
    objective = jnp.where(allowed, whole + goal.changes_length(changes), jnp.inf)

    def retrace(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, position, members = state
        last = jnp.argmin(jnp.where(stop == position, table[j], jnp.inf))
        return j - 1, start[last], members.at[j].set(ids[last])

    end = (jnp.argmin(objective), goal.n, jnp.full_like(best.members, len(ranked)))
    return Path(lax.while_loop(lambda state: state[0] >= 0, retrace, end)[2], objective.min())
