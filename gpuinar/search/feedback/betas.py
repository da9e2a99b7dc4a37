"""Finishes a segment's beta off the grid, on the device: optax's L-BFGS on the profile half-deviance.

At each beta, the fitter finds gamma and the alphas. They are optimal there, so the profile's slope is the
loss's own slope in beta, with those held.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.hardware import Hardware
from gpuinar.engine.scheduler import Job, padded
from gpuinar.fitter.pqml import Queue, fit_queue
from gpuinar.fitter.segments import SHAPES, lanes_for
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.feedback import BETA_GRID
from gpuinar.model.loss import half_deviance
from gpuinar.model.series import CountSeries
from gpuinar.model.table import DESIGN, KAPPA, RESPONSE, WIDTH, Compact, compact, expand, size_class

_DOUBLINGS = 12  # The highest beta has forgotten a count after 2**12 steps.
_MOST_STEPS, _MOST_TRIALS = 20, 8
# A step that gains less is the last. The line search's curvature test keeps it from being a timid one.
_GAIN, _ROUNDING = 2e-6, 1e-12
_LENIENCY = 0.01  # The slope is only as good as the fit.


class _Profile(NamedTuple):
    """One segment, with the rows before it that it remembers."""

    series: Compact  # its past holds the values that are known, after the one that stands before the series
    source: Any  # for each entry of a series' past, which of those it repeats
    segment: Any  # (3,): first row, row past the last, order
    betas: Any  # (3,): the lowest, the one to start from and the highest


def beta_job(series: CountSeries, start: int, stop: int, order: int, node: int, hardware: Hardware) -> Job:
    """The job that gives the best beta between the neighbours of a ``node`` of the grid."""
    low, guess, high = BETA_GRID.take([node - 1, node, node + 1], mode="clip")
    if guess in (low, high):
        guess = 0.8 * guess + 0.1 * (low + high)  # An end is a stationary point of the angle below.
    excerpt, first = series.excerpt(start, stop, high)
    excerpt = excerpt.with_feedback(0)
    rows = size_class(excerpt.n, 1024, 8) if excerpt.n <= 2**16 else size_class(excerpt.n, 2**18, 4)
    table = compact([excerpt], rows)[0]
    is_new = np.concatenate([np.arange(MAX_ORDER) == 0, ~np.isnan(excerpt.counts)])
    data = _Profile(
        table._replace(past=padded(excerpt.past[is_new], len(table.past))),
        padded(np.cumsum(is_new, dtype=np.int32) - 1, len(table.past)),
        np.array([first, first + stop - start, order]),
        np.array([low, guess, high]),
    )
    width = min(SHAPES) if order < min(SHAPES) else WIDTH
    return Job(partial(best_beta, width=width, hardware=hardware), data, rows)


def _remembered(values: Any, beta: Array) -> Array:
    """``z[t] = (1 - beta) * values[t] + beta * z[t - 1]``, at rest at the first, in a few wide steps."""

    def double(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        z, weight = sums
        earlier = lax.dynamic_slice_in_dim(jnp.pad(z, (len(z), 0)), len(z) - (1 << step), len(z))
        return z + weight * earlier, weight * weight

    first = jnp.where(jnp.arange(len(values)) == 0, 1, 1 - beta) * values
    return lax.fori_loop(0, min(_DOUBLINGS, (len(values) - 1).bit_length()), double, (first, beta))[0]


def _profile(data: _Profile, beta: Array, width: int, hardware: Hardware) -> tuple[Array, Array]:
    """The least half-deviance at this beta, and its slope. Reverse mode would add by scattering."""
    start, stop, _ = data.segment

    def table_at(beta: Array) -> Any:
        past = _remembered(data.series.past, beta).at[data.source].get(mode="promise_in_bounds")
        return expand(data.series._replace(past=past), np.float64, width)

    table, drift = jax.jvp(table_at, (beta,), (jnp.ones_like(beta),))
    level = table.level(start[None], stop[None])
    no_lags = jnp.pad(level[:, None], ((0, 0), (0, width - 1)))
    # XLA's CPU compiler can abort if the fitter's loop is handed a constant, so these come from the data.
    size = (stop > start).astype(int)
    queue, lanes = Queue(data.segment[None], no_lags, level, size), lanes_for(width, hardware, 1)
    theta = fit_queue(table.tiles, queue, **lanes, leniency=_LENIENCY * size)[0, 2:]

    def loss(tiles: Array) -> Array:
        columns, row = jnp.asarray(data.series.columns), jnp.arange(len(data.series.latest))
        inside = (row >= start) & (row < stop)
        means = jnp.sum(tiles[:, DESIGN:] * theta[None, :, None], axis=1).ravel()
        losses = half_deviance(columns[RESPONSE], jnp.where(inside, means, 1), columns[KAPPA, :1])
        return jnp.sum(jnp.where(inside, losses, 0))

    return jax.jvp(loss, (table.tiles,), (drift.tiles,))


def best_beta(data: _Profile, *, width: int, hardware: Hardware) -> Array:
    """The kernel. It searches an angle, whose sine keeps beta within its bounds and can reach them."""
    import optax

    low, guess, high = data.betas

    def beta_at(angle: Array) -> Array:
        return low + (high - low) * (1 + jnp.sin(angle[0])) / 2

    profile = jax.jit(partial(_profile, width=width, hardware=hardware))
    at_beta = jax.custom_jvp(lambda beta: profile(data, beta)[0])

    @at_beta.defjvp
    def tangent(beta: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
        value, slope = profile(data, *beta)
        return value, slope * change[0]

    def deviance(angle: Array) -> Array:
        return at_beta(beta_at(angle))

    line_search = optax.scale_by_zoom_linesearch(_MOST_TRIALS, initial_guess_strategy="one")
    solver = optax.lbfgs(memory_size=1, linesearch=line_search)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        angle, state, value, slope, _, steps = carry
        step, state = solver.update(slope, state, angle, value=value, grad=slope, value_fn=deviance)
        reached, slope = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        goes_on = (value - reached > _GAIN + _ROUNDING * value) & (steps < _MOST_STEPS)
        return jnp.where(reached < value, angle + step, angle), state, reached, slope, goes_on, steps + 1

    angle = jnp.arcsin(2 * (guess - low) / (high - low) - 1)[None]
    first = (angle, solver.init(angle), *jax.value_and_grad(deviance)(angle), jnp.array(True), 1)
    return jnp.clip(beta_at(lax.while_loop(lambda carry: carry[4], advance, first)[0]), low, high)
