"""What a search that the host steers may ask of the engine.

A search is a generator: it yields a request and is sent the answer. It never touches a device, so the
engine is free to serve the requests of many series in one batch.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from gpuinar.fitter.segments import Fits as Fits


class FitRequest(NamedTuple):
    """Fit these segments of the asker's series. The answer is ``Fits``."""

    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray
    final: bool = False  # in float64, whatever the precision of the search


T = TypeVar("T")
Task = Generator[FitRequest, Fits, T]
