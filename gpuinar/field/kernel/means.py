"""The conditional means of a state, and how they answer to its course.

The course's lags are counts over their level, and the paper's are counts over the baseline. Here either
divisor is the *carrier*, so that one kernel estimates the shared terms under both models.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.field.kernel.frame import WIDEST_LOG, Observed, Pieces, take
from gpuinar.field.kernel.state import FieldState
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.lags import PRESAMPLE, lag_place, past_of, presample


class Means(NamedTuple):
    """Each has shape ``(N,)``, but ``past`` has 20 values more."""

    own: Array  # what does not come from the lags
    carrier: Array
    past: Array
    values: Array


class Responses(NamedTuple):
    """Derivatives of the means."""

    lines: (
        Array  # (4, N): by the level and slope of a position's segment, and of the line before, at its start
    )
    course: Array  # (N,): along the whole of the present course


def lagged(past: Array, lag: Array, size: int) -> Array:
    """Lag ``lag + 1`` of ``size`` positions."""
    return lax.dynamic_slice_in_dim(past, lag_place(0, lag + 1), size, -1)


def means_of(series: Observed, state: FieldState, baseline: Array, pieces: Pieces) -> Means:
    """The means at this baseline."""
    level, own_lags = baseline * jnp.exp(jnp.clip(state.logs, -WIDEST_LOG, WIDEST_LOG)), series.rules.own_lags
    own = level * jnp.where(own_lags, 1, 1 - state.alpha[0].sum())
    return with_lags(series, state, pieces, own, jnp.where(own_lags, baseline, level))


def with_lags(series: Observed, state: FieldState, pieces: Pieces, own: Array, carrier: Array) -> Means:
    """The means, given their part that the lags do not touch."""
    values, early = (
        jnp.where(state.spikes, state.stand_ins, series.counts / carrier),
        series.rows[: 4 * PRESAMPLE],
    )
    is_row = ~take(state.spikes, early) & (jnp.arange(len(early)) < series.n)
    past = past_of(values, presample(take(values, early), is_row, jnp), series.source, jnp)

    def add(lag: Array, total: Array) -> Array:
        return total + take(state.alpha[:, lag], pieces.of) * lagged(past, lag, len(own))

    return Means(own, carrier, past, own + carrier * series.by_lags(state, add, jnp.zeros_like(own)))


def responses(series: Observed, state: FieldState, means: Means, pieces: Pieces) -> Responses:
    """A lag that reaches past the segment before is taken to lie in that one."""
    size, is_shared = len(means.values), ~series.rules.own_lags
    # What stands before the series is a mean over its first rows, and moves as their middle does.
    source = jnp.concatenate([jnp.full(MAX_ORDER, -1), series.source])
    moving = means.past * ((source < 0) | ~take(state.spikes, jnp.maximum(source, 0))) * is_shared
    source = jnp.where(source < 0, series.rows[PRESAMPLE // 2 - 1], source)
    start, logs = take(pieces.bounds, pieces.of), take(state.logs, source)

    def subtract(lag: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        pull = state.alpha[0, lag] * means.carrier * lagged(moving, lag, size)
        age = (lagged(source, lag, size) - start).astype(float)
        inside, outside = jnp.where(age >= 0, pull, 0), jnp.where(age >= 0, 0, pull)
        parts = inside, inside * age, outside, outside * age, pull * lagged(logs, lag, size)
        return tuple(total - part for total, part in zip(totals, parts, strict=True))

    direct, zeros = jnp.where(is_shared, means.values, means.own), jnp.zeros(size)
    first: tuple[Array, ...] = direct, direct * pieces.ages, zeros, zeros, direct * state.logs
    found = series.by_lags(state, subtract, first)
    return Responses(jnp.stack(found[:4]), found[4])


def weighted(series: Observed, state: FieldState, means: Array, caution: Array) -> tuple[Array, Array]:
    """The root of each row's weight in a Gauss-Newton step, and its residual times that.

    Fisher's weights can overshoot, so a share ``caution`` of the observed ones is mixed in.
    """
    variance, kept = means * (1 + state.kappa * means) * state.dispersion, series.observed & ~state.spikes
    root = jnp.sqrt((1 + caution * (series.counts / means - 1)) / variance)
    return jnp.where(kept, root, 0), jnp.where(kept, (series.counts - means) / (variance * root), 0)
