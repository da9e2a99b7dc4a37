"""One Gauss-Newton step in the shared terms and the shared lags, with the segments' levels profiled out.

The same quadratic model says which seasons and how many lags pay for themselves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.field.kernel.frame import Segments, Series, past, running_sum, take, totals_before
from gpuinar.field.kernel.state import Pairs, Rules, State, capacity
from gpuinar.fitter.newton import newton_step
from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR, MAX_ORDER
from gpuinar.model.terms import shared_order_length

_LAGS = np.arange(1, MAX_ORDER + 1)
# The quadratic model holds while the baseline moves by no more than this, in logarithms.
_LONGEST_STEP = 1.0


def _moments(series: Series, state: State, baseline: Array, segments: Segments) -> Array:
    """The information of the terms and the 20 lags, with their score as a last row and column."""
    width, means = len(series.data.columns), state.means
    lagged = past(series, state, baseline)
    source = jnp.concatenate([jnp.full(MAX_ORDER, -1), series.source])
    variance = means * (1 + state.kappa * means) * state.dispersion
    # With lags, Fisher's weights alone can overshoot. Half the observed ones prevent it.
    observed_share = 0.5 * (state.alpha.max() > 0)
    root = jnp.sqrt((1 + observed_share * (series.counts / means - 1)) / variance)
    kept = series.observed & ~state.spikes
    residual, root = kept * (series.counts - means) / (variance * root), kept * root
    level = take(state.gamma, segments.of) * baseline

    def one_chunk(first: Array, chunk: int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        slots = min(capacity(chunk) + 1, len(state.gamma))  # the segments that one chunk can touch

        def cut(values: Array, extra: int = 0) -> Array:
            return lax.dynamic_slice_in_dim(values, first, chunk + extra, -1)

        lags, of, scale = cut(lagged, MAX_ORDER), cut(segments.of), cut(baseline)[None]
        terms = cut(means)[None] * cut(series.data.columns)
        if width:
            # A lag is a count over its own baseline, so the terms act through it too.
            at = jnp.maximum(cut(source, MAX_ORDER), 0)
            moves = (cut(source, MAX_ORDER) >= 0) & ~take(state.spikes, at)
            moving = (lags * moves)[None] * take(series.data.columns, at)

            def subtract(lag: Array, terms: Array) -> Array:
                earlier = lax.dynamic_slice_in_dim(moving, MAX_ORDER - 1 - lag, chunk, 1)
                return terms - scale * take(state.alpha[:, lag], of)[None] * earlier

            terms = series.by_lags(state, subtract, terms)
        shifted = jax.vmap(lambda lag: lax.dynamic_slice(lags, [MAX_ORDER - lag], [chunk]))(_LAGS)
        rows = jnp.vstack([terms, scale * shifted, cut(level)[None]]) * cut(root)[None]
        rows = jnp.vstack([rows, cut(residual)[None]])
        lowest = jnp.minimum(of[0], len(state.gamma) - slots)
        bounds = jnp.clip(lax.dynamic_slice_in_dim(segments.bounds, lowest, slots + 1) - first, 0, chunk)
        crossed = jnp.diff(totals_before(running_sum(rows * rows[-2:-1]), bounds), axis=1)
        crossed += lax.dynamic_slice_in_dim(sums[1], lowest, slots, 1)
        return sums[0] + rows @ rows.T, lax.dynamic_update_slice_in_dim(sums[1], crossed, lowest, 1)

    # The products of all columns, and each segment's products of them with its level's.
    columns = width + MAX_ORDER + 2
    empty = (jnp.zeros((columns, columns)), jnp.zeros((columns, len(state.gamma))))
    total, crossed = series.by_chunks(one_chunk, empty)
    is_free = (state.gamma > 1.5 * GAMMA_FLOOR) & (crossed[-2] > 1e-12 * total[-2, -2])
    profiled = total - (crossed * jnp.where(is_free, 1 / crossed[-2], 0)[None]) @ crossed.T
    ridge = jnp.where(jnp.arange(len(total)) < width, 1e-10, 1e-13) * jnp.diag(total) + 1e-30
    wanted = np.append(np.arange(len(total) - 2), len(total) - 1)
    return (profiled + jnp.diag(ridge))[wanted][:, wanted]


def _sweep(tableau: Array, index: Array, wanted: Array) -> Array:
    """Solve for one variable: its row then holds its step, and its diagonal minus its variance."""
    row, at = tableau[index], jnp.arange(len(tableau)) == index
    inverse = jnp.where(wanted, 1 / row[index], 0)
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


def _paying(tableau: Array, state: State, pairs: Pairs) -> Array:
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
    tableau: Array, alpha: Array, order: Array, rules: Rules, series: Series
) -> tuple[Array, Array]:
    """The step to the best alpha within the bounds, at the better of its order and the likeliest other."""
    hessian, score, n = tableau[:-1, :-1], tableau[:-1, -1], series.n

    def admit(swept: Array, lag: Array) -> tuple[Array, Array]:
        wanted = (swept[lag, -1] > 0) & (swept[lag, lag] > 0)
        return _sweep(swept, lag, wanted), jnp.where(wanted, swept[lag, -1] ** 2 / swept[lag, lag] / 2, 0)

    at_zero = jnp.append(hessian @ alpha, 0)
    start = tableau.at[:, -1].add(at_zero).at[-1].add(at_zero)
    gains = lax.scan(admit, start, jnp.arange(MAX_ORDER), unroll=series.wide)[1]
    orders = jnp.arange(MAX_ORDER + 1)
    costs = shared_order_length(orders, n, jnp) - np.tri(MAX_ORDER + 1, MAX_ORDER, -1) @ gains
    likeliest = jnp.argmin(
        jnp.where((orders >= rules.min_order) & (orders <= rules.max_order), costs, jnp.inf)
    )
    tried = jnp.stack([likeliest, jnp.clip(order, rules.min_order, rules.max_order)])

    def both(values: Array) -> Array:  # The solver's first variable is an intercept, which is profiled out.
        return jnp.broadcast_to(jnp.pad(values, [(1, 0)] * values.ndim), (2, *(len(orders),) * values.ndim))

    used = (orders[None] > 0) & (orders[None] <= tried[:, None])
    slack = jnp.full(2, ALPHA_CEILING - alpha.sum())
    steps = newton_step(both(-score), both(hessian), both(-alpha), slack, used)[0][:, 1:]
    best = jnp.argmin(
        jnp.sum(steps * (steps @ hessian / 2 - score[None]), axis=1) + shared_order_length(tried, n, jnp)
    )
    return steps[best], tried[best]


def regress(
    series: Series, state: State, baseline: Array, segments: Segments, pairs: Pairs, rules: Rules, lags: Array
) -> tuple[State, Array]:
    """The state one step on, and the step's squared length in standard errors. Alpha moves if ``lags``."""
    width = len(state.coefficients)
    information = tableau = _moments(series, state, baseline, segments)
    real = (jnp.arange(2)[None] < pairs.size[:, None]).ravel()
    if width:

        def choose(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            _, _, active, turn = carry
            tableau = _solve_terms(information, state.coefficients, jnp.repeat(active, 2) & real)
            paying = _paying(tableau, state, pairs)
            return tableau, active, jnp.where(rules.choose & (turn == 0), paying, active), turn + 1

        tableau, active, *_ = lax.while_loop(
            lambda carry: (carry[3] == 0) | jnp.any(carry[1] != carry[2]),
            choose,
            (tableau, state.active, state.active, jnp.array(0)),
        )
        state = state._replace(active=active)
    used, moves = jnp.repeat(state.active, 2) & real, lags & ~rules.own_lags
    lag_step, order = _lag_step(tableau[width:, width:], state.alpha[0], state.orders[0], rules, series)
    lag_step *= moves
    step = jnp.where(used, tableau[:width, -1] - tableau[:width, width:-1] @ lag_step, 0)
    longest = jnp.abs(step @ series.data.columns).max() if width else 0.0
    share = _LONGEST_STEP / jnp.maximum(longest, _LONGEST_STEP)
    coefficients = jnp.where(used, state.coefficients + share * step, 0)
    alpha = jnp.maximum(state.alpha[0] + share * lag_step, 0) * (jnp.arange(MAX_ORDER) < order)
    alpha *= ALPHA_CEILING / jnp.maximum(alpha.sum(), ALPHA_CEILING)
    moved = jnp.concatenate([jnp.where(used, step, -state.coefficients), lag_step])
    state = state._replace(
        coefficients=coefficients,
        covariance=jnp.where(used[:, None] & used[None], -tableau[:width, :width], 0),
        alpha=jnp.where(moves, alpha[None], state.alpha),
        orders=jnp.where(moves, order, state.orders).astype(state.orders.dtype),
    )
    return state, moved @ information[:-1, :-1] @ moved
