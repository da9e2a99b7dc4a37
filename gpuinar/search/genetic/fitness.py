"""A chromosome's fitness, on the device: its segments' PQML fits, and the objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.hardware import Hardware
from gpuinar.fitter.segments import Fits, fit_segments
from gpuinar.model.criterion import code_length
from gpuinar.model.table import Tiled
from gpuinar.search.genetic.chromosome import Chromosome, Rules, stops
from gpuinar.search.genetic.memory import Memory, once_each, recall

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
