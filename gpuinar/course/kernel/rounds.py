"""The alternation that fits a course and its shared terms, from several starts.

A round takes a step in the shared terms and lags, searches for the changes, and then settles the course, the
variance and the spikes. Lags can soak up changes, slopes can stand in for steps, and changes for lags or for
a slow season, so one start is not enough. The starts that lose are the rival readings of the series.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import if_wanted
from gpuinar.course.kernel import state as course_state
from gpuinar.course.kernel.beam import find_changes
from gpuinar.course.kernel.lines import Means, fit_lines, means_of
from gpuinar.course.kernel.noise import estimate_noise, find_spikes
from gpuinar.course.kernel.regression import regress
from gpuinar.course.kernel.state import SLOPED, CourseData, CourseRules, CourseState, Observed, Pairs, Pieces
from gpuinar.model import tuning
from gpuinar.model.course import BEND, STEP, even_spacing, form_length, piece_length, small_jump_length
from gpuinar.model.criterion import DISPERSION_FLOOR, LEAST_DISPERSION
from gpuinar.model.loss import negative_binomial_loss, surprisal
from gpuinar.model.terms import shared_order_length

# What a round may move: the shared terms; the lags too; the changes too.
TERMS, LAGS, CUTS = range(3)
# The segments to set out from: the best state's, none, or many short ones with their own slopes or one.
SAME, WHOLE, FINE, TILTED = range(4)
_LONG_SLACK = 0.1  # in a long series, this share of the changes may still be on the move


class Restart(NamedTuple):
    """One run. The host writes numbers, and the kernel is given an array of each."""

    first_stage: Any
    last_stage: Any = CUTS
    segments: Any = SAME
    keep_lags: Any = True
    slow: Any = True  # otherwise slow seasons are barred, and a shared slope starts from 0
    slopes: Any = True
    bare_rounds: Any = 0  # the first rounds, in which there are neither lags nor spikes
    explores: Any = True  # a search's first pass may put changes anywhere; the others only nudge them
    passes: Any = 2
    price: Any = 1.0  # the factor on a change's cost in the first round
    is_counted: Any = False  # it holds to a given number of changes, and is skipped if there is none
    tolerance: Any = 1.0  # a shorter step in the terms and lags, in squared standard errors, is the last
    precision: Any = 0.1  # the same for the course, as a gain
    most_rounds: Any = 10  # 0 skips it
    competes: Any = True  # otherwise its outcome is taken, whatever its MDL
    is_settled: Any = False  # the state's means and variance are its own already


def _codes(series: Observed, codes: Array, segments: Array, slots: int) -> Array:
    rules, is_first = series.rules, jnp.arange(len(codes)) == 0
    fresh = jnp.where(
        rules.slopes,
        jnp.where(rules.steps | is_first, course_state.FRESH, course_state.TURN),
        course_state.FLAT,
    )
    length = jnp.maximum(jnp.maximum(3 * rules.span, jnp.sqrt(series.n)), 2 * series.n / slots)
    length = even_spacing(length, jnp)
    is_fine = (segments >= FINE) & series.observed & (series.rank % length == 0) & (series.rank > 0)
    is_fine &= series.rank <= series.n - length / 2
    whole = jnp.where(jnp.any(codes >= SLOPED) | (segments >= FINE), fresh, course_state.FLAT)
    later = jnp.where((segments == TILTED) & (fresh == course_state.FRESH), course_state.SHIFT, fresh)
    initial = jnp.where(series.data.pins > 0, whole, whole * is_first + later * is_fine)
    return jnp.where(segments == SAME, codes, initial).astype(codes.dtype)


def _has_long_run(spikes: Array) -> Array:
    return jnp.any(
        spikes & course_state.moved(spikes, 1) & course_state.moved(spikes, 2) & course_state.moved(spikes, 3)
    )


def departure(
    series: Observed, state: CourseState, start: Restart, pairs: Pairs
) -> tuple[CourseState, Pairs, Array]:
    """The state to set out from, the terms that it may choose, and whether the run is needless."""
    rules = series.rules
    changes = jnp.sum(state.codes > 0) - 1
    lags = state.alpha[0].sum()
    barred = pairs.slow & ~start.slow
    active = state.active & ~barred
    # A run that sets out to drop something has nothing to do if that was not there.
    is_idle = (start.most_rounds == 0) | (start.is_counted & (rules.changes < 0))
    is_idle |= (start.segments == WHOLE) & (changes < 1)
    is_idle |= ~start.explores & ((changes < 1) | rules.placed)
    is_idle |= ~start.slopes & ~(rules.steps & jnp.any(state.codes >= SLOPED) & ~rules.excerpt)
    is_idle |= ~start.slow & jnp.all(active == state.active) & (rules.trend < 0)
    is_idle |= start.slow & ~start.keep_lags & (lags < tuning.FAINT_LAGS) & (start.segments == SAME)
    are_strong = (lags > jnp.where(series.n > 256, tuning.STRONG_LAGS, 0.5)) | _has_long_run(state.spikes)
    is_averaging = state.alpha[0, tuning.NEAR_LAGS :].sum() > tuning.FAINT_LAGS
    may_hide = jnp.where(start.bare_rounds > 0, are_strong | is_averaging, lags > tuning.MILD_LAGS)
    is_idle |= (start.segments >= FINE) & ~may_hide & (series.n > 100)
    if len(state.codes) > tuning.LONG:
        is_exploring = start.competes & start.explores & start.slow & start.slopes & ~start.is_counted
        is_idle |= is_exploring & (lags < tuning.STRONG_LAGS) & ~is_averaging
    is_kept = jnp.repeat(active, 2) & (start.slow | (jnp.arange(2 * len(active)) != rules.trend))
    state = state._replace(
        codes=_codes(series, state.codes, start.segments, len(state.orders)),
        alpha=state.alpha * start.keep_lags,
        spikes=state.spikes & ((start.bare_rounds == 0) | rules.frozen),
        active=active,
        coefficients=state.coefficients * is_kept,
    )
    return state, pairs._replace(size=pairs.size * ~barred), is_idle


# A stage ends with a step shorter than this, in squared standard errors.
_NEXT_STAGE = 30.0
_NOISE_PASSES, _STAGE_ROUNDS, _ORDER_ROUNDS, _PATIENCE = 3, 6, 4, 2
_SLIGHT = 1.0  # a search that moves the MDL by less is a run's last
_SHARING = 8  # in a long series, so many segments share a start's precision
_CALM = 0.05  # a smaller relative change in the variance moves no change


class Rivals(NamedTuple):
    """What each start came to. Every field has shape ``(starts,)``."""

    gap: Array  # its MDL less the answer's; infinite if it did not run
    changes: Array
    slow: Array  # the number of slow harmonics


class _Fit(NamedTuple):
    state: CourseState
    pieces: Pieces
    means: Means
    objective: Array  # infinite for a state that cannot be an answer
    pearson: Array  # the dispersion, without its usual floor


class _Run(NamedTuple):
    fit: _Fit
    best: _Fit
    stage: Array
    rounds: Array
    lag_rounds: Array  # those in which the lags could move
    setbacks: Array  # searches that did not improve on the best
    is_calm: Array  # the last round left the variance and the spikes as they were
    done: Array


class _Settling(NamedTuple):
    fit: _Fit
    searches: Array  # the passes of the search so far, or -1 once it is over
    passes: Array  # of the variance and the spikes
    done: Array


def _agree(new: Array, old: Array) -> Array:
    return jnp.sum(new != old) <= (_LONG_SLACK * jnp.sum(new > 0) if len(new) > tuning.LONG else 0)


def _with_noise(series: Observed, fit: _Fit, pairs: Pairs, seeks_spikes: Array) -> _Fit:
    state, pieces, means, *_ = fit
    rules = series.rules
    has_lags = jnp.arange(len(state.orders)) < jnp.where(rules.own_lags, pieces.number, 1)
    spent = jnp.sum((state.codes & STEP) > 0) + jnp.sum((state.codes & (BEND | SLOPED)) == BEND | SLOPED)
    spent += jnp.sum(state.orders * has_lags) + jnp.sum(pairs.size * state.active)
    pearson, kappa = estimate_noise(series, state.means, series.observed & ~state.spikes, spent)
    dispersion = jnp.where(rules.dispersion > 0, rules.dispersion, jnp.maximum(pearson, DISPERSION_FLOOR))
    state = state._replace(
        dispersion=jnp.where(rules.frozen, state.dispersion, dispersion),
        kappa=jnp.where(rules.frozen, state.kappa, kappa),
        stand_ins=state.means / means.carrier,
    )
    wanted = (rules.spike_span > 0) & ~rules.frozen & seeks_spikes
    state = if_wanted(wanted, lambda: find_spikes(series, state, means, pieces), lambda: state)
    return fit._replace(state=state, pearson=pearson)


def _settle(
    series: Observed, fit: _Fit, pairs: Pairs, start: Restart, wishes: tuple[Array, ...], layers: int
) -> _Fit:
    """Any search, then the course, the variance and the spikes, each given the others."""
    is_live, searches, afresh, is_bare = wishes
    rules, is_long = series.rules, len(series.counts) > tuning.LONG
    # Some spike in a long series is always on the move, and later rounds go on from these.
    noise_passes = jnp.where(is_long & (start.last_stage == CUTS), 1, _NOISE_PASSES)
    baseline, slots = series.baseline(fit.state.coefficients), len(fit.state.orders)
    goal = rules.slopes & (start.slopes | ~rules.steps), jnp.where(start.is_counted, rules.changes, -1)

    def again(now: _Settling) -> _Settling:
        state, pieces = now.fit.state, now.fit.pieces

        def search() -> Array:
            means = means_of(series, state, baseline, pieces)
            eager = state._replace(dispersion=state.dispersion * jnp.where(afresh, start.price, 1))
            explores = (now.searches == 0) & start.explores
            return find_changes(series, eager, means, pieces, explores, *goal, layers)

        codes = if_wanted(~now.done & (now.searches >= 0), search, lambda: state.codes)
        is_new = jnp.any(codes != state.codes) | (afresh & (now.passes == 0))
        pieces = Pieces.at(codes > 0, slots, series.wide)
        proposed = state._replace(codes=codes)
        precision = start.precision * (jnp.maximum(pieces.number / _SHARING, 1) if is_long else 1)
        fitted, means = fit_lines(series, proposed, baseline, pieces, is_new, precision)
        goes_on = (now.searches >= 0) & ~_agree(codes, state.codes) & (now.searches + 1 < start.passes)
        goes_on &= (pieces.number > 1) & ~rules.placed
        fit = now.fit._replace(state=fitted, pieces=pieces, means=means)
        # The last pass keeps its spikes, so that all it returns agrees.
        seeks = (now.passes < noise_passes) & ~is_bare
        fit = if_wanted(~now.done & ~goes_on, lambda: _with_noise(series, fit, pairs, seeks), lambda: fit)
        done = ~goes_on & jnp.all(fit.state.spikes == state.spikes)
        return _Settling(fit, jnp.where(goes_on, now.searches + 1, -1), now.passes + ~goes_on, done)

    first = _Settling(fit, jnp.where(searches, 0, -1).astype(int), jnp.array(0), ~is_live)
    fit = lax.while_loop(lambda now: ~now.done, again, first).fit
    is_wrong = start.is_counted & (fit.pieces.number != rules.changes + 1)
    return fit._replace(objective=jnp.where(is_wrong, jnp.inf, _objective(series, fit, pairs)))


def _code_length(series: Observed, fit: _Fit, pairs: Pairs) -> Array:
    state, pieces, *_ = fit
    log_n = jnp.log(series.n)
    codes = pieces.firsts(state.codes)
    rows = jnp.diff(jnp.append(series.rank, series.n)[pieces.bounds])
    piece_kinds = (codes & (STEP | BEND)) * (rows > 0)
    length = jnp.sum(piece_length(series.n, rows, piece_kinds, codes >= SLOPED, jnp) * (rows > 0))
    length += form_length(pieces.number - 1.0, jnp.any(codes >= SLOPED), jnp)
    length += shared_order_length(state.orders[0], series.n, jnp)
    levels = pieces.firsts(state.logs)
    jumps = levels[1:] - (levels + pieces.slopes(state) * jnp.diff(pieces.bounds))[:-1]
    length += jnp.sum(small_jump_length(log_n, jumps, jnp) * ((codes == course_state.FRESH) & (rows > 0))[1:])
    members = (pairs.group[:, None] == pairs.group[None]) @ (state.active * 1.0)
    length += jnp.sum(state.active * (pairs.cost + pairs.entry / jnp.maximum(members, 1)))
    return length + jnp.sum(state.spikes * (tuning.SPIKE_COST + log_n * ~jnp.roll(state.spikes, 1)))


def _objective(series: Observed, fit: _Fit, pairs: Pairs) -> Array:
    """The code length, and minus the log-likelihood under the fit's own variance. A spike is its own mean."""
    state, rules = fit.state, series.rules
    means = jnp.where(state.spikes, jnp.maximum(series.counts, 1e-9), state.means)
    ratios = jnp.maximum(fit.pearson, LEAST_DISPERSION) * (1 + state.kappa * means)
    is_given = (rules.dispersion > 0) | rules.frozen

    def add(first: Array, length: int, total: Any) -> Any:
        x, m, ratio, kept = (
            course_state.cut(v, first, length) for v in (series.counts, means, ratios, series.observed)
        )
        # A given dispersion divides the quasi-likelihood, as it does in the MDL.
        quasi = negative_binomial_loss(x, m, state.kappa) / state.dispersion + jnp.log1p(state.kappa * x) / 2
        return total + jnp.sum(jnp.where(kept, jnp.where(is_given, quasi, surprisal(x, m, ratio)), 0))

    total = series.by_stretches(add, np.float64(0)) + _code_length(series, fit, pairs)
    return jnp.where(jnp.isnan(total), jnp.inf, total + (state.kappa > 0) * jnp.log(series.n) / 2)


