"""Reports every use of a device, for the tests and for benchmarks/accelerator.py."""

import sys
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import jax

from gpuinar.engine import launch


class Event(NamedTuple):
    kind: str  # "put", "launch" or "fetch"
    values: Any  # the pytree that is moved, or the launch's arguments
    program: launch.Program | None = None


@contextmanager
def watching(watcher):
    """Call ``watcher`` before every launch and transfer, in whichever thread makes it."""
    run, to_host, device_put = launch._run, launch._to_host, jax.device_put

    def running(kernel, arguments, devices, split):
        watcher(Event("launch", arguments, launch.Program.of(kernel, arguments, devices, split)))
        return run(kernel, arguments, devices, split)

    def fetching(values):
        watcher(Event("fetch", values))
        return to_host(values)

    def putting(values, *arguments, **options):
        if sys._getframe(1).f_code is launch.put.__code__:
            watcher(Event("put", values))
        return device_put(values, *arguments, **options)

    with patch.multiple(launch, _run=running, _to_host=fetching), patch.object(jax, "device_put", putting):
        yield
