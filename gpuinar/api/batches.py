"""Fits many series a chunk at a time, here or on a cluster."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from gpuinar.api.assembly import Found, assemble
from gpuinar.api.inputs import Given, Labelled, prepare
from gpuinar.clusters.mapping import map_chunks
from gpuinar.clusters.workers import workers_of
from gpuinar.common.errors import GpuinarError
from gpuinar.common.progress import Progress
from gpuinar.engine.devices import select_devices
from gpuinar.engine.memory import in_halves
from gpuinar.field.driver import solve
from gpuinar.options import Options
from gpuinar.result import Failure, Result
from gpuinar.search.problem import criterion_for

# The series in a chunk by default, and its observations, which bound the memory whatever `chunk_size` is.
_CPU_CHUNK, _CARD_CHUNK = (256, 2**18), (1024, 2**20)
_UNCOUNTED_CHUNK = 16


def fit_batch(batch: Sequence[Labelled], options: Options, progress: Progress) -> list[Result]:
    """One result for each series. If the device runs out of memory, the batch is fitted in parts."""
    answers = in_halves(lambda part: solve([data.case for data in part], options, progress), batch)
    return assemble(list(map(Found, batch, answers)), options)


def _chunks(
    named: Iterable[Given | Failure], options: Options, size: int, most_rows: int
) -> Iterator[list[Labelled | Failure]]:
    chunk: list[Labelled | Failure] = []
    rows = 0
    for given in named:
        if isinstance(given, Failure):
            chunk.append(given)
            continue
        try:
            data = prepare(given, options)
            criterion_for(data.series.n, options)
        except GpuinarError as error:
            chunk.append(Failure(given.name, str(error)))
            continue
        if chunk and (len(chunk) >= size or rows + data.series.n > most_rows):
            yield chunk
            chunk, rows = [], 0
        chunk.append(data)
        rows += data.series.n
    yield chunk


def _fit_chunk(chunk: list[Labelled | Failure], options: Options) -> list[Result | Failure]:
    fitted = iter(fit_batch([item for item in chunk if isinstance(item, Labelled)], options, Progress()))
    return [next(fitted) if isinstance(item, Labelled) else item for item in chunk]


def fit_chunks(
    named: Iterable[Given | Failure], options: Options, size: int | None, executor: Any, total: int | None
) -> Iterator[list[Result | Failure]]:
    """The results of each chunk of at most ``size`` series, in order."""
    workers = workers_of(executor)
    is_card = workers is None and select_devices(options.device)[0].platform != "cpu"
    usual, most_rows = _CARD_CHUNK if is_card else _CPU_CHUNK
    size = size or usual
    if workers is not None:
        # Smaller chunks keep every worker busy to the end.
        size = min(
            size, _UNCOUNTED_CHUNK if total is None else max(total // (2 * max(workers.slots(), 1)), 1)
        )
    chunks = _chunks(named, options, size, most_rows)
    with closing(map_chunks(partial(_fit_chunk, options=options), chunks, workers)) as finished:
        for _, results in finished:
            yield results
