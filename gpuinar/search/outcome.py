"""What every search returns."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # The command checks a series' length without waiting for JAX.
    from gpuinar.engine.requests import Fits

# A smaller fall in the objective is rounding.
IMPROVEMENT = 1e-6


class Segmentation(NamedTuple):
    """A segmentation in rows, and the objective: its MDL plus ``saturated_likelihood / dispersion``."""

    bounds: np.ndarray  # (segments + 1,): 0, the change points, n
    orders: np.ndarray  # (segments,)
    objective: float
    betas: np.ndarray | None = None  # (segments,), with feedback

    def same_as(self, other: "Segmentation") -> bool:
        """Whether both have the same change points and orders."""
        return self.bounds.tolist() == other.bounds.tolist() and self.orders.tolist() == other.orders.tolist()


class Outcome(NamedTuple):
    """The best segmentation of one search, and how the search went. Histories hold the objective."""

    best: Segmentation
    stop_reason: str
    history: np.ndarray = np.empty(0)  # (generations + 1,)
    island_history: np.ndarray = np.empty((0, 0))  # (generations + 1, islands)
    annealing_wins: int = 0
    proven_optimal: bool = False


class Solution(NamedTuple):
    """A search's answer, fitted in float64, and the dispersion it was found under."""

    outcome: Outcome
    fits: "Fits"
    dispersion: float
    dispersion_settled: bool = True
    effort: tuple[int, int] = (0, 0)  # segments fitted, and waits for a device

    def after(self, earlier: "Solution") -> "Solution":
        """The same, with the effort of an earlier search added."""
        if earlier.effort == (0, 0):
            return self
        return self._replace(effort=(self.effort[0] + earlier.effort[0], self.effort[1] + earlier.effort[1]))
