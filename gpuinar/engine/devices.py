"""Starting JAX's backends, choosing devices, and naming them."""

import logging
import os
import re
import threading
import warnings
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from gpuinar.common import ACCELERATOR, CPU, GpuinarWarning, Hardware, OptionError, install_advice

Devices = tuple[Any, ...]
_AXIS = "batch"
_CUDA_ADVICE = (
    "Check the driver with nvidia-smi: the cuda extra needs 580 or later and a card newer than the V100, "
    "and the cuda12 extra 525."
)
_starting = threading.Lock()


class Fault(NamedTuple):
    cause: str
    fatal: bool  # JAX raised it, rather than going on with the CPU

    @property
    def message(self) -> str:
        advice = f" {_CUDA_ADVICE}" if "cuda" in self.cause.lower() else ""
        return f"JAX could not start its accelerator: {self.cause}.{advice} To do without, use device='cpu'."


def select_devices(name: str | None) -> Devices:
    if name is None:
        return _default_devices()
    match = re.fullmatch(r"(cpu|gpu|cuda|rocm|tpu)(?::(\d+))?", name)
    if match is None:
        raise OptionError(f"device must be 'cpu', 'gpu', or one with a number such as 'gpu:1', not {name!r}.")
    platform, number = match.groups()
    fault = start_up_fault()
    try:
        devices = tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        raise OptionError(f"device={name!r} was asked for, but {_absence(platform, fault)}") from None
    if number is None:
        return devices
    if int(number) >= len(devices):
        raise OptionError(f"There is no device {name!r}. Choose a number from 0 to {len(devices) - 1}.")
    return (devices[int(number)],)


def hardware_of(devices: Devices) -> Hardware:
    """What kind these are. ``GPUINAR_FORM=accelerator`` has a CPU run an accelerator's programs."""
    form = os.environ.get("GPUINAR_FORM", "")
    if form not in ("", "accelerator"):
        raise OptionError(f"GPUINAR_FORM must be 'accelerator' or empty, not {form!r}.")
    return ACCELERATOR if form or devices[0].platform != "cpu" else CPU


def device_name(devices: Devices) -> str:
    """Such as "cpu", "gpu:1 (NVIDIA A100)" or "gpu:0,1 (NVIDIA A100)"."""
    platform, local = devices[0].platform, devices[0].client.local_devices()
    if platform == "cpu" and len(local) == 1:
        return platform
    # A device that can only compile is not among the local ones.
    name = f"{platform}:" + ",".join(str(local.index(d) if d in local else d.id) for d in devices)
    kinds = ", ".join(dict.fromkeys(device.device_kind for device in devices))
    return name if platform == "cpu" else f"{name} ({kinds})"


def _default_devices() -> Devices:
    fault, chosen = start_up_fault(), jax.default_device.value
    if chosen is not None:
        return select_devices(chosen) if isinstance(chosen, str) else (chosen,)
    devices = tuple(jax.local_devices())
    if fault is not None and devices[0].platform == "cpu":
        if fault.fatal:
            raise OptionError(fault.message)
        _warn_once(fault)
    return devices


def _absence(platform: str, fault: Fault | None) -> str:
    if fault is not None and platform != "cpu":
        return fault.message
    if allowed := jax.config.values["jax_platforms"]:
        return f"JAX_PLATFORMS={allowed} leaves JAX no {platform.upper()}. Unset it, or use another device."
    return (
        f"JAX finds no {platform.upper()} here. Use device='cpu'. An NVIDIA card needs "
        f"{install_advice('cuda')}. {_CUDA_ADVICE}"
    )


@cache
def _warn_once(fault: Fault) -> None:
    warnings.warn(f"Running on the CPU. {fault.message}", GpuinarWarning, stacklevel=2)


def start_up_fault() -> Fault | None:
    """Start JAX's backends, once, and say what went wrong with an accelerator. The CPU works regardless."""
    with _starting:
        return _start()


@cache
def _start() -> Fault | None:
    # JAX tells of a failure only once, and from then on passes the CPU off as its default.
    logged: list[str] = []

    def keep_plugin_errors(record: logging.LogRecord) -> bool:
        if record.exc_info and "plugin" in str(record.msg).lower():
            logged.append(_one_line(f"{record.exc_info[1]} (in {', '.join(map(str, record.args or ()))})"))
        return not logged  # What follows such an error is a wrong guess, that no plugin is installed.

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(keep_plugin_errors)
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        allowed = jax.config.values["jax_platforms"]
        # JAX asserts when JAX_PLATFORMS names only a card that is not there.
        raised = re.sub(r" \((set JAX_PLATFORMS|you may need to uninstall).*", "", _one_line(str(error)))
        _start_cpu()
        return Fault(logged[0] if logged else raised or f"no device answers to JAX_PLATFORMS={allowed}", True)
    finally:
        logger.removeFilter(keep_plugin_errors)
    return Fault(logged[0], False) if logged else None


def _start_cpu() -> None:
    allowed = jax.config.values["jax_platforms"]
    jax.config.update("jax_platforms", "cpu")
    try:
        jax.local_devices(backend="cpu")
    finally:
        jax.config.update("jax_platforms", allowed)


def _one_line(text: str) -> str:
    return " ".join(text.split()).rstrip(".")


@cache
def placement(devices: Devices, split: bool) -> Any:
    if len(devices) == 1:
        return make_single_device_sharding(devices[0])
    spec = PartitionSpec(_AXIS) if split else PartitionSpec()
    return NamedSharding(Mesh(np.array(devices), (_AXIS,)), spec)
