"""The constrained Newton step, solved exactly by principal pivoting.

Minimise ``g.d + d.H.d / 2`` over ``d >= lowest`` and ``sum(d[1:]) <= slack``. Its optimality conditions
are a linear complementarity problem in the step and one multiplier. Each pivot frees or binds one
variable, so the usual optimum, with most lags at zero, takes few of them.
"""

import jax.numpy as jnp
from jax import Array, lax

_NEGLIGIBLE_GAIN = 1e-10


def _tableau(gradient: Array, hessian: Array, lowest: Array, slack: Array) -> Array:
    """Shape ``(lanes, width + 1, width + 3)``: the matrix, then its offsets at ``d = 0`` and ``d = lowest``."""
    size = gradient.shape[1] + 1
    row, column = jnp.indices((size, size))[:, None]
    is_lag = lambda index: (index > 0) & (index < size - 1)  # noqa: E731
    border = 1.0 * (is_lag(row) & (column == size - 1)) - 1.0 * (is_lag(column) & (row == size - 1))
    matrix = jnp.pad(hessian, ((0, 0), (0, 1), (0, 1))) + border
    offset = jnp.concatenate([gradient, slack[:, None]], axis=1)
    shifted = offset + jnp.sum(matrix[:, :, :-1] * lowest[:, None, :], axis=2)
    return jnp.concatenate([matrix, offset[:, :, None], shifted[:, :, None]], axis=2)


def _pivot(tableau: Array, index: Array, wanted: Array) -> Array:
    """Exchange variable ``index`` for its complement, in the lanes where that is ``wanted``."""
    lanes = jnp.arange(len(tableau))
    row = tableau.at[lanes, index].get(mode="promise_in_bounds")
    column = tableau.at[lanes, :, index].get(mode="promise_in_bounds")
    inverse = jnp.where(wanted, 1 / row.at[lanes, index].get(mode="promise_in_bounds"), 0)[:, None]
    index = jnp.where(wanted, index, -1)[:, None]
    in_row, in_column = (jnp.arange(size)[None] == index for size in tableau.shape[1:])
    row = jnp.where(in_column, -1, row) * inverse
    column = jnp.where(in_row, 1, column)
    kept = jnp.where(in_row[:, :, None] | in_column[:, None, :], 0, tableau)
    return kept - column[:, :, None] * row[:, None, :]


def newton_step(
    gradient: Array, hessian: Array, lowest: Array, slack: Array, used: Array
) -> tuple[Array, Array]:
    """The step ``(lanes, width)``, zero outside the mask ``used``, and whether each lane was solved."""
    width = gradient.shape[1]
    eligible = jnp.pad(used, ((0, 0), (0, 1)), constant_values=True)
    variables = jnp.arange(width + 1)[None]

    def choose(tableau: Array, pivots: Array | int) -> tuple[Array, Array]:
        value, curvature = tableau[:, :, -1], jnp.diagonal(tableau, axis1=1, axis2=2)
        gain = jnp.where(eligible & (value < 0) & (curvature > 0), value * value / curvature, 0)
        # The intercept goes first, so that it wins where lags are collinear with it. Taking the
        # largest gain can cycle; taking the lowest index (Murty's rule) cannot.
        by_index = (pivots == 0) | (pivots > 2 * width + 2)
        rank = jnp.where(gain > _NEGLIGIBLE_GAIN, jnp.where(by_index, 1.0, gain), 0)
        return jnp.argmax(rank, axis=1), jnp.max(rank, axis=1) > 0

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        tableau, free, index, wanted, pivots = state
        tableau = _pivot(tableau, index, wanted)
        free ^= (variables == index[:, None]) & wanted[:, None]
        return tableau, free, *choose(tableau, pivots + 1), pivots + 1

    # The first turn pivots nothing and only chooses, which keeps one copy of `choose` in the kernel.
    idle = jnp.zeros(len(gradient), bool)
    first = (_tableau(gradient, hessian, lowest, slack), jnp.zeros_like(eligible), idle.astype(int), idle)
    tableau, free, _, unsolved, _ = lax.while_loop(
        lambda state: (state[4] < 0) | (state[3].any() & (state[4] < 8 * width + 8)),
        advance,
        (*first, jnp.array(-1)),
    )
    # Reading the step from the offsets at d = 0 keeps its error proportional to its own size.
    free = free[:, :-1]
    bound = jnp.where(free, 0, lowest)
    step = tableau[:, :-1, -2] + jnp.sum(tableau[:, :-1, :width] * bound[:, None, :], axis=2)
    return jnp.where(free, jnp.maximum(step, lowest), lowest), ~unsolved
