"""Check the installation and each device.

Print versions, devices and the cache. Then fit a known series on each device, compare
the answer with the CPU's, and time it. On an NVIDIA card, try CUDA graphs in another
process, and turn them on if they are right and faster. The exit status is 1 if a check
fails.
"""

import argparse
import os
import platform
import sys
import time
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np

from gpuinar._version import __version__
from gpuinar.cli import graph_trial
from gpuinar.common import GpuinarError

if TYPE_CHECKING:
    from gpuinar.results.result import Result

_PACKAGES = ("jax", "jaxlib", "jax-cuda13-plugin", "jax-cuda12-plugin", "numpy", "scipy", "pandas")
_VARIABLES = ("GPUINAR_", "JAX_", "XLA_", "CUDA_VISIBLE_DEVICES")
# The known series: the end, alpha and gamma of each of its INAR(1) segments.
_SEGMENTS = ((300, 0.5, 1.0), (700, 0.2, 8.0), (1000, 0.6, 0.8))
_NEAR = 10  # observations between a change and its estimate
_SAME_MDL = 1e-6
_FAILED = 1


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="check only this one beside the CPU: gpu, gpu:1 ...")


def run(args: argparse.Namespace) -> int:
    """Print the report, each line as soon as it is known."""
    _line("gpuinar", f"{__version__}, Python {platform.python_version()}, {platform.platform(terse=True)}")
    installed = ((name, next(iter(metadata.distributions(name=name)), None)) for name in _PACKAGES)
    _line("Packages", ", ".join(f"{name} {package.version}" for name, package in installed if package))
    settings = sorted(f"{name}={value}" for name, value in os.environ.items() if name.startswith(_VARIABLES))
    _line("Settings", " ".join(settings) or "none")
    _line("Cache", _cache())
    if "jax" not in sys.modules:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The trials need the card too.
    devices, problems = _devices(args.device)
    _line("Devices", ", ".join(devices.values()) or "none")
    for problem in problems:
        _line("FAILED", problem)
    cards = graph_trial.cards_to_try(devices)
    passed = _check_fits(devices) and not problems
    if passed and cards:
        print("\nTrying CUDA graphs, which compiles again and may take some minutes:", flush=True)
        for device, card in cards.items():
            _line(devices[device], graph_trial.try_graphs(device, card))
    print("\nAll is well." if passed else "\nA check failed.")
    return 0 if passed else _FAILED


def _line(label: str, text: str) -> None:
    print(f"{label:<9} {text}", flush=True)


def _cache() -> str:
    from gpuinar.engine.cache import current_cache, switched_off

    cache = current_cache()
    if cache is None:
        return "off" if switched_off() else "not in use: its directory is remote, exposed or unwritable"
    return cache.description()


def _devices(asked: str | None) -> tuple[dict[str, str], list[str]]:
    """The ``device=`` and the name of each device to check, the CPU first, and why any is missing."""
    import jax

    from gpuinar.engine.devices import device_name, select_devices, start_up_fault

    fault = start_up_fault()
    labels, problems = {}, [fault.message] if fault and not asked else []
    for name in dict.fromkeys(("cpu:0", asked or jax.default_backend())):
        try:
            for device in select_devices(name):
                number = select_devices(device.platform).index(device)
                labels[f"{device.platform}:{number}"] = device_name((device,))
        except GpuinarError as error:
            problems.append(str(error))
    return labels, problems


def _check_fits(devices: dict[str, str]) -> bool:
    from gpuinar.questions.fit import fit

    rng, counts = np.random.default_rng(0), [2]
    for stop, alpha, gamma in _SEGMENTS:
        while len(counts) < stop:
            counts.append(rng.binomial(counts[-1], alpha) + rng.poisson(gamma))
    reference, passed = None, True
    changes = " and ".join(str(stop) for stop, _, _ in _SEGMENTS[:-1])
    print(f"\nFitting {len(counts):,} counts that change at {changes}:", flush=True)
    for device, name in devices.items():
        seconds = []
        try:
            for _ in range(2):
                begun = time.perf_counter()
                result = fit(counts, device=device, progress=False)
                seconds.append(time.perf_counter() - begun)
        except Exception as error:  # One broken card must not hide the others.
            fault = f"{type(error).__name__}: {error}"
        else:
            fault = _disagreement(result, reference)
        if fault:
            _line(name, f"FAILED: {fault}")
            passed = False
            continue
        verdict = "finds both" if reference is None else "agrees with the CPU"
        _line(name, f"{verdict}, MDL {result.mdl:.6f}; {seconds[0]:.2f} s at first, then {seconds[1]:.3f} s")
        if device == "cpu:0":
            reference = result
    return passed


def _disagreement(result: "Result", reference: "Result | None") -> str:
    """What is wrong with a fit, by the CPU's if there is one and else by the truth; empty if nothing is."""

    def answer(fit: "Result") -> str:
        return f"changes {list(fit.change_points)}, orders {list(fit.orders)} and MDL {fit.mdl:.6f}"

    if reference is None:
        truth, estimates = [stop for stop, _, _ in _SEGMENTS[:-1]], result.change_points
        near = len(estimates) == len(truth) and np.abs(np.subtract(estimates, truth)).max() <= _NEAR
        return "" if near else f"it finds {answer(result)}"
    same = (result.change_points, result.orders) == (reference.change_points, reference.orders)
    if same and abs(result.mdl - reference.mdl) <= _SAME_MDL:
        return ""
    return f"it finds {answer(result)}, and the CPU {answer(reference)}"
