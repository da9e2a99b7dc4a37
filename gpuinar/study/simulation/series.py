"""Simulated counts, vmapped over replicates, and returned with the truth behind them.

A sum of x geometric counts of mean alpha is a Poisson count whose mean is alpha times a Gamma(x) number,
and sums of Poisson counts are Poisson. So a step costs one binomial or gamma draw a lag and one Poisson
draw, however large the counts. The lags are the counts divided by the baseline, and kappa multiplies the
Poisson mean by a gamma number of mean 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common import OptionError, pd, whole_number
from gpuinar.engine.devices import Devices, select_devices
from gpuinar.engine.launch import launch
from gpuinar.study.simulation.sampling import binomial, gamma, poisson
from gpuinar.study.simulation.scenarios import LARGEST_MEAN, Exposure, Scenario, as_scenario, leading

_COVARIATES, _SPIKES = 0, 1  # Their streams of random numbers.
_SMALLEST = 1e-100


class Baseline(NamedTuple):
    """Each array has shape ``(n,)``."""

    values: np.ndarray
    exposure: np.ndarray | None
    covariates: dict[str, np.ndarray]
    spike_means: dict[int, float]  # by position, in order

    def covariate_frame(self) -> pd.DataFrame | None:
        if not self.covariates:
            return None
        return pd.DataFrame(self.covariates)


def baseline_of(scenario: Scenario, n: int, seed: int) -> Baseline:
    bounds = np.array([0, *scenario.change_points_at(n)])
    exposure = _exposure(scenario.exposure, n)
    covariates = {
        covariate.name: covariate.at(n, _generator(seed, _COVARIATES, place))
        for place, covariate in enumerate(scenario.covariates)
    }
    values = np.broadcast_to(1.0, n) if exposure is None else exposure
    with np.errstate(over="ignore", invalid="ignore"):
        if scenario.trend or covariates:
            logs = sum(np.log(term.ratio) * covariates[term.name] for term in scenario.covariates)
            values = values * np.exp(logs + scenario.trend * np.arange(n))
        for season in scenario.seasons:
            values = values * season.at(n)
        levels = np.array([regime.mean for regime in scenario.regimes])
        grown = values if scenario.slopes is None else values * scenario.growth_at(n)
        spike_means = {
            at: spike.ratio * grown[at] * levels[np.searchsorted(bounds, at, side="right") - 1]
            for spike in scenario.spikes
            for at in spike.at(n)
        }
        largest = np.max([*(np.maximum.reduceat(grown, bounds) * levels), *spike_means.values()])
    if not (grown.min() >= _SMALLEST and largest <= LARGEST_MEAN):
        raise OptionError(
            f"At n={n}, scenario {scenario.name!r} has a baseline as low as {grown.min():.3g} and a mean as "
            f"high as {largest:.3g}. Keep them within 1e-100 and 1e12; a trend or slope is for each step."
        )
    return Baseline(values, exposure, covariates, dict(sorted(spike_means.items())))


def lay_spikes(counts: np.ndarray, baseline: Baseline, replicates: range, seed: int) -> None:
    """Overwrite the spikes' positions in ``counts``, of shape ``(len(replicates), n)``."""
    if baseline.spike_means:
        positions, means = list(baseline.spike_means), list(baseline.spike_means.values())
        for row, replicate in zip(counts, replicates, strict=True):
            row[positions] = _generator(seed, _SPIKES, replicate).poisson(means)


def _exposure(given: Exposure | Sequence[float] | None, n: int) -> np.ndarray | None:
    if given is None:
        return None
    return given.at(n) if isinstance(given, Exposure) else leading("exposure", given, n)


def _generator(seed: int, *stream: int) -> np.random.RandomState:
    # NumPy keeps this generator's draws the same in every version, which a resumed study relies on.
    return np.random.RandomState(np.random.MT19937(np.random.SeedSequence(seed, spawn_key=stream)))


