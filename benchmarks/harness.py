"""What the benchmarks share: arguments, timing, fresh processes and Markdown tables."""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

import gpuinar
from gpuinar.engine.devices import Devices, select_devices


def start(description: str | None, sections: Sequence[str] = (), **counts: int) -> argparse.Namespace:
    """Parse the arguments, and say what the benchmark runs on. Each count becomes an option."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--device", help="cpu, gpu, gpu:1 ...; by default JAX's own choice")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    if sections:
        parser.add_argument("--only", nargs="+", choices=sections, default=sections, help="sections to run")
    for name, default in counts.items():
        parser.add_argument("--" + name.replace("_", "-"), type=int, default=default, help="how many")
    args = parser.parse_args()
    warnings.simplefilter("ignore", gpuinar.GpuinarWarning)
    devices = use_device(args.device)
    if not args.child:
        print(
            f"{len(devices)} x {devices[0].device_kind}, {os.cpu_count()} cores, Python "
            f"{platform.python_version()}, JAX {jax.__version__}, gpuinar {gpuinar.__version__}"
        )
    return args


def use_device(name: str | None) -> Devices:
    """Make ``name`` JAX's default, so that it also holds for calls that are not passed a device."""
    if name and name.startswith("cpu"):
        jax.config.update("jax_platforms", "cpu")
    devices = select_devices(name)
    if name:
        jax.config.update("jax_default_device", devices[0] if len(devices) == 1 else devices[0].platform)
    return devices


def kernel_name(kernel: Any) -> str:
    """The function that does a launch's work, from inside the scheduler's wrapper and any ``partial``."""
    kernel = getattr(kernel, "keywords", {}).get("kernel", kernel)
    return getattr(kernel, "func", kernel).__name__


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's value and its wall-clock seconds."""
    begun = time.perf_counter()
    value = function(*arguments, **options)
    return value, time.perf_counter() - begun


def in_fresh_process(args: argparse.Namespace, job: str) -> dict[str, Any]:
    """Run this script again with ``--child job``, so that the peak memory is that job's alone."""
    command = [
        sys.executable,
        sys.argv[0],
        "--child",
        job,
        *(["--device", args.device] if args.device else []),
    ]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def report_to_parent(**figures: Any) -> None:
    """End a child's job: its figures, and its peak resident memory in GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps(figures | {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
