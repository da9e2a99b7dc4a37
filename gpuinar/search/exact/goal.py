"""What the exact search's program is compiled for, and what it is told of one criterion.

A form is an order and a beta, and is known by its number in ``Forms``.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gpuinar.common.hardware import Hardware
from gpuinar.fitter.segments import SHAPES
from gpuinar.model.criterion import MAX_ORDER, MIN_SPANS, Criterion
from gpuinar.model.feedback import BETA_GRID, Forms, code_lengths, feedback_orders, shortest_spans
from gpuinar.model.table import TILE, WIDTH, size_class

# The stops in a block. No segment is shorter, so every start that they can use is final.
STEP = int(MIN_SPANS[0])
# Above this order a segment shorter than a block fits almost perfectly, and bounds little.
_END_ORDER = 4
_FEWEST_SLOTS = 16
_ORDERS_A_BETA = len(feedback_orders(Criterion(0, 1.0, 0, MAX_ORDER, MIN_SPANS)))


class Wish(NamedTuple):
    """What is asked of a search, beside its criterion."""

    most_segments: int | None = None  # the best is wanted for each number up to this
    per_segment: float | None = None  # a penalty that replaces every code length


class ExactShape(NamedTuple):
    """The sizes of the search's arrays."""

    rows: int  # a multiple of STEP and of TILE, and at least a block more than n
    width: int  # the table's design columns
    layers: int  # the betas, whose tables lie end to end
    slots: int  # the prefixes kept at one position
    hardware: Hardware
    second_solver: bool = False  # whether L-BFGS takes over the fits that Newton's method leaves

    @classmethod
    def of(cls, criterion: Criterion, wish: Wish, feedback: bool, hardware: Hardware) -> "ExactShape":
        rows = size_class(criterion.n + STEP, 4 * STEP * TILE, 3)
        width = min(SHAPES) if criterion.max_order < min(SHAPES) and not feedback else WIDTH
        slots = size_class(min(wish.most_segments or 1, criterion.n // criterion.shortest), _FEWEST_SLOTS, 8)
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
    def of(cls, criterion: Criterion, forms: Forms, wish: Wish, shape: ExactShape) -> "ExactGoal":
        orders, betas = forms
        bounded_by = (betas[:, None] == betas) & (orders[:, None] <= orders)
        loop = np.searchsorted(list(SHAPES), orders + 1)
        widest = np.arange(len(orders)) + np.sum(bounded_by & (loop[:, None] == loop), axis=1) - 1
        # At each beta: the lowest order, the next, and the highest that is of use.
        place, low = bounded_by.sum(axis=0), orders <= _END_ORDER
        for_ends = (place == 1) | (low & ((place == 2) | (np.sum(bounded_by & low, axis=1) == 1)))
        constant, at_e = code_lengths(criterion, np.array([[1], [np.exp(1)]]), orders, betas)
        change_penalty = criterion.change_penalty(np.arange(shape.cells))
        if wish.per_segment is not None:
            constant = at_e = np.full(len(orders), wish.per_segment)
            change_penalty = np.zeros(shape.cells)

        def padded(values: np.ndarray, dtype: type, fill: int = 0) -> np.ndarray:
            array: np.ndarray = np.full((shape.forms,) * values.ndim, fill, dtype)
            array[(slice(len(orders)),) * values.ndim] = values
            return array

        fields: tuple[Any, ...] = (
            np.int32(criterion.n),
            np.float64(criterion.dispersion),
            np.int32(min(wish.most_segments or 0, criterion.n // criterion.shortest)),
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