def _gap(new: _Fit, old: _Fit) -> Array:
    return jnp.where(jnp.isinf(old.objective), -jnp.inf, new.objective - old.objective)


def _run(series: Observed, best: _Fit, start: Restart, pairs: Pairs, layers: int) -> tuple[_Fit, Array]:
    """The best fit from one start, and whether it is another than ``best``."""
    rules, short = series.rules, _NEXT_STAGE * max(len(series.counts) // tuning.LONG, 1)
    state, pairs, is_idle = departure(series, best.state, start, pairs)

    # The days of a new pattern would pass for spikes, before its season had been fitted to them.
    is_pinned = jnp.any(series.data.pins == course_state.A_STEP)
    has_patterns = (start.first_stage == TERMS) & ~rules.own_lags & is_pinned
    bare_rounds = jnp.where(has_patterns, _ORDER_ROUNDS, start.bare_rounds)

    def is_open(run: _Run) -> Array:
        return ~run.done & (run.rounds < start.most_rounds)

    def one_round(run: _Run) -> _Run:
        # In a batch, a series that has ended goes through the round too, but must not ask for any work.
        before = run.fit.state
        is_live = is_open(run)
        is_first = (run.rounds == 0) & ~start.is_settled
        is_bare = run.rounds < bare_rounds
        moves_lags = (run.stage > TERMS) & ~is_bare
        # Two orders that tie can each make the other look better, for ever.
        holds = (start.last_stage == LAGS) & (run.lag_rounds >= _ORDER_ROUNDS)
        lowest, highest = (jnp.where(holds, before.orders[0], o) for o in (rules.min_order, rules.max_order))
        orders = rules._replace(min_order=lowest, max_order=highest)
        state, step = if_wanted(
            is_live & ~is_first,
            lambda: regress(series, before, run.fit.means, run.fit.pieces, pairs, orders, moves_lags),
            lambda: (before, jnp.array(jnp.inf)),
        )
        is_ready = (step < short) | (run.rounds > _STAGE_ROUNDS * (run.stage + 1))
        stage = jnp.minimum(run.stage + is_ready, start.last_stage)
        # After a step this short, a search would find the changes that the last one did.
        is_still = (run.stage == start.last_stage) & (step < start.tolerance) & run.is_calm
        searches = (stage == CUTS) & ~is_still & (~is_first | (start.first_stage == CUTS))
        wishes = is_live, searches, is_first, is_bare
        fit = _settle(series, run.fit._replace(state=state), pairs, start, wishes, layers)
        is_same = _agree(fit.state.codes, before.codes)
        noise = [s.dispersion * (1 + s.kappa * fit.state.means) for s in (before, fit.state)]
        is_steady = ~series.observed | (jnp.abs(noise[1] / noise[0] - 1) < _CALM)
        is_calm = _agree(fit.state.spikes, before.spikes) & jnp.all(is_steady)
        repeats = start.competes & searches & start.explores & _agree(fit.state.codes, best.state.codes)
        repeats &= jnp.all(state.active == best.state.active) & jnp.isfinite(best.objective)
        is_rival = is_live & (start.last_stage == CUTS) & ~_agree(fit.state.codes, run.best.state.codes)
        gap = jnp.where(is_rival, _gap(fit, run.best), 0)
        improves = gap <= 0
        setbacks = jnp.where(improves, 0, run.setbacks + (searches & ~is_bare))
        has_settled = is_calm & (is_still | (searches & is_same & (step < short)))
        done = repeats | (setbacks >= _PATIENCE) | has_settled
        done |= is_rival & searches & (run.stage == CUTS) & (jnp.abs(gap) < _SLIGHT) & (step < short)
        done &= repeats | ~is_bare
        kept = lax.cond(improves, lambda: fit, lambda: run.best)
        lag_rounds = run.lag_rounds + (run.stage > TERMS)
        return _Run(fit, kept, stage, run.rounds + 1, lag_rounds, setbacks, is_calm, done)

    stage = jnp.clip(jnp.where(pairs.size.any(), TERMS, LAGS), start.first_stage, start.last_stage)
    first = best._replace(state=state, objective=jnp.array(jnp.inf))
    zero = jnp.array(0)
    run = _Run(first, first, stage, zero, zero, zero, start.is_settled, is_idle)
    return lax.while_loop(is_open, one_round, run).best, ~is_idle


def fit_course(
    job: tuple[CourseData, CourseState, Pairs, CourseRules], starts: Any, *, layers: int, wide: bool
) -> tuple[CourseState, Rivals]:
    """The kernel: run ``starts`` in turn on one series. ``layers`` exceeds any given number of changes."""
    data, state, pairs, rules = job
    series = Observed.of(data, rules, wide)

    def one_start(best: _Fit, start: Any) -> tuple[_Fit, tuple[Rivals, Array]]:
        is_wrong = start.is_counted & (rules.changes >= 0) & (best.pieces.number != rules.changes + 1)
        best = best._replace(objective=jnp.where(is_wrong, jnp.inf, best.objective))
        outcome, has_run = _run(series, best, start, pairs, layers)
        gap = jnp.where(has_run & start.competes, _gap(outcome, best), 0)
        wins, reached = has_run & (gap <= 0), outcome.state
        # A rival's gap is to the best so far, and grows by whatever later starts gain.
        gains = jnp.where(wins & jnp.isfinite(gap), -gap, 0)
        gap = jnp.where(has_run, jnp.maximum(gap, 0), jnp.inf)
        rival = Rivals(gap, outcome.pieces.number - 1, jnp.sum(reached.active & pairs.slow))
        return lax.cond(wins, lambda: outcome, lambda: best), (rival, gains)

    # The first round of the first start reads the state alone, and fills in the rest.
    zeros = jnp.zeros(len(state.codes), jnp.int32)
    blank = Pieces(zeros, zeros, jnp.zeros(len(state.orders) + 1, jnp.int32))
    means = Means(state.means, state.means, jnp.pad(state.means, (state.alpha.shape[1], 0)), state.means)
    first = _Fit(state, blank, means, jnp.array(jnp.inf), jnp.ones(()))
    best, outcomes = lax.scan(one_start, first, starts)
    rivals, gains = outcomes
    # The means were found with these values in place of the spikes, so the host must have the same.
    used = best.means.past[state.alpha.shape[1] :] * best.means.carrier
    state = best.state._replace(means=jnp.where(best.state.spikes, used, best.state.means))
    return state, rivals._replace(gap=rivals.gap + gains.sum() - jnp.cumsum(gains))
