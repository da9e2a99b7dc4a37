"""A chromosome's fitness, for the GA and for ``gpuinar.operators``. Each segment is fitted once.

Counts come as ``(parts, length)`` and are the sum of their parts, so that float32 can carry any count.
Chromosomes have one leading axis.

A population repeats its segments heavily, and inherits nearly all of them. Keys are positive; 0 is padding.
Hashing only finds work to skip: keys are compared whole, so no answer depends on the size of a table.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gpuinar.common import Hardware
from gpuinar.common.loops import varying_with
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import Kernel, launch
from gpuinar.engine.settings import own_settings
from gpuinar.engine.threads import on_a_new_thread
from gpuinar.model.counts import MAX_COUNT
from gpuinar.model.criterion import MAX_ORDER, MIN_SPANS, code_length
from gpuinar.model.deviance import saturated_likelihoods
from gpuinar.model.series import lag_place, past_of, presample, sources
from gpuinar.model.table import DESIGN, RESPONSE, TILE, Compact, Tiled, expand, size_class
from gpuinar.segments.fitter.pqml import Fits, fit_segments
from gpuinar.segments.fitter.sums import positions, with_axis
from gpuinar.segments.genetic.operators import Chromosome, Rules, autocovariances, moments_of, stops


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
        nothing = jnp.zeros(keys.shape[:-1]), jnp.int32(0), memory
        cost, fitted, memory = lax.fori_loop(0, blocks, add, nothing)
        return _objective(cost, valid), fitted, memory


def _objective(cost: Array, valid: Array) -> Array:
    """Infinite for a chromosome without a valid entry."""
    total = cost + jnp.log(jnp.maximum(valid.sum(axis=-1) - 1, 1))
    return jnp.where(valid[..., 0] & ~jnp.isnan(total), total, jnp.inf)


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def call(kernel: Kernel, chromosomes: Chromosome, *shared: Any) -> Any:
    """``kernel(chromosomes, *shared)``, which takes and returns one leading axis, for any number of them."""
    leading, capacity = chromosomes.starts.shape[:-1], chromosomes.starts.shape[-1]
    count = math.prod(leading)
    flat = Chromosome(*(field.reshape(count, capacity) for field in chromosomes))
    if count and is_traced(chromosomes, shared):
        constants = jax.tree.map(lambda leaf: lax.stop_gradient(jnp.asarray(leaf)), (flat, shared))
        outputs = _mappable(kernel)(*constants)
    else:
        extra = ((0, size_class(count, 64, 4) - count), (0, 0))
        flat = jax.tree.map(lambda field: np.pad(field, extra), flat)
        outputs = launch(kernel, flat, *map(np.asarray, shared), devices=select_devices(None))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[:count].reshape(leading + leaf.shape[1:])), outputs)


def _mappable(kernel: Kernel) -> Any:
    """Under ``vmap``, chromosomes of one series stay one batch, in which a shared segment is fitted once."""

    @custom_vmap
    def run(chromosomes: Chromosome, shared: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten((chromosomes, *shared))
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        function = getattr(kernel, "func", kernel)
        bound = tuple(getattr(kernel, "keywords", {}).items())
        outputs = _sealed(function, bound, structure, types, jnp.result_type(float)).call(*leaves)
        return varying_with(outputs, leaves)

    @run.def_vmap
    def mapped(size: int, is_mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        chromosomes, shared = with_axis(size, arguments, is_mapped)
        if any(jax.tree.leaves(is_mapped[1])):
            outputs = lax.map(lambda pair: run(*pair), (chromosomes, shared))
        else:
            outputs = call(kernel, chromosomes, *arguments[1])
        return outputs, jax.tree.map(lambda _: True, outputs)

    return run


@lru_cache(maxsize=32)
def _sealed(kernel: Kernel, bound: Any, structure: Any, types: tuple[Any, ...], dtype: Any) -> Any:
    """The kernel with its ``bound`` keywords, lowered already, and with floats of ``dtype`` as its outputs.

    Tracing under our settings is not enough: JAX transforms and lowers a trace later, under the user's.
    """

    def narrowed(*leaves: Any) -> Any:
        outputs = kernel(*structure.unflatten(leaves), **dict(bound))
        return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(dtype), outputs)

    platforms = sorted({"cpu", jax.export.default_export_platform()})

    def export() -> Any:
        with own_settings():
            return jax.export.export(jax.jit(narrowed), platforms=platforms)(*types)

    return on_a_new_thread(export)


class Scores(NamedTuple):
    """Fitted chromosomes. Each field starts with the chromosomes' leading axes, and is 0 in their padding."""

    mdl: Array  # infinite for a chromosome that is not admissible
    relative_mdl: Array  # the MDL less a constant of the series; float32 resolves it even for large counts
    gamma: Array  # (..., capacity)
    alpha: Array  # (..., capacity, 20)
    converged: Array  # (..., capacity); where a segment's fit did not converge, the MDL is an upper bound


