"""Where the level steps, given the baseline, the lags and the variance.

A segment's gamma is held to a grid that follows the data, which makes the best segmentation a shortest path
in time and level. With ``C_g`` the running loss at level ``g``,

    best[t] = min over g of  C_g[t] + cost of a segment + min over s <= t - span of (best[s] - C_g[s])

No count loses more than it would cost as a spike, so a spike neither makes a segment nor hides one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import in_one_piece, when
from gpuinar.field.kernel.frame import (
    Segments,
    Series,
    carried,
    rough_levels,
    running_sum,
    take,
    totals_before,
)
from gpuinar.field.kernel.state import SHORTEST, Rules, State
from gpuinar.model.loss import negative_binomial_loss, poisson_loss
from gpuinar.model.terms import SPIKE_COST

# A longer series is searched in overlapping pieces of this length, each with a grid of its own.
PIECE = 2**14
_HALO = PIECE // 8
# The grid: up to this many of the segments' own levels, quantiles of local levels, and an even spread.
OWN_LEVELS, _QUANTILES, _SPREAD = 24, 12, 12
_LARGEST_LOSS, _NEVER = 1e5, 1e30


def _tagged(cost: Array, begin: Array) -> Array:
    """``cost`` with ``begin`` in its last bits, so that a minimum carries its own argument."""
    bits = lax.bitcast_convert_type(cost, jnp.int64)
    return lax.bitcast_convert_type((bits & -PIECE) | (begin & (PIECE - 1)), jnp.float64)


def _tag(cost: Array) -> Array:
    return lax.bitcast_convert_type(cost, jnp.int64) & (PIECE - 1)


def _rough_log(whole: Array) -> Array:
    """The logarithm to within 0.03, read from a float's bits. The real one would be a third of the search."""
    bits = lax.bitcast_convert_type(whole.astype(jnp.float64), jnp.int64)
    return (bits.astype(jnp.float64) * 2.0**-52 - 1022.957) * np.log(2)


