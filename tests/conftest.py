import json
import os
import tempfile
import threading
from pathlib import Path

import jax
import pytest
from watching import watching

from gpuinar.common.hardware import ACCELERATOR
from gpuinar.engine import devices, launch

jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """One cache for the workers and every process that a test starts, which is not the user's own."""
    config.addinivalue_line("markers", "accelerator: run in the accelerator's form, at its real scale")
    config.addinivalue_line("markers", "cpu: about the CPU's form, which it keeps whatever GPUINAR_FORM says")
    config.addinivalue_line("markers", "card: one of a short set that is fit to run on a real card")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        # JAX's own cache serves what tests jit themselves, and ours goes inside it.
        for name, value in {
            "jax_compilation_cache_dir": folder.name,
            "jax_persistent_cache_min_compile_time_secs": 0,
        }.items():
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it to go from the CPU's form to the accelerator's, with any fields of ``Hardware`` to change."""
    monkeypatch.delenv("GPUINAR_FORM", raising=False)

    def switch(**fields):
        monkeypatch.setenv("GPUINAR_FORM", "accelerator")
        monkeypatch.setattr(devices, "ACCELERATOR", ACCELERATOR._replace(**fields))

    return switch


@pytest.fixture(autouse=True)
def marked_form(request, monkeypatch):
    if request.node.get_closest_marker("accelerator"):
        monkeypatch.setenv("GPUINAR_FORM", "accelerator")
    elif request.node.get_closest_marker("cpu"):
        monkeypatch.delenv("GPUINAR_FORM", raising=False)


@pytest.fixture
def launches():
    """A list that grows by a ``Program`` (kernel, shapes, devices, split) at every launch."""
    programs = []
    with watching(lambda event: event.program and programs.append(event.program)):
        yield programs


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows whenever a function is lowered or a kernel loaded, so a warm cache hides nothing."""
    lowered, loaded, executable = [], threading.local(), launch.executable

    def listener(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration") and not getattr(loaded, "counted", False):
            lowered.append(details.get("fun_name"))

    def counted(program):
        lowered.append(program.kernel)
        loaded.counted = True
        try:
            return executable(program)
        finally:
            loaded.counted = False

    monkeypatch.setattr(launch, "executable", counted)
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        jax.jit(lambda x: x + 1)(0)
        assert lowered, "JAX no longer reports lowerings under this name"
        lowered.clear()
        yield lowered
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture(scope="session")
def shared_data():
    """Public series and independently computed optima, kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def optima(shared_data):
    with open(shared_data / "optima.jsonl") as file:
        return {case["name"]: case for case in map(json.loads, file)}
