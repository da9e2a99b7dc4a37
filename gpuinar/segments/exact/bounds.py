"""What the exact search knows of a segment: lower bounds on its half-deviance, and its fit.

A form is an order and a beta, and is known by its number in ``Forms``. For the half-deviance
``D(start, stop, form)`` of segments that were never fitted:

- ``D`` never falls as the segment grows, at either end.
- ``D`` never falls as the order drops, at one beta.
- ``D(s, t, p) >= D(s, u, p) + D(u, t, p)``, because two fits are at least as good as one.

A segment is cut at the first and the last multiple of ``STEP`` inside it: its cell, and the frontier. The two
short ends are cheap to fit, and the middle is shared by a hundred segments. Every admissible segment is still
considered.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common import Hardware
from gpuinar.model.criterion import (
    BETA_GRID,
    MAX_ORDER,
    MIN_SPANS,
    Criterion,
    Forms,
    code_lengths,
    feedback_orders,
    shortest_spans,
)
from gpuinar.model.table import TILE, WIDTH, Tiled, size_class
from gpuinar.segments.fitter.pqml import SHAPES, Fits, fit_chosen
from gpuinar.segments.fitter.sums import Queue

# The stops in a block. No segment is shorter, so every start that they can use is final.
STEP = int(MIN_SPANS[0])
# Above this order a segment shorter than a block fits almost perfectly, and bounds little.
_END_ORDER = 4
_FEWEST_SLOTS = 16
_ORDERS_A_BETA = len(feedback_orders(Criterion(0, 1.0, 0, MAX_ORDER, MIN_SPANS)))


class ExactRequest(NamedTuple):
    most_segments: int | None = None  # the best is wanted for each number up to this
    per_segment: float | None = None  # a penalty that replaces every code length


class ExactShape(NamedTuple):
    rows: int  # a multiple of STEP and of TILE, and at least a block more than n
    width: int  # the table's design columns
    layers: int  # the betas, whose tables lie end to end
    slots: int  # the prefixes kept at one position
    hardware: Hardware

    @classmethod
    def of(
        cls, criterion: Criterion, request: ExactRequest, feedback: bool, hardware: Hardware
    ) -> "ExactShape":
        rows = size_class(criterion.n + STEP, 4 * STEP * TILE, 3)
        width = min(SHAPES) if criterion.max_order < min(SHAPES) and not feedback else WIDTH
        most_segments = min(request.most_segments or 1, criterion.n // criterion.shortest)
        slots = size_class(most_segments, _FEWEST_SLOTS, 8)
        return cls(rows, width, len(BETA_GRID) if feedback else 1, min(slots, rows // STEP), hardware)

    @property
    def forms(self) -> int:
        return self.width + (self.layers - 1) * _ORDERS_A_BETA

    @property
    def cells(self) -> int:
        """The multiples of ``STEP`` among the rows. A series has fewer segments than this."""
        return self.rows // STEP


class ExactGoal(NamedTuple):
    """A criterion as arrays. Forms past the last have a span that no segment reaches."""

    n: Array  # 0 for a series that only pads a batch
    dispersion: Array
    most_segments: Array  # the best is wanted for each number up to this; or 0, for the best of all
    change_penalty: Array  # (cells,): by the number of changes
    order: Array  # (forms,)
    first_row: Array  # where the form's layer starts in the table
    span: Array
    constant: Array  # a segment's penalty is constant + slope * log(length)
    slope: Array
    for_ends: Array  # whether the short ends of segments are fitted in this form
    widest: Array  # the highest form that costs no more to fit, and bounds this one
    bounded_by: Array  # (forms, forms): whether the first's deviance is at least the second's

    @classmethod
    def of(cls, criterion: Criterion, forms: Forms, request: ExactRequest, shape: ExactShape) -> "ExactGoal":
        orders, betas = forms
        bounded_by = (betas[:, None] == betas) & (orders[:, None] <= orders)
        loop = np.searchsorted(list(SHAPES), orders + 1)
        widest = np.arange(len(orders)) + np.sum(bounded_by & (loop[:, None] == loop), axis=1) - 1
        # At each beta: the lowest order, the next, and the highest that is of use.
        place, low = bounded_by.sum(axis=0), orders <= _END_ORDER
        for_ends = (place == 1) | (low & ((place == 2) | (np.sum(bounded_by & low, axis=1) == 1)))
        constant, at_e = code_lengths(criterion, np.array([[1], [np.exp(1)]]), orders, betas)
        change_penalty = criterion.change_penalty(np.arange(shape.cells))
        if request.per_segment is not None:
            constant = at_e = np.full(len(orders), request.per_segment)
            change_penalty = np.zeros(shape.cells)

        def padded(values: np.ndarray, dtype: type, fill: int = 0) -> np.ndarray:
            array: np.ndarray = np.full((shape.forms,) * values.ndim, fill, dtype)
            array[(slice(len(orders)),) * values.ndim] = values
            return array

        fields: tuple[Any, ...] = (
            np.int32(criterion.n),
            np.float64(criterion.dispersion),
            np.int32(min(request.most_segments or 0, criterion.n // criterion.shortest)),
            change_penalty,
            padded(orders, np.int32),
            padded(np.searchsorted(BETA_GRID, betas) * (-(-criterion.n // TILE) * TILE), np.int32),
            padded(shortest_spans(criterion, orders, betas), np.int32, 2 * shape.rows),
            padded(constant, np.float64),
            padded(at_e - constant, np.float64),
            padded(for_ends, np.bool_),
            padded(widest, np.int32),
            padded(bounded_by, np.bool_),
        )
        return cls(*fields)

    def may_stop(self, stops: Array) -> Array:
        """Whether a segment of some admissible segmentation stops at each of these rows."""
        return (stops == self.n) | ((self.span[0] <= stops) & (stops <= self.n - self.span[0]))


# A shorter end is fitted perfectly by any order but 0.
SHORTEST_END = 3


class Direct(NamedTuple):
    """Bounds for segments that stop in the current block, ``frontier`` to ``frontier + STEP - 1``."""

    reach: Array  # (forms, rows): from each start to the frontier
    ahead: Array  # (forms, rows): from each start to the block's last stop
    tail: Array  # (forms, STEP): from the frontier to each stop

    @staticmethod
    def blank(shape: ExactShape) -> "Direct":
        by_start = jnp.zeros((shape.forms, shape.rows))
        return Direct(by_start, by_start, jnp.zeros((shape.forms, STEP)))

    def in_next_block(self) -> "Direct":
        return Direct(jnp.maximum(self.reach, self.ahead), self.ahead, jnp.zeros_like(self.tail))

    def record(self, start: Array, form: Array, floor: Array, frontier: Array, goal: ExactGoal) -> "Direct":
        """Learn from ``floor`` ``(pairs, STEP)``, which bounds each pair's segment to each stop."""
        bounded = goal.bounded_by[:, form]
        from_frontier = jnp.where(start == frontier, form, len(self.tail))
        tails = jnp.zeros_like(self.tail).at[from_frontier].max(floor, mode="drop")
        return Direct(
            self.reach.at[:, start].max(jnp.where(bounded, floor[None, :, 0], 0)),
            self.ahead.at[:, start].max(jnp.where(bounded, floor[None, :, -1], 0)),
            jnp.maximum(self.tail, jnp.where(goal.bounded_by[:, :, None], tails[None], 0).max(axis=1)),
        )


