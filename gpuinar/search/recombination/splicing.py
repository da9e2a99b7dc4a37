"""The best segmentation that can be laid end to end from fitted segments, with ``log m`` taken exactly."""

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.search.recombination import margins
from gpuinar.search.recombination.lists import first_equal, take
from gpuinar.search.recombination.state import HybridGoal, Path, Pool

# Beyond these sizes the scan's own path serves: a tangent to log m is then as good as exact.
_MOST_CANDIDATES, _MOST_SEGMENTS = 2048, 128


def path_of(members: Array, cost: Array) -> Path:
    """The path made of these places in the pool."""
    changes = jnp.sum(members < len(cost)) - 1
    return Path(members, take(cost, members).sum() + jnp.log(jnp.maximum(changes, 1.0)))


def splice(pool: Pool, cost: Array, ranked: Array, best: Path, goal: HybridGoal) -> Path:
    """The shortest path over the pool's first segments in ``ranked``. If there is none, an infinite one."""
    ids = ranked[: min(len(ranked) // 2, _MOST_CANDIDATES)]
    size, depth = len(ids), min(len(best.members), _MOST_SEGMENTS)
    (start, stop, _), cost = pool.segments[ids].T, cost[ids]
    source, target = first_equal(jnp.concatenate([start, stop])).reshape(2, size)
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
    objective = jnp.where(allowed, whole + jnp.log(jnp.maximum(changes, 1.0)), jnp.inf)

    def retrace(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, position, members = state
        last = jnp.argmin(jnp.where(stop == position, table[j], jnp.inf))
        return j - 1, start[last], members.at[j].set(ids[last])

    end = (jnp.argmin(objective), goal.n, jnp.full_like(best.members, len(ranked)))
    return Path(lax.while_loop(lambda state: state[0] >= 0, retrace, end)[2], objective.min())
