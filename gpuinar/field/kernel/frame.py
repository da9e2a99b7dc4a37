"""A series and its segments as the steps of a round see them: gaps, bounds and sums."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.field.kernel.state import SLOPED, FieldData, FieldRules, FieldState
from gpuinar.model.criterion import MAX_ORDER

# Beyond this, a trial baseline or level would overflow the sums. No fitted one comes near it.
WIDEST_LOG = 45.0
_BLOCK = 32
# The positions, and the segments, that are summed at once: on a CPU, and on an accelerator.
_CHUNKS, _PAGES = (2**10, 2**16), (4, 32)
_Value = TypeVar("_Value")


def running_sum(values: Array) -> Array:
    """The cumulative sum along the last axis, whose length is a power of two.

    It is made of triangular products: XLA's own is slower on a CPU, both to run and to compile.
    """
    size = values.shape[-1]
    if size <= _BLOCK:
        return values @ np.tri(size).T
    within = (values.reshape(-1, _BLOCK) @ np.tri(_BLOCK).T).reshape(*values.shape[:-1], -1, _BLOCK)
    before = running_sum(jnp.pad(within[..., :-1, -1], [(0, 0)] * (values.ndim - 1) + [(1, 0)]))
    return (within + before[..., None]).reshape(values.shape)


def take(values: Array, at: Array) -> Array:
    """``values[..., at]`` for indices that are known to lie within it, which spares XLA their checks."""
    return values.at[..., at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def moved(values: Array, by: int) -> Array:
    """``values[..., t + by]`` at each ``t``, with zeros from beyond the ends."""
    return lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [(-by, by, 0)])


class Pieces(NamedTuple):
    """The piece of each position, and the bounds ``(slots + 1,)``, which are ``N`` in unused slots."""

    of: Array
    bounds: Array

    @classmethod
    def at(cls, starts: Array, slots: int) -> "Pieces":
        """The pieces that start at position 0 and wherever ``starts`` is true."""
        position = jnp.arange(len(starts), dtype=jnp.int32)
        starts &= position > 0
        of = running_sum(starts * 1.0).astype(jnp.int32)
        bounds = jnp.where(jnp.arange(slots + 1) == 0, 0, len(starts)).astype(jnp.int32)
        return cls(of, bounds.at[jnp.where(starts, of, slots + 1)].set(position, mode="drop"))

    @property
    def number(self) -> Array:
        """The number of pieces."""
        return self.of[-1] + 1

    @property
    def ages(self) -> Array:
        """How far each position is into its piece."""
        return (jnp.arange(len(self.of), dtype=jnp.int32) - take(self.bounds, self.of)).astype(float)

    def firsts(self, values: Array) -> Array:
        """``values`` at each piece's start. Unused slots have the last position's."""
        return take(values, jnp.minimum(self.bounds[:-1], len(self.of) - 1))

    def sums(self, *values: Array) -> Array:
        """Each piece's sum of each of ``values``, shape ``(len(values), slots)``."""
        running = take(running_sum(jnp.stack(values)), jnp.maximum(self.bounds - 1, 0))
        return jnp.diff(jnp.where(self.bounds[None] > 0, running, 0), axis=1)

    def slopes(self, state: FieldState) -> Array:
        """The slope of each piece of the state's course."""
        rises = moved(state.logs, 1) - state.logs
        return self.firsts(jnp.where((state.codes & SLOPED) > 0, rises, 0))


class Observed(NamedTuple):
    """What no round changes. Arrays have shape ``(N,)``."""

    data: FieldData
    rules: FieldRules
    counts: Array
    observed: Array
    source: Array  # the last observed position up to each, or -1
    rows: Array  # the observed positions, in order
    rank: Array  # the number of observations before each position
    n: Array
    wide: bool  # on an accelerator, which wants few large steps

    @classmethod
    def of(cls, data: FieldData, rules: FieldRules, wide: bool) -> "Observed":
        """Index a series' gaps."""
        observed, position = data.counts >= 0, jnp.arange(len(data.counts), dtype=jnp.int32)
        so_far = running_sum(observed * 1.0).astype(jnp.int32)
        rank = so_far - observed
        rows = jnp.zeros_like(position).at[jnp.where(observed, rank, len(rank))].set(position, mode="drop")
        source = jnp.where(so_far > 0, rows[so_far - 1], -1)
        counts = jnp.maximum(data.counts, 0)
        return cls(data, rules, counts, observed, source, rows, rank, so_far[-1] * 1.0, wide)

    def by_chunks(self, add: Callable[[Array, int, _Value], _Value], empty: _Value) -> _Value:
        """Fold ``add(first, length, sums)`` over the positions, in chunks that a CPU's cache can hold."""
        length = min(len(self.counts), _CHUNKS[self.wide])
        chunks = 1 if length == len(self.counts) else self.rows.max() // length + 1
        return lax.fori_loop(0, chunks, lambda index, sums: add(index * length, length, sums), empty)

    def by_lags(self, state: FieldState, add: Callable[[Array, _Value], _Value], total: _Value) -> _Value:
        """Fold ``add(lag, total)`` over the lags in use. An accelerator takes all of them in one launch."""
        if self.wide:
            return lax.fori_loop(0, MAX_ORDER, add, total, unroll=True)
        return lax.fori_loop(0, state.orders.max(), add, total)

    def baseline(self, coefficients: Array) -> Array:
        """``s`` at each position."""
        exponent = self.data.log_exposure + (coefficients @ self.data.columns if len(coefficients) else 0)
        return jnp.exp(jnp.clip(exponent, -WIDEST_LOG, WIDEST_LOG))

    def no_products(self, pieces: Pieces, left: int, right: int) -> Array:
        """The sums that ``with_products`` adds to."""
        return jnp.zeros((len(pieces.bounds) + _PAGES[self.wide], left, right))

    def with_products(self, sums: Array, of: Array, left: Array, right: Array) -> Array:
        """Add each piece's part of ``left @ right.T`` for one chunk. None is rounded by another."""
        page = _PAGES[self.wide]

        def add(index: Array, sums: Array) -> Array:
            first = of[0] + (page * index).astype(of.dtype)
            inside = of[None, None] == first + jnp.arange(page, dtype=of.dtype)[:, None, None]
            found = jnp.where(inside, left[None], 0).reshape(page * len(left), -1) @ right.T
            found = found.reshape(page, *sums.shape[1:]) + lax.dynamic_slice_in_dim(sums, first, page)
            return lax.dynamic_update_slice_in_dim(sums, found, first, 0)

        return lax.fori_loop(0, (of[-1] - of[0]) // page + 1, add, sums)
