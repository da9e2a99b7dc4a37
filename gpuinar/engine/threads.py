"""The process's one pool of threads: XLA runs, and compiles, calls from different threads side by side."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import jax

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")
_thread = threading.local()


def cores() -> int:
    """How many calls the host runs side by side."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 16)


def side_by_side(work: Callable[[_Item], _Answer], items: Iterable[_Item]) -> list[_Answer]:
    """``[work(item) for item in items]``, on the pool. The first error cancels what has not begun."""
    items = list(items)
    # A pool's thread that waited for the pool could wait for ever.
    if len(items) < 2 or cores() == 1 or hasattr(_thread, "in_pool"):
        return [work(item) for item in items]
    device, context = jax.default_device.value, copy_context()

    def as_the_caller(item: _Item) -> _Answer:
        _thread.in_pool = True
        with jax.default_device(device):
            return context.copy().run(work, item)

    futures = [_pool(os.getpid()).submit(as_the_caller, item) for item in items]
    try:
        return [future.result() for future in futures]
    except BaseException as error:
        running = [future for future in futures if not future.cancel()]
        if isinstance(error, Exception):  # They hold memory that a second try may need. Ctrl-C does not wait.
            wait(running)
        raise


def in_background(work: Callable[[], None]) -> None:
    """Start work that only saves time later, if there is a core for it. Its errors are left to recur."""
    if cores() > 1:
        _pool(os.getpid()).submit(copy_context().run, work)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="gpuinar")
