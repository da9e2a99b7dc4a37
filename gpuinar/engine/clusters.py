"""Running chunks of work in other processes and on other machines."""

import logging
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice, takewhile
from types import FunctionType
from typing import Any, TypeVar

from gpuinar._version import __version__
from gpuinar.common import GpuinarError, OptionError, allowed_threads, install_advice, whole_number

_UNKNOWN_SLOTS = 32
_RECOUNT_SECONDS = 10
_CLOSED = "The Dask cluster has closed, or the connection to it was lost. Start it, and connect a new client."


class ClusterError(GpuinarError):
    """The workers failed, rather than the work."""


def _call(version: str, message: bytes) -> bytes | str:
    """On a worker: the pickled answer, or text that says what is wrong with the gpuinar there.

    It uses no name of this module, so that it can be sent to a worker that has none.
    """
    import pickle
    import platform

    try:
        from gpuinar._version import __version__ as found
    except ImportError as error:
        return f"A worker on {platform.node()} has no gpuinar ({error})"
    if found != version:
        return f"A worker on {platform.node()} has gpuinar {found}"
    try:
        function, chunk = pickle.loads(message)
    except (ImportError, AttributeError) as error:
        return f"A worker on {platform.node()} has another build of gpuinar, or lacks a package ({error})"
    return pickle.dumps(function(chunk))


