"""The alternation that fits a field model, from several starts, for a batch of series.

A round takes a step in the shared terms and lags, places the steps of the level, and then settles the
levels, the variance and the spikes. Lags can soak up steps, and steps can stand in for lags or for a slow
season, so one start is not enough.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.field.kernel.frame import Segments, Series, fit_levels
from gpuinar.field.kernel.noise import estimate_noise
from gpuinar.field.kernel.regression import regress
from gpuinar.field.kernel.spikes import find_spikes
from gpuinar.field.kernel.state import Data, Pairs, Rules, State
from gpuinar.field.kernel.steps import find_steps
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.loss import negative_binomial_loss
from gpuinar.model.terms import SPIKE_COST, shared_order_length

# What a round may move: the shared terms; the lags too; the cuts too.
TERMS, LAGS, CUTS = range(3)
# A stage ends with a step shorter than this, in squared standard errors.
_NEXT_STAGE = 30.0
_NOISE_PASSES = 3
# Models are compared under their own dispersions, down to this.
LEAST_DISPERSION = 1e-3


class Start(NamedTuple):
    """How one run departs from the best state so far, and when it ends."""

    first_stage: int
    last_stage: int = CUTS
    keep_cuts: bool = True
    keep_lags: bool = True
    keep_slow: bool = True  # the slow seasons
    caution: float = 1.0  # multiplies the cost of a segment in the first search
    tolerance: float = 1.0
    most_rounds: int = 10  # 0 skips the start
    competes: bool = True  # otherwise its outcome is taken, whatever its MDL
    is_settled: bool = False  # the state's means and variance are its own already


class _Run(NamedTuple):
    state: State
    stage: Array
    rounds: Array
    done: Array
    repeats: Array  # it has come to the best state's cuts, and would end as that did


def _settle(series: Series, state: State, baseline: Array, pairs: Pairs, rules: Rules) -> State:
    """The levels, the variance and the spikes, each given the others."""
    segments = Segments.at(state.cuts)
    lags = jnp.sum(
        state.orders * (jnp.arange(len(state.orders)) < jnp.where(rules.own_lags, segments.number, 1))
    )
    spent = segments.number + lags + jnp.sum(pairs.size * state.active)

    def again(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        before, _, passes = carry
        state = fit_levels(series, before, baseline, segments)
        kept = series.observed & ~state.spikes
        dispersion, kappa = estimate_noise(series.counts, state.means, kept, spent, rules)
        dispersion = jnp.where(rules.frozen, state.dispersion, dispersion)
        state = state._replace(dispersion=dispersion, kappa=jnp.where(rules.frozen, state.kappa, kappa))
        # The last pass keeps its spikes, if they are admissible, so that all it returns agrees.
        wanted = rules.spikes & ~rules.frozen & (passes < _NOISE_PASSES)
        state = lax.cond(wanted, lambda: find_spikes(series, state, baseline, segments, rules), lambda: state)
        return state, jnp.any(state.spikes != before.spikes), passes + 1

    return lax.while_loop(lambda carry: carry[1], again, (state, jnp.array(True), jnp.array(0)))[0]


def _code_length(series: Series, state: State, pairs: Pairs) -> Array:
    segments, log_n = Segments.at(state.cuts), jnp.log(series.n)
    (rows,) = segments.sums(series.observed * 1.0)
    length = segments.number * log_n + jnp.log(jnp.maximum(rows, 1)).sum() / 2
    length += jnp.log(jnp.maximum(segments.number - 1.0, 1)) + shared_order_length(
        state.orders[0], series.n, jnp
    )
    members = (pairs.group[:, None] == pairs.group[None]) @ (state.active * 1.0)
    length += jnp.sum(state.active * (pairs.size * log_n / 2 + pairs.entry / jnp.maximum(members, 1)))
    return length + jnp.sum(state.spikes * (SPIKE_COST + log_n * ~jnp.roll(state.spikes, 1)))


def _is_better(series: Series, new: State, old: State, pairs: Pairs, rules: Rules) -> Array:
    """Whether ``new`` has the lower MDL, on average over the two states' variances."""
    both = jax.tree.map(lambda *fields: jnp.stack(fields), new, old)
    loss = negative_binomial_loss(series.counts[None, None], both.means[:, None], both.kappa[None, :, None])
    deviance = jnp.sum(loss * (series.observed[None] & ~both.spikes)[:, None], axis=2)
    # Where the counts are so steady that both dispersions lie on their floor, the better fit must still tell.
    kept = series.observed[None] & ~both.spikes
    squares = (series.counts[None] - both.means) ** 2 / (both.means * (1 + both.kappa[:, None] * both.means))
    pearson = jnp.maximum(jnp.sum(squares * kept, axis=1) / kept.sum(axis=1), LEAST_DISPERSION)
    is_floored = (both.dispersion == DISPERSION_FLOOR) & (rules.dispersion == 0)
    mdl = deviance @ (0.5 / jnp.where(is_floored, pearson, both.dispersion)) + jax.vmap(
        _code_length, (None, 0, None)
    )(series, both, pairs)
    return mdl[0] < mdl[1]


