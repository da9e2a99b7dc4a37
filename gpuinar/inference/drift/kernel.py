"""A drifting level, compiled: a Kalman filter of one series at every point of ``Drifts`` at once.

    response[t] = columns[t] . b + level[t] + lasting[t] + noise[t]

The level and its slope take random steps, and the lasting noise is an autoregression. The columns go through
the same filter as the response, which leaves a least-squares problem for ``b`` (de Jong's augmented filter).
The filter stops at each of several origins. There it weighs the points by the rows so far, and looks ahead.

In shapes, G counts the points, K the columns and F the rows ahead.
Variances are in units of the noise of one step, whose own size is estimated.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, sigmoid, softmax

from gpuinar.common.loops import inverse_root, part

POINTS = 192
# Multiples of the powers of this root of x**5 = x + 1 fill a cube of four dimensions evenly.
_ROOT = 1.1673039782614187


class Drifts(NamedTuple):
    """Each field has shape ``(POINTS,)``. The points are equally likely before any count is seen."""

    lasting: Any  # the share of the noise that carries over from step to step
    memory: Any  # its correlation with the step before
    level: Any  # the variance of a step of the level's random walk
    slope: Any  # and of the slope's

    def variance_over(self, rows: Any) -> Any:
        """Of the level, after so many rows."""
        return self.level * rows + self.slope * rows**3 / 3


def _between(low: float, high: float, share: np.ndarray) -> np.ndarray:
    return low * (high / low) ** share


@lru_cache(maxsize=512)
def drifts_for(rows: int, has_slope: bool) -> Drifts:
    """For a history of so many rows. In a quarter of the points each: nothing walks, one does, or both.

    A walk ranges from one that the whole history could not show to one that drowns the noise.
    """
    number = np.arange(POINTS)
    steps = np.outer(_ROOT ** -np.arange(1.0, 5), number // 4 + 50 * (number % 4))
    lasting, memory, level, slope = (0.5 + steps) % 1
    level_walks, slope_walks = number % 2 == 1, (number % 4 >= 2) & has_slope
    of_level = np.where(level_walks, _between(3 / rows**2, 10, level), 0.0)
    of_slope = np.where(slope_walks, _between(30 / rows**4, 0.3, slope), 0.0)
    return Drifts(lasting, 0.9 * memory, of_level, of_slope)


class FilterRows(NamedTuple):
    """The history, then the follow-up, then padding."""

    response: Any  # the log of the count over its baseline
    noise: Any  # its variance, up to a factor; 0 leaves the row out
    columns: Any  # (rows, K)
    baseline: Any  # what the row weighs in a total; 0 leaves it out
    kappa: Any  # at a mean m, the noise is ``(1 / m + kappa) / FilterDesign.unit``


class Priors(NamedTuple):
    """What is believed of each column's coefficient beforehand. Each field has shape ``(K,)``."""

    variance: Any  # if the column matters
    is_optional: Any
    log_odds: Any  # that an optional column matters
    known_from: Any  # the first origin from which it may be used to look ahead
    turn: Any  # of an earlier bend, what a unit of its coefficient adds to the slope a row; otherwise 0


class Origins(NamedTuple):
    """Where the filter stops, in order."""

    row: Any
    rounds: Any  # of weighing the columns there


class FilterDesign(NamedTuple):
    rows: FilterRows
    priors: Priors
    origins: Origins
    drifts: Drifts
    unit: Any
    least_scale: Any  # the floor under the factor of the variances


class Spread(NamedTuple):
    """A variance that is itself uncertain: the mean and the variance of its log over the points."""

    log_mean: Any
    log_variance: Any


class Outlook(NamedTuple):
    log_rate: Any  # (F,): the expected response
    single: Spread  # (F,): of one row's log count
    running: Spread  # (F,): of the log of the total so far
    single_noise: Any  # (F,): the parts of those two that are yet to happen, and not errors of estimation
    running_noise: Any
    coefficients: Any  # (K,)
    errors: Spread  # (K,)
    chances: Any  # (K,): that each column matters
    freedom: Any  # the rows less the coefficients that they paid for
    steady: Any  # the variance of the noise, lasting or not
    drift_chance: Any  # that the level has drifted by more than the noise


class _Filter(NamedTuple):
    states: Array  # (3, G, K + 1): level, slope and lasting noise, for each column and then the response
    covariance: Array  # (3, 3, G)
    products: Array  # (G, K + 1, K + 1): of the standardised innovations
    log_determinant: Array  # (G,)
    seen: Array


class _Belief(NamedTuple):
    variances: Array  # (K,): the priors for the next round
    chances: Array  # (K,)
    scale: Array  # (G,)
    weights: Array  # (G,)
    freedom: Array  # (G,)
    coefficients: Array  # (G, K)
    root: Array  # (G, K, K): the coefficients' covariance is ``scale * root' root``


