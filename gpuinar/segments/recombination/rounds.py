"""The rounds of recombination: propose segments, fit them, rank the pool, and decide what comes next.

Everything here is a pure function of one series' arrays; the scheduler gives it the series axis.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.loops import if_wanted, running_total
from gpuinar.model import WIDTH, Tiled
from gpuinar.segments.fitter.pqml import Fits, fit_segments, lanes_for, screen_queue
from gpuinar.segments.fitter.sums import Queue, positions
from gpuinar.segments.problem import IMPROVEMENT
from gpuinar.segments.recombination import margins
from gpuinar.segments.recombination import state as search_state
from gpuinar.segments.recombination.scan import Stints, Survey, assign_slots, path_of, regrets, splice, survey
from gpuinar.segments.recombination.state import (
    HybridGoal,
    HybridShape,
    HybridState,
    Path,
    Polish,
    Pool,
    lengths,
    marked,
    take,
)

# The urgency of what is fitted whatever the budget: a scan's path before all else.
_PATH, _ALWAYS = -2.0, -1.0


class Proposals(NamedTuple):
    """Segments that might be fitted. Some are inadmissible, repeated or fitted already."""

    rows: Array  # (proposals, 4): start, stop, order, and the pool's segment to start from
    urgency: Array  # the regret as a share of its margin, so that 1 or more rules a proposal out

    @staticmethod
    def of(start: Any, stop: Any, order: Any, source: Any, urgency: Any) -> "Proposals":
        *columns, urgency = map(jnp.ravel, jnp.broadcast_arrays(start, stop, order, source, urgency))
        return Proposals(jnp.stack(columns, axis=1).astype(jnp.int32), urgency.astype(jnp.float32))

    @staticmethod
    def join(*parts: "Proposals") -> "Proposals":
        return Proposals(*map(jnp.concatenate, zip(*parts, strict=True)))

    def padded(self, size: int) -> "Proposals":
        spare = (0, size - len(self.rows))
        return Proposals(jnp.pad(self.rows, (spare, (0, 0))), jnp.pad(self.urgency, spare))


@lru_cache(64)
def windows(n: int, shortest: int, order: int) -> np.ndarray:
    """The whole series, and half-overlapping windows of every scale down to the shortest segment."""
    starts, stops = [np.array([0])], [np.array([n])]
    length = int(shortest * margins.FIRST_WINDOW)
    while length < n * 0.9:
        starts.append(np.linspace(0, n - length, -(-2 * (n - length) // length) + 1).astype(np.int64))
        stops.append(starts[-1] + length)
        length *= 2
    start, stop = np.concatenate(starts), np.concatenate(stops)
    return np.stack([start, stop, np.full_like(start, order)], axis=1).astype(np.int32)


def other_orders(
    table: Tiled, pool: Pool, ids: Array, boldly: Array, goal: HybridGoal, shape: HybridShape
) -> Proposals:
    """The orders that might beat those of the segments ``ids``; ``boldly``, only one that is expected to."""
    segments, count = take(pool.segments, ids), jnp.sum(ids < len(pool.segments))
    start, stop, present = segments.T
    length = lengths(segments)
    highest = goal.highest_order(length)
    theta = take(pool.theta, ids).astype(float)
    queue = Queue(segments.at[:, 2].set(highest).astype(int), theta, table.level(start, stop), count)
    predicted = screen_queue(table.tiles, queue, ~boldly, **lanes_for(WIDTH, shape.hardware, len(ids)))

    order = jnp.arange(WIDTH)[None]
    change = (predicted - jnp.take_along_axis(predicted, present[:, None], axis=1)) / goal.dispersion
    excess = change + goal.penalty(length[:, None], order) - goal.penalty(length, present)[:, None]
    doubt = jnp.where(boldly, 0, margins.SCREEN_ERROR * jnp.abs(change) + margins.SCREEN_SLACK)
    is_open = (order >= goal.min_order) & (order <= highest[:, None]) & (order != present[:, None])
    excess = jnp.where(is_open & (excess < doubt), excess, jnp.inf)
    place = sum((excess[:, other, None] < excess).astype(jnp.int32) for other in range(WIDTH))
    tries = jnp.arange(margins.ORDERS_TRIED)[None]
    is_tried = (jnp.expand_dims(place, 1) == tries[:, :, None]) & jnp.isfinite(excess)[:, None]
    tried = jnp.where(boldly & (tries > 0), -1, jnp.max(jnp.where(is_tried, order[None], -1), axis=2))
    return Proposals.of(start[:, None], stop[:, None], tried, ids[:, None], _ALWAYS)


def near_misses(surveyed: Survey, pool: Pool, noise: Array, shape: HybridShape) -> Proposals:
    detours, landscape = surveyed.detours, surveyed.landscape
    through = landscape.before + landscape.after
    layer = through.argmin(axis=1).astype(jnp.int32)
    regret = through.min(axis=1) - landscape.best
    position = jnp.arange(shape.rows + 1, dtype=jnp.int32)
    if shape.shifts < len(position):
        position, _ = positions(regret < margins.SHIFT * noise, shape.shifts)
        layer, regret = take(layer, position), take(regret, position, jnp.inf)
    urgency = jnp.concatenate([detours.regret / margins.NEIGHBOUR, regret / margins.SHIFT])
    stops, starts = (jnp.concatenate([ends, position]) for ends in (detours.start, detours.stop))
    kinds = (
        detours._replace(regret=detours.regret / margins.DETOUR),
        surveyed.ending_at(
            stops, jnp.concatenate([jnp.maximum(detours.layer - shape.step, 0), layer]), urgency
        ),
        surveyed.starting_at(starts, jnp.concatenate([detours.layer, layer]), urgency),
    )
    start, stop, model, _, urgency = Stints(*map(jnp.concatenate, zip(*kinds, strict=True)))
    return Proposals.of(start, stop, take(pool.segments[:, 2], model), model, jnp.maximum(urgency / noise, 0))


def local_moves(path: Array, models: Array) -> Proposals:
    """A path's segments, the merges of two and of three of them, and small shifts of the short ones."""
    start, stop, order = path.T[:, :, None]
    merged = take(path, jnp.arange(len(path))[:, None] + jnp.arange(3)[None])
    urgency = jnp.array([[_PATH, _ALWAYS, _ALWAYS]])
    left, right = np.indices((2 * margins.SMALL_SHIFT + 1,) * 2).reshape(2, 1, -1) - margins.SMALL_SHIFT
    is_short = stop - start <= margins.SHORT_SEGMENT
    return Proposals.join(
        Proposals.of(start, merged[:, :, 1], jnp.maximum(order, merged[:, :, 2]), models[:, None], urgency),
        Proposals.of(start + left, stop + right, order, models[:, None], jnp.where(is_short, 0, 1)),
    )


