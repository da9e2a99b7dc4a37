"""The conditional means of a course, and its levels and slopes by Gauss-Newton steps.

A segment's line is the line before it, but for what its code frees. So the segments can be eliminated one by
one from the last, and solved from the first, at a cost that is linear in their number.

The course's lags are counts over their level, and the paper's are counts over the baseline. Here either
divisor is the *carrier*, so that one kernel estimates the shared terms under both models.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import if_wanted, part
from gpuinar.course.kernel.state import SLOPED, WIDEST_LOG, CourseState, Observed, Pieces, along, cut, take
from gpuinar.model import BEND, MAX_ORDER, PRESAMPLE, STEP, lag_place, past_of, presample
from gpuinar.model.loss import negative_binomial_loss, quick_log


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
                coefficient = take(state.alpha.ravel(), slot * MAX_ORDER + lag)
                return total + coefficient * lagged(past, lag, first, length)

            return series.by_lags(highest, add, jnp.zeros(length))

        # A CPU cannot vectorise a gather, so it takes each set of lags in turn. The course has only one.
        def from_piece(piece: Array, total: Array) -> Array:
            return jnp.where(of >= piece, under(piece), total)

        if series.wide:
            total = under(of)
        else:
            last_piece = jnp.where(own_lags, of[-1], of[0])
            total = lax.fori_loop(of[0], last_piece + 1, from_piece, jnp.zeros(length))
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
        lag_effects, places, levels = (cut(f, first, length + MAX_ORDER) for f in (moving, source, logs))
        # Places are counted from `first`, so that their products keep their digits.
        places = (places - first).astype(float)
        start = jnp.arange(length, dtype=float) - ages
        lag_effects = jnp.stack([lag_effects, lag_effects * places, lag_effects * levels])

        def add(lag: Array, totals: Array) -> Array:
            return totals + part(state.alpha[0], lag) * lagged(lag_effects, lag, 0, length)

        def add_outside(lag: Array, totals: Array) -> Array:
            is_outside = (lagged(places, lag, 0, length) < start)[None]
            carried = part(state.alpha[0], lag) * lagged(lag_effects[:2], lag, 0, length)
            return totals + jnp.where(is_outside, carried, 0)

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


# What a level and a slope are damped by, so that a stretch of zeros leaves them finite.
_RIDGE = np.array([1e-6, 1.0])
_LONGEST_STEP, _MOST_STEPS = 3.0, 30
_SPIKE_WEIGHT = 1e-2


class Chain(NamedTuple):
    """How each segment's level and slope follow from the line before: ``(S, 2)``."""

    inherits: Array
    frees: Array
    lengths: Array  # (S,)
    number: Array

    @classmethod
    def of(cls, codes: Array, pieces: Pieces) -> "Chain":
        code = pieces.firsts(codes)
        step, bend, sloped = ((code & bit) > 0 for bit in (STEP, BEND, SLOPED))
        masks = jnp.stack([~step, ~bend], axis=1), jnp.stack([step, bend & sloped], axis=1)
        return cls(masks[0] * 1.0, masks[1] * 1.0, jnp.diff(pieces.bounds) * 1.0, pieces.number)


def eliminate(products: Array, chain: Chain, wide: bool) -> Array:
    """The Cholesky rows ``(S, 2, 4 + D)`` of the free parameters, and zeros for the others.

    ``products`` has, for each segment, those of ``Responses.lines`` with themselves and ``D`` other columns.
    """
    width = products.shape[2]
    row, column = np.arange(4)[:, None], np.arange(width)[None]

    def link(later: Array, sums: Array, inherits: Array, frees: Array, length: Array) -> tuple[Array, Array]:
        # What later segments say of this line at its end, restated at its start.
        later = later + jnp.where(row[:2] == 1, length * later[:1], 0)
        later = later + jnp.where(column == 1, length * later[:, :1], 0)
        table = sums + jnp.pad(later, ((0, 2), (0, 0)))
        table += jnp.pad(inherits[:, None] * table[:2], ((2, 0), (0, 0)))
        table += jnp.pad(inherits[None] * table[:, :2], ((0, 0), (2, width - 4)))
        rows = []
        for i in range(2):
            pivot = jnp.maximum(table[i, i], 0) + _RIDGE[i]
            rows.append(jnp.where(column[0] == i, pivot, table[i]) * (frees[i] * lax.rsqrt(pivot)))
            table -= rows[i][:4, None] * rows[i][None]
        later = jnp.where(column < 2, jnp.pad(table[2:, 2:4], ((0, 0), (0, width - 2))), table[2:])
        return jnp.where((column == 2) | (column == 3), 0, later), jnp.stack(rows)

    parts = products[: len(chain.lengths)], chain.inherits, chain.frees, chain.lengths
    return along(link, parts, (2, width), chain.number, -1, wide)


