"""The rounds of recombination: fit the queue, rank the pool, and decide what to fit next.

Everything here is a pure function of one series' arrays. ``batches`` gives it the series axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import if_wanted, running_total
from gpuinar.model.table import WIDTH, Tiled
from gpuinar.segments.fitter.pqml import Fits, fit_segments
from gpuinar.segments.fitter.sums import positions
from gpuinar.segments.problem import IMPROVEMENT
from gpuinar.segments.recombination import margins, proposals
from gpuinar.segments.recombination.proposals import Proposals
from gpuinar.segments.recombination.scan import assign_slots, path_of, regrets, splice, survey
from gpuinar.segments.recombination.state import (
    HybridGoal,
    HybridShape,
    HybridState,
    Path,
    Polish,
    Pool,
    ascending,
    first_equal,
    key_of,
    lengths,
    marked,
    take,
)


class HybridAnswer(NamedTuple):
    segments: Array  # (path, 3)
    fits: Fits  # of those, from the start and to the accuracy of any other fit
    history: Array
    rounds: Array
    segments_fitted: Array
    finished: Array
    waits: Array  # of the host for the device


class _Ranking(NamedTuple):
    """The pool, from least regret to most, with the best path's segments first."""

    ids: Array
    regret: Array  # in units of noise; infinite for all but the best order of a stretch
    like: Array  # the place in this order of the first that is much the same model
    noise: Array

    def untried(self, tried: Array) -> Array:
        """Which are the first of a likeness that has no segment in ``tried``, a mask of the pool."""
        size = len(self.ids)
        return (self.like == jnp.arange(size)) & ~marked(jnp.where(tried[self.ids], self.like, size), size)


def _admit(state: HybridState, fits: Fits) -> Pool:
    place = jnp.where(lengths(state.queue) > 0, state.target, len(state.pool.segments))
    new = (state.queue, fits.deviance, fits.theta.astype(jnp.float32), False, False)
    return Pool(*(old.at[place].set(field, mode="drop") for old, field in zip(state.pool, new, strict=True)))


def _better(best: Path, other: Path) -> Path:
    wins = other.objective < best.objective - IMPROVEMENT
    return Path(*(jnp.where(wins, new, old) for new, old in zip(other, best, strict=True)))


def _best_orders(pool: Pool, cost: Array, path: Array) -> tuple[Array, Array]:
    """Which segments have the best order of their stretch, and that segment for each stretch of ``path``."""
    size, place = len(cost), jnp.arange(len(cost), dtype=jnp.int32)
    stretch = first_equal(key_of(*jnp.concatenate([pool.segments, path])[:, :2].T))
    least = jnp.full(size, jnp.inf).at[stretch[:size]].min(cost, mode="drop")
    leads = cost == take(least, stretch[:size], -jnp.inf)
    leader = (
        jnp.full(size, size, jnp.int32).at[stretch[:size]].min(jnp.where(leads, place, size), mode="drop")
    )
    return leads, take(leader, stretch[size:], size)


def _rank(state: HybridState, goal: HybridGoal, shape: HybridShape) -> tuple[Path, _Ranking]:
    """The best path that the pool now holds, and the pool's order."""
    pool = state.pool
    size = len(state.pool.segments)
    length = lengths(state.pool.segments)
    cost = goal.penalty(length, pool.segments[:, 2]) + pool.deviance / goal.dispersion
    cost = jnp.where((length > 0) & (cost < jnp.inf), cost, jnp.inf)
    leads, members = _best_orders(pool, cost, state.proposed)
    proposed = path_of(members, cost)
    is_fitted = jnp.all((members < size) | (lengths(state.proposed) == 0))
    best = _better(state.best, proposed._replace(objective=jnp.where(is_fitted, proposed.objective, jnp.inf)))

    noise = jnp.maximum(2 * take(pool.deviance, best.members).sum() / goal.n / goal.dispersion, 1)
    regret = regrets(state.landscape, pool.segments, cost, shape) / noise
    # Before any scan, longer windows come first. Afterwards, a model that no scan has seen has an advantage.
    priority = jnp.where(
        state.scans == 0, -length, jnp.where(pool.scanned, regret, jnp.minimum(regret, regret / 2))
    )
    is_member = marked(best.members, size)
    ids = ascending(jnp.where(is_member, -jnp.inf, priority))
    regret = jnp.where(leads, jnp.where(is_member, jnp.minimum(regret, 0), regret), jnp.inf)
    like = _first_alike(pool.segments[ids], (leads | pool.scanned)[ids])
    return _better(best, splice(pool, cost, ids, best, goal)), _Ranking(ids, regret[ids], like, noise)


