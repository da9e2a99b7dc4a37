"""Choosing devices, and running one kernel on all of them."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from gpuinar.engine.threads import cores as cores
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


@cache
def placement(devices: Devices, split: bool) -> Any:
    """The sharding of an array that is whole on every device, or whose leading axis is dealt out."""
    if len(devices) == 1:
        return SingleDeviceSharding(devices[0])
    return NamedSharding(
        Mesh(np.array(devices), (_AXIS,)), PartitionSpec(_AXIS) if split else PartitionSpec()
    )


# What follows serves the old runner, until it calls ``launch``.
def replicate(array: np.ndarray, devices: Devices) -> jax.Array:
    from gpuinar.engine.launch import put

    return put(array, devices)


def _batched(shared: tuple[Any, ...], items: tuple[Any, ...], *, kernel: Callable[..., Any]) -> Any:
    if len(jax.tree.leaves(items)[0]) > 1:
        return jax.vmap(lambda item: kernel(*shared, *item))(items)
    # vmap would turn every loop's exit test into a select over its whole state.
    return jax.tree.map(lambda leaf: leaf[None], kernel(*shared, *jax.tree.map(lambda a: a[0], items)))


def compile_batched(kernel: Callable[..., Any], devices: Devices) -> Any:
    from gpuinar.engine.launch import launch

    return partial(launch, partial(_batched, kernel=kernel), devices=devices, split=(1,))
