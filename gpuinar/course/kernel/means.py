"""The conditional means of a state, and how they answer to its course.

The course's lags are counts over their level, and the paper's are counts over the baseline. Here either
divisor is the *carrier*, so that one kernel estimates the shared terms under both models.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import part
from gpuinar.course.kernel.pieces import WIDEST_LOG, Observed, Pieces, cut, take
from gpuinar.course.kernel.state import CourseState
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.lags import PRESAMPLE, lag_place, past_of, presample


class Means(NamedTuple):
    """Each has shape ``(N,)``, but ``past`` has 20 values more."""

    intercept: Array  # what does not come from the lags
    carrier: Array
    past: Array
    values: Array


class Responses(NamedTuple):
    """Derivatives of the means. Each has shape ``(N,)``."""

    level: Array  # by that of a position's segment, at its start
    slope: Array
    level_before: Array  # by that of the line before, at the same place
    slope_before: Array
    course: Array  # along the whole of the present course

    @property
    def lines(self) -> tuple[Array, ...]:
        return self[:4]


def lagged(past: Array, lag: Array, first: Array | int, length: int) -> Array:
    """Lag ``lag + 1`` of ``length`` positions from ``first`` on."""
    return cut(past, lag_place(first, lag + 1), length)


def means_of(series: Observed, state: CourseState, baseline: Array, pieces: Pieces) -> Means:
    level = baseline * jnp.exp(jnp.clip(state.logs, -WIDEST_LOG, WIDEST_LOG))
    own_lags = series.rules.own_lags
    intercept = level * jnp.where(own_lags, 1, 1 - state.alpha[0].sum())
    return with_lags(series, state, pieces, intercept, jnp.where(own_lags, baseline, level))


def with_lags(
    series: Observed, state: CourseState, pieces: Pieces, intercept: Array, carrier: Array
) -> Means:
    """The means, given their part that the lags do not touch."""
    values = jnp.where(state.spikes, state.stand_ins, series.counts / carrier)
    early = series.rows[: 4 * PRESAMPLE]
    is_row = ~take(state.spikes, early) & (jnp.arange(len(early)) < series.n)
    past = past_of(values, presample(take(values, early), is_row, jnp), series.source, jnp)

    highest, own_lags = state.orders.max(), series.rules.own_lags

    def means(first: Array, length: int) -> Array:
        of = cut(pieces.of, first, length)

        def under(slot: Array) -> Array:
            def add(lag: Array, total: Array) -> Array:
                return total + take(state.alpha.ravel(), slot * MAX_ORDER + lag) * lagged(
                    past, lag, first, length
                )

            return series.by_lags(highest, add, jnp.zeros(length))

        # A CPU cannot vectorise a gather, so it takes each set of lags in turn. The course has only one.
        def from_piece(piece: Array, total: Array) -> Array:
            return jnp.where(of >= piece, under(piece), total)

        if series.wide:
            total = under(of)
        else:
            total = lax.fori_loop(
                of[0], jnp.where(own_lags, of[-1], of[0]) + 1, from_piece, jnp.zeros(length)
            )
        return cut(intercept, first, length) + cut(carrier, first, length) * total

    return Means(intercept, carrier, past, series.filled(means, intercept))


def responses(series: Observed, state: CourseState, means: Means, pieces: Pieces) -> Responses:
    """A lag that reaches past the segment before is taken to lie in that one."""
    is_shared = ~series.rules.own_lags
    # What stands before the series is a mean over its first rows, and moves as their middle does.
    source = jnp.concatenate([jnp.full(MAX_ORDER, -1, series.source.dtype), series.source])
    moving = means.past * ((source < 0) | ~take(state.spikes, jnp.maximum(source, 0))) * is_shared
    source = jnp.where(source < 0, series.rows[PRESAMPLE // 2 - 1], source)
    logs, highest = take(state.logs, source), state.orders[0] * is_shared

    def derivatives(first: Array, length: int) -> Responses:
        fields = pieces.ages, means.carrier, means.intercept, means.values, state.logs
        ages, carrier, intercept, values, course = (cut(field, first, length) for field in fields)
        lag_effects, places, levels = (
            cut(field, first, length + MAX_ORDER) for field in (moving, source, logs)
        )
        # Places are counted from `first`, so that their products keep their digits.
        places = (places - first).astype(float)
        start = jnp.arange(length, dtype=float) - ages
        lag_effects = jnp.stack([lag_effects, lag_effects * places, lag_effects * levels])

        def add(lag: Array, totals: Array) -> Array:
            return totals + part(state.alpha[0], lag) * lagged(lag_effects, lag, 0, length)

        def add_outside(lag: Array, totals: Array) -> Array:
            is_outside = (lagged(places, lag, 0, length) < start)[None]
            return totals + jnp.where(
                is_outside, part(state.alpha[0], lag) * lagged(lag_effects[:2], lag, 0, length), 0
            )

        every = carrier[None] * series.by_lags(highest, add, jnp.zeros((3, length)))
        crosses = places.min() < start[-1]
        before = carrier[None] * series.by_lags(highest * crosses, add_outside, jnp.zeros((2, length)))
        inside, direct = every[:2] - before, jnp.where(is_shared, values, intercept)
        return Responses(
            level=direct - inside[0],
            slope=direct * ages - (inside[1] - start * inside[0]),
            level_before=-before[0],
            slope_before=start * before[0] - before[1],
            course=direct * course - every[2],
        )

    return series.filled(derivatives, Responses(*[jnp.zeros_like(means.values)] * len(Responses._fields)))


def weighted(series: Observed, state: CourseState, means: Array, caution: Array) -> tuple[Array, Array]:
    """The root of each row's weight in a Gauss-Newton step, and its residual times that.

    Fisher's weights can overshoot, so a share ``caution`` of the observed ones is mixed in.
    """
    variance = means * (1 + state.kappa * means) * state.dispersion
    kept = series.observed & ~state.spikes
    root = jnp.sqrt((1 + caution * (series.counts / means - 1)) / variance)
    return jnp.where(kept, root, 0), jnp.where(kept, (series.counts - means) / (variance * root), 0)
