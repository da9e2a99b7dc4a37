"""How a run of the field kernel departs from the best state so far, and when it has nothing to try."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gpuinar.field.kernel.frame import Observed
from gpuinar.field.kernel.pieces import moved
from gpuinar.field.kernel.state import FLAT, FRESH, SHIFT, SLOPED, TURN, FieldState, Pairs

# What a round may move: the shared terms; the lags too; the changes too.
TERMS, LAGS, CUTS = range(3)
# The segments to set out from: the best state's, none, or many short ones with their own slopes or one.
SAME, WHOLE, FINE, TILTED = range(4)
# Lags that sum to less than these hide no change; hide little; and leave a long series' first start sound.
_FAINT_LAGS, _MILD_LAGS, _STRONG_LAGS, _LONG_SERIES = 0.05, 0.2, 0.8, 2**14


class Restart(NamedTuple):
    """One run. The host writes numbers, and the kernel is given an array of each."""

    first_stage: Any
    last_stage: Any = CUTS
    segments: Any = SAME
    keep_lags: Any = True
    slow: Any = 0  # -1 bars the slow seasons, and 1 forces the first harmonic of each
    slopes: Any = True
    bare_rounds: Any = 0  # the first rounds, in which there are neither lags nor spikes
    explores: Any = True  # a search's first pass may put changes anywhere; the others only nudge them
    passes: Any = 2
    is_counted: Any = False  # it holds to a given number of changes, and is skipped if there is none
    tolerance: Any = 1.0  # a shorter step in the terms and lags, in squared standard errors, is the last
    precision: Any = 0.1  # the same for the course, as a gain
    most_rounds: Any = 10  # 0 skips it
    competes: Any = True  # otherwise its outcome is taken, whatever its MDL
    is_settled: Any = False  # the state's means and variance are its own already


def _codes(series: Observed, codes: Array, segments: Array, slots: int) -> Array:
    rules, is_first = series.rules, jnp.arange(len(codes)) == 0
    fresh = jnp.where(rules.slopes, jnp.where(rules.steps | is_first, FRESH, TURN), FLAT)
    count = jnp.minimum(series.n // jnp.maximum(3 * rules.span, jnp.sqrt(series.n)), slots // 2)
    part = jnp.floor(jnp.stack([series.rank, series.rank - 1]) * (jnp.maximum(count, 1) / series.n))
    is_fine = (segments >= FINE) & series.observed & (part[0] > part[1]) & (series.rank > 0)
    whole = jnp.where(jnp.any(codes >= SLOPED) | (segments >= FINE), fresh, FLAT)
    later = jnp.where((segments == TILTED) & (fresh == FRESH), SHIFT, fresh)
    found = jnp.where(series.data.pins > 0, whole, whole * is_first + later * is_fine)
    return jnp.where(segments == SAME, codes, found).astype(codes.dtype)


def _has_long_run(spikes: Array) -> Array:
    return jnp.any(spikes & moved(spikes, 1) & moved(spikes, 2) & moved(spikes, 3))


def departure(
    series: Observed, state: FieldState, start: Restart, pairs: Pairs
) -> tuple[FieldState, Pairs, Array]:
    """The state to set out from, the terms that it may choose, and whether the run is needless."""
    rules, changes, lags = series.rules, jnp.sum(state.codes > 0) - 1, state.alpha[0].sum()
    leads = pairs.slow & (pairs.group != jnp.roll(pairs.group, 1).at[:1].set(-2))
    barred, forced = pairs.slow & (start.slow < 0), leads & (start.slow > 0)
    active = (state.active & ~barred) | forced
    # A run that sets out to drop something has nothing to do if that was not there.
    is_idle = (start.most_rounds == 0) | (start.is_counted & (rules.changes < 0))
    is_idle |= (start.segments == WHOLE) & (changes < 1 + (start.slow > 0))
    is_idle |= ~start.explores & ((changes < 1) | rules.placed)
    is_idle |= ~start.slopes & ~(rules.steps & jnp.any(state.codes >= SLOPED))
    is_idle |= (start.slow != 0) & jnp.all(active == state.active)
    is_idle |= (start.slow == 0) & ~start.keep_lags & (lags < _FAINT_LAGS) & (start.segments == SAME)
    may_hide = jnp.where(
        start.bare_rounds > 0,
        (lags > jnp.where(series.n > 256, _STRONG_LAGS, 0.5)) | _has_long_run(state.spikes),
        lags > _MILD_LAGS,
    )
    is_idle |= (start.segments >= FINE) & ~may_hide & (series.n > 100)
    if len(state.codes) > _LONG_SERIES:
        is_idle |= (
            start.competes & start.explores & (start.slow == 0) & ~start.is_counted & (lags < _STRONG_LAGS)
        )
    state = state._replace(
        codes=_codes(series, state.codes, start.segments, len(state.orders)),
        alpha=state.alpha * start.keep_lags,
        spikes=state.spikes & ((start.bare_rounds == 0) | rules.frozen),
        active=active,
        coefficients=state.coefficients * jnp.repeat(active, 2),
    )
    return state, pairs._replace(size=pairs.size * ~barred, forced=pairs.forced | forced), is_idle
