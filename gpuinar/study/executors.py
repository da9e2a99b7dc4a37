"""Where chunks run: here, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any

from gpuinar.checks import whole_number
from gpuinar.errors import GpuinarError, OptionError
from gpuinar.study.chunks import Chunk, Run, run_chunk

_CONNECT_SECONDS = 10


def as_executor(executor: Any) -> Executor | None:
    """A standard executor, from one or from a Dask client."""
    if executor is None or isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise OptionError(
        f"executor must be a distributed.Client or a concurrent.futures.Executor, not {executor!r}."
    )


def finished_chunks(
    chunks: list[Chunk], executor: Executor | None
) -> Generator[tuple[Chunk, list[Run]], None, None]:
    """Each chunk with its runs, as it finishes. Closing the iterator cancels the rest."""
    if executor is None:
        yield from ((chunk, run_chunk(chunk)) for chunk in chunks)
        return
    futures = {}
    try:
        for chunk in chunks:
            futures[executor.submit(run_chunk, chunk)] = chunk
        for future in as_completed(futures):
            yield futures[future], future.result()
    except (BrokenExecutor, CancelledError) as error:
        raise GpuinarError(
            "The workers were lost or the chunks cancelled. A study with a directory resumes when run again."
        ) from error
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def open_executor(*, scheduler: str | None = None, workers: int | None = None) -> Iterator[Any]:
    """What the command's ``--scheduler`` or ``--workers`` asks for; ``None`` for neither."""
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield client
    elif workers is not None and whole_number("workers", workers, 1, 1024) > 1:
        # JAX runs threads, which a fork would leave behind.
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent) as pool:
            yield pool
    else:
        yield None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise OptionError(
            'A scheduler needs the dask extra. From a checkout: pip install ".[dask]"'
        ) from None
    if not address.strip():
        raise OptionError("The scheduler's address is empty. Give it as tcp://HOST:PORT.")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs there."
        ) from None


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever when the study is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