def _series(parts: Array) -> tuple[Compact, Rules]:
    """``compact`` of a plain ``CountSeries``, on the device, and the widest rules for it."""
    counts = parts.astype(float).sum(axis=0)
    counts = jnp.pad(counts, (0, -len(counts) % TILE), constant_values=jnp.nan)
    known, rows = ~jnp.isnan(counts), len(counts)
    n = known.sum()
    (positions,) = jnp.nonzero(known, size=rows)
    is_row = jnp.arange(rows) < n
    response = jnp.where(is_row, counts[positions], 0)
    past = past_of(counts, presample(counts, known, jnp), sources(known, jnp), jnp)
    columns = jnp.zeros((DESIGN + 1, rows)).at[RESPONSE].set(response).at[DESIGN].set(is_row)
    rules = Rules(n, jnp.asarray(MIN_SPANS), jnp.array(0), jnp.array(MAX_ORDER))
    return Compact(columns, lag_place(positions, 1), past), rules


def _admissible(chromosomes: Chromosome, rules: Rules) -> Array:
    starts, orders, valid = chromosomes
    roomy = starts + rules.spans[orders.clip(0, MAX_ORDER)] <= stops(chromosomes, rules)
    entries = jnp.where(valid, roomy & (orders >= 0) & (orders <= MAX_ORDER), starts == rules.n)
    return entries.all(axis=1) & (starts[:, 0] == 0)


def scores(chromosomes: Chromosome, parts: Array, dispersion: Array, *, hardware: Hardware) -> Scores:
    """See ``gpuinar.operators.score``."""
    series, rules = _series(parts)
    counts, dispersion = series.columns[RESPONSE], dispersion.astype(float)
    sound = jnp.all((counts >= 0) & (counts <= MAX_COUNT) & (counts == jnp.floor(counts))) & (dispersion > 0)
    valid = chromosomes.valid & (sound & _admissible(chromosomes, rules))[:, None]
    scorer = Scorer(expand(series, float), rules, dispersion, hardware)
    objective, fits = scorer.fit(chromosomes._replace(valid=valid))
    saturated = jnp.sum(saturated_likelihoods(counts, 0, jnp))
    mdl = objective - jnp.where(sound, saturated / dispersion, 0)
    theta = fits.theta.reshape(*valid.shape, -1)
    return Scores(mdl, objective, theta[..., 0], theta[..., 1:], fits.converged.reshape(valid.shape))


def segment_autocovariances(chromosomes: Chromosome, parts: Array) -> Array:
    """See ``gpuinar.operators.autocovariances``."""
    series, rules = _series(parts)
    chromosomes = chromosomes._replace(starts=jnp.where(chromosomes.valid, chromosomes.starts, rules.n))
    moments = moments_of(series.columns[RESPONSE], rules.n)
    return jax.vmap(autocovariances, (None, 0, None))(moments, chromosomes, rules)
