"""The alternation that fits a field model, from several starts, for a batch of series.

A round takes a step in the shared terms and lags, places the steps of the level, and then settles the
levels, the variance and the spikes. Lags can soak up steps, and steps can stand in for lags or for a slow
season, so one start is not enough.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import when
from gpuinar.field.kernel.frame import Segments, Series, fit_levels, totals_before
from gpuinar.field.kernel.noise import estimate_noise
from gpuinar.field.kernel.regression import regress
from gpuinar.field.kernel.spikes import find_spikes
from gpuinar.field.kernel.state import Data, Pairs, Rules, State
from gpuinar.field.kernel.steps import PIECE, find_steps
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.loss import negative_binomial_loss
from gpuinar.model.terms import SPIKE_COST, shared_order_length

# What a round may move: the shared terms; the lags too; the cuts too.
TERMS, LAGS, CUTS = range(3)
# A stage ends with a step shorter than this, in squared standard errors.
_NEXT_STAGE = 30.0
_NOISE_PASSES, _STAGE_ROUNDS, _ORDER_ROUNDS = 3, 6, 4
# Lags that sum to less than this hide no step.
_FAINT_LAGS = 0.05
_STRONG_LAGS = 0.8
_LONG_SLACK = 0.3  # a long series' searches mend what is left
_CALM = 0.05  # a smaller relative change in the variance moves no cut
# Models are compared under their own dispersions, down to this.
LEAST_DISPERSION = 1e-3


class Start(NamedTuple):
    """How one run departs from the best state so far, and when it ends."""

    first_stage: int
    last_stage: int = CUTS
    keep_cuts: bool = True
    keep_lags: bool = True
    keep_slow: bool = True  # the slow seasons
    tolerance: float = 1.0
    most_rounds: int = 10  # 0 skips the start
    competes: bool = True  # otherwise its outcome is taken, whatever its MDL
    is_settled: bool = False  # the state's means and variance are its own already


class _Fit(NamedTuple):
    """A state, with what follows from it."""

    state: State
    segments: Segments
    baseline: Array
    code_length: Array
    pearson: Array  # the dispersion, without its usual floor


class _Run(NamedTuple):
    fit: _Fit
    stage: Array
    rounds: Array
    lag_rounds: Array  # those in which the lags could move
    is_calm: Array  # the last round left the variance and the spikes as they were
    done: Array
    repeats: Array  # it has come to the best state's cuts, and would end as that did


def _settle(series: Series, state: State, baseline: Array, pairs: Pairs, rules: Rules) -> _Fit:
    """The levels, the variance and the spikes, each given the others."""
    segments = Segments.at(state.cuts)
    has_lags = jnp.arange(len(state.orders)) < jnp.where(rules.own_lags, segments.number, 1)
    spent = segments.number + jnp.sum(state.orders * has_lags) + jnp.sum(pairs.size * state.active)

    def again(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        before, _, _, passes = carry
        state = fit_levels(series, before, baseline, segments)
        pearson, kappa = estimate_noise(series, state.means, series.observed & ~state.spikes, spent, rules)
        dispersion = jnp.where(rules.dispersion > 0, rules.dispersion, jnp.maximum(pearson, DISPERSION_FLOOR))
        state = state._replace(
            dispersion=jnp.where(rules.frozen, state.dispersion, dispersion),
            kappa=jnp.where(rules.frozen, state.kappa, kappa),
        )
        # The last pass keeps its spikes, so that all it returns agrees.
        wanted = rules.spikes & ~rules.frozen & (passes < _NOISE_PASSES)
        spikes, means = lax.cond(
            wanted,
            lambda: find_spikes(series, state, baseline, segments, rules),
            lambda: (state.spikes, state.means),
        )
        return (
            state._replace(spikes=spikes, means=means),
            pearson,
            jnp.any(spikes != before.spikes),
            passes + 1,
        )

    start = (state, jnp.ones(()), jnp.array(True), jnp.array(0))
    state, pearson, *_ = lax.while_loop(lambda carry: carry[2], again, start)
    return _Fit(state, segments, baseline, _code_length(series, state, segments, pairs), pearson)


def _code_length(series: Series, state: State, segments: Segments, pairs: Pairs) -> Array:
    log_n, rows = jnp.log(series.n), jnp.diff(totals_before(series.rank[None] + 1.0, segments.bounds)[0])
    length = segments.number * log_n + jnp.log(jnp.maximum(rows, 1)).sum() / 2
    length += jnp.log(jnp.maximum(segments.number - 1.0, 1)) + shared_order_length(
        state.orders[0], series.n, jnp
    )
    members = (pairs.group[:, None] == pairs.group[None]) @ (state.active * 1.0)
    length += jnp.sum(state.active * (pairs.cost + pairs.entry / jnp.maximum(members, 1)))
    return length + jnp.sum(state.spikes * (SPIKE_COST + log_n * ~jnp.roll(state.spikes, 1)))


def _is_better(series: Series, new: _Fit, old: _Fit, rules: Rules) -> Array:
    """Whether ``new`` has the lower MDL, on average over the two states' variances."""
    means = jnp.stack([new.state.means, old.state.means])
    weights = jnp.stack([1.0 * ~new.state.spikes, -1.0 * ~old.state.spikes]) * series.observed[None]
    kappas = jnp.stack([new.state.kappa, old.state.kappa])
    loss = negative_binomial_loss(series.counts[None, None], means[None], kappas[:, None, None])
    # Where counts are so steady that both dispersions lie on their floor, the better fit must still tell.
    dispersions = jnp.maximum(jnp.stack([new.pearson, old.pearson]), LEAST_DISPERSION)
    dispersions = jnp.where(rules.dispersion > 0, rules.dispersion, dispersions)
    return (0.5 / dispersions) @ (loss.reshape(2, -1) @ weights.ravel()) + new.code_length < old.code_length


