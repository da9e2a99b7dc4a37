"""From the series' own fits, and the shared changes so far, to the kernel's input and its stacked output."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gpuinar.engine.devices import Devices
from gpuinar.engine.scheduler import Job, padded, run_jobs
from gpuinar.model.table import size_class
from gpuinar.panels.scan import NEAR, Scan, Working, scan
from gpuinar.result import Result

_MOST_DEPENDENCE = 0.98
_FEWEST_EVENTS = 0.1  # a series, however quiet the panel


class Piece(NamedTuple):
    """A step or a bend, at a place of the panel's calendar. A bend at 0 is a slope throughout."""

    start: int
    is_bend: bool


class Claim(NamedTuple):
    """What a shared change means for the scans that follow it."""

    start: int
    stop: int | None  # of a window; None for a step or, at 0, a slope
    members: dict[int, Piece | None]  # each series that takes part, with the own piece that it gives up


class Panel:
    """The fitted series on one calendar of ``length`` periods."""

    def __init__(self, results: Sequence[Result], starts: np.ndarray, length: int, devices: Devices) -> None:
        self.length, self._devices = length, devices
        self._pieces = [_own_pieces(result, int(at)) for result, at in zip(results, starts, strict=True)]
        events = [start + _own_events(result) for result, start in zip(results, starts, strict=True)]
        self._events, self._owners = (
            np.concatenate(events),
            np.repeat(range(len(events)), [*map(len, events)]),
        )
        counts = np.array([len(each) for each in events])
        rates = _rates(np.maximum(counts - 1, 0), counts.mean())
        self._series = [_working(*each, length) for each in zip(results, starts, rates, strict=True)]

    def own_chance(self, start: int, stop: int) -> np.ndarray:
        """Each series' chance of an event of its own in this stretch, by the events outside it."""
        outside = (self._events < start - NEAR) | (self._events > stop + NEAR)
        counts = np.bincount(self._owners[outside], minlength=len(self._series))
        return _rates(counts, counts.mean()) * (stop - start + 1) / self.length

    def scan(self, claims: Sequence[Claim]) -> tuple[Scan, np.ndarray, list[list[Piece]]]:
        """The scans and the weights, stacked by series, and the pieces to which each scan refers."""
        pairs = [self._claimed(number, claims) for number in range(len(self._series))]
        jobs = [Job(scan, data, len(data.counts) * (1 + len(data.starts) // 16)) for data, _ in pairs]
        scans = run_jobs(jobs, devices=self._devices)
        stack = jax.tree.map(lambda *leaves: np.stack([leaf[..., : self.length] for leaf in leaves]), *scans)
        weights = np.stack([data.weights[: self.length] for data, _ in pairs])
        return stack, weights, [pieces for _, pieces in pairs]

    def _claimed(self, number: int, claims: Sequence[Claim]) -> tuple[Working, list[Piece]]:
        """Every series gets every shared step, so that what is left of a faint one is not found again."""
        data, pieces = self._series[number], dict.fromkeys(self._pieces[number], True)
        seen = np.ones(len(data.counts))
        for start, stop, members in claims:
            if stop is not None:
                seen[start:stop] = number not in members
                around = [each for each in pieces if start - NEAR <= each.start <= stop + NEAR]
                # Pieces that go up and come down again are the outbreak; one alone outlasts it.
                if number in members and len({each.start for each in around if pieces[each]}) > 1:
                    pieces |= dict.fromkeys(around, False)
            elif (
                (own := members.get(number)) and start and not own.is_bend and abs(own.start - start) <= NEAR
            ):
                pieces[own] = False
            else:
                pieces = {each: is_own for each, is_own in pieces.items() if each != own or not is_own}
                pieces[Piece(start, start == 0)] = False
        pieces = _distinct(pieces | {Piece(0, False): False}, data.weights * seen)
        room, (starts, is_bend) = size_class(len(pieces), 8, 4), np.array(list(pieces), np.int64).T
        return data._replace(
            counts=data.counts * seen,
            baseline=data.baseline * seen,
            weights=data.weights * seen,
            starts=padded(starts, room, len(seen)),
            is_bend=padded(is_bend > 0, room),
            is_own=padded(np.array(list(pieces.values())), room),
        ), list(pieces)


def _distinct(pieces: dict[Piece, bool], weights: np.ndarray) -> dict[Piece, bool]:
    """Steps with no weighted row between them are one step, which is the series' own only if all are."""
    rows, kept = np.concatenate([[0], np.cumsum(weights > 0)]), {}
    for piece in sorted(pieces, key=lambda each: not pieces[each]):
        kept[piece if piece.is_bend else rows[piece.start]] = piece
    return {piece: pieces[piece] for piece in kept.values()}


def _rates(others: np.ndarray, mean: float) -> np.ndarray:
    """How many events each series has in all: half by its other events, and half by the panel's mean."""
    return (others + max(mean, _FEWEST_EVENTS)) / 2


def _own_events(result: Result) -> np.ndarray:
    """The positions of the changes, and of the first of each run of spikes."""
    spikes = np.array(result.spikes, np.int64)
    return np.append(spikes[np.diff(spikes, prepend=-2) > 1], np.array(result.change_points, np.int64))


def _own_pieces(result: Result, offset: int) -> list[Piece]:
    pieces = [Piece(0, True)] if result.segments[0].slope else []
    for before, after in zip(result.segments, result.segments[1:], strict=False):
        carried = result.course[after.start - 1] * np.exp(before.slope)
        if not np.isclose(result.course[after.start], carried, rtol=1e-6, atol=0):
            pieces.append(Piece(offset + after.start, False))
        if not np.isclose(after.slope, before.slope, rtol=1e-6, atol=0):
            pieces.append(Piece(offset + after.start, True))
    return pieces


def _working(result: Result, offset: int, rate: float, length: int) -> Working:
    """All but the pieces, which differ from round to round."""
    rows, seen = min(size_class(length, 128), size_class(length, 320)), ~np.isnan(result.counts)

    def placed(values: np.ndarray, mode: Any = "constant") -> np.ndarray:
        return np.pad(values, [(offset, rows - offset - len(values)), *[(0, 0)] * (values.ndim - 1)], mode)

    baseline = result.baseline * seen
    spans = [segment.stop - segment.start for segment in result.segments]
    # A segment without a count is taken to expect half of one.
    floors = [0.5 / baseline[segment.start : segment.stop].sum() for segment in result.segments]
    course = np.maximum(result.course, np.repeat(floors, spans))
    sums = [segment.alpha.sum() / (1 - segment.beta) for segment in result.segments]
    dependence, mean = np.repeat(np.minimum(sums, _MOST_DEPENDENCE), spans), baseline * course
    weights = mean * (1 - dependence) ** 2 / (result.dispersion * (1 + result.kappa * mean))
    weights[list(result.spikes)] = 0
    terms = np.empty((len(seen), 0))
    if result._terms is not None:
        terms = result._terms.columns_at(np.arange(len(seen)))
        terms = (terms - terms.mean(axis=0)) / np.maximum(np.ptp(terms, axis=0), 1e-300)
    terms = np.pad(terms, [(0, 0), (0, size_class(terms.shape[1], 8, 4) - terms.shape[1])])
    return Working(
        placed(np.nan_to_num(result.counts)),
        placed(baseline),
        placed(np.log(course), "edge"),
        placed(weights),
        placed(dependence, "edge"),
        placed(terms),
        starts=None,
        is_bend=None,
        is_own=None,
        dispersion=np.float64(result.dispersion),
        kappa=np.float64(result.kappa),
        rate=np.float64(rate),
        length=np.int64(length),
    )