def _run(series: Series, best: State, start: Any, pairs: Pairs, rules: Rules, wide: bool) -> State:
    def one_round(run: _Run) -> _Run:
        before, is_first = run.state, (run.rounds == 0) & ~start.is_settled
        segments = Segments.at(before.cuts)
        state, step = lax.cond(
            is_first,
            lambda: (before, jnp.array(jnp.inf)),
            lambda: regress(
                series,
                before,
                series.baseline(before.coefficients),
                segments,
                pairs,
                rules,
                run.stage > TERMS,
            ),
        )
        stage = jnp.minimum(
            run.stage + ((step < _NEXT_STAGE) | (run.rounds > 6 * (run.stage + 1))), start.last_stage
        )
        baseline, caution = series.baseline(state.coefficients), jnp.where(is_first, start.caution, 1)
        cuts = lax.cond(
            stage == CUTS,
            lambda: find_steps(series, state, baseline, segments, rules, caution, wide),
            lambda: state.cuts,
        )
        repeats = same_as_best(state._replace(cuts=cuts)) & (stage == CUTS)
        state = lax.cond(
            repeats, lambda: state, lambda: _settle(series, state._replace(cuts=cuts), baseline, pairs, rules)
        )
        steady = jnp.all((cuts == before.cuts) & (state.spikes == before.spikes)) & (step < start.tolerance)
        return _Run(
            state, stage, run.rounds + 1, repeats | (steady & (run.stage == start.last_stage)), repeats
        )

    def same_as_best(state: State) -> Array:
        return start.competes & jnp.all(state.cuts == best.cuts) & jnp.all(state.active == best.active)

    active = best.active & (start.keep_slow | ~pairs.slow)
    state = best._replace(
        cuts=best.cuts & start.keep_cuts,
        alpha=best.alpha * start.keep_lags,
        active=active,
        coefficients=best.coefficients * jnp.repeat(active, 2),
    )
    # A start that sets out to drop something has nothing to do if that was not there.
    is_idle = (~start.keep_slow & jnp.all(active == best.active)) | (~start.keep_cuts & ~best.cuts.any())
    stage = start.first_stage if len(active) else jnp.maximum(start.first_stage, LAGS)
    run = _Run(state, stage, jnp.array(0), is_idle, is_idle | (start.most_rounds == 0))
    run = lax.while_loop(lambda run: ~run.done & (run.rounds < start.most_rounds), one_round, run)
    wins = lax.cond(
        start.competes & ~run.repeats,
        lambda: _is_better(series, run.state, best, pairs, rules),
        lambda: ~run.repeats,
    )
    return jax.tree.map(lambda new, old: jnp.where(wins, new, old), run.state, best)


def _fit(item: tuple[Data, State, Pairs, Rules], starts: Start, wide: bool) -> State:
    data, state, pairs, rules = item
    series = Series.of(data)
    return lax.scan(lambda best, start: (_run(series, best, start, pairs, rules, wide), None), state, starts)[
        0
    ]


def fit_batch(items: tuple[Data, State, Pairs, Rules], starts: Start, count: Array, *, wide: bool) -> State:
    """Run ``starts`` in turn on the first ``count[0]`` series: all at once if ``wide``, or one by one."""
    if wide and len(items[1].cuts) > 1:
        return jax.vmap(lambda item: _fit(item, starts, wide))(items)

    def fit_one(index: Array, states: State) -> State:
        state = _fit(jax.tree.map(lambda field: field[index], items), starts, wide)
        return jax.tree.map(lambda field, value: field.at[index].set(value), states, state)

    return lax.fori_loop(0, count[0], fit_one, items[1])
