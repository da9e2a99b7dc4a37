"""The constrained Newton step, solved exactly by principal pivoting.

Minimise ``g.d + d.H.d / 2`` over ``d >= lowest`` and ``sum(d[1:]) <= slack``. Its optimality conditions
are a linear complementarity problem in the step and one multiplier. Each pivot frees or binds one
variable, so the usual optimum, with most lags at zero, takes few of them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

_NEGLIGIBLE_GAIN = 1e-10
_FEW_LANES, _PIVOTS = 2, 4
_MASK = 31  # more than any variable
_State = TypeVar("_State")


def times(matrices: Array, vectors: Array) -> Array:
    """Each lane's matrix times its vector."""
    return jnp.sum(matrices * vectors[:, None], axis=2)


def _tableau(gradient: Array, hessian: Array, lowest: Array, slack: Array) -> Array:
    """Shape ``(lanes, width + 1, width + 3)``: the matrix, then offsets at ``d = 0`` and ``d = lowest``."""
    size = gradient.shape[1] + 1
    row, column = jnp.indices((size, size))[:, None]
    is_lag = lambda index: (index > 0) & (index < size - 1)  # noqa: E731
    border = 1.0 * (is_lag(row) & (column == size - 1)) - 1.0 * (is_lag(column) & (row == size - 1))
    matrix = jnp.pad(hessian, ((0, 0), (0, 1), (0, 1))) + border
    offset = jnp.concatenate([gradient, slack[:, None]], axis=1)
    shifted = offset + times(matrix[:, :, :-1], lowest)
    return jnp.concatenate([matrix, offset[:, :, None], shifted[:, :, None]], axis=2)


def _choose(tableau: Array, rank: Callable[[Array], Array]) -> Array:
    """Each lane's next pivot: the variable whose gain ranks highest, or -1 where no rank is positive."""
    variable = jnp.arange(tableau.shape[1])
    value = tableau[:, :, -1]
    curvature = tableau.at[:, variable, variable].get(mode="promise_in_bounds")
    gain = jnp.where((value < 0) & (curvature > 0), value * value / curvature, 0)
    ranks = jnp.where(gain > _NEGLIGIBLE_GAIN, rank(gain), 0).astype(float)
    # Positive floats are ordered as their bits are. With the variable in the last bits, one plain maximum
    # does the work of `argmax` and `max`, and the lowest variable still wins a tie.
    keys = lax.bitcast_convert_type(ranks, jnp.int64) & ~_MASK | (_MASK - variable)[None]
    best = jnp.max(keys, axis=1)
    return jnp.where(best > _MASK, _MASK - (best & _MASK), -1)


class _Pivot(NamedTuple):
    """The update ``tableau * kept_rows * kept_columns - column * row``, which exchanges one variable."""

    kept_rows: Array  # (lanes, rows): 0 for the variable, else 1
    kept_columns: Array
    column: Array
    row: Array

    @staticmethod
    def on(tableau: Array, variable: Array) -> "_Pivot":
        lane, index = jnp.arange(len(tableau)), jnp.maximum(variable, 0)
        row, column, curvature = (
            tableau.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for place in ((lane, index), (lane, slice(None), index), (lane, index, index))
        )
        inverse = jnp.where(variable >= 0, 1 / curvature, 0)[:, None]
        in_row, in_column = (jnp.arange(size)[None] == variable[:, None] for size in tableau.shape[1:])
        pivot_row = jnp.where(in_column, -1, row) * inverse
        return _Pivot(1.0 - in_row, 1.0 - in_column, jnp.where(in_row, 1, column), pivot_row)


