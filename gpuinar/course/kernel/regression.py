"""One Gauss-Newton step in the shared terms and the shared lags, with the course profiled out.

The same quadratic model says which seasons and how many lags pay for themselves.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import in_one_piece, part, with_part
from gpuinar.course.kernel import state as course_state
from gpuinar.course.kernel.lines import Chain, Means, eliminate, lagged, responses, weighted
from gpuinar.course.kernel.state import CourseRules, CourseState, Observed, Pairs, Pieces, cut, take
from gpuinar.model import MAX_ORDER, shared_order_length
from gpuinar.segments.fitter.newton import newton_step

# The quadratic model holds while the baseline moves by no more than this, in logarithms.
_LONGEST_STEP = 1.0


def _with_zeros(sums: Array, width: int) -> Array:
    """With columns of zeros for the terms, after the four of the lines."""
    return jnp.concatenate([sums[..., :4], jnp.zeros((*sums.shape[:-1], width)), sums[..., 4:]], axis=-1)


def _with_lags(leading: Array, past: Array, scale: Array, last: Array, wide: bool) -> Array:
    """The rows ``leading``, then one for each lag's departure from 1, times ``scale``, and then ``last``."""

    def departure(lag: Array) -> Array:
        return scale * (lagged(past, lag, 0, len(scale)) - 1)

    if wide:
        return jnp.vstack([leading, jax.vmap(departure)(jnp.arange(MAX_ORDER)), last])

    # A CPU would stack computed rows a number at a time.
    def stacked() -> Array:
        rows = jnp.broadcast_to(last, (len(leading) + MAX_ORDER + 1, len(last)))
        add = lambda lag, rows: with_part(rows, departure(lag), len(leading) + lag)  # noqa: E731
        return lax.fori_loop(0, MAX_ORDER, add, lax.dynamic_update_slice_in_dim(rows, leading, 0, 0))

    return in_one_piece(stacked)


def _less_squares(total: Array, rows: Array, number: Array, wide: bool) -> Array:
    """``total`` less the products of ``rows`` ``(S, 2, D)``, which are 0 from ``number`` on."""
    if wide:
        return total - jnp.einsum("sip,siq->pq", rows, rows)

    def subtract(piece: Array, total: Array) -> Array:
        one, other = part(rows, piece)
        return total - one[:, None] * one[None] - other[:, None] * other[None]

    return in_one_piece(lambda: lax.fori_loop(0, number, subtract, total))


