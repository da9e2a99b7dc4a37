"""The variance of the counts, and the spikes that lie too far out for it."""

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import in_one_piece
from gpuinar.course.kernel.lines import Means, with_lags
from gpuinar.course.kernel.state import CourseState, Observed, Pieces, cut, take
from gpuinar.model import DISPERSION_FLOOR, MIN_SPANS, can_vary, pearson_dispersion, pearson_squares, tuning
from gpuinar.model.loss import negative_binomial_loss, surprisal

_STEPS = 5


def _curves(series: Observed, squares: Array, means: Array, weight: Array) -> tuple[Array, Array]:
    """Two fits of ``variance = a mean + c mean**2``: with a at 1 or as given, and with a free from 1 up.

    Counts whose noise grows faster than Poisson's at high levels do not have less than it at low ones.
    """
    fixed = jnp.where(series.rules.dispersion > 0, series.rules.dispersion, 1.0)
    ratio = squares / means

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, c = carry

        def add(first: Array, length: int, sums: list[Array]) -> list[Array]:
            m, r, kept = (cut(values, first, length)[None] for values in (means, ratio, weight))
            w = kept / (a[:, None] + c[:, None] * m) ** 2
            terms = w, w * m, w * m**2, w * r, w * r * m
            return [old + new.sum(axis=1) for old, new in zip(sums, terms, strict=True)]

        w0, w1, w2, r0, r1 = series.by_stretches(add, [jnp.zeros(2)] * 5)
        determinant = w0 * w2 - w1**2
        free = jnp.where(determinant > 1e-9 * w0 * w2, (r0 * w2 - r1 * w1) / determinant, 1)
        free = jnp.maximum(jnp.minimum(free, r0 / w0), 1)
        a = jnp.where(jnp.arange(2) == 0, fixed, free)
        return a, jnp.maximum(r1 - a * w1, 0) / w2

    start = jnp.maximum(jnp.sum(weight * (ratio - fixed)), 0) / jnp.sum(weight * means)
    return lax.fori_loop(0, _STEPS, improve, (jnp.full(2, fixed), jnp.full(2, start)), unroll=series.wide)


def estimate_noise(series: Observed, means: Array, kept: Array, spent: Array) -> tuple[Array, Array]:
    """Pearson's dispersion and kappa, from the ``kept`` rows, whose means took ``spent`` parameters."""
    counts = series.counts
    weight = 1.0 * (kept & can_vary(counts, means, jnp.sum(means * kept) / kept.sum(), jnp))
    n = weight.sum()
    squares = weight * (counts - means) ** 2 * n / jnp.maximum(n - spent, 1)
    a, c = _curves(series, squares, means, weight)
    pearson = jnp.maximum(jnp.sum(squares / means) / n, DISPERSION_FLOOR)
    # Poisson; a dispersion alone; kappa alone; both. Each parameter costs half of log n.
    a, c = jnp.concatenate([jnp.stack([1.0, pearson]), a]), jnp.concatenate([jnp.zeros(2), c])

    def add(first: Array, length: int, sums: Array) -> Array:
        x, m, counted = (cut(values, first, length)[None] for values in (counts, means, weight))
        return sums + jnp.sum(surprisal(x, m, jnp.maximum(a[:, None] + c[:, None] * m, 1)) * counted, axis=1)

    costs = series.by_stretches(add, jnp.zeros(4))
    costs += jnp.log(n) / 2 * jnp.array([0, 1, 1, 2]) - tuning.KAPPA_HEAD_START * jnp.array([0, 0, 1, 0])
    has_kappa = jnp.arange(4) >= 2
    allowed = jnp.where(has_kappa, series.rules.variance > 0, series.rules.variance < 2)
    allowed &= (series.rules.dispersion == 0) | (jnp.arange(4) % 2 == 0)
    best = jnp.argmin(jnp.where(allowed, costs, jnp.inf))
    kappa = c[best] / a[best]
    return pearson_dispersion(counts, means, kappa, kept, spent, jnp), kappa


_MOST_PASSES = 24
_LARGEST_GAIN = 1e9  # more would leave a running sum no digits for the runs after it


