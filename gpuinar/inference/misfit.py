"""Signs that the model plainly does not fit. Each must be both significant and large."""

from collections.abc import Iterable, Sequence
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpuinar.inference.diagnostics import LONGEST_LAG, correlogram, lagged_products, standardised_residuals
from gpuinar.inference.fitted import FittedModel, FittedStack
from gpuinar.model.course import lag_ceiling
from gpuinar.model.criterion import GAMMA_FLOOR
from gpuinar.model.deviance import half_deviances
from gpuinar.model.spectrum import periodogram
from gpuinar.model.table import size_class

# An episode is sought at this many times the level, or as many times less. Half of that breaks even.
_RATIO = 4.0
# Strong lags make milder ones by themselves.
_LEAST_RATIO = 3.0
# Its gain must be so many times log n, and more under lags, up to this factor.
_CLEAR, _MOST_ECHO = 3.0, 4.0


class Episode(NamedTuple):
    first: int
    last: int
    observed: float
    expected: float
    strays: bool  # it is clear without its spikes, so the model has no account of it


def find_episode(model: FittedModel) -> Episode | None:
    """The clearest surge, or else slump: one that strays, if there is any."""
    series, episodes = model.series, []
    positions = np.flatnonzero(series.counts >= 0)
    counts, level = series.counts[positions], model.level[positions].clip(1e-9)
    lags = min(model.lengths @ model.persistence / series.n, 0.99)
    least = _CLEAR * np.log(series.n) * min((1 + lags) / (1 - lags), _MOST_ECHO)
    least *= max(model.dispersion, float(np.mean(model.residuals**2)))
    is_row = np.ones(len(series.counts), bool)
    is_row[series.spikes] = False

    def best(ratio: float, counted: np.ndarray | bool) -> tuple[float, slice]:
        step = (ratio - 1) * level
        if kappa := series.kappa:
            step = (counts + 1 / kappa) * np.log1p(kappa * step / (1 + kappa * level))
        totals = np.append(0, np.cumsum((counts * np.log(ratio) - step) * counted))
        stop = int((rises := totals - np.minimum.accumulate(totals)).argmax())
        return rises[stop], slice(stop - int(totals[stop::-1].argmin()), stop)

    for ratio in (_RATIO, 1 / _RATIO):
        for strays in (True, False)[: 1 + bool(series.spikes.size)]:
            gain, rows = best(ratio, counted := is_row[positions] if strays else True)
            size = counts[rows].sum() / max(level[rows].sum(), 1e-9)
            if (
                not 1 / _LEAST_RATIO < size < _LEAST_RATIO
                and gain > least
                and rows.stop - rows.start > 1 + strays
            ):
                if ratio > 1 and not strays:  # A towering surge is sought again at its own height.
                    rows = best(
                        max(counts[rows] ** 2 @ (1 / level[rows]) / counts[rows].sum(), ratio), counted
                    )[1]
                ends = positions[[rows.start, rows.stop - 1]].tolist()
                sums = (counts[rows].sum(), level[rows].sum())
                episodes.append(
                    (strays, ratio > 1, Episode(ends[0], ends[1], float(sums[0]), float(sums[1]), strays))
                )
    return max(episodes)[2] if episodes else None


# A forbidden place must gain this many dispersions in half-deviance: one parameter's worth, and then some.
CLEAR_GAIN = 1.5


