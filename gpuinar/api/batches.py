"""Fits many series a chunk at a time, here or on a cluster."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from operator import length_hint
from typing import Any

from gpuinar.api.assembly import Found, assemble
from gpuinar.api.inputs import Given, Labelled, prepare
from gpuinar.clusters.mapping import map_chunks
from gpuinar.clusters.workers import Workers, workers_of
from gpuinar.common.errors import GpuinarError
from gpuinar.common.progress import Progress
from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.engine.memory import in_halves
from gpuinar.field.driver import solve
from gpuinar.field.scoring import without_small_changes
from gpuinar.options import Options
from gpuinar.result import Failure, Result
from gpuinar.search.problem import criterion_for

# The series in a chunk by default, and its observations, which bound the memory whatever `chunk_size` is.
_CPU_CHUNK, _CARD_CHUNK = (256, 2**18), (1024, 2**20)


def fit_batch(batch: Sequence[Labelled], options: Options, progress: Progress) -> list[Result]:
    """One result for each series. If the device runs out of memory, the batch is fitted in parts."""
    answers = in_halves(lambda part: solve([data.case for data in part], options, progress), batch)
    answers = [without_small_changes(d.case, a, options) for d, a in zip(batch, answers, strict=True)]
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
            data = prepare(given, options, searches=True)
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


def usual_chunk(device: str | None) -> tuple[int, int]:
    return _CARD_CHUNK if hardware_of(select_devices(device)).wide else _CPU_CHUNK


def chunk_limits(
    named: Iterable[Given | Failure], size: int | None, workers: Workers | None, device: str | None
) -> tuple[Iterable[Given | Failure], int, int]:
    """The series again, and a chunk's series and observations. By default a worker gets two or more."""
    if workers is None:
        usual, most_rows = usual_chunk(device)
        return named, size or usual, most_rows
    named = iter(named)
    chunks, ahead, rows = 2 * max(workers.slots(), 1), [], 0
    for given in named:
        ahead.append(given)
        rows += length_hint(given.counts) if isinstance(given, Given) else 0
        if len(ahead) >= chunks * (size or _CARD_CHUNK[0]) or rows >= chunks * _CARD_CHUNK[1]:
            break
    share, (usual, most_rows) = max(len(ahead) // chunks, 1), _CPU_CHUNK
    if (size or share) > usual or rows > chunks * most_rows:  # Only then does the workers' device matter.
        [(_, (usual, most_rows))] = map_chunks(usual_chunk, [device], workers)
    return chain(ahead, named), size or min(share, usual), most_rows


def fit_chunks(
    named: Iterable[Given | Failure], options: Options, size: int | None, executor: Any
) -> Iterator[list[Result | Failure]]:
    """The results of each chunk of at most ``size`` series, in order."""
    workers = workers_of(executor)
    named, size, most_rows = chunk_limits(named, size, workers, options.device)
    chunks = _chunks(named, options, size, most_rows)
    with closing(map_chunks(partial(_fit_chunk, options=options), chunks, workers)) as finished:
        for _, results in finished:
            yield results
