import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpuinar.segments.genetic.scores import empty_memory, recall


@pytest.mark.parametrize("size", [2, 2**16])
def test_values_are_right_however_small_the_memory_and_the_page(size):
    rng, seen = np.random.default_rng(0), set()
    step = jax.jit(lambda keys, memory: recall(jnp.sqrt, keys, 7, memory))
    with jax.enable_x64(True):
        memory, pool = empty_memory(size), np.append(0, rng.integers(1, 2**60, 60))
        for _ in range(20):
            keys = rng.choice(pool, 50)
            values, computed, memory = step(keys, memory)
            np.testing.assert_array_equal(values, np.sqrt(keys))
            distinct = set(keys.tolist()) - {0}
            assert len(distinct - seen) <= computed <= len(distinct - seen if size > 2 else distinct)
            seen |= distinct
