"""Simulated counts, returned with the truth behind them."""

import math
from dataclasses import dataclass

import numpy as np

from gpuinar.checks import whole_number
from gpuinar.errors import OptionError
from gpuinar.simulation.paths import Regimes, simulate_paths
from gpuinar.simulation.scenarios import Scenario, as_scenario

MOST_COUNTS = 10**9


@dataclass(frozen=True, eq=False)
class Simulation:
    """What ``simulate`` returns.

    Attributes:
        counts: Read-only int64 array of shape ``(n,)`` or ``(replicates, n)``.
        change_points: The number of observations before each change.
        scenario: The process that made the counts.
        seed: The seed that made them.
    """

    counts: np.ndarray
    change_points: tuple[int, ...]
    scenario: Scenario
    seed: int

    @property
    def orders(self) -> tuple[int, ...]:
        """The order of each regime."""
        return self.scenario.orders

    @property
    def alpha(self) -> tuple[tuple[float, ...], ...]:
        """The coefficients of each regime."""
        return tuple(tuple(regime.alpha) for regime in self.scenario.regimes)

    @property
    def gamma(self) -> tuple[float, ...]:
        """The innovation mean of each regime."""
        return tuple(regime.gamma for regime in self.scenario.regimes)


def simulate(scenario: str | Scenario, n: int, *, replicates: int | None = None, seed: int = 0) -> Simulation:
    """Simulate a piecewise GINAR process. It starts stationary, and its lags run on across each change.

    Args:
        scenario: A ``Scenario``, or one of the paper's: "biinar1" to "biinar3", "nbinar1" to "nbinar3"
            or "anneal".
        n: The length of a series.
        replicates: How many series to draw, one a row. ``None`` gives the first of them as a 1-D array.
        seed: Row i depends on the seed and on i, not on the number of rows.

    >>> truth = simulate("biinar2", 500, seed=1)
    >>> truth.counts.shape, truth.change_points, truth.orders
    ((500,), (200, 400), (1, 3, 1))
    """
    scenario, n, seed = as_scenario(scenario), whole_number("n", n, 1), whole_number("seed", seed, 0)
    rows = 1 if replicates is None else whole_number("replicates", replicates, 1)
    if rows * n > MOST_COUNTS:
        raise OptionError(
            f"{rows:,} series of {n:,} counts would take over 8 GB. Ask for fewer or shorter ones."
        )
    counts = draw(scenario, n, range(rows), seed)
    counts.flags.writeable = False
    return Simulation(
        counts[0] if replicates is None else counts, scenario.change_points_at(n), scenario, seed
    )


def draw(scenario: Scenario, n: int, replicates: range, seed: int) -> np.ndarray:
    """The given rows of what ``simulate`` draws, shape ``(len(replicates), n)``."""
    change_points = np.array(scenario.change_points_at(n), np.int64)
    return simulate_paths(_as_arrays(scenario), change_points, n, replicates, seed)


def _as_arrays(scenario: Scenario) -> Regimes:
    regimes = scenario.regimes
    alpha = np.zeros((len(regimes), max(scenario.orders)))
    for row, regime in zip(alpha, regimes, strict=True):
        row[: regime.order] = regime.alpha
    sizes = {"poisson": math.inf, "geometric": 1.0}
    return Regimes(
        alpha=alpha,
        gamma=np.array([regime.gamma for regime in regimes]),
        size=np.array([sizes.get(regime.innovation, regime.size) for regime in regimes]),
        is_binomial=np.array([regime.thinning == "binomial" for regime in regimes]),
    )
