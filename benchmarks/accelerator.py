"""What each workload would ask of an H100, as counts: launches in sequence, host reads, bytes and memory.

It needs the cuda or cuda12 extra, but no card and no driver, and it times nothing. gpuinar is handed an
H100 that can only compile, and so chooses a card's shapes. Each kernel is compiled for that card, and run on
the CPU with a counter in every loop.
"""

import os

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import argparse
import gc
import runpy
import sys
import tempfile
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from accelerator_trips import Compiled, Traced
from harness import kernel_name, table
from jax.experimental.topologies import get_topology_desc
from workloads import long_series, paper_series

import gpuinar
from gpuinar.engine import graphs, launch
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import Program
from gpuinar.engine.settings import compiler_options, outside_jax_cache

watching = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "support" / "watching.py"))["watching"]
# NVIDIA's figures for the H100 SXM5 with 80 GB, under the names of XLA's GpuDeviceInfoProto.
H100 = {
    "cuda_compute_capability": "{ major: 9 minor: 0 feature_extension: ACCELERATED_FEATURES }",
    "driver_version": '"13.0.0"',  # Without these two, XLA puts no loop in a graph.
    "runtime_version": '"13.0.0"',
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 85_017_493_504,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 1024,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# Name: series, points in each, options.
WORKLOADS = {
    "fit": (1, 1000, {}),
    "ga": (1, 1000, {"method": "ga"}),
    "256x1000": (256, 1000, {}),
    "1024x100": (1024, 100, {}),
    "1024x1000": (1024, 1000, {}),
    "100000": (1, 100_000, {}),
    "1000000": (1, 1_000_000, {}),
}


def compile_only_h100() -> Any:
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA H100" gpu_device_info {{ {figures} }} '
        "dnn_version_info { major: 9 minor: 10 } runtime_version { major: 13 }"
    )
    try:
        return get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f'JAX cannot compile for CUDA here ({error}). Install it with pip install ".[cuda]".')


def size(values: Any) -> int:
    return sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(values))


class Ledger:
    """Stands in for the card, and keeps the account of one workload at a time."""

    def __init__(self) -> None:
        (self._cpu,) = select_devices("cpu:0")
        self._card = compile_only_h100()
        self._lock = threading.RLock()

    @contextmanager
    def recording(self) -> Iterator[None]:
        self.moved = self.memory = self.fetches = 0
        self.kernels: dict[str, Counter] = defaultdict(Counter)
        self.loops: dict[str, set[tuple[bool, str]]] = defaultdict(set)
        gc.collect()
        with (
            patch.object(launch, "executable", self._stand_in),
            patch.object(launch, "placement", lambda *_: jax.sharding.make_single_device_sharding(self._cpu)),
            watching(self._watch),
            jax.default_device(self._card),
        ):
            yield

    def total(self, what: str) -> int:
        return sum(counts[what] for counts in self.kernels.values())

    def _watch(self, event: Any) -> None:
        fetched = event.kind == "fetch"
        crossing = [leaf for leaf in jax.tree.leaves(event.values) if isinstance(leaf, jax.Array) == fetched]
        with self._lock:
            self.moved += size(crossing)
            self.fetches += fetched

    def _stand_in(self, program: Program) -> Callable[..., Any]:
        shapes = jax.tree.leaves(program.shapes)
        with jax.default_device(self._cpu):
            traced = Traced(program.kernel, program.shapes)
            counted, named = (
                Program(function, tuple(shapes), (device,), ()).lower()
                for function, device in ((traced.counted, self._cpu), (traced.named, self._card))
            )
        on_cpu = counted.compile(compiler_options(self._cpu))
        # JAX's cache could not load this again without a card.
        with outside_jax_cache(), tempfile.TemporaryDirectory() as dumps:
            on_card = named.compile(graphs.COMPILER_OPTIONS | {"xla_dump_to": dumps})
            code = Compiled(on_card.as_text(), Path(dumps))
        needs = on_card.memory_analysis()
        working = needs.temp_size_in_bytes + needs.output_size_in_bytes
        name = kernel_name(program.kernel)

        def run(*arguments: Any) -> Any:
            leaves = jax.tree.leaves(arguments)
            with self._lock, jax.default_device(self._cpu):  # A card runs its programs one after another.
                held = size(jax.live_arrays("cpu")) + size(
                    [a for a in leaves if not isinstance(a, jax.Array)]
                )
                self.memory = max(self.memory, held + working)
                outputs, trips = on_cpu(*leaves)
                self.kernels[name] += code.count(np.asarray(trips), 1) + Counter(programs=1)
                self.loops[name].update(code.loops())
            return outputs

        return run


def rows(names: list[str], details: list[tuple]) -> Iterator[tuple]:
    ledger = Ledger()
    for name in names:
        count, n, options = WORKLOADS[name]
        series = [long_series(n).counts] if n > 1000 else [counts for counts, _ in paper_series(count, n)]
        with ledger.recording():
            if count == 1:
                gpuinar.fit(series[0], progress=False, **options)
            else:
                results = gpuinar.fit_many(series, progress=False, **options)
                assert all(isinstance(result, gpuinar.Result) for result in results)
        label = f"`fit`, n={n:,}" if count == 1 else f"`fit_many`, {count:,} series of {n:,}"
        label += "".join(f', `{option}="{value}"`' for option, value in options.items())
        reads = [ledger.total(what) + ledger.fetches for what in ("reads", "reads with graphs")]
        counts = ledger.total("programs"), ledger.total("launches"), *reads
        yield label, *(f"{c:,}" for c in counts), f"{ledger.moved / 1e6:,.2f}", f"{ledger.memory / 1e6:,.0f}"
        for kernel, own in ledger.kernels.items():
            shares = (f"{own[what]:,}" for what in ("programs", "launches", "reads", "reads with graphs"))
            on_host = sorted(site for is_on_host, site in ledger.loops[kernel] if is_on_host)
            details.append((name, kernel, *shares, len(ledger.loops[kernel]), ", ".join(on_host) or "none"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), help="workloads")
    parser.add_argument("--kernels", action="store_true", help="also give each kernel's share and loops")
    args = parser.parse_args()
    warnings.simplefilter("ignore", gpuinar.GpuinarWarning)
    print(f"Compiled for an H100 by JAX {jax.__version__}; gpuinar {gpuinar.__version__}")
    details: list[tuple] = []
    reads = "Host reads", "With graphs"
    header = "Workload", "Programs run", "Launches in sequence", *reads, "MB moved", "Device memory, MB"
    table(header, rows(args.only, details))
    if args.kernels:
        header = "Workload", "Kernel", "Runs", "Launches", *reads, "Loops", "Loops on the host with graphs"
        table(header, details)


if __name__ == "__main__":
    main()
