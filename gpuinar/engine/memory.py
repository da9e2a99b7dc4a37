"""What happens when a device runs out of memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from gpuinar.common.errors import GpuinarError

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")
# XLA's own status, and the words of the CUDA driver and its libraries, which it passes on as internal errors.
_SIGNS = ("resource_exhausted", "out of memory", "out_of_memory", "alloc_failed")


class DeviceMemoryError(GpuinarError):
    """The work does not fit in the device's memory."""


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn XLA's report of exhausted memory into an error that says what to do."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if isinstance(error, GpuinarError) or not any(sign in str(error).lower() for sign in _SIGNS):
            raise
        raise DeviceMemoryError(
            f"The device ran out of memory ({str(error).splitlines()[0].rstrip('.')}). Use a shorter series, "
            "a lower max_order or precision='float32'. On a card, see whether another process holds its "
            "memory (nvidia-smi), raise XLA_CLIENT_MEM_FRACTION from 0.75, or use device='cpu'."
        ) from None


def in_halves(work: Callable[[Sequence[_Item]], Sequence[_Answer]], batch: Sequence[_Item]) -> list[_Answer]:
    """``work(batch)``, one answer an item, done in ever smaller parts while the device runs out of memory.

    Raises ``DeviceMemoryError`` if one item alone is too much.
    """
    answers: list[_Answer] = []
    done, size = 0, len(batch)
    while done < len(batch):
        part = batch[done : done + size]
        try:
            with explaining_memory():
                answers += work(part)
            done += len(part)
        except DeviceMemoryError:
            if len(part) == 1:
                raise
            # The next try starts outside this block, when the traceback has let go of the device's arrays.
            size = (len(part) + 1) // 2
    return answers
