"""Maps a function over a stream of chunks, here or on an executor."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from gpuinar.clusters.workers import Workers, workers_of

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
