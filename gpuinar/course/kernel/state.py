"""What the course kernel reads and writes, for one series padded to ``N`` positions and ``S`` segments.

The ``Q`` columns of the shared terms come in pairs, which enter and leave the model together.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import in_one_piece, part, running_total, with_part
from gpuinar.model import BEND, MAX_ORDER, STEP
from gpuinar.segments.fitter.sums import Either

# With STEP and BEND, the bit of a segment's code that says that it has a slope.
SLOPED = 4
# The ways in which a segment can start.
SHIFT, FLAT, FRESH, TURN, PLATEAU = CODES = (
    STEP | SLOPED,
    STEP | BEND,
    STEP | BEND | SLOPED,
    BEND | SLOPED,
    BEND,
)
# The smallest size class of Q, after none.
FEWEST_COLUMNS = 32
# What a position may be pinned to hold.
ANY_CHANGE, A_STEP = 1, 2


class CourseData(NamedTuple, Generic[Either]):
    counts: Either  # (N,): -1 where missing
    log_exposure: Either  # (N,), centred
    columns: Either  # (Q, N), centred and scaled; float32, as they are the bulk of a long series
    pins: Either  # (N,): 0, ANY_CHANGE or A_STEP


class Pairs(NamedTuple, Generic[Either]):
    """How each pair of columns is chosen. Every field has shape ``(Q / 2,)``."""

    size: Either  # how many of its two columns are real
    cost: Either  # its code length
    forced: Either
    group: Either  # the season that it belongs to
    whole: Either  # its group enters whole or not at all
    entry: Either  # the code length of its group as such
    slow: Either  # it could stand in for a change, or a change for it


class CourseRules(NamedTuple, Generic[Either]):
    """The options of a fit. All are single values."""

    span: Either  # the fewest rows in a segment
    spike_span: Either  # a run of spikes is shorter than this; 0 if there are to be none
    min_order: Either
    max_order: Either
    ceiling: Either  # on the sum of the shared lags
    dispersion: Either  # 0 to estimate it
    variance: Either  # 0 for Poisson's form, 1 to choose, 2 for the negative binomial's
    trend: Either  # the column of a slope that all segments share, or -1
    steps: Either  # the level may jump, and be flat
    slopes: Either
    changes: Either  # their number, or -1 if it is free
    placed: Either  # there are no changes but at the pins
    own_lags: Either  # the paper's segments: each keeps the alpha that it came with, and a flat gamma
    choose: Either  # seasons may enter and leave
    frozen: Either  # the variance and the spikes stay as they came
    excerpt: Either  # of a much longer series, which has settled the lags and whether there are slopes


class CourseState(NamedTuple, Generic[Either]):
    codes: Either  # (N,): one of CODES where a segment starts, and otherwise 0
    logs: Either  # (N,): the logarithm of the course, or of gamma
    alpha: Either  # (S, 20)
    orders: Either  # (S,)
    coefficients: Either  # (Q,)
    active: Either  # (Q / 2,)
    covariance: Either  # (Q, Q)
    dispersion: Either
    kappa: Either
    spikes: Either  # (N,)
    stand_ins: Either  # (N,): what serves as a lag in place of a spike
    means: Either  # (N,)


def code_table(bit: int) -> np.ndarray:
    """Whether each of ``CODES`` has this bit, as a column."""
    return (np.array(CODES)[:, None] & bit) > 0


_BLOCK = 32
# Products are summed for so many positions and columns at once on a CPU, and pieces on an accelerator.
_TILE, _COLUMNS, _PAGE = 32, 5, 32


def running_sum(values: Array, wide: bool) -> Array:
    """The cumulative sum along the last axis, whose length is a power of two or a multiple of 2**20.

    An accelerator takes triangular products, which need fewer launches than XLA's own.
    """
    size = values.shape[-1]
    if not wide:
        return running_total(values)
    if size <= _BLOCK:
        return values @ np.tri(size).T
    within = (values.reshape(-1, _BLOCK) @ np.tri(_BLOCK).T).reshape(*values.shape[:-1], -1, _BLOCK)
    before = running_sum(jnp.pad(within[..., :-1, -1], [(0, 0)] * (values.ndim - 1) + [(1, 0)]), wide)
    return (within + before[..., None]).reshape(values.shape)


def take(values: Array, at: Array) -> Array:
    """``values[..., at]`` for indices that are known to lie within it, which spares XLA their checks."""
    axis = values.ndim - 1
    axes = lax.GatherDimensionNumbers(tuple(range(axis)), (axis,), (axis,))
    slice_shape = (*values.shape[:-1], 1)
    return lax.gather(values, lax.expand_dims(at, [-1]), axes, slice_shape, mode="promise_in_bounds")


def cut(values: Array, first: Array | int, length: int) -> Array:
    """``values[..., first : first + length]``, which is known to lie within it."""
    return lax.dynamic_slice_in_dim(values, first, length, -1, allow_negative_indices=False)


def moved(values: Array, by: int) -> Array:
    """``values[..., t + by]`` at each ``t``, with zeros from beyond the ends."""
    return lax.pad(values, np.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [(-by, by, 0)])


class Pieces(NamedTuple):
    of: Array  # (N,): each position's piece
    ages: Array  # (N,): how far it is into that piece
    bounds: Array  # (slots + 1,): N in unused slots

    @classmethod
    def at(cls, starts: Array, slots: int, wide: bool) -> "Pieces":
        position = jnp.arange(len(starts), dtype=jnp.int32)
        starts &= position > 0
        bounds = jnp.where(jnp.arange(slots + 1) == 0, 0, len(starts)).astype(jnp.int32)
        if wide:
            of = running_sum(starts * 1.0, wide).astype(jnp.int32)
            bounds = bounds.at[jnp.where(starts, of, slots + 1)].set(position, mode="drop")
            return cls(of, position - take(bounds, of), bounds)

        def walk(carry: tuple[Array, Array, Array], at: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (here, begins), (piece, start, bounds) = at, carry
            piece, start = piece + begins, jnp.where(begins, here, start)
            return (piece, start, with_part(bounds, start, piece)), (piece, here - start)

        steps = position, starts
        (*_, bounds), (of, ages) = in_one_piece(
            lambda: lax.scan(walk, (jnp.int32(0), jnp.int32(0), bounds), steps)
        )
        return cls(of, ages, bounds)

    @property
    def number(self) -> Array:
        return self.of[-1] + 1

    def firsts(self, values: Array) -> Array:
        """``values`` at each piece's start. Unused slots have the last position's."""
        return take(values, jnp.minimum(self.bounds[:-1], len(self.of) - 1))

    def sums(self, *values: Array, wide: bool) -> Array:
        """Each piece's sum of each of ``values``, shape ``(len(values), slots)``."""
        if wide:
            running = take(running_sum(jnp.stack(values), wide), jnp.maximum(self.bounds - 1, 0))
            return jnp.diff(jnp.where(self.bounds[None] > 0, running, 0), axis=1)

        def add(sums: list[Array], at: tuple[Array, ...]) -> tuple[list[Array], None]:
            piece, pairs = at[0], zip(sums, at[1:], strict=True)
            return [with_part(old, part(old, piece) + new, piece) for old, new in pairs], None

        zeros = [jnp.zeros(len(self.bounds) - 1)] * len(values)
        return in_one_piece(lambda: jnp.stack(lax.scan(add, zeros, (self.of, *values))[0]))

    def slopes(self, state: CourseState) -> Array:
        rises = moved(state.logs, 1) - state.logs
        return self.firsts(jnp.where((state.codes & SLOPED) > 0, rises, 0))

    def no_products(self, left: int, right: int, wide: bool) -> Array:
        return jnp.zeros((len(self.bounds) + (_PAGE if wide else 0), left, right))

    def with_products(self, sums: Array, first: Array, left: Array, right: Array, wide: bool) -> Array:
        """Add each piece's part of ``left @ right.T``, whose columns are the positions from ``first`` on."""
        length = left.shape[1]
        of = cut(self.of, first, length)

        def add_page(index: Array, sums: Array) -> Array:
            lowest = of[0] + (_PAGE * index).astype(of.dtype)
            inside = of[None, None] == lowest + jnp.arange(_PAGE, dtype=of.dtype)[:, None, None]
            products = jnp.where(inside, left[None], 0).reshape(_PAGE * len(left), -1) @ right.T
            products = products.reshape(_PAGE, *sums.shape[1:])
            products += lax.dynamic_slice_in_dim(sums, lowest, _PAGE)
            return lax.dynamic_update_slice_in_dim(sums, products, lowest, 0)

        if wide:
            return lax.fori_loop(0, (of[-1] - of[0]) // _PAGE + 1, add_page, sums)

        # On a CPU, a product of matrices this thin takes ten times as long as a loop over the rows.
        def add_tile(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            at, sums = carry
            tile, piece = at & -_TILE, part(of, at)
            inside = jnp.where((cut(of, tile, _TILE) == piece)[None], cut(left, tile, _TILE), 0)

            # Both slices stop at the last column, so the last block may repeat some.
            def add_block(block: Array, products: Array) -> Array:
                column = block.astype(tile.dtype) * _COLUMNS
                corner = {"allow_negative_indices": False}
                other = lax.dynamic_slice(right, (column, tile), (_COLUMNS, _TILE), **corner)
                entries = jnp.sum(inside[:, None] * other[None], axis=2)
                return lax.dynamic_update_slice_in_dim(products, entries, column, 1, **corner)

            products = lax.fori_loop(0, -(-len(right) // _COLUMNS), add_block, jnp.zeros(sums.shape[1:]))
            after = jnp.clip(part(self.bounds, piece + 1) - first, at + 1, tile + _TILE).astype(at.dtype)
            return after, with_part(sums, part(sums, piece) + products, piece)

        blank = jnp.int32(0), sums
        return in_one_piece(lambda: lax.while_loop(lambda at: at[0] < length, add_tile, blank)[1])


_SETTLED = 1e-12


def along(
    link: Callable[..., tuple[Array, Array]],
    parts: tuple[Array, ...],
    shape: tuple[int, ...],
    number: Array,
    way: int,
    wide: bool,
) -> Array:
    """What is found for each of the first ``number`` segments, and zeros for the others.

    ``link(handed, *own_parts)`` returns what to hand on and what it found, both of this ``shape``. The
    segment that begins is handed zeros: the first if ``way`` is 1, and the last if it is -1.
    """
    whole = len(parts[0]), *shape

    def in_turn(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        j = turn if way > 0 else number - 1 - turn
        handed, output = link(carry[0], *(part(values, j) for values in parts))
        return handed, with_part(carry[1], output, j)

    # Each step makes one more segment exact. But a segment says ever less of those far off, so a few suffice.
    def all_at_once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        handed, output = jax.vmap(link)(carry[0], *parts)
        slot = lax.broadcasted_iota(int, whole, 0)
        has_giver = (slot >= way) & (slot < number + min(way, 0))
        handed = jnp.where(has_giver, jnp.roll(handed, way, axis=0), 0)
        moves = jnp.any(jnp.abs(handed - carry[0]) > _SETTLED * jnp.abs(handed))
        return handed, jnp.where(slot < number, output, 0), moves

    if wide:
        start = jnp.zeros(whole), jnp.zeros(whole), jnp.array(True)
        return lax.while_loop(lambda carry: carry[2], all_at_once, start)[1]
    return in_one_piece(lambda: lax.fori_loop(0, number, in_turn, (jnp.zeros(shape), jnp.zeros(whole)))[1])


# Beyond this, a trial baseline or level would overflow the sums. No fitted one comes near it.
WIDEST_LOG = 45.0
# The positions of a matrix product: on a CPU, and on an accelerator.
_CHUNKS = 2**10, 2**16
# The positions that a CPU takes through a whole formula, so that they stay in its nearest cache.
_STRETCH = 128
_Value = TypeVar("_Value")


class Observed(NamedTuple):
    """What no round changes. Arrays have shape ``(N,)``."""

    data: CourseData
    rules: CourseRules
    counts: Array
    observed: Array
    source: Array  # the last observed position up to each, or -1
    rows: Array  # the observed positions, in order
    rank: Array  # the number of observations before each position
    n: Array
    wide: bool  # on an accelerator, which wants few large steps

    @classmethod
    def of(cls, data: CourseData, rules: CourseRules, wide: bool) -> "Observed":
        observed = data.counts >= 0
        position = jnp.arange(len(data.counts), dtype=jnp.int32)
        so_far = running_sum(observed * 1.0, wide).astype(jnp.int32)
        rank = so_far - observed
        rows = jnp.zeros_like(position).at[jnp.where(observed, rank, len(rank))].set(position, mode="drop")
        source = jnp.where(so_far > 0, take(rows, jnp.maximum(so_far - 1, 0)), -1)
        counts = jnp.maximum(data.counts, 0)
        return cls(data, rules, counts, observed, source, rows, rank, so_far[-1] * 1.0, wide)

    def _fold(self, length: int, add: Callable[[Array, int, _Value], _Value], empty: _Value) -> _Value:
        if length >= len(self.counts):
            return add(np.int32(0), len(self.counts), empty)  # type: ignore[arg-type]
        turns = lax.div(self.source[-1], jnp.int32(length)) + 1
        return lax.fori_loop(jnp.int32(0), turns, lambda turn, sums: add(turn * length, length, sums), empty)

    def by_chunks(self, add: Callable[[Array, int, _Value], _Value], empty: _Value) -> _Value:
        """Fold ``add(first, length, sums)`` over chunks, as far as the last observation."""
        return self._fold(_CHUNKS[self.wide], add, empty)

    def by_stretches(self, add: Callable[[Array, int, _Value], _Value], empty: _Value) -> _Value:
        """The same for work that can be ``in_one_piece``. An accelerator takes all positions at once."""
        length = len(self.counts) if self.wide else _STRETCH
        return in_one_piece(lambda: self._fold(length, add, empty), unless=self.wide)

    def filled(self, work: Callable[[Array, int], _Value], padding: _Value) -> _Value:
        """``work(first, length)`` at each position. Past the last observation, ``padding`` may stay."""

        def fill(first: Array, length: int, whole: _Value) -> _Value:
            def put(old: Array, new: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(old, new, first, 0, allow_negative_indices=False)

            return jax.tree.map(put, whole, work(first, length))

        return self.by_stretches(fill, padding)

    def by_lags(self, highest: Array, add: Callable[[Array, _Value], _Value], total: _Value) -> _Value:
        """Fold ``add(lag, total)`` over the lags. A CPU skips those from ``highest`` on, which add 0."""
        if self.wide:
            return lax.fori_loop(0, MAX_ORDER, add, total, unroll=True)
        return lax.fori_loop(jnp.int32(0), highest, add, total)

    def baseline(self, coefficients: Array) -> Array:
        return jnp.exp(jnp.clip(self.data.log_exposure + self.effect(coefficients), -WIDEST_LOG, WIDEST_LOG))

    def effect(self, coefficients: Array) -> Array:
        """The columns times these coefficients. A CPU stops at the last that is not 0."""
        columns, zeros = self.data.columns, jnp.zeros(len(self.counts))
        if self.wide or not len(columns):
            return coefficients @ columns

        def add(column: Array, total: Array) -> Array:
            return total + part(coefficients, column) * part(columns, column)

        used = jnp.max(jnp.where(coefficients != 0, jnp.arange(1, len(columns) + 1), 0))
        return in_one_piece(lambda: lax.fori_loop(0, used, add, zeros))
