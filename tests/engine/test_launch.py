"""One CPU device. Several are in test_devices.py."""

import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from watching import watching

from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import fetch, launch, put

CPU = select_devices("cpu:0")
VALUES = np.array([0.1, 0.2, 0.7])


def scaled(values, shift, *, factor):
    return {"each": factor * values + shift, "total": values.sum()}


def test_a_kernel_runs_in_float64_and_gives_numpy():
    output = launch(partial(scaled, factor=3), VALUES, 1e-12, devices=CPU)
    assert type(output["each"]) is np.ndarray
    np.testing.assert_allclose(output["each"], 3 * VALUES + 1e-12, rtol=1e-15)
    assert not jax.config.jax_enable_x64


def test_a_python_number_takes_the_precision_of_the_array_it_meets():
    kernel, single = partial(scaled, factor=3), VALUES.astype(np.float32)
    assert launch(kernel, single, 1.0, devices=CPU)["each"].dtype == np.float32
    assert launch(kernel, single, np.float64(1), devices=CPU)["each"].dtype == np.float64


def test_equal_partials_are_one_kernel_even_from_several_threads(compilations):
    def run(factor):
        return launch(partial(scaled, factor=factor), np.arange(5), 0, devices=CPU)["each"]

    run(1)
    compilations.clear()
    threads = [threading.Thread(target=run, args=(2,)) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert run(2).dtype == np.int64 and len(compilations) == 1
    assert run(2.0).dtype == np.float64


def test_kept_outputs_feed_the_next_launch_without_a_transfer():
    events, kernel = [], partial(scaled, factor=2)
    with watching(events.append):
        once = launch(kernel, put(VALUES, CPU), 0.0, devices=CPU, keep=True)
        twice = launch(kernel, once["each"], 0.0, devices=CPU, keep=True)
        answer = fetch(twice)
    launch(kernel, VALUES, 0.0, devices=CPU)
    assert [event.kind for event in events] == ["put", "launch", "launch", "fetch"]
    assert events[1].program.shapes[0].shape == (3,) and isinstance(twice["each"], jax.Array)
    np.testing.assert_array_equal(answer["each"], 4 * VALUES)


def test_a_random_key_passes_between_kernels():
    key = launch(jax.random.key, 7, devices=CPU)
    drawn = launch(partial(jax.random.uniform, dtype=jnp.float32), key, devices=CPU)
    assert drawn == pytest.approx(float(jax.random.uniform(jax.random.key(7))))
