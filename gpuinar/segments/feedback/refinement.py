"""The best form of each stretch, GINAR or INGARCH, and the moves that improve a segmentation of them.

Moves only propose stretches. The cheapest path through all the stretches fitted so far then decides, so
moves combine freely, and the same ones serve when the number of changes is given.

A stretch is *tried* in one form, *surveyed* over the grid of betas and the low orders, or *settled*: its
order and its beta are then the best there are.
"""

from collections.abc import Iterable
from functools import cache
from itertools import chain, pairwise, product
from typing import NamedTuple

import numpy as np

from gpuinar.model.criterion import (
    BETA_GRID,
    MAX_ORDER,
    Criterion,
    code_lengths,
    feedback_orders,
    shortest_spans,
)
from gpuinar.model.series import CountSeries
from gpuinar.segments.feedback.layers import AtBeta, LayerTask, NearBeta
from gpuinar.segments.problem import IMPROVEMENT, Segmentation
from gpuinar.segments.stretches import Bounds, Form, Stretch, cheapest, objective, running_costs, split_costs

_SURVEYED_ORDER = 4
# A beta is finished if interpolation puts it within this much of the best cost.
_MARGIN = 0.5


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
        cheapest = costs.argmin(axis=1) + costs.shape[1] * np.arange(len(rows))
        for i, (first, last) in zip(cheapest, rows.tolist(), strict=True):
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
            with_feedback = self._with_feedback(rows, order, least[-len(rows) :])
            promising = with_feedback < self._expected_costs(rows) + _MARGIN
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


Pair = tuple[Stretch, Stretch]

# How many of the most promising are fitted: places for a change, cuts of a segment, and insertions in it.
_PLACES, _CUTS, _INSERTIONS = 4, 2, 2
# A change also tries the rows beside it, and other local optima that lose by less than the margin.
_NUDGES = (-2, -1, 1, 2)
_RIVALS, _RIVAL_MARGIN = 8, 12.0
# How many places that lose by a little, once fitted, are surveyed.
_SURVEYED, _NEARLY = 5, 3.0
# How many cuts of a segment are offered to its own changes: with their number free, and with it given.
_RELOCATIONS = (1, 4)
_TESTED_LAGS = 4


