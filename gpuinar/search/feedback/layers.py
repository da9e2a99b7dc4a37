"""Fits at any beta, for a batch of searches.

At a fixed beta an INGARCH segment is a GINAR segment of a *layer*, ``series.with_feedback(beta)``, so the
engine fits it as it is. The best beta is then a search in one dimension, which ``betas`` makes.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.engine.requests import FitRequest, Fits, Task
from gpuinar.engine.runner import Engine
from gpuinar.engine.scheduler import alike, run_jobs
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.feedback import BETA_GRID
from gpuinar.model.series import CountSeries
from gpuinar.model.table import WIDTH
from gpuinar.search.feedback.betas import beta_job

# A batch of up to this many rows keeps the grid's layers on the device. A longer one sends what it needs.
RESIDENT_ROWS = 2**16
_EXCERPT_ROWS = 2**19
_LEAST_ROWS = 1024


class AtBeta(NamedTuple):
    """Fit these segments, each at its beta. The answer is ``Fits``."""

    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray
    beta: np.ndarray


class NearBeta(NamedTuple):
    """Find each segment's best beta between the neighbours of a local minimum on the grid."""

    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray
    node: np.ndarray  # the index into the grid


T = TypeVar("T")
LayerTask = Generator[Any, Any, T]


class _Piece(NamedTuple):
    """The segments that one layer or excerpt serves, and what to add to their rows."""

    members: np.ndarray
    shift: int = 0


class Layers:
    """Runs one task for each series, and serves their requests together, in float64."""

    def __init__(self, batch: Sequence[CountSeries], device: str | None) -> None:
        self._batch, self._device = batch, device
        self._effort = np.zeros((len(batch), 2), int)
        self._resident = None
        if sum(series.n for series in batch) <= RESIDENT_ROWS:
            self._resident = Engine([series.with_feedback(b) for series in batch for b in BETA_GRID], device)

    def effort(self, index: int) -> tuple[int, int]:
        """The segments fitted for one series so far, and its waits for a device."""
        return int(self._effort[index, 0]), int(self._effort[index, 1])

    def run(self, tasks: Sequence[LayerTask[T]]) -> list[T]:
        """Run task ``i`` on series ``i`` until all have returned."""
        results: dict[int, T] = {}
        waiting: dict[int, AtBeta | NearBeta] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while True:
            for index, answer in answers.items():
                try:
                    waiting[index] = tasks[index].send(answer)
                except StopIteration as finished:
                    results[index] = finished.value
            if not waiting:
                return [results[index] for index in range(len(tasks))]
            # A search for betas waits until all who want one have asked, so that they share its launches.
            owners = [index for index, request in waiting.items() if isinstance(request, AtBeta)]
            answers = self._serve({index: waiting.pop(index) for index in owners or list(waiting)})

    def _serve(self, requests: dict[int, AtBeta | NearBeta]) -> dict[int, Any]:
        sizes = [len(request.start) for request in requests.values()]
        owner, cuts = np.repeat(list(requests), sizes), np.cumsum(sizes)[:-1]
        fields = [np.concatenate(field) for field in zip(*requests.values(), strict=True)]
        if isinstance(next(iter(requests.values())), NearBeta):
            return dict(
                zip(requests, np.split(self._best_betas(owner, NearBeta(*fields)), cuts), strict=True)
            )
        parts = (np.split(field, cuts) for field in self._fit(owner, AtBeta(*fields)))
        return dict(zip(requests, map(Fits, *parts), strict=True))

    def _best_betas(self, owner: np.ndarray, request: NearBeta) -> np.ndarray:
        devices, betas = select_devices(self._device), []
        self._count(owner)
        # A job holds its rows, so only so many are made at a time.
        batch = np.cumsum(request.stop - request.start + _LEAST_ROWS) // _EXCERPT_ROWS
        for members in alike(batch.tolist()).values():
            segments = zip(owner[members], *(field[members] for field in request), strict=True)
            jobs = [
                beta_job(self._batch[i], start, stop, order, node, hardware_of(devices))
                for i, start, stop, order, node in segments
            ]
            betas += run_jobs(jobs, devices=devices)
        return np.array(betas)

    def _count(self, owner: np.ndarray) -> None:
        self._effort[:, 0] += np.bincount(owner, minlength=len(self._batch))
        self._effort[np.unique(owner), 1] += 1

    def _fit(self, owner: np.ndarray, request: AtBeta) -> Fits:
        count = len(owner)
        fits = Fits(np.empty(count), np.empty((count, WIDTH)), np.empty(count, bool))
        self._count(owner)

        def task(piece: _Piece) -> Task[None]:
            if len(piece.members):
                start, stop, order, _ = (field[piece.members] for field in request)
                answer = yield FitRequest(start + piece.shift, stop + piece.shift, order)
                fits.deviance[piece.members], fits.theta[piece.members] = answer.deviance, answer.theta
                fits.converged[piece.members] = answer.converged

        node = np.searchsorted(BETA_GRID, request.beta)
        held = (BETA_GRID[node] == request.beta) & (self._resident is not None)
        if self._resident is not None and held.any():
            members = np.flatnonzero(held)
            layer = (owner * len(BETA_GRID) + node)[members]
            ends = np.cumsum(np.bincount(layer, minlength=len(self._batch) * len(BETA_GRID)))
            parts = np.split(members[np.argsort(layer, kind="stable")], ends[:-1])
            self._resident.run([task(_Piece(part)) for part in parts])
        for excerpts, pieces in self._excerpts(owner, request, np.flatnonzero(~held)):
            # A narrow table saves memory where that matters. Elsewhere the usual one saves compilations.
            is_long = sum(excerpt.n for excerpt in excerpts) > RESIDENT_ROWS
            highest = (
                max(int(request.order[piece.members].max()) for piece in pieces) if is_long else MAX_ORDER
            )
            Engine(excerpts, self._device, max_order=highest).run([task(piece) for piece in pieces])
        return fits

    def _excerpts(
        self, owner: np.ndarray, request: AtBeta, members: np.ndarray
    ) -> Iterator[tuple[list[CountSeries], list[_Piece]]]:
        """Batches of bounded size for these segments. Those that overlap in a layer share an excerpt."""
        if not len(members):
            return
        members = members[np.lexsort((request.start[members], request.beta[members], owner[members]))]
        start, stop, _, beta = (field[members] for field in request)
        is_new_layer = (np.diff(owner[members], prepend=-1) != 0) | (np.diff(beta, prepend=-1) != 0)
        apart = np.cumsum(is_new_layer) * (stop.max() + 1)
        gaps = np.flatnonzero((start + apart)[1:] > np.maximum.accumulate(stop + apart)[:-1]) + 1
        excerpts: list[CountSeries] = []
        pieces: list[_Piece] = []
        rows = 0
        for run in np.split(np.arange(len(members)), gaps):
            series = self._batch[owner[members[run[0]]]]
            excerpt, first = series.excerpt(start[run[0]], stop[run].max(), beta[run[0]])
            if excerpts and rows + excerpt.n > _EXCERPT_ROWS:
                yield excerpts, pieces
                excerpts, pieces, rows = [], [], 0
            excerpts.append(excerpt)
            pieces.append(_Piece(members[run], first - start[run[0]]))
            rows += excerpt.n
        yield excerpts, pieces
