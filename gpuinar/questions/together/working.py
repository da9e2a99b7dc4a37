"""The working values of each series' own fit, and the kernel that scans them for steps and windows.

Steps are tested in a weighted regression, linear about the series' own fit, whose columns are its terms and
its pieces (steps and bends). The score at every place then comes from reversed cumulative sums. The own fit
may have found a shared step already, at a rough date or as a slope, so each place is also tested in
exchange for one piece.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpuinar.common.loops import inverse_root
from gpuinar.engine.devices import Devices
from gpuinar.engine.scheduler import Job, padded, run_jobs
from gpuinar.model import scaled_columns, size_class
from gpuinar.results.record import terms_of
from gpuinar.results.result import Result

LENGTHS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 16])  # of a window
FEWEST_ROWS = 5  # on either side of a step
NEAR = 2  # A series' sharp step may lie this far from the shared date.
_SURE = 50.0  # a squared z that no chance gives
_RETURN = 3.0  # the most that the levels on the two sides of a window differ, as a ratio
_NEAR_COST = np.log(4 * NEAR)


class Working(NamedTuple):
    """One series on the panel's calendar, which is padded to ``rows``."""

    counts: Any  # (rows,), 0 where not seen
    baseline: Any  # (rows,), 0 where not seen
    log_course: Any  # (rows,), held level beyond the series' ends
    is_empty: Any  # (rows,)
    weights: Any  # (rows,): the information of a row about a lasting change; 0 at spikes too
    dependence: Any  # (rows,): the sum of the lags' coefficients
    terms: Any  # (rows, columns), padded with zeros
    starts: Any  # (pieces,), padded with ``rows``
    is_bend: Any  # (pieces,)
    is_own: Any  # (pieces,): whether a shared change may take its place
    dispersion: Any
    kappa: Any
    rate: Any  # how many events of its own such a series has
    length: Any  # of the panel


class Steps(NamedTuple):
    """By place, where place 0 stands for a slope throughout. A size is its score over its information."""

    score: Any
    information: Any
    exchanged_score: Any  # the same, without the best piece to give up
    exchanged_information: Any
    bonus: Any  # that piece's cost, less the likelihood that goes with it
    piece: Any


class Windows(NamedTuple):
    """By length and start, in counts scaled so that their variance is ``mean * (1 + kappa * mean)``."""

    excess: Any
    expected: Any
    kappa: Any
    gain: Any  # the log likelihood ratio


class Scan(NamedTuple):
    steps: Steps
    windows: Windows
    residuals: Any


def scan(data: Working) -> Scan:
    time = jnp.arange(len(data.counts))
    since = (time[:, None] - data.starts[None, :]) / data.length
    pieces = jnp.where(since >= 0, jnp.where(data.is_bend[None, :], since, 1.0), 0.0)
    columns = jnp.concatenate([pieces, data.terms], axis=1)
    weighted = data.weights[:, None] * columns
    gram = weighted.T @ columns
    ridge = 1e-10 * jnp.diag(gram) + 1e-8
    root = inverse_root(gram + jnp.diag(ridge), ridge)
    inverse = root.T @ root
    mean = data.baseline * jnp.exp(data.log_course)
    response = data.log_course + (data.counts - mean) / jnp.where(mean > 0, mean, 1.0)
    centre = jnp.sum(data.weights * response) / jnp.maximum(jnp.sum(data.weights), 1e-300)
    coefficients = inverse @ (weighted.T @ (response - centre))
    residuals = data.weights * (response - centre - columns @ coefficients)
    # A piece with few counts has no reliable line, so the level stays near the series' own.
    moved = centre + pieces @ coefficients[: len(data.starts)] - data.log_course
    level = jnp.exp(data.log_course + jnp.clip(moved, -0.5, 0.5))
    return Scan(_steps(data, weighted, inverse, coefficients, residuals), _windows(data, level), residuals)


