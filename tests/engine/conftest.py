import json
import os
import subprocess
import sys
import textwrap

import jax
import pytest


@pytest.fixture
def private_cache(tmp_path, monkeypatch):
    """An empty cache of our own, as for a user who has set nothing for JAX."""
    shared, directory = jax.config.jax_compilation_cache_dir, tmp_path / "cache"
    jax.jit(lambda x: x)(0)  # JAX settles on its directory at its first compilation.
    directory.mkdir(mode=0o700)
    monkeypatch.setenv("GPUINAR_CACHE_DIR", str(directory))
    monkeypatch.delenv("GPUINAR_NO_CACHE", raising=False)
    jax.config.update("jax_compilation_cache_dir", None)
    yield directory
    jax.config.update("jax_compilation_cache_dir", shared)


@pytest.fixture
def in_new_process():
    """Runs code with these environment variables, and returns the JSON that it prints."""

    def run(code, **variables):
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        arguments = [sys.executable, "-c", textwrap.dedent(code)]
        process = subprocess.run(arguments, env=environment, capture_output=True, text=True)
        assert process.returncode == 0, process.stderr
        assert "Warning:" not in process.stderr  # A card's driver may log other lines.
        return json.loads(process.stdout)

    return run
