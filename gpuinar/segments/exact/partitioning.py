"""Exact search: optimal partitioning that fits a segment only if its bound could win.

Stops are settled in blocks no longer than the minimum span, so every start that they can use is final.
No start is ever discarded: textbook pruning, which does that, is wrong under a minimum span.

A block takes up to five stages. The first fits the short ends and carries on the latest winners, three raise
the bounds of the pairs that are still open, and the last fits what is left. Each marks pairs of a start and a
form, and works through all of them a page at a time, so that the program holds one copy of the fitter.

``log m`` is not a sum over segments, so the number of segments is part of the state. A prefix is kept unless
another at its position beats it whatever follows. When the best for every number is wanted, all are kept.

A prefix's *link* is its last segment: the start times the number of forms, plus the form. Among equal costs
the lowest link wins.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import in_one_piece
from gpuinar.model import Tiled
from gpuinar.segments.exact import bounds
from gpuinar.segments.exact.bounds import STEP, Direct, ExactGoal, ExactShape, Parts, StartForms
from gpuinar.segments.problem import IMPROVEMENT

_NO_LINK = 2**31 - 1


class Prefixes(NamedTuple):
    """The final prefixes. Those of one position fill its first slots."""

    cost: Array  # (slots, rows): infinite in an empty slot
    segments: Array
    link: Array
    used: Array  # the most slots that a position has needed, which may be more than there are
    winners: Array  # (slots,): the links at the last position that has any

    @staticmethod
    def blank(shape: ExactShape) -> "Prefixes":
        cost = jnp.full((shape.slots, shape.rows), jnp.inf).at[0, 0].set(0)
        zeros = jnp.zeros(cost.shape, jnp.int32)
        winners = jnp.full(shape.slots, _NO_LINK, jnp.int32).at[0].set(0)
        return Prefixes(cost, zeros, zeros, jnp.int32(1), winners)

    def favourites(self, forms: int) -> Array:
        """The starts and forms that won most recently, as a mask ``(forms, rows)``."""
        start, form = jnp.divmod(self.winners, forms)
        return jnp.zeros((forms, self.cost.shape[1]), bool).at[form, start].set(True, mode="drop")

    def at(self, start: Array) -> "Prefixes":
        cost, segments = (values.at[:, start].get(mode="promise_in_bounds") for values in self[:2])
        return self._replace(cost=cost, segments=segments)

    def fold(self, take: Callable[[Array, Array, Array], Array], first: Array, shape: ExactShape) -> Array:
        """Apply ``take(so_far, cost, segments)`` to all slots at once, or on a CPU to each one in use."""
        if shape.hardware.wide:
            return take(first, self.cost, self.segments)

        def take_slot(slot: Array, so_far: Array) -> Array:
            return take(so_far, *(lax.dynamic_index_in_dim(values, slot) for values in self[:2]))

        return lax.fori_loop(0, self.used, take_slot, first)


class Block(NamedTuple):
    """The best prefixes found so far that end in the current block, by number of segments and by stop."""

    cost: Array  # (cells, STEP)
    link: Array
    to_beat: Array  # the cost under which a new prefix would matter; minus infinity where none may be
    kept: Array  # whether no other prefix beats this one

    @staticmethod
    def blank(stops: Array, goal: ExactGoal) -> "Block":
        segments = jnp.arange(len(goal.change_penalty))[:, None] + (stops < goal.n)[None]
        allowed = goal.may_stop(stops)[None] & ((goal.most_segments == 0) | (segments <= goal.most_segments))
        cost, link = jnp.full(allowed.shape, jnp.inf, float), jnp.full(allowed.shape, _NO_LINK, jnp.int32)
        return Block(cost, link, jnp.where(allowed, cost, -cost), jnp.zeros_like(allowed))

    def extend(self, prefixes: Prefixes, link: Array, cost: Array, shape: ExactShape) -> "Block":
        """Add segments of ``cost`` ``(pairs, STEP)`` to the prefixes at their starts."""

        def lower(least: Array, before: Array, count: Array) -> Array:
            return least.at[count + 1].min(before[:, :, None] + cost[None], mode="drop")

        least = prefixes.fold(lower, self.cost, shape)

        def relink(links: Array, before: Array, count: Array) -> Array:
            wins = before[:, :, None] + cost[None] <= least.at[count + 1].get(mode="clip")
            return links.at[count + 1].min(jnp.where(wins, link[None, :, None], _NO_LINK), mode="drop")

        links = prefixes.fold(relink, jnp.where(least < self.cost, _NO_LINK, self.link), shape)
        return self._replace(cost=least, link=links)

    def room(self, prefixes: Prefixes, shape: ExactShape) -> Array:
        """The most that a segment after these prefixes may cost and still matter: ``(starts, STEP)``."""

        def widen(most: Array, before: Array, count: Array) -> Array:
            left = self.to_beat.at[count + 1].get(mode="clip") - before[:, :, None]
            return jnp.maximum(most, jnp.where(before[:, :, None] < jnp.inf, left, -jnp.inf).max(axis=0))

        return prefixes.fold(widen, jnp.full((prefixes.cost.shape[1], STEP), -jnp.inf, float), shape)

    def ranked(self, stops: Array, goal: ExactGoal) -> "Block":
        """Weigh each prefix against those of other numbers of segments, unless every number is wanted."""

        def against_others() -> tuple[Array, Array]:
            # A prefix gains at most the difference of the logs on one of more segments, and nothing on fewer.
            if_last = jnp.pad(goal.change_penalty[:-1], (1, 0))
            logs = jnp.where((stops < goal.n)[None], goal.change_penalty[:, None], if_last[:, None])
            fewer = jnp.pad(lax.cummin(self.cost)[:-1], ((1, 0), (0, 0)), constant_values=jnp.inf)
            more = lax.cummin(self.cost + logs, reverse=True)
            return jnp.minimum(fewer, more - logs), (self.cost < fewer) & (self.cost + logs <= more)

        is_counted = goal.most_segments > 0
        least, kept = lax.cond(is_counted, lambda: (self.cost, self.cost < jnp.inf), against_others)
        return self._replace(to_beat=jnp.minimum(self.to_beat, least), kept=kept & (self.to_beat > -jnp.inf))

    def close(self, prefixes: Prefixes, frontier: Array) -> Prefixes:
        """Declare this block's prefixes final."""
        slots, rank = len(prefixes.cost), jnp.cumsum(self.kept, axis=0, dtype=jnp.int32)
        count = jnp.sum(rank[None] <= jnp.arange(slots)[:, None, None], axis=1, dtype=jnp.int32)
        cost, link = (
            jnp.take_along_axis(values, count, axis=0, mode="fill", fill_value=blank)
            for values, blank in ((self.cost, jnp.inf), (self.link, _NO_LINK))
        )
        closing = cost, jnp.where(count < len(rank), count, 0), link
        cost, count, links = (
            lax.dynamic_update_slice_in_dim(table, values, frontier, axis=1)
            for table, values in zip(prefixes[:3], closing, strict=True)
        )
        last = jnp.max(jnp.where(rank[-1] > 0, jnp.arange(STEP), -1))
        winners = jnp.where(last < 0, prefixes.winners, link[:, last])
        return Prefixes(cost, count, links, jnp.maximum(prefixes.used, rank[-1].max()), winners)