def _moved(states: Array, memory: Array) -> Array:
    """One step on, along the first axis. Any entries after the third stay."""
    return jnp.stack([states[0] + states[1], states[1], memory * states[2], *states[3:]])


def _spread_on(covariance: Array, drifts: Drifts) -> Array:
    size, memory = len(covariance), drifts.memory[None]
    shocks = [drifts.level, drifts.slope, drifts.lasting * (1 - drifts.memory**2)]
    added = jnp.stack(shocks + [jnp.zeros(len(drifts.level))] * (size - 3))
    return _moved(_moved(covariance, memory).swapaxes(0, 1), memory) + jnp.eye(size)[..., None] * added[None]


def _unfiltered(design: FilterDesign) -> _Filter:
    points, width = len(design.drifts.level), design.rows.columns.shape[1]
    states = jnp.zeros((3, points, width + 1))
    covariance = jnp.diag(jnp.array([0.0, 0.0, 1.0]))[..., None] * design.drifts.lasting[None, None]
    products = jnp.zeros((points, width + 1, width + 1))
    return _Filter(states, covariance, products, jnp.zeros(points), jnp.zeros(()))


def _filtered(row: Array, state: _Filter, design: FilterDesign) -> _Filter:
    """The filter after one more row. Its states are always those predicted for the next."""
    rows, drifts = design.rows, design.drifts
    is_seen = rows.noise[row] > 0
    values = jnp.append(rows.columns[row], rows.response[row])
    innovations = values[None] - state.states[0] - state.states[2]
    shared = state.covariance[0] + state.covariance[2]
    variance = shared[0] + shared[2] + (1 - drifts.lasting) * rows.noise[row]
    precision = jnp.where(is_seen, 1 / variance, 0)
    gain = shared * precision[None]
    return _Filter(
        _moved(state.states + gain[..., None] * innovations[None], drifts.memory[:, None]),
        _spread_on(state.covariance - gain[:, None] * shared[None], drifts),
        state.products + (precision[:, None] * innovations)[:, :, None] * innovations[:, None],
        state.log_determinant + jnp.where(is_seen, jnp.log(variance), 0),
        state.seen + is_seen,
    )


def _weighed(belief: _Belief, state: _Filter, design: FilterDesign) -> _Belief:
    """One round: the coefficients and each point's evidence under the priors, and then new priors."""
    variances, eye = belief.variances[None], jnp.eye(len(belief.variances))[None]
    ridge = belief.scale[:, None] / variances
    products = state.products[:, :-1, :-1]
    ridged = ridge + 1e-11 * jnp.diagonal(products, axis1=1, axis2=2)
    root = jax.vmap(inverse_root)(products + ridged[:, None] * eye, ridged)
    explained = (root * state.products[:, None, -1, :-1]).sum(2)
    coefficients, inverse = (root * explained[..., None]).sum(1), (root**2).sum(1)

    penalty = (coefficients**2 / variances).sum(1)
    squares = jnp.maximum(state.products[:, -1, -1] - (explained**2).sum(1) - belief.scale * penalty, 0)
    spent = (1 - ridge * inverse).sum(1)
    freedom = jnp.maximum(state.seen - spent, 1)
    scale = jnp.maximum(squares / freedom, design.least_scale / (1 + design.drifts.level))
    volume = spent * jnp.log(belief.scale) - jnp.log(jnp.diagonal(root, axis1=1, axis2=2) ** 2 * ridge).sum(1)
    evidence = -(state.log_determinant + volume + freedom * jnp.log(scale) + squares / scale + penalty) / 2

    errors = inverse * belief.scale[:, None]
    chances, wanted = _relevance(coefficients, errors, variances, evidence, freedom, design.priors)
    # Columns that stand in for each other would take turns if each moved the whole way.
    renewed = jnp.where(design.priors.is_optional, wanted**0.6 * belief.variances**0.4, belief.variances)
    return _Belief(renewed, chances, scale, softmax(evidence), freedom, coefficients, root)


def _relevance(
    coefficients: Array, errors: Array, variances: Array, evidence: Array, freedom: Array, priors: Priors
) -> tuple[Array, Array]:
    """The chance that each column matters, given the others, and the expected square of its coefficient."""
    information = jnp.maximum(1 / errors - 1 / variances, 0)
    score = coefficients / errors
    slab, freedom = priors.variance[None], freedom[:, None]

    def gain(variance: Any) -> Array:
        return score**2 * variance / (1 + variance * information)

    def evidence_under(variance: Any) -> Array:
        squares = jnp.maximum(1 + (gain(variances) - gain(variance)) / freedom, 0.05)
        volume = jnp.log1p(variance * information) - jnp.log1p(variances * information)
        return evidence[:, None] - (volume + freedom * jnp.log(squares)) / 2

    inside = evidence_under(slab)
    chances = sigmoid(priors.log_odds + logsumexp(inside, axis=0) - logsumexp(evidence_under(0.0), axis=0))
    error = slab / (1 + slab * information)
    square = (softmax(inside, axis=0) * ((score * error) ** 2 + error)).sum(0)
    return chances, jnp.maximum(chances * square, 1e-10 * priors.variance)


