import json
import os
import tempfile
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache():
    """Lets the processes that tests start reuse compiled kernels, and keeps them out of the user's cache."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patch,
    ):
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", folder)
        for name, value in {
            "jax_compilation_cache_dir": folder,
            "jax_persistent_cache_min_compile_time_secs": 0,
        }.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield


@pytest.fixture
def compilations():
    """A list that grows whenever JAX lowers a function, even one that the disk cache then supplies."""
    lowered = []

    def listener(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            lowered.append(details.get("fun_name"))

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
