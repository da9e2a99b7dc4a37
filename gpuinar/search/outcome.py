"""What every search returns."""

from typing import NamedTuple

import numpy as np

from gpuinar.search.pool import Segmentation


class Outcome(NamedTuple):
    """The best segmentation of one search, and how the search went. Histories hold the objective."""

    best: Segmentation
    stop_reason: str
    history: np.ndarray = np.empty(0)  # (generations + 1,)
    island_history: np.ndarray = np.empty((0, 0))  # (generations + 1, islands)
    annealing_wins: int = 0
    proven_optimal: bool = False
