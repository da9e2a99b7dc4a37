"""The places at which a search may put a change, and the loss between them as quadratics in a line.

With lags, the first row of a segment still answers to the line before it, and shows a step in full. Later
rows answer to the new line alone: what further lags add to that is left to the fit of the lines.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpuinar.common.loops import in_one_piece
from gpuinar.field.kernel.frame import Observed
from gpuinar.field.kernel.means import Means, responses
from gpuinar.field.kernel.pieces import Pieces, moved, running_sum, take
from gpuinar.field.kernel.state import FieldState
from gpuinar.model.loss import negative_binomial_loss, quick_log
from gpuinar.model.terms import SPIKE_COST

# A change may be moved by so many positions in one pass.
NUDGES = (1, 2, 4, 9)
# A segment is seen as if it expected this many counts at least, or a stretch of zeros would weigh nothing.
_LEAST_TOTAL = 6.0
_UNKNOWN = 1e12


class Stations(NamedTuple):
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
        weight, one, two = self.weight * counted, self.by_level, self.by_slope + self.by_level * pieces.ages
        pairs = (one, one), (one, two), (two, two), (one, self.residual), (two, self.residual)
        return pieces.sums(*(weight * a * b for a, b in pairs), weight * self.residual**2, wide=wide)


def _window(values: Array, reach: int, wide: bool) -> Array:
    """The sum within ``reach`` of each position."""
    running = running_sum(values * 1.0, wide)
    return running[-1] + moved(running - running[-1], reach) - moved(running, -reach - 1)


def _other_line(state: FieldState, pieces: Pieces) -> tuple[Array, Array]:
    """Whether each position is near a change, and there the logarithm of the line on its other side."""
    position, ages = jnp.arange(len(pieces.of)), pieces.ages
    other = pieces.of + jnp.where(ages < (left := take(pieces.bounds, pieces.of + 1) - position), -1, 1)
    is_near = (other >= 0) & (other < pieces.number) & (jnp.minimum(ages, left) <= NUDGES[-1])
    other = jnp.clip(other, 0, pieces.number - 1)
    slopes = take(pieces.slopes(state), other)
    return is_near, take(pieces.firsts(state.logs), other) + slopes * (position - take(pieces.bounds, other))


def _rows(series: Observed, state: FieldState, means: Means, pieces: Pieces) -> _Rows:
    """Each quadratic has the true slope, and falls as far as the true loss can.

    Beside a change it has instead the true loss under the other segment's line, which dates a step exactly.
    """
    own, own_slope, before, before_slope = (
        line / means.values for line in responses(series, state, means, pieces).lines
    )
    by_level = own + before
    by_slope = own_slope + before_slope - by_level * pieces.ages
    (totals,) = pieces.sums(series.observed * jnp.minimum(means.values, _LEAST_TOTAL), wide=series.wide)
    lift = take(jnp.log(_LEAST_TOTAL / jnp.clip(totals, 1e-9, _LEAST_TOTAL)), pieces.of)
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
    weight = jnp.where(
        is_rival, jnp.maximum(2 * (other_loss - loss + score * apart) / apart**2, weight / 8), weight
    )
    residual = score / weight
    # To explain a spike gains what it costs.
    cap = (
        SPIKE_COST - 0.5 + jnp.log(series.n) / jnp.maximum(_window(state.spikes, NUDGES[-1], series.wide), 1)
    )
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

    found, scale = tops(rows.weight * rows.residual**2, 4), 4
    parts = (rows.weight * rows.by_level)[None] * jnp.stack([rows.residual, rows.by_level])
    before = running_sum(parts, series.wide) - parts
    while 16 * scale <= size:
        whole = before[:, -1:]
        (u, i), (v, j) = before - moved(before, -scale), whole + moved(before - whole, scale) - before
        found |= tops((u * j - v * i) ** 2 / jnp.maximum(i * j * (i + j), 1e-9), 2 * scale)
        scale *= 4
    return found


def _places(series: Observed, state: FieldState, rows: _Rows, explores: Array, room: int) -> Array:
    """The present changes and the pins; then an even grid and the peaks, or else the changes' neighbours."""
    rules, is_first = series.rules, jnp.arange(len(state.codes)) == 0
    cuts, parts = (state.codes > 0) & ~is_first, jnp.maximum(rules.changes + 1, 1)
    even = parts * jnp.ceil(jnp.maximum(jnp.cbrt(series.n) * 7, 70) / parts) / series.n
    grid = jnp.floor(series.rank * even + 1e-9) > jnp.floor((series.rank - 1) * even + 1e-9)
    near = sum(moved(cuts, sign * by) * 1 for by in NUDGES for sign in (-1, 1)) > 0
    optional = jnp.where(explores, grid | _peaks(series, rows), near) & series.observed & ~rules.placed
    needed = is_first | cuts | (series.data.pins > 0)
    return needed | (optional & (running_sum(optional * 1.0, series.wide) <= room - needed.sum()))


def stations(
    series: Observed, state: FieldState, means: Means, pieces: Pieces, explores: Array
) -> tuple[Array, Pieces]:
    """The table ``(places, fields)`` of ``Stations``, and their blocks."""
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
    is_known = (jnp.abs(age) <= NUDGES[-1]) & (determinant > 1e-9 * a * c)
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
