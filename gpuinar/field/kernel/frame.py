"""A series as the steps of a round see it: its gaps, and the loops that take it a stretch at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import in_one_piece, part
from gpuinar.field.kernel.pieces import running_sum, take
from gpuinar.field.kernel.state import FieldData, FieldRules
from gpuinar.model.criterion import MAX_ORDER

# Beyond this, a trial baseline or level would overflow the sums. No fitted one comes near it.
WIDEST_LOG = 45.0
# The positions of a matrix product: on a CPU, and on an accelerator.
_CHUNKS = 2**10, 2**16
# The positions that a CPU takes through a whole formula, so that they stay in its nearest cache.
_STRETCH = 128
_Value = TypeVar("_Value")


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
        so_far = running_sum(observed * 1.0, wide).astype(jnp.int32)
        rank = so_far - observed
        rows = jnp.zeros_like(position).at[jnp.where(observed, rank, len(rank))].set(position, mode="drop")
        source = jnp.where(so_far > 0, take(rows, jnp.maximum(so_far - 1, 0)), -1)
        counts = jnp.maximum(data.counts, 0)
        return cls(data, rules, counts, observed, source, rows, rank, so_far[-1] * 1.0, wide)

    def _fold(self, length: int, add: Callable[[Array, int, _Value], _Value], empty: _Value) -> _Value:
        if length >= len(self.counts):
            return add(np.int32(0), len(self.counts), empty)  # type: ignore[arg-type]
        turns = lax.div(self.source[-1], jnp.int32(length)) + 1
        return lax.fori_loop(jnp.int32(0), turns, lambda turn, sums: add(turn * length, length, sums), empty)

    def by_chunks(self, add: Callable[[Array, int, _Value], _Value], empty: _Value) -> _Value:
        """Fold ``add(first, length, sums)`` over chunks, as far as the last observation."""
        return self._fold(_CHUNKS[self.wide], add, empty)

    def by_stretches(self, add: Callable[[Array, int, _Value], _Value], empty: _Value) -> _Value:
        """The same for work that can be ``in_one_piece``. An accelerator takes all positions at once."""
        length = len(self.counts) if self.wide else _STRETCH
        return in_one_piece(lambda: self._fold(length, add, empty), unless=self.wide)

    def filled(self, work: Callable[[Array, int], _Value], padding: _Value) -> _Value:
        """``work(first, length)`` at each position. Past the last observation, ``padding`` may stay."""

        def fill(first: Array, length: int, whole: _Value) -> _Value:
            def put(old: Array, new: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(old, new, first, 0, allow_negative_indices=False)

            return jax.tree.map(put, whole, work(first, length))

        return self.by_stretches(fill, padding)

    def by_lags(self, highest: Array, add: Callable[[Array, _Value], _Value], total: _Value) -> _Value:
        """Fold ``add(lag, total)`` over the lags. A CPU skips those from ``highest`` on, which add 0."""
        if self.wide:
            return lax.fori_loop(0, MAX_ORDER, add, total, unroll=True)
        return lax.fori_loop(jnp.int32(0), highest, add, total)

    def baseline(self, coefficients: Array) -> Array:
        """``s`` at each position."""
        return jnp.exp(jnp.clip(self.data.log_exposure + self.effect(coefficients), -WIDEST_LOG, WIDEST_LOG))

    def effect(self, coefficients: Array) -> Array:
        """The columns times these coefficients. A CPU stops at the last that is not 0."""
        columns, zeros = self.data.columns, jnp.zeros(len(self.counts))
        if self.wide or not len(columns):
            return coefficients @ columns

        def add(column: Array, total: Array) -> Array:
            return total + part(coefficients, column) * part(columns, column)

        used = jnp.max(jnp.where(coefficients != 0, jnp.arange(1, len(columns) + 1), 0))
        return in_one_piece(lambda: lax.fori_loop(0, used, add, zeros))