def trace_back(prefixes: Prefixes, n: Array, shape: ExactShape) -> Array:
    """The links ``(slots, cells)`` of each whole segmentation, in order of position."""

    def earlier(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stop, count, links = carry
        link = prefixes.link[jnp.argmax(prefixes.segments[:, stop] == count), stop]
        return link // shape.forms, count - 1, links.at[count - 1].set(link)

    def trace(count: Array) -> Array:
        first = (n, count, jnp.zeros(shape.cells, jnp.int32))
        return lax.while_loop(lambda carry: carry[1] > 0, earlier, first)[2]

    return jax.vmap(trace)(prefixes.segments[:, n])


_FIRST_STAGE, _LAST_STAGE = 0, 4
_PIECE = 320  # starts; it divides the rows
# This few pairs, or segments, cost less to fit than another round of bounding them.
_FEW_PAIRS, _FEW_SEGMENTS = 32, 24

_Cut = Callable[[Array], Array]  # takes some starts' columns from an array


class Learned(NamedTuple):
    direct: Direct
    guesses: Array  # (forms, cells, width): parameters to start fits from
    fitted: Array  # how many segments
    converged: Array  # whether every admissible one did


class ExactState(NamedTuple):
    learned: Learned
    parts: Parts
    prefixes: Prefixes


class ExactAnswer(NamedTuple):
    """The best whole segmentation for each number of segments that was wanted, or is a contender."""

    cost: Array  # (slots,): without the penalty on the number of changes
    segments: Array  # 0 in an empty slot
    links: Array  # (slots, cells)
    slots_needed: Array  # with more than there are, prefixes were lost
    fitted: Array
    converged: Array


def first_state(shape: ExactShape) -> ExactState:
    guesses = jnp.zeros((shape.forms, shape.cells, shape.width), jnp.float32)
    learned = Learned(Direct.blank(shape), guesses, jnp.zeros((), int), jnp.array(True))
    return ExactState(learned, Parts.blank(shape), Prefixes.blank(shape))


def answer_of(state: ExactState, goal: ExactGoal, shape: ExactShape) -> ExactAnswer:
    prefixes, learned = state.prefixes, state.learned
    cost, count = prefixes.cost[:, goal.n], prefixes.segments[:, goal.n]
    links = trace_back(prefixes, goal.n, shape)
    return ExactAnswer(cost, count, links, prefixes.used, learned.fitted, learned.converged)


class _BlockTask(NamedTuple):
    """What stays the same throughout a block."""

    table: Tiled
    goal: ExactGoal
    shape: ExactShape
    prefixes: Prefixes
    stops: Array  # (STEP,): the first is the frontier
    logs: Array  # (rows,): of the length from each start to the frontier


class _Page(NamedTuple):
    learned: Learned
    block: Block
    wanted: Array  # (pairs, STEP): the segments that are neither fitted nor ruled out
    floor: Array  # bounds on their half-deviances


def _page(marked: Array, ends: Array, rank: Array) -> tuple[StartForms, Array]:
    """The marked pairs of these ranks, and which exist. ``ends`` counts those up to each start."""
    exists = rank < ends[-1]
    start = jnp.where(exists, jnp.searchsorted(ends, rank, side="right", method="scan"), 0)
    within = jnp.cumsum(marked[:, start], axis=0, dtype=jnp.int32)
    form = jnp.sum(within <= (rank - ends[start] + within[-1])[None], axis=0, dtype=jnp.int32)
    return StartForms(start, jnp.where(exists, form, 0)), exists


def _settle_page(
    task: _BlockTask, learned: Learned, block: Block, stage: Array, pairs: StartForms, exists: Array
) -> tuple[Learned, Block]:
    """Fit what this stage wants of these pairs. In the last, go on until each is fitted or ruled out."""
    goal = task.goal
    stops = task.stops
    start, form = pairs
    length, is_last = stops[None] - start[:, None], stage == _LAST_STAGE
    admissible = (length >= goal.span[form][:, None]) & goal.may_stop(stops)[None]
    penalty = goal.constant[form][:, None] + goal.slope[form][:, None] * jnp.log(length.astype(float))
    penalty = jnp.where(admissible, penalty, jnp.inf)
    before = task.prefixes.at(start)
    tail = learned.direct.tail[form]

    def narrowed(wanted: Array, floor: Array, block: Block) -> Array:
        least = penalty + floor / goal.dispersion + IMPROVEMENT
        return lax.cond(is_last, lambda: wanted & (least < block.room(before, task.shape)), lambda: wanted)

    def fit_some(carry: _Page) -> _Page:
        learned, block, wanted, floor = carry
        # Where many are open, each pair's first goes ahead, and bounds its others.
        thinned = is_last & (wanted.sum() > _FEW_SEGMENTS)
        chosen = wanted & (~thinned | (jnp.arange(STEP)[None] == wanted.argmax(axis=1)[:, None]))
        fits = bounds.fit_pairs(task.table, pairs, stops, chosen, learned.guesses, goal, task.shape)
        # An unconverged fit bounds nothing, and spoils the proof only if its segment is admissible.
        known = lax.cummax(jnp.where(fits.converged, fits.deviance, 0), axis=1)
        cost = penalty + fits.deviance / goal.dispersion
        cost = jnp.where(chosen & admissible & ~jnp.isnan(cost), cost, jnp.inf)
        block = block.extend(before, start * task.shape.forms + form, cost, task.shape).ranked(stops, goal)
        learned = Learned(
            learned.direct.record(start, form, known, stops[0], goal),
            bounds.remember(learned.guesses, pairs, fits, fits.converged & (length >= STEP)),
            learned.fitted + chosen.sum(),
            learned.converged & jnp.all(fits.converged | ~(chosen & admissible)),
        )
        floor = jnp.maximum(floor, jnp.maximum(known, known[:, :1] + tail))
        return _Page(learned, block, narrowed(wanted & ~chosen, floor, block), floor)

    is_tail = (start == stops[0])[:, None] & (length >= bounds.SHORTEST_END) & (stops <= goal.n)[None]
    contends = is_last | ((stage == _FIRST_STAGE) & (length[:, :1] >= STEP))
    to_bound = is_tail | ((stops == stops[0])[None] & (length > 0))
    wanted = exists[:, None] & jnp.where(contends, admissible, to_bound)
    floor = learned.direct.reach[form, start][:, None] + tail
    first = _Page(learned, block, narrowed(wanted, floor, block), floor)
    return lax.while_loop(lambda page: page.wanted.any(), fit_some, first)[:2]


def _settle_pairs(
    task: _BlockTask, learned: Learned, block: Block, stage: Array, marked: Array
) -> tuple[Learned, Block]:
    size = task.shape.hardware.pairs
    ends = jnp.cumsum(marked.sum(axis=0, dtype=jnp.int32))

    def settle(page: Array, carry: tuple[Learned, Block]) -> tuple[Learned, Block]:
        rank = page * size + jnp.arange(size, dtype=jnp.int32)
        return _settle_page(task, *carry, stage, *_page(marked, ends, rank))

    return lax.fori_loop(jnp.int32(0), (ends[-1] + size - 1) // size, settle, (learned, block))


def _by_start(work: Callable[[_Cut], Array], values: Array, task: _BlockTask) -> Array:
    """``values`` with new columns from ``work``. A CPU goes a piece at a time, and stops at the frontier."""
    if task.shape.hardware.wide:
        return work(lambda whole: whole)

    def renew(piece: Array, values: Array) -> Array:
        new = work(lambda whole: lax.dynamic_slice_in_dim(whole, piece * _PIECE, _PIECE, axis=-1))
        return lax.dynamic_update_slice_in_dim(values, new, piece * _PIECE, axis=-1)

    return in_one_piece(lambda: lax.fori_loop(0, task.stops[0] // _PIECE + 1, renew, values))


def _room(task: _BlockTask, block: Block, left: Array) -> Array:
    """The room ``(STEP, rows)`` after each start."""
    prefixes = task.prefixes

    def room(cut: _Cut) -> Array:
        recent = prefixes._replace(cost=cut(prefixes.cost), segments=cut(prefixes.segments))
        return block.room(recent, task.shape).T

    return _by_start(room, left, task)


def _screen(task: _BlockTask, direct: Direct, left: Array) -> Array:
    """The pairs ``(forms, rows)`` that could win. The penalty is least at the frontier."""
    goal, tail = task.goal, direct.tail / task.goal.dispersion
    length = task.stops[0] - jnp.arange(task.shape.rows, dtype=jnp.int32)
    shortest = jnp.log(goal.span.astype(float))[:, None]
    inverse = 1 / goal.dispersion

    def could_win(cut: _Cut) -> Array:
        room = cut(left)
        slack = reduce(jnp.maximum, (room[None, stop] - tail[:, stop, None] for stop in range(STEP)))
        penalty = goal.constant[:, None] + goal.slope[:, None] * jnp.maximum(cut(task.logs)[None], shortest)
        long_enough = cut(length)[None] + STEP > goal.span[:, None]
        return long_enough & (penalty + cut(direct.reach) * inverse + IMPROVEMENT < slack)

    return _by_start(could_win, jnp.zeros(direct.reach.shape, bool), task)


class _Staged(NamedTuple):
    number: Array
    learned: Learned
    block: Block
    parts: Parts
    marked: Array  # (forms, rows): what this stage is to fit
    open_pairs: Array  # (forms, rows)
    refined: Array  # (forms, cells): the middles that this block has fitted
    left: Array  # (STEP, rows): the room after each start, as the first stage left it


def _next_stage(task: _BlockTask, now: _Staged) -> _Staged:
    """Draw the bounds from the last stage's fits, and go on to the next that has something to fit."""
    goal = task.goal
    direct, parts = bounds.share(now.learned.direct, now.parts, task.stops[0])
    is_first = now.number == _FIRST_STAGE
    left = lax.cond(is_first, lambda: _room(task, now.block, now.left), lambda: now.left)
    open_pairs = now.open_pairs & _screen(task, direct, left)
    middles = bounds.refinements(parts, open_pairs, goal) & ~now.refined[None]
    stages = jnp.arange(_FIRST_STAGE + 1, _LAST_STAGE)
    worthwhile = (stages > now.number) & middles.any(axis=(1, 2)) & (open_pairs.sum() > _FEW_PAIRS)
    number = jnp.min(jnp.where(worthwhile, stages, _LAST_STAGE))
    chosen = lax.dynamic_index_in_dim(middles, number - 1, keepdims=False)
    at_cells = lax.pad(chosen, False, ((0, 0, 0), (0, STEP - 1, STEP - 1)))
    marked = jnp.where(number == _LAST_STAGE, open_pairs, at_cells)
    learned = now.learned._replace(direct=direct)
    return _Staged(number, learned, now.block, parts, marked, open_pairs, now.refined | chosen, left)


def settle_block(
    table: Tiled, state: ExactState, block: Array, goal: ExactGoal, shape: ExactShape
) -> ExactState:
    """Make final the prefixes that end in rows ``block * STEP`` to ``block * STEP + STEP - 1``."""
    frontier, prefixes = block * STEP, state.prefixes
    logs = jnp.log(jnp.maximum(frontier - jnp.arange(shape.rows), 1).astype(float))
    task = _BlockTask(table, goal, shape, prefixes, frontier + jnp.arange(STEP, dtype=jnp.int32), logs)

    def take_stage(now: _Staged) -> _Staged:
        learned, block = _settle_pairs(task, now.learned, now.block, now.number, now.marked)
        now = now._replace(learned=learned, block=block)
        goes_on = now.number < _LAST_STAGE
        return lax.cond(goes_on, lambda: _next_stage(task, now), lambda: now._replace(number=now.number + 1))

    favourites = prefixes.favourites(shape.forms)
    first = _Staged(
        jnp.array(_FIRST_STAGE, int),
        state.learned._replace(direct=state.learned.direct.in_next_block()),
        Block.blank(task.stops, goal),
        state.parts,
        favourites | bounds.short_ends(frontier, goal, shape.rows),
        ~favourites,
        jnp.zeros((shape.forms, shape.cells), bool),
        jnp.zeros((STEP, shape.rows)),
    )
    last = lax.while_loop(lambda now: now.number <= _LAST_STAGE, take_stage, first)
    return ExactState(last.learned, last.parts, last.block.close(prefixes, frontier))
