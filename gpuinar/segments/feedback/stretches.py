"""The best form of each stretch, GINAR or INGARCH, known as well as a search has needed it.

A stretch is *tried* in one form, *surveyed* over the grid of betas and the low orders, or *settled*: its
order and its beta are then the best there are.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from gpuinar.model.criterion import MAX_ORDER, Criterion
from gpuinar.model.feedback import BETA_GRID, code_lengths, feedback_orders, shortest_spans
from gpuinar.segments.feedback.layers import AtBeta, LayerTask, NearBeta
from gpuinar.segments.problem import IMPROVEMENT

Stretch = tuple[int, int]

_SURVEYED_ORDER = 4
# A beta is finished if interpolation puts it within this much of the best cost.
_MARGIN = 0.5


class Form(NamedTuple):
    """A stretch, fitted at one order and beta."""

    cost: float
    order: int
    beta: float
    theta: np.ndarray  # (21,)
    deviance: float
    converged: bool


@cache
def _interpolation() -> np.ndarray:
    """Takes values on the grid to a spline's around each beta of it, shape ``(grid, grid, 41)``."""
    from scipy.interpolate import CubicSpline

    nodes, index = np.arctanh(BETA_GRID), np.arange(len(BETA_GRID))
    around = np.interp(index[:, None] + np.linspace(-1, 1, 41)[None], index, nodes)
    return CubicSpline(nodes, np.eye(len(nodes)), axis=1)(around)


class _Dip(NamedTuple):
    """A local minimum over the grid of betas, for one stretch and order."""

    order: int
    node: int  # the index into the grid
    expected_cost: float  # the least cost between its neighbours, by interpolation