def _rows(values: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(values, first, count, allow_negative_indices=False)


def _written(values: Array, rows: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(values, rows, first, 0, allow_negative_indices=False)


def _grid(totals: Array, length: Array, gamma: Array, first: Array, last: Array) -> Array:
    """Levels for a piece, from its running counts, offsets and baselines, and its segments' gammas."""

    def local(width: int) -> tuple[Array, Array]:
        start = jnp.arange(0, totals.shape[1], width // 2)
        inside, start = start < length, jnp.maximum(jnp.minimum(start, length - width), 0)
        sums = totals_before(totals, jnp.minimum(start + width, length)) - totals_before(totals, start)
        return rough_levels(*sums), inside

    levels, inside = local(32)
    slot, own = jnp.arange(OWN_LEVELS + _QUANTILES), jnp.minimum(last - first + 1, OWN_LEVELS)
    rank = (slot - own + 0.5) / (len(slot) - own) * inside.sum()
    quantiles = jnp.sort(jnp.where(inside, levels, jnp.inf))[jnp.maximum(rank, 0).astype(int)]
    likely = jnp.where(slot < own, gamma[first + slot * (last - first + 1) // own], quantiles)
    levels, _ = local(10)
    low, high, share = levels.min(), levels.max(), jnp.linspace(0, 1, _SPREAD // 2)
    by_root = (jnp.sqrt(low) * (1 - share) + jnp.sqrt(high) * share) ** 2
    by_log = high * jnp.maximum(low / high, 1e-3) ** (0.08 + 0.84 * share)
    return jnp.concatenate([likely, by_root, by_log])


def _shortest_path(loss: Array, length: Array, span: Array, penalty: Array, wide: bool) -> Array:
    """The cuts ``(rows,)`` of the best segmentation of the first ``length`` rows of ``(rows, levels)``."""
    # No span is shorter than a stride, so an accelerator settles its times at once.
    (size, levels), stride = loss.shape, SHORTEST if wide else 1
    strides, span = -(-size // stride), jnp.minimum(span, size)
    loss, step = jnp.pad(loss, ((0, strides * stride - size), (0, 0))), jnp.arange(stride)[:, None]

    def accumulate(combine: Any, total: Array, values: Array, neutral: float) -> Array:
        for at in range(stride):
            total = combine(total, jnp.where(step >= at, values[at : at + 1], neutral))
        return total

    def settle(carry: tuple[Array, ...], turn: Array) -> tuple[tuple[Array, ...], Array]:
        # Row t of the offers is best[t] - C[t], plus 1 so that a tag never meets a zero.
        offers, running, lowest = carry
        first = turn * stride + 1
        start = first + step - span
        arriving = offers.at[jnp.maximum(start[:, 0], 0)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        running = accumulate(jnp.add, running[-1:], _rows(loss, first - 1, stride), 0)
        lowest = accumulate(jnp.minimum, lowest[-1:], jnp.where(start >= 0, arriving, _NEVER), _NEVER)
        own = penalty - 1 + _rough_log(jnp.maximum(first + step - _tag(lowest), 1)) / 2
        found = _tagged(lowest + running + own, _tag(lowest)).min(axis=1)
        offers = _written(offers, _tagged(found[:, None] - running + 1, first + step), first)
        return (offers, running, lowest), found

    blank = jnp.zeros((stride, levels))
    start: tuple[Array, ...] = (jnp.ones((len(loss) + 1, levels)), blank, blank + _NEVER)
    every = lambda: lax.scan(settle, start, jnp.arange(strides), unroll=8 if wide else 1)[1]  # noqa: E731
    best = jnp.pad(in_one_piece(every, unless=wide).ravel(), (1, 0))

    def step_back(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cuts, end = carry
        begin = _tag(best[end])
        begin = jnp.where((begin >= span) & (begin <= end - span), begin, 0)
        return cuts.at[begin].set(begin > 0), begin

    return lax.while_loop(lambda carry: carry[1] > 0, step_back, (jnp.zeros(size, bool), length))[0]


def find_steps(series: Series, state: State, baseline: Array, segments: Segments, rules: Rules) -> Array:
    """The best cuts. On an accelerator, pieces run side by side."""
    size, n, wide = len(baseline), series.n.astype(int), series.wide
    offset, kept = carried(series, state, baseline, segments), series.observed & ~state.spikes
    gamma = rough_levels(*segments.sums(series.counts * kept, offset * kept, baseline * kept))
    # The tangent to log m stands for the one term that is not a sum over segments.
    changes = segments.number - 1.0
    penalty = jnp.log(series.n) + jnp.where(changes > 0, 1 / (changes + 0.5), 0)
    piece, core = (size, size) if size <= PIECE else (PIECE, PIECE - 2 * _HALO)
    length = jnp.minimum(n, piece)

    def one_piece(core_start: Array) -> Array:
        start = jnp.clip(core_start - _HALO, 0, n - length)
        at = lax.dynamic_slice_in_dim(series.rows, start, piece)
        columns = take(jnp.stack([series.counts, offset, baseline]), at)
        totals = running_sum(columns)  # Spikes count here, or a string of them could never become a segment.
        grid = _grid(totals, length, gamma, segments.of[at[0]], segments.of[at[length - 1]])
        # A known spike costs its share of a run. The cap still slopes, so a surge goes with its own side.
        cap = jnp.where(take(state.spikes, at)[:, None], SPIKE_COST - 0.5, jnp.log(series.n) + SPIKE_COST)
        cap = jnp.where(rules.spikes, cap, _LARGEST_LOSS)

        def capped(loss_of: Callable[[Array, Array], Array]) -> Array:
            means = columns[1, :, None] + columns[2, :, None] * grid[None]
            loss = loss_of(columns[0, :, None], means) * (1 / state.dispersion)
            return jnp.where(loss < cap, loss, cap * (1.2 - 0.2 * cap / jnp.maximum(loss, cap)))

        loss = when(
            series.axis,
            state.kappa > 0,
            lambda: in_one_piece(lambda: capped(partial(negative_binomial_loss, kappa=state.kappa))),
            lambda: in_one_piece(lambda: capped(poisson_loss)),
        )
        cuts = _shortest_path(loss, length, rules.span.astype(int), penalty, wide)
        return cuts.at[core_start - start + jnp.arange(core)].get(mode="fill", fill_value=False)

    starts = jnp.arange(0, size, core)
    if len(starts) == 1:
        by_row = one_piece(starts[0])
    else:
        needed = lambda start: lax.cond(start < n, one_piece, lambda _: jnp.zeros(core, bool), start)  # noqa: E731
        by_row = lax.map(needed, starts, batch_size=32 if wide else None).ravel()[:size]
        # Two pieces may each have a cut beside their seam.
        row = jnp.arange(size)
        by_row &= row - jnp.roll(lax.cummax(jnp.where(by_row, row, 0)), 1) >= rules.span
    return jnp.zeros(size, bool).at[jnp.where(by_row, series.rows, size)].set(True, mode="drop")