def after_a_scan(shape: HybridShape) -> int:
    """The length of ``local_moves`` and ``near_misses`` together."""
    moves = 3 + (2 * margins.SMALL_SHIFT + 1) ** 2
    return moves * shape.path + 3 * shape.slots * (shape.rows // shape.block) + 2 * shape.shifts


def rough_stretches(
    pool: Pool, members: Array, since: Array, goal: HybridGoal, shape: HybridShape
) -> tuple[Proposals, Array]:
    """Short stretches from the next positions in or beside a path's roughest segments, and changes there.

    Also returns the position to go on from, or 0 after the last.
    """
    path, size = take(pool.segments, members), len(pool.segments)
    roughness = 2 * take(pool.deviance, members) / jnp.maximum(lengths(path), 1) / goal.dispersion
    roughness = jnp.where(lengths(path) > margins.ROUGH_ROWS, 0, roughness)
    roughest = search_state.ascending(-roughness)
    chosen = roughness[roughest] > margins.ROUGH
    chosen &= running_total(lengths(path)[roughest]) <= margins.ROUGH_ROWS
    ends = jnp.maximum(path[roughest, :2] + jnp.array([[-margins.ROUGH_REACH, margins.ROUGH_REACH // 2]]), 0)
    edges = chosen[:, None] * jnp.array([[1, -1]], jnp.int32)
    steps = jnp.zeros(shape.rows, jnp.int32).at[ends].add(edges, mode="drop")
    position = jnp.arange(shape.rows)
    at_once = min(shape.queue * 7 // 8 // (2 * margins.ROUGH_LENGTHS + 4), margins.ROUGH_ROWS // 4)
    at, count = positions((running_total(steps) > 0) & (position >= since) & (position < goal.n), at_once)

    # The change moves to `at` from either end of the segment that holds it.
    holder = jnp.sum((path[None, :, 1] <= at[:, None]) & (members < size)[None], axis=1)
    beside = jnp.maximum(holder[:, None] + jnp.array([[-1, 0, 0, 1]]), 0)
    start, stop, order = jnp.moveaxis(take(path, beside), 2, 0)
    leftward, at = jnp.array([[True, True, False, False]]), at[:, None]
    moved = jnp.where(leftward, start, at), jnp.where(leftward, at, stop)
    short = goal.spans[goal.min_order] + jnp.arange(margins.ROUGH_LENGTHS)[None]
    extremes = jnp.stack([goal.min_order, goal.max_order])[:, None, None]
    fresh = Proposals.of(at, at + short, extremes, size, _ALWAYS)
    proposals = Proposals.join(fresh, Proposals.of(*moved, order, take(members, beside, size), 0))
    return proposals, jnp.where(count > at_once, at[-1, 0] + 1, 0)


def select(proposals: Proposals, pool: Pool, goal: HybridGoal, shape: HybridShape) -> tuple[Array, Array]:
    """The next queue and its sources: the most urgent new, admissible proposals that the budget allows."""
    start, stop, order, source = proposals.rows.T
    order = jnp.minimum(order, goal.highest_order(stop - start))
    wanted = (proposals.urgency < 1) & (start >= 0) & (stop <= goal.n) & (order >= goal.min_order)
    keys = jnp.concatenate(
        [
            search_state.key_of(*pool.segments.T),
            jnp.where(wanted, search_state.key_of(start, stop, order), -1),
        ]
    )
    is_new = (search_state.first_equal(keys) == jnp.arange(len(keys)))[len(pool.segments) :]
    new, _ = positions(is_new, 2 * shape.queue)
    new = new[search_state.ascending(take(proposals.urgency, new, jnp.inf))[: shape.queue]]
    rows = take(jnp.stack([start, stop, order, source], axis=1), new)
    optional = take(proposals.urgency, new) >= 0
    spent = running_total(jnp.where(optional, lengths(rows), 0).astype(int))
    affordable = spent <= margins.REFIT_PASSES * goal.n + margins.REFIT_ROWS
    return jnp.where(affordable[:, None], rows[:, :3], 0), rows[:, 3]


class HybridAnswer(NamedTuple):
    segments: Array  # (path, 3)
    fits: Fits  # of those, from the start and to the accuracy of any other fit
    history: Array
    rounds: Array
    segments_fitted: Array
    finished: Array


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
    stretch = search_state.first_equal(search_state.key_of(*jnp.concatenate([pool.segments, path])[:, :2].T))
    least = jnp.full(size, jnp.inf).at[stretch[:size]].min(cost, mode="drop")
    leads = cost == take(least, stretch[:size], -jnp.inf)
    leading = jnp.where(leads, place, size)
    leader = jnp.full(size, size, jnp.int32).at[stretch[:size]].min(leading, mode="drop")
    return leads, take(leader, stretch[size:], size)


def _rank(state: HybridState, goal: HybridGoal, shape: HybridShape) -> tuple[Path, _Ranking]:
    pool = state.pool
    size = len(state.pool.segments)
    length = lengths(state.pool.segments)
    cost = goal.penalty(length, pool.segments[:, 2]) + pool.deviance / goal.dispersion
    cost = jnp.where((length > 0) & (cost < jnp.inf), cost, jnp.inf)
    leads, members = _best_orders(pool, cost, state.proposed)
    proposed = path_of(members, cost, goal)
    is_fitted = jnp.all((members < size) | (lengths(state.proposed) == 0))
    best = _better(state.best, proposed._replace(objective=jnp.where(is_fitted, proposed.objective, jnp.inf)))

    noise = jnp.maximum(2 * take(pool.deviance, best.members).sum() / goal.n / goal.dispersion, 1)
    regret = regrets(state.landscape, pool.segments, cost, shape) / noise
    # Before any scan, longer windows come first. Afterwards, a model that no scan has seen has an advantage.
    hopeful = jnp.where(pool.scanned, regret, jnp.minimum(regret, regret / 2))
    priority = jnp.where(state.scans == 0, -length, hopeful)
    is_member = marked(best.members, size)
    ids = search_state.ascending(jnp.where(is_member, -jnp.inf, priority))
    regret = jnp.where(leads, jnp.where(is_member, jnp.minimum(regret, 0), regret), jnp.inf)
    like = _first_alike(pool.segments[ids], (leads | pool.scanned)[ids])
    return _better(best, splice(pool, cost, ids, best, goal)), _Ranking(ids, regret[ids], like, noise)


def _first_alike(segments: Array, counted: Array) -> Array:
    start, stop, order = segments.T
    coarseness = jnp.maximum(31 - lax.clz(stop - start) - margins.LIKENESS, 0)
    keys = search_state.key_of(start >> coarseness << coarseness, stop >> coarseness << coarseness, order)
    return search_state.first_equal(jnp.where(counted, keys, -1))


def _to_screen(state: HybridState, ranking: _Ranking, goal: HybridGoal, shape: HybridShape) -> Array:
    """The places in the pool of the segments whose other orders are tested now."""
    pool, ids, size = state.pool, ranking.ids, len(ranking.ids)
    length = lengths(pool.segments)[ids]
    is_member = marked(state.best.members, size)[ids]
    margin = jnp.where(goal.n > margins.LONG_SERIES, 0, margins.SCREEN)
    is_close = ranking.regret < margins.SCREEN_ALIKE
    untested = jnp.where(is_close, ~pool.screened[ids], ranking.untried(pool.screened))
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
    as_scanned = state.best.objective - goal.changes_length(count - 1) + landscape.per_segment * count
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
    pool, size = state.pool, len(state.pool.segments)
    changes = jnp.sum(state.best.members < size) - 1
    per_segment = jnp.where((goal.segments > 0) | (goal.whole > 0), 0, 1 / jnp.maximum(changes, 1.0))
    slots = assign_slots(pool, models, goal, shape)
    surveyed = survey(table.tiles, pool, slots, per_segment, goal, shape)
    rows = surveyed.best_path(goal.n, shape)
    path = rows.at[:, 2].set(pool.segments[rows[:, 2], 2])
    state = state._replace(
        proposed=jnp.where(surveyed.landscape.best < jnp.inf, path, state.proposed),
        pool=pool._replace(scanned=pool.scanned | marked(slots.ravel(), size)),
        landscape=surveyed.landscape,
        scanned_at=state.best.objective,
        scans=state.scans + 1,
    )
    wanted = local_moves(path, rows[:, 2]), near_misses(surveyed, pool, noise, shape)
    return state, Proposals.join(*wanted)


def _polish(state: HybridState, goal: HybridGoal, shape: HybridShape) -> tuple[HybridState, Proposals]:
    """Go on with a pass over the rough stretches, or begin another if the last one helped."""
    position, passes, before = state.polish
    helped = state.best.objective < before - IMPROVEMENT
    begins = (position == 0) & helped & (passes < margins.ROUGH_PASSES)
    active = (begins | (position > 0)) & goal.thorough & (state.scans > 0)
    since = jnp.where(active, position, shape.rows)
    wanted, position = rough_stretches(state.pool, state.best.members, since, goal, shape)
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
    orders = other_orders(table, state.pool, screened, state.rounds == 0, goal, shape)
    # A window's bold guess is no test.
    tested = state.pool.screened | (marked(screened, size) & (state.rounds > 0))
    state = state._replace(pool=state.pool._replace(screened=tested))
    models, scan_due = _models(state, ranking, goal)

    def scan() -> tuple[HybridState, Proposals]:
        return _scan(table, state, models, ranking.noise, goal, shape)

    def polish() -> tuple[HybridState, Proposals]:
        after, wanted = _polish(state, goal, shape)
        return after, wanted.padded(after_a_scan(shape))

    # In a batch, a search that has settled plans too, but must not ask for a scan.
    state, wanted = if_wanted(scan_due & ~state.settled, scan, polish)
    queue, source = select(Proposals.join(orders, wanted), state.pool, goal, shape)
    spent = jnp.all(lengths(queue) == 0) | (state.stalled > margins.PATIENCE + 1)
    idle = spent & ~scan_due & (state.scans > 0) & (state.polish.position == 0)
    settled = idle | (state.rounds + 1 == margins.MAX_ROUNDS)
    answer = jnp.pad(take(state.pool.segments, best.members), ((0, shape.queue - shape.path), (0, 0)))
    return state._replace(
        queue=jnp.where(settled, answer, queue),
        source=jnp.where(settled, size, source),
        target=ranking.ids[: -shape.queue - 1 : -1],
        rounds=state.rounds + 1,
        settled=settled,
    )


def one_round(
    table: Tiled, state: HybridState, goal: HybridGoal, shape: HybridShape
) -> tuple[HybridState, HybridAnswer]:
    """Fit the queue and plan the next one. The answer is finished once the queue held a settled path."""
    start, stop, order = state.queue.T
    leniency = jnp.where(state.settled, 1, margins.LENIENCY)
    initial = take(state.pool.theta, state.source)
    fits = fit_segments(table, start, stop, order, initial, hardware=shape.hardware, leniency=leniency)
    fitted = state.fits + jnp.sum(lengths(state.queue) > 0, dtype=jnp.int32)
    path, leaves = jax.tree.map(lambda field: field[: shape.path], (state.queue, fits))
    answer = HybridAnswer(path, leaves, state.history, state.rounds, fitted, state.settled)
    state = state._replace(pool=_admit(state, fits), fits=fitted)
    return if_wanted(~state.settled, lambda: _plan(table, state, goal, shape), lambda: state), answer


def blank_answer(shape: HybridShape) -> HybridAnswer:
    fits = Fits(jnp.zeros(shape.path), jnp.zeros((shape.path, WIDTH)), jnp.zeros(shape.path, bool))
    path = jnp.zeros((shape.path, 3), jnp.int32)
    zero = jnp.int32(0)
    return HybridAnswer(path, fits, jnp.zeros(margins.MAX_ROUNDS), zero, zero, jnp.array(False))