class Stretches:
    """The stretches that a search has fitted.

    Attributes:
        forms: The best form fitted so far.
        expected_costs: The cost to expect once settled. It is never above the form's.
        settled: The stretches whose expected_cost is their form's cost.
    """

    def __init__(self, criterion: Criterion) -> None:
        self._criterion = criterion
        self.forms: dict[Stretch, Form] = {}
        self.expected_costs: dict[Stretch, float] = {}
        self.settled: set[Stretch] = set()
        self._dips: dict[Stretch, list[_Dip]] = {}
        self._tried: set[tuple[Stretch, int, float]] = set()

    def _fit(
        self, rows: np.ndarray, orders: np.ndarray, betas: np.ndarray, *, any_span: bool = False
    ) -> LayerTask[np.ndarray]:
        """The half-deviances ``(stretches, k)`` of ``rows`` ``(stretches, 2)``, each in ``k`` forms."""
        start, stop, orders, betas = np.broadcast_arrays(rows[:, :1], rows[:, 1:], orders, betas)
        if not start.size:
            return np.empty(start.shape)
        fits = yield AtBeta(start.ravel(), stop.ravel(), orders.ravel(), betas.ravel())
        deviance, lengths = fits.deviance.reshape(start.shape), stop - start
        costs = code_lengths(self._criterion, lengths, orders, betas) + deviance / self._criterion.dispersion
        if not any_span:
            costs[lengths < shortest_spans(self._criterion, orders, betas)] = np.inf
        for i, (first, last) in zip(
            costs.argmin(axis=1) + costs.shape[1] * np.arange(len(rows)), rows.tolist(), strict=True
        ):
            stretch, cost = (first, last), float(costs.flat[i])
            if cost < self._cost(stretch):
                order = int(orders.flat[i])
                beta = float(betas.flat[i])
                theta = fits.theta[i].copy()
                self.forms[stretch] = Form(cost, order, beta, theta, fits.deviance[i], fits.converged[i])
                self.expected_costs[stretch] = min(cost, self.expected_costs.get(stretch, np.inf))
        return deviance

    def _cost(self, stretch: Stretch) -> float:
        return self.forms[stretch].cost if stretch in self.forms else np.inf

    def attempt(self, segments: Iterable[tuple[Stretch, int, float]]) -> LayerTask[None]:
        """Try each stretch at an order and beta, or at the lowest order if it is too short for those."""
        criterion, wanted = self._criterion, set()
        for (start, stop), order, beta in segments:
            if stop - start >= criterion.shortest and (start, stop) not in self.settled:
                admissible = stop - start >= shortest_spans(criterion, order, beta)
                wanted.add(((start, stop), *((order, beta) if admissible else (criterion.min_order, 0.0))))
        if new := sorted(wanted - self._tried):
            self._tried.update(new)
            rows, orders, betas = map(np.array, zip(*new, strict=True))
            yield from self._fit(rows, orders[:, None], betas[:, None])

    def _profile(self, rows: np.ndarray, orders: np.ndarray) -> LayerTask[np.ndarray]:
        """Fit each stretch across the grid at its order. Returns the least half-deviances, interpolated."""
        on_grid = yield from self._fit(rows, orders[:, None], BETA_GRID[None])
        nearby = np.clip(np.einsum("sg,gnb->snb", on_grid, _interpolation()).min(axis=2), 0, on_grid)
        # The profile can dip twice, and the dip that is deeper on the grid need not be so off it.
        walls = np.pad(on_grid, ((0, 0), (1, 1)), constant_values=np.inf)
        is_dip = on_grid < np.minimum(walls[:, :-2], walls[:, 2:]) - IMPROVEMENT
        is_dip[np.arange(len(rows)), on_grid.argmin(axis=1)] = True
        row, node = np.nonzero(is_dip)
        expected_costs = self._with_feedback(rows[row], orders[row], nearby[row, node])
        dips = map(_Dip, orders[row].tolist(), node.tolist(), expected_costs.tolist())
        for (start, stop), dip in zip(rows[row].tolist(), dips, strict=True):
            self._dips.setdefault((start, stop), []).append(dip)
            self.expected_costs[start, stop] = min(self.expected_costs[start, stop], dip.expected_cost)
        return nearby.min(axis=1)

    def _with_feedback(self, rows: np.ndarray, orders: np.ndarray | int, deviance: np.ndarray) -> np.ndarray:
        lengths, criterion = rows[:, 1] - rows[:, 0], self._criterion
        costs = code_lengths(criterion, lengths, orders, BETA_GRID[1]) + deviance / criterion.dispersion
        return np.where(lengths >= shortest_spans(criterion, orders, BETA_GRID[1]), costs, np.inf)

    def _expected_costs(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self.expected_costs[start, stop] for start, stop in rows.tolist()])

    def survey(self, stretches: Iterable[Stretch]) -> LayerTask[None]:
        """Fit these stretches at the low orders and over the grid, unless they are too short."""
        criterion = self._criterion
        new = sorted({s for s in stretches if s[1] - s[0] >= criterion.shortest and s not in self._dips})
        if not new:
            return
        self._dips.update({stretch: [] for stretch in new})
        rows, orders = np.array(new), feedback_orders(criterion)
        low = np.unique(np.clip([0, _SURVEYED_ORDER], criterion.min_order, criterion.max_order))
        yield from self._fit(rows, low[None], np.zeros((1, 1)))
        if not len(orders):
            return
        ends = np.unique(orders[[0, -1]])
        least = yield from self._profile(np.tile(rows, (len(ends), 1)), np.repeat(ends, len(rows)))
        # Dropping a lag never improves a fit, so the highest order bounds those between.
        for order in orders[1:-1]:
            promising = (
                self._with_feedback(rows, order, least[-len(rows) :]) < self._expected_costs(rows) + _MARGIN
            )
            yield from self._profile(rows[promising], np.full(promising.sum(), order))
            yield from self._fit(rows[~promising], np.array([[order]]), np.zeros((1, 1)))

    def settle(self, stretches: Iterable[Stretch]) -> LayerTask[None]:
        new = sorted(set(stretches) - self.settled)
        if not new:
            return
        yield from self.survey(new)
        yield from self._finish_betas(new)
        yield from self._try_high_orders(new)
        self.expected_costs.update({stretch: self._cost(stretch) for stretch in new})
        self.settled.update(new)

    def choose_betas(self, stretches: list[Stretch], orders: np.ndarray) -> LayerTask[None]:
        """Give each stretch its best beta, or none, at an order that is given."""
        rows = np.array(stretches)
        yield from self._fit(rows, orders[:, None], np.zeros((1, 1)), any_span=True)
        able = (orders > 0) & (orders < MAX_ORDER)
        yield from self._profile(rows[able], orders[able])
        yield from self._finish_betas(stretches)

    def _finish_betas(self, stretches: list[Stretch]) -> LayerTask[None]:
        wanted = [
            (*stretch, dip.order, dip.node)
            for stretch in stretches
            for dip in self._dips.get(stretch, ())
            if dip.expected_cost < self._cost(stretch) + _MARGIN
        ]
        if wanted:
            table = np.array(wanted)
            betas = yield NearBeta(*table.T)
            yield from self._fit(table[:, :2], table[:, 2:3], betas[:, None])

    def _try_high_orders(self, stretches: list[Stretch]) -> LayerTask[None]:
        """Fit the highest GINAR order, and then those that it does not rule out."""
        criterion, rows = self._criterion, np.array(stretches)
        lengths = rows[:, 1:] - rows[:, :1]
        highest = criterion.highest_order(lengths)
        floor = yield from self._fit(rows, highest, np.zeros((1, 1)))
        orders = np.arange(criterion.min_order, criterion.max_order)[None]
        costs = np.array([[self._cost(stretch)] for stretch in stretches])
        row, column = np.nonzero((orders < highest) & (criterion.cost(lengths, orders, floor) < costs))
        yield from self._fit(rows[row], orders[0, column, None], np.zeros((1, 1)))
