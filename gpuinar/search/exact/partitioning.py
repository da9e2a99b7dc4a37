"""Exact search: optimal partitioning that fits a segment only while a lower bound says it could win.

Stops are settled in blocks no longer than the minimum span, so every start that they can use is final.
No start is ever discarded: textbook pruning, which does that, is wrong under a minimum span.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuinar.engine.requests import FitRequest, Task
from gpuinar.model.criterion import Criterion
from gpuinar.model.feedback import code_lengths, forms_for, shortest_spans
from gpuinar.progress import Progress
from gpuinar.search.exact.bounds import STEP, DevianceBounds
from gpuinar.search.exact.prefixes import Prefixes
from gpuinar.search.outcome import IMPROVEMENT, Outcome

# This few fits cost less than another round of bounding them.
_FEW = 48

# Makes the request that is answered with ``Fits``, from starts, stops, orders and betas.
Request = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], Any]


def _without_feedback(start: np.ndarray, stop: np.ndarray, order: np.ndarray, _: np.ndarray) -> FitRequest:
    return FitRequest(start, stop, order)


class _Open(NamedTuple):
    """Pairs of a start and a form that could still win at some stop of the block."""

    start: np.ndarray
    form: np.ndarray
    floor: np.ndarray  # (pairs, stops): a bound on the half-deviance; infinite once fitted or ruled out


class _Search:
    def __init__(
        self, criterion: Criterion, most_segments: int | None, with_feedback: Request | None
    ) -> None:
        self._criterion, self._request = criterion, with_feedback or _without_feedback
        self._forms = forms = forms_for(criterion, with_feedback is not None)
        self._bounds = DevianceBounds(criterion.n, forms)
        self.prefixes = Prefixes(criterion, forms, most_segments)
        self.converged = True
        self._spans = shortest_spans(criterion, *forms)
        # By length and form; infinite where the length is too short for the form.
        lengths = np.arange(criterion.n + 1)[:, None]
        self._penalty = np.where(
            lengths >= self._spans, code_lengths(criterion, np.maximum(lengths, 1), *forms), np.inf
        )

    def _fit(self, start: np.ndarray, stop: np.ndarray, form: np.ndarray) -> Task[np.ndarray]:
        if not len(start):
            return np.empty(0)
        fits = yield self._request(start, stop, self._forms.orders[form], self._forms.betas[form])
        cost = self._penalty[stop - start, form] + fits.deviance / self._criterion.dispersion
        # An unconverged fit bounds nothing, and spoils the proof only if its segment is admissible.
        self.converged &= bool(np.all(fits.converged | np.isinf(cost)))
        floor = np.where(fits.converged, fits.deviance, 0)
        self._bounds.record(start, stop, form, floor)
        self.prefixes.extend(start, stop, form, cost)
        return floor

    def _screen(self, stops: np.ndarray) -> _Open:
        """Cost only grows along a block, so its first stop rules out most pairs at once."""
        start, forms = self.prefixes.starts[:, None], np.arange(len(self._spans))
        length = np.maximum(stops[0] - start, self._spans)
        least = (
            self._penalty[np.minimum(length, self._criterion.n), forms]
            + self._bounds.at_frontier(start, forms) / self._criterion.dispersion
        )
        row, column = np.nonzero(least < self.prefixes.room(stops).max(axis=1, keepdims=True))
        return _Open(start[row, 0], column, np.zeros((len(row), len(stops))))

    def _narrow(self, pairs: _Open, stops: np.ndarray) -> tuple[_Open, np.ndarray]:
        """Drop what the bounds now rule out. Also returns by how much each segment could still win."""
        start, form = pairs.start[:, None], pairs.form[:, None]
        floor = np.maximum(pairs.floor, self._bounds.in_block(start, stops, form))
        least = self._penalty[stops - start, form] + floor / self._criterion.dispersion
        room = self.prefixes.room(stops)[np.searchsorted(self.prefixes.starts, pairs.start)]
        wanted = least + IMPROVEMENT < room
        kept = wanted.any(axis=1)
        margin = np.where(wanted, np.minimum(room, 1e300), 0) - np.where(wanted, least, 0)
        return _Open(pairs.start[kept], pairs.form[kept], np.where(wanted, floor, np.inf)[kept]), margin[kept]

    def settle_block(self) -> Task[None]:
        """Make the prefixes that end in the next block final."""
        criterion, ends = self._criterion, self._bounds.advance()
        stops = self._bounds.frontier + np.arange(STEP)
        stops = stops[
            (stops == criterion.n)
            | ((criterion.shortest <= stops) & (stops <= criterion.n - criterion.shortest))
        ]
        yield from self._fit(*map(np.concatenate, zip(ends, self.prefixes.favourites(stops), strict=True)))
        if not len(stops):
            return
        pairs, margin = self._narrow(self._screen(stops), stops)
        for level in range(3):
            if np.count_nonzero(margin) > _FEW:
                yield from self._fit(*self._bounds.refinements(level, pairs.start, pairs.form))
                pairs, margin = self._narrow(pairs, stops)
        while len(pairs.start):
            pair, column = self._next_to_fit(margin)
            deviance = np.zeros_like(pairs.floor)
            deviance[pair, column] = yield from self._fit(pairs.start[pair], stops[column], pairs.form[pair])
            floor = np.maximum(pairs.floor, np.maximum.accumulate(deviance, axis=1))
            floor[pair, column] = np.inf
            pairs, margin = self._narrow(pairs._replace(floor=floor), stops)
        self.prefixes.close(stops[stops < criterion.n])

    @staticmethod
    def _next_to_fit(margin: np.ndarray) -> tuple[np.ndarray, ...]:
        """All open segments if they are few; otherwise every third, which bounds the next two."""
        wanted = margin > 0
        if np.count_nonzero(wanted) > 4 * _FEW:
            wanted &= np.cumsum(wanted, axis=1) % 3 == 1
        return np.nonzero(wanted)


def best_by_count(
    criterion: Criterion, most_segments: int | None, progress: Progress, with_feedback: Request | None = None
) -> Task[list[Outcome]]:
    """The optimum for each number of segments up to ``most_segments``; without it, the contenders.

    ``with_feedback`` admits INGARCH segments at the betas of the grid, and says how to ask for their fits.
    """
    search = _Search(criterion, most_segments, with_feedback)
    progress.begin(f"Exact search, dispersion {criterion.dispersion:.3g}", criterion.n // STEP)
    for _ in range(criterion.n // STEP):
        yield from search.settle_block()
        progress.advance()
    others = "every other segmentation" + " with betas on the grid" * (with_feedback is not None)
    reason = f"{others} was ruled out" if search.converged else "some fits did not converge"
    return [
        Outcome(best, reason, proven_optimal=search.converged) for best in search.prefixes.segmentations()
    ]


def optimum(criterion: Criterion, progress: Progress, with_feedback: Request | None = None) -> Task[Outcome]:
    """The segmentation of least objective, with ``criterion.n_changes`` changes if that is given."""
    most = None if criterion.n_changes is None else criterion.n_changes + 1
    outcomes = yield from best_by_count(criterion, most, progress, with_feedback)
    return outcomes[-1] if most else min(outcomes, key=lambda found: found.best.objective)
