"""Where the course changes, and how: a beam search over candidate places, in time linear in their number.

It minimises, over the places and kinds of the changes and over the lines between them,

    sum_t weight[t] / 2 * (residual[t] - d_level - d_slope * age[t]) ** 2 + the course's code length

where the quadratics stand for the half-deviance about the present fit. Each *hypothesis* of the series so far
ends in a line, of which it knows a mean and a covariance, as a Kalman filter does (compare Fearnhead,
Maidstone and Letchford's CPOP). At each knot the best hypotheses are extended in the five ways in which a
segment can start. A new one replaces the hypothesis of its kind that is most like a better one.

With lags, the first row of a segment still depends on the line before it, and shows a step in full. Later
rows depend on the new line alone: what further lags add to that is left to the fit of the lines.
In shapes, N counts the positions, and a beam is ``(kinds, kept)``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import in_one_piece, inside_of, part, with_part
from gpuinar.course.kernel import state as course_state
from gpuinar.course.kernel.lines import Means, responses
from gpuinar.course.kernel.state import CODES, FLAT, CourseState, Observed, Pieces, moved, running_sum, take
from gpuinar.model import BEND, STEP, form_length, slope_length, small_jump_length, tuning
from gpuinar.model.loss import negative_binomial_loss, quick_log

_UNKNOWN = 1e12


class Knots(NamedTuple):
    """For each place. A *line* is a level there and a slope, and a *block* the rows up to the next place."""

    rank: Array
    gap: Array  # the positions up to the next place
    pin: Array
    # The first row: the line before predicts `target` to be `by_level * level + by_slope * slope`.
    weight: Array
    by_level: Array
    by_slope: Array
    target: Array
    # The block: twice its loss is `square - 2 * score . d + d . information . d`, at `d` from this line.
    level: Array
    slope: Array
    level_information: Array
    mixed_information: Array
    slope_information: Array
    level_score: Array
    slope_score: Array
    square: Array
    # What the rows after a present change, if one is near, say of the line from here on.
    next_level: Array
    next_level_variance: Array
    next_slope: Array
    next_slope_variance: Array


class _Rows(NamedTuple):
    """A row's loss is ``weight / 2 * (residual - by_level * d_level - by_slope * d_slope) ** 2``."""

    weight: Array
    residual: Array
    by_level: Array
    by_slope: Array  # for a line that turns about the row itself
    logs: Array

    def moments(self, pieces: Pieces, counted: Array, wide: bool) -> Array:
        """The last six fields of a block, for lines that turn about the starts of these pieces."""
        weight = self.weight * counted
        one = self.by_level
        two = self.by_slope + self.by_level * pieces.ages
        pairs = (one, one), (one, two), (two, two), (one, self.residual), (two, self.residual)
        return pieces.sums(*(weight * a * b for a, b in pairs), weight * self.residual**2, wide=wide)


def _window(values: Array, reach: int, wide: bool) -> Array:
    """The sum within ``reach`` of each position."""
    running = running_sum(values * 1.0, wide)
    return running[-1] + moved(running - running[-1], reach) - moved(running, -reach - 1)


def _other_line(state: CourseState, pieces: Pieces) -> tuple[Array, Array]:
    """Whether each position is near a change, and there the logarithm of the line on its other side."""
    position, ages = jnp.arange(len(pieces.of)), pieces.ages
    other = pieces.of + jnp.where(ages < (left := take(pieces.bounds, pieces.of + 1) - position), -1, 1)
    is_near = (other >= 0) & (other < pieces.number) & (jnp.minimum(ages, left) <= tuning.NUDGES[-1])
    other = jnp.clip(other, 0, pieces.number - 1)
    slopes = take(pieces.slopes(state), other)
    return is_near, take(pieces.firsts(state.logs), other) + slopes * (position - take(pieces.bounds, other))