def _solved(rows: Array, chain: Chain, wide: bool) -> Array:
    """Each segment's level and slope ``(S, 2)``, from the rows for one further column."""

    def link(
        before: Array, factor: Array, inherits: Array, frees: Array, length: Array
    ) -> tuple[Array, Array]:
        rest = factor[:, 4] - factor[:, 2] * before[0] - factor[:, 3] * before[1]
        slope = jnp.where(frees[1] > 0, rest[1] / factor[1, 1], 0)
        level = jnp.where(frees[0] > 0, (rest[0] - factor[0, 1] * slope) / factor[0, 0], 0)
        line = inherits * before + jnp.stack([level, slope])
        return line + jnp.pad(length * line[1:], (0, 1)), line

    return along(link, (rows, chain.inherits, chain.frees, chain.lengths), (2,), chain.number, 1, wide)


def _products(
    series: Observed, pieces: Pieces, lines: tuple[Array, ...], root: Array, residual: Array
) -> Array:
    """For each piece, the weighted ``lines`` times themselves and the residual: ``(S, 4, 5)``."""

    def add(first: Array, length: int, sums: Array) -> Array:
        weight, rest, *derivatives = (cut(values, first, length) for values in (root, residual, *lines))
        rows = jnp.stack([*(line * weight for line in derivatives), rest])
        return pieces.with_products(sums, first, rows[:4], rows, series.wide)

    fold = series.by_chunks if series.wide else series.by_stretches
    return fold(add, pieces.no_products(4, 5, series.wide))


def _step(
    series: Observed, state: CourseState, means: Means, pieces: Pieces, chain: Chain, afresh: Array
) -> tuple[Array, Array]:
    """The step in the course's logarithm, and its gain. ``afresh``, the course need not suit the segments."""
    derivatives = responses(series, state, means, pieces)
    root, residual = weighted(series, state, means.values, 0.5 * (series.counts > means.values))
    # A new segment may hold nothing but spikes.
    is_spike = afresh & state.spikes
    root = jnp.where(is_spike, _SPIKE_WEIGHT**0.5 / means.values, root)
    ratio = (series.counts + 0.5) / (means.values + 0.5)
    residual = jnp.where(is_spike, _SPIKE_WEIGHT**0.5 * quick_log(ratio, ratio - 1), residual)
    residual += afresh * root * derivatives.course
    sums = _products(series, pieces, derivatives.lines, root, residual)
    rows = eliminate(sums, chain, series.wide)
    level, slope = _solved(rows, chain, series.wide).T
    # The paper's means are linear in gamma.
    level = jnp.where(series.rules.own_lags & ~afresh, jnp.log(jnp.clip(1 + level, 0.06, 19)), level)
    step = take(level, pieces.of) + take(slope, pieces.of) * pieces.ages
    return step - afresh * state.logs, jnp.sum(rows[:, :, 4] ** 2) / 2


class _Descent(NamedTuple):
    logs: Array
    loss: Array
    step: Array
    means: Means
    steps: Array
    done: Array


def fit_lines(
    series: Observed, state: CourseState, baseline: Array, pieces: Pieces, afresh: Array, tolerance: Array
) -> tuple[CourseState, Means]:
    """The best course for the state's codes, with all else fixed. A step that does harm is cut back."""
    chain, kept = Chain.of(state.codes, pieces), series.observed & ~state.spikes

    def loss_at(means: Array) -> Array:
        def add(first: Array, length: int, total: Any) -> Any:
            counts, fitted, counted = (cut(values, first, length) for values in (series.counts, means, kept))
            return total + jnp.sum(jnp.where(counted, negative_binomial_loss(counts, fitted, state.kappa), 0))

        return series.by_stretches(add, np.float64(0)) / state.dispersion

    def advance(now: _Descent) -> _Descent:
        trial = state._replace(logs=now.logs + now.step)
        means = means_of(series, trial, baseline, pieces)
        is_foreign = afresh & (now.steps == 0)
        loss = loss_at(means.values)

        def onward() -> _Descent:
            step, gain = _step(series, trial, means, pieces, chain, is_foreign)
            longest = jnp.max(jnp.where(series.observed, jnp.abs(step), 0))
            step *= jnp.where(is_foreign, 1, _LONGEST_STEP / jnp.maximum(longest, _LONGEST_STEP))
            done = ~is_foreign & ~(gain > tolerance)
            to_beat = jnp.where(is_foreign, jnp.inf, loss)
            return _Descent(trial.logs, to_beat, step, means, now.steps + 1, done)

        def back() -> _Descent:
            done = loss - now.loss < tolerance
            return now._replace(step=now.step / 4, steps=now.steps + 1, done=done)

        return if_wanted((loss <= now.loss) | jnp.isinf(now.loss), onward, back)

    zeros = jnp.zeros_like(state.logs)
    blank = Means(zeros, zeros, jnp.pad(zeros, (state.alpha.shape[1], 0)), zeros)
    start = _Descent(state.logs, jnp.array(jnp.inf), zeros, blank, jnp.array(0), jnp.array(False))
    last = lax.while_loop(lambda now: ~now.done & (now.steps < _MOST_STEPS), advance, start)
    return state._replace(logs=last.logs, means=last.means.values), last.means
