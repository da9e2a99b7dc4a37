"""A chromosome's fitness, on the device. Each distinct segment is fitted once.

A population repeats its segments heavily, and inherits nearly all of them. Keys are positive; 0 is padding.
Hashing only finds work to skip: keys are compared whole, so no answer depends on the size of a table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.hardware import Hardware
from gpuinar.model.criterion import code_length
from gpuinar.model.table import Tiled
from gpuinar.segments.fitter.pqml import Fits, fit_segments
from gpuinar.segments.fitter.sums import positions
from gpuinar.segments.genetic.chromosome import Chromosome, Rules, stops


class Memory(NamedTuple):
    """Values by key. Each key has one place, which a later key may take from it."""

    keys: Array  # (a power of two,)
    values: Array


def empty_memory(size: int) -> Memory:
    size = 1 << (size - 1).bit_length()
    return Memory(jnp.zeros(size, jnp.int64), jnp.zeros(size))


def _places(keys: Array, size: int) -> Array:
    """Fibonacci hashing into ``size`` places, a power of two."""
    product = keys.astype(jnp.uint64) * jnp.uint64(0x9E3779B97F4A7C15)
    return (product >> (65 - size.bit_length())).astype(jnp.int32)


def _representatives(keys: Array) -> Array:
    """For each key, the index of its last copy. A sort would take ten times as long."""
    size = 1 << len(keys).bit_length()
    index, places = jnp.arange(len(keys), dtype=jnp.int32), _places(keys, size)

    # Each round settles one key for every place that is claimed.
    def claim(state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, pending = state
        winners = jnp.zeros(size, jnp.int32).at[jnp.where(pending, places, size)].max(index, mode="drop")
        settled = pending & (keys[winners[places]] == keys)
        return jnp.where(settled, winners[places], chosen), pending & ~settled

    return lax.while_loop(lambda state: state[1].any(), claim, (index, keys > 0))[0]


def once_each(function: Callable[[Array], Any], keys: Array, page: int) -> tuple[Any, Array]:
    """``function(keys)`` with zeros for the padding, and the number of distinct keys.

    ``function`` maps keys to a pytree with the same leading axis. It is given each distinct key once, in
    padded pages of at most ``page``, as many as it takes.
    """
    count, page, chosen = len(keys), min(page, len(keys)), _representatives(keys)
    queue, distinct = positions((keys > 0) & (chosen == jnp.arange(count)), -(-count // page) * page)
    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, keys[:page])

    def fill(number: Array, outputs: Any) -> Any:
        members = lax.dynamic_slice(queue, (number * page,), (page,))
        values = function(keys.at[members].get(mode="fill", fill_value=0))
        return jax.tree.map(lambda output, value: output.at[members].set(value, mode="drop"), outputs, values)

    outputs = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
    outputs = lax.fori_loop(0, (distinct + page - 1) // page, fill, outputs)
    return jax.tree.map(lambda output: output[chosen], outputs), distinct


def recall(
    function: Callable[[Array], Array], keys: Array, page: int, memory: Memory
) -> tuple[Array, Array, Memory]:
    """As ``once_each``, for the keys that are not in ``memory``; and the memory with those added."""
    size = len(memory.keys)
    places = _places(keys, size)
    absent = (keys > 0) & (memory.keys[places] != keys)
    fresh, distinct = once_each(function, jnp.where(absent, keys, 0), page)
    values = jnp.where(absent | (keys == 0), fresh, memory.values[places])
    held = memory.keys.at[jnp.where(absent, places, size)].set(keys, mode="drop")
    # Of two new keys with one place, only the one that got it may write its value.
    kept = memory.values.at[jnp.where(absent & (held[places] == keys), places, size)].set(values, mode="drop")
    return values, distinct, Memory(held, kept)


_PAGE = 1024  # segments handed to a CPU's fitter at once
_BLOCK = 8
_ORDER_BITS, _ROW_BITS = 5, 28


def _keys(chromosomes: Chromosome, rules: Rules) -> Array:
    """One positive number for each segment and 0 for the padding."""
    start, stop = chromosomes.starts.astype(jnp.int64), stops(chromosomes, rules)
    keys = (start << _ROW_BITS | stop) << _ORDER_BITS | chromosomes.orders
    return jnp.where(chromosomes.valid, keys, 0)


class Scorer(NamedTuple):
    """A series and its criterion. Chromosomes may have any leading axes."""

    table: Tiled
    rules: Rules
    dispersion: Array
    hardware: Hardware

    def _fit(self, keys: Array) -> tuple[Array, Fits]:
        """Each segment's share of the objective, and its fit."""
        stretch, order = jnp.divmod(keys, 1 << _ORDER_BITS)
        start, stop = jnp.divmod(stretch, 1 << _ROW_BITS)
        fits = fit_segments(self.table, start, stop, order, hardware=self.hardware)
        return code_length(self.rules.n, stop - start, order, jnp) + fits.deviance / self.dispersion, fits

    def _cost(self, keys: Array) -> Array:
        return self._fit(keys)[0]

    def fit(self, chromosomes: Chromosome) -> tuple[Array, Fits]:
        """Each chromosome's objective, and the fits of all entries, flattened, with zeros in the padding."""
        keys = _keys(chromosomes, self.rules)
        (costs, fits), _ = once_each(self._fit, keys.ravel(), _PAGE * self.hardware.lanes)
        return _objective(costs.reshape(keys.shape).sum(axis=-1), chromosomes.valid), fits

    def score(self, chromosomes: Chromosome, memory: Memory) -> tuple[Array, Array, Memory]:
        """Each chromosome's objective, how many segments had to be fitted, and the memory of their costs.

        The capacity must be a multiple of 8.
        """
        keys, valid = _keys(chromosomes, self.rules), chromosomes.valid

        # After the first generations most of the capacity is padding, so it is read a block at a time.
        def add(block: Array, sums: tuple[Array, Array, Memory]) -> tuple[Array, Array, Memory]:
            part = lax.dynamic_slice_in_dim(keys, block * _BLOCK, _BLOCK, axis=-1)
            costs, fitted, memory = recall(self._cost, part.ravel(), _PAGE * self.hardware.lanes, sums[2])
            # Added one by one, equal chromosomes round alike wherever they lie, as selection needs.
            return sum(jnp.unstack(costs.reshape(part.shape), axis=-1), sums[0]), sums[1] + fitted, memory

        blocks = valid[..., ::_BLOCK].reshape(-1, keys.shape[-1] // _BLOCK).any(axis=0).sum()
        cost, fitted, memory = lax.fori_loop(
            0, blocks, add, (jnp.zeros(keys.shape[:-1]), jnp.int32(0), memory)
        )
        return _objective(cost, valid), fitted, memory


def _objective(cost: Array, valid: Array) -> Array:
    """Infinite for a chromosome without a valid entry."""
    total = cost + jnp.log(jnp.maximum(valid.sum(axis=-1) - 1, 1))
    return jnp.where(valid[..., 0] & ~jnp.isnan(total), total, jnp.inf)