def _rows(series: Observed, state: CourseState, means: Means, pieces: Pieces) -> _Rows:
    """Each quadratic has the true slope, and falls as far as the true loss can.

    Beside a change it has instead the true loss under the other segment's line, which dates a step exactly.
    """
    by_own_level, own_slope, before, before_slope = (
        line / means.values for line in responses(series, state, means, pieces).lines
    )
    by_level = by_own_level + before
    by_slope = own_slope + before_slope - by_level * pieces.ages
    capped = series.observed * jnp.minimum(means.values, tuning.LEAST_SEGMENT_TOTAL)
    (totals,) = pieces.sums(capped, wide=series.wide)
    shortfalls = tuning.LEAST_SEGMENT_TOTAL / jnp.clip(totals, 1e-9, tuning.LEAST_SEGMENT_TOTAL)
    lift = take(jnp.log(shortfalls), pieces.of)
    mean = means.values * jnp.exp(lift)
    is_near, other = _other_line(state, pieces)
    apart = jnp.clip(other - state.logs - lift, -3, 3) * jnp.clip(by_level, 0, 1)
    both = jnp.stack([mean, mean * jnp.exp(apart)])
    losses = in_one_piece(lambda: negative_binomial_loss(series.counts[None], both, state.kappa))
    loss, other_loss = losses / state.dispersion
    fisher = mean / ((1 + state.kappa * mean) * state.dispersion)
    score = (series.counts / mean - 1) * fisher
    weight = jnp.where(jnp.abs(series.counts / mean - 1) < 1e-3, fisher, score**2 / (2 * loss))
    is_rival = is_near & (jnp.abs(apart) > 0.05) & ~state.spikes
    secant = 2 * (other_loss - loss + score * apart) / apart**2
    weight = jnp.where(is_rival, jnp.maximum(secant, weight / 8), weight)
    residual = score / weight
    # A line that reaches a spike saves the spike's code length, so that caps what the spike can weigh.
    spikes_nearby = _window(state.spikes, tuning.NUDGES[-1], series.wide)
    cap = tuning.SPIKE_COST - 0.5 + jnp.log(series.n) / jnp.maximum(spikes_nearby, 1)
    ratio = (series.counts + 0.5) / (mean + 0.5)
    residual = jnp.where(state.spikes, quick_log(ratio, ratio - 1), residual)
    # Beside a change, only a spike that lies towards the other line may draw it.
    share = residual / (other - state.logs)
    cap *= ~is_near | ((share > 0) & (share < 1.5))
    weight = jnp.where(state.spikes, 2 * cap / jnp.maximum(residual**2, 1e-4), weight)
    return _Rows(jnp.where(series.observed, weight, 0), residual, by_level, by_slope, state.logs + lift)


