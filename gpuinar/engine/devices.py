"""Choosing devices, and running one kernel on all of them."""

import os
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gpuinar.engine.programs import remembered
from gpuinar.errors import OptionError

Devices = tuple[Any, ...]
_AXIS = "batch"


def select_devices(name: str | None) -> Devices:
    """All local devices of a platform ("cpu", "gpu"), one of them ("gpu:1"), or JAX's default ones."""
    if name is None:
        return tuple(jax.local_devices())
    match = re.fullmatch(r"(cpu|gpu|cuda|rocm|tpu)(?::(\d+))?", name)
    if match is None:
        raise OptionError(f"device must be 'cpu', 'gpu', or one with a number such as 'gpu:1', not {name!r}.")
    platform, number = match.groups()
    try:
        devices = tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        raise OptionError(
            f"device={name!r} was asked for, but JAX finds no {platform.upper()} here. Use device='cpu', or "
            'for an NVIDIA card install the cuda extra (pip install ".[cuda]") and check its driver.'
        ) from None
    if number is None:
        return devices
    if int(number) >= len(devices):
        raise OptionError(f"There is no device {name!r}. Choose a number from 0 to {len(devices) - 1}.")
    return (devices[int(number)],)


def cores() -> int:
    """How many calls the host runs side by side."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 16)


def replicate(array: np.ndarray, devices: Devices) -> jax.Array:
    """A copy of ``array`` on every device."""
    if len(devices) == 1:
        return jax.device_put(array, devices[0])
    return jax.device_put(array, NamedSharding(Mesh(np.array(devices), (_AXIS,)), PartitionSpec()))


def _compiler_options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    options = {
        # Half the time to compile, for kernels that run as fast.
        "xla_backend_optimization_level": 1,
        "xla_cpu_prefer_vector_width": 512,
        # The kernels are loops of small steps, which cost more to share among threads than to run.
        # The engine runs whole calls side by side instead.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    # The older code generator, while JAX has it, halves the time to compile again.
    return options | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})


@cache
def compile_batched(kernel: Callable[..., Any], devices: Devices) -> Any:
    """Jit ``kernel(*shared, *item)`` as ``f(shared, items)``, with the items dealt evenly to the devices."""

    def on_one_device(shared: tuple[Any, ...], items: tuple[Any, ...]) -> Any:
        if len(jax.tree.leaves(items)[0]) > 1:
            return jax.vmap(lambda item: kernel(*shared, *item))(items)
        # vmap would turn every loop's exit test into a select over its whole state.
        return jax.tree.map(lambda leaf: leaf[None], kernel(*shared, *jax.tree.map(lambda a: a[0], items)))

    if len(devices) == 1:
        function = remembered(on_one_device, kernel, devices[0].platform)
    else:
        mesh, split = Mesh(np.array(devices), (_AXIS,)), PartitionSpec(_AXIS)
        specs = (PartitionSpec(), split)
        function = jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(function, compiler_options=_compiler_options(devices[0].platform))