def _steps(data: Working, weighted: Array, inverse: Array, coefficients: Array, residuals: Array) -> Steps:
    time, count = jnp.arange(len(residuals)), len(data.starts)
    ramp = time / data.length

    def tails(values: Array, power: int = 1) -> Array:
        return jnp.cumsum(values[::-1], axis=0)[::-1].at[0].set(ramp**power @ values)

    crossed, after = tails(weighted), jnp.cumsum((data.weights > 0)[::-1])[::-1]
    explained = crossed @ inverse
    has_room = ((after >= FEWEST_ROWS) & (after[0] - after >= FEWEST_ROWS)) | (time == 0)
    information = tails(data.weights, 2) - jnp.sum(explained * crossed, axis=1)
    least = 1e-7 * jnp.sum(data.weights) + 1e-6  # Less is what the ridge leaves of a column already there.
    is_new = has_room & (information > least)
    score, information = jnp.where(is_new, tails(residuals), 0.0), jnp.where(is_new, information, 0.0)

    size, variance = coefficients[None, :count], jnp.diag(inverse)[None, :count]
    # A regression underrates a huge step, as to or from nothing, on whose low side the rows weigh little.
    is_huge = (jnp.abs(size) > 2) & ~data.is_bend[None, :]
    trusted = jnp.where(is_huge, jnp.minimum(variance, size**2 / _SURE), variance)
    squared = size**2 / trusted
    # An own piece pays for its size, and for its place as closely as that is known. A first slope has none.
    sharpness = jnp.where(is_huge, jnp.maximum(squared, jnp.sum(data.weights)), squared) + 1
    places = jnp.where(data.starts[None, :] > 0, jnp.maximum(1 / (1 / data.length + 2 / sharpness), 1), 1)
    bonus = jnp.log(places / data.rate) + jnp.log(4 * jnp.sqrt(squared + 1)) - squared / 2
    shared = explained[:, :count]
    exact = score[:, None] + shared * size / variance, information[:, None] + shared**2 / variance, bonus
    distance = jnp.abs(time[:, None] - data.starts[None, :])
    is_near = (distance <= NEAR) & ~data.is_bend[None, :]
    kept = (size / trusted, 1 / trusted, bonus - _NEAR_COST * (distance > 0))

    def gain(score: Array, information: Array, bonus: Array) -> Array:
        return score**2 / (2 * information + 1e-300) + bonus

    stays = is_near & (gain(*kept) > gain(*exact))
    options = [jnp.where(stays, near, far) for near, far in zip(kept, exact, strict=True)]
    is_open = data.is_own[None, :] & has_room[:, None] & (options[1] > least)
    piece = jnp.argmax(jnp.where(is_open, gain(*options), -jnp.inf), axis=1)
    chosen = [
        jnp.where(is_open.any(axis=1), jnp.take_along_axis(option, piece[:, None], axis=1)[:, 0], blank)
        for option, blank in zip(options, (0.0, 0.0, -1e300), strict=True)
    ]
    return Steps(score, information, chosen[0], chosen[1], chosen[2], piece)


