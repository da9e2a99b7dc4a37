"""One front for Dask clients, process pools and threads, and one message for each way that they fail."""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from gpuinar._version import __version__
from gpuinar.common.errors import GpuinarError, OptionError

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
        """How many chunks run at once."""
        return getattr(self._executor, "_max_workers", _UNKNOWN_SLOTS)

    def submit(self, function: Callable[[Any], Any], chunk: Any) -> Any:
        """A future, for ``answer``."""
        try:
            return self._submit(function, chunk)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise ClusterError(f"The executor takes no work ({error}). Open a new one.") from None

    def _submit(self, function: Callable[[Any], Any], chunk: Any) -> Any:
        return self._executor.submit(_call, __version__, _message(function, chunk))

    def answer(self, future: Any) -> Any:
        """What a finished future's function returned."""
        reply = future.result()
        if isinstance(reply, str):
            raise ClusterError(f"{reply}. Install gpuinar {__version__}, as here, on every worker.")
        return pickle.loads(reply)

    def check(self) -> None:
        """Raise if futures can no longer finish."""

    def cancel(self, futures: Iterable[Any]) -> None:
        """Drop work that has not begun."""
        for future in futures:
            future.cancel()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn the executor's own errors into a ``ClusterError``."""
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
    try:
        return pickle.dumps((function, chunk))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise OptionError(
            f"The work cannot be sent to the workers ({error}). Give the series plain names and labels."
        ) from None


def workers_of(executor: Any) -> Workers | None:
    """The front for what a user passed as ``executor=``, or an ``OptionError``."""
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