def _spread(variances: Array, means: Array, weights: Array) -> Spread:
    """Over the points, which are the last axis. That their means differ is part of the variance."""
    centre = (means * weights[None]).sum(1, keepdims=True)
    between = ((means - centre) ** 2 * weights[None]).sum(1, keepdims=True)
    logs = jnp.log(jnp.maximum(variances + between, 1e-30))
    mean = logs @ weights
    return Spread(mean, (logs - mean[:, None]) ** 2 @ weights)


def _walks(covariance: Array, shares: Array, drifts: Drifts) -> tuple[Array, Array]:
    """The variance that the states give each row ahead, and the sum so far of ``shares`` times those."""

    def step(joint: Array, share: Array) -> tuple[Array, tuple[Array, Array]]:
        def added(states: Array) -> Array:
            return jnp.stack([*states[:3], states[3] + share * (states[0] + states[2])])

        joint = added(added(joint).swapaxes(0, 1))
        return _spread_on(joint, drifts), (joint[0, 0] + 2 * joint[0, 2] + joint[2, 2], joint[3, 3])

    return lax.scan(step, jnp.pad(covariance, ((0, 1), (0, 1), (0, 0))), shares)[1]


def _outlook(origin: Array, state: _Filter, belief: _Belief, design: FilterDesign, ahead: int) -> Outlook:
    rows = FilterRows(*(lax.dynamic_slice_in_dim(field, origin, ahead) for field in design.rows))
    drifts, weights, scale = design.drifts, belief.weights, belief.scale[None]
    steps = jnp.arange(ahead, dtype=float)[:, None, None]
    level, slope, lasting = state.states[:, None]
    paths = level + steps * slope + drifts.memory[None, :, None] ** steps * lasting  # (F, G, K + 1)
    columns = jnp.where((design.priors.known_from <= origin)[None], rows.columns, 0)
    loadings = columns[:, None] - paths[..., :-1]
    means = paths[..., -1] + (loadings * belief.coefficients[None]).sum(2)
    log_rate = means @ weights

    expected = rows.baseline * jnp.exp(jnp.clip(log_rate, -100, 100))
    totals = jnp.maximum(expected.cumsum(), 1e-100)[:, None]
    relative = jnp.where(expected > 0, 1 / expected + rows.kappa, 0) / design.unit
    noise = relative[:, None] * (1 - drifts.lasting)[None]
    summed_noise = (expected[:, None] ** 2 * noise).cumsum(0)
    # A course that has bent may bend again, as often and as much.
    bends = ((belief.coefficients * design.priors.turn[None]) ** 2).sum(1) / jnp.maximum(origin, 1)
    onward = drifts._replace(slope=drifts.slope + bends / belief.scale)
    walk, summed_walk = _walks(state.covariance, expected, onward)
    both = jnp.concatenate([loadings, (expected[:, None, None] * loadings).cumsum(0)])
    estimation = (jnp.einsum("gjk,fgk->fgj", belief.root, both) ** 2).sum(2)

    summed = (summed_noise + summed_walk + estimation[ahead:]) / totals**2
    return Outlook(
        log_rate,
        _spread(scale * (noise + walk + estimation[:ahead]), means, weights),
        _spread(scale * summed, (expected[:, None] * means).cumsum(0) / totals, weights),
        jnp.exp(jnp.log(scale * (noise + walk) + 1e-30) @ weights),
        jnp.exp(jnp.log(scale * (summed_noise + summed_walk) / totals**2 + 1e-30) @ weights),
        weights @ belief.coefficients,
        _spread(scale * (belief.root**2).sum(1).T, belief.coefficients.T, weights),
        belief.chances,
        belief.freedom @ weights,
        belief.scale @ weights,
        (drifts.variance_over(state.seen) > 1) @ weights,
    )


def look_ahead(design: FilterDesign, *, ahead: int) -> Outlook:
    """The outlook from each origin, along a new first axis. None depends on a response from its origin on."""
    points, width = len(design.drifts.level), design.rows.columns.shape[1]

    def stage(carry: tuple[Array, _Filter, _Belief], origin: Origins) -> tuple[Any, Outlook]:
        first, state, belief = carry
        state = lax.fori_loop(first, origin.row, lambda row, old: _filtered(row, old, design), state)
        belief = lax.fori_loop(0, origin.rounds, lambda _, old: _weighed(old, state, design), belief)
        return (origin.row, state, belief), _outlook(origin.row, state, belief, design, ahead)

    ones = jnp.ones(points)
    chances = jnp.where(design.priors.is_optional, sigmoid(design.priors.log_odds), 1)
    prior = chances * design.priors.variance, chances, 4 * design.least_scale * ones, ones / points, ones
    belief = _Belief(*prior, jnp.zeros((points, width)), jnp.zeros((points, width, width)))
    unstarted = jnp.zeros_like(design.origins.row[0]), _unfiltered(design), belief
    return lax.scan(stage, unstarted, design.origins)[1]


