"""A series and its segments as the steps of a round see them: baseline, lags, sums and levels."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.field.kernel.state import Data, State, capacity
from gpuinar.model.criterion import GAMMA_FLOOR, MAX_ORDER
from gpuinar.model.series import PRESAMPLE

_LEVEL_STEPS, _LEVEL_TOLERANCE = 30, 1e-7
# Beyond this, a trial baseline would overflow the sums. No fitted one comes near it.
_WIDEST_LOG = 60.0
_BLOCK = 32
_CHUNK, _WIDE_CHUNK = 2**10, 2**16
_Value = TypeVar("_Value")


def running_sum(values: Array) -> Array:
    """The cumulative sum along the last axis, whose length is a power of two.

    It is made of triangular products: XLA's own is slower on a CPU, both to run and to compile.
    """
    size = values.shape[-1]
    if size <= _BLOCK:
        return values @ np.tri(size).T
    within = (values.reshape(-1, _BLOCK) @ np.tri(_BLOCK).T).reshape(*values.shape[:-1], -1, _BLOCK)
    before = running_sum(jnp.pad(within[..., :-1, -1], [(0, 0)] * (values.ndim - 1) + [(1, 0)]))
    return (within + before[..., None]).reshape(values.shape)


def totals_before(running: Array, stops: Array) -> Array:
    """The sums ``(columns, stops)`` of the rows before each stop, from running sums ``(columns, rows)``."""
    return jnp.where(stops[None] > 0, take(running, jnp.maximum(stops - 1, 0)), 0)


def take(values: Array, at: Array) -> Array:
    """``values[..., at]`` for indices that are known to lie within it, which spares XLA their checks."""
    return values.at[..., at].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Series(NamedTuple):
    """What no round changes. Arrays have shape ``(N,)``."""

    data: Data
    counts: Array
    observed: Array
    source: Array  # the last observed position up to each, or -1
    rows: Array  # the observed positions, in order
    rank: Array  # the number of observations up to each position, less 1
    n: Array
    wide: bool  # on an accelerator, which wants few large steps
    axis: str | None  # the name under which ``vmap`` sets other series beside it

    @classmethod
    def of(cls, data: Data, wide: bool, axis: str | None) -> "Series":
        """Index a series' gaps."""
        observed, position = data.counts >= 0, jnp.arange(len(data.counts), dtype=jnp.int32)
        rank = running_sum(observed * 1.0).astype(jnp.int32) - 1
        rows = jnp.zeros_like(position).at[jnp.where(observed, rank, len(rank))].set(position, mode="drop")
        source = jnp.where(rank < 0, -1, rows[rank])
        return cls(
            data, jnp.maximum(data.counts, 0), observed, source, rows, rank, rank[-1] + 1.0, wide, axis
        )

    def by_chunks(self, add: Callable[[Array, int, _Value], _Value], empty: _Value) -> _Value:
        """Fold ``add(first, length, sums)`` over the positions, in chunks that a CPU's cache can hold."""
        length = min(len(self.counts), _WIDE_CHUNK if self.wide else _CHUNK)
        chunks = 1 if length == len(self.counts) else self.rows.max() // length + 1
        return lax.fori_loop(0, chunks, lambda index, sums: add(index * length, length, sums), empty)

    def by_lags(self, state: State, add: Callable[[Array, Array], Array], total: Array) -> Array:
        """Fold ``add(lag, total)`` over the lags in use. An accelerator takes all of them in one launch."""
        if self.wide:
            return lax.fori_loop(0, MAX_ORDER, add, total, unroll=True)
        return lax.fori_loop(0, state.orders.max(), add, total)

    def baseline(self, coefficients: Array) -> Array:
        """``s`` at each position."""
        exponent = self.data.log_exposure + (coefficients @ self.data.columns if len(coefficients) else 0)
        return jnp.exp(jnp.clip(exponent, -_WIDEST_LOG, _WIDEST_LOG))


