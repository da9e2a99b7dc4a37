"""Spikes: runs, shorter than the minimum span, that lie too far from their means to be noise."""

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import in_one_piece
from gpuinar.field.kernel.frame import Observed
from gpuinar.field.kernel.means import Means, with_lags
from gpuinar.field.kernel.pieces import Pieces, take
from gpuinar.field.kernel.state import FieldState
from gpuinar.model.criterion import MIN_SPANS
from gpuinar.model.loss import negative_binomial_loss
from gpuinar.model.terms import SPIKE_COST, can_vary

# A squared residual of more variances than this is left out of the variance that it is judged by.
_SUSPECT = 25.0
# A lone count in a stretch of zeros makes a mean of about this, so it is no surprise.
_LEAST_MEAN = 0.5
_MOST_PASSES = 24
_LARGEST_SHARE = 0.125
_LARGEST_GAIN = 1e9  # more would leave a running sum no digits for the runs after it
_SHOULDER = 0.2  # of a run's mean gain


def _trimmed(series: Observed, state: FieldState) -> Array:
    """The dispersion without the residuals that would hide themselves by inflating it."""
    means = jnp.maximum(state.means, _LEAST_MEAN)
    kept = series.observed & ~state.spikes
    kept &= can_vary(series.counts, state.means, jnp.sum(state.means * kept) / kept.sum(), jnp)
    squares = kept * (series.counts - means) ** 2 / (means * (1 + state.kappa * means))
    whole = squares.sum() / kept.sum()

    def trim(_: Array, share: Array) -> Array:
        usual = kept & (squares <= jnp.minimum(_SUSPECT, 0.3 * series.n) * share)
        return jnp.sum(squares * usual) / usual.sum()

    share = lax.fori_loop(0, 2, trim, whole)
    return state.dispersion * jnp.where((series.rules.dispersion == 0) & (whole > 0), share / whole, 1)


def surprise(counts: Array, means: Array, dispersion: Array, kappa: Array) -> Array:
    """Half the squared normal score of each count's tail, to a saddlepoint's accuracy.

    The law is the negative binomial of that mean and variance, or Poisson's if its variance is larger.
    """
    is_high = counts > means
    means = jnp.where(is_high, jnp.maximum(means, _LEAST_MEAN), means)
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


def find_spikes(series: Observed, state: FieldState, given: Means, pieces: Pieces) -> FieldState:
    """The state with the runs that pay for themselves, and with their means in their place as lags.

    A mean depends on the spikes before it, so passes are repeated, each making one more step final.
    """
    rules, dispersion, none = series.rules, _trimmed(series, state), jnp.zeros_like(state.spikes)

    def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        spikes, before, barred, warned, _, passes = carry
        trial = state._replace(spikes=spikes, stand_ins=before / given.carrier)
        means = with_lags(series, trial, pieces, given.own, given.carrier).values
        gain = in_one_piece(lambda: surprise(series.counts, means, dispersion, state.kappa)) - SPIKE_COST
        gain = jnp.minimum(gain, _LARGEST_GAIN)
        side = jnp.where(series.observed & (gain > 0) & ~barred, jnp.sign(series.counts - means), 0)
        total, length = _runs(gain, side, series.wide)
        pays = (side != 0) & (total > jnp.log(series.n))
        # A run that is too long first loses its shoulders. If its core is too long too, it is no spike.
        is_long = pays & (length >= rules.spike_span)
        barred |= is_long & (warned | (gain * length < _SHOULDER * total))
        found = pays & ~barred
        moving = is_long | (found != spikes) | (found & (jnp.abs(means - before) > 1e-4 * means))
        return found, means, barred, warned | is_long, moving.any(), passes + 1

    carry: tuple[Array, ...] = (none, state.means, none, none, jnp.array(True), jnp.array(0))
    spikes, means, *_ = lax.while_loop(lambda carry: carry[4] & (carry[5] < _MOST_PASSES), again, carry)
    # Spikes are not rows, and every segment must keep its minimum span.
    (rows,) = pieces.sums((series.observed & ~spikes) * 1.0, wide=series.wide)
    needed = jnp.maximum(jnp.asarray(MIN_SPANS)[state.orders] * rules.own_lags, rules.span)
    # What happens this often is the series' own pattern or noise.
    spikes &= spikes.sum() <= jnp.maximum(_LARGEST_SHARE * series.n, rules.spike_span)
    spikes &= take(rows + 0.5 > needed, pieces.of)
    return state._replace(spikes=spikes, stand_ins=means / given.carrier)