class _Pivoting(NamedTuple):
    """A pivot is chosen in one turn and applied in the next."""

    tableau: Array
    free: Array  # (lanes, rows)
    variable: Array  # (lanes,): the next to be exchanged, or -1 where the lane is solved
    # A CPU carries its update, which is then a plain vector loop. An accelerator would spend launches on it.
    pivot: _Pivot | None
    turns: Array

    @staticmethod
    def begin(tableau: Array, rank: Callable[[Array], Array]) -> "_Pivoting":
        """An accelerator chooses its first pivot by ``rank``. A CPU spends an idle turn on that."""
        lanes, rows, columns = tableau.shape
        free = jnp.zeros((lanes, rows), bool)
        if lanes > _FEW_LANES:
            return _Pivoting(tableau, free, _choose(tableau, rank), None, jnp.array(1))
        down, across = jnp.ones((lanes, rows)), jnp.ones((lanes, columns))
        nothing = _Pivot(down, across, 0 * down, across)
        return _Pivoting(tableau, free, jnp.zeros(lanes, int), nothing, jnp.array(0))

    def unfinished(self) -> Array:
        return jnp.any((self.turns < 8 * self.free.shape[1]) & (self.variable >= 0))

    def advance(self, rank: Callable[[Array], Array]) -> "_Pivoting":
        pivot = self.pivot or _Pivot.on(self.tableau, self.variable)
        tableau = self.tableau * pivot.kept_rows[:, :, None] * pivot.kept_columns[:, None]
        tableau -= pivot.column[:, :, None] * pivot.row[:, None]
        variable, free = _choose(tableau, rank), self.free ^ (pivot.kept_rows == 0)
        return _Pivoting(tableau, free, variable, self.pivot and _Pivot.on(tableau, variable), self.turns + 1)


def _repeated(advance: Callable[[_State], _State], lanes: int) -> Callable[[_State], _State]:
    """An accelerator takes several pivots before it asks whether all are solved. A solved lane stays so."""
    if lanes <= _FEW_LANES:
        return advance
    return lambda state: lax.fori_loop(0, _PIVOTS, lambda _, inner: advance(inner), state, unroll=True)


def newton_step(
    gradient: Array, hessian: Array, lowest: Array, slack: Array, used: Array
) -> tuple[Array, Array]:
    """The step ``(lanes, width)``, zero outside the mask ``used``, and whether each lane was solved."""
    width = gradient.shape[1]
    eligible = jnp.pad(used, ((0, 0), (0, 1)), constant_values=True)

    def advance(state: _Pivoting) -> _Pivoting:
        # The intercept goes first, so that it wins where lags are collinear with it. Taking the largest
        # gain can cycle; taking the lowest index (Murty's rule) cannot.
        by_index = (state.turns == 0) | (state.turns > 2 * width + 2)
        return state.advance(lambda gain: jnp.where(eligible, jnp.where(by_index, 1.0, gain), 0))

    first = _Pivoting.begin(_tableau(gradient, hessian, lowest, slack), lambda _: eligible)
    tableau, free, last, *_ = lax.while_loop(_Pivoting.unfinished, _repeated(advance, len(used)), first)
    # Reading the step from the offsets at d = 0 keeps its error proportional to its own size.
    free = free[:, :-1]
    bound = jnp.where(free, 0, lowest)
    step = tableau[:, :-1, -2] + times(tableau[:, :-1, :width], bound)
    return jnp.where(free, jnp.maximum(step, lowest), lowest), last < 0


def nested_minima(gradient: Array, hessian: Array, lowest: Array, slack: Array, used: Array) -> Array:
    """The least value for each order, plus a constant, with later lags at ``lowest``: ``(lanes, width)``.

    Murty's rule touches a lag only once the problem of the lags before it is solved, so one run solves all.
    """
    width = gradient.shape[1]
    # The multiplier comes straight after the intercept.
    priority = jnp.pad(used * (width - jnp.arange(width))[None], ((0, 0), (0, 1)), constant_values=width)
    first = _Pivoting.begin(_tableau(gradient, hessian, lowest, slack), lambda _: priority)
    slopes = first.tableau[:, :, -1] * jnp.ones(width + 1).at[-1].set(-1)[None]

    def noted(state: _Pivoting, minima: Array) -> tuple[_Pivoting, Array]:
        value = jnp.sum(jnp.where(state.free, slopes * state.tableau[:, :, -1], 0), axis=1, keepdims=True) / 2
        index = state.variable[:, None]
        solved = (index < 0) | ((jnp.arange(width)[None] < index) & (index < width))
        return state, jnp.where(solved & jnp.isinf(minima), value, minima)

    def advance(carry: tuple[_Pivoting, Array]) -> tuple[_Pivoting, Array]:
        return noted(carry[0].advance(lambda _: priority), carry[1])

    start = noted(first, jnp.full_like(gradient, jnp.inf))
    return lax.while_loop(lambda carry: carry[0].unfinished(), _repeated(advance, len(used)), start)[1]