class Selection(NamedTuple):
    is_kept: Any  # (K / 2,): for each pair of columns
    weights: Any  # (G,): of the points
    scales: Any  # (G,): the factor on each point's variances


def _swept(tableau: Array, index: Any) -> Array:
    """A tableau ``(K + 1, K + 1, G)`` with one more coefficient solved for, or one fewer."""
    row = part(tableau, index)
    pivot = part(row, index)[None]
    is_own = (jnp.arange(len(row)) == index)[:, None]
    row = jnp.where(is_own, -1, row)
    return jnp.where(is_own[:, None] | is_own[None], 0, tableau) - row[:, None] * (row / pivot)[None]


def select_changes(design: FilterDesign, *, fixed: int) -> Selection:
    """Drop the weakest change in turn, and keep the set with the highest marginal likelihood on the way.

    Columns come in pairs, a step and a bend. The first pair is a line, and the others up to ``fixed`` are
    smooth curves, which only points with a drifting slope have. A later pair has its first column's odds.
    """
    rows, width = design.origins.row[-1], design.rows.columns.shape[1]
    state = lax.fori_loop(0, rows, lambda row, old: _filtered(row, old, design), _unfiltered(design))
    products, freedom = state.products.transpose(1, 2, 0), state.seen - 1
    least = design.least_scale / (1 + design.drifts.level)

    def solved(ridge: Array) -> tuple[Array, Array]:
        def add(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            tableau, volume = carry
            return _swept(tableau, index), volume + jnp.log(part(tableau, index, index) / part(ridge, index))

        ridged = products + jnp.eye(width + 1)[..., None] * jnp.pad(ridge, ((0, 1), (0, 0)))[None]
        return lax.fori_loop(0, width, add, (ridged, state.log_determinant))

    def evidence(squares: Array, volume: Array) -> Array:
        scale = jnp.maximum(squares / freedom, jnp.broadcast_to(least, squares.shape))
        return -(volume + freedom * jnp.log(scale) + squares / scale) / 2

    column, number = np.arange(width)[:, None], np.arange(len(least))[None]
    is_curve = (column >= 2) & (column < 2 * fixed)
    is_off = (design.drifts.slope == 0)[None] & (is_curve | ((column == 1) & (number // 4 % 2 == 0)))
    variances = jnp.where(is_off, 1e-12, design.priors.variance[:, None])
    floor = 1e-11 * jnp.diagonal(products).T[:-1]
    scale = jnp.maximum(solved(least[None] / variances + floor)[0][-1, -1] / freedom, least)
    ridge = scale[None] / variances + floor
    log_odds = design.priors.log_odds[::2]

    def drop(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        tableau, volume, is_kept, best, highest = carry
        squares = tableau[-1, -1]
        here = evidence(squares, volume)
        merit = logsumexp(here) + log_odds @ is_kept
        now = Selection(is_kept, softmax(here), jnp.maximum(squares / freedom, least))
        best = jax.tree.map(lambda new, old: jnp.where(merit > highest, new, old), now, best)
        # A solved coefficient's diagonal entry is minus its variance.
        diagonal = -jnp.diagonal(tableau).T
        first, second, between = diagonal[:-1:2], diagonal[1::2], -jnp.diagonal(tableau, 1).T[:width:2]
        step, bend = tableau[:-1:2, -1], tableau[1::2, -1]
        rest = jnp.maximum(second - between**2 / first, 1e-12 * second)
        rises = step**2 / first + (bend - step * between / first) ** 2 / rest
        volumes = volume[None] + jnp.log(first * ridge[::2] * rest * ridge[1::2])
        merits = logsumexp(evidence(squares[None] + rises, volumes), axis=1) - log_odds
        weakest = jnp.where(is_kept, merits, -jnp.inf).argmax()
        tableau = _swept(_swept(tableau, 2 * weakest), 2 * weakest + 1)
        return tableau, volumes[weakest], is_kept.at[weakest].set(False), best, jnp.maximum(merit, highest)

    is_change = design.priors.is_optional[::2]
    start = *solved(ridge), is_change, Selection(is_change, scale, scale), -jnp.inf
    return lax.fori_loop(0, is_change.sum() + 1, lambda _, carry: drop(carry), start)[3]