def _peaks(series: Observed, rows: _Rows) -> Array:
    """Where the residuals step, at any of several scales."""
    size, least = len(rows.weight), jnp.maximum(2 * jnp.log(series.n) - 6, 5)

    def tops(values: Array, block: int) -> Array:
        values = values.reshape(-1, block)
        return ((values >= values.max(axis=1, keepdims=True)) & (values > least)).ravel()

    is_peak, scale = tops(rows.weight * rows.residual**2, 4), 4
    parts = (rows.weight * rows.by_level)[None] * jnp.stack([rows.residual, rows.by_level])
    before = running_sum(parts, series.wide) - parts
    # Padded once: XLA would hold a copy for every scale.
    around = jnp.pad(before, ((0, 0), (reach := size // 16,) * 2), mode="edge")
    while scale <= reach:
        u, i = before - course_state.cut(around, reach - scale, size)
        v, j = course_state.cut(around, reach + scale, size) - before
        is_peak |= tops((u * j - v * i) ** 2 / jnp.maximum(i * j * (i + j), 1e-9), 2 * scale)
        scale *= 4
    return is_peak


def _places(series: Observed, state: CourseState, rows: _Rows, explores: Array, room: int) -> Array:
    """The present changes and the pins; then an even grid and the peaks, or else the changes' neighbours."""
    rules, is_first = series.rules, jnp.arange(len(state.codes)) == 0
    cuts, parts = (state.codes > 0) & ~is_first, jnp.maximum(rules.changes + 1, 1)
    density = parts * jnp.ceil(jnp.maximum(jnp.cbrt(series.n) * 7, 70) / parts) / series.n
    # A whole spacing keeps the grid in place as counts are added. A given number of changes must fit on it.
    spacing = jnp.where(series.n < tuning.EVERY_PLACE, 1, jnp.round(1 / density))
    density = jnp.where(rules.changes >= 0, density, 1 / spacing)
    grid = jnp.floor(series.rank * density + 1e-9) > jnp.floor((series.rank - 1) * density + 1e-9)
    near = sum(moved(cuts, sign * by) * 1 for by in tuning.NUDGES for sign in (-1, 1)) > 0
    optional = jnp.where(explores, grid | _peaks(series, rows), near) & series.observed & ~rules.placed
    needed = is_first | cuts | (series.data.pins > 0)
    return needed | (optional & (running_sum(optional * 1.0, series.wide) <= room - needed.sum()))


def knots(
    series: Observed, state: CourseState, means: Means, pieces: Pieces, explores: Array
) -> tuple[Array, Pieces]:
    """The table ``(places, fields)`` of ``Knots``, and their blocks."""
    size, rows = len(state.codes), _rows(series, state, means, pieces)
    room = max(min(size, 512), size // 8, 2 * len(state.orders))
    blocks = Pieces.at(_places(series, state, rows, explores, room), room, series.wide)
    place, slopes = jnp.minimum(blocks.bounds[:-1], size - 1), pieces.slopes(state)
    first, of = _Rows(*map(blocks.firsts, rows)), blocks.firsts(pieces.of)
    earlier = jnp.maximum(place - 1, 0)
    slope_before = take(slopes, take(pieces.of, earlier))
    level_before = take(rows.logs, earlier) + slope_before * (place > 0)
    target = first.residual + first.logs + (first.by_level - 1) * level_before + first.by_slope * slope_before

    start, stop = take(pieces.bounds, of), take(pieces.bounds, of + 1)
    nearest = jnp.minimum(of + (stop - place < place - start), pieces.number - 1)
    age = place - take(pieces.bounds, nearest)
    a, b, c, u, v, _ = take(rows.moments(pieces, pieces.ages > 0, series.wide), nearest)
    a, c = a + 1e-2, c + 1
    determinant = a * c - b * b
    is_known = (jnp.abs(age) <= tuning.NUDGES[-1]) & (determinant > 1e-9 * a * c)
    next_slope = take(slopes, nearest) + (a * v - b * u) / determinant
    next_level = take(pieces.firsts(rows.logs), nearest) + (c * u - b * v) / determinant + next_slope * age
    ahead = np.array([0, _UNKNOWN, 0, _UNKNOWN])[:, None]
    known = [next_level, (c - 2 * b * age + a * age**2) / determinant, next_slope, a / determinant]
    fields = (
        blocks.firsts(series.rank),
        jnp.diff(blocks.bounds),
        blocks.firsts(series.data.pins),
        first.weight,
        first.by_level,
        first.by_slope,
        target,
        first.logs,
        take(slopes, of),
        *rows.moments(blocks, blocks.ages > 0, series.wide),
        *jnp.where(is_known[None], jnp.stack(known), ahead),
    )
    return jnp.stack([field.astype(float) for field in fields], axis=1), blocks


_KINDS = len(CODES)
_STEPS, _BENDS, _SLOPED = (
    course_state.code_table(STEP),
    course_state.code_table(BEND),
    course_state.code_table(course_state.SLOPED),
)
_CODES = np.array(CODES)[:, None]
_NEEDS_A_SLOPE = (_CODES == course_state.SHIFT) | (_CODES == course_state.PLATEAU)
# The variances, before any row, of a step and of a new slope.
_ANY_STEP, _ANY_SLOPE = 400.0, 1.0
_NEVER = 1e30


class Hypotheses(NamedTuple):
    """Each field has shape ``(kinds, kept)``, by the way in which the last segment starts."""

    level: Array
    slope: Array
    level_variance: Array
    covariance: Array
    slope_variance: Array
    cost: Array
    has_slopes: Array
    link: Array  # the knot of the last start, times the number of kinds, plus its kind
    born: Array  # its rank


def _rough_log(whole: Array) -> Array:
    """The logarithm to within 0.03, read from a float's bits."""
    return (lax.bitcast_convert_type(whole, jnp.int64).astype(float) * 2.0**-52 - 1022.957) * np.log(2)


def _closed(beam: Hypotheses, rank: Array, span: Array) -> Array:
    """The costs if the last segment ends here."""
    rows = rank - beam.born
    return jnp.where(rows >= span, beam.cost + _STEPS * _rough_log(rows) / 2, _NEVER)


def _best_parents(beam: Hypotheses, closed: Array, here: Knots, prices: Array, log_n: Array) -> Array:
    """For each kind of start, the best hypothesis to go on from, as ``(fields, kinds)``."""
    keeps_level, keeps_slope, needs_slope = (mask[:, :, None] for mask in (~_STEPS, ~_BENDS, _NEEDS_A_SLOPE))
    by_level = (beam.level - here.next_level) ** 2 / (beam.level_variance + here.next_level_variance) / 2
    by_slope = (beam.slope - here.next_slope) ** 2 / (beam.slope_variance + here.next_slope_variance) / 2
    goes_on = jnp.where(closed < _NEVER, beam.cost + _STEPS * log_n / 2, _NEVER)
    costs = jnp.where(keeps_level, goes_on[None], closed[None]) + _NEVER * (needs_slope & ~_SLOPED[None])
    costs += tuning.SLOPES_LENGTH * _SLOPED[:, :, None] * (1 - beam.has_slopes[None])
    merits = costs + keeps_level * by_level[None] + keeps_slope * by_slope[None]
    parent = jnp.argmin(merits.reshape(_KINDS, -1), axis=1)
    chosen = Hypotheses(*(inside_of(field.ravel(), parent) for field in beam))
    cost = inside_of(costs.ravel(), parent + _KINDS * tuning.BEAM_WIDTH * np.arange(_KINDS)) + prices
    jump = here.target - here.by_level * chosen.level - here.by_slope * chosen.slope
    cost += (_CODES[:, 0] == course_state.FRESH) * small_jump_length(log_n, jump, jnp)
    return jnp.stack(chosen._replace(cost=cost, has_slopes=jnp.maximum(chosen.has_slopes, _SLOPED[:, 0])))


def _replaceable(beam: Hypotheses, rank: Array, hopeless: Array) -> Array:
    """For each kind, a mask of the hypothesis that began nearest, for its age, to a better one."""
    apart = jnp.abs(beam.born[None] - beam.born.T[:, :, None])
    nearest = jnp.where(beam.cost.T[:, :, None] < beam.cost[None], apart, _NEVER).min(axis=0)
    worth = jnp.where(beam.cost > hopeless, -beam.cost, nearest / (rank - beam.born + 1))
    return jnp.argmin(worth, axis=1)[:, None] == np.arange(tuning.BEAM_WIDTH)[None]


def _after_first_row(beam: Hypotheses, here: Knots, is_new: Array) -> Hypotheses:
    a = beam.level_variance
    b = beam.covariance
    c = beam.slope_variance
    h = here.by_level
    k = here.by_slope
    step = _ANY_STEP * (is_new & _STEPS)
    error = here.target - h * beam.level - k * beam.slope
    with_level, with_slope = a * h + b * k, b * h + c * k
    gain = here.weight / (1 + here.weight * (h * with_level + k * with_slope + step))
    with_level += step
    keeps = 1.0 - (is_new & _BENDS)
    return beam._replace(
        level=beam.level + gain * with_level * error,
        slope=keeps * (beam.slope + gain * with_slope * error),
        level_variance=jnp.maximum(a + step - gain * with_level**2, 0),
        covariance=keeps * (b - gain * with_level * with_slope),
        slope_variance=keeps * jnp.maximum(c - gain * with_slope**2, 0) + (1 - keeps) * _ANY_SLOPE * _SLOPED,
        cost=beam.cost + gain * error**2 / 2,
    )


def _after_block(beam: Hypotheses, here: Knots) -> Hypotheses:
    a, b, c = beam.level_variance, beam.covariance, beam.slope_variance
    p, q, r = here.level_information, here.mixed_information, here.slope_information
    x = beam.level - here.level
    y = beam.slope - here.slope
    spread = jnp.maximum(a * c - b * b, 0)
    u, v = here.level_score - p * x - q * y, here.slope_score - q * x - r * y
    share = 1 / jnp.maximum(1 + a * p + 2 * b * q + c * r + spread * jnp.maximum(p * r - q * q, 0), 1)
    a = share * (a + spread * r)
    b = share * (b - spread * q)
    c = share * (c + spread * p)
    dx, dy = a * u + b * v, b * u + c * v
    loss = here.square - x * (here.level_score + u) - y * (here.slope_score + v) - dx * u - dy * v
    slope, gap = beam.slope + dy, here.gap
    return beam._replace(
        level=beam.level + dx + gap * slope,
        slope=slope,
        level_variance=a + gap * (2 * b + gap * c),
        covariance=b + gap * c,
        slope_variance=c,
        cost=beam.cost + jnp.maximum(loss, 0) / 2,
    )


def _first_hypotheses(here: Knots, prices: Array, is_first_layer: Array) -> Hypotheses:
    zeros, is_sloped = jnp.zeros((_KINDS, tuning.BEAM_WIDTH)), _CODES == course_state.FRESH
    begins = ((_CODES == FLAT) | is_sloped) & (np.arange(tuning.BEAM_WIDTH) == 0)[None] & is_first_layer
    # Where the level cannot step, the first segment is sloped as one after a turn is.
    of_a_turn = prices[CODES.index(course_state.TURN)] + tuning.SLOPES_LENGTH
    price = jnp.where(is_sloped, of_a_turn, prices[:, None])
    return Hypotheses(
        level=zeros + here.level,
        slope=zeros,
        level_variance=zeros + _ANY_STEP,
        covariance=zeros,
        slope_variance=zeros + _ANY_SLOPE * is_sloped,
        cost=jnp.where(begins, price, _NEVER),
        has_slopes=zeros + is_sloped,
        link=zeros + np.arange(_KINDS)[:, None],
        born=zeros,
    )


def _shortest_path(
    table: Array, count: Array, series: Observed, prices: Array, changes: Array, layers: int
) -> Array:
    """The code at each knot, or all 0 if no hypothesis is admissible.

    For a given number of ``changes``, each pass takes its new hypotheses from the pass before.
    """
    span, is_counted, log_n = series.rules.span, changes >= 0, jnp.log(series.n)
    reach = jnp.where(is_counted, _NEVER / 2, 2.5 * log_n + tuning.SLOPES_LENGTH + 3)

    def one_pass(layer: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # To read and write one array in the loop would make XLA copy all of it at every knot.
        earlier = carry[0]

        def advance(k: Array, carry: tuple[Hypotheses, Array, Array]) -> tuple[Hypotheses, Array, Array]:
            beam, stored, links = carry
            here = Knots(*part(table, k))
            closed = _closed(beam, here.rank, span)
            is_barred = (here.pin == course_state.A_STEP) & ~_STEPS[:, 0]
            offers = _best_parents(beam, closed, here, prices + _NEVER * is_barred, log_n)
            born = Hypotheses(*jnp.where(is_counted, part(earlier, k), offers)[:, :, None])
            links = with_part(links, born.link[:, 0], layer, k)
            is_new = _replaceable(beam, here.rank, jnp.minimum(closed.min() + reach, _NEVER / 2)) & (k > 0)
            born = born._replace(cost=born.cost + _NEVER * (is_counted & (layer == 0)))
            born = born._replace(link=k * _KINDS * 1.0 + np.arange(_KINDS)[:, None], born=here.rank)
            beam = beam._replace(cost=beam.cost + _NEVER * (here.pin > 0))
            beam = jax.tree.map(lambda new, old: jnp.where(is_new, new, old), born, beam)
            advanced = _after_block(_after_first_row(beam, here, is_new), here)
            return advanced, with_part(stored, offers, k), links

        first = _first_hypotheses(Knots(*table[0]), prices, layer == 0)
        beam, stored, links = lax.fori_loop(0, count, advance, (first, *carry[:2]))
        closed = _closed(beam, series.n, span).ravel()
        best_link = inside_of(beam.link.ravel(), closed.argmin())
        return stored, links, jnp.where(closed.min() < _NEVER / 2, best_link, -1)

    def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        codes, link, layer = carry
        knot, kind = link // _KINDS, link % _KINDS
        earlier = jnp.where(knot > 0, part(links, layer, knot, kind), -1)
        return with_part(codes, part(jnp.array(CODES), kind), knot), earlier, layer - is_counted

    last = jnp.maximum(changes, 0).astype(jnp.int32)
    stored = jnp.zeros((len(table), len(Hypotheses._fields), _KINDS))
    blank = stored, jnp.zeros((layers, len(table), _KINDS), jnp.int32), jnp.zeros(())
    _, links, link = in_one_piece(
        lambda: lax.fori_loop(jnp.int32(0), last + 1, one_pass, blank), unless=series.wide
    )
    start = jnp.zeros(len(table), jnp.int32), link.astype(jnp.int32), last
    return in_one_piece(lambda: lax.while_loop(lambda at: at[1] >= 0, back, start)[0], unless=series.wide)


def find_changes(
    series: Observed,
    state: CourseState,
    means: Means,
    pieces: Pieces,
    explores: Array,
    slopes: Array,
    changes: Array,
    layers: int,
) -> Array:
    """The best codes: anywhere if it ``explores``, or else near the present changes."""
    table, blocks = knots(series, state, means, pieces, explores)
    # What one change more would add stands for the terms that are not a sum over segments.
    log_n, present = jnp.log(series.n), pieces.number - 1.0
    has_slopes = (_CODES != FLAT) | (slopes & jnp.any(state.codes >= course_state.SLOPED))
    prices = log_n + (_BENDS & _SLOPED) * slope_length(series.n, jnp)
    prices += form_length(present + 1, has_slopes, jnp) - form_length(present, has_slopes, jnp)
    allowed = (series.rules.steps | (_CODES == course_state.TURN)) & (slopes | (_CODES == FLAT))
    open_prices = jnp.where(allowed, prices, _NEVER)[:, 0]
    path = _shortest_path(table, blocks.number, series, open_prices, changes, layers)
    codes = jnp.zeros_like(state.codes).at[blocks.bounds[:-1]].set(path.astype(jnp.int32), mode="drop")
    return jnp.where((path[0] > 0) & (jnp.sum(path > 0) <= len(state.orders)), codes, state.codes)
