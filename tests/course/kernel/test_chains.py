import jax
import numpy as np
import pytest

from gpuinar.course.kernel.state import along
from gpuinar.engine.settings import own_settings


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("way", [1, -1])
def test_both_forms_give_the_recurrence_whether_or_not_it_forgets(wide, way):
    def link(handed, own, memory):
        return memory * handed + own, handed + own

    values = np.random.default_rng(0).normal(size=(64, 2))
    with own_settings():
        run = jax.jit(lambda values, memory, number: along(link, (values, memory), (2,), number, way, wide))
        for memory, number in ((0.1, 64), (1.0, 50), (0.5, 1)):
            expected, handed = np.zeros((64, 2)), 0
            for j in range(number)[::way]:
                handed, expected[j] = link(handed, values[j], memory)
            np.testing.assert_allclose(run(values, np.full(64, memory), number), expected, atol=1e-10)
