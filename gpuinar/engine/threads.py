"""The process's one pool of threads: XLA runs, and compiles, calls from different threads side by side."""

import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import jax

from gpuinar.common import allowed_threads

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")
_thread = threading.local()


def cores() -> int:
    """How many calls the host runs side by side. A task of Dask's has the one thread that it was given."""
    is_task = hasattr(getattr(sys.modules.get("distributed.worker"), "thread_state", None), "execution_state")
    return allowed_threads(1 if is_task else 16)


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

    futures = []
    with suppress(RuntimeError):  # Once the main thread has ended, Python's pools take no more work.
        for item in items:
            futures.append(_pool(os.getpid(), cores()).submit(as_the_caller, item))
    try:
        return [future.result() for future in futures] + [work(item) for item in items[len(futures) :]]
    except BaseException as error:
        running = [future for future in futures if not future.cancel()]
        if isinstance(error, Exception):  # They hold memory that a second try may need. Ctrl-C does not wait.
            wait(running)
        raise


def in_background(work: Callable[[], None]) -> None:
    """Start work that only saves time later, if there is a core for it. Its errors are left to recur."""
    if cores() > 1:
        with suppress(RuntimeError):
            _pool(os.getpid(), cores()).submit(copy_context().run, work)


def on_a_new_thread(work: Callable[[], _Answer]) -> _Answer:
    """``work()`` outside the caller's mesh and trace, which JAX lets no thread leave."""
    future: Future[_Answer] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future.result()


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(size, thread_name_prefix="gpuinar")
