"""Calling a float64 kernel on chromosomes from a user's own code, traced or not, with or without x64."""

import math
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from gpuinar.common.loops import varying_with
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.engine.programs import Kernel
from gpuinar.engine.settings import own_settings
from gpuinar.engine.threads import on_a_new_thread
from gpuinar.fitter.queues import with_axis
from gpuinar.model.table import size_class
from gpuinar.search.genetic.chromosome import Chromosome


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
        function, bound = getattr(kernel, "func", kernel), tuple(getattr(kernel, "keywords", {}).items())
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
