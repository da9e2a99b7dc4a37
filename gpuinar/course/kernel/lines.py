"""The levels and slopes of given segments, by Gauss-Newton steps whose cost is linear in their number.

A segment's line is the line before it, but for what its code frees. So the segments can be eliminated one by
one from the last, and solved from the first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import if_wanted
from gpuinar.course.kernel.means import Means, means_of, responses, weighted
from gpuinar.course.kernel.pieces import Observed, Pieces, along, cut, take
from gpuinar.course.kernel.state import SLOPED, CourseState
from gpuinar.model.course import BEND, STEP
from gpuinar.model.loss import negative_binomial_loss, quick_log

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
    residual = (
        jnp.where(is_spike, _SPIKE_WEIGHT**0.5 * quick_log(ratio, ratio - 1), residual)
        + afresh * root * derivatives.course
    )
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
            return _Descent(
                trial.logs, jnp.where(is_foreign, jnp.inf, loss), step, means, now.steps + 1, done
            )

        def back() -> _Descent:
            done = loss - now.loss < tolerance
            return now._replace(step=now.step / 4, steps=now.steps + 1, done=done)

        return if_wanted((loss <= now.loss) | jnp.isinf(now.loss), onward, back)

    zeros = jnp.zeros_like(state.logs)
    blank = Means(zeros, zeros, jnp.pad(zeros, (state.alpha.shape[1], 0)), zeros)
    start = _Descent(state.logs, jnp.array(jnp.inf), zeros, blank, jnp.array(0), jnp.array(False))
    last = lax.while_loop(lambda now: ~now.done & (now.steps < _MOST_STEPS), advance, start)
    return state._replace(logs=last.logs, means=last.means.values), last.means
