"""One real failure to allocate, on the CPU. The errors of cards are injected."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpuinar
from gpuinar.engine import launch
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import DeviceMemoryError, in_halves

EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 17179869184 bytes."


def test_an_allocation_that_cannot_succeed_is_explained():
    with pytest.raises(DeviceMemoryError, match=r"ran out of memory.*shorter series"):
        launch.launch(lambda x: jnp.full(2**55, x), 1.0, devices=select_devices("cpu:0"))


@pytest.mark.parametrize("message", [EXHAUSTED, "INTERNAL: Failed to launch: CUDA_ERROR_OUT_OF_MEMORY"])
def test_a_batch_is_halved_until_it_fits_and_stays_so(message):
    tried = []

    def work(part):
        tried.append(len(part))
        if len(part) > 3:
            raise jax.errors.JaxRuntimeError(message)
        return [item**2 for item in part]

    assert in_halves(work, range(11)) == [item**2 for item in range(11)]
    assert tried == [11, 6, 3, 3, 3, 2]


def test_one_item_that_is_too_much_is_explained():
    def work(part):
        raise jax.errors.JaxRuntimeError(EXHAUSTED)

    with pytest.raises(gpuinar.GpuinarError, match=r"17179869184 bytes.*device='cpu'"):
        in_halves(work, np.arange(5))


def test_other_errors_are_not_tried_again():
    tried = []

    def work(part):
        tried.append(part)
        raise jax.errors.JaxRuntimeError("INTERNAL: an illegal memory access was encountered")

    with pytest.raises(jax.errors.JaxRuntimeError):
        in_halves(work, range(8))
    assert len(tried) == 1
