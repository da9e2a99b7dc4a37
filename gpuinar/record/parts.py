"""A segment, and the report of a search."""

from dataclasses import dataclass

import numpy as np

from gpuinar.common.frozen import Frozen


@dataclass(frozen=True, eq=False, kw_only=True)
class Segment(Frozen):
    """``counts[start:stop]``, with conditional mean ``gamma + sum(alpha[k] * x[t - 1 - k])``.

    With a baseline, that holds for the counts and their means divided by it. With feedback, ``beta`` times
    the last mean is added. Under the course, each lag is first moved to the present level, and ``gamma`` is
    ``1 - sum(alpha)`` times the segment's mean level.

    Attributes:
        alpha, alpha_se: Coefficients of lags 1 to ``order`` and their sandwich standard errors.
        gamma, gamma_se: The innovation mean and its standard error.
        n: The number of observations, which leaves out missing ones.
        level: Their mean.
        on_bound: The estimates that lie on a bound, where standard errors are only a rough guide:
            "gamma", "alpha1", "alpha2", ..., and "alpha_sum" for the stationarity bound.
        beta, beta_se: The coefficient of the last mean and its standard error; both 0 without feedback.
        rate: The mean count for a unit of baseline, spikes left out. Without either, it is ``level``.
        slope: The change in the logarithm of the level for a step of time; 0 if the segment is flat.
            With ``trend=True`` it is the slope that all share, which is part of the baseline.
    """

    start: int
    stop: int
    order: int
    alpha: np.ndarray
    gamma: float
    alpha_se: np.ndarray
    gamma_se: float
    n: int
    level: float
    on_bound: tuple[str, ...]
    beta: float = 0.0
    beta_se: float = 0.0
    rate: float = None  # type: ignore[assignment]
    slope: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate is None:
            object.__setattr__(self, "rate", self.level)


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchReport(Frozen):
    """How the search went. With automatic dispersion, the first four describe the last search.

    Attributes:
        stop_reason: Why it stopped.
        history: The best MDL by generation, the first population included. Empty without a GA.
        island_history: The same for each island, shape ``(generations + 1, islands)``.
        annealing_wins: How often annealing improved an island's best child.
        fits: The number of segments fitted.
        round_trips: How often the host waited for a device.
    """

    stop_reason: str
    history: np.ndarray
    island_history: np.ndarray
    annealing_wins: int
    fits: int
    round_trips: int
