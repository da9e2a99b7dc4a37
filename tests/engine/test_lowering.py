"""Lowering needs no card. It shows that a kernel is valid for CUDA, and nothing of its speed or rounding."""

import jax
import numpy as np
import pytest
from jax.extend import source_info_util
from jax.extend.core import jaxprs_in_params

import gpuinar
from gpuinar.engine.launch import identity
from gpuinar.engine.settings import own_settings

SMALL_GA = gpuinar.GASettings(islands=4, population=8, max_migrations=1)


def atomic_adds(jaxpr):
    """Scatters that may add several floats to one place, which a card does in a varying order."""
    for equation in jaxpr.eqns:
        adds = equation.primitive.name in ("scatter-add", "scatter-sub", "scatter-mul")
        if adds and equation.outvars[0].aval.dtype.kind == "f" and not equation.params["unique_indices"]:
            yield source_info_util.summarize(equation.source_info)
        inner = list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [inner[next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)]]
        for part in inner:
            yield from atomic_adds(part)


def test_atomic_adds_are_noticed():
    def kernel(values, places):
        return jax.lax.fori_loop(0, 3, lambda _, sums: sums.at[places].add(values), values)

    assert len(list(atomic_adds(jax.make_jaxpr(kernel)(np.ones(3), np.zeros(3, int)).jaxpr))) == 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "plain", "method": "ga", "ga": SMALL_GA},
        {"model": "plain", "method": "exact", "max_order": 1},
    ],
    ids=["default", "ga", "exact"],
)
@pytest.mark.filterwarnings("ignore:The level may only wander")
def test_every_kernel_lowers_for_cuda_in_full_precision_without_atomic_adds(launches, options):
    gpuinar.fit(gpuinar.simulate("biinar1", 300, seed=3).counts, **options)
    assert launches
    with own_settings():
        for program in {identity(program.kernel): program for program in launches}.values():
            traced = jax.jit(program.kernel).trace(*program.shapes)
            assert list(atomic_adds(traced.jaxpr.jaxpr)) == []
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
            assert all("HIGHEST" in line for line in text.splitlines() if "dot_general " in line)
