"""Tools for kernels: small solves, loops that a CPU runs as one piece, and branches that a batch can skip."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata


def solved(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    """``information \\ score``, with no step in a direction that the counts leave open."""
    return np.linalg.solve(information + np.diag(1e-11 * information.diagonal() + 1e-12), score)


def inverse_root(matrix: Array, least: Array) -> Array:
    """The inverse of Cholesky's factor, with no pivot below ``least``.

    LAPACK would start threads for each small matrix, which crawl on a busy host and can deadlock with ours.
    """
    size, half = len(matrix), len(matrix) // 2
    if size > 16:
        upper = inverse_root(matrix[:half, :half], least[:half])
        shared = matrix[half:, :half] @ upper.T
        lower = inverse_root(matrix[half:, half:] - shared @ shared.T, least[half:])
        return jnp.block([[upper, jnp.zeros((half, size - half))], [-lower @ (shared @ upper), lower]])

    def add_row(k: Array, root: Array) -> Array:
        known = (root * matrix[k][None]).sum(1)
        pivot = jnp.maximum(matrix[k, k] - (known**2).sum(), least[k])
        row = ((jnp.arange(size) == k) - (known[:, None] * root).sum(0)) / jnp.sqrt(pivot)
        return jnp.where(jnp.arange(size)[:, None] == k, row[None], root)

    return lax.fori_loop(0, size, add_row, jnp.zeros_like(matrix))


LARGEST_REDUCTION = 1024
SERIES = "series"  # the name of the axis along which an accelerator sets series side by side
_Value = TypeVar("_Value")


def in_one_piece(work: Callable[[], _Value], *, unless: bool = False) -> _Value:
    """``work()``, without a return to XLA's scheduler after each operation. It also compiles faster.

    Before JAX 0.12, XLA does this by itself only for loops over less than a kilobyte. We mark other work as
    it marks those. It cannot sort, scatter, multiply matrices or reduce more than ``LARGEST_REDUCTION``
    numbers, even under ``vmap``: XLA would want a library for that, and refuse to compile. Nor may it
    be handed a constant, at which XLA aborts: make those inside it.
    """
    if unless or jax.__version_info__ >= (0, 12):
        return work()
    whole = jax.jit(work)
    marked = lambda: set_xla_metadata(whole(), xla_cpu_small_call="true", inlineable="false")  # noqa: E731
    return lax.platform_dependent(cpu=marked, default=whole)


def batch_total(value: Array) -> Array | None:
    """The sum over the series that go side by side, or ``None`` if there is only the one."""
    try:
        return lax.psum(value, SERIES)
    except NameError:  # There is no such axis.
        return None


def if_wanted(wanted: Array, work: Callable[[], _Value], otherwise: Callable[[], _Value]) -> _Value:
    """``lax.cond``, but where series go side by side the work is skipped if none of them wants it."""
    either = partial(lax.cond, wanted, work, otherwise)
    takers = batch_total(1 * wanted)
    return either() if takers is None else lax.cond(takers > 0, either, otherwise)


def running_total(values: Array) -> Array:
    """``cumsum`` along the last axis. A CPU adds in turn, since XLA would compile half a dozen kernels."""
    size = values.shape[-1]

    def add(total: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(at[0] % size == 0, 0, total) + at[1],) * 2

    def in_turn() -> Array:
        zero = jnp.zeros((), values.dtype)
        places = jnp.arange(values.size, dtype=jnp.uint32)
        return lax.scan(add, varying_with(zero, values), (places, values.ravel()))[1].reshape(values.shape)

    return lax.platform_dependent(cpu=in_turn, default=lambda: lax.cumsum(values, values.ndim - 1))


def varying_with(value: _Value, *sources: Any) -> _Value:
    """``value``, known to a user's ``shard_map`` to differ between devices wherever the ``sources`` do."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return value
    for leaf in jax.tree.leaves(sources):
        if isinstance(leaf, jax.core.Tracer):
            either = (leaf == leaf).all()
            value = jax.tree.map(lambda inner, either=either: jnp.where(either, inner, inner), value)
    return value


def inside_of(values: Array, index: Array) -> Array:
    """``values[index]`` for an array of indices that lie within it, without the checks."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def part(values: Array, *index: Any) -> Array:
    """``values[index]`` for indices that lie within it, as a slice: a gather would not vectorise."""
    rest = values.shape[len(index) :]
    corner = (*index, *[0 * index[0]] * len(rest))
    block = lax.dynamic_slice(values, corner, (1,) * len(index) + rest, allow_negative_indices=False)
    return block.reshape(rest)


def with_part(values: Array, new: Array, *index: Any) -> Array:
    corner = (*index, *[0 * index[0]] * new.ndim)
    new = new.astype(values.dtype).reshape((1,) * len(index) + new.shape)
    return lax.dynamic_update_slice(values, new, corner, allow_negative_indices=False)