class Segments(NamedTuple):
    """The segment of each position, and the bounds ``(segments + 1,)``, which are ``N`` in unused slots."""

    of: Array
    bounds: Array

    @classmethod
    def at(cls, cuts: Array, most: int | None = None) -> "Segments":
        """The segments that these cuts make. ``most`` gives room for more than a minimum span allows."""
        of, slots = running_sum(cuts * 1.0).astype(jnp.int32), (most or capacity(len(cuts))) + 1
        position = jnp.arange(len(cuts), dtype=jnp.int32)
        bounds = jnp.full(slots, len(cuts), jnp.int32).at[0].set(0)
        return cls(of, bounds.at[jnp.where(cuts, of, slots)].set(position, mode="drop"))

    @property
    def number(self) -> Array:
        """The number of segments."""
        return self.of[-1] + 1

    def sums(self, *values: Array) -> Array:
        """Each segment's sum of each of ``values``, shape ``(len(values), segments)``."""
        return jnp.diff(totals_before(running_sum(jnp.stack(values)), self.bounds), axis=1)


def past(series: Series, state: State, baseline: Array) -> Array:
    """What serves as a lag, shape ``(20 + N,)``, by the conventions of ``CountSeries``."""
    values = jnp.where(state.spikes, state.means, series.counts) / baseline
    early = series.rows[: 4 * PRESAMPLE]
    usable = ~state.spikes[early] & (jnp.arange(len(early)) < series.n)
    usable &= (np.tri(len(early)) @ usable) <= PRESAMPLE
    first = jnp.sum(values[early] * usable) / jnp.maximum(usable.sum(), 1)
    filled = jnp.where(series.source < 0, first, take(values, jnp.maximum(series.source, 0)))
    return jnp.concatenate([jnp.full(MAX_ORDER, first), filled])


def carried(series: Series, state: State, baseline: Array, segments: Segments) -> Array:
    """What the lags add to each mean."""
    lagged, size = past(series, state, baseline), len(baseline)

    def add(lag: Array, total: Array) -> Array:
        return total + take(state.alpha[:, lag], segments.of) * lax.dynamic_slice(
            lagged, [MAX_ORDER - 1 - lag], [size]
        )

    return baseline * series.by_lags(state, add, jnp.zeros(size))


def rough_levels(counts: Array, offset: Array, baseline: Array) -> Array:
    """The gamma that gives a stretch its total count, from three totals; never far below it if that is 0."""
    level = jnp.maximum(counts - offset, 0.01 * counts) / jnp.maximum(baseline, 1e-300)
    return jnp.where(counts > 0.5, jnp.maximum(level, GAMMA_FLOOR), GAMMA_FLOOR)


def fit_levels(series: Series, state: State, baseline: Array, segments: Segments) -> State:
    """Each segment's best gamma, with all else fixed, and the means that they give."""
    kept, counts = series.observed & ~state.spikes, series.counts
    offset = carried(series, state, baseline, segments)
    totals = segments.sums(counts * kept, offset * kept, baseline * kept)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gamma, _, steps = carry
        # Steps are relative to gamma, which keeps the running sums of all segments on one scale.
        own = take(gamma, segments.of) * baseline
        means = own + offset
        weight = kept * own / (means * (1 + state.kappa * means))
        slope, curvature = segments.sums(weight * (counts - means), weight * own * counts / means)
        step = jnp.where(totals[0] > 0.5, jnp.clip(slope / jnp.maximum(curvature, 1e-300), -0.8, 4), 0)
        is_spent = (step <= -0.8) & (slope > -1e-4)
        moved = jnp.where(is_spent, GAMMA_FLOOR, jnp.maximum(gamma * (1 + step), GAMMA_FLOOR))
        return moved, jnp.max(jnp.abs(slope * (moved / gamma - 1))), steps + 1

    gamma = lax.while_loop(
        lambda carry: (carry[1] > _LEVEL_TOLERANCE * state.dispersion) & (carry[2] < _LEVEL_STEPS),
        improve,
        (rough_levels(*totals), jnp.array(jnp.inf), jnp.array(0)),
    )[0]
    return state._replace(gamma=gamma, means=take(gamma, segments.of) * baseline + offset)