def _best(scores: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(-scores, count)[:count] if len(scores) > count else np.arange(len(scores))


class Refinement:
    """The stretches fitted for one series at one dispersion, and the moves that add to them."""

    def __init__(self, series: CountSeries, criterion: Criterion) -> None:
        self._series, self._criterion = series, criterion
        self.stretches = Stretches(criterion)
        self._seeds: list[Segmentation] = []
        self._scanned: set[Pair] = set()
        self._divided: set[Stretch] = set()

    def begin(self, seeds: list[Segmentation]) -> LayerTask[None]:
        """Fit the seeds' segments, and the stretches from each one's changes to the others' next."""
        # An earlier answer loses rows to new spikes, and may then have a segment that is too short.
        self._seeds = seeds = [s for s in seeds if np.diff(s.bounds).min() >= self._criterion.shortest]
        yield from self.stretches.attempt(
            (stretch, order, 0.0 if seed.betas is None else float(seed.betas[j]))
            for seed in seeds
            for j, (stretch, order) in enumerate(
                zip(pairwise(seed.bounds.tolist()), seed.orders.tolist(), strict=True)
            )
        )
        bridges = [(0, self._series.n)]
        for first, second in product(seeds, repeat=2):
            after = np.searchsorted(second.bounds[:-1], first.bounds[:-1] + self._criterion.shortest)
            bridges += zip(first.bounds[:-1].tolist(), second.bounds[after].tolist(), strict=True)
        yield from self._survey(bridges)

    def improve(self) -> LayerTask[Bounds]:
        criterion = self._criterion
        admissible = [seed for seed in self._seeds if criterion.n_changes in (None, len(seed.orders) - 1)]
        known = [tuple(seed.bounds.tolist()) for seed in admissible]
        best = yield from self._choose(known)
        while True:
            reached = objective(criterion, self.stretches.expected_costs, best)
            yield from self._move(best)
            best = yield from self._choose([best])
            if objective(criterion, self.stretches.expected_costs, best) > reached - IMPROVEMENT:
                return best

    def _choose(self, known: list[Bounds]) -> LayerTask[Bounds]:
        while True:
            best = cheapest(self._criterion, self.stretches.expected_costs, known)
            if self.stretches.settled.issuperset(pairwise(best)):
                return best
            yield from self.stretches.settle(pairwise(best))

    def _survey(self, stretches: list[Stretch]) -> LayerTask[None]:
        """A survey stops at low orders, so add the highest that the first seed has on the same rows."""
        yield from self.stretches.survey(stretches)
        bounds, orders = self._seeds[0].bounds, self._seeds[0].orders
        yield from self.stretches.attempt(
            (
                (a, b),
                int(orders[np.searchsorted(bounds, a, "right") - 1 : np.searchsorted(bounds, b)].max()),
                0.0,
            )
            for a, b in stretches
            if a < b
        )

    def _move(self, bounds: Bounds) -> LayerTask[None]:
        segments = list(pairwise(bounds))
        divisions = [self._divisions(segment) for segment in segments]
        cut = [pair for pairs in divisions for pair in pairs]
        merges = [*zip(bounds, bounds[2:], strict=False), *zip(bounds, bounds[3:], strict=False)]
        yield from self._survey(merges + [stretch for pair in cut for stretch in pair])
        # Neighbours move their change; segments with one between them replace its two changes by one.
        pairs = [*pairwise(segments), *zip(segments, segments[2:], strict=False), *cut]
        moved = {pair: self._moved(*pair) for pair in pairs if pair not in self._scanned}
        self._scanned.update(moved)
        forms = self.stretches.forms
        yield from self.stretches.attempt(
            (stretch, forms[side].order, forms[side].beta)
            for pair, others in moved.items()
            for other in others
            for stretch, side in zip(other, pair, strict=True)
        )
        # What nearly wins in its neighbour's form may win in its own.
        wanted: list[Stretch] = []
        for pair in pairwise(segments):
            limit = self._expected_cost(pair) + _NEARLY
            hopeful = [p for p in moved.get(pair, ()) if self._expected_cost(p) < limit]
            wanted += chain(*self._cheapest(hopeful, _SURVEYED))
        # A cut that does not pay for a new change may be a better place for an old one.
        for j, splits in enumerate(divisions):
            splits = splits + [other for pair in splits for other in self._cheapest(moved.get(pair, []), 1)]
            for left, right in self._cheapest(splits, _RELOCATIONS[self._criterion.n_changes is not None]):
                wanted += [left, right, (bounds[max(j - 1, 0)], left[1]), (right[0], bounds[j : j + 3][-1])]
        yield from self._survey(wanted)

    def _expected_cost(self, pair: Pair) -> float:
        return sum(self.stretches.expected_costs.get(stretch, np.inf) for stretch in pair)

    def _cheapest(self, pairs: list[Pair], count: int) -> list[Pair]:
        return sorted(dict.fromkeys(pairs), key=self._expected_cost)[:count]

    def _moved(self, left: Stretch, right: Stretch) -> list[Pair]:
        """Two stretches with one change between them, at the likeliest places for their present forms."""
        from scipy.signal import find_peaks

        forms = self.stretches.forms
        if left not in forms or right not in forms:
            return []
        whole = start, stop = left[0], right[1]
        rows, costs = split_costs(self._series, self._criterion, whole, forms[left], forms[right])
        places = rows[_best(-costs, _PLACES)].tolist()
        if left[1] == right[0]:
            nearness = np.pad(costs.min() + _RIVAL_MARGIN - costs, 1)
            peaks = find_peaks(nearness, height=0, distance=len(_NUDGES))[0] - 1
            places += rows[peaks[_best(-costs[peaks], _RIVALS)]].tolist()
            places += [left[1] + step for step in _NUDGES]
        return [((start, place), (place, stop)) for place in sorted(set(places))]

    def _divisions(self, segment: Stretch) -> list[Pair]:
        """The outer parts of a segment that is cut once, or that has a known stretch put inside it."""
        start, stop = segment
        shortest = self._criterion.shortest
        if segment in self._divided or stop - start < 2 * shortest:
            return []
        self._divided.add(segment)
        form = self.stretches.forms[segment]
        scores = self._instability(segment, form)
        inside = [seed.bounds[(seed.bounds > start) & (seed.bounds < stop)] for seed in self._seeds]
        pooled = np.unique(np.concatenate(inside))
        thirds = np.array_split(np.arange(shortest, stop - start - shortest + 1), 3)
        cuts = [start + int(rows[scores[rows].argmax()]) for rows in thirds if len(rows)]
        cuts += pooled[_best(scores[pooled - start], _CUTS)].tolist()
        middles = [(cut, cut) for cut in cuts]
        if inner := sorted({stretch for points in inside for stretch in pairwise(points.tolist())}):
            losses = running_costs(self._series, self._criterion, segment, form)
            expected = self.stretches.expected_costs
            gains = [losses[b - start] - losses[a - start] - expected[a, b] for a, b in inner]
            middles += [inner[i] for i in _best(np.array(gains), _INSERTIONS)]
        return [((start, a), (b, stop)) for a, b in middles]

    def _instability(self, segment: Stretch, form: Form) -> np.ndarray:
        """The score statistic for a change in the level or the first lags, after each number of rows."""
        start, stop = segment
        series = self._series
        layer, first = series.excerpt(start, stop, form.beta)
        # To first order, a change in beta is a change in one more lag.
        design = layer.design(first, first + stop - start, min(form.order + 1, _TESTED_LAGS))
        means = layer.means(first, first + stop - start, form.theta[: form.order + 1], form.beta)
        spread = np.sqrt(series.variance(means))
        directions = np.linalg.qr(design / spread[:, None])[0]
        sums = np.cumsum(directions * ((series.response[start:stop] - means) / spread)[:, None], axis=0)
        share = np.arange(1, stop - start)[:, None] / (stop - start)
        return np.append(0, ((sums[:-1] - share * sums[-1]) ** 2 / (share * (1 - share))).sum(axis=1))
