"""Simulated counts, returned with the truth behind them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpuinar.common.checks import whole_number
from gpuinar.common.errors import OptionError
from gpuinar.simulation.baselines import Baseline, baseline_of, lay_spikes
from gpuinar.simulation.paths import Process, Regimes, simulate_paths
from gpuinar.simulation.scenarios import Scenario, as_scenario

if TYPE_CHECKING:
    import pandas as pd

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

    @property
    def beta(self) -> tuple[float, ...]:
        """The feedback of each regime."""
        return tuple(regime.beta for regime in self.scenario.regimes)

    @property
    def kappa(self) -> float:
        """How the variance grows beyond the mean."""
        return self.scenario.kappa

    @property
    def baseline(self) -> np.ndarray:
        """The factor ``s`` of each position's mean, shape ``(n,)``. All replicates share it and its terms."""
        return self._baseline.values.copy()

    @property
    def course(self) -> np.ndarray:
        """The level at each position for a unit of baseline, shape ``(n,)``."""
        return self.scenario.course_at(self.counts.shape[-1])

    @property
    def exposure(self) -> np.ndarray | None:
        """The exposure to pass to ``fit``, shape ``(n,)``, or ``None``."""
        return None if self._baseline.exposure is None else self._baseline.exposure.copy()

    @property
    def covariates(self) -> "pd.DataFrame | None":
        """The covariates to pass to ``fit``, a column each, or ``None``."""
        return self._baseline.covariate_frame()

    @property
    def spikes(self) -> tuple[int, ...]:
        """The positions of the spikes."""
        return tuple(self._baseline.spike_means)

    @cached_property
    def _baseline(self) -> Baseline:
        return baseline_of(self.scenario, self.counts.shape[-1], self.seed)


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
    counts = draw(scenario, baseline_of(scenario, n, seed), range(rows), seed)
    counts.flags.writeable = False
    return Simulation(
        counts[0] if replicates is None else counts, scenario.change_points_at(n), scenario, seed
    )


def draw(scenario: Scenario, baseline: Baseline, replicates: range, seed: int) -> np.ndarray:
    """The given rows of what ``simulate`` draws, shape ``(len(replicates), n)``."""
    change_points = np.array(scenario.change_points_at(len(baseline.values)), np.int64)
    regimes = _as_arrays(scenario)
    is_plain = not (scenario.has_baseline or scenario.kappa or regimes.beta.any())
    values = baseline.values
    if scenario.slopes is not None:
        values, is_plain = values * scenario.course_at(len(values)), False
        regimes = regimes._replace(gamma=1 - regimes.alpha.sum(axis=1) - regimes.beta)
    process = Process(regimes, change_points, values, scenario.kappa, is_plain)
    counts = simulate_paths(process, replicates, seed)
    lay_spikes(counts, baseline, replicates, seed)
    return counts


def _as_arrays(scenario: Scenario) -> Regimes:
    regimes = scenario.regimes
    alpha = np.zeros((len(regimes), max(scenario.orders)))
    for row, regime in zip(alpha, regimes, strict=True):
        row[: regime.order] = regime.alpha
    sizes = {"poisson": math.inf, "geometric": 1.0}
    beta = np.array([regime.beta for regime in regimes])
    by_default = np.array([regime.thinning == "binomial" for regime in regimes])
    # Binomial thinning cannot follow a baseline up, and has no mean of its own to feed back or to scatter.
    by_mean = (beta > 0) | scenario.has_baseline | (scenario.kappa > 0) | (scenario.slopes is not None)
    return Regimes(
        alpha=alpha,
        gamma=np.array([regime.gamma for regime in regimes]),
        size=np.array([sizes.get(regime.innovation, regime.size) for regime in regimes]),
        is_binomial=by_default & ~by_mean,
        is_poisson=by_default & by_mean,
        beta=beta,
    )