def _first_alike(segments: Array, counted: Array) -> Array:
    start, stop, order = segments.T
    coarseness = jnp.maximum(31 - lax.clz(stop - start) - margins.LIKENESS, 0)
    keys = key_of(start >> coarseness << coarseness, stop >> coarseness << coarseness, order)
    return first_equal(jnp.where(counted, keys, -1))


def _to_screen(state: HybridState, ranking: _Ranking, goal: HybridGoal, shape: HybridShape) -> Array:
    """The places in the pool of the segments whose other orders are tested now."""
    pool, ids, size = state.pool, ranking.ids, len(ranking.ids)
    length = lengths(pool.segments)[ids]
    is_member = marked(state.best.members, size)[ids]
    margin = jnp.where(goal.n > margins.LONG_SERIES, 0, margins.SCREEN)
    untested = jnp.where(
        ranking.regret < margins.SCREEN_ALIKE, ~pool.screened[ids], ranking.untried(pool.screened)
    )
    close = (ranking.regret < margin) & untested
    budget = margins.SCREEN_PASSES * goal.n + margins.SCREEN_ROWS
    close &= running_total(jnp.where(close, length, 0).astype(int)) <= budget
    windows = length >= margins.ORDERED_WINDOW * goal.spans[goal.min_order]
    chosen = jnp.where(state.rounds == 0, windows, close | (is_member & ~pool.screened[ids]))
    return take(ids, positions(chosen & (goal.max_order > goal.min_order), shape.queue // 4)[0], size)


def _models(state: HybridState, ranking: _Ranking, goal: HybridGoal) -> tuple[Array, Array]:
    """The next scan's models in order of priority, one of each likeness, and whether a scan is called for."""
    pool, ids, size = state.pool, ranking.ids, len(ranking.ids)
    unseen = ranking.untried(pool.scanned)
    distinct = ranking.like == jnp.arange(size)
    others = jnp.where(distinct & ~marked(state.best.members, size)[ids], ids, size)

    # The scan's costs lack log m and have a tangent to it instead.
    count, landscape = jnp.sum(state.best.members < size), state.landscape
    as_scanned = state.best.objective - jnp.log(jnp.maximum(count - 1, 1.0)) + landscape.per_segment * count
    stale = landscape.best - as_scanned > margins.STALE * ranking.noise * count
    improved = state.best.objective < state.scanned_at - margins.LONG_GAIN * ranking.noise
    promising = jnp.any(unseen & (ranking.regret < margins.RESCAN))
    promising &= (state.stalled < margins.PATIENCE) & (state.polish.position == 0)
    due = jnp.where(goal.n > margins.LONG_SERIES, improved, promising | (stale & improved))
    # The first scan has no room for all the shortest windows, and ranks them for the second.
    is_short = lengths(pool.segments)[ids] < 2 * goal.spans[goal.min_order]
    left_out = (state.scans == 1) & jnp.any(unseen & is_short)
    due = (due | left_out | (state.scans == 0)) & (state.rounds > 0)
    return jnp.concatenate([state.best.members, others]), due


def _scan(
    table: Tiled, state: HybridState, models: Array, noise: Array, goal: HybridGoal, shape: HybridShape
) -> tuple[HybridState, Proposals]:
    """Scan, and propose the best path and what nearly beats it."""
    pool, size = state.pool, len(state.pool.segments)
    changes = jnp.sum(state.best.members < size) - 1
    per_segment = jnp.where(goal.segments > 0, 0, 1 / jnp.maximum(changes, 1.0))
    slots = assign_slots(pool, models, goal, shape)
    surveyed = survey(table.tiles, pool, slots, per_segment, goal, shape)
    rows, has_room = surveyed.best_path(goal.n, shape)
    path = rows.at[:, 2].set(pool.segments[rows[:, 2], 2])
    # A block is crowded when the path's own segments would take half of its slots.
    later = take(path[:, 1], jnp.arange(shape.path) + shape.slots // 2)
    crowded = ~has_room | jnp.any((later > 0) & (later - path[:, 1] < shape.block))
    state = state._replace(
        proposed=jnp.where(has_room & (surveyed.landscape.best < jnp.inf), path, state.proposed),
        pool=pool._replace(scanned=pool.scanned | marked(slots.ravel(), size)),
        landscape=surveyed.landscape,
        scanned_at=state.best.objective,
        scans=state.scans + 1,
        crowded=crowded & shape.is_sparse,
    )
    wanted = proposals.local_moves(path, rows[:, 2]), proposals.near_misses(surveyed, pool, noise, shape)
    return state, Proposals.join(*wanted)


def _polish(state: HybridState, goal: HybridGoal, shape: HybridShape) -> tuple[HybridState, Proposals]:
    """Go on with a pass over the rough stretches, or begin another if the last one helped."""
    position, passes, before = state.polish
    helped = state.best.objective < before - IMPROVEMENT
    begins = (position == 0) & helped & (passes < margins.ROUGH_PASSES)
    active = (begins | (position > 0)) & goal.thorough & (state.scans > 0)
    since = jnp.where(active, position, shape.rows)
    wanted, position = proposals.rough_stretches(state.pool, state.best.members, since, goal, shape)
    begins &= active
    polish = Polish(position, passes + begins, jnp.where(begins, state.best.objective, before))
    return state._replace(polish=polish), wanted


def _plan(table: Tiled, state: HybridState, goal: HybridGoal, shape: HybridShape) -> HybridState:
    """Choose the next queue: new segments, or the answer once there are none."""
    best, ranking = _rank(state, goal, shape)
    lively = (best.objective < state.best.objective) | (state.polish.position > 0)
    state = state._replace(stalled=jnp.where(lively, 0, state.stalled + 1))
    state = state._replace(best=best, history=state.history.at[state.rounds].set(best.objective))
    screened, size = _to_screen(state, ranking, goal, shape), len(ranking.ids)
    orders = proposals.other_orders(table, state.pool, screened, state.rounds == 0, goal, shape)
    # A window's bold guess is no test.
    tested = state.pool.screened | (marked(screened, size) & (state.rounds > 0))
    state = state._replace(pool=state.pool._replace(screened=tested))
    models, scan_due = _models(state, ranking, goal)

    def scan() -> tuple[HybridState, Proposals]:
        return _scan(table, state, models, ranking.noise, goal, shape)

    def polish() -> tuple[HybridState, Proposals]:
        after, wanted = _polish(state, goal, shape)
        return after, wanted.padded(proposals.after_a_scan(shape))

    # In a batch, a search that has settled plans too, but must not ask for a scan.
    state, wanted = if_wanted(scan_due & ~state.settled, scan, polish)
    queue, source = proposals.select(Proposals.join(orders, wanted), state.pool, goal, shape)
    spent = jnp.all(lengths(queue) == 0) | (state.stalled > margins.PATIENCE + 1)
    idle = spent & ~scan_due & (state.scans > 0) & (state.polish.position == 0)
    settled = idle | state.crowded | (state.rounds + 1 == margins.MAX_ROUNDS)
    answer = jnp.pad(take(state.pool.segments, best.members), ((0, shape.queue - shape.path), (0, 0)))
    return state._replace(
        queue=jnp.where(settled, answer, queue),
        source=jnp.where(settled, size, source),
        target=ranking.ids[: -shape.queue - 1 : -1],
        rounds=state.rounds + 1,
        settled=settled,
    )


def fit_part(table: Tiled, state: HybridState, first: Array | int, *, parts: int, shape: HybridShape) -> Fits:
    """The fits of the queue's entries ``first``, ``first + parts`` and so on."""
    queue, source = state.queue, state.source
    if parts > 1:
        entries = first + parts * jnp.arange(-(-shape.queue // parts))
        queue, source = take(queue, entries), take(source, entries)
    start, stop, order = queue.T
    leniency = jnp.where(state.settled, 1, margins.LENIENCY)
    initial = take(state.pool.theta, source)
    return fit_segments(table, start, stop, order, initial, hardware=shape.hardware, leniency=leniency)


def end_round(
    table: Tiled, state: HybridState, goal: HybridGoal, parts: list[Fits], *, shape: HybridShape
) -> tuple[HybridState, HybridAnswer]:
    """Take in the fits and plan the next queue. The answer is finished once the queue held a settled path."""
    fits = jax.tree.map(
        lambda *leaves: jnp.stack(leaves, axis=1).reshape(-1, *leaves[0].shape[1:])[: shape.queue], *parts
    )
    fitted = state.fits + jnp.sum(lengths(state.queue) > 0, dtype=jnp.int32)
    path, leaves = jax.tree.map(lambda field: field[: shape.path], (state.queue, fits))
    answer = HybridAnswer(path, leaves, state.history, state.rounds, fitted, state.settled, jnp.int32(1))
    state = state._replace(pool=_admit(state, fits), fits=fitted)
    return if_wanted(~state.settled, lambda: _plan(table, state, goal, shape), lambda: state), answer


def blank_answer(shape: HybridShape) -> HybridAnswer:
    fits = Fits(jnp.zeros(shape.path), jnp.zeros((shape.path, WIDTH)), jnp.zeros(shape.path, bool))
    path = jnp.zeros((shape.path, 3), jnp.int32)
    zero = jnp.int32(0)
    no = jnp.array(False)
    return HybridAnswer(path, fits, jnp.zeros(margins.MAX_ROUNDS), zero, zero, no, zero)
