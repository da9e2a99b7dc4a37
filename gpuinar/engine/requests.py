"""What a search may ask of the engine.

A search is a generator: it yields a request and is sent the answer. It never touches a device, so the
engine is free to serve the requests of many series in one batch.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuinar.fitter.segments import Fits as Fits


class FitRequest(NamedTuple):
    """Fit these segments of the asker's series. The answer is ``Fits``."""

    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray
    final: bool = False  # in float64, whatever the precision of the search


class Call(NamedTuple):
    """Run a pure JAX function on one series' arrays. The answer is its output, in NumPy arrays.

    The function is ``kernel(*arguments)``. If it reads the series, ``extent`` bounds its loop and it is
    ``kernel(table, extent, first_row, *arguments)``; it may be given a larger extent than was asked.
    """

    kernel: Callable[..., Any]
    arguments: tuple[Any, ...]
    extent: int | None = None


T = TypeVar("T")
Task = Generator[FitRequest | Call, Any, T]