class Workers:
    """A standard executor whose workers are other processes."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def slots(self) -> int:
        return getattr(self._executor, "_max_workers", _UNKNOWN_SLOTS)

    def submit(self, function: Callable[[Any], Any], chunk: Any) -> Any:
        try:
            return self._submit(function, chunk)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise ClusterError(f"The executor takes no work ({error}). Open a new one.") from None

    def _submit(self, function: Callable[[Any], Any], chunk: Any) -> Any:
        return self._executor.submit(_call, __version__, _message(function, chunk))

    def answer(self, future: Any) -> Any:
        reply = future.result()
        if isinstance(reply, str):
            raise ClusterError(f"{reply}. Install gpuinar {__version__}, as here, on every worker.")
        return pickle.loads(reply)

    def check(self) -> None:
        """Raise if futures can no longer finish."""

    def cancel(self, futures: Iterable[Any]) -> None:
        for future in futures:
            future.cancel()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except BrokenExecutor as error:
            raise ClusterError(
                "A worker died, most often for lack of memory: use fewer workers or a smaller chunk_size. "
                "A script must start its pool under `if __name__ == '__main__':`."
            ) from error
        except CancelledError as error:
            raise ClusterError("The work was cancelled, or its executor shut down. Run it again.") from error


class _Threads(Workers):
    def _submit(self, function: Callable[[Any], Any], chunk: Any) -> Any:
        return self._executor.submit(function, chunk)

    def answer(self, future: Any) -> Any:
        return future.result()


class _Dask(Workers):
    def __init__(self, client: Any, placing: dict[str, Any]) -> None:
        super().__init__(client)
        self._placing = placing | {"pure": False}
        # A copy that belongs to no module is pickled whole, so the scheduler needs no gpuinar either.
        self._call = FunctionType(_call.__code__, {}, "gpuinar")
        self._slots, self._counted = 1, -float("inf")

    def slots(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:  # Workers come and go.
            self.check()
            try:
                self._slots = max(sum(self._executor.nthreads().values()), 1)
            except OSError as error:
                raise ClusterError(_CLOSED) from error
            self._counted = time.monotonic()
        return self._slots

    def _submit(self, function: Callable[[Any], Any], chunk: Any) -> Any:
        self.check()
        return self._executor.submit(self._call, __version__, _message(function, chunk), **self._placing)

    def _is_connected(self) -> bool:
        stream = self._executor.scheduler_comm
        return self._executor.status == "running" and stream is not None and not stream.closed()

    def check(self) -> None:
        if not self._is_connected():
            raise ClusterError(_CLOSED)

    def cancel(self, futures: Iterable[Any]) -> None:
        for future in futures:
            future.release()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        from distributed import KilledWorker

        with super().explaining():
            try:
                yield
            except KilledWorker as error:
                raise ClusterError(
                    f"Each worker that took one of the chunks died, the last at {error.last_worker.address}. "
                    "Most often they lack memory: see their logs, and give them more or use a smaller "
                    "chunk_size."
                ) from None
            except GpuinarError:
                raise
            except Exception:
                self.check()  # Dask reports a closed cluster by errors of many kinds.
                raise


def _message(function: Callable[[Any], Any], chunk: Any) -> bytes:
    import cloudpickle  # It also sends the functions of a notebook or a script.

    try:
        return cloudpickle.dumps((function, chunk))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise OptionError(
            f"The work cannot be sent to the workers ({error}). Give the series plain names and labels."
        ) from None


def workers_of(executor: Any) -> Workers | None:
    if executor is None or isinstance(executor, Workers):
        return executor
    client = getattr(executor, "_client", executor)  # Dask's own Executor holds its client.
    if hasattr(client, "get_executor"):
        if getattr(client, "asynchronous", False):
            raise OptionError("executor is an asynchronous Dask client. Pass one with asynchronous=False.")
        return _Dask(client, getattr(executor, "_kwargs", {}))
    if not isinstance(executor, Executor):
        raise OptionError(
            f"executor must be a distributed.Client or a concurrent.futures.Executor, not {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise OptionError(
            "This process pool starts its workers by fork, which JAX does not survive: they would hang. "
            "Open it as ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return _Threads(executor) if isinstance(executor, ThreadPoolExecutor) else Workers(executor)


_Chunk = TypeVar("_Chunk")
_Answer = TypeVar("_Answer")
# Enough that no worker idles behind one slow chunk, and that an adaptive cluster sees a queue.
_CHUNKS_A_SLOT = 4
_CHECK_SECONDS = 1.0


def map_chunks(
    function: Callable[[_Chunk], _Answer], chunks: Iterable[_Chunk], executor: Any, *, in_order: bool = True
) -> Generator[tuple[_Chunk, _Answer], None, None]:
    """Each chunk with ``function(chunk)``, in order or as they finish. Closing the iterator drops the rest.

    ``executor`` is checked at once, and ``None`` is this process. Only a few chunks a worker are drawn ahead
    of the answers. The function's own errors are raised as they are; the workers' as a ``ClusterError``.
    """
    workers = workers_of(executor)
    if workers is None:
        return ((chunk, function(chunk)) for chunk in chunks)
    return _on_workers(function, iter(chunks), workers, in_order)


def _on_workers(
    function: Callable[[_Chunk], _Answer], chunks: Iterator[_Chunk], workers: Workers, in_order: bool
) -> Generator[tuple[_Chunk, _Answer], None, None]:
    pending: dict[Any, _Chunk] = {}
    news = threading.Event()
    try:
        with workers.explaining():
            while True:
                for chunk in islice(chunks, max(_CHUNKS_A_SLOT * workers.slots() - len(pending), 0)):
                    future = workers.submit(function, chunk)
                    pending[future] = chunk
                    future.add_done_callback(lambda _: news.set())
                if not pending:
                    return
                news.clear()
                finished = [future for future in islice(pending, 1 if in_order else None) if future.done()]
                for future in finished:
                    answer = workers.answer(future)
                    yield pending.pop(future), answer
                if not finished and not news.wait(_CHECK_SECONDS):
                    workers.check()
    finally:
        workers.cancel(pending)


_JAX_SHARE = 0.75
# JAX refuses to start when both are set.
_SHARE_NAMES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


def worker_environments(workers: int, device: str | None) -> list[dict[str, str]]:
    """The variables that each worker sets before JAX starts. The user's own limits on memory are kept."""
    platform, _, number = (device or "").partition(":")
    if platform == "cpu":
        return [{"JAX_PLATFORMS": "cpu"}] * workers
    # A card that was asked for by number must keep that number, so none is hidden.
    cards = [] if number else _visible_cards()
    if not cards:
        return [_memory(workers)] * workers
    dealt = [cards[worker % len(cards)] for worker in range(workers)]
    return [{"CUDA_VISIBLE_DEVICES": card, **_memory(dealt.count(card))} for card in dealt]


def _memory(sharers: int) -> dict[str, str]:
    variables = {}
    if sharers > 1 and "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ:
        variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if sharers > 1 and not any(map(os.environ.get, _SHARE_NAMES)):
        variables[_SHARE_NAMES[0]] = f"{_JAX_SHARE / sharers:.4g}"
    return variables


def _visible_cards() -> list[str]:
    """As CUDA names them. Asking JAX would start it on every card, in a process that needs none."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        # CUDA reads the list as far as its first invalid entry, such as -1.
        return list(takewhile(lambda card: card[:1].isalnum(), map(str.strip, listed.split(","))))
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [str(card) for card in range(sum(line.startswith("GPU ") for line in listing.splitlines()))]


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
        # A thread that outlives the main one cannot load it.
        from concurrent.futures import ProcessPoolExecutor

        context = multiprocessing.get_context("spawn")  # JAX runs threads, which a fork would leave behind.
        share = {"GPUINAR_THREADS": str(max(allowed_threads(16 * workers) // workers, 1))}
        environments = [variables | share for variables in worker_environments(workers, device)]
        arguments = environments, context.Value("i", 0)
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
    was_disabled = logger.disabled
    logger.disabled = logger.disabled or client.status != "running"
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
