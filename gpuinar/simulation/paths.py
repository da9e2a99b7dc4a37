"""Paths of a piecewise GINAR process, vmapped over replicates.

A sum of x geometric counts of mean alpha is a Poisson count whose mean is alpha times a Gamma(x) number,
and sums of Poisson counts are Poisson. So a step costs one binomial or gamma draw a lag and one Poisson
draw, however large the counts.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.simulation.sampling import binomial, gamma, poisson

# Few shapes mean few compilations: any n runs in blocks, any number of replicates in groups of lanes.
_BLOCK = 512
_LANES = 32
_LONG = 20_000
_BURN_IN_RANGE = (200, 100_000)


class Regimes(NamedTuple):
    """The parameters of each regime, or of each time step."""

    alpha: np.ndarray  # (regimes, lags), padded with zeros
    gamma: np.ndarray  # (regimes,) mean of the innovation
    size: np.ndarray  # (regimes,) its negative-binomial size; inf is Poisson
    is_binomial: np.ndarray  # (regimes,) binomial thinning rather than negative-binomial


class _Draws(NamedTuple):
    """Which samplers any regime needs; the others are not compiled."""

    binomial: bool
    gamma: bool


def simulate_paths(
    regimes: Regimes, change_points: np.ndarray, n: int, replicates: range, seed: int
) -> np.ndarray:
    """Counts of shape ``(len(replicates), n)``, int64. A row depends on its own number, not on the others."""
    burn_in = _burn_in(regimes.alpha[0])
    lags = max(4, 1 << (regimes.alpha.shape[1] - 1).bit_length())
    regimes = regimes._replace(alpha=np.pad(regimes.alpha, [(0, 0), (0, lags - regimes.alpha.shape[1])]))
    # Idle lanes cost time and memory; on short series that is less than a second compilation would.
    lanes = 1 if len(replicates) == 1 or (len(replicates) < _LANES and n > _LONG) else _LANES
    counts = np.empty((len(replicates), n), np.int64)
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        entropy = jnp.asarray(np.random.SeedSequence(seed).generate_state(2))
        root = jax.random.wrap_key_data(entropy, impl="threefry2x32")
        for first in range(0, len(replicates), lanes):
            numbers = np.resize(np.array(replicates[first : first + lanes], np.uint32), lanes)
            rows = counts[first : first + lanes]
            rows[:] = _run(root, numbers, regimes, change_points + burn_in, burn_in + n)[
                : len(rows), burn_in:
            ]
    return counts


def _burn_in(alpha: np.ndarray) -> int:
    """Steps after which a start at the mean has decayed to a thousandth."""
    if not alpha.any():
        return _BURN_IN_RANGE[0]
    order = np.flatnonzero(alpha)[-1] + 1
    return int(np.clip(order * math.log(1e-3) / math.log(math.fsum(alpha)), *_BURN_IN_RANGE))


def _run(root: Array, numbers: np.ndarray, regimes: Regimes, starts: np.ndarray, steps: int) -> np.ndarray:
    draws = _Draws(
        binomial=bool(regimes.is_binomial.any()),
        gamma=bool((~regimes.is_binomial | np.isfinite(regimes.size)).any()),
    )
    mean = np.round(regimes.gamma[0] / (1 - regimes.alpha[0].sum()))
    past = np.full((len(numbers), regimes.alpha.shape[1]), mean)
    blocks = []
    for first in range(0, steps, _BLOCK):
        active = np.searchsorted(starts, first + np.arange(_BLOCK), side="right")
        schedule = Regimes(*(field[active] for field in regimes))
        past, block = _advance(root, numbers, np.uint32(first // _BLOCK), past, schedule, draws)
        blocks.append(np.asarray(block))
    return np.concatenate(blocks, axis=1)[:, :steps]


@partial(jax.jit, static_argnames="draws")
def _advance(
    root: Array, numbers: Array, block: Array, past: Array, schedule: Regimes, draws: _Draws
) -> tuple[Array, Array]:
    """One block on: the new past ``(lanes, lags)``, latest first, and the counts ``(lanes, block)``."""

    def one_lane(number: Array, past: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.fold_in(root, number), block)
        seeds = jax.random.bits(key, (_BLOCK, 2, past.size + 1), jnp.uint64)
        return lax.scan(partial(_step, draws), past, (seeds, schedule))

    return jax.vmap(one_lane)(numbers, past)


def _step(draws: _Draws, past: Array, inputs: tuple[Array, Regimes]) -> tuple[Array, Array]:
    (count_seeds, gamma_seeds), regime = inputs
    mean = _mixed_mean(gamma_seeds, past, regime) if draws.gamma else jnp.asarray(regime.gamma)
    count = poisson(count_seeds[0], mean)
    if draws.binomial:
        count += binomial(count_seeds[1:], past, jnp.where(regime.is_binomial, regime.alpha, 0)).sum()
    return jnp.concatenate([count[None], past[:-1]]), count


def _mixed_mean(seeds: Array, past: Array, regime: Regimes) -> Array:
    """The random Poisson mean that stands for the innovation and the negative-binomial thinnings."""
    scales = jnp.append(jnp.where(regime.is_binomial, 0, regime.alpha), regime.gamma / regime.size)
    shapes = jnp.where(scales > 0, jnp.append(past, regime.size), 0)
    return (scales * gamma(seeds, shapes)).sum() + jnp.where(jnp.isinf(regime.size), regime.gamma, 0)