class Parts(NamedTuple):
    """Bounds on the parts that segments share."""

    head: Array  # (forms, rows): from each start to its cell
    middle: Array  # (forms, cells): from each cell to the frontier
    fitted: Array  # (forms, cells): from each cell to `fitted_to`, by its last fit
    fitted_to: Array

    @staticmethod
    def blank(shape: ExactShape) -> "Parts":
        by_cell = jnp.zeros((shape.forms, shape.cells))
        itself = jnp.broadcast_to(jnp.arange(shape.cells, dtype=jnp.int32), by_cell.shape)
        return Parts(jnp.zeros((shape.forms, shape.rows)), by_cell, by_cell, itself)


def share(direct: Direct, parts: Parts, frontier: Array) -> tuple[Direct, Parts]:
    """Let the latest fits raise the bounds of every segment that contains them."""
    heads = lax.dynamic_slice_in_dim(direct.reach, frontier - STEP + 1, STEP - 1, axis=1)
    head = lax.dynamic_update_slice_in_dim(parts.head, heads, frontier - STEP + 1, axis=1)
    fresh = direct.reach[:, ::STEP]
    newer = fresh > parts.middle
    fitted = jnp.where(newer, fresh, parts.fitted)
    fitted_to = jnp.where(newer, frontier // STEP, parts.fitted_to)
    middle = jnp.maximum(parts.middle, fresh)
    middle = jnp.maximum(middle, fitted + jnp.take_along_axis(middle, fitted_to, 1, mode="promise_in_bounds"))
    middle = lax.cummax(middle, axis=1, reverse=True)
    by_start = jnp.pad(jnp.repeat(middle, STEP, axis=1)[:, STEP - 1 :], ((0, 0), (0, STEP - 1)))
    reach = jnp.maximum(direct.reach, head + by_start)
    return direct._replace(reach=reach), Parts(head, middle, fitted, fitted_to)


def short_ends(frontier: Array, goal: ExactGoal, rows: int) -> Array:
    """The pairs ``(forms, rows)`` whose fits are the heads that end at the frontier, and the tails."""
    before = frontier - jnp.arange(rows)
    is_end = (before == 0) | ((before >= SHORTEST_END) & (before < STEP))
    return goal.for_ends[:, None] & is_end[None] & (frontier <= goal.n)


def refinements(parts: Parts, open_pairs: Array, goal: ExactGoal) -> Array:
    """Three sets of middles ``(3, forms, cells)`` whose fits would raise the bounds of these pairs.

    They cost more and more: the rest of a middle since its last fit, all of it, and its own form.
    """
    forms, cells = parts.middle.shape
    shifted = jnp.pad(open_pairs, ((0, 0), (STEP - 1, 0)))[:, : cells * STEP]
    wanted = shifted.reshape(forms, cells, STEP).any(axis=2)
    cell = jnp.stack([parts.fitted_to, lax.broadcasted_iota(jnp.int32, wanted.shape, 1)])
    place = jnp.arange(2)[:, None, None], goal.widest[None, :, None], jnp.where(wanted[None], cell, cells)
    return jnp.concatenate([jnp.zeros(cell.shape, bool).at[place].set(True, mode="drop"), wanted[None]])


# A fit that starts with gamma on its floor may take dozens of steps to leave it.
_LEAST_GAMMA = 0.02


class StartForms(NamedTuple):
    """Starts and forms. With the stops of a block, each stands for ``STEP`` segments."""

    start: Array  # (pairs,)
    form: Array

    @property
    def cell(self) -> Array:
        return (self.start + STEP - 1) // STEP


def fit_pairs(
    table: Tiled,
    pairs: StartForms,
    stops: Array,
    chosen: Array,
    guesses: Array,
    goal: ExactGoal,
    shape: ExactShape,
) -> Fits:
    """Fit the ``chosen`` segments ``(pairs, STEP)``. The fields have those leading axes.

    ``guesses`` ``(forms, cells, width)`` are parameters to start from, or zeros.
    """
    first = goal.first_row[pairs.form][:, None]
    fields = first + pairs.start[:, None], first + stops[None], goal.order[pairs.form][:, None]
    segments = jnp.stack(jnp.broadcast_arrays(*fields), axis=2).reshape(-1, 3).astype(int)
    level = table.level(segments[:, 0], segments[:, 1])
    theta = jnp.repeat(guesses[pairs.form, pairs.cell].astype(float), STEP, axis=0)
    gamma = jnp.where(theta[:, 0] > 0, jnp.maximum(theta[:, 0], _LEAST_GAMMA * level), level)
    queue = Queue(segments, theta.at[:, 0].set(gamma), level, len(level))
    widths = [width for width in SHAPES if width <= shape.width]
    output = fit_chosen(table.tiles, queue, chosen.ravel(), widths, shape.hardware)
    output = output.reshape(*chosen.shape, -1)
    return Fits(output[..., 0], output[..., 2:], output[..., 1] > 0)


def remember(guesses: Array, pairs: StartForms, fits: Fits, usable: Array) -> Array:
    """Keep, for each form and cell, the parameters of the last ``usable`` segment ``(pairs, STEP)``."""
    forms, cells, _ = guesses.shape
    entry = jnp.max(jnp.where(usable, jnp.arange(usable.size).reshape(usable.shape), -1), axis=1)
    # One writer for each place, or an accelerator would choose among them by chance.
    last = jnp.full((forms, cells), -1).at[pairs.form, pairs.cell].max(entry, mode="drop")
    writes = (entry >= 0) & (last[pairs.form, pairs.cell] == entry)
    theta = fits.theta.reshape(usable.size, -1)[entry].astype(guesses.dtype)
    return guesses.at[jnp.where(writes, pairs.form, forms), pairs.cell].set(theta, mode="drop")
