"""Paths of a piecewise GINAR process, vmapped over replicates.

A sum of x geometric counts of mean alpha is a Poisson count whose mean is alpha times a Gamma(x) number,
and sums of Poisson counts are Poisson. So a step costs one binomial or gamma draw a lag and one Poisson
draw, however large the counts. The lags are the counts divided by the baseline, and kappa multiplies the
Poisson mean by a gamma number of mean 1.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.errors import OptionError
from gpuinar.engine.devices import Devices, select_devices
from gpuinar.engine.launch import launch
from gpuinar.simulation.sampling import binomial, gamma, poisson

# Few shapes mean few compilations: any n runs in blocks, any number of replicates in groups of lanes.
_BLOCK = 512
_LANES = 32
_LONG = 20_000
_BURN_IN_RANGE = (200, 100_000)
_LARGEST_DRAW = 1e15  # A heavy tail must not take a count past 2**53.


class Regimes(NamedTuple):
    """The parameters of each regime, or of each time step."""

    alpha: np.ndarray  # (regimes, lags), padded with zeros
    gamma: np.ndarray  # (regimes,) mean of the innovation
    size: np.ndarray  # (regimes,) its negative-binomial size; inf is Poisson
    is_binomial: np.ndarray  # (regimes,) binomial thinning
    is_poisson: np.ndarray  # (regimes,) Poisson thinning; with neither, it is negative-binomial
    beta: np.ndarray  # (regimes,)


class Process(NamedTuple):
    """What to draw."""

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
        mean, last_mean = jnp.minimum(mean, _LARGEST_DRAW), regime.gamma + lagged + fed_back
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
