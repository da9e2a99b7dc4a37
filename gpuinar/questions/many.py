"""Answers any question for many series: each is checked alone, and the rest go to the devices in chunks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

from gpuinar.common import GpuinarError, Progress, bounded, progress_bar, whole_number
from gpuinar.engine.clusters import Workers, map_chunks, workers_of
from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.results.answers import Failure

# The series in a chunk by default, and its observations, which bound the memory whatever `chunk_size` is.
_CPU_CHUNK = 256, 2**18
_CARD_CHUNK = 1024, 2**20


_Item = TypeVar("_Item")  # with a ``name``, and a ``size`` in observations


class Batched(NamedTuple, Generic[_Item]):
    """A question, as two steps. ``answer`` may run in another process, and may give an error for an item."""

    check: Callable[[Any], _Item]
    answer: Callable[[Sequence[_Item], Progress], Sequence[Any]]
    device: str | None

    def one(self, given: Any, progress: bool | None) -> Any:
        """The answer for one series. Its error is raised."""
        item = self.check(given)
        with progress_bar(progress) as bar:
            (answer,) = self.answer([item], bar)
        if isinstance(answer, GpuinarError):
            raise answer
        return answer

    def each(
        self,
        series: Iterable[Any],
        progress: bool | None,
        count: int | None = None,
        chunk_size: int | None = None,
        executor: Any = None,
    ) -> list[Any]:
        size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
        workers = workers_of(executor)
        answers: list[Any] = []
        with progress_bar(progress, "Series", count) as bar:
            items, size, most_rows = _limits(map(self._checked, series), size, workers, self.device)
            chunks = bounded(items, lambda item: getattr(item, "size", 0), most_rows, size)
            with closing(map_chunks(partial(_answer_chunk, self.answer), chunks, workers)) as finished:
                for chunk, answered in finished:
                    answers += answered
                    bar.advance(len(chunk))
        return answers

    def _checked(self, given: Any) -> _Item | Failure:
        try:
            return given if isinstance(given, Failure) else self.check(given)
        except GpuinarError as error:
            return Failure(given.name, str(error))


def _answer_chunk(answer: Callable[..., Sequence[Any]], chunk: list[Any]) -> list[Any]:
    items = [item for item in chunk if not isinstance(item, Failure)]
    answers = iter(answer(items, Progress()) if items else ())
    pairs = ((item, item if isinstance(item, Failure) else next(answers)) for item in chunk)
    return [Failure(item.name, str(each)) if isinstance(each, GpuinarError) else each for item, each in pairs]


def usual_chunk(device: str | None) -> tuple[int, int]:
    return _CARD_CHUNK if hardware_of(select_devices(device)).wide else _CPU_CHUNK


def _limits(
    items: Iterator[Any], size: int | None, workers: Workers | None, device: str | None
) -> tuple[Iterable[Any], int, int]:
    """The items again, and a chunk's series and observations. By default a worker gets two chunks or more."""
    if workers is None:
        usual, most_rows = usual_chunk(device)
        return items, size or usual, most_rows
    chunks = 2 * max(workers.slots(), 1)
    ahead = []
    rows = 0
    for item in items:
        ahead.append(item)
        rows += getattr(item, "size", 0)
        if len(ahead) >= chunks * (size or _CARD_CHUNK[0]) or rows >= chunks * _CARD_CHUNK[1]:
            break
    share = max(len(ahead) // chunks, 1)
    usual, most_rows = _CPU_CHUNK
    if (size or share) > usual or rows > chunks * most_rows:  # Only then does the workers' device matter.
        [(_, (usual, most_rows))] = map_chunks(usual_chunk, [device], workers)
    return chain(ahead, items), size or min(share, usual), most_rows
