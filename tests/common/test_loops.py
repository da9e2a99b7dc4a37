from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpuinar.common.loops import (
    LARGEST_REDUCTION,
    SERIES,
    if_wanted,
    in_one_piece,
    part,
    running_total,
    with_part,
)
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import Program, launch
from gpuinar.engine.settings import compiler_options, own_settings


def running_minima(values, unless=False):
    def step(row, minima):
        return with_part(minima, jnp.minimum(part(values, row).min(axis=1), part(minima, row)), row + 1)

    first = jnp.full((len(values) + 1, values.shape[1]), jnp.inf)
    return in_one_piece(lambda: jax.lax.fori_loop(0, len(values), step, first), unless=unless)[1:]


@pytest.mark.parametrize("ours", [True, False], ids=["our options", "a user's jit"])
def test_the_largest_reduction_compiles_in_one_piece(ours):
    values = np.random.default_rng(0).random((9, LARGEST_REDUCTION // 64, 64), np.float32)
    found = (
        launch(running_minima, values, devices=select_devices(None))
        if ours
        else jax.jit(running_minima)(values)
    )
    np.testing.assert_array_equal(found, np.minimum.accumulate(values.min(axis=2)))


def test_a_small_loop_is_compiled_as_one_function():
    """XLA schedules a ``while`` of the entry computation step by step, and runs a marked call as a whole."""
    values, devices = np.zeros((512, 8, 64), np.float32), select_devices("cpu")

    def entry(kernel):
        with own_settings():
            compiled = (
                Program.of(kernel, (values,), devices[:1], ()).lower().compile(compiler_options(devices[0]))
            )
        return compiled.as_text().partition("\nENTRY")[2]

    whole = entry(running_minima)
    assert " while(" not in whole and "xla_cpu_small_call" in whole
    if jax.__version_info__ < (0, 12):
        assert " while(" in entry(partial(running_minima, unless=True))


def test_a_batch_skips_the_work_that_no_member_wants():
    done = []

    def work():
        jax.debug.callback(lambda: done.append(True))
        return 1

    choose = jax.jit(jax.vmap(lambda wanted: if_wanted(wanted, work, lambda: 0), axis_name=SERIES))
    assert choose(np.array([False, False])).tolist() == [0, 0] and not done
    assert choose(np.array([False, True])).tolist() == [0, 1] and done


@pytest.mark.parametrize("ours", [True, False], ids=["our options", "a user's jit"])
def test_running_totals_are_numpys_and_run_as_one_loop(ours):
    """A user's XLA would share the long arrays among threads, which it cannot do inside a marked call."""
    values, devices = (
        np.random.default_rng(0).integers(-9, 9, (3, 200_001), np.int32),
        select_devices("cpu")[:1],
    )
    with own_settings():
        lowered = Program.of(running_total, (values,), devices, ()).lower()
        compiled = lowered.compile(compiler_options(devices[0]) if ours else {})
        np.testing.assert_array_equal(compiled(values), values.cumsum(axis=1))
    assert " while(" not in compiled.as_text().partition("\nENTRY")[2]
