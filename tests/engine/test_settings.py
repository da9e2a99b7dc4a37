from contextlib import ExitStack, contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import config

import gpuinar
from gpuinar.engine import settings
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch

CPU = select_devices("cpu:0")


@contextmanager
def unusual_settings():
    with ExitStack() as stack:
        for setting in (
            jax.set_mesh(jax.make_mesh((1,), ("theirs",), devices=CPU)),
            jax.threefry_partitionable(False),
            jax.default_prng_impl("rbg"),
            config.random_seed_offset(5),
            jax.debug_key_reuse(True),
            jax.numpy_dtype_promotion("strict"),
            jax.default_matmul_precision("bfloat16"),
            jax.debug_nans(True),
            jax.debug_infs(True),
            jax.disable_jit(),
            jax.transfer_guard("disallow"),
        ):
            stack.enter_context(setting)
        yield


def test_the_users_settings_neither_reach_a_kernel_nor_change():
    def new_kernel():
        def kernel(seed, whole):
            key = jax.random.key(seed)
            draws = jax.random.normal(key, (4, 4)) + jax.random.uniform(key, (4, 4)) * whole
            return draws @ draws, jnp.log(whole - 3.0), jnp.log(whole - 4.0)

        return kernel

    expected = launch(new_kernel(), 1, np.int32(3), devices=CPU)
    with unusual_settings():
        before = dict(jax.config.values)
        np.testing.assert_equal(launch(new_kernel(), 1, np.int32(3), devices=CPU), expected)
        assert jax.config.values == before


def test_a_seed_gives_one_answer_under_any_settings():
    def answers():
        counts = gpuinar.simulate("biinar1", 300, seed=3).counts
        result = gpuinar.fit(counts)
        return counts, result.summary(), gpuinar.score(counts, [150], [1, 1]).mdl, result.forecast(3).mean

    with unusual_settings():
        unusual = answers()
    np.testing.assert_equal(unusual, answers())


def test_a_compiler_option_that_xla_refuses_is_dropped(monkeypatch):
    known = {"xla_backend_optimization_level": 1}
    refused = {"xla_cpu_renamed_long_ago": True, "xla_cpu_prefer_vector_width": "wide"}
    monkeypatch.setattr(settings, "_CPU_OPTIONS", refused | known)
    assert settings._time_saving_options.__wrapped__(CPU[0]) == known
