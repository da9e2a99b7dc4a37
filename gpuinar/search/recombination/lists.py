"""Padded lists inside a kernel: reading, sorting and finding repeats. No result varies by run."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_GOLDEN = 0x9E3779B97F4A7C15


def take(values: Array, index: Array, padding: Any = 0) -> Array:
    """``values[index]``, and ``padding`` where the index is past the end."""
    # Spelled out in ``lax``, this takes a fraction of the time to trace and to compile.
    rest = range(1, values.ndim)
    axes = lax.GatherDimensionNumbers(tuple(axis + index.ndim - 1 for axis in rest), (0,), (0,))
    found = lax.gather(values, lax.expand_dims(index, [-1]), axes, (1, *values.shape[1:]), mode="clip")
    inside = lax.broadcast_in_dim(index < len(values), found.shape, range(index.ndim))
    return lax.select(inside, found, lax.full_like(found, padding))


def marked(index: Array, size: int) -> Array:
    """The mask that holds at these indices. Those past the end are padding."""
    return jnp.zeros(size, bool).at[index].set(True, mode="drop", wrap_negative_indices=False)


def lengths(segments: Array) -> Array:
    """The rows in each segment."""
    return segments[:, 1] - segments[:, 0]


def ascending(values: Array) -> Array:
    """A stable ``argsort`` to float32's precision. Sorting one array of integers is several times faster."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    keys = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype(jnp.int64) << 32 | jnp.arange(len(values))
    return lax.sort(keys, is_stable=False).astype(jnp.int32)


def key_of(start: Array, stop: Array, order: Any = 0) -> Array:
    """One integer for each segment, and -1 for padding."""
    return jnp.where(stop > start, (start.astype(jnp.int64) << 28 | stop) << 5 | order, -1)


def first_equal(keys: Array) -> Array:
    """For each key, the index of its first occurrence; for a negative key, the length of the list.

    Keys are hashed into buckets, and the first in each bucket answers for all that equal it. The others try
    again with another hash. Each pass settles at least one key, and three nearly always settle all.
    """
    size = len(keys)
    bits, index = size.bit_length() + (size < 2**16), jnp.arange(size, dtype=jnp.int32)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, factor = state
        bucket = (keys.astype(jnp.uint64) * factor >> (64 - bits)).astype(jnp.int32)
        bucket = jnp.where(first < 0, bucket, 2**bits)
        owners = jnp.full(2**bits, size, jnp.int32).at[bucket].min(index, mode="drop")
        owner = take(owners, bucket, size)
        return jnp.where((first < 0) & (take(keys, owner, -1) == keys), owner, first), factor * golden

    golden = jnp.uint64(_GOLDEN)
    unknown = jnp.where(keys < 0, size, -1).astype(jnp.int32)
    return lax.while_loop(lambda state: state[0].min() < 0, attempt, (unknown, golden))[0]