# Few shapes mean few compilations: any n runs in blocks, any number of replicates in groups of lanes.
_BLOCK = 512
_LANES = 32
_LONG = 20_000
_BURN_IN_RANGE = (200, 100_000)
_LARGEST_DRAW = 1e15  # A heavy tail must not take a count past 2**53.


class Regimes(NamedTuple):
    alpha: np.ndarray  # (regimes, lags), padded with zeros
    gamma: np.ndarray  # (regimes,) mean of the innovation
    size: np.ndarray  # (regimes,) its negative-binomial size; inf is Poisson
    is_binomial: np.ndarray  # (regimes,) binomial thinning
    is_poisson: np.ndarray  # (regimes,) Poisson thinning; with neither, it is negative-binomial
    beta: np.ndarray  # (regimes,)


class Process(NamedTuple):
    regimes: Regimes
    change_points: np.ndarray
    baseline: np.ndarray  # (n,)
    kappa: float
    is_plain: bool  # the paper's model: no baseline, kappa or feedback


class _Draws(NamedTuple):
    """Which samplers any regime needs; the others are not compiled."""

    binomial: bool
    gamma: bool
    plain: bool
    noise: bool


class _State(NamedTuple):
    """What the next step needs, for a unit of baseline."""

    past: Any  # (lags,) latest first
    mean: Any  # the last conditional mean


def simulate_paths(process: Process, replicates: range, seed: int) -> np.ndarray:
    """Counts of shape ``(len(replicates), n)``, int64. A row depends on its own number, not on the others."""
    regimes, n = process.regimes, len(process.baseline)
    lags = max(4, 1 << (regimes.alpha.shape[1] - 1).bit_length())
    regimes = regimes._replace(alpha=np.pad(regimes.alpha, [(0, 0), (0, lags - regimes.alpha.shape[1])]))
    # Idle lanes cost time and memory; on short series that is less than a second compilation would.
    lanes = 1 if len(replicates) == 1 or (len(replicates) < _LANES and n > _LONG) else _LANES
    counts = np.empty((len(replicates), n), np.int64)
    entropy = np.random.SeedSequence(seed).generate_state(2)
    for first in range(0, len(replicates), lanes):
        numbers = np.resize(np.array(replicates[first : first + lanes], np.uint32), lanes)
        rows = counts[first : first + lanes]
        rows[:] = _run(entropy, numbers, process._replace(regimes=regimes))[: len(rows)]
    return counts


def _host() -> Devices:
    """The CPU: a path is a chain of tiny steps with loops inside, each of which a card would wait for."""
    try:
        return select_devices("cpu")
    except OptionError:  # JAX_PLATFORMS leaves it out.
        return select_devices(None)


def _burn_in(alpha: np.ndarray, beta: float) -> int:
    """Steps after which a start at the mean has decayed to a thousandth."""
    if not alpha.any():
        return _BURN_IN_RANGE[0]
    order = np.flatnonzero(alpha)[-1] + 1
    return int(np.clip(order * math.log(1e-3) / math.log(math.fsum(alpha) + beta), *_BURN_IN_RANGE))


def _run(entropy: np.ndarray, numbers: np.ndarray, process: Process) -> np.ndarray:
    regimes, n, devices = process.regimes, len(process.baseline), _host()
    draws = _Draws(
        binomial=bool(regimes.is_binomial.any()),
        gamma=bool((~(regimes.is_binomial | regimes.is_poisson) | np.isfinite(regimes.size)).any()),
        plain=process.is_plain,
        noise=process.kappa > 1e-15,
    )
    burn_in = _burn_in(regimes.alpha[0], regimes.beta[0])
    mean = regimes.gamma[0] / (1 - regimes.alpha[0].sum() - regimes.beta[0])
    start = np.round(mean) if regimes.is_binomial[0] or draws.plain else mean
    state = _State(np.full((len(numbers), regimes.alpha.shape[1]), start), np.full(len(numbers), mean))
    kernel, blocks = partial(_advance, draws=draws), []
    for block in range(math.ceil((burn_in + n) / _BLOCK)):
        positions = block * _BLOCK + np.arange(_BLOCK) - burn_in
        active = np.searchsorted(process.change_points, positions, side="right")
        schedule = Regimes(*(field[active] for field in regimes)), process.baseline[positions.clip(0, n - 1)]
        state, counts = launch(
            kernel, entropy, numbers, np.uint32(block), state, schedule, process.kappa, devices=devices
        )
        blocks.append(counts)
    return np.concatenate(blocks, axis=1)[:, burn_in : burn_in + n]