def is_cramped(lengths: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Whether each segment is so short that its span may have placed its ends."""
    return lengths < 2 * spans


def beyond_span(model: FittedModel, segment: int, neighbour: int, span: int) -> np.ndarray:
    """The rise in half-deviance as a neighbour takes over all but 1, 2, ..., ``span`` rows of a segment.

    The rows that are left keep the segment's means, or take a constant rate if that suits them better.
    """
    series = model.series
    start, stop = model.bounds[segment : segment + 2]
    # From the far end of the segment towards the neighbour.
    inwards = slice(None, None, 1 if neighbour > segment else -1)
    counts, scale, means = (v[start:stop][inwards] for v in (series.response, series.scale, model.means))
    losses = half_deviances(counts, means, series.kappa)
    taken = half_deviances(counts, model.means_under(neighbour, start, stop)[inwards], series.kappa) - losses
    counts, scale = counts[:span], scale[:span]
    rates = np.maximum(counts.cumsum() / scale.cumsum(), GAMMA_FLOOR)
    level = half_deviances(counts[None], rates[:, None] * scale[None], series.kappa) - losses[None, :span]
    return taken.sum() - taken[:span].cumsum() + np.minimum(level.cumsum(axis=1).diagonal(), 0)


def pinned_changes(model: FittedModel, cramped: Iterable[int]) -> tuple[int, ...]:
    """The changes of these segments that would clearly do better at a place that the minimum span forbids."""
    pinned = set()
    for segment in cramped:
        for neighbour in (segment - 1, segment + 1):
            if 0 <= neighbour <= model.n_changes and model.steps[min(segment, neighbour)]:
                rises = beyond_span(model, segment, neighbour, model.spans[segment])
                if rises[:-1].min() < min(rises[-1], 0) - CLEAR_GAIN * model.dispersions[neighbour]:
                    pinned.add(min(segment, neighbour))
    return tuple(sorted(pinned))


_FALSE_ALARMS = 0.002  # for each of the two tests, over all the periods or lags it tries
_SMALLEST_SHARE = 0.02  # of the residual variance
_SMALLEST_ECHO = 0.25  # an autocorrelation
_FEWEST_CYCLES = 3
_SHORTEST_SERIES = 24
_NEARLY_ONE = 0.95

_Cycle = tuple[float, float]  # a period, and its share of the residual variance
_Echo = tuple[int, float]  # a lag, and the residuals' autocorrelation at it


class Misfit(NamedTuple):
    """What the residuals and the estimates give away. Each field is falsy where nothing is wrong."""

    cycle: _Cycle | None
    echo: _Echo | None
    not_stationary: tuple[int, ...]  # segments whose coefficients sum to the bound
    wandering: tuple[int, ...]  # other segments whose coefficients sum to nearly 1
    pinned: tuple[int, ...]  # changes that the minimum span keeps from where the data put them
    no_room: int  # the observations that a change needs, if the series has fewer
    episode: Episode | None


def find_misfit(model: FittedModel) -> Misfit:
    """Look for leftover seasonality or autocorrelation, a wandering level, and spans that bind."""
    return find_misfits([model], model.stack)[0]


def find_misfits(models: Sequence[FittedModel], stack: FittedStack) -> list[Misfit]:
    options = models[0].options
    criterion = models[0].criterion
    at_ceiling = stack.is_at_ceiling
    # Where a course competed, lags that fade quickly for the length of their series are only noise.
    ceilings = np.array([lag_ceiling(n) * options.has_course for n in stack.n.tolist()])
    wandering = stack.persistence > np.maximum(_NEARLY_ONE, stack.by_segment(ceilings) + 1e-3)
    wandering &= ~at_ceiling & (stack.lengths >= _SHORTEST_SERIES)
    was_searched = options.method != "given"
    needed = 2 * np.array(list(map(options.shortest, stack.n)))
    cramped = _listed(stack, is_cramped(stack.lengths, stack.spans(criterion, options)) & was_searched)
    return list(
        map(
            Misfit,
            *_cycles_and_echoes(stack),
            _listed(stack, at_ceiling),
            _listed(stack, wandering),
            [
                segments and pinned_changes(model, segments)
                for model, segments in zip(models, cramped, strict=True)
            ],
            (needed * (stack.n < needed) * (was_searched and options.n_changes is None)).tolist(),
            map(find_episode, models),
        )
    )


def _listed(stack: FittedStack, chosen: np.ndarray) -> list[tuple[int, ...]]:
    """The chosen segments of each series, by their numbers in it."""
    numbers: list[list[int]] = [[] for _ in stack.series]
    for segment in chosen.nonzero()[0]:
        numbers[stack.owners[segment]].append(int(segment - stack.firsts[stack.owners[segment]]))
    return list(map(tuple, numbers))


def _cycles_and_echoes(stack: FittedStack) -> tuple[list[_Cycle | None], list[_Echo | None]]:
    residuals = standardised_residuals(stack)
    count, length = residuals.shape
    # One transform serves both: fine enough for any period, and long enough that no lag wraps round.
    size = size_class(max(length + LONGEST_LAG, min(4 * length, 2**20)), 1024)
    power = periodogram(residuals, size)
    # Lags reach a third of the length at most, so where the padding allows, every other frequency will do.
    products = np.fft.irfft(power[:, :: 1 + (size >= 4 * length)])
    products = products[:, : min(length // _FEWEST_CYCLES, LONGEST_LAG) + 1]
    tested = (stack.n >= _SHORTEST_SERIES) & (products[:, 0] > 0)
    if not tested.any():
        return [None] * count, [None] * count
    power *= (2 / (stack.n * np.where(tested, products[:, 0], np.inf)))[:, None]
    cycles = _cycles(power, stack.extents, stack.n)
    echoes = _echoes(stack, residuals, products, tested)
    for i, (cycle, echo) in enumerate(zip(cycles, echoes, strict=True)):
        # A wave's autocorrelation peaks at its share of the variance. Much more, and it is just a harmonic.
        if cycle and echo:
            cycles[i], echoes[i] = (None, echo) if abs(echo[1]) > 2 * cycle[1] else (cycle, None)
    return cycles, echoes


def _cycles(shares: np.ndarray, lengths: np.ndarray, n: np.ndarray) -> list[_Cycle | None]:
    """Fisher's test of the peak of each periodogram, given as shares of the variance."""
    size = 2 * (shares.shape[1] - 1)
    fastest, slowest = size // lengths, -(-_FEWEST_CYCLES * size // lengths)
    for power, fast, slow in zip(shares, fastest.tolist(), slowest.tolist(), strict=True):
        # Near a period of 2 a wave has one degree of freedom, not two.
        power[-fast:] /= 2
        power[:slow] = 0
    peaks = shares.argmax(axis=1)
    share = np.minimum(shares[np.arange(len(shares)), peaks], 1)
    # A fine grid has about three times as many independent peaks as the length / 2 Fourier frequencies.
    chance = 1.5 * lengths * (1 - share) ** (n / 2 - 1)
    cycles: list[_Cycle | None] = [None] * len(shares)
    for i in ((chance < _FALSE_ALARMS) & (share >= _SMALLEST_SHARE)).nonzero()[0]:
        cycles[i] = size / int(peaks[i]), float(share[i])
    return cycles


@cache
def _critical(lags: int) -> float:
    return NormalDist().inv_cdf(_FALSE_ALARMS / (2 * lags)) ** 2


def _echoes(
    stack: FittedStack, residuals: np.ndarray, products: np.ndarray, tested: np.ndarray
) -> list[_Echo | None]:
    """A strong autocorrelation, which shows a season too spiky to look like a wave."""
    correlation, variance = correlogram(stack, products)
    lags = np.minimum(stack.extents // _FEWEST_CYCLES, LONGEST_LAG)
    critical = np.array(list(map(_critical, lags.tolist())))
    plain = correlation**2 > np.maximum(critical[:, None] * variance, _SMALLEST_ECHO**2)
    plain &= np.arange(plain.shape[1]) < (lags * tested)[:, None]
    echoes: list[_Echo | None] = [None] * len(plain)
    for i in plain.any(axis=1).nonzero()[0]:
        values = correlation[i, : lags[i]]
        # Two outliers make a large correlation at their distance, and as large a variance by this estimate.
        robust = lagged_products(residuals[i, : stack.extents[i]] ** 2, lags[i])[1:] / products[i, 0] ** 2
        strength = np.abs(values) * (plain[i, : lags[i]] & (values**2 > critical[i] * robust))
        if strength.any():
            # A season echoes at every multiple of its period, so the first strong lag is the one to name.
            best = int(np.argmax(strength >= 0.75 * strength.max()))
            echoes[i] = best + 1, float(values[best])
    return echoes