def _agree(new: Array, old: Array) -> Array:
    """Whether two sets of cuts, or of spikes, are the same. In a long series, one is always on the move."""
    if len(new) <= PIECE:
        return jnp.all(new == old)
    return jnp.sum(new != old) <= _LONG_SLACK * new.sum()


def _run(series: Series, best: _Fit, start: Any, pairs: Pairs, rules: Rules) -> _Fit:
    short = _NEXT_STAGE * max(len(best.baseline) // PIECE, 1)

    def is_open(run: _Run) -> Array:
        return ~run.done & (run.rounds < start.most_rounds)

    def one_round(run: _Run) -> _Run:
        (before, segments, baseline, *_), is_first = run.fit, (run.rounds == 0) & ~start.is_settled
        # In a batch, a series that has ended goes through the round too, but must not ask for any work.
        is_live = is_open(run)
        # Two orders that tie can each make the other look better, for ever.
        holds = (start.last_stage == LAGS) & (run.lag_rounds >= _ORDER_ROUNDS)
        lowest, highest = (jnp.where(holds, before.orders[0], o) for o in (rules.min_order, rules.max_order))
        orders = rules._replace(min_order=lowest, max_order=highest)
        state, step = when(
            series.axis,
            is_live & ~is_first,
            lambda: regress(series, before, baseline, segments, pairs, orders, run.stage > TERMS),
            lambda: (before, jnp.array(jnp.inf)),
        )
        is_ready = (step < short) | (run.rounds > _STAGE_ROUNDS * (run.stage + 1))
        stage = jnp.minimum(run.stage + is_ready, start.last_stage)
        # After a step this short, a search would find the cuts that the last one did.
        is_still = (run.stage == start.last_stage) & (step < start.tolerance) & run.is_calm
        moved = series.baseline(state.coefficients)
        cuts = when(
            series.axis,
            is_live & (stage == CUTS) & ~is_still,
            lambda: find_steps(series, state, moved, segments, rules),
            lambda: state.cuts,
        )
        repeats = start.competes & (stage == CUTS) & _agree(cuts, best.state.cuts)
        repeats &= jnp.all(state.active == best.state.active)
        fit = when(
            series.axis,
            is_live & ~repeats,
            lambda: _settle(series, state._replace(cuts=cuts), moved, pairs, rules),
            lambda: run.fit,
        )
        is_steady = (run.stage == CUTS) & (step < short) & _agree(cuts, before.cuts)
        noise = [s.dispersion * (1 + s.kappa * fit.state.means) for s in (before, fit.state)]
        is_calm = _agree(fit.state.spikes, before.spikes) & jnp.all(jnp.abs(noise[1] / noise[0] - 1) < _CALM)
        done = repeats | (is_calm & (is_still | is_steady))
        return _Run(fit, stage, run.rounds + 1, run.lag_rounds + (run.stage > TERMS), is_calm, done, repeats)

    state = best.state
    active = state.active & (start.keep_slow | ~pairs.slow)
    # A start that sets out to drop something has nothing to do if that was not there.
    is_idle = (start.most_rounds == 0) | (~start.keep_cuts & ~state.cuts.any())
    is_idle |= jnp.where(
        start.keep_slow,
        ~start.keep_lags & (state.alpha[0].sum() < _FAINT_LAGS),
        jnp.all(active == state.active),
    )
    if len(state.cuts) > PIECE:
        # So many pieces give the first start sound lags, unless those came out near a unit root.
        is_idle |= start.competes & start.keep_slow & (state.alpha[0].sum() < _STRONG_LAGS)
    state = state._replace(
        cuts=state.cuts & start.keep_cuts,
        alpha=state.alpha * start.keep_lags,
        active=active,
        coefficients=state.coefficients * jnp.repeat(active, 2),
    )
    stage = jnp.maximum(start.first_stage, jnp.where(pairs.size.any(), TERMS, LAGS))
    run = _Run(
        best._replace(state=state), stage, jnp.array(0), jnp.array(0), start.is_settled, is_idle, is_idle
    )
    run = lax.while_loop(is_open, one_round, run)
    wins = when(
        series.axis,
        start.competes & ~run.repeats,
        lambda: _is_better(series, run.fit, best, rules),
        lambda: ~run.repeats,
    )
    return lax.cond(wins, lambda: run.fit, lambda: best)


def _fit(item: tuple[Data, State, Pairs, Rules], starts: Start, wide: bool, axis: str | None = None) -> State:
    data, state, pairs, rules = item
    series = Series.of(data, wide, axis)
    # The first round of the first start reads the state alone, and fills in the rest.
    blank = Segments(jnp.zeros(len(state.cuts), jnp.int32), jnp.zeros(len(state.gamma) + 1, jnp.int32))
    first = _Fit(state, blank, state.means, jnp.zeros(()), jnp.zeros(()))
    return lax.scan(lambda best, start: (_run(series, best, start, pairs, rules), None), first, starts)[
        0
    ].state


def fit_batch(items: tuple[Data, State, Pairs, Rules], starts: Start, count: Array, *, wide: bool) -> State:
    """Run ``starts`` in turn on the first ``count[0]`` series: all at once if ``wide``, or one by one."""
    if wide and len(items[1].cuts) > 1:
        return jax.vmap(lambda item: _fit(item, starts, wide, "series"), axis_name="series")(items)

    def fit_one(index: Array, states: State) -> State:
        state = _fit(jax.tree.map(lambda field: field[index], items), starts, wide)
        return jax.tree.map(lambda field, value: field.at[index].set(value), states, state)

    return lax.fori_loop(0, count[0], fit_one, items[1])