def _advance(
    entropy: Array,
    numbers: Array,
    block: Array,
    state: _State,
    schedule: tuple[Regimes, Array],
    kappa: Array,
    *,
    draws: _Draws,
) -> tuple[_State, Array]:
    """One block on: each lane's new state, and the counts ``(lanes, block)``."""
    root = jax.random.wrap_key_data(entropy, impl="threefry2x32")

    def one_lane(number: Array, state: _State) -> tuple[_State, Array]:
        key = jax.random.fold_in(jax.random.fold_in(root, number), block)
        seeds = jax.random.bits(key, (_BLOCK, 2 + draws.noise, state.past.size + 1), jnp.uint64)
        return lax.scan(partial(_step, draws, kappa), state, (seeds, *schedule))

    return jax.vmap(one_lane)(numbers, state)


def _step(
    draws: _Draws, kappa: Array, state: _State, inputs: tuple[Array, Regimes, Array]
) -> tuple[_State, Array]:
    (seeds, regime, baseline), (past, last_mean) = inputs, state
    mean = _mixed_mean(seeds[1], past, baseline, regime) if draws.gamma else regime.gamma * baseline
    if not draws.plain:
        lagged, fed_back = (regime.alpha * past).sum(), regime.beta * last_mean
        mean += baseline * (jnp.where(regime.is_poisson, lagged, 0) + fed_back)
        if draws.noise:
            mean *= kappa * gamma(seeds[2, 0], 1 / kappa)
        mean = jnp.minimum(mean, _LARGEST_DRAW)
        last_mean = regime.gamma + lagged + fed_back
    count = poisson(seeds[0, 0], mean)
    if draws.binomial:
        count += binomial(seeds[0, 1:], past, jnp.where(regime.is_binomial, regime.alpha, 0)).sum()
    return _State(jnp.concatenate([(count / baseline)[None], past[:-1]]), last_mean), count


def _mixed_mean(seeds: Array, past: Array, baseline: Array, regime: Regimes) -> Array:
    """The random Poisson mean that stands for the innovation and the negative-binomial thinnings."""
    alpha = jnp.where(regime.is_binomial | regime.is_poisson, 0, regime.alpha)
    innovation = regime.gamma * baseline
    scales = jnp.append(alpha, innovation / regime.size)
    shapes = jnp.where(scales > 0, jnp.append(past * baseline, regime.size), 0)
    return (scales * gamma(seeds, shapes)).sum() + jnp.where(jnp.isinf(regime.size), innovation, 0)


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
    def covariates(self) -> pd.DataFrame | None:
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
    scenario = as_scenario(scenario)
    n = whole_number("n", n, 1)
    seed = whole_number("seed", seed, 0)
    rows = 1 if replicates is None else whole_number("replicates", replicates, 1)
    if rows * n > MOST_COUNTS:
        raise OptionError(f"{rows:,} series of {n:,} counts would take over 8 GB. Ask for fewer, or shorter.")
    counts = draw(scenario, baseline_of(scenario, n, seed), range(rows), seed)
    counts.flags.writeable = False
    truth = scenario.change_points_at(n)
    return Simulation(counts[0] if replicates is None else counts, truth, scenario, seed)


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
