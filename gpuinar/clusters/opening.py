"""Opens what the command's ``--workers`` or ``--scheduler`` asks for."""

import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from gpuinar.clusters.cards import worker_environments
from gpuinar.common.checks import whole_number
from gpuinar.common.errors import OptionError
from gpuinar.common.hardware import allowed_threads
from gpuinar.common.wording import install_advice

_CONNECT_SECONDS = 10


@contextmanager
def open_executor(
    *, scheduler: str | None = None, workers: int | None = None, device: str | None = None
) -> Iterator[Any]:
    """A Dask client, a pool of local processes that share out ``device``, or ``None`` for this process."""
    if scheduler is not None:
        client = _connect(scheduler)
        try:
            if not client.nthreads():
                print("The scheduler has no workers yet; waiting for them.", file=sys.stderr)
            yield client
        finally:
            _close(client)
    elif workers is not None and whole_number("workers", workers, 1, 1024) > 1:
        context = multiprocessing.get_context("spawn")  # JAX runs threads, which a fork would leave behind.
        share = {"GPUINAR_THREADS": str(max(allowed_threads(16 * workers) // workers, 1))}
        arguments = ([own | share for own in worker_environments(workers, device)], context.Value("i", 0))
        with ProcessPoolExecutor(workers, context, _start_worker, arguments) as pool:
            yield pool
    else:
        yield None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise OptionError(f"A scheduler needs {install_advice('dask')}.") from None
    if not address.strip():
        raise OptionError("The scheduler's address is empty. Give it as tcp://HOST:PORT.")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs there."
        ) from None


def _close(client: Any) -> None:
    """A client that has lost its scheduler logs a page of tracebacks here, which would bury our message."""
    logger = logging.getLogger("distributed.client")
    was_disabled, logger.disabled = logger.disabled, logger.disabled or client.status != "running"
    try:
        client.close()
    finally:
        logger.disabled = was_disabled


def _start_worker(environments: list[dict[str, str]], started: Any) -> None:
    with started.get_lock():
        environment = environments[started.value]
        started.value += 1
    os.environ.update(environment)
    if "jax" in sys.modules and "JAX_PLATFORMS" in environment:  # The main module imported it first.
        sys.modules["jax"].config.update("jax_platforms", environment["JAX_PLATFORMS"])
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever when the command is killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
