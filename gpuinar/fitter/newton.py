"""The constrained Newton step, solved exactly by principal pivoting.

Minimise ``g.d + d.H.d / 2`` over ``d >= lowest`` and ``sum(d[1:]) <= slack``. Its optimality conditions
are a linear complementarity problem in the step and one multiplier. Each pivot frees or binds one
variable, so the usual optimum, with most lags at zero, takes few of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_NEGLIGIBLE_GAIN = 1e-10


def times(matrices: Array, vectors: Array) -> Array:
    """Each lane's matrix times its vector."""
    return jnp.einsum("bij,bj->bi", matrices, vectors, precision="highest")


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


class _Pivot(NamedTuple):
    """The update ``tableau * kept_rows * kept_columns - column * row``, which exchanges one variable."""

    wanted: Array  # (lanes,)
    kept_rows: Array  # (lanes, rows): 0 for the variable, else 1
    kept_columns: Array
    column: Array
    row: Array


def _choose(tableau: Array, eligible: Array, pivots: Array) -> _Pivot:
    """Each lane's next pivot; one that changes nothing where the lane is solved."""
    lanes, rows, columns = tableau.shape
    lane, variable = jnp.arange(lanes), jnp.arange(rows)
    value, curvature = tableau[:, :, -1], tableau.at[:, variable, variable].get(mode="promise_in_bounds")
    gain = jnp.where(eligible & (value < 0) & (curvature > 0), value * value / curvature, 0)
    # The intercept goes first, so that it wins where lags are collinear with it. Taking the largest
    # gain can cycle; taking the lowest index (Murty's rule) cannot.
    by_index = (pivots == 0) | (pivots > 2 * rows)
    rank = jnp.where(gain > _NEGLIGIBLE_GAIN, jnp.where(by_index, 1.0, gain), 0)
    index, wanted = jnp.argmax(rank, axis=1), jnp.max(rank, axis=1) > 0
    row = tableau.at[lane, index].get(mode="promise_in_bounds")
    column = tableau.at[lane, :, index].get(mode="promise_in_bounds")
    inverse = jnp.where(wanted, 1 / curvature.at[lane, index].get(mode="promise_in_bounds"), 0)[:, None]
    in_row, in_column = (
        jnp.arange(size)[None] == jnp.where(wanted, index, -1)[:, None] for size in (rows, columns)
    )
    return _Pivot(
        wanted,
        1.0 - in_row,
        1.0 - in_column,
        jnp.where(in_row, 1, column),
        jnp.where(in_column, -1, row) * inverse,
    )


def newton_step(
    gradient: Array, hessian: Array, lowest: Array, slack: Array, used: Array
) -> tuple[Array, Array]:
    """The step ``(lanes, width)``, zero outside the mask ``used``, and whether each lane was solved."""
    lanes, width = gradient.shape
    eligible = jnp.pad(used, ((0, 0), (0, 1)), constant_values=True)

    # A pivot is chosen in one turn and applied in the next, which leaves the update a plain vector loop.
    def advance(state: tuple[Array, Array, _Pivot, Array]) -> tuple[Array, Array, _Pivot, Array]:
        tableau, free, pivot, pivots = state
        tableau = tableau * pivot.kept_rows[:, :, None] * pivot.kept_columns[:, None]
        tableau -= pivot.column[:, :, None] * pivot.row[:, None]
        return tableau, free ^ (pivot.kept_rows == 0), _choose(tableau, eligible, pivots), pivots + 1

    down, across = jnp.ones((lanes, width + 1)), jnp.ones((lanes, width + 3))
    nothing = _Pivot(jnp.ones(lanes, bool), down, across, 0 * down, across)
    state = (_tableau(gradient, hessian, lowest, slack), jnp.zeros_like(eligible), nothing, jnp.array(0))
    tableau, free, last, _ = lax.while_loop(
        lambda s: s[2].wanted.any() & (s[3] < 8 * width + 8), advance, state
    )
    # Reading the step from the offsets at d = 0 keeps its error proportional to its own size.
    free = free[:, :-1]
    bound = jnp.where(free, 0, lowest)
    step = tableau[:, :-1, -2] + times(tableau[:, :-1, :width], bound)
    return jnp.where(free, jnp.maximum(step, lowest), lowest), ~last.wanted
