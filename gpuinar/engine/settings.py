"""The JAX settings and compiler options under which kernels run, whatever the user has chosen."""

import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from jax._src import config as unexported

from gpuinar.engine import graphs

_SETTINGS = {
    "enable_x64": True,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "raise",  # kernels spell out their shapes
    "default_matmul_precision": "highest",  # or a card would multiply float32 with ten bits
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "random_seed_offset": 0,
    "use_high_dynamic_range_gumbel": False,
    "legacy_prng_key": "allow",
    "debug_key_reuse": False,
    "debug_nans": False,  # idle lanes and padding may hold anything
    "debug_infs": False,
    "disable_jit": False,
    "no_tracing": False,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
}
# A setting that a later JAX drops can no longer leak.
_SWITCHES = [
    (switch, value)
    for name, value in _SETTINGS.items()
    if (switch := getattr(jax, name, getattr(unexported, name, None))) is not None
]
_thread = threading.local()

_SKIPPED_PASSES = (
    # The kernels are loops of small steps, which cost more to share among threads than to run.
    # The engine runs whole calls side by side instead.
    "cpu-parallel-task-assigner",
    # It makes several kernels of every long sum, and they run no faster than one.
    "tree_reduction_rewriter",
    # It is the slowest pass of all. Kernels keep what does not change out of their loops themselves.
    "while-loop-invariant-code-motion",
)
_CPU_OPTIONS = {
    # Half the time to compile, for kernels that run as fast.
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    # XLA's library is for products alone. A sum that it took could not be fused with its terms.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The older code generator, while JAX has it, halves the time to compile again.
    **({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}),
}


@contextmanager
def own_settings() -> Iterator[None]:
    """Float64, and JAX's defaults wherever another value would change an answer. Local to the thread."""
    with ExitStack() as stack:
        for switch, value in _SWITCHES:
            stack.enter_context(switch(value))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield


@contextmanager
def outside_jax_cache() -> Iterator[list[str]]:
    """Keep this thread's compilations out of JAX's own cache. The list grows if that supplies one anyway."""
    hits: list[str] = []
    _listen()
    _thread.hits = hits
    with ExitStack() as stack:
        if (threshold := getattr(unexported, "persistent_cache_min_compile_time_secs", None)) is not None:
            stack.enter_context(threshold(math.inf))
        stack.callback(delattr, _thread, "hits")
        yield hits


@cache
def _listen() -> None:
    def listener(event: str, **details: Any) -> None:
        if event.endswith("/cache_hits") and hasattr(_thread, "hits"):
            _thread.hits.append(event)

    jax.monitoring.register_event_listener(listener)


def compiler_options(device: Any) -> dict[str, Any]:
    options = _time_saving_options(device)
    return options | graphs.COMPILER_OPTIONS if graphs.are_on(device) else options


@cache
def _time_saving_options(device: Any) -> dict[str, Any]:
    """Those that this XLA accepts, for it may rename them at will."""
    wanted = _CPU_OPTIONS if device.platform == "cpu" else {}
    if not wanted or _accepted(wanted, device):
        return wanted
    return {name: value for name, value in wanted.items() if _accepted({name: value}, device)}


def _accepted(options: dict[str, Any], device: Any) -> bool:
    argument = jax.ShapeDtypeStruct((), np.float32, sharding=jax.sharding.make_single_device_sharding(device))
    try:
        with outside_jax_cache():
            jax.jit(lambda x: x).lower(argument).compile(options)
    except (RuntimeError, ValueError, TypeError):
        return False
    return True