def _windows(data: Working, level: Array) -> Windows:
    """Spikes count, and a window is measured from the levels on its two sides, not from a piece within."""
    rows = len(level)
    starts, lengths = jnp.arange(rows)[None, :], LENGTHS[:, None]

    def sums(values: Array) -> Array:
        running = jnp.concatenate([jnp.zeros(1), jnp.cumsum(values)])
        return running[jnp.minimum(starts + lengths, rows)] - running[starts]

    observed, baseline, seen = sums(data.counts), sums(data.baseline), sums(1.0 * (data.baseline > 0))
    before = level[jnp.maximum(starts - NEAR - 1, 0)]
    after = level[jnp.minimum(starts + lengths + NEAR, data.length - 1)]
    lower, higher = baseline * jnp.minimum(before, after), baseline * jnp.maximum(before, after)
    # Where the level comes nowhere near back, there are two steps and no window.
    expected = jnp.where(higher + 1 < _RETURN * (lower + 1), jnp.clip(observed, lower, higher), observed)
    # The variance of a sum of rows that depend on each other, as for a first-order autoregression.
    rho, span = data.dependence[None, :], jnp.maximum(seen, 1)
    inflation = (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**span) / (span * (1 - rho) ** 2)
    scale = data.dispersion * inflation / (1 - rho**2)
    observed, expected = (jnp.where(seen > 0, each / scale, 0.0) for each in (observed, expected))
    kappa = jnp.maximum(data.kappa * scale / span, 1e-14)
    ratio = jnp.where(observed > 0, observed / jnp.maximum(expected, 1e-300), 1.0)
    spread = jnp.log1p(kappa * (observed - expected) / (1 + kappa * expected))
    gain = observed * jnp.log(ratio) - (observed + 1 / kappa) * spread
    return Windows(*(each.astype(jnp.float32) for each in (observed - expected, expected, kappa, gain)))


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
    def __init__(self, results: Sequence[Result], starts: np.ndarray, length: int, devices: Devices) -> None:
        self.length, self._devices = length, devices
        self._pieces = [_own_pieces(result, int(at)) for result, at in zip(results, starts, strict=True)]
        events = [start + _own_events(result) for result, start in zip(results, starts, strict=True)]
        self._events = np.concatenate(events)
        self._owners = np.repeat(range(len(events)), [*map(len, events)])
        counts = np.array([len(each) for each in events])
        rates = _rates(np.maximum(counts - 1, 0), counts.mean())
        self._series = [_working(*each, length) for each in zip(results, starts, rates, strict=True)]

    def is_empty(self, at: int) -> np.ndarray:
        """Whether each series' own segment there has no count, so that its level is only a floor."""
        return np.array([each.is_empty[np.clip(at, 0, self.length - 1)] for each in self._series])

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
                (given_up := members.get(number))
                and start
                and not given_up.is_bend
                and abs(given_up.start - start) <= NEAR
            ):
                pieces[given_up] = False
            else:
                pieces = {each: is_own for each, is_own in pieces.items() if each != given_up or not is_own}
                pieces[Piece(start, start == 0)] = False
        pieces = _distinct(pieces | {Piece(0, False): False}, data.weights * seen)
        room = size_class(len(pieces), 8, 4)
        starts, is_bend = np.array(list(pieces), np.int64).T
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
    rows = min(size_class(length, 128), size_class(length, 320))
    seen = ~np.isnan(result.counts)

    def placed(values: np.ndarray, mode: Any = "constant") -> np.ndarray:
        return np.pad(values, [(offset, rows - offset - len(values)), *[(0, 0)] * (values.ndim - 1)], mode)

    baseline = result.baseline * seen
    spans = [segment.stop - segment.start for segment in result.segments]
    # A segment without a count is taken to expect half of one.
    floors = [0.5 / baseline[segment.start : segment.stop].sum() for segment in result.segments]
    course = np.maximum(result.course, np.repeat(floors, spans))
    sums = [segment.alpha.sum() / (1 - segment.beta) for segment in result.segments]
    dependence = np.repeat(np.minimum(sums, _MOST_DEPENDENCE), spans)
    mean = baseline * course
    weights = mean * (1 - dependence) ** 2 / (result.dispersion * (1 + result.kappa * mean))
    weights[list(result.spikes)] = 0
    terms, _ = scaled_columns(terms_of(result).columns_at(np.arange(len(seen))))
    terms = np.pad(terms, [(0, 0), (0, size_class(terms.shape[1], 8, 4) - terms.shape[1])])
    return Working(
        placed(np.nan_to_num(result.counts)),
        placed(baseline),
        placed(np.log(course), "edge"),
        placed(course > result.course, "edge"),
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


_MOST_STEPS = 4


class Wobble(NamedTuple):
    """Of the factor's logarithm. ``long_run`` over n is the variance of its mean over many rows."""

    variance: float
    long_run: float

    def of_mean(self, rows: np.ndarray) -> np.ndarray:
        """The variance of its mean over so many rows, as for a first-order autoregression."""
        rho = (self.long_run - self.variance) / (self.long_run + self.variance)
        return self.long_run / rows - 2 * self.variance * rho * (1 - rho**rows) / (rows * (1 - rho)) ** 2


def estimate_wobble(residuals: np.ndarray, weights: np.ndarray) -> Wobble:
    """From the products of different series' residuals, in which their own noise has no part.

    Both arrays have shape (series, time), and ``residuals`` are multiplied by the weights. Plain steps and
    outliers of their mean are taken out first, or a shared change would pass for noise and hide itself.
    """
    rows = np.count_nonzero(weights, axis=0) > 1
    if rows.sum() < 10:
        return Wobble(1e-12, 1e-12)
    weights = weights[:, rows]
    residuals = np.clip(residuals[:, rows], -5 * np.sqrt(weights), 5 * np.sqrt(weights))
    total = weights.sum(axis=0)
    mean = residuals.sum(axis=0) / total
    shifts = _plain_steps(mean, total)
    standard = (mean - shifts) * np.sqrt(total)
    bound = 4 * max(np.quantile(np.abs(standard), 0.8) / 1.28, 1)
    residuals = (residuals - weights * shifts) * (np.abs(standard) <= bound)
    sums = residuals.sum(axis=0)

    def covariance(lag: int) -> float:
        late, early = slice(lag, None), slice(len(sums) - lag)
        pairs = total[late] @ total[early] - np.einsum("it,it->", weights[:, late], weights[:, early])
        products = sums[late] @ sums[early] - np.einsum("it,it->", residuals[:, late], residuals[:, early])
        return float(products / pairs)

    lags = np.arange(int(2 * len(sums) ** (1 / 3)))
    covariances = np.array([covariance(lag) for lag in lags.tolist()])
    error = float(np.mean(sums**2) / np.mean(total**2) / np.sqrt(len(sums)))
    variance = max(covariances[0], 0) + error + 1e-12
    rho = np.clip(covariances[1] / variance, 0, 0.95)
    # Each form misses a kind of dependence that the other sees.
    windowed = variance + 2 * covariances[1:] @ np.minimum(2 - 2 * lags[1:] / len(lags), 1)
    return Wobble(variance, float(max(variance * (1 + rho) / (1 - rho), windowed)))


def _plain_steps(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The levels between those steps that stand well out of the dependent noise that they leave."""
    length, bounds = len(values), [0, len(values)]
    levels = plain = np.full(length, weights @ values / weights.sum())
    for _ in range(_MOST_STEPS):
        gains = np.zeros(length)
        for start, stop in pairwise(bounds):
            left = np.cumsum(weights[start:stop])
            sums = np.cumsum((weights * (values - levels))[start:stop])[:-1]
            gains[start + 1 : stop] = sums**2 / np.maximum(left[:-1] * (1 - left[:-1] / left[-1]), 1e-300)
        if gains.max() <= 0:
            break
        bounds = sorted([*bounds, int(gains.argmax())])
        means = np.add.reduceat(weights * values, bounds[:-1]) / np.add.reduceat(weights, bounds[:-1])
        levels = np.repeat(means, np.diff(bounds))
        rest = (values - levels) * np.sqrt(weights)
        rho = np.clip(rest[1:] @ rest[:-1] / (rest @ rest + 1e-300), 0, 0.95)
        if gains.max() > 4 * np.log(length) * np.mean(rest**2) * (1 + rho) / (1 - rho):
            plain = levels
    return plain
