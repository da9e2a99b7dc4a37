"""A recurrence from segment to segment: in the least work on a CPU, and in the fewest steps on a card."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import in_one_piece, part, with_part

_SETTLED = 1e-12


def along(
    link: Callable[..., tuple[Array, Array]],
    parts: tuple[Array, ...],
    shape: tuple[int, ...],
    number: Array,
    way: int,
    wide: bool,
) -> Array:
    """What is found for each of the first ``number`` segments, and zeros for the others.

    ``link(handed, *own_parts)`` returns what to hand on and what it found, both of this ``shape``. The
    segment that begins is handed zeros: the first if ``way`` is 1, and the last if it is -1.
    """
    whole = len(parts[0]), *shape

    def in_turn(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        j = turn if way > 0 else number - 1 - turn
        handed, found = link(carry[0], *(part(values, j) for values in parts))
        return handed, with_part(carry[1], found, j)

    # Each step makes one more segment exact. But a segment says ever less of those far off, so a few suffice.
    def all_at_once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (handed, found), slot = jax.vmap(link)(carry[0], *parts), lax.broadcasted_iota(int, whole, 0)
        has_giver = (slot >= way) & (slot < number + min(way, 0))
        handed = jnp.where(has_giver, jnp.roll(handed, way, axis=0), 0)
        moves = jnp.any(jnp.abs(handed - carry[0]) > _SETTLED * jnp.abs(handed))
        return handed, jnp.where(slot < number, found, 0), moves

    if wide:
        start = jnp.zeros(whole), jnp.zeros(whole), jnp.array(True)
        return lax.while_loop(lambda carry: carry[2], all_at_once, start)[1]
    return in_one_piece(lambda: lax.fori_loop(0, number, in_turn, (jnp.zeros(shape), jnp.zeros(whole)))[1])
