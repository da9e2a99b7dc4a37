"""The kernels behind ``gpuinar.operators`` that need the counts, callable from a user's own JAX code.

Counts come as ``(parts, length)`` and are the sum of their parts, so that float32 can carry any count.
Chromosomes have one leading axis.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gpuinar.common.hardware import Hardware
from gpuinar.common.loops import varying_with
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.engine.programs import Kernel
from gpuinar.engine.settings import own_settings
from gpuinar.engine.threads import on_a_new_thread
from gpuinar.model.counts import MAX_COUNT
from gpuinar.model.criterion import MAX_ORDER, MIN_SPANS
from gpuinar.model.deviance import saturated_likelihoods
from gpuinar.model.lags import lag_place, past_of, presample, sources
from gpuinar.model.table import DESIGN, RESPONSE, TILE, Compact, expand, size_class
from gpuinar.segments.fitter.sums import with_axis
from gpuinar.segments.genetic.chromosome import Chromosome, Rules, stops
from gpuinar.segments.genetic.fitness import Scorer
from gpuinar.segments.genetic.operators import autocovariances, moments_of


def is_traced(*values: Any) -> bool:
    """Whether any array in these pytrees stands for values that are not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def call(kernel: Kernel, chromosomes: Chromosome, *shared: Any) -> Any:
    """``kernel(chromosomes, *shared)``, which takes and returns one leading axis, for any number of them."""
    leading, capacity = chromosomes.starts.shape[:-1], chromosomes.starts.shape[-1]
    count = math.prod(leading)
    flat = Chromosome(*(field.reshape(count, capacity) for field in chromosomes))
    if count and is_traced(chromosomes, shared):
        outputs = _mappable(kernel)(
            *jax.tree.map(lambda leaf: lax.stop_gradient(jnp.asarray(leaf)), (flat, shared))
        )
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
