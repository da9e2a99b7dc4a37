"""One scan: laying out its models, and reading the best path and the regrets from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import running_total
from gpuinar.search.recombination import margins
from gpuinar.search.recombination.lists import lengths, take
from gpuinar.search.recombination.scan import Detours, Models, Paths, scan
from gpuinar.search.recombination.state import HybridGoal, HybridShape, Landscape, Pool


class Stints(NamedTuple):
    """Stretches of rows, each under one of the pool's models."""

    start: Array
    stop: Array
    model: Array
    layer: Array  # the number of segments up to `stop` if their number is known, or 0
    regret: Array  # how much worse than the best path the best path through each is


class Survey(NamedTuple):
    """A scan's findings."""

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

    def best_path(self, n: Array, shape: HybridShape) -> tuple[Array, Array]:
        """The best path's rows ``(start, stop, model)``, and whether all of them found room."""

        def retrace(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, stop, rows = state
            last = self.ending_at(stop, self.segments - shape.step * count, stop)
            return count + 1, last.start, rows.at[count].set(jnp.stack(last[:3]))

        end = (jnp.int32(0), n, jnp.zeros((shape.path, 3), jnp.int32))
        count, start, rows = lax.while_loop(lambda s: (s[1] > 0) & (s[0] < shape.path), retrace, end)
        place = jnp.arange(shape.path)
        return take(rows, jnp.where(place < count, count - 1 - place, shape.path)), start == 0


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
    found = take(keys, begins[:, None] + jnp.arange(shape.slots)[None], -1)
    return jnp.where(found >> 32 == blocks[:, None], take(models, found & 0xFFFFFFFF, size), size)


def _best_detours(detours: Detours, slots: Array, best: Array, size: int) -> Stints:
    """Each model's best stretch, out of those of all the blocks it sat in. The rest have infinite regret."""
    (cost, start, stop, layer), model = map(jnp.ravel, detours), slots.ravel()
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
    best, left = paths.cost[0, goal.n, goal.segments], goal.segments - jnp.arange(shape.layers)
    after = jnp.where((left >= 0)[None], paths.cost[1][:, jnp.maximum(left, 0)], jnp.inf)
    landscape = Landscape(paths.cost[0], after, best, per_segment)
    return Survey(landscape, paths, _best_detours(detours, slots, best, len(order)), goal.segments)
