"""Improving segmentations whose segments differ in beta, which no search of one layer can find.

Moves only propose stretches. The cheapest path through all the stretches fitted so far then decides, so
moves combine freely, and the same ones serve when the number of changes is given.
"""

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np

from gpuinar.model.criterion import Criterion
from gpuinar.model.series import CountSeries, half_deviances
from gpuinar.search.feedback.layers import LayerTask
from gpuinar.search.feedback.paths import Bounds, cheapest, objective
from gpuinar.search.feedback.stretches import Form, Stretch, Stretches
from gpuinar.search.outcome import IMPROVEMENT, Segmentation

# How many of the most promising are fitted: places for a change, cuts of a segment, and insertions in it.
_PLACES, _CUTS, _INSERTIONS = 6, 2, 2
_NUDGES = (-2, -1, 1, 2)
_TESTED_LAGS = 4


def _best(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the highest scores."""
    return np.argpartition(-scores, count)[:count] if len(scores) > count else np.arange(len(scores))


class Refinement:
    """The stretches fitted for one series at one dispersion, and the moves that add to them."""

    def __init__(self, series: CountSeries, criterion: Criterion) -> None:
        self._series, self._criterion = series, criterion
        self.stretches = Stretches(criterion)
        self._seeds: list[Segmentation] = []
        self._scanned: set[tuple[Stretch, Stretch]] = set()
        self._divided: set[Stretch] = set()

    def begin(self, seeds: list[Segmentation]) -> LayerTask[None]:
        """Fit the seeds' segments, and the stretches from each one's changes to the others' next."""
        self._seeds = seeds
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
        """Move until nothing improves."""
        criterion = self._criterion
        known = [
            tuple(s.bounds.tolist()) for s in self._seeds if criterion.n_changes in (None, len(s.orders) - 1)
        ]
        best = yield from self._choose(known)
        while True:
            reached = objective(criterion, self.stretches.hopes, best)
            yield from self._move(best)
            best = yield from self._choose([best])
            if objective(criterion, self.stretches.hopes, best) > reached - IMPROVEMENT:
                return best

    def _choose(self, known: list[Bounds]) -> LayerTask[Bounds]:
        """The cheapest path, once its own stretches are settled."""
        while True:
            best = cheapest(self._criterion, self.stretches.hopes, known)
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
        divisions = [pair for segment in segments for pair in self._divisions(segment)]
        merges = [*zip(bounds, bounds[2:], strict=False), *zip(bounds, bounds[3:], strict=False)]
        yield from self._survey(merges + [stretch for pair in divisions for stretch in pair])
        # Neighbours move their change; segments with one between them replace its two changes by one.
        pairs = [*pairwise(segments), *zip(segments, segments[2:], strict=False), *divisions]
        places = {pair: self._places(*pair) for pair in pairs if pair not in self._scanned}
        self._scanned.update(places)
        forms = self.stretches.forms
        yield from self.stretches.attempt(
            [
                (stretch, forms[side].order, forms[side].beta)
                for (left, right), found in places.items()
                for place in found
                for stretch, side in (((left[0], place), left), ((place, right[1]), right))
            ]
        )

    def _losses(self, stretch: Stretch, form: Form) -> np.ndarray:
        """The cost of the stretch's first 0, 1, 2 ... rows under a form, without its code length."""
        series = self._series
        means = series.means(*stretch, form.theta[: form.order + 1], form.beta)
        losses = half_deviances(series.response[slice(*stretch)], means, series.kappa)
        return np.append(0, np.cumsum(losses)) / self._criterion.dispersion

    def _places(self, left: Stretch, right: Stretch) -> list[int]:
        """Where one change between two forms is likeliest, with their parameters held."""
        forms, shortest = self.stretches.forms, self._criterion.shortest
        if left not in forms or right not in forms:
            return []
        whole = start, stop = left[0], right[1]
        rows = np.arange(shortest, stop - start - shortest + 1)
        costs = (self._losses(whole, forms[left]) - self._losses(whole, forms[right]))[rows]
        costs += self._criterion.penalty(rows, forms[left].order)
        costs += self._criterion.penalty(stop - start - rows, forms[right].order)
        nudged = [left[1] + step for step in _NUDGES if left[1] == right[0]]
        return (start + rows[_best(-costs, _PLACES)]).tolist() + nudged

    def _divisions(self, segment: Stretch) -> Iterator[tuple[Stretch, Stretch]]:
        """The outer parts of a segment that is cut once, or that has a known stretch put inside it."""
        (start, stop), shortest = segment, self._criterion.shortest
        if segment in self._divided or stop - start < 2 * shortest:
            return
        self._divided.add(segment)
        form = self.stretches.forms[segment]
        scores = self._instability(segment, form)
        inside = [seed.bounds[(seed.bounds > start) & (seed.bounds < stop)] for seed in self._seeds]
        pooled = np.unique(np.concatenate(inside))
        thirds = np.array_split(np.arange(shortest, stop - start - shortest + 1), 3)
        cuts = [start + int(rows[scores[rows].argmax()]) for rows in thirds if len(rows)]
        for cut in cuts + pooled[_best(scores[pooled - start], _CUTS)].tolist():
            yield (start, cut), (cut, stop)
        if inner := sorted({stretch for points in inside for stretch in pairwise(points.tolist())}):
            losses = self._losses(segment, form)
            gains = [losses[b - start] - losses[a - start] - self.stretches.hopes[a, b] for a, b in inner]
            for i in _best(np.array(gains), _INSERTIONS):
                yield (start, inner[i][0]), (inner[i][1], stop)

    def _instability(self, segment: Stretch, form: Form) -> np.ndarray:
        """The score statistic for a change in the level or the first lags, after each number of rows."""
        (start, stop), series = segment, self._series
        layer, first = series.excerpt(start, stop, form.beta)
        # To first order, a change in beta is a change in one more lag.
        design = layer.design(first, first + stop - start, min(form.order + 1, _TESTED_LAGS))
        means = layer.means(first, first + stop - start, form.theta[: form.order + 1], form.beta)
        spread = np.sqrt(series.variance(means))
        directions = np.linalg.qr(design / spread[:, None])[0]
        sums = np.cumsum(directions * ((series.response[start:stop] - means) / spread)[:, None], axis=0)
        share = np.arange(1, stop - start)[:, None] / (stop - start)
        return np.append(0, ((sums[:-1] - share * sums[-1]) ** 2 / (share * (1 - share))).sum(axis=1))
