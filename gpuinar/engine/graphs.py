"""CUDA graphs, in which a card runs a kernel's loops without waiting for the host.

XLA offers them from CUDA 12.3, but leaves them off for loops, and they may crash the process. So they are on
only if the user asks, or if ``gpuinar doctor`` has found them right and faster on that card and versions.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib

from gpuinar._version import __version__
from gpuinar.common import OptionError
from gpuinar.engine.cache import current_cache

VARIABLE = "GPUINAR_CUDA_GRAPHS"
COMPILER_OPTIONS = {
    "xla_gpu_enable_command_buffer": (
        "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,WHILE,DYNAMIC_SLICE_FUSION"
    ),
    # XLA makes no graph of fewer than five steps, though one of them is a loop that holds all the work.
    "xla_gpu_graph_min_graph_size": 1,
}


def asked_for() -> bool | None:
    """What the user has chosen, or ``None`` if it is left to ``gpuinar doctor``."""
    text = os.environ.get(VARIABLE, "")
    if text not in ("", "0", "1"):
        raise OptionError(f"{VARIABLE} must be 1 for on, 0 for off, or empty, not {text!r}.")
    return text == "1" if text else None


def is_cuda(device: Any) -> bool:
    """Whether this is an NVIDIA card. JAX calls AMD's "gpu" too."""
    return device.platform == "gpu" and "rocm" not in device.client.platform_version.lower()


def are_on(device: Any) -> bool:
    choice = asked_for()
    if not is_cuda(device):
        return False
    if choice is not None:
        return choice
    cache = current_cache()
    return cache is not None and cache.read(_trial_key(device)) is not None


def record_trial(device: Any, *, passed: bool) -> bool:
    """Keep the outcome of a trial for later processes, and say whether they will use graphs."""
    cache = current_cache()
    if cache is None:
        return False
    key = _trial_key(device)
    if passed:
        cache.write(key, b"passed")
    else:
        cache.remove(key)
    return cache.read(key) is not None


def _trial_key(device: Any) -> str:
    """A trial speaks for one kind of card under one set of versions and flags."""
    versions = __version__, jax.__version__, jaxlib.__version__, device.client.platform_version, _driver()
    setting = COMPILER_OPTIONS, device.device_kind, versions, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr(setting).encode()).hexdigest()


def _driver() -> str:
    with suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text()
    return ""
