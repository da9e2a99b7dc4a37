"""No card is used. Several devices are CPU devices, and a CUDA that fails is a stand-in backend or plugin."""

import os

import jax
import pytest

import gpuinar
from gpuinar.engine.devices import device_name, select_devices

ATTEMPTS = """
    import json, warnings, numpy as np, gpuinar
    from gpuinar.engine.devices import device_name, select_devices
    from gpuinar.engine.launch import launch

    def attempt(name):
        with warnings.catch_warnings(record=True) as caught:
            try:
                devices = select_devices(name)
            except gpuinar.OptionError as error:
                return f"error: {error}"
        assert launch(lambda x: -x, 1, devices=devices) == -1
        return " ".join([device_name(devices), *(str(warning.message) for warning in caught)])

    print(json.dumps([attempt(name) for name in ("cpu", None, "gpu", None)]))
"""
FAILING_BACKEND = """
    import jax.extend.backend

    def start():
        raise RuntimeError("CUDA driver version is insufficient for CUDA runtime version")

    jax.extend.backend.register_backend_factory("card", start, priority=500, fail_quietly=False)
"""


@pytest.mark.parametrize(
    ("name", "words"), [("gpu", r"GPU"), ("cpu:99", "no device 'cpu:99'"), ("card", "device must be")]
)
def test_a_device_that_is_not_there_is_a_clear_error(name, words):
    if jax.default_backend() != "cpu":
        pytest.skip("there is an accelerator")
    with pytest.raises(gpuinar.OptionError, match=words):
        gpuinar.fit([1, 2, 0, 4] * 20, device=name)


def test_a_lone_cpu_has_no_number():
    assert device_name(select_devices("cpu")) == "cpu"


@pytest.mark.parametrize("platforms", ["", "card"])
def test_a_backend_that_fails_is_explained_every_time_and_the_cpu_works(in_new_process, platforms):
    cpu, *others = in_new_process(FAILING_BACKEND + ATTEMPTS, JAX_PLATFORMS=platforms)
    assert cpu == "cpu"
    for message in others:
        assert message.startswith("error: ") and "driver version is insufficient" in message
        assert "cuda12" in message and "device='cpu'" in message


def test_a_plugin_that_fails_gives_one_warning_and_no_traceback(in_new_process, tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "card.py").write_text("def initialize(): raise RuntimeError('cuInit failed')")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    cpu, default, gpu, again = in_new_process(ATTEMPTS, PYTHONPATH=path, JAX_PLATFORMS="")
    assert cpu == again == "cpu"
    assert default.startswith("cpu Running on the CPU.") and "cuInit failed" in default
    assert gpu.startswith("error: ") and "cuInit failed" in gpu


def test_four_cpu_devices(in_new_process):
    code = """
        import json, jax, numpy as np
        from gpuinar.engine.devices import device_name, select_devices
        from gpuinar.engine.launch import fetch, launch, put

        four = select_devices(None)
        with jax.default_device(four[2]):
            chosen, named = select_devices(None), select_devices("cpu:1")
        sums = [
            launch(jax.numpy.cumsum, values, devices=four, split=(0,), keep=True)
            for values in (np.arange(8), put(np.arange(8), four), put(np.arange(8), four, split=True))
        ]
        moved = launch(jax.numpy.cumsum, sums[0], devices=chosen, keep=True)
        print(json.dumps({
            "names": [device_name(devices) for devices in (four, chosen, named, tuple(moved.devices()))],
            "sums": [array.tolist() for array in fetch([*sums, moved])],
        }))
    """
    # The second process loads what the first compiled.
    for _ in range(2):
        assert in_new_process(code, JAX_NUM_CPU_DEVICES=4, JAX_PLATFORMS="cpu") == {
            "names": ["cpu:0,1,2,3", "cpu:2", "cpu:1", "cpu:2"],
            "sums": [[0, 1, 2, 5, 4, 9, 6, 13]] * 3 + [[0, 1, 3, 8, 12, 21, 27, 40]],
        }