def _trimmed(series: Observed, state: CourseState) -> Array:
    """The dispersion without the residuals that would hide themselves by inflating it."""
    means = jnp.maximum(state.means, tuning.LEAST_SPIKE_MEAN)
    kept = series.observed & ~state.spikes
    kept &= can_vary(series.counts, state.means, jnp.sum(state.means * kept) / kept.sum(), jnp)
    squares = kept * pearson_squares(series.counts, means, state.kappa)
    whole = squares.sum() / kept.sum()

    def trim(_: Array, share: Array) -> Array:
        usual = kept & (squares <= jnp.minimum(tuning.SUSPECT_SQUARE, 0.3 * series.n) * share)
        return jnp.sum(squares * usual) / usual.sum()

    share = lax.fori_loop(0, 2, trim, whole)
    return state.dispersion * jnp.where((series.rules.dispersion == 0) & (whole > 0), share / whole, 1)


def surprise(counts: Array, means: Array, dispersion: Array, kappa: Array) -> Array:
    """Half the squared normal score of each count's tail, to a saddlepoint's accuracy.

    The law is the negative binomial of that mean and variance, or Poisson's if its variance is larger.
    """
    is_high = counts > means
    means = jnp.where(is_high, jnp.maximum(means, tuning.LEAST_SPIKE_MEAN), means)
    edge = jnp.where(is_high, jnp.maximum(counts - 0.5, means), jnp.minimum(counts + 0.5, means))
    shape = jnp.maximum(dispersion * (1 + kappa * means) - 1, 0) / means
    # In half counts the edge is whole, as the loss expects.
    return jnp.where(edge == means, 0, negative_binomial_loss(2 * edge, 2 * means, shape / 2) / 2)


def _runs(gain: Array, side: Array, wide: bool) -> tuple[Array, Array]:
    """The total gain and the length of the run of equal, non-zero ``side`` that each position is in."""
    size, begins = len(side), side != jnp.roll(side, 1).at[0].set(side[0])
    runs = Pieces.at(begins, size, wide)
    (totals,) = runs.sums(jnp.where(side != 0, gain, 0), wide=wide)
    return take(totals, runs.of), take(jnp.diff(runs.bounds), runs.of)


def find_spikes(series: Observed, state: CourseState, given: Means, pieces: Pieces) -> CourseState:
    """The state with the runs that pay for themselves, and with their means in their place as lags.

    A mean depends on the spikes before it, so passes are repeated, each making one more step final.
    """
    rules = series.rules
    dispersion = _trimmed(series, state)
    none = jnp.zeros_like(state.spikes)

    def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        spikes, before, barred, warned, _, passes = carry
        trial = state._replace(spikes=spikes, stand_ins=before / given.carrier)
        means = with_lags(series, trial, pieces, given.intercept, given.carrier).values
        gain = in_one_piece(lambda: surprise(series.counts, means, dispersion, state.kappa))
        gain -= tuning.SPIKE_COST
        gain = jnp.minimum(gain, _LARGEST_GAIN)
        side = jnp.where(series.observed & (gain > 0) & ~barred, jnp.sign(series.counts - means), 0)
        total, length = _runs(gain, side, series.wide)
        pays = (side != 0) & (total > jnp.log(series.n))
        # A run that is too long first loses its shoulders. If its core is too long too, it is no spike.
        is_long = pays & (length >= rules.spike_span)
        barred |= is_long & (warned | (gain * length < tuning.SPIKE_SHOULDER * total))
        is_spike = pays & ~barred
        moving = is_long | (is_spike != spikes) | (is_spike & (jnp.abs(means - before) > 1e-4 * means))
        return is_spike, means, barred, warned | is_long, moving.any(), passes + 1

    carry: tuple[Array, ...] = (none, state.means, none, none, jnp.array(True), jnp.array(0))
    spikes, means, *_ = lax.while_loop(lambda carry: carry[4] & (carry[5] < _MOST_PASSES), again, carry)
    # Spikes are not rows, and every segment must keep its minimum span.
    (rows,) = pieces.sums((series.observed & ~spikes) * 1.0, wide=series.wide)
    needed = jnp.maximum(jnp.asarray(MIN_SPANS)[state.orders] * rules.own_lags, rules.span)
    # What happens this often is the series' own pattern or noise.
    spikes &= spikes.sum() <= jnp.maximum(tuning.MOST_SPIKES * series.n, rules.spike_span)
    spikes &= take(rows + 0.5 > needed, pieces.of)
    return state._replace(spikes=spikes, stand_ins=means / given.carrier)
