"""A long series as a batch of short ones: it is cut into pieces that overlap, and their answers are joined.

The pieces only propose changes. Stretches between those are fitted on the whole series, and the cheapest path
through them decides. Where no piece saw a segment whole, its ends may move, and a score test looks inside it
for changes that were too faint for any one piece.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpuinar.common import Progress
from gpuinar.model import MAX_ORDER
from gpuinar.segments.fitter.host import Fitter
from gpuinar.segments.fitter.pqml import Fits
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution
from gpuinar.segments.recombination import margins
from gpuinar.segments.stretches import Bounds, Form, Stretch, cheapest, objective, split_costs


def applies(problem: Problem) -> bool:
    """A given number of changes cannot be shared out among pieces, and a long span would not fit in them."""
    criterion = problem.criterion
    is_free = criterion.n_changes is None and criterion.shortest <= margins.OVERLAP // 4
    return is_free and criterion.n > margins.PIECE


def cut(problem: Problem) -> dict[int, Problem]:
    """Pieces of equal length, by the row at which each starts."""
    n, overlap = problem.criterion.n, margins.OVERLAP
    count = -(-(n - overlap) // (margins.PIECE - MAX_ORDER - overlap))
    pieces = {}
    for start, stop in pairwise(np.linspace(0, n - overlap, count + 1).astype(int).tolist()):
        series, first = problem.series.excerpt(start, stop + overlap, problem.series.beta)
        criterion = replace(problem.criterion, n=series.n)
        pieces[start - first] = Problem(series, criterion, rough=problem.rough, whole=n)
    return pieces


class Join:
    """The stretches of a whole series that have been fitted, and the steps that add to them."""

    def __init__(self, problem: Problem, device: str | None) -> None:
        self._problem, self._series, self._criterion = problem, problem.series, problem.criterion
        self._fitter = Fitter([problem.series], device)
        self._forms: dict[Stretch, Form] = {}
        self._seen: set[Stretch] = set()  # segments of a piece's answer that end at changes
        self._done: dict[str, set[tuple[int, ...]]] = {"moved": set(), "ordered": set(), "tested": set()}
        self._effort = np.zeros(2, int)

    def solve(self, pieces: dict[int, Solution], progress: Progress) -> Solution:
        known, history = self._begin(pieces), []
        while True:
            costs = {stretch: form.cost for stretch, form in self._forms.items()}
            best = cheapest(self._criterion, costs, known)
            history.append(objective(self._criterion, costs, best))
            known = [best]
            progress.advance()
            if not (self._move(best) or self._choose_orders(pairwise(best)) or self._divide(best)):
                break
        forms = [self._forms[stretch] for stretch in pairwise(best)]
        _, orders, _, theta, deviance, converged = zip(*forms, strict=True)
        answer = Segmentation(np.array(best), np.array(orders), history[-1])
        outcome = Outcome(answer, margins.SETTLED, np.array(history), np.array(history)[:, None])
        fits = Fits(np.array(deviance), np.array(theta), np.array(converged))
        effort = sum(piece.effort[0] for piece in pieces.values()) + self._effort[0], 1 + self._effort[1]
        return Solution(outcome, fits, self._criterion.dispersion, effort=effort)

    def _fit(self, wanted: Sequence[tuple[int, int, int]]) -> None:
        """Fit each ``(start, stop, order)`` that is long enough, at a lower order if need be."""
        criterion = self._criterion
        rows = np.unique(np.array(wanted, int).reshape(-1, 3), axis=0)
        start, stop, order = rows[rows[:, 1] - rows[:, 0] >= criterion.shortest].T
        if not len(start):
            return
        order = np.minimum(order, criterion.highest_order(stop - start))
        fits = self._fitter.fit(start, stop, order)
        self._effort += len(start), 1
        costs = criterion.cost(stop - start, order, fits.deviance).tolist()
        for i, stretch in enumerate(zip(start.tolist(), stop.tolist(), strict=True)):
            if stretch not in self._forms or costs[i] < self._forms[stretch].cost:
                fit = fits.theta[i], fits.deviance[i], fits.converged[i]
                self._forms[stretch] = Form(costs[i], int(order[i]), 0.0, *fit)

    def _begin(self, pieces: dict[int, Solution]) -> list[Bounds]:
        """Fit the pieces' segments, the stretches that bridge the pieces, and any earlier answer."""
        n, previous = self._criterion.n, self._problem.previous
        wanted: list[tuple[int, int, int]] = []
        places, orders = {0, n}, np.zeros(n, np.int8)
        for first, solution in pieces.items():
            bounds, own = (first + solution.outcome.best.bounds).tolist(), solution.outcome.best.orders
            wanted += zip(bounds[1:-2], bounds[2:-1], own[1:-1], strict=False)
            places.update(bounds[1:-1])
            rows = orders[first : bounds[-1]]
            np.maximum(rows, own.repeat(np.diff(bounds)), out=rows, casting="unsafe")
        self._seen = {segment[:2] for segment in wanted}
        self._done["ordered"] |= self._seen
        ends = np.array(sorted(places))
        nearest = ends.searchsorted(ends + self._criterion.shortest)
        bridges = {(int(a), int(b)) for a, i in zip(ends, nearest, strict=True) for b in ends[i : i + 2]}
        wanted += [(a, b, orders[a:b].max()) for a, b in bridges - self._seen]
        # An earlier answer loses rows to new spikes, and may then have a segment that is too short.
        if previous is None or np.diff(previous.bounds).min() < self._criterion.shortest:
            self._fit(wanted)
            return []
        self._fit([*wanted, *zip(previous.bounds, previous.bounds[1:], previous.orders, strict=False)])
        return [tuple(previous.bounds.tolist())]

    def _new(self, step: str, items: Iterable[tuple[int, ...]]) -> list[tuple[int, ...]]:
        """Those items that a step has not had before."""
        new = sorted(set(items) - self._done[step])
        self._done[step].update(new)
        return new

    def _move(self, bounds: Bounds) -> bool:
        """Try each change at other places, and try leaving out each one, and each two in a row."""
        runs = (bounds[j : j + size] for size in (3, 4) for j in range(len(bounds) - size + 1))
        wanted, present = [], {}
        for run in (new := self._new("moved", runs)):
            forms = [self._forms[stretch] for stretch in pairwise(run)]
            present[run[0], run[-1]] = sum(form.cost for form in forms)
            wanted.append((run[0], run[-1], max(form.order for form in forms)))
            if len(forms) == 2 and not self._seen.issuperset(pairwise(run)):
                places, costs = split_costs(self._series, self._criterion, (run[0], run[-1]), *forms)
                (near,) = (costs < costs.min() + margins.JOIN_SHIFT).nonzero()
                for place in places[near[costs[near].argsort()[: margins.JOIN_PLACES]]].tolist():
                    if place != run[1]:
                        wanted += [(run[0], place, forms[0].order), (place, run[-1], forms[1].order)]
        self._fit(wanted)
        self._choose_orders(s for s in present if self._forms[s].cost < present[s] + margins.JOIN_MERGE)
        return bool(new)

    def _choose_orders(self, stretches: Iterable[Stretch]) -> bool:
        if new := self._new("ordered", stretches):
            start, stop = np.array(new).T
            orders, _ = self._fitter.best_orders(self._criterion, start, stop)
            self._fit(list(zip(start, stop, orders, strict=True)))
        return bool(new)

    def _divide(self, bounds: Bounds) -> bool:
        """Partition afresh each segment that no piece saw whole, and each three that differ little."""
        stretches = set(pairwise(bounds)) - self._seen
        for run in (bounds[j : j + 4] for j in range(len(bounds) - 3)):
            loss = self._forms[run[0], run[-1]].cost - sum(self._forms[part].cost for part in pairwise(run))
            if loss < margins.WEAK * np.log(self._criterion.n):
                stretches.add((run[0], run[-1]))
        for start, stop in (new := self._new("tested", stretches)):
            proposal = self._faint_changes(start, stop)
            if len(proposal) > 2:
                self._choose_orders(pairwise(proposal))
                self._move(proposal)
        return bool(new)

    def _faint_changes(self, start: int, stop: int) -> Bounds:
        """The best partition of a segment into whole blocks, by the score test's estimate of its gain."""
        series, criterion, form = self._series, self._criterion, self._forms[start, stop]
        blocks = min((stop - start) // max(margins.LEAST_BLOCK, criterion.shortest), margins.MOST_BLOCKS)
        if blocks < 2:
            return start, stop
        edges = np.linspace(start, stop, blocks + 1).astype(int)
        order = min(form.order + margins.FURTHER_LAGS, criterion.max_order)
        scores, information = np.zeros((blocks + 1, order + 1)), np.zeros((blocks + 1, order + 1, order + 1))
        for block, (first, last) in enumerate(pairwise(edges), 1):
            design = series.design(first, last, order)
            means = design @ form.theta[: order + 1]
            weighted = design.T / (criterion.dispersion * series.variance(means))
            scores[block] = scores[block - 1] + weighted @ (series.response[first:last] - means)
            information[block] = information[block - 1] + weighted @ design
        inverse = np.linalg.pinv(information[-1], hermitian=True)
        shares = information[:, 0, 0] / information[-1, 0, 0]
        price = margins.FAINT_PRICE * criterion.penalty((stop - start) / 4, form.order)
        least, before = np.zeros(blocks + 1), np.zeros(blocks + 1, int)
        for block in range(1, blocks + 1):
            sums = scores[block] - scores[:block]
            costs = least[:block] - (sums @ inverse * sums).sum(axis=1) / (shares[block] - shares[:block]) / 2
            before[block] = costs.argmin()
            least[block] = costs.min() + price
        path = [blocks]
        while path[-1]:
            path.append(before[path[-1]])
        return tuple(edges[path[::-1]].tolist())