def _moments(series: Observed, state: CourseState, means: Means, pieces: Pieces, has_terms: Array) -> Array:
    """The information of the terms and the 20 lags, with their score as a last row and column."""
    width = len(series.data.columns)
    source = jnp.concatenate([jnp.full(MAX_ORDER, -1), series.source])
    root, residual = weighted(series, state, means.values, 0.5 * (state.alpha.max() > 0))
    lines = responses(series, state, means, pieces).lines

    def one_chunk(used: int, first: Array, chunk: int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        here = partial(cut, first=first, length=chunk)
        with_past = partial(here, length=chunk + MAX_ORDER)
        lags = with_past(means.past)
        of = here(pieces.of)
        scale = here(means.carrier)[None]
        terms = here(means.values)[None] * here(series.data.columns[:used])
        if used:
            # A lag is a count over its own baseline, so the terms act through it too.
            at = jnp.maximum(with_past(source), 0)
            moves = (with_past(source) >= 0) & ~take(state.spikes, at)
            moving = (lags * moves)[None] * take(series.data.columns, at)

            def subtract(lag: Array, terms: Array) -> Array:
                return terms - scale * take(state.alpha[:, lag], of)[None] * lagged(moving, lag, 0, chunk)

            terms = series.by_lags(state.orders.max(), subtract, terms)
        leading = jnp.vstack([*map(here, lines), terms]) * here(root)[None]
        rows = _with_lags(leading, lags, scale[0] * here(root), here(residual), series.wide)
        return sums[0] + rows @ rows.T, pieces.with_products(sums[1], first, rows[:4], rows, series.wide)

    columns = 4 + width + MAX_ORDER + 1

    def sums(used: int) -> tuple[Array, Array]:
        size = columns - width + used
        empty = jnp.zeros((size, size)), pieces.no_products(4, size, series.wide)
        total, crossed = series.by_chunks(partial(one_chunk, used), empty)
        if used == width:
            return total, crossed
        return _with_zeros(_with_zeros(total, width).T, width), _with_zeros(crossed, width)

    # On a CPU, the narrowest program also serves series that have no terms, and spares them the work.
    skips = width == course_state.FEWEST_COLUMNS and not series.wide
    total, crossed = lax.cond(has_terms, partial(sums, width), partial(sums, 0)) if skips else sums(width)
    taken = eliminate(crossed, Chain.of(state.codes, pieces), series.wide)
    ridge = jnp.where(jnp.arange(columns - 4) < width, 1e-10, 1e-12) * jnp.diag(total)[4:] + 1e-30
    return _less_squares(total, taken, pieces.number, series.wide)[4:, 4:] + jnp.diag(ridge)


def _sweep(tableau: Array, index: Array, wanted: Array) -> Array:
    """Solve for one variable: its row then holds its step, and its diagonal minus its variance."""
    row, at = part(tableau, index), jnp.arange(len(tableau)) == index
    inverse = jnp.where(wanted, 1 / part(row, index), 0)
    at &= wanted
    row = jnp.where(at, -1, row)
    return jnp.where(at[:, None] | at[None], 0, tableau) - row[:, None] * (row * inverse)[None]


def _solve_terms(tableau: Array, coefficients: Array, used: Array) -> Array:
    """Take the unused terms to zero, and solve for the others."""
    dropped = tableau[:, : len(used)] @ jnp.where(used, 0, coefficients)
    tableau = tableau.at[:, -1].add(dropped).at[-1].add(dropped)

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau, left = carry
        index = jnp.argmax(left)
        return _sweep(tableau, index, tableau[index, index] > 0), left.at[index].set(False)

    return lax.while_loop(lambda carry: carry[1].any(), advance, (tableau, used))[0]


def _paying(tableau: Array, state: CourseState, pairs: Pairs) -> Array:
    """The pairs that earn their code length, by Wald's test if they are in and the score test if not."""
    width = len(state.coefficients)
    u, v = (tableau[:width, -1] + state.coefficients).reshape(-1, 2).T
    a, d = jnp.abs(jnp.diag(tableau)[:width]).reshape(-1, 2).T
    b = jnp.diag(tableau, 1)[:width:2] * jnp.where(state.active, -1, 1)
    second = jnp.where(pairs.size == 2, (v - u * b / a) ** 2 / jnp.maximum(d - b * b / a, 1e-9 * d), 0)
    net = jnp.where(pairs.size > 0, (u * u / a + second) / 2 - pairs.cost, 0)
    # Wald's test fails as a coefficient runs away, which it does where some days are always zero.
    is_large = (jnp.hypot(*state.coefficients.reshape(-1, 2).T) > _LONGEST_STEP) & ~pairs.slow
    net = jnp.where(is_large, jnp.maximum(net, 3 * pairs.cost + pairs.entry), net)
    together = pairs.group[:, None] == pairs.group[None]
    earned = together @ jnp.where(pairs.whole, net, jnp.maximum(net, 0))
    return pairs.forced | ((pairs.size > 0) & (earned > pairs.entry) & (pairs.whole | (net > 0)))


def _lag_step(
    tableau: Array, alpha: Array, order: Array, rules: CourseRules, series: Observed
) -> tuple[Array, Array]:
    """The step to the best alpha within the bounds, at the better of its order and the likeliest other."""
    hessian, score, n = tableau[:-1, :-1], tableau[:-1, -1], series.n

    def admit(swept: Array, lag: Array) -> tuple[Array, Array]:
        slope, curvature = part(swept[:, -1], lag), part(swept, lag, lag)
        wanted = (slope > 0) & (curvature > 0)
        return _sweep(swept, lag, wanted), jnp.where(wanted, slope**2 / curvature / 2, 0)

    at_zero = jnp.append(hessian @ alpha, 0)
    start = tableau.at[:, -1].add(at_zero).at[-1].add(at_zero)
    sweeps = partial(lax.scan, admit, start, jnp.arange(MAX_ORDER), unroll=series.wide)
    gains = in_one_piece(lambda: sweeps()[1], unless=series.wide)
    orders = jnp.arange(MAX_ORDER + 1)
    costs = shared_order_length(orders, n, jnp) - np.tri(MAX_ORDER + 1, MAX_ORDER, -1) @ gains
    is_allowed = (orders >= rules.min_order) & (orders <= rules.max_order)
    likeliest = jnp.argmin(jnp.where(is_allowed, costs, jnp.inf))
    tried = jnp.stack([likeliest, jnp.clip(order, rules.min_order, rules.max_order)])

    def both(values: Array) -> Array:  # The solver's first variable is an intercept, which is profiled out.
        return jnp.broadcast_to(jnp.pad(values, [(1, 0)] * values.ndim), (2, *(len(orders),) * values.ndim))

    used = (orders[None] > 0) & (orders[None] <= tried[:, None])
    slack = jnp.full(2, jnp.maximum(rules.ceiling - alpha.sum(), 0))
    problem = both(-score), both(hessian), both(-alpha), slack, used
    steps = in_one_piece(lambda: newton_step(*problem)[0][:, 1:], unless=series.wide)
    quadratic = jnp.sum(steps * (steps @ hessian / 2 - score[None]), axis=1)
    best = jnp.argmin(quadratic + shared_order_length(tried, n, jnp))
    return steps[best], tried[best]


def regress(
    series: Observed,
    state: CourseState,
    means: Means,
    pieces: Pieces,
    pairs: Pairs,
    rules: CourseRules,
    lags: Array,
) -> tuple[CourseState, Array]:
    """The state one step on, and the step's squared length in standard errors. Alpha moves if ``lags``."""
    width = len(state.coefficients)
    information = tableau = _moments(series, state, means, pieces, pairs.size.any())
    real = (jnp.arange(2)[None] < pairs.size[:, None]).ravel()
    if width:

        def choose(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            _, _, active, turn = carry
            tableau = _solve_terms(information, state.coefficients, jnp.repeat(active, 2) & real)
            paying = _paying(tableau, state, pairs)
            return tableau, active, jnp.where(rules.choose & (turn == 0), paying, active), turn + 1

        first_choice = tableau, state.active, state.active, jnp.array(0)
        tableau, active, *_ = lax.while_loop(
            lambda carry: (carry[3] == 0) | jnp.any(carry[1] != carry[2]), choose, first_choice
        )
        state = state._replace(active=active)
    used, moves = jnp.repeat(state.active, 2) & real, lags & ~rules.own_lags & ~rules.excerpt
    lag_step, order = _lag_step(tableau[width:, width:], state.alpha[0], state.orders[0], rules, series)
    lag_step *= moves
    step = jnp.where(used, tableau[:width, -1] - tableau[:width, width:-1] @ lag_step, 0)
    longest = jnp.abs(series.effect(step)).max() if width else 0.0
    share = _LONGEST_STEP / jnp.maximum(longest, _LONGEST_STEP)
    coefficients = jnp.where(used, state.coefficients + share * step, 0)
    alpha = jnp.maximum(state.alpha[0] + share * lag_step, 0) * (jnp.arange(MAX_ORDER) < order)
    alpha *= rules.ceiling / jnp.maximum(alpha.sum(), rules.ceiling)
    moved = jnp.concatenate([jnp.where(used, step, -state.coefficients), lag_step])
    state = state._replace(
        coefficients=coefficients,
        covariance=jnp.where(used[:, None] & used[None], -tableau[:width, :width], 0),
        alpha=jnp.where(moves, alpha[None], state.alpha),
        orders=jnp.where(moves, order, state.orders).astype(state.orders.dtype),
    )
    return state, moved @ information[:-1, :-1] @ moved
